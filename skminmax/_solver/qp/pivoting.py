"""Orthogonal pivots, which solve any least-distance `Program` to rounding level.

They are chosen for short rows, for caps, and for what normal equations cannot resolve. The method
extends that of D. Goldfarb and A. Idnani, Math. Program. 27, 1983, to groups and caps.
"""

import numpy as np
import scipy.sparse as sp

from ..data.arrays import Array
from ..data.memory import require_memory
from ..native.pivots import ActiveSet
from .program import Interrupt, Outcome, Program, Solution
from .work import STREAMED, WORK_PER_POLL, Meter

SMALL_COPY = 2**22  # entries of a dense copy of sparse rows, which is never too large
MOST_PADDING = 8  # entries of a larger copy, for each one that is stored
MOST_PIVOTS = 200  # for each row and column. Only rounding, which can cause cycles, takes more.
BATCH = 64  # pivots between two looks at the meter


def keeps_size(program: Program) -> bool:
    """Whether the rows are dense, or would take little more memory if they were."""
    slopes = program.slopes
    if not sp.issparse(slopes):
        return True
    width = np.count_nonzero(np.bincount(slopes.indices))
    return bool(slopes.shape[0] * width <= max(SMALL_COPY, MOST_PADDING * slopes.nnz))


def solve_by_pivots(
    program: Program, weights: Array, interrupted: Interrupt, meter: Meter
) -> Solution:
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
    batch = min(BATCH, 1 + int(WORK_PER_POLL / (100 * m * width)))
    for first in range(0, len(order), batch):
        if first and (interrupted() or meter.is_exhausted):
            point = program.point_of(weights)
            return Solution(point, weights, False, None, Outcome.STOPPED, "pivots")
        method.load(order[first : first + batch])
        meter.add(STREAMED * method.take_count())
    for _ in range(1 + MOST_PIVOTS * (m + width) // batch):
        ended = method.run(batch)
        meter.add(STREAMED * method.take_count())
        if ended or interrupted() or meter.is_exhausted:
            break
    point = -linear
    point[columns] = method.point
    outcome = Outcome.SOLVED if ended else Outcome.STOPPED
    return Solution(point, weights, ended, None, outcome, "pivots")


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
