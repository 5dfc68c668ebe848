"""The exact oracle's one subproblem, and the methods that solve it."""

from .dispatch import solve_program
from .program import Interrupt, Program, Solution

__all__ = ["Interrupt", "Program", "Solution", "solve_program"]
