"""The finish to rounding level: the KKT equations, once it is known which bounds are active.

One regularised factor is refined against the true residuals. That converges whatever the
regularisation, and also if rows or columns are dependent, to a solution near the start. It is the
"polishing" of B. Stellato et al., OSQP: an operator splitting solver for quadratic programs, 2020.
"""

import math

import numpy as np

from ..data.arrays import EPSILON, Array
from .kkt import KKTSystem
from .program import Interrupt
from .saddle import Saddle
from .work import Meter

JITTER = 1e-12  # the product of the two sides' regularisations, for a matrix of unit size
REFINEMENTS = 12


def polish(
    saddle: Saddle, near: Array, sides: Array, rounds: int, meter: Meter, interrupted: Interrupt
) -> Array | None:
    """A solution to rounding level, or None.

    `sides` guesses -1 for a variable at its lower bound, 1 at its upper, and else 0. The guess is
    corrected by what it violates, in each of the further `rounds`.
    """
    sizes = saddle.sizes(near)
    # Sums of many terms lose more, and so do equations whose own terms all but vanish.
    slack = 1 + math.sqrt(len(near)) / 8
    floor = EPSILON * saddle.spread(*sizes[::-1])
    before = len(near)
    for _ in range(rounds):
        free = sides == 0
        v = np.where(free, near, np.where(sides < 0, saddle.lower, saddle.upper))
        active = saddle.restricted(free, v)
        noise = saddle.noise(v) + floor
        v[free] = _solve_equations(active, v[free], noise[free], sizes, meter, interrupted)
        inside = np.clip(v, saddle.lower, saddle.upper)
        gradient = saddle.gradient(inside)
        errors = np.where(free, np.abs(gradient), sides * gradient)
        wrong = ~(errors <= slack * (saddle.noise(inside) + floor))
        if not wrong.any():
            return inside
        corrected = np.where(free, np.sign(v - inside), np.where(wrong, 0, sides))
        changes = int(np.count_nonzero(corrected != sides))
        if not 0 < changes < 2 * before or interrupted() or not np.isfinite(v).all():
            break
        sides, before = corrected, changes
    return None


def _solve_equations(
    saddle: Saddle,
    v: Array,
    noise: Array,
    sizes: tuple[float, float],
    meter: Meter,
    interrupted: Interrupt,
) -> Array:
    """The best attempt, near `v`, at a gradient within `noise` of 0."""
    if 0 in saddle.matrix.shape:
        curved = saddle.curvature > 0
        return np.where(curved, -saddle.constants / np.where(curved, saddle.curvature, 1.0), v)
    system = KKTSystem(saddle.matrix, saddle.curvature == 0, interrupted)
    meter.add(system.factor_work)
    ratio = sizes[0] / sizes[1] if min(sizes) > 0 else 1.0
    floors = [math.sqrt(JITTER) / ratio, math.sqrt(JITTER) * ratio]
    if len(curved := saddle.curvature[saddle.curvature > 0]):
        # The rows have to outweigh the curvature, and must not drown it.
        floors[1] = min(max(floors[1], 100 * JITTER / curved.min()), 1e-4 / curved.max())
        floors[0] = min(floors[0], 1e-4 * curved.min())
    if not system.factor(saddle.curvature, (floors[0], floors[1]), JITTER):
        return v
    best, least, last = v, math.inf, math.inf
    for _ in range(REFINEMENTS):
        gradient = saddle.gradient(v)
        ratios = np.abs(gradient) / (noise + 1e-300)
        error = float(ratios.max())
        if error < least:
            best, least = v, error
        if error <= 0.5 or last / 2 < error <= 1 or interrupted():
            break
        if last / 2 < error < 2 * last and error > 100:
            break  # the equations are inconsistent
        last = error
        for part in (slice(saddle.n), slice(saddle.n, None)):
            if ratios[part].max() <= 0.5:  # chasing rounding would move the other part far
                gradient[part] = 0.0
        v = v - system.solve(gradient)
        meter.add(2 * system.solve_work)
    return best
