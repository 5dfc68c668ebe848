"""The largest ball inside a polyhedron."""

from .function import inscribed_ball

__all__ = ["inscribed_ball"]
