"""Array types, and the few operations that dense and sparse matrices spell differently."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from ..native import passes
from ..native.gram import row_products, sparse_row_products
from .polling import poll

Array: TypeAlias = np.ndarray
Matrix: TypeAlias = Any  # a 2-D array or a CSR matrix, for which SciPy ships no types

EPSILON = float(np.finfo(np.float64).eps)
GRAM_ROWS = 256  # of a sparse Gram matrix that are formed between two looks at the clock
CACHED_ENTRIES = 2**16  # so many are still in cache when they are read a second time
NARROW = 128  # columns, up to which the passes multiply matrices as fast as BLAS does
FLOATS = (np.float64, np.float32)
LARGE_DENSE = 200_000  # entries, from which a pass has two threads and so beats BLAS
LARGE_SPARSE = 20_000  # stored entries, from which a pass repays its longer start than SciPy's


def stack_rows(matrices: Sequence[Matrix]) -> Matrix:
    if any(sp.issparse(matrix) for matrix in matrices):
        return sp.vstack([sp.csr_array(matrix) for matrix in matrices], format="csr")
    return np.concatenate(matrices)


def side_by_side(matrices: Sequence[Matrix]) -> Matrix:
    if any(sp.issparse(matrix) for matrix in matrices):
        return sp.hstack([sp.csr_array(matrix) for matrix in matrices], format="csr")
    return np.hstack(matrices)


def take_rows(matrix: Matrix, rows: Array, more: Matrix | None = None) -> Matrix:
    """``matrix[rows]`` and below them the rows of `more`, with one copy if they are dense."""
    if sp.issparse(matrix) or sp.issparse(more) or matrix.size < 10_000:
        return matrix[rows] if more is None else stack_rows([matrix[rows], more])
    out = np.empty((len(rows) + (0 if more is None else len(more)), matrix.shape[1]))
    if len(rows):
        passes.gather(matrix, rows, None, np.ones(len(rows)), out[: len(rows)])
    if more is not None and len(more):
        passes.gather(more, None, None, np.ones(len(more)), out[len(rows) :])
    return out


def to_dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sp.issparse(matrix) else matrix


def squared_norms(matrix: Matrix) -> Array:
    if sp.issparse(matrix):
        squares = sp.csr_array((matrix.data**2, matrix.indices, matrix.indptr), shape=matrix.shape)
        return squares @ np.ones(matrix.shape[1])
    if not _suits_a_pass(matrix):
        return np.einsum("ij,ij->i", matrix, matrix)
    return passes.squared_distances(matrix, None, np.zeros(matrix.shape[1]), 1.0)


def column_squares(matrix: Matrix) -> Array:
    """The sum of squares of each column."""
    if sp.issparse(matrix):
        return np.bincount(matrix.indices, matrix.data**2, minlength=matrix.shape[1])
    return np.einsum("ij,ij->j", matrix, matrix)


def gram(matrix: Matrix) -> Array:
    """``matrix.T @ matrix``, dense."""
    if is_narrow(matrix):
        return weighted_gram(matrix, np.ones(len(matrix)))
    if not sp.issparse(matrix) or matrix.shape[1] <= GRAM_ROWS:
        return to_dense(matrix.T @ matrix)
    left, right = matrix.T.tocsr(), matrix.tocsr()
    products = np.empty((matrix.shape[1],) * 2, dtype=matrix.dtype)
    for first in range(0, len(products), GRAM_ROWS):
        poll()
        (left[first : first + GRAM_ROWS] @ right).toarray(out=products[first : first + GRAM_ROWS])
    return products


def is_narrow(matrix: Matrix) -> bool:
    """Whether products with these rows belong on the passes' threads, as in `multiply`."""
    if not isinstance(matrix, np.ndarray) or matrix.dtype != np.float64:
        return False
    return matrix.shape[1] <= NARROW and matrix.size * matrix.shape[1] > LARGE_DENSE


def weighted_gram(matrix: Array, factors: Array) -> Array:
    """The Gram matrix of narrow rows, each times its factor."""
    others = np.zeros((len(matrix), 0))
    return passes.moments(matrix, None, np.zeros(matrix.shape[1]), factors, others)


def gram_block(matrix: Matrix, left: Array, right: Array) -> Array:
    """``matrix[left] @ matrix[right].T``, dense."""
    if not sp.issparse(matrix):
        return cross_products(matrix, left, matrix, right)
    parts = matrix.data, matrix.indices, matrix.indptr
    return sparse_row_products(*parts, matrix.shape[1], left, right)


def cross_products(A: Array, left: Array, B: Array, right: Array) -> Array:
    """``A[left] @ B[right].T``."""
    work = len(left) * len(right) * A.shape[1]
    if not work:
        return np.zeros((len(left), len(right)))
    return row_products(A, left, B, right, passes.thread_count(work // 16))


def multiply(matrix: Matrix, vector: Array) -> Array:
    """``matrix @ vector``, on the passes' threads, since those of BLAS would get in their way."""
    if vector.ndim > 1 or not _suits_a_pass(matrix):
        return matrix @ vector
    return passes.products(matrix, None, None, np.ascontiguousarray(vector, dtype=np.float64))


def combine(weights: Array, matrix: Matrix) -> Array:
    """``weights @ matrix``, as in `multiply`."""
    if weights.ndim > 1 or not _suits_a_pass(matrix):
        return matrix.T @ weights
    return passes.combine(matrix, None, None, np.ascontiguousarray(weights, dtype=np.float64))


def _suits_a_pass(matrix: Matrix) -> bool:
    if isinstance(matrix, np.ndarray):
        return matrix.size > LARGE_DENSE and matrix.dtype in FLOATS
    is_csr = getattr(matrix, "format", "") == "csr"
    return is_csr and len(matrix.data) > LARGE_SPARSE and matrix.dtype in FLOATS


def column_extents(matrix: Matrix, rows: Array | None = None) -> Array:
    """The largest absolute value in each column, among these rows or among all."""
    matrix = matrix.tocsr() if sp.issparse(matrix) else matrix
    return passes.extents(matrix if matrix.dtype in FLOATS else matrix.astype(np.float64), rows)


def scale_rows(matrix: Matrix, factors: Array) -> Matrix:
    """Multiply each row by its factor, in place."""
    if sp.issparse(matrix):
        matrix.data *= np.repeat(factors, np.diff(matrix.indptr))
    else:
        matrix *= factors[:, None]
    return matrix


def scaled_columns(matrix: Matrix, factors: Array) -> Matrix:
    """A new matrix with each column multiplied by its factor."""
    if sp.issparse(matrix):
        data = matrix.data * factors[matrix.indices]
        return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
    return matrix * factors


def norm(vector: Array) -> float:
    """The Euclidean norm, for entries whose squares would overflow or underflow too."""
    largest = float(np.abs(vector).max(initial=0.0))
    if largest == 0 or not math.isfinite(largest):
        return largest
    scaled = vector.ravel() / largest
    return largest * math.sqrt((scaled * scaled).sum())


def unit_for(magnitude: float) -> float:
    """The power of two that brings `magnitude` into [0.5, 1). Multiplying by it is exact."""
    return math.ldexp(1.0, max(-1020, min(1020, -math.frexp(magnitude)[1])))
