"""The largest ball inside ``{x : A @ x <= b}``, whose centre is deepest behind all the planes."""

import math
from functools import partial

import numpy as np

from ..cuts import Cuts
from ..data import Block, MemoryRows, find_worst
from ..data.arrays import (
    CACHED_ENTRIES,
    EPSILON,
    Array,
    column_extents,
    norm,
    scale_rows,
    scaled_columns,
    squared_norms,
    unit_for,
)
from ..data.frame import reject_non_finite
from ..data.memory import require_memory
from ..domain import Ball
from ..legacy import Monitor, Polyhedral, WorkingSet
from ..protocols import Certificate, Model, Prox

FIRST_ENTRIES = 2**23  # in the first working set
BALANCED = 32 * EPSILON  # what rounding leaves of a mean of unit normals that is zero
GROWTH = 1e3  # of the length of a step, whenever the last one was too short
LONGEST_STEP = 1e200
FIRST_GUESS, LAST_GUESS = 4.0, 1e100  # of the domain's radius
SHORT_SUM = 32  # terms, whose order of summation matters little


class InscribedBall(Polyhedral):
    """Minimise ``max_i (a_i @ x - b_i) / |a_i|``. The answer is minus that: a signed radius.

    It is 0 for a flat set, negative for an empty one, and infinite if balls of every size fit.
    A point bounds it from below. Weights bound it from above if they balance the unit normals, to
    rounding level in each column, since no bounded domain is known that could absorb more.

    Attributes
    ----------
    best : array
        The coordinates of `point`, in which every column of the unit normals has about unit size.
    direction : array or None
        A unit vector that leads away from every plane, once one is found.
    """

    curvature = 0.0

    def __init__(self, A: Block, b: Array) -> None:
        super().__init__()
        self.lower, self.direction = -math.inf, None
        self.point = self.best = np.zeros(A.X.shape[1])
        lengths, extents = MemoryRows(A).reduce(_measure, _join_measures)
        self._lengths = np.where(lengths > 0, lengths, 1.0)
        with np.errstate(over="ignore"):
            self._distances = distances = np.where(lengths > 0, b / self._lengths, 0.0)
        if not np.abs(distances).max() < 1e300:
            raise ValueError("A plane is too far from the origin for float64. Scale b down.")
        self._stretch = np.ldexp(1.0, np.clip(-np.frexp(extents)[1], 0, 1020))
        # The unit of length is the way to the nearest plane, or to the one that is most violated.
        nearest = np.abs(distances[distances != 0]).min(initial=np.abs(distances).max())
        self._unit = unit_for(max(nearest, -distances.min(), 1e-100 * distances.max()))
        self._scale = float(np.abs(distances).max()) or 1.0
        self._radius = FIRST_GUESS
        self._row_entries = max(A.X.size / len(A), 1)  # stored ones
        self._lower_error = 0.0
        self._imbalance, self._upper_noise = np.zeros(len(self.best)), 0.0  # of the certificate

        # A row of zeros holds everywhere or nowhere.
        planes = Block(A.X, side={"length": self._lengths, "distance": distances})
        self.rows = MemoryRows(planes if lengths.all() else planes.select(np.flatnonzero(lengths)))
        self.n_functions = self.rows.n_rows
        impossible = np.flatnonzero((lengths == 0) & (b < 0))[:1]
        if len(impossible):
            self.upper, self.certificate = -math.inf, Certificate(impossible, np.ones(1))
        elif not self.n_functions:
            self.lower, self.direction = math.inf, np.eye(1, len(self.best))[0]

    @property
    def domain(self) -> Ball:
        """A guess, which `widen` corrects."""
        return Ball(self.best, self._radius)

    def widen(self) -> None:
        """Guess a larger domain, and in the end the whole space, which one call searches."""
        wider = min(max(GROWTH, self._radius) * self._radius, LAST_GUESS)
        self._radius = wider if wider > self._radius else math.inf

    @property
    def variation(self) -> float:
        return self._radius

    @property
    def data_scale(self) -> float:
        return self._scale

    @property
    def passes(self) -> float:
        return 1 + self.rows.rows_read / len(self._lengths)

    @property
    def answer(self) -> float:
        """The least size that the signed radius is proven to have."""
        return max(self.lower, -self.upper, 0.0)

    @property
    def is_infinite(self) -> bool:
        return self.answer == math.inf

    @property
    def is_empty(self) -> bool:
        return self.upper < -4 * self.rounding

    @property
    def is_zero(self) -> bool:
        return self.answer <= 4 * self.rounding and self.at_rounding_level

    @property
    def at_rounding_level(self) -> bool:
        # Stricter than usual, since bounds that have met around 0 pass for a flat set.
        return self.upper - self.lower <= 16 * self.rounding

    def is_solved(self, eps: float) -> bool:
        return self.is_infinite or super().is_solved(eps)

    @property
    def gap(self) -> float:
        return 0.0 if self.is_infinite else super().gap

    def first_cuts(self, count: int) -> Cuts:
        # Fewer than twice as many planes as columns seldom close the set off.
        affordable = int(FIRST_ENTRIES / self._row_entries)
        return self.scan(self.best, max(count, min(2 * len(self.best), affordable)))

    def scan(self, x: Array, count: int) -> Cuts:
        point = x * self._stretch / self._unit
        worst = find_worst(self.rows, partial(_excesses, point, 1.0), count)
        cuts = self._cuts(worst.block)
        lower = -float(worst.values.max())
        errors = 2 * EPSILON * (abs(cuts.slopes) @ np.abs(x) + np.abs(cuts.offsets)) / self._unit
        if len(x) > SHORT_SUM:
            # Equal terms all round the same way, in this pass and in the model's solves.
            careful = _pairwise_values(cuts, x)
            drift = np.abs(cuts.values(x) - careful) + np.abs(worst.values * self._unit - careful)
            errors += drift / self._unit
        error = float((worst.values + lower + errors).max())
        # A point does not count as deeper for the rounding that comes with being far away.
        if lower - error > self.lower - self._lower_error:
            self.lower, self.point, self.best = lower, point, x
            self._lower_error = error
            self.rounding = error + self._upper_error(self._imbalance, self._upper_noise)
        return cuts

    def certify(self, keys: Array, weights: Array, slope: Array, offset: float) -> None:
        if not (len(keys) and np.abs(slope).max() <= BALANCED):
            return
        upper, imbalance = -offset / self._unit, np.abs(slope)
        noise = 2 * EPSILON * float(weights @ np.abs(self._distances[keys]))
        error = self._upper_error(imbalance, noise)
        if upper + error <= self.upper + self._upper_error(self._imbalance, self._upper_noise):
            self.upper, self._imbalance, self._upper_noise = upper, imbalance, noise
            self.rounding = self._lower_error + error
            self.certificate = Certificate(keys, weights / self._lengths[keys])

    def try_direction(self, step: Array) -> None:
        """Prove the radius infinite, if this step leads away from every plane."""
        direction = step * self._stretch
        worst = find_worst(self.rows, partial(_excesses, direction, 0.0), 1)
        speed = -float(worst.values.max())
        if speed > BALANCED / 4 * norm(step):
            outside = max(-self.lower, 0.0) + 1 / self._unit
            self.point = self.point + direction * (2 * outside / speed)
            self.lower, self.direction = math.inf, direction / norm(direction)

    def exact_model(self, monitor: Monitor) -> Model:
        if self.is_infinite:
            return Settled()
        # Without a factor, the weights never balance to rounding level, and so prove nothing.
        order = min(self.n_functions, len(self.best) + 1)
        require_memory(2 * order**2, f"A dense factor for the {order} planes that a ball can touch")
        return GrowingSteps(self, monitor)

    def _upper_error(self, imbalance: Array, noise: float) -> float:
        """What the weights leave of the normals counts for more, the farther out the centre is."""
        return noise + float(imbalance @ np.abs(self.best)) / self._unit

    def _cuts(self, block: Block) -> Cuts:
        normals = scale_rows(block.matrix(), 1 / block.side["length"])
        offsets = -block.side["distance"] * self._unit
        return Cuts.in_one_group(block.ids, scaled_columns(normals, self._stretch), offsets)


class GrowingSteps(Model):
    """Proximal steps on a working set, each longer than the last, for want of a bounded domain.

    They end at a minimiser, where the dual weights balance, or turn into a direction without end.
    """

    def __init__(self, problem: InscribedBall, monitor: Monitor) -> None:
        self._problem = problem
        self._model = WorkingSet(problem, monitor)
        self._center = self._start = problem.best
        radius = problem.domain.radius
        self._length = self._first_length = GROWTH * (radius if radius < math.inf else FIRST_GUESS)
        self._unrestricted = True

    def minimize(self, prox: Prox | None) -> Array:
        self._unrestricted = prox is None
        if prox is not None:
            self._start = prox.center
            return self._model.minimize(prox)
        # If the first step reaches the model's minimum, the second one stays there and proves it.
        x = self._center
        for _ in range(2):
            self._start, x = x, self._model.minimize(Prox(x, 1 / self._length, x, 1.0))
        values = self._model.cuts.values
        if self._length > self._first_length and values(x).max() > values(self._center).max():
            # Only rounding makes a step rise. A short one leads back to the floor of the valley.
            x = self._model.minimize(Prox(x, 1 / self._first_length, x, 1.0))
        return x

    def refine(self, x: Array) -> bool:
        problem, step = self._problem, x - self._start
        if self._model.refine(x):
            return True
        if problem.upper == math.inf and (self._model.cuts.slopes @ step).max() < 0:
            problem.try_direction(step)
        if problem.is_solved(self._model.monitor.eps) or not self._unrestricted:
            return False
        self._center, self._length = problem.best, GROWTH * self._length
        return self._length < LONGEST_STEP and not problem.at_rounding_level


class Settled(Model):
    """The model of a problem whose answer was plain from its rows of zeros."""

    def minimize(self, prox: Prox | None) -> Array:
        return np.zeros(1) if prox is None else prox.center

    def refine(self, x: Array) -> bool:
        return False


def _excesses(x: Array, share: float, block: Block) -> tuple[Array, Array]:
    """How far `x` is beyond each plane, once that has this share of its distance from 0."""
    unit = unit_for(float(np.abs(x).max()))  # the rows may be of any length
    values = block.products(x * unit) / block.side["length"] / unit
    return values - share * block.side["distance"], np.zeros(0)


def _pairwise_values(cuts: Cuts, x: Array) -> Array:
    """The cuts' values, with an error that hardly grows with the number of terms."""
    slopes = cuts.slopes
    if isinstance(slopes, np.ndarray):
        return (slopes * x).sum(axis=1) + cuts.offsets
    return np.add.reduceat(slopes.data * x[slopes.indices], slopes.indptr[:-1]) + cuts.offsets


def _measure(block: Block) -> tuple[Array, Array]:
    """The length of each row, and the largest entry in each column of the unit normals."""
    d = block.X.shape[1]
    lengths, extents = [], np.zeros(d)
    for run in block.split(len(block) if block.sparse else max(1, CACHED_ENTRIES // d)):
        rows = run.matrix()
        with np.errstate(over="ignore"):
            sizes = np.sqrt(squared_norms(rows))
        extreme = np.flatnonzero(~((sizes > 1e-140) & (sizes < 1e140)))
        for i in extreme[abs(rows[extreme]) @ np.ones(d) != 0]:
            sizes[i] = norm(rows[[i]].data if run.sparse else rows[i])
            if not 1e-300 < sizes[i] < 1e300:
                reject_non_finite(run)
        lengths.append(sizes)
        normals = scale_rows(rows, 1 / np.where(sizes > 0, sizes, 1.0))
        extents = np.maximum(extents, column_extents(normals))
    return np.concatenate(lengths), extents


def _join_measures(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    return np.concatenate([first[0], second[0]]), np.maximum(first[1], second[1])
