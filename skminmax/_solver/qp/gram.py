"""Block pivots on the Gram matrix of a least-distance `Program` without caps.

This is the fast method for long rows that are not nearly dependent: an active-set method on the
dual, as in P. Wolfe, Finding the nearest point in a polytope, Math. Program. 11, 1976.
"""

import numpy as np

from ..data.arrays import (
    EPSILON,
    Array,
    Matrix,
    column_extents,
    combine,
    gram_block,
    multiply,
    squared_norms,
)
from ..native.gram import GramSet
from .program import Interrupt, Outcome, Program, Solution
from .work import CALL, STREAMED, Meter, product_work

REFINEMENTS = 6
LARGEST_BLOCK = 64


def supports(program: Program) -> bool:
    return program.caps is None


def most_free_rows(program: Program, weights: Array) -> int:
    """The size of the factor."""
    m, d = program.slopes.shape
    return min(m, max(d + 2, int(np.count_nonzero(weights))) + LARGEST_BLOCK)


def solve_by_gram(
    program: Program, weights: Array, interrupted: Interrupt, meter: Meter
) -> Solution:
    """Improve these feasible weights. The result is `exact` only if the rows themselves say so."""
    slopes, offsets = program.slopes, program.offsets
    m, d = slopes.shape
    if program.linear is not None:
        offsets = offsets - multiply(slopes, program.linear)
    first_factor = float(np.count_nonzero(weights)) ** 3
    if meter.exceeds(first_factor):  # as with thousands of bounds, whose sparse factor is cheap
        meter.add(first_factor)
        return _unfinished(program, weights)
    weights = weights.copy()
    longest, room = squared_norms(slopes).max() or 1.0, most_free_rows(program, weights)
    method = GramSet(offsets, program.groups, program.totals, weights, longest, room)
    entering = np.flatnonzero(weights)
    entering = entering[np.argsort(-weights[entering])]  # light rows leave first, and cheaply
    size = 0
    while method.drops <= 40 * m and _admit(method, slopes, entering, interrupted):
        size, drops = size + len(entering), method.drops
        if not method.minimize():
            break
        free, product = size - drops, product_work(slopes)
        meter.add(len(entering) * free * (product / m / 4 + 2 * free) + 2 * product + 20 * CALL)
        meter.add((1 + method.drops - drops) * STREAMED * free**2)
        values = multiply(slopes, program.point_of(weights)) + program.offsets
        method.violations(values)
        entering = values.nonzero()[0]
        if not len(entering):
            return _refined(program, method, weights)
        if meter.is_exhausted:
            break
        entering = entering[(-values[entering]).argsort()[: _block(size - method.drops, d)]]
    return _unfinished(program, weights)


def _unfinished(program: Program, weights: Array) -> Solution:
    weights = program.feasible(weights)
    return Solution(program.point_of(weights), weights, False, None, Outcome.STOPPED, "gram")


def _admit(method: GramSet, slopes: Matrix, rows: Array, interrupted: Interrupt) -> bool:
    for first in range(0, len(rows), LARGEST_BLOCK):
        right = rows[first : first + LARGEST_BLOCK]
        left = np.concatenate([method.rows, right])
        products = gram_block(slopes, left, right)
        if interrupted() or not method.admit(right, products):
            return False
    return True


def _block(size: int, d: int) -> int:
    """How many rows to admit at once. Near full rank, each pushes another out."""
    return min(LARGEST_BLOCK, 8 + min(size // 2, max(d - size, 0) // 8))


def _refined(program: Program, method: GramSet, weights: Array) -> Solution:
    """Level the free rows, with residuals from the rows, and see if that solves the programme.

    The point takes each correction by itself, and so keeps digits that the weights cannot hold.
    """
    rows, groups, n_groups = method.rows, program.groups, len(program.totals)
    if not len(rows):
        return _unfinished(program, weights)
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
        for _ in range(2):  # the second round removes the rounding of the first one's long sum
            levels = np.bincount(members, (weights * values)[rows], n_groups + 1)
            levels[0], levels[1:] = 0.0, levels[1:] / program.totals
            values -= levels[groups + 1]
        size = np.einsum("i,i", extents, np.abs(point)) + np.abs(program.offsets[rows]).max()
        error = np.abs(values[rows]).max()
        if error <= 4 * EPSILON * size:
            exact = bool(values.max() <= 8 * EPSILON * size)
            outcome = Outcome.SOLVED if exact else Outcome.STOPPED
            return Solution(point, program.feasible(weights), exact, None, outcome, "gram")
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
    return _unfinished(program, start)
