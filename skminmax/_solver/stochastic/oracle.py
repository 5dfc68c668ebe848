"""The stochastic ball oracle (Algorithm 2 of the paper), and the schedule that it runs on.

The structure is the paper's and the constants are not: doc/method.rst lists them. No bound rests
on any of them, since only the problem turns points and weights into bounds.
"""

import math
from collections.abc import Iterator

import numpy as np

from ..budget import Budget
from ..data.arrays import EPSILON, Array
from ..data.rounded import should_round
from ..data.rows import spread
from ..framework import Answer, Call, Oracle, Stage
from ..protocols import LinearForm, Problem, SmoothForm
from .effort import plan_effort
from .estimators import Estimators
from .functions import Functions, LinearFunctions
from .geometry import geometry_of
from .maintenance import SKETCHED, TYPICAL, Maintenance
from .mirror_descent import Trajectory, mirror_descent
from .proof import Prover
from .rounded import RoundedFunctions
from .sampler import SoftmaxSampler
from .smooth import SmoothFunctions

TEMPERATURE = 0.03  # in units of R^2 / A, which bounds the error of the current point
FIRST_WEIGHT = 6.0  # in units of R^2 / E_0. While the softmax is hot, each call costs a pass.
SHORT_MOVE = 0.25  # in radii: a damping above 1 that moves less than this is too large
SEARCH_LIMIT = 200  # descents in a call, which can double the damping far beyond any need
# The next call starts from this multiple of the damping that would have just reached the edge.
DAMPING_MARGIN = 1.5
LIPSCHITZ_DECAY = 0.7  # G falls by at most this in a descent, which may have missed the long rows
FIRST_ROWS = 32  # give the first G, unless they hold more than FIRST_ENTRIES
FIRST_ENTRIES = 2**20
AUTO_RADIUS = 3.0  # in units of the paper's choice, eps sqrt(d) R
AUTO_RADII = (0.2, 0.5)  # the limits on that, in units of R
FULL_VARIATION = 2 / 3  # in units of G R: a function that varies by less gets a smaller ball
SMALLEST_AUTO_RADIUS = 0.02
SMALLEST_SHRINKAGE = 0.25  # of R at a restart, since the gap is only an estimate
# Biased samples can drive the walk round the minimiser for ever. After a call that needs so many
# samples, the values are kept more closely if too many draws overflowed, or if the gap lags.
LONG_CALL = 1000
BIAS_LIMIT = 3.0  # on the share of overflows, in units of the noise 1 / sqrt(samples)
LAG_LIMIT = 2.5  # on the estimated gap, in units of R^2 / A
# A run has stalled after max(STALL_SAMPLES, STALL_FACTOR / eps^4) samples. That is several times
# what it takes to find an answer of eps times the data's scale to within eps of itself.
STALL_SAMPLES = 5e7
STALL_FACTOR = 100.0


class StochasticOracle(Oracle):
    """Answers a call by mirror descent on the softmax, with the least damping that will do."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self._problem, self._budget = problem, budget
        form, settings = problem.sampled_form(), budget.settings
        budget.bounds.offer(problem.first_incumbent)
        curvature = form.curvature if isinstance(form, LinearForm) else 0.0
        self.geometry = geometry_of(form.domain, curvature, settings.eps)
        rng = np.random.default_rng(settings.seed)
        self.functions = self._functions(form, rng)
        self.maintenance = self._maintenance(rng)
        self.sampler = SoftmaxSampler(self.maintenance, rng)
        self._prover = Prover(self.maintenance, problem, budget)
        self._lipschitz = self._first_lipschitz()  # G: the root mean square of a step's gradient
        self._radius = self.geometry.radius  # R, which restarts shrink
        self._first_weight = 1.0
        self._damping = 1.0
        self._restart: Array | None = None
        self._last_query = self.geometry.center
        self._counts = dict.fromkeys(("steps", "samples", "descents", "sharpened"), 0)
        self._rows_refreshed = self.functions.n_rows  # in the last call
        self._needed = 0.0  # the samples that the last descent's accuracy asked for

    def stages(self) -> Iterator[Stage]:
        # A domain of one point still gets dual weights, from a walk that stays where it is.
        self._radius = self._radius or EPSILON
        r = self._budget.settings.r or self._auto_radius()
        # A few rows can miss a long one, and a first weight that is too large costs its square.
        scale = self.functions.scale
        variation = self._problem.variation if scale is None else scale / 2
        error = max(self._lipschitz * self._radius, variation)
        self._first_weight = FIRST_WEIGHT * self._radius / (error / self._radius)
        self._restart = self.geometry.center
        while self._restart is not None:
            start, self._restart = self._restart, None
            self._prover.restart()
            yield Stage(start, r * self._radius, self._first_weight, r ** (2 / 3))

    def __call__(self, call: Call) -> Answer:
        self.maintenance.temperature = TEMPERATURE * self._radius**2 / call.weight
        sampler, prover = self.sampler, self._prover
        draws, overflows = sampler.draws, sampler.overflows
        refreshed = self.maintenance.rows_refreshed
        descent = self._search(call)
        self._rows_refreshed = self.maintenance.rows_refreshed - refreshed
        self._last_query = call.blend(descent.answer.point)
        bias = (sampler.overflows - overflows) / (sampler.draws - draws) * math.sqrt(self._needed)
        lag = (prover.upper - prover.lower) * call.weight / self._radius**2
        if self._needed >= LONG_CALL and (bias > BIAS_LIMIT or LAG_LIMIT < lag < math.inf):
            self.maintenance.tighten(self._last_query)
        prover.add(descent, call.step / descent.answer.damping)
        self._counts["sharpened"] += prover.sharpen(self._last_query, descent.shares)
        return descent.answer

    def review(self, point: Array, weight: float) -> bool:
        budget = self._budget
        stalled = self._samples_left < 0 or weight * EPSILON > self._first_weight
        # The values are maintained at the last query point, which is as good as the damped one.
        self._prover.review(self._last_query, self.sampler.draws, stalled or bool(budget.capped()))
        budget.record()
        return not stalled and not (self.functions.restarts and self._shrink())

    def counts(self) -> dict[str, float]:
        return {
            **self._counts,
            "draws": self.sampler.draws,
            "overflows": self.sampler.overflows,
            "refreshes": self.maintenance.refreshes.total(),
            "estimates": self.maintenance.estimates,
        }

    @property
    def _samples_left(self) -> float:
        limit = max(STALL_SAMPLES, STALL_FACTOR / max(self._budget.eps, EPSILON) ** 4)
        return limit - self._counts["samples"]

    def _auto_radius(self) -> float:
        """The paper's r = eps * sqrt(d), within the limits that served best in practice.

        The paper's eps is a fraction of G R. Where the function varies by much less, as whitened
        residuals do, ours asks for more. Maintenance then dominates, and a smaller ball saves it.
        """
        r = np.clip(
            AUTO_RADIUS * self._budget.eps * math.sqrt(self.functions.dimension), *AUTO_RADII
        )
        share = self._problem.variation / (FULL_VARIATION * self._lipschitz * self._radius)
        return max(float(r) * min(1.0, share), SMALLEST_AUTO_RADIUS)

    def _search(self, call: Call) -> Trajectory:
        """Search for lambda: 1 if that stays in the ball, or else one that moves far within it."""
        maintenance, stop = self.maintenance, self._budget.interrupted
        maintenance.lipschitz = self._lipschitz
        maintenance.query(call.blend(call.center))
        levels, version = maintenance.levels, self.functions.version
        damping, too_small, inside = self._damping, 0.0, None
        for _ in range(SEARCH_LIMIT):
            if version == self.functions.version:
                maintenance.levels = levels
            descent = self._descend(call, damping)
            if descent.out_of_ball:
                too_small = damping
                if inside is not None or stop():
                    break
                damping *= 2
            else:
                inside = descent
                self._damping = max(1.0, DAMPING_MARGIN * damping * descent.distance / call.radius)
                far = descent.distance >= SHORT_MOVE * call.radius
                if damping == 1 or far or too_small or stop():
                    break
                damping = max(1.0, damping / 2)
        return inside or descent

    def _descend(self, call: Call, damping: float) -> Trajectory:
        effort = plan_effort(
            self.functions,
            self.geometry,
            call,
            damping,
            lipschitz=self._lipschitz,
            rows_refreshed=self._rows_refreshed,
            allowance=self._samples_left + 1,
        )
        stop, self._needed = self._budget.interrupted, effort.needed
        descent = mirror_descent(self.sampler, call, damping, effort.steps, stop, effort.batch)
        self._counts["steps"] += descent.steps
        self._counts["samples"] += descent.samples
        self._counts["descents"] += 1
        measured = math.sqrt(descent.squares / descent.samples)
        self._lipschitz = max(measured, LIPSCHITZ_DECAY * self._lipschitz)
        return descent

    def _shrink(self) -> bool:
        """Restart if strong convexity puts the minimiser within half the stage's radius."""
        prover, curvature = self._prover, float(np.min(self.functions.curvature))
        goal = curvature * self._radius**2 / 8
        if prover.upper - prover.lower > goal or self._budget.bounds.status():
            return False
        prover.audit(self._last_query)
        gap = prover.upper - prover.lower
        if gap > goal or gap <= EPSILON * abs(prover.upper):
            return False
        self._radius = max(math.sqrt(2 * gap / curvature), SMALLEST_SHRINKAGE * self._radius)
        self._first_weight, self._restart = 2 / curvature, self._last_query
        return True

    def _functions(self, form: LinearForm | SmoothForm, rng: np.random.Generator) -> Functions:
        if isinstance(form, SmoothForm):
            return SmoothFunctions(form, self.geometry, self._budget.interrupted)
        sketch = self._budget.settings.sketch
        if form.rounded or (form.basis is None and should_round(form.block, sketch)):
            return RoundedFunctions(form, self.geometry, rng)
        return LinearFunctions(form)

    def _maintenance(self, rng: np.random.Generator) -> Maintenance:
        sketch, stop = self._budget.settings.sketch, self._budget.interrupted
        estimators = Estimators(self.functions, self.geometry, rng, bool(sketch), stop)
        if sketch is False or not estimators.usable:
            return Maintenance(self.functions, self.geometry, None, TYPICAL)
        accuracy = SKETCHED if sketch else TYPICAL
        return Maintenance(self.functions, self.geometry, estimators, accuracy)

    def _first_lipschitz(self) -> float:
        """The size of a step's gradient, from a few rows. Each descent then measures it."""
        square = 0.0
        count = min(FIRST_ROWS, math.ceil(FIRST_ENTRIES / max(self.functions.row_length, 1)))
        for group in self.functions.groups:
            slopes = self.functions.slopes(group[spread(len(group), count)])
            square += float(self.geometry.squared_dual_norms(slopes).mean())
        radius = self.geometry.radius
        by_variation = self._problem.variation / radius if square == 0 and radius > 0 else 0.0
        return math.sqrt(square) or by_variation or 1.0
