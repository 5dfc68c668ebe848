"""Smooth maxima under constraints: even seeds go to `minimize_max`, and odd ones to a regression.

Each certificate is recomputed. Where HiGHS or Clarabel can state the problem, they solve it too.
"""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, linprog, minimize

from skminmax import MaxLossRegressor, minimize_max

from ..polyhedra import assert_feasible, conic_minimum, polyhedron, stacked, support
from ..smooth_functions import LINKS, family, recomputed_bounds
from ..smooth_losses import (
    Expectile,
    Huber,
    Logistic,
    Poisson,
    Square,
    losses_and_slopes,
    targets_for,
)
from ..smooth_losses import objective as attained

ONCE_FAILED = [100331, 201729, 202847]
SETTINGS = [{}, {}, {}, {}, {"eps": 1e-3}, {"r": 0.3}]


def reference_minimum(f, bounds, rows):
    """The least largest linear function, or square of one."""
    n, d = f.A.shape
    signs = [1] if f.link == "linear" else [1, -1]
    G = np.vstack([np.c_[sign * f.A, -np.ones(n)] for sign in signs])
    h = np.concatenate([sign * (f.A @ f.origin - f.b) for sign in signs])
    cost = np.eye(d + 1)[-1]
    if f.domain == "ball":
        ball = np.r_[np.zeros((1, d + 1)), np.eye(d, d + 1)], np.append(1.0, f.x0)
        cones = [ball, *((G[[i]], h[[i]]) for i in range(len(h)))]
        return conic_minimum(np.zeros((d + 1, d + 1)), cost, bounds, rows, cones) ** len(signs)
    A, lower, upper = stacked([*rows, LinearConstraint(np.ones((1, d)), 1, 1)])
    G, h = np.r_[G, np.pad(np.r_[A, -A], [(0, 0), (0, 1)])], np.r_[h, upper, -lower]
    limits = [*zip(np.maximum(bounds.lb, 0), bounds.ub, strict=True), (None, None)]
    return linprog(cost, G[h < np.inf], h[h < np.inf], bounds=limits).fun ** len(signs)


def check_functions(rng):
    n, d, domain = (
        rng.choice([1, 3, 40, 400]),
        rng.choice([1, 2, 4, 10]),
        rng.choice(["ball"] * 2 + ["simplex"]),
    )
    is_conic = rng.random() < 0.5
    link, curvature = (
        rng.choice(["linear", "square"] if is_conic else list(LINKS)),
        rng.choice([0, 1]),
    )
    f = family(link, domain, n, d, rng.integers(2**32), curvature * (not is_conic))
    if rng.random() < 0.2:  # ties
        f = replace(f, A=np.round(2 * f.A), b=np.round(f.b))
    move = rng.standard_normal(d)
    inside = f.x0 + move / np.linalg.norm(move) * rng.choice([0, 0.5, 0.9])
    bounds, rows = polyhedron(rng, inside if domain == "ball" else rng.dirichlet(np.ones(d)))

    def fun(x, indices):
        assert (bounds.lb <= x).all() and (x <= bounds.ub).all()
        return f(x, indices)

    arguments = {**f.arguments, "fun": fun, **rng.choice(SETTINGS)}
    result = minimize_max(**arguments, bounds=bounds, constraints=rows)
    assert result.success
    assert_feasible(result.x, bounds, rows, 1 + np.abs(f.x0).max())
    lower, upper = recomputed_bounds(result, f, bounds, rows)
    assert_allclose([result.lower_bound, result.fun], [lower, upper], rtol=1e-10, atol=1e-10)
    scale = f.constants["lipschitz"]
    assert upper - lower <= min(result.gap, arguments.get("eps", 1e-6)) * scale + 1e-11
    if is_conic:
        least = reference_minimum(f, bounds, rows)
        assert lower - 1e-6 * (1 + scale) <= least <= upper + 1e-6 * (1 + scale)


def lagrangian_minimum(model, X, y, bounds, rows):
    """The bound that the certificate proves, by minimising its Lagrangian from nearby."""
    weights, (A, lower, upper) = model.dual_coef_, stacked(rows)
    assert weights.min() >= 0 and abs(weights.sum() - 1) < 1e-12
    on_rows, on_bounds = np.atleast_2d(model.constraint_dual_), np.atleast_2d(model.bound_dual_)
    sides = sum(support(part, lower, upper) for part in on_rows)
    sides += sum(support(part, bounds.lb, bounds.ub) for part in on_bounds)
    normal = (on_rows @ A + np.pad(on_bounds, [(0, 0), (0, 1)])).T
    normal[-1] *= model.fit_intercept
    Z, y = np.c_[X, np.full(len(X), float(model.fit_intercept))][model.support_], y[model.support_]
    penalties = np.append(np.full(X.shape[1], model.alpha), 0.0)[:, None]

    def lagrangian(flat):
        table = flat.reshape(len(penalties), -1)
        losses, slopes = losses_and_slopes(model.loss, y, (Z @ table).reshape(y.shape))
        value = weights @ losses + (penalties * table**2 / 2 + normal * table).sum() - sides
        return value, (Z.T @ (weights[:, None] * slopes) + penalties * table + normal).ravel()

    start = np.c_[np.atleast_2d(model.coef_), np.ravel(model.intercept_)].T.ravel()
    box = list(zip(start - 1, start + 1, strict=True))
    return minimize(lagrangian, start, jac=True, bounds=box, options={"ftol": 0, "gtol": 1e-12}).fun


def conic_objective(X, Y, alpha, fit_intercept, bounds, rows):
    """The least largest squared error plus penalty, with every target's model constrained."""
    (d, k), each = (X.shape[1], Y.shape[1]), np.eye(Y.shape[1])
    Z, free = np.c_[X, np.ones(len(X))], np.inf if fit_intercept else 0.0
    A, lower, upper = stacked(rows)
    rows = [LinearConstraint(np.kron(each, A), np.tile(lower, k), np.tile(upper, k))]
    bounds = type(bounds)(
        np.tile(np.append(bounds.lb, -free), k), np.tile(np.append(bounds.ub, free), k)
    )
    top = -np.eye(1, k * (d + 1) + 1, k * (d + 1))
    cones = [
        (np.r_[top, np.c_[np.kron(each, z), np.zeros(k)]], np.append(0.0, y))
        for z, y in zip(Z, Y, strict=True)
    ]
    P = np.diag(np.append(np.tile(np.append(np.full(d, alpha), 0.0), k), 2.0))
    return conic_minimum(P, np.zeros(len(P)), bounds, rows, cones)


def check_regression(rng):
    n, d = rng.choice([3, 30, 200]), rng.choice([1, 3, 6])
    X = rng.standard_normal((n, d)) * 10 ** rng.uniform(-1, 1, d) + rng.choice([0, 3])
    if rng.random() < 0.3:  # dependent columns
        X = rng.choice([np.eye(d)[rng.integers(d, size=n)], X[:, np.arange(d) // 2]])
    kind = rng.choice([None, None, None, Square, Huber, Expectile, Poisson, Logistic])
    signal = X @ rng.standard_normal((d, 1 if kind else rng.integers(1, 4))) / np.abs(X).max()
    y = targets_for(kind and kind(), rng, signal[:, 0] if kind else signal)
    alpha, fit_intercept = rng.choice([0, 0, 0.1]), rng.random() < 0.7
    point = np.append(rng.standard_normal(d) / np.abs(X).max(), fit_intercept * rng.random())
    bounds, rows = polyhedron(rng, point)
    bounds = type(bounds)(bounds.lb[:-1], bounds.ub[:-1])
    parameters = {"alpha": alpha, "fit_intercept": fit_intercept, **rng.choice(SETTINGS)}
    loss = kind() if kind else "squared_error"
    given = [LinearConstraint(row.A[:, : d + fit_intercept], row.lb, row.ub) for row in rows]
    model = MaxLossRegressor(loss=loss, bounds=bounds, constraints=given, **parameters).fit(X, y)
    assert model.converged_
    whole = type(bounds)(np.append(bounds.lb, -np.inf), np.append(bounds.ub, np.inf))
    for found in np.c_[np.atleast_2d(model.coef_), np.ravel(model.intercept_)]:
        assert_feasible(found, whole, rows, 64 * (1 + np.abs(found).max()))
    upper, lower = attained(model, X, y), model.history_["lower"][-1]
    assert (
        upper - lower <= min(model.gap_ * 1.001, parameters.get("eps", 1e-6)) * abs(upper) + 1e-12
    )
    if abs(upper) > 1e-12:
        assert lagrangian_minimum(model, X, y, bounds, rows) >= lower - 1e-9 * (1 + abs(lower))
    if kind in (None, Square):
        least = conic_objective(X, y.reshape(n, -1), alpha, fit_intercept, bounds, rows)
        assert lower - 1e-5 * (1 + lower) <= least <= upper + 1e-5 * (1 + upper)


def check(seed):
    (check_regression if seed % 2 else check_functions)(np.random.default_rng(seed))


@pytest.mark.parametrize("seed", [*range(60), *ONCE_FAILED])
def test_random_problem(seed):
    check(seed)
