"""The working-set method for a widest margin, with free intercepts and columns of any scale.

It serves `Separation` problems, in up to three phases.

1. The intercepts are regularised around 0, which keeps the minimiser at exactly 0 whenever the
   true one is there. On columns of like scale and without intercepts, this is all.
2. If that gives no verdict, every column is brought to the same length. That changes the margin
   but not whether there is one, and short columns no longer drown in rounding.
3. Once there is a margin, proximal steps remove the regularisation. Columns that dwarf the scores,
   such as timestamps, are regularised like intercepts.
"""

import numpy as np

from ..bounds import Bounds
from ..budget import Budget
from ..data.arrays import (
    Array,
    column_extents,
    combine,
    norm,
    scaled_columns,
    squared_norms,
    unit_for,
)
from ..protocols import INTERCEPT_SCALING, Prox, Separation
from ..qp.dispatch import DESCENT_ROWS
from ..settings import State
from ..tolerances import EPSILON, SQUARABLE
from .proximal import Step, proximal_point
from .working_set import WorkingSet

# Long columns would stall coordinate descent, so there the intercepts' are this share of a cut's
# length, and take more proximal steps.
SHORT_SCALING = 0.5
PROXIMAL_STEPS = 20
SHORTEST = SQUARABLE**0.5  # of a column, beside the others, if its square is to be a curvature
# The margin is flat at its peak, where rounding cannot tell apart points that differ in half their
# digits. The later one is the more exact, up to the roundings that its solve let through.
SOLVE_SLACK, LARGEST_SLACK = 16, 1e-12


class SeparationSet(WorkingSet):
    def __init__(
        self, problem: Separation, bounds: Bounds, budget: Budget, start: State | None = None
    ) -> None:
        super().__init__(problem, bounds, budget, start)
        self._first_steps = []
        self._own = np.broadcast_to(problem.curvature, self.cuts.slopes.shape[1])
        self._extents = np.zeros(len(self._own))
        self._center: Array | None = None
        self._proximal = self._equalized = self._shortened = False
        self._may_shorten = not self._own.all()

    def allowance(self) -> float:
        return min(SOLVE_SLACK * self.bounds.rounding, LARGEST_SLACK * self.bounds.lower)

    def solve(self, prox: Prox | None) -> Array:
        self._proximal, self._shortened = prox is not None, False
        if prox is not None:
            return super().solve(prox)
        if self._may_shorten and DESCENT_ROWS <= len(self.cuts) < len(self._own) / 1.5:
            self._shortened = True
            return self._descend()
        if self._center is None and not self._equalized:
            return self.solve_around(None, 1.0)
        self._extents = np.maximum(self._extents, column_extents(self.cuts.slopes))
        if self._center is None:
            x = self.solve_around(None, np.maximum(self._extents, SHORTEST) ** 2)
            # Only its direction counts. At the minimiser's length, it stays in the oracle's ball.
            longest = norm(combine(self.weights, self.cuts.slopes) * self._own)
            return x * unit_for(norm(x)) / unit_for(longest)
        self._center = self._follow(self._center)
        return self._center

    def refine(self, x: Array) -> bool:
        bounds, searching = self.bounds, not self._proximal and self._center is None
        again = super().refine(x)
        has_margin = searching and bounds.is_positive
        if self._shortened and not has_margin:
            again |= self._exact and bounds.is_positive  # to finish with long columns
            if not (again or bounds.is_solved(bounds.eps)):
                self._may_shorten, again = False, True
            return again
        if not self._shortened:
            if again and not (has_margin and self._equalized):
                return True
            if self._proximal or (self._own.all() and self._is_settled):
                return False
        if has_margin:
            self._center = bounds.best.x
            return True
        if searching and not (bounds.is_zero or self._equalized):
            self._equalized = True
            return True
        return False

    @property
    def _is_settled(self) -> bool:
        """Whether the gap is met, or is as near to rounding as proximal steps would take it."""
        bounds = self.bounds
        return (
            bounds.is_solved(0.0)
            if bounds.is_zero
            else bounds.gap <= max(bounds.eps, LARGEST_SLACK)
        )

    def _descend(self) -> Array:
        """Solve with short columns for the intercepts, and follow the minimiser if there is one."""
        own = self._own
        scaling = float(column_extents(self.cuts.slopes)[own == 0].max())
        square = float(squared_norms(scaled_columns(self.cuts.slopes, own)).mean())
        weight = (1 - own) * max(scaling**2 / SHORT_SCALING**2 / max(square, SHORTEST), 1.0)

        def is_last(step: Step) -> bool:
            # The gap that is left is of the second order in the move.
            move = norm(np.sqrt(weight) * step.move)
            settled = move <= np.sqrt(self._accuracy) * norm(step.x * own) / 2
            return settled or self._exact or self.budget.interrupted()

        if self._center is None:
            x = self.solve_around(None, own + weight)
        else:
            x = self._center = proximal_point(
                self.solve_around,
                self._center,
                own,
                lambda number, _: weight if number < PROXIMAL_STEPS else None,
                is_last,
            )
        self._may_shorten = not self._exact
        return x

    def _follow(self, start: Array) -> Array:
        """Proximal steps from `start`, in which no column is longer than the scores call for."""
        own, moves = self._own, [np.inf]

        def weight_at(number: int, x: Array) -> Array | None:
            coef = x * own
            longest = INTERCEPT_SCALING * float(self._extents @ np.abs(coef)) / (norm(coef) or 1.0)
            if number == PROXIMAL_STEPS or not longest > 0:
                return None
            excess = np.clip(self._extents / longest, SHORTEST, 1 / SHORTEST)
            return np.maximum(excess**2, own) - own

        def is_last(step: Step) -> bool:
            roots, last = np.sqrt(step.weight), moves[-1]
            moves.append(move := norm(roots * step.move))
            # The next step would change x by about move * (move / last).
            settled = move * move <= EPSILON * min(last, norm(step.x * own)) * norm(roots * step.x)
            return settled or move >= last or self.budget.interrupted()

        return proximal_point(self.solve_around, start, own, weight_at, is_last)
