"""The linear system of an interior-point step, solved through its smaller normal matrix.

All dense work goes through SciPy's BLAS. NumPy has a thread pool of its own, and alternating
between the two leaves each waiting for the other's threads to go idle.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_blas_funcs, get_lapack_funcs
from scipy.linalg.blas import dgemv

from ..data.arrays import Array, Matrix
from ..data.memory import require_memory
from .program import Interrupt

FLOPS_PER_POLL = 4e9  # between two looks at the clock
JITTERS = (0.0, 1e-14, 1e-12, 1e-9, 1e-6)  # added to the diagonal in turn, relative to it


def times(matrix: Matrix, vector: Array) -> Array:
    """``matrix @ vector``, for a sparse or a contiguous matrix."""
    if not isinstance(matrix, np.ndarray) or matrix.size < 4096:
        return matrix @ vector
    if matrix.flags.f_contiguous:
        return dgemv(1.0, matrix, vector)
    return dgemv(1.0, matrix.T, vector, trans=1)


def factor_entries(m: int, d: int, sparse: bool) -> float:
    """How many float64 entries a `Saddle` needs for m rows and d columns."""
    size = min(m, d) + 2
    return 3 * size**2 + (0 if sparse else 2.5 * max(m, d) * size)


class Saddle:
    """Solves, for a fixed S and for changing positive diagonals H and D,

        H z + S.T w - v = a,      sum(z) = c,
        S z - D w   - u = b,      sum(w) = d,

    where u and v are numbers. The system keeps its form if rows and columns trade places, so the
    longer side is eliminated.
    """

    def __init__(self, S: Matrix, interrupted: Interrupt) -> None:
        self._transposed = S.shape[0] < S.shape[1]
        if self._transposed:
            S = S.T
        m, width = S.shape
        size = width + 1
        sparse = sp.issparse(S)
        require_memory(factor_entries(m, width, sparse), f"A dense factor of order {size}")
        if sparse:
            self._rows = sp.hstack([S, sp.csr_array(np.full((m, 1), -1.0))], format="csr")
        else:
            self._rows = np.empty((m, size))
            self._rows[:, :-1], self._rows[:, -1] = S, -1.0
        self._sum = np.append(np.ones(width), 0.0)  # takes sum(z) from the unknowns z and u
        self._interrupted = interrupted
        self._copies: dict[type, tuple[Array, Array]] = {}

    def factor(self, H: Array, D: Array, rough: bool = False) -> bool:
        """Prepare to solve, in single precision if `rough`, and say whether that succeeded."""
        if self._transposed:
            H, D = D, H
        self._weights = 1 / D
        self._unit = 1 / self._weights.max()
        if rough and not sp.issparse(self._rows) and self._factor(H, np.float32, JITTERS[:1]):
            return True
        return self._factor(H, np.float64, JITTERS)

    def solve(self, a: Array, b: Array, c: float, d: float) -> tuple[Array, float, Array, float]:
        """The solution z, u, w, v."""
        if not self._transposed:
            return self._solve(a, b, c, d)
        w, v, z, u = self._solve(-b, a, d, -c)
        return -z, -u, w, v

    def _solve(self, a: Array, b: Array, c: float, d: float) -> tuple[Array, float, Array, float]:
        y = times(self._rows.T, self._weights * b)
        y[:-1] += a
        y[-1] -= d
        y = self._inverse(y * self._unit)
        v = (c - y[:-1].sum()) / self._schur
        y += v * self._response
        w = self._weights * (times(self._rows, y) - b)
        return y[:-1], y[-1], w, (v - self._penalty * c) / self._unit

    def _factor(self, H: Array, kind: type, jitters: tuple[float, ...]) -> bool:
        for jitter in jitters:
            normal = self._normal_matrix(kind)
            if self._interrupted():
                return False
            diagonal = np.einsum("ii->i", normal)
            # The matrix is definite where the sum is fixed. This makes it so everywhere.
            own = diagonal[:-1] + (H * self._unit).min()
            self._penalty = float(own.mean()) / len(own)
            (syr,) = get_blas_funcs(("syr",), (normal,))
            syr(self._penalty, self._sum, lower=1, a=normal, overwrite_a=1)
            diagonal[:-1] += H * self._unit
            diagonal *= 1 + jitter
            if self._cholesky(normal):
                self._lower = normal
                (self._trsv,) = get_blas_funcs(("trsv",), (normal,))
                self._response = self._inverse(self._sum)
                self._schur = self._response[:-1].sum()
                if 0 < self._schur < np.inf:
                    return True
        return False

    def _normal_matrix(self, kind: type) -> Array:
        """The lower triangle of the weighted rows' Gram matrix, in Fortran order."""
        roots = np.sqrt(self._weights * self._unit)
        m, size = self._rows.shape
        normal: Array = np.zeros((size, size), dtype=kind, order="F")
        run = max(64, int(FLOPS_PER_POLL / size**2))
        if sp.issparse(self._rows):
            # A sparse product is far slower for each operation, so it needs very sparse rows.
            if 100 * (np.diff(self._rows.indptr).astype(float) ** 2).sum() < m * size**2:
                scaled = sp.diags_array(roots) @ self._rows
                return (scaled.T @ scaled).toarray(order="F")
            run = min(run, 2 * size)
        elif kind not in self._copies:
            rows: Array = self._rows.astype(kind, copy=False)
            self._copies[kind] = rows, np.empty_like(rows[:run])
        (syrk,) = get_blas_funcs(("syrk",), (normal,))
        for first in range(0, m, run):
            if first and self._interrupted():
                break
            factors: Array = roots[first : first + run, None].astype(kind)
            if sp.issparse(self._rows):
                scaled = self._rows[first : first + run].toarray() * factors
            else:
                rows, buffer = self._copies[kind]
                scaled = np.multiply(rows[first : first + run], factors, out=buffer[: len(factors)])
            syrk(1.0, scaled.T, beta=1.0, c=normal, lower=1, overwrite_c=1)
        return normal

    def _cholesky(self, matrix: Array) -> bool:
        """Factor in place: a large matrix panel by panel, so that it can be interrupted."""
        (potrf,) = get_lapack_funcs(("potrf",), (matrix,))
        size = len(matrix)
        if size**3 <= 6 * FLOPS_PER_POLL:
            return potrf(matrix, lower=1, clean=0, overwrite_a=1)[1] == 0
        gemm, trsm = get_blas_funcs(("gemm", "trsm"), (matrix,))
        width = max(64, int(2 * FLOPS_PER_POLL / size**2))
        for first in range(0, size, width):
            last = min(first + width, size)
            panel = matrix[first:, first:last]
            if first:
                panel -= gemm(1.0, matrix[first:, :first], matrix[first:last, :first], trans_b=1)
            corner, failed = potrf(panel[: last - first], lower=1)
            if failed or self._interrupted():
                return False
            panel[: last - first] = corner
            if last < size:
                panel[last - first :] = trsm(
                    1.0, corner, panel[last - first :], side=1, lower=1, trans_a=1
                )
        return True

    def _inverse(self, vector: Array) -> Array:
        size = np.abs(vector).max() or 1.0  # keeps the vector within the range of float32
        half = self._trsv(self._lower, vector / size, lower=1)
        return self._trsv(self._lower, half, lower=1, trans=1).astype(np.float64) * size
