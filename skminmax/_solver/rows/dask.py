"""Rows in a Dask array. Importing this module imports Dask, so the package does not do it.

A pass is one task for each chunk, and a tree of merges whose root alone reaches the client.
"""

from __future__ import annotations

import copy
import dataclasses
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any
from uuid import uuid4

import dask
import dask.array as da
import numpy as np

from ..arrays import Array, Matrix
from ..kernels.passes import limit_threads
from .base import Relabel, ResultTooLarge, Rows, T, sample_block, spread
from .block import Block
from .memory import MemoryRows, readable, relabelled

FAN_IN = 8  # results that one task merges
SAMPLED_CHUNKS = 4


@dataclasses.dataclass
class Tally:
    """The rows of the user's collections that were computed, for whatever purpose."""

    rows: int = 0


class DaskRows(Rows):
    """Rows that are computed anew for each pass, on whichever scheduler is active.

    A chunk is computed whole, however few of its rows are in play, and so it counts whole.

    Parameters
    ----------
    X : Dask array
        With chunks of known size and full width, each a real array or a canonical CSR matrix.
    side : dict of Dask arrays
        Whose chunks have the same rows as those of `X`, and full width.
    tally : Tally
        Shared by all views of these rows.
    side_is_free : bool
        Whether the side arrays are at hand, so that reading them alone does not count.
    """

    def __init__(self, X: Any, side: dict[str, Any], tally: Tally, side_is_free: bool) -> None:
        self._X, self._side, self._tally, self._side_is_free = X, side, tally, side_is_free
        self._lengths = np.array(X.chunks[0], dtype=np.int64)
        self._starts = np.cumsum(self._lengths) - self._lengths
        self._in_play = self._lengths
        self._relabels: tuple[Relabel, ...] = ()
        self._blank = {name: np.zeros((0, *a.shape[1:]), a.dtype) for name, a in side.items()}
        self._landmarks: Array | None = None
        self._byte_limit: int | None = None
        self.n_rows, self.n_features = map(int, X.shape)

    @property
    def rows_per_pass(self) -> int:
        return int(self._X.shape[0])

    def reduce(self, task: Callable[[Block], T], merge: Callable[[T, T], T]) -> T:
        return self._sweep(partial(_in_runs, task, merge), merge, np.flatnonzero(self._in_play))

    def reduce_side(self, task: Callable[[Block], T], merge: Callable[[T, T], T]) -> T:
        return self._sweep(task, merge, np.flatnonzero(self._in_play), features=False)

    def derive(self, relabel: Relabel) -> DaskRows:
        view = copy.copy(self)
        view._relabels, view.rows_read = (*self._relabels, relabel), 0
        keep, view._blank = relabel(self._blank)
        if keep is not None:
            view._in_play = np.zeros_like(self._lengths)
            view._in_play[self._in_play > 0] = view._sweep(
                _count, operator.add, np.flatnonzero(self._in_play), features=False
            )
            view.n_rows = int(view._in_play.sum())
        return view

    def sample(self, count: int, by: str | None = None) -> Block:
        """Rows from a few chunks. With `by`, that takes a whole pass unless `classes` was called.

        After that call, `by` and the rows that a view keeps must depend on the class alone.
        """
        chunks = self._spread_chunks(count)
        if by is not None:
            others = np.flatnonzero(self._in_play) if self._landmarks is None else self._landmarks
            chunks = np.union1d(chunks, others[self._in_play[others] > 0])
        task, merge = partial(_sample, count, by), partial(_join_samples, count, by)
        return sample_block(self._sweep(task, merge, chunks), count, by).detach()

    def classes(self, name: str, limit: int) -> Array:
        values, ids = self._first_of_each(name, limit)
        self._landmarks = self._chunks_of(ids)
        return values

    def side_at(self, name: str, ids: Array) -> Array:
        if not len(ids):
            return self._blank[name]
        ids, back = np.unique(ids, return_inverse=True)
        chunks, firsts = np.unique(self._chunks_of(ids), return_index=True)
        picks = dict(zip(chunks.tolist(), np.split(ids, firsts[1:]), strict=True))
        parts = self._sweep(partial(_values, name), operator.add, chunks, False, picks)
        return np.concatenate(parts)[back]

    @contextmanager
    def sending_at_most(self, n_bytes: int) -> Iterator[None]:
        self._byte_limit = n_bytes
        try:
            yield
        finally:
            self._byte_limit = None

    def _chunks_of(self, ids: Array) -> Array:
        return np.searchsorted(self._starts + self._lengths, ids, side="right")

    def _spread_chunks(self, count: int) -> Array:
        """A few chunks from all over the data, with `count` rows in play if there are as many."""
        ends, wanted = np.cumsum(self._in_play), min(count, SAMPLED_CHUNKS)
        while True:
            chunks = np.unique(np.searchsorted(ends, spread(self.n_rows, wanted), side="right"))
            if self._in_play[chunks].sum() >= min(count, self.n_rows):
                return chunks
            wanted *= 2

    def _places(self, picks: dict[int, Array]) -> Any:
        """A Dask array whose chunks are the places of the rows' chunks."""
        name = f"skminmax-place-{uuid4().hex}"
        runs = enumerate(zip(self._starts.tolist(), self._lengths.tolist(), strict=True))
        graph = {(name, at): _Place(*run, picks.get(at)) for at, run in runs}
        return da.Array(graph, name, self._X.chunks[:1], meta=np.empty(0, dtype=object))

    def _sweep(
        self,
        task: Callable[[Block], T],
        merge: Callable[[T, T], T],
        chunks: Array,
        features: bool = True,
        picks: dict[int, Array] | None = None,
    ) -> T:
        """Run `task` on these chunks, or on their rows with the ids in `picks`, and merge."""
        if features or not self._side_is_free:
            read = int(self._lengths[chunks].sum())
            self.rows_read += read
            self._tally.rows += read
        arguments = [self._places(picks or {}), "i"]
        arguments += [self._X, "ij"] if features else [None, None]
        for array in self._side.values():
            arguments += [array, "ij"[: array.ndim]]
        wide = features or any(array.ndim == 2 for array in self._side.values())
        # A blockwise layer fuses with those that make a chunk, so that the chunk never moves.
        results = da.blockwise(
            partial(_run_chunk, task, tuple(self._side), self._relabels, self._byte_limit),
            "ij" if wide else "i",
            *arguments,
            name=f"skminmax-pass-{uuid4().hex}",
            align_arrays=False,
            meta=np.empty((0,) * (1 + wide), dtype=object),
        )
        parts = list(results.to_delayed().ravel()[chunks])
        merged = dask.delayed(
            partial(_run_merge, merge, self._byte_limit),
            name=f"skminmax-merge-{uuid4().hex}",
            pure=False,
            traverse=False,
        )
        while len(parts) > 1:
            parts = [merged(*parts[at : at + FAN_IN]) for at in range(0, len(parts), FAN_IN)]
        result = parts[0].compute()
        if isinstance(result, ResultTooLarge):
            raise result
        # Arrays off the wire may be read-only or unaligned, and others are views of a whole chunk.
        return copy.deepcopy(result)


@contextmanager
def one_thread() -> Iterator[None]:
    """Dask runs a task on each core already."""
    before = limit_threads(1)
    try:
        yield
    finally:
        limit_threads(before)


class _Place:
    """Where a chunk lies among all the rows, and the ids to take from it unless all are wanted."""

    def __init__(self, start: int, length: int, ids: Array | None) -> None:
        self.start, self.length, self.ids = start, length, ids


def _run_chunk(
    task: Callable[[Block], Any],
    names: tuple[str, ...],
    relabels: tuple[Relabel, ...],
    byte_limit: int | None,
    place: _Place,
    X: Matrix | None,
    *side: Array,
) -> Any:
    X = np.empty((place.length, 0)) if X is None else X
    for array in (X, *side):
        if array.shape[0] != place.length:
            raise ValueError(
                f"A Dask chunk has {array.shape[0]} rows where {place.length} were expected. The "
                "collection must declare its true chunks, and give the same rows every time that "
                "it is computed. If it cannot, persist it or write it to disk first."
            )
    block = Block(X, None, place.start, dict(zip(names, side, strict=True)))
    if place.ids is not None:
        block = block.select(place.ids - place.start)
    for relabel in relabels:
        block = relabelled(block, relabel)
    with one_thread():
        return _for_sending(task(block), byte_limit)


def _run_merge(merge: Callable[[Any, Any], Any], byte_limit: int | None, *parts: Any) -> Any:
    if any(isinstance(part, ResultTooLarge) for part in parts):
        return ResultTooLarge()
    with one_thread():
        return _for_sending(reduce(merge, parts), byte_limit)


def _for_sending(result: Any, byte_limit: int | None) -> Any:
    # The error is returned, since a cluster would log one that is raised as a failure.
    if byte_limit is not None and _array_bytes(result) > byte_limit:
        return ResultTooLarge()
    return _detached(result)


def _array_bytes(value: Any) -> int:
    if isinstance(value, list | tuple):
        return sum(map(_array_bytes, value))
    return value.nbytes if isinstance(value, np.ndarray) else 0


def _detached(value: Any) -> Any:
    """The same value, with every block in it cut loose from the chunk that it came from."""
    if isinstance(value, Block):
        return value.detach()
    if isinstance(value, list | tuple):
        return getattr(value, "_make", type(value))(map(_detached, value))
    if isinstance(value, dict):
        return {key: _detached(item) for key, item in value.items()}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = copy.copy(value)
        for field in dataclasses.fields(value):
            object.__setattr__(value, field.name, _detached(getattr(value, field.name)))
    return value


def _in_runs(task: Callable[[Block], T], merge: Callable[[T, T], T], block: Block) -> T:
    return MemoryRows(block).reduce(task, merge)


def _count(block: Block) -> list[int]:
    return [len(block)]


def _values(name: str, block: Block) -> list[Array]:
    return [block.side[name]]


def _sample(count: int, by: str | None, block: Block) -> Block:
    return readable(sample_block(block, count, by))


def _join_samples(count: int, by: str | None, first: Block, second: Block) -> Block:
    return sample_block(Block.join([first, second]), SAMPLED_CHUNKS * count, by)
