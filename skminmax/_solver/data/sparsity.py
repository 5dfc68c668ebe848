"""Dense arrays that are mostly zeros, which are solved faster in a sparse format."""

import numpy as np
import scipy.sparse as sp

from .arrays import CACHED_ENTRIES, Matrix
from .memory import fits_in_memory
from .rows import spread

SPARSE_SHARE = 0.15  # of nonzero entries, below which products are faster without the zeros
SMALL_MATRIX = 2**14  # entries, for which a sparse format costs more than it saves
# Entries. Shorter rows are those of categories or splines. They tie, which stalls first-order
# methods, and their normal matrix is cheap.
LONG_ROW = 32
SAMPLED_ROWS = 64  # that tell how sparse a dense array is


def is_sparse(matrix: Matrix, extra_columns: int = 0) -> bool:
    """Whether a sparse format suits this matrix, with so many more columns of few entries."""
    m, d = matrix.shape
    if m * (d + extra_columns) <= SMALL_MATRIX:
        return False
    if sp.issparse(matrix):
        stored = matrix.nnz / m
    else:
        sample = matrix[spread(m, SAMPLED_ROWS)]
        stored = np.count_nonzero(sample) / len(sample)
    return bool(stored < SPARSE_SHARE * (d + extra_columns))


def without_zeros(matrix: Matrix) -> Matrix:
    """The matrix as CSR in float64. This is several times faster than SciPy's conversion."""
    if sp.issparse(matrix):
        return sp.csr_array(matrix, dtype=np.float64)
    m, d = matrix.shape
    run = max(1, 4 * CACHED_ENTRIES // d)
    found = [np.flatnonzero(matrix[at : at + run] != 0) + at * d for at in range(0, m, run)]
    rows, columns = np.divmod(np.concatenate([*found, np.zeros(0, dtype=np.int64)]), d)
    starts = np.searchsorted(rows, np.arange(m + 1))
    index = np.int32 if max(len(rows), d) < 2**31 else np.int64
    parts = matrix[rows, columns].astype(np.float64), columns.astype(index), starts.astype(index)
    return sp.csr_array(parts, shape=(m, d))


def compressed(matrix: Matrix) -> Matrix:
    """A sparse copy of a dense array that is mostly zeros, if it fits. Otherwise the matrix."""
    if sp.issparse(matrix) or not is_sparse(matrix):
        return matrix
    # The conversion holds five numbers for each entry.
    return without_zeros(matrix) if fits_in_memory(5 * SPARSE_SHARE * matrix.size) else matrix
