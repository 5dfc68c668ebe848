"""The working set of a smooth problem: the functions that can be highest near the minimiser."""

import math

import numpy as np

from ...bounds import Bounds, Incumbent
from ...budget import Budget
from ...data.arrays import Array, norm
from ...data.memory import require_memory
from ...protocols import Prox, Smooth
from ...settings import State
from ...tangents import Batch, Tangents
from ...tolerances import ROUNDING_SLACK
from ..generation import FARTHEST_START, Generation
from ..tie_break import HEAVY, least_norm, tie_allowance
from .duals import Duals
from .level_set import LevelSet
from .steps import Sqp

ROUGH = 1e-3  # while many functions are missing, a solve stops at this fraction of the last error
PER_VARIABLE, MOST_FUNCTIONS = 4, 2048  # to ask a pass for, unless more have weight


class SmoothSet(Generation[Batch]):
    """Minimises over some functions by SQP, and ends on the minimiser of least norm."""

    def __init__(
        self, problem: Smooth, bounds: Bounds, budget: Budget, start: State | None = None
    ) -> None:
        self.problem, self._regularized = problem, problem.regularized(bounds)
        first, found = problem.first_cuts()
        d = len(first.x)
        self._count = max(problem.batch, min(PER_VARIABLE * d, MOST_FUNCTIONS))
        require_memory(
            24 * min(problem.n_functions, max(self._count, d)) * d,
            f"A working set of smooth functions of {d} variables",
            "Use fewer variables.",
        )
        if len(found) > self._count:
            highest = np.argsort(-problem.tangents(first.x, found).values)[: self._count]
            found = found.select(np.sort(highest))
        super().__init__((first, found), bounds, budget)
        self._duals = Duals(problem, bounds, budget)
        self._sqp = Sqp(self._duals)
        self._accuracy = self._excess = 0.0
        self._last_gap = math.inf
        self._here = problem.tangents(first.x, self.cuts)
        self._is_stale = False  # whether the set has changed since `_here` was evaluated
        x = None if start is None else problem.coordinates(start.point)
        if start is not None and x is not None and norm(x) < FARTHEST_START:
            self._include(self._duals.region.inside(x), start.certificate)
            self.weights /= self.weights.sum() or 1.0
            self._is_stale = True

    def minimize(self, prox: Prox | None) -> Array:
        duals = self._duals
        duals.region.confine(prox)
        self._here, duals.prox, duals.weights = self._start(prox), prox, self.weights
        if np.isfinite(self._here.values).all():
            self._here = self._sqp.run(self._here, self.cuts, self._accuracy)
        self.weights, self._is_stale = duals.weights, False
        return self._here.x

    def refine(self, x: Array) -> bool:
        if super().refine(x):
            return True
        # If float64 cannot evaluate the minimiser, the regularised versions give better points.
        is_open = self._duals.prox is None and not self.bounds.is_solved(self.bounds.eps)
        if not is_open or (problem := next(self._regularized, None)) is None:
            return False
        self.problem = self._duals.problem = problem
        self._sqp, self._is_stale, self._last_gap = Sqp(self._duals), True, math.inf
        return True

    def allowance(self) -> float:
        return tie_allowance(self.bounds, 1.0)

    def finish(self) -> None:
        bounds = self.bounds
        if bounds.upper - bounds.lower > ROUNDING_SLACK**2 * bounds.rounding:
            return
        if (ties := self.problem.ties(bounds, self.cuts, self.weights > HEAVY)) is None:
            return
        self._duals.region.confine(None)
        level_set = LevelSet(self.problem, bounds, self._duals.region, self.cuts)
        metric, tight = ties[0], np.vstack([ties[1], level_set.equalities])
        least_norm(metric, tight, level_set.first_cuts(), level_set.separate, bounds, self.budget)

    def _start(self, prox: Prox | None) -> Tangents:
        """The last point if it is allowed and no worse than the obvious one, or else that one."""
        problem, here, last = self.problem, self._here, self._duals.prox
        if self._is_stale:
            here = problem.tangents(here.x, self.cuts)
        if prox is None:
            if here.values.max() <= self.bounds.upper * problem.unit + self._duals.noise:
                return here
            best = problem.tangents(self.bounds.best.x, self.cuts)
            return here if here.values.max() < best.values.max() else best
        if last is not None and last.anchor is prox.anchor and np.isfinite(here.values).all():
            return here
        return problem.tangents(self._duals.region.inside(prox.center), self.cuts)

    def _separate(self, x: Array, count: int, held: Array) -> tuple[Incumbent, Batch]:
        return self.problem.separate(x, count)

    def _batch(self) -> int:
        return max(self._count, int(np.count_nonzero(self.weights)))

    def _compare(self, found: Batch, x: Array) -> tuple[int, Array]:
        values = self._here.values
        if self.budget.interrupted() or not np.isfinite(values).all():
            return 0, np.zeros(len(values))
        excess = self.problem.tangents(x, found).values - values.max()
        self._excess = float(excess.max(initial=0.0))
        return int(np.count_nonzero(excess > self._duals.noise)), values.max() - values

    def _is_near(self, violated: int) -> bool:
        return violated <= 4 + int(np.count_nonzero(self.weights)) // 2

    def _tighten(self, violated: int) -> bool:
        bounds, was_rough = self.bounds, self._accuracy > 0
        width = (bounds.upper - bounds.lower) * self.problem.unit
        self._accuracy = 0.0 if self._is_near(violated) else ROUGH * min(self._excess, width)
        self._accuracy = self._accuracy if math.isfinite(self._accuracy) else 0.0
        self._is_stale = violated > 0
        if violated:
            return True
        # The working set is right, so only a solve that stopped short is worth going on with.
        is_closing, self._last_gap = bounds.gap < self._last_gap / 2, bounds.gap
        is_open = self._duals.prox is None and not bounds.is_solved(bounds.eps)
        return was_rough or (is_open and is_closing)
