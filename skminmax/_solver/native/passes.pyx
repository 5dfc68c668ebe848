# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Passes over dense and CSR rows, on as many threads as OpenMP and the CPU quota allow.

`X` is a float32 or float64 array of any strides or, where a docstring says so, a CSR matrix.
`index` names the rows in play, or is None for all of them. Lengths and `index` are checked here.
The structure of a CSR matrix is trusted, once `column_order` has passed it. The work is cut into
chunks that depend on the shape alone, so no result depends on the number of threads.
"""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int8_t
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemm

include "threads.pxi"
include "view.pxi"


cdef extern from "dense.h" nogil:
    void dense_sums(const Rows *, Py_ssize_t, Py_ssize_t, const double *, const double *,
                    int, double *)
    void dense_combine(const Rows *, Py_ssize_t, Py_ssize_t, const double *, const double *,
                       double *)
    void dense_gather(const Rows *, Py_ssize_t, Py_ssize_t, const double *, const double *,
                      double *, Py_ssize_t)
    void dense_extents(const Rows *, Py_ssize_t, Py_ssize_t, double *)

cdef extern from "factors.h" nogil:
    enum: TILE_WIDTH
    void add_gram(const double *, Py_ssize_t, Py_ssize_t, Py_ssize_t, double *)
    void add_to_triangle(double *, Py_ssize_t, Py_ssize_t, Py_ssize_t, double *, Py_ssize_t)

cdef extern from "sparse.h" nogil:
    enum: OUT_OF_RANGE, CANONICAL
    ctypedef struct Compensated:
        double high, low
    void add_compensated(Compensated *, double)
    void sparse_products(const Rows *, Py_ssize_t, Py_ssize_t, const double *, const double *,
                         double *)
    void sparse_combine(const Rows *, Py_ssize_t, Py_ssize_t, const double *, const double *,
                        double *)
    void sparse_distances(const Rows *, Py_ssize_t, Py_ssize_t, const double *, const double *,
                          Compensated, double, double *)
    void sparse_extents(const Rows *, Py_ssize_t, Py_ssize_t, double *)
    int sparse_order(const Rows *, Py_ssize_t, Py_ssize_t)


cdef enum:
    CACHE_LINE = 8  # float64 entries
    MOMENT_ROWS = 96  # with MOMENT_COLUMNS, a product that BLAS does not thread by itself
    MOMENT_COLUMNS = 48
    FACTOR_ROWS = 256  # a column is then long enough to repay the square root of its reflection
    WIDEST_WITHOUT_AVX = 24  # columns, past which BLAS beats `add_gram` by its instructions
    WIDEST_WITH_AVX = 360  # and past which it does so by its use of the cache


cdef inline void _products(const Rows *rows, Py_ssize_t first, Py_ssize_t last, const double *shift,
                           const double *vector, double *out) noexcept nogil:
    if rows.starts:
        sparse_products(rows, first, last, shift, vector, out)
    else:
        dense_sums(rows, first, last, shift, vector, False, out)


def products(X, index, shift, const double[::1] vector):
    """(X[index] - shift) @ vector. Of CSR rows, only the stored entries are shifted."""
    cdef _View view = _View(X, index)
    cdef const Rows *rows = &view.rows
    result = np.empty(rows.n_rows)
    cdef double *out = <double *>view.per_row(result)
    cdef const double *origin = view.shift(shift)
    cdef const double *factor = view.per_column(vector)
    cdef Py_ssize_t chunk
    for chunk in prange(count_chunks(rows), nogil=True, schedule="guided", num_threads=rows.threads):
        _products(rows, edge(rows, chunk), edge(rows, chunk + 1), origin, factor, out)
    return result


def combine(X, index, shift, const double[::1] weights):
    """weights @ (X[index] - shift). Of CSR rows, only the stored entries are shifted."""
    cdef _View view = _View(X, index)
    return _add_rows(view, view.shift(shift), view.per_row(weights), NULL, 0, NULL)


def normal_product(X, index, shift, const double[::1] vector, double offset,
                   const double[::1] weights):
    """t @ Z and t, where t = weights * (Z @ vector + offset) and Z = X[index] - shift, dense or CSR.

    Each row comes from memory once.
    """
    cdef _View view = _View(X, index)
    cdef const Rows *rows = &view.rows
    values = np.empty(rows.n_rows)
    return _add_rows(view, view.shift(shift), view.per_row(weights), view.per_column(vector),
                     offset, <double *>view.per_row(values)), values


cdef object _add_rows(_View view, const double *shift, const double *weights, const double *vector,
                      double offset, double *values):
    """`combine` if `values` is NULL, and otherwise `normal_product`."""
    cdef const Rows *rows = &view.rows
    cdef Py_ssize_t n = rows.n_rows, d = rows.n_columns, part, first, last, end, i
    cdef Py_ssize_t parts = view.count_parts()
    # The padding keeps two threads off one cache line.
    partial = np.empty((parts, d + CACHE_LINE))
    cdef double[:, ::1] out = partial
    cdef const double *factors = weights if values == NULL else values
    for part in prange(parts, nogil=True, schedule="dynamic", num_threads=min(parts, rows.threads)):
        memset(&out[part, 0], 0, d * sizeof(double))
        first = part * n // parts
        end = (part + 1) * n // parts
        while first < end:
            last = min(first + rows.chunk_rows, end)
            if values != NULL:
                _products(rows, first, last, shift, vector, values)
                for i in range(first, last):
                    values[i] = weights[i] * (values[i] + offset)
            if rows.starts:
                sparse_combine(rows, first, last, shift, factors, &out[part, 0])
            else:
                dense_combine(rows, first, last, shift, factors, &out[part, 0])
            first = last
    return partial[0, :d] if parts == 1 else partial[:, :d].sum(axis=0)


def squared_distances(X, index, center, double unit):
    """(((X[index] - center) * unit) ** 2).sum(axis=1), dense or CSR, over all the columns."""
    cdef _View view = _View(X, index)
    cdef const Rows *rows = &view.rows
    result = np.empty(rows.n_rows)
    if rows.starts:  # capped, so that the sum of the squares is finite
        factors = (np.minimum(np.abs(center), 1e150 / max(unit, 1e-150)) * unit) ** 2
    else:
        factors = np.full(rows.n_columns, unit)
    cdef double *out = <double *>view.per_row(result)
    cdef const double *origin = view.per_column(center)
    cdef const double *factor = view.per_column(factors)
    cdef Compensated total = Compensated(0, 0)
    cdef Py_ssize_t chunk, j
    for j in range(rows.n_columns if rows.starts else 0):
        add_compensated(&total, factor[j])
    for chunk in prange(count_chunks(rows), nogil=True, schedule="guided", num_threads=rows.threads):
        if rows.starts:
            sparse_distances(rows, edge(rows, chunk), edge(rows, chunk + 1), origin, factor,
                             total, unit, out)
        else:
            dense_sums(rows, edge(rows, chunk), edge(rows, chunk + 1), origin, factor, True, out)
    return result


def column_order(columns, starts, Py_ssize_t n_columns):
    """Whether the column indices of a CSR matrix are in range, and whether they rise in each row.

    The offsets of its rows, `starts`, must begin at 0 and never fall.
    """
    cdef Rows rows
    held = _read_indices(&rows, columns, starts)
    rows.n_rows, rows.n_columns, rows.chunk_rows = len(starts) - 1, n_columns, MOST_CHUNK_ROWS
    cdef Py_ssize_t chunk, outside = 0, unordered = 0
    cdef int state, threads = thread_count(len(columns))
    for chunk in prange(count_chunks(&rows), nogil=True, schedule="guided", num_threads=threads):
        state = sparse_order(&rows, edge(&rows, chunk), edge(&rows, chunk + 1))
        outside += state == OUT_OF_RANGE
        unordered += state != CANONICAL
    return not outside, not unordered


def gather(X, index, shift, const double[::1] units, double[:, ::1] out not None):
    """out = (X[index] - shift) * units[:, None]"""
    cdef _View view = _View(X, index)
    cdef const Rows *rows = &view.rows
    view.require_dense()
    if out.shape[0] != rows.n_rows or out.shape[1] != rows.n_columns:
        raise ValueError("The output does not have the shape of the rows.")
    cdef const double *origin = view.shift(shift)
    cdef const double *factors = view.per_row(units)
    cdef Py_ssize_t chunk, n_chunks = count_chunks(rows) if out.shape[1] else 0
    for chunk in prange(n_chunks, nogil=True, schedule="guided", num_threads=rows.threads):
        dense_gather(rows, edge(rows, chunk), edge(rows, chunk + 1), origin, factors,
                     &out[edge(rows, chunk), 0], out.shape[1])


def extents(X, index):
    """abs(X[index]).max(axis=0, initial=0), dense or CSR. A NaN is passed over."""
    cdef _View view = _View(X, index)
    cdef const Rows *rows = &view.rows
    cdef Py_ssize_t n = rows.n_rows, part, parts = view.count_parts()
    partial = np.zeros((parts, rows.n_columns + CACHE_LINE))
    cdef double[:, ::1] out = partial
    for part in prange(parts, nogil=True, schedule="dynamic", num_threads=min(parts, rows.threads)):
        if rows.starts:
            sparse_extents(rows, part * n // parts, (part + 1) * n // parts, &out[part, 0])
        else:
            dense_extents(rows, part * n // parts, (part + 1) * n // parts, &out[part, 0])
    return partial[:, :rows.n_columns].max(axis=0)


def moments(X, index, shift, const double[::1] units, const double[:, :] others not None):
    """Z.T @ Z, where Z = hstack([(X[index] - shift) * units[:, None], others])"""
    upper = np.triu(_summarise(_View(X, index), shift, units, others, False).sum(axis=0))
    return upper + np.triu(upper, 1).T


def triangles(X, index, shift, const double[::1] units, const double[:, :] others not None):
    """Triangular matrices that, on top of each other, have the QR factor of the Z of `moments`."""
    return _summarise(_View(X, index), shift, units, others, True)


cdef object _summarise(_View view, shift, const double[::1] units, const double[:, :] others,
                       bint orthogonal):
    """For each part of the rows, its triangular factor or the upper half of its Gram matrix."""
    view.require_dense()
    cdef const Rows *rows = &view.rows
    cdef Py_ssize_t n = rows.n_rows, d = rows.n_columns, part, first, last, end, i, j
    if others.shape[0] != n:
        raise ValueError(f"Expected {n} rows of other columns.")
    cdef const double *origin = view.shift(shift)
    cdef const double *factors = view.per_row(units)
    cdef Py_ssize_t width = d + others.shape[1], padded = width + 3 * orthogonal
    cdef Py_ssize_t stride = max(1, (padded + TILE_WIDTH - 1) // TILE_WIDTH) * TILE_WIDTH
    cdef Py_ssize_t height = FACTOR_ROWS if orthogonal else MOMENT_ROWS
    cdef Py_ssize_t parts = min(1 + n // (4 * height), 2 if width > 128 else 8)
    cdef int threads = thread_count(<Py_ssize_t>min(<double>n * width * (1 + width // 16), 1e18))
    cdef bint has_avx = vector_instructions().startswith(b"AVX")
    cdef bint by_blas = width > (WIDEST_WITH_AVX if has_avx else WIDEST_WITHOUT_AVX)
    partial = np.zeros((parts, stride, stride))
    cdef double[:, :, ::1] out = partial, Z = np.zeros((parts, height, stride))
    cdef double[:, :, ::1] columns = np.zeros((parts, stride * orthogonal, height + CACHE_LINE))
    for part in prange(parts, nogil=True, schedule="dynamic", num_threads=min(parts, threads)):
        first = part * n // parts
        end = (part + 1) * n // parts
        while first < end:
            last = min(first + height, end)
            dense_gather(rows, first, last, origin, factors, &Z[part, 0, 0], stride)
            for j in range(d, width):
                for i in range(first, last):
                    Z[part, i - first, j] = others[i, j - d]
            if orthogonal:
                for j in range(width):
                    for i in range(last - first):
                        columns[part, j, i] = Z[part, i, j]
                add_to_triangle(&columns[part, 0, 0], last - first, height + CACHE_LINE, width,
                                &out[part, 0, 0], stride)
            elif by_blas:  # whose int holds the stride, or else `partial` could not be allocated
                add_gram_by_blas(&Z[part, 0, 0], <int>(last - first), <int>width, <int>stride,
                                 &out[part, 0, 0])
            else:
                add_gram(&Z[part, 0, 0], last - first, width, stride, &out[part, 0, 0])
            first = last
    return partial[:, :width, :width]


cdef void add_gram_by_blas(double *Z, int n, int width, int stride, double *out) noexcept nogil:
    cdef int i, j, height, length
    cdef double one = 1
    for i from 0 <= i < width by MOMENT_COLUMNS:
        for j from i <= j < width by MOMENT_COLUMNS:
            height, length = min(MOMENT_COLUMNS, width - i), min(MOMENT_COLUMNS, width - j)
            dgemm(b"N", b"T", &length, &height, &n, &one, Z + j, &stride, Z + i, &stride, &one,
                  out + <Py_ssize_t>i * stride + j, &stride)


def class_shortfalls(double[::1] scores not None, const int8_t[::1] signs not None,
                     double intercept):
    """Overwrite scores with -signs * (scores + intercept).

    Returns the largest -signs * scores of the positive class and of the negative class.
    """
    cdef double positive = -INFINITY, negative = -INFINITY, value
    cdef double[2] hide = [0, -INFINITY]  # a look-up, because the signs defeat branch prediction
    cdef Py_ssize_t i
    if signs.shape[0] != scores.shape[0]:
        raise ValueError("Expected a sign for each score.")
    with nogil:
        for i in range(scores.shape[0]):
            value = -signs[i] * scores[i]
            positive = max(positive, value + hide[signs[i] < 0])
            negative = max(negative, value + hide[signs[i] > 0])
            scores[i] = value - signs[i] * intercept
    return positive, negative


def absolute_residuals(double[::1] scores not None, const double[:] targets not None, double shift,
                       double level, const double[:] factors):
    """scores = abs((scores - (targets - shift) + level) * factors), where None stands for ones."""
    cdef Py_ssize_t i, n = scores.shape[0]
    cdef bint scaled = factors is not None
    if targets.shape[0] != n or (scaled and factors.shape[0] != n):
        raise ValueError("Expected a target and a factor for each score.")
    with nogil:
        for i in range(n):
            scores[i] = fabs(scores[i] - (targets[i] - shift) + level)
        for i in range(n if scaled else 0):
            scores[i] *= factors[i]
