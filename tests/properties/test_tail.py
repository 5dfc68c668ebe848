"""The tail of the losses: its attributes, its certificate, other solvers, and invariance."""

from contextlib import ExitStack

import numpy as np
import pytest

from skminmax import MaxLossRegressor

from ..capped import LONG, absolute_tail, squared_tail, tail_mean
from . import clouds
from .honesty import fit_by_the_rule
from .rational import EPSILON
from .test_regression import targets
from .test_soft import as_if_large

ONCE_FAILED = [91, 108, 156, 260, 274, 317, 496, 100133, 200193, 200486, 200992, 202660]


def proven_objective(X, y, weights, scale, held, **parameters):
    """Fit, check all that the fit claims, and return the objective and how far off it may be."""
    model = MaxLossRegressor(**parameters)
    fit_by_the_rule(model, held, y, sample_weight=weights, residual_scale=scale)
    degree, caps = 1 + (model.loss == "squared_error"), weights / weights.sum() / model.tail
    residuals = ((y - X.astype(LONG) @ model.coef_ - model.intercept_) / scale).astype(float)
    losses, penalty = (
        np.abs(residuals) ** degree,
        np.sum((np.sqrt(model.alpha / 2) * model.coef_) ** 2),
    )
    terms = np.abs(X) @ np.abs(model.coef_) + abs(model.intercept_) + np.abs(y)
    errors = 8 * EPSILON * np.maximum(terms, model.fit_intercept * np.median(terms)) / scale
    errors *= (2 * np.abs(residuals) + errors) ** (degree - 1)
    upper = tail_mean(losses, caps) + penalty
    rounding = tail_mean(errors, caps) + 64 * EPSILON * upper
    assert abs(model.tail_loss_ + penalty - upper) <= rounding
    assert abs(model.max_loss_ - losses.max()) <= errors.max()
    assert caps[losses > model.threshold_ + errors].sum() <= 1 + 1e-9
    reached = losses >= model.threshold_ - errors
    assert caps[reached].sum() > 1 or reached.all()
    # No sum over a tail can be told apart more finely than the root mean square allows.
    blur = np.sqrt(caps @ (errors / (errors.max() or 1)) ** 2) * errors.max() * np.sqrt(len(y))
    if upper <= 64 * blur:
        return upper, 64 * blur
    assert model.gap_ * upper <= max(parameters.get("eps", 1e-6) * upper, 1024 * blur)

    # Weak duality. The weights must cancel each column, but for the gradient of the penalty.
    dual, support = model.dual_coef_, model.support_
    assert np.abs(dual).sum() <= 1 + 1e-12 and (np.abs(dual) <= caps[support] * (1 + 1e-12)).all()
    assert degree == 1 or dual.min(initial=1) > 0
    rates = (dual if degree == 1 else 2 * dual * residuals[support]) / scale[support]
    rows = np.c_[X, np.full(len(y), float(model.fit_intercept))]
    excess = np.abs(rates.astype(LONG) @ rows[support] - np.append(model.alpha * model.coef_, 0))
    spans = np.ptp(X, axis=0)
    coarsest = (EPSILON * np.abs(X).max(axis=0)[spans > 0] / spans[spans > 0]).max(initial=0)
    share = 1e-9 + min(coarsest, 1e-7) + 64 * rounding / upper
    # Where the objective curves, a gap allows for a slope of its root.
    share += model.gap_ ** (0.5 if model.alpha or degree == 2 else 1)
    excess -= (
        share * (4 * upper) ** ((degree - 1) / 2) * (np.abs(rows) / scale[:, None]).max(axis=0)
    )
    excess = np.maximum(excess.astype(float), 0)
    assert excess[-1] == 0 and (model.alpha or not excess.any())
    lower = dual @ residuals[support] ** degree + penalty
    lower -= np.sum((excess[:-1] / np.sqrt(2 * model.alpha)) ** 2) if model.alpha else 0
    assert upper - lower <= model.gap_ * upper + rounding
    return upper, model.gap_ * upper + rounding


def check(seed):
    rng = np.random.default_rng(seed)
    n, d = clouds.size(rng)
    X = clouds.cloud(rng, n, d := min(d, 100))
    y, X, weights = targets(rng, X), clouds.rescale(rng, X), clouds.sample_weights(rng, n)
    scale = 10.0 ** (rng.integers(-2, 3, n) * (rng.random() < 0.2))
    parameters = [{}, {}, {}, {"eps": 1e-12}, {"eps": 1e-2}, {"r": 0.2}][rng.integers(6)]
    parameters["fit_intercept"], degree = bool(rng.random() < 0.75), rng.integers(1, 3)
    parameters["loss"] = ["absolute_error", "squared_error"][degree - 1]
    parameters["tail"] = rng.choice([1e-9, 0.01, 0.1, 1 / 3, 0.5, 0.9, 1])
    if rng.random() < 0.25:
        natural = (np.ptp(X, axis=0).max() or 1.0) ** 2 / (np.ptp(y) or 1.0) ** (2 - degree)
        parameters["alpha"] = np.clip(natural, 1e-150, 1e150) * rng.choice([1e-8, 1e-3, 1, 1e4])
    with as_if_large() if rng.random() < 0.4 else ExitStack():
        value, doubt = proven_objective(X, y, weights, scale, clouds.stored(rng, X), **parameters)
    is_whole = np.abs(X).max() < 10 and not (X % 1).any() and parameters.get("alpha", 1) > 1e-4
    if is_whole and n < 100 and 1e-2 < value < np.abs(y).max() < 100 and weights.max() < 10:
        caps = np.minimum(weights / weights.sum() / parameters["tail"], 2)
        reference = [absolute_tail, squared_tail][degree - 1]
        more = {"scale": scale, "fit_intercept": parameters["fit_intercept"]}
        least = reference(X, y, caps, parameters.get("alpha", 0.0), **more)
        assert abs(value - least) <= doubt + 1e-6 * (1 + value)

    (order, weights), unit = clouds.split(rng, weights), 2.0 ** rng.integers(-20, 20)
    moved = X[order][:, rng.permutation(d)] * rng.choice([-1, 1], d)
    parameters["alpha"] = parameters.get("alpha", 0.0) / unit ** (2 - degree)
    other = proven_objective(moved, -unit * y[order], weights, scale[order], moved, **parameters)
    assert abs(other[0] / unit**degree - value) <= doubt + other[1] / unit**degree


@pytest.mark.parametrize("seed", [*range(40), *ONCE_FAILED])
def test_random_problem(seed):
    check(seed)
