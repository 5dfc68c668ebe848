"""`MaxLossRegressor(tail=...)` against other solvers, on every storage, and its parameters."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import QuantileRegressor, Ridge
from sklearn.utils.estimator_checks import parametrize_with_checks

from skminmax import MaxLossRegressor
from skminmax._solver.exact.caps.programs import Programs

from ..capped import absolute_tail, squared_tail, tail_mean

each_loss = pytest.mark.parametrize("loss", ["absolute_error", "squared_error"])
REFERENCES = {"absolute_error": absolute_tail, "squared_error": squared_tail}


def noisy(n, d=4):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d))
    return X, X @ np.linspace(-2, 2, d) + 1 + rng.standard_t(3, n)


def test_a_blurred_bound_does_not_keep_the_minimiser_from_being_returned():
    rng = np.random.default_rng(0)
    X, weights = rng.standard_normal((100, 3)), 10 ** rng.uniform(-6, 6, 100)
    X[:, :2] += 1e8
    y = X[:, 0] - X[:, 1] + rng.standard_t(2, 100)
    model = MaxLossRegressor(tail=0.9, fit_intercept=False)
    with pytest.warns(ConvergenceWarning, match="float64"):
        model.fit(X, y, sample_weight=weights)
    same_span = np.c_[X[:, 0] / 1e8, X[:, 0] - X[:, 1], X[:, 2]]
    caps = weights / weights.sum() / 0.9
    assert_allclose(
        model.tail_loss_, absolute_tail(same_span, y, caps, 0.0, fit_intercept=False), 1e-5
    )


def test_levels_that_a_sample_lacks_do_not_leave_the_band_unbounded(monkeypatch):
    monkeypatch.setattr("skminmax._solver.exact.caps.oracle.TERMS_PER_COLUMN", {True: 0})
    rng = np.random.default_rng(0)
    levels = np.minimum(rng.zipf(1.5, (20_000, 2)), 150) + [-1, 149]
    X = sp.csr_array(np.eye(300)[levels].sum(axis=1))
    y = np.sin(X @ rng.standard_normal(300))
    damped, solve = [], Programs._solve

    def listed(programs):
        x, is_exact = solve(programs)
        damped.extend([x] * (programs._damping > 0))
        return x, is_exact

    monkeypatch.setattr(Programs, "_solve", listed)
    model = MaxLossRegressor(tail=0.05).fit(X, y)
    assert model.converged_ and damped and all(x is not None for x in damped)
    assert_allclose(model.dual_coef_ @ y[model.support_], model.tail_loss_, rtol=1e-6)
    assert_allclose(model.dual_coef_ @ X[model.support_], 0, atol=1e-9)


def objective(model):
    return model.tail_loss_ + model.alpha / 2 * (model.coef_**2).sum()


@parametrize_with_checks(
    [MaxLossRegressor(tail=0.3), MaxLossRegressor(tail=0.3, loss="squared_error")]
)
def test_estimator_check(estimator, check):
    check(estimator)


@each_loss
@pytest.mark.parametrize("alpha", [0.0, 0.5])
def test_weights_and_scales_agree_with_a_general_solver(loss, alpha):
    (X, y), rng = noisy(300), np.random.default_rng(1)
    weights, scale = rng.uniform(0.1, 3, (2, len(y)))
    model = MaxLossRegressor(loss=loss, tail=0.2, alpha=alpha).fit(X, y, weights, scale)
    least = REFERENCES[loss](X, y, weights / weights.sum() / 0.2, alpha, scale=scale)
    assert_allclose(objective(model), least, rtol=1e-7)


def test_several_targets_share_the_tail_of_the_squared_error_alone():
    X, y = noisy(120)
    Y, caps = np.c_[y, 3 * y[::-1]], np.full(len(y), 1 / 12)
    model = MaxLossRegressor(tail=0.1).fit(X, Y)
    assert_allclose(model.tail_loss_, [absolute_tail(X, one, caps) for one in Y.T], rtol=1e-8)
    model.set_params(loss="squared_error").fit(X, Y)
    assert_allclose(model.tail_loss_, squared_tail(X, Y, caps), rtol=1e-7)


def test_the_whole_tail_is_least_absolute_deviations_or_ridge():
    X, y = noisy(301)
    median = QuantileRegressor(alpha=0).fit(X, y)
    assert_allclose(MaxLossRegressor(tail=1).fit(X, y).predict(X), median.predict(X), atol=1e-8)
    model = MaxLossRegressor(loss="squared_error", tail=1, alpha=0.2).fit(X, y)
    assert_allclose(model.predict(X), Ridge(0.1 * len(y)).fit(X, y).predict(X), atol=1e-8)


@each_loss
def test_a_tail_of_less_than_a_row_is_the_maximum(loss):
    X, y = noisy(500)
    model, worst = (MaxLossRegressor(loss=loss, tail=tail).fit(X, y) for tail in (1e-3, 0))
    assert_allclose([model.tail_loss_, model.threshold_, model.max_loss_], worst.max_loss_)


@each_loss
@pytest.mark.parametrize("bounds", [None, (-1, 1)])
def test_every_storage_gives_the_same_fit(loss, bounds, tmp_path):
    X, y = noisy(4000)
    weights = np.random.default_rng(1).integers(3, size=len(y)) * 1.0
    np.save(tmp_path / "X.npy", X)
    model = MaxLossRegressor(loss=loss, tail=0.1, bounds=bounds).fit(X, y, weights)
    lazy = [da.from_array(part, chunks=1500) for part in (X, y, weights)]
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    for data in lazy, (sp.csr_array(X), y, weights), (mapped, y, weights):
        other = clone(model).fit(*data)
        assert_allclose(other.coef_, model.coef_, atol=1e-6)
        assert_allclose(other.tail_loss_, model.tail_loss_, rtol=1e-9)
        assert np.array_equal(other.support_, model.support_)


@each_loss
def test_the_units_and_origins_of_columns_do_not_matter(loss):
    X, y = noisy(3000)
    model = MaxLossRegressor(loss=loss, tail=0.05)
    raw = clone(model).fit(X * [1e-9, 1, 1e4, 1e12] + [0, 2026, 1.8e9, 0], y)
    assert raw.gap_ <= 1e-6
    assert_allclose(raw.tail_loss_, model.fit(X, y).tail_loss_, rtol=1e-8)


@each_loss
@pytest.mark.parametrize("tail", [0.05, 0.5, 1])
def test_very_many_tied_rows_count_as_weights(loss, tail):
    rng = np.random.default_rng(2)
    X = rng.integers(2, size=(40_000, 3)) * 1.0
    y = X @ [1, 2, 0] + rng.integers(-2, 3, len(X))
    codes = (X @ [1, 2, 4] + 8 * y).astype(int)
    _, first, counts = np.unique(codes, return_index=True, return_counts=True)
    model = MaxLossRegressor(loss=loss, tail=tail).fit(X, y)
    assert model.gap_ <= 1e-6
    least = REFERENCES[loss](X[first], y[first], counts / len(y) / tail)
    assert_allclose(model.tail_loss_, least, rtol=1e-6)


@each_loss
def test_a_fit_that_is_cut_short_reports_what_it_attains(loss):
    X, y = noisy(5000)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = MaxLossRegressor(loss=loss, tail=0.1, max_iter=1).fit(X, y)
    losses = np.abs(y - model.predict(X)) ** (1 + (loss == "squared_error"))
    assert_allclose(model.tail_loss_, tail_mean(losses, np.full(len(y), 1 / 500)))
    least = MaxLossRegressor(loss=loss, tail=0.1).fit(X, y).tail_loss_
    assert model.tail_loss_ * (1 - model.gap_) <= least <= model.tail_loss_


class Quartic:
    def value(self, y, prediction):
        return (y - prediction) ** 4

    def derivative(self, y, prediction):
        return 4 * (prediction - y) ** 3


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        *[({"tail": tail}, "tail must be") for tail in (-0.1, 5, np.nan, "5%", None)],
        ({"loss": Quartic()}, "tail needs loss="),
        ({"oracle": "stochastic"}, "oracle='exact'"),
    ],
)
def test_bad_parameters(parameters, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MaxLossRegressor(tail=0.1).set_params(**parameters).fit(*noisy(20))


@pytest.mark.parametrize("tail", [0.05, 1.0])
@pytest.mark.parametrize("seed", range(12))
def test_ordered_levels_whose_common_shift_nothing_holds(seed, tail):
    rng = np.random.default_rng(seed)
    levels = rng.permutation(np.arange(60) % (5 + 2 * seed))
    X, y = np.eye(levels.max() + 1)[levels], np.sin(levels / 3) + 0.3 * rng.standard_t(3, 60)
    steps = np.diff(np.eye(X.shape[1]), axis=0)
    model = MaxLossRegressor(tail=tail, constraints=LinearConstraint(steps, lb=0)).fit(X, y)
    limits = np.c_[-steps, np.zeros(len(steps))], np.zeros(len(steps))
    least = absolute_tail(X, y, np.full(60, 1 / 60 / tail), limits=limits)
    assert_allclose([model.tail_loss_, model.history_["lower"][-1]], least, rtol=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_a_bound_on_the_coefficient_of_a_timestamp_is_far_away(seed):
    rng = np.random.default_rng(seed)
    times, flags = rng.random(3000), rng.integers(0, 2, 3000)
    y = np.sin(5 * times) + times + 0.01 * rng.standard_t(3, 3000)
    X, model = np.c_[1.7e9 + 3e7 * times, flags], MaxLossRegressor(tail=0.05, alpha=1e-3)
    free = objective(clone(model).fit(X, y))
    assert_allclose(objective(model.set_params(bounds=(-1, 1)).fit(X, y)), free, rtol=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_momentum_may_end_outside_the_bounds(seed):
    rng = np.random.default_rng(seed)
    X = np.cos(rng.random((400, 3)) @ rng.normal(0, 4, (3, 13))) / 3
    y = X @ rng.normal(0, 3, 13) + 0.3 * rng.standard_normal(400)
    model = MaxLossRegressor(loss="squared_error", tail=0.05, bounds=(-1, 1))
    least = clone(model).fit(X, y).tail_loss_
    assert_allclose(model.set_params(r=0.3).fit(X, y).tail_loss_, least, rtol=1e-6)
