"""The compiled loop against a Python twin, and the mirror steps against a generic solver."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import rel_entr

from skminmax._solver.data import Block
from skminmax._solver.data.rounded import round_rows
from skminmax._solver.domain import Ball
from skminmax._solver.framework import Call
from skminmax._solver.native.walks import BallWalk, SparseBallWalk, Tangents
from skminmax._solver.stochastic.geometry import EuclideanBall, TruncatedSimplex
from skminmax._solver.stochastic.sampler import Draws


def truncate(xi, least):
    """The paper's step on the truncated simplex, by sorting."""
    d, order = len(xi), np.argsort(-xi)
    sums, room = np.cumsum(xi[order]), 1 - least * (d - np.arange(1, d + 1))
    last = np.flatnonzero(xi[order] / sums >= least / room)[-1]
    w = np.full(d, least)
    w[order[: last + 1]] = xi[order[: last + 1]] * room[last] / sums[last]
    return w


def twin_step(geometry, call, damping, size, w, gradient):
    y, bias = call.center, size * damping
    if isinstance(geometry, TruncatedSimplex):
        xi = (w * y**bias * np.exp(-size * call.step * gradient)) ** (1 / (1 + bias))
        return truncate(xi, geometry.least)
    curvature = size * call.step * geometry.curvature
    free = w + bias * y - size * call.step * gradient - curvature * (1 - call.fraction) * call.point
    return geometry.project(free / (1 + bias + curvature * call.fraction))


def twin_run(geometry, call, damping, size, A, b, draws, steps, batch=1):
    """The iterates, the keys stepped with, the draws used, and how many overflowed."""
    iterates, taken, overflows = [call.center], [], 0
    cursors, levels = [0] * len(draws.keys), [0.0] * len(draws.keys)
    for _ in range(steps):
        x, gradient = call.blend(np.mean(iterates, axis=0)), 0
        for g in list(range(len(cursors))) * batch:
            accepted = False
            while not accepted:
                at, cursors[g] = cursors[g], cursors[g] + 1
                key, slot = draws.keys[g, at], draws.slots[g, at]
                sign = -1 if draws.two_sided and key % 2 else 1
                value = sign * (A[slot] @ x + b[slot])
                error = (value - draws.estimates[g, at]) / draws.temperature - levels[g]
                levels[g] += error / 8
                overflows += error > draws.headroom
                accepted = np.exp(-draws.allowances[g, at]) <= np.exp(error - draws.headroom)
            gradient = gradient + sign * A[slot] / batch
            taken.append(key)
        iterates.append(twin_step(geometry, call, damping, size, iterates[-1], gradient))
    return np.array(iterates), taken, cursors, overflows


def random_draws(rng, matrix, b, groups, two_sided, size):
    n_keys = len(b) * (1 + two_sided)
    keys = rng.integers(n_keys, size=(groups, size))
    return Draws(
        tangents=Tangents(matrix, b),
        keys=keys,
        slots=keys >> two_sided,
        estimates=rng.standard_normal(keys.shape) / 4,
        allowances=rng.standard_exponential(keys.shape),
        mean_errors=np.zeros(groups),
        tally=np.zeros(n_keys),
        temperature=2.0,
        headroom=1.0,
        two_sided=two_sided,
    )


def setting(rng, kind, d):
    if kind == "simplex":
        geometry = TruncatedSimplex(d, 0.2 / d)
        point, center = (truncate(rng.exponential(size=d), geometry.least) for _ in range(2))
    else:
        curvature = {"flat": 0.0, "round": 0.7, "oval": rng.uniform(0, 2, d)}[kind]
        geometry = EuclideanBall(Ball(rng.standard_normal(d) / 4, 0.8), curvature)
        point, center = (geometry.project(rng.standard_normal(d)) for _ in range(2))
    return geometry, Call(point, center, weight=3.0, step=2.0, radius=np.inf)


@pytest.mark.parametrize("kind", ["flat", "round", "oval", "simplex"])
@pytest.mark.parametrize("storage", ["dense", "sparse", "lazy"])
@pytest.mark.parametrize(("groups", "two_sided"), [(1, False), (2, False), (1, True)])
@pytest.mark.parametrize("batch", [1, 3])
def test_a_walk_agrees_with_its_twin(kind, storage, groups, two_sided, batch):
    rng, n, d, steps = np.random.default_rng(0), 30, 37, 150
    A = rng.standard_normal((n, d)) * (rng.random((n, d)) < 0.2)
    A[0], A[1], b = 0, rng.uniform(1, 2, d), rng.standard_normal(n)
    geometry, call = setting(rng, kind, d)
    matrix = A if storage == "dense" else sp.csr_array(A)
    draws = random_draws(rng, matrix, b, groups, two_sided, 2000 * batch)
    walk = geometry.walk(call, 1.5, 0.1, 1 if storage == "lazy" else d, batch)
    assert isinstance(walk, SparseBallWalk) == (storage == "lazy" and kind in ("flat", "round"))
    assert walk.batch == (1 if isinstance(walk, SparseBallWalk) else batch)
    reference = rng.standard_normal(d)
    walk.watch(reference, 0.0)
    used, overflows = walk.run(draws, steps, np.inf, np.inf)

    iterates, taken, *counts = twin_run(geometry, call, 1.5, 0.1, A, b, draws, steps, walk.batch)
    point = call.blend(iterates.mean(axis=0))
    assert [list(used), overflows] == counts
    assert_array_equal(draws.tally, np.bincount(taken, minlength=len(draws.tally)))
    assert_allclose(geometry.last_iterate(walk), iterates[-1], atol=1e-11)
    assert_allclose(walk.point(), point, atol=1e-11)
    assert_allclose(walk.distance, geometry.norm(point - call.blend(call.center)))
    assert_allclose(walk.displacement, geometry.norm(point - reference))
    signs, rows = 1 - 2 * (np.array(taken) & two_sided), np.array(taken) >> two_sided
    assert_allclose(walk.slope, signs @ A[rows], atol=1e-11)
    assert_allclose(walk.offset, signs @ b[rows])
    assert_allclose(walk.squares, geometry.squared_dual_norms(matrix[rows]).sum())

    weights = np.append(np.ones(steps - 1), 8.0)
    if kind == "simplex":
        expected = truncate(np.exp(weights @ np.log(iterates[1:]) / weights.sum()), geometry.least)
    else:
        expected = weights @ iterates[1:] / weights.sum()
    assert_allclose(geometry.mirror_mean(walk, iterates[1:].mean(axis=0), 7.0), expected)


@pytest.mark.parametrize("kind", ["flat", "simplex"])
def test_rounded_rows_walk_as_their_values_do_however_the_draws_are_cut(kind):
    rng, n, d = np.random.default_rng(0), 30, 70
    rows, b = round_rows(Block(rng.standard_normal((n, d)))).rows, rng.standard_normal(n)
    A = rows.middles[:, None] + rows.steps[:, None] * rows.codes
    geometry, call = setting(rng, kind, d)
    draws = random_draws(rng, A, b, 1, True, 600)
    plain, rounded = (geometry.walk(call, 1.5, 0.1, d, 4) for _ in range(2))
    plain.run(draws, 1000, np.inf, np.inf)
    tangents = Tangents.of_rounded(rows, b, geometry.squared_dual_norms(A))
    again = replace(draws, tangents=tangents, mean_errors=np.zeros(1), tally=0 * draws.tally)
    for first in range(0, 600, 7):
        names = ("keys", "slots", "estimates", "allowances")
        cut = {name: getattr(draws, name)[:, first : first + 7].copy() for name in names}
        rounded.run(replace(again, **cut), 1000, np.inf, np.inf)
    assert rounded.steps == plain.steps > 20 and rounded.samples == again.tally.sum()
    assert_array_equal(again.tally, draws.tally)
    assert_allclose(rounded.point(), plain.point(), atol=1e-6)
    assert_allclose(rounded.slope, plain.slope, atol=1e-4)
    assert_allclose(rounded.squares, plain.squares)


@pytest.mark.parametrize(
    "change",
    [
        {"slots": np.full((1, 5), 10)},
        {"slots": np.full((1, 5), -1)},
        {"tally": np.zeros(0)},
        {"estimates": np.zeros((1, 4))},
        {"mean_errors": np.zeros(0)},
        {"tangents": Tangents(np.zeros((10, 6)), np.zeros(10))},
    ],
)
def test_draws_that_reach_out_of_range_are_refused(change):
    rng = np.random.default_rng(0)
    geometry, call = setting(rng, "flat", 5)
    draws = replace(random_draws(rng, np.ones((10, 5)), np.zeros(10), 1, False, 5), **change)
    with pytest.raises((IndexError, ValueError)):
        geometry.walk(call, 1.0, 0.1, 5).run(draws, 1, np.inf, np.inf)


@pytest.mark.parametrize("limit", ["radius", "validity"])
def test_a_walk_stops_at_the_first_step_past_a_limit(limit):
    rng = np.random.default_rng(1)
    A, b = rng.standard_normal((10, 5)) + 1, np.zeros(10)
    geometry, call = setting(rng, "flat", 5)
    draws = random_draws(rng, A, b, 1, False, 3000)
    walk = geometry.walk(call, 1.0, 0.01, 5)
    walk.run(draws, 200, **({"radius": np.inf, "validity": np.inf} | {limit: 0.05}))
    iterates = twin_run(geometry, call, 1.0, 0.01, A, b, draws, 200)[0]
    means = iterates.cumsum(axis=0) / np.arange(1, 202)[:, None]
    distances = call.fraction * np.linalg.norm(means - call.center, axis=1)
    assert 1 < walk.steps == np.argmax(distances > 0.05)


def test_lazy_steps_do_not_drift_from_plain_ones_on_a_long_walk():
    rng = np.random.default_rng(2)
    A = sp.csr_array(sp.random(50, 200, density=0.05, random_state=rng))
    start, bias = rng.standard_normal((2, 200)) / 20
    walks = [
        k(start, 0 * start, 0.3, 0.01, bias / 100, 0.99, 0.4) for k in (BallWalk, SparseBallWalk)
    ]
    for walk in walks:
        draws = random_draws(np.random.default_rng(3), A, np.zeros(50), 1, False, 300_000)
        walk.run(draws, 100_000, np.inf, np.inf)
    assert walks[1].steps == 100_000
    assert_allclose(walks[1].point(), walks[0].point(), atol=1e-10)
    assert_allclose(walks[1].distance, walks[0].distance, rtol=1e-7)


def one_step(geometry, call, damping, size, gradient):
    walk = geometry.walk(call, damping, size, len(gradient))
    walk.run(
        random_draws(np.random.default_rng(0), gradient[None], np.zeros(1), 1, False, 500),
        1,
        np.inf,
        np.inf,
    )
    assert walk.steps == 1
    return geometry.last_iterate(walk)


@pytest.mark.parametrize("seed", range(6))
def test_the_simplex_step_agrees_with_a_generic_solver(seed):
    rng, d = np.random.default_rng(seed), 9
    geometry, call = setting(rng, "simplex", d)
    gradient = 4 * rng.standard_normal(d)
    w = one_step(geometry, call, 2.0, 0.5, gradient)
    solved = minimize(
        lambda u: 0.5 * call.step * gradient @ u + 2 * rel_entr(u, call.center).sum(),
        geometry.center,
        bounds=[(geometry.least, 1)] * d,
        constraints={"type": "eq", "fun": lambda u: u.sum() - 1},
        method="SLSQP",
        tol=1e-14,
    )
    assert (w == geometry.least).any()
    assert_allclose(w, solved.x, atol=1e-6)


def test_the_simplex_step_survives_a_huge_gradient():
    geometry, call = setting(np.random.default_rng(0), "simplex", 4)
    w = one_step(geometry, call, 1.0, 1e6, np.array([3.0, -1.0, 2.0, 0.0]) * 1e3)
    assert_allclose(w, [0.05, 0.85, 0.05, 0.05])


@pytest.mark.parametrize("kind", ["flat", "round", "oval"])
@pytest.mark.parametrize("size", [0.05, 5.0])
def test_the_minimum_on_a_ball_agrees_with_a_generic_solver(kind, size):
    rng = np.random.default_rng(0)
    geometry, slope = setting(rng, kind, 5)[0], size * rng.standard_normal(5)
    solved = minimize(
        lambda x: slope @ x + geometry.shared(x),
        geometry.center,
        constraints={"type": "ineq", "fun": lambda x: 0.64 - ((x - geometry.center) ** 2).sum()},
        tol=1e-12,
    )
    allowance = 0.011 * np.linalg.norm(slope) if kind == "oval" else 1e-6
    assert solved.fun - allowance <= geometry.minimum(slope) <= solved.fun + 1e-6
