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

from cython.parallel cimport prange
from libc.math cimport isfinite, sqrt
from libc.stdint cimport int8_t, int64_t
from libc.string cimport memcpy, memmove
from scipy.linalg.cython_blas cimport daxpy, ddot, dgemm, drot, dtrsv

include "checks.pxi"
include "types.pxi"


cdef extern from "gram.h" nogil:
    enum: TILE
    void scattered_products(const double *, const int64_t *, Py_ssize_t, const double *,
                            const int64_t *, Py_ssize_t, Py_ssize_t, double *)


cdef double EPSILON = np.finfo(np.float64).eps
cdef int ONE = 1

# The threads of BLAS and those of the passes spin after their work, and so hold each other up. The
# factor therefore goes to BLAS in pieces that are too small to be threaded.
cdef enum:
    PANEL = 16
    PIECE = 112


def row_products(const double[:, ::1] A, const int64_t[::1] left, const double[:, ::1] B,
                 const int64_t[::1] right, int threads):
    """A[left] @ B[right].T"""
    cdef Py_ssize_t n = left.shape[0], tile
    check_shapes(A.shape[1] == B.shape[1])
    check_index(left, A.shape[0])
    check_index(right, B.shape[0])
    result = np.empty((n, right.shape[0]))
    cdef double[:, ::1] out = result
    for tile in prange((n + TILE - 1) // TILE, nogil=True, schedule="dynamic",
                       num_threads=threads):
        scattered_products(&A[0, 0], &left[tile * TILE], min(TILE, n - tile * TILE), &B[0, 0],
                           &right[0], right.shape[0], A.shape[1], &out[tile * TILE, 0])
    return result


def sparse_row_products(const real[::1] data, const integer[::1] columns, const integer[::1] starts,
                        Py_ssize_t width, const int64_t[::1] left, const int64_t[::1] right):
    """X[left] @ X[right].T, dense, for a CSR matrix X with `width` columns."""
    cdef Py_ssize_t i, at, entry, count = 0
    check_index(left, starts.shape[0] - 1)
    check_index(right, starts.shape[0] - 1)
    for i in range(right.shape[0]):
        count += starts[right[i] + 1] - starts[right[i]]
    # The entries of the right rows form a linked list for each column. Entry 0 ends them all.
    cdef int64_t[::1] heads = np.zeros(width, np.int64)
    cdef int64_t[:, ::1] links = np.empty((count + 1, 2), np.int64)  # the next entry, and the row
    cdef double[::1] values = np.empty(count + 1)
    result = np.zeros((left.shape[0], right.shape[0]))
    cdef double[:, ::1] out = result
    with nogil:
        entry = 0
        for i in range(right.shape[0]):
            for at in range(starts[right[i]], starts[right[i] + 1]):
                entry += 1
                links[entry, 0], links[entry, 1], values[entry] = heads[columns[at]], i, data[at]
                heads[columns[at]] = entry
        for i in range(left.shape[0]):
            for at in range(starts[left[i]], starts[left[i] + 1]):
                entry = heads[columns[at]]
                while entry:
                    out[i, links[entry, 1]] += data[at] * values[entry]
                    entry = links[entry, 0]
    return result


cdef class GramSet:
    """The state of one solve. `weights` must be feasible, is updated in place, and stays so.

    `longest` is the largest diagonal entry of K, and `room` the most rows that may be free.
    """

    cdef const double[::1] b, totals
    cdef const int8_t[::1] groups
    cdef double[::1] weights, target
    cdef double[:, ::1] R, Y
    cdef int64_t[::1] free
    cdef int[2] members
    cdef int m, g, k, room
    cdef double sigma2, ridge, noise
    cdef readonly int64_t drops

    def __init__(self, b, groups, totals, weights, double longest, int room):
        self.b, self.groups, self.totals, self.weights = b, groups, totals, weights
        self.m, self.g, self.room = len(b), len(totals), room
        check_shapes(self.g <= 2 and self.m == len(groups) == len(weights))
        self.R, self.Y = np.empty((room, room)), np.empty((3, room))
        self.target = np.empty(room)
        self.free = np.empty(room, dtype=np.int64)
        self.sigma2, self.ridge = longest / 16, 64 * EPSILON * longest
        self.noise = 4 * self.ridge * weights.sum() + 16 * EPSILON * np.abs(b).max()

    @property
    def rows(self):
        return np.array(self.free[:self.k])

    def admit(self, const int64_t[::1] rows, const double[:, ::1] products):
        """Make `rows` free, given K[free + rows, rows]. False if rounding or room forbids it."""
        cdef bint done
        check_shapes(products.shape[0] - self.k == products.shape[1] == rows.shape[0])
        check_index(rows, self.m)
        with nogil:
            done = self.append(&rows[0], rows.shape[0], &products[0, 0])
        return done

    def minimize(self):
        """Minimise over the free rows. False if rounding forbids it."""
        cdef bint done
        with nogil:
            done = self.settle()
        return done

    def violations(self, double[::1] values):
        """Overwrite the rows' values with how far each is above its level, beyond rounding."""
        cdef double[3] levels = [0, 0, 0]
        cdef int i, row
        check_shapes(values.shape[0] == self.m)
        with nogil:
            for i in range(self.k):
                row = self.free[i]
                if self.groups[row] >= 0:
                    levels[1 + self.groups[row]] += (
                        values[row] * self.weights[row] / self.totals[self.groups[row]])
            for row in range(self.m):
                values[row] -= levels[1 + self.groups[row]]
                if not values[row] > self.noise:
                    values[row] = 0
            for i in range(self.k):
                values[self.free[i]] = 0

    def correction(self, double[::1] residuals, const double[::1] deficits):
        """Overwrite the free rows' `residuals` with the change of weights that levels them.

        That change adds `deficits` to the groups' sums.
        """
        check_shapes(residuals.shape[0] == self.k and deficits.shape[0] == self.g)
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

    cdef bint append(self, const int64_t *rows, int count, const double *products) noexcept nogil:
        cdef int i, j, group, side, k = self.k, end = self.k + count
        cdef double total
        if end > self.room:
            return False
        memcpy(&self.free[k], rows, count * sizeof(int64_t))
        for i in range(end):
            group = self.groups[self.free[i]]
            for j in range(count):
                self.R[i, k + j] = products[<Py_ssize_t>i * count + j] + self.sigma2 * (
                    (group >= 0) & (group == self.groups[rows[j]]))
            if i >= k:
                self.R[i, i] += self.ridge
        for i from 0 <= i < end by PANEL:
            if not self.eliminate(i, min(i + PANEL, end), end):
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

    cdef bint eliminate(self, int first, int last, int end) noexcept nogil:
        """Cholesky's steps for these rows of R, in the new columns, which stop at `end`."""
        cdef int i, j, above, depth, width, height = last - first, start = max(first, self.k)
        cdef double one = 1, minus = -1, factor
        cdef double *row
        for above from 0 <= above < first by PIECE:
            for j from start <= j < end by PIECE:
                depth, width = min(PIECE, first - above), min(PIECE, end - j)
                dgemm(b"N", b"T", &width, &height, &depth, &minus, &self.R[above, j], &self.room,
                      &self.R[above, first], &self.room, &one, &self.R[first, j], &self.room)
        for i in range(first, last):
            row, start = &self.R[i, 0], max(i, self.k)
            for above in range(first, i):
                factor = self.R[above, i]
                for j in range(start, end):
                    row[j] -= factor * self.R[above, j]
            if i >= self.k and not row[i] > 0:
                return False
            factor = 1 / (sqrt(row[i]) if i >= self.k else row[i])
            for j in range(start, end):
                row[j] *= factor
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
