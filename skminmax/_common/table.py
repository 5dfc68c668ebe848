"""The user's X, which brings the other inputs into line with it and hands out its rows."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from .._solver import Result
from .._solver.data import Block, MemoryRows, Rows, Side
from .._solver.data.arrays import Array, Matrix
from .inputs import as_matrix, as_weights, computed

# Validates and converts values of which there should be this many, one for each row.
Check: TypeAlias = Callable[[Any, int], Array]


class Table:
    """An X in this process: an array, a sparse matrix or a memory map.

    Attributes
    ----------
    header : object
        Something with the columns of X, and their names if it has any.
    is_lazy : bool
        Whether side arrays and outputs are Dask arrays.
    """

    is_lazy = False

    def __init__(self, X: Any, estimator: Any) -> None:
        self._X = as_matrix(X, estimator=estimator)
        self.header = X if hasattr(X, "columns") else self._X

    @property
    def n_rows(self) -> int:
        return self._X.shape[0]

    def column(self, values: Any, check: Check) -> Array:
        """Values that go with the rows, as a side array."""
        return check(computed(values), self.n_rows)

    def rows(self, side: Side, sample_weight: Any = None) -> Rows:
        """The rows of positive weight. Weights, if given, are the side array "weight"."""
        if sample_weight is None:
            return self._all_rows(side)
        weights = self.column(sample_weight, as_weights)
        rows = self._all_rows({**side, "weight": weights}).derive(_drop_weightless)
        if not rows.n_rows:
            raise ValueError(
                "sample_weight is zero everywhere: at least one weight must be non-zero."
            )
        return rows

    def map(self, function: Callable[[Block], Array]) -> Array:
        """A value, or a row of them, for each row. `function` may be sent to other processes."""
        return map_runs(function, self._X)

    def with_all_passes(self, results: list[Result]) -> list[Result]:
        """The results, with any reading that happened outside the solver counted in."""
        return results

    def _all_rows(self, side: Side) -> Rows:
        return MemoryRows(Block(self._X, side=side))


def map_runs(function: Callable[[Block], Array], X: Matrix) -> Array:
    """Apply `function` run by run, so that nothing but its output is as long as X."""
    out, done = np.zeros(0), 0
    for run in MemoryRows(Block(X)).runs():
        values = function(run)
        if len(values) == X.shape[0]:
            return values
        if not done:
            out = np.empty((X.shape[0], *values.shape[1:]), values.dtype)
        out[done : done + len(values)] = values
        done += len(values)
    return out


def _drop_weightless(side: Side) -> tuple[Array, Side]:
    return side["weight"] > 0, side
