"""The ball with contamination, against Clarabel and against its own certificate."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import is_outlier_detector
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import parametrize_with_checks

from skminmax import MinimumEnclosingBall
from skminmax._solver import Settings, solve
from skminmax._solver.data import Block, MemoryRows, in_memory
from skminmax._solver.exact.caps import oracle
from skminmax._solver.problems import soft_ball

from ..properties.test_soft import ball_bounds
from ..references import quadratic_programme

EPSILON = np.finfo(float).eps


def fit(X, fraction=0.1, weights=None, **parameters):
    return MinimumEnclosingBall(contamination=fraction, **parameters).fit(X, sample_weight=weights)


def check_optimal(model, X, weights=None, gap=1e-6):
    lower, upper = ball_bounds(model, X, weights)
    assert model.converged_
    assert upper - lower <= gap * upper + 2 * EPSILON * np.abs(model.center_).sum()


@pytest.fixture
def narrow_band(monkeypatch):
    """Make a few hundred rows take the path of millions."""
    monkeypatch.setattr(oracle, "FEWEST_TERMS", 8)
    monkeypatch.setattr(in_memory, "BLOCK_ROWS", 64)


@parametrize_with_checks([MinimumEnclosingBall(contamination=0.1)])
def test_estimator_check(estimator, check):
    check(estimator)


def test_only_the_soft_ball_is_an_outlier_detector():
    assert is_outlier_detector(MinimumEnclosingBall(contamination=0.1))
    assert not is_outlier_detector(MinimumEnclosingBall())


def test_a_line_solved_by_hand():
    model = fit([[-1.0], [0], [0.5], [1], [1.5], [2], [2.5], [4]], 0.25)
    assert_allclose([model.center_[0], model.radius_], [1.5, 1.5])
    assert_array_equal(model.support_, [0, 7])
    assert_allclose(model.dual_coef_, 0.5)


@pytest.mark.parametrize("shape", [(400, 3), (150, 20), (25, 60)])
@pytest.mark.parametrize("fraction", [0.013, 0.1, 0.5])
@pytest.mark.parametrize("narrow", [False, True])
def test_agrees_with_clarabel(shape, fraction, narrow, request):
    if narrow:
        request.getfixturevalue("narrow_band")
    rng, (n, d) = np.random.default_rng(shape), shape
    X, weights = rng.exponential(size=shape), rng.uniform(0.2, 3, n)
    A = np.block([[-X, -np.ones((n, 1)), -np.eye(n)], [np.zeros((n, d + 1)), -np.eye(n)]])
    costs = np.r_[np.zeros(d), 1, weights / weights.sum() / fraction]
    bounds = np.r_[-(X**2).sum(axis=1) / 2, np.zeros(n)]
    x, value = quadratic_programme(np.arange(len(costs)) < d, costs, A, bounds)
    for data in X, sp.csr_array(X):
        model = fit(data, fraction, weights, eps=1e-13)
        check_optimal(model, X, weights, gap=1e-12)
        assert_allclose(model.history_["upper"][-1], np.sqrt(2 * value), rtol=1e-9)
        assert_allclose(model.center_, x[:d], atol=1e-5)
        assert_allclose(model.center_, model.dual_coef_ @ X[model.support_], atol=1e-6)


@pytest.mark.parametrize("kind", ["sphere", "shell", "copies", "cube", "two points", "sorted"])
def test_more_ties_than_a_band_holds(kind):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 6))
    sphere = X / np.linalg.norm(X, axis=1, keepdims=True)
    X = {
        "sphere": sphere,
        "shell": sphere * (1 + 1e-10 * X[::-1, :1]),
        "copies": X[rng.integers(4, size=len(X))],
        "cube": np.sign(X),
        "two points": X[(np.arange(len(X)) < 6000) * 1],
        "sorted": np.sort(X, axis=0),
    }[kind]
    model = fit(X, 0.3)
    check_optimal(model, X)
    assert model.n_passes_ < 60


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(("scale", "shift"), [(1, 1e8), (1e-100, 0), (1e100, 0)])
def test_follows_shifts_and_scales(container, scale, shift):
    X = np.round(np.random.default_rng(1).normal(size=(6000, 4)) * 1024) / 1024
    plain, moved = fit(X), fit(container(X * scale + shift))
    assert_allclose((moved.center_ - shift) / scale, plain.center_, atol=1e-7)
    assert_allclose(moved.radius_ / scale, plain.radius_, rtol=1e-7)


def test_weights_count_as_repeats():
    rng = np.random.default_rng(2)
    X, counts = rng.normal(size=(3000, 3)), rng.integers(5, size=3000)
    weighted, repeated = fit(X, 0.2, counts * 1e200), fit(np.repeat(X, counts, axis=0), 0.2)
    assert_allclose(weighted.center_, repeated.center_, atol=1e-10)
    assert_allclose(weighted.radius_, repeated.radius_, rtol=1e-10)


def test_a_fraction_below_one_point_gives_the_hard_ball():
    X = np.random.default_rng(3).normal(size=(9000, 4))
    soft, hard = fit(X, 1e-5), fit(X, 0)
    assert_allclose(soft.center_, hard.center_, atol=1e-10)
    assert_allclose(soft.radius_, hard.radius_, rtol=1e-12)


def test_a_smaller_ball_takes_more_calls_to_the_same_answer():
    X = np.random.default_rng(4).exponential(size=(6000, 4))
    whole, small = fit(X), fit(X, r=0.02)
    assert small.n_iter_ > whole.n_iter_
    assert_allclose(small.center_, whole.center_, atol=1e-9)


def test_passes_send_little_and_survive_pickling():
    sizes = []

    class Remote(MemoryRows):
        def reduce(self, task, merge):
            task, merge = pickle.loads(pickle.dumps((task, merge)))

            def sent(block):
                result = pickle.dumps(task(block))
                sizes.append(len(result))
                return pickle.loads(result)

            return super().reduce(sent, merge)

        def in_memory(self):
            return None

    X = np.random.default_rng(5).normal(size=(300_000, 4))
    problem = soft_ball.SoftBall(Remote(Block(X)), 0.4)
    result = solve(problem, Settings())
    assert result.status.converged
    assert max(sizes) < 4096 * 8 * 7 + 80_000
    assert problem.passes < 20
    assert 120_000 <= len(problem.list_certificate(result.bounds.dual).ids) <= 120_005


@pytest.mark.parametrize("cap", [{"max_time": 1e-9}, {"max_iter": 1, "r": 0.001}])
def test_a_cap_leaves_true_bounds_and_warns(cap):
    X = np.random.default_rng(6).exponential(size=(30_000, 4))
    with pytest.warns(ConvergenceWarning, match="max_"):
        model = fit(X, **cap)
    lower, upper = ball_bounds(model, X)
    assert not model.converged_
    assert lower <= fit(X).history_["upper"][-1] <= upper


@pytest.mark.parametrize("weights", [None, np.ones(5000)])
@pytest.mark.parametrize(("value", "cause"), [(np.nan, "NaN"), (np.inf, "infinity")])
def test_a_value_that_is_not_finite_is_named(value, cause, weights):
    X = np.random.default_rng(7).normal(size=(5000, 2))
    X[4321, 1] = value
    with warnings.catch_warnings(action="error"), pytest.raises(ValueError, match=cause):
        fit(X, weights=weights)


def test_the_stochastic_oracle_is_refused():
    with pytest.raises(ValueError, match="oracle='exact', or contamination=0"):
        fit(np.eye(3), oracle="stochastic")
