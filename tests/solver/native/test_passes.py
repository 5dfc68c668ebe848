"""The compiled passes against NumPy, on every layout, and at the edges of their ranges."""

import mmap
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from skminmax._solver.data import Block
from skminmax._solver.native import passes


def wide_indices(X):
    X = sp.csr_array(X)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


LAYOUTS = {
    "C": np.ascontiguousarray,
    "Fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(X[::-1], 2, axis=1)[::-1, ::2],
    "CSR": sp.csr_array,
    "CSR, int64": wide_indices,
}
SHAPES = [(0, 3), (5, 0), (1, 1), (7, 2), (4099, 3), (50, 4), (13, 7), (301, 9), (6001, 70)]


def draw(n, d, dtype=np.float64):
    """Small integers, so that every sum is exact in any order."""
    rng = np.random.default_rng(n + d)
    X = (rng.integers(-8, 9, (n, d)) * (rng.random((n, d)) < 0.6)).astype(dtype)
    return rng, X, rng.integers(-8, 9, d) * 1.0, rng.integers(-8, 9, d) * 1.0


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_passes_agree_with_numpy(layout, dtype):
    for n, d in SHAPES:
        rng, X, vector, shift = draw(n, d, dtype)
        stored = LAYOUTS[layout](X)
        for index in None, rng.integers(n or 1, size=2 * n), np.zeros(0, np.int64):
            block, rows = Block(stored, index), (X if index is None else X[index]).astype(float)
            weights = rng.integers(-2, 3, len(rows)) * 1.0
            shifted = rows - shift * (rows != 0 if block.sparse else 1)
            for origin, Z in (None, rows), (shift, shifted):
                assert_array_equal(block.products(vector, origin), Z @ vector)
                assert_array_equal(block.combine(weights, origin), weights @ Z)
                total, values = block.normal_product(vector, weights, origin, 3.0)
                assert_array_equal(values, weights * (Z @ vector + 3))
                assert_array_equal(total, values @ Z)
            squares = ((rows - shift) ** 2).sum(axis=1) / 4
            assert_array_equal(block.squared_distances(shift, 0.5), squares)
            extents = np.abs(rows).max(axis=0, initial=0)
            assert_array_equal(passes.extents(stored, index), extents)
            if not block.sparse:
                assert_array_equal(block.matrix(shift, weights), shifted * weights[:, None])
                Z = np.c_[2 * shifted, weights]
                assert_array_equal(block.moments(shift, 2.0, weights[:, None]), Z.T @ Z)
                few = block.triangles(shift, 2.0, weights[:, None])
                assert_allclose(few.T @ few, Z.T @ Z, atol=1e-14 * (Z**2).sum())


def test_reflections_keep_the_digits_of_graded_and_nearly_dependent_columns():
    powers = np.vander(np.linspace(0, 1, 5000), 12)
    units = 10.0 ** np.linspace(-250, 250, 12)
    few = Block(powers * units).triangles(None, 1.0, np.zeros((5000, 1)))
    found, expected = (np.linalg.svd(M, compute_uv=False) for M in (few[:, :12] / units, powers))
    assert_allclose(found, expected, rtol=1e-6)
    assert not few[:, 12].any()


@pytest.mark.parametrize("layout", ["C", "CSR"])
def test_no_result_depends_on_the_threads(layout):
    rng = np.random.default_rng(0)
    block = Block(LAYOUTS[layout](rng.normal(size=(9000, 60))))
    vector, weights = rng.normal(size=60), rng.normal(size=9000)
    total = block.normal_product(vector, weights)[0]
    before = passes.limit_threads(1)
    try:
        assert passes.thread_count(2**40) == 1
        assert_array_equal(block.normal_product(vector, weights)[0], total)
    finally:
        passes.limit_threads(before)


def test_sparse_distances_from_a_far_centre_keep_their_digits():
    X = sp.csr_array(np.array([[1e12, 0, 1e12 + 1], [1e12 + 2, 1, 1e12]]))
    squares = Block(X).squared_distances(np.array([1e12, 1e-3, 1e12]))
    assert_allclose(squares, [1 + 1e-6, 4 + 0.999**2], rtol=1e-14)


@pytest.mark.parametrize("layout", ["C", "CSR"])
def test_wrong_rows_and_lengths_are_refused(layout):
    X, three = LAYOUTS[layout](np.ones((4, 3))), np.ones(3)
    for row in -1, 4, 2**32:
        with pytest.raises(IndexError):
            passes.products(X, np.array([0, row]), None, three)
    for call in (
        lambda: passes.products(X, None, None, np.ones(2)),
        lambda: passes.products(X, None, np.ones(2), three),
        lambda: passes.combine(X, None, None, three),
        lambda: passes.normal_product(X, None, None, three, 0.0, np.ones(5)),
        lambda: passes.gather(np.ones((4, 3)), None, None, np.ones(4), np.ones((3, 3))),
        lambda: passes.moments(np.ones((4, 3)), None, None, np.ones(4), np.ones((3, 1))),
        lambda: passes.class_shortfalls(three, np.ones(2, np.int8), 0.0),
        lambda: passes.absolute_residuals(three, np.ones(2), 0.0, 0.0, None),
    ):
        with pytest.raises(ValueError):
            call()


def test_column_order_agrees_with_scipy():
    rng, seen = np.random.default_rng(0), set()
    for _ in range(300):
        starts = np.r_[0, np.cumsum(rng.integers(3, size=5))]
        columns = rng.integers(-1, 12, starts[-1])
        X = sp.csr_array((np.ones(len(columns)), columns, starts), shape=(5, 11))
        in_range = ((columns >= 0) & (columns < 11)).all()
        expected = in_range, in_range and X.has_canonical_format
        assert passes.column_order(columns, starts, 11) == expected
        seen.add(expected)
    assert len(seen) == 3


def untouched_zeros(count, dtype):
    """Address space that takes no memory until it is written."""
    no_reserve = 0x4000
    try:
        memory = mmap.mmap(-1, count * np.dtype(dtype).itemsize, mmap.MAP_PRIVATE | no_reserve)
    except OSError:
        pytest.skip("The system does not overcommit memory.")
    return np.frombuffer(memory, dtype)


@pytest.mark.skipif(sys.platform != "linux", reason="It needs Linux's MAP_NORESERVE.")
@pytest.mark.parametrize("layout", ["C", "Fortran", "CSR"])
def test_rows_beyond_two_to_the_32_entries(layout):
    n, row = 2**29 + 1, np.arange(1.0, 10)
    data, last = untouched_zeros(9 * n, np.float32), np.array([n - 1])
    if layout == "CSR":
        X, last = sp.csr_array((2, 9), dtype=np.float32), np.array([1])
        X.data, X.indices = data, untouched_zeros(9 * n, np.int64)
        X.indptr = np.array([0, 9 * n - 9, 9 * n])
        X.data[-9:], X.indices[-9:] = row, np.arange(9)
    else:
        X = data.reshape((n, 9), order=layout[0])
        X[-1] = row
    block = Block(X, last)
    assert block.products(row) == block.squared_distances(np.zeros(9)) == row @ row
    assert_array_equal(block.combine(np.array([2.0])), 2 * row)
