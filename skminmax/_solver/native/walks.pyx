# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""The stochastic oracle's inner loop: accept a row by rejection, then take a mirror step.

A walk holds the iterate w and the query point, which is the mean of ``origin + fraction * w``
over the iterates so far. The random numbers come from the caller.
"""

import numpy as np

from libc.math cimport sqrt
from libc.stdint cimport int64_t


cdef extern from "walks.h" nogil:
    ctypedef struct Query:
        Py_ssize_t size
        double *point
        const double *origin
        const double *middle
        const double *reference
        double fraction, distance, drift
    double dense_dot(const double *, const double *, Py_ssize_t)
    double dense_push(const double *, Py_ssize_t, double, double, double *, double *)
    double value_range(const double *, Py_ssize_t, double)
    void ball_settle(double *, const double *, const double *, double, double, Query *)
    void simplex_settle(double *, double *, double *, const double *, double, double, double,
                        Query *)


cdef struct Row:
    const double *values
    const int64_t *columns  # NULL if the row is dense
    Py_ssize_t size

# The share of each draw in the running mean of the errors.
cdef double LEVEL_GAIN = 0.125


cdef class Tangents:
    """Linear functions ``matrix @ x + offsets``, with a C-ordered or CSR float64 matrix."""

    cdef const double[::1] values, offsets
    cdef const int64_t[::1] columns, starts
    cdef Py_ssize_t width
    cdef bint sparse

    def __init__(self, matrix, offsets):
        self.offsets = offsets
        self.width = matrix.shape[1]
        self.sparse = not isinstance(matrix, np.ndarray)
        if self.sparse:
            self.values = matrix.data
            self.columns = matrix.indices.astype(np.int64, copy=False)
            self.starts = matrix.indptr.astype(np.int64, copy=False)
        else:
            self.values = matrix.reshape(-1)

    cdef inline Row row(self, Py_ssize_t slot) noexcept nogil:
        if not self.sparse:
            return Row(&self.values[slot * self.width], NULL, self.width)
        cdef Py_ssize_t first = self.starts[slot]
        if first == self.starts[slot + 1]:
            return Row(NULL, &self.starts[0], 0)
        return Row(&self.values[first], &self.columns[first], self.starts[slot + 1] - first)


cdef class Walk:
    """What the geometries share. `squares` sums the squared dual norms of the rows taken."""

    cdef Query query
    cdef double rate
    cdef double[::1] _point, _origin, _middle, _reference, _slope
    cdef readonly Py_ssize_t steps
    cdef readonly double offset, squares

    def __init__(self, start, origin, double fraction, double rate):
        middle = origin + fraction * start
        self._origin, self._middle = origin.copy(), middle
        self._point, self._reference = middle.copy(), middle.copy()
        self._slope = np.zeros(len(start))
        self.query = Query(len(start), &self._point[0], &self._origin[0], &self._middle[0],
                           &self._reference[0], fraction, 0, 0)
        self.rate = rate

    @property
    def distance(self):
        return self.query.distance

    @property
    def drift(self):
        return self.query.drift

    @property
    def slope(self):
        return np.array(self._slope)

    def point(self):
        return np.array(self._point)

    def watch(self, const double[::1] reference, double drift):
        """Measure the drift from `reference`, which is now `drift` away."""
        self._reference[:] = reference
        self.query.drift = drift

    def run(self, draws, Py_ssize_t steps, double radius, double leash):
        """Step until `steps` are done, the draws run out, or the query point has gone too far.

        That is `radius` from its start, or more than `leash` from the reference. Each step takes
        one function from each group. A draw is accepted with probability
        ``exp((value - estimate) / temperature - level - headroom)``, where `level` follows the
        errors of earlier draws, so that an error common to all rows does no harm.

        Returns how many draws each group used, and how many had a probability above 1.
        """
        cdef Tangents tangents = draws.tangents
        cdef const int64_t[:, ::1] slots = draws.slots, keys = draws.keys
        cdef const double[:, ::1] estimates = draws.estimates, allowances = draws.allowances
        cdef double[::1] levels = draws.levels, tally = draws.tally
        cdef double coldness = 1 / draws.temperature, headroom = draws.headroom, error, sign
        cdef int64_t odd = draws.two_sided
        used = np.zeros(slots.shape[0], dtype=np.int64)
        cdef int64_t[::1] cursor = used
        cdef Py_ssize_t group, at, slot, overflows = 0
        cdef bint accepted = True
        with nogil:
            while self.steps < steps and self.query.distance < radius:
                for group in range(slots.shape[0]):
                    accepted = False
                    while not accepted and cursor[group] < slots.shape[1]:
                        at = cursor[group]
                        cursor[group] += 1
                        slot = slots[group, at]
                        sign = 1 - 2 * (keys[group, at] & odd)
                        error = sign * (self.product(tangents.row(slot)) + tangents.offsets[slot])
                        error = (error - estimates[group, at]) * coldness - levels[group]
                        levels[group] += LEVEL_GAIN * error
                        overflows += error > headroom
                        accepted = headroom - error <= allowances[group, at]
                    if not accepted:
                        break
                if not accepted:
                    break
                for group in range(slots.shape[0]):
                    at = cursor[group] - 1
                    sign = 1 - 2 * (keys[group, at] & odd)
                    tally[keys[group, at]] += 1
                    self.offset += sign * tangents.offsets[slots[group, at]]
                    self.push(tangents.row(slots[group, at]), sign)
                self.steps += 1
                self.settle()
                if self.query.drift > leash:
                    break
        return used, overflows

    cdef double product(self, Row row) noexcept nogil:
        """row @ query point"""
        if row.columns == NULL:
            return dense_dot(row.values, self.query.point, row.size)
        cdef double total = 0
        cdef Py_ssize_t at
        for at in range(row.size):
            total += row.values[at] * self.query.point[row.columns[at]]
        return total

    cdef double subtract(self, Row row, double sign, double *vector) noexcept nogil:
        """vector -= rate * sign * row, and slope += sign * row. Returns row @ row."""
        if row.columns == NULL:
            return dense_push(row.values, row.size, sign, self.rate, vector, &self._slope[0])
        cdef Py_ssize_t at
        for at in range(row.size):
            vector[row.columns[at]] -= self.rate * sign * row.values[at]
            self._slope[row.columns[at]] += sign * row.values[at]
        return dense_dot(row.values, row.values, row.size)

    cdef void push(self, Row row, double sign) noexcept nogil:
        """Move against one gradient."""

    cdef void settle(self) noexcept nogil:
        """Finish the step, and add the new iterate to the mean."""


cdef class BallWalk(Walk):
    """w = decay * (w + pull - rate * gradient), projected on the ball around 0."""

    cdef double[::1] _iterate, pull, decay
    cdef double radius

    def __init__(self, start, origin, fraction, rate, pull, decay, radius):
        super().__init__(start, origin, fraction, rate)
        self._iterate, self.pull, self.radius = start.copy(), pull, radius
        self.decay = np.full(len(start), decay)

    def iterate(self):
        return np.array(self._iterate)

    cdef void push(self, Row row, double sign) noexcept nogil:
        self.squares += self.subtract(row, sign, &self._iterate[0])

    cdef void settle(self) noexcept nogil:
        ball_settle(&self._iterate[0], &self.pull[0], &self.decay[0], self.radius,
                    1.0 / (self.steps + 1), &self.query)


cdef class SimplexWalk(Walk):
    """log w = decay * (log w + pull - rate * gradient), projected on the truncated simplex."""

    cdef double[::1] _iterate, logs, _log_sum, pull
    cdef double decay, least

    def __init__(self, start, origin, fraction, rate, pull, decay, least):
        super().__init__(start, origin, fraction, rate)
        self._iterate, self.logs, self._log_sum = start.copy(), np.log(start), 0 * start
        self.pull, self.decay, self.least = pull, decay, least

    def iterate(self):
        return np.array(self._iterate)

    def log_sum(self):
        """The sum of log w over the steps."""
        return np.array(self._log_sum)

    cdef void push(self, Row row, double sign) noexcept nogil:
        self.subtract(row, sign, &self.logs[0])
        # Adding a constant to a gradient changes no step, so its size is half its range.
        cdef double seen = row.values[0] if row.size == self.query.size else 0
        cdef double size = value_range(row.values, row.size, seen) / 2
        self.squares += size * size

    cdef void settle(self) noexcept nogil:
        simplex_settle(&self._iterate[0], &self.logs[0], &self._log_sum[0], &self.pull[0],
                       self.decay, self.least, 1.0 / (self.steps + 1), &self.query)


# The columns of a SparseBallWalk's table. The first three are the fixed vectors.
cdef enum:
    PULL, START, REFERENCE, ORIGIN, MOVES, LAG, N_COLUMNS


cdef class SparseBallWalk(Walk):
    """A `BallWalk` with one decay, whose step costs as much as its sparse rows have entries.

    The iterate is ``w = pulled * PULL + moved * MOVES``, and the sum of the iterates is
    ``s = pulled_sum * PULL + moved_sum * MOVES - LAG``. Decay and projection change the scalars
    alone. Norms and distances come from inner products of w and s that every change keeps up.
    """

    cdef double[:, ::1] table
    cdef double decay, radius, pulled, moved, pulled_sum, moved_sum, ww, sw, ss
    cdef double[3] w_with, s_with, pull_with, own_square  # with each fixed vector

    def __init__(self, start, origin, fraction, rate, pull, decay, radius):
        super().__init__(start, origin, fraction, rate)
        self.table = np.column_stack([pull, start, start, origin, start, -start])
        self.decay, self.radius, self.moved = decay, radius, 1
        self.rebase()

    def iterate(self):
        table = np.asarray(self.table)
        return self.pulled * table[:, <int>PULL] + self.moved * table[:, <int>MOVES]

    def point(self):
        cdef Py_ssize_t j
        cdef double share = self.query.fraction / (self.steps + 1)
        for j in range(self.query.size):
            self._point[j] = self._origin[j] + share * self.sum_at(&self.table[j, 0])
        return np.array(self._point)

    def watch(self, const double[::1] reference, double drift):
        cdef Py_ssize_t j
        for j in range(self.query.size):
            self.table[j, <int>REFERENCE] = (reference[j] - self._origin[j]) / self.query.fraction
        self.rebase()
        self.query.drift = drift

    cdef inline double sum_at(self, const double *entry) noexcept nogil:
        return self.pulled_sum * entry[<int>PULL] + self.moved_sum * entry[<int>MOVES] \
            - entry[<int>LAG]

    cdef void rebase(self) noexcept nogil:
        """Write w and s out in full, and take their inner products afresh."""
        cdef Py_ssize_t j, k
        cdef double w, s
        cdef double *entry
        self.ww = self.sw = self.ss = 0
        for k in range(3):
            self.w_with[k] = self.s_with[k] = self.pull_with[k] = self.own_square[k] = 0
        for j in range(self.query.size):
            entry = &self.table[j, 0]
            w = self.pulled * entry[<int>PULL] + self.moved * entry[<int>MOVES]
            s = self.sum_at(entry)
            entry[<int>MOVES], entry[<int>LAG] = w, -s
            self.ww += w * w
            self.sw += s * w
            self.ss += s * s
            for k in range(3):
                self.w_with[k] += w * entry[k]
                self.s_with[k] += s * entry[k]
                self.pull_with[k] += entry[<int>PULL] * entry[k]
                self.own_square[k] += entry[k] * entry[k]
        self.pulled, self.moved, self.pulled_sum, self.moved_sum = 0, 1, 0, 0

    cdef double product(self, Row row) noexcept nogil:
        cdef double share = self.query.fraction / (self.steps + 1), total = 0
        cdef const double *entry
        cdef Py_ssize_t at
        for at in range(row.size):
            entry = &self.table[row.columns[at], 0]
            total += row.values[at] * (entry[<int>ORIGIN] + share * self.sum_at(entry))
        return total

    cdef void push(self, Row row, double sign) noexcept nogil:
        cdef double change, w, per_move = 1 / self.moved
        cdef double *entry
        cdef Py_ssize_t at, k
        for at in range(row.size):
            entry = &self.table[row.columns[at], 0]
            change = -self.rate * sign * row.values[at]
            w = self.pulled * entry[<int>PULL] + self.moved * entry[<int>MOVES]
            self.ww += change * (2 * w + change)
            self.sw += change * self.sum_at(entry)
            for k in range(3):
                self.w_with[k] += change * entry[k]
            entry[<int>MOVES] += change * per_move
            entry[<int>LAG] += change * per_move * self.moved_sum
            self._slope[row.columns[at]] += sign * row.values[at]
            self.squares += row.values[at] * row.values[at]

    cdef void settle(self) noexcept nogil:
        cdef double squares = self.ww + 2 * self.w_with[<int>PULL] + self.own_square[<int>PULL]
        cdef double scale = self.decay
        cdef Py_ssize_t k
        if scale * scale * squares > self.radius * self.radius:
            scale = self.radius / sqrt(squares)
        self.pulled, self.moved = scale * (self.pulled + 1), scale * self.moved
        self.ww, self.sw = scale * scale * squares, scale * (self.sw + self.s_with[<int>PULL])
        self.pulled_sum += self.pulled
        self.moved_sum += self.moved
        self.ss += 2 * self.sw + self.ww
        self.sw += self.ww
        for k in range(3):
            self.w_with[k] = scale * (self.w_with[k] + self.pull_with[k])
            self.s_with[k] += self.w_with[k]
        if self.moved < 1e-3:  # s would soon be a difference of large terms
            self.rebase()
        self.query.distance = self.distance_to(START)
        self.query.drift = self.distance_to(REFERENCE)

    cdef inline double distance_to(self, Py_ssize_t k) noexcept nogil:
        cdef double count = self.steps + 1
        cdef double square = (self.ss / count - 2 * self.s_with[k]) / count + self.own_square[k]
        return self.query.fraction * sqrt(max(square, 0.0))
