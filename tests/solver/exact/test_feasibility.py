import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

from skminmax._common.constraints import read_constraints
from skminmax._solver.constraints import Conflict
from skminmax._solver.exact.feasibility import nearest_feasible

from ...polyhedra import assert_feasible, conflicting, conic_minimum, polyhedron


@pytest.mark.parametrize("seed", range(60))
def test_the_projection_agrees_with_a_conic_solver(seed):
    rng = np.random.default_rng(seed)
    d = rng.choice([1, 2, 5, 12])
    bounds, rows = polyhedron(rng, rng.standard_normal(d))
    x = 3 * rng.standard_normal(d)
    nearest = nearest_feasible(read_constraints(bounds, rows, d), x)
    assert_feasible(nearest, bounds, rows)
    least = conic_minimum(np.eye(d), -x, bounds, rows) + x @ x / 2
    assert_allclose((nearest - x) @ (nearest - x) / 2, least, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("seed", range(60))
def test_a_conflict_comes_with_a_proof(seed):
    rng = np.random.default_rng(seed)
    d = rng.choice([1, 2, 5, 12])
    constraints = read_constraints(*conflicting(rng, rng.standard_normal(d)), d)
    with pytest.raises(Conflict, match="of constraints") as caught:
        nearest_feasible(constraints, np.zeros(d))
    error = pickle.loads(pickle.dumps(caught.value))
    weights, sizes = error.row_weights, abs(constraints.matrix).T @ np.abs(error.row_weights)
    assert np.abs(constraints.matrix.T @ weights + error.bound_weights).max() <= 1e-12 * sizes.max()
    assert constraints.support(weights, error.bound_weights) < -1e-9 * sizes.max()


def test_only_the_rows_in_conflict_are_named():
    rows = LinearConstraint([[0, 1, 0], [1, 0, 1], [0, 1, 1]], [-1, 3, -9], [1, 4, 9])
    with pytest.raises(Conflict, match=r"row 1 of constraints; the upper bounds on x\[0, 2\]\.$"):
        nearest_feasible(read_constraints((0, 1), rows, 3), np.zeros(3))


def test_rows_that_differ_by_rounding_are_no_conflict():
    for lower in (0.1 + 0.2, 0.3), (0.1 + 0.2, -np.inf):
        rows = LinearConstraint([[1, 1], [1, 1]], lower, [max(lower), 0.3])
        assert_allclose(nearest_feasible(read_constraints(None, rows, 2), np.zeros(2)), 0.15)
