"""Smooth maxima: even seeds go to `minimize_max`, and odd ones to a smooth regression."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from skminmax import MaxLossRegressor, minimize_max

from ..smooth_functions import EPSILON, LINKS, family, recomputed_bounds
from ..smooth_losses import (
    RESIDUAL_LOSSES,
    LogCosh,
    Logistic,
    Poisson,
    PseudoHuber,
    losses_and_slopes,
    targets_for,
)
from . import clouds
from .honesty import fit_by_the_rule
from .test_gap import FAINTEST

ONCE_FAILED = [183, 359, 397, 449, 1053, 1069, 2037, 2165, 3461, 3586, 4361, 4961, 5414, 5497]
ONCE_FAILED += [6385, 6870, 7083, 7213, 7409, 7523, 7864, 7971, 8474, 9377, 12551, 14710]
ONCE_FAILED += [15597, 15663, 16041, 18453]
ONCE_FAILED += [10055, 14997, 16056, 17948, 25208, 26035, 27397, 32280, 40084, 40382]
ONCE_FAILED += [100095, 100287]
SETTINGS = [{}, {}, {}, {}, {"eps": 1e-15}, {"eps": 1e-2}, {"r": 1.0}, {"r": 0.2}]


def happens(rng, chance=0.15):
    return rng.random() < chance


def degenerate_family(rng):
    """A small family with a random choice of flaws."""
    n, d = rng.choice([1, 2, 3, 7, 30, 300, 300, 4096]), rng.choice([1, 2, 3, 6, 15])
    domain, curvature = rng.choice(["ball", "simplex"]), rng.choice([0, 0, 1e-9, 1e-3, 1])
    f = family(rng.choice(list(LINKS)), domain, n, d, rng.integers(2**32), curvature)

    sometimes = partial(happens, rng)
    if sometimes(0.4):
        points = clouds.cloud(rng, n, d)
        f.A = f.centers = points / (np.linalg.norm(points, axis=1).max() or 1.0)
        if sometimes(0.5):  # the geometry alone decides
            f.b, f.curvatures = 0 * f.b, np.full(n, curvature)
    if sometimes():  # ties
        f.A, f.b, f.centers = np.round(2 * f.A), np.round(f.b), np.round(f.centers)
    if sometimes():  # one direction for all
        f.A = np.outer(f.A[:, 0], f.A[0])
    if sometimes():  # a minimiser on the boundary, or at a vertex
        f.A, f.centers = f.A + rng.standard_normal(d), f.centers + 3 * rng.standard_normal(d)
    if sometimes():  # variables of very different effect
        f.A = f.A * 10 ** rng.uniform(-12, 0, d)
    if sometimes():  # constant functions
        constant = rng.random(n) < rng.choice([0.3, 1])
        f.A, f.curvatures = f.A * ~constant[:, None], f.curvatures * ~constant
    if sometimes():  # all functions meet at one point
        point = rng.dirichlet(np.ones(d)) if sometimes(0.7) else np.eye(d)[0]
        f.b, f.centers = -f.A @ point, np.tile(point, (n, 1))
    if sometimes() and f.link != "exponential":  # all but kinks
        steep = 10 ** rng.uniform(1, 4)
        f.A, f.b = f.A * steep, f.b * steep
    if sometimes():  # duplicates
        rows = rng.integers(max(1, n // 3), size=n)
        f.A, f.b = f.A[rows], f.b[rows]
        f.curvatures, f.centers = f.curvatures[rows], f.centers[rows]
    f.height = rng.choice([1, 1, 1, 1e-100, 1e100])
    f.lift = f.height * rng.choice([0, 0, 0, -1, 1e8])
    if domain == "ball":
        f.size = rng.choice([1, 1, 1, 1e-50, 1e50])
        f.x0 = f.x0 * f.size * rng.choice([0, 1, 1, 1e8])
    elif sometimes(0.3):
        f.x0 = np.eye(d)[-1]
    return replace(f)


def minimize_by_the_rule(**arguments):
    """Only a gap above 1e-3 may be unconverged, and then float64 must get the blame."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        result = minimize_max(**arguments)
    assert result.success == (result.gap <= max(arguments.get("eps", 0), 1e-3)) == (not caught)
    assert result.success or "float64 cannot close the gap" in result.message
    return result


def proven_range(f, **parameters):
    """Solve, check all that the result claims, and return both bounds, rounding allowed for."""
    f.asked.clear()
    result = minimize_by_the_rule(**f.arguments, **parameters)
    assert result.nfev == sum(map(len, f.asked))
    lower, upper = recomputed_bounds(result, f)
    scale = f.constants["lipschitz"] * f.size
    size = max(abs(upper), abs(upper - f.lift))  # the functions' own last sum may cancel
    rounding = 16 * EPSILON * (size + scale * (1 + np.linalg.norm(f.origin / f.size)))
    assert result.success or 16 * rounding > 1e-3 * scale
    assert abs(result.fun - upper) <= rounding
    assert result.lower_bound <= lower + rounding
    assert upper - lower <= result.gap * scale + rounding
    assert upper - lower <= max(parameters.get("eps", 1e-6) * scale, 16 * rounding)
    return lower - rounding, upper + rounding


def check_functions(rng):
    f = degenerate_family(rng)
    constants = {name: value for name, value in f.constants.items() if happens(rng, 0.4)}
    settings = rng.choice([*SETTINGS, {"oracle": "stochastic", "eps": 0.1, "random_state": 0}])
    lower, upper = proven_range(f, **constants, **settings)

    rows, d = clouds.reordered(rng, f.n), len(f.x0)
    turn = clouds.rotation(rng, d) if f.domain == "ball" else np.eye(d)[rng.permutation(d)]
    A, centers = f.A[rows] @ turn, f.centers[rows] @ turn
    moved = replace(
        f, A=A, b=f.b[rows], curvatures=f.curvatures[rows], centers=centers, height=1.0, lift=0.0
    )
    other_lower, other_upper = f.height * np.array(proven_range(moved)) + f.lift
    assert other_lower <= upper and lower <= other_upper


def degenerate_regression(rng):
    """Features, targets, residual scales or None, and the parameters of an estimator."""
    sometimes = partial(happens, rng)
    n, d = rng.choice([1, 2, 3, 8, 40, 400, 400, 2000]), rng.choice([1, 2, 3, 6, 12])
    kind = rng.choice([*RESIDUAL_LOSSES, Poisson, Logistic, *[None] * 6])
    X, k = clouds.cloud(rng, n, d), 1 if kind else rng.integers(1, 4)
    signal = X @ rng.standard_normal((d, k)) / (np.linalg.norm(X, axis=1).max() or 1.0)
    y, unit = targets_for(kind and kind(), rng, signal), 1.0
    loss = kind() if kind else "squared_error"
    if kind not in (Poisson, Logistic):
        shaped = clouds.cloud(rng, n, k)
        shaped = shaped / (np.abs(shaped).max() or 1.0)
        y = rng.choice([y, y, np.round(y), shaped, signal + shaped, signal, signal + 1e-7 * y])
        unit, width = rng.choice([1, 1, 1, 1e-100, 1e100]), rng.choice([1, 1, 1e-3, 30])
        y = (y + 1e8 * width * sometimes(0.1)) * unit
        loss, unit = (kind(float(unit * width)), unit) if kind else (loss, 1.0)
    X = clouds.rescale(rng, X)
    # The penalty is in proportion to the loss, as far as float64 lets it be.
    natural = np.clip((np.ptp(X, axis=0).max() or 1.0) / unit, 1e-125, 1e125) ** 2
    alpha = rng.choice([0, 0, 0, 1e-8, 0.1, 1e4]) * natural
    scale = 10 ** rng.uniform(-2, 2, n) if not kind and sometimes(0.3) else None
    parameters = {"loss": loss, "alpha": alpha, "fit_intercept": sometimes(0.7)}
    return X, y[:, 0] if kind else y, scale, parameters


def proven_objective(X, y, scale, held, **parameters):
    """Fit, check all that the fit claims, and return both bounds, rounding allowed for."""
    model = fit_by_the_rule(MaxLossRegressor(**parameters), held, y, residual_scale=scale)
    scale = np.ones(len(y)) if scale is None else scale
    losses = partial(losses_and_slopes, model.loss, y, scale=scale)
    predictions = X @ model.coef_.T + model.intercept_
    terms = np.abs(X) @ np.abs(model.coef_.T) + np.abs(model.intercept_) + np.abs(y)
    # With an intercept, the fit works on rows from which a typical one is subtracted.
    errors = 16 * EPSILON * np.maximum(terms, model.fit_intercept * np.median(terms, axis=0))
    values, slopes = losses(predictions)
    errors = np.where(slopes.reshape(y.shape) < 0, -errors, errors)
    worst, penalty = values.max(), np.sum((np.sqrt(model.alpha / 2) * model.coef_) ** 2)
    rounding = max(losses(predictions + sign * errors)[0].max() for sign in (1, -1)) - worst
    cancels = isinstance(model.loss, LogCosh | PseudoHuber | Poisson)
    rounding += 16 * EPSILON * (abs(worst) + penalty + cancels)
    assert abs(model.max_loss_ - worst) <= rounding
    lower, upper = model.history_["lower"].max(), worst + penalty
    # The bound is of first order, so a rounded slope counts over the penalty's whole reach.
    bent = (losses(predictions + errors)[1] - slopes) * errors.reshape(slopes.shape)
    reach = np.sqrt(2 * np.abs(bent).sum(axis=1).max()) * np.sqrt(penalty)
    wanted = max(parameters.get("eps", 1e-6) * abs(upper), 64 * (rounding + reach))
    # On nearly dependent columns, the bound also covers models that float64 cannot evaluate.
    levels = directions_of(X, model.fit_intercept)[0]
    assert upper - lower <= wanted or ((levels > EPSILON / 1e4) & (levels < 1e-10)).any()
    if abs(upper) > 64 * rounding:
        assert upper - lower <= model.gap_ * abs(upper) + rounding
        least = least_weighted_mean(model, X, y, scale, predictions)
        assert least >= lower - 16 * max(upper - lower, rounding)
    return lower - 4 * rounding, upper + rounding


def directions_of(X, fit_intercept):
    """How much the columns' combinations vary, each column taken at its own size, and those."""
    sizes = np.where(X.any(axis=0), np.hypot.reduce(np.abs(X), axis=0), 1.0)
    X = X - fit_intercept * X[0]
    X = (X - fit_intercept * X.mean(axis=0)) / sizes
    _, levels, directions = np.linalg.svd(X, full_matrices=False)
    return levels, directions, sizes


def least_weighted_mean(model, X, y, scale, predictions):
    """The least that the certificate's mean gets along a Gauss-Newton step from the model."""
    rows, weights = model.support_, model.dual_coef_
    assert weights.min() >= 0 and abs(weights.sum() - 1) < 1e-12
    levels, directions, units = directions_of(X, model.fit_intercept)
    largest, X = np.abs(X).max(axis=0), X - model.fit_intercept * X[rows[0]]
    sizes = np.abs(X).max(axis=0)
    sizes[sizes <= 1e-9 * largest] = np.inf  # columns that only rounding varies
    A = np.c_[X / sizes, np.full(len(X), float(model.fit_intercept))]
    losses = partial(losses_and_slopes, model.loss, y[rows], scale=scale[rows])
    coef, roots = np.atleast_2d(model.coef_).T, np.sqrt(weights) / scale[rows]
    slopes = (weights / np.maximum(roots, 1e-150))[:, None] * losses(predictions[rows])[1]
    step = -np.linalg.lstsq(roots[:, None] * A[rows], slopes, rcond=1e-6)[0]
    if not model.alpha:  # columns that differ only by the rounding of their entries count as equal
        faint, stretch = directions[levels < FAINTEST], (units / np.minimum(sizes, units))[:, None]
        step[:-1] -= faint.T @ faint @ (step[:-1] * stretch) / stretch
    step = step / (np.abs(A @ step).max() or 1.0) * np.ptp(predictions - y)
    means = []
    for length in 4.0 ** -np.arange(20):
        moved = predictions[rows] + length * (A[rows] @ step).reshape(y[rows].shape)
        with np.errstate(over="ignore"):
            penalty = (np.sqrt(model.alpha / 2) * (coef + length * step[:-1] / sizes[:, None])) ** 2
        means.append(weights @ losses(moved)[0] + penalty.sum())
    return min(means)


def check_regression(rng):
    X, y, scale, parameters = degenerate_regression(rng)
    settings = rng.choice(SETTINGS)
    lower, upper = proven_objective(X, y, scale, clouds.stored(rng, X), **parameters, **settings)

    (n, d), unit = X.shape, 2.0 ** rng.integers(-20, 20)
    rows = clouds.reordered(rng, n)
    moved = X[rows][:, rng.permutation(d)] * rng.choice([-unit, unit], d)
    parameters["alpha"] *= unit * unit
    scale = None if scale is None else scale[rows]
    other_lower, other_upper = proven_objective(moved, y[rows], scale, moved, **parameters)
    assert other_lower <= upper and lower <= other_upper


def check(seed):
    (check_regression if seed % 2 else check_functions)(np.random.default_rng(seed))


@pytest.mark.parametrize("seed", [*range(48), *ONCE_FAILED])
def test_random_problem(seed):
    check(seed)
