"""Benchmarks of skminmax against other solvers. Run ``python -m benchmarks --help``."""
