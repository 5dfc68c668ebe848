import numpy as np
import pytest
import scipy.sparse as sp
from numpy import inf, nan
from numpy.testing import assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from skminmax._common.constraints import read_bounds, read_constraints
from skminmax._solver.data.arrays import to_dense


@pytest.mark.parametrize(
    ("bounds", "lower", "upper"),
    [
        (None, [-inf] * 3, [inf] * 3),
        ((0, None), [0, 0, 0], [inf] * 3),
        (Bounds(-1, [1, 2, 3]), [-1, -1, -1], [1, 2, 3]),
        (([0, None, 1], 4), [0, -inf, 1], [4, 4, 4]),
        ([(0, 1), (None, 2), (3, 3)], [0, -inf, 3], [1, 2, 3]),
        ([(0, 1)], [0, 0, 0], [1, 1, 1]),
        (np.arange(6).reshape(3, 2), [0, 2, 4], [1, 3, 5]),
        (np.arange(6).reshape(2, 3), [0, 1, 2], [3, 4, 5]),
        # With two variables, the containers tell the forms apart.
        ([(0, 1), (2, 3)], [0, 2], [1, 3]),
        (((0, 1), (2, 3)), [0, 2], [1, 3]),
        (np.array([[0, 1], [2, 3]]), [0, 2], [1, 3]),
        (([0, 1], [2, 3]), [0, 1], [2, 3]),
        ((np.zeros(2), np.ones(2)), [0, 0], [1, 1]),
    ],
)
def test_each_form_of_bounds(bounds, lower, upper):
    assert_array_equal(read_bounds(bounds, len(lower), pairs=True), [lower, upper])


def test_without_pairs_two_sequences_are_the_two_sides():
    assert_array_equal(read_bounds([(0, 1), (2, 3)], 2), [[0, 1], [2, 3]])


@pytest.mark.parametrize("container", [np.array, sp.coo_matrix, sp.csr_array])
def test_rows_are_stacked_padded_and_named(container):
    first = LinearConstraint(container([[1.0, 2], [3, 4]]), [0, -inf], [1, inf])
    second = LinearConstraint([5, 6, 7], 2, 2)
    read = read_constraints((0, 9), [first, second], 2, intercept=True)
    assert read.restricts and sp.issparse(read.matrix) == sp.issparse(first.A)
    assert_array_equal(to_dense(read.matrix), [[1, 2, 0], [3, 4, 0], [5, 6, 7]])
    assert_array_equal([read.lower, read.upper], [[0, 0, -inf], [9, 9, inf]])
    sides = read.halfspaces()
    assert_array_equal(to_dense(sides.slopes), [[1, 2, 0], [5, 6, 7], [-1, -2, 0]])
    assert_array_equal([sides.offsets, sides.equalities], [[-1, -2, 0], [0, 1, 0]])
    assert_array_equal(to_dense(first.A), [[1, 2], [3, 4]])
    weights = np.array([3.0, 0, -1]), np.array([-1.0, 2, 0])
    assert read.support(*weights) == 3 - 2 + 18
    assert read.name(*weights) == (
        "row 0 of constraints[0]; row 0 of constraints[1]; the lower bound on x[0]; "
        "the upper bound on x[1]"
    )


def test_infinite_sides_restrict_nothing():
    assert not read_constraints(Bounds(), LinearConstraint([[1, 1]]), 2).restricts
    assert not read_constraints(None, [], 2).restricts


@pytest.mark.parametrize(
    ("bounds", "constraints", "message"),
    [
        (1.0, None, "bounds must be a scipy.optimize.Bounds"),
        ([(0, 1)] * 4, None, "each of the 3 variables, got a sequence of length 4"),
        (([0, 0], 1), None, r"lower side of bounds must be one number, or 3.*shape \(2,\)"),
        ((0, [1, nan, 1]), None, "upper side of bounds contains NaN"),
        (("0", 1), None, "real numbers"),
        ((0, [1, [2], 3]), None, "real numbers"),
        ((np.ma.masked_equal([0, 1, 2], 1), 3), None, "masked"),
        (([0, 2, 0], 1), None, "lower bound 2.0 of variable 1 is above its upper bound 1.0"),
        ((inf, inf), None, "no finite value"),
        (None, {"type": "eq"}, "LinearConstraint or a list of them, got dict"),
        (None, [NonlinearConstraint(sum, 0, 1)], r"constraints\[0\] must be.*Nonlinear"),
        (None, LinearConstraint(np.ones((1, 4))), r"needs 3 columns.*\(1, 4\)"),
        (None, LinearConstraint([[1, nan, 1]]), "NaN or infinity"),
        (None, LinearConstraint(sp.csr_array([[1, inf, 1]])), "NaN or infinity"),
        (None, LinearConstraint(np.eye(3), nan), "lower side of constraints contains NaN"),
        (None, LinearConstraint(np.eye(3), [0, 0, 2], 1), "bound 2.0 of row 2 is above"),
    ],
)
def test_bad_input_is_named(bounds, constraints, message):
    with pytest.raises(ValueError, match=message):
        read_constraints(bounds, constraints, 3, pairs=True)
