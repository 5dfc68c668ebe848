"""Matrix games, against HiGHS and Clarabel, and against the bounds that the strategies prove."""

import itertools
import time
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog
from sklearn.exceptions import ConvergenceWarning

from skminmax import solve_game
from skminmax._solver.data import memory
from skminmax._solver.exact import ExactOracle, equilibrium, subgame
from skminmax._solver.qp import gram

from ..known import known_cases
from ..references import dense, quadratic_programme

EPSILON = np.finfo(float).eps
both_domains = pytest.mark.parametrize("domain", ["simplex", "ball"])


def reference_value(A, domain):
    A = dense(A)
    m, d = A.shape
    last, rows = np.eye(d + 1)[-1], np.c_[A, -np.ones(m)]
    if domain == "ball":
        return -np.linalg.norm(quadratic_programme(1 - last, last, rows, np.zeros(m))[0][:d])
    bounds = [(0, None)] * d + [(None, None)]
    return linprog(last, rows, np.zeros(m), [1 - last], [1], bounds).fun


def assert_true_bounds(A, domain, result):
    """Recompute the bounds, and return their distance over the range of the payoffs."""
    A, x, weights = dense(A), result.column_strategy, result.row_strategy
    assert weights.min() >= 0
    assert_allclose(weights.sum(), 1, rtol=1e-13)
    if domain == "simplex":
        assert x.min() >= 0
        assert_allclose(x.sum(), 1, rtol=1e-13)
        level, scale = A.min(), np.ptp(A)
        lower, upper = (weights @ (A - level)).min(), ((A - level) @ x).max()
    else:
        assert np.linalg.norm(x) <= 1 + 1e-14
        level, scale = 0.0, 2 * np.hypot.reduce(A, axis=1, initial=0.0).max()
        lower, upper = -np.hypot.reduce(weights @ A, initial=0.0), (A @ x).max()
    noise = EPSILON * ((16 + 2 * max(A.shape) ** 0.5) * scale + 2 * abs(level))
    assert abs(result.lower_bound - level - lower) <= noise
    assert abs(result.upper_bound - level - upper) <= noise
    assert result.lower_bound <= result.value <= result.upper_bound
    assert upper - lower <= (result.gap + 32 * EPSILON) * scale
    return (upper - lower - 2 * EPSILON * abs(level)) / (scale or 1.0)


def assert_solved(A, domain, result, eps=1e-6):
    assert result.success
    assert assert_true_bounds(A, domain, result) <= eps


@pytest.mark.parametrize("container", [np.array, sp.csr_array])
@known_cases("game")
def test_known_answers(case, container):
    result = solve_game(container(case["A"]))
    assert_solved(case["A"], "simplex", result, 1e-14)
    assert_allclose(result.value, case["value"], rtol=1e-9, atol=1e-15)


@both_domains
@pytest.mark.parametrize(
    "m, d, density",
    [(2000, 8, 1), (8, 2000, 1), (150, 150, 1), (900, 90, 1), (200, 220, 0.05), (1500, 30, 0.3)],
)
def test_agrees_with_general_solvers(m, d, density, domain):
    rng = np.random.default_rng(m)
    A = rng.uniform(-1, 1, (m, d)) * (rng.random((m, d)) < density)
    if domain == "ball":  # or else the rows' hull holds the origin
        A[:, 0] = rng.uniform(0.2, 1, m)
    result = solve_game(A if density == 1 else sp.csr_array(A), domain)
    assert_solved(A, domain, result)
    expected = reference_value(A, domain)
    assert result.lower_bound - 1e-8 <= expected <= result.upper_bound + 1e-8


def test_a_square_sparse_game_on_the_ball_needs_no_factor(monkeypatch):
    rng, n, solve = np.random.default_rng(0), 3000, gram.solve_by_gram
    A = sp.csr_array(
        (rng.uniform(0.5, 1, 5 * n), (np.arange(5 * n) // 5, rng.permutation(5 * n) % n))
    )
    sizes = []

    def spy(program, *others):
        sizes.append(len(program.offsets))
        return solve(program, *others)

    monkeypatch.setattr(gram, "solve_by_gram", spy)
    assert_solved(A, "ball", solve_game(A, "ball"))
    assert max(sizes, default=0) < n / 4


def test_a_loose_eps_on_a_sparse_game_plans_no_factor(monkeypatch):
    A = sp.random(2000, 2000, 0.005, random_state=np.random.default_rng(0))
    monkeypatch.delattr(subgame, "interior_work")
    assert_solved(A, "simplex", solve_game(A, eps=1e-3), 1e-3)


def test_a_hull_around_the_origin_has_value_zero():
    A = np.random.default_rng(0).standard_normal((500, 5))
    result = solve_game(A, "ball")
    assert_solved(A, "ball", result, 1e-14)
    assert not result.column_strategy.any()


def test_swapping_the_players_negates_the_value():
    A = np.random.default_rng(0).standard_normal((400, 70))
    result, swapped = solve_game(A, eps=1e-15), solve_game(-A.T, eps=1e-15)
    assert_solved(A, "simplex", result, 1e-14)
    assert_allclose(swapped.value, -result.value, atol=1e-13)
    assert_allclose(swapped.row_strategy, result.column_strategy, atol=1e-10)


def leave_room_for(entries, monkeypatch):
    monkeypatch.setattr(memory, "ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "available_memory", lambda: 8 * entries)


@pytest.mark.parametrize("container", [np.array, sp.csr_array])
def test_steps_go_on_alone_if_no_factor_fits(container, monkeypatch):
    A = np.random.default_rng(0).standard_normal((200, 200))
    leave_room_for(1.5 * A.size, monkeypatch)
    monkeypatch.setattr(equilibrium, "solve_by_interior", None)
    assert_solved(A, "simplex", solve_game(container(A)))


def test_steps_take_over_from_a_factor_that_runs_out_of_memory(monkeypatch):
    def run_out(*arguments):
        attempts.append(arguments)
        raise MemoryError

    A, attempts = np.random.default_rng(0).standard_normal((200, 200)), []
    monkeypatch.setattr(equilibrium, "solve_by_interior", run_out)
    assert_solved(A, "simplex", solve_game(A))
    assert len(attempts) == 1


def test_a_game_whose_strategies_in_play_do_not_fit_is_refused(monkeypatch):
    A = np.random.default_rng(0).standard_normal((200, 200))
    leave_room_for(A.size, monkeypatch)
    with pytest.raises(MemoryError, match=r"200 rows and 200 columns in play would need .* GB"):
        solve_game(A)


@both_domains
def test_time_may_run_out_anywhere(domain, monkeypatch):
    A = np.random.default_rng(0).uniform(-0.8, 1, (160, 130))
    for last in itertools.count():
        ticks = itertools.count()
        monkeypatch.setattr(time, "monotonic", lambda ticks=ticks: float(next(ticks)))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = solve_game(A, domain, max_time=1 + last * (1 + last // 10))
        assert result.success == (assert_true_bounds(A, domain, result) <= 1e-6) == (not caught)
        if result.success:
            break
    assert last > 1


@both_domains
def test_smaller_balls_take_more_calls_to_the_same_answer(domain):
    A = np.random.default_rng(0).uniform(-0.5, 1, (60, 12))
    results = [solve_game(A, domain, r=r) for r in ("auto", 0.5, 0.05)]
    assert results[0].nit < results[1].nit < results[2].nit
    for result in results:
        assert_solved(A, domain, result)


@both_domains
def test_balls_that_lead_nowhere_give_way_to_a_call_without_one(domain, monkeypatch):
    def stay(oracle, undamped, radius, trust_model):
        oracle._damping = 1e9
        return undamped.center

    monkeypatch.setattr(ExactOracle, "_damp", stay)
    A = np.random.default_rng(0).uniform(-0.5, 1, (60, 12))
    result = solve_game(A, domain, r=0.3, max_iter=1000)
    assert 1 < result.nit <= 108 / 0.3 ** (2 / 3)
    assert_solved(A, domain, result)


@both_domains
@pytest.mark.parametrize("cap", [{"max_time": 1e-9}, {"max_iter": 2, "r": 0.01}])
def test_a_cap_leaves_true_bounds(cap, domain):
    A = np.random.default_rng(0).uniform(-0.8, 1, (400, 150))
    with pytest.warns(ConvergenceWarning, match=next(iter(cap))):
        result = solve_game(A, domain, **cap)
    assert not result.success
    assert assert_true_bounds(A, domain, result) > 1e-6


@both_domains
def test_inputs_are_left_alone_in_any_layout(domain, tmp_path):
    A = np.random.default_rng(0).integers(-5, 9, (80, 30)).astype(float)
    A.flags.writeable = False
    np.save(tmp_path / "A.npy", A.astype(np.int8))
    expected = solve_game(A, domain)
    assert_array_equal(solve_game(A, domain, random_state=1).row_strategy, expected.row_strategy)
    mapped, strided = np.load(tmp_path / "A.npy", "r"), np.repeat(A, 2, axis=1)[:, ::2]
    for same in (A.tolist(), A.astype(">f4"), A.astype("f4"), sp.coo_matrix(A), mapped, strided):
        assert_allclose(solve_game(same, domain).value, expected.value, rtol=1e-12)


@both_domains
@pytest.mark.parametrize(
    "A, message",
    [
        (np.r_[np.ones((999, 2)), [[1, np.nan]]], "NaN"),
        (sp.csr_array([[1, -np.inf]]), "infinity"),
        ([[1e308, -1e308]], "overflows"),
        ([1, 2], "2D"),
        (np.zeros((0, 2)), "0 sample"),
    ],
)
def test_bad_input_is_named(A, message, domain):
    with pytest.raises(ValueError, match=message):
        solve_game(A, domain)


def test_an_unknown_domain_is_refused():
    with pytest.raises(ValueError, match="'simplex', 'ball'"):
        solve_game([[1]], "cube")
