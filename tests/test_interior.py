"""The interior-point method and its parts, against Clarabel and against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from skminmax._solver.kernels.players import Player
from skminmax._solver.quadratic import interior, saddle
from skminmax._solver.quadratic.interior import solve_by_interior_point
from skminmax._solver.quadratic.simplex import project

from .test_program import assert_solves, never, random_program, reference_minimum


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("container", [np.asfortranarray, sp.csr_array])
@pytest.mark.parametrize("n_groups", [0, 1, 2])
def test_reaches_the_minimum(n_groups, container, ties):
    rng = np.random.default_rng(0)
    for _ in range(12):
        program, _ = random_program(rng, n_groups, ties=ties)
        stored = replace(program, slopes=container(program.slopes))
        assert_solves(program, solve_by_interior_point(stored, never))


@pytest.mark.parametrize("shape", [(300, 80), (80, 300)])
def test_needs_no_pivots_on_generic_rows(shape, monkeypatch):
    monkeypatch.setattr(interior, "solve_by_pivots", None)
    program, _ = random_program(np.random.default_rng(0), 2, shape=shape)
    assert_solves(program, solve_by_interior_point(program, never), 1e-8)


@pytest.mark.parametrize("interrupted, accuracy", [(lambda: True, 0.0), (never, 1e-2)])
def test_an_early_end_leaves_feasible_weights(interrupted, accuracy):
    program, _ = random_program(np.random.default_rng(0), 2, shape=(200, 30))
    weights = solve_by_interior_point(program, interrupted, accuracy).weights
    assert weights.min() >= 0
    assert_allclose(np.bincount(program.groups + 1, weights)[1:], program.totals)
    if accuracy:
        dual = weights @ program.offsets - (program.point_of(weights) ** 2).sum() / 2
        assert_allclose(dual, reference_minimum(program), rtol=accuracy)


def test_caps_are_refused():
    program, _ = random_program(np.random.default_rng(0), 1, capped=True)
    with pytest.raises(ValueError, match="no caps"):
        solve_by_interior_point(program, never)


@pytest.mark.parametrize("flops", [saddle.FLOPS_PER_POLL, 1e4], ids=["whole", "in panels"])
@pytest.mark.parametrize("density", [1, 0.3, 0.02])
@pytest.mark.parametrize("m, d", [(260, 150), (150, 260)])
def test_saddle_solves_its_system(m, d, density, flops, monkeypatch):
    monkeypatch.setattr(saddle, "FLOPS_PER_POLL", flops)
    rng = np.random.default_rng(0)
    S = rng.standard_normal((m, d)) * (rng.random((m, d)) < density)
    E, P = np.eye(2)[np.arange(m) % 2], np.ones((d, 1))
    H, D = rng.uniform(0.1, 10, d), rng.uniform(0.1, 10, m)
    system = saddle.Saddle(S if density == 1 else sp.csr_array(S), E, P, never)
    assert system.factor(H, D)
    sides = [rng.standard_normal(size) for size in (d, m, 1, 2)]
    z, u, w, v = system.solve(*sides)
    found = [H * z + S.T @ w - P @ v, S @ z - D * w - E @ u, P.T @ z, E.T @ w]
    assert_allclose(np.concatenate(found), np.concatenate(sides), atol=1e-10)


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
