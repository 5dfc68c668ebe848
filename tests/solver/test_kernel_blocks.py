"""Blocks of kernel values, and the cache of columns."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from skminmax._solver.data import Block, MemoryRows
from skminmax._solver.data.kernel_cache import KernelCache
from skminmax._solver.data.kernel_matrix import KernelMatrix
from skminmax._solver.data.product_kernels import Gaussian, Polynomial
from skminmax._solver.native.kernels import Transform


@pytest.mark.parametrize(("dtype", "lowest"), [(np.float64, -706), (np.float32, -59)])
def test_the_exponential_is_within_two_roundings_and_underflows_to_zero(dtype, lowest):
    t = np.concatenate([np.linspace(lowest, 0, 100_001), [1e-7, lowest - 2, -1e30]]).astype(dtype)
    out = np.empty((1, len(t)), dtype)
    transform = Transform(1.0, 0.0, -1, np.zeros(1), np.zeros(len(t)))
    transform.wide(np.ones((1, 1), dtype), t[:, None].copy(), out, 1)
    assert_allclose(out[0, :-2], np.exp(t[:-2].astype(np.longdouble)), rtol=2 * np.finfo(dtype).eps)
    assert not out[0, -2:].any()


@pytest.mark.parametrize("d", [1, 37, 96, 300])
@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize("width", [0.3, 3, 1e3, 1e9])
def test_values_are_within_the_noise_that_the_bounds_allow_for(d, dense, width):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((150, d)) / 2 + width * rng.standard_normal((5, d)).repeat(30, axis=0)
    block, x = Block(X if dense else sp.csr_array(X)), rng.standard_normal(150)
    gaussian, cubic = Gaussian(1 / d, dense, X.mean(axis=0)), Polynomial(1 / d, dense, 1.0, 3)
    exact = np.exp(-cdist(X, X, "sqeuclidean") / d)
    cases = [(gaussian, exact), (cubic, (X.astype(np.longdouble) @ X.T / d + 1) ** 3)]
    cases += [(gaussian.single(), exact)] if dense and width < 100 else []
    for kernel, K in cases:
        lengths = np.sqrt(K.diagonal())
        errors = np.abs(kernel.expand(block, x, block) - K @ x)
        assert (errors <= kernel.noise * lengths * (lengths @ np.abs(x))).all()


@pytest.mark.parametrize("capacity", [0, 40_000, 10**7])
def test_products_are_right_while_the_cache_keeps_to_its_cap(capacity):
    rng = np.random.default_rng(0)
    X, labels = rng.standard_normal((240, 60)), rng.integers(3, size=240)
    kernel, cache = Gaussian(0.01, True, np.zeros(60)), KernelCache(capacity)
    K = np.exp(-0.01 * cdist(X, X, "sqeuclidean"))
    for first, second in [(0, 1), (0, 2), (1, 2)]:
        at = np.flatnonzero((labels == first) | (labels == second))
        block = Block(X, at, side={"sign": np.where(labels[at] == first, 1, -1)})
        matrix = KernelMatrix(MemoryRows(block), kernel, cache, is_pair=True)
        for count in rng.integers(1, 60, size=8):
            some, x = rng.permutation(len(at))[:count], rng.standard_normal(count)
            assert_allclose(matrix.products(some, x), x @ K[np.ix_(at[some], at)], atol=1e-13)
            assert capacity / 1000 <= cache.size <= capacity
        matrix.release()
