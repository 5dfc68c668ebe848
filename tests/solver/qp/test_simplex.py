"""The interior-point method and its parts, against Clarabel and against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from skminmax._solver.native.players import Player
from skminmax._solver.qp import simplex_saddle as saddle
from skminmax._solver.qp.simplex import project, solve_by_path
from skminmax._solver.qp.simplex_interior import follow_path
from skminmax._solver.qp.simplex_kkt import Conditions

from ...references import dense, quadratic_programme
from .test_program import never

each_curvature = pytest.mark.parametrize("curvature", [0.0, 1e-3, 5.0])


def random_conditions(rng, m, d, curvature, ties=False, container=np.asarray):
    def draw(*shape):
        return rng.integers(-1, 2, shape) / 2 if ties else rng.uniform(-0.5, 0.5, shape)

    return Conditions(container(draw(m, d)), draw(m) / 8, draw(d) / 8, curvature)


def reference_minimum(conditions):
    m, d = conditions.slopes.shape
    simplex = np.r_[-np.eye(d), np.ones((1, d)), -np.ones((1, d))]
    A = np.block([[dense(conditions.slopes), -np.ones((m, 1))], [simplex, np.zeros((d + 2, 1))]])
    b = np.r_[-conditions.offsets, np.zeros(d), 1, -1]
    curvature = np.append(np.full(d, conditions.curvature), 0)
    return quadratic_programme(curvature, np.append(conditions.linear, 1), A, b)[1]


def bounds(conditions, point, weights):
    """What the weights and the point prove, which must be probability vectors."""
    for strategy in (point, weights):
        assert strategy.min() >= 0 and abs(strategy.sum() - 1) <= 1e-14
    A, curvature = dense(conditions.slopes), conditions.curvature
    upper = (A @ point + conditions.offsets).max() + conditions.linear @ point
    costs = weights @ A + conditions.linear
    reply = projection_by_sorting(-costs / curvature) if curvature else costs.argmin()
    lower = reply @ (costs + curvature / 2 * reply) if curvature else costs[reply]
    return lower + weights @ conditions.offsets, upper + curvature / 2 * point @ point


@each_curvature
@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
def test_the_path_reaches_the_minimum_from_any_start(container, ties, curvature):
    rng = np.random.default_rng(0)
    for m, d in [(1, 1), (1, 7), (7, 1), *rng.integers(2, 40, (8, 2))]:
        conditions = random_conditions(rng, m, d, curvature, ties, container)
        start = np.eye(d)[0], rng.dirichlet(np.ones(m))
        point, weights, gap = solve_by_path(conditions, *start, never)
        lower, upper = bounds(conditions, point, weights)
        assert upper - lower <= gap + 1e-13
        assert_allclose([lower, upper], reference_minimum(conditions), rtol=0, atol=1e-9)


@each_curvature
@pytest.mark.parametrize("m, d", [(200, 80), (80, 200)])
def test_a_cold_start_ends_on_the_exact_supports(m, d, curvature):
    conditions = random_conditions(np.random.default_rng(0), m, d, curvature)
    pair, error = follow_path(conditions, never)
    assert error == 0
    assert not (pair.point.all() or pair.weights.all())
    lower, upper = bounds(conditions, pair.point, pair.weights)
    assert abs(upper - lower) <= 1e-13
    assert_allclose(upper, reference_minimum(conditions), rtol=0, atol=1e-9)


@each_curvature
@pytest.mark.parametrize("polls", [0, 3])
def test_an_early_end_leaves_strategies_and_their_true_gap(polls, curvature):
    conditions = random_conditions(np.random.default_rng(0), 60, 30, curvature)
    answers = iter([False] * polls)
    start = np.full(30, 1 / 30), np.full(60, 1 / 60)
    point, weights, gap = solve_by_path(conditions, *start, lambda: next(answers, True))
    lower, upper = bounds(conditions, point, weights)
    assert lower < reference_minimum(conditions) < upper
    assert_allclose(gap, upper - lower, atol=1e-13)


@pytest.mark.parametrize("flops", [saddle.FLOPS_PER_POLL, 1e4], ids=["whole", "in panels"])
@pytest.mark.parametrize("density", [1, 0.3, 0.02])
@pytest.mark.parametrize("m, d", [(260, 150), (150, 260)])
def test_saddle_solves_its_system(m, d, density, flops, monkeypatch):
    monkeypatch.setattr(saddle, "FLOPS_PER_POLL", flops)
    rng = np.random.default_rng(0)
    S = rng.standard_normal((m, d)) * (rng.random((m, d)) < density)
    H, D = rng.uniform(0.1, 10, d), rng.uniform(0.1, 10, m)
    system = saddle.Saddle(S if density == 1 else sp.csr_array(S), never)
    assert system.factor(H, D)
    sides = rng.standard_normal(d), rng.standard_normal(m), *rng.standard_normal(2)
    z, u, w, v = system.solve(*sides)
    found = [H * z + S.T @ w - v, S @ z - D * w - u, z.sum(), w.sum()]
    assert_allclose(np.hstack(found), np.hstack(sides), atol=1e-10)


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
