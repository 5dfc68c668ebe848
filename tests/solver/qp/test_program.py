"""The subproblem's solvers, against Clarabel and against their own duals."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from skminmax._solver.qp import Outcome, Program, dispatch, solve_program
from skminmax._solver.qp.coordinate_descent import solve_by_descent
from skminmax._solver.qp.gram import solve_by_gram
from skminmax._solver.qp.pivoting import solve_by_pivots
from skminmax._solver.qp.work import Meter

from ...references import quadratic_programme


def never():
    return False


def random_program(rng, n_groups, capped=False, ties=False, shape=None):
    m, d = shape or (rng.integers(4, 60), rng.integers(1, 12))
    slopes = rng.integers(-2, 3, (m, d)) / 1.0 if ties else rng.standard_normal((m, d))
    offsets = rng.integers(-1, 1, m) / 1.0 if ties else rng.standard_normal(m)
    groups = (np.arange(m) % (n_groups + 1) - 1).astype(np.int8)
    offsets[groups < 0] = -np.abs(offsets[groups < 0])  # the origin is feasible
    totals, linear = rng.uniform(0.5, 2, n_groups), rng.standard_normal(d)
    shares = np.append(totals / np.bincount(groups + 1)[1:], 0.1)[groups]
    caps = shares * rng.choice([1, 2, 4], m) if capped else None
    program = Program(slopes, offsets, groups, totals, linear, caps)
    return program, shares if capped else program.feasible(rng.random(m) * (rng.random(m) < 0.3))


def reference_minimum(program):
    m, d = program.slopes.shape
    g = len(program.totals)
    A = np.c_[program.slopes, -1.0 * (program.groups[:, None] == np.arange(g))]
    linear, b = np.r_[program.linear, program.totals], -program.offsets
    if program.caps is not None:
        A = np.block([[A, -np.eye(m)], [np.zeros_like(A), -np.eye(m)]])
        linear, b = np.r_[linear, program.caps], np.r_[b, np.zeros(m)]
    return quadratic_programme(np.arange(len(linear)) < d, linear, A, b)[1]


def assert_solves(program, solution, tolerance=1e-9):
    weights = solution.weights
    assert weights.min() >= 0
    assert program.caps is None or (weights <= program.caps).all()
    sums = np.bincount(program.groups + 1, weights)[1:]
    assert_allclose(sums, program.totals, rtol=1e-12)
    point = -program.linear - weights @ program.slopes
    assert_allclose(solution.point, point, atol=1e-11)
    dual = weights @ program.offsets - point @ point / 2
    assert_allclose(dual, reference_minimum(program), atol=tolerance)


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("capped", [False, True])
@pytest.mark.parametrize("n_groups", [0, 1, 2])
def test_pivots_reach_the_minimum(n_groups, capped, ties):
    rng = np.random.default_rng(0)
    for _ in range(25):
        program, weights = random_program(rng, n_groups, capped, ties)
        assert_solves(program, solve_by_pivots(program, weights, never, Meter()))


def stored_as(program, sparse):
    return replace(program, slopes=sp.csr_array(program.slopes)) if sparse else program


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("shape", [(30, 50), (200, 37), (170, 150)])
@pytest.mark.parametrize("n_groups", [0, 1, 2])
def test_block_pivots_reach_the_minimum(n_groups, shape, sparse):
    program, weights = random_program(np.random.default_rng(1), n_groups, shape=shape)
    solution = solve_by_gram(stored_as(program, sparse), weights, never, Meter())
    assert solution.exact
    assert_solves(program, solution, 1e-7)


def test_what_a_gram_matrix_cannot_resolve_goes_to_orthogonal_pivots():
    rng = np.random.default_rng(2)
    m, d = 150, 2 * dispatch.GRAM_WIDTH
    slopes = rng.standard_normal((m, 3)) @ rng.standard_normal((3, d))
    slopes += 1e-9 * rng.standard_normal((m, d))
    program = Program(slopes, np.zeros(m), np.zeros(m, dtype=np.int8), np.ones(1))
    start = program.feasible(np.zeros(m))
    assert not solve_by_gram(program, start, never, Meter()).exact
    solution = solve_program(program, start, never)
    # The nearest point of the hull: no row is on the near side of its plane.
    square = solution.point @ solution.point
    assert square > 0
    assert_allclose((slopes @ solution.point).max(), -square, rtol=1e-4)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("accuracy", [1e-3, 1e-10])
@pytest.mark.parametrize("n_groups", [0, 1, 2])
def test_descent_reaches_the_accuracy_that_it_claims(n_groups, accuracy, sparse):
    program, weights = random_program(np.random.default_rng(3), n_groups, shape=(60, 150))
    solution = solve_by_descent(stored_as(program, sparse), weights, never, accuracy, 1e4, Meter())
    assert solution.outcome is Outcome.SOLVED
    assert_solves(program, solution, 2 * accuracy * abs(reference_minimum(program)) + 1e-8)


def test_descent_says_when_it_ran_out_of_sweeps():
    program, weights = random_program(np.random.default_rng(3), 2, shape=(60, 150))
    assert solve_by_descent(program, weights, never, 1e-10, 2, Meter()).outcome is Outcome.STOPPED
