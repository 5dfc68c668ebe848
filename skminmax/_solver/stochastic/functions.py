"""The functions under the maximum, as the sampler reads them.

A *position* is a row's place in the block. A *key* names a function: it is the position, or for
two-sided rows twice the position, plus one for the row's negative.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from ..bounds import DualBound, Incumbent
from ..cuts import Combination
from ..data import Block
from ..data.arrays import Array, Matrix, scale_rows
from ..data.frame import reject_non_finite
from ..data.rounded import RoundedRows, round_rows
from ..native.levels import to_values
from ..native.sketches import column_products
from ..native.walks import Tangents
from ..protocols import LinearForm

POOL_ENTRIES = 2**22  # of the dense rows that are kept ready for the compiled loop
POOL_ROWS = 64  # at least, however long a row is
SPARSE_ENTRY_BYTES = 24  # a value and its column, and the time of the entry that this points to


class Functions(ABC):
    """A linear model of every function, and the true tangents of those that are drawn.

    Attributes
    ----------
    n_rows, dimension : int
    groups : list of arrays
        The positions under each maximum.
    row_length : float
        The entries that a slope stores, on average.
    sparse : bool
        Whether `slopes` gives CSR matrices.
    two_sided, homogeneous, restarts, curvature, scale
        As in `LinearForm`.
    version : int
        Goes up whenever the linear model changes.
    """

    n_rows: int
    dimension: int
    groups: list[Array]
    row_length: float
    sparse = False
    two_sided = False
    homogeneous = False
    restarts = False
    curvature: float | Array = 0.0
    scale: float | None = None
    version = 0

    @property
    def smoothness(self) -> float:
        return 0.0

    @property
    def row_bytes(self) -> float:
        """The cost of a product with one slope, in bytes read."""
        return self.row_length * (SPARSE_ENTRY_BYTES if self.sparse else 8)

    @property
    def batch_limit(self) -> int:
        """The most positions that `tangents` takes at once."""
        return max(POOL_ROWS, int(POOL_ENTRIES / max(self.row_length, 1)))

    def approach(self, x: Array, temperature: float) -> None:  # noqa: B027
        """Make the linear model good at `x`, to about one temperature."""

    def sharpen(self, x: Array, shares: Array, slope: Array, tolerance: float) -> bool:
        """Go over to the true functions if these are stand-ins that are too coarse, and say so.

        They are if they can move a gap by `tolerance`: that between the point `x` and dual
        weights which are spread like `shares` and add the slopes up to `slope`.
        """
        return False

    @abstractmethod
    def values(self, x: Array, positions: Array | None = None) -> Array:
        """The linear model at `x`, of these rows or of all."""

    @abstractmethod
    def slopes(self, positions: Array) -> Matrix:
        """The linear model's slopes, as a new matrix."""

    def rounded_slopes(self, positions: Array) -> tuple[RoundedRows, Array]:
        """Rounded rows that hold these dense slopes, and where."""
        return round_rows(Block(self.slopes(positions))).rows, np.arange(len(positions))

    @abstractmethod
    def few_products(self, positions: Array, columns: Array, entries: Array) -> Array:
        """``slopes(positions)[:, columns] @ entries``, from those columns alone if that helps."""

    @abstractmethod
    def tangents(self, x: Array, positions: Array) -> tuple[Tangents, Array]:
        """The functions' tangents at `x`, and the slot of each position among them."""

    @abstractmethod
    def certify(
        self, keys: Array, weights: Array, x: Array, tolerance: float, incumbent: Incumbent | None
    ) -> DualBound | None:
        """The bound that these weights prove. `x` is near their sum's minimiser."""

    def count_bytes(self, n_bytes: float) -> None:  # noqa: B027
        """Add to the problem's passes as many of its rows as hold so many bytes."""


class LinearFunctions(Functions):
    """The rows of a `LinearForm`, which are their own linear model."""

    def __init__(self, form: LinearForm) -> None:
        factors, offsets = (np.asarray(v, dtype=np.float64) for v in (form.factors, form.offsets))
        self._form = replace(form, factors=factors, offsets=offsets)
        block = form.block
        self.n_rows, self.dimension = len(block), len(form.domain.center)
        self._block = Block(block.X, block.index)  # without side arrays, it is cheaper to select
        self._shift = form.frame.shift if form.frame.shift.any() else None
        self.two_sided, self.homogeneous = form.two_sided, form.homogeneous
        self.restarts, self.curvature, self.scale = form.restarts, form.curvature, form.scale
        if form.groups is None:
            self.groups = [np.arange(self.n_rows)]
        else:
            self.groups = [np.flatnonzero(form.groups == group) for group in (0, 1)]
        self.sparse = block.sparse and form.basis is None
        self.row_length = block.X.nnz / block.X.shape[0] if self.sparse else self.dimension
        if not self.sparse:
            self._pool = np.empty((min(self.n_rows, self.batch_limit), self.dimension))
            self._pool_offsets = np.empty(len(self._pool))
            self._pooled = Tangents(self._pool, self._pool_offsets)
            self._slots = np.full(self.n_rows, -1)
            self._filled = 0

    def values(self, x: Array, positions: Array | None = None) -> Array:
        form = self._form
        if not x.any():
            return form.offsets.copy() if positions is None else form.offsets[positions]
        block = self._read(positions)
        n_columns = block.X.shape[1]
        vector = x if form.basis is None else form.basis @ x
        values = block.products(vector[:n_columns] * form.frame.unit, self._shift)
        constant = vector[-1] if len(vector) > n_columns else 0.0
        if not to_values(values, positions, constant, form.factors, form.offsets):
            reject_non_finite(block)
        return values

    def slopes(self, positions: Array) -> Matrix:
        form, block = self._form, self._read(positions)
        slopes = block.matrix(self._shift, form.frame.unit)
        if not np.isfinite(slopes.data if block.sparse else slopes).all():
            reject_non_finite(block)
        if form.basis is not None:
            n_columns = block.X.shape[1]
            slopes = np.ascontiguousarray(slopes @ form.basis[:n_columns])
            if len(form.basis) > n_columns:
                slopes += form.basis[-1]
        return scale_rows(slopes, form.factors[positions])

    def few_products(self, positions: Array, columns: Array, entries: Array) -> Array:
        form, block = self._form, self._block.select(positions)
        if block.sparse or form.basis is not None:
            vector = np.bincount(columns, entries, self.dimension)
            return self.values(vector, positions) - form.offsets[positions]
        self.count(len(positions) * len(columns) / self.dimension)
        products = column_products(block.X, block.ids, columns, form.frame.shift[columns], entries)
        return products * form.frame.unit * form.factors[positions]

    def tangents(self, x: Array, positions: Array) -> tuple[Tangents, Array]:
        if self.sparse:
            distinct, slots = distinct_positions(positions)
            return Tangents(self.slopes(distinct), self._form.offsets[distinct]), slots
        # Few rows are drawn, again and again: each is shifted, scaled and whitened only once.
        slots = self._slots[positions]
        if slots.min() < 0:
            missing = np.unique(positions[slots < 0])
            if self._filled + len(missing) > len(self._pool):
                self._slots.fill(-1)
                self._filled, missing = 0, np.unique(positions)
            first, self._filled = self._filled, self._filled + len(missing)
            self._pool[first : self._filled] = self.slopes(missing)
            self._pool_offsets[first : self._filled] = self._form.offsets[missing]
            self._slots[missing] = np.arange(first, self._filled)
            slots = self._slots[positions]
        return self._pooled, slots

    def certify(
        self, keys: Array, weights: Array, x: Array, tolerance: float, incumbent: Incumbent | None
    ) -> DualBound | None:
        # The slope is summed afresh from the rows, so no bound rests on the walk's own sums.
        form = self._form
        positions, negative = np.divmod(keys, 2) if self.two_sided else (keys, 0)
        signed = weights * (1 - 2 * negative)
        scaled = signed * form.factors[positions]
        slope = self._read(positions).combine(scaled, self._shift) * form.frame.unit
        if form.basis is not None:
            slope = np.append(slope, scaled.sum())[: len(form.basis)] @ form.basis
        ids = form.block.ids[positions]
        offset = float(signed @ form.offsets[positions])
        keys = 2 * ids + negative if self.two_sided else ids
        return form.certifier.certify(Combination(keys, weights, slope, offset), incumbent)

    def count_bytes(self, n_bytes: float) -> None:
        self.count(n_bytes / max(super().row_bytes, 1))

    def count(self, rows: float) -> None:
        if self._form.rows is not None:
            self._form.rows.rows_read += math.ceil(rows)

    def _read(self, positions: Array | None) -> Block:
        block = self._block if positions is None else self._block.select(positions)
        self.count(len(block))
        return block


def distinct_positions(positions: Array) -> tuple[Array, Array]:
    """The distinct values, and an array like `positions` that indexes them."""
    distinct, slots = np.unique(positions, return_inverse=True)
    return distinct, slots.reshape(positions.shape)
