"""Newton's method for a sum of squared hinges with a ridge penalty: the soft margin.

It serves every `PenalizedHinges` problem (Keerthi and DeCoste, "A modified finite Newton method for
fast solution of large scale linear SVMs", 2005). With a weak penalty, each step would stop at the
first kink, and the active terms would be found one at a time. Hence continuation in C: the ridge
starts large, and falls after each step that comes near its stage's minimiser.
"""

import math
from dataclasses import replace

import numpy as np

from ...bounds import Bounds
from ...budget import Budget
from ...data.arrays import Array, norm
from ...data.exact_weights import ExactWeights
from ...data.squared_hinge import SquaredHinge, Sums
from ...protocols import Model, PenalizedHinges, Prox
from ...settings import State
from ...tolerances import EPSILON, ROUNDING_SLACK
from .iteration import Ridge, Step, newton_step
from .system import NewtonSystem, dot

FIRST_RIDGE = 1 / 256  # of a typical row's squared length; with it, a cold start takes few steps
WARM_RIDGE = 1e-4  # of that, from a warm start
REDUCTION = 10.0  # of the ridge from one stage to the next; squared after a stage of one step
LONG_STEP = 0.7  # which ends a stage
# Once all shortfalls are this small the margin is as good as hard, and a weaker ridge would only
# push them below their rounding.
LEAST_SHORTFALL = 1e-10
IDLE_STEPS, IDLE_GAIN = 8, 1e-11  # after so many steps that gain less, rounding has taken over
USUAL_STEPS = 16  # in a stage; past them solves are checked by products
FINISHING_STEPS = 4  # past eps, if they have a factor and so are likely to reach rounding level
ACCURACY = 0.1  # of a solve by conjugate gradients, unless steps have been idle
CORRECTIONS = 8  # steps that refine the dual weights
BOUND_PERIOD = 4  # steps, at most, between two dual bounds, each of which may take a pass
# Of the sum of the weights. Smaller ones are dropped, in case refinement turns them negative.
DROPPED_SHARES = (0.0, 1e-14, 1e-11, 1e-8, 1e-5, 1e-2)
EXACT_ROUNDS = 40  # each gains some ten digits, of the 300 that float64 can span


class NewtonModel(Model):
    """Takes one step for each call of `minimize`."""

    def __init__(
        self, problem: PenalizedHinges, bounds: Bounds, budget: Budget, start: State | None
    ) -> None:
        self._problem, self._bounds, self._budget = problem, bounds, budget
        loss, norms = problem.loss, problem.column_norms
        self._is_coef = loss.leads.is_coef
        self._system = NewtonSystem(loss, norms, budget.interrupted)
        x = None if start is None else problem.coordinates(start.point)
        self._sums = loss.at(np.zeros(len(norms)) if x is None else x)
        bounds.offer(problem.incumbent(self._sums))
        first = FIRST_RIDGE * _typical_square(problem) * (1.0 if x is None else WARM_RIDGE)
        self._ridge, self._reduction = max(problem.ridge, first), REDUCTION
        self._step = Step(self._sums, 0.0, math.inf)
        self._prox: Prox | None = None
        self._steps, self._idle = 0, 0.0  # in this stage
        self._unbounded_steps = BOUND_PERIOD
        self._finishing_steps = FINISHING_STEPS

    def minimize(self, prox: Prox | None) -> Array:
        if _key(prox) != _key(self._prox):
            self._idle = 0
        self._prox = prox
        careful = self._idle >= 2 or self._steps > USUAL_STEPS
        accuracy = ACCURACY / 10**self._idle
        self._step = newton_step(
            self._system, self._problem.loss, self._sums, self._penalty(), accuracy, careful
        )
        return self._step.sums.x

    def refine(self, x: Array) -> bool:
        step, bounds, penalty = self._step, self._bounds, self._penalty()
        before = self._sums.loss + penalty.value(self._sums.x)
        self._sums, self._steps = step.sums, self._steps + 1
        value = step.sums.loss + penalty.value(x)
        if not value < before * (1 - IDLE_GAIN):
            # A step that a kink cuts short gains little, but brings a term into the Hessian.
            self._idle += 1 / 16 if 0 < step.length < LONG_STEP else 1
        has_ended = step.decrease <= EPSILON * value or self._idle >= IDLE_STEPS
        self._offer(step.sums, is_near=step.decrease <= 1e-2 * value)
        if not self._is_last_stage and (has_ended or step.length >= LONG_STEP):
            self._reduce_ridge(was_easy=self._steps == 1 and (has_ended or step.length == 1))
            has_ended = False
        if self._prox is not None:
            return not has_ended
        if bounds.is_solved(bounds.eps):
            self._finishing_steps -= self._is_last_stage
            may_finish = self._budget.settings.polish and self._system.is_direct
            return may_finish and not has_ended and self._finishing_steps >= 0
        if has_ended:
            self._refine_duals()
        return not has_ended

    @property
    def _is_last_stage(self) -> bool:
        return self._ridge == self._problem.ridge or 0 < self._sums.worst <= self._least_shortfall

    @property
    def _least_shortfall(self) -> float:
        typical = self._problem.column_norms / math.sqrt(self._problem.total_weight)
        noise = EPSILON * dot(typical, np.abs(self._sums.x))
        return min(max(LEAST_SHORTFALL, ROUNDING_SLACK * noise), 1e-4)

    def _penalty(self) -> Ridge:
        weights, prox = self._ridge * self._is_coef, self._prox
        if prox is None:
            return Ridge(weights, np.zeros(len(weights)))
        extra = min(prox.weight / self._problem.cost, 1e300)
        return Ridge(weights + extra, prox.center * (extra / np.maximum(weights + extra, 1e-300)))

    def _offer(self, sums: Sums, is_near: bool) -> None:
        problem, bounds = self._problem, self._bounds
        # Of two that tie up to rounding, the later is nearer to the minimiser.
        allowance = 16 * EPSILON * bounds.upper
        bounds.offer(problem.incumbent(sums), allowance)
        self._unbounded_steps += 1
        if is_near or self._unbounded_steps >= BOUND_PERIOD or not self._system.is_direct:
            bounds.offer(problem.dual_bound(problem.loss, sums), allowance)
            self._unbounded_steps = 0

    def _reduce_ridge(self, was_easy: bool) -> None:
        self._reduction = min(self._reduction**2, 1e100) if was_easy else REDUCTION
        if 0 < self._sums.worst < 1:
            # The classes are separable, and the shortfalls will fall with the ridge.
            self._reduction = min(self._reduction, 2 * self._sums.worst / self._least_shortfall)
        self._ridge /= max(self._reduction, 2.0)
        if self._ridge < 2 * self._problem.ridge:
            self._ridge = self._problem.ridge
        self._steps, self._idle = 0, 0.0

    def _refine_duals(self) -> None:
        """Iterative refinement. A weak ridge magnifies the rounding of the shortfalls, and so of
        the dual weights. Steps that are kept apart from the point take that out."""
        problem, bounds, x = self._problem, self._bounds, self._sums.x
        loss, ridge = problem.loss.around(x), Ridge(self._ridge * self._is_coef, -x)
        sums = self._sums._replace(x=np.zeros(len(x)))
        for _ in range(CORRECTIONS):
            step = newton_step(self._system, loss, sums, ridge, 1e-6, careful=True)
            sums = step.sums
            bounds.offer(problem.dual_bound(loss, sums))
            if bounds.is_solved(bounds.eps) or self._budget.interrupted():
                return
            if not step.length:
                break
        # The rounding of the weights themselves is left. It takes more digits than they have.
        for share in DROPPED_SHARES:
            terms = replace(loss.terms, least_dual=share * sums.flows.sum())
            kept = replace(loss, terms=terms)
            self._refine_exactly(kept, kept.at(sums.x), ridge)
            if bounds.is_solved(bounds.eps) or self._budget.interrupted():
                return

    def _refine_exactly(self, loss: SquaredHinge, sums: Sums, ridge: Ridge) -> None:
        problem, bounds = self._problem, self._bounds
        weights = ExactWeights.of(loss, sums, problem.long_columns(sums, bounds.best))
        target, last = ridge.gradient(sums.x), math.inf
        scale = 1 / np.where(problem.column_norms > 0, problem.column_norms, 1.0)
        for _ in range(EXACT_ROUNDS):
            right = weights.pull - target
            size = norm((scale * right)[weights.is_exact])
            if not size < last / 2 or self._budget.interrupted():
                return
            step = self._system.solve(loss, sums, ridge.weights, right, 1e-10, True, exact=True)
            weights, last = weights.corrected(step), size
            if not weights.is_positive:
                return
            target = target + ridge.weights * step
            bounds.offer(problem.exact_bound(weights, bounds.best))
            if bounds.is_solved(bounds.eps):
                return


def _typical_square(problem: PenalizedHinges) -> float:
    """The mean squared length of a row, if all columns were as long as the median one."""
    norms = problem.column_norms[: problem.loss.rows.n_features]
    norms = np.sort(norms[norms > 0])
    median = float(norms[(len(norms) - 1) // 2]) if len(norms) else 0.0
    return len(norms) * median * median / problem.total_weight


def _key(prox: Prox | None) -> tuple[float, bytes] | None:
    return None if prox is None else (prox.weight, prox.center.tobytes())
