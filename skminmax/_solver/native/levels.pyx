# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""What the stochastic oracle does with a level's values: screen them, and draw from their softmax.

The *height* of a row is its value, or if it is two-sided, the magnitude of that.
"""

import numpy as np

from libc.math cimport fabs, isfinite
from libc.stdint cimport int64_t


cdef extern from "levels.h" nogil:
    const int BLOCK
    ctypedef struct Range:
        double low, high
    Range range_of_heights(const double *, Py_ssize_t, int)
    Range range_of_changes(const double *, const double *, Py_ssize_t)
    Py_ssize_t count_above(const double *, Py_ssize_t, int, double)
    void copy_above(const int64_t *, const double *, Py_ssize_t, int, double, Py_ssize_t,
                    int64_t *, double *)
    double boltzmann(double, double, double)
    void softmax_weights(const double *, Py_ssize_t, int, double, double, double *, double *)
    Py_ssize_t locate(const double *, const double *, Py_ssize_t, double *)


cdef check_lengths(Py_ssize_t first, Py_ssize_t second):
    if first != second:
        raise ValueError(f"Expected equal lengths, got {first} and {second}.")


def height_range(const double[::1] values, bint two_sided):
    """The least height and the largest."""
    cdef Range found = range_of_heights(&values[0], values.shape[0], two_sided)
    return found.low, found.high


def change_range(const double[::1] before, const double[::1] after):
    """The least and the largest entry of ``after - before``."""
    check_lengths(before.shape[0], after.shape[0])
    cdef Range found = range_of_changes(&before[0], &after[0], before.shape[0])
    return found.low, found.high


def screen(const int64_t[::1] positions, const double[::1] values, bint two_sided, double floor):
    """The positions and the values of the rows whose height is at least `floor`."""
    check_lengths(positions.shape[0], values.shape[0])
    cdef Py_ssize_t count = count_above(&values[0], values.shape[0], two_sided, floor)
    result = np.empty(count, dtype=np.int64), np.empty(count)
    cdef int64_t[::1] kept_positions = result[0]
    cdef double[::1] kept_values = result[1]
    with nogil:
        copy_above(&positions[0], &values[0], values.shape[0], two_sided, floor, count,
                   &kept_positions[0], &kept_values[0])
    return result


def to_values(double[::1] products, const int64_t[::1] positions, double constant,
              const double[:] factors, const double[:] offsets):
    """products = (products + constant) * factors[positions] + offsets[positions]

    None stands for all the positions. Returns whether the products were finite.
    """
    cdef Py_ssize_t i, at, n_rows = factors.shape[0]
    cdef bint subset = positions is not None, finite = True, inside = True
    check_lengths(products.shape[0], positions.shape[0] if subset else n_rows)
    check_lengths(offsets.shape[0], n_rows)
    with nogil:
        for i in range(products.shape[0]):
            at = positions[i] if subset else i
            if not 0 <= at < n_rows:
                inside = False
                break
            finite &= isfinite(products[i]) != 0
            products[i] = (products[i] + constant) * factors[at] + offsets[at]
    if not inside:
        raise IndexError(f"A position lies outside range({n_rows}).")
    return finite


cdef class Softmax:
    """The distribution in proportion to ``exp(value / temperature)`` on some rows' functions."""

    cdef const int64_t[::1] positions
    cdef const double[::1] values
    cdef double[::1] weights, sums
    cdef double top, coldness
    cdef bint two_sided

    def __init__(self, positions, values, bint two_sided, double temperature):
        cdef Py_ssize_t size = len(values)
        check_lengths(len(positions), size)
        if size == 0:
            raise ValueError("There is no row to draw.")
        self.positions, self.values, self.two_sided = positions, values, two_sided
        self.weights, self.sums = np.empty(size), np.empty((size + BLOCK - 1) // BLOCK)
        self.coldness = 1 / temperature
        with nogil:
            self.top = range_of_heights(&self.values[0], size, two_sided).high
            softmax_weights(&self.values[0], size, two_sided, self.top, self.coldness,
                            &self.weights[0], &self.sums[0])

    def draw(self, const double[::1] uniforms, int64_t[::1] keys, double[::1] values):
        """Write the key and the value of one function for each number in [0, 1)."""
        check_lengths(uniforms.shape[0], keys.shape[0])
        check_lengths(uniforms.shape[0], values.shape[0])
        cdef Py_ssize_t i, at
        cdef double mass, value, total = self.sums[self.sums.shape[0] - 1]
        cdef bint negated
        with nogil:
            for i in range(uniforms.shape[0]):
                mass = uniforms[i] * total
                at = locate(&self.weights[0], &self.sums[0], self.weights.shape[0], &mass)
                keys[i], value = self.positions[at], self.values[at]
                if self.two_sided:
                    # The higher side has the first part of the row's weight.
                    negated = (value < 0) == (mass < boltzmann(fabs(value), self.top, self.coldness))
                    keys[i], value = 2 * keys[i] + negated, -value if negated else value
                values[i] = value
