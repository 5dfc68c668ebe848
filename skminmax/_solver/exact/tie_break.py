"""The least-norm tie-break: of all minimisers, the one that a linear map makes shortest.

It serves `Tied` problems, once they are solved to rounding level. Cuts with dual weight are tight
at every minimiser, and the others are inequalities. That is a least-distance problem (Lawson and
Hanson, "Solving Least Squares Problems", chapter 23), which a working set solves.
"""

from collections.abc import Callable

import numpy as np

from ..bounds import Bounds, Incumbent
from ..budget import Budget
from ..cuts import Cuts, is_new
from ..data.arrays import Array, Matrix, multiply, norm, squared_norms, stack_rows
from ..data.factors import product, qr, solve_triangle
from ..protocols import FEWEST_CUTS, Tied
from ..qp import Interrupt, Program, random_null_vector, solve_program
from ..settings import State
from ..tolerances import EPSILON, ROUNDING_SLACK, TIE_SHARE
from .linear_programme import LinearProgramme

HEAVY = 1e-9  # a cut with more dual weight than this is tight at every minimiser
DEPENDENT = 1e-10  # a unit row this near the span of the others adds nothing to it
TIE_ROUNDINGS = 4.0  # by so many, two evaluations of points that tie can differ
PENALTY_SHARE = 1e-6  # of the answer, at most: twice the penalty that breaks ties
PENALTY_ACCURACY = 1e-3  # of a solve, as a share of that penalty


def tie_allowance(bounds: Bounds, roundings: float = TIE_ROUNDINGS) -> float:
    """How much worse than the best point another may be, and still take its place.

    Giant coefficients make the rounding as large as the answer, which excuses no other point.
    """
    if bounds.incumbent is None:
        return 0.0
    cap = TIE_SHARE * bounds.answer + 16 * EPSILON * bounds.data_scale
    return min(roundings * bounds.rounding, cap)


class TieBreaking(LinearProgramme):
    """A working set that ends on the minimiser of least norm.

    If float64 cannot evaluate that one, it goes on to the problem's regularised versions.
    """

    problem: Tied

    def __init__(
        self, problem: Tied, bounds: Bounds, budget: Budget, start: State | None = None
    ) -> None:
        super().__init__(problem, bounds, budget, start)
        self._regularized = problem.regularized(bounds)
        self._shortest: Incumbent | None = None  # the minimiser under a slight penalty
        self._is_taken = False

    def refine(self, x: Array) -> bool:
        bounds, was_finest = self.bounds, self.is_interior and self._accuracy == 0
        again = super().refine(x)
        if again and was_finest and not self._exact and self._shortest is None:
            # The bound is likely to be final, and the penalised fit has to be found anyway.
            self._is_taken = self._penalize()
            again = not self._is_taken
        if again:
            return True
        problem = None if bounds.is_solved(bounds.eps) else next(self._regularized, None)
        self.problem = problem or self.problem
        return problem is not None

    def finish(self) -> None:
        bounds, metric = self.bounds, self.problem.metric
        # Unless constraints interfere, a problem finds a perfect fit as the one of least norm.
        is_settled = bounds.is_zero and self._rounds <= 1 and (self.cuts.groups >= 0).all()
        if metric is None or is_settled or self._is_taken:
            return
        if bounds.is_zero or bounds.at_rounding_level or bounds.gap <= TIE_SHARE:
            heavy = self.weights > HEAVY
            if not self.is_interior and np.count_nonzero(heavy) == len(bounds.best.x) + 1:
                return  # pivots leave weight on affinely independent cuts, so these pin the point
            parts = self.cuts.slopes[heavy], self.cuts, self.problem.separate, bounds, self.budget
            if not ((self._exact or metric.ndim == 2) and least_norm(metric, *parts)):
                self._penalize()

    def _penalize(self) -> bool:
        """Offer the minimiser under a slight penalty on the norm, and say if it was taken.

        That is the shortest minimiser if the penalty is small enough (Mangasarian and Meyer,
        "Nonlinear perturbation of linear programs", 1979). It also serves where the weights fade
        out with no clear gap, so that which cuts are tight is beyond float64.
        """
        bounds, share = self.bounds, min(self.bounds.eps, PENALTY_SHARE)
        self._shortest = shortest = self._shortest or self._penalized_minimizer(share)
        allowance = max(bounds.lower * (1 + share / 2) - bounds.upper, 0.0)
        return bounds.offer(shortest, allowance) and bounds.is_solved(bounds.eps)

    def _penalized_minimizer(self, share: float) -> Incumbent | None:
        metric, x, weights = self.problem.metric, self._point, self.weights
        if metric is None or metric.ndim == 2 or x is None or not self.is_interior:
            return None
        level, length = self.cuts.values(x)[self.cuts.groups >= 0].max(), norm(metric * x)
        if self.bounds.is_zero or not (level > 0 and length > 0):
            return None
        curvature, shortest = share * level * (metric / length) ** 2, None
        while not self.budget.interrupted():
            x = self.solve_directly(curvature, share * PENALTY_ACCURACY)
            held = np.sort(self.cuts.keys)
            incumbent, found = self._separate(x, self._batch() + len(held) // 2, held)
            found = found.select(is_new(found.keys, held))
            if not self._compare(found, x)[0]:
                shortest = incumbent
                break
            self.bounds.offer(incumbent)
            self.cuts = self.cuts.join(found)
        self.weights, self._exact = np.pad(weights, (0, len(self.cuts) - len(weights))), False
        return shortest


def least_norm(
    metric: Array,
    tight: Matrix,
    cuts: Cuts,
    separate: Callable[[Array, int], tuple[Incumbent, Cuts]],
    bounds: Bounds,
    budget: Budget,
) -> bool:
    """Offer the x of least ``|metric @ x|`` that ties with the incumbent, and say if it was found.

    A tie changes no product with a row of `tight`, and raises no cut above the highest of `cuts`,
    nor a constraint above 0. `separate` evaluates a point, and finds more cuts there. A 1-D
    `metric` is a diagonal, and then sparse cuts stay sparse.
    """
    start = bounds.best.x
    parts = metric, tight, start
    ties = _Diagonal(*parts, budget.interrupted) if metric.ndim == 1 else _Eliminated(*parts)
    if not ties.dimension:
        return True
    level, weights = cuts.values(start)[cuts.groups >= 0].max(), np.zeros(0)
    while not budget.interrupted():
        slack = np.maximum(level * (cuts.groups >= 0) - cuts.values(start), 0.0)
        program = ties.program(cuts.slopes, slack)
        weights = np.pad(weights, (0, len(program.offsets) - len(weights)))
        solution = solve_program(program, weights, budget.interrupted, is_solvable=True)
        x, weights = ties.point(solution.point), solution.weights
        if norm(x - start) <= EPSILON * norm(start):
            return True
        incumbent, found = separate(x, max(FEWEST_CUTS, len(cuts)))
        found = found.select(~np.isin(found.keys, cuts.keys))
        allowance = tie_allowance(bounds, ROUNDING_SLACK if bounds.is_zero else TIE_ROUNDINGS)
        scale = bounds.data_scale if bounds.is_zero else bounds.answer
        allowance += min(incumbent.resolution, TIE_SHARE * scale)
        if bounds.is_zero:  # any point ties whose own value counts as zero
            room = ROUNDING_SLACK * incumbent.rounding - bounds.upper - bounds.rounding
            allowance = max(allowance, min(room, TIE_SHARE * scale))
        if incumbent.x is x and bounds.offer(incumbent, allowance):
            return True
        if not (found.values(x) > level * (found.groups >= 0)).any():
            break
        cuts = cuts.join(found)
    return False


class _Eliminated:
    """Variables z for the moves that keep the `tight` rows, in which the norm is Euclidean."""

    def __init__(self, metric: Array, tight: Array, start: Array) -> None:
        self._start, self.dimension, moves = start, 0, _null_space(tight)
        if moves.size:
            order = np.argsort(-np.abs(metric).max(axis=1))
            Q, R, columns = qr(product(metric[order], moves), pivoting=True)
            self.dimension = rank = int(np.count_nonzero(np.diag(R)))
            self._origin = Q[:, :rank].T @ (metric[order] @ start)
        if self.dimension:
            self._moves = solve_triangle(R[:rank, :rank], moves[:, columns[:rank]].T, True).T

    def program(self, rows: Array, slack: Array) -> Program:
        """The least norm at which no row has risen by more than its slack."""
        slopes = product(rows, self._moves)
        sizes = np.outer(np.abs(rows).sum(axis=1), np.abs(self._moves).max(axis=0))
        slopes[np.abs(slopes) <= ROUNDING_SLACK * EPSILON * sizes] = 0.0
        plain = np.full(len(slack), -1, dtype=np.int8)
        return Program(slopes, -slopes @ self._origin - slack, plain, np.zeros(0))

    def point(self, z: Array) -> Array:
        return self._start + self._moves @ (z - self._origin)


class _Diagonal:
    """The same in the variables that the `tight` rows do not fix, with those rows as equalities."""

    def __init__(self, metric: Array, tight: Matrix, start: Array, interrupted: Interrupt) -> None:
        self._start, self._move = start, random_null_vector(tight, interrupted)
        self._free = free = np.flatnonzero(np.abs(self._move) > DEPENDENT)
        self.dimension = len(free) if metric[free].any() else 0
        if self.dimension:
            self._curvature = (metric[free] / metric[free].max()) ** 2
            self._tight = tight[:, free][np.flatnonzero(squared_norms(tight[:, free]))]

    def program(self, rows: Matrix, slack: Array) -> Program:
        can_rise = np.abs(multiply(rows, self._move)) > DEPENDENT * np.sqrt(squared_norms(rows))
        at, count = np.flatnonzero(can_rise), self._tight.shape[0]
        slopes = stack_rows([self._tight, rows[at][:, self._free]])
        offsets = -(slopes @ self._start[self._free]) - np.pad(slack[at], (count, 0))
        plain, curvature = np.full(len(offsets), -1, dtype=np.int8), self._curvature
        equalities = np.arange(len(offsets)) < count
        return Program(slopes, offsets, plain, np.zeros(0), None, None, curvature, equalities)

    def point(self, z: Array) -> Array:
        x = self._start.copy()
        x[self._free] = z
        return x


def _null_space(rows: Array) -> Array:
    """An orthonormal basis of the moves that change none of these rows' values."""
    count, width = rows.shape
    if not count:
        return np.eye(width)
    lengths = np.linalg.norm(rows, axis=1)
    units = np.zeros((width, max(count, width)))  # so many that Q is square
    units[:, :count] = (rows / np.where(lengths > 0, lengths, 1.0)[:, None]).T
    Q, R, _ = qr(units, pivoting=True)
    return Q[:, np.count_nonzero(np.abs(np.diag(R)) > DEPENDENT) :]
