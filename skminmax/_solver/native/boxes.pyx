# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Maximising ``t @ x - x @ K @ x / 2`` in a box, with the sum of x held in up to two groups.

`residuals` is the gradient ``t - K @ x``. An entry in group -1 belongs to no sum.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, hypot, isfinite
from libc.stdint cimport int8_t, int64_t
from libc.string cimport memmove
from scipy.linalg.cython_blas cimport daxpy, ddot, drot, dsyrk, dtrsm, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf

include "checks.pxi"


cdef extern from "boxes.h" nogil:
    Py_ssize_t update_and_find(double *, double, const double *, double, const double *, double,
                               const double *, Py_ssize_t)
    Py_ssize_t find_partner(const double *, const double *, const double *, const double *, double,
                            double, double, Py_ssize_t)


cdef int ONE = 1


def pair_steps(const double[:, :] K, double[::1] x, double[::1] residuals,
               const double[::1] lower, const double[::1] upper, const int8_t[::1] groups,
               double flat, Py_ssize_t steps):
    """Steps of sequential minimal optimisation, in place. A curvature counts as `flat` at least.

    Two groups take turns. Without any, a step moves one entry, up and down in turn. The rows of K
    must be contiguous.
    """
    cdef Py_ssize_t m = x.shape[0], step, i, j, last_i = 0, last_j = 0
    cdef int n_groups = 1 + np.max(groups), turn
    cdef double rise = 0, fall = 0, length, sign
    cdef double[::1] diagonal = np.diagonal(K).copy()
    # By direction and group: 0 where an entry may move that way, and otherwise minus infinity.
    is_member = np.maximum(groups, 0) == np.arange(2)[:, None]
    may_move = np.array([np.less(x, upper) & is_member, np.greater(x, lower) & is_member])
    cdef double[:, :, ::1] barred = np.where(may_move, 0.0, -np.inf)
    check_shapes(m == K.shape[0] == K.shape[1] == residuals.shape[0])
    if m > 1 and K.strides[1] != sizeof(double):
        raise ValueError("The rows of K must be contiguous.")
    with nogil:
        for step in range(steps + 1):
            turn = step % 2 if n_groups != 1 else 0
            sign = -1 if turn and not n_groups else 1
            i = update_and_find(&residuals[0], -rise, &K[last_i, 0], fall, &K[last_j, 0], sign,
                                &barred[0, turn, 0] if n_groups else &barred[turn, 0, 0], m)
            rise = fall = 0
            if i < 0 or step == steps:
                continue
            if n_groups:
                j = find_partner(&residuals[0], &barred[1, turn, 0], &diagonal[0], &K[i, 0],
                                 residuals[i], diagonal[i], flat, m)
                if j < 0:
                    continue
                length = residuals[i] - residuals[j]
                length /= max(diagonal[i] + diagonal[j] - 2 * K[i, j], flat)
                length = min(length, upper[i] - x[i], x[j] - lower[j])
                last_j, fall = j, -move(j, -length, x, lower, upper, barred, turn)
            else:
                length = residuals[i] / max(diagonal[i], flat)
            last_i, rise = i, move(i, length, x, lower, upper, barred, turn if n_groups else 0)


cdef inline double move(Py_ssize_t at, double change, double[::1] x, const double[::1] lower,
                        const double[::1] upper, double[:, :, ::1] barred, int group) noexcept nogil:
    """Move an entry as far as its bounds allow, and return by how much it changed."""
    cdef double before = x[at]
    x[at] = moved(before, change, lower[at], upper[at])
    barred[0, group, at] = 0 if x[at] < upper[at] else -INFINITY
    barred[1, group, at] = 0 if x[at] > lower[at] else -INFINITY
    return x[at] - before


cdef inline double moved(double x, double change, double lower, double upper) noexcept nogil:
    """x + change, which is exactly at a bound if the change was computed to reach it."""
    if change >= upper - x:
        return upper
    return lower if -change >= x - lower else min(max(x + change, lower), upper)


cdef class Face:
    """The free entries F of x, and a Cholesky factor ``R.T @ R`` of their regularised matrix.

    `x` is updated in place, and stays feasible. At most `room` entries may be free.
    """

    cdef double[::1] x, direction
    cdef const double[::1] lower, upper
    cdef const int8_t[::1] groups
    cdef double[:, ::1] R, Y
    cdef int64_t[::1] free
    cdef int k
    cdef readonly int room

    def __init__(self, x, lower, upper, groups, int room):
        self.x, self.lower, self.upper, self.groups, self.room = x, lower, upper, groups, room
        check_shapes(len(x) == len(lower) == len(upper) == len(groups))
        self.R, self.Y = np.empty((room, room)), np.empty((3, room))
        self.direction, self.free = np.empty(room), np.empty(room, dtype=np.int64)

    @property
    def rows(self):
        return np.array(self.free[:self.k])

    def admit(self, const int64_t[::1] rows, const double[:, ::1] columns):
        """Make `rows` free, given their columns at F + rows. False if a pivot is not positive."""
        cdef int k = self.k, count = rows.shape[0], failure = 0
        cdef double one = 1, minus = -1
        if not 0 < count <= self.room - k:
            raise ValueError("The factor has no room for these rows.")
        check_index(rows, self.x.shape[0])
        self.R[:k + count, k:k + count] = columns
        with nogil:
            if k:
                dtrsm(b"R", b"L", b"T", b"N", &count, &k, &one, &self.R[0, 0], &self.room,
                      &self.R[0, k], &self.room)
                dsyrk(b"L", b"N", &count, &k, &minus, &self.R[0, k], &self.room, &one,
                      &self.R[k, k], &self.room)
            dpotrf(b"L", &count, &self.R[k, k], &self.room, &failure)
        if not failure:
            self.free[k:k + count] = rows
            self.k += count
        return not failure

    def aim(self, const double[::1] residuals):
        """Take the gradient at x, for the steps that follow: Y = R^-T [residuals, groups]."""
        cdef int i, side, row
        cdef bint[3] is_used = [self.k > 0, False, False]
        check_shapes(residuals.shape[0] == self.x.shape[0])
        with nogil:
            for i in range(self.k):
                row = self.free[i]
                self.Y[0, i] = residuals[row]
                for side in range(1, 3):
                    self.Y[side, i] = self.groups[row] == side - 1
                    is_used[side] |= self.groups[row] == side - 1
            for side in range(3):
                if is_used[side]:
                    dtrsv(b"L", b"N", b"N", &self.k, &self.R[0, 0], &self.room, &self.Y[side, 0],
                          &ONE)

    def advance(self, Py_ssize_t most_steps):
        """Newton steps, each as far as the first bound, whose entry then leaves F.

        Returns whether x is the maximiser over what is left of F.
        """
        cdef Py_ssize_t step
        cdef bint arrived = False
        with nogil:
            for step in range(most_steps):
                arrived = not self.k or self.newton_step()
                if arrived:
                    break
        return arrived

    cdef bint newton_step(self) noexcept nogil:
        cdef int i, row, blocking = -1
        cdef double length = 1, room, change
        if not self.find_direction():
            return True
        for i in range(self.k):
            row, change = self.free[i], self.direction[i]
            room = self.upper[row] - self.x[row] if change > 0 else self.x[row] - self.lower[row]
            if room < length * fabs(change):
                length, blocking = room / fabs(change), i
        for i in range(self.k):
            row = self.free[i]
            change = self.direction[i] * (INFINITY if i == blocking else length)
            self.x[row] = moved(self.x[row], change, self.lower[row], self.upper[row])
            self.Y[0, i] *= 1 - length
        for i in range(self.k - 1, -1, -1):
            row, change = self.free[i], self.direction[i]
            if change != 0 and self.x[row] == (self.upper[row] if change > 0 else self.lower[row]):
                self.remove(i)
        return blocking < 0

    cdef bint find_direction(self) noexcept nogil:
        """The Newton direction that keeps the sums. False if it is not finite."""
        cdef int i, side, group
        cdef double total = 0
        cdef double[3] sums = [0, 0, 0]
        cdef int[3] counts = [0, 0, 0]
        cdef double *y = &self.Y[0, 0]
        cdef double *column
        for i in range(self.k):
            counts[1 + self.groups[self.free[i]]] += 1
        for side in range(1, 3):
            if not counts[side]:
                continue
            column = &self.Y[side, 0]
            if side == 2 and counts[1]:
                column = &self.direction[0]
                memmove(column, &self.Y[2, 0], self.k * sizeof(double))
                self.orthogonalize(column, &self.Y[1, 0])
            self.orthogonalize(y, column)
        memmove(&self.direction[0], y, self.k * sizeof(double))
        dtrsv(b"L", b"T", b"N", &self.k, &self.R[0, 0], &self.room, &self.direction[0], &ONE)
        for i in range(self.k):
            sums[1 + self.groups[self.free[i]]] += self.direction[i]
            total += self.direction[i]
        for i in range(self.k):
            side = 1 + self.groups[self.free[i]]
            if side:
                self.direction[i] -= sums[side] / counts[side]
        return isfinite(total)

    cdef void orthogonalize(self, double *vector, double *against) noexcept nogil:
        cdef double factor = -ddot(&self.k, against, &ONE, vector, &ONE)
        factor /= ddot(&self.k, against, &ONE, against, &ONE)
        daxpy(&self.k, &factor, against, &ONE, vector, &ONE)

    cdef void remove(self, int at) noexcept nogil:
        """Delete a column, and restore the triangle by Givens rotations."""
        cdef int i, later, side
        cdef double size, cosine, sine, top, bottom
        self.k -= 1
        later = self.k - at
        for i in range(at + 1 if later else 0):
            memmove(&self.R[i, at], &self.R[i, at] + 1, later * sizeof(double))
        for i in range(at, self.k):
            self.free[i], later = self.free[i + 1], self.k - i
            memmove(&self.R[i + 1, i], &self.R[i + 1, i] + 1, later * sizeof(double))
            size = hypot(self.R[i, i], self.R[i + 1, i])
            cosine, sine = self.R[i, i] / size, self.R[i + 1, i] / size
            drot(&later, &self.R[i, i], &ONE, &self.R[i + 1, i], &ONE, &cosine, &sine)
            for side in range(3):
                top, bottom = self.Y[side, i], self.Y[side, i + 1]
                self.Y[side, i] = cosine * top + sine * bottom
                self.Y[side, i + 1] = cosine * bottom - sine * top
