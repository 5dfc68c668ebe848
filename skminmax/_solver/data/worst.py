"""The pass that finds the rows with the largest values."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from .arrays import Array
from .block import Block
from .frame import reject_non_finite
from .rows import Rows

# Maps a block to a value for each row, and to a few numbers whose maxima over blocks are wanted.
Score: TypeAlias = Callable[[Block], tuple[Array, Array]]


@dataclass(frozen=True)
class Worst:
    """What a pass returns: the maxima of the score's summaries, and the worst rows.

    No other row has a value above `rest`. If `ordered`, most of the worst were neighbours, and the
    rows are an even choice from all that are high.
    """

    maxima: Array
    block: Block
    values: Array
    rest: float
    ordered: bool


def find_worst(rows: Rows, score: Score, count: int) -> Worst:
    """Read all the rows once, and keep about `count` of the worst, the very worst among them."""
    return rows.reduce(partial(_worst_of_block, score, count), partial(_merge, count))


def largest(values: Array, count: int) -> Array:
    """The sorted positions of about `count` large values, the largest among them."""
    return _choose(values, count)[0]


def _choose(values: Array, count: int) -> tuple[Array, float, bool]:
    """`largest`, a bound on all the other values, and whether the rows are ordered.

    These are the `count` largest, unless most of those are neighbours. Then the rows are ordered,
    as on a grid, neighbours say much the same, and an even choice from all high rows says more.
    """
    n = len(values)
    if count >= n:
        return np.arange(n), -math.inf, False
    top = _top(values, count)
    neighbours = np.count_nonzero(np.diff(top) == 1)
    if 3 * count > n or 2 * neighbours < count * (1 + count / n):  # count / n are so by chance
        return top, float(values[top].min()), False
    top = top[_top(values[top], (count + 1) // 2)]
    rising = np.concatenate([[True], values[1:] > values[:-1], [False]])
    peaks = np.flatnonzero(rising[:-1] > rising[1:])  # which Remez's exchange method takes
    if len(peaks) > count or 8 * count <= n:
        run = n // count
        highest = values[: run * count].reshape(count, run).argmax(axis=1) + run * np.arange(count)
        peaks = highest if len(peaks) > count else np.append(peaks, highest)
    return np.union1d(top, peaks), float(values[top].min()), True


def _peaks(values: Array, ids: Array, count: int) -> Array:
    """The position of the largest value in each of `count` equal ranges of ids."""
    ranges = (ids - ids.min()) // (np.ptp(ids) // count + 1)
    order = np.argsort(-values, kind="stable")
    return order[np.unique(ranges[order], return_index=True)[1]]


def _top(values: Array, count: int) -> Array:
    stride = len(values) // (8 * count + 256)
    if stride > 1:
        # A threshold from every few values spares the partition of all of them.
        few = values[::stride]
        rank = len(few) - 2 * count // stride - 8
        high = np.flatnonzero(values >= np.partition(few, rank)[rank])
        if len(high) >= count:
            return np.sort(high[np.argpartition(values[high], -count)[-count:]])
    return np.sort(np.argpartition(values, -count)[-count:])


def _worst_of_block(score: Score, count: int, block: Block) -> Worst:
    with np.errstate(over="ignore", invalid="ignore"):
        values, maxima = score(block)
        if not np.isfinite(values.sum()):
            reject_non_finite(block)
    positions, rest, ordered = _choose(values, count)
    return Worst(maxima, block.select(positions), values[positions], rest, ordered)


def _merge(count: int, first: Worst, second: Worst) -> Worst:
    values = np.concatenate([first.values, second.values])
    ordered = first.ordered or second.ordered
    keep, rest = np.arange(len(values)), -math.inf
    if len(values) > 2 * count:
        keep = _top(values, count if ordered else 2 * count)
        rest = float(values[keep].min())
        if ordered:
            ids = np.concatenate([first.block.ids, second.block.ids])
            keep = np.union1d(keep, _peaks(values, ids, count))
    split = np.searchsorted(keep, len(first.values))
    parts = [
        first.block.select(keep[:split]),
        second.block.select(keep[split:] - len(first.values)),
    ]
    maxima, rest = np.maximum(first.maxima, second.maxima), max(rest, first.rest, second.rest)
    return Worst(maxima, Block.join(parts), values[keep], rest, ordered)
