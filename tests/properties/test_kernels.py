"""Random kernel problems, whose proofs are recomputed from the inputs in extended precision."""

import warnings
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.exceptions import ConvergenceWarning

from skminmax import HardMarginSVM, MinimumEnclosingBall, NotSeparableWarning, SoftMarginSVM
from skminmax._solver.data import kernel_matrix as matrices

from ..kernels import certificates
from ..kernels.certificates import EPSILON, coefficients, extended, kernel_matrix


def laplacian(X, Z):
    X, Z = (A.toarray() if sp.issparse(A) else A for A in (X, Z))
    return np.exp(-cdist(X, Z, "cityblock") / X.shape[1])


def draw(rng):
    """Rows that are Gaussian, tied, of low rank, mostly zeros, or in clusters far apart."""
    n = int(rng.choice([2, 3, 8, 30, 90, 200, 600], p=[0.05, 0.05, 0.1, 0.3, 0.25, 0.15, 0.1]))
    d = int(rng.choice([1, 2, 5, 20, 110]))
    X, kind = rng.standard_normal((n, d)), rng.integers(5)
    if kind == 1:
        X = X.round()
    elif kind == 2:
        X = X[:, :2] @ rng.standard_normal((min(d, 2), d))
    elif kind == 3:
        X *= rng.random((n, d)) < 0.08
    score = np.sin(2 * X @ rng.standard_normal(d) / np.sqrt(d))
    signs = np.where(score + rng.choice([0, 0.5]) * rng.standard_normal(n) > 0, 1, -1)
    signs[:2] = 1, -1
    parameters = {"kernel": ["rbf", "rbf", "poly", laplacian][rng.integers(4)]}
    parameters["gamma"] = "scale" if rng.random() < 0.4 else 10 ** rng.uniform(-2, 1) / d
    if parameters["kernel"] == "poly":
        parameters |= {"degree": int(rng.integers(1, 5)), "coef0": float(rng.integers(2))}
    elif kind == 4:
        X += 10.0 ** rng.integers(1, 10) * rng.integers(3, size=(n, 1))
    if rng.random() < 0.15:
        parameters["cache_size"] = 8 * max(0.8 * n, 100) ** 2 / 2**20
    parameters["eps"] = ["auto", 1e-7, 1e-15][rng.choice(3, p=[0.6, 0.2, 0.2])]
    parameters["max_time"] = [None, 1e6][rng.integers(2)]  # with a cap, a fit starts otherwise
    weights = rng.choice([0, 0.5, 1, 3], n) if rng.random() < 0.4 else np.ones(n)
    weights[:2] = 1
    return X, signs, weights, parameters


def fit(model, X, signs, weights, rng):
    """The fit, perhaps warm, on sparse rows, or guided by single precision as large ones are.

    It warns if and only if it has not converged.
    """
    X = sp.csr_matrix(X) if rng.random() < 0.3 else X
    single = mock.patch.object(matrices, "SINGLE_ROWS", rng.choice([0, matrices.SINGLE_ROWS]))
    with single, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.simplefilter("ignore", NotSeparableWarning)
        if rng.random() < 0.2:
            model.set_params(warm_start=True).fit(X, signs, sample_weight=weights + 1)
            caught.clear()
        model.fit(X, signs, sample_weight=weights)
    messages = [str(found.message) for found in caught if found.category is ConvergenceWarning]
    assert len(messages) == (not model.converged_)
    assert all("singular" in message for message in messages)
    return model


def assert_gap(model, bounds, answer, noise):
    """The gap is true, and above eps only by what rounding, of the size `noise`, explains."""
    lower, upper = bounds[:2]
    assert abs(upper - lower) <= (model.gap_ + 8 * EPSILON) * answer
    assert lower - model.gap_ * answer <= answer * (1 + 8 * EPSILON)
    assert answer * (1 - 8 * EPSILON) <= upper + model.gap_ * answer
    assert model.gap_ <= max(1e-6, 1e3 * noise / answer)


def check_soft(model, K, signs, weights):
    bounds = certificates.soft_margin_bounds(model, K, signs, weights)
    lengths = np.sqrt(K.diagonal())
    size = np.abs(coefficients(model, len(K))) @ lengths
    noise = EPSILON * size * (size + model.C * weights @ lengths)
    assert_gap(model, bounds, getattr(model, "objective_", bounds[1]), noise)


def check_hard(model, K, signs, weights):
    lengths = np.sqrt(K.diagonal())
    if model.separable_:
        bounds = certificates.hard_margin_bounds(model, K, signs * (weights > 0))
        assert_gap(model, bounds, model.margin_, EPSILON * lengths.max() ** 2 / model.margin_)
        return
    witness = model.overlap_weights_.toarray()[0]
    assert (witness >= 0).all()
    assert not witness[weights == 0].any()
    sums = np.bincount((signs > 0) & model.fit_intercept, witness)
    assert_allclose(sums, 1, rtol=1e-12)
    x = signs * witness
    assert x @ extended(K, x) <= 1e3 * EPSILON * (witness @ lengths) ** 2
    check_soft(model, K, signs, weights)


def check_ball(model, X, K, weights):
    lower, upper, distances = certificates.ball_bounds(model, K, weights)
    noise = EPSILON * K.diagonal().max()
    if upper**2 > 1e4 * noise:
        assert_gap(model, (lower, upper), upper, noise / upper)
    assert_allclose(model.score_samples(X) ** 2, distances**2, atol=1e3 * noise)
    outside = weights[model.predict(X) < 0].sum()
    assert outside <= model.contamination * weights.sum() * (1 + 1e-9)


def check(seed):
    rng = np.random.default_rng(seed)
    X, signs, weights, parameters = draw(rng)
    if seed % 3 == 0:
        model = MinimumEnclosingBall(contamination=rng.choice([0, 0.05, 0.5]), **parameters)
    else:
        parameters |= {"fit_intercept": bool(rng.random() < 0.75), "C": 10 ** rng.uniform(-3, 4)}
        loss = ["hinge", "squared_hinge"][rng.integers(2)]
        is_soft = seed % 3 == 1
        model = SoftMarginSVM(loss=loss, **parameters) if is_soft else HardMarginSVM(**parameters)
    K = kernel_matrix(model, X, weights, by_differences=True)
    if seed % 3 and rng.random() < 0.15:
        X, model.kernel = K, "precomputed"
    fit(model, X, signs, weights, rng)
    if seed % 3 == 0:
        return check_ball(model, X, K, weights)
    x = coefficients(model, len(X))
    scores = extended(K, x).astype(float) + model.intercept_[0]
    noise = EPSILON * (K.diagonal().max() * np.abs(x).sum() + abs(model.intercept_[0]))
    assert_allclose(model.decision_function(X), scores, rtol=0, atol=100 * noise)
    (check_soft if seed % 3 == 1 else check_hard)(model, K, signs, weights)


@pytest.mark.parametrize("seed", range(60))
def test_kernels(seed):
    check(seed)
