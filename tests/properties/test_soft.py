"""The soft ball: its bounds, and invariance."""

from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skminmax import MinimumEnclosingBall
from skminmax._solver.data import in_memory
from skminmax._solver.exact.caps import oracle

from . import clouds
from .clouds import sample_weights, split
from .honesty import fit_by_the_rule
from .rational import EPSILON

ONCE_FAILED = [1166, 201095]


def as_if_large():
    """A context in which a few hundred rows take the paths of millions."""
    stack = ExitStack()
    stack.enter_context(patch.object(in_memory, "BLOCK_ROWS", 256))
    stack.enter_context(patch.object(oracle, "FEWEST_TERMS", 8))
    return stack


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
    fit_by_the_rule(ball, held, sample_weight=None if (weights == 1).all() else weights)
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


def check(seed):
    check_ball(np.random.default_rng(seed))


@pytest.mark.parametrize("seed", [*range(0, 70, 2), *ONCE_FAILED])
def test_random_problem(seed):
    check(seed)
