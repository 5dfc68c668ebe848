# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""One player's half of a primal-dual step on the simplex."""

import numpy as np

from libc.math cimport INFINITY


cdef class Player:
    """A mixed strategy that moves by projected steps, reflected and drawn back to the start.

    The k-th call of `move` does, with `project` the projection on the simplex,

        strategy = project((state + step * (payoffs + constants)) * damping)
        reflection = 2 * strategy - state
        state = reflection + (start - reflection) / (k + 1)
    """

    cdef readonly object state, strategy, reflection
    cdef double[::1] start, constants, x, projected, reflected
    cdef double step, damping, threshold
    cdef long moves

    def __init__(self, start, constants, double step, double damping=1):
        if len(start) != len(constants) or not len(start):
            raise ValueError("Expected one constant for each pure strategy.")
        rows = np.array([start, constants, start, start, start], dtype=np.float64)
        self.start, self.constants, self.x, self.projected, self.reflected = rows
        self.state, self.strategy, self.reflection = rows[2:]
        self.step, self.damping = step, damping

    def move(self, const double[::1] payoffs):
        cdef Py_ssize_t i, n = self.x.shape[0]
        cdef double *v = &self.projected[0]
        cdef double *x = &self.x[0]
        cdef double share, threshold
        if payoffs.shape[0] != n:
            raise ValueError("Expected one payoff for each pure strategy.")
        self.moves += 1
        share = 1.0 / (self.moves + 1)
        with nogil:
            for i in range(n):
                v[i] = (x[i] + self.step * (payoffs[i] + self.constants[i])) * self.damping
            self.threshold = threshold = find_threshold(v, n, self.threshold)
            for i in range(n):
                v[i] = max(v[i] - threshold, 0.0)
                self.reflected[i] = 2 * v[i] - x[i]
                x[i] = self.reflected[i] + (self.start[i] - self.reflected[i]) * share


cdef double find_threshold(const double *v, Py_ssize_t n, double guess) noexcept nogil:
    """The t with ``maximum(v - t, 0).sum() == 1``, by Newton's method.

    After its first step t only rises, so the number of entries above it falls until it is right.
    """
    cdef Py_ssize_t i, count, before = n + 2
    cdef double total
    cdef bint above
    while True:
        count, total = 0, 0
        for i in range(n):
            above = v[i] > guess
            count += above
            total += above * v[i]
        if before == n + 2:
            guess, before = (total - 1) / count if count else -INFINITY, n + 1
        elif 0 < count < before:
            guess, before = (total - 1) / count, count
        else:
            return guess
