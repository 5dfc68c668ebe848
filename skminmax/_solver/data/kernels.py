"""Kernels k(x, z), computed in blocks between two sets of rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..native.passes import limit_threads, thread_count
from .arrays import EPSILON, Array, Matrix, to_dense
from .block import Block
from .frame import reject_non_finite
from .polling import poll

TILE_ENTRIES = 2**21  # kernel values, or dense features, that are held at a time
TILE_SIDE = 1024  # rows that keep BLAS near its peak


@dataclass(frozen=True)
class Points:
    """Rows that a kernel has made ready: its `features` of them, and a term for each."""

    block: Block
    features: Matrix
    terms: Array

    def __len__(self) -> int:
        return len(self.terms)

    def select(self, positions: Array) -> Points:
        return Points(self.block.select(positions), self.features[positions], self.terms[positions])


class Kernel(ABC):
    """A function k(x, z). Instances never change, and may be sent to other processes.

    Attributes
    ----------
    noise : float
        What rounding may move k(x, z) by, relative to ``sqrt(k(x, x) k(z, z))``.
    is_definite : bool
        Whether the kernel is known to be positive semidefinite. Any other has to be checked.
    advice : str
        What to do if the kernel matrix is too near to singular for float64.
    """

    noise: float = 2 * EPSILON
    is_definite: bool = False
    dtype: type = np.float64
    advice: str = "The kernel matrix is nearly singular in float64."

    @abstractmethod
    def prepare(self, block: Block) -> Points:
        """The rows in the form that `matrix` takes."""

    @abstractmethod
    def matrix(self, left: Points, right: Points) -> Array:
        """k(left, right) in C order. Neither is empty, and `left` holds training rows."""

    @abstractmethod
    def diagonal(self, points: Points) -> Array:
        """k(x, x) for each row."""

    def single(self) -> Kernel | None:
        """The same kernel in single precision, if it has such a form."""
        return None

    def is_cheap(self, n_features: int) -> bool:
        """Whether to compute a value costs about as little as to store it."""
        return False

    def threads(self, n_features: int) -> AbstractContextManager[None]:
        """The context in which to compute many blocks."""
        return beside_blas()

    def tiles(self, block: Block, height: int) -> Iterator[tuple[slice, Points]]:
        """The rows in runs, so short that their kernel values with `height` others stay small."""
        first = 0
        for run in block.split(max(1, TILE_ENTRIES // max(height, self.width(block)))):
            poll()
            yield slice(first, first + len(run)), self.prepare(run)
            first += len(run)

    def expand(self, centers: Block, coefficients: Array, block: Block) -> Array:
        """``k(block, centers) @ coefficients``, for a vector or a matrix, in bounded memory."""
        out = np.zeros((len(block), *coefficients.shape[1:]))
        height = self.height(centers)
        with self.threads(block.X.shape[1]):
            for first in range(0, len(centers), height):
                some = np.arange(first, min(first + height, len(centers)))
                left = self.prepare(centers.select(some))
                for run, right in self.tiles(block, len(some)):
                    out[run] += self.products(left, coefficients[some], right)
        return out

    def diagonal_of(self, block: Block) -> Array:
        return np.concatenate([self.diagonal(points) for _, points in self.tiles(block, 1)])

    def portable(self, block: Block) -> Block:
        """As little of these training rows as other processes need."""
        return block.detach()

    def height(self, block: Block) -> int:
        """How many of these training rows to have on the left of a tile."""
        return max(1, min(TILE_SIDE, 4 * TILE_ENTRIES // max(1, self.width(block))))

    def products(self, left: Points, coefficients: Array, right: Points) -> Array:
        """``matrix(left, right).T @ coefficients``"""
        return weighted_sum(coefficients, self.matrix(left, right))

    def width(self, block: Block) -> int:
        """The entries that `prepare` holds for each row."""
        return block.X.nnz // max(1, block.X.shape[0]) if block.sparse else block.X.shape[1]


@dataclass(frozen=True)
class UserKernel(Kernel):
    """A function of two float64 matrices, called as `SVC` calls it: training rows come second."""

    function: Callable[[Matrix, Matrix], Any]
    noise = 8 * EPSILON
    DIAGONAL_RUN = 128  # rows: a call costs their square, and has an overhead

    def prepare(self, block: Block) -> Points:
        features = block.matrix()
        if not np.isfinite(features.data if block.sparse else features).all():
            reject_non_finite(block)
        if block.sparse:  # built from its parts, it gets the 32-bit indices that some need
            parts = features.data, features.indices, features.indptr
            features = sp.csr_matrix(parts, shape=features.shape)
        return Points(block, features, np.zeros(len(block)))

    def matrix(self, left: Points, right: Points) -> Array:
        return np.array(self._call(right.features, left.features).T, order="C")

    def diagonal(self, points: Points) -> Array:
        firsts = range(0, len(points), self.DIAGONAL_RUN)
        runs = (points.features[first : first + self.DIAGONAL_RUN] for first in firsts)
        return np.concatenate([self._call(run, run).diagonal().copy() for run in runs])

    def _call(self, X: Matrix, Z: Matrix) -> Array:
        values = np.asarray(to_dense(self.function(X, Z)))
        shape = X.shape[0], Z.shape[0]
        if values.shape != shape or values.dtype.kind not in "biuf":
            raise ValueError(
                f"kernel(X, Z) must return real numbers of shape (len(X), len(Z)) = {shape}, "
                f"got {values.dtype} of shape {values.shape}."
            )
        if not np.isfinite(values).all():
            raise ValueError("kernel(X, Z) returned NaN or infinity.")
        return values.astype(np.float64, copy=False)


class Precomputed(Kernel):
    """Each row holds its own kernel values, and a training row's id is its column."""

    def prepare(self, block: Block) -> Points:
        return Points(block, block.ids, np.zeros(len(block)))

    def matrix(self, left: Points, right: Points) -> Array:
        X, index = right.block.X, right.block.index
        if right.block.sparse:
            values = (X if index is None else X[index])[:, left.features].toarray()
        else:
            values = X[:, left.features] if index is None else X[np.ix_(index, left.features)]
        return np.array(values.T, dtype=np.float64, order="C")

    def diagonal(self, points: Points) -> Array:
        X, index = points.block.X, points.block.index
        rows = np.arange(len(points)) if index is None else index
        return np.asarray(to_dense(X[rows, points.features]), dtype=np.float64).ravel()

    def portable(self, block: Block) -> Block:
        return Block(np.empty((len(block), 0)), None, block.ids)

    def width(self, block: Block) -> int:
        return 1


@contextmanager
def beside_blas() -> Iterator[None]:
    """Halve the threads of the compiled loops, where those alternate with threaded BLAS.

    The idle threads of either spin for a while, and two full teams take several times as long.
    """
    before = limit_threads(thread_count(2**40) // 2)
    try:
        yield
    finally:
        limit_threads(before)


def weighted_sum(coefficients: Array, values: Array) -> Array:
    """``values.T @ coefficients``"""
    if coefficients.ndim == 1:
        return np.einsum("i,ij->j", coefficients, values)  # which wakes no threads
    return (sp.csr_array(coefficients.T) @ values).T  # a row counts in few pairs of classes
