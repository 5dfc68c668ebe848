"""Compiled loops. Only `passes` checks its arguments: the others trust their callers' shapes."""

# First, since it notes whether OpenMP was there before any of the loops loaded it.
from . import system  # noqa: F401
