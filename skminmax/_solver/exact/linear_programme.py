"""The working set of a problem that lacks curvature, once proximal steps and pivots stop paying.

They crawl where many cuts are nearly tight, as with splines, one-hot columns and long filters. The
programme then goes to the interior-point method as it is. Early rounds solve it only roughly, since
a point deep inside the cuts violates few of the others (Goffin and Vial, "Convex nondifferentiable
optimization: a survey focused on the analytic center cutting plane method", 2002).
"""

import numpy as np
import scipy.sparse as sp

from ..bounds import Bounds
from ..budget import Budget
from ..cuts import Cuts
from ..data.arrays import Array
from ..protocols import Polyhedral, Prox
from ..qp import Program, interior_work, solve_by_interior, solve_program
from ..settings import State
from ..tolerances import SUM_ROUNDING
from .proximal import Curvature, Step, proximal_point
from .working_set import FIRST_ACCURACY, WorkingSet

NARROWEST = 48  # on fewer coordinates, even many pivots cost less than a few interior steps
# An interior-point solve of more work than this takes minutes, and descent is tried instead.
MOST_WORK = 1e13
CUTS_PER_COORDINATE = 2  # to ask a pass for
# Of cuts without weight that stay. Where many fits tie, only they keep the next one near the data.
IDLE_BATCHES = 8.0
USUAL_ROUNDS = 5  # with more, the fit is likely to be drifting among ties
ROUGHEST_FINISH = 2e-3  # an accuracy, below which the last digits take only a few more steps
# Where only the intercept lacks curvature, its proximal weight makes its column this share of a
# row's squared length. A longer column slows descent down, and a shorter one the proximal steps.
INTERCEPT_SHARE, INTERCEPT_STEPS = 0.02, 30


class LinearProgramme(WorkingSet):
    """A working set that counts the work of its proximal steps, and drops them if it is too much.

    Attributes
    ----------
    is_interior : bool
        Whether it has. Every cut may then have some weight.
    """

    def __init__(
        self, problem: Polyhedral, bounds: Bounds, budget: Budget, start: State | None = None
    ) -> None:
        self.is_interior = self._is_covered = False
        self._enough = bounds.eps / 4  # the error of an interior point that spares a vertex
        super().__init__(problem, bounds, budget, start)
        if sp.issparse(self.cuts.slopes):
            self._first_steps = []
            # With curvature, the methods on the dual are quicker unless the rows are the more.
            is_tall = len(self.cuts) > self.cuts.slopes.shape[1]
            if (is_tall or not np.any(problem.curvature)) and not bounds.is_zero:
                self.is_interior = self._interior_work() < MOST_WORK
        if self.is_interior:
            self._idle_room = IDLE_BATCHES
            # With all the cuts at hand, a rough solve has none to find.
            self._accuracy = FIRST_ACCURACY * (len(self.cuts) < problem.n_functions)

    def solve(self, prox: Prox | None) -> Array:
        if self._rounds == USUAL_ROUNDS and not self._is_covered:
            self._is_covered = True
            self._cover(self.problem.even_cuts(self._batch()))
        if prox is not None or self.cuts.slopes.shape[1] < NARROWEST:
            return super().solve(prox)
        if self.is_interior:
            return self.solve_directly(self.problem.curvature, self._accuracy)
        self.work, self.most_work = 0.0, np.inf
        if np.count_nonzero(self.problem.curvature == 0) <= 1 and self._keeps_zeros:
            x = self._solve_with_intercept()
        else:
            self.most_work = np.inf if self._first_steps else self._interior_work()
            x = super().solve(None)
        if self.work <= self.most_work or self.budget.interrupted():
            return x
        self.is_interior, self._first_steps, self._accuracy = True, [], FIRST_ACCURACY
        self._cover(self.problem.first_cuts()[1])
        return self.solve_directly(self.problem.curvature, self._accuracy)

    def solve_directly(self, curvature: Curvature, accuracy: float) -> Array:
        """Minimise the cuts plus ``curvature @ x**2 / 2``, with no proximal term."""
        center, program = self._program(curvature)
        if accuracy:
            solution = solve_by_interior(program, self.budget.interrupted, accuracy)
        else:
            solution = solve_program(program, None, self.budget.interrupted, enough=self._enough)
        self.weights, self._exact = program.feasible(solution.weights), solution.exact
        return center + solution.point

    @property
    def _keeps_zeros(self) -> bool:
        """Whether the cuts are the rows of the data, only scaled, and not whitened ones."""
        width = self.cuts.slopes.shape[1]
        return sp.issparse(self.cuts.slopes) or 2 * width > self.problem.n_functions

    def _cover(self, cuts: Cuts | None) -> None:
        """Add cuts from all over the data, where those of a round come from its highest peaks."""
        if cuts is not None:
            self._idle_room = max(self._idle_room, IDLE_BATCHES)
            self.cuts = self.cuts.join(cuts.select(~np.isin(cuts.keys, self.cuts.keys)))
            self.weights = np.pad(self.weights, (0, len(self.cuts) - len(self.weights)))

    def _program(self, curvature: Curvature) -> tuple[Array, Program]:
        """The best point, and the programme for the move from there, which loses fewer digits."""
        cuts, center = self.cuts, self.bounds.best.x
        linear = curvature * center if np.any(curvature) else None
        totals = np.ones(self.problem.n_groups)
        values = cuts.values(center)
        return center, Program(cuts.slopes, values, cuts.groups, totals, linear, None, curvature)

    def _interior_work(self) -> float:
        work = interior_work(self._program(self.problem.curvature)[1])
        return work if work < MOST_WORK else np.inf

    def _solve_with_intercept(self) -> Array:
        """Proximal steps on the one coordinate without curvature, all with the same weight."""
        curvature, slopes = np.asarray(self.problem.curvature), self.cuts.slopes
        is_free = curvature == 0
        if not is_free.any():
            return self.solve_around(None, curvature)
        squares = (slopes * slopes).T @ np.ones(len(self.cuts))
        others = (squares[~is_free] / curvature[~is_free]).sum() or 1.0
        weight = is_free * (squares[is_free].sum() or 1.0) / (INTERCEPT_SHARE * others)
        # What is left of the intercept's slope costs the bounds only about its square.
        allowed = max(np.sqrt(self._accuracy) / 30, SUM_ROUNDING)
        slope = np.inf

        def is_last(step: Step) -> bool:
            nonlocal slope
            slope = np.abs(step.weight * step.move).max()
            return slope <= allowed or self.budget.interrupted()

        x = self.bounds.best.x if self._point is None else self._point
        weights = iter([weight] * INTERCEPT_STEPS)
        x = proximal_point(self.solve_around, x, curvature, lambda *_: next(weights, None), is_last)
        self._exact = self._exact and slope <= SUM_ROUNDING
        return x

    def _batch(self) -> int:
        if not self.is_interior:
            return super()._batch()
        return max(self.problem.batch, CUTS_PER_COORDINATE * self.cuts.slopes.shape[1])

    def _tighten(self, violated: int) -> bool:
        if not self.is_interior:
            return super()._tighten(violated)
        was_finest, width = self._accuracy == 0, self.cuts.slopes.shape[1]
        if violated < width:
            finer = self._accuracy * (self._accuracy if 4 * violated < width else 0.1)
            self._accuracy = finer if finer > ROUGHEST_FINISH else 0.0
        if was_finest and self._enough and not (violated or self._exact):
            self._enough = 0.0  # the bounds are still apart
            return True
        return not (self._exact or was_finest)
