"""The soft ball: the centre with the least mean square of the largest distances."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..bounds import Certificate, DualBound, Incumbent, Objective
from ..data import Block, Frame, Rows, add_parts, find_frame
from ..data.arrays import Array, norm
from ..data.band import Tangent
from ..data.frame import reject_non_finite
from ..data.tail import weights_of
from ..data.terms import Terms
from ..tolerances import EPSILON
from .tail_mean import TailMean, with_unit_weights


@dataclass(frozen=True)
class Distances(Terms):
    """``|p|^2 / 2 - p @ x``, which is half the squared distance from x, less ``|x|^2 / 2``."""

    def values(self, x: Array, block: Block) -> Array:
        frame, wanted = self.frame, x[:-1]
        center = frame.shift + wanted / frame.unit
        held = (center - frame.shift) * frame.unit
        values = block.squared_distances(center, frame.unit)
        values /= 2
        values -= (held * held).sum() / 2 + x[-1]
        if norm(wanted - held) > 4 * EPSILON * (1 + norm(held)):  # far from the origin
            values -= self.scores(wanted - held, block)
        return values

    def rates(self, x: Array, part: Block) -> Array:
        return np.full((len(part), 1), -1.0)


class SoftBall(TailMean):
    """Minimise the weighted mean of the largest `fraction` of the ``|x - p_i|^2 / 2``.

    The answer is the root mean square of those distances, and the point is the centre. Its detail
    "radius" is the least distance that leaves at most `fraction` of the weight outside. The
    standard deviation of the rows under any capped weights is a lower bound.
    """

    def __init__(self, rows: Rows, fraction: float) -> None:
        self.rows, self.sample, total, *_ = with_unit_weights(rows)
        sample, d = self.sample, rows.n_features
        self.frame = frame = find_frame(self.rows, sample)
        mean = sample.combine(np.full(len(sample), 1 / len(sample)), frame.shift)
        if "weight" in sample.side:
            # The heaviest rows may be far from the typical ones, and it is they that need digits.
            weight, moment = self.rows.reduce(partial(_moments, frame.shift), add_parts)
            moves = frame.shift != 0 if sample.sparse else True
            self.frame = Frame(frame.shift + moves * moment / weight, frame.unit)
            mean = moment / weight - (self.frame.shift - frame.shift)
        self.mass = max(fraction * total, 1e-300)
        self.terms = Distances(self.frame, None, False, True, 1 / self.mass)
        self.curvature = np.append(np.ones(d), 0.0)
        self.start = np.append(mean * frame.unit, 0.0)
        # The errors of a sum of squares need not cancel, so they grow with the number of terms.
        entries = np.diff(sample.matrix().indptr).max() if sample.sparse else d
        self._precision = (4 + entries / 8) * EPSILON

    @property
    def objective(self) -> Objective:
        return Objective(data_scale=0.0)

    def coordinates(self, point: Array) -> Array | None:
        if point.shape != self.frame.shift.shape:
            return None
        with np.errstate(over="ignore"):
            return np.append((point - self.frame.shift) * self.frame.unit, 0.0)

    def at_level(self, x: Array, mean: float, level: float) -> Incumbent:
        frame, square = self.frame, float((x[:-1] ** 2).sum())
        center = frame.shift + x[:-1] / frame.unit
        # The answer moves no farther than the centre does when it is rounded.
        moved = norm((center - frame.shift) * frame.unit - x[:-1])
        answer, radius = (math.sqrt(max(2 * value + square, 0.0)) for value in (mean, level))
        lost = math.sqrt(answer**2 + 4 * EPSILON * square) - answer
        return self._incumbent(np.append(x[:-1], level), center, answer + moved + lost, radius)

    def evaluate(self, x: Array) -> Incumbent:
        center, square = self.frame.shift + x[:-1] / self.frame.unit, float((x[:-1] ** 2).sum())
        score = partial(_squared_distances, center, self.frame.unit)
        level, _, excess, _ = self.tail_of(score, 2 * x[-1] + square)
        x = np.append(x[:-1], (level - square) / 2)
        return self._incumbent(x, center, math.sqrt(level + excess / self.mass), math.sqrt(level))

    def certify(self, tangent: Tangent, incumbent: Incumbent | None) -> DualBound:
        slope, unit = tangent.slope, self.frame.unit
        square = 2 * (tangent.value - float((slope * tangent.x).sum()))
        deviation = math.sqrt(max(square - float((slope * slope).sum()), 0.0))
        size = square + float((tangent.x**2).sum())
        rounding = min(self._precision * size / deviation, deviation) if deviation else 0.0
        details = {"weights": tangent.weights}
        return DualBound(deviation / unit, rounding / unit, Certificate.empty(), details=details)

    def _incumbent(self, x: Array, center: Array, answer: float, radius: float) -> Incumbent:
        answer, details = answer / self.frame.unit, {"radius": radius / self.frame.unit}
        # Far from the origin, the best centre may lie between two floats.
        spacing, rounding = EPSILON * norm(center), self._precision * answer
        return Incumbent(answer, rounding, center, x, resolution=spacing, details=details)


def _squared_distances(center: Array, unit: float, block: Block) -> tuple[Array, Array]:
    squares = block.squared_distances(center, unit)
    if not squares.max() < 1e280:
        reject_non_finite(block)
    return squares, weights_of(block)


def _moments(shift: Array, block: Block) -> tuple[Array, ...]:
    moment = block.combine(block.side["weight"], shift)
    if not np.isfinite(moment).all():
        reject_non_finite(block)
    return block.side["weight"].sum(), moment
