"""The largest ball inside a polyhedron, against HiGHS and against its own certificates."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space
from scipy.optimize import linprog
from sklearn.exceptions import ConvergenceWarning

from skminmax import inscribed_ball

from ..known import known_cases
from ..properties.honesty import solve_by_the_rule
from ..references import dense

EPSILON = np.finfo(float).eps


def unit_normals(A, b):
    """The rows that are not zero, their lengths, and their planes in normal form."""
    A = dense(A)
    lengths = np.hypot.reduce(A, axis=1, initial=0.0)
    rows = lengths > 0
    return rows, lengths[rows], A[rows] / lengths[rows, None], np.asarray(b)[rows] / lengths[rows]


def reference_radius(A, b):
    """The largest signed radius."""
    rows, _, normals, distances = unit_normals(A, b)
    if (np.asarray(b)[~rows] < 0).any():
        return -np.inf
    goal = -np.eye(normals.shape[1] + 1)[-1]
    table = np.c_[normals, np.ones(len(normals))]
    solution = linprog(goal, table, distances, bounds=(None, None), options={"presolve": False})
    assert solution.status in (0, 3)
    return -solution.fun if solution.status == 0 else np.inf


def recomputed_bounds(A, b, result):
    """Both bounds from the inputs alone, and what rounding can do to them."""
    rows, lengths, normals, distances = unit_normals(A, b)
    assert result.weights.min() >= 0
    noise = 8 * EPSILON * (np.abs(normals) @ np.abs(result.center) + np.abs(distances))
    depths = distances - normals @ result.center
    noise = depths.min() - (depths - noise).min()
    if not result.weights.any():
        return depths.min(), np.inf, noise
    shares = result.weights[rows] * lengths
    assert_allclose(shares.sum(), 1, rtol=1e-13)
    slope = np.abs(shares @ normals)
    assert (slope <= 80 * EPSILON * np.abs(normals).max(axis=0)).all()
    noise += 8 * EPSILON * shares @ np.abs(distances) + slope @ np.abs(result.center)
    return depths.min(), shares @ distances, noise


def assert_proven(A, b, result, eps=1e-6):
    assert result.success or result.gap > 1e-3  # which has to be rounding, as checked below
    rows, _, normals, distances = unit_normals(A, b)
    if result.status == "unbounded":
        assert result.radius == np.inf
        assert (normals @ result.direction < 0).all()
        assert (normals @ result.center < distances).all()
        assert (np.asarray(b)[~rows] >= 0).all()
        return
    if result.status == "empty":
        assert result.weights @ b < 0
        assert np.isnan(result.radius)
        if result.upper_bound == -np.inf:
            assert not (result.weights @ dense(A)).any()
            return
    lower, upper, noise = recomputed_bounds(A, b, result)
    assert upper - lower <= max(eps * abs(lower), 32 * noise)
    assert abs(result.lower_bound - lower) <= noise
    assert abs(result.upper_bound - upper) <= noise
    if result.status != "empty":
        assert result.status == "optimal"
        assert abs(result.radius - lower) <= (32 if result.radius == 0 else 1) * noise


def polyhedron(rng, m, d, density=1.0):
    A = rng.standard_normal((m, d)) * (rng.random((m, d)) < density)
    return A, A @ rng.standard_normal(d) + rng.uniform(0.5, 2, m)


@pytest.mark.parametrize("container", [np.array, sp.csr_array])
@known_cases("inscribed_ball")
def test_known_answers(case, container):
    result = inscribed_ball(container(case["A"]), case["b"])
    assert result.status == case["status"]
    assert_proven(case["A"], case["b"], result)
    for field in {"radius", "center"} & set(case):
        assert_allclose(result[field], case[field], rtol=1e-9)


@pytest.mark.parametrize(
    "m, d, density", [(3000, 4, 1), (400, 40, 1), (70, 30, 1), (10, 60, 1), (600, 50, 0.1)]
)
@pytest.mark.parametrize("shrink", [0, 3])
def test_agrees_with_highs(m, d, density, shrink):
    A, b = polyhedron(np.random.default_rng(m), m, d, density)
    b = b - shrink * A.any(axis=1)
    result = inscribed_ball(A if density == 1 else sp.csc_matrix(A), b)
    assert_proven(A, b, result)
    assert_allclose(result.lower_bound, reference_radius(A, b), rtol=1e-6)


@pytest.mark.parametrize("offset", [0, 1e8])
def test_many_rows_with_ties_equalities_and_no_end(offset):
    rng = np.random.default_rng(0)
    A, E = rng.standard_normal((2000, 10)), rng.standard_normal((5, 10))
    rotation = np.linalg.qr(rng.standard_normal((10, 10)))[0]
    slack = rng.uniform(0.1, 1, 2000)
    for normals, slacks, status, radius in [
        (A, np.linalg.norm(A, axis=1), "optimal", 1),
        (np.r_[A, E, -E], np.r_[slack, np.zeros(10)], "optimal", 0),
        (np.c_[A[:, 1:], np.full(2000, 1e-9)] @ rotation, -slack, "unbounded", np.inf),
        (np.c_[A[:, 1:], slack > 0.5] @ rotation, slack, "optimal", None),
    ]:
        b = normals @ rng.standard_normal(10) * offset + slacks
        result = inscribed_ball(normals, b)
        assert_proven(normals, b, result)
        assert result.status == status
        assert radius is None or result.radius == pytest.approx(radius, rel=1e-5, abs=0)


@pytest.mark.parametrize("width, status", [(1e-12, "optimal"), (0, "optimal"), (-1e-12, "empty")])
def test_thin_flat_and_barely_empty_sets_differ(width, status):
    A, b = polyhedron(np.random.default_rng(0), 300, 5)
    normal = np.array([0.6, 0, 0.8, 0, 0])
    level = normal @ inscribed_ball(A, b).center + 0.1
    A, b = np.r_[A, [normal, -normal]], np.r_[b, level + width, -level]
    result = solve_by_the_rule(inscribed_ball, A, b)
    assert result.status == status
    assert_allclose(result.upper_bound, width / 2, atol=2e-15)
    assert (result.radius == 0) == (width == 0)


@pytest.mark.parametrize("d", [100, 2000, 3000])
def test_the_probability_simplex_is_flat_however_long_its_sums(d):
    A = sp.vstack([-sp.eye_array(d), np.ones((1, d)), -np.ones((1, d))])
    result = inscribed_ball(A, np.r_[np.zeros(d), 1, -1])
    assert (result.status, result.radius) == ("optimal", 0)
    assert_allclose(result.center.sum(), 1, rtol=d * EPSILON)
    assert result.center.min() >= 0


@pytest.mark.parametrize("r", ["auto", 0.5])
def test_centre_far_along_a_narrow_wedge(r):
    A, b = np.array([[1, -1e-9], [-1, -1e-9], [0, 1]]), np.array([1, 1, 1e12])
    result = inscribed_ball(A, b, r=r)
    assert_proven(A, b, result)
    assert_allclose(result.radius, 1001 / (1 + 1e-9), rtol=1e-9)
    assert inscribed_ball(A[:2], b[:2], r=r).status == "unbounded"


@pytest.mark.parametrize("slope", [1e-9, 1e-13])
@pytest.mark.parametrize("far", [1e100, 1e150])
def test_a_centre_beyond_every_guessed_domain(slope, far):
    A = np.array([[1, -slope], [-1, -slope], [-1, 2 * slope]]) @ [[0.6, 0.8], [-0.8, 0.6]]
    b = np.array([1, 1, far])
    result = solve_by_the_rule(inscribed_ball, A, b, r=0.5, max_iter=1000)
    assert result.nit < 1000
    assert_proven(A, b, result)


def test_rows_of_zeros_hold_everywhere_or_nowhere():
    A = np.array([[0.0], [1], [-1]])
    assert inscribed_ball(A, [0, 3, 1]).radius == pytest.approx(2)
    assert_array_equal(inscribed_ball(A, [-1e-300, 3, 1]).weights, [1, 0, 0])
    assert inscribed_ball(A[:1], [-1]).status == "empty"
    assert inscribed_ball(A[:1], [0]).status == "unbounded"


def test_smaller_balls_take_more_calls_to_the_same_answer():
    A, b = polyhedron(np.random.default_rng(0), 500, 6)
    results = [inscribed_ball(A, b, r=r) for r in ("auto", 0.5, 0.05)]
    assert results[0].nit < results[1].nit < results[2].nit
    for result in results:
        assert_proven(A, b, result)


@pytest.mark.parametrize("cap", [{"max_time": 1e-9}, {"max_iter": 2, "r": 0.01}])
def test_a_cap_leaves_true_bounds_and_no_verdict(cap):
    A, b = polyhedron(np.random.default_rng(0), 5000, 30)
    with pytest.warns(ConvergenceWarning, match=next(iter(cap))):
        result = inscribed_ball(A, b, **cap)
    assert (result.status, result.success) == ("undecided", False)
    lower, upper, _ = recomputed_bounds(A, b, result)
    assert_allclose([result.lower_bound, result.upper_bound], [lower, upper])
    assert lower <= inscribed_ball(A, b).radius <= upper


def test_a_sparse_polyhedron_needs_no_dense_factor():
    d = 30_000  # a dense one would take 7 GB
    steps = sp.eye_array(d - 1, d, k=1) - sp.eye_array(d - 1, d)
    A = sp.vstack([steps, -steps], format="csr")
    result = inscribed_ball(A, np.ones(2 * d - 2), bounds=(-5, 5))
    assert result.success
    assert_allclose([result.lower_bound, result.upper_bound], 0.5**0.5, rtol=1e-6)
    assert np.abs(steps @ result.center).max() <= 1e-6


@pytest.mark.parametrize("status", ["optimal", "empty", "unbounded"])
def test_a_dense_array_that_is_mostly_zeros(status):
    A, b = polyhedron(np.random.default_rng(0), 150 if status == "unbounded" else 900, 120, 0.05)
    b = b - 3 * (status == "empty") * A.any(axis=1)
    result = inscribed_ball(A, b)
    assert result.status == status
    assert_proven(A, b, result)
    assert_array_equal(result.center, inscribed_ball(sp.csr_array(A), b).center)


def test_rows_that_are_only_rounding_are_named():
    # The second equality less the first forces the last variable to 0.
    E = np.array([[1.0, 1, 1, 1, 1], [1, 1, 1, 1, 0]])
    N, point = null_space(E), np.array([0.25, 0.25, 0.25, 0.25, -1e-16])
    N[4] = [1e-16, -2e-17, 0]
    with pytest.warns(RuntimeWarning, match=r"row.* 9 of A.* rounding.*A_eq"):
        inscribed_ball(np.r_[N, -N], np.r_[1 - point, point])
    result = inscribed_ball(A_eq=E, b_eq=[1, 1], bounds=(0, 1))
    assert result.radius == pytest.approx(12**-0.5, rel=1e-14)


def test_inputs_are_left_alone_in_any_layout():
    A, b = polyhedron(np.random.default_rng(0), 200, 4)
    A = np.round(8 * A)
    expected = inscribed_ball(A, b).radius
    A.flags.writeable = b.flags.writeable = False
    for same in (A, A.tolist(), A.astype(np.int8), np.asfortranarray(A, "f4"), sp.coo_array(A)):
        assert_allclose(inscribed_ball(same, b).radius, expected, rtol=1e-12)


@pytest.mark.parametrize(
    "A, b, parameters, message",
    [
        ([[1, np.nan]], [1], {}, "NaN"),
        (sp.csr_array([[1, np.inf]]), [1], {}, "infinity"),
        ([[1, 0]], [np.nan], {}, "NaN"),
        ([[1, 0]], [1, 2], {}, "b has shape"),
        ([1, 0], [1], {}, "2D"),
        ([[1e-200, 0]], [1e200], {}, "too far from the origin"),
        ([[1, 0]], [1], {"eps": 0}, "eps must"),
        ([[1, 0]], [1], {"oracle": "stochastic"}, "Use oracle='exact'"),
    ],
)
def test_bad_input_is_named(A, b, parameters, message):
    with pytest.raises(ValueError, match=message):
        inscribed_ball(A, b, **parameters)
