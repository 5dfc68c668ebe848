"""The hinge on columns such as raw timestamps, whose coefficients cost next to no penalty."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.exceptions import ConvergenceWarning

from skminmax import HardMarginSVM, SoftMarginSVM

from ..references import quadratic_programme


def draw(seed, n_long=1):
    rng = np.random.default_rng(seed)
    short, times = rng.normal(size=(150, 3)), rng.uniform(1.6, 1.7, (150, n_long))
    scores = short[:, 0] + 30 * (times[:, 0] - 1.65) + rng.normal(size=150)
    return short, times, np.where(scores > 0, 1.0, -1.0)


def unpenalised(short, free, signs, C):
    """The least objective by Clarabel, if the coefficients of the `free` columns cost nothing."""
    n, rows = len(signs), -signs[:, None] * np.c_[short, free]
    A = sp.bmat([[rows, -sp.eye(n)], [None, -sp.eye(n)]])
    curvature = np.r_[np.ones(short.shape[1]), np.zeros(free.shape[1] + n)]
    linear = np.r_[np.zeros(rows.shape[1]), np.full(n, C)]
    return quadratic_programme(curvature, linear, A, np.r_[-np.ones(n), np.zeros(n)])[1]


def assert_proves(model, best):
    assert model.converged_ and model.gap_ <= 1e-6
    assert model.objective_ * (1 - model.gap_) <= best * (1 + 1e-8)
    assert model.objective_ == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("unit", [1e12, 1e15, 1e18])
def test_timestamps_in_any_unit(seed, unit):
    short, times, signs = draw(seed, n_long=1 + seed % 3)
    C, fit_intercept = [1.0, 100.0][seed % 2], seed < 6
    X = np.c_[short, times * unit]
    model = SoftMarginSVM(C=C, fit_intercept=fit_intercept)
    model.fit(sp.csr_array(X) if seed % 4 == 3 else X, signs)
    free = np.c_[times - 1.65, np.ones(len(X))] if fit_intercept else times
    assert_proves(model, unpenalised(short, free, signs, C))


def test_every_column_is_long():
    short, _, signs = draw(0)
    best = unpenalised(short[:, :0], np.c_[short, np.ones(len(short))], signs, 1.0)
    assert_proves(SoftMarginSVM().fit(short * 1e100, signs), best)


def test_a_long_column_that_separates_is_not_taken_for_cancelled():
    short, times, _ = draw(1)
    times, signs = times * 1e15, np.where(times[:, 0] > 1.65, 1.0, -1.0)
    model = SoftMarginSVM().fit(np.c_[short, times], signs)
    width = times[signs > 0].min() - times[signs < 0].max()
    assert model.objective_ * (1 - model.gap_) <= 2 / width**2 * (1 + 1e-9)
    assert model.objective_ == pytest.approx(2 / width**2, rel=1e-6)


@pytest.mark.parametrize("n", [200, 5000])
@pytest.mark.parametrize("C", [1e10, 1e20, 1e30, 1e100])
def test_a_huge_c_gives_the_hard_margin(n, C):
    X = np.random.default_rng(0).normal(size=(n, 5))
    y = X[:, 0] + X[:, 1] > 0
    assert_proves(SoftMarginSVM(C=C).fit(X, y), HardMarginSVM().fit(X, y).margin_ ** -2 / 2)


def test_equal_long_columns_get_a_true_gap_and_are_named():
    short, times, signs = draw(2)
    with pytest.warns(ConvergenceWarning, match="column [34]"):
        model = SoftMarginSVM().fit(np.c_[short, times * 1e18, times * 1e18], signs)
    best = unpenalised(short, np.c_[times - 1.65, np.ones(len(short))], signs, 1.0)
    assert model.objective_ * (1 - model.gap_) <= best * (1 + 1e-8)
