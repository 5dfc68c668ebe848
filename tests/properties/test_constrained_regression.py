"""Chebyshev regression under random, often degenerate constraints, against HiGHS and Clarabel."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint

from skminmax import MaxLossRegressor

from ..polyhedra import conflicting, polyhedron, stacked, support
from ..regressions import check_fit, least_objective
from . import clouds

ONCE_FAILED = [119, 137, 294, 200234, 200519, 200846, 200413, 202753, 202826, 204547]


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


def check(seed):
    rng, X, y, scale, parameters = problem(seed)
    held = sp.csr_array(X) if rng.random() < 0.3 else X
    model = MaxLossRegressor(**parameters).fit(held, y, residual_scale=scale)
    value = check_fit(model, X, y, scale)
    assert value == pytest.approx(least_objective(model, X, y, scale), rel=1e-6, abs=1e-6)
    if not model.alpha:
        least = least_objective(model, X, y, scale, highs=True)
        assert value == pytest.approx(least, rel=1e-6, abs=1e-6)
        # The tie-break, which the order of the rows must not move.
        order = rng.permutation(len(y))
        other = MaxLossRegressor(**parameters).fit(X[order], y[order], residual_scale=scale[order])
        assert np.abs(other.coef_ - model.coef_).max() <= 1e-6
    if seed % 4 == 0:
        check_conflict(rng, held, y)


def check_conflict(rng, X, y):
    """The error's multipliers add the constraints up to ``0 <= a negative number``."""
    bounds, rows = conflicting(rng, rng.standard_normal(X.shape[1]))
    model = MaxLossRegressor(bounds=bounds, constraints=rows)
    with pytest.raises(ValueError, match=r"No model meets .* rows? \d+.* of constraints") as caught:
        model.fit(X, y)
    on_rows, on_bounds = caught.value.row_weights, caught.value.bound_weights
    rows = LinearConstraint(*stacked(rows))
    terms = np.abs(on_rows) @ np.abs(rows.A) + np.abs(on_bounds)
    assert np.abs(on_rows @ rows.A + on_bounds).max() <= 1e-12 * terms.max()
    assert support(on_rows, rows.lb, rows.ub) + support(on_bounds, bounds.lb, bounds.ub) < 0


@pytest.mark.parametrize("seed", [*range(60), *ONCE_FAILED])
def test_random_problem(seed):
    check(seed)
