"""The passes that split the rows at a weighted quantile of their distances from a centre.

Rows beyond a band of distances are summed, and only the few within it are returned. Each pass also
takes a histogram, which places the next band if this one missed the quantile or held too many rows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .arrays import EPSILON, Array
from .block import Block
from .frame import Frame, reject_non_finite
from .rows import Rows, add_parts

# The histogram counts how many floats lie between a squared distance and a guess of the quantile.
# It has 32 bins for each power of two of that count, so it suits any scale and ends at single ties.
BINS_PER_SIDE = 64 * 32
SLACK = 1e-10  # sums of weights that differ by this fraction count as equal


@dataclass(frozen=True)
class Band:
    """The rows whose squared distances from `center`, in the frame's unit, are in [low, high]."""

    center: Array
    low: float
    high: float


@dataclass(frozen=True)
class Tail:
    """What a pass returns. The sums have one entry for the rows beyond the band and one for it.

    Attributes
    ----------
    masses, squares, sums : arrays
        The sums of the weights, and of the squared distances and the rows in the frame, weighted.
    counts, histogram : arrays
        The number of rows in each bin, and their weight, from the farthest bin to the nearest.
    least, most : float
        The extreme squared distances in the band.
    members : Block or None
        The rows in the band, with the side array "square", unless they are too many.
    """

    masses: Array
    squares: Array
    sums: Array
    counts: Array
    histogram: Array
    least: float
    most: float
    members: Block | None


def weights_of(block: Block) -> Array:
    return block.side["weight"] if "weight" in block.side else np.ones(len(block))


def find_tail(
    rows: Rows,
    frame: Frame,
    band: Band,
    mass: float,
    limit: int,
    interrupted: Callable[[], bool],
) -> tuple[Band, Tail] | None:
    """Move `band` until at most `mass` lies beyond it, and more than that with the band.

    The band then has at most `limit` rows, or they all tie. Returns None if interrupted.
    """
    slack = SLACK
    while True:
        guess = (band.low + band.high) / 2 if band.high < math.inf else band.low
        task = partial(_tail_of_block, frame, band, guess, limit)
        tail = rows.reduce(task, partial(_merge, limit))
        if tail.masses[0] <= mass * (1 + 2 * slack) and tail.masses.sum() > mass * (1 + SLACK / 2):
            if tail.members is not None or tail.least >= tail.most * (1 - 4 * EPSILON):
                return band, tail
            low, high = _narrow(tail, guess, mass * (1 + slack), limit // 2)
            low, high = max(low, tail.least), min(high, tail.most)
        else:
            low, high = _narrow(tail, guess, mass * (1 + slack), limit // 2)
        if interrupted():
            return None
        band = Band(band.center, low, high)
        slack *= 1.25  # so that no rounding in the sums can hold up the search


def _tail_of_block(frame: Frame, band: Band, guess: float, limit: int, block: Block) -> Tail:
    squares = block.squared_distances(band.center, frame.unit)
    if not squares.max() < 1e280:
        reject_non_finite(block)
    bins = _bins(squares, guess)
    counts = np.bincount(bins, minlength=2 * BINS_PER_SIDE + 1)
    histogram = counts
    if "weight" in block.side:
        histogram = np.bincount(bins, block.side["weight"], minlength=len(counts))
    far = np.flatnonzero(squares >= band.low)
    beyond = squares[far] > band.high
    masses, moments, sums = np.zeros(2), np.zeros(2), np.zeros((2, len(band.center)))
    for at, positions in enumerate([far[beyond], far[~beyond]]):
        part, values = block.select(positions), squares[positions]
        weights = weights_of(part)
        masses[at], moments[at] = weights.sum(), (weights * values).sum()
        sums[at] = part.combine(weights, frame.shift) * frame.unit
    members = None
    if len(part) <= limit:
        part = part.detach()
        members = Block(part.X, None, part.origin, {"weight": weights, "square": values})
    least, most = float(values.min(initial=math.inf)), float(values.max(initial=0.0))
    return Tail(masses, moments, sums, counts, histogram, least, most, members)


def _merge(limit: int, first: Tail, second: Tail) -> Tail:
    parts = [(t.masses, t.squares, t.sums, t.counts, t.histogram) for t in (first, second)]
    masses, squares, sums, counts, histogram = add_parts(*parts)
    members = None
    if first.members is not None and second.members is not None:
        fit = len(first.members) + len(second.members) <= limit
        members = Block.join([first.members, second.members]) if fit else None
    least, most = min(first.least, second.least), max(first.most, second.most)
    return Tail(masses, squares, sums, counts, histogram, least, most, members)


def _bins(squares: Array, guess: float) -> Array:
    """Floats that are not negative are ordered like their bits, whose top ones are a logarithm."""
    steps = np.float64(guess).view(np.int64) - squares.view(np.int64)
    bins = (np.abs(steps) + 1.0).view(np.int64)
    bins >>= 47
    bins -= 1023 * 32
    bins *= np.sign(steps, out=steps)
    bins += BINS_PER_SIDE
    return bins


def _ends(at: int, guess: float) -> list[float]:
    """The least and the largest float in a bin."""
    size = abs(at - BINS_PER_SIDE)
    steps = [-(-((32 + k % 32) << (k // 32)) // 32) - 1 for k in (size, size + 1)]
    near, far = steps[0] - (steps[0] >> 51), steps[1] - 1 + (steps[1] >> 51)
    middle, largest = np.array([guess, 1e280]).view(np.int64).tolist()
    ends = (middle + near, middle + far) if at < BINS_PER_SIDE else (middle - far, middle - near)
    return np.array([min(max(end, 0), largest) for end in ends]).view(np.float64).tolist()


def _narrow(tail: Tail, guess: float, mass: float, count: int) -> tuple[float, float]:
    """The ends of the bin with the quantile, or of more bins around it with `count` rows in all."""
    used = np.flatnonzero(tail.counts)
    at = min(int(np.searchsorted(np.cumsum(tail.histogram[used]), mass, "right")), len(used) - 1)
    counts = tail.counts[used]
    room = (count - counts[at]) // 2
    farther = np.count_nonzero(np.cumsum(counts[:at][::-1]) <= room)
    nearer = np.count_nonzero(np.cumsum(counts[at + 1 :]) <= room)
    return _ends(int(used[at + nearer]), guess)[0], _ends(int(used[at - farther]), guess)[1]
