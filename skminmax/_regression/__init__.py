"""Regression that minimises the largest loss."""

from .estimator import MaxLossRegressor

__all__ = ["MaxLossRegressor"]
