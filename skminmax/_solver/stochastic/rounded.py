"""Linear functions whose slopes are rounded to one byte an entry, for as long as that will do.

The walk and the maintained values then follow the rounded functions, whose rows they read in an
eighth of the time. Bounds come from the true rows alone. Once the rounding could be a good part
of the gap, the oracle drops the rounded rows and goes on with the true ones.
"""

import math

import numpy as np

from ..data.arrays import Array
from ..data.rounded import RoundedRows, round_rows
from ..native import sketches
from ..native.sketches import LARGEST_CODE, LARGEST_VECTOR_CODE
from ..native.walks import Tangents
from ..protocols import LinearForm
from .functions import LinearFunctions
from .geometry import Geometry, TruncatedSimplex

LARGEST_ENTRY = 1e30  # of a slope, so that a batch of them adds up in float32
DEVIATIONS = 3.0  # the largest of many rounding errors, in units of their standard deviation


class RoundedFunctions(LinearFunctions):
    """The dense rows of a `LinearForm` without a basis."""

    _rounded: RoundedRows | None = None

    def __init__(self, form: LinearForm, geometry: Geometry, rng: np.random.Generator) -> None:
        super().__init__(form)
        rounding = form.rounded
        if rounding is None:
            rounding = round_rows(self._block, form.frame.shift, form.frame.unit)
            self.count(self.n_rows)
        rows = rounding.rows.transformed(0.0, form.factors)
        if not rows.magnitudes.max() < LARGEST_ENTRY:
            return
        self._rounded, self._offsets = rows, np.ascontiguousarray(form.offsets, dtype=np.float64)
        self._deviation = float(np.abs(rows.steps).max()) / math.sqrt(12)  # of an entry's error
        if isinstance(geometry, TruncatedSimplex):
            squared_norms = (LARGEST_CODE * rows.steps) ** 2
        else:
            squared_norms = rounding.squares * form.factors**2
        self._geometry, self._typical_errors = geometry, rng.standard_normal(self.dimension)
        self._tangents = Tangents.of_rounded(rows, self._offsets, squared_norms)

    @property
    def row_bytes(self) -> float:
        return super().row_bytes if self._rounded is None else self.dimension

    @property
    def batch_limit(self) -> int:
        # No rows are copied. The factor keeps a batch to about the same time.
        return super().batch_limit * (1 if self._rounded is None else 8)

    def sharpen(self, x: Array, shares: Array, slope: Array, tolerance: float) -> bool:
        if self._rounded is None:
            return False
        of_vector = LARGEST_CODE / LARGEST_VECTOR_CODE * float(np.abs(x).max())
        primal = (
            DEVIATIONS * self._deviation * math.sqrt(np.einsum("i,i", x, x) + len(x) * of_vector**2)
        )
        error = self._deviation * math.sqrt(np.einsum("i,i", shares, shares)) * self._typical_errors
        minimum = self._geometry.minimum
        dual = minimum(slope) - min(minimum(slope + error), minimum(slope - error))
        if primal + dual <= tolerance:
            return False
        self._rounded = None
        del self._tangents
        self.version += 1
        return True

    def values(self, x: Array, positions: Array | None = None) -> Array:
        if self._rounded is None or not x.any():
            return super().values(x, positions)
        values = self._rounded.products(x, positions)
        self.count_bytes(len(values) * self.dimension)
        values += self._offsets if positions is None else self._offsets[positions]
        return values

    def rounded_slopes(self, positions: Array) -> tuple[RoundedRows, Array]:
        if self._rounded is None:
            return super().rounded_slopes(positions)
        self.count_bytes(len(positions) * self.dimension)
        return self._rounded, positions

    def few_products(self, positions: Array, columns: Array, entries: Array) -> Array:
        if (rows := self._rounded) is None:
            return super().few_products(positions, columns, entries)
        self.count_bytes(len(positions) * len(columns))
        sums = sketches.column_products(rows.codes, positions, columns, 0 * entries, entries)
        return rows.middles[positions] * entries.sum() + rows.steps[positions] * sums

    def tangents(self, x: Array, positions: Array) -> tuple[Tangents, Array]:
        if self._rounded is None:
            return super().tangents(x, positions)
        return self._tangents, positions
