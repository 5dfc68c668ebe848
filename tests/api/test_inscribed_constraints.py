"""Equalities, bounds and the affine hull in `inscribed_ball`."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds
from sklearn.exceptions import ConvergenceWarning

from skminmax import inscribed_ball
from skminmax._inscribed.polyhedron import Polyhedron
from skminmax._solver import budget
from skminmax._solver.data import independent

from ..properties.test_equalities import (
    as_rows,
    assert_certified,
    assert_radius,
    check_relative,
    reference_radius,
)

MIXTURE = [(0.1, 0.6), (0.3, 0.7), (0.1, 0.7), (30, 700)]


@pytest.mark.parametrize("bounds", [MIXTURE, np.array(MIXTURE), Bounds(*np.transpose(MIXTURE))])
@pytest.mark.parametrize("r", ["auto", 0.3])
def test_a_mixture_with_a_process_variable(bounds, r):
    result = inscribed_ball(A_eq=[[1, 1, 1, 0]], b_eq=[1], bounds=bounds, r=r)
    assert (result.status, result.dimension) == ("optimal", 3)
    assert result.radius == pytest.approx(0.5 / 6**0.5, rel=1e-6)


def test_bounds_are_read_as_linprog_reads_them():
    for bounds in ([(0, 1), (2, 6)], ((0, 1), (2, 6)), ([0, 1], [2, 6]), [(0, 1), (None, 6)]):
        assert inscribed_ball(bounds=bounds).radius == pytest.approx(0.5)
    assert inscribed_ball([[3, 4]], [12], bounds=(0, None)).radius == pytest.approx(1)


def test_an_infinite_side_is_no_constraint():
    A = np.array([[-1, 0], [5, 5], [0, -1], [3, 4], [0, 0]])
    result = inscribed_ball(A, [0, np.inf, 0, 12, np.inf])
    assert result.radius == pytest.approx(1)
    assert_array_equal(result.weights > 0, [1, 0, 1, 1, 0])
    assert inscribed_ball(A, np.inf).status == "unbounded"


def test_a_fixed_variable_is_held_exactly_and_a_point_has_radius_zero():
    result = inscribed_ball([[1, 1]], [1], bounds=[(0.1, 0.1), (0, None)])
    assert (result.center[0], result.dimension, result.radius) == (0.1, 1, pytest.approx(0.45))
    result = inscribed_ball([[1, 1]], [1], A_eq=[[1, 0], [1, 2]], b_eq=[0.1, 0.3])
    assert (result.status, result.dimension, result.radius) == ("optimal", 0, 0)
    assert_allclose(result.center, 0.1)


def test_equalities_that_conflict_are_named_by_their_weights():
    A_eq, b_eq = np.array([[1, 1, 0], [0, 0, 1], [2, 2, 0]]), np.array([1, 5, 2 + 1e-9])
    result = inscribed_ball(A_eq=A_eq, b_eq=b_eq)
    assert result.status == "empty"
    assert_allclose(result.equality_weights / result.equality_weights[0], [1, 0, -0.5], atol=1e-15)
    assert result.equality_weights @ b_eq < 0
    assert result.message.endswith("No point satisfies rows 0, 2 of A_eq.")


def test_the_message_names_each_kind_of_constraint_in_a_conflict():
    A, bounds = [[0, 0, 0, 1], [1, 1, 0, 0]], [(0, 9), (0, 9), (0, 1), (0, 9)]
    result = inscribed_ball(A, [5, 1], A_eq=[[0, 1, 1, 0]], b_eq=[3], bounds=bounds)
    assert result.message.endswith(
        "No point satisfies row 1 of A, together with row 0 of A_eq, together with the lower bound "
        "of variable 0, together with the upper bound of variable 2."
    )


def test_very_many_redundant_equalities_need_no_square_matrix():
    rng = np.random.default_rng(0)
    A_eq = rng.integers(-3, 4, (100_000, 2)) @ [[1, 1, 1, 0], [0, 0, 0, 1]]
    result = inscribed_ball(A_eq=A_eq, b_eq=A_eq @ [1, 0, 0, 2], bounds=(0, None))
    assert (result.dimension, result.radius) == (2, pytest.approx(6**-0.5))


@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_array.toarray])
def test_equalities_are_factored_in_panels(form, monkeypatch):
    monkeypatch.setattr(independent, "PANEL", 16)
    monkeypatch.setattr(independent, "PRODUCTS_PER_POLL", 1)
    model = network(np.random.default_rng(0), 120, 200)
    check_relative({**model, "A_eq": form(model["A_eq"])})


@pytest.mark.parametrize("last_round", [1, 2])
def test_time_may_run_out_while_equalities_are_factored(last_round, monkeypatch):
    rounds, planes = [], Polyhedron.planes
    monkeypatch.setattr(Polyhedron, "planes", lambda *given: rounds.append(1) or planes(*given))
    monkeypatch.setattr(budget, "GRACE", 0)
    monkeypatch.setattr(budget.time, "monotonic", lambda: 9.0 * (len(rounds) >= last_round))
    with pytest.warns(ConvergenceWarning, match="max_time"):
        model = network(np.random.default_rng(0), 120, 200)
        result = inscribed_ball(**model, relative=True, max_time=1)
    assert result.status == "undecided" and len(rounds) == last_round
    if last_round == 1:
        assert (result.lower_bound, result.upper_bound, result.dimension) == (-np.inf, np.inf, None)
    else:
        assert result.radius == 0
        assert_allclose(model["A_eq"] @ result.center, model["b_eq"], atol=1e-9)


@pytest.mark.parametrize("angle", [1e-2, 1e-5, 1e-9])
def test_nearly_parallel_equalities_both_count(angle):
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]
    A_eq = np.array([[1, 0, 0, 0], [1, angle, 0, 0], [2, angle, 0, 0]]) @ rotation
    A = np.r_[np.eye(4), -np.eye(4)] @ rotation
    result = inscribed_ball(A, [9, 1, 3, 4] * 2, A_eq=A_eq, b_eq=np.zeros(3))
    assert result.dimension == 2
    assert result.radius == pytest.approx(3, rel=1e-6)


def network(rng, m, d):
    """Like a metabolic model: sparse balances, bounded flows, and some flows forced to a bound."""
    where = np.ravel([rng.choice(m, 3, replace=False) for _ in range(d)]), np.arange(3 * d) // 3
    S = sp.csr_array((rng.choice([-2.0, -1, 1, 1], 3 * d), where), (m, d))
    flows, bounds = rng.integers(0, 4, d) * (rng.random(d) < 0.3), np.tile([0.0, 1000.0], (d, 1))
    return {"A": np.zeros((0, d)), "b": np.zeros(0), "A_eq": S, "b_eq": S @ flows, "bounds": bounds}


@pytest.mark.parametrize("seed", range(3))
def test_a_network_is_flat_until_its_forced_flows_are_found(seed):
    model = network(np.random.default_rng(seed), 120, 200)
    result = inscribed_ball(**model)
    assert_certified(model, result)
    assert_radius(result, reference_radius(*as_rows(model)))
    assert result.radius == 0 and result.tight_bounds is None
    check_relative(model)


def test_max_iter_counts_the_calls_of_all_rounds():
    flat = {"A": [[1, 1, 0], [-1, -1, 0]], "b": [1, -1], "bounds": (0, 1), "relative": True}
    assert inscribed_ball(**flat).nit == 2
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not inscribed_ball(**flat, max_iter=1).success


def test_the_callers_arrays_are_left_alone():
    model = network(np.random.default_rng(0), 6, 12)
    for array in (model["A_eq"].data, model["b_eq"], model["bounds"]):
        array.flags.writeable = False
    assert inscribed_ball(**model, relative=True).success


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({}, "number of variables"),
        ({"bounds": (0, 1)}, "number of variables"),
        ({"A": [[1]]}, "A and b go together"),
        ({"b_eq": [1]}, "A_eq and b_eq go together"),
        ({"A": [[1]], "b": [-np.inf]}, r"b\[0\] is -inf"),
        ({"A": [[1], [1]], "b": [np.inf, np.nan]}, "NaN"),
        ({"A": [[1]], "b": [np.inf, 1.0]}, "b has shape"),
        ({"A": [[1]], "b": [1], "A_eq": [[1, 1]], "b_eq": [1]}, "A_eq has 2"),
        ({"A_eq": [[np.nan]], "b_eq": [1]}, "A_eq contains NaN"),
        ({"A_eq": [[1]], "b_eq": [np.inf]}, "b_eq contains inf"),
        ({"A_eq": [[1]], "b_eq": [1, 2]}, "b_eq has shape"),
        ({"bounds": [(0, 1), (2, 1), (0, 1)]}, "lower bound 2.0 of variable 1 is above"),
        ({"bounds": [(0, np.nan)]}, "NaN"),
        ({"A": [[1, 1, 1]], "b": [1], "bounds": [(0, 1)] * 4}, "each of the 3 variables"),
        ({"bounds": [(0, 1)], "relative": "yes"}, "relative"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        inscribed_ball(**arguments)
