"""A primal-dual interior-point method on the simplex, for games with many active rows.

It takes Mehrotra's predictor and corrector steps, each pair on one Cholesky factor. Its job is to
guess the active rows and columns: `Conditions.finish` solves on those and verifies the result.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..data.arrays import EPSILON, Array
from .program import Interrupt
from .simplex_kkt import Conditions, Pair
from .simplex_saddle import Saddle

MAX_STEPS = 80
PATIENCE = 8  # steps in which the gap has to halve, unless it grows
ROUGH_ERROR = 1e-4  # above this, a factor in single precision gives as good a step
LAST_ERROR = 1e-14


@dataclass(frozen=True)
class Iterate:
    """A pair inside its bounds.

    Attributes
    ----------
    partners : array
        The slacks and costs that go with the pair's `variables`. All are positive, and of a
        variable and its partner, one is 0 at the optimum.
    error : float
        The duality gap, or the infeasibility if that is more.
    infeasibility : float
        How far the equations are from holding. Each step takes its share of that away.
    """

    pair: Pair
    partners: Array
    error: float = np.inf
    infeasibility: float = 0.0


def follow_path(
    conditions: Conditions, interrupted: Interrupt, start: Iterate | None = None
) -> tuple[Pair, float]:
    """The best pair found, and its error: 0 if it is verified to be optimal."""
    m = len(conditions.offsets)
    with np.errstate(all="ignore"):  # a step that overflows ends the path
        best = last = start or _cold_start(conditions)
        tried = np.zeros(0, dtype=bool)
        for iterate in _steps(conditions, best, interrupted):
            best = iterate if iterate.error < best.error else best
            # Of a variable and its partner, the one that is bound for 0 shrinks faster.
            trend = iterate.pair.variables / last.pair.variables
            trend /= iterate.partners / last.partners
            active, last = trend > 1, iterate
            clear = not ((trend > 1 / 2) & (trend < 2)).any()
            due = iterate.error < (1e-3 if clear else 1e-8)
            if due and (iterate.error < 1e-10 or not np.array_equal(active, tried)):
                tried = active
                rows, columns = np.flatnonzero(active[:m]), np.flatnonzero(active[m:])
                if pair := conditions.finish(iterate.pair, rows, columns, interrupted):
                    return pair, 0.0
            if iterate.error < LAST_ERROR:
                break
    return best.pair, max(best.error, 1e-300)


def _cold_start(conditions: Conditions) -> Iterate:
    """Even strategies, and slacks as large as the rows' values are likely to move."""
    m, d = conditions.slopes.shape
    even = Pair(np.full(d, 1 / d), 0.0, np.full(m, 1 / m), 0.0)
    values, gradient = -conditions.slacks(even), conditions.costs(even)
    margin = max(np.ptp(values), np.ptp(gradient)) / 2 or 1.0
    pair = replace(even, level=values.max() + margin, floor=gradient.min() - margin * d / m)
    slacks = np.maximum(pair.level - values, margin)
    return Iterate(pair, np.concatenate([slacks, gradient - pair.floor]))


def _steps(conditions: Conditions, iterate: Iterate, interrupted: Interrupt) -> Iterator[Iterate]:
    """The iterates after each step, for as long as they make progress."""
    m, d = conditions.slopes.shape
    saddle = Saddle(conditions.slopes, interrupted)
    gaps: list[float] = []
    infeasibility = iterate.infeasibility
    rough = min(m, d) >= 64
    for _ in range(MAX_STEPS):
        ratios = iterate.partners / iterate.pair.variables
        rough = rough and iterate.error > ROUGH_ERROR
        if not saddle.factor(conditions.curvature + ratios[m:], ratios[:m], rough):
            return
        iterate, length = _step(conditions, saddle, iterate)
        rough = rough and length > 0.1
        infeasibility *= 1 - length
        gap = float((iterate.pair.variables * iterate.partners).sum())
        if not (gap > 0 and np.isfinite(gap + iterate.pair.point.sum())):
            return
        iterate = replace(iterate, error=max(gap, infeasibility))
        yield iterate
        gaps.append(gap)
        stalled = len(gaps) > PATIENCE and 0.5 < gap / gaps[-1 - PATIENCE] < 2
        if stalled or gap < EPSILON * gaps[0]:
            return


def _step(conditions: Conditions, saddle: Saddle, iterate: Iterate) -> tuple[Iterate, float]:
    """The next iterate, and the share of Newton's step that it takes."""
    m = len(conditions.offsets)
    pair, variables, partners = iterate.pair, iterate.pair.variables, iterate.partners
    slacks, costs = conditions.slacks(pair), conditions.costs(pair)

    def direction(targets: Array) -> tuple[Pair, Array, Array, float, float]:
        """Newton's step towards ``variables * partners = targets``, and how far each can go."""
        wanted = targets / variables
        move = Pair(*saddle.solve(wanted[m:] - costs, slacks - wanted[:m], *pair.shortfalls))
        change = move.variables
        relative = change / variables
        response = wanted - partners * (1 + relative)
        rates = np.minimum(relative, 0.0), np.minimum(response / partners, 0.0)
        # The dual variables are the weights and the costs, and the primal ones are the others.
        primal = -min(rates[1][:m].min(), rates[0][m:].min())
        dual = -min(rates[0][:m].min(), rates[1][m:].min())
        if conditions.curvature:
            primal = dual = max(primal, dual)
        return move, change, response, 1 / max(primal, 1e-9), 1 / max(dual, 1e-9)

    def moved(start: Array, change: Array, first: float, second: float) -> Array:
        return start + np.concatenate([first * change[:m], second * change[m:]])

    _, change, response, primal, dual = direction(np.zeros(len(variables)))
    primal, dual = min(primal, 1.0), min(dual, 1.0)
    mean = (variables * partners).mean()
    hoped = (
        moved(variables, change, dual, primal) * moved(partners, response, primal, dual)
    ).mean()
    shrink = min(max(hoped / mean, 0.0), 1.0)
    move, _, response, primal, dual = direction(shrink**3 * mean - change * response)
    caution = 1 - min(0.02, max(shrink / 4, 1e-4))
    primal, dual = min(caution * primal, 1.0), min(caution * dual, 1.0)
    partners = moved(partners, response, primal, dual)
    return Iterate(pair.moved(move, primal, dual), partners), min(primal, dual)
