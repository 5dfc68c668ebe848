"""A Chebyshev fit under constraints: its certificate, and its programme for general solvers."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from .polyhedra import conic_minimum, stacked, support


def written_out(model):
    """The bounds, and the rows with a column for the intercept."""
    d, bounds, rows = model.n_features_in_, model.bounds or Bounds(), model.constraints or []
    bounds = bounds if isinstance(bounds, Bounds) else Bounds(*bounds)
    lower = np.maximum(bounds.lb, np.full(d, 0.0 if model.positive else -np.inf))
    rows = [*(rows if isinstance(rows, list) else [rows]), LinearConstraint(np.zeros((0, d)))]
    A, *sides = stacked([_padded(row, d + 1) for row in rows])
    return Bounds(lower, np.broadcast_to(bounds.ub, d)), LinearConstraint(A, *sides)


def least_objective(model, X, y, scale, highs=False):
    """From Clarabel or, without a penalty, from `highs`."""
    bounds, rows = _programme(model, X, y, scale, np.inf)
    cost = np.append(np.zeros(X.shape[1] + 1), 1.0)
    if highs:
        return milp(cost, bounds=bounds, constraints=rows).fun
    return conic_minimum(_penalty(model.alpha, X), cost, bounds, rows)


def least_squared_norm(model, X, y, scale, level):
    """Of the coefficients whose largest loss is at most `level`, from Clarabel."""
    bounds, rows = _programme(model, X, y, scale, level)
    return conic_minimum(_penalty(2.0, X), np.zeros(X.shape[1] + 2), bounds, rows)


def check_fit(model, X, y, scale=1.0):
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
    at = model.support_
    u = model.dual_coef_ / np.broadcast_to(scale, len(y))[at]
    slope = np.append(u @ X[at] - model.bound_dual_, u.sum()) - model.constraint_dual_ @ rows.A
    lower = u @ y[at] - support(model.constraint_dual_, rows.lb, rows.ub)
    lower -= support(model.bound_dual_, bounds.lb, bounds.ub)
    if model.alpha:
        lower -= slope[:-1] @ slope[:-1] / (2 * model.alpha)
    free = np.append(np.full(X.shape[1], model.alpha == 0), model.fit_intercept)
    size = 1 + np.abs(model.constraint_dual_).sum()
    assert (np.abs(slope) <= 1e-9 * size * np.append(np.abs(X).max(axis=0, initial=1), 1))[
        free
    ].all()
    assert abs(upper - lower) <= 1e-6 * upper + 1e-11
    return upper


def _padded(row, width):
    A = sp.csr_array(row.A, copy=True)
    A.resize((A.shape[0], width))
    return LinearConstraint(A, row.lb, row.ub)


def _penalty(alpha, X):
    return sp.diags_array(np.append(np.full(X.shape[1], float(alpha)), [0, 0]))


def _programme(model, X, y, scale, level):
    """The bounds and the rows on the coefficients, the intercept and the largest loss."""
    (bounds, rows), free = written_out(model), np.inf if model.fit_intercept else 0.0
    bounds = Bounds(np.r_[bounds.lb, -free, -np.inf], np.r_[bounds.ub, free, level])
    rows, ones = [_padded(rows, len(bounds.lb))], np.ones(len(y))
    for sign in (1, -1):
        A = sp.csr_array(np.c_[sign * X, sign * ones, -scale * ones])
        rows.append(LinearConstraint(A, ub=sign * y))
    return bounds, rows
