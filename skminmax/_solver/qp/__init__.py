"""The exact oracle's one subproblem, and the methods that solve it."""

from .cholesky import Cholesky
from .dispatch import solve_program
from .highs import solve_by_highs
from .interior import interior_work, solve_by_interior
from .program import Interrupt, Outcome, Program, Solution

__all__ = [
    "Cholesky",
    "Interrupt",
    "Outcome",
    "Program",
    "Solution",
    "interior_work",
    "solve_by_highs",
    "solve_by_interior",
    "solve_program",
]
