import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import SplineTransformer

from skminmax import MaxLossRegressor
from skminmax._solver.problems.scaled_chebyshev import ScaledChebyshev

from ..lazy import chunked
from ..regressions import check_fit, least_objective


def problem(n=600, d=6):
    rng = np.random.default_rng(0)
    X = rng.integers(-9, 10, (n, d)) * (rng.random((n, d)) < 0.6) * 1.0
    return X, X @ np.linspace(-2, 2, d) + 5 + rng.uniform(-1, 1, n)


@pytest.mark.parametrize("loss", ["absolute_error", "squared_error"])
@pytest.mark.parametrize("tail", [0, 0.3])
def test_targets_of_zero_are_fitted_perfectly_by_terms_that_cancel(loss, tail):
    X = np.arange(5.0)[:, None] / [7, 3]
    model = MaxLossRegressor(loss=loss, tail=tail, bounds=([-1, -9], [-1, 9])).fit(X, np.zeros(5))
    assert model.converged_ and model.gap_ < 1e-12
    assert_allclose(model.coef_, [-1, 3 / 7], rtol=1e-12)


def test_a_line_whose_slope_is_capped():
    model = MaxLossRegressor(bounds=(None, 0.5)).fit([[0], [1], [2]], [0, 1, 2])
    assert model.coef_[0] == 0.5
    assert_allclose([model.intercept_, model.max_loss_, *model.bound_dual_], [0.5, 0.5, 1])


@pytest.mark.parametrize(
    "store",
    [np.asarray, np.float32, np.int8, sp.csr_array, sp.csc_matrix, pd.DataFrame, chunked, "memmap"],
)
@pytest.mark.parametrize("alpha", [0, 0.1])
def test_every_storage(store, alpha, tmp_path):
    X, y = problem()
    if store == "memmap":
        np.save(tmp_path / "X.npy", X)
    held = np.load(tmp_path / "X.npy", mmap_mode="r") if store == "memmap" else store(X)
    rows = [LinearConstraint(np.ones(6), 1, 1), LinearConstraint(np.eye(7)[-1], ub=4)]
    model = MaxLossRegressor(alpha=alpha, bounds=(-1.5, 1.7), constraints=rows).fit(held, y)
    assert_allclose(check_fit(model, X, y), least_objective(model, X, y, 1.0), rtol=1e-7)
    assert model.coef_.min() == -1.5 and model.coef_.max() == 1.7


@pytest.mark.parametrize("knots", [12, 100])
def test_a_curve_that_rises_on_a_fine_grid_through_a_point(knots):
    t, grid = np.linspace(0, 1, 3000)[:, None], np.linspace(0, 1, 20_001)[:, None]
    y, splines = t[:, 0] + 0.1 * np.sin(25 * t[:, 0]), SplineTransformer(n_knots=knots).fit(t)
    X, on_grid = splines.transform(t), splines.transform(grid)
    rises = LinearConstraint(sp.csr_array(np.diff(on_grid, axis=0)), lb=0)
    model = MaxLossRegressor(constraints=[rises, LinearConstraint([*X[0], 1], 0, 0)]).fit(X, y)
    check_fit(model, X, y)
    curve = model.predict(on_grid)
    assert np.diff(curve).min() >= -1e-15 and abs(curve[0]) <= 1e-13
    # No rising curve errs by less than half the largest fall of the targets.
    fall = (np.maximum.accumulate(y) - y).max()
    assert fall / 2 <= model.max_loss_ <= fall / 2 * (1.00001 if knots == 100 else 2)


def test_redundant_equalities_change_nothing():
    X, y = problem()
    A = np.array([[1.0, 1, 0, 0, 0, 0], [0, 0, 1, 0.3, 0, -1]])
    more = np.r_[A, A, [0.1, 0.7] @ A[None], np.zeros((1, 6))]
    few, many = (LinearConstraint(E, E @ np.ones(6), E @ np.ones(6)) for E in (A, more))
    model = MaxLossRegressor(constraints=many).fit(X, y)
    check_fit(model, X, y)
    assert_allclose(model.coef_, MaxLossRegressor(constraints=few).fit(X, y).coef_, atol=1e-11)


def test_positive_is_a_lower_bound_of_zero_and_equal_bounds_fix_a_coefficient():
    X, y = problem()
    upper = [np.inf] * 5 + [0]
    model = MaxLossRegressor(positive=True, bounds=(-3, upper)).fit(X, y)
    assert_array_equal(model.coef_, MaxLossRegressor(bounds=Bounds(0, upper)).fit(X, y).coef_)
    assert model.coef_[5] == 0 == model.coef_.min()
    assert_allclose(check_fit(model, X, y), least_objective(model, X, y, 1.0, highs=True))


def test_constraints_that_do_not_bind_have_no_multipliers():
    X, y = problem()
    model = MaxLossRegressor(bounds=(-9, 9), constraints=LinearConstraint(np.ones(6), ub=9))
    assert_allclose(model.fit(X, y).coef_, MaxLossRegressor().fit(X, y).coef_, atol=1e-12)
    assert not model.bound_dual_.any() and not model.constraint_dual_.any()


def test_each_target_meets_the_constraints():
    X, y = problem()
    model = MaxLossRegressor(positive=True, constraints=LinearConstraint(np.ones(6), ub=2))
    both = pickle.loads(pickle.dumps(model.fit(X, np.c_[y, -y])))
    for name in ("coef_", "bound_dual_", "constraint_dual_"):
        each = [getattr(model.fit(X, target), name) for target in (y, -y)]
        assert_allclose(getattr(both, name), each, atol=1e-9)


def test_a_conflict_names_its_rows_and_no_others():
    steps = LinearConstraint(np.diff(np.eye(6), axis=0), lb=0)
    ends = LinearConstraint([[0, 0, 0, 0, 0, 1], [0, 1, 0, 0, 0, 0]], lb=[-9, 2])
    model = MaxLossRegressor(bounds=(None, [9, 9, 9, 1, 9, 9]), constraints=[steps, ends])
    with pytest.raises(ValueError) as caught:
        model.fit(*problem())
    assert str(caught.value).endswith(
        ": rows 1, 2 of constraints[0]; row 1 of constraints[1]; the upper bound on coef_[3]."
    )


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"positive": "yes"}, "positive"),
        ({"positive": True, "bounds": (None, -1)}, r"positive=True conflicts .* coef_\[0\]"),
        ({"bounds": (1, 0)}, "lower bound 1.0 of variable 0 is above"),
        ({"bounds": (np.zeros(7), 1)}, r"one number, or 6 .* shape \(7,\)"),
        ({"bounds": (np.nan, 1)}, "NaN"),
        ({"constraints": LinearConstraint(np.ones(8), 0)}, "needs 6 columns.* intercept"),
        ({"constraints": LinearConstraint(np.ones(7), 0), "fit_intercept": False}, "fit_intercept"),
        ({"constraints": LinearConstraint(np.zeros(6), 1)}, "row 0 of constraints"),
        ({"positive": True, "oracle": "stochastic"}, "stochastic oracle cannot hold"),
        ({"constraints": LinearConstraint(np.ones(6), 0), "oracle": "stochastic"}, "cannot hold"),
    ],
)
def test_bad_constraints_are_named(parameters, message):
    with pytest.raises((ValueError, TypeError), match=message):
        MaxLossRegressor(**parameters).fit(*problem(20))


def test_thousands_of_coefficients_that_sum_to_one():
    X = sp.random_array((5, 3000), density=0.01, format="csr", random_state=0)
    total = LinearConstraint(np.ones(3000), 1, 1)
    model = MaxLossRegressor(alpha=1.0, positive=True, constraints=total).fit(X, np.arange(5))
    assert model.converged_ and model.coef_.min() >= 0
    assert_allclose(model.coef_.sum(), 1, rtol=1e-11)


def test_a_stall_on_many_columns_is_reported_and_starts_no_dense_factor(monkeypatch):
    monkeypatch.setattr(ScaledChebyshev, "certify_cuts", lambda *_: None)
    X = sp.random_array((5, 6000), density=0.01, format="csr", random_state=0)
    with pytest.warns(ConvergenceWarning, match="no more progress"):
        MaxLossRegressor(alpha=1.0, positive=True, max_time=20).fit(X, np.arange(5))
