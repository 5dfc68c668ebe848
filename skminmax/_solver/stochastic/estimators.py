"""Matrix-vector estimation: the products of many rows with one vector, from a few numbers each."""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ..data import Block
from ..data.arrays import Array, to_dense
from .functions import Functions
from .geometry import Geometry, TruncatedSimplex

REPETITIONS = 3
MEDIAN_VARIANCE = 0.45  # of three independent normal estimates, relative to one of them
NARROWEST = 8  # buckets or samples
RUN_ENTRIES = 2**23  # the rows of one query store so many, and the clock is read between queries

# Measured costs, in entries read by an exact product: of an entry of a row that is sketched, of
# an entry of a sketch that is queried, of a sampled entry, and of a query's work in Python.
SKETCHING_COST = 16.0
DECODING_COST = 2.0
SAMPLING_COST = 20.0
QUERY_COST = 200_000.0


class Estimator(ABC):
    @abstractmethod
    def query(self, positions: Array, vector: Array) -> Array:
        """An estimate of ``slopes(positions) @ vector``."""


class CountSketch(Estimator):
    """The estimator for the 2-norm: the median of the products of independent sketches.

    With ``8 / e**2`` buckets, a repetition is within ``e * |row| * |vector|`` with probability
    3/4, so the median fails with probability at most ``exp(-repetitions / 8)``. A row is sketched,
    and takes memory, when it is first asked for.
    """

    def __init__(
        self, functions: Functions, buckets: int, repetitions: int, rng: np.random.Generator
    ) -> None:
        self._functions = functions
        shape = (functions.dimension, repetitions)
        columns = rng.integers(buckets, size=shape) + buckets * np.arange(repetitions)
        signs = rng.choice([-1.0, 1.0], size=shape)
        starts = repetitions * np.arange(functions.dimension + 1)
        self._hash = sp.csr_array(
            (signs.ravel(), columns.ravel(), starts), (functions.dimension, buckets * repetitions)
        )
        self._transpose = self._hash.T
        self._tables = np.empty((repetitions, 0, buckets))
        self._slots = np.full(functions.n_rows, -1)
        self._filled = 0

    def missing(self, positions: Array) -> Array:
        """Those of these rows that have no sketch yet."""
        return positions[self._slots[positions] < 0]

    def query(self, positions: Array, vector: Array) -> Array:
        repetitions, _, buckets = self._tables.shape
        self._add(self.missing(positions))
        slots = self._slots[positions]
        parts = (self._transpose @ vector).reshape(repetitions, buckets)
        pairs = zip(self._tables, parts, strict=True)
        products = [Block(table, slots).products(part) for table, part in pairs]
        self._functions.count(len(positions) * parts.size / max(self._functions.row_length, 1))
        if repetitions == 3:
            low, high = np.minimum(*products[:2]), np.maximum(*products[:2])
            return np.minimum(np.maximum(low, products[2]), high)
        return np.median(products, axis=0)

    def _add(self, positions: Array) -> None:
        repetitions, capacity, buckets = self._tables.shape
        start, end = self._filled, self._filled + len(positions)
        if end > capacity:
            kept = self._tables[:, :start]
            capacity = max(end, min(2 * end, self._functions.n_rows))
            self._tables = np.empty((repetitions, capacity, buckets))
            self._tables[:, :start] = kept
        added, run = self._tables[:, start:end], math.ceil(2**17 / self._functions.row_length)
        for first in range(0, len(positions), run):
            some = slice(first, first + run)
            sketches = to_dense(self._functions.slopes(positions[some]) @ self._hash)
            added[:, some] = sketches.reshape(-1, repetitions, buckets).swapaxes(0, 1)
        self._slots[positions], self._filled = np.arange(start, end), end


class CoordinateSampling(Estimator):
    """The estimator for the 1-norm: coordinates drawn in proportion to the vector's entries.

    By Hoeffding's inequality it is within ``e * max(abs(row)) * sum(abs(vector))`` but with
    probability ``2 * exp(-samples * e**2 / 2)``. The positive and the negative entries each get
    their share of the samples, so that a constant added to a row adds no error.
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
    """One estimator for each accuracy, and the choice between it and the exact product.

    With `always`, an estimator serves wherever it is narrower than a row. Otherwise it serves
    where it is cheaper, and a row is sketched only once the exact products that a sketch would
    have spared have paid for it. Costs are counted and not timed, so a seed fixes the result.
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

        A first query sketches its rows, which takes as long as many passes.
        """
        estimator = self.choose(positions, accuracy)
        if estimator is None:
            return None
        run, products = math.ceil(RUN_ENTRIES / self._functions.row_length), []
        for first in range(0, len(positions), run):
            if self._stop():
                return None
            products.append(estimator.query(positions[first : first + run], vector))
        return np.concatenate(products)

    def choose(self, positions: Array, accuracy: float) -> Estimator | None:
        """An estimator whose standard error is `accuracy` times the two norms, or None."""
        row_length = self._functions.row_length
        variance = 1.0 if self._sampling else MEDIAN_VARIANCE
        if not accuracy * accuracy * row_length > variance:
            return None
        size = max(NARROWEST, math.ceil(variance / (accuracy * accuracy)))
        if self._sampling:
            cost = len(positions) * size * SAMPLING_COST + QUERY_COST
            serves = size < row_length and (self._always or cost < len(positions) * row_length)
            return CoordinateSampling(self._functions, size, self._rng) if serves else None
        return self._sketch(positions, NARROWEST * 4 ** math.ceil(math.log2(size / NARROWEST) / 2))

    def _sketch(self, positions: Array, buckets: int) -> CountSketch | None:
        functions, width = self._functions, REPETITIONS * buckets
        if width >= functions.row_length:
            return None
        if self._version != functions.version:
            self._version, self._sketches = functions.version, {}
        sketch = self._sketches.get(buckets)
        if not self._always:
            saving = len(positions) * (functions.row_length - DECODING_COST * width)
            saving -= QUERY_COST + SKETCHING_COST * functions.dimension
            if saving <= 0:
                return None
            self._savings[buckets] += saving
            missing = len(sketch.missing(positions) if sketch else positions)
            price = SKETCHING_COST * functions.row_length * missing
            if price > self._savings[buckets]:
                return None
            self._savings[buckets] -= price
        if sketch is None:
            sketch = self._sketches[buckets] = CountSketch(
                functions, buckets, REPETITIONS, self._rng
            )
        return sketch
