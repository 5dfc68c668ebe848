# From Python's matrices to the checked `Rows` that the C loops read. Part of passes.pyx.

cimport cython
from libc.stdint cimport int64_t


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

cdef enum:
    SPARSE_ENTRY_COST = 4  # in dense entries
    ENTRIES_PER_CHUNK = 32768  # so many are still in cache when they are read a second time
    MOST_CHUNK_ROWS = 2048  # whose sums fit the first cache level
    MOST_PARTS = 16  # partial sums of rows, and so the most threads that add rows up
    ENTRIES_PER_PART_COLUMN = 16  # a part is cleared and added in, which should cost little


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

    cdef Py_ssize_t count_parts(self) noexcept:
        """For a pass in which each part of the rows has a vector of its own."""
        cdef Py_ssize_t parts = 1
        cdef Py_ssize_t least = max(ENTRIES_PER_THREAD, ENTRIES_PER_PART_COLUMN * self.rows.n_columns)
        while parts < MOST_PARTS and 2 * parts * least <= self.work:
            parts *= 2
        return parts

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
