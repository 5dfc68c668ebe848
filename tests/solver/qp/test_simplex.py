"""The strategies of a game on the simplex, against Clarabel and against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from skminmax._solver.exact.equilibrium import Equilibrium
from skminmax._solver.native.players import Player
from skminmax._solver.qp import solve_by_interior
from skminmax._solver.qp.halpern import on_simplex, project

from ...references import dense, quadratic_programme
from .programs import never

each_curvature = pytest.mark.parametrize("curvature", [0.0, 1e-3, 5.0])


def random_program(rng, m, d, curvature, ties=False, container=np.asarray):
    def draw(*shape):
        return rng.integers(-1, 2, shape) / 2 if ties else rng.uniform(-0.5, 0.5, shape)

    return on_simplex(
        container(np.r_[draw(m, d), np.ones((1, d))]), draw(m) / 8, draw(d) / 8, curvature
    )


def reference_minimum(program):
    slopes = dense(program.slopes)[:-1]
    m, d = slopes.shape
    simplex = np.r_[-np.eye(d), np.ones((1, d)), -np.ones((1, d))]
    A = np.block([[slopes, -np.ones((m, 1))], [simplex, np.zeros((d + 2, 1))]])
    b = np.r_[-program.offsets[:-1], np.zeros(d), 1, -1]
    curvature = np.append(np.full(d, program.curvature), 0)
    return quadratic_programme(curvature, np.append(program.linear, 1), A, b)[1]


def bounds(program, point, weights):
    """What the weights and the point prove, which must be probability vectors."""
    for strategy in (point, weights):
        assert strategy.min() >= 0 and abs(strategy.sum() - 1) <= 1e-14
    A, curvature = dense(program.slopes)[:-1], program.curvature
    upper = (A @ point + program.offsets[:-1]).max() + program.linear @ point
    costs = weights @ A + program.linear
    reply = projection_by_sorting(-costs / curvature) if curvature else costs.argmin()
    lower = reply @ (costs + curvature / 2 * reply) if curvature else costs[reply]
    return lower + weights @ program.offsets[:-1], upper + curvature / 2 * point @ point


@each_curvature
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("is_large", [False, True])
def test_both_methods_reach_the_minimum_from_any_start(is_large, container, ties, curvature):
    rng = np.random.default_rng(0)
    for m, d in [(1, 1), (1, 7), (7, 1), *rng.integers(2, 40, (8, 2))]:
        program = random_program(rng, m, d, curvature, ties, container)
        start = np.eye(d)[0], rng.dirichlet(np.ones(m))
        best = Equilibrium(program, *start, never)
        best.solve(1e-10, is_large, 0.0)
        point, weights, gap = best.point, best.weights, best.gap
        lower, upper = bounds(program, point, weights)
        assert upper - lower <= gap + 1e-13
        assert_allclose([lower, upper], reference_minimum(program), rtol=0, atol=1e-9)


@each_curvature
@pytest.mark.parametrize("m, d", [(200, 80), (80, 200)])
def test_a_cold_start_ends_on_the_exact_supports(m, d, curvature):
    program = random_program(np.random.default_rng(0), m, d, curvature)
    pair = solve_by_interior(program, never)
    assert pair.exact
    assert not (pair.point.all() or pair.weights.all())
    lower, upper = bounds(program, pair.point, pair.weights[:-1])
    assert abs(upper - lower) <= 1e-13
    assert_allclose(upper, reference_minimum(program), rtol=0, atol=1e-9)


@each_curvature
@pytest.mark.parametrize("polls", [0, 3])
def test_an_early_end_leaves_strategies_and_their_true_gap(polls, curvature):
    program = random_program(np.random.default_rng(0), 60, 30, curvature)
    answers = iter([False] * polls)
    start = np.full(30, 1 / 30), np.full(60, 1 / 60)
    best = Equilibrium(program, *start, lambda: next(answers, True))
    best.solve(0.0, True, 0.0)
    point, weights, gap = best.point, best.weights, best.gap
    lower, upper = bounds(program, point, weights)
    assert lower < reference_minimum(program) < upper
    assert_allclose(gap, upper - lower, atol=1e-13)


def projection_by_sorting(vector):
    means = (np.sort(vector)[::-1].cumsum() - 1) / np.arange(1, len(vector) + 1)
    return np.maximum(vector - means.max(), 0)


@pytest.mark.parametrize("vector", [[5.0], [1, 1, 1], [0, -1, -1e30], np.cos(np.arange(99)) / 9])
def test_projection_on_the_simplex(vector):
    vector = np.array(vector, dtype=float)
    assert_allclose(project(vector), projection_by_sorting(vector), atol=1e-15)


def test_a_player_moves_as_its_formula_says():
    rng = np.random.default_rng(0)
    state = start = rng.dirichlet(np.ones(30))
    constants = rng.standard_normal(30)
    player = Player(start, constants, 0.3, 0.9)
    for k in range(1, 20):
        payoffs = rng.standard_normal(30) + 10 * (-1) ** k
        player.move(payoffs)
        strategy = projection_by_sorting((state + 0.3 * (payoffs + constants)) * 0.9)
        reflection = 2 * strategy - state
        state = reflection + (start - reflection) / (k + 1)
        assert_allclose([player.strategy, player.state], [strategy, state], atol=1e-13)
