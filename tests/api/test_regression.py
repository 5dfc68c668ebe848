import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from skminmax import MaxLossRegressor

from .. import references
from ..certificates import regression_bounds
from ..known import known_cases
from ..shapes import draw, every_shape


def targets(rng, X):
    return X @ rng.standard_normal(X.shape[1]) + 3 + rng.uniform(-1, 1, X.shape[0])


@known_cases("regression")
def test_known_case(case):
    model = MaxLossRegressor().fit(case["X"], case["y"])
    assert model.converged_
    worst = np.abs(model.predict(case["X"]) - case["y"]).max()
    assert_allclose([model.max_loss_, worst], case["max_loss"], rtol=1e-9, atol=1e-14)
    if "coef" in case:
        assert_allclose(model.coef_, case["coef"], rtol=1e-9, atol=1e-14)
        assert_allclose(model.intercept_, case["intercept"], rtol=1e-9, atol=1e-14)


@every_shape
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(("alpha", "scaled"), [(0, False), (0, True), (0.03, False), (5, True)])
def test_agrees_with_a_general_solver_and_proves_it(shape, fit_intercept, alpha, scaled):
    rng, X = draw(shape)
    y = targets(rng, X)
    scale = rng.uniform(0.2, 5, len(y)) if scaled else 1.0
    model = MaxLossRegressor(alpha=alpha, fit_intercept=fit_intercept)
    model.fit(X, y, residual_scale=scale if scaled else None)
    _, objective = references.chebyshev(X, y, alpha, fit_intercept, scale)
    lower, upper = regression_bounds(model, X, y, scale)
    assert_allclose(upper, objective, rtol=1e-8, atol=1e-12)
    assert_allclose(lower, upper, rtol=1e-10, atol=1e-12)
    assert model.gap_ < 1e-10


def test_weights_are_signed_like_the_residuals():
    rng, X = draw("tall")
    y = targets(rng, X)
    model = MaxLossRegressor().fit(X, y)
    residuals = (y - model.predict(X))[model.support_]
    assert_allclose(residuals, np.sign(model.dual_coef_) * model.max_loss_, rtol=1e-12)
    assert_allclose(np.abs(model.dual_coef_).sum(), 1)


@pytest.mark.parametrize("seed", range(8))
def test_ties_go_to_the_shortest_coefficients(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((400, 5)) * [1, 10, 0.1, 1, 3]
    X = np.c_[X, 2 * X[:, 0]]
    y = targets(rng, X)
    X[1], y[:2] = X[0], y[0] + np.array([-4, 4])  # no model can do better than 4 on these two
    model = MaxLossRegressor().fit(X, y)
    assert_allclose(model.max_loss_, 4, rtol=1e-12)
    assert_allclose(model.coef_, references.shortest_fit(X, y, 4 + 1e-9), atol=1e-5)
    order = rng.permutation(np.r_[:400, :100])
    assert_allclose(MaxLossRegressor().fit(X[order], y[order]).coef_, model.coef_, atol=1e-10)


def test_a_wide_fit_is_the_shortest_interpolant():
    rng, X = draw("wide")
    X *= 10 ** rng.uniform(-2, 2, X.shape[1])
    y = targets(rng, X)
    shortest = np.linalg.lstsq(X - X.mean(axis=0), y - y.mean(), rcond=1e-12)[0]
    assert_allclose(MaxLossRegressor().fit(X, y).coef_, shortest, atol=1e-10)


def test_each_target_is_fitted_by_itself():
    rng, X = draw("tall")
    Y = np.c_[targets(rng, X), 1e6 * targets(rng, X), np.full(len(X), 7.0)]
    model = MaxLossRegressor().fit(X, Y)
    assert model.dual_coef_.shape == (3, len(model.support_))
    for y, coef, loss in zip(Y.T, model.coef_, model.max_loss_, strict=True):
        alone = MaxLossRegressor().fit(X, y)
        assert_allclose(coef, alone.coef_, rtol=1e-9)
        assert_allclose(loss, alone.max_loss_, rtol=1e-9)
    assert MaxLossRegressor().fit(X, Y[:, :1]).predict(X).shape == (len(X), 1)


def test_the_best_polynomial_for_a_power_is_chebyshevs():
    # The error of the best approximation of t^n by lower powers is 2^(1 - n), at these nodes.
    t = np.union1d(np.linspace(-1, 1, 5001), np.cos(np.pi * np.arange(17) / 16))
    model = MaxLossRegressor().fit(np.vander(t, 16)[:, :-1], t**16)
    assert_allclose(model.max_loss_, 2.0**-15, rtol=1e-8)


@pytest.mark.parametrize("loss", ["absolute_error", "squared_error"])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("n_rows", [10, 200])
def test_time_that_ends_within_the_factorisation_proves_nothing(
    monkeypatch, loss, fit_intercept, n_rows
):
    monkeypatch.setattr("skminmax._solver.data.whitening.GRACE", -1.0)
    X = np.random.default_rng(0).random((n_rows, 5))
    y = X[:, 0] + 1
    model = MaxLossRegressor(loss=loss, fit_intercept=fit_intercept, max_time=1e-9)
    with pytest.warns(ConvergenceWarning, match="max_time"):
        model.fit(X, y)
    assert not model.converged_ and model.gap_ == 1 and not model.history_["lower"].any()
    error = np.ptp(y) / 2 if fit_intercept else y.max()
    assert_allclose(np.abs(model.predict(X) - y).max(), error)
    assert_allclose(model.max_loss_, error ** (1 if loss == "absolute_error" else 2))


@pytest.mark.parametrize("decades", [6, 18, 30, 80])
@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
def test_relative_error_over_many_decades(decades, container):
    t, ripple = np.logspace(-decades, 0, 200), 1 + 0.01 * (-1) ** np.arange(200)
    y = 2 * t * ripple
    model = MaxLossRegressor().fit(container(t[:, None]), y, residual_scale=y)
    assert model.converged_ and model.gap_ < 1e-11
    assert_allclose(np.abs(model.predict(t[:, None]) / y - 1).max(), 0.01, rtol=1e-11)


@pytest.mark.parametrize("loss, n_targets", [("absolute_error", 1), ("squared_error", 2)])
@pytest.mark.parametrize("noise", [0.2, 1e-6])
def test_the_stochastic_oracle_does_not_take_a_good_fit_for_a_perfect_one(loss, n_targets, noise):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2000, 3))
    y = (X @ [30, 20, 10])[:, None] + noise * rng.exponential(size=(2000, n_targets))
    best = MaxLossRegressor(loss=loss).fit(X, y).max_loss_
    rough = MaxLossRegressor(loss=loss, oracle="stochastic", random_state=0).fit(X, y)
    assert rough.converged_ and best <= rough.max_loss_ <= best / (1 - 0.05)


def test_passes_on_a_grid_do_not_grow_with_its_blocks(monkeypatch):
    t = np.linspace(-1, 1, 200_001)
    X, y = np.polynomial.chebyshev.chebvander(t, 14)[:, 1:], np.abs(t)
    whole = MaxLossRegressor().fit(X[::2], y[::2])
    monkeypatch.setattr("skminmax._solver.data.in_memory.BLOCK_ROWS", 2**14)
    assert MaxLossRegressor().fit(X, y).n_passes_ <= 1.5 * whole.n_passes_
