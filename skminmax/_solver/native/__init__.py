"""Compiled loops. Each entry point checks lengths and indices, and the loops then trust them."""

# First, since it notes whether OpenMP was there before any of the loops loaded it.
from . import system  # noqa: F401
