"""Programmes whose rows are known by their inner products alone, and the dual that they leave."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..data import Block
from ..data.arrays import EPSILON, Array
from ..data.kernel_matrix import copy_block


@dataclass(frozen=True)
class GramRows:
    """The slopes ``-signs[i] * p_i`` of a `Program`, for points p with the Gram matrix G.

    Attributes
    ----------
    gram : 2-D array with contiguous rows
    signs : array of +1 and -1
        The same throughout each group from 0 on.
    lengths : array
        ``|G[i, j]| <= lengths[i] * lengths[j]``
    has_intercept : bool
        Whether each point ends in a 1 that G leaves out, for a coordinate without curvature. All
        rows are then in group -1.
    """

    gram: Array
    signs: Array
    lengths: Array
    has_intercept: bool = False

    def block(self, rows: Array, columns: Array) -> Array:
        """``G[rows][:, columns]``"""
        return copy_block(self.gram, rows, columns, np.empty((len(rows), len(columns))))

    def products(self, x: Array) -> Array:
        """``G @ x``, which reads the rows where x is not 0."""
        used = np.flatnonzero(x).astype(np.int64)
        return Block(self.gram, used).combine(x[used])


@dataclass(frozen=True)
class Box:
    """Where the signed weights x may go: between bounds, with a fixed sum in each group.

    The dual maximises ``(signs * offsets) @ x - x @ G @ x / 2`` there. Its gradient is called the
    residuals. At the optimum, those of the free entries are level within each group, and 0 in
    group -1. There are at most two groups, and either all entries are in group -1 or none is.
    """

    lower: Array
    upper: Array
    groups: Array

    @classmethod
    def of(cls, signs: Array, caps: Array | None, groups: Array, has_intercept: bool) -> Box:
        ends = signs * (np.inf if caps is None else caps)
        groups = np.zeros(len(signs), dtype=np.int8) if has_intercept else groups.astype(np.int8)
        return cls(np.minimum(ends, 0.0), np.maximum(ends, 0.0), groups)

    def is_free(self, x: Array) -> Array:
        return (x > self.lower) & (x < self.upper)

    def members(self) -> list[Array]:
        """A mask for each group whose sum is fixed."""
        return [self.groups == group for group in range(int(self.groups.max()) + 1)]

    def levels(self, x: Array, residuals: Array) -> Array:
        """For each entry, the multiplier of its group that is violated least."""
        levels, is_free = np.zeros(len(x)), self.is_free(x)
        for members in self.members():
            if (members & is_free).any():
                levels[members] = residuals[members & is_free].mean()
                continue
            highest = residuals[members & (x < self.upper)].max(initial=-np.inf)
            lowest = residuals[members & (x > self.lower)].min(initial=np.inf)
            ends = [end for end in (highest, lowest) if np.isfinite(end)]
            levels[members] = np.mean(ends) if ends else 0.0
        return levels

    def violations(self, x: Array, residuals: Array) -> Array:
        """How far each residual is on the wrong side of its level. Negative if on the right one."""
        excess = residuals - self.levels(x, residuals)
        return np.maximum(
            np.where(x < self.upper, excess, -np.inf), np.where(x > self.lower, -excess, -np.inf)
        )

    def noise(self, x: Array, lengths: Array, targets: Array) -> Array:
        """What rounding may have moved each violation by: its residual, and its level."""
        noise = EPSILON * (lengths * (lengths * np.abs(x)).sum() + np.abs(targets))
        return noise + noise[self.is_free(x)].max(initial=0.0)

    def most_violated(self, x: Array, residuals: Array, count: int, among: Array) -> Array:
        """Up to `count` entries, as many that would rise as fall, in each group.

        To move at all, an entry needs one that moves the other way.
        """
        masks, chosen = self.members() or [np.ones(len(x), dtype=bool)], []
        share = max(2, count // len(masks))
        for members in masks:
            may_rise = members & among & (x < self.upper)
            may_fall = members & among & (x > self.lower)
            rising = _largest(residuals, may_rise, max(share // 2, share - int(may_fall.sum())))
            may_fall[rising] = False
            chosen += [rising, _largest(-residuals, may_fall, share - len(rising))]
        return np.concatenate(chosen)

    def restore_sums(self, x: Array, reference: Array) -> None:
        """Take back, on the entry with the most room, what rounding added to each group's sum."""
        room = np.minimum(x - self.lower, self.upper - x)
        for members in self.members():
            excess, at = (x - reference)[members].sum(), np.where(members, room, -1.0).argmax()
            if room[at] > abs(excess):
                x[at] -= excess


def _largest(values: Array, mask: Array, count: int) -> Array:
    at = np.flatnonzero(mask & (count > 0))
    return at if len(at) <= count else at[np.argpartition(values[at], -count)[-count:]]
