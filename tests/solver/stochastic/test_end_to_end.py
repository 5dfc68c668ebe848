"""Whole fits with the stochastic oracle, against the exact oracle and recomputed bounds."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog, minimize
from sklearn.exceptions import ConvergenceWarning

from skminmax import (
    HardMarginSVM,
    MaxLossRegressor,
    MinimumEnclosingBall,
    NotSeparableWarning,
    solve_game,
)
from skminmax._solver import Settings, Status, budget, solve
from skminmax._solver.data import Block, MemoryRows
from skminmax._solver.problems.ball import EnclosingBall
from skminmax._solver.stochastic import effort, oracle

from ...certificates import ball_bounds, margin_bounds, witness_distance
from ...references import dense
from ...shapes import draw, every_shape
from .parts import DOMAINS, Bowls, Game, payoffs

SEEDS = range(4)
SLACK = 1 + 1e-9
STOCHASTIC = {"oracle": "stochastic", "random_state": 0}


def seeded(seed):
    """Settings that change with the seed, so that every path is taken."""
    return {
        "oracle": "stochastic",
        "random_state": seed,
        "sketch": ["auto", True, False, "auto"][seed % 4],
        "r": 0.1 if seed % 4 == 3 else "auto",
    }


def assert_brackets(history, value, rounding=1e-9):
    assert (history["lower"] <= value + rounding).all()
    assert (history["upper"] >= value - rounding).all()


@every_shape
def test_balls(shape):
    X = draw(shape)[1]
    radius = MinimumEnclosingBall().fit(X).radius_
    for seed in SEEDS:
        ball = MinimumEnclosingBall(eps=0.005, **seeded(seed)).fit(X)
        lower, upper = ball_bounds(ball, X)
        assert ball.converged_ and ball.radius_ == pytest.approx(upper)
        assert upper - lower <= ball.gap_ * upper * SLACK <= 0.005 * upper * SLACK
        assert_brackets(ball.history_, radius)


@every_shape
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_margins(shape, fit_intercept):
    X = draw(shape)[1]
    signs = np.where(np.arange(X.shape[0]) % 3, 1, -1)
    lengths = np.linalg.norm(dense(X), axis=1)
    extra = (signs * lengths.max() / 4)[:, None].astype(X.dtype)
    X = sp.hstack([X, extra], format="csr") if sp.issparse(X) else np.hstack([X, extra])
    margin = HardMarginSVM(fit_intercept=fit_intercept).fit(X, signs).margin_
    for seed in SEEDS:
        svm = HardMarginSVM(fit_intercept=fit_intercept, **seeded(seed)).fit(X, signs)
        lower, upper = margin_bounds(svm, X, signs)
        assert svm.converged_ and svm.separable_ and svm.margin_ == pytest.approx(lower)
        assert upper - lower <= svm.gap_ * lower * SLACK <= 0.05 * lower * SLACK
        assert_brackets(svm.history_, margin)


@pytest.mark.parametrize("shape", ["tall", "sparse", "rank-deficient", "float32", "fortran"])
@pytest.mark.parametrize("alpha", [0.0, 0.1])
def test_regressions(shape, alpha):
    rng, X = draw(shape)
    y = X @ rng.standard_normal(X.shape[1]) + rng.uniform(0, 2, X.shape[0])
    scale = rng.uniform(0.5, 2, len(y))

    def objective(model):
        loss = np.abs((y - model.predict(X)) / scale).max()
        return loss + alpha / 2 * model.coef_ @ model.coef_

    best = objective(MaxLossRegressor(alpha=alpha).fit(X, y, residual_scale=scale))
    for seed in SEEDS:
        model = MaxLossRegressor(alpha=alpha, **seeded(seed)).fit(X, y, residual_scale=scale)
        assert model.converged_ and model.gap_ <= 0.05
        assert objective(model) * (1 - model.gap_) <= best * (1 + 1e-6)
        assert_brackets(model.history_, best, 1e-6)


def game_value(A, domain):
    if domain == "ball":
        return solve_game(A, "ball").value
    n, d = A.shape
    rows, total = np.column_stack([A, -np.ones(n)]), [[1] * d + [0]]
    bounds = [(0, None)] * d + [(None, None)]
    return linprog(np.eye(d + 1)[d], rows, np.zeros(n), total, [1], bounds).fun


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("shape", ["tall", "square", "wide", "sparse", "sparse-wide", "float32"])
def test_games(domain, shape):
    A = draw(shape)[1]
    A = A if sp.issparse(A) else A + 0.5
    value, full = game_value(dense(A), domain), dense(A)
    spread = np.ptp(full) if domain == "simplex" else 2 * np.linalg.norm(full, axis=1).max()
    for seed in SEEDS:
        result = solve_game(A, domain, eps=0.01, **seeded(seed))
        x, p = result.column_strategy, result.row_strategy
        assert p.min() >= 0 and p.sum() == pytest.approx(1)
        if domain == "simplex":
            assert x.min() >= 0 and x.sum() == pytest.approx(1)
            lower = (p @ full).min()
        else:
            assert np.linalg.norm(x) <= SLACK
            lower = -np.linalg.norm(p @ full)
        assert result.success and (full @ x).max() - lower <= 0.01 * spread * SLACK
        assert_brackets(result.history, value, 1e-6)


@pytest.mark.parametrize("domain", DOMAINS)
def test_many_seeds(domain):
    for seed in range(50):
        rng = np.random.default_rng(seed)
        A = payoffs(rng, rng.integers(1, 80), rng.integers(2, 40), domain)
        game = Game(A, domain)
        result = solve(game, Settings(0.05, stochastic=True, sketch=seed % 2 == 0, seed=seed))
        assert result.status is Status.SOLVED and result.gap <= 0.05
        assert_brackets(result.history, game_value(A, domain), 1e-6)


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("sketch", [False, True])
def test_smooth_functions(domain, sketch):
    rng, d = np.random.default_rng(0), 30
    centers, heights = rng.standard_normal((100, d)) / 8 + 0.05, rng.uniform(0.5, 1, 100)
    everything, tangents = np.arange(100), Bowls(centers, heights, domain).tangents
    limit = {"type": "eq", "fun": lambda z: z[:d].sum() - 1}
    value = minimize(
        lambda z: z[d],
        np.append(np.full(d, 1 / d), 2),
        bounds=[(0 if domain == "simplex" else -1, 1)] * d + [(None, None)],
        constraints=[{"type": "ineq", "fun": lambda z: z[d] - tangents(z[:d], everything)[0]}]
        + [limit] * (domain == "simplex"),
        tol=1e-10,
    ).fun
    for seed in range(2):
        problem = Bowls(centers, heights, domain)
        result = solve(problem, Settings(0.005, stochastic=True, sketch=sketch, seed=seed))
        assert result.status is Status.SOLVED
        assert (result.counts["estimates"] > 0) == sketch
        assert_brackets(result.history, value, 1e-6)


@pytest.mark.parametrize("domain", DOMAINS)
def test_a_seed_fixes_the_result_in_any_thread(domain):
    A = payoffs(np.random.default_rng(0), 300, 60, domain)

    def strategy(seed):
        settings = {"oracle": "stochastic", "sketch": True, "random_state": seed}
        return solve_game(A, domain, eps=0.01, **settings).column_strategy

    alone = strategy(1)
    with ThreadPoolExecutor(3) as pool:
        first, other, second = pool.map(strategy, [1, 2, 1])
    assert_array_equal(first, alone)
    assert_array_equal(second, alone)
    assert not np.array_equal(other, alone)


def run_game(A, domain="ball", eps=0.01, **settings):
    return solve(Game(A, domain), Settings(eps, stochastic=True, **settings))


@pytest.mark.parametrize("domain", DOMAINS)
def test_forced_sketches_carry_most_refreshes(domain):
    A = payoffs(np.random.default_rng(0), 500, 300, domain)
    forced, exact = (run_game(A, domain, 0.03, sketch=flag).counts for flag in (True, False))
    assert forced["estimates"] > forced["refreshes"] / 2 and exact["estimates"] == 0


def test_steps_do_not_grow_with_the_rows_and_are_no_passes_in_disguise():
    A = payoffs(np.random.default_rng(0), 50_000, 20, "ball")
    few, many = (
        [run_game(rows, eps=0.005, seed=seed) for seed in range(3)] for rows in (A[:2500], A)
    )
    steps = [np.mean([result.counts["steps"] for result in results]) for results in (few, many)]
    assert steps[1] < 3 * steps[0]
    assert all(result.passes < min(30, result.counts["samples"] / 100) for result in many)


def test_calls_grow_as_r_to_the_minus_two_thirds():
    A, radii = payoffs(np.random.default_rng(0), 500, 10, "ball"), [0.1, 0.01, 0.001]
    calls = [run_game(A, r=r).calls for r in radii]
    assert -0.8 < np.polyfit(np.log(radii), np.log(calls), 1)[0] < -0.5


def test_restarts_bring_the_balls_steps_from_eps_squared_to_eps():
    X = np.random.default_rng(0).standard_normal((500, 10))
    samples = []
    for eps in (1e-2, 1e-4):
        result = solve(EnclosingBall(MemoryRows(Block(X))), Settings(eps, stochastic=True))
        assert result.status is Status.SOLVED
        samples.append(result.counts["samples"])
    assert samples[1] < 500 * samples[0]


def test_overlapping_classes_get_their_verdict():
    rng = np.random.default_rng(0)
    X, signs = rng.standard_normal((2000, 5)), rng.choice([-1, 1], 2000)
    with pytest.warns(NotSeparableWarning):
        svm = HardMarginSVM(max_iter=50, **STOCHASTIC).fit(X, signs)
    distance = witness_distance(svm.overlap_weights_.toarray()[0], X, signs)
    assert not svm.separable_ and distance / 2 <= 0.05 * np.linalg.norm(X, axis=1).max()


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("kind", ["random", "zero", "one row"])
def test_a_perfect_fit_ends_at_once(kind, fit_intercept):
    X = np.random.default_rng(0).standard_normal((1 if kind == "one row" else 200, 4))
    X *= kind != "zero"
    model = MaxLossRegressor(fit_intercept=fit_intercept, **STOCHASTIC).fit(X, X @ [1, 2, 3, 4])
    assert model.converged_ and model.n_iter_ == 1 and model.max_loss_ < 1e-9


def test_a_regression_with_nothing_to_choose():
    model = MaxLossRegressor(fit_intercept=False, **STOCHASTIC).fit(np.zeros((3, 2)), [1, -4, 2])
    assert model.converged_ and model.max_loss_ == 4


@pytest.mark.parametrize("rows", [1, 500])
def test_one_point_is_its_own_ball(rows):
    ball = MinimumEnclosingBall(**STOCHASTIC).fit(np.tile([3.0, -1.0], (rows, 1)))
    assert ball.converged_ and ball.n_iter_ == 1 and ball.radius_ == 0
    assert ball.dual_coef_.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("A", "domain", "value"),
    [
        ([[3.0, -4.0]], "ball", -5),
        ([[3.0, -4.0]], "simplex", -4),
        ([[1.0], [2.0], [-7.0]], "simplex", 2),
        ([[1.0], [2.0]], "ball", -1),
        (np.zeros((3, 2)), "ball", 0),
        (np.full((3, 2), 5.0), "simplex", 5),
    ],
)
def test_degenerate_games(A, domain, value):
    result = solve_game(A, domain, max_iter=30, **STOCHASTIC)
    assert result.success
    assert result.lower_bound - 1e-12 <= value <= result.upper_bound + 1e-12


@pytest.mark.parametrize(("factor", "offset"), [(1e-100, 0), (1e100, 0), (1, 1e8)])
def test_the_datas_scale_and_origin_do_not_matter(factor, offset):
    X = np.random.default_rng(0).standard_normal((300, 4))
    radius = MinimumEnclosingBall().fit(X).radius_
    ball = MinimumEnclosingBall(eps=0.01, **STOCHASTIC).fit(X * factor + offset)
    assert_allclose(ball.radius_ / factor, radius, rtol=0.0101)


@pytest.mark.parametrize("seed", range(3))
def test_stale_proposals_do_not_keep_the_walk_circling(seed):
    A = payoffs(np.random.default_rng(0), 500, 300, "simplex")
    assert run_game(A, "simplex", 0.03, sketch=False, seed=seed, max_iter=22).status.converged


def test_a_rare_long_row_is_not_lost():
    rng = np.random.default_rng(0)
    A = payoffs(rng, 20_000, 30, "ball") / 20
    A[rng.integers(20_000, size=5)] = rng.standard_normal((5, 30)) / 5
    result = run_game(A, eps=0.002, max_iter=100)
    assert result.status is Status.SOLVED


HARD = payoffs(np.random.default_rng(0), 200, 20, "simplex")


def test_a_cap_leaves_true_bounds():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        result = solve_game(HARD, eps=1e-4, max_iter=3, **STOCHASTIC)
    assert not result.success and result.nit == 3
    assert result.lower_bound <= game_value(HARD, "simplex") <= result.upper_bound


def test_a_run_that_cannot_finish_says_so(monkeypatch):
    monkeypatch.setattr(oracle, "STALL_SAMPLES", 1000)
    monkeypatch.setattr(oracle, "STALL_FACTOR", 0)
    result = run_game(HARD, "simplex", eps=1e-6)
    assert result.status is Status.STALLED and 1e-6 < result.gap < 1


@pytest.fixture
def endless_call(monkeypatch):
    monkeypatch.setattr(effort, "FEWEST_STEPS", 10**15)


@pytest.mark.usefixtures("endless_call")
def test_the_deadline_and_the_observer_are_heard_within_a_call(monkeypatch):
    result = run_game(HARD, "simplex", deadline=time.monotonic() + 0.05)
    assert result.status is Status.MAX_TIME and result.calls == 1 and result.gap < np.inf
    monkeypatch.setattr(budget, "HEARTBEAT", 0.01)
    result = run_game(HARD, "simplex", observer=lambda progress: True)
    assert result.status is Status.CANCELLED and result.calls == 1


def test_a_linearisation_ends_when_time_is_up():
    rng = np.random.default_rng(0)
    problem = Bowls(rng.standard_normal((50_000, 3)), np.ones(50_000), "ball")
    result = solve(problem, Settings(1e-3, stochastic=True, deadline=time.monotonic()))
    # The one whole pass is that which proves the upper bound.
    assert result.status is Status.MAX_TIME and problem.passes < 1.1
    assert -np.inf < result.bounds.lower <= result.bounds.upper < np.inf


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer signal")
@pytest.mark.usefixtures("endless_call")
def test_a_signal_is_heard_within_a_call():
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.05)
            run_game(HARD, "simplex")
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
