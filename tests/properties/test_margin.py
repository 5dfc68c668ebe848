"""The hard margin and its verdict: both proofs in exact arithmetic, and invariance."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.linalg import norm

from skminmax import HardMarginSVM, NotSeparableError

from . import clouds
from .honesty import fit_by_the_rule
from .rational import EPSILON, fractions, integers, maximize, root, solve

ONCE_FAILED = [2, 386, 1654, 1811, 1993, 2298, 9766, 9825, 10103, 206749]
ONCE_FAILED += [200423, 203840, 207312, 202070, 207636]


def difference_of_means(X, signs, weights, fit_intercept):
    """Half the difference of the weighted class means, or without an intercept the signed mean."""
    points, unit = integers(X[weights > 0])
    signs, (weights, _) = signs[weights > 0], integers(weights[weights > 0])
    groups = [signs > 0, signs < 0] if fit_intercept else [signs != 0]
    row_sums = [(weights * signs.astype(object))[g] @ points[g] for g in groups]
    means = [
        row_sum * (unit / weights[g].sum()) for row_sum, g in zip(row_sums, groups, strict=True)
    ]
    return sum(means) / len(groups)


def nearby_distance(X, signs, weights, fit_intercept, resolution, roundings):
    """The distance under exact weights near these, which cancel each column that is so long that
    its rounding exceeds `resolution`, and that these cancel to so many `roundings` already."""
    used = weights > 0
    groups = np.c_[signs > 0, signs < 0][used] if fit_intercept else np.ones((used.sum(), 1), bool)
    points = fractions(X[used]) - fit_intercept * fractions(X[used][:1])
    points, weights = points * signs[used, None].astype(object), fractions(weights[used])
    weights = weights / (groups @ (weights @ groups))
    extents = np.abs(points).max(axis=0).astype(float)
    left = np.abs(weights @ points).astype(float)
    long = (EPSILON * extents > resolution) & (left <= roundings * EPSILON * extents)
    system = np.c_[points[:, long].astype(float) / extents[long], groups].T * weights.astype(float)
    for _ in range(4):
        missed = np.r_[(weights @ points)[long] / extents[long], weights @ groups - 1].astype(float)
        weights = weights * (1 - fractions(np.linalg.lstsq(system, missed, rcond=None)[0]))
    if weights.min() <= 0:
        return np.inf
    distance = weights / (groups @ (weights @ groups)) @ points / groups.shape[1]
    return root(distance @ distance)


def distance_of_affine_hulls(X, signs, weights, fit_intercept):
    """The exact least distance under weights on the same rows, if those weights are positive."""
    used = weights > 0
    groups = np.c_[signs > 0, signs < 0][used] if fit_intercept else np.ones((used.sum(), 1), bool)
    points, groups = fractions(X[used] * signs[used, None]), fractions(groups * 1.0)
    g = groups.shape[1]
    system = np.block([[points @ points.T, groups], [groups.T, fractions(np.zeros((g, g)))]])
    found = solve(system, fractions(np.r_[np.zeros(len(points)), np.ones(g)]))
    if found is None or found[:-g].min() < 0:
        return np.inf
    distance = found[:-g] @ points / g
    return root(distance @ distance)


def proven_margin(X, signs, held, fit_intercept, **parameters):
    """Fit, check all that the fit claims, and return bounds on the margin."""
    svm = HardMarginSVM(fit_intercept=fit_intercept, on_inseparable="raise", **parameters)
    extents = np.ptp(X, axis=0) if fit_intercept else np.abs(X).max(axis=0)
    try:
        fit_by_the_rule(svm, held, signs)
    except NotSeparableError as error:
        assert error.weights.min() >= 0
        distance = difference_of_means(X, signs, error.weights, fit_intercept)
        upper = root(distance @ distance)
        assert (np.abs(distance) <= 1e3 * EPSILON * extents).all()
        return 0.0, upper

    assert svm.separable_
    points, unit = integers(X)
    coef, intercept, coef_unit = integers(svm.coef_[0], svm.intercept_)
    scores = points @ coef * signs.astype(object)
    least = [scores[signs == sign].min() * unit for sign in (1, -1)]
    height = sum(least) / 2 if fit_intercept else min(least)
    assert height > 0
    lower = root(height**2 / (coef @ coef))
    weights = np.zeros(len(X))
    weights[svm.support_] = svm.dual_coef_[0] * signs[svm.support_]
    assert weights.min() >= 0
    distance = difference_of_means(X, signs, weights, fit_intercept)
    upper = root(distance @ distance)

    width = svm.gap_ * svm.margin_
    for roundings in (4, 32, 128, 512):
        if upper > svm.margin_ + width:
            upper = nearby_distance(X, signs, weights, fit_intercept, svm.margin_ / 1e5, roundings)
    if upper > svm.margin_ + width:
        upper = distance_of_affine_hulls(X, signs, weights, fit_intercept)
    assert svm.margin_ - width <= lower and upper <= svm.margin_ + width
    allowed = max(parameters.get("eps", 1e-6) * svm.margin_, 1e3 * EPSILON * norm(extents))
    in_predict = 4 * EPSILON * (np.abs(svm.coef_) @ np.abs(X).max(axis=0)).max() * svm.margin_
    assert width <= allowed + in_predict
    nearest = min(least[0] + intercept[0], least[1] - intercept[0]) * coef_unit
    assert abs(nearest - 1) <= 8 * EPSILON * (1 + np.abs(X).max(axis=0) @ np.abs(svm.coef_[0]))
    return lower, upper


def is_separable(X, signs, fit_intercept):
    """By Gordan's theorem: unless some weights, not all zero, cancel the signed rows."""
    columns = fractions(np.c_[X, np.full(len(X), float(fit_intercept))].T * signs)
    A = np.r_[columns, -columns]
    return maximize(np.full(len(X), Fraction(1)), A, np.zeros(len(A), dtype=object)) is not None


def labelled(rng, X, fit_intercept):
    """Two classes that overlap, touch, nearly touch or lie well apart."""
    n, d = X.shape
    direction = rng.standard_normal(d) if rng.random() < 0.7 else np.eye(d)[rng.integers(d)]
    scores = X @ direction
    level = np.median(scores) if fit_intercept else 0.0
    signs = np.where(scores > level, 1, -1) if rng.random() < 0.85 else rng.choice([-1, 1], n)
    if len(set(signs)) == 1:
        signs[rng.integers(n)] *= -1
    if rng.random() < 0.5:
        # The nearest rows of both classes move onto the plane, and then a little off or over it.
        near = np.argsort(np.abs(scores - level))[: rng.integers(2, 4 * d + 2)]
        X = X.copy()
        X[near] -= np.outer(scores[near] - level, direction / (direction @ direction))
        apart = rng.choice([0, 1e-13, 1e-10, 1e-6, -1e-10, -1e-6, 0.1]) * np.abs(X).max()
        X += apart * np.outer(signs, direction)
    return X, signs


def problem(seed):
    rng = np.random.default_rng(seed)
    (n, d), fit_intercept = clouds.size(rng), bool(rng.random() < 0.75)
    X, signs = labelled(rng, clouds.cloud(rng, max(n, 2), d), fit_intercept)
    parameters = [{}, {}, {}, {"eps": 1e-12}, {"eps": 1e-2}, {"r": 0.2}][rng.integers(6)]
    return rng, clouds.rescale(rng, X), signs, {"fit_intercept": fit_intercept, **parameters}


def check(seed):
    rng, X, signs, parameters = problem(seed)
    lower, upper = proven_margin(X, signs, clouds.stored(rng, X), **parameters)
    (n, d), fit_intercept = X.shape, parameters["fit_intercept"]
    if n <= 12 and d <= 4 and np.abs(X).max() < 100 and not (X % 1).any():
        assert (lower > 0) == is_separable(X, signs, fit_intercept)

    # The verdict does not depend on the units of a column.
    if lower > 1e-9 * np.abs(X).max() or not (lower or (X % 1).any() or np.abs(X).max() > 100):
        stretched = X * 2.0 ** np.random.default_rng(seed).choice([-30, 0, 0, 50], d)
        if 1e-250 < np.abs(X).max() < 1e250:
            assert (proven_margin(stretched, signs, stretched, fit_intercept)[0] > 0) == (lower > 0)

    order, scale = clouds.reordered(rng, n), rng.choice([1, 3, 1e-7])
    moved = X[order] @ clouds.rotation(rng, d)
    moved = (moved + fit_intercept * np.ptp(X) * rng.standard_normal(d)) * scale
    other_lower, other_upper = proven_margin(moved, -signs[order], moved, fit_intercept)
    rounding = 16 * EPSILON * d * np.abs(X).max()
    assert other_lower / scale <= upper + rounding and lower <= other_upper / scale + rounding


@pytest.mark.parametrize("seed", [*range(100), *ONCE_FAILED])
def test_random_problem(seed):
    check(seed)
