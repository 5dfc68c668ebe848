"""Among the minimisers of a linear programme, the one that a linear map makes shortest."""

from abc import abstractmethod

import numpy as np
from scipy.linalg import qr, solve_triangular

from ..budget import Monitor
from ..data.arrays import EPSILON, Array, norm
from ..protocols import Problem
from ..qp import Program, solve_program
from .cuts import Cuts, Polyhedral
from .working_set import WorkingSet

HEAVY = 1e-9  # a cut with more dual weight than this is tight at every minimiser
TIE_SHARE = 1e-7  # of the answer: a point that is worse by more does not tie


def tie_allowance(problem: Problem, roundings: float = 4.0) -> float:
    """How much worse than the best point another may be, and still take its place.

    Giant coefficients make the rounding as large as the answer, which excuses no other point.
    """
    if problem.point is None:
        return 0.0
    cap = TIE_SHARE * problem.answer + 16 * EPSILON * problem.data_scale
    return min(roundings * problem.rounding, cap)


class Tied(Polyhedral):
    """A problem in one group, with dense cuts, whose minimiser need not be unique.

    Attributes
    ----------
    best : array
        The coordinates of `point`.
    """

    best: Array

    @abstractmethod
    def accept_tie(self, x: Array, count: int) -> Cuts:
        """`scan`, which also keeps `x` if it is as good as the best point, up to rounding."""


class TieBreaking(WorkingSet):
    """A working set that ends on the minimiser x of least ``|metric @ x|``, given a metric."""

    problem: Tied

    def __init__(self, problem: Tied, monitor: Monitor, metric: Array | None) -> None:
        super().__init__(problem, monitor)
        self._metric = metric

    def finish(self) -> None:
        problem, metric = self.problem, self._metric
        if metric is None or problem.is_zero or not problem.at_rounding_level:
            return
        start = problem.best
        heavy = self.weights > HEAVY
        if np.count_nonzero(heavy) > len(start):
            return  # a solve leaves weight on affinely independent cuts, so these pin the point
        moves = _null_space(self.cuts.slopes[heavy])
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
        level = self.cuts.values(start).max()
        cuts, weights = self.cuts, np.zeros(len(self.cuts))
        while not self.monitor.interrupted():
            slopes = cuts.slopes @ moves
            noise = 64 * EPSILON * np.outer(np.abs(cuts.slopes).sum(axis=1), np.abs(moves).max(0))
            slopes[np.abs(slopes) <= noise] = 0.0
            slack = np.maximum(level - cuts.values(start), 0.0)
            plain = np.full(len(cuts), -1, dtype=np.int8)
            program = Program(slopes, -slopes @ origin - slack, plain, np.zeros(0))
            solution = solve_program(program, weights, self.monitor.interrupted)
            x = start + moves @ (solution.point - origin)
            if norm(x - start) <= EPSILON * norm(start):
                return
            found = problem.accept_tie(x, max(128, len(cuts)))
            found = found.select(~np.isin(found.keys, cuts.keys))
            if problem.best is x or not (found.values(x) > level).any():
                return
            cuts, weights = cuts.join(found), np.append(solution.weights, np.zeros(len(found)))


def _null_space(rows: Array) -> Array:
    """An orthonormal basis of the moves that change none of these rows' values."""
    if not rows.size:
        return np.eye(rows.shape[1])
    lengths = np.linalg.norm(rows, axis=1)
    Q, R, _ = qr((rows / np.where(lengths > 0, lengths, 1.0)[:, None]).T, pivoting=True)
    return Q[:, np.count_nonzero(np.abs(np.diag(R)) > 1e-10) :]
