"""Dask collections of known contents, and the comparison of a fit on them with one in memory."""

import warnings

import dask.array as da
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint
from sklearn.base import clone

from skminmax import (
    HardMarginSVM,
    MaxLossRegressor,
    MinimumEnclosingBall,
    NotSeparableWarning,
    SoftMarginSVM,
)

N, D = 1200, 5


class LogCosh:
    def value(self, y, prediction):
        return np.logaddexp(prediction - y, y - prediction)

    def derivative(self, y, prediction):
        return np.tanh(prediction - y)


def features(n=N, seed=0):
    return np.random.default_rng(seed).standard_normal((n, D)) * np.arange(1, D + 1) + 10


def noise(X):
    return np.random.default_rng(1).uniform(-1, 1, len(X))


def target(X):
    return X @ np.arange(D) + noise(X)


def two_targets(X):
    return np.column_stack([target(X), X[:, 0] ** 2])


def sides(X):
    return (X[:, 0] + X[:, 1] > 20).astype(int)


def noisy_sides(X):
    return np.where(X[:, 0] + noise(X) > 10, "yes", "no")


def winners(X):
    return 10 * X[:, :3].argmax(axis=1)


def noisy_winners(X):
    return (X[:, :3] + noise(X)[:, None] * [2, 0, -2]).argmax(axis=1)


# The problems that an estimator can pose, and how its y follows from X.
PROBLEMS = {
    "ball": (MinimumEnclosingBall(), None),
    "soft-ball": (MinimumEnclosingBall(contamination=0.1), None),
    "margin": (HardMarginSVM(), sides),
    "soft-margin": (HardMarginSVM(), noisy_sides),
    "hinge": (SoftMarginSVM(), noisy_sides),
    "pairs": (HardMarginSVM(n_jobs=2), winners),
    "joint": (HardMarginSVM(multi_class="joint"), winners),
    "soft-joint": (HardMarginSVM(multi_class="joint"), noisy_winners),
    "chebyshev": (MaxLossRegressor(), target),
    "tail": (MaxLossRegressor(tail=0.1), target),
    "bounded": (MaxLossRegressor(bounds=(0.5, 3.5)), target),
    "targets": (MaxLossRegressor(alpha=0.1), two_targets),
    "squared": (MaxLossRegressor(loss="squared_error"), two_targets),
    "own-loss": (MaxLossRegressor(loss=LogCosh()), target),
}
# Those that take no `r`, or no other number of features.
MORE_PROBLEMS = {
    "kernel-hinge": (SoftMarginSVM(kernel="rbf"), noisy_sides),
    "kernel-ball": (MinimumEnclosingBall(kernel="rbf", contamination=0.1), None),
    "constrained": (
        MaxLossRegressor(bounds=(0.5, 3.5), constraints=LinearConstraint(np.ones((1, D)), 9, 9)),
        target,
    ),
}


def problem(name, n=N):
    model, make_y = (PROBLEMS | MORE_PROBLEMS)[name]
    X = features(n)
    return clone(model).set_params(eps=1e-10), X, make_y and make_y(X)


def chunked(values, rows=250):
    return None if values is None else da.from_array(values, chunks={0: rows})


def fit(model, *data, **more):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotSeparableWarning)
        return clone(model).fit(*data, **more)


def assert_same_fit(found, expected):
    assert np.all(found.converged_)
    for name in ("center_", "radius_", "coef_", "intercept_", "margin_", "max_loss_"):
        if hasattr(expected, name):
            assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-6, atol=1e-7)
    for name in ("classes_", "separable_", "n_features_in_", "support_"):
        if hasattr(expected, name):
            assert_array_equal(getattr(found, name), getattr(expected, name))
    scale = np.abs(expected.dual_coef_).max()
    assert_allclose(found.dual_coef_, expected.dual_coef_, atol=1e-4 * scale)
