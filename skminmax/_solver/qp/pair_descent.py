"""Descent on two dual weights at a time: the method for rows known by their Gram matrix alone.

This is sequential minimal optimisation, with the second weight chosen by its gain (Fan, Chen and
Lin, "Working set selection using second order information for training support vector machines",
2005). It serves caps, an intercept and up to two groups. Once the steps have cost as much as a
factor of the free rows would, that factor finishes the solve.
"""

import math

import numpy as np

from ..data.arrays import EPSILON, Array
from ..data.memory import fits_in_memory
from ..native.boxes import pair_steps
from .face import maximize_on_faces
from .gram_rows import Box, GramRows
from .program import Interrupt, Program, Solution

ENTRIES_PER_POLL = 2**26
# The work is counted in sweeps, each of a step for every row.
SWEEP_PARTS = 4  # looks at the violations in a sweep
FIRST_SWEEPS = 2  # before any factor, which is slow at moving many weights to their bounds
FACTOR_SPEED = 100  # k^3 for a factor of k rows, over the entries that steps read in that time
PATIENCE = 100  # sweeps in which the largest violation has to halve, if no factor fits


def solve_by_pairs(
    program: Program, weights: Array, interrupted: Interrupt, tolerance: float
) -> Solution:
    """Improve these feasible weights, until no row is off its level by more than `tolerance`.

    The slopes must be `GramRows`. The solution's point is the signed weights.
    """
    rows: GramRows = program.slopes
    box = Box.of(rows.signs, program.caps, program.groups, rows.has_intercept)
    start, targets = rows.signs * weights, rows.signs * program.offsets
    x, m = start.copy(), len(weights)
    residuals = targets - rows.products(x)
    flat = EPSILON * float(rows.lengths.max()) ** 2 or 1.0
    steps = max(2, min(m // SWEEP_PARTS, ENTRIES_PER_POLL // m))
    sweeps, halved_at, least, exact = 0.0, 0.0, math.inf, False
    while not interrupted():
        worst = box.violations(x, residuals).max()
        exact = worst <= box.noise(x, rows.lengths, targets).min()
        if exact or not worst > tolerance:
            break
        if worst < least / 2:
            least, halved_at = worst, sweeps
        free = int(box.is_free(x).sum())
        if sweeps >= FIRST_SWEEPS + free**3 / FACTOR_SPEED / m**2 and fits_in_memory(2 * free**2):
            exact = maximize_on_faces(rows, box, targets, x, interrupted, tolerance)
            break
        if sweeps > 2 * halved_at + PATIENCE:
            break
        pair_steps(rows.gram, x, residuals, box.lower, box.upper, box.groups, flat, steps)
        sweeps += steps / m
    box.restore_sums(x, start)
    return Solution(x, np.abs(x), exact)
