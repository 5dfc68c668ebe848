"""An X that is a Dask array or data frame. This module is imported only when one arrives."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
import scipy.sparse as sp

from .._solver import Result
from .._solver.data import Block, Side
from .._solver.data.arrays import Array, Matrix
from .._solver.data.dask import DaskRows, Tally, one_thread
from .dask_frames import UNPAIRED, frame_as_array, in_fixed_order, refuse_permuted, shuffles
from .inputs import as_matrix, check_length, is_dask, is_pydata_sparse, refuse_times
from .table import Check, Table, map_runs


class DaskTable(Table):
    """Side arrays and outputs have the chunks of X. Each chunk is checked as it is read."""

    is_lazy = True

    def __init__(self, X: Any, estimator: Any) -> None:
        self._tally, self._side_is_free = Tally(), True
        array = _as_array(X, "X", _as_readable)
        if array.ndim != 2:
            raise ValueError(
                f"Expected a 2D array, got a {array.ndim}D Dask collection. Reshape your data to "
                "have a row for each sample."
            )
        self._source, self._shuffles = X, shuffles(array)
        array = self._full_width(array)
        self.header = np.empty((0, array.shape[1]))
        if hasattr(X, "columns"):
            from dask.dataframe.utils import make_meta

            self.header = make_meta(X)
            refuse_times(self.header, "X")
        # What the shape and the type decide is refused now, in the words used for any array.
        shape = int(array.shape[0] != 0), array.shape[1]
        as_matrix(np.zeros(shape, array.dtype), estimator=estimator)
        self._X = array.map_blocks(_as_readable, meta=np.empty((0, 0)))

    @property
    def n_rows(self) -> int:
        return int(self._sized_X.shape[0])

    def column(self, values: Any, check: Check) -> Any:
        if isinstance(values, int | float | np.number) and self.n_rows > 1:
            value = check(values, 1)[0]
            return da.full(self.n_rows, value, chunks=self._sized_X.chunks[:1])
        if not is_dask(values):
            if self._shuffles and values is not None:
                raise ValueError(UNPAIRED)
            return _distributed(check(values, self.n_rows), self._sized_X.chunks[0])
        self._side_is_free = False
        array = _as_array(values, "y, sample_weight or residual_scale", np.asarray)
        if shuffles(array) != self._shuffles:
            raise ValueError(UNPAIRED)
        refuse_permuted(self._source, values)
        lengths = self._sized_X.chunks[0]
        if array.ndim not in (1, 2):
            raise ValueError(f"Expected a value or a row for each sample, got shape {array.shape}.")
        array = self._sized(self._full_width(array))
        check_length("a Dask collection that goes with it", array, self.n_rows)
        if array.chunks[0] != lengths:
            array = array.rechunk({0: lengths}, method="tasks")
        blank = check(np.ones((1, *array.shape[1:]), _plain(array.dtype)), 1)[:0]
        array = array if blank.ndim == array.ndim else array[:, 0]
        return array.map_blocks(partial(_checked, check, blank), meta=blank)

    def map(self, function: Callable[[Block], Array]) -> Any:
        with np.errstate(all="ignore"):
            blank = function(Block(np.zeros((1, self._X.shape[1]))))[:0]
        # With `drop_axis`, Dask would concatenate, which its early versions cannot do if sparse.
        columns = blank[:, None] if blank.ndim == 1 else blank
        table = self._X.map_blocks(
            partial(_mapped, function, columns),
            name=f"skminmax-predict-{uuid4().hex}",
            chunks=(self._X.chunks[0], columns.shape[1]),
            meta=columns,
        )
        return table[:, 0] if blank.ndim == 1 else table

    def with_all_passes(self, results: list[Result]) -> list[Result]:
        unseen = self._tally.rows / self.n_rows - sum(result.passes for result in results)
        share = max(unseen, 0.0) / len(results)
        return [replace(result, passes=result.passes + share) for result in results]

    def _all_rows(self, side: Side) -> DaskRows:
        return DaskRows(self._sized_X, side, self._tally, self._side_is_free)

    @cached_property
    def _sized_X(self) -> Any:
        X = self._sized(self._X)
        if not X.shape[0]:
            raise ValueError("Found a Dask collection with 0 sample(s), and 1 is the minimum.")
        return X

    def _sized(self, array: Any) -> Any:
        """The array with known chunks. To find them takes a pass."""
        if not any(map(math.isnan, array.shape)):
            return array
        array = array.copy().compute_chunk_sizes()
        self._tally.rows += array.shape[0]
        return array

    def _full_width(self, array: Any) -> Any:
        if array.ndim == 1:
            return array
        if math.isnan(array.shape[1]):
            array = self._sized(array)
        return array if array.numblocks[1] == 1 else array.rechunk({1: -1}, method="tasks")


def _as_array(collection: Any, name: str, convert: Callable[[Any], Any]) -> Any:
    if isinstance(collection, da.Array):
        return in_fixed_order(collection)
    if hasattr(type(collection), "to_dask_array"):
        return (
            in_fixed_order(frame_as_array(collection, convert)) if collection.ndim else da.ones(())
        )
    raise TypeError(
        f"{name} must be a Dask array, data frame or series, got a lazy "
        f"{type(collection).__name__}. Convert it to one of those, or compute it first."
    )


def _distributed(values: Array, lengths: tuple[int, ...]) -> Any:
    """Values from this process in chunks. A cluster gets them once, and not with every pass."""
    name, rest = f"skminmax-side-{uuid4().hex}", (0,) * (values.ndim - 1)
    edges = pairwise(np.cumsum((0, *lengths)))
    graph = {(name, at, *rest): values[first:last] for at, (first, last) in enumerate(edges)}
    chunks = (lengths, *((width,) for width in values.shape[1:]))
    return da.Array(graph, name, chunks, meta=values[:0]).persist()


def _plain(dtype: np.dtype) -> Any:
    """A type in which a made-up value is valid if the real values can be."""
    return dtype if dtype.kind in "biufcUSO" else np.float64


def _as_readable(chunk: Any) -> Matrix:
    """Real arrays stay as they are, since a pass converts them run by run."""
    if type(chunk) is np.ndarray and chunk.dtype.kind in "biuf":
        return chunk
    if not chunk.shape[0] or chunk.ndim != 2:
        is_sparse = sp.issparse(chunk) or is_pydata_sparse(chunk)
        return sp.csr_array(chunk.shape) if is_sparse else np.zeros(chunk.shape)
    return as_matrix(chunk)


def _checked(check: Check, blank: Array, chunk: Any) -> Array:
    chunk = chunk.todense() if is_pydata_sparse(chunk) else chunk
    return check(chunk, len(chunk)) if len(chunk) else blank


def _mapped(function: Callable[[Block], Array], blank: Array, chunk: Matrix) -> Array:
    with one_thread():
        n = chunk.shape[0]
        return map_runs(function, chunk).reshape(n, -1) if n else blank
