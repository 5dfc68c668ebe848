"""The exact ball oracle, in Euclidean geometry."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..budget import Budget
from ..data.arrays import Array, norm
from ..framework import Answer, Call, Oracle, Stage
from ..protocols import Model, Problem, Prox

# Weights, in units of the first one. Past LONG_STEPS the proximal term hardly changes the function,
# and the oracle drops it whenever the minimiser then lies in the ball. Past LAST_WEIGHT it is
# below rounding.
LONG_STEPS = 1e3
LAST_WEIGHT = 1e18

# A damped call hardly raises the weight, so it has to move instead: by this share of the radius.
# The paper's potential then pays for fewer than DAMPED_CALLS / growth of them. More are needed
# only if rounding spoils the steps, or the minimiser is far outside a domain that was guessed.
SHORTEST_DAMPED_STEP = 1 / 4
DAMPED_CALLS = 48


class ExactOracle(Oracle):
    """Answers a call by minimising a model and refining it until it is right.

    Without a radius, the ball is the whole domain and the first step is as long as a step can
    be, so one call solves the problem. Such a call also ends a run whose balls lead no further,
    which is known after at most ``108 / r^(2/3)`` calls.
    """

    def __init__(self, problem: Problem, model: Model, budget: Budget) -> None:
        self._problem, self._model, self._budget = problem, model, budget
        self._first_weight = 1.0
        self._damping = 1.0
        self._damped_calls_left = math.inf
        self._outside: Array | None = None  # the minimiser that was last found outside a ball
        self._first_miss = self._last_miss = 0  # calls

    def stages(self) -> Iterator[Stage]:
        problem, r = self._problem, self._budget.settings.r
        if r is not None and problem.domain.radius > 0 and 0 < problem.variation < math.inf:
            self._budget.bounds.offer(problem.first_incumbent)
            domain, growth = problem.domain, r ** (2 / 3)
            self._first_weight = domain.radius**2 / problem.variation
            self._damped_calls_left = DAMPED_CALLS / growth
            yield Stage(domain.center, r * domain.radius, self._first_weight, growth)
        if not self.is_exhausted:
            # Such a call does not depend on its start, so no pass is spent to find the domain.
            yield Stage(np.zeros(1), math.inf, LAST_WEIGHT * self._first_weight, 1.0)

    def __call__(self, call: Call) -> Answer:
        middle = call.blend(call.center)
        x = None
        if self._may_reach_minimum(call, middle):
            x = self._minimize_within(middle, call.radius)
        if x is None:
            x = self._proximal_point(call, middle)
        else:
            self._damping = 1.0
        self._damped_calls_left -= self._damping > 1
        z = call.center + (x - middle) / call.fraction
        return Answer(z, z, self._damping)

    def review(self, point: Array, weight: float) -> bool:
        in_range = weight < LAST_WEIGHT * self._first_weight and self._damped_calls_left > 0
        return in_range and not self.is_exhausted

    def finish(self) -> None:
        if not self.is_exhausted:
            self._minimize_within(np.zeros(1), math.inf)
        self._model.finish()

    def _may_reach_minimum(self, call: Call, middle: Array) -> bool:
        """Whether to seek the function's own minimiser, which is tried ever more seldom.

        One of many minimisers can stay outside every ball, and cost a full solve each time.
        """
        if call.weight < LONG_STEPS * self._first_weight:
            return False
        if self._outside is None or call.radius == math.inf:
            return True
        due = self._budget.calls - self._last_miss > self._last_miss - self._first_miss
        return due or norm(self._outside - middle) <= call.radius

    def _minimize_within(self, middle: Array, radius: float) -> Array | None:
        """The function's own minimiser, or None as soon as the model's leaves the ball."""
        while True:
            x = self._model.minimize(None)
            if radius < math.inf and norm(x - middle) > radius:
                if self._outside is None:
                    self._first_miss = self._budget.calls
                self._outside, self._last_miss = x, self._budget.calls
                return None
            if not self._refine(x):
                self.is_exhausted = True
                return x

    def _proximal_point(self, call: Call, middle: Array) -> Array:
        """The proximal step from `middle`, damped until it stays in the ball."""
        anchor = (1 - call.fraction) * call.point
        undamped = Prox(middle, 1 / (call.step * call.fraction), anchor, call.fraction)
        self._damping = max(1.0, self._damping / 4)
        x = self._damp(undamped, call.radius, trust_model=True)
        too_short = self._damping > 1 and norm(x - middle) < SHORTEST_DAMPED_STEP * call.radius
        if too_short and not (self._budget.bounds.status() or self._budget.interrupted()):
            # It was the model that left the ball, or the last call's damping that lingered.
            self._damping = 1.0
            x = self._damp(undamped, call.radius, trust_model=False)
        return x

    def _damp(self, undamped: Prox, radius: float, trust_model: bool) -> Array:
        """Raise the damping until the step stays in the ball, and return where it ends.

        To trust the model saves the passes that would show whether a step really leaves the ball.
        """
        while True:
            x = self._model.minimize(replace(undamped, weight=self._damping * undamped.weight))
            length = norm(x - undamped.center)
            leaves = length > radius and self._damping < LAST_WEIGHT
            leaves = leaves and not self._budget.interrupted()
            if not (leaves and trust_model) and self._refine(x):
                continue
            if not leaves:
                return x
            self._damping *= max(2.0, length / radius)

    def _refine(self, x: Array) -> bool:
        again = self._model.refine(x)
        self._budget.record()
        return again and not self._budget.interrupted()
