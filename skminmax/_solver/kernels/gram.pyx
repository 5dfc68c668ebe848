# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""An active-set method on the Gram matrix, which takes rows in blocks.

It minimises ``weights @ K @ weights / 2 - b @ weights`` over weights that are not negative and
have given sums in up to two groups. A pivot costs no more for long rows than for short ones. But
a Gram matrix squares the condition number, so the caller has to check the result.

For the free rows F it keeps ``K_FF + sigma^2 E_F E_F.T + ridge = R.T R``, where E marks the
groups, and ``Y = R^-T [b_F, E_F]``. The term in E is constant on feasible weights. The ridge lets
dependent rows in, and the ratio test then sends one of them out.
"""

import numpy as np

from libc.math cimport isfinite, sqrt
from libc.stdint cimport int8_t, int64_t
from libc.string cimport memcpy, memmove
from scipy.linalg.cython_blas cimport daxpy, ddot, dgemm, drot, dsyrk, dtrsm, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf

cdef double EPSILON = np.finfo(np.float64).eps
cdef int ONE = 1

# BLAS threads spin for long after their work, and slow the next pass over the data by more than
# they gain on a small matrix. So small work goes to BLAS in pieces that it does not thread.
cdef enum:
    THREADED_PRODUCT = 200000000
    THREADED_FACTOR = 160


def gram_matrix(const double[:, ::1] A):
    """A @ A.T"""
    cdef int m = A.shape[0], d = A.shape[1], i, j, column, rows, others, width
    result = np.empty((m, m))
    cdef double[:, ::1] K = result
    cdef double one = 1, keep = 0
    with nogil:
        if <double>m * m * d > THREADED_PRODUCT:
            dsyrk(b"U", b"T", &m, &d, &one, <double *>&A[0, 0], &d, &keep, &K[0, 0], &m)
        else:
            for i in range(0, m, 32):
                for j in range(0, i + 1, 32):
                    rows, others = min(32, m - i), min(32, m - j)
                    for column in range(0, d, 256):
                        width, keep = min(256, d - column), column > 0
                        dgemm(b"T", b"N", &others, &rows, &width, &one, <double *>&A[j, column],
                              &d, <double *>&A[i, column], &d, &keep, &K[i, j], &m)
        for column in range(0, m, 16):
            for i in range(column, m):
                for j in range(column, min(column + 16, i)):
                    K[j, i] = K[i, j]
    return result


cdef class GramSet:
    """The state of one solve. `weights` must be feasible, is updated in place, and stays so."""

    cdef const double[:, ::1] K
    cdef const double[::1] b, totals
    cdef const int8_t[::1] groups
    cdef double[::1] weights, values, target
    cdef double[:, ::1] R, Y
    cdef int64_t[::1] free
    cdef int[2] members
    cdef int m, g, k, room
    cdef double sigma2, ridge, noise
    cdef readonly long drops

    def __init__(self, K, b, groups, totals, weights, int room):
        self.K, self.b, self.groups, self.totals, self.weights = K, b, groups, totals, weights
        self.m, self.g, self.room = len(b), len(totals), room
        self.R, self.Y = np.empty((room, room)), np.empty((3, room))
        self.values, self.target = np.empty((2, self.m))
        self.free = np.empty(room, dtype=np.int64)
        longest = K.diagonal().max() or 1.0
        self.sigma2, self.ridge = longest / 16, 64 * EPSILON * longest
        self.noise = 4 * self.ridge * weights.sum() + 16 * EPSILON * np.abs(b).max()

    @property
    def rows(self):
        return np.array(self.free[:self.k])

    def admit(self, const int64_t[::1] rows):
        """Make these rows free, and minimise over the free rows. False if rounding forbids it."""
        cdef bint done
        with nogil:
            done = self.append(&rows[0], rows.shape[0]) and self.settle()
        return done

    def violations(self):
        """How far each row is above its group's level, and 0 if that is rounding."""
        cdef double[3] levels = [0, 0, 0]
        cdef double minus
        cdef int i, row
        with nogil:
            memcpy(&self.values[0], &self.b[0], self.m * sizeof(double))
            for i in range(self.k):
                minus = -self.weights[self.free[i]]
                daxpy(&self.m, &minus, <double *>&self.K[self.free[i], 0], &ONE,
                      &self.values[0], &ONE)
            for i in range(self.k):
                row = self.free[i]
                if self.groups[row] >= 0:
                    levels[1 + self.groups[row]] += (
                        self.values[row] * self.weights[row] / self.totals[self.groups[row]])
            for row in range(self.m):
                self.values[row] -= levels[1 + self.groups[row]]
                if not self.values[row] > self.noise:
                    self.values[row] = 0
            for i in range(self.k):
                self.values[self.free[i]] = 0
        return np.asarray(self.values)

    def correction(self, double[::1] residuals, const double[::1] deficits):
        """Overwrite the free rows' `residuals` with the change of weights that levels them.

        That change adds `deficits` to the groups' sums.
        """
        with nogil:
            dtrsv(b"L", b"N", b"N", &self.k, &self.R[0, 0], &self.room, &residuals[0], &ONE)
            self.solve(&residuals[0], &deficits[0] if self.g else NULL)

    cdef bint settle(self) noexcept nogil:
        """Move to the minimiser over the free rows, dropping those whose weight reaches 0."""
        cdef int i, row, blocking
        cdef double step, fall, total
        while self.k:
            memcpy(&self.target[0], &self.Y[0, 0], self.k * sizeof(double))
            self.solve(&self.target[0], &self.totals[0] if self.g else NULL)
            step, blocking, total = 1, -1, 0
            for i in range(self.k):
                row = self.free[i]
                total += self.target[i]
                fall = self.weights[row] - self.target[i]
                if self.target[i] < 0 and self.weights[row] < step * fall:
                    step, blocking = self.weights[row] / fall, i
            if not isfinite(total):
                return False
            for i in range(self.k):
                row = self.free[i]
                fall = self.weights[row] - self.target[i]
                self.weights[row] = max(self.weights[row] - step * fall, 0)
            if blocking < 0:
                break
            self.weights[self.free[blocking]] = 0
            for i in range(self.k - 1, -1, -1):
                if self.target[i] < 0 and self.weights[self.free[i]] == 0 and not self.remove(i):
                    return False
        return True

    cdef void solve(self, double *y, const double *sums) noexcept nogil:
        """y = R^-1 (y + Y_E nu), with the nu that gives the result these sums by group."""
        cdef double s00, s01, s11, h0, h1, nu
        cdef double *first = &self.Y[1, 0]
        cdef double *second = &self.Y[2, 0]
        if self.g:
            s00 = ddot(&self.k, first, &ONE, first, &ONE)
            h0 = sums[0] - ddot(&self.k, first, &ONE, y, &ONE)
            if self.g == 2:
                s01 = ddot(&self.k, first, &ONE, second, &ONE)
                s11 = ddot(&self.k, second, &ONE, second, &ONE)
                h1 = sums[1] - ddot(&self.k, second, &ONE, y, &ONE)
                nu = (h1 - s01 / s00 * h0) / (s11 - s01 / s00 * s01)
                daxpy(&self.k, &nu, second, &ONE, y, &ONE)
                h0 -= s01 * nu
            nu = h0 / s00
            daxpy(&self.k, &nu, first, &ONE, y, &ONE)
        dtrsv(b"L", b"T", b"N", &self.k, &self.R[0, 0], &self.room, y, &ONE)

    cdef bint append(self, const int64_t *rows, int count) noexcept nogil:
        cdef int i, j, row, group, side, info = 0, k = self.k, end = self.k + count
        cdef double one = 1, minus = -1, total
        if end > self.room:
            return False
        memcpy(&self.free[k], rows, count * sizeof(int64_t))
        for i in range(end):
            row = self.free[i]
            group = self.groups[row]
            for j in range(max(i, k), end):
                self.R[i, j] = self.K[row, self.free[j]] + self.sigma2 * (
                    (group >= 0) & (group == self.groups[self.free[j]]))
            if i >= k:
                self.R[i, i] += self.ridge
        if end < THREADED_FACTOR:
            for j in range(k, end):
                dtrsv(b"L", b"N", b"N", &j, &self.R[0, 0], &self.room, &self.R[0, j], &self.room)
                total = self.R[j, j]
                total -= ddot(&j, &self.R[0, j], &self.room, &self.R[0, j], &self.room)
                if not total > 0:
                    return False
                self.R[j, j] = sqrt(total)
        else:
            if k:
                dtrsm(b"R", b"L", b"T", b"N", &count, &k, &one, &self.R[0, 0], &self.room,
                      &self.R[0, k], &self.room)
                dsyrk(b"L", b"N", &count, &k, &minus, &self.R[0, k], &self.room, &one,
                      &self.R[k, k], &self.room)
            dpotrf(b"L", &count, &self.R[k, k], &self.room, &info)
            if info:
                return False
        for j in range(k, end):
            group = self.groups[self.free[j]]
            self.Y[0, j], self.Y[1, j], self.Y[2, j] = self.b[self.free[j]], group == 0, group == 1
            if group >= 0:
                self.members[group] += 1
        for side in range(1 + self.g):
            for i in range(k):
                total = self.Y[side, i]
                for j in range(k, end):
                    self.Y[side, j] -= total * self.R[i, j]
            dtrsv(b"L", b"N", b"N", &count, &self.R[k, k], &self.room, &self.Y[side, k], &ONE)
        self.k = end
        return True

    cdef bint remove(self, int at) noexcept nogil:
        """Delete a column, and restore the triangle by Givens rotations."""
        cdef int i, later, side, group = self.groups[self.free[at]]
        cdef double size, cosine, sine, upper, lower
        cdef double *top
        cdef double *bottom
        if group >= 0:
            if self.members[group] == 1:
                return False
            self.members[group] -= 1
        self.k -= 1
        self.drops += 1
        later = self.k - at
        for i in range(at + 1):
            memmove(&self.R[i, at], &self.R[i, at] + 1, later * sizeof(double))
        for i in range(at, self.k):
            self.free[i] = self.free[i + 1]
            top, bottom, later = &self.R[i, i], &self.R[i + 1, i], self.k - i
            memmove(bottom, bottom + 1, later * sizeof(double))
            size = sqrt(top[0] * top[0] + bottom[0] * bottom[0])
            cosine, sine = top[0] / size, bottom[0] / size
            drot(&later, top, &ONE, bottom, &ONE, &cosine, &sine)
            for side in range(1 + self.g):
                upper, lower = self.Y[side, i], self.Y[side, i + 1]
                self.Y[side, i] = cosine * upper + sine * lower
                self.Y[side, i + 1] = cosine * lower - sine * upper
        return True
