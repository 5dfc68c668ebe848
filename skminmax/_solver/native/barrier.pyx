# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""The interior-point method's loops over the finite bounds of its variables."""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.stdint cimport int64_t

include "checks.pxi"


cdef class FiniteBounds:
    """Bound i belongs to the variable `owners[i]`, and has the sign 1 if it is a lower bound."""

    cdef const int64_t[::1] owners
    cdef const double[::1] signs
    cdef Py_ssize_t count, size, split

    def __init__(self, owners, signs, Py_ssize_t size, Py_ssize_t split):
        """There are `size` variables, and the first `split` bounds are those on x."""
        self.owners, self.signs, self.size, self.split = owners, signs, size, split
        self.count = len(owners)
        check_shapes(0 <= split <= self.count == len(signs))
        check_index(self.owners, size)

    def quotient_sums(self, const double[::1] top, const double[::1] bottom, bint with_signs):
        """For each variable, the sum of ``top / bottom`` over its bounds."""
        result = np.zeros(self.size)
        cdef double[::1] out = result
        cdef Py_ssize_t i
        check_shapes(top.shape[0] == bottom.shape[0] == self.count)
        with nogil:
            for i in range(self.count):
                out[self.owners[i]] += (self.signs[i] if with_signs else 1.0) * top[i] / bottom[i]
        return result

    def completed(self, const double[::1] distances, const double[::1] multipliers,
                  const double[::1] change, const double[::1] targets):
        """The changes of the distances and the multipliers, and the longest primal and dual steps.

        They go with this `change` of the variables, towards ``distances * multipliers = targets``.
        """
        result = np.empty((2, self.count))
        cdef double[:, ::1] out = result
        cdef double inverse, relative, falls, drops
        cdef double[2] steepest = [-DBL_EPSILON, -DBL_EPSILON]
        cdef Py_ssize_t i, half
        check_shapes(distances.shape[0] == multipliers.shape[0] == targets.shape[0] == self.count)
        check_shapes(change.shape[0] == self.size)
        with nogil:
            for half in range(2):
                falls, drops = steepest[half], steepest[1 - half]
                for i in range(self.split if half else 0, self.count if half else self.split):
                    out[0, i], inverse = self.signs[i] * change[self.owners[i]], 1 / distances[i]
                    relative = out[0, i] * inverse
                    out[1, i] = targets[i] * inverse - multipliers[i] * (1 + relative)
                    falls, drops = min(falls, relative), min(drops, out[1, i] / multipliers[i])
                steepest[half], steepest[1 - half] = falls, drops
        return result[0], result[1], -1 / steepest[0], -1 / steepest[1]

    def products(self, const double[::1] distances, const double[::1] multipliers,
                 const double[::1] moves, const double[::1] changes, double primal, double dual):
        """``distances * multipliers`` after these shares of a step's two halves."""
        result = np.empty(self.count)
        cdef double[::1] out = result
        cdef Py_ssize_t i
        check_shapes(distances.shape[0] == multipliers.shape[0] == self.count)
        check_shapes(moves.shape[0] == changes.shape[0] == self.count)
        with nogil:
            for i in range(self.split):
                out[i] = (distances[i] + primal * moves[i]) * (multipliers[i] + dual * changes[i])
            for i in range(self.split, self.count):
                out[i] = (distances[i] + dual * moves[i]) * (multipliers[i] + primal * changes[i])
        return result
