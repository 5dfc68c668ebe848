"""An exact weighted quantile of a value of each row, in a few passes that send little.

A pass returns the values within a window, or if they are too many their histogram, which places
the next window. The bins split the floats' bits evenly, so six passes suffice at any scale.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from .arrays import Array
from .block import Block
from .rows import Rows

BIN_BITS = 12
SENT_VALUES = 2**13  # the most that a pass brings from rows that are not in memory
SLACK = 1e-10  # sums of weights that differ by this fraction count as equal

Weighted: TypeAlias = Callable[[Block], tuple[Array, Array]]  # to finite values, and weights


class Quantile(NamedTuple):
    """The least of the values that leaves at most some weight above it.

    `above` is the weight that it does leave, and `excess` the weighted sum of the distances up.
    `largest` is the largest value of all.
    """

    level: float
    above: float
    excess: float
    largest: float


class _Window(NamedTuple):
    """The weight above a window, its excess over the top, the count below, and what is within."""

    above: float
    excess: float
    below: int
    histogram: Array
    least: float
    most: float
    largest: float
    members: Array | None


def weights_of(block: Block) -> Array:
    return block.side["weight"] if "weight" in block.side else np.ones(len(block))


def quantile_of(values: Array, weights: Array, mass: float) -> Quantile:
    order = np.argsort(-values)
    level = float(values[order[np.count_nonzero(np.cumsum(weights[order[:-1]]) <= mass)]])
    above = values > level
    weights = weights[above]
    excess = float((weights * (values[above] - level)).sum())
    return Quantile(level, float(weights.sum()), excess, float(values[order[0]]))


def find_quantile(rows: Rows, score: Weighted, mass: float, low: float, high: float) -> Quantile:
    """The `Quantile` that leaves at most `mass`. It is sought first between `low` and `high`."""
    limit = SENT_VALUES if rows.in_memory() is None else math.inf
    slack = SLACK
    while True:
        found = rows.reduce(partial(_window, score, low, high, limit), partial(_merge, limit))
        room, within = mass * (1 + slack) - found.above, float(found.histogram.sum())
        if room < -mass * slack / 8 or not (within or found.below):
            low, high = math.nextafter(high, math.inf), math.inf
        elif within <= room - mass * slack / 8 and found.below or not within:
            low, high = -math.inf, math.nextafter(low, -math.inf)
        elif found.members is None and found.least < found.most:
            first, last = _bin_with(found.histogram, room, low, high)
            low, high = max(first, found.least), min(last, found.most)
        else:
            inner = Quantile(found.most, 0.0, 0.0, found.most)
            if found.members is not None:
                inner = quantile_of(found.members[0], found.members[1], room)
            excess = found.excess + found.above * (high - inner.level) if found.above else 0.0
            above = found.above + inner.above
            return Quantile(inner.level, above, excess + inner.excess, found.largest)
        slack *= 1.05  # so that no rounding in the sums can hold up the search


def _window(score: Weighted, low: float, high: float, limit: float, block: Block) -> _Window:
    values, weights = score(block)
    kept = np.flatnonzero(values >= low)
    below, values, weights = len(values) - len(kept), values[kept], weights[kept]
    over, largest = values > high, float(values.max(initial=-math.inf))
    above, excess = weights[over].sum(), (weights[over] * (values[over] - high)).sum()
    values, weights = values[~over], weights[~over]
    histogram = weights.sum(keepdims=True)
    if limit < math.inf:
        first, shift = _binning(low, high)
        bins = (_ranks(values) - np.uint64(first)) >> np.uint64(shift)
        histogram = np.bincount(bins.astype(np.intp), weights, 2**BIN_BITS)
    least, most = float(values.min(initial=math.inf)), float(values.max(initial=-math.inf))
    members = np.array([values, weights]) if len(values) <= limit else None
    return _Window(float(above), float(excess), below, histogram, least, most, largest, members)


def _merge(limit: float, first: _Window, second: _Window) -> _Window:
    members = None
    if first.members is not None and second.members is not None:
        fit = first.members.shape[1] + second.members.shape[1] <= limit
        members = np.hstack([first.members, second.members]) if fit else None
    return _Window(
        first.above + second.above,
        first.excess + second.excess,
        first.below + second.below,
        first.histogram + second.histogram,
        min(first.least, second.least),
        max(first.most, second.most),
        max(first.largest, second.largest),
        members,
    )


def _ranks(values: Array) -> Array:
    """Unsigned integers that are ordered as these floats are."""
    bits = (values + 0.0).view(np.uint64)  # which turns -0 into 0
    return np.where(values < 0, ~bits, bits | np.uint64(2**63))


def _binning(low: float, high: float) -> tuple[int, int]:
    """The rank at which the first bin starts, and the bits that a bin spans."""
    first, last = _ranks(np.array([low, high])).tolist()
    return first, max((last - first).bit_length() - BIN_BITS, 0)


def _bin_with(histogram: Array, room: float, low: float, high: float) -> tuple[float, float]:
    """The least and the largest float of the bin that has the quantile."""
    used = np.flatnonzero(histogram)[::-1]
    at = int(used[np.count_nonzero(np.cumsum(histogram[used[:-1]]) <= room)])
    first, shift = _binning(low, high)
    last = int(_ranks(np.array([high]))[0])
    ranks = first + (at << shift), min(first + (at + 1 << shift) - 1, last)
    bits = [rank - 2**63 if rank >= 2**63 else 2**64 - 1 - rank for rank in ranks]
    return tuple(np.array(bits, dtype=np.uint64).view(np.float64).tolist())
