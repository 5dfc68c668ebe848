"""The rows of a polyhedron as planes: their lengths, within the set that the equalities leave."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..data import Block, MemoryRows
from ..data.affine import AffineSet
from ..data.arrays import (
    CACHED_ENTRIES,
    Array,
    Matrix,
    column_extents,
    norm,
    scale_rows,
    squared_norms,
)
from ..data.frame import reject_non_finite
from ..tolerances import SQUARABLE

LARGEST = 1e300  # of a length or a distance, and the inverse of the least length


@dataclass(frozen=True)
class Conflict:
    """Weights on a row that is constant, if any, and on the equalities, that add up to 0 < 0."""

    rows: Array
    equality_weights: Array


class Planes:
    """``A @ x <= b`` and ``A_eq @ x == b_eq``. A row whose b is infinite is left out.

    `member` is a point that is known to be in the set, up to rounding. There is then no conflict.

    Attributes
    ----------
    flat : AffineSet or None
        The solutions of the equalities, if there are any.
    norms, lengths : array
        Of each row: in all, and within `flat`. The length is 0 if it is constant, or left out.
    distances : array
        `b` over `lengths`, or 0.
    extents : array
        The largest entry in each column of the rows over their `lengths`.
    tight : array
        The constant rows that hold with equality.
    """

    def __init__(
        self, A: Matrix, b: Array, A_eq: Matrix, b_eq: Array, member: Array | None = None
    ) -> None:
        self.A, d = A, A.shape[1]
        self.flat: AffineSet | None = None
        self.conflict: Conflict | None = None
        self._equality_norms = np.ones(len(b_eq))
        if len(b_eq):
            norms = _measure(None, Block(A_eq))[0]
            self._equality_norms = norms = np.where(norms > 0, norms, 1.0)
            rows = scale_rows(Block(A_eq).matrix(), 1 / norms)
            anchor = np.zeros(d) if member is None else member
            self.flat = AffineSet(rows, _quotients(b_eq, norms), anchor)
            if self.flat.conflict is not None:
                self.conflict = Conflict(np.zeros(0, dtype=np.int64), self.flat.conflict / norms)
        norms, lengths, self.extents = np.zeros(0), np.zeros(0), np.zeros(d)
        if len(b):
            norms, lengths, self.extents = MemoryRows(Block(A)).reduce(
                partial(_measure, self.flat), _join_measures
            )
        self.norms = norms
        self.lengths = np.where(b < np.inf, lengths, 0.0)
        is_plane = self.lengths > 0
        self.distances = _quotients(np.where(is_plane, b, 0.0), np.where(is_plane, lengths, 1.0))
        self.tight = self._check_constants(np.flatnonzero(~is_plane & (b < np.inf)), norms, b)
        if member is not None:
            self.conflict = None

    @property
    def dimension(self) -> int:
        return int(self.A.shape[1]) if self.flat is None else self.flat.dimension

    def equality_weights(self, weights: Array) -> Array:
        """The weights on the rows of `A_eq` that add up to these on the basis of `flat`."""
        if self.flat is None:
            return np.zeros(0)
        return self.flat.row_weights(weights) / self._equality_norms

    def _check_constants(self, rows: Array, norms: Array, b: Array) -> Array:
        """Note a conflict if one of these constant rows fails, and return those that are tight."""
        zeros, others = rows[norms[rows] == 0], rows[norms[rows] > 0]
        tight = [zeros[b[zeros] == 0]]
        if (b[zeros] < 0).any():
            self.conflict = Conflict(zeros[b[zeros] < 0][:1], np.zeros(len(self._equality_norms)))
        if self.flat is not None and len(others):
            normals = scale_rows(Block(self.A).select(others).matrix(), 1 / norms[others])
            for at, found in self.flat.constants(normals, _quotients(b[others], norms[others])):
                tight.append(others[at[found.excess >= -found.tolerance]])
                for worst in np.flatnonzero(found.excess > found.tolerance)[:1]:
                    row = others[at[[worst]]]
                    weights = self.equality_weights(-found.weights[worst]) * norms[row]
                    self.conflict = Conflict(row, weights)
        return np.sort(np.concatenate(tight))


def _quotients(sides: Array, lengths: Array) -> Array:
    with np.errstate(over="ignore"):
        distances = sides / lengths
    if not np.abs(distances).max(initial=0.0) < LARGEST:
        raise ValueError("A plane is too far from the origin for float64. Scale b down.")
    return distances


def _measure(flat: AffineSet | None, block: Block) -> tuple[Array, Array, Array]:
    """Each row's norm and its length within `flat`, and `Planes.extents`."""
    d = block.X.shape[1]
    norms, lengths, extents = [], [], np.zeros(d)
    for run in block.split(len(block) if block.sparse else max(1, CACHED_ENTRIES // d)):
        rows = run.matrix()
        with np.errstate(over="ignore"):
            sizes = np.sqrt(squared_norms(rows))
        extreme = np.flatnonzero(~((sizes > 1e10 * SQUARABLE) & (sizes < 1e-10 / SQUARABLE)))
        for i in extreme[abs(rows[extreme]) @ np.ones(d) != 0]:
            sizes[i] = norm(rows[[i]].data if run.sparse else rows[i])
            if not 1 / LARGEST < sizes[i] < LARGEST:
                reject_non_finite(run)
        normals, shares = scale_rows(rows, 1 / np.where(sizes > 0, sizes, 1.0)), np.ones(1)
        if flat is not None:
            shares = flat.lengths(normals)
            scale_rows(normals, 1 / np.where(shares > 0, shares, np.inf))
        norms.append(sizes)
        lengths.append(sizes * shares)
        extents = np.maximum(extents, column_extents(normals))
    return np.concatenate(norms), np.concatenate(lengths), extents


def _join_measures(
    first: tuple[Array, Array, Array], second: tuple[Array, Array, Array]
) -> tuple[Array, Array, Array]:
    norms, lengths = np.append(first[0], second[0]), np.append(first[1], second[1])
    return norms, lengths, np.maximum(first[2], second[2])
