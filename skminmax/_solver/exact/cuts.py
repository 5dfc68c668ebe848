"""Problems that are a convex quadratic plus maxima of linear functions."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from ..data.arrays import Array, Matrix, combine, multiply, take_rows
from ..protocols import Certifier, Problem


@dataclass(frozen=True)
class Cuts:
    """The linear functions ``slopes @ x + offsets``, each with a unique key and a group."""

    keys: Array
    slopes: Matrix
    offsets: Array
    groups: Array

    @classmethod
    def in_one_group(cls, keys: Array, slopes: Matrix, offsets: Array) -> Cuts:
        return cls(keys, slopes, offsets, np.zeros(len(keys), dtype=np.int8))

    def __len__(self) -> int:
        return len(self.keys)

    def values(self, x: Array) -> Array:
        return multiply(self.slopes, x) + self.offsets

    def select(self, mask: Array) -> Cuts:
        if mask.all():
            return self
        at = np.flatnonzero(mask)
        return Cuts(self.keys[at], take_rows(self.slopes, at), self.offsets[at], self.groups[at])

    def join(self, other: Cuts, keep: Array | None = None) -> Cuts:
        """These cuts, or those in the mask `keep`, and then the others."""
        at = np.arange(len(self)) if keep is None else np.flatnonzero(keep)
        return Cuts(
            np.concatenate([self.keys[at], other.keys]),
            take_rows(self.slopes, at, other.slopes),
            np.concatenate([self.offsets[at], other.offsets]),
            np.concatenate([self.groups[at], other.groups]),
        )


class Polyhedral(Problem, Certifier):
    """``curvature @ x**2 / 2`` plus, for each group, the largest of its linear functions.

    Attributes
    ----------
    n_groups : int
        0, 1 or 2. A cut in group -1 is the constraint that its value be at most 0.
    n_functions : int
        About how many linear functions there are.
    curvature : float, or one per coordinate
        It may be 0, if any set of cuts that holds the first ones is bounded below.
    brakes : tuple of float
        Curvatures, relative to the function's own scale, that hold back the first few steps where
        `curvature` is 0. The minimiser of a few cuts lies far off, and takes many pivots to find.
    held : array
        The sorted keys of the cuts that the model has already. `scan` need not build those.
    """

    n_groups: int = 1
    n_functions: int
    curvature: float | Array = 1.0
    brakes: tuple[float, ...] = ()
    held: Array = np.zeros(0, dtype=np.int64)

    @property
    def batch(self) -> int:
        """How many cuts cost less to solve on than to find."""
        return min(self.n_functions // 100, 1024)

    @abstractmethod
    def first_cuts(self, count: int) -> Cuts:
        """About `count` cuts to start from, with one in each group at least."""

    @abstractmethod
    def scan(self, x: Array, count: int) -> Cuts:
        """Do what `evaluate` does, and return about `count` cuts, the highest at `x` included."""

    def evaluate(self, x: Array) -> None:
        self.scan(x, 1)

    def is_new(self, keys: Array) -> Array:
        """Which of these keys are not `held`."""
        return self.held.searchsorted(keys) == self.held.searchsorted(keys, "right")

    def certify_cuts(self, support: Cuts, weights: Array) -> None:
        """`certify`, for an oracle that has the cuts at hand. Some may have no weight."""
        slope, offset = combine(weights, support.slopes), float((weights * support.offsets).sum())
        self.certify(support.keys[weights > 0], weights[weights > 0], slope, offset)
