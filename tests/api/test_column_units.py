"""Raw columns, such as timestamps, change neither the verdict nor the proof."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.exceptions import ConvergenceWarning

from skminmax import HardMarginSVM, MinimumEnclosingBall


def events(ticks_per_second, n=2000):
    rng = np.random.default_rng(0)
    Z, seconds = rng.normal(size=(n, 6)), np.round(rng.uniform(0, 3e7, n))
    y = Z @ rng.normal(size=6) + seconds / 3e7 > 0.5
    return np.c_[(1.7e9 + seconds) * ticks_per_second, Z], y


@pytest.mark.parametrize("multi_class", ["ovo", "joint"])
@pytest.mark.parametrize("store", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("ticks_per_second", [1e3, 1e6, 1e9])
def test_a_timestamp_in_any_unit_gives_the_same_proven_margin(ticks_per_second, store, multi_class):
    X, y = events(ticks_per_second)
    svm = HardMarginSVM(multi_class=multi_class).fit(store(X), y)
    assert svm.separable_ and svm.gap_ <= 1e-6 and svm.score(X, y) == 1
    # In seconds, the column's coefficient is already too small to count in the norm.
    assert svm.margin_ == pytest.approx(HardMarginSVM().fit(*events(1.0)).margin_, rel=2e-6)


def test_long_columns_that_hide_the_bound_are_named():
    X, y = events(1e9)
    with pytest.warns(ConvergenceWarning, match=r"columns \[0, 7\].*StandardScaler"):
        svm = HardMarginSVM().fit(np.c_[X, X[:, 0]], y)
    assert svm.separable_ and not svm.converged_ and svm.gap_ > 1e-3


def test_the_rounding_of_predict_counts_against_the_margin():
    X = np.array([[0.0, 0], [0, 1], [1, 2], [1, 3]]) + [0, 2.0**48]
    with pytest.warns(ConvergenceWarning, match=r"columns \[1\].*Subtract their means"):
        svm = HardMarginSVM().fit(X, [0, 0, 1, 1])
    assert svm.separable_ and not svm.converged_


def test_a_centre_between_two_floats_is_not_converged():
    X = np.array([[0.0, 1e16], [0, 1e16 + 2]])
    with pytest.warns(ConvergenceWarning, match="column 1. Subtract the mean"):
        ball = MinimumEnclosingBall().fit(X)
    assert not ball.converged_ and ball.radius_ * (1 - ball.gap_) <= 1 < ball.radius_
