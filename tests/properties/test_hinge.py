"""The soft margin with the hinge: its certificate, Clarabel, and invariance."""

from contextlib import ExitStack

import numpy as np
import pytest

from skminmax import SoftMarginSVM

from ..capped import hinge, hinge_bounds
from . import clouds
from .honesty import fit_by_the_rule
from .rational import EPSILON
from .test_soft import as_if_large

ONCE_FAILED = [79, 179, 227, 246, 321, 335, 389, 488, 202020, 200799, 200962, 201442]


def rounding_of(model, X, signs, weights, shift=0.0):
    """What one rounding of each coefficient does to the objective, on the rows ``X + shift``."""
    terms = 1 + np.abs(X + shift) @ np.abs(model.coef_[0]) + abs(model.intercept_[0])
    shortfalls = 1 - signs * (X @ model.coef_[0] + model.intercept_[0])
    exposed = shortfalls > -1e-11 * terms
    return EPSILON * (model.objective_ + model.C * (weights * terms) @ exposed)


def proven_objective(X, signs, weights, held, **parameters):
    """Fit, check all that the fit claims, and return the objective and how far off it may be."""
    model = fit_by_the_rule(SoftMarginSVM(**parameters), held, signs, sample_weight=weights)
    lower, upper = hinge_bounds(model, X, signs, weights)
    rounding = rounding_of(model, X, signs, weights)
    spans = np.ptp(X, axis=0) if model.fit_intercept else np.abs(X).max(axis=0)
    # What one rounding of each dual weight does to the bound.
    blur = EPSILON * np.abs(model.dual_coef_).sum() * np.linalg.norm(spans)
    rounding += blur * (blur + np.linalg.norm(model.coef_))
    assert abs(model.objective_ - upper) <= 16 * rounding
    assert abs(upper - lower) <= model.gap_ * upper + 16 * rounding
    if model.gap_ * upper > max(parameters.get("eps", 1e-6) * upper, 1024 * rounding):
        # Then the best plane, which centred rows reveal, must be one that float64 cannot hold.
        assert model.fit_intercept
        best = SoftMarginSVM(**parameters).fit(X - X[0], signs, weights)
        assert best.objective_ * (1 - best.gap_) <= upper
        assert model.gap_ * upper <= 16 * rounding_of(best, X - X[0], signs, weights, X[0])
    return upper, model.gap_ * upper + 16 * rounding


def labels(rng, X):
    """Classes that a plane separates, or nearly, or not at all. One of them may be rare."""
    scores = X @ rng.standard_normal(X.shape[1])
    signs = np.where(scores > np.quantile(scores, rng.choice([0.5, 0.9])), 1.0, -1.0)
    flips = rng.choice([0, 0.05, 0.3, 1])
    signs = np.where(rng.random(len(X)) < flips, rng.permutation(signs), signs)
    signs[:2] = 1, -1
    return signs


def check(seed):
    rng = np.random.default_rng(seed)
    n, d = clouds.size(rng)
    plain = clouds.cloud(rng, n := max(n, 2), d := min(d, 100))
    signs, weights, X = (
        labels(rng, plain),
        clouds.sample_weights(rng, n),
        clouds.rescale(rng, plain),
    )
    parameters = [{}, {}, {}, {"eps": 1e-12}, {"eps": 1e-2}, {"r": 0.2}][rng.integers(6)]
    parameters["fit_intercept"] = bool(rng.random() < 0.75)
    size = np.ptp(X, axis=0).max() if parameters["fit_intercept"] else np.abs(X).max()
    parameters["C"] = rng.choice([1e-4, 1, 1, 1e2, 1e4, 1e8]) / (size or 1.0) ** 2
    with as_if_large() if rng.random() < 0.4 else ExitStack():
        value, doubt = proven_objective(X, signs, weights, clouds.stored(rng, X), **parameters)
    is_tame = 1e-2 < size <= np.abs(X).max() < 10 and weights.max() < 10 and parameters["C"] < 1e3
    if is_tame and n < 150:
        reference = hinge(X, signs, parameters["C"] * weights, parameters["fit_intercept"])[1]
        assert abs(value - reference) <= doubt + 1e-8 * (1 + value)

    order, weights = clouds.split(rng, weights)
    moved = X[order][:, rng.permutation(d)] * rng.choice([-1, 1], d)
    other, other_doubt = proven_objective(moved, -signs[order], weights, moved, **parameters)
    assert abs(other - value) <= doubt + other_doubt


@pytest.mark.parametrize("seed", [*range(40), *ONCE_FAILED])
def test_random_problem(seed):
    check(seed)
