"""Which method solves which programme."""

from ..arrays import Array
from .pivoting import solve_by_pivots
from .program import Interrupt, Program, Solution


def solve_program(
    program: Program, weights: Array, interrupted: Interrupt, accuracy: float = 0.0
) -> Solution:
    """Solve `program`, starting near `weights`, to a relative `accuracy` or better."""
    return solve_by_pivots(program, program.feasible(weights), interrupted)
