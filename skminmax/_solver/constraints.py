"""Bounds on the variables, and linear constraints on them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .data.arrays import Array, Matrix, norm, scale_rows, stack_rows

NAMED_AT_MOST = 12  # indices in one list of a message
DENSE_IDENTITY = 256  # variables, up to which a dense product is quicker than a sparse one


class Halfspaces(NamedTuple):
    """``slopes @ x + offsets <= 0``, or ``== 0`` in the rows that are `equalities`.

    Each is the constraint `owners`, times `signs`: 1 for its upper side, and -1 for its lower.
    """

    slopes: Matrix
    offsets: Array
    equalities: Array
    owners: Array
    signs: Array


class Multipliers(NamedTuple):
    """Lagrange multipliers: one for each row of the constraints, and one for each variable."""

    rows: Array
    bounds: Array


class LagrangianTerm(NamedTuple):
    """What multipliers add to a function at a point: a linear function that is never positive on
    the feasible set. `size` is the length that its slope would have if nothing cancelled.
    """

    value: float
    slope: Array
    size: float


class Conflict(ValueError):
    """No point meets the constraints. The multipliers prove it, by Farkas' lemma.

    ``row_weights @ matrix + bound_weights`` is zero to rounding, and their `support` is negative.
    """

    def __init__(self, message: str, row_weights: Array, bound_weights: Array) -> None:
        super().__init__(message)
        self.row_weights, self.bound_weights = row_weights, bound_weights

    def __reduce__(self) -> tuple[type, tuple[str, Array, Array]]:
        return Conflict, (str(self), self.row_weights, self.bound_weights)


@dataclass(frozen=True)
class Constraints:
    """``lower <= x <= upper`` and ``row_lower <= matrix @ x <= row_upper``.

    A side that is missing is infinite. `matrix` is dense or CSR. A multiplier, of a bound or of a
    row, is positive at the upper side and negative at the lower one.

    Attributes
    ----------
    counts : tuple of int
        How many rows each of the user's constraints has. It is empty unless they came as a list.
    """

    lower: Array
    upper: Array
    matrix: Matrix
    row_lower: Array
    row_upper: Array
    counts: tuple[int, ...] = ()

    @classmethod
    def none(cls, d: int) -> Constraints:
        """All of space, in `d` dimensions."""
        free = np.full(d, np.inf)
        return cls(-free, free, np.zeros((0, d)), np.zeros(0), np.zeros(0))

    @property
    def restricts(self) -> bool:
        """Whether any side is finite."""
        sides = self.lower, self.upper, self.row_lower, self.row_upper
        return any(np.isfinite(side).any() for side in sides)

    def halfspaces(self) -> Halfspaces:
        """The rows, once for each finite side. An equality counts as its upper side."""
        equal = self.row_lower == self.row_upper
        above = np.flatnonzero(np.isfinite(self.row_upper))
        below = np.flatnonzero(np.isfinite(self.row_lower) & ~equal)
        owners, signs = np.append(above, below), np.repeat([1.0, -1.0], [len(above), len(below)])
        offsets = np.append(-self.row_upper[above], self.row_lower[below])
        slopes = scale_rows(self.matrix[owners], signs)
        return Halfspaces(slopes, offsets, equal[owners], owners, signs)

    def bounds_as_rows(self) -> Constraints:
        """The same set, without bounds: a row for each variable follows the other rows."""
        free = np.full(len(self.lower), np.inf)
        identity = sp.eye_array(len(free), format="csr")
        if not sp.issparse(self.matrix) and len(free) <= max(len(self.matrix), DENSE_IDENTITY):
            identity = identity.toarray()
        sides = np.append(self.row_lower, self.lower), np.append(self.row_upper, self.upper)
        return Constraints(-free, free, stack_rows([self.matrix, identity]), *sides)

    def rescaled(self, origin: Array, scale: float) -> Constraints:
        """The same constraints on ``(x - origin) / scale``."""
        levels = self.matrix @ origin
        with np.errstate(over="ignore"):
            bounds = (self.lower - origin) / scale, (self.upper - origin) / scale
            sides = (self.row_lower - levels) / scale, (self.row_upper - levels) / scale
        return Constraints(*bounds, self.matrix, *sides, self.counts)

    def lagrangian(self, x: Array, multipliers: Multipliers) -> LagrangianTerm:
        used = np.flatnonzero(multipliers.rows)
        rows, weights = self.matrix[used], multipliers.rows[used]
        slope = rows.T @ weights + multipliers.bounds
        size = norm(abs(rows).T @ np.abs(weights) + np.abs(multipliers.bounds))
        return LagrangianTerm(float(slope @ x) - self.support(*multipliers), slope, size)

    def support(self, row_weights: Array, bound_weights: Array) -> float:
        """The sum of each multiplier times its side.

        No feasible x has a larger ``row_weights @ matrix @ x + bound_weights @ x``.
        """
        rows = _weighted_sides(row_weights, self.row_lower, self.row_upper)
        return rows + _weighted_sides(bound_weights, self.lower, self.upper)

    def name(self, row_weights: Array, bound_weights: Array | None, variable: str = "x") -> str:
        """The rows and bounds with a multiplier, as the user knows them. For a message."""
        names, first = [], 0
        for index, count in enumerate(self.counts or [len(row_weights)]):
            rows = np.flatnonzero(row_weights[first : first + count])
            owner = f"constraints[{index}]" if self.counts else "constraints"
            if len(rows):
                names.append(f"row{'s' * (len(rows) > 1)} {listed(rows)} of {owner}")
            first += count
        for side, sign in (("lower", -1), ("upper", 1)):
            if bound_weights is not None and len(at := np.flatnonzero(sign * bound_weights > 0)):
                names.append(f"the {side} bound{'s' * (len(at) > 1)} on {variable}[{listed(at)}]")
        return "; ".join(names)


def _weighted_sides(weights: Array, lower: Array, upper: Array) -> float:
    used = weights != 0
    return float(weights[used] @ np.where(weights > 0, upper, lower)[used])


def listed(indices: Array) -> str:
    shown, others = ", ".join(map(str, indices[:NAMED_AT_MOST])), len(indices) - NAMED_AT_MOST
    return f"{shown} and {others} more" if others > 0 else shown
