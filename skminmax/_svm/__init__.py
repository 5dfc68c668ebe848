"""The support vector machines."""

from .estimator import HardMarginSVM
from .soft import SoftMarginSVM

__all__ = ["HardMarginSVM", "SoftMarginSVM"]
