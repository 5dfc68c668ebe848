"""Matrix-vector maintenance: the values of the highest functions along a walk.

As in the paper, level l has a reference point and the values there. It holds while the walk
stays within a validity radius that doubles with l, and is then refreshed from the lowest level
that still holds. Unlike in the paper, a level keeps only the rows that can come near the top while
it holds.
"""

import math
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from ..data.arrays import Array
from ..native.levels import change_range, height_range, screen
from .estimators import Estimators
from .functions import Functions
from .geometry import Geometry

FEWEST_LEVELS = 8  # so that the top one outlasts many refreshes even if the values start level
# Along a random direction, a value moves at 1 / sqrt(d) of its slope's length. The fastest of many
# is taken to move at least this many times faster.
LEAST_ALIGNMENT = 3.0
LARGEST_ALIGNMENT = 64.0  # to which audits may raise that share, for rows far longer than typical
MEASURABLE_MOVE = (
    0.125  # in temperatures: below this, errors of the old values would pass for speed
)
FULL_PASS = 0.6  # from this share of the rows on, an exact refresh reads all and resets all levels


@dataclass(frozen=True)
class Accuracy:
    """How closely values are kept, and so how closely samples follow the softmax.

    Attributes
    ----------
    slack : float
        How far a value may move, in temperatures, before the lowest level is refreshed.
    window, margin : float
        A level keeps the rows within `window` temperatures plus `margin` of its slacks of the top.
    headroom : float
        The error, in temperatures, that the rejection step corrects in full.
    measured : bool
        Whether values are taken to move as fast as they were last seen to, and not as fast as
        the length of a row allows.
    sketch_error : float
        An estimator's standard error, in temperatures.
    """

    slack: float
    window: float
    margin: float
    headroom: float
    measured: bool
    sketch_error: float = 0.25


TYPICAL = Accuracy(slack=2.0, window=6.0, margin=1.0, headroom=1.0, measured=True)
CAREFUL = Accuracy(slack=1.0, window=8.0, margin=2.0, headroom=1.0, measured=True)
WORST_CASE = Accuracy(slack=0.5, window=20.0, margin=4.0, headroom=2.0, measured=False)
# The estimators' errors grow with a row's length, so they serve at radii that are set by it too.
SKETCHED = replace(TYPICAL, measured=False, sketch_error=0.5)
TIGHTER = {TYPICAL: CAREFUL, CAREFUL: WORST_CASE, SKETCHED: WORST_CASE}


@dataclass(frozen=True)
class Candidates:
    """Some rows of one group, and their values."""

    positions: Array
    values: Array


@dataclass(frozen=True)
class Level:
    """Values at `reference`. They move by `speed` per unit of distance, and may move by `slack`."""

    reference: Array
    slack: float
    speed: float
    groups: tuple[Candidates, ...]

    @property
    def validity_radius(self) -> float:
        return self.slack / self.speed


class Maintenance:
    """The levels, from the one that has all the rows down to the one that the sampler reads.

    Attributes
    ----------
    temperature : float
        The unit of error. It may only fall.
    lipschitz : float
        The size of a typical slope near the top, in the dual norm.
    levels : tuple of Level
        Levels never change, so this tuple can be kept and put back to rewind the walk.
    refreshes : Counter
        How often each level was the highest that had to be refreshed. The lowest is level 0.
    estimates : int
        How many products came from an estimator.
    rows_refreshed : int
        How many values came from whole rows.
    """

    def __init__(
        self,
        functions: Functions,
        geometry: Geometry,
        estimators: Estimators | None,
        accuracy: Accuracy,
    ) -> None:
        self.functions, self.geometry, self.accuracy = functions, geometry, accuracy
        self._estimators = estimators
        self._version = functions.version
        self.temperature = self.lipschitz = 1.0
        self.levels: tuple[Level, ...] = ()
        self.refreshes: Counter[int] = Counter()
        self.estimates = self.rows_refreshed = 0
        self._alignment = min(1.0, LEAST_ALIGNMENT / math.sqrt(max(functions.dimension, 1)))

    def query(self, x: Array) -> Level:
        """The lowest level, brought up to date for `x`."""
        self.functions.approach(x, self.temperature)
        if self._version != self.functions.version or not self.levels:
            self.rebuild(x)
            return self.levels[-1]
        held, distance, reference = len(self.levels), 0.0, None
        while held:
            level = self.levels[held - 1]
            if level.reference is not reference:
                reference = level.reference
                distance = self.geometry.norm(x - reference)
            if distance <= level.validity_radius:
                break
            held -= 1
        if not held:
            self._refresh(x, 1, distance, self._speed(self.levels[0]), exact=True)
        elif level.slack > self.accuracy.slack * self.temperature:
            self._refresh(x, held, distance, self._speed(level), exact=False)
        return self.levels[-1]

    def rebuild(self, x: Array) -> None:
        """Read all the rows at `x`, and start every level from there."""
        speed = self.levels[-1].speed if self.levels and self.accuracy.measured else self.lipschitz
        self._start(x, self._read_all(x), speed)

    def tighten(self, x: Array) -> None:
        """Go on from `x` at the next higher accuracy, if there is one."""
        if self.accuracy in TIGHTER:
            self.accuracy = TIGHTER[self.accuracy]
            self.rebuild(x)

    def audit(self, x: Array) -> None:
        """`rebuild`, and shrink the validity radii for good if a row rose to the top unseen."""
        believed = self.query(x)
        self.rebuild(x)
        for old, new in zip(believed.groups, self.levels[-1].groups, strict=True):
            if new.positions[self.heights(new).argmax()] not in old.positions:
                self._alignment = min(2 * self._alignment, LARGEST_ALIGNMENT)

    def distrust(self, x: Array) -> None:
        """The lowest level was further off than it should be: refresh it, for a smaller radius."""
        speed, held = self.levels[-1].speed, max(1, len(self.levels) - 1)
        distance = self.geometry.norm(x - self.levels[held - 1].reference)
        self._refresh(x, held, distance, min(2 * speed, max(speed, self.lipschitz)), exact=True)

    def heights(self, candidates: Candidates) -> Array:
        """What each row contributes to the maximum."""
        return np.abs(candidates.values) if self.functions.two_sided else candidates.values

    def _speed(self, parent: Level) -> float:
        """The least speed to assume for the levels under this one."""
        if not self.accuracy.measured:
            return self.lipschitz
        return max(parent.speed / 2, self.lipschitz * self._alignment)

    def _refresh(self, x: Array, held: int, distance: float, speed: float, exact: bool) -> None:
        """Replace the levels under the first `held` ones, whose last is `distance` away."""
        parent = self.levels[held - 1]
        count = max(1, round(math.log2(parent.slack / (self.accuracy.slack * self.temperature))))
        groups = None if exact else self._estimate(x, parent, distance)
        everything = False
        if groups is None:
            size = sum(len(group.positions) for group in parent.groups)
            if everything := size >= FULL_PASS * self.functions.n_rows:
                parent = self.levels[0]
                distance, groups = self.geometry.norm(x - parent.reference), self._read_all(x)
            else:
                groups = tuple(self._read(x, group.positions) for group in parent.groups)
            if (
                self.accuracy.measured
                and distance * self.lipschitz > MEASURABLE_MOVE * self.temperature
            ):
                for old, new in zip(parent.groups, groups, strict=True):
                    speed = max(speed, self._movement(old.values, new.values) / distance)
        self.refreshes[count - 1] += 1
        if everything:
            self._start(x, groups, speed)
        else:
            self.levels = self.levels[:held] + self._ladder(x, groups, speed, count)

    def _estimate(self, x: Array, parent: Level, distance: float) -> tuple[Candidates, ...] | None:
        """The parent's values moved to `x` by estimators, unless exact products serve better."""
        if self._estimators is None:
            return None
        if distance == 0:
            return parent.groups
        accuracy = min(
            1.0, self.accuracy.sketch_error * self.temperature / (self.lipschitz * distance)
        )
        positions = np.concatenate([group.positions for group in parent.groups])
        changes = self._estimators.estimate(positions, x - parent.reference, accuracy)
        if changes is None:
            return None
        self.estimates += 1
        split = len(parent.groups[0].positions)
        pairs = zip(parent.groups, (changes[:split], changes[split:]), strict=False)
        return tuple(Candidates(old.positions, old.values + change) for old, change in pairs)

    def _movement(self, before: Array, after: Array) -> float:
        """How far values moved against each other: a change common to all does not count."""
        low, high = change_range(before, after)
        return max(high, -low) if self.functions.two_sided else (high - low) / 2

    def _read(self, x: Array, positions: Array) -> Candidates:
        self.rows_refreshed += len(positions)
        return Candidates(positions, self.functions.values(x, positions))

    def _read_all(self, x: Array) -> tuple[Candidates, ...]:
        values = self.functions.values(x)
        groups = self.functions.groups
        self.rows_refreshed += len(values)
        if len(groups) == 1:
            return (Candidates(groups[0], values),)
        return tuple(Candidates(positions, values[positions]) for positions in groups)

    def _start(self, x: Array, groups: tuple[Candidates, ...], speed: float) -> None:
        self._version = self.functions.version
        extremes = (height_range(group.values, self.functions.two_sided) for group in groups)
        spread = max(top - low for low, top in extremes)
        ratio = spread / (self.accuracy.margin * self.accuracy.slack * self.temperature)
        count = max(FEWEST_LEVELS, math.frexp(ratio)[1] + 2)
        self.levels = self._ladder(x, groups, speed, count)

    def _ladder(
        self, x: Array, groups: tuple[Candidates, ...], speed: float, count: int
    ) -> tuple[Level, ...]:
        """The lowest `count` levels at `x`, each screened from the one above."""
        accuracy, levels, screened = self.accuracy, [], list(groups)
        two_sided = self.functions.two_sided
        extremes = [height_range(group.values, two_sided) for group in groups]
        for rank in reversed(range(count)):
            slack = accuracy.slack * self.temperature * 2.0**rank
            depth = accuracy.window * self.temperature + accuracy.margin * slack
            for at, (low, top) in enumerate(extremes):
                if low < top - depth:
                    group = screened[at]
                    kept = screen(group.positions, group.values, two_sided, top - depth)
                    screened[at] = Candidates(*kept)
            levels.append(Level(x, slack, speed, tuple(screened)))
        return tuple(levels)
