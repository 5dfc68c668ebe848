"""The proofs of kernel fits, recomputed from the inputs with scikit-learn's pairwise kernels."""

import numpy as np
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import pairwise_kernels

EPSILON = np.finfo(float).eps


def kernel_matrix(model, X, weights=None, by_differences=False):
    """K as the model's parameters give it. `by_differences` keeps digits far from the origin."""
    if callable(model.kernel):
        return model.kernel(X, X)
    if model.kernel == "precomputed":
        return X
    X = (X.toarray() if sp.issparse(X) else X).astype(float)
    gamma = model.gamma
    if isinstance(gamma, str):
        mean = np.average(X.mean(axis=1), weights=weights)
        variance = np.average(((X - mean) ** 2).mean(axis=1), weights=weights)
        gamma = 1 / X.shape[1] / (variance or 1 / X.shape[1] if gamma == "scale" else 1)
    if by_differences and model.kernel == "rbf":
        return np.exp(-gamma * cdist(X, X, "sqeuclidean"))
    parameters = {"gamma": gamma, "degree": model.degree, "coef0": model.coef0}
    return pairwise_kernels(X, metric=model.kernel, filter_params=True, **parameters)


def coefficients(model, n, plane=0):
    x = np.zeros(n)
    x[model.support_] = np.atleast_2d(model.dual_coef_)[plane]
    return x


def extended(K, x):
    return K.astype(np.longdouble) @ x


def hard_margin_bounds(model, K, signs, plane=0):
    """The model's margin, and the bound on any margin. Rows of other classes have the sign 0."""
    x = coefficients(model, len(K), plane)
    assert (x * signs >= 0).all()
    assert not x[signs == 0].any()
    scores = extended(K, x)
    lower = (signs * (scores + model.intercept_[plane]))[signs != 0].min() / np.sqrt(x @ scores)
    if model.fit_intercept:
        means = np.where(signs > 0, x / x[signs > 0].sum(), -x / x[signs < 0].sum()) / 2
    else:
        means = x / np.abs(x).sum()
    return float(lower), float(np.sqrt(means @ extended(K, means)))


def soft_margin_bounds(model, K, signs, weights=1.0, plane=0):
    """The dual bound of the model's weights, and the objective that it attains."""
    x, prices = coefficients(model, len(K), plane), model.C * weights * np.abs(signs)
    a, scores = x * signs, extended(K, x)
    assert (a >= 0).all()
    assert not x[prices == 0].any()
    if model.fit_intercept:
        assert abs(x.sum()) <= 1e-12 * a.sum()
    losses = np.maximum(1 - signs * (scores + model.intercept_[plane]), 0)
    lower = a.sum() - x @ scores / 2
    if getattr(model, "loss", "squared_hinge") == "hinge":
        assert (a <= prices * (1 + 4 * EPSILON)).all()
    else:
        losses, lower = losses**2, lower - (a[a > 0] ** 2 / prices[a > 0]).sum() / 4
    return float(lower), float(x @ scores / 2 + prices @ losses)


def ball_bounds(model, K, weights=None):
    """The deviation under the model's weights, the value that its centre attains, and distances."""
    x = coefficients(model, len(K))
    weights = np.ones(len(K)) if weights is None else weights
    scores = extended(K, x)
    squares = np.maximum(K.diagonal() - 2 * scores + x @ scores, 0).astype(float)
    assert (x >= 0).all()
    assert_allclose(x.sum(), 1, rtol=1e-12)
    caps = weights / weights.sum() / model.contamination if model.contamination else weights > 0
    assert (x <= caps * (1 + 1e-14)).all()
    order = np.argsort(-squares)
    worst = np.diff(np.minimum(np.cumsum(caps[order]), 1), prepend=0)
    return np.sqrt(x @ squares), np.sqrt(worst @ squares[order]), np.sqrt(squares)


def assert_proven(bounds, answer, gap, eps=1e-6):
    """The recomputed bounds hold the answer, and are no farther apart than the model says."""
    lower, upper = bounds[:2]
    assert gap <= eps
    assert abs(upper - lower) <= (gap + 4 * EPSILON) * answer
    assert lower - gap * answer <= answer <= upper + gap * answer
