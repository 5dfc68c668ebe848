"""The squared-hinge soft margin: its bounds, a reference solver, and invariance."""

import warnings
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
import pytest
from scipy.linalg import norm
from scipy.optimize import lsq_linear
from sklearn.exceptions import ConvergenceWarning

from skminmax import HardMarginSVM, NotSeparableWarning, SoftMarginSVM
from skminmax._solver.data import in_memory
from skminmax._solver.exact.newton import system

from . import clouds
from .clouds import sample_weights, split
from .rational import EPSILON
from .test_joint import classes, exact_leads, exact_row_sum, expanded, weights_against

ONCE_FAILED = [455, 845, 21241, 201158, 201235, 200705]
REFERENCE_TERMS = 100


def as_if_large():
    """A context in which a few hundred rows take the paths of millions, and of wide data."""
    stack = ExitStack()
    stack.enter_context(patch.object(in_memory, "BLOCK_ROWS", 256))
    stack.enter_context(patch.multiple(system, CHEAP_FACTOR=0, CALL=30, UPDATED_WORK=0))
    return stack


def least_objective(X, y, costs, fit_intercept, joint):
    """An upper bound on the objective, from SciPy's least squares with bounded slacks."""
    X = X - X[0] * fit_intercept
    extents = np.where(X.any(axis=0), np.abs(X).max(axis=0), 1.0)
    A, ridge = expanded(X / extents, y, fit_intercept), np.append(1 / extents, 0)
    A, ridge = (A, np.tile(ridge, y.max() + 1)) if joint else (A[:, len(ridge) :], ridge)
    roots, ridge = (
        np.sqrt(np.repeat(costs / costs.max(), y.max())),
        ridge / np.sqrt(2 * costs.max()),
    )
    top = np.c_[A * roots[:, None], -np.eye(len(A))]
    matrix = np.r_[top, np.c_[np.diag(ridge), np.zeros((len(ridge), len(A)))]]
    bounds = np.r_[np.full(len(ridge), -np.inf), np.zeros(len(A))], np.inf
    with np.errstate(all="ignore"):
        x = lsq_linear(matrix, np.r_[roots, 0 * ridge], bounds, "bvls", tol=1e-14).x[: len(ridge)]
        shortfalls = np.maximum(1 - A @ x + 8 * EPSILON * np.abs(A) @ np.abs(x), 0)
        return costs.max() * (((roots * shortfalls) ** 2).sum() + ((ridge * x) ** 2).sum())


def proven_objective(X, y, weights, held, kind=HardMarginSVM, **parameters):
    """Fit, check all that the fit claims, and return bounds on the objective."""
    svm = kind(**parameters) if kind is HardMarginSVM else kind(loss="squared_hinge", **parameters)
    with warnings.catch_warnings(action="ignore", category=NotSeparableWarning):
        warnings.simplefilter("ignore", ConvergenceWarning)  # so that the bounds are checked first
        svm.fit(held, y, sample_weight=None if (weights == 1).all() else weights)
    assert kind is SoftMarginSVM or (not svm.separable_ and svm.overlap_weights_.nnz)
    costs, found, joint = svm.C * weights, svm.history_["upper"][-1], len(svm.coef_) > 1

    # Evaluating the planes on the raw rows may move each lead by the `error`.
    leads, unit = exact_leads(svm, X, y)
    shortfalls = (unit.denominator - leads * unit.numerator) / unit.denominator
    shortfalls = np.where(y[:, None] == svm.classes_, -np.inf, shortfalls.astype(float))
    error = 8 * EPSILON * (np.abs(X) @ np.abs(svm.coef_.T) + np.abs(svm.intercept_)).max()
    least, exact, most = (
        norm(svm.coef_.ravel()) ** 2 / 2 + costs @ (np.maximum(shortfalls + s, 0) ** 2).sum(axis=1)
        for s in (-error, 0, error)
    )
    assert least * (1 - 1e-12) <= found <= most * (1 + 1e-12)
    assert abs(exact - found) <= (svm.gap_ + 1e-12) * found

    # The listed weights are those of the proof, rounded. Their row sum can move by its `rounding`.
    against = weights_against(svm, y)
    row_sum = np.abs(exact_row_sum(against, X, y, svm.fit_intercept)[0 if joint else 1 :]).astype(
        float
    )
    centred = X - X[against.sum(axis=0).argmax()] * svm.fit_intercept
    rounding = 4 * EPSILON * against.sum(axis=0) @ np.abs(centred)
    row_sum = np.maximum(row_sum - rounding, 0)
    lower = against.sum() - (against / costs * against).sum() / 4 - norm(row_sum.ravel()) ** 2 / 2
    assert lower >= found * (1 - svm.gap_ - 1e-12)
    if len(y) * y.max() <= REFERENCE_TERMS:
        rival = least_objective(X, y, costs, svm.fit_intercept, joint)
        assert not rival < found * (1 - svm.gap_ - 1e-12)

    # A gap above eps has to be within what rounding does to the planes or to the weights.
    assert svm.converged_, f"The bounds are true, but their gap is {svm.gap_:.2g}."
    unresolved = min((most - least) / found + min(norm(rounding) / found**0.5, 1) ** 2, 1e-3)
    assert svm.gap_ <= max(parameters.get("eps", 1e-6), 1e-6, unresolved)
    return found * (1 - svm.gap_), found * (1 + svm.gap_)


def margin_problem(rng):
    """Classes that overlap for sure, since one row is in two of them."""
    X, y, fit_intercept = classes(rng, 100)
    parameters = [{}, {}, {}, {}, {"eps": 1e-12}, {"eps": 1e-2}, {"r": 0.5}][rng.integers(7)]
    parameters |= {"fit_intercept": fit_intercept, "multi_class": rng.choice(["ovo", "joint"])}
    natural = (np.abs(X - X[0] * fit_intercept).max() or 1.0) ** -2.0
    suited = np.clip(natural * 10.0 ** rng.choice([-6, -2, 0, 2, 4, 8]), 1e-210, 1e210)
    parameters["C"] = rng.choice([suited, 1, 1e-100, 1e100], p=[0.7, 0.24, 0.03, 0.03])
    y = y if parameters["multi_class"] == "joint" else y % 2
    twin = rng.integers(len(y))
    X, y = np.r_[X, X[[twin]]], np.append(y, (y[twin] + 1) % (y.max() + 1))
    return X, y, sample_weights(rng, len(y)), parameters


def check(seed):
    rng = np.random.default_rng(seed)
    X, y, weights, parameters = margin_problem(rng)
    with as_if_large() if rng.random() < 0.25 else ExitStack():
        lower, upper = proven_objective(X, y, weights, clouds.stored(rng, X), **parameters)

    if rng.random() < 0.25 and y[-1] in y[:-1]:
        # Without its twin, the last row may leave the classes separable.
        proven_objective(X[:-1], y[:-1], weights[:-1], X[:-1], SoftMarginSVM, **parameters)
    if rng.random() < 0.5:
        return
    # These moves are exact. A weak penalty would magnify the rounding of a rotation.
    (order, weights), scale, d = split(rng, weights), 2.0 ** rng.integers(-20, 20), X.shape[1]
    moved = X[order][:, rng.permutation(d)] * rng.choice([-scale, scale], d)
    renamed = rng.permutation(y.max() + 1)[y[order]]
    parameters |= {"C": parameters["C"] / scale**2, "r": "auto"}
    other = proven_objective(moved, renamed, weights, moved, SoftMarginSVM, **parameters)
    assert other[0] * scale**2 <= upper * (1 + 1e-12) and lower <= other[1] * scale**2 * (1 + 1e-12)


@pytest.mark.parametrize("seed", [*range(120), *ONCE_FAILED])
def test_random_problem(seed):
    check(seed)
