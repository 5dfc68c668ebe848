"""The enclosing ball: both bounds in exact arithmetic, and invariance."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.linalg import norm

from skminmax import MinimumEnclosingBall

from . import clouds
from .honesty import fit_by_the_rule
from .rational import EPSILON, integers, root

ONCE_FAILED = [786]


def proven_fit(X, held, **parameters):
    """Fit X, which is `held` in some container, and check all that the fit claims."""
    ball = fit_by_the_rule(MinimumEnclosingBall(**parameters), held)
    assert (ball.predict(held) == 1).all()

    points, center, unit = integers(X, ball.center_)
    points = points - center
    squares = (points * points).sum(axis=1)
    upper = root(squares.max() * unit**2)
    assert ball.dual_coef_.min() >= 0 and abs(ball.dual_coef_.sum() - 1) < 1e-12
    weights, _ = integers(ball.dual_coef_)
    total, row_sum = weights.sum(), weights @ points[ball.support_]
    variance = Fraction(total * (weights @ squares[ball.support_]) - row_sum @ row_sum, total**2)
    lower = root(variance * unit**2)

    assert abs(ball.radius_ - upper) <= (4 + X.shape[1] / 8) * EPSILON * upper
    assert upper - lower <= ball.gap_ * upper
    rounding = (1e3 + 16 * X.shape[1]) * EPSILON * upper + 2 * EPSILON * norm(ball.center_)
    assert ball.gap_ * upper <= max(parameters.get("eps", 1e-6) * upper, rounding)
    return ball


def problem(seed):
    rng = np.random.default_rng(seed)
    X = clouds.rescale(rng, clouds.cloud(rng, *clouds.size(rng)))
    parameters = [{}, {}, {}, {"eps": 1e-12}, {"eps": 1e-2}, {"r": 0.2}][rng.integers(6)]
    return rng, X, parameters


def check(seed):
    rng, X, parameters = problem(seed)
    ball = proven_fit(X, clouds.stored(rng, X), **parameters)

    n, d = X.shape
    scale = rng.choice([1, 3, 1e-7])
    moved = X[clouds.reordered(rng, n)] @ clouds.rotation(rng, d)
    moved = (moved + ball.radius_ * rng.standard_normal(d)) * scale
    other = proven_fit(moved, moved)
    rounding = 8 * EPSILON * d * (np.abs(X).max() + ball.radius_)
    radius = other.radius_ / scale
    assert radius * (1 - other.gap_) - rounding <= ball.radius_
    assert ball.radius_ * (1 - ball.gap_) - rounding <= radius


@pytest.mark.parametrize("seed", [*range(100), *ONCE_FAILED])
def test_random_problem(seed):
    check(seed)


@pytest.mark.parametrize("offset", [0, 1e8])
def test_all_vertices_of_a_12_cube(offset):
    X = clouds.cube(None, 2**12, 12) + float(offset)
    assert abs(proven_fit(X, X).radius_ - np.sqrt(3)) <= 1e-12


@pytest.mark.parametrize("d", [2, 3, 30, 80])
@pytest.mark.parametrize("jitter", [0, 1e-10])
def test_thousands_of_points_on_the_sphere(d, jitter):
    rng = np.random.default_rng(d)
    X = rng.standard_normal((3000, d))
    X *= (1 + jitter * rng.uniform(-1, 1, (3000, 1))) / norm(X, axis=1, keepdims=True)
    assert abs(proven_fit(X, X, eps=1e-12).radius_ - 1) <= jitter + 1e-12
