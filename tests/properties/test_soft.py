"""The soft ball on even seeds and the soft margin on odd ones: their bounds, and invariance."""

import warnings
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import norm
from sklearn.exceptions import ConvergenceWarning

from skminmax import HardMarginSVM, MinimumEnclosingBall, NotSeparableWarning
from skminmax._solver.data import in_memory
from skminmax._solver.problems import soft_ball, soft_margin

from . import clouds
from .rational import EPSILON
from .test_joint import classes, exact_leads, exact_pull, weights_against

ONCE_FAILED = [73, 455, 845, 1166, 21241]


def as_if_large(hessian=0):
    """A context in which a few hundred rows take the paths of millions, and of wide data."""
    stack = ExitStack()
    stack.enter_context(patch.object(in_memory, "BLOCK_ROWS", 256))
    stack.enter_context(patch.object(soft_ball, "BAND_ROWS", (16, 16)))
    stack.enter_context(patch.multiple(soft_margin, DENSE_HESSIAN=hessian, SPARSE_HESSIAN=hessian))
    return stack


def sample_weights(rng, n):
    kinds = [np.ones(n), np.ones(n), rng.integers(1, 4, n) * 1.0, 10 ** rng.uniform(-6, 6, n)]
    return kinds[rng.integers(4)]


def split(rng, weights):
    """Rows in a new order, some several times, and weights that add up to the same."""
    order = clouds.reordered(rng, len(weights))
    return order, (weights / np.bincount(order))[order]


def ball_bounds(model, X, weights=None):
    """Recompute the radius and both bounds, and return the bounds."""
    weights = np.ones(X.shape[0]) if weights is None else weights / weights.max()
    points = (X - model.center_) * (weights > 0)[:, None]
    scale = np.abs(points).max() or 1.0
    points, caps = points / scale, weights / weights.sum() / model.contamination
    squares, dual = (points**2).sum(axis=1), model.dual_coef_
    order = np.argsort(-squares)
    before = np.append(0, np.cumsum(caps[order].astype(np.longdouble))[:-1]).astype(float)
    upper = scale * np.sqrt(np.clip(1 - before, 0, caps[order]) @ squares[order])
    assert dual.min() > 0
    assert_allclose(dual.sum(), 1, rtol=1e-12)
    assert (dual <= caps[model.support_] * (1 + 1e-12)).all()
    support = points[model.support_]
    lower = scale * np.sqrt(dual @ ((support - dual @ support) ** 2).sum(axis=1))
    assert_allclose(model.history_["upper"][-1], upper, rtol=1e-10)
    assert_allclose(model.history_["lower"][-1], lower, rtol=1e-10, atol=1e-13 * upper)
    distances = scale * np.sqrt(squares)
    assert caps[model.predict(X) < 0].sum() <= 1 + 1e-9
    assert caps[distances >= model.radius_ * (1 - 1e-12)].sum() > 1
    return lower, upper


def proven_ball(X, weights, held, **parameters):
    """Fit, check all that the fit claims, and return bounds on the root mean square."""
    ball = MinimumEnclosingBall(**parameters)
    ball.fit(held, sample_weight=None if (weights == 1).all() else weights)
    assert ball.converged_
    lower, upper = ball_bounds(ball, X, weights)
    rounding = 1e3 * EPSILON * upper + 2 * EPSILON * np.abs(ball.center_).sum()
    assert upper - lower <= (ball.gap_ + 64 * EPSILON) * upper
    assert upper - lower <= max(parameters.get("eps", 1e-6) * upper, rounding)
    return lower, upper


def ball_problem(rng):
    n, d = clouds.size(rng)
    X, weights = clouds.rescale(rng, clouds.cloud(rng, n, min(d, 100))), sample_weights(rng, n)
    weights[1:] *= rng.random(n - 1) < rng.choice([0.5, 1, 1, 1])
    parameters = [{}, {}, {}, {}, {"eps": 1e-12}, {"eps": 1e-2}, {"r": 0.5}][rng.integers(7)]
    parameters["contamination"] = rng.choice([1e-9, 0.01, 0.1, 0.2, 1 / 3, 0.5])
    return X, weights, parameters


def check_ball(rng):
    X, weights, parameters = ball_problem(rng)
    with as_if_large() if rng.random() < 0.3 else ExitStack():
        lower, upper = proven_ball(X, weights, clouds.stored(rng, X), **parameters)

    (order, weights), scale, d = split(rng, weights), rng.choice([1, 3, 1e-7]), X.shape[1]
    moved = (X[order] @ clouds.rotation(rng, d) + upper * rng.standard_normal(d)) * scale
    other = proven_ball(moved, weights * scale, moved, contamination=parameters["contamination"])
    rounding = 64 * EPSILON * d * (np.abs(X).max() + upper)
    assert other[0] / scale <= upper + rounding and lower <= other[1] / scale + rounding


def proven_objective(X, y, weights, held, **parameters):
    """Fit, check all that the fit claims, and return bounds on the objective."""
    svm = HardMarginSVM(**parameters)
    with warnings.catch_warnings(action="ignore", category=NotSeparableWarning):
        warnings.simplefilter("ignore", ConvergenceWarning)
        svm.fit(held, y, sample_weight=None if (weights == 1).all() else weights)
    assert not svm.separable_ and svm.overlap_weights_.nnz
    costs, found, joint = svm.C * weights, svm.history_["upper"][-1], len(svm.coef_) > 1

    # Rounding the planes to the user's units may move each lead by the `slip`.
    leads, unit = exact_leads(svm, X, y)
    shortfalls = (unit.denominator - leads * unit.numerator) / unit.denominator
    shortfalls = np.where(y[:, None] == svm.classes_, -np.inf, shortfalls.astype(float))
    slip = 8 * EPSILON * (np.abs(X) @ np.abs(svm.coef_.T) + np.abs(svm.intercept_)).max()
    least, most = (costs @ (np.maximum(shortfalls + s, 0) ** 2).sum(axis=1) for s in (-slip, slip))
    penalty = norm(svm.coef_.ravel()) ** 2 / 2
    assert (penalty + least) * (1 - 1e-12) <= found <= (penalty + most) * (1 + 1e-12)

    against = weights_against(svm, y)
    pull = exact_pull(against, X, y, svm.fit_intercept)[0 if joint else 1 :]
    lower = against.sum() - (against / costs * against).sum() / 4 - (pull * pull).sum() / 2
    assert lower >= found * (1 - svm.gap_ - 1e-12)
    if not svm.converged_ or svm.gap_ > max(parameters.get("eps", 1e-6), 1e-6):
        # Only an objective that is too stiff for float64 may go unproven, and never in silence.
        assert not svm.converged_
        spread = norm(np.abs(X - X[0] * svm.fit_intercept).max(axis=0))
        assert np.sqrt(costs.sum() * y.max()) * np.sqrt(costs.max() / costs.min()) * spread > 1e8
    return lower, found * (1 + svm.gap_)


def margin_problem(rng):
    """Classes that overlap for sure, since one row is in two of them."""
    X, y, fit_intercept = classes(rng, 100)
    parameters = [{}, {}, {}, {}, {"eps": 1e-12}, {"eps": 1e-2}, {"r": 0.5}][rng.integers(7)]
    parameters |= {"fit_intercept": fit_intercept, "multi_class": rng.choice(["ovo", "joint"])}
    natural = (np.abs(X - X[0] * fit_intercept).max() or 1.0) ** -2.0
    suited = np.clip(natural * 10.0 ** rng.choice([-6, -2, 0, 2, 4, 8]), 1e-210, 1e210)
    parameters["C"] = rng.choice([suited, 1, 1e-100, 1e100], p=[0.7, 0.24, 0.03, 0.03])
    y = y if parameters["multi_class"] == "joint" else y % 2
    twin = rng.integers(len(y))
    X, y = np.r_[X, X[[twin]]], np.append(y, (y[twin] + 1) % (y.max() + 1))
    return X, y, sample_weights(rng, len(y)), parameters


def margin_path(rng, X, y, parameters):
    """The Hessian as it comes, or on the span of the rows, or as a product."""
    if rng.random() < 0.25:
        return as_if_large()
    n_scores = y.max() + 1 if parameters["multi_class"] == "joint" else 1
    return as_if_large(len(X) * n_scores) if len(X) < X.shape[1] else ExitStack()


def check_margin(rng):
    X, y, weights, parameters = margin_problem(rng)
    with margin_path(rng, X, y, parameters):
        lower, upper = proven_objective(X, y, weights, clouds.stored(rng, X), **parameters)

    if rng.random() < 0.5:
        return
    # These moves are exact. A stiff objective would magnify the rounding of a rotation.
    (order, weights), scale, d = split(rng, weights), 2.0 ** rng.integers(-20, 20), X.shape[1]
    moved = X[order][:, rng.permutation(d)] * rng.choice([-scale, scale], d)
    renamed = rng.permutation(y.max() + 1)[y[order]]
    parameters |= {"C": parameters["C"] / scale**2, "r": "auto"}
    other = np.array(proven_objective(moved, renamed, weights, moved, **parameters)) * scale**2
    assert other[0] <= upper * (1 + 1e-12) and lower <= other[1] * (1 + 1e-12)


def check(seed):
    (check_margin if seed % 2 else check_ball)(np.random.default_rng(seed))


@pytest.mark.parametrize("seed", [*range(70), *ONCE_FAILED])
def test_random_problem(seed):
    check(seed)
