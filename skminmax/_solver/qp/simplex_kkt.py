"""The conditions for a minimum, and their solution once the active rows and columns are known."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..data.arrays import EPSILON, Array, Matrix, squared_norms
from .program import Interrupt
from .simplex_saddle import Saddle, times

REGULARISATION = 1e-12  # relative to the squared length of a row or column
REFINEMENTS = 8
TOLERANCE = 4 * EPSILON  # relative to the terms that cancel in a condition


@dataclass(frozen=True)
class Pair:
    """A primal point z with its level u, and dual weights w with the simplex's multiplier v."""

    point: Array
    level: float
    weights: Array
    floor: float

    @property
    def variables(self) -> Array:
        """All that may not be negative: the weights, and then the point."""
        return np.concatenate([self.weights, self.point])

    @property
    def shortfalls(self) -> tuple[float, float]:
        """What the point and the weights lack of summing to 1."""
        return 1 - self.point.sum(), 1 - self.weights.sum()

    def moved(self, move: Pair, primal: float = 1.0, dual: float = 1.0) -> Pair:
        """The pair after these shares of the move's primal and dual halves."""
        return Pair(
            self.point + primal * move.point,
            self.level + primal * move.level,
            self.weights + dual * move.weights,
            self.floor + dual * move.floor,
        )


@dataclass(frozen=True)
class Conditions:
    """Minimise ``max(slopes @ z + offsets) + linear @ z + curvature * |z|^2 / 2`` on the simplex.

    The slopes are of about unit size, and the curvature may be 0.
    """

    slopes: Matrix
    offsets: Array
    linear: Array
    curvature: float

    def slacks(self, pair: Pair) -> Array:
        """How far each row is below the level. It is 0 where the row has weight."""
        return pair.level - times(self.slopes, pair.point) - self.offsets

    def costs(self, pair: Pair) -> Array:
        """The Lagrangian's gradient. It is 0 where z is positive, and at least 0 elsewhere."""
        gradient = times(self.slopes.T, pair.weights) + self.linear + self.curvature * pair.point
        return gradient - pair.floor

    def noise(self, pair: Pair) -> tuple[Array, Array]:
        """What rounding can leave in the slacks and in the costs."""
        sizes, point = self._sizes, np.abs(pair.point)
        rows = times(sizes, point) + np.abs(self.offsets) + abs(pair.level)
        columns = times(sizes.T, np.abs(pair.weights)) + np.abs(self.linear)
        columns += self.curvature * point + abs(pair.floor)
        return TOLERANCE * rows, TOLERANCE * columns

    def hold(self, pair: Pair) -> bool:
        """Whether the pair, whose sums are right, is optimal up to rounding."""
        if pair.variables.min() < 0:
            return False
        slacks, costs = self.slacks(pair), self.costs(pair)
        row_noise, column_noise = self.noise(pair)
        slacks[pair.weights > 0] = -np.abs(slacks[pair.weights > 0])
        costs[pair.point > 0] = -np.abs(costs[pair.point > 0])
        return bool((slacks >= -row_noise).all() and (costs >= -column_noise).all())

    def finish(
        self, near: Pair, rows: Array, columns: Array, interrupted: Interrupt
    ) -> Pair | None:
        """The optimal pair in which only these rows and columns are used, if there is one."""
        if not (len(rows) and len(columns)):
            return None
        slopes = self.slopes[rows]
        if len(columns) < len(self.linear):
            slopes = slopes[:, columns] if sp.issparse(slopes) else slopes.take(columns, axis=1)
        active = Conditions(slopes, self.offsets[rows], self.linear[columns], self.curvature)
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
        saddle = Saddle(self.slopes, interrupted)
        if not saddle.factor(np.full(d, stiffness), np.full(m, square / stiffness)):
            return None
        last = np.inf
        for _ in range(REFINEMENTS):
            slacks, costs, (mass, total) = self.slacks(pair), self.costs(pair), pair.shortfalls
            row_noise, column_noise = self.noise(pair)
            dual_error = max(_ratio(costs, column_noise), abs(total) / TOLERANCE)
            error = max(_ratio(slacks, row_noise), abs(mass) / TOLERANCE, dual_error)
            if error <= 0.5 or last / 2 < error <= 1:
                return pair
            last = error
            if dual_error <= 0.5:  # with little curvature, chasing rounding would move z far
                costs, total = 0 * costs, 0.0
            pair = pair.moved(Pair(*saddle.solve(-costs, slacks, mass, total)))
        return None


def _ratio(residuals: Array, noise: Array) -> float:
    return float(np.max(np.abs(residuals) / (noise + 1e-300)))
