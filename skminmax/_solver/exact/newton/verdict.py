"""Whether a linear classifier fits the data, by Newton's method on the squared hinge alone.

With no penalty, the loss falls below that of one misclassified row if a plane separates. Otherwise
the shortfalls at its minimiser are weights under which the rows cancel: the witness of Gordan's
theorem. This takes over from the working set when very many rows are in play. The steps are damped
as Levenberg and Marquardt's are, column by column, so that no column's unit matters.
"""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ...bounds import Certificate
from ...data import Block, MemoryRows, Rows, find_worst
from ...data.arrays import Array, column_extents, norm
from ...data.leads import Leads, balance
from ...data.squared_hinge import SquaredHinge, Sums, Terms
from ...qp import Interrupt
from ...tolerances import ROUNDING_SLACK, SUM_ROUNDING, WITNESS_SLACK
from .iteration import Ridge, newton_step
from .model import LONG_STEP
from .system import NewtonSystem

# Past twice as many points as unknowns, noisy labels are all but never separable (Cover, 1965).
# A small share of wrong labels takes some more.
ROWS_PER_UNKNOWN = 6
SUBSET_SHARE = 1 / 4  # of the rows, past which a subset saves too little
SAMPLE_STEPS = 40  # after which a larger subset is likely to be decided sooner
# The damping is DAMPING * miss ** 1.5, where `miss` is the gradient's norm over the shortfalls'.
# One that falls with the gradient keeps the convergence fast where the Hessian is singular.
DAMPING, LARGEST_MISS = 0.1, 1e-2
ACCURACY = 0.1  # of a solve by conjugate gradients
# Near a very thin margin, rough and damped steps zigzag between kinks. So after each so many, the
# accuracy and the largest miss are cut to a tenth, down to this share.
USUAL_STEPS, LEAST_SHARE = 20, 1e-5
# On nearly dependent columns, a small gradient can still call for a long step. So the damping falls
# by RELEASE after each full step of whose promised decrease it took this share. The most is a half.
HELD_SHARE, RELEASE = 0.1, 10.0
CORRECTION_MISS = 1e-10  # from here on the steps are kept apart from the point, for their digits
IDLE_STEPS = 12  # in which neither the loss nor the gradient falls, before the search is given up


@dataclass(frozen=True)
class Verdict:
    """The unknowns of a plane that separates, or a witness, or neither.

    The witness's weights sum to 1, or within each class if there is one score and an intercept.
    `support` is a guess at the dual weights of the widest margin.
    """

    x: Array
    separates: bool = False
    witness: Certificate | None = None
    support: Certificate = field(default_factory=Certificate.empty)


def starts_on_a_sample(rows: Rows, leads: Leads) -> bool:
    return _sample_size(rows, leads) <= SUBSET_SHARE * rows.n_rows


def find_verdict(
    rows: Rows, leads: Leads, x: Array | None, interrupted: Interrupt, is_brief: bool = False
) -> Verdict:
    """Search from `x`. Rows that overlap are a witness for all, so tall data starts on a sample.

    A brief search finds a plain overlap, and gives up on classes that all but touch.
    """
    x = np.zeros(len(leads.is_coef)) if x is None else x
    subset = rows.sample(_sample_size(rows, leads)) if starts_on_a_sample(rows, leads) else None
    while subset is not None and len(subset) <= SUBSET_SHARE * rows.n_rows:
        found = _search(MemoryRows(subset), leads, x, interrupted, SAMPLE_STEPS)
        if found.witness or interrupted() or (is_brief and found.separates):
            return Verdict(found.x, witness=found.witness)
        if not found.separates:  # it barely overlaps, if at all, and more rows do so more clearly
            larger = len(subset) / SUBSET_SHARE
            subset = rows.sample(int(larger)) if larger <= SUBSET_SHARE * rows.n_rows else None
            continue
        x = found.x
        worst = find_worst(rows, partial(_largest_shortfalls, leads, x), len(subset) // 2)
        if worst.values.max() < 1:
            break
        is_new = ~np.isin(worst.block.ids, subset.ids)
        subset = Block.join([subset, worst.block.select(np.flatnonzero(is_new))])
        if not is_new.any():
            break
    return _search(rows, leads, x, interrupted, SAMPLE_STEPS if is_brief else math.inf)


def _sample_size(rows: Rows, leads: Leads) -> int:
    return ROWS_PER_UNKNOWN * (rows.n_features + 1) * max(1, leads.n_classes // 2)


def _search(
    rows: Rows, leads: Leads, x: Array, interrupted: Interrupt, most_steps: float = math.inf
) -> Verdict:
    whole = loss = SquaredHinge(rows, Terms(leads))
    sums, origin = loss.at(x), np.zeros(len(x))
    if separates(whole, sums.worst, x):
        return Verdict(x, separates=True)
    norms = loss.column_norms()
    whole = loss = loss.with_sizes(norms / math.sqrt(rows.n_rows))
    system, scale = NewtonSystem(loss, norms, interrupted), 1 / np.where(norms > 0, norms, 1.0)
    least_loss = least_miss = least_residual = math.inf
    best, idle, steps, multiple = None, 0, 0, 1.0
    while idle < IDLE_STEPS and steps < most_steps and sums.loss > 0 and not interrupted():
        miss = norm(scale * sums.row_sum) / math.sqrt(2 * sums.loss)
        residual, factors = _residual(loss, sums, scale)
        if residual < least_residual:
            least_residual, best = residual, partial(loss.duals, sums.x, factors)
        if residual <= WITNESS_SLACK:
            break
        is_progress = sums.loss < least_loss * (1 - 1e-9) or miss < least_miss / 2
        idle = 0 if is_progress else idle + 1
        least_loss, least_miss = min(least_loss, sums.loss), min(least_miss, miss)
        if loss is whole and (miss < CORRECTION_MISS or idle):
            loss, origin, sums = loss.around(sums.x), sums.x, sums._replace(x=origin)
        share, steps = max(0.1 ** (steps // USUAL_STEPS), LEAST_SHARE), steps + 1
        weight = multiple * DAMPING * min(miss, share * LARGEST_MISS) ** 1.5
        damping = Ridge(weight * norms**2, sums.x)
        step = newton_step(system, loss, sums, damping, share * ACCURACY, careful=idle > 0)
        sums = step.sums
        if step.length >= LONG_STEP and damping.value(sums.x) > HELD_SHARE * step.decrease:
            multiple /= RELEASE if system.is_direct else 1.0
        if separates(whole, sums.worst, origin + sums.x):
            return Verdict(origin + sums.x, separates=True)
    if best is None or least_residual > ROUNDING_SLACK:
        return Verdict(origin + sums.x)
    keys, weights = best()
    total = 2 if leads.n_scores == 1 and leads.fit_intercept else 1
    return Verdict(origin + sums.x, witness=Certificate(keys, weights * (total / weights.sum())))


def separates(loss: SquaredHinge, worst: float, x: Array) -> bool:
    """Whether every lead is positive by more than its rounding."""
    return worst < 1 and worst + 4 * loss.rounding(x)[2] < 1


def _residual(loss: SquaredHinge, sums: Sums, scale: Array) -> tuple[float, Array]:
    """By how many roundings of its own largest entry the worst column of the witness misses 0,
    and the factors that balance the classes."""
    factors = np.ones_like(sums.pair_sums)
    # No entry exceeds its column's norm, so most steps are turned down without a pass.
    if np.abs(scale * sums.row_sum).max() > ROUNDING_SLACK * SUM_ROUNDING * sums.pair_sums.sum():
        return math.inf, factors
    factors = balance(sums.pair_sums) if loss.leads.fit_intercept else factors
    task = partial(_sum_and_extents, loss.terms, sums.x, factors)
    row_sum, extents = loss.rows.reduce(task, lambda a, b: (a[0] + b[0], np.maximum(a[1], b[1])))
    rounding = SUM_ROUNDING * extents * np.sum(factors * sums.pair_sums)
    misses = np.abs(row_sum.reshape(loss.leads.n_scores, -1)[:, :-1]) / np.maximum(rounding, 1e-300)
    return (float(misses.max()) if factors.any() else math.inf), factors


def _sum_and_extents(terms: Terms, x: Array, factors: Array, block: Block) -> tuple[Array, Array]:
    leads, duals = terms.leads, terms.duals(x, factors, block)
    used = block.select(np.flatnonzero(np.atleast_2d(duals).any(axis=0)))
    extents = np.zeros(len(leads.frame.shift))
    for _, points in leads.runs(used):
        extents = np.maximum(extents, column_extents(points))
    return leads.combine(block, duals), extents


def _largest_shortfalls(leads: Leads, x: Array, block: Block) -> tuple[Array, Array]:
    return np.atleast_2d(leads.shortfalls(x, block)).max(axis=0), np.zeros(0)
