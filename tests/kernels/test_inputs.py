"""Kernel fits on every storage, on hard inputs and on bad ones."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.datasets import make_circles, make_moons
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics.pairwise import euclidean_distances, rbf_kernel, sigmoid_kernel

from skminmax import (
    HardMarginSVM,
    MinimumEnclosingBall,
    NotSeparableError,
    NotSeparableWarning,
    SoftMarginSVM,
)

from .certificates import assert_proven, hard_margin_bounds, kernel_matrix, soft_margin_bounds

MODELS = [
    HardMarginSVM(kernel="rbf"),
    SoftMarginSVM(kernel="poly", coef0=1.0),
    MinimumEnclosingBall(kernel="rbf", contamination=0.1),
]
each_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)


@pytest.fixture(scope="module")
def counts():
    rng = np.random.default_rng(0)
    X = rng.integers(1, 9, (150, 120)) * (rng.random((150, 120)) < 0.07)
    return X.astype(float), rng.integers(3, size=150), rng.integers(4, size=150)


def stored(storage, X, tmp_path):
    if storage.startswith("dask"):
        lazy = pytest.importorskip("dask.array").from_array(X, chunks=(64, -1))
        return lazy.map_blocks(sp.csr_matrix) if storage == "dask of csr" else lazy
    if storage.startswith("memmap"):
        np.save(tmp_path / "X.npy", X.astype(storage.split()[1]))
        return np.load(tmp_path / "X.npy", mmap_mode="r")
    return {"csr": sp.csr_array, "coo": sp.coo_matrix, "fortran": np.asfortranarray}[storage](X)


@each_model
@pytest.mark.parametrize(
    "storage", ["csr", "coo", "fortran", "memmap float32", "memmap uint8", "dask", "dask of csr"]
)
def test_every_storage_gives_the_same_model(model, storage, counts, tmp_path):
    X, y, weights = counts
    other = stored(storage, X, tmp_path)
    dense, model = (clone(model).fit(rows, y, sample_weight=weights) for rows in (X, other))
    assert_array_equal(model.support_, dense.support_)
    assert sp.issparse(model.support_vectors_) == (storage in ("csr", "coo", "dask of csr"))
    for fitted, rows in [(model, other), (model, X), (dense, other)]:
        scores = fitted.decision_function(rows)
        assert hasattr(scores, "compute") == hasattr(rows, "compute")
        assert_allclose(np.asarray(scores), dense.decision_function(X), atol=1e-9)


@pytest.mark.parametrize("storage", ["csr", "memmap float64", "dask"])
def test_a_precomputed_matrix_on_every_storage(storage, counts, tmp_path):
    X, y, weights = counts
    K = stored(storage, rbf_kernel(X, gamma=0.003), tmp_path)
    model = SoftMarginSVM(kernel="precomputed").fit(K, y, sample_weight=weights)
    direct = SoftMarginSVM(kernel="rbf", gamma=0.003).fit(X, y, sample_weight=weights)
    assert_allclose(np.asarray(model.decision_function(K)), direct.decision_function(X), atol=1e-9)


def test_a_lazy_prediction_waits_and_outlives_the_fit(counts):
    X, y, _ = counts
    reads = []
    lazy = stored("dask", X, None).map_blocks(lambda rows: reads.append(1) or rows, meta=X[:0])
    model = SoftMarginSVM(kernel="rbf").fit(X, y)
    expected, scores = model.decision_function(X), model.decision_function(lazy)
    assert not reads
    model.fit(X[:50], y[:50])
    assert_allclose(scores.compute(), expected, atol=1e-12)


def peak_megabytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


def test_memory_is_bounded_in_fit_and_predict():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((3000, 50)), rng.integers(2, size=3000)
    model = SoftMarginSVM(kernel="rbf", C=0.01, cache_size=2, eps=1e-3)
    assert peak_megabytes(lambda: model.fit(X, y)) < 30  # the matrix has 69
    many = np.tile(X, (5, 1))
    assert len(model.support_) > 2500
    assert peak_megabytes(lambda: model.predict(many)) < 30  # and this one 300


@each_model
def test_a_cache_too_small_for_the_free_rows_gives_the_same_answer(model, counts):
    X, y, _ = counts
    small, large = (clone(model).set_params(cache_size=size).fit(X, y > 0) for size in (0.01, 10))
    assert small.converged_
    assert_allclose(small.history_["upper"][-1], large.history_["upper"][-1], rtol=1e-6)


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("shifts", [[2.0**31], [0, 2.0**12], [-(2.0**40), 0, 2.0**31]])
def test_distances_lose_no_digits_far_from_the_origin(container, shifts):
    X, y = make_moons(60, noise=0.1, random_state=0)
    X = np.round(X * 1024) / 1024
    near = np.concatenate([X + 64 * copy for copy in range(len(shifts))])
    far, y = container(np.concatenate([X + shift for shift in shifts])), np.tile(y, len(shifts))
    model, reference = (HardMarginSVM(kernel="rbf", gamma=2.0).fit(rows, y) for rows in (far, near))
    assert_allclose(model.margin_, reference.margin_, rtol=1e-12)
    assert_allclose(model.decision_function(far), reference.decision_function(near), atol=1e-11)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_equal_rows_with_different_labels_are_the_witness(fit_intercept):
    X, y = make_moons(700, noise=0.3, random_state=0)
    X[650], y[[7, 650]] = X[7], [0, 1]
    model = HardMarginSVM(kernel="rbf", gamma=50, fit_intercept=fit_intercept)
    with pytest.raises(NotSeparableError, match="rows 7 and 650 are equal") as caught:
        model.set_params(on_inseparable="raise").fit(X, y)
    assert_array_equal(np.flatnonzero(caught.value.weights), [7, 650])


def test_a_polynomial_of_too_low_a_degree_does_not_separate():
    X = np.arange(-2.0, 3)[:, None]
    signs = np.array([1, -1, 1, -1, 1])
    with pytest.warns(NotSeparableWarning, match="feature space.*degree"):
        model = HardMarginSVM(kernel="poly", degree=3, coef0=1.0).fit(X, signs)
    assert not model.separable_
    # The fourth difference is the only one that cancels every cubic.
    assert_allclose(model.overlap_weights_.toarray()[0], np.array([1, 4, 6, 4, 1]) / 8, atol=1e-7)
    bounds = soft_margin_bounds(model, kernel_matrix(model, X), signs)
    assert_proven(bounds, model.history_["upper"][-1], model.gap_)
    assert model.set_params(degree=4).fit(X, signs).separable_


def test_a_thin_margin_has_a_true_gap_and_a_warning_that_names_gamma():
    X, y = make_circles(100, noise=0.02, random_state=0)
    with pytest.warns(ConvergenceWarning, match="raise gamma"):
        model = HardMarginSVM(kernel="rbf", gamma=5e-6).fit(X, y)
    K = np.exp(np.longdouble(-5e-6) * euclidean_distances(X, squared=True))
    assert model.separable_
    assert_proven(hard_margin_bounds(model, K, 2 * y - 1), model.margin_, model.gap_, eps=0.5)


@pytest.mark.parametrize("model", [HardMarginSVM, SoftMarginSVM, MinimumEnclosingBall])
@pytest.mark.parametrize("gamma", [1e-17, 1e-300])
def test_a_kernel_of_ones_is_named(model, gamma):
    with pytest.warns(UserWarning) as caught:
        model(kernel="rbf", gamma=gamma).fit(*make_moons(600, random_state=0))
    assert all("gamma" in str(warning.message) for warning in caught)


def test_a_matrix_need_only_be_definite_up_to_a_shift_of_the_features():
    X, y = make_moons(80, noise=0.2, random_state=0)
    K = rbf_kernel(X)
    model, shifted = (SoftMarginSVM(kernel="precomputed").fit(M, y) for M in (K, K - 3))
    assert_allclose(shifted.decision_function(K - 3), model.decision_function(K), atol=1e-9)
    with pytest.raises(ValueError, match="not positive semidefinite"):
        SoftMarginSVM(kernel="precomputed", fit_intercept=False).fit(K - 3, y)


def test_a_matrix_in_single_precision_is_accepted():
    X, y = make_moons(300, noise=0.2, random_state=0)
    K = rbf_kernel(X.astype(np.float32))
    model = SoftMarginSVM(kernel="precomputed").fit(K, y)
    assert_allclose(
        model.objective_, SoftMarginSVM(kernel="rbf", gamma=0.5).fit(X, y).objective_, 1e-5
    )


@pytest.mark.parametrize("model", [HardMarginSVM, SoftMarginSVM])
def test_a_matrix_that_is_no_kernel_is_refused(model):
    X, y = make_moons(1100, noise=0.2, random_state=0)
    K, model = rbf_kernel(X), model(kernel="precomputed")
    with pytest.raises(ValueError, match=r"must be square.*\(1100, 2\)"):
        model.fit(X, y)
    with pytest.raises(ValueError, match="not positive semidefinite"):
        model.fit(K - 0.01 * np.eye(len(K)), y)
    K[1033, 500] += 0.01
    with pytest.raises(ValueError, match="not symmetric: row (500|1033)"):
        model.fit(K, y)


@pytest.mark.parametrize("model", [HardMarginSVM, SoftMarginSVM, MinimumEnclosingBall])
@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"kernel": "sigmoid"}, "sigmoid is not positive semidefinite"),
        ({"kernel": sigmoid_kernel}, "not positive semidefinite"),
        ({"kernel": "poly", "coef0": -1.0, "degree": 2}, "not positive semidefinite"),
        ({"kernel": lambda X, Z: X @ Z[:, ::-1].T + X[:, :1]}, "not symmetric"),
        ({"kernel": lambda X, Z: X @ X.T}, r"shape \(len\(X\), len\(Z\)\)"),
        ({"kernel": lambda X, Z: X @ Z.T * np.nan}, "returned NaN"),
        ({"kernel": "poly", "degree": 999, "gamma": 9}, "overflows.*degree"),
        ({"kernel": "rbf", "oracle": "stochastic"}, "stochastic oracle cannot"),
        ({"kernel": "rbf", "r": 0.1}, "r must be 'auto' with a kernel"),
    ],
)
def test_bad_kernels_are_named(model, parameters, message):
    with pytest.raises(ValueError, match=message):
        model(**parameters).fit(*make_moons(40, random_state=0))


def test_what_only_the_linear_kernel_has_is_named():
    X, y = make_moons(40, random_state=0)
    with pytest.raises(ValueError, match="needs k\\(x, x\\)"):
        MinimumEnclosingBall(kernel="precomputed").fit(X @ X.T)
    with pytest.raises(ValueError, match="'joint' needs kernel='linear'"):
        HardMarginSVM(kernel="rbf", multi_class="joint").fit(X, y)
    for model, name in [(SoftMarginSVM(), "coef_"), (MinimumEnclosingBall(), "center_")]:
        assert not hasattr(model, name)
        assert hasattr(model.set_params(warm_start=True).fit(X, y), name)
        with pytest.raises(AttributeError, match=f"{name} exists only with kernel='linear'"):
            getattr(model.set_params(kernel="rbf").fit(X, y), name)
        assert not hasattr(model.set_params(kernel="linear").fit(X, y), "support_vectors_")
