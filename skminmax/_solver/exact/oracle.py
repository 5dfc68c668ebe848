"""The exact ball oracle, in Euclidean geometry."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..arrays import Array, norm
from ..framework import Answer, Call, Oracle, Stage
from ..monitor import Monitor
from ..problem import Problem, Prox

# Weights, in units of the first one. Past LONG_STEPS the proximal term hardly bends the function,
# and the oracle drops it whenever the minimiser then lies in the ball. Past LAST_WEIGHT it is
# below rounding.
LONG_STEPS = 1e3
LAST_WEIGHT = 1e18


class ExactOracle(Oracle):
    """Answers a call by minimising the problem's model and refining it until it is right.

    Without a radius, the ball is the whole domain and the first step is as long as a step can
    be, so one call solves the problem.
    """

    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self._problem = problem
        self._monitor = monitor
        self._model = problem.exact_model(monitor)
        self._first_weight = 1.0
        self._damping = 1.0
        self._reached_minimum = False

    def stages(self) -> Iterator[Stage]:
        r = self._monitor.settings.r
        if r is not None and self._problem.domain.radius > 0 and self._problem.variation > 0:
            domain = self._problem.domain
            self._first_weight = domain.radius**2 / self._problem.variation
            yield Stage(domain.center, r * domain.radius, self._first_weight, r ** (2 / 3))
        else:
            # Such a call does not depend on its start, so no pass is spent to find the domain.
            yield Stage(np.zeros(1), math.inf, LAST_WEIGHT, 1.0)

    def __call__(self, call: Call) -> Answer:
        middle = call.blend(call.center)
        x = None
        if call.weight >= LONG_STEPS * self._first_weight:
            x = self._minimize_within(middle, call.radius)
        if x is None:
            x = self._proximal_point(call, middle)
        else:
            self._damping = 1.0
        z = call.center + (x - middle) / call.fraction
        return Answer(z, z, self._damping)

    def review(self, point: Array, weight: float) -> bool:
        goes_on = not self._reached_minimum and weight < LAST_WEIGHT * self._first_weight
        if not (goes_on or self._monitor.proven() or self._monitor.interrupted()):
            self._problem.concede()
        return goes_on

    def finish(self) -> None:
        if not self._reached_minimum:
            self._minimize_within(np.zeros(1), math.inf)
        self._model.finish()

    def _minimize_within(self, middle: Array, radius: float) -> Array | None:
        """The function's own minimiser, or None as soon as the model's leaves the ball."""
        while True:
            x = self._model.minimize(None)
            if radius < math.inf and norm(x - middle) > radius:
                return None
            if not self._refine(x):
                self._reached_minimum = True
                return x

    def _proximal_point(self, call: Call, middle: Array) -> Array:
        """The proximal step from `middle`, damped until it stays in the ball."""
        anchor = (1 - call.fraction) * call.point
        undamped = Prox(middle, 1 / (call.step * call.fraction), anchor, call.fraction)
        self._damping = max(1.0, self._damping / 4)
        while True:
            x = self._model.minimize(replace(undamped, weight=self._damping * undamped.weight))
            length = norm(x - middle)
            if length > call.radius and self._damping < LAST_WEIGHT:
                self._damping *= max(2.0, length / call.radius)
                if not self._monitor.interrupted():
                    continue
            if not self._refine(x):
                return x

    def _refine(self, x: Array) -> bool:
        again = self._model.refine(x)
        self._monitor.record()
        return again and not self._monitor.interrupted()
