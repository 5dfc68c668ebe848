"""The exact ball oracle, and the methods that minimise its models."""

from .oracle import ExactOracle

__all__ = ["ExactOracle"]
