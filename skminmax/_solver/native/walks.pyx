# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""The stochastic oracle's inner loop: accept rows by rejection, then take a mirror step.

A walk holds the iterate w and the query point, which is the mean of ``origin + fraction * w``
over the iterates so far. The random numbers come from the caller. Shapes and indices are checked
before the GIL is released, and a walk belongs to one thread.
"""

import numpy as np

from libc.math cimport sqrt
from libc.string cimport memset
from libc.stdint cimport int8_t, int16_t, int64_t


cdef extern from "walks.h" nogil:
    ctypedef struct Query:
        Py_ssize_t size
        double *point
        const double *origin
        const double *first
        const double *reference
        double fraction, distance, displacement
    ctypedef struct RoundedVector:
        int16_t *codes
    double dense_dot(const double *, const double *, Py_ssize_t)
    double dense_add(const double *, Py_ssize_t, double, double *)
    double rounded_dot(const int8_t *, double, double, const RoundedVector *, Py_ssize_t)
    void rounded_add(const int8_t *, Py_ssize_t, float, float, float *)
    void prefetch_codes(const int8_t *, Py_ssize_t)
    void move_single(float *, Py_ssize_t, double *)
    void round_vector(const double *, Py_ssize_t, RoundedVector *)
    void apply_gradient(double *, Py_ssize_t, double, double *, double *)
    double value_range(const double *, Py_ssize_t, double)
    void ball_step(double *, const double *, const double *, double, double, Query *)
    void simplex_step(double *, double *, double *, const double *, double, double, double,
                      Query *)


cdef enum Storage:
    DENSE, SPARSE, ROUNDED

cdef struct Row:
    Storage storage
    Py_ssize_t size
    const double *values  # unless it is rounded
    const int64_t *columns  # if it is sparse
    const int8_t *codes  # if it is rounded, as are the next three
    double middle, step, squared_norm

# The share of each draw in the running mean of the errors.
cdef double MEAN_ERROR_GAIN = 0.125


cdef check_range(indices, Py_ssize_t size):
    if indices.size and not 0 <= indices.min() <= indices.max() < size:
        raise IndexError(f"An index lies outside range({size}).")


cdef check_lengths(Py_ssize_t size, vectors):
    if any(len(vector) != size for vector in vectors):
        raise ValueError(f"Expected vectors of {size} entries.")


cdef class Tangents:
    """Linear functions ``matrix @ x + offsets``, with a C-ordered or CSR float64 matrix."""

    cdef const double[::1] values, offsets, middles, steps, squared_norms
    cdef const int64_t[::1] columns, starts
    cdef const int8_t[:, ::1] codes
    cdef Py_ssize_t width
    cdef Storage storage

    def __init__(self, matrix, offsets):
        check_lengths(matrix.shape[0], [offsets])
        self.offsets, self.width = offsets, matrix.shape[1]
        if isinstance(matrix, np.ndarray):
            self.storage, self.values = DENSE, matrix.reshape(-1)
        else:
            matrix = matrix.tocsr()
            self.storage, self.values = SPARSE, matrix.data
            self.columns = matrix.indices.astype(np.int64, copy=False)
            self.starts = matrix.indptr.astype(np.int64, copy=False)

    @staticmethod
    def of_rounded(rows, offsets, squared_norms):
        """Those of `RoundedRows`, whose entries have moderate size and these squared dual norms."""
        cdef Tangents self = Tangents.__new__(Tangents)
        check_lengths(len(rows.codes), [rows.middles, rows.steps, offsets, squared_norms])
        self.storage, self.codes, self.width = ROUNDED, rows.codes, rows.codes.shape[1]
        self.middles, self.steps = rows.middles, rows.steps
        self.offsets, self.squared_norms = offsets, squared_norms
        return self

    cdef inline Row row(self, Py_ssize_t slot) noexcept nogil:
        cdef Row row
        memset(&row, 0, sizeof(Row))
        row.storage, row.size = self.storage, self.width
        if self.storage == DENSE:
            row.values = &self.values[0] + slot * self.width
        elif self.storage == SPARSE:
            row.size = self.starts[slot + 1] - self.starts[slot]
            row.values = &self.values[0] + self.starts[slot]
            row.columns = &self.columns[0] + self.starts[slot]
        else:
            row.codes, row.squared_norm = &self.codes[slot, 0], self.squared_norms[slot]
            row.middle, row.step = self.middles[slot], self.steps[slot]
        return row


cdef class Walk:
    """What the geometries share. A step follows the mean gradient of `batch` samples.

    A sample is one function from each group. `slope`, `offset` and `squares` sum the slopes, the
    offsets and the squared dual norms of the functions in all the `samples` so far.
    """

    cdef Query query
    cdef double rate
    cdef double[::1] _point, _origin, _first, _reference, _slope, gradient
    cdef RoundedVector rounded_point  # this and the next two serve rounded rows
    cdef int16_t[::1] point_codes
    cdef float[::1] single_gradient
    cdef readonly Py_ssize_t steps, samples, batch
    cdef readonly double offset, squares

    def __init__(self, start, origin, double fraction, double rate, Py_ssize_t batch):
        if batch < 1:
            raise ValueError("A step takes at least one sample.")
        check_lengths(len(start), [origin])
        first = origin + fraction * start
        self._origin, self._first = origin.copy(), first
        self._point, self._reference = first.copy(), first.copy()
        self._slope, self.gradient = np.zeros((2, len(start)))
        self.single_gradient = np.zeros(len(start), dtype=np.float32)
        self.point_codes = np.zeros(len(start), dtype=np.int16)
        self.rounded_point.codes = &self.point_codes[0]
        self.query = Query(len(start), &self._point[0], &self._origin[0], &self._first[0],
                           &self._reference[0], fraction, 0, 0)
        self.rate, self.batch = rate / batch, batch

    @property
    def distance(self):
        """How far the query point is from the first one."""
        return self.query.distance

    @property
    def displacement(self):
        """How far the query point is from the reference."""
        return self.query.displacement

    @property
    def slope(self):
        return np.add(self._slope, self.gradient)

    def point(self):
        return np.array(self._point)

    def watch(self, const double[::1] reference, double displacement):
        """Measure the displacement from `reference`, which is now that far away."""
        check_lengths(self.query.size, [reference])
        self._reference[:] = reference
        self.query.displacement = displacement

    def run(self, draws, Py_ssize_t steps, double radius, double validity):
        """Step until `steps` are done, the draws run out, or the query point has gone too far.

        That is `radius` from its start, or more than `validity` from the reference. A draw is
        accepted with probability ``exp((value - estimate) / temperature - mean - headroom)``, where
        `mean` follows the errors of earlier draws, so that an error common to all does no harm.

        Returns how many draws each group used, and how many had a probability above 1.
        """
        cdef Tangents tangents = draws.tangents
        self.check(draws, tangents)
        cdef const int64_t[:, ::1] slots = draws.slots, keys = draws.keys
        cdef const double[:, ::1] estimates = draws.estimates, allowances = draws.allowances
        cdef double[::1] means = draws.mean_errors, tally = draws.tally
        cdef double coldness = 1 / draws.temperature, headroom = draws.headroom, error, sign
        cdef int64_t odd = draws.two_sided
        used = np.zeros(slots.shape[0], dtype=np.int64)
        cdef int64_t[::1] cursor = used
        cdef Py_ssize_t group, at, slot, overflows = 0, size = self.query.size
        cdef bint accepted = True, rounded = tangents.storage == ROUNDED
        with nogil:
            if rounded:
                round_vector(self.query.point, size, &self.rounded_point)
            while self.steps < steps and self.query.distance < radius:
                for group in range(slots.shape[0]):
                    accepted = False
                    while not accepted and cursor[group] < slots.shape[1]:
                        at = cursor[group]
                        cursor[group] += 1
                        if rounded and at + 1 < slots.shape[1]:
                            prefetch_codes(&tangents.codes[slots[group, at + 1], 0], size)
                        slot = slots[group, at]
                        sign = 1 - 2 * (keys[group, at] & odd)
                        error = sign * (self.product(tangents.row(slot)) + tangents.offsets[slot])
                        error = (error - estimates[group, at]) * coldness - means[group]
                        means[group] += MEAN_ERROR_GAIN * error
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
                    self.add(tangents.row(slots[group, at]), sign)
                self.samples += 1
                if self.samples % self.batch:
                    continue
                if rounded:
                    move_single(&self.single_gradient[0], size, &self.gradient[0])
                self.steps += 1
                self.step()
                if self.query.displacement > validity:
                    break
                if rounded:
                    round_vector(self.query.point, size, &self.rounded_point)
            if rounded:
                move_single(&self.single_gradient[0], size, &self.gradient[0])
        return used, overflows

    cdef check(self, draws, Tangents tangents):
        if not self.reads(tangents):
            raise ValueError("This walk cannot read these rows.")
        shapes = {part.shape for part in (draws.keys, draws.estimates, draws.allowances)}
        if shapes != {draws.slots.shape} or not 0 < len(draws.slots) == len(draws.mean_errors):
            raise ValueError("The parts of the draws differ in shape.")
        check_range(draws.slots, tangents.offsets.shape[0])
        check_range(draws.keys, len(draws.tally))

    cdef bint reads(self, Tangents tangents):
        return tangents.width == self.query.size

    cdef double product(self, Row row) noexcept nogil:
        """row @ query point"""
        if row.storage == DENSE:
            return dense_dot(row.values, self.query.point, row.size)
        if row.storage == ROUNDED:
            return rounded_dot(row.codes, row.middle, row.step, &self.rounded_point, row.size)
        cdef double total = 0
        cdef Py_ssize_t at
        for at in range(row.size):
            total += row.values[at] * self.query.point[row.columns[at]]
        return total

    cdef double accumulate(self, Row row, double sign) noexcept nogil:
        """gradient += sign * row. Returns row @ row, or what is given for a rounded row."""
        if row.storage == DENSE:
            return dense_add(row.values, row.size, sign, &self.gradient[0])
        if row.storage == ROUNDED:
            rounded_add(row.codes, row.size, sign * row.middle, sign * row.step,
                        &self.single_gradient[0])
            return row.squared_norm
        cdef Py_ssize_t at
        for at in range(row.size):
            self.gradient[row.columns[at]] += sign * row.values[at]
        return dense_dot(row.values, row.values, row.size)

    cdef void add(self, Row row, double sign) noexcept nogil:
        """Add one function to the step that is being gathered."""
        self.squares += self.accumulate(row, sign)

    cdef void step(self) noexcept nogil:
        """Take the step, and add the new iterate to the mean."""


cdef class BallWalk(Walk):
    """w = decay * (w + bias - rate * gradient), projected on the ball around 0."""

    cdef double[::1] _iterate, bias, decay
    cdef double radius

    def __init__(self, start, origin, fraction, rate, bias, decay, radius, batch=1):
        super().__init__(start, origin, fraction, rate, batch)
        check_lengths(len(start), [bias])
        self._iterate, self.bias, self.radius = start.copy(), bias, radius
        self.decay = np.full(len(start), decay)

    def iterate(self):
        return np.array(self._iterate)

    cdef void step(self) noexcept nogil:
        apply_gradient(&self.gradient[0], self.query.size, self.rate, &self._iterate[0],
                       &self._slope[0])
        ball_step(&self._iterate[0], &self.bias[0], &self.decay[0], self.radius,
                  1.0 / (self.steps + 1), &self.query)


cdef class SimplexWalk(Walk):
    """log w = decay * (log w + bias - rate * gradient), projected on the truncated simplex."""

    cdef double[::1] _iterate, logs, _log_sum, bias
    cdef double decay, least

    def __init__(self, start, origin, fraction, rate, bias, decay, least, batch=1):
        super().__init__(start, origin, fraction, rate, batch)
        check_lengths(len(start), [bias])
        self._iterate, self.logs, self._log_sum = start.copy(), np.log(start), 0 * start
        self.bias, self.decay, self.least = bias, decay, least

    def iterate(self):
        return np.array(self._iterate)

    def log_sum(self):
        """The sum of log w over the steps."""
        return np.array(self._log_sum)

    cdef void add(self, Row row, double sign) noexcept nogil:
        cdef double seen, square = self.accumulate(row, sign)
        if row.storage != ROUNDED:
            # Adding a constant to a gradient changes no step, so its size is half its range.
            seen = row.values[0] if row.size == self.query.size else 0
            square = (value_range(row.values, row.size, seen) / 2) ** 2
        self.squares += square

    cdef void step(self) noexcept nogil:
        apply_gradient(&self.gradient[0], self.query.size, self.rate, &self.logs[0],
                       &self._slope[0])
        simplex_step(&self._iterate[0], &self.logs[0], &self._log_sum[0], &self.bias[0],
                     self.decay, self.least, 1.0 / (self.steps + 1), &self.query)


# The columns of a SparseBallWalk's table. The first three are the fixed vectors.
cdef enum:
    BIAS, START, REFERENCE, ORIGIN, MOVES, LAG

# Below this scale of the moves, the sum of the iterates would be a difference of large terms.
cdef double SMALLEST_SCALE = 1e-3


cdef class SparseBallWalk(Walk):
    """A `BallWalk` with one decay, whose step costs as much as its sparse rows have entries.

    The iterate is ``w = biased * BIAS + moved * MOVES``, and the sum of the iterates is
    ``s = biased_sum * BIAS + moved_sum * MOVES - LAG``. Decay and projection change the scalars
    alone. Norms and distances come from inner products of w and s that every change keeps up.
    """

    cdef double[:, ::1] table
    cdef double decay, radius, biased, moved, biased_sum, moved_sum, ww, sw, ss
    cdef double[3] w_with, s_with, bias_with, own_square  # with each fixed vector

    def __init__(self, start, origin, fraction, rate, bias, decay, radius):
        super().__init__(start, origin, fraction, rate, 1)
        self.table = np.column_stack([bias, start, start, origin, start, -start])
        self.decay, self.radius, self.moved = decay, radius, 1
        self.rebase()

    def iterate(self):
        table = np.asarray(self.table)
        return self.biased * table[:, <int>BIAS] + self.moved * table[:, <int>MOVES]

    def point(self):
        cdef Py_ssize_t j
        cdef double share = self.query.fraction / (self.steps + 1)
        for j in range(self.query.size):
            self._point[j] = self._origin[j] + share * self.sum_at(&self.table[j, 0])
        return np.array(self._point)

    def watch(self, const double[::1] reference, double displacement):
        cdef Py_ssize_t j
        Walk.watch(self, reference, displacement)
        for j in range(self.query.size):
            self.table[j, <int>REFERENCE] = (reference[j] - self._origin[j]) / self.query.fraction
        self.rebase()

    cdef bint reads(self, Tangents tangents):
        return tangents.storage == SPARSE and Walk.reads(self, tangents)

    cdef inline double sum_at(self, const double *entry) noexcept nogil:
        return self.biased_sum * entry[<int>BIAS] + self.moved_sum * entry[<int>MOVES] \
            - entry[<int>LAG]

    cdef void rebase(self) noexcept nogil:
        """Write w and s out in full, and take their inner products afresh."""
        cdef Py_ssize_t j, k
        cdef double w, s
        cdef double *entry
        self.ww = self.sw = self.ss = 0
        for k in range(3):
            self.w_with[k] = self.s_with[k] = self.bias_with[k] = self.own_square[k] = 0
        for j in range(self.query.size):
            entry = &self.table[j, 0]
            w = self.biased * entry[<int>BIAS] + self.moved * entry[<int>MOVES]
            s = self.sum_at(entry)
            entry[<int>MOVES], entry[<int>LAG] = w, -s
            self.ww += w * w
            self.sw += s * w
            self.ss += s * s
            for k in range(3):
                self.w_with[k] += w * entry[k]
                self.s_with[k] += s * entry[k]
                self.bias_with[k] += entry[<int>BIAS] * entry[k]
                self.own_square[k] += entry[k] * entry[k]
        self.biased, self.moved, self.biased_sum, self.moved_sum = 0, 1, 0, 0

    cdef double product(self, Row row) noexcept nogil:
        cdef double share = self.query.fraction / (self.steps + 1), total = 0
        cdef const double *entry
        cdef Py_ssize_t at
        for at in range(row.size):
            entry = &self.table[row.columns[at], 0]
            total += row.values[at] * (entry[<int>ORIGIN] + share * self.sum_at(entry))
        return total

    cdef void add(self, Row row, double sign) noexcept nogil:
        cdef double change, w, per_move = 1 / self.moved
        cdef double *entry
        cdef Py_ssize_t at, k
        for at in range(row.size):
            entry = &self.table[row.columns[at], 0]
            change = -self.rate * sign * row.values[at]
            w = self.biased * entry[<int>BIAS] + self.moved * entry[<int>MOVES]
            self.ww += change * (2 * w + change)
            self.sw += change * self.sum_at(entry)
            for k in range(3):
                self.w_with[k] += change * entry[k]
            entry[<int>MOVES] += change * per_move
            entry[<int>LAG] += change * per_move * self.moved_sum
            self._slope[row.columns[at]] += sign * row.values[at]
            self.squares += row.values[at] * row.values[at]

    cdef void step(self) noexcept nogil:
        cdef double squares = self.ww + 2 * self.w_with[<int>BIAS] + self.own_square[<int>BIAS]
        cdef double scale = self.decay
        cdef Py_ssize_t k
        if scale * scale * squares > self.radius * self.radius:
            scale = self.radius / sqrt(squares)
        self.biased, self.moved = scale * (self.biased + 1), scale * self.moved
        self.ww, self.sw = scale * scale * squares, scale * (self.sw + self.s_with[<int>BIAS])
        self.biased_sum += self.biased
        self.moved_sum += self.moved
        self.ss += 2 * self.sw + self.ww
        self.sw += self.ww
        for k in range(3):
            self.w_with[k] = scale * (self.w_with[k] + self.bias_with[k])
            self.s_with[k] += self.w_with[k]
        if self.moved < SMALLEST_SCALE:
            self.rebase()
        self.query.distance = self.distance_to(START)
        self.query.displacement = self.distance_to(REFERENCE)

    cdef inline double distance_to(self, Py_ssize_t k) noexcept nogil:
        cdef double count = self.steps + 1
        cdef double square = (self.ss / count - 2 * self.s_with[k]) / count + self.own_square[k]
        return self.query.fraction * sqrt(max(square, 0.0))
