"""Chebyshev regression on mostly zero columns, which are scaled and not whitened.

The certificate is recomputed, and HiGHS and Clarabel check the value and the tie-break.
"""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, normalize

from skminmax import MaxLossRegressor

from ..regressions import check_fit, least_objective, least_squared_norm

ONCE_FAILED = [40, 79]


def additive_splines(rng):
    T = rng.uniform(0, 1, (rng.integers(1500, 2500), rng.integers(1, 4)))
    X = SplineTransformer(n_knots=120 // T.shape[1]).fit_transform(T)
    return X, np.sin(9 * T[:, 0]) * T[:, -1] + np.abs(T[:, -1] - 0.3)


def tensor_splines(rng):
    t = np.linspace(0, 1, rng.integers(36, 42))
    B = SplineTransformer(n_knots=11, degree=rng.integers(2, 4)).fit_transform(t[:, None])
    return np.kron(B, B), np.hypot(t[:, None] - rng.random(), t - rng.random()).ravel()


def one_hot(rng):
    n, levels = rng.integers(400, 900), [rng.integers(2, 10), 40, rng.integers(200, 600)]
    codes = np.column_stack([(count * rng.random(n) ** 2).astype(int) for count in levels])
    X = OneHotEncoder(sparse_output=False).fit_transform(codes)
    noise = rng.standard_normal(n) if rng.random() < 0.5 else rng.integers(3, size=n)
    return X, X @ rng.integers(-3, 4, X.shape[1]) + noise


def words(rng):
    n, d = [(130, 1500), (300, 300), (1200, 140)][rng.integers(3)]
    X = normalize(rng.poisson(3 / np.arange(5, d + 5), (n, d)))
    return X, X @ rng.standard_normal(d) + rng.choice([0, 0.5, 0.5]) * rng.standard_normal(n)


DESIGNS = [additive_splines, tensor_splines, one_hot, words]


def problem(seed):
    rng = np.random.default_rng(seed)
    X, y = DESIGNS[seed % 4](rng)
    if rng.random() < 0.2:  # rows that come twice, with other targets
        X, y = np.r_[X, X[:9]], np.r_[y, y[:9] + rng.uniform(-1, 1, 9)]
    if rng.random() < 0.2:  # a dense column in other units
        X = np.c_[X, 2000 + 30 * rng.random(len(X))]
    if rng.random() < 0.2:
        X = X * 10 ** rng.uniform(-1, 1, X.shape[1])
    parameters = {"alpha": rng.choice([0, 0, 0, 1e-5, 1e-2]), "fit_intercept": rng.random() < 0.8}
    parameters["bounds"] = [None, None, None, None, (0, np.inf), (-1, 1)][rng.integers(6)]
    if rng.random() < 0.2:  # rising coefficients, and a row that has to be met
        steps = sp.eye_array(40, X.shape[1], k=1) - sp.eye_array(40, X.shape[1])
        met = LinearConstraint(X[[7]], y[7], y[7]) if parameters["bounds"] is None else None
        parameters["constraints"] = [LinearConstraint(steps, lb=0), *[met] * (met is not None)]
    scale = rng.uniform(0.2, 5, len(y)) if rng.random() < 0.2 else np.ones(len(y))
    return rng, X, y, scale, parameters


def check(seed):
    rng, X, y, scale, parameters = problem(seed)
    held = sp.csr_array(X) if rng.random() < 0.7 else X
    model = MaxLossRegressor(**parameters).fit(held, y, residual_scale=scale)
    value = check_fit(model, X, y, scale)
    # HiGHS can take minutes on splines, but under constraints Clarabel can lose the fourth digit.
    least = least_objective(model, X, y, scale, "constraints" in parameters and not model.alpha)
    if least is None:  # HiGHS gave up
        least = least_objective(model, X, y, scale)
    assert value == pytest.approx(least, rel=2e-6, abs=1e-7)
    # Clarabel lets rows err by 1e-8 of their terms. With splines, or beside a column of years,
    # that admits models which are far shorter and do not tie.
    if not model.alpha and DESIGNS[seed % 4] in (one_hot, words) and X.max() < 100:
        shortest = least_squared_norm(model, X, y, scale, model.max_loss_ + 1e-10)
        assert model.coef_ @ model.coef_ == pytest.approx(shortest, rel=1e-4)


@pytest.mark.parametrize("seed", [*range(8), *ONCE_FAILED])
def test_random_problem(seed):
    check(seed)
