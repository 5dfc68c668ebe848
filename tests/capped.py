"""The hinge and the tail of the losses: other solvers, and certificates recomputed."""

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from .references import dense, quadratic_programme

LONG = np.longdouble


def tail_mean(losses, caps):
    """The largest sum of the losses under weights that are within `caps` and sum to 1."""
    order = np.argsort(-losses)
    before = np.append(0, np.cumsum(caps[order].astype(LONG))[:-1])
    return float(np.clip(1 - before, 0, caps[order]) @ losses[order])


def hinge_bounds(model, X, signs, weights=1.0):
    """The bound that the certificate proves, and the objective. Checks that it is one."""
    X, coef, costs = dense(X).astype(LONG), model.coef_[0], model.C * weights * np.ones(len(signs))
    shortfalls = 1 - signs * (X @ coef + model.intercept_[0])
    upper = coef.astype(LONG) @ coef / 2 + costs @ np.maximum(shortfalls, 0)
    signed, support = model.dual_coef_[0].astype(LONG), model.support_
    dual, rows = signed * signs[support], X[support]
    assert (dual > 0).all() and (dual <= costs[support] * (1 + 1e-12)).all()
    if model.fit_intercept:
        assert abs(signed.sum()) <= 1e-12 * dual.sum()
        rows = rows - rows[:1]
    return float(dual.sum() - ((signed @ rows) ** 2).sum() / 2), float(upper)


def hinge(X, signs, costs, fit_intercept=True):
    """The coefficients and the objective, by Clarabel."""
    n, d = X.shape
    rows = -signs[:, None] * np.c_[dense(X), np.full(n, float(fit_intercept))]
    A = sp.bmat([[rows, -sp.eye(n)], [None, -sp.eye(n)]])
    curvature = np.r_[np.ones(d), 1 - fit_intercept, np.zeros(n)]
    linear = np.r_[np.zeros(d + 1), costs * np.ones(n)]
    x, value = quadratic_programme(curvature, linear, A, np.r_[-np.ones(n), np.zeros(n)])
    return x[:d], value


def tail_programme(X, y, caps, scale=1.0, fit_intercept=True):
    """The linear costs, A and b over (coefficients, intercept, threshold, excesses)."""
    n, d = X.shape
    rows = np.c_[dense(X), np.full(n, float(fit_intercept))] / np.reshape(scale, (-1, 1))
    ones, excess = -np.ones((n, 1)), -sp.eye(n)
    A = sp.bmat([[rows, ones, excess], [-rows, ones, excess], [None, None, excess]])
    return np.r_[np.zeros(d + 1), 1, caps], A, np.r_[y / scale, -y / scale, np.zeros(n)]


def absolute_tail(X, y, caps, alpha=0.0, limits=None, **more):
    """The least objective, by HiGHS or Clarabel. `limits` are (G, h) for ``G @ model <= h``."""
    costs, A, b = tail_programme(X, y, caps, **more)
    if limits is not None:
        G = np.pad(limits[0], [(0, 0), (0, len(y) + 1)])
        A, b = sp.vstack([A, G]), np.r_[b, limits[1]]
    if alpha:
        return quadratic_programme(alpha * (np.arange(len(costs)) < X.shape[1]), costs, A, b)[1]
    return linprog(costs, A, b, bounds=(None, None)).fun


def squared_tail(X, Y, caps, alpha=0.0, limits=None, scale=1.0, fit_intercept=True):
    """The least objective by Clarabel, with a second-order cone for each row's squared error."""
    (n, d), Y = X.shape, Y.reshape(len(Y), -1) / np.reshape(scale, (-1, 1))
    rows = np.c_[dense(X), np.full(n, float(fit_intercept))] / np.reshape(scale, (-1, 1))
    k, width = Y.shape[1], Y.shape[1] * (d + 1)
    # |r|^2 <= u, for u = threshold + excess, is |(u - 1, 2 r)| <= u + 1.
    A, b = np.zeros((n, k + 2, width + 1 + n)), np.c_[np.ones(n), -np.ones(n), 2 * Y]
    A[:, :2, width] = A[np.arange(n), :2, width + 1 + np.arange(n)] = -1
    for target in range(k):
        A[:, 2 + target, target * (d + 1) : (target + 1) * (d + 1)] = 2 * rows
    G, h = -np.eye(width + 1 + n)[width:], np.zeros(n + 1)
    if limits is not None:
        held = np.pad(np.kron(np.eye(k), limits[0]), [(0, 0), (0, n + 1)])
        G, h = np.r_[G, held], np.r_[h, np.tile(limits[1], k)]
    curvature = np.r_[np.tile(np.r_[np.full(d, alpha), 1 - fit_intercept], k), np.zeros(n + 1)]
    cones = [clarabel.NonnegativeConeT(len(h)), *[clarabel.SecondOrderConeT(k + 2)] * n]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    A = sp.csc_matrix(np.r_[G, A.reshape(-1, A.shape[2])])
    parts = sp.diags(curvature).tocsc(), np.r_[np.zeros(width), 1, caps], A, np.r_[h, b.ravel()]
    solution = clarabel.DefaultSolver(*parts, cones, settings).solve()
    assert "Solved" in str(solution.status), solution.status
    return solution.obj_val
