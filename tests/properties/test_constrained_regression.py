"""Chebyshev regression under random, often degenerate constraints, against Clarabel."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint

from skminmax import MaxLossRegressor

from ..polyhedra import conic_minimum, polyhedron, stacked, support
from . import clouds

ONCE_FAILED = [119, 137, 294]


def problem(seed):
    rng = np.random.default_rng(seed)
    n, d = int(rng.choice([3, 12, 60, 400])), int(rng.choice([1, 2, 5, 12, 25]))
    kinds = [clouds.gaussian, clouds.gaussian, clouds.lattice, clouds.mostly_zero, clouds.one_hot]
    X = kinds[rng.integers(len(kinds))](rng, n, d).astype(float)
    if rng.random() < 0.2:
        X = X @ rng.standard_normal((d, 1 + d // 2)) @ rng.standard_normal((1 + d // 2, d)) / d
    X = X * 10.0 ** (rng.uniform(-1, 1, d) * rng.integers(2)) + rng.choice([0, 0, 5])
    point, fit_intercept = rng.standard_normal(d + 1), bool(rng.random() < 0.75)
    y = X @ (point[:-1] + rng.choice([0, 1]) * rng.standard_normal(d)) + point[-1]
    y += rng.choice([0, 1, 1]) * rng.uniform(-1, 1, n)
    bounds, rows = polyhedron(rng, point[: d + (fit_intercept and rng.random() < 0.5)])
    parameters = {"alpha": rng.choice([0, 0, 1e-3, 1]), "fit_intercept": fit_intercept}
    parameters["bounds"] = Bounds(bounds.lb[:d], bounds.ub[:d]) if rng.random() < 0.7 else None
    parameters["constraints"] = rows if rng.random() < 0.7 else None
    scale = rng.uniform(0.2, 5, n) if rng.random() < 0.2 else np.ones(n)
    return rng, X, y, scale, parameters


def written_out(model):
    """The bounds, and the rows with a column for the intercept."""
    d = model.n_features_in_
    bounds = model.bounds or Bounds(np.full(d, -np.inf), np.full(d, np.inf))
    A, lower, upper = stacked(model.constraints or [LinearConstraint(np.zeros((0, d)))])
    return bounds, LinearConstraint(np.pad(A, [(0, 0), (0, d + 1 - A.shape[1])]), lower, upper)


def reference(model, X, y, scale, level=None):
    """The least objective or, given a `level` of the loss, the least ``|coef|^2 / 2`` below it."""
    (bounds, rows), d = written_out(model), X.shape[1]
    free = np.inf if model.fit_intercept else 0.0
    top = np.inf if level is None else level
    bounds = Bounds(np.r_[bounds.lb, -free, -np.inf], np.r_[bounds.ub, free, top])
    rows = [LinearConstraint(np.pad(rows.A, [(0, 0), (0, 1)]), rows.lb, rows.ub)]
    for sign in (1, -1):
        rows.append(LinearConstraint(np.c_[sign * X, np.full(len(y), sign), -scale], ub=sign * y))
    curvature = np.r_[np.full(d, model.alpha if level is None else 1.0), 0, 0]
    return conic_minimum(np.diag(curvature), np.r_[np.zeros(d + 1), level is None], bounds, rows)


def check_fit(model, X, y, scale):
    """Feasibility, and the certificate. Returns the objective."""
    (bounds, rows), point = written_out(model), np.append(model.coef_, model.intercept_)
    assert (bounds.lb <= model.coef_).all() and (model.coef_ <= bounds.ub).all()
    rounding = 1e-11 * np.abs(rows.A) @ (np.abs(point) + 1)
    assert (rows.lb - rounding <= rows.A @ point).all()
    assert (rows.A @ point <= rows.ub + rounding).all()
    assert model.converged_
    upper = np.abs((y - model.predict(X)) / scale).max() + model.alpha / 2 * point[:-1] @ point[:-1]
    if upper < 1e-10:
        return upper
    assert np.abs(model.dual_coef_).sum() <= 1 + 1e-12
    u, at = model.dual_coef_ / scale[model.support_], model.support_
    slope = np.append(u @ X[at] - model.bound_dual_, u.sum()) - model.constraint_dual_ @ rows.A
    lower = u @ y[at] - support(model.constraint_dual_, rows.lb, rows.ub)
    lower -= support(model.bound_dual_, bounds.lb, bounds.ub)
    if model.alpha:
        lower -= slope[:-1] @ slope[:-1] / (2 * model.alpha)
    free = np.append(np.full(X.shape[1], model.alpha == 0), model.fit_intercept)
    size = 1 + np.abs(model.constraint_dual_).sum()
    assert np.abs(slope[free]).max(initial=0.0) <= 1e-9 * size
    assert abs(upper - lower) <= 1e-6 * upper + 1e-11
    return upper


def check(seed):
    rng, X, y, scale, parameters = problem(seed)
    held = sp.csr_array(X) if rng.random() < 0.3 else X
    model = MaxLossRegressor(**parameters).fit(held, y, residual_scale=scale)
    value = check_fit(model, X, y, scale)
    assert value == pytest.approx(reference(model, X, y, scale), rel=1e-6, abs=1e-6)
    if not model.alpha:  # the tie-break, which the order of the rows must not move
        order = rng.permutation(len(y))
        other = MaxLossRegressor(**parameters).fit(X[order], y[order], residual_scale=scale[order])
        assert np.abs(other.coef_ - model.coef_).max() <= 1e-6


@pytest.mark.parametrize("seed", [*range(60), *ONCE_FAILED])
def test_random_problem(seed):
    check(seed)
