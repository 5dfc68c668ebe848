"""Both bounds of each estimator, recomputed from its public attributes and the data."""

import numpy as np
from numpy.testing import assert_allclose

from .references import dense


def ball_bounds(model, X):
    X, weights = dense(X), model.dual_coef_
    assert weights.min() >= 0
    assert_allclose(weights.sum(), 1, rtol=1e-12)
    points = X[model.support_] - model.center_
    lower = np.sqrt(weights @ ((points - weights @ points) ** 2).sum(axis=1))
    return lower, np.linalg.norm(X - model.center_, axis=1).max()


def margin_bounds(model, X, signs):
    X, coef, dual = dense(X), model.coef_[0], model.dual_coef_[0]
    lower = (signs * (X @ coef + model.intercept_[0])).min() / np.linalg.norm(coef)
    assert (dual * signs[model.support_] >= 0).all()
    if model.fit_intercept:
        assert abs(dual.sum()) <= 1e-12 * np.abs(dual).sum()
    return lower, np.linalg.norm(dual @ X[model.support_]) / np.abs(dual).sum()


def witness_distance(weights, X, signs, fit_intercept=True):
    """The distance between the weighted class means."""
    assert weights.min() >= 0
    sums = [weights[signs > 0].sum(), weights[signs < 0].sum()] if fit_intercept else weights.sum()
    assert_allclose(sums, 1, rtol=1e-12)
    return np.linalg.norm((weights * signs) @ dense(X))


def regression_bounds(model, X, y, scale=1.0):
    X, scale = dense(X), np.broadcast_to(scale, len(y))
    penalty = model.alpha / 2 * model.coef_ @ model.coef_
    upper = np.abs((y - X @ model.coef_ - model.intercept_) / scale).max() + penalty
    assert np.abs(model.dual_coef_).sum() <= 1 + 1e-12
    weights = model.dual_coef_ / scale[model.support_]
    if model.fit_intercept:
        assert abs(weights.sum()) <= 1e-10 / scale.min()
    row_sum = weights @ X[model.support_]
    if model.alpha:
        return weights @ y[model.support_] - row_sum @ row_sum / (2 * model.alpha), upper
    assert (np.abs(row_sum) <= 1e-10 * np.abs(X).max(axis=0) / scale.min()).all()
    return weights @ y[model.support_], upper
