"""A dense Cholesky factor that can be interrupted."""

from __future__ import annotations

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from ..data.arrays import Array
from ..native import unblocked
from .program import Interrupt
from .work import WORK_PER_POLL

LARGEST_UNBLOCKED = 512  # order; a few milliseconds, which the threads of BLAS would cost a pass
NARROWEST_PANEL = 64  # below this, products of matrices lose their speed


class Cholesky:
    """The factor L of a positive definite matrix, in the lower triangle of `lower`."""

    def __init__(self, lower: Array) -> None:
        self.lower = lower
        (self._trsv,) = get_blas_funcs(("trsv",), (lower,))

    @classmethod
    def of(cls, matrix: Array, interrupted: Interrupt) -> Cholesky | None:
        """The factor, or None if the matrix is not definite or the work was interrupted.

        Only the lower triangle is read. A matrix in Fortran order is overwritten.
        """
        matrix = np.asfortranarray(matrix)
        size = len(matrix)
        if matrix.dtype == np.float64 and 0 < size <= LARGEST_UNBLOCKED:
            return cls(matrix) if unblocked.cholesky(matrix, True) else None
        (potrf,) = get_lapack_funcs(("potrf",), (matrix,))
        if size**3 / 3 <= 2 * WORK_PER_POLL:
            failed = size and potrf(matrix, lower=1, clean=0, overwrite_a=1)[1]
            return None if failed else cls(matrix)
        gemm, trsm = get_blas_funcs(("gemm", "trsm"), (matrix,))
        width = max(4 * NARROWEST_PANEL, int(2 * WORK_PER_POLL / size**2))
        for first in range(0, size, width):
            last = min(first + width, size)
            panel = np.asfortranarray(matrix[first:, first:last])
            depth = max(NARROWEST_PANEL, int(WORK_PER_POLL / panel.size))
            for start in range(0, first, depth):
                done = np.asfortranarray(matrix[first:, start : min(start + depth, first)])
                gemm(-1.0, done, done[: last - first], 1.0, panel, trans_b=1, overwrite_c=1)
                if interrupted():
                    return None
            corner, failed = potrf(panel[: last - first], lower=1)
            if failed or interrupted():
                return None
            matrix[first:last, first:last] = corner
            if last < size:
                below = panel[last - first :]
                matrix[last:, first:last] = trsm(1.0, corner, below, side=1, lower=1, trans_a=1)
        return cls(matrix)

    def solve(self, vector: Array) -> Array:
        """``inv(matrix) @ vector``, in float64 whatever the factor's precision."""
        if not len(vector):
            return np.zeros(0)
        size = np.abs(vector).max() or 1.0  # keeps the vector within the range of float32
        half = self._trsv(self.lower, vector / size, lower=1)
        return self._trsv(self.lower, half, lower=1, trans=1).astype(np.float64) * size
