"""The squared error and loss objects, under constraints and from a warm start."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from skminmax import MaxLossRegressor

from ..smooth_losses import Huber, Logistic, Square
from .test_smooth_losses import each_kind, regression

SUMS_TO_ONE = LinearConstraint(np.ones((1, 4)), 1, 1)


@each_kind
@pytest.mark.parametrize(
    "store", [np.asfortranarray, sp.csr_array, lambda X: da.from_array(X, (70, -1))]
)
def test_every_storage_gives_the_same_weights_on_the_simplex(loss, n_targets, store):
    X, y = regression(n_targets)
    y -= 2 * (X[:, :1] if n_targets else X[:, 0])  # so that a bound is reached
    model = MaxLossRegressor(loss=loss, positive=True, constraints=SUMS_TO_ONE)
    expected = clone(model).fit(X, y).coef_
    model.fit(store(X), y)
    assert model.gap_ < 1e-9 and model.coef_.min() == 0
    assert_allclose(model.coef_.sum(axis=-1), 1, rtol=1e-13)
    assert_allclose(model.coef_, expected, atol=1e-7)
    assert model.bound_dual_.shape == model.coef_.shape
    assert model.constraint_dual_.shape == (*model.coef_.shape[:-1], 1)
    assert (model.bound_dual_ <= 0).all() and (model.bound_dual_ * model.coef_).min() > -1e-12


@pytest.mark.parametrize("loss", ["squared_error", Square()], ids=str)
@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-9, 0), (1e12, 1.7e15)])
def test_a_square_has_the_constrained_chebyshev_fit_in_any_units(loss, unit, origin):
    X, y = regression()
    units = np.array([unit, 1, 1, 1])
    raw, rows = X * units + [origin, 0, 0, 0], LinearConstraint([units], 1, 1)
    root = MaxLossRegressor(positive=True, constraints=SUMS_TO_ONE).fit(X, y)
    model = MaxLossRegressor(loss=loss, positive=True, constraints=rows)
    model.fit(raw, np.c_[y, y] if loss == "squared_error" else y)
    count, width = model.coef_.size // 4, 2 * root.max_loss_
    assert model.gap_ < 1e-9
    assert_allclose(model.max_loss_, count * root.max_loss_**2, rtol=1e-9)
    assert_allclose(np.atleast_2d(model.coef_)[0] * units, root.coef_, atol=1e-6)
    assert_allclose(np.ravel(model.constraint_dual_)[0], width * root.constraint_dual_, rtol=1e-5)


def test_a_curve_rises_on_a_fine_grid():
    t, grid, powers = np.linspace(-1, 1, 200), np.linspace(-1, 1, 20_000), np.arange(1, 7)
    X, y = t[:, None] ** powers, t + np.sin(5 * t) / 2
    rises = LinearConstraint(powers * grid[:, None] ** (powers - 1), lb=0)
    model = MaxLossRegressor(loss=Square(), constraints=rises).fit(X, y)
    root = MaxLossRegressor(constraints=rises).fit(X, y)
    assert model.converged_ and (rises.A @ model.coef_).min() > -1e-12
    assert_allclose(model.max_loss_, root.max_loss_**2, rtol=1e-6)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_bounds_hold_a_loss_that_only_falls(fit_intercept):
    X = np.array([[-3.0], [-1], [1], [2]])
    model = MaxLossRegressor(loss=Logistic(), bounds=(-2, 2), fit_intercept=fit_intercept)
    model.fit(X, X[:, 0] > 0)
    assert model.coef_[0] == 2 and model.gap_ < 1e-9
    assert_allclose(model.max_loss_, np.log1p(np.exp(-2)), rtol=1e-9)


@each_kind
def test_a_conflict_is_named(loss, n_targets):
    model = MaxLossRegressor(loss=loss, bounds=(0, 0.2), constraints=SUMS_TO_ONE)
    with pytest.raises(ValueError, match=r"row 0 of constraints; the upper bounds on coef_\[0, 1"):
        model.fit(*regression(n_targets))


@each_kind
def test_the_stochastic_oracle_refuses(loss, n_targets):
    model = MaxLossRegressor(loss=loss, positive=True, oracle="stochastic")
    with pytest.raises(ValueError, match="stochastic oracle.*oracle='exact'"):
        model.fit(*regression(n_targets))


@pytest.mark.parametrize(
    ("loss", "n_targets"), [("squared_error", 3), (Huber(), None), ("absolute_error", 2)], ids=str
)
@pytest.mark.parametrize("grace", [-1.0, 60.0], ids=["while whitening", "while solving"])
def test_a_fit_that_runs_out_of_time_is_feasible(loss, n_targets, grace, monkeypatch):
    monkeypatch.setattr("skminmax._solver.data.whitening.GRACE", grace)
    model = MaxLossRegressor(loss=loss, positive=True, constraints=SUMS_TO_ONE, max_time=1e-9)
    with pytest.warns(ConvergenceWarning, match="max_time"):
        model.fit(*regression(n_targets))
    assert model.coef_.min() >= 0
    assert_allclose(model.coef_.sum(axis=-1), 1, rtol=1e-13)
    assert model.bound_dual_.shape == model.coef_.shape


@pytest.mark.parametrize(
    ("loss", "n_targets", "alpha"),
    [("squared_error", 3, 0), ("squared_error", None, 0.1), (Huber(), None, 0), (Huber(), 2, 0.1)],
    ids=str,
)
@pytest.mark.parametrize("positive", [False, True])
def test_a_warm_start_begins_at_the_last_model(loss, n_targets, alpha, positive, monkeypatch):
    X, y = regression(n_targets)
    model = MaxLossRegressor(loss=loss, alpha=alpha, positive=positive, warm_start=True)
    best = model.fit(X, y).max_loss_
    monkeypatch.setattr("skminmax._solver.exact.sqp.steps.Sqp._advance", lambda _, here, *__: here)
    assert np.all(model.fit(X, y).converged_)  # although no step is taken
    assert_allclose(model.max_loss_, best, rtol=1e-12)


@each_kind
def test_a_warm_start_outside_new_constraints_gives_the_cold_fit(loss, n_targets):
    X, y = regression(n_targets)
    model = MaxLossRegressor(loss=loss, warm_start=True).fit(X, y)
    model.set_params(positive=True, constraints=SUMS_TO_ONE).fit(X[20:], y[20:])
    assert_allclose(model.coef_, clone(model).fit(X[20:], y[20:]).coef_, atol=1e-7)
