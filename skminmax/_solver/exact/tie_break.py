"""The least-norm tie-break: of all minimisers, the one that a linear map makes shortest.

It serves `Tied` problems, once they are solved to rounding level. Cuts with dual weight are tight
at every minimiser, and the others are inequalities. That is a least-distance problem (Lawson and
Hanson, "Solving Least Squares Problems", chapter 23), which a working set solves.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import qr, solve_triangular

from ..bounds import Bounds, Incumbent
from ..budget import Budget
from ..cuts import Cuts
from ..data.arrays import Array, norm
from ..protocols import FEWEST_CUTS, Tied
from ..qp import Program, solve_program
from ..settings import State
from ..tolerances import EPSILON, ROUNDING_SLACK, TIE_SHARE
from .working_set import WorkingSet

HEAVY = 1e-9  # a cut with more dual weight than this is tight at every minimiser
DEPENDENT = 1e-10  # a unit row this near the span of the others adds nothing to it


def tie_allowance(bounds: Bounds, roundings: float = 4.0) -> float:
    """How much worse than the best point another may be, and still take its place.

    Giant coefficients make the rounding as large as the answer, which excuses no other point.
    """
    if bounds.incumbent is None:
        return 0.0
    cap = TIE_SHARE * bounds.answer + 16 * EPSILON * bounds.data_scale
    return min(roundings * bounds.rounding, cap)


class TieBreaking(WorkingSet):
    """A working set that ends on the minimiser of least norm.

    If float64 cannot evaluate that one, it goes on to the problem's regularised versions.
    """

    problem: Tied

    def __init__(
        self, problem: Tied, bounds: Bounds, budget: Budget, start: State | None = None
    ) -> None:
        super().__init__(problem, bounds, budget, start)
        self._regularized = problem.regularized(bounds)

    def refine(self, x: Array) -> bool:
        if super().refine(x):
            return True
        bounds = self.bounds
        problem = None if bounds.is_solved(bounds.eps) else next(self._regularized, None)
        self.problem = problem or self.problem
        return problem is not None

    def finish(self) -> None:
        bounds, metric = self.bounds, self.problem.metric
        # Without constraints, a problem finds a perfect fit as the one of least norm.
        is_settled = bounds.is_zero and (self.cuts.groups >= 0).all()
        if metric is None or is_settled or not (bounds.at_rounding_level or bounds.is_zero):
            return
        heavy = self.weights > HEAVY
        # Pivots leave weight on affinely independent cuts, so that many pin the point.
        if np.count_nonzero(heavy) != len(bounds.best.x) + 1:
            tight = self.cuts.slopes[heavy]
            least_norm(metric, tight, self.cuts, self.problem.separate, bounds, self.budget)


def least_norm(
    metric: Array,
    tight: Array,
    cuts: Cuts,
    separate: Callable[[Array, int], tuple[Incumbent, Cuts]],
    bounds: Bounds,
    budget: Budget,
) -> None:
    """Offer the x of least ``|metric @ x|`` that ties with the incumbent.

    A tie changes no product with a row of `tight`, and raises no cut above the highest of `cuts`,
    nor a constraint above 0. `separate` evaluates a point, and finds more cuts there.
    """
    start, moves = bounds.best.x, _null_space(tight)
    if not moves.size:
        return
    # In the coordinates z, the norm is Euclidean: x = start + moves @ (z - origin).
    order = np.argsort(-np.abs(metric).max(axis=1))
    Q, R, columns = qr(metric[order] @ moves, mode="economic", pivoting=True)
    rank = np.count_nonzero(np.diag(R))
    if not rank:
        return
    moves = solve_triangular(R[:rank, :rank], moves[:, columns[:rank]].T, trans="T").T
    origin = Q[:, :rank].T @ (metric[order] @ start)
    level, weights = cuts.values(start)[cuts.groups >= 0].max(), np.zeros(len(cuts))
    while not budget.interrupted():
        slopes = cuts.slopes @ moves
        sizes = np.outer(np.abs(cuts.slopes).sum(axis=1), np.abs(moves).max(axis=0))
        slopes[np.abs(slopes) <= ROUNDING_SLACK * EPSILON * sizes] = 0.0
        slack = np.maximum(level * (cuts.groups >= 0) - cuts.values(start), 0.0)
        plain = np.full(len(cuts), -1, dtype=np.int8)
        program = Program(slopes, -slopes @ origin - slack, plain, np.zeros(0))
        solution = solve_program(program, weights, budget.interrupted)
        x = start + moves @ (solution.point - origin)
        if norm(x - start) <= EPSILON * norm(start):
            return
        incumbent, found = separate(x, max(FEWEST_CUTS, len(cuts)))
        found = found.select(~np.isin(found.keys, cuts.keys))
        if incumbent.x is x and bounds.offer(incumbent, tie_allowance(bounds)):
            return
        if not (found.values(x) > level * (found.groups >= 0)).any():
            return
        cuts, weights = cuts.join(found), np.append(solution.weights, np.zeros(len(found)))


def _null_space(rows: Array) -> Array:
    """An orthonormal basis of the moves that change none of these rows' values."""
    if not rows.size:
        return np.eye(rows.shape[1])
    lengths = np.linalg.norm(rows, axis=1)
    Q, R, _ = qr((rows / np.where(lengths > 0, lengths, 1.0)[:, None]).T, pivoting=True)
    return Q[:, np.count_nonzero(np.abs(np.diag(R)) > DEPENDENT) :]
