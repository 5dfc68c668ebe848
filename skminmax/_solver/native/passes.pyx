# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Passes over dense and CSR rows, on as many threads as OpenMP allows.

`index` names the rows in play, or is None for all of them. The work is cut into chunks that
depend on the shape alone, so no result depends on the number of threads.
"""

import os

import numpy as np

cimport openmp
from cython.parallel cimport prange
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int8_t, int32_t, int64_t
from scipy.linalg.cython_blas cimport dgemm


cdef extern from "passes.h" nogil:
    ctypedef struct Dense:
        const void *data
        Py_ssize_t row_stride, column_stride, n_columns
        const int64_t *index
        int single
    void dense_sums(const Dense *, Py_ssize_t, Py_ssize_t, const double *, const double *,
                    int, double *)
    void dense_combine(const Dense *, Py_ssize_t, Py_ssize_t, const double *, const double *,
                       double *)
    void dense_gather(const Dense *, Py_ssize_t, Py_ssize_t, const double *, const double *,
                      double *, Py_ssize_t)
    void raise_extents(const double *, Py_ssize_t, double *)


ctypedef fused real:
    float
    double

ctypedef fused integer:
    int32_t
    int64_t

cdef enum:
    ENTRIES_PER_THREAD = 100000  # below this, waking a thread costs more than it saves
    ENTRIES_PER_CHUNK = 32768
    COMBINE_PARTS = 16
    MOMENT_ROWS = 96  # with MOMENT_COLUMNS, a product that BLAS does not thread by itself
    MOMENT_COLUMNS = 48

cdef bint forked = False


def _note_fork():
    # GNU OpenMP hangs in a forked child whose parent has used threads.
    global forked
    forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


cpdef int thread_count(Py_ssize_t entries) noexcept nogil:
    """The number of threads that a pass over this many entries uses."""
    if forked:
        return 1
    return max(1, min(openmp.omp_get_max_threads(), entries // ENTRIES_PER_THREAD))


def limit_threads(int count):
    """Set the number of threads that passes from the calling thread use, and return the old one."""
    cdef int before = openmp.omp_get_max_threads()
    openmp.omp_set_num_threads(max(1, count))
    return before


cdef Dense describe(const real[:, :] X, const int64_t[::1] index) noexcept:
    cdef Dense rows
    rows.data = &X[0, 0]
    rows.row_stride = X.strides[0] // <Py_ssize_t>sizeof(real)
    rows.column_stride = X.strides[1] // <Py_ssize_t>sizeof(real)
    rows.n_columns = X.shape[1]
    rows.index = NULL if index is None else <int64_t *>&index[0]
    rows.single = real is float
    return rows


cdef inline Py_ssize_t chunk_rows(const Dense *rows) noexcept nogil:
    if rows.column_stride != 1:
        return 2048
    return min(2048, 4 * (1 + ENTRIES_PER_CHUNK // (4 * rows.n_columns)))


def sums(const real[:, :] X, const int64_t[::1] index, const double[::1] shift,
         const double[::1] factor, bint square, double[::1] out):
    """out = (((X[index] - shift) * factor) ** (2 if square else 1)).sum(axis=1)"""
    cdef Dense rows = describe(X, index)
    cdef Py_ssize_t n = out.shape[0], size = chunk_rows(&rows), chunk
    cdef int threads = thread_count(n * rows.n_columns)
    for chunk in prange((n + size - 1) // size, nogil=True, schedule="dynamic",
                        num_threads=threads):
        dense_sums(&rows, chunk * size, min(n, (chunk + 1) * size), &shift[0], &factor[0],
                   square, &out[0])


def gather(const real[:, :] X, const int64_t[::1] index, const double[::1] shift,
           const double[::1] units, double[:, ::1] out):
    """out = (X[index] - shift) * units[:, None]"""
    cdef Dense rows = describe(X, index)
    cdef Py_ssize_t n = out.shape[0], size = chunk_rows(&rows), chunk
    cdef int threads = thread_count(n * rows.n_columns)
    for chunk in prange((n + size - 1) // size, nogil=True, schedule="dynamic",
                        num_threads=threads):
        dense_gather(&rows, chunk * size, min(n, (chunk + 1) * size), &shift[0], &units[0],
                     &out[chunk * size, 0], rows.n_columns)


def combine(const real[:, :] X, const int64_t[::1] index, const double[::1] shift,
            const double[::1] weights):
    """weights @ (X[index] - shift)"""
    cdef Dense rows = describe(X, index)
    cdef Py_ssize_t n = weights.shape[0], part
    cdef Py_ssize_t parts = min(<Py_ssize_t>COMBINE_PARTS, 1 + n // 64)
    cdef int threads = thread_count(n * rows.n_columns)
    # The padding keeps two threads off one cache line.
    partial = np.zeros((parts, rows.n_columns + 8))
    cdef double[:, ::1] out = partial
    for part in prange(parts, nogil=True, schedule="dynamic", num_threads=threads):
        dense_combine(&rows, part * n // parts, (part + 1) * n // parts, &shift[0], &weights[0],
                      &out[part, 0])
    return partial[:, :rows.n_columns].sum(axis=0)


def moments(const real[:, :] X, const int64_t[::1] index, const double[::1] shift,
            const double[::1] units, const double[:, :] others):
    """Z.T @ Z, where Z = hstack([(X[index] - shift) * units[:, None], others])"""
    cdef Dense rows = describe(X, index)
    cdef Py_ssize_t n = units.shape[0], d = rows.n_columns, part, first, last, end, i, j
    cdef int width = d + others.shape[1], stride = (width + 7) // 8 * 8
    cdef Py_ssize_t parts = min(1 + n // (4 * MOMENT_ROWS), 2 if width > 128 else 8)
    cdef int threads = thread_count(n * width)
    partial = np.zeros((parts, width, stride))
    cdef double[:, :, ::1] out = partial, Z = np.empty((parts, MOMENT_ROWS, stride))
    for part in prange(parts, nogil=True, schedule="dynamic", num_threads=threads):
        first, end = part * n // parts, (part + 1) * n // parts
        while first < end:
            last = min(first + MOMENT_ROWS, end)
            dense_gather(&rows, first, last, &shift[0], &units[0], &Z[part, 0, 0], stride)
            for i in range(first, last):
                for j in range(d, width):
                    Z[part, i - first, j] = others[i, j - d]
            add_upper_products(&Z[part, 0, 0], last - first, width, stride, &out[part, 0, 0])
            first = last
    upper = np.triu(partial.sum(axis=0)[:, :width])
    return upper + np.triu(upper, 1).T


cdef void add_upper_products(double *Z, int n, int width, int stride, double *out) noexcept nogil:
    cdef int i, j, height, length
    cdef double one = 1
    for i from 0 <= i < width by MOMENT_COLUMNS:
        for j from i <= j < width by MOMENT_COLUMNS:
            height, length = min(MOMENT_COLUMNS, width - i), min(MOMENT_COLUMNS, width - j)
            dgemm(b"N", b"T", &length, &height, &n, &one, Z + j, &stride, Z + i, &stride, &one,
                  out + <Py_ssize_t>i * stride + j, &stride)


def extents(const double[:, ::1] X, const int64_t[::1] index, double[::1] out):
    """out = maximum(out, abs(X[index]).max(axis=0))"""
    cdef Py_ssize_t i
    with nogil:
        for i in range(index.shape[0] if X.shape[1] else 0):
            raise_extents(&X[index[i], 0], X.shape[1], &out[0])


def sparse_products(const real[::1] data, const integer[::1] columns, const integer[::1] starts,
                    const int64_t[::1] index, const double[::1] shift, const double[::1] factor,
                    double[::1] out):
    """out = (X[index] - shift) @ factor, where only stored entries are shifted."""
    cdef Py_ssize_t n = out.shape[0], i, row, at
    cdef bint subset = index is not None, shifted = shift is not None
    cdef int threads = thread_count(4 * n * data.shape[0] // starts.shape[0])
    cdef double total
    for i in prange(n, nogil=True, schedule="dynamic", chunksize=256, num_threads=threads):
        row = index[i] if subset else i
        total = 0
        if shifted:
            for at in range(starts[row], starts[row + 1]):
                total = total + (data[at] - shift[columns[at]]) * factor[columns[at]]
        else:
            for at in range(starts[row], starts[row + 1]):
                total = total + data[at] * factor[columns[at]]
        out[i] = total


cdef inline double sum_error(double a, double b, double total) noexcept nogil:
    """What rounding took from total = a + b (Knuth's two-sum)."""
    cdef double part = total - a
    return (a - (total - part)) + (b - part)


cdef inline double sum_of(const double *values, Py_ssize_t first, Py_ssize_t end) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(first, end):
        total += values[i]
    return total


def sparse_distances(const real[::1] data, const integer[::1] columns, const integer[::1] starts,
                     const int64_t[::1] index, const double[::1] center,
                     const double[::1] squares, double unit, double[::1] out):
    """out = (((X[index] - center) * unit) ** 2).sum(axis=1), given squares = (center * unit)**2.

    The columns that a row lacks contribute all the squares less those of the columns that it
    has. Both sums are compensated, so that a centre far from the origin cancels cleanly. Where
    even that has too few digits, the squares of the lacking columns are added one by one.
    """
    cdef Py_ssize_t n = out.shape[0], i, row, at, column
    cdef bint subset = index is not None
    cdef int threads = thread_count(4 * n * data.shape[0] // starts.shape[0])
    cdef double all_high = 0, all_low = 0, high, low, stored, total, difference
    for at in range(squares.shape[0]):
        total = all_high + squares[at]
        all_low += sum_error(all_high, squares[at], total)
        all_high = total
    for i in prange(n, nogil=True, schedule="dynamic", chunksize=256, num_threads=threads):
        row = index[i] if subset else i
        stored = 0
        high = 0
        low = 0
        for at in range(starts[row], starts[row + 1]):
            difference = (data[at] - center[columns[at]]) * unit
            stored = stored + difference * difference
            total = high + squares[columns[at]]
            low = low + sum_error(high, squares[columns[at]], total)
            high = total
        total = max(0.0, (all_high - high) + (all_low - low))
        if stored + total < 1e-14 * all_high:
            total = 0
            column = 0
            for at in range(starts[row], starts[row + 1]):
                total = total + sum_of(&squares[0], column, columns[at])
                column = columns[at] + 1
            total = total + sum_of(&squares[0], column, squares.shape[0])
        out[i] = stored + total


def sparse_combine(const real[::1] data, const integer[::1] columns, const integer[::1] starts,
                   const int64_t[::1] index, const double[::1] shift, const double[::1] weights):
    """weights @ (X[index] - shift), where only stored entries are shifted."""
    result = np.zeros(shift.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t i, row, at
    cdef bint subset = index is not None
    with nogil:
        for i in range(weights.shape[0]):
            if weights[i] != 0:
                row = index[i] if subset else i
                for at in range(starts[row], starts[row + 1]):
                    out[columns[at]] += weights[i] * (data[at] - shift[columns[at]])
    return result


def class_shortfalls(double[::1] scores, const int8_t[::1] signs, double intercept):
    """Overwrite scores with -signs * (scores + intercept).

    Returns the largest -signs * scores of the positive class and of the negative class.
    """
    cdef double positive = -INFINITY, negative = -INFINITY, value
    cdef double[2] hide = [0, -INFINITY]  # a look-up, because the signs defeat branch prediction
    cdef Py_ssize_t i
    with nogil:
        for i in range(scores.shape[0]):
            value = -signs[i] * scores[i]
            positive = max(positive, value + hide[signs[i] < 0])
            negative = max(negative, value + hide[signs[i] > 0])
            scores[i] = value - signs[i] * intercept
    return positive, negative


def absolute_residuals(double[::1] scores, const double[:] targets, double shift, double level,
                       const double[:] factors):
    """scores = abs((scores - (targets - shift) + level) * factors), where None stands for ones."""
    cdef Py_ssize_t i
    cdef bint scaled = factors is not None
    with nogil:
        for i in range(scores.shape[0]):
            scores[i] = fabs(scores[i] - (targets[i] - shift) + level)
            if scaled:
                scores[i] *= factors[i]
