"""Semismooth Newton steps on a sum of squared hinges plus a ridge, with an exact line search."""

import math
from dataclasses import dataclass

import numpy as np

from ...data.arrays import Array
from ...data.squared_hinge import Line, SquaredHinge, Sums
from ...tolerances import EPSILON, SUM_ROUNDING
from .system import NewtonSystem, dot

FULL_STEP_SLOPE = 0.25  # of the first slope, that a full step may leave and need no line search
LINE_SLOPE = 1e-3  # of the first slope, that a line search may leave
# A step so long that its rounding is more than this share of what it does to the shortfalls has
# followed noise in a null space. It is solved for again, damped by these shares of the squares.
STEP_ROUNDING, DAMPINGS = 1e-3, (0.0, 1e-24, 1e-18)
LINE_EVALUATIONS = 60  # enough to halve a bracket down to rounding


@dataclass(frozen=True)
class Ridge:
    """The term ``weights @ (x - center)**2 / 2``."""

    weights: Array
    center: Array

    def value(self, x: Array) -> float:
        return dot(self.gradient(x), x - self.center) / 2

    def gradient(self, x: Array) -> Array:
        return self.weights * (x - self.center)


@dataclass(frozen=True)
class Step:
    """Where a step ends, its length as a multiple of Newton's, and the decrease it promised."""

    sums: Sums
    length: float
    decrease: float


def newton_step(
    system: NewtonSystem,
    loss: SquaredHinge,
    sums: Sums,
    ridge: Ridge,
    accuracy: float,
    careful: bool = False,
) -> Step:
    """One step from `sums.x`. It is exact if it stays within one quadratic piece."""
    x, right = sums.x, sums.row_sum - ridge.gradient(sums.x)
    for damping in DAMPINGS:
        weights = ridge.weights + damping * system.norms**2
        step = loss.leads.centered(system.solve(loss, sums, weights, right, accuracy, careful))
        decrease, rounding = dot(right, step), EPSILON * dot(system.norms, np.abs(step))
        if not 0 < decrease < math.inf:
            return Step(sums, 0.0, 0.0)
        if rounding <= STEP_ROUNDING * math.sqrt(decrease):
            break
    else:
        return Step(sums, 0.0, 0.0)
    full = loss.at(x + step)
    slope = dot(ridge.gradient(full.x) - full.row_sum, step)
    value, full_value = sums.loss + ridge.value(x), full.loss + ridge.value(full.x)
    is_lower = full_value <= value * (1 + 4 * SUM_ROUNDING)
    if is_lower and (abs(slope) <= FULL_STEP_SLOPE * decrease or decrease <= EPSILON * value):
        return Step(full, 1.0, decrease)
    length = _line_search(loss.line(x, step), decrease, dot(ridge.weights * step, step))
    return Step(loss.at(x + length * step), length, decrease)


def _line_search(line: Line, decrease: float, ridge_curvature: float) -> float:
    """Where the derivative, which rises from ``-decrease`` and is piecewise linear, crosses zero.

    The search ends past a kink rather than before it, or the next step would meet that again.
    """
    low, high, length = 0.0, math.inf, 1.0
    for _ in range(LINE_EVALUATIONS):
        rise, curvature = line(length)
        slope, curvature = rise + ridge_curvature * length - decrease, curvature + ridge_curvature
        if abs(slope) <= LINE_SLOPE * decrease:
            return length
        low, high = (length, high) if slope < 0 else (low, length)
        if low >= high * (1 - 4 * EPSILON):
            break
        with np.errstate(divide="ignore", over="ignore"):
            length = float(length - slope / curvature)
        if not low < length < min(high, 4 * low if math.isinf(high) else high):
            length = 4 * low if math.isinf(high) else (low + high) / 2
    return low if math.isinf(high) else high
