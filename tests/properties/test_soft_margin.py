"""The squared-hinge soft margin: its bounds, and invariance."""

import warnings
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
import pytest
from scipy.linalg import norm
from sklearn.exceptions import ConvergenceWarning

from skminmax import HardMarginSVM, NotSeparableWarning
from skminmax._solver.data import in_memory
from skminmax._solver.problems import soft_margin

from . import clouds
from .clouds import sample_weights, split
from .rational import EPSILON
from .test_joint import classes, exact_leads, exact_pull, weights_against

ONCE_FAILED = [73, 455, 845, 21241]


def as_if_large(hessian=0):
    """A context in which a few hundred rows take the paths of millions, and of wide data."""
    stack = ExitStack()
    stack.enter_context(patch.object(in_memory, "BLOCK_ROWS", 256))
    stack.enter_context(patch.multiple(soft_margin, DENSE_HESSIAN=hessian, SPARSE_HESSIAN=hessian))
    return stack


def proven_objective(X, y, weights, held, **parameters):
    """Fit, check all that the fit claims, and return bounds on the objective."""
    svm = HardMarginSVM(**parameters)
    with warnings.catch_warnings(action="ignore", category=NotSeparableWarning):
        warnings.simplefilter("ignore", ConvergenceWarning)
        svm.fit(held, y, sample_weight=None if (weights == 1).all() else weights)
    assert not svm.separable_ and svm.overlap_weights_.nnz
    costs, found, joint = svm.C * weights, svm.history_["upper"][-1], len(svm.coef_) > 1

    # Rounding the planes to the user's units may move each lead by the `slip`.
    leads, unit = exact_leads(svm, X, y)
    shortfalls = (unit.denominator - leads * unit.numerator) / unit.denominator
    shortfalls = np.where(y[:, None] == svm.classes_, -np.inf, shortfalls.astype(float))
    slip = 8 * EPSILON * (np.abs(X) @ np.abs(svm.coef_.T) + np.abs(svm.intercept_)).max()
    least, most = (costs @ (np.maximum(shortfalls + s, 0) ** 2).sum(axis=1) for s in (-slip, slip))
    penalty = norm(svm.coef_.ravel()) ** 2 / 2
    assert (penalty + least) * (1 - 1e-12) <= found <= (penalty + most) * (1 + 1e-12)

    against = weights_against(svm, y)
    pull = exact_pull(against, X, y, svm.fit_intercept)[0 if joint else 1 :]
    lower = against.sum() - (against / costs * against).sum() / 4 - (pull * pull).sum() / 2
    assert lower >= found * (1 - svm.gap_ - 1e-12)
    if not svm.converged_ or svm.gap_ > max(parameters.get("eps", 1e-6), 1e-6):
        # Only an objective that is too stiff for float64 may go unproven, and never in silence.
        assert not svm.converged_
        spread = norm(np.abs(X - X[0] * svm.fit_intercept).max(axis=0))
        assert np.sqrt(costs.sum() * y.max()) * np.sqrt(costs.max() / costs.min()) * spread > 1e8
    return lower, found * (1 + svm.gap_)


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


def margin_path(rng, X, y, parameters):
    """The Hessian as it comes, or on the span of the rows, or as a product."""
    if rng.random() < 0.25:
        return as_if_large()
    n_scores = y.max() + 1 if parameters["multi_class"] == "joint" else 1
    return as_if_large(len(X) * n_scores) if len(X) < X.shape[1] else ExitStack()


def check_margin(rng):
    X, y, weights, parameters = margin_problem(rng)
    with margin_path(rng, X, y, parameters):
        lower, upper = proven_objective(X, y, weights, clouds.stored(rng, X), **parameters)

    if rng.random() < 0.5:
        return
    # These moves are exact. A stiff objective would magnify the rounding of a rotation.
    (order, weights), scale, d = split(rng, weights), 2.0 ** rng.integers(-20, 20), X.shape[1]
    moved = X[order][:, rng.permutation(d)] * rng.choice([-scale, scale], d)
    renamed = rng.permutation(y.max() + 1)[y[order]]
    parameters |= {"C": parameters["C"] / scale**2, "r": "auto"}
    other = np.array(proven_objective(moved, renamed, weights, moved, **parameters)) * scale**2
    assert other[0] <= upper * (1 + 1e-12) and lower <= other[1] * (1 + 1e-12)


def check(seed):
    check_margin(np.random.default_rng(seed))


@pytest.mark.parametrize("seed", [*range(1, 70, 2), *ONCE_FAILED])
def test_random_problem(seed):
    check(seed)
