"""Compiled loops. They check nothing: callers pass arrays of the right shape."""
