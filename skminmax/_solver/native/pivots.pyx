# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""A dual active-set method on an orthogonal factorisation, one pivot at a time.

It solves ``min |z|^2 / 2 + s @ z + q @ u`` subject to ``A z + b <= E u``, where row i of E marks
the group of row i, if it has one. The dual weights satisfy ``E.T @ weights = q`` and
``z = -s - A.T @ weights``. A row whose weight has a cap may be violated at that price.

The free rows F are those held tight. With ``[A_F, E_F].T = Q R`` and the target ``p = (-s, q)``,
less the rows at their caps, the method keeps

    inside = Q.T p,    outside = p - Q inside,    beta = R^-T b_F,

and the minimiser over F is

    (Q_E Q_E.T) u = Q_E beta - outside_E,    t = beta - Q_E.T u,
    z = outside_A - Q_A t,                   weights_F = R^-1 (inside + t).

No Gram matrix is formed, and z never comes from the weights, so it keeps its digits when it is
far shorter than the rows. Tests for rounding go column by column, since columns differ in scale.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, hypot, isfinite, sqrt
from libc.stdint cimport int8_t, int64_t
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport daxpy, ddot, dgemv, dnrm2, drot, dtrsv

include "checks.pxi"

cdef double EPSILON = np.finfo(np.float64).eps
cdef double SUSPECT = 1e-10  # a remainder this short, relative to its vector, may be rounding
cdef int ONE = 1


cdef inline double dot(int n, const double *x, const double *y) noexcept nogil:
    return ddot(&n, <double *>x, &ONE, <double *>y, &ONE)


cdef inline double length(int n, double *x) noexcept nogil:
    cdef double square = dot(n, x, x)
    return sqrt(square) if 1e-280 < square < 1e280 else dnrm2(&n, x, &ONE)


cdef inline void gemv(char *trans, int width, int n, double alpha, const double *rows,
                      double *x, double beta, double *y) noexcept nogil:
    """y = beta * y + alpha * (rows @ x if trans is "T" else x @ rows), for n rows."""
    if n:
        dgemv(trans, &width, &n, &alpha, <double *>rows, &width, x, &ONE, &beta, y, &ONE)


cdef class ActiveSet:
    """The state of one solve. `weights` must be feasible, and is updated in place.

    Call `load` with every row strictly between its bounds and with at least one row of each
    group, then `run` until it returns True. A group of -1 marks a plain constraint.
    """

    cdef const double[:, ::1] A
    cdef const double[::1] b, caps
    cdef const int8_t[::1] groups
    cdef double[::1] weights, target, inside, outside, beta, z, values, sizes, v, r, c, scale, t
    cdef double[:, ::1] Q, R  # row i holds column i
    cdef int64_t[::1] free, shortlist, refused
    cdef int8_t[::1] is_free
    cdef double[2] u
    cdef int[2] members
    cdef int m, d, g, D, k, room, listed, idle
    cdef double sigma, peak, threshold, tolerance, best_value, least_violation
    cdef int64_t epoch
    cdef bint fresh, stale, capped
    cdef double count

    def __init__(self, A, b, groups, totals, linear, caps, weights):
        self.A, self.b, self.groups, self.caps, self.weights = A, b, groups, caps, weights
        self.m, self.d = A.shape
        self.g = len(totals)
        if self.g > 2 or not self.m == len(b) == len(groups) == len(caps) == len(weights):
            raise ValueError("Expected at most two groups, and one entry for each row.")
        check_shapes(len(linear) == self.d)
        self.capped = np.isfinite(caps).any()
        self.D = self.d + self.g
        self.room = min(self.m, self.D)
        self.Q, self.R = np.empty((self.room, self.D)), np.empty((self.room, self.room))
        self.target, self.outside, self.z, self.v, self.scale = np.zeros((5, self.D))
        self.inside, self.beta, self.r, self.c, self.t = np.zeros((5, self.room + 1))
        self.values, self.sizes = np.empty((2, self.m))
        self.free, self.shortlist, self.refused = np.zeros((3, self.m), dtype=np.int64)
        self.is_free = np.zeros(self.m, dtype=np.int8)
        self.tolerance, self.epoch = 2 * EPSILON, 1
        self.best_value, self.least_violation = -INFINITY, INFINITY
        self.prepare(totals, linear)

    cdef void prepare(self, const double[::1] totals, const double[::1] linear) noexcept:
        cdef int i
        # E is scaled to the longest row, which keeps Q_E Q_E.T well conditioned.
        for i in range(self.m):
            self.sigma = max(self.sigma, length(self.d, <double *>&self.A[i, 0]))
        self.sigma = self.sigma or 1.0
        for i in range(self.d):
            self.target[i] = -linear[i]
        for i in range(self.g):
            self.target[self.d + i] = self.sigma * totals[i]
        for i in range(self.m):
            if self.weights[i] >= self.caps[i]:
                self.move_target(i, -self.caps[i])
        self.stale = True

    def load(self, const int64_t[::1] rows):
        """Make these rows free. Where they are dependent, weights move until some drop out."""
        cdef Py_ssize_t i
        check_index(rows, self.m)
        with nogil:
            for i in range(rows.shape[0]):
                self.enter(rows[i], 0)

    def run(self, long budget):
        """Pivot at most `budget` times, and say whether the solve has ended."""
        cdef bint ended
        with nogil:
            ended = self.pivot(budget)
        return ended

    def take_count(self):
        """About how many entries of matrices were read since the last call."""
        count, self.count = self.count, 0
        return count

    @property
    def point(self):
        return np.array(self.z[:self.d])

    # The method

    cdef bint pivot(self, long budget) noexcept nogil:
        cdef int j
        cdef double before
        if not self.settle():
            return True
        while budget > 0:
            self.locate()
            j = self.choose()
            if j < 0 and self.fresh:
                return True
            if j < 0:
                self.stale = True
            else:
                before = self.weights[j]
                self.enter(j, 1 if before < self.caps[j] else -1)
                self.fresh = False
            if not self.settle():
                return True
            if j >= 0:
                if self.is_free[j] or self.weights[j] != before:
                    self.epoch += 1
                else:
                    self.refused[j] = self.epoch  # its violation was rounding
                self.idle += 1
                budget -= 1
        self.locate()
        return False

    cdef void enter(self, int j, int direction) noexcept nogil:
        """Make row j free, or leave it at a bound if it runs into one first."""
        cdef double remainder, gain, step
        cdef int i, blocking, sign
        if self.weights[j] >= self.caps[j]:
            self.move_target(j, self.caps[j])
        while True:
            remainder = self.orthogonalize(j)
            gain = self.b[j] - dot(self.k, &self.r[0], &self.beta[0])
            if remainder > 0:
                self.append(j, remainder, gain)
                return
            # Row j is the combination c of the free rows, so it can trade weight with them.
            if direction > 0 and self.groups[j] < 0 and self.weights[j] == 0 and self.is_implied(j):
                return
            sign = direction or (1 if gain > 0 and self.groups[j] >= 0 else -1)
            for i in range(self.k):
                self.c[i] *= -sign
            step = self.caps[j] - self.weights[j] if sign > 0 else self.weights[j]
            blocking = self.first_to_block(&step, self.groups[j])
            if step == INFINITY:
                return
            self.advance(step, blocking)
            if blocking < 0:
                self.weights[j] = self.caps[j] if sign > 0 else 0
                if sign > 0:
                    self.move_target(j, -self.caps[j])
                return
            self.weights[j] += sign * step

    cdef bint is_implied(self, int j) noexcept nogil:
        """Whether row j, the combination c of the free rows, is as tight as they are.

        Constraints without an interior have such rows. A trade with one would be without end, or
        ended by rounding alone.
        """
        cdef double excess = self.excess(j), terms = self.magnitude(j)
        cdef int i
        for i in range(self.k):
            if self.c[i] != 0:
                excess -= self.c[i] * self.excess(self.free[i])
                terms += fabs(self.c[i]) * self.magnitude(self.free[i])
        return excess <= 4 * self.tolerance * terms

    cdef bint settle(self) noexcept nogil:
        """Move to the minimiser over the free rows, dropping those that meet a bound."""
        cdef int i, blocking
        cdef double step, total
        while True:
            if self.stale:
                self.refresh()
            self.solve_levels(&self.beta[0], &self.outside[0] + self.d, self.u)
            for i in range(self.k):
                self.c[i] = self.inside[i] + self.t[i]
            self.triangular(b"N", &self.c[0])
            total = 0
            for i in range(self.k):
                # A weight too small to have a sign must not keep a violated row from being tight.
                if -self.weight_noise(self.free[i]) < self.c[i] < 0:
                    self.c[i] = 0
                self.c[i] -= self.weights[self.free[i]]
                total += self.c[i]
            if not isfinite(total):
                return False
            step = 1
            blocking = self.first_to_block(&step, -1)
            self.advance(step, blocking)
            if blocking < 0:
                return True

    cdef inline double weight_noise(self, int j) noexcept nogil:
        cdef int group = self.groups[j]
        return 0 if group < 0 else 4 * EPSILON * self.target[self.d + group] / self.sigma

    cdef int first_to_block(self, double *step, int entering_group) noexcept nogil:
        """Shorten `step` along c to the first bound. A group never loses its last row."""
        cdef int i, row, group, blocking = -1
        cdef double slack
        for i in range(self.k):
            row = self.free[i]
            group = self.groups[row]
            if group >= 0 and self.members[group] == 1 and group != entering_group:
                continue
            slack = self.weights[row] if self.c[i] < 0 else self.caps[row] - self.weights[row]
            if self.c[i] != 0 and slack < step[0] * fabs(self.c[i]):
                step[0], blocking = slack / fabs(self.c[i]), i
        return blocking

    cdef void advance(self, double step, int blocking) noexcept nogil:
        cdef int i, row
        for i in range(self.k):
            row = self.free[i]
            self.weights[row] = min(max(self.weights[row] + step * self.c[i], 0), self.caps[row])
        if blocking >= 0:
            row = self.free[blocking]
            self.weights[row] = 0 if self.c[blocking] < 0 else self.caps[row]
            if self.weights[row] > 0:
                self.move_target(row, -self.caps[row])
            self.remove(blocking)

    cdef void locate(self) noexcept nogil:
        """Find z and u, and refine them until the free rows are tight to rounding."""
        cdef double[2] zero = [0, 0]
        cdef double[2] change
        cdef double worst, last = INFINITY
        cdef int i, _
        self.clean_outside()
        self.count += 4.0 * self.k * self.D
        self.solve_levels(&self.beta[0], &self.outside[0] + self.d, self.u)
        memcpy(&self.z[0], &self.outside[0], self.D * sizeof(double))
        gemv(b"N", self.D, self.k, -1, &self.Q[0, 0], &self.t[0], 1, &self.z[0])
        for _ in range(4 if self.fresh else 1):
            worst = 0
            for i in range(self.k):
                self.r[i] = self.excess(self.free[i])
                worst = max(worst, fabs(self.r[i]))
            if worst == 0 or worst > last / 8:
                break
            last = worst
            self.triangular(b"T", &self.r[0])
            self.solve_levels(&self.r[0], zero, change)
            gemv(b"N", self.D, self.k, -1, &self.Q[0, 0], &self.t[0], 1, &self.z[0])
            for i in range(self.g):
                self.u[i] += change[i]

    # Pricing

    cdef int choose(self) noexcept nogil:
        """The most violated row of the shortlist, which is renewed once it has little left."""
        cdef int i, j, best
        cdef double violation = 0
        for i in range(self.listed):
            self.values[self.shortlist[i]] = self.excess(self.shortlist[i])
        self.count += self.listed * (self.d + 32.0)
        best = self.best_listed(&violation)
        if best >= 0 and violation > self.threshold and self.idle <= 50 + 3 * self.k:
            return best
        gemv(b"T", self.d, self.m, 1, &self.A[0, 0], &self.z[0], 0, &self.values[0])
        for j in range(self.m):
            self.values[j] += self.b[j] - self.level(j)
            self.shortlist[j] = j
        self.listed = self.m
        self.count += self.m * (self.d + 16.0)
        best = self.best_listed(&violation)
        self.threshold = violation / 4
        self.watch_progress(violation)
        return best

    cdef int best_listed(self, double *largest) noexcept nogil:
        cdef int i, j, best = -1, kept = 0
        cdef double violation
        largest[0] = 0
        for i in range(self.listed):
            j = self.shortlist[i]
            violation = self.values[j] if self.weights[j] < self.caps[j] else -self.values[j]
            if not violation > 0 or self.is_free[j] or self.refused[j] == self.epoch:
                continue
            self.shortlist[kept] = j
            kept += 1
            if violation > largest[0] and violation > self.tolerance * self.magnitude(j):
                largest[0], best = violation, j
        self.listed = kept
        return best

    cdef void watch_progress(self, double violation) noexcept nogil:
        """Rounding can make ties cycle. Then the tolerance grows, and so every solve ends."""
        cdef double value = dot(self.d, &self.z[0], &self.z[0]) / 2
        cdef int i
        value -= dot(self.d, &self.z[0], &self.target[0])
        for i in range(self.g):
            value += self.target[self.d + i] * self.u[i]
        if self.capped:
            for i in range(self.m):
                if not self.is_free[i]:
                    value += self.weights[i] * self.b[i]
        if value > self.best_value or violation < self.least_violation / 2:
            self.best_value = max(self.best_value, value)
            self.least_violation = min(self.least_violation, violation)
            self.idle = 0
        elif self.idle > 50 + 3 * self.k:
            self.tolerance *= 4
            self.idle = 0
            self.stale = True

    cdef inline double level(self, int j) noexcept nogil:
        return self.sigma * self.u[self.groups[j]] if self.groups[j] >= 0 else 0

    cdef inline double excess(self, int j) noexcept nogil:
        return dot(self.d, &self.A[j, 0], &self.z[0]) + self.b[j] - self.level(j)

    cdef double magnitude(self, int j) noexcept nogil:
        """The size of the terms that cancel in `excess`."""
        cdef double total = fabs(self.b[j]) + fabs(self.level(j))
        cdef int i
        for i in range(self.d):
            total += fabs(self.A[j, i] * self.z[i])
        return total

    # The factorisation

    cdef double orthogonalize(self, int j) noexcept nogil:
        """Split column j into Q r + v, and return |v|. If that is rounding, return 0 and find c."""
        cdef double size, remainder, spread = 1
        cdef int i
        memcpy(&self.v[0], &self.A[j, 0], self.d * sizeof(double))
        for i in range(self.g):
            self.v[self.d + i] = self.sigma if i == self.groups[j] else 0
        size = self.sizes[j] = length(self.D, &self.v[0])
        memset(&self.r[0], 0, self.k * sizeof(double))
        remainder = self.project(&self.v[0], &self.r[0], size)
        if self.k < self.room and remainder > SUSPECT * size:
            return remainder
        memcpy(&self.c[0], &self.r[0], self.k * sizeof(double))
        self.triangular(b"N", &self.c[0])
        for i in range(self.k):
            spread += fabs(self.c[i]) * self.sizes[self.free[i]] / (size or 1.0)
        for i in range(self.k):
            if fabs(self.c[i]) * self.sizes[self.free[i]] <= 4 * EPSILON * spread * size:
                self.c[i] = 0
        if self.k == self.room or self.is_rounding(&self.v[0], min(spread, 1e3), j):
            return 0
        return remainder

    cdef double project(self, double *vector, double *coordinates, double size) noexcept nogil:
        """Move the part of `vector` in the span of Q to `coordinates`, and return what is left."""
        cdef double remainder = size, one = 1
        cdef int _
        for _ in range(4):
            gemv(b"T", self.D, self.k, 1, &self.Q[0, 0], vector, 0, &self.t[0])
            gemv(b"N", self.D, self.k, -1, &self.Q[0, 0], &self.t[0], 1, vector)
            self.count += 2.0 * self.k * self.D
            daxpy(&self.k, &one, &self.t[0], &ONE, coordinates, &ONE)
            size, remainder = remainder, length(self.D, vector)
            if remainder > 0.7 * size or remainder == 0 or self.k == self.D:
                break
        return remainder

    cdef bint is_rounding(self, double *vector, double spread, int extra) noexcept nogil:
        """Whether rounding the free rows and row `extra`, so weighted, could have left `vector`."""
        cdef int i, column
        cdef const double *row
        for column in range(self.D):
            self.scale[column] = 0 if column < self.d else self.sigma
        for i in range(self.k + (extra >= 0)):
            row = &self.A[self.free[i] if i < self.k else extra, 0]
            for column in range(self.d):
                self.scale[column] = max(self.scale[column], fabs(row[column]))
        for column in range(self.D):
            if fabs(vector[column]) > 4 * EPSILON * spread * self.scale[column] > 0:
                return False
        for column in range(self.d):
            if self.scale[column] == 0 and extra < 0 and self.target[column] != 0:
                return False
        return True

    cdef void append(self, int j, double remainder, double gain) noexcept nogil:
        cdef int i, k = self.k
        cdef double minus
        for i in range(self.D):
            self.Q[k, i] = self.v[i] / remainder
        memcpy(&self.R[k, 0], &self.r[0], k * sizeof(double))
        self.R[k, k] = remainder
        self.beta[k] = gain / remainder
        self.inside[k] = dot(self.D, &self.Q[k, 0], &self.outside[0])
        minus = -self.inside[k]
        daxpy(&self.D, &minus, &self.Q[k, 0], &ONE, &self.outside[0], &ONE)
        self.free[k], self.is_free[j] = j, True
        self.k += 1
        if self.groups[j] >= 0:
            self.members[self.groups[j]] += 1

    cdef void remove(self, int at) noexcept nogil:
        """Delete a column, and restore the triangle by Givens rotations."""
        cdef int i, later, j = self.free[at]
        cdef double size, cosine, sine
        self.is_free[j] = False
        if self.groups[j] >= 0:
            self.members[self.groups[j]] -= 1
        self.k -= 1
        self.count += (self.k - at) * (2.0 * self.D + 4.0 * self.k)
        for i in range(at, self.k):
            memcpy(&self.R[i, 0], &self.R[i + 1, 0], (i + 2) * sizeof(double))
            self.free[i] = self.free[i + 1]
        for i in range(at, self.k):
            size = hypot(self.R[i, i], self.R[i, i + 1])
            cosine, sine = self.R[i, i] / size, self.R[i, i + 1] / size
            later = self.k - i
            drot(&later, &self.R[i, i], &self.room, &self.R[i, i + 1], &self.room, &cosine, &sine)
            drot(&self.D, &self.Q[i, 0], &ONE, &self.Q[i + 1, 0], &ONE, &cosine, &sine)
            drot(&ONE, &self.inside[i], &ONE, &self.inside[i + 1], &ONE, &cosine, &sine)
            drot(&ONE, &self.beta[i], &ONE, &self.beta[i + 1], &ONE, &cosine, &sine)
        daxpy(&self.D, &self.inside[self.k], &self.Q[self.k, 0], &ONE, &self.outside[0], &ONE)

    cdef void move_target(self, int j, double weight) noexcept nogil:
        daxpy(&self.d, &weight, <double *>&self.A[j, 0], &ONE, &self.target[0], &ONE)
        if self.groups[j] >= 0:
            self.target[self.d + self.groups[j]] += weight * self.sigma
        self.stale = True

    cdef void refresh(self) noexcept nogil:
        """Compute anew what the updates carry along."""
        cdef int i
        memcpy(&self.outside[0], &self.target[0], self.D * sizeof(double))
        for i in range(self.k):
            self.inside[i], self.beta[i] = 0, self.b[self.free[i]]
        self.peak = self.project(&self.outside[0], &self.inside[0],
                                 length(self.D, &self.target[0]))
        self.triangular(b"T", &self.beta[0])
        self.stale, self.fresh = False, True

    cdef void clean_outside(self) noexcept nogil:
        """Keep `outside` orthogonal to Q as it shrinks, and make it 0 once it is rounding."""
        cdef double size = length(self.D, &self.outside[0]), total = 0
        cdef int i
        if 0 < size < 1e-3 * self.peak:
            size = self.peak = self.project(&self.outside[0], &self.inside[0], size)
        self.peak = max(self.peak, size)
        if 0 < size <= SUSPECT * length(self.D, &self.target[0]):
            for i in range(self.k):
                total += self.weights[self.free[i]]
            if self.k == self.D or self.is_rounding(&self.outside[0], total, -1):
                memset(&self.outside[0], 0, self.D * sizeof(double))

    cdef void solve_levels(self, double *beta, double *outside, double *u) noexcept nogil:
        """Find u, and t = beta - Q_E.T u."""
        cdef double s00 = 0, s01 = 0, s11 = 0, h0 = 0, h1 = 0, q0, q1
        cdef int i, first = self.D - max(self.g, 1), last = self.D - 1
        u[0] = u[1] = 0
        for i in range(self.k if self.g else 0):
            q0, q1 = self.Q[i, first], self.Q[i, last]
            s00, s01, s11 = s00 + q0 * q0, s01 + q0 * q1, s11 + q1 * q1
            h0, h1 = h0 + q0 * beta[i], h1 + q1 * beta[i]
        if self.g == 1:
            u[0] = (h0 - outside[0]) / s00
        elif self.g == 2:
            h0, h1 = h0 - outside[0], h1 - outside[1]
            u[0] = (s11 * h0 - s01 * h1) / (s00 * s11 - s01 * s01)
            u[1] = (s00 * h1 - s01 * h0) / (s00 * s11 - s01 * s01)
        for i in range(self.k):
            self.t[i] = beta[i] - self.Q[i, first] * u[0] - self.Q[i, last] * u[1]

    cdef inline void triangular(self, char *trans, double *x) noexcept nogil:
        """x = R^-1 x, or R^-T x if trans is "T"."""
        if self.k:
            dtrsv(b"U", trans, b"N", &self.k, &self.R[0, 0], &self.room, x, &ONE)
