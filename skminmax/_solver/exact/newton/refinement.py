"""Iterative refinement of a soft margin whose Newton steps have ended short of a proof.

A weak ridge magnifies the rounding of the shortfalls, and so of the dual weights. Steps that are
kept apart from the point take that out. If the ridge is weaker still, even the rounding of the
weights themselves spoils their bound, and they are given more digits.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...budget import Budget
from ...data import MemoryRows
from ...data.arrays import Array, norm
from ...data.exact_weights import ExactWeights
from ...data.squared_hinge import SquaredHinge, Sums
from ...protocols import PenalizedHinges
from ...tolerances import EPSILON
from .iteration import Ridge, newton_step
from .system import NewtonSystem

STEPS, IDLE_STEPS = 100, 4  # apart from the point, and of those in a row that gain nothing
# A move this small beside the correction so far starts a new one, which costs each pass a product.
SMALL_MOVE, ORIGINS = 1e-10, 16
ACCURACY = 1e-6  # of each solve
# Of the sum of the weights. Smaller ones are dropped, in case refinement turns them negative.
DROPPED_SHARES = (0.0, 1e-14, 1e-11, 1e-8, 1e-5, 1e-2)
EXACT_ROUNDS = 60  # each gains five digits or more, of the 300 that float64 can span
# Of the Hessian's diagonal. With less, rounding in its null space would swamp a correction.
DAMPING = 1e-22


def refine(
    problem: PenalizedHinges, system: NewtonSystem, budget: Budget, x: Array, ridge: Array
) -> None:
    """Refine the minimiser `x` for a ridge with these weights, and offer the bounds."""
    whole = _Refinement(problem, system, budget)
    whole.run(problem.loss, x, ridge)
    block = problem.loss.rows.in_memory()
    if whole.is_over or block is None:
        return
    # Rows that are dependent only up to rounding prove nothing here, but equal rows cancel exactly.
    generic = np.sqrt(np.arange(2.0, block.X.shape[1] + 2)) * problem.loss.leads.frame.unit
    hashes = problem.loss.rows.read(block).products(generic, problem.loss.leads.frame.shift)
    _, groups, counts = np.unique(hashes, return_inverse=True, return_counts=True)
    if 0 < len(repeated := np.flatnonzero(counts[groups] > 1)) < len(block):
        loss = replace(problem.loss, rows=MemoryRows(block.select(repeated)))
        system = NewtonSystem(loss, loss.column_norms(), budget.interrupted)
        _Refinement(problem, system, budget).run(loss, np.zeros(len(x)), ridge)


@dataclass(frozen=True)
class _Refinement:
    problem: PenalizedHinges
    system: NewtonSystem
    budget: Budget

    def run(self, loss: SquaredHinge, origin: Array, weights: Array) -> None:
        problem, bounds = self.problem, self.budget.bounds
        loss, ridge = loss.around(origin), Ridge(weights, -origin)
        sums, idle = loss.at(np.zeros(len(origin))), 0
        for _ in range(STEPS):
            step = newton_step(self.system, loss, sums, ridge, ACCURACY, careful=True)
            move = norm(step.sums.x - sums.x)
            sums, value = step.sums, sums.loss + ridge.value(sums.x)
            idle = idle + 1 if step.decrease <= EPSILON**1.5 * value else 0
            if step.length * step.decrease > EPSILON * value:
                bounds.offer(problem.evaluate(origin + sums.x))
            bounds.offer(problem.dual_bound(loss, sums))
            if self.is_over or idle == IDLE_STEPS or not step.length:
                break
            if move < SMALL_MOVE * norm(sums.x) and len(loss.terms.origins) < ORIGINS:
                loss, origin = loss.around(sums.x), origin + sums.x
                sums, ridge = loss.at(np.zeros(len(origin))), Ridge(weights, -origin)
        # Where the penalty is negligible, so is the row sum that it asks for.
        x, value = origin + sums.x, sums.loss + ridge.value(sums.x)
        target = weights * x * (weights * x * x * len(x) > bounds.eps * value / 4)
        n_active = 0
        for share in DROPPED_SHARES:
            if self.is_over:
                return
            kept = replace(loss, terms=replace(loss.terms, least_dual=share * sums.pair_sums.sum()))
            if (found := kept.at(sums.x)).n_active not in (0, n_active):
                n_active = found.n_active
                self._run_exactly(kept, found, weights, target)

    @property
    def is_over(self) -> bool:
        return self.budget.bounds.is_solved(self.budget.eps) or self.budget.interrupted()

    def _run_exactly(self, loss: SquaredHinge, sums: Sums, ridge: Array, target: Array) -> None:
        """Correct the weights of the terms that are active, until their row sum meets `target`."""
        problem, bounds = self.problem, self.budget.bounds
        weights = ExactWeights.of(loss, sums, problem.long_columns(sums, bounds.best))
        diagonal, last = loss.diagonal(sums.x), math.inf
        damped = np.maximum(ridge, DAMPING * diagonal)
        scale = weights.is_exact / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        for _ in range(EXACT_ROUNDS):
            bounds.offer(problem.exact_bound(weights, bounds.best))
            right = weights.row_sum - target
            if self.is_over or not (weights.is_positive and 0 < norm(scale * right) < last / 2):
                return
            step = self.system.solve(loss, sums, damped, right, ACCURACY, exact=True)
            weights, last = weights.corrected(loss.leads.centered(step)), norm(scale * right)
            target = target + ridge * step
