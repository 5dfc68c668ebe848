"""The tail of the losses under bounds and constraints: its certificate, HiGHS and Clarabel."""

from contextlib import ExitStack

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from skminmax import MaxLossRegressor

from ..capped import absolute_tail, squared_tail, tail_mean
from . import clouds
from .honesty import fit_by_the_rule
from .test_soft import as_if_large

ONCE_FAILED = [202208, 100262, 200386, 200756, 201803]
GEOMETRIES = [clouds.gaussian, clouds.lattice, clouds.one_hot, clouds.cube, clouds.exactly_flat]


def sides(rng, values):
    """Limits that these values meet: none, loose, tight or equal."""
    gaps = rng.choice([np.inf, np.inf, 0, 1], (2, len(values)))
    return values - gaps[0], values + gaps[1]


def proven_objective(model, X, y, weights, held):
    """Fit, check the constraints and weak duality, and return the objective."""
    fit_by_the_rule(model, held, y, sample_weight=weights)
    (low, high), limits = model.bounds, model.constraints
    assert (low <= model.coef_).all() and (model.coef_ <= high).all()
    point, rows = np.append(model.coef_, model.intercept_), np.c_[X, np.ones(len(y))]
    A = np.r_[limits.A, np.eye(len(point))[:-1]]
    low, high, values = np.r_[limits.lb, low], np.r_[limits.ub, high], A @ point
    size = 1 + np.abs(point).max()
    assert np.maximum(low - values, values - high).max() <= 1e-11 * size

    degree, caps = 1 + (model.loss == "squared_error"), weights / weights.sum() / model.tail
    residuals, penalty = y - rows @ point, model.alpha / 2 * model.coef_ @ model.coef_
    upper = tail_mean(np.abs(residuals) ** degree, caps) + penalty
    assert model.tail_loss_ + penalty == pytest.approx(upper, rel=1e-9, abs=1e-11 * size)
    assert model.gap_ <= 1e-6
    if upper <= 1e-10 * size:
        return upper
    dual, support = model.dual_coef_, model.support_
    assert np.abs(dual).sum() <= 1 + 1e-12 and (np.abs(dual) <= caps[support] * (1 + 1e-12)).all()
    multipliers = np.r_[model.constraint_dual_, model.bound_dual_]
    rates = dual if degree == 1 else 2 * dual * residuals[support]
    slope = multipliers @ A + np.append(model.alpha * model.coef_, 0) - rates @ rows[support]
    # Where the objective curves, a gap allows for a slope of its root.
    share = 1e-9 + 10 * model.gap_ ** (0.5 if model.alpha or degree == 2 else 1)
    terms = (1 + upper) * np.abs(rows).max() + np.abs(multipliers).sum()
    assert np.abs(slope[: len(slope) - 1 + model.fit_intercept]).max() <= share * terms
    met = np.select([multipliers > 0, multipliers < 0], [high, low], values)
    lower = dual @ residuals[support] ** degree + penalty + multipliers @ (values - met)
    assert upper - lower <= model.gap_ * upper + 1e-11 * size * terms
    return upper


def check(seed):
    rng = np.random.default_rng(seed)
    n, d, m = int(rng.choice([3, 10, 40, 150])), int(rng.integers(1, 9)), int(rng.integers(1, 6))
    X = np.array(GEOMETRIES[rng.integers(len(GEOMETRIES))](rng, n, d), dtype=float)
    noise = [np.zeros(n), rng.choice([-1.0, 1.0], n), rng.standard_normal(n)][rng.integers(3)]
    y, weights = X @ rng.integers(-3, 4, d) + noise, rng.integers(1, rng.choice([2, 5]), n) * 1.0
    fit_intercept, degree = bool(rng.random() < 0.75), rng.integers(1, 3)
    feasible = rng.integers(-2, 3, d + 1) * np.append(np.ones(d), fit_intercept)
    A = rng.integers(-2, 3, (m, d + 1)) * np.append(np.ones(d), fit_intercept)
    A = A[rng.integers(m, size=m)]  # so that some are redundant
    limits, bounds = LinearConstraint(A, *sides(rng, A @ feasible)), sides(rng, feasible[:-1])
    tail, alpha = rng.choice([0.01, 0.1, 1 / 3, 0.9, 1]), rng.choice([0, 0, 0.01, 1])
    parameters = {"tail": tail, "alpha": alpha, "bounds": bounds, "constraints": limits}
    parameters["loss"] = ["absolute_error", "squared_error"][degree - 1]
    with as_if_large() if rng.random() < 0.5 else ExitStack():
        model = MaxLossRegressor(fit_intercept=fit_intercept, **parameters)
        value = proven_objective(model, X, y, weights, clouds.stored(rng, X))

    G, h = np.r_[A, np.eye(d + 1)[:-1]], np.r_[limits.ub, bounds[1], -limits.lb, -bounds[0]]
    finite = np.r_[G, -G][np.isfinite(h)], h[np.isfinite(h)]
    caps = np.minimum(weights / weights.sum() / tail, 2)
    reference = [absolute_tail, squared_tail][degree - 1]
    least = reference(X, y, caps, alpha, finite, fit_intercept=fit_intercept)
    assert abs(value - least) <= 2e-6 * (1 + value)


@pytest.mark.parametrize("seed", [*range(30), *ONCE_FAILED])
def test_random_problem(seed):
    check(seed)
