"""A run of rows in memory, and the arithmetic that passes are made of."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from ..native import passes
from .arrays import Array, Matrix, gram, stack_rows


@dataclass(frozen=True)
class Block:
    """Some rows of `X`, with their ids and whatever else is known about each.

    Methods that take a `shift` subtract it from each row before they multiply, so that data far
    from the origin loses no digits. On sparse rows they shift the stored entries alone, so the
    shift has to be zero in every column that some row lacks. `find_frame` sees to that.

    Attributes
    ----------
    X : float32 or float64 array of any strides, or a CSR matrix in canonical form
    index : int64 array or None
        The rows of `X` that are in play. None means all.
    origin : int or int64 array
        The id of the first row of `X`, or of each row. Ids are positions in the user's data.
    side : dict of arrays
        Labels, targets and weights: one entry per row in play.
    whole : (array, int) or None
        The array of which `X` is a slice, and where the slice starts. Selections refer to that
        array, so that those from different slices join without a copy.
    """

    X: Matrix
    index: Array | None = None
    origin: int | Array = 0
    side: dict[str, Array] = field(default_factory=dict)
    whole: tuple[Array, int] | None = None

    def __len__(self) -> int:
        return self.X.shape[0] if self.index is None else len(self.index)

    @property
    def sparse(self) -> bool:
        return not isinstance(self.X, np.ndarray)

    @property
    def ids(self) -> Array:
        rows = np.arange(len(self), dtype=np.int64) if self.index is None else self.index
        return self.origin[rows] if isinstance(self.origin, np.ndarray) else self.origin + rows

    def select(self, positions: Array) -> Block:
        """The rows at these positions, without a copy of `X`."""
        index = positions if self.index is None else self.index[positions]
        side = {name: values[positions] for name, values in self.side.items()}
        index = np.ascontiguousarray(index, dtype=np.int64)
        if self.whole is None:
            return Block(self.X, index, self.origin, side)
        return Block(self.whole[0], index + self.whole[1], self.origin - self.whole[1], side)

    def split(self, size: int) -> Iterator[Block]:
        """Consecutive runs of at most `size` rows, without a copy of `X`."""
        if 0 < len(self) <= size:
            yield self
            return
        for first in range(0, len(self), size):
            run = slice(first, min(first + size, len(self)))
            side = {name: values[run] for name, values in self.side.items()}
            if self.index is not None:
                yield Block(self.X, self.index[run], self.origin, side)
            elif self.sparse or isinstance(self.origin, np.ndarray):
                index = np.arange(run.start, run.stop, dtype=np.int64)
                yield Block(self.X, index, self.origin, side)
            else:
                X, start = self.whole or (self.X, 0)
                yield Block(self.X[run], None, self.origin + first, side, (X, start + first))

    def detach(self) -> Block:
        """The same rows in a block that holds no others, and so is cheap to send."""
        if self.index is None:
            return self if self.whole is None else Block(self.X, None, self.origin, self.side)
        return Block(self.X[self.index], None, self.ids, self.side)

    @staticmethod
    def join(blocks: Sequence[Block]) -> Block:
        side = {name: np.concatenate([b.side[name] for b in blocks]) for name in blocks[0].side}
        X, origin = blocks[0].X, blocks[0].origin
        indices = [b.index for b in blocks if b.X is X and b.index is not None]
        if len(indices) == len(blocks):
            return Block(X, np.concatenate(indices), origin, side)
        X = stack_rows([block.detach().X for block in blocks])
        return Block(X, None, np.concatenate([block.ids for block in blocks]), side)

    def products(self, vector: Array, shift: Array | None = None) -> Array:
        """``(rows - shift) @ vector``"""
        return passes.products(self.X, self.index, self._shift(shift), self._per_column(vector))

    def squared_distances(self, center: Array, unit: float = 1.0) -> Array:
        """``(((rows - center) * unit) ** 2).sum(axis=1)``, for any centre, on sparse rows too."""
        return passes.squared_distances(self.X, self.index, self._per_column(center), unit)

    def combine(self, weights: Array, shift: Array | None = None) -> Array:
        """``weights @ (rows - shift)``. Rows of weight 0 cost little."""
        return passes.combine(self.X, self.index, self._shift(shift), self._per_row(weights))

    def normal_product(
        self, vector: Array, weights: Array, shift: Array | None = None, offset: float = 0.0
    ) -> tuple[Array, Array]:
        """``combine(t)`` and ``t = weights * (products(vector) + offset)``, in one read."""
        vector, weights = self._per_column(vector), self._per_row(weights)
        shift = self._shift(shift)
        return passes.normal_product(self.X, self.index, shift, vector, offset, weights)

    def matrix(self, shift: Array | None = None, unit: float | Array = 1.0) -> Matrix:
        """``(rows - shift) * unit`` as a new float64 matrix, sparse if the rows are.

        There is one `unit`, or one for each row.
        """
        shift, units = self._per_column(shift), np.full(len(self), unit, dtype=np.float64)
        if self.sparse:
            rows = self.X.copy() if self.index is None else self.X[self.index]
            data = rows.data - shift[rows.indices] if shift.any() else rows.data
            data = data * np.repeat(units, np.diff(rows.indptr))
            return sp.csr_array((data, rows.indices, rows.indptr), shape=rows.shape)
        out = np.empty((len(self), self.X.shape[1]))
        passes.gather(self.X, self.index, shift, units, out)
        return out

    def moments(self, shift: Array, unit: float | Array, others: Array) -> Array:
        """The Gram matrix of the columns of `matrix` and then those of `others`."""
        if self.sparse:
            points = self.matrix(shift, unit)
            mixed = points.T @ others
            return np.block([[gram(points), mixed], [mixed.T, gram(others)]])
        units = np.full(len(self), unit, dtype=np.float64)
        return passes.moments(self.X, self.index, self._per_column(shift), units, others)

    def triangles(self, shift: Array, unit: float | Array, others: Array) -> Array:
        """A few rows with the same Gram matrix as `moments`, found by reflections. Dense only."""
        units = np.full(len(self), unit, dtype=np.float64)
        triangles = passes.triangles(self.X, self.index, self._shift(shift), units, others)
        return np.concatenate(triangles)

    def _shift(self, shift: Array | None) -> Array | None:
        return None if shift is None or self.sparse and not shift.any() else self._per_column(shift)

    def _per_row(self, weights: Array) -> Array:
        weights = np.ascontiguousarray(weights, dtype=np.float64)
        if weights.shape != (len(self),):
            raise ValueError(f"Expected {len(self)} weights, got shape {weights.shape}.")
        return weights

    def _per_column(self, vector: Array | None) -> Array:
        if vector is None:
            return np.zeros(self.X.shape[1])
        if vector.shape != self.X.shape[1:]:
            raise ValueError(f"Expected {self.X.shape[1]} entries, got shape {vector.shape}.")
        return np.ascontiguousarray(vector, dtype=np.float64)
