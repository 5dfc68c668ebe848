"""The one interface through which the solver reads data."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import TypeAlias, TypeVar

import numpy as np

from .arrays import Array
from .block import Block

T = TypeVar("T")
Side: TypeAlias = dict[str, Array]
Relabel: TypeAlias = Callable[[Side], tuple[Array | None, Side]]


class ResultTooLarge(Exception):
    """A pass would have returned more than `Rows.sending_at_most` allows."""


class Rows(ABC):
    """The rows of a data set, wherever they are stored.

    Tasks may run in other processes. They must be pure, close over small values only, and
    return small values. A storage that sends results calls `detach` on every block in them.
    A merge must be associative, since results may be merged in a tree.

    Attributes
    ----------
    n_rows, n_features : int
        The number of rows in play, and their length.
    rows_read : int
        How many rows have been read so far. Passes and samples count themselves, and any other
        access goes through `read` or `count_reads`.
    """

    n_rows: int
    n_features: int
    rows_read: int = 0

    @property
    def passes(self) -> float:
        return self.rows_read / self.rows_per_pass

    @property
    def rows_per_pass(self) -> int:
        """More than `n_rows` if the storage cannot skip the rows that are not in play."""
        return self.n_rows

    def read(self, block: Block) -> Block:
        """Hand back some of these rows, counted, for a caller that is about to read them."""
        self.count_reads(len(block))
        return block

    def count_reads(self, n_rows: int) -> None:
        """For the compiled loops, which pick their own rows."""
        self.rows_read += n_rows

    def branch(self) -> Rows:
        """The same rows with a count of their own, which goes on from the reads so far."""
        return copy.copy(self)

    @abstractmethod
    def reduce(self, task: Callable[[Block], T], merge: Callable[[T, T], T]) -> T:
        """One pass: run `task` on every block, none of them empty, and merge results in order."""

    @abstractmethod
    def reduce_side(self, task: Callable[[Block], T], merge: Callable[[T, T], T]) -> T:
        """`reduce` for a task that reads only the side arrays and the ids, which spares X."""

    @abstractmethod
    def derive(self, relabel: Relabel) -> Rows:
        """A view with other side arrays and perhaps fewer rows, whose `rows_read` starts at 0.

        `relabel` maps a block's side arrays to a mask of the rows to keep (None for all) and to
        the new side arrays, which still have an entry for every row. Ids stay as they are.
        It may be tried on no rows, and if its mask is None then, it must always be.
        """

    @abstractmethod
    def sample(self, count: int, by: str | None = None) -> Block:
        """About `count` rows spread over the data, always the same, and all if there are no more.

        With `by`, that many for each distinct value of this side array.
        """

    @abstractmethod
    def side_at(self, name: str, ids: Array) -> Array:
        """The entries of a side array for the rows with these ids, which are in play."""

    def classes(self, name: str, limit: int) -> Array:
        """The sorted distinct values of a side array, or `limit` of them if there are more."""
        return self._first_of_each(name, limit)[0]

    def sending_at_most(self, n_bytes: int) -> AbstractContextManager[None]:
        """A context in which a pass raises `ResultTooLarge` rather than send more in arrays."""
        return nullcontext()

    def in_memory(self) -> Block | None:
        """All the rows as one block with random access, if the storage allows that."""
        return None

    def random_access(self) -> Block:
        """`in_memory`, for the stochastic oracle, which cannot do without."""
        block = self.in_memory()
        if block is None:
            raise ValueError(
                "The stochastic oracle needs random access to float32 or float64 rows on this "
                "machine. Use oracle='exact', which streams."
            )
        return block

    def _first_of_each(self, name: str, limit: int) -> tuple[Array, Array]:
        """`classes`, and the id of the first row that has each."""
        return self.reduce_side(partial(_distinct, name, limit), partial(_unite, limit))


def add_parts(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
    """The merge for a task that returns several sums."""
    return tuple(a + b for a, b in zip(first, second, strict=True))


def spread(n: int, count: int) -> Array:
    """One position from each of `count` equal runs of range(n), at offsets with no period."""
    if count >= n:
        return np.arange(n)
    edges = np.arange(count + 1, dtype=np.int64) * n // count
    golden = np.arange(count) * 0.6180339887498949 % 1
    return edges[:-1] + (golden * np.diff(edges)).astype(np.int64)


def sample_block(block: Block, count: int, by: str | None = None) -> Block:
    """`Rows.sample` of one block."""
    if by is None:
        return block if count >= len(block) else block.select(spread(len(block), count))
    labels = block.side[by]
    chosen, left = [], np.ones(len(labels), dtype=bool)
    while left.any():
        same = labels == labels[left.argmax()]
        members = np.flatnonzero(same)
        chosen.append(members[spread(len(members), count)])
        left &= ~same
    return block.select(np.sort(np.concatenate(chosen)))


def _distinct(name: str, limit: int, block: Block) -> tuple[Array, Array]:
    values, positions = np.unique(block.side[name], return_index=True)
    return values[:limit].copy(), block.select(positions[:limit]).ids


def _unite(limit: int, *parts: tuple[Array, Array]) -> tuple[Array, Array]:
    values, ids = map(np.concatenate, zip(*parts, strict=True))
    values, positions = np.unique(values, return_index=True)
    return values[:limit], ids[positions[:limit]]
