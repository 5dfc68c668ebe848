"""What both phases of the band method share: scales from a sample, and the way to the bounds."""

import copy
import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...bounds import Incumbent
from ...budget import Budget
from ...data import MemoryRows
from ...data.arrays import Array, column_squares, norm, scale_rows
from ...data.band import Band, Sums, Tangent, Weights, finite_values, sum_hinges
from ...data.tail import quantile_of
from ...protocols import Capped
from ...settings import State
from ...tolerances import EPSILON, SUM_ROUNDING

SPREAD_TERMS = 16  # the fewest of a sample's highest terms that tell their spread
FINEST_SPREAD = 1e-2  # of the terms' size. Terms that tie at the start move that far soon.
FARTHEST_START = 1e30  # in the problem's coordinates, within which no term overflows
PIVOT_ROUNDING = 1e-8  # of the longest column, beside the shortest, that pivots can bear
DISTINCT_SHARE = 0.95  # of a sample's terms, below which all terms are counted
MOST_SORTED, MOST_COPIES = 2**20, 16.0  # these limit the memory, since a solve gets every copy
WORSE_START = 0.5  # by so much, a sample may favour the cold start over a good warm one


class Search:
    """One run on a `Capped` problem.

    Attributes
    ----------
    n_free : int
        The entries of a point before its threshold.
    start : array
        The first point, with the threshold that suits it.
    spread : float
        About how far the terms above their kink are from it, at `start`.
    capacity : float
        About the sum of all the caps.
    scaling : array
        The mean square of each entry of a term's gradient. So ``sqrt(scaling @ step**2)`` is about
        how far a step moves a term. Steps are damped in this norm, whatever the columns' units.
    row_length : float or None
        The mean number of entries in a term's gradient, if those are sparse.
    """

    def __init__(self, problem: Capped, budget: Budget, state: State | None) -> None:
        self.problem, self.bounds, self.budget = problem, budget.bounds, budget
        self.rows, self.terms = problem.rows, problem.terms
        terms, sample = problem.terms, problem.sample
        self.n_terms = self.rows.n_rows * terms.sides
        self.n_free = len(problem.start) - terms.threshold
        part = terms.select(sample, np.arange(terms.sides * len(sample)))
        caps = terms.caps(part) * (self.rows.n_rows / len(sample))
        self.start, self._values, value = self._on_sample(problem.start, caps)
        self.spread, self.capacity = self._spread(caps), float(caps.sum())
        slopes = scale_rows(terms.slopes(self.start, part), np.sqrt(caps / self.capacity))
        self.row_length = slopes.nnz / len(part) if sp.issparse(slopes) else None
        squares = column_squares(slopes)
        if isinstance(terms.basis, np.ndarray):  # whitened already
            squares[:] = squares.mean() or 1.0
        elif squares.any():  # a column that the sample lacks would be neither curved nor damped
            squares[(squares == 0) & (problem.curvature[: self.n_free] == 0)] = (
                squares.max() / self.rows.n_rows
            )
        self.scaling = np.append(squares, [1.0] * terms.threshold)
        self.is_warm = self.is_sample = False
        self._lowest: Incumbent | None = None  # in value, whatever its rounding
        self._last: Incumbent | None = None
        x = None if state is None else problem.coordinates(state.point)
        if x is not None and np.abs(x).max() < FARTHEST_START and self.is_feasible(x):
            x, values, warm_value = self._on_sample(x, caps)
            if warm_value <= value + WORSE_START * (abs(value) + self.spread):
                self.start, self._values, self.is_warm = x, values, True
        if not self.is_warm:
            self.bounds.offer(problem.first_incumbent)
            return
        self.bounds.offer(incumbent := problem.evaluate(self.start))
        if terms.threshold:  # a narrow band needs that of all the rows
            self._values -= incumbent.x[-1] - self.start[-1]
            self.start = incumbent.x

    @property
    def is_curved(self) -> bool:
        """Whether all free entries have a curvature, and no column is so long as to drown it."""
        curvature, scaling = self.problem.curvature[: self.n_free], self.scaling[: self.n_free]
        if not curvature.all():
            return False
        lengths = (np.sqrt(scaling) / np.sqrt(curvature))[scaling > 0]
        return not len(lengths) or EPSILON * lengths.max() < PIVOT_ROUNDING * lengths.min()

    @cached_property
    def copies(self) -> float:
        """How many terms there are for each distinct one. A solve merges those that are equal."""
        x = np.random.default_rng(0).random(len(self.start))
        block, sample = self.rows.in_memory(), self.problem.sample
        if block is None or len(block) > MOST_SORTED:
            return 1.0
        values = finite_values(self.terms, x, sample)
        if _count_distinct(values) > DISTINCT_SHARE * len(values):
            return 1.0
        values = finite_values(self.terms, x, self.rows.read(block))
        return min(len(values) / _count_distinct(values), MOST_COPIES)

    def thinned(self, count: int) -> "Search":
        """The same search on a sample of about so many rows, which proves nothing."""
        other = copy.copy(self)
        other.rows = MemoryRows(self.rows.sample(count).detach())
        other.terms = replace(self.terms, cap=self.terms.cap * self.rows.n_rows / other.rows.n_rows)
        other.n_terms, other.is_sample = other.rows.n_rows * self.terms.sides, True
        return other

    def width_for(self, count: float) -> float:
        """The width of a band at `start` with about this many terms."""
        if count >= self.n_terms:
            return math.inf
        share = max(count / self.n_terms, min(SPREAD_TERMS / 4 / len(self._values), 1.0))
        return float(np.quantile(np.abs(self._values), share))

    def count_within(self, width: float) -> float:
        """About how many terms a band of this width has at `start`."""
        return float((np.abs(self._values) <= width).mean()) * self.n_terms

    def length(self, step: Array) -> float:
        return norm(np.sqrt(self.scaling) * step)

    def is_feasible(self, x: Array) -> bool:
        return self.problem.halfspaces is None or self.problem.is_feasible(x)

    def penalty(self, x: Array) -> float:
        """The part of the function that is no hinge."""
        return float((self.problem.curvature * x * x).sum() / 2 + self.terms.threshold * x[-1])

    def penalty_gradient(self, x: Array) -> Array:
        gradient = self.problem.curvature * x
        gradient[self.n_free :] = 1.0
        return gradient

    def offer(self, incumbent: Incumbent) -> None:
        if self.is_feasible(incumbent.x):
            self.bounds.offer(incumbent)
            self._last = incumbent
            if self._lowest is None or incumbent.value <= self._lowest.value:
                self._lowest = incumbent

    def settle(self) -> None:
        """Replace the best point by its settled form, which is the one that the user gets."""
        bounds, best = self.bounds, self.bounds.best
        lowest = self._lowest or best
        bounds.offer(self.problem.settle(best), math.inf)
        if bounds.gap <= bounds.eps:
            return
        # The minimiser may have lost to a worse point, because its own value is so uncertain.
        if lowest.value < best.value:
            bounds.offer(self.problem.settle(lowest))
        if self._last is not None and self._last is not lowest and not self.budget.interrupted():
            bounds.offer(self.problem.settle(self._last))
        resolution = max(bounds.best.resolution, lowest.rounding + lowest.output_rounding)
        bounds.offer(replace(bounds.best, resolution=resolution), math.inf)

    def offer_point(self, x: Array, loss: float, exposure: float) -> None:
        self.offer(self.problem.incumbent(x, self.penalty(x) + loss, exposure))

    def offer_weights(
        self, x: Array, sums: Sums, band: Band, listed: Array | None, multipliers: Array | None
    ) -> None:
        """Mend the one equation that the weights must meet exactly, and offer their bound."""
        masses, factors = sums.masses, np.append(np.ones(self.terms.n_groups), 0.0)
        if self.terms.n_groups == 2:
            factors[:2] = masses[:2].min() / np.maximum(masses[:2], 1e-300)
        elif self.terms.threshold and masses[0] >= 1 - 16 * EPSILON:
            factors[0] = min(1 / masses[0], 1.0)
        elif self.terms.threshold:
            if masses.sum() < 1:
                return
            factors[1] = (1 - masses[0]) / masses[1]
        slope = (factors @ sums.slopes)[: self.n_free]
        mass, value = float(factors @ masses), float(factors @ sums.values)
        if self.terms.threshold:  # it cancels in this sum, and may be far larger than the result
            value += mass * (x[-1] - SUM_ROUNDING * abs(x[-1]))
        weights = Weights(band, listed, factors)
        tangent = Tangent(x[: self.n_free], value, slope, mass, weights, multipliers)
        dual = self.problem.certify(tangent, self.bounds.incumbent)
        # Of bounds that agree up to rounding, the later one has the more exact weights.
        self.bounds.offer(dual, 0.0 if dual is None else 4 * dual.rounding)

    def _on_sample(self, x: Array, caps: Array) -> tuple[Array, Array, float]:
        """x with the sample's best threshold, the sample's terms there, and the value they give."""
        x, values = x.copy(), finite_values(self.terms, x, self.problem.sample)
        if self.terms.threshold:
            level = quantile_of(values, caps, 1.0).level
            x[-1] += level
            values -= level
        return x, values, self.penalty(x) + sum_hinges(values, caps)[0]

    def _spread(self, caps: Array) -> float:
        values, least = self._values, 0.0
        if self.terms.threshold:
            values = values - min(np.sort(values)[-min(SPREAD_TERMS, len(values))], 0.0)
            least = FINEST_SPREAD * max(abs(self.start[-1]), float(np.abs(values).max()))
        elif self.terms.curved:  # most rows may be fitted perfectly at the start
            least = FINEST_SPREAD**2 * float(caps @ values / caps.sum())
        above, spread = values > 0, 0.0
        if above.any():
            spread = quantile_of(values[above], caps[above], caps[above].sum() / 2).level
        return max(spread, least) or 1.0


def _count_distinct(values: Array) -> int:
    return 1 + int(np.count_nonzero(np.diff(np.sort(values))))
