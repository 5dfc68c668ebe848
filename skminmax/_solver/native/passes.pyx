# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Passes over dense and CSR rows, on as many threads as OpenMP and the CPU quota allow.

`X` is a float32 or float64 array of any strides or, where a docstring says so, a CSR matrix.
`index` names the rows in play, or is None for all of them. Lengths and `index` are checked here.
The structure of a CSR matrix is trusted, once `column_order` has passed it. The work is cut into
chunks that depend on the shape alone, so no result depends on the number of threads.
"""

import os

import numpy as np

from .system import usable_cores

cimport cython
from cython.parallel cimport prange
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int8_t, int64_t
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dgemm


cdef extern from "threads.h" nogil:
    const int OPENMP_VERSION
    const size_t OPENMP_ADDRESS
    const char *COMPILER_NAME
    int thread_limit
    int openmp_threads()
    const char *vector_instructions()

cdef extern from "rows.h" nogil:
    ctypedef struct Rows:
        const void *data
        const void *columns
        const void *starts
        const int64_t *index
        Py_ssize_t n_rows, n_columns, row_stride, column_stride, chunk_rows
        int single, wide, threads
    Py_ssize_t count_chunks(const Rows *)
    Py_ssize_t edge(const Rows *, Py_ssize_t)
    bint all_in_range(const int64_t *, Py_ssize_t, int64_t)

cdef extern from "dense.h" nogil:
    void dense_sums(const Rows *, Py_ssize_t, Py_ssize_t, const double *, const double *,
                    int, double *)
    void dense_combine(const Rows *, Py_ssize_t, Py_ssize_t, const double *, const double *,
                       double *)
    void dense_gather(const Rows *, Py_ssize_t, Py_ssize_t, const double *, const double *,
                      double *, Py_ssize_t)
    void raise_extents(const double *, Py_ssize_t, double *)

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
    int sparse_order(const Rows *, Py_ssize_t, Py_ssize_t)


cdef enum:
    ENTRIES_PER_THREAD = 100000  # below this, waking a thread costs more than it saves
    SPARSE_ENTRY_COST = 4  # in dense entries
    ENTRIES_PER_CHUNK = 32768  # so many are still in cache when they are read a second time
    MOST_CHUNK_ROWS = 2048  # whose sums fit the first cache level
    MOST_PARTS = 16  # partial sums of rows, and so the most threads that add rows up
    ENTRIES_PER_PART_COLUMN = 16  # a part is cleared and added in, which should cost little
    CACHE_LINE = 8  # float64 entries
    MOMENT_ROWS = 96  # with MOMENT_COLUMNS, a product that BLAS does not thread by itself
    MOMENT_COLUMNS = 48

cdef int cores = usable_cores(OPENMP_ADDRESS)


def _use_one_core():
    global cores
    cores = 1


if hasattr(os, "register_at_fork"):  # for the reason, see `usable_cores`
    os.register_at_fork(after_in_child=_use_one_core)


cpdef int thread_count(Py_ssize_t entries) noexcept nogil:
    """The number of threads that a pass over this many entries uses."""
    cdef int most = min(cores, openmp_threads(), thread_limit or cores)
    return <int>max(1, min(most, entries // ENTRIES_PER_THREAD))


def limit_threads(int count):
    """Cap the threads of the calling thread's passes. Returns a count that restores the old cap."""
    global thread_limit
    cdef int before = thread_limit or cores
    thread_limit = max(1, count)
    return before


def build_information():
    """The compiler, the date of its OpenMP standard or 0, and the vector instructions in use."""
    return COMPILER_NAME.decode().strip(), OPENMP_VERSION, vector_instructions().decode()


@cython.final
cdef class _View:
    """``X[index]`` as the C loops see it. It keeps alive the arrays that they read."""

    cdef Rows rows
    cdef object held
    cdef Py_ssize_t work

    def __cinit__(self, X, index):
        cdef const int64_t[::1] chosen
        cdef Py_ssize_t n_stored, row_work
        n_stored, self.rows.n_columns = X.shape
        self.rows.n_rows = n_stored
        self.rows.single = X.dtype.itemsize == 4
        if index is not None:
            chosen = index = np.ascontiguousarray(index).astype(np.int64, casting="safe", copy=False)
            self.rows.n_rows = chosen.shape[0]
            self.rows.index = &chosen[0] if chosen.shape[0] else NULL
            if not all_in_range(self.rows.index, chosen.shape[0], n_stored):
                raise IndexError(f"A row number is outside range({n_stored}).")
        if isinstance(X, np.ndarray):
            self.held = index, self._read_dense(X)
            row_work = self.rows.n_columns
        else:
            self.held = index, self._read_sparse(X)
            row_work = SPARSE_ENTRY_COST * (1 + len(X.data) // (n_stored or 1))
        # In floating point, since repeated rows can take the product past any integer.
        self.work = <Py_ssize_t>min(<double>self.rows.n_rows * row_work, 1e18)
        self.rows.threads = thread_count(self.work)
        self.rows.chunk_rows = MOST_CHUNK_ROWS
        if self.rows.column_stride == 1 and row_work * MOST_CHUNK_ROWS > ENTRIES_PER_CHUNK:
            self.rows.chunk_rows = 4 + ENTRIES_PER_CHUNK // row_work // 4 * 4

    cdef object _read_dense(self, X):
        cdef const float[:, :] singles
        cdef const double[:, :] doubles
        cdef Py_ssize_t size = X.itemsize
        if not X.flags.aligned:
            X = X.copy()
        if self.rows.single:
            singles = X
            self.rows.data = &singles[0, 0] if X.size else NULL
        else:
            doubles = X
            self.rows.data = &doubles[0, 0] if X.size else NULL
        self.rows.row_stride, self.rows.column_stride = X.strides
        self.rows.row_stride //= size
        self.rows.column_stride //= size
        return X

    cdef object _read_sparse(self, X):
        if X.format != "csr" or X.dtype not in (np.float64, np.float32):
            raise TypeError(f"Expected CSR rows of floats, got {X.format} of {X.dtype}.")
        data = np.ascontiguousarray(X.data)
        if len(X.indptr) != X.shape[0] + 1 or X.indptr[X.shape[0]] > len(data):
            raise ValueError("The row offsets of the sparse matrix do not fit it.")
        self.rows.data, self.rows.column_stride = _address(data), 1
        return data, _read_indices(&self.rows, X.indices, X.indptr)

    cdef const double *per_column(self, const double[::1] values) except? NULL:
        return _checked(values, self.rows.n_columns)

    cdef const double *per_row(self, const double[::1] values) except? NULL:
        return _checked(values, self.rows.n_rows)

    cdef const double *shift(self, values) except? NULL:
        """None stands for zeros, which the loops over sparse rows then skip."""
        if values is None:
            if self.rows.starts:
                return NULL
            values = np.zeros(self.rows.n_columns)
            self.held = self.held, values
        return self.per_column(values)

    cdef int require_dense(self) except -1:
        if self.rows.starts:
            raise TypeError("This pass takes dense rows.")
        return 0


cdef object _read_indices(Rows *rows, columns, starts):
    """Point `rows` at the index arrays of a CSR matrix, and return what has to be kept alive."""
    rows.wide = columns.dtype != np.int32 or starts.dtype != np.int32
    integer = np.int64 if rows.wide else np.int32
    columns, starts = np.ascontiguousarray(columns, integer), np.ascontiguousarray(starts, integer)
    if starts[len(starts) - 1] > len(columns):
        raise ValueError("The row offsets of the sparse matrix do not fit it.")
    rows.columns, rows.starts = _address(columns), _address(starts)
    return columns, starts


cdef const void *_address(array) except? NULL:
    cdef const unsigned char[::1] memory = array.view(np.uint8)
    return &memory[0] if memory.shape[0] else NULL


cdef const double *_checked(const double[::1] values, Py_ssize_t length) except? NULL:
    if values is None or values.shape[0] != length:
        raise ValueError(f"Expected {length} entries.")
    return &values[0] if length else NULL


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
    cdef Py_ssize_t n = rows.n_rows, d = rows.n_columns, parts = 1, part, first, last, end, i
    while (parts < MOST_PARTS and parts * ENTRIES_PER_THREAD <= view.work // 2
           and parts * ENTRIES_PER_PART_COLUMN * d <= view.work // 2):
        parts *= 2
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


def moments(X, index, shift, const double[::1] units, const double[:, :] others not None):
    """Z.T @ Z, where Z = hstack([(X[index] - shift) * units[:, None], others])"""
    cdef _View view = _View(X, index)
    cdef const Rows *rows = &view.rows
    view.require_dense()
    cdef Py_ssize_t n = rows.n_rows, d = rows.n_columns, part, first, last, end, i, j
    if others.shape[0] != n:
        raise ValueError(f"Expected {n} rows of other columns.")
    cdef const double *origin = view.shift(shift)
    cdef const double *factors = view.per_row(units)
    # BLAS takes the stride as an int. One past that range fails at the allocation below.
    cdef Py_ssize_t width = d + others.shape[1], stride = (width // CACHE_LINE + 1) * CACHE_LINE
    cdef Py_ssize_t parts = min(1 + n // (4 * MOMENT_ROWS), 2 if width > 128 else 8)
    cdef int threads = thread_count(<Py_ssize_t>min(<double>n * width * (1 + width // 16), 1e18))
    partial = np.zeros((parts, width, stride))
    cdef double[:, :, ::1] out = partial, Z = np.empty((parts, MOMENT_ROWS, stride))
    for part in prange(parts if width else 0, nogil=True, schedule="dynamic",
                       num_threads=min(parts, threads)):
        first = part * n // parts
        end = (part + 1) * n // parts
        while first < end:
            last = min(first + MOMENT_ROWS, end)
            dense_gather(rows, first, last, origin, factors, &Z[part, 0, 0], stride)
            for i in range(first, last):
                for j in range(d, width):
                    Z[part, i - first, j] = others[i, j - d]
            add_upper_products(&Z[part, 0, 0], <int>(last - first), <int>width, <int>stride,
                               &out[part, 0, 0])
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


def extents(const double[:, ::1] X not None, const int64_t[::1] index not None):
    """abs(X[index]).max(axis=0, initial=0)"""
    result = np.zeros(X.shape[1])
    cdef double[::1] out = result
    cdef Py_ssize_t i
    if index.shape[0] and not all_in_range(&index[0], index.shape[0], X.shape[0]):
        raise IndexError(f"A row number is outside range({X.shape[0]}).")
    with nogil:
        for i in range(index.shape[0] if X.shape[1] else 0):
            raise_extents(&X[index[i], 0], X.shape[1], &out[0])
    return result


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
