"""The joint margin and its verdict: both proofs in exact arithmetic, and invariance."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.linalg import norm

from skminmax import HardMarginSVM, NotSeparableError

from . import clouds
from .honesty import fit_by_the_rule
from .rational import EPSILON, fractions, integers, maximize, root

ONCE_FAILED = [280, 3354, 3503, 202498]


def exact_leads(svm, X, y):
    """Each sample's own score less each class's, as integers, and the unit that they count."""
    points, unit = integers(np.c_[X, np.ones(len(X))])
    planes, plane_unit = integers(np.c_[svm.coef_, svm.intercept_])
    scores = points @ planes.T
    if len(planes) == 1:
        scores = np.c_[0 * scores, scores]
    return scores[np.arange(len(y)), y][:, None] - scores, unit * plane_unit


def weights_against(svm, y):
    """The weight of each sample against each class, from `dual_coef_`."""
    dual = svm.dual_coef_ if len(svm.coef_) > 1 else [[-1], [1]] * svm.dual_coef_
    assert (np.abs(dual.sum(axis=0)) <= 8 * EPSILON * dual.max(axis=0)).all()
    against = np.zeros((len(dual), len(y)))
    against[:, svm.support_] = -dual
    against[y, np.arange(len(y))] = 0.0
    return against


def exact_row_sum(against, X, y, fit_intercept):
    """The slope of the leads so weighted, as fractions, once the classes are seen to balance."""
    assert against.min() >= 0 and not against[y, np.arange(len(y))].any()
    used = np.flatnonzero(against.any(axis=0))
    (weights, weight_unit), (points, unit) = integers(against[:, used]), integers(X[used])
    signed = (y[used] == np.arange(len(against))[:, None]) * weights.sum(axis=0) - weights
    if fit_intercept:
        assert np.abs(signed.sum(axis=1)).max() * 10**14 <= weights.sum()
        points = points - points[weights.sum(axis=0).argmax()]
    return signed @ points * (unit * weight_unit)


def proven_margin(X, y, held, fit_intercept, **parameters):
    """Fit, check all that the fit claims, and return bounds on the margin."""
    svm = HardMarginSVM(multi_class="joint", fit_intercept=fit_intercept, on_inseparable="raise")
    extents = np.ptp(X, axis=0) if fit_intercept else np.abs(X).max(axis=0)
    try:
        fit_by_the_rule(svm.set_params(**parameters), held, y)
    except NotSeparableError as error:
        assert abs(error.weights.sum() - 1) < 1e-12
        row_sum = exact_row_sum(error.weights, X, y, fit_intercept)
        upper = root((row_sum * row_sum).sum() / 2)
        assert (np.abs(row_sum) <= 1e3 * EPSILON * extents).all()
        return 0.0, upper

    assert svm.separable_
    leads, unit = exact_leads(svm, X, y)
    least = float(leads[y[:, None] != svm.classes_].min() * unit)
    terms = np.abs(X).max(axis=0) @ np.abs(svm.coef_).T + np.abs(svm.intercept_)
    assert abs(least - 1) <= 16 * EPSILON * terms.max()
    assert abs(svm.margin_ * np.sqrt(2) * norm(svm.coef_.ravel()) - 1) < 1e-13
    against = weights_against(svm, y)
    row_sum = exact_row_sum(against, X, y, fit_intercept)
    upper = root((row_sum * row_sum).sum() / 2) / against.sum()

    width = svm.gap_ * svm.margin_
    assert upper <= svm.margin_ + width + 4 * EPSILON * norm(extents)
    allowed = max(parameters.get("eps", 1e-6) * svm.margin_, 1e3 * EPSILON * norm(extents))
    in_predict = 4 * EPSILON * (np.abs(svm.coef_) @ np.abs(X).max(axis=0)).max() * svm.margin_
    assert width <= allowed + in_predict
    return svm.margin_ - width, svm.margin_ + width


def expanded(X, y, fit_intercept):
    """The matrix of all the leads, whose last column for each class is its intercept's."""
    points, unit = np.c_[X, np.full(len(y), float(fit_intercept))], np.eye(y.max() + 1)
    rows, rivals = np.nonzero(y[:, None] != np.arange(len(unit)))
    return ((unit[y[rows]] - unit[rivals])[:, :, None] * points[rows, None]).reshape(len(rows), -1)


def is_separable(X, y, fit_intercept):
    """By Gordan's theorem: unless some weights, not all zero, cancel the leads."""
    columns = fractions(expanded(X, y, fit_intercept).T[X.shape[1] + 1 :])
    A = np.r_[columns, -columns]
    gains = np.full(A.shape[1], Fraction(1))
    return maximize(gains, A, np.zeros(len(A), dtype=object)) is not None


def labelled(rng, X, n_classes, fit_intercept):
    """Up to so many classes, numbered from 0, that overlap, touch, nearly touch or lie apart."""
    n, d = X.shape
    planes = rng.standard_normal((n_classes, d))
    scores = (X - fit_intercept * np.median(X, axis=0)) @ planes.T
    rivals, y = np.argsort(scores, axis=1)[:, -2:].T
    if rng.random() < 0.4:
        # The nearest rows move onto a boundary, and then a little off or over it.
        leads, normals = np.diff(np.sort(scores)[:, -2:])[:, 0], planes[y] - planes[rivals]
        near = np.argsort(leads)[: rng.integers(2, 2 * n_classes * d + 2)]
        apart = rng.choice([0, 1e-13, 1e-10, 1e-6, -1e-10, -1e-6, 0.1]) * np.abs(X).max()
        X, y = X.copy(), y.copy()
        X[near] += ((apart - leads / (normals**2).sum(axis=1))[:, None] * normals)[near]
        if apart == 0:
            y[near[::2]] = rivals[near[::2]]
    if rng.random() < 0.15:
        y = rng.integers(n_classes, size=n)
    if (y == y[0]).all():
        y[rng.integers(n)] += 1
    return X, np.unique(y, return_inverse=True)[1]


def classes(rng, most):
    """Labelled points, with about `most` coefficients or fewer, and whether to fit intercepts."""
    (n, d), fit_intercept = clouds.size(rng), bool(rng.random() < 0.75)
    n_classes = rng.choice([2, 3, 4, 7, 20], p=[0.15, 0.35, 0.3, 0.17, 0.03])
    X = clouds.cloud(rng, np.clip(n, 2, 3000 // n_classes), min(d, most // n_classes))
    X, y = labelled(rng, X, n_classes, fit_intercept)
    return clouds.rescale(rng, X), y, fit_intercept


def problem(seed):
    rng = np.random.default_rng(seed)
    X, y, fit_intercept = classes(rng, 200)
    parameters = [{}, {}, {}, {}, {"eps": 1e-12}, {"eps": 1e-2}, {"r": 0.5}][rng.integers(7)]
    return rng, X, y, {"fit_intercept": fit_intercept, **parameters}


def check(seed):
    rng, X, y, parameters = problem(seed)
    lower, upper = proven_margin(X, y, clouds.stored(rng, X), **parameters)
    (n, d), fit_intercept = X.shape, parameters["fit_intercept"]
    if n <= 12 and d * y.max() <= 9 and np.abs(X).max() < 100 and (X.round() == X).all():
        assert (lower > 0) == is_separable(X, y, fit_intercept)
    if np.abs(X).max() < 100 and not (X % 1).any():
        stretched = X * 2.0 ** rng.choice([-20, 0, 20], d)
        held = clouds.stored(np.random.default_rng(seed), stretched)
        assert (proven_margin(stretched, y, held, fit_intercept)[0] > 0) == (lower > 0)

    order, scale = clouds.reordered(rng, n), rng.choice([1, 3, 1e-7])
    moved = X[order] @ clouds.rotation(rng, d)
    moved = (moved + fit_intercept * np.ptp(X) * rng.standard_normal(d)) * scale
    renamed = rng.permutation(y.max() + 1)[y[order]]
    other_lower, other_upper = proven_margin(moved, renamed, moved, fit_intercept)
    rounding = 16 * EPSILON * d * np.abs(X).max()
    assert other_lower / scale <= upper + rounding and lower <= other_upper / scale + rounding


@pytest.mark.parametrize("seed", [*range(60), *ONCE_FAILED])
def test_random_problem(seed):
    check(seed)
