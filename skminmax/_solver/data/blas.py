"""Products through SciPy's BLAS, for loops that also call SciPy's LAPACK.

NumPy has a thread pool of its own, and so have the passes. A loop that alternates between two pools
leaves each waiting for the other's threads to go idle.
"""

import numpy as np
from scipy.linalg.blas import dgemv

from .arrays import Array, Matrix

SMALL_MATRIX = 4096  # entries, for which no threads are started


def times(matrix: Matrix, vector: Array) -> Array:
    """``matrix @ vector``, for a sparse or a contiguous matrix."""
    if not isinstance(matrix, np.ndarray) or matrix.size < SMALL_MATRIX:
        return matrix @ vector
    if matrix.flags.f_contiguous:
        return dgemv(1.0, matrix, vector)
    return dgemv(1.0, matrix.T, vector, trans=1)
