"""The exact oracle's one subproblem, and the methods that solve it.

`program` states it, and `dispatch` picks a method by the counts of `work`.

- On the dual, with positive curvature (`least_distance`): `pivoting`, `gram`, `coordinate_descent`
  and `capped_descent`.
- For every programme: `interior`, with its parts `saddle`, `barrier`, `kkt`, `normal`, `cholesky`
  and `polish`. Where that fails: `highs` and `rays`.
- To make a programme smaller: `equal_rows` and `null_space`.
- For games on the simplex: `halpern`.
- For rows that are known by their Gram matrix (`gram_rows`): `pair_descent` and `face`.
"""

from .cholesky import Cholesky
from .dispatch import solve_program
from .highs import solve_by_highs
from .interior import interior_work, solve_by_interior
from .null_space import random_null_vector
from .program import Interrupt, Outcome, Program, Solution

__all__ = [
    "Cholesky",
    "Interrupt",
    "Outcome",
    "Program",
    "Solution",
    "interior_work",
    "random_null_vector",
    "solve_by_highs",
    "solve_by_interior",
    "solve_program",
]
