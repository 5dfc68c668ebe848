"""The tail of the losses on mostly zero columns, which are scaled and not whitened.

The certificate is recomputed, HiGHS checks the value, and Clarabel the tie-break.
"""

from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, normalize

from skminmax import MaxLossRegressor
from skminmax._regression import choice
from skminmax._solver.exact.caps import oracle

from ..capped import absolute_tail, tail_programme
from ..polyhedra import conic_minimum
from .test_tail_constraints import proven_objective

ONCE_FAILED = [157, 186]


def splines(rng, n):
    T = rng.uniform(0, 1, (n, rng.integers(1, 3)))
    return SplineTransformer(n_knots=80 // T.shape[1]).fit_transform(T)


def one_hot(rng, n):
    levels = [rng.integers(2, 10), 40, rng.integers(100, 300)]
    codes = np.column_stack([(count * rng.random(n) ** 2).astype(int) for count in levels])
    return OneHotEncoder(sparse_output=False).fit_transform(codes)


def words(rng, n):
    d = rng.choice([70, 150, 400])
    return normalize(rng.poisson(2 / np.arange(5, d + 5), (n, d)))


DESIGNS = [splines, one_hot, words]


def problem(seed):
    rng = np.random.default_rng(seed)
    X = DESIGNS[seed % 3](rng, rng.integers(150, 500))
    (n, d), tail = X.shape, rng.choice([0.01, 0.05, 0.3, 1])
    noise = [rng.standard_t(3, n), rng.integers(3, size=n), np.zeros(n)][rng.integers(5) % 3]
    y, weights = X @ rng.integers(-3, 4, d) + noise, rng.integers(1, rng.choice([2, 5]), n) * 1.0
    low, high = [(-np.inf, np.inf), (0, np.inf), (-1, 1)][rng.choice(3, p=[0.6, 0.2, 0.2])]
    rows = np.zeros((0, d + 1))
    if rng.random() < 0.2:  # rising coefficients, and a sum that is fixed
        rows = np.r_[np.eye(20, d + 1, 1) - np.eye(20, d + 1), [np.arange(d + 1) < 30]]
    is_sum = np.arange(len(rows)) == 20
    parameters = {"tail": tail, "alpha": rng.choice([0, 0, 0, 1e-4, 1e-2])}
    parameters["bounds"] = np.full(d, float(low)), np.full(d, float(high))
    parameters["constraints"] = LinearConstraint(rows, 3.0 * is_sum, np.where(is_sum, 3, np.inf))
    return rng, X, y, weights, parameters | {"fit_intercept": rng.random() < 0.8}


def least_squared_norm(X, y, caps, level, fit_intercept):
    """Of the coefficients whose objective is at most `level`, from Clarabel."""
    costs, A, b = tail_programme(X, y, caps, fit_intercept=fit_intercept)
    rows = LinearConstraint(sp.vstack([A, costs[None]], format="csr"), ub=np.append(b, level))
    free, squares = np.full(len(costs), np.inf), 2.0 * (np.arange(len(costs)) < X.shape[1])
    return conic_minimum(sp.diags_array(squares), 0 * costs, Bounds(-free, free), [rows])


def check(seed):
    rng, X, y, weights, parameters = problem(seed)
    held, model = sp.csr_array(X) if rng.random() < 0.7 else X, MaxLossRegressor(**parameters)
    with (
        patch.object(choice, "CHEAP_WHITENING", 0),
        patch.object(oracle, "TERMS_PER_COLUMN", dict.fromkeys([False, True], rng.choice([0, 64]))),
    ):
        value = proven_objective(model, X, y, weights, held)

    (low, high), rows = parameters["bounds"], parameters["constraints"]
    G, h = np.r_[rows.A, np.eye(X.shape[1] + 1)[:-1]], np.r_[rows.ub, high, -rows.lb, -low]
    limits = np.r_[G, -G][np.isfinite(h)], h[np.isfinite(h)]
    caps, alpha = np.minimum(weights / weights.sum() / parameters["tail"], 2), parameters["alpha"]
    least = absolute_tail(X, y, caps, alpha, limits, fit_intercept=parameters["fit_intercept"])
    assert value == pytest.approx(least, rel=2e-6, abs=1e-7)
    # Clarabel lets rows err by 1e-8, which admits splines that are far shorter and do not tie.
    if not (alpha or len(limits[1])) and DESIGNS[seed % 3] is one_hot:
        shortest = least_squared_norm(X, y, caps, value + 1e-10, parameters["fit_intercept"])
        assert model.coef_ @ model.coef_ == pytest.approx(shortest, rel=1e-4)


@pytest.mark.parametrize("seed", [*range(24), *ONCE_FAILED])
def test_random_problem(seed):
    check(seed)


def test_thousands_of_sparse_columns_are_never_whitened():
    rng = np.random.default_rng(0)
    X = OneHotEncoder().fit_transform(rng.integers([3000, 20], size=(9000, 2)))
    y = X @ rng.standard_normal(X.shape[1]) + rng.standard_t(3, 9000)
    with patch("skminmax._regression.targets.whiten", side_effect=MemoryError):
        model = MaxLossRegressor(tail=0.05).fit(X, y)
    dual, support = model.dual_coef_, model.support_
    assert np.abs(dual).sum() <= 1 + 1e-12 and np.abs(dual).max() <= (1 + 1e-12) / 450
    assert np.abs(dual @ X[support]).max() <= 1e-14
    worst = np.sort(np.abs(y - model.predict(X)))[-450:]
    assert dual @ y[support] == pytest.approx(worst.mean(), rel=1e-9)
