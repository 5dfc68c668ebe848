"""From Dask data frames to Dask arrays whose rows stay paired, and in one order.

A merge, a sort, `set_index` or a large groupby shuffles rows. Dask optimises each selection of
columns into a shuffle of its own, and a shuffle through the disk leaves the rows of a partition in
the order in which they happened to arrive. So a frame that may reorder rows is not optimised, which
lets X and y share its shuffle, and that shuffle's partitions are put in a fixed order.
"""

import math
from collections.abc import Callable
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

# Steps that keep rows in order however they are optimised. An unknown step is taken not to.
ORDERLY_STEPS = {"IO", "Elemwise", "Filter", "DropnaFrame"}
DISK_SHUFFLE = "diskshuffle-"
SHUFFLES = (DISK_SHUFFLE, "taskshuffle-", "simpleshuffle-", "p2pshuffle-", "hashjoinp2p-")
UNPAIRED = (
    "The rows of X cannot be paired with those of y or the weights: a merge, sort, shuffle, "
    "set_index or groupby in Dask has reordered them separately. Pass columns of one Dask data "
    "frame, as in fit(frame[features], frame['y']). To convert, compute or persist them first, "
    "persist the whole frame or write it to disk, and take the columns from the result."
)


def frame_as_array(frame: Any, convert: Callable[[Any], Any]) -> Any:
    """The partitions of a frame or a series, converted, as chunks of unknown length."""
    from dask.dataframe.utils import make_meta

    blank = np.asarray(make_meta(frame))
    if all(ORDERLY_STEPS & kinds for kinds in _steps(frame)):
        frame = frame.optimize()
    name, rest, keys = f"skminmax-frame-{uuid4().hex}", blank.shape[1:], frame.__dask_keys__()
    graph = dict(frame.__dask_graph__())
    graph.update({(name, at, *[0] * len(rest)): (convert, key) for at, key in enumerate(keys)})
    chunks = (math.nan,) * len(keys), *((width,) for width in rest)
    return da.Array(graph, name, chunks, meta=blank)


def shuffles(collection: Any) -> set[str]:
    """The names of the data frame shuffles that a collection goes through."""
    graph = collection.__dask_graph__()
    layers = _materialized(graph).values() if isinstance(graph, HighLevelGraph) else [graph]
    return {key[0] for layer in layers for key in layer if _is_from(SHUFFLES, key)}


def in_fixed_order(array: Any) -> Any:
    """The array, with the same order of rows whenever it is computed."""
    if not any(name.startswith(DISK_SHUFFLE) for name in shuffles(array)):
        return array
    graph = array.__dask_graph__()
    layers = dict(graph.layers)
    for name, layer in _materialized(graph).items():
        tasks = {
            key: (_by_content, task) if _is_from(DISK_SHUFFLE, key) else task
            for key, task in layer.items()
        }
        layers[name] = MaterializedLayer(tasks, layer.annotations)
    graph = HighLevelGraph(layers, graph.dependencies)
    return da.Array(graph, array.name, array.chunks, meta=array._meta)


def refuse_permuted(X: Any, values: Any) -> None:
    """Frames that were persisted apart have lost their history, but their indices may tell."""
    if not all(hasattr(frame, "to_dask_array") and frame.ndim for frame in (X, values)):
        return
    persisted = all(any("FromGraph" in kinds for kinds in _steps(frame)) for frame in (X, values))
    if persisted and X.npartitions == values.npartitions:
        import dask

        indices = (frame.index.to_delayed() for frame in (X, values))
        if any(dask.compute(*map(dask.delayed(_is_permutation), *indices))):
            raise ValueError(UNPAIRED)


def _steps(frame: Any) -> list[set[str]]:
    """For each step of a frame's expression, the names of its class and of that one's bases."""
    return [{kind.__name__ for kind in type(step).__mro__} for step in frame.expr.walk()]


def _materialized(graph: HighLevelGraph) -> dict[str, Any]:
    return {name: layer for name, layer in graph.layers.items() if layer.is_materialized()}


def _is_from(prefixes: str | tuple[str, ...], key: Any) -> bool:
    return isinstance(key, tuple) and str(key[0]).startswith(prefixes)


def _hashes(values: Any) -> np.ndarray:
    from pandas.util import hash_pandas_object

    return hash_pandas_object(values, categorize=False).to_numpy()


def _by_content(partition: Any) -> Any:
    return partition.iloc[np.argsort(_hashes(partition))]


def _is_permutation(first: Any, second: Any) -> bool:
    if first.equals(second):
        return False
    return np.array_equal(np.sort(_hashes(first)), np.sort(_hashes(second)))
