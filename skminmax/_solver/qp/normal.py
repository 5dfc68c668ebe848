"""Factors of the normal matrix ``A.T @ diag(weights) @ A + diag(shift)``, dense or sparse."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_blas_funcs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..data.arrays import CACHED_ENTRIES, Array, Matrix, is_narrow, to_dense, weighted_gram
from ..data.polling import poll
from ..data.sparsity import LONG_ROW
from ..native.elimination import Elimination
from .cholesky import NARROWEST_PANEL, Cholesky
from .program import Interrupt
from .work import CALL, SCATTERED, STREAMED, WORK_PER_POLL

MOST_COUNTED = 10**8  # entries of a factor. Counting more would keep Ctrl-C waiting.
# A sparse normal matrix is stored whole up to this order, if it has at most so many places for each
# entry of the rows. It is then formed in one sweep, which is several times faster.
LARGEST_STORED, PLACES_PER_ENTRY = 2560, 32
HUB = 10  # a row or column with this many times the mean number of entries ties all together


class Normal(ABC):
    """A plan for factoring, which allocates nothing large until `factor` is called.

    Attributes
    ----------
    work : float
        Of one factor.
    entries : float
        The memory that it needs, in float64 entries.
    solve_work : float
        Of one solve.
    """

    work: float
    entries: float
    solve_work: float
    _factor: Cholesky | None = None

    @abstractmethod
    def factor(
        self, weights: Array, shift: Array, jitter: float, rough: bool, interrupted: Interrupt
    ) -> bool:
        """Factor with the diagonal multiplied by ``1 + jitter``, and say if that succeeded.

        A 0 on the diagonal is replaced by 1. If `rough`, single precision will do.
        """

    @abstractmethod
    def solve(self, vector: Array) -> Array:
        """The product of the inverse with `vector`."""


def has_cheap_factor(rows: Matrix) -> bool:
    """Whether these are tall sparse rows of a few entries, such as categories and splines give."""
    m, n = rows.shape
    return sp.issparse(rows) and n <= min(m, LARGEST_STORED) and rows.nnz < LONG_ROW * m


def dense_work(m: int, n: int) -> float:
    """The work of `DenseNormal` on m rows and n columns."""
    return m * n * (n + 3 * STREAMED) + _cholesky_work(n)


def forming_work(lengths: Array) -> float:
    """The work of adding up the normal matrix from sparse rows of these lengths."""
    return SCATTERED * float((lengths * (lengths / 2 + 4)).sum())


def _cholesky_work(n: Array | int) -> Array | float:
    return n * (n * (n / 2 + 3 * STREAMED))  # LAPACK takes about 1.5 units for each operation


class DenseNormal(Normal):
    """Forms the matrix with BLAS, from runs of rows. Sparse rows are made dense a run at a time."""

    def __init__(self, rows: Matrix) -> None:
        m, n = rows.shape
        self.work, self.solve_work = dense_work(m, n), STREAMED * n**2
        self.entries = 2 * n**2 + (0 if sp.issparse(rows) else 1.5 * m * n)
        self._rows = rows
        self._copy: Matrix = None

    def factor(
        self, weights: Array, shift: Array, jitter: float, rough: bool, interrupted: Interrupt
    ) -> bool:
        if is_narrow(self._rows) and self.work <= WORK_PER_POLL:
            matrix: Array | None = weighted_gram(self._rows, np.sqrt(weights)).T
        else:
            matrix = self._by_blas(weights, np.float32 if rough else np.float64, interrupted)
        if matrix is None:
            return False
        diagonal = np.einsum("ii->i", matrix)
        diagonal[:] = (diagonal + shift) * (1 + jitter)
        diagonal[diagonal == 0] = 1.0
        self._factor = Cholesky.of(matrix, interrupted)
        return self._factor is not None

    def _by_blas(self, weights: Array, kind: type, interrupted: Interrupt) -> Array | None:
        """The lower triangle of the matrix, or None if that was interrupted."""
        if self._copy is None or self._copy.dtype != kind:
            sparse = sp.issparse(self._rows)
            self._copy = self._rows.astype(kind) if sparse else np.asarray(self._rows, kind, "C")
        m, n = self._rows.shape
        roots: Array = np.sqrt(weights).astype(kind)[:, None]
        matrix: Array = np.zeros((n, n), dtype=kind, order="F")
        (syrk,) = get_blas_funcs(("syrk",), (matrix,))
        run = max(2 * CACHED_ENTRIES // n, min(16 * NARROWEST_PANEL, int(WORK_PER_POLL / n**2)))
        run = max(run, NARROWEST_PANEL)
        buffer: Array = np.empty((min(run, m), n), dtype=kind)
        for first in range(0, m, run):
            if interrupted():
                return None
            rows = to_dense(self._copy[first : first + run])
            scaled = np.multiply(rows, roots[first : first + run], out=buffer[: len(rows)])
            syrk(1.0, scaled.T, beta=1.0, c=matrix, lower=1, overwrite_c=1)
        return matrix

    def solve(self, vector: Array) -> Array:
        assert self._factor is not None
        return self._factor.solve(vector)


class SparseNormal(Normal):
    """Eliminates columns in this `order`, one by one while that is cheaper than a dense factor.

    The pattern is analysed only as long as it may take less work than the `rival`.
    """

    def __init__(self, rows: Matrix, order: Array, rival: float) -> None:
        n = rows.shape[1]
        self._order = order
        poll()
        by_columns = sp.csc_array(rows)[:, order]
        self._elimination = Elimination(by_columns.tocsr(), by_columns)
        poll()
        # A factor with k entries takes at least k**2 / n operations.
        counts = self._elimination.count(int(min(MOST_COUNTED, math.sqrt(n * rival))))
        counts = np.zeros(0, dtype=np.int64) if counts is None else counts
        head_work = np.append(0.0, np.cumsum(SCATTERED * counts * (counts / 2 + 4)))
        works = head_work + _cholesky_work(n - np.arange(len(head_work)))
        self._counts = counts[: works.argmin()]
        self._tail = n - len(self._counts)
        lengths = np.diff(rows.indptr)
        self.work = float(works.min() + forming_work(lengths))
        self.solve_work = 2 * SCATTERED * float(self._counts.sum()) + STREAMED * self._tail**2
        self._is_stored = n <= LARGEST_STORED and n * n / 2 <= PLACES_PER_ENTRY * rows.nnz
        self.entries = 2 * (float(self._counts.sum()) + self._tail**2) + self._is_stored * n * n / 2
        self._reserved = False

    @classmethod
    def ordered(cls, rows: Matrix, rival: float) -> SparseNormal:
        """The better of two orders: fewest neighbours first, or the one that keeps a band."""
        lengths = np.diff(rows.indptr)
        neighbours = np.bincount(rows.indices, np.repeat(lengths, lengths), rows.shape[1])
        plan = cls(rows, np.argsort(neighbours, kind="stable"), rival)
        ordering_work = 20 * CALL + 10 * SCATTERED * rows.nnz
        if plan.work - forming_work(lengths) < ordering_work:
            return plan
        poll()
        banded = cls(rows, _band_order(rows), min(rival, plan.work))
        return min(plan, banded, key=lambda plan: plan.work)

    def factor(
        self, weights: Array, shift: Array, jitter: float, rough: bool, interrupted: Interrupt
    ) -> bool:
        elimination = self._elimination
        if not self._reserved:
            elimination.reserve(self._counts, self._is_stored)
            self._reserved = True
        elimination.restart()
        self._factor, row = None, 0
        while row < len(weights):
            row = elimination.form(row, WORK_PER_POLL / SCATTERED, weights)
            if interrupted():
                return False
        tail = np.zeros((self._tail, self._tail), order="F")
        shift, row = shift[self._order], 0
        while row < len(shift):
            row = elimination.factor(row, WORK_PER_POLL / SCATTERED, weights, shift, jitter, tail)
            if row < 0 or interrupted():
                return False
        self._factor = Cholesky.of(tail, interrupted)
        return self._factor is not None

    def solve(self, vector: Array) -> Array:
        assert self._factor is not None
        ordered, head = vector[self._order], len(self._counts)
        self._elimination.forward(ordered)
        ordered[head:] = self._factor.solve(ordered[head:])
        self._elimination.backward(ordered)
        result = np.empty(len(ordered))
        result[self._order] = ordered
        return result


def _band_order(rows: Matrix) -> Array:
    """Reverse Cuthill-McKee on the graph that joins rows to their columns, with the hubs last."""
    lengths = np.diff(rows.indptr)
    is_long = lengths > HUB * lengths.mean()
    rows = rows[~is_long] if is_long.any() else rows  # SciPy's time is quadratic in their length
    m, n = rows.shape
    counts = np.bincount(rows.indices, minlength=n)
    is_hub = counts > HUB * counts.mean()
    others = np.flatnonzero(~is_hub)
    by_rows = rows[:, others] if is_hub.any() else rows
    by_columns = by_rows.tocsc()
    indices = np.concatenate([by_columns.indices + len(others), by_rows.indices])
    starts = np.concatenate([by_columns.indptr, by_rows.indptr[1:].astype(np.int64) + by_rows.nnz])
    size = len(others) + m
    graph = sp.csr_array((np.ones(len(indices), dtype=np.int8), indices, starts), (size, size))
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    return np.concatenate([others[order[order < len(others)]], np.flatnonzero(is_hub)])
