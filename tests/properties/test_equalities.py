"""The inscribed ball under equalities and bounds: its certificate, HiGHS and Clarabel."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space
from scipy.optimize import Bounds, LinearConstraint, linprog

from skminmax import inscribed_ball

from ..polyhedra import conic_minimum
from ..references import dense

ONCE_FAILED = []


def as_rows(model):
    """All inequalities, with the bounds last, and all equalities, with the fixed variables."""
    lower, upper = model["bounds"].T
    units, fixed = np.eye(len(lower)), lower == upper
    G = np.r_[dense(model["A"]), units[~fixed], -units[~fixed]]
    h = np.r_[model["b"], upper[~fixed], -lower[~fixed]]
    return G, h, np.r_[dense(model["A_eq"]), units[fixed]], np.r_[model["b_eq"], lower[fixed]]


def lengths_within(G, E):
    """The length of each row within the null space of E, and the dimension of that."""
    norms = np.linalg.norm(E, axis=1, keepdims=True)
    N = null_space(E / np.where(norms > 0, norms, 1), 1e-11) if len(E) else np.eye(G.shape[1])
    lengths = np.linalg.norm(G @ N, axis=1)
    return np.where(lengths > 1e-10 * np.linalg.norm(G, axis=1), lengths, 0), N.shape[1]


def maximum(gains, G, h, E, e, bounds):
    options = {"presolve": False}
    found = linprog(-gains, G[h < np.inf], h[h < np.inf], E, e, bounds, options=options)
    assert found.status in (0, 2, 3)
    return {0: found.fun and -found.fun, 2: -np.inf, 3: np.inf}[found.status], found.x


def reference_radius(G, h, E, e):
    lengths, dimension = lengths_within(G, E)
    goal = np.eye(G.shape[1] + 1)[-1]
    radius = maximum(goal, np.c_[G, lengths], h, np.c_[E, 0 * e], e, (None, None))[0]
    return min(radius, 0.0) if dimension == 0 else radius


def conic_radius(G, h, E, e):
    """The same from Clarabel, if it is finite."""
    lengths, d = lengths_within(G, E)[0], G.shape[1]
    rows = LinearConstraint(
        np.r_[np.c_[G, lengths], np.c_[E, 0 * e]], np.r_[np.full(len(h), -np.inf), e], np.r_[h, e]
    )
    free = Bounds(np.full(d + 1, -np.inf), np.inf)
    return -conic_minimum(np.zeros((d + 1, d + 1)), -np.eye(d + 1)[-1], free, [rows])


def reference_tight(G, h, E, e):
    """One programme on the cone over the set makes every row slack that can be (Freund et al.)."""
    rows = np.flatnonzero(h < np.inf)
    m, d = len(rows), G.shape[1]
    cone, flat = np.c_[G[rows], -h[rows], np.eye(m)], np.c_[E, -e, np.zeros((len(e), m))]
    bounds = [(None, None)] * d + [(1, None)] + [(0, 1)] * m
    x = maximum(np.r_[np.zeros(d + 1), np.ones(m)], cone, np.zeros(m), flat, 0 * e, bounds)[1]
    return rows[x[d + 1 :] < 0.5]


def assert_certified(model, result, tight=()):
    """Recompute both bounds from the inputs. The rows of `as_rows` in `tight` are equalities."""
    (G, h, E, e), (lower, upper), x = as_rows(model), model["bounds"].T, result.center
    A, A_eq, w, y = dense(model["A"]), dense(model["A_eq"]), result.weights, result.equality_weights
    z, tight = result.bound_weights, np.array(tight, dtype=int)
    lengths, dimension = lengths_within(G, np.r_[E, G[tight]])
    assert result.success and result.dimension == dimension
    assert np.delete(np.r_[w, z[lower < upper, 1], z[lower < upper, 0]], tight).min(initial=0) >= 0
    size = 1 + np.abs(x).max()
    if result.status != "empty":
        assert (lower <= x).all() and (x <= upper).all()
        assert (np.abs(E @ x - e) <= 1e-13 * size * (1 + np.abs(E).sum(axis=1))).all()
        radius = result.radius if result.status == "optimal" else 0
        assert (G @ x + radius * lengths <= h + 1e-12 * size * np.abs(G).sum(axis=1)).all()
    if result.status == "unbounded":
        assert np.abs(E @ result.direction).max(initial=0) <= 1e-13 * (1 + np.abs(E).sum())
        assert (G @ result.direction < 0)[(lengths > 0) & (h < np.inf)].all()
    elif dimension or result.status == "empty":
        terms = (np.abs(w) @ np.abs(A) + np.abs(y) @ np.abs(A_eq) + np.abs(z).sum(axis=1)).max()
        assert np.abs(w @ A + y @ A_eq + z @ [-1, 1]).max() <= 1e-13 * terms
        sides = model["bounds"] * [-1, 1]
        total = w[w != 0] @ model["b"][w != 0] + y @ model["b_eq"] + z[z != 0] @ sides[z != 0]
        if result.status == "empty":
            assert total < -1e-9 * terms
        else:
            assert_allclose(total, result.radius, rtol=1e-6, atol=1e-12 * terms * size)


def random_model(rng):
    """Integer data around a point that meets many inequalities with equality."""
    d = rng.choice([1, 2, 3, 5, 9, 20, 110], p=[0.1, 0.15, 0.2, 0.2, 0.2, 0.12, 0.03])
    m, k = rng.choice([0, 1, d, 3 * d]), rng.choice([0, 1, d // 2, d // 2, d])
    density = min(1, rng.choice([2, 4, 100]) / d)
    A, E = (rng.integers(-2, 3, (n, d)) * (rng.random((n, d)) < density) / 1.0 for n in (m, k))
    if k and rng.random() < 0.5:
        E = np.r_[E, rng.integers(-1, 2, (3, k)) @ E]
    if k and rng.random() < 0.3:
        A = np.r_[A, rng.integers(-1, 2, (2, len(E))) @ E]
    if len(A) and rng.random() < 0.3:
        A = np.r_[A, -A[:2].sum(axis=0, keepdims=True)]
    point = rng.integers(0, 4, d) * (rng.random(d) < 0.6) * rng.choice([1, 0.1])
    room = [[0, 0, 1, 2], [0, 1, 1, 1, 2, np.inf], [1, 2, 1000]]
    b = A @ point + rng.choice(room[rng.integers(3)], len(A))
    below, above = (rng.choice([*room, [np.inf]][rng.integers(4)], d) for _ in range(2))
    b_eq = E @ point
    if rng.random() < 0.15:
        b_eq, b = b_eq + (rng.random(len(E)) < 0.3), b - 2 * (rng.random(len(b)) < 0.3)
    if rng.random() < 0.3:
        row_units, equality_units = (10.0 ** rng.uniform(-1, 1, n) for n in (len(b), len(E)))
        A, b = A * row_units[:, None], b * row_units
        E, b_eq = E * equality_units[:, None], b_eq * equality_units
    A, E = (sp.csr_array(M) if rng.random() < 0.3 else M for M in (A, E))
    return {"A": A, "b": b, "A_eq": E, "b_eq": b_eq, "bounds": np.c_[point - below, point + above]}


def assert_radius(result, expected):
    status = "empty" if expected < -1e-9 else "unbounded" if expected == np.inf else "optimal"
    assert result.status == status
    assert_allclose(result.lower_bound, expected, rtol=1e-6, atol=1e-9)
    assert (result.radius == 0) == (abs(expected) <= 1e-9)


def check_relative(model):
    G, h, E, e = as_rows(model)
    result, tight = inscribed_ball(**model, relative=True), reference_tight(G, h, E, e)
    m = len(model["b"])
    assert_array_equal(result.tight_rows, tight[tight < m])
    at_bound = np.abs(G[tight[tight >= m]]).any(axis=0) | np.equal(*model["bounds"].T)
    assert_array_equal(result.tight_bounds, np.flatnonzero(at_bound))
    assert_certified(model, result, tight)
    assert_radius(result, reference_radius(G, h, np.r_[E, G[tight]], np.r_[e, h[tight]]))
    assert result.radius > 0 or result.dimension == 0


def check(seed):
    model = random_model(np.random.default_rng(seed))
    result = inscribed_ball(**model)
    assert_certified(model, result)
    assert_radius(result, reference_radius(*as_rows(model)))
    if result.status == "optimal" and result.dimension:
        # Clarabel's tolerances are absolute, and some bounds are 1000 away.
        assert_allclose(result.radius, conic_radius(*as_rows(model)), rtol=1e-5, atol=1e-5)
    if result.status != "empty":
        check_relative(model)


@pytest.mark.parametrize("seed", [*range(80), *ONCE_FAILED])
def test_random_problem(seed):
    check(seed)
