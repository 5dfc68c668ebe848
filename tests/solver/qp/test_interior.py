"""The methods for the whole of `Program`, on programmes with a planted solution."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from skminmax._solver.qp import (
    Cholesky,
    Outcome,
    Program,
    cholesky,
    dispatch,
    highs,
    interior,
    interior_work,
    kkt,
    pivoting,
    solve_by_highs,
    solve_by_interior,
    solve_program,
)
from skminmax._solver.qp.equal_rows import Merged
from skminmax._solver.qp.normal import SparseNormal
from skminmax._solver.qp.null_space import random_null_vector

from .programs import assert_optimal, never, planted_program


def from_afar(program, interrupted):
    return solve_program(program, None, interrupted)


@pytest.mark.parametrize("solve", [solve_by_interior, from_afar])
def test_every_kind_of_programme_is_solved_to_rounding_level(solve):
    for seed in range(60):
        program, minimum = planted_program(np.random.default_rng(seed))
        solution = solve(program, never)
        assert solution.exact, seed
        assert_optimal(program, solution, minimum)


def test_highs_solves_every_kind_of_linear_programme():
    for seed in range(20):
        program, minimum = planted_program(np.random.default_rng(seed), curvature=0.0)
        assert_optimal(program, solve_by_highs(program, never), minimum, 1e-9)


def test_a_long_run_of_highs_has_a_process_of_its_own_that_can_be_ended(monkeypatch):
    program, minimum = planted_program(np.random.default_rng(0), curvature=0.0)
    monkeypatch.setattr(highs, "QUICK_ENTRIES", -1)
    assert_optimal(program, solve_by_highs(program, never), minimum, 1e-9)
    monkeypatch.setattr(highs, "WORKER", "import time; time.sleep(3600)")
    answers = iter([False, False, True])
    assert solve_by_highs(program, lambda: next(answers)).outcome is Outcome.STOPPED


@pytest.mark.parametrize("shape", [(500, 300), (300, 500)])
def test_sparse_programmes(shape):
    for seed in range(4):
        program, minimum = planted_program(np.random.default_rng(seed), None, shape, 0.01)
        assert_optimal(program, solve_by_interior(program, never), minimum, 1e-8)


def test_the_units_of_columns_and_of_constraints_do_not_matter():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        program, minimum = planted_program(rng)
        (m, d), (lower, upper) = program.slopes.shape, program.point_bounds()
        columns = 10.0 ** rng.integers(-6, 7, d)
        rows = np.where(program.groups < 0, 10.0 ** rng.integers(-6, 7, m), 1.0)
        scaled = replace(
            program,
            slopes=sp.diags_array(rows) @ program.slopes @ sp.diags_array(columns),
            offsets=rows * program.offsets,
            linear=columns * program.linear,
            caps=program.weight_bounds()[1] / rows,
            curvature=columns**2 * program.curvature,
            lower=lower / columns,
            upper=upper / columns,
        )
        solution = solve_by_interior(scaled, never)
        restored = replace(
            solution,
            point=np.clip(solution.point * columns, lower, upper),
            weights=np.clip(solution.weights * rows, *program.weight_bounds()),
            bound_weights=solution.bound_weights / columns,
        )
        assert_optimal(program, restored, minimum, 1e-7)


@pytest.mark.parametrize("curvature", [0.0, 1.0])
def test_a_contradiction_is_proven(curvature):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        slopes, offsets = rng.standard_normal((9, 4)), rng.standard_normal(9)
        slopes[0], offsets[0] = -slopes[1:4].sum(axis=0), 0.01 - offsets[1:4].sum()
        program = Program(slopes, offsets, np.full(9, -1), np.zeros(0), curvature=curvature)
        program = replace(program, equalities=np.arange(9) == 2, lower=np.full(4, -50.0))
        ray = from_afar(program, never)
        assert ray.outcome is Outcome.INFEASIBLE
        assert np.delete(ray.weights, 2).min() >= 0 >= ray.bound_weights.max()
        assert_allclose(ray.weights @ slopes + ray.bound_weights, 0, atol=1e-13)
        assert ray.weights @ offsets - ray.bound_weights @ program.lower > 1e-4


def test_equalities_that_pass_next_to_zero_are_no_contradiction():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        rows, sides = rng.standard_normal((2, 3)), 1e-17 * rng.standard_normal(2)
        slopes = np.r_[rows, -rows, rng.standard_normal((1, 2)) @ rows]
        offsets = np.r_[sides, seed % 2 * 1e-18 - sides, 0]  # a pair may be rounded apart
        program = Program(slopes, offsets, np.r_[[-1] * 4, 0], np.ones(1))
        solution = from_afar(program, never)
        assert solution.outcome is Outcome.SOLVED
        assert_allclose(solution.point, 0, atol=1e-13)


def test_a_direction_without_end_is_found():
    slopes = np.array([[1.0, -1, 0], [-1, -1, 5], [0, 0, 1]])
    program = Program(slopes, np.ones(3), np.array([0, 0, -1]), np.ones(1), curvature=np.eye(3)[2])
    ray = from_afar(program, never)
    assert ray.outcome is Outcome.UNBOUNDED
    assert ray.point[2] == 0 and (slopes[:2] @ ray.point).max() < 0


def test_a_loose_accuracy_saves_work_and_so_does_a_warm_start():
    program, minimum = planted_program(np.random.default_rng(3), 1.0, (300, 100))
    tight, loose = (solve_by_interior(program, never, accuracy) for accuracy in (0.0, 0.1))
    warm = solve_by_interior(program, never, 0.0, (tight.point + 1e-6, tight.weights))
    assert max(loose.work, warm.work) < tight.work
    assert_optimal(program, warm, minimum)


def test_pivots_hand_on_when_they_stop_paying():
    rng = np.random.default_rng(0)
    m, d = 12_000, 40
    hinges = rng.standard_normal((m, d)), rng.standard_normal(m), np.full(m, -1), np.zeros(0)
    program = Program(*hinges, caps=np.ones(m))
    solution = solve_program(program, np.zeros(m), never)
    assert solution.method == "interior" and solution.exact
    assert solution.work < (2 + dispatch.PIVOT_SHARE) * interior_work(program)
    assert solve_program(program, solution.weights, never).method == "pivots"


def test_sparse_rows_are_not_made_dense_for_pivots(monkeypatch):
    program, minimum = planted_program(np.random.default_rng(1), 1.0, (300, 400), 0.01)
    program = replace(program, caps=program.weight_bounds()[1])
    monkeypatch.setattr(pivoting, "SMALL_COPY", 0)
    monkeypatch.delattr(pivoting, "solve_by_pivots")
    assert_optimal(program, solve_program(program, np.zeros(300), never), minimum, 1e-8)


def test_an_interior_point_that_is_good_enough_spares_highs(monkeypatch):
    program, minimum = planted_program(np.random.default_rng(1), 0.0, (300, 200), 0.02)
    follow = interior.Path.follow
    monkeypatch.setattr(interior.Path, "follow", lambda *parts: (follow(*parts)[0], 1e-7))
    for enough, method in (2e-7, "interior"), (5e-8, "highs"):
        solution = solve_program(program, None, never, enough=enough)
        assert solution.method == method
        assert_optimal(program, solution, minimum, 1e-8)


def test_highs_is_not_asked_about_a_programme_that_has_a_ray(monkeypatch):
    monkeypatch.delattr(highs, "solve_by_highs")
    program = Program(np.array([[1.0, -1], [-1, -1]]), np.ones(2), np.zeros(2, int), np.ones(1))
    assert from_afar(replace(program, curvature=0.0), never).outcome is Outcome.UNBOUNDED


def test_highs_takes_a_linear_programme_whose_factor_does_not_fit(monkeypatch):
    def refuse(*_):
        raise MemoryError

    program, minimum = planted_program(np.random.default_rng(1), 0.0, (300, 200), 0.02)
    monkeypatch.setattr(kkt, "require_memory", refuse)
    solution = from_afar(program, never)
    assert solution.method == "highs"
    assert_optimal(program, solution, minimum, 1e-8)


@pytest.mark.parametrize("solve", [solve_by_interior, solve_by_highs, from_afar])
def test_an_interrupted_solve_says_so(solve):
    program, _ = planted_program(np.random.default_rng(0), 0.0)
    solution = solve(program, lambda: True)
    assert solution.outcome is Outcome.STOPPED and not solution.exact
    assert_allclose(program.group_sums(solution.weights), program.totals)


@pytest.mark.parametrize("is_stored", [False, True])
@pytest.mark.parametrize("kind", ["band", "random", "arrow"])
def test_a_sparse_factor_solves_the_normal_equations(kind, is_stored, monkeypatch):
    if is_stored:
        monkeypatch.setattr("skminmax._solver.qp.normal.PLACES_PER_ENTRY", np.inf)
    rng, n = np.random.default_rng(0), 700
    rows = {
        "band": sp.diags_array([1.0, -2, 3], offsets=[0, 3, 7], shape=(n, n)),
        "random": sp.random(2 * n, n, 0.004, random_state=0),
        "arrow": sp.hstack([sp.eye(n, n - 5), rng.standard_normal((n, 5))]),
    }[kind]
    rows = sp.csr_array(rows)[:, rng.permutation(n)]
    weights, shift, right = rng.random(rows.shape[0]), 0.1 + rng.random(n), rng.random(n)
    normal = SparseNormal.ordered(rows, np.inf)
    assert normal.entries - is_stored * n**2 / 2 < (2 if kind == "random" else 0.1) * n**2
    for _ in range(2):
        assert normal.factor(weights, shift, 0.0, False, never)
        x = normal.solve(right)
        assert_allclose(rows.T @ (weights * (rows @ x)) + shift * x, right, atol=1e-11)


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
def test_equal_rows_are_solved_as_one(container):
    rng = np.random.default_rng(0)
    slopes, offsets = rng.standard_normal((40, 6)), rng.standard_normal(40)
    slopes[1] = slopes[0]  # these two differ in their offsets alone
    copies, caps = rng.integers(40, size=900), rng.random(900)
    rows = container(slopes[copies]), offsets[copies], np.full(900, -1), np.zeros(0)
    program = Program(*rows, caps=caps)
    assert Merged.of(program).program.slopes.shape == (40, 6)
    solution = from_afar(program, never)
    x, weights = solution.point, solution.weights
    assert weights.min() >= 0 and (weights <= caps * (1 + 1e-15)).all()
    upper = x @ x / 2 + caps @ np.maximum(slopes[copies] @ x + offsets[copies], 0)
    lower = weights @ offsets[copies] - np.sum((weights @ slopes[copies]) ** 2) / 2
    assert_allclose(lower, upper, rtol=1e-11)


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
def test_a_random_null_vector_shows_which_variables_are_fixed(container):
    rows = np.array([[1.0, 1, 0, 0, 0], [1, -1, 0, 0, 0], [2, 0, 0, 0, 0], [1, 0, 1, -1, 0]])
    vector = random_null_vector(container(rows), never)
    assert_allclose(rows @ vector, 0, atol=1e-13)
    assert (np.abs(vector) < 1e-12).tolist() == [True, True, False, False, False]


def test_a_factor_by_panels_can_be_interrupted(monkeypatch):
    monkeypatch.setattr(cholesky, "WORK_PER_POLL", 1e6)
    rows = np.random.default_rng(0).standard_normal((700, 600))
    matrix = rows.T @ rows
    assert_allclose(matrix @ Cholesky.of(matrix.copy(), never).solve(rows[0]), rows[0], atol=1e-10)
    assert Cholesky.of(matrix.copy(), lambda: True) is None
    matrix[-1, -1] = 0
    assert Cholesky.of(matrix, never) is None
