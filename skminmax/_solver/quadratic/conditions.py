"""The conditions for a minimum, and their solution once the active rows and columns are known."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..arrays import EPSILON, Array, Matrix, squared_norms
from .program import Interrupt
from .saddle import Saddle, times

REGULARISATION = 1e-12  # relative to the squared length of a row or column
REFINEMENTS = 8
TOLERANCE = 4 * EPSILON  # relative to the terms that cancel in a condition


@dataclass(frozen=True)
class Pair:
    """A primal point z with its levels u, and dual weights w with the simplex's multiplier v."""

    point: Array
    levels: Array
    weights: Array
    floor: Array


@dataclass(frozen=True)
class Conditions:
    """A `Program` without caps, whose ``|z|^2 / 2`` is multiplied by `curvature`.

    If `on_simplex`, z is a probability vector, there is one group, and the curvature may be 0.
    """

    slopes: Matrix
    offsets: Array
    groups: Array
    totals: Array
    linear: Array
    curvature: float = 1.0
    on_simplex: bool = False

    @cached_property
    def members(self) -> Array:
        """A column for each group, which marks its rows."""
        return (self.groups[:, None] == np.arange(len(self.totals))).astype(np.float64)

    @cached_property
    def ones(self) -> Array:
        """A column of ones on the simplex, and else no column."""
        return np.ones((len(self.linear), int(self.on_simplex)))

    def saddle(self, interrupted: Interrupt) -> Saddle:
        return Saddle(self.slopes, self.members, self.ones, interrupted)

    def slacks(self, pair: Pair) -> Array:
        """How far each row is below its level. It is 0 where the row has weight."""
        return self.members @ pair.levels - times(self.slopes, pair.point) - self.offsets

    def costs(self, pair: Pair) -> Array:
        """The Lagrangian's gradient. It is 0, or at least 0 where z meets a bound."""
        gradient = times(self.slopes.T, pair.weights) + self.linear + self.curvature * pair.point
        return gradient - pair.floor.sum()

    def shortfalls(self, pair: Pair) -> tuple[Array, Array]:
        """What the point and the weights lack of their sums."""
        return 1 - pair.point @ self.ones, self.totals - pair.weights @ self.members

    def noise(self, pair: Pair) -> tuple[Array, Array]:
        """What rounding can leave in the slacks and in the costs."""
        sizes, point = self._sizes, np.abs(pair.point)
        rows = times(sizes, point) + np.abs(self.offsets) + self.members @ np.abs(pair.levels)
        columns = times(sizes.T, np.abs(pair.weights)) + np.abs(self.linear)
        columns += self.curvature * point + np.abs(pair.floor).sum()
        return TOLERANCE * rows, TOLERANCE * columns

    def hold(self, pair: Pair) -> bool:
        """Whether the pair, whose sums are right, is optimal up to rounding."""
        if pair.weights.min() < 0 or (self.on_simplex and pair.point.min() < 0):
            return False
        slacks, costs = self.slacks(pair), self.costs(pair)
        row_noise, column_noise = self.noise(pair)
        slacks[pair.weights > 0] = -np.abs(slacks[pair.weights > 0])
        free = pair.point > 0 if self.on_simplex else slice(None)
        costs[free] = -np.abs(costs[free])
        return bool((slacks >= -row_noise).all() and (costs >= -column_noise).all())

    def finish(
        self, near: Pair, rows: Array, columns: Array, interrupted: Interrupt
    ) -> Pair | None:
        """The optimal pair in which only these rows and columns are used, if there is one."""
        if not (len(rows) and len(columns) and self.members[rows].any(axis=0).all()):
            return None
        slopes = self.slopes[rows]
        if len(columns) < len(self.linear):
            slopes = slopes[:, columns] if sp.issparse(slopes) else slopes.take(columns, axis=1)
        active = replace(
            self,
            slopes=slopes,
            offsets=self.offsets[rows],
            groups=self.groups[rows],
            linear=self.linear[columns],
        )
        start = replace(near, point=near.point[columns], weights=near.weights[rows])
        tight = active._make_tight(start, interrupted)
        if tight is None:
            return None
        point, weights = np.zeros(len(self.linear)), np.zeros(len(self.offsets))
        point[columns], weights[rows] = tight.point, tight.weights
        pair = replace(tight, point=point, weights=weights)
        return pair if self.hold(pair) else None

    @cached_property
    def _sizes(self) -> Matrix:
        return abs(self.slopes)

    def _make_tight(self, pair: Pair, interrupted: Interrupt) -> Pair | None:
        """A pair near this one whose slacks and costs are all 0.

        One regularised factor is refined against the true residuals. That converges to rounding
        level whatever the regularisation, and also if rows or columns are dependent.
        """
        m, d = self.slopes.shape
        square = REGULARISATION * (squared_norms(self.slopes).sum() / min(m, d) or 1.0)
        stiffness = self.curvature or np.sqrt(square)
        saddle = self.saddle(interrupted)
        if not saddle.factor(np.full(d, stiffness), np.full(m, square / stiffness)):
            return None
        last = np.inf
        for _ in range(REFINEMENTS):
            slacks, costs, (mass, totals) = (
                self.slacks(pair),
                self.costs(pair),
                self.shortfalls(pair),
            )
            row_noise, column_noise = self.noise(pair)
            dual_error = max(_ratio(costs, column_noise), _ratio(totals, TOLERANCE * self.totals))
            error = max(_ratio(slacks, row_noise), _ratio(mass, TOLERANCE), dual_error)
            if error <= 0.5 or last / 2 < error <= 1:
                return pair
            last = error
            if dual_error <= 0.5:  # with little curvature, chasing rounding would move z far
                costs, totals = 0 * costs, 0 * totals
            z, u, w, v = saddle.solve(-costs, slacks, mass, totals)
            pair = Pair(pair.point + z, pair.levels + u, pair.weights + w, pair.floor + v)
        return None


def _ratio(residuals: Array, noise: Array | float) -> float:
    return float(np.max(np.abs(residuals) / (noise + 1e-300), initial=0.0))
