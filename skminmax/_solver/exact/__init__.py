"""The exact ball oracle: a working set of rows, and a small exact solve on it."""

from .oracle import ExactOracle

__all__ = ["ExactOracle"]
