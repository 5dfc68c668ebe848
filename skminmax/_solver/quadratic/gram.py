"""Block pivots on the Gram matrix: the fast method for long rows that are not nearly dependent."""

import numpy as np
import scipy.sparse as sp

from ..arrays import EPSILON, Array, column_extents, combine, gram, multiply
from ..kernels.gram import GramSet, gram_matrix
from .program import Interrupt, Program, Solution

REFINEMENTS = 6
LARGEST_BLOCK = 128


def solve_by_gram(program: Program, weights: Array, interrupted: Interrupt) -> Solution:
    """Improve these feasible weights. The result is `exact` only if the rows themselves say so.

    The programme must have no caps.
    """
    slopes = program.slopes
    m, d = slopes.shape
    products = gram(slopes.T) if sp.issparse(slopes) else gram_matrix(np.ascontiguousarray(slopes))
    offsets = program.offsets
    if program.linear is not None:
        offsets = offsets - multiply(slopes, program.linear)
    weights = weights.copy()
    entering = np.flatnonzero(weights)
    entering = entering[np.argsort(-weights[entering])]  # light rows leave first, and cheaply
    room = min(m, max(d + 2, len(entering)) + LARGEST_BLOCK)
    method = GramSet(
        np.ascontiguousarray(products), offsets, program.groups, program.totals, weights, room
    )
    size = 0
    for _ in range(4 * m):
        if interrupted() or (len(entering) and not method.admit(entering)):
            break
        size += len(entering)
        violations = method.violations()
        entering = np.flatnonzero(violations)
        if not len(entering):
            return _refined(program, method, weights)
        entering = entering[np.argsort(-violations[entering])[: _block(size - method.drops, d)]]
        if method.drops > 40 * m:
            break
    weights = program.feasible(weights)
    return Solution(program.point_of(weights), weights, exact=False)


def _block(size: int, d: int) -> int:
    """How many rows to admit at once. Near full rank, each pushes another out."""
    return min(LARGEST_BLOCK, 8 + min(size // 2, max(d - size, 0) // 8))


def _refined(program: Program, method: GramSet, weights: Array) -> Solution:
    """Level the free rows, with residuals from the rows, and see if that solves the programme.

    The point takes each correction by itself, and so keeps digits that the weights cannot hold.
    """
    rows, groups, n_groups = method.rows, program.groups, len(program.totals)
    if not len(rows):
        return Solution(program.point_of(weights), weights, exact=False)
    start, weights = weights, program.feasible(weights)
    point = program.point_of(weights)
    extents = column_extents(program.slopes, rows)
    members = groups[rows] + 1
    last = np.inf
    for _ in range(REFINEMENTS):
        if (
            program.linear is None
            and (np.abs(point) <= 4 * EPSILON * weights.sum() * extents).all()
        ):
            point = point if program.offsets.any() else np.zeros_like(point)
        values = multiply(program.slopes, point) + program.offsets
        levels = np.bincount(members, (weights * values)[rows], n_groups + 1)
        levels[0], levels[1:] = 0.0, levels[1:] / program.totals
        values -= levels[groups + 1]
        size = np.einsum("i,i", extents, np.abs(point)) + np.abs(program.offsets[rows]).max()
        error = np.abs(values[rows]).max()
        if error <= 4 * EPSILON * size:
            return Solution(point, program.feasible(weights), values.max() <= 8 * EPSILON * size)
        if not error < last / 4:
            break
        last, change = error, values[rows]
        sums = np.bincount(members, weights[rows], n_groups + 1)[1:]
        method.correction(change, program.totals - sums)
        weights[rows] += change
        if weights.min() < -EPSILON:
            break
        weights = np.maximum(weights, 0.0)
        step = np.zeros(len(weights))
        step[rows] = change
        point = point - combine(step, program.slopes)
    weights = program.feasible(start)
    return Solution(program.point_of(weights), weights, exact=False)
