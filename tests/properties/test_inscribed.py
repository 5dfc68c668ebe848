"""The inscribed ball: its certificates, an exact simplex method, and invariance."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp

from skminmax import inscribed_ball

from ..api.test_inscribed import assert_proven, recomputed_bounds, unit_normals
from ..references import dense
from . import clouds
from .honesty import solve_by_the_rule
from .rational import fractions, maximize

ONCE_FAILED = [885, 15821, 18952, 29450]


def proven_radius(A, b, **parameters):
    """Solve, check all that the result claims, and return it with how far off it may be."""
    with warnings.catch_warnings():  # rows of any length are meant here
        warnings.filterwarnings("ignore", "The answer rests on row")
        result = solve_by_the_rule(inscribed_ball, A, b, **parameters)
    assert_proven(A, b, result, parameters.get("eps", 1e-6))
    if np.isinf(result.upper_bound):
        return result, 0.0
    lower, upper, noise = recomputed_bounds(A, b, result)
    return result, abs(upper - lower) + 2 * noise


def exact_radius(A, b):
    """The largest signed radius. Only the rows' lengths are rounded, which changes no verdict."""
    rows, lengths, _, _ = unit_normals(A, b)
    if (b[~rows] < 0).any():
        return -np.inf
    if not rows.any():
        return np.inf
    A, b, lengths = fractions(dense(A)[rows]), fractions(b[rows]), fractions(lengths)
    at_origin, table = (b / lengths).min(), np.c_[A, -A, lengths]
    gain = maximize(fractions(np.eye(table.shape[1])[-1]), table, b - at_origin * lengths)
    return np.inf if gain is None else float(at_origin + gain)


def degenerate_polyhedron(rng):
    """A small polyhedron, a disguise of it, and the factor on its radius if that is known."""
    m, d = rng.choice([1, 2, 3, 5, 8, 20, 200]), rng.choice([1, 2, 3, 5, 9])
    A = rng.integers(-2, 3, (m, d)) / 1.0 if rng.random() < 0.6 else rng.standard_normal((m, d))
    b = rng.integers(rng.choice([-1, 0, 1]), 3, m) * rng.choice([0.0, 1.0, 1.0, 1.0])
    if rng.random() < 0.4:  # slabs: flat, thin, wide or barely empty
        k = rng.integers(1, 3)
        A, b = np.r_[A, -3 * A[:k]], np.r_[b, -3 * b[:k] + rng.choice([0, 0, 1e-5, -1e-5, 1])]
    if rng.random() < 0.3:
        A, b = np.r_[A, np.eye(d), -np.eye(d)], np.r_[b, np.full(2 * d, 4.0)]
    again = rng.integers(len(A), size=rng.choice([0, 0, 3, len(A)]))
    A, b = np.r_[A, A[again]], np.r_[b, b[again]]
    B, c, factor = A, b, 1.0
    if rng.random() < 0.3:
        B = B @ np.linalg.qr(rng.standard_normal((d, d)))[0]
    kind = rng.integers(9)
    if kind == 0:
        c = c + B @ rng.standard_normal(d) * 1e8
    elif kind == 1:
        factor = rng.choice([1e-100, 1e100])
        c = c * factor
    elif kind == 2:
        lengths = 10.0 ** rng.choice([-200, -100, 0, 100, 200], len(c))
        B, c = B * lengths[:, None], c * lengths
    elif kind == 3:
        B, factor = B * 10.0 ** rng.choice([-6, 0, 6], d), None
    elif kind == 4:  # bounds that stand for infinity
        B, c, factor = np.r_[B, np.eye(d), -np.eye(d)], np.r_[c, np.full(2 * d, 1e20)], None
    elif kind == 5:
        c, factor = c * 10.0 ** rng.choice([-60, -12, 0, 12], len(c)), None
    elif kind == 6:  # planes that are all but parallel
        B, factor = B + 10.0 ** -rng.integers(6, 17) * rng.standard_normal(B.shape), None
    return (A, b), (sp.csr_array(B) if rng.random() < 0.3 else B, c), factor


def points_as_normals(rng):
    """Planes that all touch a ball or pass through a point, or nearly so, or lie anywhere."""
    A = clouds.cloud(rng, *clouds.size(rng))
    if rng.random() < 0.4:
        A = np.r_[A, -A[: rng.choice([1, 2, len(A)])]]
    A = clouds.rescale(rng, A)
    m, d = A.shape
    depths = rng.choice([-1, 0, 1, 1]) + rng.choice([0, 0, 1e-10, 1]) * rng.random(m)
    center = rng.choice([0, 1, 1, 1e8]) * rng.standard_normal(d)
    b = A @ center + depths * np.hypot.reduce(A, axis=1, initial=0.0)
    return clouds.stored(rng, A), b * rng.choice([1, 1, 1, 1e-100, 1e100])


def problem(seed):
    rng = np.random.default_rng(seed)
    plain, (A, b), factor = degenerate_polyhedron(rng)
    if rng.random() < 0.5:
        (A, b), factor = points_as_normals(rng), None
    parameters = [{}, {}, {}, {"eps": 1e-15}, {"eps": 1e-2}][rng.integers(5)]
    if rng.random() < 0.05:
        parameters["r"] = 0.5
    return rng, A, b, (plain, factor), parameters


def check(seed):
    rng, A, b, (plain, factor), parameters = problem(seed)
    result, doubt = proven_radius(A, b, **parameters)
    m, d = A.shape
    if m <= 6 and d <= 3:
        # Planes that rounding alone keeps from being parallel may leave room for a larger ball.
        assert result.lower_bound <= exact_radius(A, b) + doubt
    if factor is None:
        if m * d > 2000 or rng.random() < 0.7:
            return
        order, unit = clouds.reordered(rng, m), 2.0 ** rng.integers(-20, 20)
        lengths = 2.0 ** rng.integers(-20, 20, len(order))
        moved = dense(A)[order][:, rng.permutation(d)] * rng.choice([-1, 1], d)
        plain, factor = (moved * lengths[:, None], b[order] * lengths * unit), 1 / unit
    other, other_doubt = proven_radius(*plain, **parameters)
    if m <= 10 and d <= 3 and np.isin(plain[0], np.arange(-99, 100)).all():
        expected = exact_radius(*plain)
        assert other.lower_bound - other_doubt <= expected <= other.upper_bound + other_doubt
        assert expected != 0 or (other.status, other.radius) == ("optimal", 0)
    doubt += factor * other_doubt
    assert result.lower_bound <= factor * other.upper_bound + doubt
    assert factor * other.lower_bound <= result.upper_bound + doubt


@pytest.mark.parametrize("seed", [*range(100), *ONCE_FAILED])
def test_random_problem(seed):
    check(seed)


def test_the_centre_may_move_far_after_the_weights_are_found():
    _, (A, b), _ = degenerate_polyhedron(np.random.default_rng(4027))
    proven_radius(A, b, eps=1e-15)
