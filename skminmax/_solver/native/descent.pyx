# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Coordinate descent on the dual weights, which needs no memory beyond the rows."""

from libc.math cimport fabs
from libc.stdint cimport int8_t, int64_t
from scipy.linalg.cython_blas cimport daxpy, ddot

include "checks.pxi"
include "types.pxi"

cdef extern from "simd.h" nogil:
    void PREFETCH(const void *)

cdef int ONE = 1
cdef enum:
    AHEAD = 2  # rows of a random order, which the processor cannot foresee
    LINE = 8  # entries in a line of the cache
    FETCHED = 128  # entries, after which it has recognised a row as a stream


cdef class Descent:
    """Moves one weight at a time to its best value, and updates the point and levels in place.

    A group's sum is held by an augmented Lagrangian: its level rises by `penalty` for each unit
    of weight that the group gains. `levels` ends in a 0 for the plain constraints.
    No weight passes its cap, if there are `caps`. `excesses` then holds, for each row, how far
    above its level it was at its last visit.
    """

    cdef const double[::1] offsets, steps, caps
    cdef const int8_t[::1] groups
    cdef double[::1] weights, point, levels, excesses
    cdef double penalty, worst
    cdef bint has_caps

    def __init__(self, offsets, groups, steps, double penalty, weights, point, levels,
                 caps=None, excesses=None):
        self.offsets, self.groups, self.steps, self.penalty = offsets, groups, steps, penalty
        self.weights, self.point, self.levels = weights, point, levels
        self.caps, self.excesses, self.has_caps = caps, excesses, caps is not None
        check_shapes(len(offsets) == len(groups) == len(steps) == len(weights))
        check_shapes(caps is None or len(caps) == len(excesses) == len(weights))

    def dense_sweep(self, const int64_t[::1] order, const double[:, ::1] A):
        """Visit these rows, and return the largest distance of one from where it should be."""
        cdef int d = A.shape[1]
        cdef Py_ssize_t i
        cdef double change
        cdef double *row
        check_shapes(A.shape[0] == self.weights.shape[0] and d == self.point.shape[0])
        check_index(order, A.shape[0])
        with nogil:
            self.worst = 0
            for i in range(order.shape[0]):
                row = <double *>&A[order[i], 0]
                change = -self.move(order[i], ddot(&d, row, &ONE, &self.point[0], &ONE))
                if change != 0:
                    daxpy(&d, &change, row, &ONE, &self.point[0], &ONE)
        return self.worst

    def sparse_sweep(self, const int64_t[::1] order, const double[::1] data,
                     const integer[::1] columns, const integer[::1] starts):
        """`dense_sweep` for CSR rows."""
        cdef Py_ssize_t i, row, at, first, end
        cdef double even, odd, change
        cdef double *point = &self.point[0]
        check_shapes(starts.shape[0] == self.weights.shape[0] + 1)
        check_index(order, self.weights.shape[0])
        with nogil:
            self.worst = 0
            for i in range(order.shape[0]):
                row = order[min(i + AHEAD, order.shape[0] - 1)]
                first = starts[row]
                end = min(<Py_ssize_t>starts[row + 1], first + FETCHED)
                while first < end:
                    PREFETCH(&data[first])
                    PREFETCH(&columns[first])
                    first += LINE
                row = order[i]
                first, end = starts[row], starts[row + 1]
                even, odd = 0, data[end - 1] * point[columns[end - 1]] if (end - first) & 1 else 0
                for at in range(first, end - 1, 2):
                    even += data[at] * point[columns[at]]
                    odd += data[at + 1] * point[columns[at + 1]]
                change = self.move(row, even + odd)
                if change != 0:
                    for at in range(first, end):
                        point[columns[at]] -= change * data[at]
        return self.worst

    cdef inline double move(self, Py_ssize_t row, double product) noexcept nogil:
        cdef int group = self.groups[row]
        cdef double excess = product + self.offsets[row] - (self.levels[group] if group >= 0 else 0)
        cdef double change = max(excess * self.steps[row], -self.weights[row])
        if self.has_caps:
            change = min(change, self.caps[row] - self.weights[row])
            self.excesses[row] = excess
        if change != 0:
            self.worst = max(self.worst, fabs(excess))
            self.weights[row] += change
            if group >= 0:
                self.levels[group] += self.penalty * change
        return change
