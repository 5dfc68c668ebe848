"""The kernel matrix of a problem's rows, which is never formed: it gives products and blocks."""

from __future__ import annotations

import copy
import operator
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from ..native import kernels
from ..native.passes import thread_count
from .arrays import Array
from .block import Block
from .kernel_cache import VACANT, KernelCache, Panel
from .kernels import TILE_SIDE, Kernel, Points
from .polling import poll
from .rows import Rows

SINGLE_ROWS = 2048  # with fewer, the passes are too small a part of the work
SINGLE_TERMS = 1e4  # the largest gamma |x|^2 at which single precision is of use
PROBES = 16  # rows against which the size of an unknown kernel's values is measured


class KernelMatrix:
    """K[i, j] = k(x_i, x_j), by position among the rows in play.

    Vectors with an entry for each row are held in this process, whatever the storage. Columns are
    cached if the rows are in this process too. If `is_pair`, the part of a column for each side
    array "sign" is cached by itself, where the other pairs of classes find it.

    Attributes
    ----------
    ids : array
    side : dict of arrays
    diagonal : array
    lengths : array
        Bounds on the size of the entries: ``|K[i, j]| <= lengths[i] * lengths[j]``.
    single : Kernel or None
        The kernel in single precision, if that is of use for passes over these rows.
    """

    def __init__(
        self, rows: Rows, kernel: Kernel, cache: KernelCache, is_pair: bool = False
    ) -> None:
        self.rows, self.kernel, self.cache = rows, kernel, cache
        self._all = rows.in_memory()
        self._held: Block | None = None
        self._signs: Array | None = None
        self._prepared: dict[tuple[int, type], list[tuple[slice, Points]]] = {}
        probes = None if kernel.is_definite else kernel.portable(rows.sample(PROBES))
        surveys = rows.reduce(partial(_survey, kernel, probes), operator.add)
        ids, sides, diagonals, sizes, terms = zip(*surveys, strict=True)
        self.ids, self.diagonal = np.concatenate(ids), np.concatenate(diagonals)
        self.side = {name: np.concatenate([side[name] for side in sides]) for name in sides[0]}
        self.lengths = np.sqrt(np.concatenate(sizes))
        is_large = self._all is not None and len(self) >= SINGLE_ROWS
        self.single = kernel.single() if is_large and max(terms) <= SINGLE_TERMS else None
        parts = self.side["sign"] < 0 if is_pair else np.zeros(len(self))
        self._parts = [np.flatnonzero(parts == part) for part in range(1 + is_pair)]

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def fingerprints(self) -> Array:
        """A number for each row, which equal rows share and others seldom do. This is a pass."""
        return np.concatenate(self.rows.reduce(_fingerprint_list, operator.add))

    def signed(self) -> KernelMatrix:
        """The matrix of the rows' features times their side array "sign"."""
        matrix = copy.copy(self)
        matrix._signs = self.side["sign"].astype(np.float64)
        return matrix

    def take(self, positions: Array) -> Block:
        """The rows at these positions. From other processes, the last ones fetched are kept."""
        if self._all is not None:
            return self._all.select(positions)
        ids, held = self.ids[positions], self._held
        if held is None or not np.isin(ids, held.ids).all():
            self._held = held = fetch(self.rows, np.unique(ids))
        return held.select(held.ids.searchsorted(ids))

    def triangle(self, first: Array, rest: Array) -> Iterator[tuple[slice, slice, Array]]:
        """Tiles of ``K[first][:, first + rest]`` that cover its upper triangle, with their places.

        The tiles on the diagonal are square, and no other touches it.
        """
        kernel, every = self.kernel, np.concatenate([first, rest])
        if not len(first):
            return
        block, side = self.take(every), (kernel.height(self.take(every)) + 1) // 2
        edges = [*range(0, len(first), side), *range(len(first), len(every), side), len(every)]
        lefts: list[tuple[slice, Points]] = []
        with kernel.threads(self.rows.n_features):
            for start, stop in pairwise(edges):
                right = kernel.prepare(block.select(np.arange(start, stop)))
                if start < len(first):
                    lefts.append((slice(start, stop), right))
                for run, left in lefts:
                    poll()
                    tile = kernel.matrix(left, right)
                    if self._signs is not None:
                        tile *= np.outer(self._signs[every[run]], self._signs[every[start:stop]])
                    yield run, slice(start, stop), tile

    def products(self, positions: Array, coefficients: Array, single: bool = False) -> Array:
        """``coefficients @ K[positions]``, for distinct positions. This is a pass."""
        if self._signs is None:
            return self._products(positions, coefficients, single)
        coefficients = self._signs[positions] * coefficients
        return self._signs * self._products(positions, coefficients, single)

    def products_at(self, rows: Array, positions: Array, coefficients: Array) -> Array:
        """`products` at these rows alone."""
        signs = np.ones(len(self)) if self._signs is None else self._signs
        centers, coefficients = self.take(positions), signs[positions] * coefficients
        return signs[rows] * self.kernel.expand(centers, coefficients, self.take(rows))

    def release(self) -> None:
        """Give up the cached values between the two classes of a pair, which no other needs."""
        for dtype in (np.float32, np.float64):
            for members, panel in zip(self._parts, self._panels(dtype), strict=True):
                for slab in panel.slabs:
                    slab.ids[~np.isin(slab.ids, self.ids[members])] = VACANT

    def _products(self, positions: Array, coefficients: Array, single: bool) -> Array:
        if not len(positions):
            return np.zeros(len(self))
        kernel = self.single if single and self.single else self.kernel
        if self._all is None:
            task = partial(_expanded, kernel, kernel.portable(self.take(positions)), coefficients)
            return np.concatenate(self.rows.reduce(task, operator.add))
        self.cache.clock += 1
        self.rows.count_reads(len(self))
        out = np.empty(len(self))
        with kernel.threads(self.rows.n_features):
            for part, members in enumerate(self._parts):
                out[members] = self._part_products(kernel, part, positions, coefficients)
        return out

    def _panels(self, dtype: type) -> list[Panel]:
        return [self.cache.panel(self.ids[members], dtype) for members in self._parts]

    def _tiles(self, kernel: Kernel, part: int) -> Iterator[tuple[slice, Points]]:
        """A part's rows in runs. They are prepared once, if that takes less than the cache does."""
        key, block = (part, kernel.dtype), self.take(self._parts[part])
        tiles = self._prepared.get(key) or kernel.tiles(block, TILE_SIDE)
        if 8 * len(self) * kernel.width(block) <= self.cache.capacity:
            tiles = self._prepared[key] = list(tiles)
        for tile in tiles:
            poll()
            yield tile

    def _part_products(
        self, kernel: Kernel, part: int, positions: Array, coefficients: Array
    ) -> Array:
        panels, clock = self._panels(kernel.dtype), self.cache.clock
        out, missing = np.zeros(len(self._parts[part])), np.ones(len(positions), dtype=bool)
        for slab, slots, found in panels[part].find(self.ids[positions]):
            out += Block(slab.values, slots).combine(coefficients[found])
            slab.used[slots], missing[found] = clock, False
        rest = np.flatnonzero(missing)
        count = 0 if kernel.is_cheap(self.rows.n_features) else len(rest)
        for slab, slots in self.cache.reserve(panels[part], count, panels):
            some, rest = rest[: len(slots)], rest[len(slots) :]
            left = kernel.prepare(self.take(positions[some]))
            for run, right in self._tiles(kernel, part):
                slab.values[slots, run] = kernel.matrix(left, right)
            slab.ids[slots], slab.used[slots] = self.ids[positions[some]], clock
            out += Block(slab.values, slots).combine(coefficients[some])
        height = kernel.height(self.take(rest))
        for first in range(0, len(rest), height):
            some = rest[first : first + height]
            left = kernel.prepare(self.take(positions[some]))
            for run, right in self._tiles(kernel, part):
                out[run] += kernel.products(left, coefficients[some], right)
        return out


def copy_block(
    source: Array,
    from_rows: Array | None,
    from_columns: Array | None,
    target: Array,
    to_rows: Array | None = None,
    to_columns: Array | None = None,
) -> Array:
    """``target[ix_(to_rows, to_columns)] = source[ix_(from_rows, from_columns)]``. None is all."""
    given, sizes = (from_rows, from_columns, to_rows, to_columns), source.shape + target.shape
    at = [
        np.arange(size, dtype=np.int64) if index is None else np.ascontiguousarray(index, np.int64)
        for index, size in zip(given, sizes, strict=True)
    ]
    threads = thread_count(len(at[0]) * len(at[1]))
    kernels.copy_block(source, at[0], at[1], target, at[2], at[3], threads)
    return target


def fetch(rows: Rows, ids: Array) -> Block:
    """The rows with these sorted ids, in a block of their own. Elsewhere, this is a pass."""
    if (block := rows.in_memory()) is not None:
        return block.select(block.ids.searchsorted(ids)).detach()
    return Block.join(rows.reduce(partial(_with_ids, ids), operator.add)).detach()


def fingerprints(block: Block) -> Array:
    """The rows' places along one fixed line in general position."""
    return block.products(np.random.default_rng(0).standard_normal(block.X.shape[1]))


def _fingerprint_list(block: Block) -> list[Array]:
    return [fingerprints(block)]


def _with_ids(ids: Array, block: Block) -> list[Block]:
    return [block.select(np.flatnonzero(np.isin(block.ids, ids))).detach()]


def _survey(kernel: Kernel, probes: Block | None, block: Block) -> list[tuple]:
    diagonal, sizes, largest_term = np.empty(len(block)), np.zeros(len(block)), 0.0
    left = None if probes is None else kernel.prepare(probes)
    with kernel.threads(block.X.shape[1]):
        for run, right in kernel.tiles(block, TILE_SIDE):
            diagonal[run] = kernel.diagonal(right)
            largest_term = max(largest_term, right.terms.max())
            if left is not None:
                sizes[run] = np.abs(kernel.matrix(left, right)).max(axis=0)
    return [(block.ids, block.side, diagonal, np.maximum(sizes, np.abs(diagonal)), largest_term)]


def _expanded(kernel: Kernel, centers: Block, coefficients: Array, block: Block) -> list[Array]:
    return [kernel.expand(centers, coefficients, block)]
