"""The working set of a `Polyhedral` problem, on which a quadratic programme finds the minimiser.

It is fast when few rows decide the answer. `generation` has the loop and its reference.
"""

import numpy as np

from ..bounds import Bounds, Incumbent
from ..budget import Budget
from ..cuts import Cuts, Support
from ..data.arrays import Array, norm, scaled_columns, squared_norms
from ..protocols import Polyhedral, Prox
from ..qp import Program, solve_program
from ..settings import State
from ..tolerances import EPSILON, SQUARABLE, SUM_ROUNDING
from .generation import FARTHEST_START, Generation
from .proximal import Curvature, Step, proximal_point

# The proximal regularisation of coordinates without curvature, relative to the function's own
# scale, in successive steps.
REGULARIZATION = (1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 1e-14)
# The minimiser of the first few cuts of a linear programme lies far off, and takes many pivots to
# find. So the first rounds take one short step each, unless pivots cost less than a pass.
FIRST_REGULARIZATION, REGULARIZED_WIDTH = (20.0, 5.0, 1.2), 48
MISS = 32 * EPSILON  # of the point's size, by which a solve may pass a constraint
FIRST_ACCURACY = 0.1  # of a solve, while most of the support is still to be found


class WorkingSet(Generation[Cuts]):
    """Minimises over some cuts, by proximal steps where coordinates lack curvature.

    Attributes
    ----------
    work, most_work : float
        What the programmes have taken, and how much ends a sequence of proximal steps.
    """

    def __init__(
        self, problem: Polyhedral, bounds: Bounds, budget: Budget, start: State | None = None
    ) -> None:
        super().__init__(problem.first_cuts(), bounds, budget)
        self.problem = problem
        self.work, self.most_work = 0.0, np.inf
        self._point: Array | None = None
        self._support: Support | None = None
        self._exact = True
        self._accuracy = FIRST_ACCURACY
        is_flat = not isinstance(problem.curvature, float) or problem.curvature == 0
        is_wide = self.cuts.slopes.shape[1] >= REGULARIZED_WIDTH
        self._first_steps = list(FIRST_REGULARIZATION) if is_flat and is_wide else []
        if start is not None:
            self._resume(start)

    def minimize(self, prox: Prox | None) -> Array:
        self._point = x = self.solve(prox)
        used = self.weights > 0
        used |= 4 * np.count_nonzero(used) > 3 * len(used)  # then a copy is not worth its while
        cuts, weights = self.cuts.select(used), self.weights[used]
        for group in range(self.problem.n_groups):
            members = cuts.groups == group
            weights[members] /= weights[members].sum()
        self._support = Support(cuts, weights)
        dual = self.problem.certify_cuts(self._support, self.bounds.incumbent)
        self.bounds.offer(dual, self.allowance())
        return x

    def solve(self, prox: Prox | None) -> Array:
        """Minimise over the cuts, plus `prox`, and leave the dual weights in `weights`."""
        curvature = self.problem.curvature
        if prox is not None:
            curvature, self._first_steps = curvature + prox.weight, []
            return self.solve_around(prox.center * (prox.weight / curvature), curvature)
        if isinstance(curvature, float) and curvature > 0:
            return self.solve_around(None, curvature)
        domain = self.problem.domain
        x = domain.center if self._point is None else self._point
        if domain.radius == 0:
            return self.solve_around(x, 1 / EPSILON)
        steepness = self.problem.variation / domain.radius
        fractions = self._first_steps[:1] or REGULARIZATION

        def weight_at(number: int, _: Array) -> Curvature | None:
            if number == len(fractions):
                return None
            return np.maximum(fractions[number] * steepness / domain.radius - curvature, 0.0)

        def is_last(step: Step) -> bool:
            is_stationary = norm(step.weight * step.move) <= 2 * SUM_ROUNDING * steepness
            return is_stationary or self.work > self.most_work or self.budget.interrupted()

        x = proximal_point(self.solve_around, x, curvature, weight_at, is_last)
        plain = self.cuts.select(self.cuts.groups < 0)
        if len(plain) and not np.any(curvature) and plain.values(x).max() > MISS * (1 + norm(x)):
            # A weak regularisation magnifies a solve's rounding, which a short step takes back.
            weights, x = self.weights, self.solve_around(x, steepness / domain.radius)
            self.weights = weights
        return x

    def solve_around(self, center: Array | None, curvature: Curvature) -> Array:
        """Minimise the cuts plus ``curvature @ (x - center)**2 / 2``."""
        cuts = self.cuts
        offsets = cuts.offsets if center is None else cuts.values(center)
        least = float(np.min(curvature))
        if least > 1:
            # Only differences within a group count, and the rest would drown the slopes.
            offsets = offsets - self._levels(offsets)[cuts.groups]
        stretch = np.sqrt(least / curvature)
        slopes = scaled_columns(cuts.slopes, stretch) if np.ndim(stretch) else cuts.slopes
        program = Program(slopes, offsets * least, cuts.groups, np.ones(self.problem.n_groups))
        solution = solve_program(program, self.weights, self.budget.interrupted, self._accuracy)
        self.weights, self._exact = solution.weights, solution.exact
        self.work += solution.work
        step = solution.point * (stretch / least)
        return step if center is None else center + step

    def _resume(self, start: State) -> None:
        """Add the cuts that are highest at an earlier run's point, with the weights they had."""
        x = self.problem.coordinates(start.point)
        if x is None or not norm(x) < FARTHEST_START:
            return
        self._include(x, self.problem.keyed(start.certificate))
        self._point, self._first_steps, self._accuracy = x, [], self.bounds.eps / 4

    def _separate(self, x: Array, count: int, held: Array) -> tuple[Incumbent | None, Cuts]:
        return self.problem.separate(x, count, held, self._support)

    def _compare(self, found: Cuts, x: Array) -> tuple[int, Array]:
        values = self.cuts.values(x)
        levels = self._levels(values)
        return _count_violated(found, x, levels), levels[self.cuts.groups] - values

    def _was_exploratory(self, violated: int, x: Array) -> bool:
        steps, at_vertex = self._first_steps, np.count_nonzero(self.weights) > len(x)
        self._first_steps = steps[1:] if violated and not at_vertex else []
        return bool(steps)

    def _is_near(self, violated: int) -> bool:
        return self._exact and violated <= 4 + int(np.count_nonzero(self.weights)) // 8

    def _tighten(self, violated: int) -> bool:
        target, was_finest = self.bounds.eps / 4, self._accuracy == 0
        if not violated:
            self._accuracy = target if self._accuracy > target else 0.0
        elif 50 * violated < len(self.cuts) or len(self.cuts) == self.problem.n_functions:
            self._accuracy = min(self._accuracy, target)
        return not (self._exact or was_finest)

    def _levels(self, values: Array) -> Array:
        """The largest value in each group, and then 0 for the plain constraints."""
        levels = np.zeros(self.problem.n_groups + 1)
        for group in range(self.problem.n_groups):
            levels[group] = values[self.cuts.groups == group].max()
        return levels

    def _batch(self) -> int:
        support = int(np.count_nonzero(self.weights))
        if 10 * support > 9 * len(self.weights):
            # Nearly every cut is active, so the support is probably far larger.
            support = max(support, min(16 * support, 2 * self.cuts.slopes.shape[1]))
        return max(self.problem.batch, support)


def _count_violated(cuts: Cuts, x: Array, levels: Array) -> int:
    """How many cuts lie above their group's level by more than rounding."""
    excess = cuts.values(x) - levels[cuts.groups]
    suspects = excess > 0
    if not suspects.any():
        return 0
    # Most excesses are far above any rounding, and need no look at the size of each term.
    sizes = np.sqrt(squared_norms(cuts.slopes)) * norm(x) + np.abs(cuts.offsets)
    clear = excess > np.maximum(SUM_ROUNDING * sizes, SQUARABLE)
    suspects &= ~clear
    cuts = cuts.select(suspects)
    noise = SUM_ROUNDING * (abs(cuts.slopes) @ np.abs(x) + np.abs(cuts.offsets))
    return int(np.count_nonzero(clear) + np.count_nonzero(excess[suspects] > noise))
