"""Regression on nearly dependent columns: a good model, a true gap, and advice that works."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.kernel_approximation import RBFSampler
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer

from skminmax import MaxLossRegressor


def loss_on_leading_directions(X, y, cut):
    """The largest error of a float64 model that uses only the larger singular values."""
    centred = X - X.mean(axis=0)
    _, values, directions = np.linalg.svd(centred, full_matrices=False)
    keep = values > cut * values[0]
    basis = directions[keep].T / values[keep]
    return np.ptp(X @ (basis @ MaxLossRegressor().fit(centred @ basis, y).coef_) - y) / 2


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
def test_random_features(container):
    T = np.random.default_rng(1).uniform(-1, 1, (1000, 2))
    X = RBFSampler(gamma=0.02, n_components=60, random_state=1).fit_transform(T)
    y = np.abs(T[:, 0]) + np.sin(3 * T[:, 0] * T[:, 1])
    with pytest.warns(ConvergenceWarning, match=r"Columns \d+, .* nearly dependent.* PCA"):
        model = MaxLossRegressor().fit(container(X), y)
    assert model.max_loss_ == np.abs(model.predict(container(X)) - y).max()
    assert 0 < model.max_loss_ * (1 - model.gap_) <= loss_on_leading_directions(X, y, 1e-15)
    assert model.max_loss_ <= 1.01 * loss_on_leading_directions(X, y, 1e-12)
    assert MaxLossRegressor().fit(PCA(svd_solver="full").fit_transform(X), y).gap_ < 1e-6
    assert MaxLossRegressor(alpha=1e-9).fit(container(X), y).gap_ < 1e-6


@pytest.mark.parametrize("degree", [6, 9])
def test_raw_powers_are_told_to_subtract_the_mean(degree):
    year = np.linspace(1990, 2024, 500)[:, None]
    y, powers = np.sin(year[:, 0] / 4), PolynomialFeatures(degree)
    with pytest.warns(ConvergenceWarning, match=r"Columns \d, \d.* Subtract the mean"):
        model = MaxLossRegressor().fit(powers.fit_transform(year), y)
    assert not model.converged_ and model.gap_ > 1e-3
    assert MaxLossRegressor().fit(powers.fit_transform(year - year.mean()), y).gap_ < 1e-9


def test_powers_that_float64_can_still_evaluate_converge():
    year = np.linspace(1990, 2024, 500)[:, None]
    y, powers = np.sin(year[:, 0] / 4), PolynomialFeatures(4)
    model = MaxLossRegressor().fit(powers.fit_transform(year), y)
    centred = MaxLossRegressor().fit(powers.fit_transform(year - 2007), y)
    assert model.converged_ and model.gap_ < 1e-5
    assert_allclose(model.max_loss_, centred.max_loss_, rtol=1e-5)


def test_a_difference_in_the_last_digits_is_used():
    t, z = np.random.default_rng(0).uniform(-1, 1, (2, 300))
    X = np.c_[t, t**2, t + 1e-14 * z]
    with pytest.warns(ConvergenceWarning, match="Columns 0, 2 are"):
        model = MaxLossRegressor().fit(X, z)
    rival = np.abs(X @ [-1e14, 0, 1e14] - z).max()
    assert model.max_loss_ * (1 - model.gap_) <= rival and model.max_loss_ < 2 * rival


def test_a_timestamp_is_named():
    t, noise = np.random.default_rng(0).uniform(0, 1, (2, 300))
    X, y = np.c_[t**2, 1.7e18 + 1e7 * t], t + 1e-4 * noise
    with pytest.warns(ConvergenceWarning, match="Column 1 varies .* Subtract its mean"):
        model = MaxLossRegressor().fit(X, y)
    centred = MaxLossRegressor().fit(X - X.mean(axis=0), y)
    assert model.max_loss_ * (1 - model.gap_) <= centred.max_loss_ and centred.gap_ < 1e-9


def test_the_rounding_of_dependent_columns_is_no_signal():
    T = np.random.default_rng(0).uniform(0, 1, (400, 2))
    model = MaxLossRegressor().fit(SplineTransformer().fit_transform(T), np.abs(T - 0.5).sum(1))
    assert model.gap_ < 1e-10 and np.abs(model.coef_).max() < 10
