import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint
from sklearn.exceptions import ConvergenceWarning

from skminmax import minimize_max

from ..polyhedra import support
from ..smooth_functions import family

TOWNS = np.array([[1.5, 6.8], [6, 7], [8.9, 6.9], [3.5, 4], [7.4, 3.1]])


def squared_distances(x, rows, towns=TOWNS):
    return ((x - towns[rows]) ** 2).sum(axis=1), 2 * (x - towns[rows])


def distances(x, rows):
    lengths = np.linalg.norm(x - TOWNS[rows], axis=1)
    return lengths, (x - TOWNS[rows]) / lengths[:, None]


def test_an_infinite_radius_finds_a_known_centre():
    result = minimize_max(distances, 5, [0, 0], radius=np.inf)
    assert result.success and not result.on_boundary
    assert_allclose([result.fun, result.lower_bound], 3.763985538, rtol=1e-9)
    assert 2 * np.linalg.norm(result.x) <= result.radius < np.inf
    values, gradients = distances(result.tangent_point, np.arange(5))
    slope = result.weights @ gradients
    fall = slope @ result.tangent_point + result.radius * np.linalg.norm(slope)
    assert_allclose(result.weights @ values - fall, result.lower_bound, rtol=1e-12)


@pytest.mark.parametrize("scale", [1e-12, 1e6, 1e20])
def test_an_infinite_radius_suits_any_scale(scale):
    result = minimize_max(
        lambda x, rows: squared_distances(x, rows, scale * TOWNS), 5, [0, 0], radius=np.inf
    )
    assert result.success
    assert_allclose(np.sqrt(result.fun) / scale, 3.763985538, rtol=1e-6)


def test_an_infinite_radius_steps_back_from_overflow():
    def fun(x, rows):
        with np.errstate(over="ignore"):
            value = np.cosh(x[0] - x[1] / 1e4) + (x[1] / 1e4 - 3) ** 2
            slope = np.sinh(x[0] - x[1] / 1e4)
        return [value], [[slope, (2 * (x[1] / 1e4 - 3) - slope) / 1e4]]

    result = minimize_max(fun, 1, [5.0, 0.0], radius=np.inf)
    assert result.success
    assert_allclose([result.fun, *result.x], [1, 3, 3e4], rtol=1e-6)


def test_a_problem_that_falls_without_end_says_so():
    slopes = np.array([[1.0, -1], [-1, -1]])
    with pytest.warns(ConvergenceWarning, match="no minimiser"):
        result = minimize_max(lambda x, i: (slopes[i] @ x, slopes[i]), 2, [0, 0], radius=np.inf)
    assert not result.success and result.on_boundary and "no minimiser" in result.message
    assert_allclose([result.fun, result.lower_bound], -result.radius)


@pytest.mark.parametrize("slope", [1e-9, 1e-3, 1.0])
def test_a_narrow_valley_that_falls_without_end_is_no_success(slope):
    def fun(x, rows):
        return [x[0] ** 2 + slope * x[1] + 1], [[2 * x[0], slope]]

    with pytest.warns(ConvergenceWarning, match="no minimiser"):
        result = minimize_max(fun, 1, [1.0, 0.0], radius=np.inf)
    assert not result.success and result.on_boundary
    assert_allclose(result.fun, -slope * result.radius, rtol=1e-3)


@pytest.mark.parametrize("place", [1, 1 + 1e-14, 16 + 1e-9, 256 - 1e-9, 256, 256 + 1e-12, 257])
@pytest.mark.parametrize("least", [0, 1e-20, 1])
def test_a_minimiser_at_the_edge_of_a_growing_ball(place, least):
    result = minimize_max(
        lambda x, rows: ((x - place) ** 2 + least, 2 * (x - place)[None]), 1, [0.0], radius=np.inf
    )
    assert result.success and not result.on_boundary
    assert_allclose(result.x, place, rtol=1e-7)


def test_max_iter_counts_the_calls_in_all_balls():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        result = minimize_max(distances, 5, [1e4, 0], radius=np.inf, max_iter=2)
    assert result.nit == 2 and not result.success


@pytest.mark.parametrize(
    "bounds", [Bounds([0, 0], [4.1, 9]), ([0, 0], [4.1, 9]), [(0, 4.1), (None, None)]], ids=str
)
def test_bounds_hold_exactly_in_every_form(bounds):
    result = minimize_max(squared_distances, 5, [7.3, 0.7], radius=np.inf, bounds=bounds)
    assert result.x[0] == 4.1 and result.bound_weights[0] > 0 == result.bound_weights[1]
    assert_allclose(result.x[1], 50.15 / 7.6, rtol=1e-12)  # as far from the third town as the last
    assert_allclose(result.lower_bound, result.fun, rtol=1e-12)


def test_very_many_constraints():
    angles = np.linspace(0, 2 * np.pi, 100_000)
    disc = LinearConstraint(np.c_[np.cos(angles), np.sin(angles)], ub=1)
    result = minimize_max(distances, 5, [-9, 0], radius=np.inf, constraints=disc)
    assert_allclose([result.fun, result.lower_bound], np.hypot(8.9, 6.9) - 1, rtol=1e-8)
    assert (disc.A @ result.x).max() <= 1 + 1e-13
    assert np.count_nonzero(result.constraint_weights) <= 2


def test_the_arguments_do_not_change():
    A, lower, x0 = np.array([[1.0, 1.0]]), np.array([1.0, 2.0]), np.zeros(2)
    minimize_max(
        distances, 5, x0, radius=9, bounds=(lower, 9), constraints=LinearConstraint(A, 4, 4)
    )
    assert_array_equal(np.r_[A[0], lower, x0], [1, 1, 1, 2, 0, 0])


@pytest.mark.parametrize(
    ("domain", "bounds", "side", "message"),
    [
        ("ball", (0, 1), 3, r"together: row 1 of constraints; the upper bounds on x\[0, 1\]"),
        (
            "ball",
            (0, 9),
            3,
            r"of the ball.*: row 1 of constraints\..*1.41421 from x0.*raise radius",
        ),
        ("simplex", (0, 9), 3, r"of the simplex meets these constraints: row 1 of constraints\."),
        ("simplex", (0, 0.4), 0, r"of the simplex.*: the upper bounds on x\[0, 1\]"),
        ("simplex", (-2, [-1, 9]), 0, r"of the simplex.*: the upper bound on x\[0\]"),
    ],
)
def test_a_conflict_is_named_and_proven(domain, bounds, side, message):
    f, x0 = family("square", domain, 3, 2), np.full(2, 0.5)
    rows, bounds = LinearConstraint([[1, -1], [1, 1]], [-9, side]), Bounds(*bounds)
    with pytest.raises(ValueError, match=message) as caught:
        minimize_max(f, 3, x0, domain, bounds=bounds, constraints=rows)
    assert not f.asked
    on_rows, on_bounds = caught.value.row_weights, caught.value.bound_weights
    slope = on_rows @ rows.A + on_bounds
    least = slope.min() if domain == "simplex" else slope @ x0 - np.linalg.norm(slope)
    assert least > support(on_rows, rows.lb, rows.ub) + support(on_bounds, bounds.lb, bounds.ub)


def test_a_ball_that_only_touches_the_feasible_set():
    result = minimize_max(squared_distances, 5, [0, 0], bounds=[(1, None), (None, None)])
    assert result.success and result.on_boundary
    assert_allclose(result.x, [1, 0], atol=1e-7)


@pytest.mark.parametrize(
    "arguments",
    [{"bounds": (0, 1)}, {"constraints": LinearConstraint([1, 1], 0)}, {"radius": np.inf}],
)
def test_the_stochastic_oracle_refuses(arguments):
    with pytest.raises(ValueError, match="stochastic oracle takes no.*oracle='exact'"):
        minimize_max(distances, 5, [0, 0], oracle="stochastic", **arguments)
