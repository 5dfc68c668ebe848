"""Row and column generation: the model of a `Bilinear` problem, a game on the simplex.

It solves the game on the few rows and columns that either player would use, and takes in the best
replies from all. This is the double oracle of McMahan, Gordon and Blum (ICML 2003).
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..bounds import Bounds
from ..budget import Budget
from ..data.arrays import Array
from ..protocols import Bilinear, Model, Prox
from ..qp import Program, interior_work
from ..qp.halpern import on_simplex, solve_by_steps, step_work
from ..tolerances import SUM_ROUNDING
from .equilibrium import Equilibrium, bounds_from, pivoting_work

FIRST_RESTART, LONGEST_RESTART = 25, 6400  # projected steps between two passes
PATIENCE = 40  # restarts in which the gap has to fall by a tenth
ROUGH_GAP = 1e-5  # above this, steps in single precision do as well
STEP_SHARE = 0.2  # of the interior-point method's work, that projected steps take before it
SPARSE_STEPS = 2000  # an exact solve that costs fewer projected steps has little fill
PLANNING_STEPS = 150  # cost about as much as it does to count the work of a sparse factor
AFFORDABLE = 5e10  # work past eps="auto", to reach rounding level: some tenths of a second
CHEAP_SHARE = 0.25  # of the work so far, that may be spent past a numeric eps
FIRST_EXCESS, FEWEST = 6, 32  # strategies at first, for each of the opponent's, and besides


@dataclass
class Subproblem:
    """Minimise ``max(A @ y + offsets) + linear @ y + curvature * |y|^2 / 2`` over the simplex.

    It also holds how the search for the answer has gone so far.
    """

    prox: Prox | None
    offsets: Array
    linear: Array
    curvature: float
    restart: int = FIRST_RESTART
    spent: float = 0.0  # work, in projected steps
    gap: float = math.inf  # the least so far, to within a tenth
    idle: int = 0  # restarts since that fell
    solves: int = 0  # by a factor or by pivots


class Subgame(Model):
    """Projected steps come first, since they find nearly the right rows and columns cheaply.

    Once they have cost a share of what an exact solve would, that takes over. If no factor fits in
    memory, they go on alone.
    """

    def __init__(self, problem: Bilinear, bounds: Bounds, budget: Budget) -> None:
        self._problem, self._bounds, self._budget = problem, bounds, budget
        m, d = problem.shape
        self._weights = np.zeros(m)
        self._rows = _highest(self._row_payoffs(np.full(d, 1 / d)), FIRST_EXCESS * d + FEWEST)
        self._weights[self._rows] = 1 / len(self._rows)
        self._columns = _highest(-self._column_payoffs(), FIRST_EXCESS * m + FEWEST)
        self._point = np.zeros(d)
        self._point[self._columns] = 1 / len(self._columns)
        self._game = self._subproblem = Subproblem(None, np.zeros(m), np.zeros(d), 0.0)
        self._costs = np.zeros(d)
        self._exact_work, self._estimated_size = math.inf, 0
        self._out_of_memory = self._is_finishing = self._keeps_all = False

    def minimize(self, prox: Prox | None) -> Array:
        asked = self._subproblem = self._subproblem_of(prox)
        rows, columns = self._rows, self._columns
        slopes = self._problem.submatrix(rows, columns)
        program = on_simplex(slopes, asked.offsets[rows], asked.linear[columns], asked.curvature)
        if not self._budget.interrupted():
            point, weights = self._solve(program, self._point[columns], self._weights[rows])
            self._point[columns], self._weights[rows] = point, weights
        self._costs = self._column_payoffs() + asked.linear
        return self._point.copy() if prox is None else prox.anchor + prox.fraction * self._point

    def refine(self, x: Array) -> bool:
        bounds, asked, y = self._bounds, self._subproblem, self._point
        values = self._row_payoffs(x)
        if asked.prox is not None:
            values = values / asked.prox.fraction
        costs = self._costs + asked.curvature * y
        constant = (self._weights * asked.offsets).sum()
        upper, lower = bounds_from(values, self._costs + constant, y, asked.linear, asked.curvature)
        gap = upper - lower  # of the subproblem, over all rows and columns
        asked.idle += 1
        if gap < 0.9 * asked.gap:
            asked.gap, asked.idle = gap, 0

        if asked.prox is not None:
            if bounds.is_solved(bounds.eps) or gap <= bounds.eps / 8:
                return False
        elif bounds.is_solved(bounds.eps):
            if gap <= 0 or self._exact_work > self._spare_work():
                return False
            self._is_finishing = True

        if asked.solves == 0 and self._keeps_all:
            return True
        if asked.solves == 0:
            self._rows = _promising(values, self._weights)
            self._columns = _promising(-costs, y)
            return asked.idle <= PATIENCE or self._exact_work < math.inf
        rows = _with_replies(values, self._rows)
        columns = _with_replies(-costs, self._columns)
        grown = len(rows) > len(self._rows) or len(columns) > len(self._columns)
        self._rows, self._columns = rows, columns
        return grown

    def _row_payoffs(self, x: Array) -> Array:
        incumbent, values = self._problem.row_payoffs(x)
        self._bounds.offer(incumbent)
        return values

    def _column_payoffs(self) -> Array:
        dual, values = self._problem.column_payoffs(self._weights)
        self._bounds.offer(dual)
        return values

    def _step_share(self) -> float:
        """Steps that pick no strategies pay only if they can reach `eps` by themselves."""
        return 0.0 if self._keeps_all and self._bounds.eps < ROUGH_GAP else STEP_SHARE

    def _spare_work(self) -> float:
        """What may be spent past `eps`."""
        spent = self._subproblem.spent
        return AFFORDABLE + spent if self._budget.settings.polish else CHEAP_SHARE * spent

    def _subproblem_of(self, prox: Prox | None) -> Subproblem:
        """The subproblem in terms of y, where ``x = anchor + fraction * y``."""
        if prox is None:
            return self._game
        last = self._subproblem.prox
        if last is not None and last.anchor is prox.anchor:
            if last.weight == prox.weight:
                return self._subproblem
            offsets = self._subproblem.offsets
        else:
            mass = prox.anchor.sum()
            offsets = self._row_payoffs(prox.anchor / mass) * (mass / prox.fraction)
        linear = prox.weight * (prox.anchor - prox.center)
        return Subproblem(prox, offsets, linear, float(prox.weight * prox.fraction))

    def _solve(self, program: Program, point: Array, weights: Array) -> tuple[Array, Array]:
        asked, interrupted = self._subproblem, self._budget.interrupted
        work = self._estimate(program)
        is_large = pivoting_work(program) > work
        is_early = asked.solves == 0 and asked.idle <= PATIENCE and not self._is_finishing
        if work < math.inf and not (
            is_large and is_early and asked.spent < self._step_share() * work
        ):
            accuracy = max(self._bounds.eps / 8, self._problem.resolution)
            best = Equilibrium(program, point, weights, interrupted)
            try:
                best.solve(accuracy, is_large, AFFORDABLE * self._budget.settings.polish)
                asked.solves += 1
                return best.point, best.weights
            except MemoryError:
                self._out_of_memory, self._keeps_all, self._exact_work = True, False, math.inf
        if asked.solves:
            asked.solves = asked.idle = 0
        count, asked.restart = asked.restart, min(2 * asked.restart, LONGEST_RESTART)
        asked.spent += count * step_work(program)
        return solve_by_steps(program, point, weights, count, asked.gap > ROUGH_GAP, interrupted)

    def _estimate(self, program: Program) -> float:
        """The work of an exact solve, which is estimated anew once the size has changed."""
        size = math.prod(program.slopes.shape)
        if (
            sp.issparse(program.slopes)
            and not self._estimated_size
            and self._bounds.eps > ROUGH_GAP
        ):
            # The first steps may well reach a loose `eps`.
            self._keeps_all = self._subproblem.restart < PLANNING_STEPS
            if self._keeps_all:
                return math.inf
        if not (self._out_of_memory or 0.8 * size < self._estimated_size < 1.25 * size):
            self._exact_work, self._estimated_size = interior_work(program), size
            # A sparse factor gains little from fewer strategies, and each one missed costs a solve.
            is_whole = (len(self._rows), len(self._columns)) == self._problem.shape
            self._keeps_all = is_whole and self._exact_work < SPARSE_STEPS * step_work(program)
            self._keeps_all &= sp.issparse(program.slopes)
        return self._exact_work


def _highest(values: Array, count: int) -> Array:
    if count >= len(values):
        return np.arange(len(values))
    return np.sort(np.argpartition(values, -count)[-count:])


def _promising(values: Array, weights: Array) -> Array:
    """The strategies in use, and the best others: more of them, the more are better than those."""
    used = weights > 0
    support = np.count_nonzero(used)
    better = np.count_nonzero(values[~used] > (weights * values).sum())
    extra = FEWEST // 2 + min(support // 12 + 4 * better, 4 * support)
    return _highest(np.where(used, np.inf, values), int(support + extra))


def _with_replies(values: Array, members: Array) -> Array:
    """The members, and the best others if any beats them all by more than rounding."""
    level = values[members].max()
    better = np.count_nonzero(values > level + SUM_ROUNDING * abs(level))
    if not better:
        return members
    scores = values.copy()
    scores[members] = np.inf
    return _highest(scores, len(members) + FEWEST // 4 + min(2 * int(better), len(members)))
