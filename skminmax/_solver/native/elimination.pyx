# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Sparse Cholesky elimination of ``A.T @ diag(weights) @ A + diag(shift)``.

The factor L is found row by row (T. Davis, Direct Methods for Sparse Linear Systems, 2006, chapter
4). Only its first `head` columns are kept sparse. The rest fills in, so its Schur complement is
written to a dense matrix, for LAPACK. A is given both by rows and by columns, with sorted indices.

A matrix of small order is first added up from the rows of A, in one sweep. Otherwise it is never
stored: each of its rows is added up when its turn comes, from the rows of A that it needs.
"""

import numpy as np

from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t

include "checks.pxi"

cdef extern from "simd.h" nogil:
    void PREFETCH(const void *)

cdef enum:
    AHEAD = 6  # rows of a column, which the processor cannot foresee
    LINE = 8  # entries in a line of the cache

# Each row of the dense part touches a new column, which the system has to map and to clear.
cdef double FRESH_MEMORY = 16  # operations for each entry


cdef class Elimination:
    """The pattern and the values of one factor.

    Call `count` and `reserve`, and then for each factor `restart`, `form` and `factor`.
    """

    cdef const int64_t[::1] row_starts, column_starts
    cdef const int32_t[::1] row_columns, column_rows
    cdef const double[::1] row_values, column_values
    cdef int64_t[::1] starts, ends, cursors, reach_starts
    cdef int32_t[::1] parent, visited, stack, below, reach
    cdef double[::1] entries, diagonal, x
    cdef Py_ssize_t n, head, traced
    cdef bint is_stored, is_clean

    def __init__(self, by_rows, by_columns):
        if max(by_rows.shape) >= 2**31 or by_rows.shape != by_columns.shape:
            raise ValueError("Expected one matrix, with fewer than 2**31 rows and columns.")
        if by_rows.nnz != by_columns.nnz or not by_rows.has_sorted_indices:
            raise ValueError("Expected the same entries twice, and sorted within each row.")
        self.n = by_rows.shape[1]
        self.row_starts = by_rows.indptr.astype(np.int64, copy=False)
        self.row_columns = by_rows.indices.astype(np.int32, copy=False)
        self.column_starts = by_columns.indptr.astype(np.int64, copy=False)
        self.column_rows = by_columns.indices.astype(np.int32, copy=False)
        self.row_values, self.column_values = by_rows.data, by_columns.data
        self.parent, self.visited, self.stack = np.full((3, self.n), -1, dtype=np.int32)

    def count(self, int64_t limit):
        """The entries below the diagonal in each column of L, or None if they exceed `limit`."""
        result = np.zeros(self.n, dtype=np.int64)
        cdef int64_t[::1] counts = result
        cdef int64_t at, total = 0
        cdef int32_t j, k
        with nogil:
            for k in range(self.n):
                self.visited[k] = k
                # The columns of a row of A lie on one path of the elimination tree.
                for at in range(self.column_starts[k], self.column_starts[k + 1]):
                    j = self.row_columns[self.row_starts[self.column_rows[at]]]
                    while self.visited[j] != k:
                        if self.parent[j] < 0:
                            self.parent[j] = k
                        self.visited[j] = k
                        counts[j] += 1
                        total += 1
                        j = self.parent[j]
                if total > limit:
                    break
        return None if total > limit else result

    def reserve(self, counts, bint is_stored):
        """Make room for the first columns of L, given what `count` found for them."""
        self.head, self.is_stored, self.is_clean, self.traced = len(counts), is_stored, False, 0
        starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
        self.starts, self.ends = starts, starts.copy()
        self.below, self.reach = np.empty((2, starts[self.head]), dtype=np.int32)
        self.reach_starts = np.zeros(self.n + 1, dtype=np.int64)
        self.visited[:] = -1
        self.entries, self.diagonal = np.empty(starts[self.head]), np.empty(self.head)

    def restart(self):
        """Forget the values of the last factor."""
        self.ends = np.array(self.starts)
        if not self.is_stored:
            self.cursors = np.array(self.row_starts)
        if not self.is_clean:  # a factor that runs to its end leaves only zeros
            self.x = np.zeros(self.n * (self.n + 1) // 2 if self.is_stored else self.n)
        self.is_clean = False

    def form(self, Py_ssize_t first, double budget, const double[::1] weights):
        """If the matrix is stored, add the rows of A from `first` on. Return the next row."""
        cdef Py_ssize_t row = first
        cdef int64_t at, other, start, end, k
        cdef double factor
        cdef double *x
        cdef const double *values = &self.row_values[0]
        cdef const int32_t *columns = &self.row_columns[0]
        check_shapes(weights.shape[0] == self.row_starts.shape[0] - 1)
        if not self.is_stored:
            return weights.shape[0]
        with nogil:
            while row < weights.shape[0] and budget > 0:
                start, end = self.row_starts[row], self.row_starts[row + 1]
                for at in range(start, end):
                    k, factor = columns[at], weights[row] * values[at]
                    x = &self.x[k * (k + 1) // 2]
                    for other in range(start, at + 1):
                        x[columns[other]] += factor * values[other]
                budget -= (end - start) * (end - start + 1) // 2
                row += 1
        return row

    def factor(self, Py_ssize_t first, double budget, const double[::1] weights,
               const double[::1] shift, double jitter, double[:, :] tail):
        """Go on from row `first` for about `budget` operations, and return the next row.

        It is -1 if a pivot is not positive. The diagonal is multiplied by ``1 + jitter``, and 1
        takes the place of 0 there. `tail` gets the lower triangle of the Schur complement.
        """
        cdef Py_ssize_t j, k = first
        cdef double *x = &self.x[0]
        check_shapes(weights.shape[0] == self.row_starts.shape[0] - 1 and shift.shape[0] == self.n)
        check_shapes(tail.shape[0] == tail.shape[1] == self.n - self.head)
        with nogil:
            while k < self.n and budget > 0:
                if self.is_stored:
                    x = &self.x[k * (k + 1) // 2]
                else:
                    budget -= self.scatter(k, weights)
                x[k] = (x[k] + shift[k]) * (1 + jitter) or 1.0
                budget -= self.eliminate(k, x)
                if k < self.head:
                    if not x[k] > 0:
                        k = -1
                        break
                    self.diagonal[k], x[k] = sqrt(x[k]), 0
                for j in range(self.head, k + 1):
                    tail[k - self.head, j - self.head], x[j] = x[j], 0
                if k >= self.head:
                    budget -= FRESH_MEMORY * tail.shape[0]
                k += 1
        self.is_clean = k == self.n
        return k

    def forward(self, double[::1] b):
        """Forward substitution with the sparse columns, in place."""
        cdef Py_ssize_t j
        cdef int64_t at
        cdef double value
        check_shapes(b.shape[0] == self.n)
        with nogil:
            for j in range(self.head):
                b[j] = value = b[j] / self.diagonal[j]
                for at in range(self.starts[j], self.ends[j]):
                    b[self.below[at]] -= self.entries[at] * value

    def backward(self, double[::1] b):
        """Back substitution with the sparse columns, in place."""
        cdef Py_ssize_t j
        cdef int64_t at
        cdef double value
        check_shapes(b.shape[0] == self.n)
        with nogil:
            for j in range(self.head - 1, -1, -1):
                value = b[j]
                for at in range(self.starts[j], self.ends[j]):
                    value -= self.entries[at] * b[self.below[at]]
                b[j] = value / self.diagonal[j]

    cdef int64_t scatter(self, Py_ssize_t k, const double[::1] weights) noexcept nogil:
        """Add row k of the normal matrix, up to its diagonal, to x. Return the operations."""
        cdef int64_t at, other, row, done = 0, last = self.column_starts[k + 1] - 1
        cdef double factor
        cdef double *x = &self.x[0]
        cdef const double *values = &self.row_values[0]
        cdef const int32_t *columns = &self.row_columns[0]
        for at in range(self.column_starts[k], last + 1):
            row = self.column_rows[min(at + 2 * AHEAD, last)]
            PREFETCH(&self.row_starts[row])
            PREFETCH(&self.cursors[row])
            PREFETCH(&weights[row])
            row = self.column_rows[min(at + AHEAD, last)]
            other = self.row_starts[row]
            while other <= self.cursors[row]:
                PREFETCH(&values[other])
                PREFETCH(&columns[other])
                other += LINE
            row = self.column_rows[at]
            factor = weights[row] * self.column_values[at]
            self.cursors[row] += 1
            for other in range(self.row_starts[row], self.cursors[row]):
                x[columns[other]] += factor * values[other]
            done += self.cursors[row] - self.row_starts[row]
        return done

    cdef void trace(self, Py_ssize_t k) noexcept nogil:
        """List the sparse columns that row k of L has, each before those that depend on it."""
        cdef Py_ssize_t i, j, depth, top = self.n, end = min(k, self.head)
        cdef int64_t at
        for at in range(self.column_starts[k], self.column_starts[k + 1] if end else 0):
            j, depth = self.row_columns[self.row_starts[self.column_rows[at]]], 0
            while j < end and self.visited[j] != k:
                self.stack[depth], self.visited[j] = j, k
                j, depth = self.parent[j], depth + 1
            while depth:
                top, depth = top - 1, depth - 1
                self.stack[top] = self.stack[depth]
        for i in range(top, self.n):
            self.reach[self.reach_starts[k] + i - top] = self.stack[i]
        self.reach_starts[k + 1], self.traced = self.reach_starts[k] + self.n - top, k + 1

    cdef int64_t eliminate(self, Py_ssize_t k, double *x) noexcept nogil:
        """Move the sparse columns' part of x into row k of L. Return the operations."""
        cdef Py_ssize_t j
        cdef int64_t i, at, done = 0
        cdef double value
        cdef double *entries = &self.entries[0]
        cdef int32_t *below = &self.below[0]
        if k == self.traced:
            self.trace(k)
        for i in range(self.reach_starts[k], self.reach_starts[k + 1]):
            j = self.reach[i]
            value, x[j] = x[j] / self.diagonal[j], 0
            for at in range(self.starts[j], self.ends[j]):
                x[below[at]] -= entries[at] * value
            x[k] -= value * value
            below[self.ends[j]], entries[self.ends[j]] = k, value
            self.ends[j] += 1
            done += self.ends[j] - self.starts[j]
        return done
