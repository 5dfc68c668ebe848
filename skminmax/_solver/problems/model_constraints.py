"""Bounds and linear constraints on a linear model, as cuts in a solver's coordinates."""

import numpy as np
import scipy.sparse as sp

from ..constraints import Constraints, Halfspaces, Multipliers
from ..cuts import Cuts
from ..data.arrays import (
    Array,
    Matrix,
    scale_rows,
    scaled_columns,
    squared_norms,
    stack_rows,
    to_dense,
)
from ..data.coordinates import Coordinates
from ..data.worst import largest
from ..tolerances import EPSILON

FIRST_KEY = 2**62  # above the keys of all rows of data
# Shares of a constraint's terms. Cuts leave a little room, or redundant equalities could conflict
# by rounding. A solve uses that room, and loses a few bits besides.
ROOM, TOLERANCE = EPSILON, 32 * EPSILON
# Tolerances by which a model may miss a constraint, and still be an incumbent. A projection
# onto rows that leave no room may use several.
MOST_EXCESS = 8.0
PROJECTIONS, DEPENDENT = 4, 1e-10  # onto the rows that are missed, and their least singular value


def forced_terms(coordinates: Coordinates, feasible: Array) -> float:
    """The size of the terms that constraints force on a prediction. Targets of 0 have no other."""
    sizes = np.append(coordinates.sizes / coordinates.frame.unit, 1.0)
    return float((np.abs(feasible) @ sizes).max() / coordinates.factor_unit)


class ModelConstraints:
    """The constraints on the model of one target, which has coefficients and then an intercept.

    Constraints are numbered with the rows first and then the bounds. The key of a cut is
    `FIRST_KEY` plus twice that number, plus 1 for a lower side. Cuts have slopes of length 1.
    """

    def __init__(self, constraints: Constraints, coordinates: Coordinates, target: int) -> None:
        self._constraints, self._coordinates, self._target = constraints, coordinates, target
        self._lower = np.append(constraints.row_lower, constraints.lower)
        self._upper = np.append(constraints.row_upper, constraints.upper)
        self._sizes = abs(constraints.matrix)
        self._origin = coordinates.model(np.zeros(coordinates.basis.shape[1]), target)
        # How far each of the model's entries can move when no coordinate moves by more than 1.
        spans = abs(coordinates.basis).sum(axis=1) / coordinates.target_unit[target]
        spans[:-1] *= coordinates.frame.unit
        spans[-1] += spans[:-1] @ np.abs(coordinates.frame.shift)
        self._spans = np.append(self._sizes @ spans, spans)

    def __len__(self) -> int:
        return int(np.isfinite(self._lower).sum() + np.isfinite(self._upper).sum())

    def within_bounds(self, model: Array, x: Array) -> Array:
        """The model at `x`, exactly at each bound that it passes or meets to rounding.

        What it misses a row by is then at the rounding of that row's own terms, where it can be.
        """
        lower, upper = self._constraints.lower, self._constraints.upper
        near = TOLERANCE * (np.abs(model) + self._spans[-len(model) :] * _size(x))
        model = np.where(
            model <= lower + near, lower, np.where(model >= upper - near, upper, model)
        )
        return model if sp.issparse(self._coordinates.basis) else self._onto_rows(model, x)

    def excess(self, model: Array, x: Array) -> tuple[Array, Array]:
        """By how many tolerances the model at `x` misses each constraint, and if it falls short."""
        values = np.append(self._constraints.matrix @ model, model)
        terms = np.append(self._sizes @ np.abs(model), np.abs(model)) + self._spans * _size(x)
        above, below = values - self._upper, self._lower - values
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            excess = np.maximum(above, below) / (TOLERANCE * terms)
        return np.where(np.isnan(excess), -np.inf, excess), below > above

    def tightest(self, excess: Array, is_lower: Array, count: int) -> Cuts:
        """About `count` cuts, the most violated among them, and those of all violated bounds."""
        m = len(self._constraints.row_lower)
        candidates = np.flatnonzero(np.isfinite(excess))
        numbers = candidates[largest(excess[candidates], count)]
        numbers = np.union1d(numbers, m + np.flatnonzero(excess[m:] > 0))
        keys = 2 * numbers + is_lower[numbers]
        equalities = self._lower[numbers] == self._upper[numbers]
        return self._cuts(np.union1d(keys, keys[equalities] ^ 1))[0]

    def halfspaces(self) -> Halfspaces:
        """All the cuts, with their keys as `owners`. An equality counts as its upper side."""
        equal = self._lower == self._upper
        sides = np.column_stack([np.isfinite(self._upper), np.isfinite(self._lower) & ~equal])
        keys = np.flatnonzero(sides)
        cuts = self._cuts(keys)[0]
        # No point could make up for the room in an equality that involves no coordinate.
        equalities = equal[keys // 2] & (squared_norms(cuts.slopes) > 0)
        return Halfspaces(cuts.slopes, cuts.offsets, equalities, cuts.keys, 1.0 - keys % 2 * 2)

    def coordinate_bounds(self) -> Array:
        """The lower and the upper bounds as coordinates, if each entry has one of its own."""
        coordinates, units = self._coordinates, self._coordinates.basis.diagonal()
        sides = np.array([self._constraints.lower, self._constraints.upper])[:, : len(units)]
        with np.errstate(over="ignore"):
            return sides * coordinates.target_unit[self._target] / coordinates.frame.unit / units

    def is_bound(self, keys: Array) -> Array:
        """Which of these keys of cuts are those of bounds."""
        return keys >= FIRST_KEY + 2 * len(self._constraints.row_lower)

    def cuts_of(self, keys: Array) -> Cuts:
        """The cuts with these sorted keys."""
        return self._cuts(keys - FIRST_KEY)[0]

    def bound_cuts(self, entries: Array, is_lower: Array) -> Cuts:
        """The cuts of one finite bound on each of these sorted entries of the model."""
        return self._cuts(2 * (len(self._constraints.row_lower) + entries) + is_lower)[0]

    def multipliers(self, keys: Array, weights: Array) -> Multipliers:
        """These weights on cuts, as weights on the user's constraints."""
        keys, m = keys - FIRST_KEY, len(self._constraints.row_lower)
        merged = np.zeros(len(self._lower))
        if len(keys):
            order = np.argsort(keys)
            np.add.at(merged, keys[order] // 2, weights[order] * self._cuts(keys[order])[1])
        return Multipliers(merged[:m], merged[m:-1])

    def _onto_rows(self, model: Array, x: Array) -> Array:
        """Take back what a basis of nearly dependent columns made of the rounding of a solve."""
        limits, held = self._constraints, np.zeros(len(self._lower), dtype=bool)
        own = TOLERANCE * np.append(self._sizes @ np.abs(model), np.abs(model))
        for _ in range(PROJECTIONS):
            values = np.append(limits.matrix @ model, model)
            misses = np.clip(values, self._lower, self._upper) - values
            if (np.abs(misses) <= MOST_EXCESS * own).all() or not self._is_near(model, x):
                break
            held |= (values <= self._lower + own) | (values >= self._upper - own)
            numbers = np.flatnonzero(held)
            is_lower = (
                values[numbers] - self._lower[numbers] < self._upper[numbers] - values[numbers]
            )
            cuts, factors = self._cuts(2 * numbers + is_lower)
            # The least move in the coordinates changes the predictions least.
            move = np.linalg.lstsq(cuts.slopes, factors * misses[numbers], DEPENDENT)[0]
            trial = model + (self._coordinates.model(move, self._target) - self._origin)
            at_bound = held[-len(model) :]
            trial = np.clip(np.where(at_bound, model, trial), limits.lower, limits.upper)
            if not self._is_near(trial, x):
                break
            model = trial
        return model

    def _is_near(self, model: Array, x: Array) -> bool:
        return bool(self.excess(model, x)[0].max() <= MOST_EXCESS)

    def _cuts(self, keys: Array) -> tuple[Cuts, Array]:
        """The cuts with these sorted keys, and what each constraint was multiplied by."""
        numbers, is_lower, coordinates = keys // 2, keys % 2 == 1, self._coordinates
        functions, frame = self._functions(numbers), coordinates.frame
        # The intercept is the prediction at the frame's origin, less ``coef @ shift``.
        shift = np.append(frame.shift, 0.0)[None, :]
        shift = sp.csr_array(shift) if sp.issparse(functions) else shift
        units = np.append(np.full(len(frame.shift), frame.unit), 1.0)
        shifted = scaled_columns(functions - functions[:, [-1]] @ shift, units)
        spans, unit = self._spans[numbers], coordinates.target_unit[self._target]
        spans = np.where(spans > 0, spans, 1.0)
        slopes = coordinates.slopes_of(scale_rows(shifted, 1 / (spans * unit)))
        lengths = np.sqrt(squared_norms(slopes))
        factors = np.where(is_lower, -1.0, 1.0) / np.where(lengths > 0, lengths, 1.0)
        sides = np.where(is_lower, self._lower[numbers], self._upper[numbers])
        room = ROOM * (abs(functions) @ np.abs(self._origin) + np.abs(sides) + spans)
        offsets = ((functions @ self._origin - sides) * factors - room * np.abs(factors)) / spans
        plain = np.full(len(keys), -1, dtype=np.int8)
        return Cuts(FIRST_KEY + keys, scale_rows(slopes, factors), offsets, plain), factors / spans

    def _functions(self, numbers: Array) -> Matrix:
        """The rows of the constraints with these sorted numbers."""
        matrix = self._constraints.matrix
        m, d = matrix.shape
        bounded = numbers[numbers >= m] - m
        if not sp.issparse(self._coordinates.basis):  # their slopes will be dense anyway
            rows = to_dense(matrix[numbers[numbers < m]]) if m else np.zeros((0, d))
            return np.vstack([rows, bounded[:, None] == np.arange(d)])
        ones, starts = np.ones(len(bounded)), np.arange(len(bounded) + 1)
        identity = sp.csr_array((ones, bounded, starts), shape=(len(bounded), d))
        return stack_rows([matrix[numbers[numbers < m]], identity])


def _size(x: Array) -> float:
    """What the rounding of a solve is relative to. The targets have a size of 1."""
    return max(1.0, float(np.abs(x).max()))
