"""The pass that finds the rows with the largest values."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from ..arrays import Array
from .base import Rows
from .block import Block
from .frame import reject_non_finite

# Maps a block to a value for each row, and to a few numbers whose maxima over blocks are wanted.
Score: TypeAlias = Callable[[Block], tuple[Array, Array]]


@dataclass(frozen=True)
class Worst:
    """What a pass returns: the maxima of the score's summaries, and the worst rows.

    No other row has a value above `rest`.
    """

    maxima: Array
    block: Block
    values: Array
    rest: float


def find_worst(rows: Rows, score: Score, count: int) -> Worst:
    """Read all the rows once, and keep about `count` of the worst, the very worst among them."""
    return rows.reduce(partial(_worst_of_block, score, count), partial(_merge, count))


def largest(values: Array, count: int) -> tuple[Array, float]:
    """The sorted positions of about `count` large values, and a bound on all the others.

    These are the `count` largest, unless most of those are neighbours. Then the rows are ordered,
    as on a grid, neighbours say much the same, and an even choice from all high rows says more.
    """
    n = len(values)
    if count >= n:
        return np.arange(n), -math.inf
    top = _top(values, count)
    if 8 * count > n or 2 * np.count_nonzero(np.diff(top) == 1) < count:
        return top, float(values[top].min())
    run = n // count
    peaks = values[: run * count].reshape(count, run).argmax(axis=1) + run * np.arange(count)
    top = top[_top(values[top], (count + 1) // 2)]
    return np.union1d(top, peaks), float(values[top].min())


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
    positions, rest = largest(values, count)
    return Worst(maxima, block.select(positions), values[positions], rest)


def _merge(count: int, first: Worst, second: Worst) -> Worst:
    values = np.concatenate([first.values, second.values])
    keep = np.arange(len(values)) if len(values) <= 2 * count else _top(values, 2 * count)
    split = np.searchsorted(keep, len(first.values))
    parts = [
        first.block.select(keep[:split]),
        second.block.select(keep[split:] - len(first.values)),
    ]
    rest = max(
        first.rest, second.rest, values[keep].min() if len(keep) < len(values) else -math.inf
    )
    return Worst(np.maximum(first.maxima, second.maxima), Block.join(parts), values[keep], rest)
