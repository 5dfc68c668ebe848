"""Problems that are a convex quadratic plus maxima of linear functions."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Matrix, stack_rows
from ..problem import Certifier, Problem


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
        return self.slopes @ x + self.offsets

    def select(self, mask: Array) -> Cuts:
        if mask.all():
            return self
        at = np.flatnonzero(mask)
        return Cuts(self.keys[at], self.slopes[at], self.offsets[at], self.groups[at])

    def join(self, other: Cuts) -> Cuts:
        return Cuts(
            np.concatenate([self.keys, other.keys]),
            stack_rows([self.slopes, other.slopes]),
            np.concatenate([self.offsets, other.offsets]),
            np.concatenate([self.groups, other.groups]),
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
    """

    n_groups: int = 1
    n_functions: int
    curvature: float | Array = 1.0

    @abstractmethod
    def first_cuts(self, count: int) -> Cuts:
        """About `count` cuts to start from, with one in each group at least."""

    @abstractmethod
    def scan(self, x: Array, count: int) -> Cuts:
        """Do what `evaluate` does, and return about `count` cuts, the highest at `x` included."""

    def evaluate(self, x: Array) -> None:
        self.scan(x, 1)

    def certify_cuts(self, support: Cuts, weights: Array) -> None:
        """`certify`, for an oracle that has the cuts at hand."""
        slope, offset = weights @ support.slopes, float(weights @ support.offsets)
        self.certify(support.keys, weights, slope, offset)
