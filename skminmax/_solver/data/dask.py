"""Rows in a Dask array. Importing this module imports Dask, so the package does not do it.

A pass is one task for each chunk, and a tree of merges whose root alone reaches the client.
"""

from __future__ import annotations

import copy
import dataclasses
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial, reduce
from typing import Any
from uuid import uuid4

import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.optimization import cull

from ..native.passes import limit_threads
from .arrays import Array, Matrix
from .block import Block
from .in_memory import MemoryRows, readable, relabelled
from .polling import poll
from .rows import Relabel, ResultTooLarge, Rows, T, sample_block, spread

POLL_SECONDS = 0.1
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
        # Optimised together and once, so that a chunk that X and y share is computed once in a
        # pass, and a key means the same task in every pass.
        arrays = X, *side.values()
        keys = [list(flatten(array.__dask_keys__())) for array in arrays]
        graph = HighLevelGraph.merge(*(array.__dask_graph__() for array in arrays))
        # The optimiser would drop annotations, such as the workers on which a chunk can be read.
        self._annotated = graph if any(a.annotations for a in graph.layers.values()) else None
        # It also drops the futures of persisted chunks, which a pass has to name.
        stored = [layer for layer in graph.layers.values() if layer.is_materialized()]
        self._graph = {key: value for layer in stored for key, value in layer.items()}
        self._graph.update(self._annotated or X.__dask_optimize__(graph, keys))
        self._keys = list(zip(*keys, strict=True))
        self._X, self._tally, self._side_is_free = X, tally, side_is_free
        self._lengths = np.array(X.chunks[0], dtype=np.int64)
        self._starts = np.cumsum(self._lengths) - self._lengths
        self._in_play = self._lengths
        self._names = tuple(side)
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
            self.count_reads(read)
            self._tally.rows += read
        name, graph = f"skminmax-pass-{uuid4().hex}", dict(self._graph)
        plan = _Plan(task, merge, self._names, self._relabels, features, self._byte_limit)
        keys: list[Any] = []
        for at in chunks.tolist():
            place = int(self._starts[at]), int(self._lengths[at]), picks[at] if picks else None
            keys.append((name, at))
            graph[keys[-1]] = (partial(plan.read, *place), *self._keys[at][not features :])
        name = f"skminmax-merge-{uuid4().hex}"
        while len(keys) > 1:
            groups, keys = [keys[at : at + FAN_IN] for at in range(0, len(keys), FAN_IN)], []
            for group in groups:
                keys.append((name, len(graph)))
                graph[keys[-1]] = (plan.combine, *group)
        tasks = cull(graph, keys)[0]
        if self._annotated is not None:
            tasks = _in_layers(tasks, self._annotated)
        result = _compute(get_scheduler(collections=[self._X]), tasks, keys[0])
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


@dataclasses.dataclass(frozen=True, eq=False)
class _Plan:
    """What the workers do in one pass. `names` are those of the side arrays before `relabels`."""

    task: Callable[[Block], Any]
    merge: Callable[[Any, Any], Any]
    names: tuple[str, ...]
    relabels: tuple[Relabel, ...]
    features: bool
    byte_limit: int | None

    def read(self, start: int, length: int, ids: Array | None, *arrays: Matrix) -> Any:
        """Run the task on one chunk, or on its rows with these ids."""
        X, *side = arrays if self.features else (np.empty((length, 0)), *arrays)
        for array in arrays:
            if array.shape[0] != length:
                raise ValueError(
                    f"A Dask chunk has {array.shape[0]} rows where {length} were expected. The "
                    "collection must declare its true chunks, and give the same rows every time "
                    "that it is computed. If it cannot, persist it or write it to disk first."
                )
        block = Block(X, None, start, dict(zip(self.names, side, strict=True)))
        block = block if ids is None else block.select(ids - start)
        with one_thread():
            return self._for_sending(self.task(reduce(relabelled, self.relabels, block)))

    def combine(self, *parts: Any) -> Any:
        if any(isinstance(part, ResultTooLarge) for part in parts):
            return ResultTooLarge()
        with one_thread():
            return self._for_sending(reduce(self.merge, parts))

    def _for_sending(self, result: Any) -> Any:
        # The error is returned, since a cluster would log one that is raised as a failure.
        if self.byte_limit is not None and _array_bytes(result) > self.byte_limit:
            return ResultTooLarge()
        return _detached(result)


def _in_layers(tasks: dict[Any, Any], source: HighLevelGraph) -> HighLevelGraph:
    """The tasks of a pass in the layers of `source`, with their annotations, and in one more."""
    layers, name = {}, f"skminmax-tasks-{uuid4().hex}"
    for label, layer in source.layers.items():
        own = {key: tasks.pop(key) for key in layer if key in tasks}
        layers[label] = MaterializedLayer(own, layer.annotations)
    layers[name] = MaterializedLayer(tasks)
    return HighLevelGraph(layers, {**source.dependencies, name: set(source.layers)})


def _compute(get: Callable[..., Any], graph: Any, key: Any) -> Any:
    """The value of one key, with polls in the meantime. A poll that raises ends the work."""
    if not hasattr(getattr(get, "__self__", None), "gather"):
        after_each_task = None, None, None, lambda *_: poll(), None
        return get(graph, [key], callbacks=[*Callback.active, after_each_task])[0]
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        pass
    else:  # within a task, where only a blocking call frees the worker's thread
        return get(graph, [key])[0]
    (future,) = get(graph, [key], sync=False)
    try:
        while not future.done():
            poll()
            with suppress(TimeoutError):
                future.exception(POLL_SECONDS)  # which waits, and fetches no result
        return future.client.gather(future)
    finally:
        future.release()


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
