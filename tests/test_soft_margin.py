"""The soft margin, binary and joint, against its certificate in exact arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

from skminmax import HardMarginSVM
from skminmax._solver.problems import soft_margin

from .references import dense
from .test_joint import degenerate, expanded

pytestmark = pytest.mark.filterwarnings("ignore::skminmax.NotSeparableWarning")

EPSILON = np.finfo(float).eps
exact = np.vectorize(Fraction, otypes=[object])


def overlapping(seed):
    """Awkward points with a row repeated in another class, weights, and parameters."""
    X, y, given, parameters = degenerate(seed)
    rng = np.random.default_rng([seed, 1])
    if rng.random() < 0.5:
        y = (y > 0) * 1
    else:
        parameters["multi_class"] = "joint"
    rows = np.append(np.arange(len(y)), rng.integers(len(y)))
    y = np.append(y, (y[rows[-1]] + 1) % (y.max() + 1))
    weights = [np.ones(len(y)), rng.integers(1, 4, len(y)) * 1.0, 10 ** rng.uniform(-6, 6, len(y))]
    parameters["C"] = rng.choice([1e-100, 1e-12, 1e-3, 1, 1, 1e3, 1e6, 1e12, 1e100])
    return X[rows], y, given[rows], weights[rng.integers(3)], parameters


def exact_bounds(model, X, y, weights):
    """Both bounds as fractions, and how far rounding the intercepts can have moved the upper."""
    X, costs = dense(X), exact(model.C * weights)
    coef, intercept, dual = exact(model.coef_), exact(model.intercept_), exact(model.dual_coef_)
    scores, origin = exact(X) @ coef.T + intercept, X[0] * model.fit_intercept
    pull = dual @ (exact(X[model.support_]) - exact(origin))
    own = y[:, None] == model.classes_
    if len(coef) == 1:
        leads, against = scores * (2 * y[:, None] - 1), dual * (2 * y[model.support_] - 1)
    else:
        leads = np.where(own, 1, scores[own][:, None] - scores)
        against = -dual * ~own[model.support_].T
    assert against.min() >= 0
    if model.fit_intercept:
        assert np.abs(dual.sum(axis=1)).max() <= against.sum() / 10**14
    shortfalls = np.maximum(1 - leads, 0)
    upper = (coef**2).sum() / 2 + costs @ (shortfalls**2).sum(axis=1)
    lower = against.sum() - (against**2 / costs[model.support_]).sum() / 4 - (pull**2).sum() / 2
    slip = 4 * EPSILON * (np.abs(X) @ np.abs(model.coef_.T) + np.abs(model.intercept_)).max()
    noise = float(costs @ (leads < 1 + slip).sum(axis=1)) * slip**2
    return float(lower), float(upper), noise + 2 * np.sqrt(noise) * np.sqrt(float(upper))


def least_objective(X, y, given, weights, model):
    """The objective at the solution of a least-squares problem with bounded slacks."""
    joint = model.multi_class == "joint"
    scale = np.abs(dense(given) - dense(given)[0] * model.fit_intercept).max(axis=0)
    plain = np.abs(X - X[0] * model.fit_intercept).max(axis=0)
    stretch = np.append(np.where(scale > 0, plain / np.where(scale > 0, scale, 1), 1), 0)
    A, _ = expanded(X, y, model.fit_intercept)
    A, stretch = (A, np.tile(stretch, y.max() + 1)) if joint else (A[:, len(stretch) :], stretch)
    roots = np.sqrt(np.repeat(weights, y.max()))
    ridge = stretch / np.sqrt(2 * model.C)
    top = np.c_[A * roots[:, None], -np.eye(len(A))]
    matrix = np.r_[top, np.c_[np.diag(ridge), np.zeros((len(ridge), len(A)))]]
    bounds = np.r_[np.full(len(ridge), -np.inf), np.zeros(len(A))], np.inf
    x = lsq_linear(matrix, np.r_[roots, 0 * ridge], bounds, "bvls", tol=1e-14).x[: len(ridge)]
    return model.C * (((roots * np.maximum(1 - A @ x, 0)) ** 2).sum() + ((ridge * x) ** 2).sum())


@pytest.fixture
def matrix_free(monkeypatch):
    monkeypatch.setattr(soft_margin, "DENSE_HESSIAN", 0)
    monkeypatch.setattr(soft_margin, "SPARSE_HESSIAN", 0)


def check_degenerate(seed):
    X, y, given, weights, parameters = overlapping(seed)
    model = HardMarginSVM(**parameters).fit(given, y, sample_weight=weights)
    assert model.converged_
    assert not model.separable_
    lower, upper, noise = exact_bounds(model, given, y, weights)
    found = model.history_["upper"][-1]
    assert_allclose(found, upper, rtol=1e-12, atol=noise)
    assert lower >= found * (1 - model.gap_ - 1e-12)
    if model.gap_ > 1e-6:
        # No float64 weights prove more, so the answer is held against another method's.
        spread = np.abs(dense(given) - dense(given)[0] * model.fit_intercept).max()
        assert np.sqrt(model.C * weights.max() ** 2 / weights.min()) * spread > 1e10
        assert found <= least_objective(X, y, given, weights, model) * (1 + 1e-6)


@pytest.mark.parametrize("seed", range(80))
def test_degenerate_input(seed, request):
    if seed % 4 == 3:
        request.getfixturevalue("matrix_free")
    check_degenerate(seed)
