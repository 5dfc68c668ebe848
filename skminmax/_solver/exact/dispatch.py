"""Which method serves which structure. Nothing else picks one."""

from ..bounds import Bounds
from ..budget import Budget
from ..framework import Oracle
from ..protocols import (
    Bilinear,
    Capped,
    Kernelized,
    LinearProgram,
    Model,
    PenalizedHinges,
    Polyhedral,
    Problem,
    Separation,
    Smooth,
    Tied,
)
from ..settings import State
from .caps import BandOracle
from .decomposition import Decomposition
from .linear import LinearModel
from .newton import NewtonModel
from .oracle import ExactOracle
from .separation import SeparationSet
from .sqp import SmoothSet
from .subgame import Subgame
from .tie_break import TieBreaking
from .working_set import WorkingSet


def exact_oracle(problem: Problem, budget: Budget, start: State | None = None) -> Oracle:
    if isinstance(problem, Capped):
        return BandOracle(problem, budget, start)
    return ExactOracle(problem, _model(problem, budget.bounds, budget, start), budget)


def _model(problem: Problem, bounds: Bounds, budget: Budget, start: State | None) -> Model:
    if isinstance(problem, PenalizedHinges):
        return NewtonModel(problem, bounds, budget, start)
    if isinstance(problem, Bilinear):
        return Subgame(problem, bounds, budget)
    if isinstance(problem, LinearProgram):
        return LinearModel(problem, bounds, budget)
    if isinstance(problem, Kernelized):
        return Decomposition(problem, bounds, budget, start)
    if isinstance(problem, Smooth):
        return SmoothSet(problem, bounds, budget, start)
    if isinstance(problem, Separation):
        return SeparationSet(problem, bounds, budget, start)
    if isinstance(problem, Tied):
        return TieBreaking(problem, bounds, budget, start)
    if isinstance(problem, Polyhedral):
        return WorkingSet(problem, bounds, budget, start)
    raise TypeError(f"No method serves the structure of {type(problem).__name__}.")
