"""The method of last resort: orthogonal pivots, which solve any programme to rounding level."""

import numpy as np
import scipy.sparse as sp

from ..data.arrays import Array
from ..data.memory import require_memory
from ..native.pivots import ActiveSet
from .program import Interrupt, Program, Solution

ENTRIES_PER_POLL = 20_000_000  # of work, between two looks at the clock


def solve_by_pivots(program: Program, weights: Array, interrupted: Interrupt) -> Solution:
    """Start from these feasible weights, and pivot until no row is violated."""
    slopes = program.slopes
    m, d = slopes.shape
    linear = np.zeros(d) if program.linear is None else program.linear
    columns: Array | slice = slice(None)
    width = d
    if sp.issparse(slopes):
        columns = np.union1d(slopes.indices, [0])
        width = len(columns)
    rank = min(m, width + 2)
    require_memory(m * width + rank * (width + rank), f"An exact solve on {m} x {width} rows")
    slopes = slopes[:, columns].toarray() if sp.issparse(slopes) else np.ascontiguousarray(slopes)

    caps = np.full(m, np.inf) if program.caps is None else program.caps
    weights = weights.copy()
    order = _free_rows(program, weights, caps)
    method = ActiveSet(
        slopes, program.offsets, program.groups, program.totals, linear[columns], caps, weights
    )
    batch = 1 + ENTRIES_PER_POLL // (m * width)
    for first in range(0, len(order), batch):
        if first and interrupted():
            return Solution(program.point_of(weights), weights)
        method.load(order[first : first + batch])
    while not method.run(batch) and not interrupted():
        pass
    point = -linear
    point[columns] = method.point
    return Solution(point, weights)


def _free_rows(program: Program, weights: Array, caps: Array) -> Array:
    """The rows between their bounds, heaviest first, and one more for a group without any."""
    free = (weights > 0) & (weights < caps)
    if program.caps is not None:
        for group in range(len(program.totals)):
            members = program.groups == group
            if not free[members].any():
                free[np.where(members, weights, -1).argmax()] = True
    rows = np.flatnonzero(free)
    return rows[np.argsort(-weights[rows], kind="stable")].astype(np.int64, copy=False)
