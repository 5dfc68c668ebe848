"""The shared solver. It knows no estimator, imports nothing from scikit-learn and never warns."""

from .budget import Monitor
from .exact import ExactOracle
from .framework import accelerate
from .protocols import Problem
from .settings import Progress, Result, Settings, Status
from .stochastic import StochasticOracle

__all__ = ["Problem", "Progress", "Result", "Settings", "Status", "solve"]


def solve(problem: Problem, settings: Settings) -> Result:
    """Minimise `problem`, which afterwards holds the best point, its certificate and bounds."""
    monitor = Monitor(problem, settings)
    oracle = StochasticOracle if settings.stochastic else ExactOracle
    return accelerate(oracle(problem, monitor), monitor)
