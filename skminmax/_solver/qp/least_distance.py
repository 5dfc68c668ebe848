"""A programme with positive curvature, restated for the methods that work on its dual."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..data.arrays import Array, Matrix, scaled_columns, stack_rows
from ..data.memory import require_memory
from .program import Program, Solution


class LeastDistance:
    """The same programme with curvature 1, where bounds are rows and equalities pairs of rows."""

    def __init__(self, original: Program) -> None:
        self._original = original
        m, d = original.slopes.shape
        self._stretch = stretch = np.broadcast_to(1 / np.sqrt(original.curvature), d)
        lower, upper = original.point_bounds()
        above, below = np.flatnonzero(np.isfinite(upper)), np.flatnonzero(np.isfinite(lower))
        self._columns = columns = np.append(above, below)
        self._signs = signs = np.repeat([1.0, -1.0], [len(above), len(below)])
        self._bounds = np.append(upper[above], lower[below])
        self._pairs = pairs = np.flatnonzero(original.weight_bounds()[0] < 0)

        slopes = original.slopes
        if (stretch != 1).any():
            slopes = scaled_columns(slopes, stretch)
        if len(pairs) or len(columns):
            walls = _walls(signs * stretch[columns], columns, d, sp.issparse(slopes))
            slopes = stack_rows([slopes, -slopes[pairs], walls])
        caps = original.caps
        if caps is not None:
            caps = np.concatenate([caps, caps[pairs], np.full(len(columns), np.inf)])
        self.program = Program(
            slopes,
            np.concatenate([original.offsets, -original.offsets[pairs], -signs * self._bounds]),
            np.append(original.groups, np.full(slopes.shape[0] - m, -1)).astype(np.int8),
            original.totals,
            None if original.linear is None else original.linear * stretch,
            caps,
        )

    def weights(self, weights: Array) -> Array:
        """The weights that stand for these of the original, with those of the bounds they imply."""
        both = [weights, -weights[self._pairs], np.zeros(len(self._columns))]
        extended = np.maximum(np.concatenate(both), 0.0)
        if len(self._columns):
            point = self.program.point_of(extended) * self._stretch
            excess = np.maximum(self._signs * (point[self._columns] - self._bounds), 0.0)
            extended[-len(excess) :] = excess / self._stretch[self._columns] ** 2
        return extended

    def solution(self, solution: Solution) -> Solution:
        """The solution of the original."""
        m, d = self._original.slopes.shape
        weights, opposite, walls = np.split(solution.weights.copy(), [m, m + len(self._pairs)])
        weights[self._pairs] -= opposite
        point, bound_weights = solution.point * self._stretch, None
        if self._original.has_bounds:
            if solution.exact:
                point[self._columns[walls > 0]] = self._bounds[walls > 0]
            point = np.clip(point, *self._original.point_bounds())
            bound_weights = np.bincount(self._columns, self._signs * walls, d).astype(np.float64)
        return replace(solution, point=point, weights=weights, bound_weights=bound_weights)


def _walls(entries: Array, columns: Array, d: int, sparse: bool) -> Matrix:
    """Rows with one entry each."""
    k = len(columns)
    if sparse:
        return sp.csr_array((entries, columns, np.arange(k + 1)), shape=(k, d))
    require_memory(2 * k * d, f"An exact solve with {k} bounds on {d} variables")
    walls = np.zeros((k, d))
    walls[np.arange(k), columns] = entries
    return walls
