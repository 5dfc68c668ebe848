"""`SoftMarginSVM` with the hinge: against `SVC`, on every storage, and on awkward rows."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.svm import SVC

from skminmax import SoftMarginSVM

from ..capped import hinge, hinge_bounds


def noisy(n, d=4):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d))
    return X, np.sign(X @ np.linspace(-1, 2, d) + 0.5 + rng.standard_normal(n))


def assert_proven(model, X, signs, weights=1.0):
    lower, upper = hinge_bounds(model, X, signs, weights)
    assert_allclose(model.objective_, upper, rtol=1e-9)
    assert model.gap_ <= 1e-6 and upper - lower <= 1e-6 * upper


@pytest.mark.parametrize("C", [0.01, 1, 30])
def test_the_planes_of_three_classes_are_those_of_svc(C):
    X, y = load_iris(return_X_y=True)
    weights, parameters = np.linspace(0.5, 2, len(y)), {"C": C, "class_weight": {1: 3}}
    model = SoftMarginSVM(**parameters).fit(X, y, weights)
    peer = SVC(kernel="linear", tol=1e-10, **parameters).fit(X, y, weights)
    costs = C * weights * np.where(y == 1, 3, 1)
    for plane, (first, second) in enumerate([(0, 1), (0, 2), (1, 2)]):
        coef, signs = peer.coef_[plane], 1.0 * (y == first) - (y == second)
        losses = np.maximum(1 - signs * (X @ coef + peer.intercept_[plane]), 0) * np.abs(signs)
        # libsvm keeps its kernel in single precision. What it loses bounds its distance from ours.
        excess = coef @ coef / 2 + costs @ losses - model.objective_[plane]
        assert ((coef - model.coef_[plane]) ** 2).sum() / 2 <= excess + 1e-12
        assert excess <= 1e-3 * model.objective_[plane]
    assert np.array_equal(model.predict(X), peer.predict(X))


def test_of_intercepts_that_tie_the_middle_one_is_taken():
    model = SoftMarginSVM(C=0.01).fit([[0], [4]], [0, 1])
    assert_allclose([model.coef_[0, 0], model.intercept_[0]], [0.04, -0.08])


@pytest.mark.parametrize("r", ["auto", 0.2])
def test_every_storage_gives_the_same_plane(r, tmp_path):
    X, signs = noisy(4000)
    weights = np.random.default_rng(1).integers(3, size=len(X)) * 1.0
    np.save(tmp_path / "X.npy", X)
    coef = SoftMarginSVM().fit(X, signs, weights).coef_
    lazy = [da.from_array(part, chunks=1500) for part in (X, signs, weights)]
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    for data in lazy, (sp.csr_array(X), signs, weights), (mapped, signs, weights):
        model = SoftMarginSVM(r=r).fit(*data)
        assert_proven(model, X, signs, weights)
        assert_allclose(model.coef_, coef, atol=1e-8)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_wide_sparse_rows(fit_intercept):
    X = sp.csr_array(sp.random(1500, 1200, density=0.03, random_state=0))
    signs = np.sign(X @ np.linspace(-1, 1, 1200) + np.random.default_rng(0).standard_normal(1500))
    assert_proven(SoftMarginSVM(fit_intercept=fit_intercept).fit(X, signs), X, signs)


def test_raw_columns():
    X, signs = noisy(3000)
    X = X * [1e-3, 1, 1e4, 1e6] + [0, 2026, 1.8e9, 0]
    assert_proven(SoftMarginSVM().fit(X, signs), X, signs)


@pytest.mark.parametrize("signal", [0, 1])
def test_very_many_tied_rows_count_as_weights(signal):
    rng = np.random.default_rng(2)
    X = rng.integers(2, size=(40_000, 3)) * 1.0
    signs = np.sign(signal * X @ [1, 2, 0] - 1.2 + rng.standard_normal(len(X)))
    _, first, counts = np.unique(X @ [1, 2, 4] + 8 * signs, return_index=True, return_counts=True)
    model = SoftMarginSVM().fit(X, signs)
    assert_proven(model, X, signs)
    assert_allclose(model.objective_, hinge(X[first], signs[first], counts)[1], rtol=1e-6)


def test_a_column_that_float64_cannot_resolve_is_named():
    X = np.array([[0, 1e12], [0, np.nextafter(1e12, np.inf)]])
    with pytest.warns(ConvergenceWarning, match=r"float64 cannot close.*1 vary by little"):
        assert not SoftMarginSVM(C=1e10).fit(X, [0, 1]).converged_
