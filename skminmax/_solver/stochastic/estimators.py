"""Matrix-vector estimation: the products of many rows with one vector, from a few numbers each.

These are the paper's two estimators, one for each norm. Maintenance refreshes a level by one of
them where that is cheaper than the product with whole rows.
"""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..data import Block
from ..data.arrays import Array, to_dense
from ..data.rounded import RoundedRows, round_rows
from ..native import sketches
from .functions import Functions
from .geometry import Geometry, TruncatedSimplex

REPETITIONS = 3
MEDIAN_VARIANCE = 0.45  # of three independent normal estimates, relative to one of them
NARROWEST = 8  # buckets or samples
BUCKET_GROWTH = 4  # from one sketch to the next, so that a row is sketched only a few times
RUN_ENTRIES = 2**23  # the rows of one query store so many, and the clock is read between queries

# Costs, in bytes that a product with whole rows reads in the same time.
SKETCHING_COST = 12.0  # of sketching a row, for each byte of it
MEDIAN_COST = 256.0  # of a query, for each row, beyond the bytes of its sketch
SAMPLING_COST = 160.0  # of a sampled entry, which waits for a cache line of its own
QUERY_COST = 2.0**20  # of a query's work in Python


class Estimator(ABC):
    @abstractmethod
    def query(self, positions: Array, vector: Array) -> Array:
        """An estimate of ``slopes(positions) @ vector``."""


class CountSketch(Estimator):
    """The estimator for the 2-norm: the median of the products of independent sketches.

    With ``8 / e**2`` buckets, a repetition is within ``e * |row| * |vector|`` with probability
    3/4, so the median fails with probability at most ``exp(-repetitions / 8)``. That takes only
    random signs, and that two columns share a bucket with probability at most ``1 / buckets``.
    So each run of `buckets` columns is rotated at random and added whole, in vector instructions.

    A row is sketched when it is first asked for, and its sketches take one byte a bucket.
    """

    def __init__(
        self, functions: Functions, buckets: int, repetitions: int, rng: np.random.Generator
    ) -> None:
        self._functions, self._buckets, self._repetitions = functions, buckets, repetitions
        d = functions.dimension
        self._signs = (2 * rng.integers(2, size=(repetitions, d)) - 1).astype(np.float32)
        self._rotations = rng.integers(buckets, size=(repetitions, math.ceil(d / buckets)))
        columns = np.arange(d)
        self._targets = (columns + self._rotations[:, columns // buckets]) % buckets
        self._targets += buckets * np.arange(repetitions)[:, None]
        self._table = self._empty_table(0)
        self._slots = np.full(functions.n_rows, -1)
        self._filled = 0

    def missing(self, positions: Array) -> Array:
        """Those of these rows that have no sketch yet."""
        return positions[self._slots[positions] < 0]

    def query(self, positions: Array, vector: Array) -> Array:
        if len(missing := self.missing(positions)):
            self._add(missing)
        width = self._repetitions * self._buckets
        parts = np.bincount(self._targets.ravel(), (self._signs * vector).ravel(), width)
        parts = parts.reshape(self._repetitions, self._buckets)
        products = sketches.products(self._table, self._slots[positions], parts)
        self._functions.count_bytes(len(positions) * width)
        if len(products) == 3:
            low, high = np.minimum(*products[:2]), np.maximum(*products[:2])
            return np.minimum(np.maximum(low, products[2]), high)
        return np.median(products, axis=0)

    def _add(self, positions: Array) -> None:
        start, end = self._filled, self._filled + len(positions)
        if end > len(self._table.codes):
            old = self._table
            self._table = self._empty_table(max(end, min(2 * end, self._functions.n_rows)))
            self._store(old, 0, start)
        self._store(self._sketch(positions), start, end)
        self._slots[positions], self._filled = np.arange(start, end), end

    def _sketch(self, positions: Array) -> RoundedRows:
        if self._functions.sparse:
            return round_rows(Block(to_dense(self._functions.slopes(positions) @ self._hash))).rows
        rows, index = self._functions.rounded_slopes(positions)
        folded = sketches.fold(rows, index, self._signs, self._rotations, self._buckets)
        sizes = np.abs(rows.middles[index]) + np.abs(rows.steps[index])
        return round_rows(Block(folded)).rows.transformed(0.0, sizes)

    @cached_property
    def _hash(self) -> sp.csr_array:
        repetitions, d = self._signs.shape
        parts = self._signs.T.ravel(), self._targets.T.ravel(), repetitions * np.arange(d + 1)
        return sp.csr_array(parts, (d, repetitions * self._buckets), dtype=np.float64)

    def _empty_table(self, capacity: int) -> RoundedRows:
        codes = np.empty((capacity, self._repetitions * self._buckets), dtype=np.int8)
        return RoundedRows(codes, np.empty(capacity), np.empty(capacity))

    def _store(self, rows: RoundedRows, start: int, end: int) -> None:
        table, count = self._table, end - start
        table.codes[start:end] = rows.codes[:count]
        table.middles[start:end], table.steps[start:end] = rows.middles[:count], rows.steps[:count]


class CoordinateSampling(Estimator):
    """The estimator for the 1-norm: coordinates drawn in proportion to the vector's entries.

    By Hoeffding's inequality it is within ``e * max(abs(row)) * sum(abs(vector))`` but with
    probability ``2 * exp(-samples * e**2 / 2)``. The positive and the negative entries each get
    their share of the samples, so that a constant added to a row adds no error. All the rows of a
    query share one sample.
    """

    def __init__(self, functions: Functions, samples: int, rng: np.random.Generator) -> None:
        self._functions, self._samples, self._rng = functions, samples, rng

    def query(self, positions: Array, vector: Array) -> Array:
        length, sampled = np.abs(vector).sum(), np.zeros(len(vector))
        if length == 0:
            return np.zeros(len(positions))
        for sign in (1, -1):
            part = np.maximum(sign * vector, 0)
            if (mass := part.sum()) > 0:
                samples = math.ceil(self._samples * mass / length)
                sampled += sign * mass / samples * self._rng.multinomial(samples, part / mass)
        columns = np.flatnonzero(sampled)
        return self._functions.few_products(positions, columns, sampled[columns])


class Estimators:
    """One estimator for each accuracy, and the choice between it and the product with whole rows.

    With `always`, an estimator serves wherever it is narrower than a row. Otherwise it serves
    where it is cheaper, and a row is sketched only once the products that a sketch would have
    spared have paid for it. Costs are counted and not timed, so a seed fixes the result.
    """

    def __init__(
        self,
        functions: Functions,
        geometry: Geometry,
        rng: np.random.Generator,
        always: bool,
        stop: Callable[[], bool],
    ) -> None:
        self._functions, self._rng, self._always, self._stop = functions, rng, always, stop
        self._sampling = isinstance(geometry, TruncatedSimplex)
        self._version = functions.version
        self._sketches: dict[int, CountSketch] = {}
        self._savings: defaultdict[int, float] = defaultdict(float)

    @property
    def usable(self) -> bool:
        """Whether any estimator is narrower than a row."""
        return NARROWEST * (1 if self._sampling else REPETITIONS) < self._functions.row_length

    def estimate(self, positions: Array, vector: Array, accuracy: float) -> Array | None:
        """The products by the estimator that `choose` picks. None if it picks none, or time is up.

        A first query sketches its rows, which takes as long as several passes.
        """
        estimator = self.choose(positions, accuracy)
        if estimator is None:
            return None
        run, products = math.ceil(RUN_ENTRIES / self._functions.row_length), []
        if isinstance(estimator, CountSketch) and not len(estimator.missing(positions)):
            run = len(positions)
        for first in range(0, len(positions), run):
            if self._stop():
                return None
            products.append(estimator.query(positions[first : first + run], vector))
        return np.concatenate(products)

    def choose(self, positions: Array, accuracy: float) -> Estimator | None:
        """An estimator whose standard error is `accuracy` times the two norms, or None."""
        variance = 1.0 if self._sampling else MEDIAN_VARIANCE
        if not accuracy * accuracy * self._functions.row_length > variance:
            return None
        size = math.ceil(variance / (accuracy * accuracy))
        if self._sampling:
            return self._sample(len(positions), max(NARROWEST, size))
        buckets = NARROWEST
        while buckets < size:
            buckets *= BUCKET_GROWTH
        return self._sketch(positions, buckets)

    def _sample(self, n_rows: int, samples: int) -> CoordinateSampling | None:
        functions = self._functions
        saving = n_rows * (functions.row_bytes - SAMPLING_COST * samples) - QUERY_COST
        # CSR rows give no access to a column, so there a sample costs the whole product.
        pays = saving > 0 and not functions.sparse
        if samples < functions.row_length and (self._always or pays):
            return CoordinateSampling(functions, samples, self._rng)
        return None

    def _sketch(self, positions: Array, buckets: int) -> CountSketch | None:
        functions, width = self._functions, REPETITIONS * buckets
        if width >= functions.row_length:
            return None
        if self._version != functions.version:
            self._version, self._sketches = functions.version, {}
        sketch = self._sketches.get(buckets)
        if not self._always:
            saving = len(positions) * (functions.row_bytes - width - MEDIAN_COST)
            saving -= QUERY_COST + MEDIAN_COST * functions.dimension
            if saving <= 0:
                return None
            self._savings[buckets] += saving
            missing = len(sketch.missing(positions) if sketch else positions)
            price = SKETCHING_COST * functions.row_bytes * missing
            if price > self._savings[buckets]:
                return None
            self._savings[buckets] -= price
        if sketch is None:
            sketch = self._sketches[buckets] = CountSketch(
                functions, buckets, REPETITIONS, self._rng
            )
        return sketch
