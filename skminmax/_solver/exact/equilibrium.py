"""The optimal strategies of a programme of `qp.halpern.on_simplex`, to rounding level.

The interior-point method serves large games. Proximal steps, solved by pivots, serve small ones and
find the digits that normal equations lose. Each takes over where the other falls short.
"""

import math
from dataclasses import replace

import numpy as np

from ..data.arrays import Array, to_dense
from ..data.blas import times
from ..qp import Interrupt, Program, solve_by_interior, solve_program
from ..qp.dispatch import without_lightest
from ..qp.halpern import normalized, on_simplex, project
from ..qp.pivoting import keeps_size
from ..qp.work import STREAMED
from ..tolerances import SUM_ROUNDING
from .proximal import Curvature, Step, proximal_point

# The proximal regularisation of successive steps, for payoffs that span about 1. Past the quick
# ones, rounding can make pivots cycle for a long time.
REGULARIZATION, QUICK_STEPS = (1e-4, 1e-7, 1e-10, 1e-12, 1e-14, 1e-16), 4
FINE_GAP = 1e-13  # below this, pivots have little to add


def pivoting_work(program: Program) -> float:
    """Each strategy in use takes some ten pivots, and each pivot reads the matrix a few times."""
    m, d = program.slopes.shape
    return 40 * STREAMED * (d if program.curvature else min(m, d)) ** 2 * (m + d)


def bounds_from(
    values: Array, costs: Array, point: Array, linear: Array, curvature: float
) -> tuple[float, float]:
    """The upper and lower bounds from the rows' values at `point`, and from the columns' costs."""
    upper = values.max() + (point * (linear + curvature / 2 * point)).sum()
    if not curvature:
        return float(upper), float(costs.min())
    reply = project(-costs / curvature)
    return float(upper), float((reply * (costs + curvature / 2 * reply)).sum())


class Equilibrium:
    """Each player's best strategy so far, since rounding can spoil a later solve.

    A later one wins a tie, and so exact zeros replace the small weights of an interior point.
    """

    def __init__(
        self, program: Program, point: Array, weights: Array, interrupted: Interrupt
    ) -> None:
        assert program.linear is not None
        self._program, self._interrupted = program, interrupted
        self._linear, self._curvature = program.linear, float(program.curvature)
        self.point, self.weights = point, weights
        self._upper, self._lower = math.inf, -math.inf
        self._offer(point, weights)

    @property
    def gap(self) -> float:
        return self._upper - self._lower

    def solve(self, accuracy: float, is_large: bool, spare_work: float) -> None:
        """Reach a gap of `accuracy`, and go on to rounding level if `spare_work` suffices."""
        if is_large:
            is_exact = self._follow_path(0.0 if spare_work else accuracy)
            is_cheap = self.gap > FINE_GAP and pivoting_work(self._program) <= spare_work
            if is_exact and self.gap <= max(accuracy, FINE_GAP) or self._interrupted():
                return
            if (self.gap <= accuracy and not is_cheap) or not keeps_size(self._program):
                return
        self._pivot(accuracy)
        if self.gap > accuracy and not (is_large or self._interrupted()):
            self._follow_path(0.0)

    def _offer(self, point: Array, weights: Array) -> None:
        program, point, weights = self._program, normalized(point), normalized(weights)
        values = (times(program.slopes, point) + program.offsets)[:-1]
        costs = self._costs(weights) + (weights * program.offsets[:-1]).sum()
        upper, lower = bounds_from(values, costs, point, self._linear, self._curvature)
        if upper <= self._upper + SUM_ROUNDING:
            self._upper, self.point = upper, point
        if lower >= self._lower - SUM_ROUNDING:
            self._lower, self.weights = lower, weights

    def _costs(self, weights: Array) -> Array:
        return times(self._program.slopes.T, np.append(weights, 0.0)) + self._linear

    def _all_weights(self) -> Array:
        """The row player's weights, and the multiplier that goes with them for the sum."""
        gradient = self._costs(self.weights) + self._curvature * self.point
        return np.append(self.weights, -(gradient * self.point).sum())

    def _follow_path(self, accuracy: float) -> bool:
        # The method's accuracy is relative to the value, which is at most about 1.
        is_even = np.ptp(self.point) == 0 and np.ptp(self.weights) == 0
        start = None if is_even else (self.point, self._all_weights())
        solution = solve_by_interior(self._program, self._interrupted, accuracy, start)
        self._offer(solution.point, solution.weights[:-1])
        return solution.exact

    def _pivot(self, accuracy: float) -> None:
        program = self._program
        m, d = len(self.weights), len(self.point)
        if m < d and not self._curvature:  # pivots are cheaper if the players trade places
            slopes = np.vstack([-to_dense(program.slopes[:-1]).T, np.ones(m)])
            swapped = on_simplex(slopes, -self._linear, -program.offsets[:-1], 0.0)
            other = Equilibrium(swapped, self.weights, self.point, self._interrupted)
            other._pivot(accuracy)
            self._offer(other.weights, other.point)
            return
        duals = np.append(without_lightest(self.weights), 0.0)
        regularizations = (0.0,) if self._curvature else REGULARIZATION

        def solve(center: Array, curvature: Curvature) -> Array:
            # The step from the centre is found, times the curvature, and so keeps its digits.
            nonlocal duals
            center = center - self._linear / curvature
            offsets = curvature * (times(program.slopes, center) + program.offsets)
            lower = -curvature * center
            around = replace(program, offsets=offsets, linear=None, curvature=1.0, lower=lower)
            solution = solve_program(around, duals, self._interrupted)
            duals = solution.weights
            point = np.where(solution.point > lower, center + solution.point / curvature, 0.0)
            self._offer(point, duals[:-1])
            return self.point

        def weight_at(number: int, _: Array) -> float | None:
            return regularizations[number] if number < len(regularizations) else None

        def is_last(step: Step) -> bool:
            is_late = np.max(step.weight) <= REGULARIZATION[QUICK_STEPS - 1]
            return self.gap <= max(4 * SUM_ROUNDING, is_late * accuracy) or self._interrupted()

        proximal_point(solve, self.point, self._curvature, weight_at, is_last)
