"""Dense rows rounded to one byte an entry: a stand-in that a pass reads many times faster."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..native import sketches
from ..native.sketches import LARGEST_CODE, LARGEST_VECTOR_CODE
from .arrays import EPSILON, Array
from .block import Block
from .frame import reject_non_finite
from .in_memory import is_readable
from .memory import fits_in_memory
from .polling import poll

CODES_PER_ENTRY = 8  # so many rounded rows count as one row read
RUN_ENTRIES = 2**23  # are rounded between two polls
SHORTEST_ROW = 48  # entries. On shorter rows, a row's middle and step take most of what is saved.
FEWEST_ENTRIES = 2**16  # Fewer stay in a near cache, where a pass is quick as it is.


@dataclass(frozen=True)
class RoundedRows:
    """Row i is ``middles[i] + steps[i] * codes[i]``, to within half a step in each entry."""

    codes: Array
    middles: Array
    steps: Array

    @property
    def magnitudes(self) -> Array:
        """A bound on the entries of each row."""
        return np.abs(self.middles) + (LARGEST_CODE + 1) * np.abs(self.steps)

    def transformed(self, level: float, factors: float | Array) -> RoundedRows:
        """``(rows - level) * factors``, with one factor or one for each row, on the same codes."""
        return RoundedRows(self.codes, (self.middles - level) * factors, self.steps * factors)

    def products(self, vector: Array, positions: Array | None = None) -> Array:
        """``rows[positions] @ vector``, with the vector rounded to two bytes an entry."""
        return sketches.products(self, positions, np.ascontiguousarray(vector)[None])[0]

    def errors(self, vector: Array) -> Array:
        """For each row, a bound on how far `products` is from the product of the true row."""
        sizes = np.abs(vector)
        length = float(sizes.sum())
        of_vector = np.count_nonzero(vector) * float(sizes.max()) / LARGEST_VECTOR_CODE
        # The second factor covers the 16 bits to which the vector's remainders are taken.
        in_steps = length / 2 + LARGEST_CODE * of_vector * (1 + 2.0**-15)
        of_float64 = (len(vector) + 8) * EPSILON * length
        return in_steps * np.abs(self.steps) + of_float64 * self.magnitudes

    def contenders(self, vector: Array) -> Array:
        """The positions of the rows whose true product with `vector` may be the largest."""
        values, errors = self.products(vector), self.errors(vector)
        return np.flatnonzero(~(values + errors < (values - errors).max()))


@dataclass(frozen=True)
class Rounding:
    """Rounded rows, and what the pass that rounded them saw of the true ones.

    Attributes
    ----------
    least, most : float
        The extreme entries, as they were before any later change of `rows`.
    squares : array
        Each row's sum of squares, which may have overflowed or underflowed.
    """

    rows: RoundedRows
    least: float
    most: float
    squares: Array


def should_round(block: Block, sketch: bool | None) -> bool:
    """Whether to round these rows, for this value of `Settings.sketch`."""
    n, d = len(block), block.X.shape[1]
    if block.sparse or not is_readable(block) or sketch is False or d < SHORTEST_ROW:
        return False
    return (bool(sketch) or n * d >= FEWEST_ENTRIES) and fits_in_memory(n * d / CODES_PER_ENTRY)


def round_rows(block: Block, shift: Array | None = None, unit: float = 1.0) -> Rounding:
    """Round the dense ``(rows - shift) * unit`` in one pass, which also checks its entries."""
    n, d = len(block), block.X.shape[1]
    codes, summaries, zeros = np.empty((n, d), dtype=np.int8), np.empty((5, n)), np.zeros(d)
    shift = zeros if shift is None else shift
    size = math.ceil(RUN_ENTRIES / max(d, 1))
    for first, run in zip(range(0, n, size), block.split(size), strict=True):
        if first:
            poll()
        some = slice(first, first + size)
        if run.X.strides[1] == run.X.itemsize:
            found = sketches.round_rows(run.X, run.index, shift, unit, codes[some])
        else:
            found = sketches.round_rows(run.matrix(shift, unit), None, zeros, 1.0, codes[some])
        if not np.isfinite(found[2:4]).all() or np.isnan(found[4]).any():
            reject_non_finite(run)
        summaries[:, some] = found
    middles, steps, lows, highs, squares = summaries
    rows = RoundedRows(codes, middles, steps)
    return Rounding(rows, float(lows.min()), float(highs.max()), squares)
