# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""A scaled copy of some CSR rows, made in one go."""

from libc.stdint cimport int32_t, int64_t

import numpy as np

include "checks.pxi"
include "types.pxi"


def gather_sparse(const real[::1] data, const integer[::1] columns, const integer[::1] starts,
                  const int64_t[::1] index not None, const double[::1] shift,
                  const double[::1] units, const double[::1] last):
    """The data, columns and starts of hstack([(X[index] - shift) * units[:, None], last[:, None]]).

    Only stored entries are shifted, and `last` may be None. Raises OverflowError if the type of
    `starts` cannot count the result's entries.
    """
    cdef Py_ssize_t n = index.shape[0], size = 0, i, at
    cdef bint has_last = last is not None
    check_shapes(units.shape[0] == n and (not has_last or last.shape[0] == n))
    check_index(index, starts.shape[0] - 1)
    for i in range(n):
        size += starts[index[i] + 1] - starts[index[i]] + has_last
    kind = np.int32 if integer is int32_t else np.int64
    if max(size, shift.shape[0]) > np.iinfo(kind).max:
        raise OverflowError("The rows have too many entries for 32-bit indices.")
    result = np.empty(size), np.empty(size, kind), np.zeros(n + 1, kind)
    cdef double[::1] new_data = result[0]
    cdef integer[::1] new_columns = result[1], new_starts = result[2]
    with nogil:
        size = 0
        for i in range(n):
            for at in range(starts[index[i]], starts[index[i] + 1]):
                new_data[size] = (data[at] - shift[columns[at]]) * units[i]
                new_columns[size] = columns[at]
                size += 1
            if has_last:
                new_data[size], new_columns[size] = last[i], <integer> shift.shape[0]
                size += 1
            new_starts[i + 1] = <integer> size
    return result
