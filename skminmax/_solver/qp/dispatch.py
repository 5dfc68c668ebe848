"""Which method solves which programme. The thresholds come from measurements."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..data.arrays import Array
from ..data.memory import fits_in_memory
from .coordinate_descent import solve_by_descent
from .gram import most_free_rows, solve_by_gram
from .pivoting import solve_by_pivots
from .program import Interrupt, Program, Solution

GRAM_WIDTH = 64  # on shorter rows, orthogonal pivots cost no more
DESCENT_ROWS = 400  # with fewer, a factor is cheap
FACTOR_SPEED = 30  # products per second in a factorisation, over those in a sweep


def solve_program(
    program: Program, weights: Array, interrupted: Interrupt, accuracy: float = 0.0
) -> Solution:
    """Solve `program`, starting near `weights`, to a relative `accuracy` or better.

    The methods run from the fastest to the surest, and each starts where the last gave up.
    """
    weights = program.feasible(weights)
    m, d = program.slopes.shape
    if program.caps is not None or d < GRAM_WIDTH:
        return solve_by_pivots(program, weights, interrupted)
    sparse = sp.issparse(program.slopes)
    if not sparse:
        program = replace(program, slopes=np.ascontiguousarray(program.slopes))
    entries = program.slopes.nnz if sparse else m * d
    has_room = fits_in_memory(2 * most_free_rows(program, weights) ** 2)
    if not has_room or (accuracy > 0 and m >= DESCENT_ROWS and m < min(d, entries) / 1.1):
        # Sweeps get about as much time as a factor would take, so no choice costs much.
        sweeps = (m * entries + m**3) / (FACTOR_SPEED * max(entries, 1)) if has_room else math.inf
        solution, reached = solve_by_descent(program, weights, interrupted, accuracy, sweeps)
        if reached or not has_room or interrupted():
            return solution
        weights = solution.weights
    solution = solve_by_gram(program, weights, interrupted)
    if solution.exact or interrupted():
        return solution
    return solve_by_pivots(program, solution.weights, interrupted)
