"""Linear functions with keys, which problems find and working sets keep."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .data.arrays import Array, Matrix, column_extents, combine, multiply, take_rows

NO_KEYS = np.zeros(0, dtype=np.int64)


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


@dataclass(frozen=True)
class Keys:
    """Functions that are known by their keys alone, as the rows in a feature space are."""

    keys: Array

    def __len__(self) -> int:
        return len(self.keys)

    def select(self, mask: Array) -> Keys:
        return Keys(self.keys[mask])

    def join(self, other: Keys, keep: Array | None = None) -> Keys:
        return Keys(np.concatenate([self.keys if keep is None else self.keys[keep], other.keys]))


@dataclass(frozen=True)
class Support:
    """Cuts with dual weights, which sum to 1 in each group. Some weights may be 0."""

    cuts: Cuts
    weights: Array

    @cached_property
    def extents(self) -> Array:
        """The largest absolute value in each column, among the cuts that have weight."""
        return column_extents(self.cuts.slopes, np.flatnonzero(self.weights))

    def combination(self) -> Combination:
        cuts, weights, used = self.cuts, self.weights, self.weights > 0
        slope, offset = combine(weights, cuts.slopes), float((weights * cuts.offsets).sum())
        return Combination(cuts.keys[used], weights[used], slope, offset)


@dataclass(frozen=True)
class Combination:
    """Positive weights on the functions with these keys, which add up to ``slope @ x + offset``."""

    keys: Array
    weights: Array
    slope: Array
    offset: float


def is_new(keys: Array, held: Array) -> Array:
    """Which of these keys are not among the sorted ones in `held`."""
    return held.searchsorted(keys) == held.searchsorted(keys, "right")
