"""A primal-dual interior-point method, which solves every `Program` and keeps its sparsity.

It is chosen where pivots do not apply or have stopped paying: its number of steps hardly depends on
ties, or on how many rows are active. Each step takes a predictor and a corrector on one factor
(S. Mehrotra, SIAM J. Optim. 2, 1992), and more correctors where the factor is dear (J. Gondzio,
Comput. Optim. Appl. 6, 1996). Once the active bounds are clear, `polish` finishes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..data.arrays import EPSILON, Array
from ..data.memory import fits_in_memory
from ..data.sparsity import is_sparse
from .barrier import Barrier, Iterate
from .kkt import KKTSystem
from .normal import dense_work
from .polish import polish
from .program import Interrupt, Outcome, Program, Solution
from .saddle import Saddle, Scaled
from .work import CALL, STREAMED, Meter

USUAL_STEPS, MAX_STEPS = 20, 200
PATIENCE, WARM_PATIENCE = 12, 4  # steps in which the gap or the infeasibility has to halve
ROUGH_ERROR = 1e-3  # above this, a factor in single precision gives as good a step
ROUGH_WORK = 1e8  # below this, single precision saves less than its copy costs
CLEAR_ERROR, LATE_ERROR, LAST_ERROR = 1e-2, 1e-8, 1e-13  # see `_is_due` and `Path._steps`
TREND = 8  # how much the gap has to fall before it shows which bounds are active
REGULARISATION = 1e-8  # of the many equalities or free variables that are eliminated
INEXACTNESS = 1e-3  # of a step's equations, relative to the error
MOST_CORRECTORS = 3
CORRECTION_ROUNDS = 4  # of the guess of the active bounds, when the path has ended


def solve_by_interior(
    program: Program,
    interrupted: Interrupt,
    accuracy: float = 0.0,
    start: tuple[Array, Array] | None = None,
    enough: float = 0.0,
) -> Solution:
    """Solve to a relative gap of `accuracy`, and to rounding level where that takes little more.

    `start` is a point and feasible weights near the solution. If the programme has none, the
    outcome is `STOPPED`. Where solutions tie, this finds one in the midst of them. A path
    that ends short of `accuracy` still counts as solved if its error is small `enough`.
    """
    scaled, meter = Scaled(program), Meter()
    whole = scaled.saddle
    free = whole.lower < whole.upper
    v = np.clip(0.0, whole.lower, whole.upper)
    saddle = whole.restricted(free, v)
    with np.errstate(all="ignore"):  # a step that overflows ends the path
        if 0 in saddle.matrix.shape:
            v[free], error = _solve_separable(saddle)
        else:
            path = Path(saddle, meter, interrupted)
            error = math.inf
            if start is not None:
                v[free], error = path.follow(scaled.variables(*start)[free], accuracy)
            if error > max(accuracy, enough, LATE_ERROR) and not (start and interrupted()):
                cold, cold_error = path.follow(None, accuracy)
                if cold_error <= error:
                    v[free], error = cold, cold_error
        is_solved = error <= max(accuracy, enough, LATE_ERROR)
        outcome = Outcome.SOLVED if is_solved else Outcome.STOPPED
        return scaled.solution(v, error == 0, outcome, "interior", meter.spent)


def interior_work(program: Program) -> float:
    """The work that `solve_by_interior` is likely to take: infinite if its factor does not fit."""
    m, n = program.slopes.shape[0], program.slopes.shape[1] + len(program.totals)
    if is_sparse(program.slopes, len(program.totals)):
        saddle = Scaled(program).saddle
        system = KKTSystem(saddle.matrix, Barrier(saddle).singular, lambda: False)
        factor, solve, entries = system.factor_work, system.solve_work, system.entries
    else:
        factor, solve = dense_work(max(m, n), min(m, n)), 3 * STREAMED * m * n
        entries = 3.5 * m * n + 2 * min(m, n) ** 2
    if not fits_in_memory(2 * entries):  # `polish` has a factor of its own
        return math.inf
    return USUAL_STEPS * (factor + 3 * (solve + _vector_work(m + n)))


def least_interior_work(program: Program) -> float:
    """A lower estimate of `interior_work` that takes no time."""
    return USUAL_STEPS * 3 * _vector_work(sum(program.slopes.shape))


def _vector_work(length: int) -> float:
    """What one direction costs beside its solve: forty passes over vectors, in twice the calls."""
    return 40 * (2 * CALL + 2 * STREAMED * length)


def _solve_separable(saddle: Saddle) -> tuple[Array, float]:
    """The solution and its error, if there are no rows or no columns."""
    slope = saddle.constants
    v = np.clip(np.where(slope == 0, 0.0, -slope / saddle.curvature), saddle.lower, saddle.upper)
    return np.where(np.isfinite(v), v, 0.0), 0.0 if np.isfinite(v).all() else math.inf


@dataclass(frozen=True)
class Direction:
    """A change of an iterate, and the longest primal and dual steps that keep it inside."""

    change: Iterate
    primal: float
    dual: float


class Path:
    """Follows the central path of a `Saddle` whose box has an interior."""

    def __init__(self, saddle: Saddle, meter: Meter, interrupted: Interrupt) -> None:
        self._saddle, self._meter, self._interrupted = saddle, meter, interrupted
        self._barrier = Barrier(saddle)
        self._system = system = KKTSystem(saddle.matrix, self._barrier.singular, interrupted)
        self._direction_work = system.solve_work + _vector_work(len(saddle.lower))
        self._correctors = min(
            MOST_CORRECTORS, 1 + int(system.factor_work / self._direction_work) // 3
        )
        self._is_linear = not saddle.curvature.any()

    def follow(self, near: Array | None, accuracy: float) -> tuple[Array, float]:
        """The best variables found, and their error: 0 if they are verified to rounding level."""
        saddle, barrier = self._saddle, self._barrier
        earlier = [self._cold_start() if near is None else barrier.warm_start(near)]
        best, least, best_sides, tried_at = earlier[0].v, math.inf, np.zeros(0), math.inf
        for iterate, error in self._steps(earlier[0], PATIENCE if near is None else WARM_PATIENCE):
            while len(earlier) > 1 and earlier[1].gap > TREND * iterate.gap:
                del earlier[0]
            sides, doubtful = barrier.active_sides(earlier[0], iterate)
            if earlier[-1].gap > 2 * iterate.gap:
                earlier.append(iterate)
            if error < 2 * least:
                best, least, best_sides = iterate.v, min(error, least), sides
            if _is_due(error, doubtful) and iterate.gap < tried_at / (TREND**2 if doubtful else 2):
                tried_at = iterate.gap
                v = polish(saddle, iterate.v, sides, 1, self._meter, self._interrupted)
                if v is not None:
                    return v, 0.0
            if error <= accuracy:
                return iterate.v, max(error, EPSILON)
        if least < CLEAR_ERROR and not self._interrupted():
            v = polish(saddle, best, best_sides, CORRECTION_ROUNDS, self._meter, self._interrupted)
            if v is not None:
                return v, 0.0
        return best, max(least, EPSILON)

    def _cold_start(self) -> Iterate:
        """Mehrotra's start: least-squares estimates of x and of w, moved inside their bounds."""
        saddle, barrier, n = self._saddle, self._barrier, self._saddle.n
        v = barrier.reference()
        gradient = saddle.gradient(v)
        ratio = barrier.likely_ratio(gradient)
        diagonal = saddle.curvature + barrier.bounded * saddle.spread(1 / ratio, ratio)
        rough = self._system.factor_work > ROUGH_WORK
        self._meter.add(self._system.factor_work + 2 * self._direction_work)
        if self._system.factor(diagonal, _floors(ratio), 1e-10, rough):
            in_x = np.arange(len(v)) < n
            primal = self._system.solve(np.where(in_x, 0.0, -gradient))
            dual = self._system.solve(np.where(in_x, -gradient, 0.0))
            move = np.where(in_x, primal, dual)
            v = v + move if np.isfinite(move).all() else v
        return barrier.cold_start(v, ratio)

    def _steps(self, iterate: Iterate, patience: int) -> Iterator[tuple[Iterate, float]]:
        """The iterates and their errors, for as long as they make progress."""
        saddle, barrier, system = self._saddle, self._barrier, self._system
        rough = system.factor_work > ROUGH_WORK and not sp.issparse(saddle.matrix)
        gradient = saddle.gradient(iterate.v)
        first_sizes = saddle.sizes(iterate.v)
        ratio = first_sizes[0] / first_sizes[1] if min(first_sizes) > 0 else 1.0
        first_gap, error, halved_at = iterate.gap, math.inf, 0
        marks = np.full(2, math.inf)
        for step in range(MAX_STEPS):
            diagonal = saddle.curvature + barrier.diagonal(iterate)
            self._meter.add(system.factor_work)
            if not system.factor(diagonal, _floors(ratio), rough=rough):
                return
            # A step need not be much more accurate than the iterate is.
            allowed = barrier.terms(iterate.v, gradient, first_sizes)
            allowed *= max(INEXACTNESS * min(error, 1.0), 16 * EPSILON)
            iterate, is_accurate = self._step(iterate, gradient, allowed)
            gradient = saddle.gradient(iterate.v)
            gap, infeasibility, size = barrier.measure(iterate, gradient, first_sizes)
            if not math.isfinite(gap + infeasibility + size):
                return
            relative_gap = gap / max(size, math.sqrt(EPSILON) * first_gap, 1e-300)
            error = max(relative_gap, infeasibility)
            rough = rough and is_accurate and error > ROUGH_ERROR
            yield iterate, error
            # Inaccurate steps go on closing the gap, but they add to the infeasibility.
            is_spoilt = not is_accurate and relative_gap < min(infeasibility, LATE_ERROR)
            if is_spoilt or (relative_gap < LAST_ERROR and error < LATE_ERROR):
                return
            progress = np.array([gap, max(infeasibility, EPSILON)])
            if (progress < marks / 2).any():
                marks, halved_at = np.where(progress < marks / 2, progress, marks), step
            if step - halved_at >= (patience if error > LATE_ERROR else 2):
                return

    def _step(self, iterate: Iterate, gradient: Array, allowed: Array) -> tuple[Iterate, bool]:
        """The next iterate, and whether the factor was good enough for it."""
        barrier = self._barrier
        count = max(len(iterate.distances), 1)
        mean = iterate.gap / count
        affine = self._direction(iterate, gradient, np.zeros(len(iterate.distances)))
        shrink = min(self._products(iterate, affine).sum() / (mean * count or 1.0), 1.0)
        centre = shrink**3 * mean
        targets = centre - affine.change.distances * affine.change.multipliers
        direction = self._direction(iterate, gradient, targets)
        for _ in range(self._correctors):
            length = min(direction.primal, 1.0) + min(direction.dual, 1.0)
            if length > 1.8:
                break
            # Aim further, and move the products that would stray there back towards the centre.
            bolder = replace(direction, primal=direction.primal + 0.3, dual=direction.dual + 0.3)
            products = self._products(iterate, bolder)
            shift = np.maximum(np.clip(products, centre / 10, 10 * centre) - products, -10 * centre)
            other = self._direction(iterate, gradient, targets + shift)
            if not min(other.primal, 1.0) + min(other.dual, 1.0) > length + 0.02:
                break
            direction, targets = other, targets + shift
        right = barrier.right_side(iterate, gradient, targets)
        change, is_accurate = self._system.refined(right, direction.change.v, allowed)
        if change is not direction.change.v:
            self._meter.add(2 * self._direction_work)
            direction = self._completed(iterate, change, targets)
        caution = 1 - min(0.02, max(shrink / 4, 1e-4))
        shorter = replace(
            direction, primal=caution * direction.primal, dual=caution * direction.dual
        )
        return self._moved(iterate, shorter), is_accurate

    def _direction(self, iterate: Iterate, gradient: Array, targets: Array) -> Direction:
        """Newton's step towards ``distances * multipliers = targets``."""
        self._meter.add(self._direction_work)
        change = self._system.solve(self._barrier.right_side(iterate, gradient, targets))
        return self._completed(iterate, change, targets)

    def _completed(self, iterate: Iterate, change: Array, targets: Array) -> Direction:
        move, primal, dual = self._barrier.completed(iterate, change, targets)
        if not self._is_linear:  # curvature couples the two halves
            primal = dual = min(primal, dual)
        return Direction(move, primal, dual)

    def _products(self, iterate: Iterate, direction: Direction) -> Array:
        primal, dual = min(direction.primal, 1.0), min(direction.dual, 1.0)
        return self._barrier.products(iterate, direction.change, primal, dual)

    def _moved(self, iterate: Iterate, direction: Direction) -> Iterate:
        primal, dual = min(direction.primal, 1.0), min(direction.dual, 1.0)
        return self._barrier.moved(iterate, direction.change, primal, dual)


def _floors(ratio: float) -> tuple[float, float]:
    """The regularisations of x and of w, if x is `ratio` times as large."""
    return REGULARISATION / ratio, REGULARISATION * ratio


def _is_due(error: float, doubtful: int) -> bool:
    """Whether to try the finish, which costs about as much as a step."""
    return error < (LATE_ERROR if doubtful else CLEAR_ERROR)
