"""A programme as a saddle point over a box, scaled to unit size, for the interior-point method."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..data.arrays import EPSILON, Array, Matrix, column_extents, multiply
from ..data.blas import times
from ..data.memory import require_memory
from ..data.sparsity import is_sparse, without_zeros
from .program import Outcome, Program, Solution

TOLERANCE = 4 * EPSILON  # relative to the terms that cancel in a condition


@dataclass(frozen=True)
class Saddle:
    """Minimise over x and maximise over w, each in a box, the Lagrangian

        curvature @ x**2 / 2 + c @ x + w @ (matrix @ x - e).

    Vectors hold the part of x and then that of w, so `constants` is (c, e). The KKT conditions say
    that each entry of `gradient` is 0, or presses its variable against a bound.
    """

    matrix: Matrix
    constants: Array
    curvature: Array
    lower: Array
    upper: Array

    @property
    def n(self) -> int:
        """The length of x."""
        return int(self.matrix.shape[1])

    def gradient(self, v: Array) -> Array:
        """The Lagrangian's gradient in x, and minus that in w."""
        x, w = v[: self.n], v[self.n :]
        coupling = np.concatenate([times(self._transposed, w), -times(self.matrix, x)])
        return coupling + self.constants + self.curvature * v

    def noise(self, v: Array) -> Array:
        """What rounding can leave in `gradient`."""
        v, sizes = np.abs(v), abs(self.matrix)
        coupling = np.concatenate([times(sizes.T, v[self.n :]), times(sizes, v[: self.n])])
        return TOLERANCE * (coupling + np.abs(self.constants) + self.curvature * v)

    def sizes(self, v: Array) -> tuple[float, float]:
        """The largest magnitudes in x and in w."""
        v = np.abs(v)
        return float(v[: self.n].max(initial=0.0)), float(v[self.n :].max(initial=0.0))

    def spread(self, for_x: float, for_w: float) -> Array:
        """A vector with one number in each part."""
        return np.repeat([for_x, for_w], self.matrix.shape[::-1])

    def restricted(self, free: Array, v: Array) -> Saddle:
        """The problem in the `free` variables, with the others held at their values in `v`."""
        if free.all():
            return self
        columns, rows = np.flatnonzero(free[: self.n]), np.flatnonzero(free[self.n :])
        matrix = self.matrix[rows]
        if len(columns) < self.n:
            matrix = matrix[:, columns] if sp.issparse(matrix) else matrix.take(columns, axis=1)
        constants = self.gradient(np.where(free, 0.0, v))[free]
        return Saddle(matrix, constants, self.curvature[free], self.lower[free], self.upper[free])

    @cached_property
    def _transposed(self) -> Matrix:
        return self.matrix.T


class Scaled:
    """The `Saddle` of a programme. Its x is the point and the levels, and its w the weights.

    Columns and rows are scaled by powers of two, which changes no digit.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        d, g = program.slopes.shape[1], len(program.totals)
        matrix, columns, rows = _equilibrated(program)
        linear = np.zeros(d) if program.linear is None else program.linear
        constants = np.concatenate([linear, program.totals, -program.offsets])
        curvature = np.zeros(len(constants))
        curvature[:d] = program.curvature
        free = np.full(g, np.inf)
        (lower, upper), (least, caps) = program.point_bounds(), program.weight_bounds()
        lower, upper = np.concatenate([lower, -free, least]), np.concatenate([upper, free, caps])
        self._units = units = np.concatenate([columns, rows])
        self.saddle = Saddle(
            matrix, constants * units, curvature * units * units, lower / units, upper / units
        )

    def variables(self, point: Array, weights: Array) -> Array:
        """The vector for this point and these weights. A level is its group's mean value."""
        program = self._program
        values = multiply(program.slopes, point) + program.offsets
        levels = program.group_sums(weights * values) / program.totals
        return np.concatenate([point, levels, weights]) / self._units

    def solution(
        self, v: Array, exact: bool, outcome: Outcome, method: str, work: float
    ) -> Solution:
        program, saddle, d = self._program, self.saddle, self._program.slopes.shape[1]
        v = np.clip(v, saddle.lower, saddle.upper)
        point, weights = (v * self._units)[:d], (v * self._units)[saddle.n :]
        solution = Solution(point, program.feasible(weights), exact, None, outcome, method, work)
        if not program.has_bounds:
            return solution
        pressure = -(saddle.gradient(v) / self._units)[:d]
        lower, upper = program.point_bounds()
        bound = np.where(pressure > 0, upper, lower)
        holds = point == bound if exact else np.isfinite(bound)
        return replace(solution, bound_weights=np.where(holds, pressure, 0.0))


def with_levels(program: Program, sparse: bool) -> Matrix:
    """A new matrix: the slopes, and for each group a column with -1 in its rows."""
    (m, d), g = program.slopes.shape, len(program.totals)
    members = np.flatnonzero(program.groups >= 0)
    if sparse:
        levels = sp.csr_array((-np.ones(len(members)), (members, program.groups[members])), (m, g))
        matrix = sp.hstack([without_zeros(program.slopes), levels], format="csr", dtype=np.float64)
        matrix.sum_duplicates()
        return sp.csr_array(matrix)
    require_memory(m * (d + g), f"A subproblem of {m} rows and {d} columns")
    matrix = np.zeros((m, d + g))
    matrix[:, :d] = program.slopes.toarray() if sp.issparse(program.slopes) else program.slopes
    matrix[members, d + program.groups[members].astype(np.intp)] = -1.0
    return matrix


def _equilibrated(program: Program) -> tuple[Matrix, Array, Array]:
    """`with_levels`, with a largest entry near 1 in each column and row, and the two factors.

    Plain constraints can each have any scale, so they are first brought to that of the groups.
    """
    d, plain = program.slopes.shape[1], program.groups < 0
    matrix = with_levels(program, is_sparse(program.slopes, len(program.totals)))
    columns, extents = np.ones(matrix.shape[1]), _row_extents(matrix, d)
    size = extents[~plain].max(initial=0.0) or 1.0
    rows = _unit_for(np.where(plain, extents, size))
    columns[d:] = 1 / _unit_for(np.array(size))
    _scale(matrix, rows, columns)
    more = _unit_for(column_extents(matrix))
    _scale(matrix, np.ones(len(rows)), more)
    return matrix, columns * more, rows


def _row_extents(matrix: Matrix, d: int) -> Array:
    """The largest magnitude in each row, among the first d columns."""
    if not sp.issparse(matrix):
        return np.maximum(matrix[:, :d].max(axis=1), -matrix[:, :d].min(axis=1))
    sizes = np.append(np.abs(matrix.data) * (matrix.indices < d), 0.0)
    return np.maximum.reduceat(sizes, matrix.indptr[:-1]) * (np.diff(matrix.indptr) > 0)


def _scale(matrix: Matrix, rows: Array, columns: Array) -> None:
    """Scale in place."""
    if sp.issparse(matrix):
        matrix.data *= np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
        return
    for factors in (rows[:, None], columns):
        if (factors != 1).any():
            matrix *= factors


def _unit_for(sizes: Array) -> Array:
    """The powers of two that bring these sizes near 1. Their squares do not overflow."""
    return np.ldexp(1.0, np.clip(-np.frexp(0.75 * sizes)[1], -500, 500))
