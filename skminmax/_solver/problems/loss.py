"""A user's loss object: called with care, checked, and searched for where it rises."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.arrays import Array
from ..data.rows import spread
from ..tolerances import EPSILON, ROUNDING_SLACK, SQUARABLE

OCTAVES = 1000  # distances are searched from 2^-1000 to 2^1000
HALVINGS = 13  # of that range, which finds a distance to within a fifth
GUESSING_ROWS = 128  # whose distances give a guess that most others need only confirm
SIDES = (-1, 0, 1)
SHORTENINGS = (1.0, 1e-4, 1e-8)  # of a difference's step, where the curvature jumps within it
LENIENCY = 1e-5  # of a chord's size, by which it may contradict convexity without an error
UNIT_ROUNDING = 1e-12  # the most that a loss is taken to lose by subtracting terms of order 1
# The far ends of the chords that are checked, in units of the targets' scale.
PROBES = np.concatenate([sign * 4.0 ** -np.arange(26) for sign in (1, -1)])


@dataclass(frozen=True)
class Loss:
    """A convex function of the prediction, for each target. `scale` is that of the targets."""

    function: Any
    scale: float

    def value(self, y: Array, prediction: Array) -> Array:
        """The losses. One that overflows is infinite."""
        values = self._call("value", y, prediction)
        self._reject("value", ~(values > -np.inf), values, y, prediction)
        return values

    def tangent(self, y: Array, prediction: Array) -> tuple[Array, Array]:
        """The losses and their derivatives, which are 0 where the loss is infinite."""
        values, slopes = self.value(y, prediction), self._call("derivative", y, prediction)
        overflow = (values > max(1.0, self.scale) * max(1.0, self.scale) / SQUARABLE) | np.isinf(
            values
        )
        self._reject("derivative", ~np.isfinite(slopes) & ~overflow, slopes, y, prediction)
        return np.where(overflow, np.inf, values), np.where(overflow, 0.0, slopes)

    def second_derivatives(self, y: Array, prediction: Array, length: float) -> Array:
        """The second derivatives, as differences over this length. No bound uses them.

        Where the two sides disagree, the curvature jumps nearby, and a shorter length tells more.
        """
        curvatures, rows = np.zeros(len(y)), np.arange(len(y))
        for shortening in SHORTENINGS:
            at = prediction[rows]
            step = np.maximum(length * shortening, ROUNDING_SLACK * EPSILON * np.abs(at))
            behind, here, ahead = (self._call("derivative", y[rows], at + s * step) for s in SIDES)
            with np.errstate(all="ignore"):
                curvatures[rows] = (ahead - behind) / (2 * step)
                allowed = (ahead - behind) / 2 + ROUNDING_SLACK * EPSILON * np.abs(here)
                rows = rows[np.abs(ahead + behind - 2 * here) > allowed]
        return np.where(np.isfinite(curvatures) & (curvatures > 0), curvatures, 0.0)

    def check(self, y: Array, prediction: Array, size: float) -> float:
        """Raise if chords near these points contradict convexity, and return what rounding adds.

        A chord's slope lies between the derivatives at its ends. `size` is a typical loss.
        """
        ends = (prediction[:, None] + self.scale * PROBES).ravel()
        values, slopes = (np.repeat(part, len(PROBES)) for part in self.tangent(y, prediction))
        y, prediction = np.repeat(y, len(PROBES)), np.repeat(prediction, len(PROBES))
        far_values, far_slopes = self._call("value", y, ends), self._call("derivative", y, ends)
        with np.errstate(all="ignore"):
            rise, run = far_values - values, ends - prediction
            excess = np.maximum(slopes * run - rise, rise - far_slopes * run)
            sizes = np.abs(values) + np.abs(far_values)
            steepest = np.abs(slopes) + np.abs(far_slopes)
            plain = 4 * EPSILON * (sizes + steepest * (np.abs(ends) + np.abs(run)))
            excess = np.where(np.isfinite(excess - plain), excess - plain, 0.0)
            # A loss may subtract terms of order 1. If it is tiny too, it then moves in jumps.
            jump = np.abs(rise[np.abs(rise) > 0]).min(initial=np.inf)
            hidden = max(1e4 * jump, 1e-3 * sizes[np.isfinite(sizes)].max(initial=size))
            allowed = (
                LENIENCY * (sizes + steepest * np.abs(run))
                + min(hidden, UNIT_ROUNDING)
                + UNIT_ROUNDING * size
            )
            allowed += 4 * EPSILON * steepest * np.abs(y)  # if the loss subtracts the target
            # A value that stays put while its derivative says otherwise hides up to one such jump.
            still = (rise == 0) & (slopes * far_slopes >= 0) & np.isfinite(plain)
            swallowed = np.minimum(16 * steepest * np.abs(run), min(jump, UNIT_ROUNDING)) - plain
        wrong = excess > allowed
        if wrong.any():
            at = np.where(wrong, excess, 0.0).argmax()
            raise ValueError(
                "The loss is not convex, or loss.derivative is not its derivative by the "
                f"prediction. For y = {y[at]:.9g}, the chord from {prediction[at]:.9g} to "
                f"{ends[at]:.9g} has slope {rise[at] / run[at]:.6g}, and the derivatives at its "
                f"ends are {slopes[at]:.6g} and {far_slopes[at]:.6g}."
            )
        near = np.abs(rise) <= 2 * np.abs(values) + UNIT_ROUNDING
        return float(np.append(excess[near], swallowed[still]).max(initial=0.0))

    def distances(self, y: Array, prediction: Array, level: float, sign: float) -> Array:
        """How far each prediction can move in this direction before its loss passes `level`.

        No loss may be above the level at first. Each distance was seen to pass it, so by
        convexity every longer one does. It is infinite where none was found.
        """
        if len(y) <= 2 * GUESSING_ROWS:
            return self._bisect(y, prediction, level, sign)
        few = spread(len(y), GUESSING_ROWS)
        found = self._bisect(y[few], prediction[few], level, sign)
        guess = 1.5 * float(found[np.isfinite(found)].max(initial=0.0))
        distances = np.full(len(y), guess)
        left = ~(self._call("value", y, prediction + sign * guess) > level)
        distances[left] = self._bisect(y[left], prediction[left], level, sign)
        return distances

    def _bisect(self, y: Array, prediction: Array, level: float, sign: float) -> Array:
        distances = np.full(len(y), np.inf)
        rows = np.flatnonzero(~(self._call("value", y, prediction + sign * 2.0**OCTAVES) <= level))
        y, prediction, octaves = y[rows], prediction[rows], np.zeros(len(rows))
        for halving in range(1, HALVINGS + 1):
            moved = prediction + sign * np.exp2(octaves)
            values = self._call("value", y, moved)
            distances[rows[values > level]] = np.abs(moved - prediction)[values > level]
            octaves += np.where(values <= level, OCTAVES, -OCTAVES) / 2**halving
        return distances

    def _call(self, method: str, y: Array, prediction: Array) -> Array:
        if not len(y):
            return np.zeros(0)
        with np.errstate(all="ignore"):
            result = np.asarray(getattr(self.function, method)(y.copy(), prediction.copy()))
        if result.shape != y.shape or result.dtype.kind not in "biuf":
            raise ValueError(
                f"loss.{method} must return one real number for each sample, in shape {y.shape}, "
                f"but returned shape {result.shape} and type {result.dtype}."
            )
        return result.astype(np.float64)

    @staticmethod
    def _reject(method: str, bad: Array, result: Array, y: Array, prediction: Array) -> None:
        if bad.any():
            at = bad.argmax()
            raise ValueError(
                f"loss.{method} returned {'NaN' if np.isnan(result[at]) else result[at]} for "
                f"y = {y[at]:.9g} and prediction = {prediction[at]:.9g}. The loss must be defined "
                "for every real prediction. If it needs a positive one, write it in terms of "
                "exp(prediction)."
            )
