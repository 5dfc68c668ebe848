"""An attack on the regressor's gap: on ill-conditioned designs, no rival model beats the bound.

Rivals are found in other bases, by HiGHS or by least squares, and evaluated without rounding.
"""

import math
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog
from sklearn.exceptions import ConvergenceWarning
from sklearn.kernel_approximation import Nystroem, RBFSampler
from sklearn.preprocessing import PolynomialFeatures, SplineTransformer, StandardScaler

from skminmax import MaxLossRegressor

from .rational import EPSILON

ONCE_FAILED = []
# The manual lets columns count as dependent if they differ by a few roundings of their entries.
FAINTEST = 16 * EPSILON


def random_features(rng, T):
    options = {"gamma": 10 ** rng.uniform(-3, 0), "random_state": int(rng.integers(2**31))}
    kind = RBFSampler if rng.random() < 0.6 else Nystroem
    return kind(n_components=int(rng.integers(5, 26)), **options).fit_transform(T)


def raw_powers(rng, T):
    degree = int(rng.integers(2, 13 if T.shape[1] == 1 else 5))
    raw = T * 10 ** rng.uniform(-2, 2) + rng.choice([0, 3, 100, 2000])
    return PolynomialFeatures(degree, include_bias=rng.random() < 0.3).fit_transform(raw)


def products_of_splines(rng, T):
    splines = SplineTransformer(n_knots=int(rng.integers(2, 5)), degree=int(rng.integers(1, 3)))
    return PolynomialFeatures(2).fit_transform(splines.fit_transform(T[:, :1]))


def narrow_band(rng, T):
    frequencies = (T[:, 0] + 1) * 10 ** rng.uniform(-1.3, 0.1)
    return np.cos(np.outer(frequencies, np.arange(1, rng.integers(4, 22))))


def timestamps(rng, T):
    start = (1.7e9 + T[:, 0] * 10 ** rng.uniform(-3, 7)) * rng.choice([1, 1e6, 1e9])
    return np.c_[start, start * (1 + T[:, -1] ** 2 * 10 ** rng.uniform(-16, -6)), np.abs(T)]


def near_copies(rng, T):
    return np.c_[T, T[:, :1] + np.cos(3 * T) * 10 ** rng.uniform(-17, -8), T.sum(axis=1)]


DESIGNS = [random_features, raw_powers, products_of_splines, narrow_band, timestamps, near_copies]


def problem(seed):
    rng = np.random.default_rng(seed)
    T = rng.uniform(-1, 1, (rng.integers(30, 120), rng.integers(1, 3)))
    X = DESIGNS[rng.choice(len(DESIGNS), p=[0.3, 0.3, 0.05, 0.15, 0.1, 0.1])](rng, T)
    if rng.random() < 0.2:
        X = StandardScaler().fit_transform(X)
    y = [np.abs(T[:, 0]), np.cos(3 * T[:, -1]), np.sin(8 * T[:, 0]) * T[:, -1]][rng.integers(3)]
    y = y + rng.choice([0, 0, 1e-4, 0.1]) * rng.uniform(-1, 1, len(y)) + rng.choice([0, 0, 1e4])
    alpha = 10 ** rng.uniform(-30, -4) if rng.random() < 0.2 else 0.0
    return rng, X, y, {"alpha": alpha, "fit_intercept": bool(rng.random() < 0.85)}


def exact_loss(A, y, model):
    """The largest residual. Products of halves of floats are exact, and so is `math.fsum`."""

    def halves(values):
        high = values * (2**27 + 1)
        high = high - (high - values)
        return high, values - high

    terms = np.hstack([a * b for a in halves(A) for b in halves(model)] + [-y[:, None]])
    return max(abs(math.fsum(row)) for row in terms.tolist())


def rivals(rng, A, y, fit_intercept):
    """Fits on the leading singular vectors of the columns, rescaled or centred in some way."""
    sizes = np.where(A.any(axis=0), np.linalg.norm(A, axis=0), 1.0)
    change = np.diag(rng.choice([1, 0.3], len(sizes)) / sizes)
    if fit_intercept and rng.random() < 0.5:
        change[-1, :-1] = -A[:, :-1].mean(axis=0) * np.diag(change)[:-1]
    wide = A.astype(np.longdouble)
    _, values, directions = np.linalg.svd((wide @ change).astype(float), full_matrices=False)
    for cut in (FAINTEST, 10 ** rng.uniform(-14, -9)):
        keep = values > cut * max(values[0], 1.0)
        basis = change @ (directions[keep].T / values[keep])
        white = (wide @ basis).astype(float)
        fit = np.linalg.lstsq(white, y, rcond=None)[0]
        yield basis @ fit
        if cut == FAINTEST:
            rest, ones = y - white @ fit, np.ones((len(y), 1))
            size = np.abs(rest).max() or 1.0
            rows, cost = np.block([[white, -ones], [-white, -ones]]), np.r_[0 * fit, 1]
            found = linprog(cost, rows, np.r_[rest, -rest] / size, bounds=(None, None))
            if found.success:
                yield basis @ (fit + size * found.x[:-1])


def check(seed):
    """Returns the model's value over the best rival's, as float64 evaluates both, and the model."""
    rng, X, y, parameters = problem(seed)
    held = sp.csr_array(X) if rng.random() < 0.15 else X
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        model = MaxLossRegressor(**parameters).fit(held, y)
    assert model.converged_ == (not caught)
    assert model.gap_ <= 1e-3 or not model.converged_
    assert model.max_loss_ == np.abs(model.predict(held) - y).max()

    # The gap is relative to the value, unless the fit counts as perfect.
    value = model.max_loss_ + model.alpha / 2 * model.coef_ @ model.coef_
    spread = np.ptp(y) if model.fit_intercept else np.abs(y).max()
    is_perfect = model.converged_ and value <= 1e-6 * spread
    claimed = value - model.gap_ * (spread if is_perfect else value)
    A, least = np.c_[X, np.full(len(y), float(model.fit_intercept))], math.inf
    for rival in rivals(rng, A, y, model.fit_intercept):
        penalty = model.alpha / 2 * rival[:-1] @ rival[:-1]
        assert claimed <= exact_loss(A, y, rival) + penalty
        least = min(least, np.abs(A @ rival - y).max() + penalty)
    return value / least, model


@pytest.mark.parametrize("seed", [*range(60), *ONCE_FAILED])
def test_no_rival_beats_the_bound(seed):
    check(seed)
