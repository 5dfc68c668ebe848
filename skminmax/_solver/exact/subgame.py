"""The model of a game on the simplex: the few rows and columns that either player would use."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..data.arrays import EPSILON, Array, Matrix
from ..data.memory import fits_in_memory
from ..legacy import Monitor, Problem
from ..protocols import Model, Prox
from ..qp.program import Interrupt
from ..qp.simplex import bounds_from, solve_by_path, solve_by_simplex_pivots, solve_by_steps
from ..qp.simplex_kkt import Conditions
from ..qp.simplex_saddle import factor_entries

FIRST_BURST, LONGEST_BURST = 25, 6400  # projected steps between two passes
PATIENCE = 40  # bursts in which the gap has to fall by a tenth
ROUGH_GAP = 1e-5  # above this, steps in single precision do as well
FINE_GAP = 1e-13  # below this, pivots have little to add
AFFORDABLE = 0.5  # estimated seconds that are spent past eps, to reach rounding level


class Bilinear(Problem):
    """``max(A @ x)`` over the simplex, for a matrix whose entries span about 1.

    Bounds on that which are `resolution` apart have met, as far as float64 goes.
    """

    shape: tuple[int, int]
    resolution: float

    @abstractmethod
    def row_payoffs(self, x: Array) -> Array:
        """``A @ x`` for a probability vector, which is kept if its upper bound is better."""

    @abstractmethod
    def column_payoffs(self, weights: Array) -> Array:
        """``weights @ A`` for a probability vector, which is kept if its lower bound is better."""

    @abstractmethod
    def submatrix(self, rows: Array, columns: Array, interrupted: Interrupt) -> Matrix:
        """A new float64 matrix, in C order or CSR. It is incomplete if `interrupted`."""


@dataclass
class Question:
    """Minimise ``max(A @ y + offsets) + linear @ y + curvature * |y|^2 / 2`` over the simplex.

    It also holds how the search for the answer has gone so far.
    """

    prox: Prox | None
    offsets: Array
    linear: Array
    curvature: float
    burst: int = FIRST_BURST
    spent: float = 0.0  # estimated seconds, in projected steps
    gap: float = np.inf  # the least so far, to within a tenth
    idle: int = 0  # bursts since that fell
    solves: int = 0  # by a factor or by pivots


class Subgame(Model):
    """Solves the game on some rows and columns, and takes in the best replies from all.

    Projected steps come first, since they find nearly the right rows and columns at little cost.
    Once they have cost as much as factoring would, the interior-point method takes over. If no
    factor fits in memory, they go on alone. Pivots solve what is small, and what nothing else does.
    """

    def __init__(self, problem: Bilinear, monitor: Monitor) -> None:
        self._problem, self._monitor = problem, monitor
        m, d = problem.shape
        self._point, self._weights = np.full(d, 1 / d), np.zeros(m)
        self._rows = _highest(problem.row_payoffs(self._point), 6 * d + 32)
        self._weights[self._rows] = 1 / len(self._rows)
        self._columns = _highest(-problem.column_payoffs(self._weights), 6 * m + 32)
        self._point = np.zeros(d)
        self._point[self._columns] = 1 / len(self._columns)
        self._game = self._question = Question(None, np.zeros(m), np.zeros(d), 0.0)
        self._costs = np.zeros(d)
        self._sparse = self._out_of_memory = False

    def minimize(self, prox: Prox | None) -> Array:
        question = self._question = self._ask(prox)
        rows, columns = self._rows, self._columns
        slopes = self._problem.submatrix(rows, columns, self._monitor.interrupted)
        self._sparse = sp.issparse(slopes)
        conditions = Conditions(
            slopes, question.offsets[rows], question.linear[columns], question.curvature
        )
        if not self._monitor.interrupted():
            point, weights = self._solve(conditions, self._point[columns], self._weights[rows])
            self._point[columns], self._weights[rows] = point, weights
        self._costs = self._problem.column_payoffs(self._weights) + question.linear
        return self._point.copy() if prox is None else prox.anchor + prox.fraction * self._point

    def refine(self, x: Array) -> bool:
        problem, question, y = self._problem, self._question, self._point
        values = problem.row_payoffs(x)
        if question.prox is not None:
            values = values / question.prox.fraction
        costs = self._costs + question.curvature * y
        constant = (self._weights * question.offsets).sum()
        upper, lower = bounds_from(
            values, self._costs + constant, y, question.linear, question.curvature
        )
        gap = upper - lower  # of the question, over all rows and columns
        question.idle += 1
        if gap < 0.9 * question.gap:
            question.gap, question.idle = gap, 0

        if question.prox is not None:
            if problem.is_solved(self._monitor.eps) or gap <= self._monitor.eps / 8:
                return False
        elif problem.is_solved(self._monitor.eps):
            size = len(self._rows), len(self._columns)
            affordable = _factoring_cost(*size) <= AFFORDABLE + question.spent
            if gap <= 0 or not (affordable and self._factor_fits()):
                return False
            question.spent = max(question.spent, AFFORDABLE)

        if question.solves == 0:
            self._rows = _promising(values, self._weights)
            self._columns = _promising(-costs, y)
            return question.idle <= PATIENCE or self._factor_fits()
        rows = _with_replies(values, self._rows, self._weights)
        columns = _with_replies(-costs, self._columns, y)
        grown = len(rows) > len(self._rows) or len(columns) > len(self._columns)
        self._rows, self._columns = rows, columns
        return grown

    def _ask(self, prox: Prox | None) -> Question:
        """The question in terms of y, where ``x = anchor + fraction * y``."""
        if prox is None:
            return self._game
        last = self._question.prox
        if last is not None and last.anchor is prox.anchor:
            if last.weight == prox.weight:
                return self._question
            offsets = self._question.offsets
        else:
            mass = prox.anchor.sum()
            offsets = self._problem.row_payoffs(prox.anchor / mass) * (mass / prox.fraction)
        linear = prox.weight * (prox.anchor - prox.center)
        return Question(prox, offsets, linear, prox.weight * prox.fraction)

    def _solve(self, conditions: Conditions, point: Array, weights: Array) -> tuple[Array, Array]:
        question, (m, d) = self._question, conditions.slopes.shape
        large = _pivoting_cost(conditions) > 1.5 * _factoring_cost(m, d)
        early = question.solves == 0 and question.idle <= PATIENCE
        if self._factor_fits() and not (large and early and question.spent < _factoring_cost(m, d)):
            try:
                point, weights = self._solve_exactly(conditions, point, weights, large)
                question.solves += 1
                return point, weights
            except MemoryError:
                self._out_of_memory = True
        if question.solves:
            question.solves = question.idle = 0
        count, rough = question.burst, question.gap > ROUGH_GAP
        question.burst = min(2 * count, LONGEST_BURST)
        question.spent += count * _step_cost(conditions.slopes)
        return solve_by_steps(conditions, point, weights, count, rough, self._monitor.interrupted)

    def _solve_exactly(
        self, conditions: Conditions, point: Array, weights: Array, large: bool
    ) -> tuple[Array, Array]:
        interrupted = self._monitor.interrupted
        accuracy = max(self._monitor.eps / 8, self._problem.resolution / 2)
        if large:
            point, weights, gap = solve_by_path(conditions, point, weights, interrupted)
            worthwhile = gap > FINE_GAP and _pivoting_cost(conditions) <= AFFORDABLE
            if (gap <= accuracy and not worthwhile) or interrupted():
                return point, weights
        point, weights, gap = solve_by_simplex_pivots(
            conditions, point, weights, interrupted, accuracy
        )
        if gap > accuracy and not (large or interrupted()):  # rounding seldom spoils both methods
            point, weights, _ = solve_by_path(conditions, point, weights, interrupted)
        return point, weights

    def _factor_fits(self) -> bool:
        """There has to be room for two: the path's, and that of the rows that it finds active."""
        entries = factor_entries(len(self._rows), len(self._columns), self._sparse)
        return not self._out_of_memory and fits_in_memory(2 * entries)


def _highest(values: Array, count: int) -> Array:
    if count >= len(values):
        return np.arange(len(values))
    return np.sort(np.argpartition(values, -count)[-count:])


def _promising(values: Array, weights: Array) -> Array:
    """The strategies in use, and the best others: more of them, the more are better than those."""
    used = weights > 0
    support = np.count_nonzero(used)
    better = np.count_nonzero(values[~used] > (weights * values).sum())
    extra = 16 + min(support // 12 + 4 * better, 4 * support)
    return _highest(np.where(used, np.inf, values), int(support + extra))


def _with_replies(values: Array, members: Array, weights: Array) -> Array:
    """The members, and the best others if any beats them all by more than rounding."""
    level = values[members].max()
    better = np.count_nonzero(values > level + 2 * EPSILON * abs(level))
    if not better:
        return members
    scores = values.copy()
    scores[members] = np.inf
    return _highest(scores, len(members) + 8 + min(2 * int(better), len(members)))


# Seconds, roughly. Only the ratios matter, and no clock is read, so the answer is reproducible.


def _step_cost(slopes: Matrix) -> float:
    entries = 8 * slopes.nnz if sp.issparse(slopes) else slopes.size
    return 2e-5 + 1e-8 * sum(slopes.shape) + 3e-10 * entries


def _factoring_cost(m: int, d: int) -> float:
    return 8e-3 + 1.2e-10 * min(m, d) ** 2 * (m + d)


def _pivoting_cost(conditions: Conditions) -> float:
    m, d = conditions.slopes.shape
    return 1e-8 * (d if conditions.curvature else min(m, d)) ** 2 * (m + d)
