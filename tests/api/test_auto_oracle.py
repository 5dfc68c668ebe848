"""Which oracle "auto" takes, that the result says so, and that its bounds hold for every seed."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from skminmax import (
    HardMarginSVM,
    MaxLossRegressor,
    MinimumEnclosingBall,
    SoftMarginSVM,
    inscribed_ball,
    minimize_max,
    solve_game,
)

SHAPE, EPS = (4200, 1000), 0.025  # "auto" samples from 4,195 rows on, and from eps=0.0155


@pytest.fixture(scope="module")
def payoffs():
    return np.random.default_rng(0).uniform(-1, 1, SHAPE)


def known_game(kind, rng):
    """Payoffs, and a value that follows from how they are built."""
    n, d = SHAPE
    if kind == "saddle":
        A = rng.uniform(-1, 1, SHAPE)
        A[7], A[:, 3] = rng.uniform(0.2, 1, d), rng.uniform(-1, 0.2, n)
        A[7, 3] = 0.2
        return A, 0.2
    if kind == "constant":
        return np.full(SHAPE, 3.0), 3.0
    # Each row and each column has its negative, so even strategies hold both players to zero.
    B = rng.choice([-1.0, 1.0], (n // 2, d // 2))
    A = np.block([[B, -B], [-B, B]])
    if kind == "offset":
        return np.asfortranarray(1e-3 * A + 1e6), 1e6
    return A.astype(np.float32), 0.0


@pytest.mark.parametrize("kind", ["saddle", "constant", "offset", "fair"])
def test_the_bounds_hold_for_every_seed(kind):
    A, value = known_game(kind, np.random.default_rng(1))
    centred, rounding = A.astype(float) - value, 1e-12 + 4 * np.spacing(value)
    for seed in (None, *range(1, 8)):
        result = solve_game(A, eps=EPS, random_state=seed)
        assert result.oracle == "stochastic" and result.success and result.gap <= EPS
        for strategy in (result.row_strategy, result.column_strategy):
            assert strategy.min() >= 0 and strategy.sum() == pytest.approx(1, abs=1e-12)
        lower = (result.row_strategy @ centred).min()
        upper = (centred @ result.column_strategy).max()
        assert result.lower_bound - value == pytest.approx(lower, abs=rounding)
        assert result.upper_bound - value == pytest.approx(upper, abs=rounding)
        assert result.history["lower"].max() - rounding <= value
        assert result.history["upper"].min() + rounding >= value
        assert upper - lower <= result.gap * np.ptp(centred)


def test_results_repeat_and_the_global_generator_is_left_alone(payoffs):
    before = np.random.get_state()  # noqa: NPY002
    first, again = (solve_game(payoffs, eps=EPS) for _ in range(2))
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002
    assert_array_equal(first.column_strategy, again.column_strategy)
    for seed, same in ((0, True), (5, False)):
        chosen = solve_game(payoffs, eps=EPS, random_state=seed)
        asked = solve_game(payoffs, eps=EPS, oracle="stochastic", random_state=seed)
        assert_array_equal(chosen.row_strategy, asked.row_strategy)
        assert np.array_equal(chosen.row_strategy, first.row_strategy) == same


@pytest.mark.parametrize(
    "change",
    [
        {"eps": 0.015},
        {"oracle": "exact"},
        {"domain": "ball"},
        {"r": 1.0},
        {"max_iter": 1},
        {"sketch": False},
    ],
    ids=str,
)
def test_other_parameters_keep_the_exact_oracle(payoffs, change):
    result = solve_game(payoffs, **{"eps": EPS} | change)
    assert result.oracle == "exact" and result.success


def test_the_default_eps_keeps_its_digits():
    A, value = known_game("saddle", np.random.default_rng(0))
    result = solve_game(A)
    assert result.oracle == "exact" and result.value == pytest.approx(value, abs=1e-12)


@pytest.mark.parametrize(
    "change",
    [lambda A: A[:4000], lambda A: A.reshape(-1, 50), lambda A: A * (A > 0.9), sp.csr_array],
    ids=["small", "tall", "mostly zeros", "sparse"],
)
def test_other_payoffs_keep_the_exact_oracle(payoffs, change):
    assert solve_game(change(payoffs), eps=0.1).oracle == "exact"


def test_a_bad_payoff_is_named_by_either_oracle(payoffs):
    A = payoffs.copy()
    A[-1, -1] = np.nan
    for oracle in ("auto", "exact"):
        with pytest.raises(ValueError, match="NaN"):
            solve_game(A, eps=EPS, oracle=oracle)


@pytest.mark.parametrize(
    "Estimator", [HardMarginSVM, SoftMarginSVM, MinimumEnclosingBall, MaxLossRegressor]
)
def test_an_estimator_names_its_oracle(Estimator):
    y = np.arange(60) % 3
    X = np.random.default_rng(0).uniform(-1, 1, (60, 3)) + 5 * np.eye(3)[y]
    model = Estimator(eps=0.1, random_state=0)
    assert not hasattr(model, "oracle_") and model.fit(X, y).oracle_ == "exact"
    if Estimator is not SoftMarginSVM:
        assert model.set_params(oracle="stochastic").fit(X, y).oracle_ == "stochastic"


def test_a_function_names_its_oracle():
    towns = np.array([[0.0, 0.0], [4.0, 0.0], [1.0, 1.0]])

    def fun(x, rows):
        return ((x - towns[rows]) ** 2).sum(axis=1), 2 * (x - towns[rows])

    for oracle, ran in (("auto", "exact"), ("stochastic", "stochastic")):
        result = minimize_max(fun, 3, [1, 1], radius=5, eps=0.1, oracle=oracle, random_state=0)
        assert result.oracle == ran
    assert inscribed_ball([[1.0], [-1.0]], [1.0, 1.0], eps=0.1).oracle == "exact"
