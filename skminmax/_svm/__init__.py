"""The hard-margin support vector machine."""

from .estimator import HardMarginSVM

__all__ = ["HardMarginSVM"]
