"""The model of a `LinearProgram`, which has no bounded domain and may have no minimum.

If the rows are few beside the columns, most of them matter, and one programme on all of them is
solved. Otherwise, and where that proves too little, proximal steps on a working set grow ever
longer. They end at a minimiser, or turn into a direction without end (Rockafellar, 1976).
"""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..bounds import Bounds
from ..budget import Budget
from ..cuts import Combination, Cuts
from ..data.arrays import Array, combine
from ..data.memory import fits_in_memory
from ..protocols import LinearProgram, Model, Prox
from ..qp import Outcome, Program, solve_program
from .proximal import proximal_point
from .working_set import WorkingSet

# With fewer columns pivots are cheap, and with more rows for each a working set leaves most out.
FEWEST_COLUMNS, DENSE_ROWS_PER_COLUMN, SPARSE_ROWS_PER_COLUMN = 60, 30, 60
COPIES = 8  # of dense rows, that the interior-point method holds at its peak
GROWTH = 1e3  # of the length of a step, whenever the last one was too short
LONGEST_STEP = 1e200


class LinearModel(Model):
    """Proves a minimum, a direction without end, or a verdict that was plain from the start."""

    def __init__(self, problem: LinearProgram, bounds: Bounds, budget: Budget) -> None:
        self._problem, self._bounds, self._budget = problem, bounds, budget
        self._center = self._start = problem.domain.center
        self._length = self._first_length = GROWTH * problem.domain.radius
        self._is_restricted = False
        verdict = problem.verdict()
        self._is_settled = verdict is not None
        for proof in verdict or ():
            bounds.offer(proof)
        d = len(self._center)
        self._takes_all = d >= FEWEST_COLUMNS and problem.n_functions <= SPARSE_ROWS_PER_COLUMN * d

    def minimize(self, prox: Prox | None) -> Array:
        self._is_restricted = prox is not None
        if self._takes_all and not (self._is_settled or self._is_restricted):
            self._takes_all = False
            self._solve_on_all()
        if self._is_settled:
            return self._bounds.best.x
        model = self._working_set
        if prox is not None:
            self._start = prox.center
            return model.minimize(prox)

        def step(center: Array, weight: float | Array) -> Array:
            self._start = center
            return model.minimize(Prox(center, float(weight), center, 1.0))

        # If the first step reaches the model's minimum, the second one stays there and proves it.
        weight = 1 / self._length
        x = proximal_point(step, self._center, 0.0, lambda n, _: weight if n < 2 else None, _never)
        if self._length > self._first_length and self._level(x) > self._level(self._center):
            # Only rounding makes a step rise. A short one leads back to the floor of the valley.
            x = model.minimize(Prox(x, 1 / self._first_length, x, 1.0))
        return x

    def refine(self, x: Array) -> bool:
        if self._is_settled:
            return False
        bounds, step, cuts = self._bounds, x - self._start, self._working_set.cuts
        again = self._working_set.refine(x)
        self._recertify()
        if again:
            return True
        if bounds.dual is None and (cuts.slopes @ step)[cuts.groups >= 0].max() < 0:
            bounds.offer(self._problem.ray(step, bounds.best))
        if bounds.is_solved(bounds.eps) or self._is_restricted:
            return False
        self._center, self._length = bounds.best.x, GROWTH * self._length
        return self._length < LONGEST_STEP and bounds.upper - bounds.lower > 16 * bounds.rounding

    @cached_property
    def _working_set(self) -> WorkingSet:
        return WorkingSet(self._problem, self._bounds, self._budget)

    def _level(self, x: Array) -> float:
        cuts = self._working_set.cuts
        return float(cuts.values(x)[cuts.groups >= 0].max())

    def _recertify(self) -> None:
        """What rounding does to a dual bound depends on the best point, which may have moved."""
        bounds = self._bounds
        if bounds.dual is not None:
            dual = self._problem.certify(bounds.dual.details["combination"], bounds.best)
            bounds.offer(dual, math.inf)

    def _solve_on_all(self) -> None:
        problem, bounds = self._problem, self._bounds
        incumbent, highest = problem.separate(self._center, 1)
        bounds.offer(incumbent)
        is_sparse, d = sp.issparse(highest.slopes), len(self._center)
        m = problem.n_functions
        if not (is_sparse or (m <= DENSE_ROWS_PER_COLUMN * d and fits_in_memory(COPIES * m * d))):
            return
        cuts = problem.all_cuts()
        # A constant below every finite minimum keeps the programme bounded.
        zero = sp.csr_array((1, d)) if is_sparse else np.zeros((1, d))
        floor = Cuts.in_one_group(np.zeros(1, dtype=int), zero, np.array([problem.least_value]))
        cuts = cuts.join(floor)
        last = len(cuts) - 1
        if problem.equalities is not None:
            cuts = cuts.join(problem.equalities)
        program = Program(
            cuts.slopes, cuts.offsets, cuts.groups, np.ones(1), None, None, 0.0, cuts.groups < 0
        )
        solution = solve_program(program, None, self._budget.interrupted)
        bounds.offer(problem.evaluate(solution.point))
        weights = solution.weights.copy()
        if weights[last] > 0.5:
            bounds.offer(problem.ray(solution.point - self._center, bounds.best))
        elif solution.outcome is Outcome.SOLVED:
            weights[last] = 0.0
            weights /= weights[:last].sum()
            slope, offset = combine(weights, cuts.slopes), float((weights * cuts.offsets).sum())
            used = weights != 0
            combination = Combination(cuts.keys[used], weights[used], slope, offset)
            bounds.offer(problem.certify(combination, bounds.best))
        self._center = bounds.best.x
        self._is_settled = bounds.is_solved(bounds.eps) or self._budget.interrupted()


def _never(_: object) -> bool:
    return False
