"""Minimise the worst case over a data set, and prove how good the answer is."""

from ._ball import MinimumEnclosingBall
from ._display import ConvergenceDisplay
from ._games import solve_game
from ._inscribed import inscribed_ball
from ._minimize import minimize_max
from ._regression import MaxLossRegressor
from ._svm import HardMarginSVM, SoftMarginSVM
from ._versions import __version__ as __version__
from ._versions import show_versions
from .exceptions import NotSeparableError, NotSeparableWarning

__all__ = [
    "ConvergenceDisplay",
    "HardMarginSVM",
    "MaxLossRegressor",
    "MinimumEnclosingBall",
    "NotSeparableError",
    "NotSeparableWarning",
    "SoftMarginSVM",
    "inscribed_ball",
    "minimize_max",
    "show_versions",
    "solve_game",
]
