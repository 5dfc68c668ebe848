"""The subproblem: maxima of linear functions and a separable quadratic, under constraints."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import TypeAlias

import numpy as np

from ..data.arrays import Array, Matrix, combine

Interrupt: TypeAlias = Callable[[], bool]


@dataclass(frozen=True)
class Program:
    """Minimise ``curvature @ z**2 / 2 + linear @ z + totals @ u`` over z and the levels u, where

        slopes @ z + offsets <= u[groups]    and    lower <= z <= upper.

    Each row has a dual weight. The weights of a group are not negative, and sum to its total.

    Attributes
    ----------
    groups : integer array
        The group of each row, or -1 for a plain constraint, whose right-hand side is 0.
    totals : array
        One positive number for each group.
    linear : array, or None for 0
    caps : array, or None for none
        Upper bounds on the weights, possibly infinite. A row may be violated at this price.
    curvature : float or array
        It is not negative. With 0 the programme is linear.
    equalities : boolean array, or None for none
        The plain constraints that hold with equality. Their weights are at least ``-caps``.
    lower, upper : array, or None for none
        Entries may be infinite.
    """

    slopes: Matrix
    offsets: Array
    groups: Array
    totals: Array
    linear: Array | None = None
    caps: Array | None = None
    curvature: float | Array = 1.0
    equalities: Array | None = None
    lower: Array | None = None
    upper: Array | None = None

    @property
    def has_bounds(self) -> bool:
        return self.lower is not None or self.upper is not None

    @property
    def is_least_distance(self) -> bool:
        """Whether the curvature is 1 and all constraints are rows of inequalities.

        The dual then maximises ``offsets @ weights - |linear + weights @ slopes|^2 / 2``.
        """
        unit = np.ndim(self.curvature) == 0 and self.curvature == 1
        return bool(unit) and self.equalities is None and not self.has_bounds

    def point_bounds(self) -> tuple[Array, Array]:
        """`lower` and `upper`, as arrays."""
        none = np.full(self.slopes.shape[1], np.inf)
        lower = -none if self.lower is None else self.lower
        return lower, none if self.upper is None else self.upper

    def weight_bounds(self) -> tuple[Array, Array]:
        """The least and the largest weight of each row."""
        caps = np.full(len(self.offsets), np.inf) if self.caps is None else self.caps
        if self.equalities is None:
            return np.zeros(len(caps)), caps
        return np.where(self.equalities, -caps, 0.0), caps

    def group_sums(self, values: Array) -> Array:
        """The sum of the rows' `values` in each group."""
        return np.bincount(self.groups + 1, values, len(self.totals) + 1)[1:]

    def point_of(self, weights: Array) -> Array:
        """The point that goes with these dual weights, if the programme `is_least_distance`."""
        point = -combine(weights, self.slopes)
        return point if self.linear is None else point - self.linear

    def feasible(self, weights: Array) -> Array:
        """New weights, near these, that are within their bounds and sum to `totals`."""
        weights = np.array(weights, dtype=np.float64)
        if self.caps is not None:
            return self._within_caps(weights)
        sums = self.group_sums(weights)
        for group in np.flatnonzero(sums == 0):
            highest = np.where(self.groups == group, self.offsets, -np.inf).argmax()
            weights[highest] = sums[group] = self.totals[group]
        return weights * np.append(self.totals / sums, 1.0)[self.groups]

    def _within_caps(self, weights: Array) -> Array:
        """Move the rows that are between their bounds first, and then those with high offsets."""
        least, caps = self.weight_bounds()
        weights = np.clip(weights, least, caps)
        for group, total in enumerate(self.totals):
            rows = np.flatnonzero(self.groups == group)
            own = weights[rows]
            lack = total - own.sum()
            if abs(lack) <= 4 * np.spacing(total):
                continue
            room = np.minimum(caps[rows] - own if lack > 0 else own, abs(lack))
            inside = np.minimum(own, caps[rows] - own)
            order = np.lexsort((-np.sign(lack) * self.offsets[rows], -inside))
            before = np.cumsum(room[order]) - room[order]
            own[order] += np.sign(lack) * np.clip(abs(lack) - before, 0.0, room[order])
            weights[rows] = np.minimum(own, caps[rows])
        return weights


class Outcome(Enum):
    """How a solve ended."""

    SOLVED = "solved to the accuracy that was asked for"
    STOPPED = "interrupted, out of its share of work, or stalled"
    INFEASIBLE = "the weights and bound weights combine the constraints into a contradiction"
    UNBOUNDED = "the point is a direction in which the objective falls without end"


@dataclass(frozen=True)
class Solution:
    """A point within its bounds, and feasible dual weights.

    At the optimum, ``curvature * point + linear + weights @ slopes + bound_weights`` is 0.

    Attributes
    ----------
    exact : bool
        Whether they are as good as rounding allows. Rows that are slack then weigh exactly 0.
    bound_weights : array, or None if there are no bounds
        Positive at an upper bound, and negative at a lower one.
    method : str
        The method that ended the solve.
    work : float
        What all methods spent on it, in the unit of `qp.work`.
    """

    point: Array
    weights: Array
    exact: bool = True
    bound_weights: Array | None = None
    outcome: Outcome = Outcome.SOLVED
    method: str = ""
    work: float = 0.0
