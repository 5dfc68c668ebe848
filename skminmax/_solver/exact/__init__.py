"""The exact ball oracle: a working set of rows, and a small exact solve on it."""

from .cuts import Cuts, Polyhedral
from .oracle import ExactOracle
from .working_set import WorkingSet

__all__ = ["Cuts", "ExactOracle", "Polyhedral", "WorkingSet"]
