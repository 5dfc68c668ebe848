"""The soft margin on inputs of its own. Random ones are in `properties.test_soft_margin`."""

import itertools
import tracemalloc
import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear
from sklearn.exceptions import ConvergenceWarning
from sklearn.svm import LinearSVC

from skminmax import HardMarginSVM, SoftMarginSVM
from skminmax._solver.budget import Budget
from skminmax._solver.data import in_memory

from ..properties.test_soft_margin import proven_objective
from .test_joint import soft_bounds

pytestmark = pytest.mark.filterwarnings("ignore::skminmax.NotSeparableWarning")


def test_wide_sparse_rows_need_no_matrix():
    rng, (n, d) = np.random.default_rng(0), (520, 20_000)
    columns = (d * rng.random(20 * n) ** 6).astype(np.int32)
    rows = np.arange(20 * n, dtype=np.int32) % n
    X = sp.csr_matrix((rng.random(20 * n), (rows, columns)), shape=(n, d))
    X, y = sp.vstack([X, X[:5]], format="csr"), np.r_[np.arange(n), np.arange(5) + 1] % 2
    tracemalloc.start()
    model = HardMarginSVM(fit_intercept=False, eps=1e-12).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.converged_ and not model.separable_
    assert peak < 8 * n * d / 2
    peer = LinearSVC(fit_intercept=False, dual=True, tol=1e-9, random_state=0).fit(X, y)
    assert_allclose(model.coef_, peer.coef_, atol=1e-5)


@pytest.mark.parametrize("multi_class", ["ovo", "joint"])
@pytest.mark.parametrize("offset", [1e5, 1e7])
def test_rows_far_from_the_origin_are_proven_without_an_intercept(multi_class, offset):
    """Here the scores cancel, and their rounding spoils the dual weights of any float64 plane."""
    rng = np.random.default_rng(1)
    X = rng.normal(size=(60, 3))
    y = (X[:, 0] - X[:, 1] + rng.normal(size=60) > 0) * 1
    X += offset
    parameters = {"fit_intercept": False, "multi_class": multi_class}
    lower, upper = proven_objective(X, y, np.ones(60), X, **parameters)
    assert upper - lower <= 1e-6 * upper


@pytest.mark.parametrize("multi_class", ["ovo", "joint"])
@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
def test_a_few_long_rows_of_raw_counts_take_few_passes(multi_class, container):
    rng, d = np.random.default_rng(2), 2100
    trends = rng.normal(size=(30, 3)) @ rng.normal(size=(3, d))
    X = np.exp(trends / 2 + rng.normal(size=(30, d)) / 2 + 2 * rng.normal(size=d))
    X[1], y = X[0], np.arange(30) % (3 if multi_class == "joint" else 2)
    model = HardMarginSVM(multi_class=multi_class).fit(container(X), y)
    assert model.gap_ < 1e-9
    assert model.n_passes_ < 200


@pytest.mark.parametrize(("scale", "C"), [(1e100, 1.0), (1.0, 1e100)])
def test_an_objective_whose_penalty_is_below_rounding_is_proven(scale, C):
    rng = np.random.default_rng(3)
    X = rng.normal(size=(40, 3))
    signs = np.sign(X[:, 0] + rng.normal(size=40))
    model = HardMarginSVM(C=C).fit(X * scale, signs)
    assert model.converged_ and model.gap_ <= 1e-6
    A = np.c_[signs[:, None] * np.c_[X, np.ones(40)], -np.eye(40)]
    x = lsq_linear(A, np.ones(40), (np.r_[[-np.inf] * 4, np.zeros(40)], np.inf), "bvls").x
    assert_allclose(np.append(model.coef_ * scale, model.intercept_), x[:4], rtol=1e-9)


@pytest.mark.parametrize("scheme", ["ovo", "joint"])
def test_a_minimiser_that_float64_cannot_hold_gets_true_bounds_and_a_warning(scheme):
    """So large a C would part the first two rows, which are neighbouring floats."""
    X = 1e6 + np.array([[0.0], [np.spacing(1e6)], [0], [2]])
    with pytest.warns(ConvergenceWarning, match=r"columns \[0\].*Lower C"):
        model = SoftMarginSVM(loss="squared_hinge", C=1e100, multi_class=scheme)
        model.fit(X, [0, 1, 1, 1])
    # The two equal rows cost 1 each under the best plane, and the others nothing.
    assert not model.converged_ and model.objective_ * (1 - model.gap_) <= 2e100 < model.objective_


@pytest.mark.parametrize("seed", range(4))
def test_a_factor_that_rounding_has_spoilt_does_not_zigzag(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(30, 6))
    y = (X @ rng.normal(size=6) > 0) * 1
    X, y = np.r_[X, X[:1]] + 1e9, np.append(y, 1 - y[0])
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model = HardMarginSVM(fit_intercept=False, C=1e100).fit(X, y)
    assert model.n_passes_ < 600


@pytest.mark.parametrize("polls", [0, 1, 5, 9, 14, 22, 40])
def test_a_stop_in_the_middle_of_a_pass_leaves_true_bounds(polls, monkeypatch):
    rng = np.random.default_rng(4)
    X = rng.normal(size=(400, 3))
    y = (X + rng.normal(size=(400, 3))).argmax(axis=1)
    count, interrupted = itertools.count(), Budget.interrupted

    def clock(budget):
        if next(count) >= polls:
            budget.settings = replace(budget.settings, deadline=0.0)
        return interrupted(budget)

    least = proven_objective(X, y, np.ones(400), X, multi_class="joint")[1]
    monkeypatch.setattr(in_memory, "BLOCK_ROWS", 100)
    monkeypatch.setattr("skminmax._solver.budget.GRACE", 0.0)
    monkeypatch.setattr(Budget, "interrupted", clock)
    with pytest.warns(ConvergenceWarning, match="max_time"):
        model = SoftMarginSVM(loss="squared_hinge", multi_class="joint").fit(X, y)
    lower, upper = soft_bounds(model, X, y, np.ones(400))
    assert lower <= least <= upper
    assert_allclose([lower, upper], [model.history_[key][-1] for key in ("lower", "upper")])
