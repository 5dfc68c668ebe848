"""The method for sums of hinges, which are maxima over dual weights with caps."""

from .oracle import BandOracle

__all__ = ["BandOracle"]
