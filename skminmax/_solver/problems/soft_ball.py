"""The soft ball: the centre with the least mean square of the largest distances."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..cuts import Cuts
from ..data import Block, Frame, Rows, Side, add_parts
from ..data.arrays import EPSILON, Array
from ..data.frame import reject_non_finite
from ..data.tail import SLACK, Band, Tail, find_tail, weights_of
from ..domain import Ball
from ..exact.band import Banded, BandedSet, fill, solve_band
from ..legacy import EnclosingBall, Monitor, WorkingSet
from ..protocols import Certificate, Prox
from ..qp import Interrupt

BAND_ROWS = (512, 4096)  # the fewest and the most rows that a band has room for at first
BAND_ENTRIES = 2**22


@dataclass(frozen=True)
class Pattern:
    """Dual weights on all the rows, in little space.

    They are these `shares` of the sample weights beyond the band and in it, or else `listed`.
    """

    band: Band
    shares: Array
    listed: Certificate | None = None


class SoftBall(EnclosingBall, Banded):
    """Minimise the weighted mean of the largest `fraction` of the ``|x - p_i|^2 / 2``.

    That mean is the largest ``sum_i a_i |x - p_i|^2 / 2`` over dual weights a that sum to 1, with
    ``0 <= a_i <= weight_i / (fraction * total weight)``. So it is the enclosing ball with one cut
    for each such a, and has the same bounds. The answer is the root mean square distance.

    Attributes
    ----------
    radius : float
        The least distance from `point` that leaves at most `fraction` of the weight outside.
    """

    def __init__(self, rows: Rows, fraction: float) -> None:
        super().__init__(rows)
        total = float(rows.n_rows)
        if "weight" in self._sample.side:
            total = self._take_weights()
        self.radius = math.inf
        self._mass = max(fraction * total, 1e-300)
        self._limit = int(np.clip(BAND_ENTRIES // rows.n_features, *BAND_ROWS))
        self._patterns: dict[int, Pattern] = {}
        self._interrupted: Callable[[], bool] = bool
        self._band = self._first_band(fraction)
        self._tail: Tail
        self._first = self.scan(np.zeros(rows.n_features), 1)
        # The function has curvature 1 and is not negative.
        self._domain = Ball(np.zeros(rows.n_features), self.upper * self.frame.unit)

    def first_cuts(self, count: int) -> Cuts:
        return self._first

    def scan(self, x: Array, count: int) -> Cuts:
        center = self.frame.shift + x / self.frame.unit
        band = self._moved_band(center) if self._patterns else self._band
        found = find_tail(self.rows, self.frame, band, self._mass, self._limit, self._interrupted)
        if found is None:
            return self._first.select(np.zeros(1, dtype=bool))
        self._band, self._tail = band, tail = found
        level, excess, weights = tail.most, 0.0, None
        if tail.members is not None:
            squares, caps = tail.members.side["square"], tail.members.side["weight"]
            order = np.argsort(-squares)
            beyond = tail.masses[0] + np.cumsum(caps[order]) <= self._mass * (1 + SLACK)
            level = float(squares[order[np.count_nonzero(beyond[:-1])]])
            excess = float(np.sum(caps * np.maximum(squares - level, 0.0)))
            weights = fill(caps, order, self._mass - tail.masses[0])
        # Any level gives an upper bound in this way, and the quantile gives the least.
        excess += max(tail.squares[0] - tail.masses[0] * level, 0.0)
        answer = math.sqrt(level + excess / self._mass) / self.frame.unit
        if answer <= self.upper * (1 + 8 * EPSILON):
            self.upper, self.point = answer, center
            self.radius = math.sqrt(level) / self.frame.unit
            self._update_rounding()
        return self._cut(weights)

    def band_cut(self, prox: Prox | None, interrupted: Interrupt) -> Cuts | None:
        tail = self._tail
        if tail.members is None or tail.masses[0] >= self._mass:
            return None
        weights, n_free = solve_band(
            self._cuts(tail.members),
            np.minimum(tail.members.side["weight"], 2 * self._mass) / self._mass,
            np.argsort(-tail.members.side["square"]),
            (self._mass - tail.masses[0]) / self._mass,
            -tail.sums[0] / self._mass,
            prox,
            interrupted,
        )
        self._limit = max(self._limit, 4 * n_free)
        return self._cut(weights * self._mass)

    def forget_all_but(self, keys: Array) -> None:
        kept = {*keys.tolist(), *self.certificate.ids.tolist(), max(self._patterns)}
        self._patterns = {key: self._patterns[key] for key in kept}

    def exact_model(self, monitor: Monitor) -> WorkingSet:
        self._interrupted = monitor.interrupted
        return BandedSet(self, monitor)

    def collect_certificate(self) -> None:
        """Turn `certificate` from weights on cuts into weights on rows, of which it has many."""
        patterns = [self._patterns[key] for key in self.certificate.ids.tolist()]
        task = partial(_dual_weights, self.frame.unit, patterns, self.certificate.weights)
        parts = self.rows.reduce(task, operator.add)
        self.certificate = Certificate(*map(np.concatenate, zip(*parts, strict=True)))

    def _take_weights(self) -> float:
        """Scale the weights to at most 1, shift the frame to their mean, and return their sum."""
        heaviest = self.rows.reduce(_heaviest, max)
        rows = self.rows.derive(partial(_scaled_weights, heaviest))
        rows.rows_read, self.rows = self.rows.rows_read, rows
        self._sample = replace(self._sample, side=_scaled_weights(heaviest, self._sample.side)[1])
        shift = self.frame.shift
        total, moment = rows.reduce(partial(_moments, shift), add_parts)
        moves = shift != 0 if self._sample.sparse else True
        self.frame = Frame(shift + moves * moment / total, self.frame.unit)
        return float(total)

    def _first_band(self, fraction: float) -> Band:
        if self.rows.n_rows <= self._limit:
            return Band(self.frame.shift, 0.0, math.inf)
        squares = self._sample.squared_distances(self.frame.shift, self.frame.unit)
        share = self._limit / self.rows.n_rows / 4
        ends = np.quantile(squares, np.clip([1 - fraction - share, 1 - fraction + share], 0, 1))
        return Band(self.frame.shift, *ends.tolist())

    def _moved_band(self, center: Array) -> Band:
        """The last band around a new centre, moved as far as its rows move on average."""
        band, tail, unit = self._band, self._tail, self.frame.unit
        if self.rows.n_rows <= self._limit:
            return Band(center, 0.0, math.inf)
        step = (center - band.center) * unit
        mean = tail.sums[1] / tail.masses[1] - (band.center - self.frame.shift) * unit
        change = float(step @ (step - 2 * mean))
        return Band(center, max(band.low + change, 0.0), max(band.high + change, 0.0))

    def _cut(self, weights: Array | None) -> Cuts:
        """The cut with all the weight beyond the band, and these in it or else an even share."""
        band, tail, frame = self._band, self._tail, self.frame
        masses, squares, sums, listed = tail.masses, tail.squares, tail.sums, None
        shares = np.array([1.0, max(self._mass - masses[0], 0.0) / masses[1]])
        if weights is None or tail.members is None:
            shares /= shares @ masses
            square, mean = shares @ squares, shares @ sums
        else:
            shares = np.array([1 / (masses[0] + weights.sum()), 0.0])
            weights = weights * shares[0]
            square = shares @ squares + np.sum(weights * tail.members.side["square"])
            mean = shares @ sums + tail.members.combine(weights, frame.shift) * frame.unit
            listed = Certificate(tail.members.ids[weights > 0], weights[weights > 0])
        x = (band.center - frame.shift) * frame.unit
        key = max(self._patterns, default=0) + 1
        self._patterns[key] = Pattern(band, shares, listed)
        offset = square / 2 + x @ (mean - x / 2)
        return Cuts.in_one_group(np.array([key]), -mean[None], np.array([offset]))


def _heaviest(block: Block) -> float:
    return float(block.side["weight"].max())


def _scaled_weights(heaviest: float, side: Side) -> tuple[None, Side]:
    return None, {"weight": np.maximum(side["weight"] / heaviest, 1e-300)}


def _moments(shift: Array, block: Block) -> tuple[Array, ...]:
    moment = block.combine(block.side["weight"], shift)
    if not np.isfinite(moment).all():
        reject_non_finite(block)
    return block.side["weight"].sum(), moment


def _dual_weights(
    unit: float, patterns: list[Pattern], mixture: Array, block: Block
) -> list[tuple[Array, Array]]:
    ids, weights = block.ids, np.zeros(len(block))
    for pattern, part in zip(patterns, mixture, strict=True):
        band, (beyond, within) = pattern.band, part * pattern.shares
        squares = block.squared_distances(band.center, unit)
        shares = np.where(squares > band.high, beyond, within * (squares >= band.low))
        weights += shares * weights_of(block)
        if pattern.listed is not None:
            at = np.minimum(np.searchsorted(ids, pattern.listed.ids), len(ids) - 1)
            here = ids[at] == pattern.listed.ids
            weights[at[here]] += part * pattern.listed.weights[here]
    return [(ids[weights > 0], weights[weights > 0])]
