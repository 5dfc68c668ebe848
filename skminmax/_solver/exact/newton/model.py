"""Newton's method for a sum of squared hinges with a ridge penalty: the soft margin.

It serves every `PenalizedHinges` problem (Keerthi and DeCoste, "A modified finite Newton method for
fast solution of large scale linear SVMs", 2005). With a weak penalty, each step would stop at the
first kink, and the active terms would be found one at a time. Hence continuation in C: the ridge
starts large, and falls after each step that comes near its stage's minimiser.
"""

import math

import numpy as np

from ...bounds import Bounds
from ...budget import Budget
from ...data.arrays import Array
from ...data.squared_hinge import Sums
from ...protocols import Model, PenalizedHinges, Prox
from ...settings import State
from ...tolerances import EPSILON, ROUNDING_SLACK
from .iteration import Ridge, Step, newton_step
from .refinement import refine
from .system import NewtonSystem, dot

FIRST_RIDGE = 1 / 256  # of a typical row's squared length; with it, a cold start takes few steps
WARM_RIDGE = 1e-4  # of that, from a warm start
REDUCTION = 10.0  # of the ridge from one stage to the next; squared after a stage of one step
LONG_STEP, SHORT_STEP = 0.7, 0.1  # the first ends a stage, and the second shows that it came early
NEAR = 1e-2  # of the objective: a step that promises less is near the minimiser
# Once all shortfalls are this small the margin is as good as hard, and a weaker ridge would only
# push them below their rounding.
LEAST_SHORTFALL = 1e-10
IDLE_STEPS, IDLE_GAIN = 8, 1e-11  # after so many steps that gain less, rounding has taken over
USUAL_STEPS = 16  # in a stage; past them solves are checked by products
FINISHING_STEPS = 4  # past eps, if they have a factor and so are likely to reach rounding level
ACCURACY = 0.1  # of a solve by conjugate gradients, unless steps have been idle
BOUND_PERIOD = 4  # steps, at most, between two dual bounds, each of which may take a pass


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
        first = first_ridge(norms[: loss.rows.n_features], problem.total_weight)
        first *= 1.0 if x is None else WARM_RIDGE
        self._ridge, self._reduction = max(problem.ridge, first), REDUCTION
        self._step = Step(self._sums, 0.0, math.inf)
        self._prox: Prox | None = None
        self._steps, self._idle = 0, 0.0  # in this stage
        self._stage_loss = math.inf  # at its start
        self._unbounded_steps = BOUND_PERIOD
        self._finishing_steps = FINISHING_STEPS

    def minimize(self, prox: Prox | None) -> Array:
        if _key(prox) != _key(self._prox):
            self._idle = 0
        self._prox = prox
        careful = self._idle >= 2 or self._steps > USUAL_STEPS
        accuracy = ACCURACY / 10 ** (self._idle + self._steps // USUAL_STEPS)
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
        self._offer(step.sums, is_near=step.decrease <= NEAR * value)
        # A step that conjugate gradients cut short is long wherever it starts.
        is_trusted = self._system.is_direct or step.decrease <= NEAR * value
        if not self._is_last_stage and (has_ended or (is_trusted and step.length >= LONG_STEP)):
            was_quick = self._steps == 1 and (has_ended or step.length == 1)
            self._reduce_ridge(was_easy=was_quick or step.sums.loss > self._stage_loss * (1 - 1e-6))
            has_ended = False
        elif not has_ended and self._was_too_bold(step, value):
            self._take_back_half()
        if self._prox is not None:
            return not has_ended
        if bounds.is_solved(bounds.eps):
            self._finishing_steps -= self._is_last_stage
            may_finish = self._budget.settings.polish and self._system.is_direct
            return may_finish and not has_ended and self._finishing_steps >= 0
        if has_ended:
            refine(self._problem, self._system, self._budget, x, self._ridge * self._is_coef)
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
        before, self._stage_loss = self._ridge, self._sums.loss
        self._ridge /= max(self._reduction, 2.0)
        if self._ridge < 2 * self._problem.ridge:
            self._ridge = self._problem.ridge
        self._reduction, self._steps, self._idle = before / self._ridge, 0, 0.0

    def _was_too_bold(self, step: Step, value: float) -> bool:
        is_first = self._steps == 1 and self._reduction > 2 * REDUCTION
        return is_first and step.length < SHORT_STEP and step.decrease > IDLE_GAIN * value

    def _take_back_half(self) -> None:
        self._reduction = math.sqrt(self._reduction)
        self._ridge *= self._reduction
        self._steps, self._idle = 0, 0.0


def first_ridge(norms: Array, total_weight: float) -> float:
    """From the mean squared length of a row, if all columns were as long as the median one."""
    norms = np.sort(norms[norms > 0])
    median = float(norms[(len(norms) - 1) // 2]) if len(norms) else 0.0
    return FIRST_RIDGE * len(norms) * median * median / total_weight


def _key(prox: Prox | None) -> tuple[float, bytes] | None:
    return None if prox is None else (prox.weight, prox.center.tobytes())
