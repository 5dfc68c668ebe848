# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Weighted sums of squares of the columns of CSR rows."""

import numpy as np

from libc.stdint cimport int64_t

include "checks.pxi"
include "types.pxi"


def sparse_column_squares(const real[::1] data, const integer[::1] columns,
                          const integer[::1] starts, const int64_t[::1] index,
                          const double[::1] shift, double unit, const double[::1] weights):
    """weights @ ((X[index] - shift) * unit) ** 2, where only stored entries are shifted."""
    result = np.zeros(shift.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t i, row, at
    cdef bint subset = index is not None
    cdef double weight, value
    check_shapes(weights.shape[0] == (index.shape[0] if subset else starts.shape[0] - 1))
    if subset:
        check_index(index, starts.shape[0] - 1)
    with nogil:
        for i in range(weights.shape[0]):
            weight = weights[i]
            if weight != 0:
                row = index[i] if subset else i
                for at in range(starts[row], starts[row + 1]):
                    value = (data[at] - shift[columns[at]]) * unit
                    out[columns[at]] += weight * value * value
    return result
