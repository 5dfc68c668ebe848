"""Chebyshev regression: its certificate and an exact simplex method, and invariance."""

import numpy as np
import pytest

from skminmax import MaxLossRegressor

from . import clouds
from .honesty import fit_by_the_rule
from .rational import EPSILON, fractions, integers, maximize

ONCE_FAILED = [10, 14, 95, 192, 253, 473, 475, 535, 1602, 1693, 1765, 2211, 2441, 2686, 3008]
ONCE_FAILED += [6192, 9007]


def proven_objective(X, y, scale, held, **parameters):
    """Fit, check all that the fit claims, and return the objective and how far off it may be."""
    model = fit_by_the_rule(MaxLossRegressor(**parameters), held, y, residual_scale=scale)
    scale = np.ones(len(y)) if scale is None else scale
    ones = np.full(len(y), float(model.fit_intercept))
    rows, unit = integers(np.c_[X, ones, y])
    coef, coef_unit = integers(np.r_[-model.coef_, -model.intercept_, 1])
    residuals = np.array([float(value * unit * coef_unit) for value in rows @ coef]) / scale
    terms = np.abs(X) @ np.abs(model.coef_) + abs(model.intercept_) + np.abs(y)
    # With an intercept, the fit works on rows from which a typical one is subtracted.
    terms = np.maximum(terms, model.fit_intercept * np.median(terms))
    rounding = 8 * EPSILON * (terms / scale).max()
    assert abs(model.max_loss_ - np.abs(residuals).max()) <= rounding
    penalty = np.sum((np.sqrt(model.alpha / 2) * model.coef_) ** 2)
    upper = np.abs(residuals).max() + penalty
    rounding += 8 * EPSILON * penalty
    if upper <= 64 * rounding:
        return upper, 64 * rounding
    assert model.gap_ * upper <= max(parameters.get("eps", 1e-6) * upper, 64 * rounding)

    # Weak duality. The weights must cancel each column, but for the gradient of the penalty.
    assert np.abs(model.dual_coef_).sum() <= 1 + 1e-12
    weights, weight_unit = integers(model.dual_coef_ / scale[model.support_])
    row_sum = np.array(
        [float(part * unit * weight_unit) for part in weights @ rows[model.support_]]
    )
    excess = np.abs(row_sum[:-1] - np.append(model.alpha * model.coef_, 0))
    # Dependent columns share their coefficients, and with them the rounding of the coarsest.
    spans = np.ptp(X, axis=0)
    coarsest = (EPSILON * np.abs(X).max(axis=0)[spans > 0] / spans[spans > 0]).max(initial=0)
    excess -= (1e-9 + min(coarsest, 1e-7) + 64 * rounding / upper) * (
        np.abs(np.c_[X, ones]) / scale[:, None]
    ).max(axis=0)
    excess = np.maximum(excess, 0)
    assert excess[-1] == 0 and (model.alpha or not excess.any())
    lower = model.dual_coef_ @ residuals[model.support_] + penalty
    lower -= np.sum((excess[:-1] / np.sqrt(2 * model.alpha)) ** 2) if model.alpha else 0
    assert upper - lower <= model.gap_ * upper + rounding
    return upper, model.gap_ * upper + rounding


def least_loss(X, y, scale, fit_intercept):
    """The exact value of the dual linear programme."""
    columns = fractions(np.c_[X, np.full(len(y), float(fit_intercept))].T)
    sizes, y = fractions(np.ones(len(y)) if scale is None else scale), fractions(y)
    A = np.block([[columns, -columns], [-columns, columns], [sizes, sizes]])
    return float(maximize(np.r_[y, -y], A, np.r_[np.zeros(len(A) - 1, dtype=object), 1]))


def targets(rng, X):
    """A perfect fit, one with many tied extremes, a noisy one, or none at all."""
    n, d = X.shape
    signal = X @ rng.integers(-3, 4, d) + rng.integers(2)
    noise = [np.zeros(n), rng.choice([-1.0, 1.0], n), rng.standard_normal(n), np.abs(X[:, 0])]
    noise = noise[rng.integers(4)] * rng.choice([1, 1, 1, 1e-5, 1e-10])
    y = noise + rng.choice([0, 1, 1]) * signal
    return clouds.rescale(rng, y[:, None])[:, 0]


def problem(seed):
    rng = np.random.default_rng(seed)
    X = clouds.cloud(rng, *clouds.size(rng))
    y, X = targets(rng, X), clouds.rescale(rng, X)
    scale = 10.0 ** rng.integers(-2, 3, len(y)) if rng.random() < 0.2 else None
    parameters = [{}, {}, {}, {"eps": 1e-12}, {"eps": 1e-2}, {"r": 0.2}][rng.integers(6)]
    parameters["fit_intercept"] = bool(rng.random() < 0.75)
    if rng.random() < 0.25:
        with np.errstate(over="ignore"):
            natural = (np.ptp(X, axis=0).max() or 1.0) ** 2 / (np.ptp(y) or 1.0)
        parameters["alpha"] = np.clip(natural, 1e-150, 1e150) * rng.choice([1e-8, 1e-3, 1, 1e4])
    return rng, X, y, scale, parameters


def check(seed):
    rng, X, y, scale, parameters = problem(seed)
    objective, doubt = proven_objective(X, y, scale, clouds.stored(rng, X), **parameters)
    n, d = X.shape
    # Columns that only rounding tells apart count as dependent, which exact arithmetic would not.
    is_whole = np.abs(X).max() < 1e6 and not (X % 1).any()
    if n <= 12 and d <= 4 and is_whole and "alpha" not in parameters:
        assert abs(objective - least_loss(X, y, scale, parameters["fit_intercept"])) <= doubt

    order, unit = clouds.reordered(rng, n), 2.0 ** rng.integers(-20, 20)
    moved = X[order][:, rng.permutation(d)] * rng.choice([-1, 1], d)
    parameters["alpha"] = parameters.get("alpha", 0.0) / unit
    scale = None if scale is None else scale[order]
    other, other_doubt = proven_objective(moved, -unit * y[order], scale, moved, **parameters)
    assert abs(other / unit - objective) <= doubt + other_doubt / unit


@pytest.mark.parametrize("seed", [*range(100), *ONCE_FAILED])
def test_random_problem(seed):
    check(seed)
