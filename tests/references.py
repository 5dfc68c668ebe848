"""The problems handed to general solvers: Clarabel and HiGHS."""

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog


def dense(X):
    return X.toarray() if sp.issparse(X) else np.asarray(X, dtype=float)


def quadratic_programme(curvature, linear, A, b):
    """The minimiser and minimum of curvature @ x**2 / 2 + linear @ x where A x <= b."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    P, cones = (
        sp.diags(np.asarray(curvature, dtype=float)).tocsc(),
        [clarabel.NonnegativeConeT(len(b))],
    )
    solution = clarabel.DefaultSolver(P, linear, sp.csc_matrix(A), b, cones, settings).solve()
    assert "Solved" in str(solution.status), solution.status
    return np.array(solution.x), solution.obj_val


def ball(X):
    """The centre and the radius."""
    X = dense(X)
    n, d = X.shape
    last = np.eye(d + 1)[-1]
    x, value = quadratic_programme(1 - last, last, -np.c_[X, np.ones(n)], -(X**2).sum(axis=1) / 2)
    return x[:d], np.sqrt(2 * value)


def is_separable(X, signs, fit_intercept=True):
    A = -signs[:, None] * np.c_[dense(X), np.full(len(signs), float(fit_intercept))]
    return linprog(np.zeros(A.shape[1]), A, -np.ones(len(A)), bounds=(None, None)).status == 0


def hard_margin(X, signs, fit_intercept=True):
    """The coefficients and the intercept."""
    X = dense(X)
    n, d = X.shape
    A = -signs[:, None] * np.c_[X, np.full(n, float(fit_intercept))]
    curvature = np.append(np.ones(d), 1 - fit_intercept)
    x, _ = quadratic_programme(curvature, np.zeros(d + 1), A, -np.ones(n))
    return x[:d], x[d]


def soft_margin(X, signs, costs, fit_intercept=True):
    """The coefficients and the intercept, where `costs` multiply the squared hinge losses."""
    X = dense(X)
    n, d = X.shape
    A = np.c_[-signs[:, None] * np.c_[X, np.full(n, float(fit_intercept))], -np.eye(n)]
    curvature = np.r_[np.ones(d), 1 - fit_intercept, 2 * costs]
    x, _ = quadratic_programme(curvature, np.zeros(len(curvature)), A, -np.ones(n))
    return x[:d], x[d]


def chebyshev(X, y, alpha=0.0, fit_intercept=True, scale=1.0):
    """The coefficients and the objective."""
    X = dense(X)
    n, d = X.shape
    rows = np.c_[X, np.full(n, float(fit_intercept))] / np.reshape(scale, (-1, 1))
    A, b = np.c_[np.r_[rows, -rows], -np.ones(2 * n)], np.r_[y / scale, -y / scale]
    last = np.eye(d + 2)[-1]
    if alpha:
        x, value = quadratic_programme(np.r_[np.full(d, alpha), 1 - fit_intercept, 0], last, A, b)
        return x[:d], value
    solution = linprog(last, A, b, bounds=(None, None))
    return solution.x[:d], solution.fun


def shortest_fit(X, y, loss):
    """The shortest coefficients whose largest residual is at most `loss`."""
    X = dense(X)
    n, d = X.shape
    rows = np.c_[X, np.ones(n)]
    curvature = np.append(np.ones(d), 0.0)
    bounds = np.r_[y, -y] + loss
    return quadratic_programme(curvature, np.zeros(d + 1), np.r_[rows, -rows], bounds)[0][:d]
