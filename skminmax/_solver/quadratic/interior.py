"""A primal-dual interior-point method, for programmes with many active rows.

It takes Mehrotra's predictor and corrector steps, each pair on one Cholesky factor. Its job is to
guess the active rows: `Conditions.finish` solves on those and verifies the result, and pivots take
over if no guess holds.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..arrays import EPSILON, Array, squared_norms
from .conditions import Conditions, Pair
from .pivoting import solve_by_pivots
from .program import Interrupt, Program, Solution
from .saddle import Saddle, times

MAX_STEPS = 80
PATIENCE = 8  # steps in which the gap has to halve, unless it grows
ROUGH_ERROR = 1e-4  # above this, a factor in single precision gives as good a step
LAST_ERROR = 1e-14


@dataclass(frozen=True)
class Iterate:
    """A pair inside its bounds.

    Attributes
    ----------
    variables, partners : array
        The weights and then, on the simplex, the point; and their slacks and costs. All are
        positive, and one of each two is 0 at the optimum.
    error : float
        The duality gap over the objective's size, or the infeasibility if that is more.
    infeasibility : float
        How far the equations are from holding. Each step takes its share of that away.
    """

    pair: Pair
    partners: Array
    error: float = np.inf
    infeasibility: float = 0.0

    @property
    def variables(self) -> Array:
        pair = self.pair
        return np.concatenate([pair.weights, pair.point]) if len(pair.floor) else pair.weights


def solve_by_interior_point(
    program: Program, interrupted: Interrupt, accuracy: float = 0.0
) -> Solution:
    """Solve a programme without caps, from no start, to rounding level or to `accuracy`.

    The accuracy is relative to the objective, or to its decrease from z = 0 if that is less.
    """
    if program.caps is not None:
        raise ValueError("The interior-point method takes no caps.")
    slopes = program.slopes if sp.issparse(program.slopes) else np.ascontiguousarray(program.slopes)
    linear = np.zeros(slopes.shape[1]) if program.linear is None else program.linear
    conditions = Conditions(slopes, program.offsets, program.groups, program.totals, linear)
    pair, error = follow_path(conditions, interrupted, accuracy)
    if error == 0:
        return Solution(pair.point, pair.weights)
    if interrupted():
        return Solution(pair.point, program.feasible(pair.weights))
    if error <= accuracy:
        return Solution(pair.point, program.feasible(heaviest(pair.weights, error)), exact=False)
    weights = heaviest(pair.weights, 1e-6) if error < 1e-3 else np.zeros(len(pair.weights))
    return solve_by_pivots(program, program.feasible(weights), interrupted)


def follow_path(
    conditions: Conditions, interrupted: Interrupt, accuracy: float, start: Iterate | None = None
) -> tuple[Pair, float]:
    """The best pair found, and its error: 0 if it is verified to be optimal."""
    m, d = conditions.slopes.shape
    with np.errstate(all="ignore"):  # a step that overflows ends the path
        best = last = start or _cold_start(conditions)
        tried = np.zeros(0, dtype=bool)
        for iterate in _steps(conditions, best, interrupted):
            best = iterate if iterate.error < best.error else best
            # Of a variable and its partner, the one that is bound for 0 shrinks faster.
            trend = (iterate.variables / last.variables) / (iterate.partners / last.partners)
            active, last = trend > 1, iterate
            clear = not ((trend > 1 / 2) & (trend < 2)).any()
            done = iterate.error <= accuracy
            due = iterate.error < (1e-3 if clear else 1e-5 if done else 1e-8)
            if due and (iterate.error < 1e-10 or not np.array_equal(active, tried)):
                tried = active
                columns = np.flatnonzero(active[m:]) if conditions.on_simplex else np.arange(d)
                rows = np.flatnonzero(active[:m])
                if pair := conditions.finish(iterate.pair, rows, columns, interrupted):
                    return pair, 0.0
            if done or iterate.error < LAST_ERROR:
                break
    return best.pair, max(best.error, 1e-300)


def heaviest(weights: Array, share: float) -> Array:
    """The weights without the lightest, which add up to at most this share of all."""
    order = np.argsort(weights)
    kept = weights.copy()
    kept[order[np.cumsum(weights[order]) <= min(share, 0.5) * weights.sum()]] = 0.0
    return kept


def _cold_start(conditions: Conditions) -> Iterate:
    """Even weights, and slacks as large as the rows' values are likely to move."""
    m, d = conditions.slopes.shape
    members = conditions.members
    weights = np.append(conditions.totals / members.sum(axis=0), 1 / m)[conditions.groups]
    point = np.full(d, 1 / d if conditions.on_simplex else 0.0)
    values = times(conditions.slopes, point) + conditions.offsets
    gradient = times(conditions.slopes.T, weights) + conditions.linear
    gradient += conditions.curvature * point
    margin = float(np.ptp(values))
    if conditions.on_simplex:
        margin = max(margin, float(np.ptp(gradient))) / 2 or 1.0
    elif m <= d or margin == 0:
        lengths = squared_norms(conditions.slopes).mean()
        margin += float(np.sqrt(lengths * (gradient @ gradient) / d) + np.abs(values).max()) or 1.0
    levels = np.array([values[group > 0].max() + margin for group in members.T])
    partners = np.maximum(members @ levels - values, margin)
    floor = np.full(int(conditions.on_simplex), gradient.min() - margin * d / m)
    if conditions.on_simplex:
        partners = np.concatenate([partners, gradient - floor])
    return Iterate(Pair(point, levels, weights, floor), partners, np.inf, float(not len(floor)))


def _steps(conditions: Conditions, iterate: Iterate, interrupted: Interrupt) -> Iterator[Iterate]:
    """The iterates after each step, for as long as they make progress."""
    m, d = conditions.slopes.shape
    saddle = conditions.saddle(interrupted)
    gaps: list[float] = []
    infeasibility = iterate.infeasibility
    rough = min(m, d) >= 64
    for _ in range(MAX_STEPS):
        ratios = iterate.partners / iterate.variables
        stiffness = conditions.curvature + (ratios[m:] if conditions.on_simplex else np.zeros(d))
        rough = rough and iterate.error > ROUGH_ERROR
        if not saddle.factor(stiffness, ratios[:m], rough):
            return
        iterate, length = _step(conditions, saddle, iterate)
        rough = rough and length > 0.1
        infeasibility *= 1 - length
        gap = float((iterate.variables * iterate.partners).sum())
        if not (gap > 0 and np.isfinite(gap + iterate.pair.point.sum())):
            return
        size = _size(conditions, iterate.pair)
        iterate = replace(iterate, error=max(gap / size if size else np.inf, infeasibility))
        yield iterate
        gaps.append(gap)
        stalled = len(gaps) > PATIENCE and 0.5 < gap / gaps[-1 - PATIENCE] < 2
        if stalled or gap < EPSILON * gaps[0]:
            return


def _step(conditions: Conditions, saddle: Saddle, iterate: Iterate) -> tuple[Iterate, float]:
    """The next iterate, and the share of Newton's step that it takes."""
    m = len(conditions.offsets)
    pair, variables, partners = iterate.pair, iterate.variables, iterate.partners
    slacks, costs = conditions.slacks(pair), conditions.costs(pair)
    shortfalls = conditions.shortfalls(pair)

    def direction(targets: Array) -> tuple[Pair, Array, Array, float, float]:
        """Newton's step towards ``variables * partners = targets``, and how far each can go."""
        wanted = targets / variables
        a = wanted[m:] - costs if conditions.on_simplex else -costs
        move = Pair(*saddle.solve(a, slacks - wanted[:m], *shortfalls))
        change = np.concatenate([move.weights, move.point]) if len(move.floor) else move.weights
        relative = change / variables
        response = wanted - partners * (1 + relative)
        rates = np.minimum(relative, 0.0), np.minimum(response / partners, 0.0)
        # The dual variables are the weights and the costs, and the primal ones are the others.
        primal = -min(rates[1][:m].min(), rates[0][m:].min(initial=0.0))
        dual = -min(rates[0][:m].min(), rates[1][m:].min(initial=0.0))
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
    pair = Pair(
        pair.point + primal * move.point,
        pair.levels + primal * move.levels,
        pair.weights + dual * move.weights,
        pair.floor + dual * move.floor,
    )
    return Iterate(pair, moved(partners, response, primal, dual)), min(primal, dual)


def _size(conditions: Conditions, pair: Pair) -> float:
    """What the gap is measured against. On the simplex, the slopes are of about unit size."""
    if conditions.on_simplex:
        return 1.0
    z = pair.point
    value = (z / 2 + conditions.linear) @ z + conditions.totals @ pair.levels
    highest = [conditions.offsets[group > 0].max() for group in conditions.members.T]
    decrease = abs(conditions.totals @ highest - value)
    return float(max(min(abs(value), decrease), 1e-3 * max(abs(value), decrease)))
