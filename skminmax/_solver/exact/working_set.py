"""The model of a polyhedral problem: the few cuts that can be the highest near the minimiser."""

import numpy as np

from ..budget import Monitor
from ..data.arrays import EPSILON, Array, norm, scaled_columns, squared_norms
from ..protocols import Model, Prox
from ..qp import Program, solve_program
from .cuts import Cuts, Polyhedral

# A coordinate without curvature borrows some, around the last point, until that point stays put.
# The first loan is this fraction of the function's own scale, and each next one is smaller.
BORROWED_CURVATURE = (1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 1e-14)
FINISHING_ROUNDS = 2  # passes spent past eps, if the active rows seem to be all but found


class WorkingSet(Model):
    """Minimises over some cuts, reads the data for the worst ones there, and takes them in.

    Attributes
    ----------
    cuts : Cuts
    weights : array
        The dual weight of each cut in the last solve.
    """

    def __init__(self, problem: Polyhedral, monitor: Monitor) -> None:
        self.problem = problem
        self.monitor = monitor
        self.weights = np.zeros(0)
        self.cuts = problem.first_cuts(self._batch())
        self.weights = np.zeros(len(self.cuts))
        self._point: Array | None = None
        self._exact = True
        self._accuracy = 0.1
        self._spare = 1.0
        self._finishing_rounds = FINISHING_ROUNDS
        self._brakes = list(problem.brakes)

    def minimize(self, prox: Prox | None) -> Array:
        self._point = x = self.solve(prox)
        used = self.weights > 0
        used |= 4 * np.count_nonzero(used) > 3 * len(used)  # then a copy is not worth its while
        support, weights = self.cuts.select(used), self.weights[used]
        for group in range(self.problem.n_groups):
            members = support.groups == group
            weights[members] /= weights[members].sum()
        self.problem.certify_cuts(support, weights)
        return x

    def refine(self, x: Array) -> bool:
        self.problem.held = np.sort(self.cuts.keys)
        found = self.problem.scan(x, self._batch())
        if self.problem.is_solved(0.0):
            return False
        found = found.select(self.problem.is_new(found.keys))
        values = self.cuts.values(x)
        levels = self._levels(values)
        violated = _count_violated(found, x, levels)
        if self._brakes:
            at_vertex = np.count_nonzero(self.weights) > len(x)
            self._brakes = self._brakes[1:] if violated and not at_vertex else []
            self._take(found, levels[self.cuts.groups] - values)
            return True
        if self.problem.is_solved(self.monitor.eps):
            self._finishing_rounds -= 1
            few = violated <= 4 + np.count_nonzero(self.weights) // 8
            if self.problem.is_zero or self._finishing_rounds < 0 or not (few and self._exact):
                return False
        if not violated:
            finest = self._accuracy == 0
            target = self.monitor.eps / 4
            self._accuracy = target if self._accuracy > target else 0.0
            return not (self._exact or finest)
        self._take(found, levels[self.cuts.groups] - values)
        if 50 * violated < len(self.cuts) or len(self.cuts) == self.problem.n_functions:
            self._accuracy = min(self._accuracy, self.monitor.eps / 4)
        return True

    def solve(self, prox: Prox | None) -> Array:
        """Minimise over the cuts, plus `prox`, and leave the dual weights in `weights`."""
        curvature = self.problem.curvature
        if prox is not None:
            curvature, self._brakes = curvature + prox.weight, []
            return self._solve_around(prox.center * (prox.weight / curvature), curvature)
        if isinstance(curvature, float) and curvature > 0:
            return self._solve_around(None, curvature)
        domain = self.problem.domain
        x = domain.center if self._point is None else self._point
        if domain.radius == 0:
            return self._solve_around(x, 1 / EPSILON)
        steepness = self.problem.variation / domain.radius
        for fraction in self._brakes[:1] or BORROWED_CURVATURE:
            loan = np.maximum(fraction * steepness / domain.radius - curvature, 0.0)
            last, x = x, self._solve_around(x * (loan / (curvature + loan)), curvature + loan)
            if norm(loan * (x - last)) <= 4 * EPSILON * steepness or self.monitor.interrupted():
                break
        return x

    def _solve_around(self, center: Array | None, curvature: float | Array) -> Array:
        """Minimise the cuts plus ``curvature @ (x - center)**2 / 2``."""
        cuts = self.cuts
        offsets = cuts.offsets if center is None else cuts.values(center)
        least = float(np.min(curvature))
        if least > 1:
            # Only differences within a group count, and the rest would drown the slopes.
            offsets = offsets - self._levels(offsets)[cuts.groups]
        stretch = np.sqrt(least / curvature)
        slopes = scaled_columns(cuts.slopes, stretch) if np.ndim(stretch) else cuts.slopes
        program = Program(slopes, offsets * least, cuts.groups, np.ones(self.problem.n_groups))
        solution = solve_program(program, self.weights, self.monitor.interrupted, self._accuracy)
        self.weights, self._exact = solution.weights, solution.exact
        step = solution.point * (stretch / least)
        return step if center is None else center + step

    def _levels(self, values: Array) -> Array:
        """The largest value in each group, and then 0 for the plain constraints."""
        levels = np.zeros(self.problem.n_groups + 1)
        for group in range(self.problem.n_groups):
            levels[group] = values[self.cuts.groups == group].max()
        return levels

    def _batch(self) -> int:
        """How many cuts to ask a pass for."""
        support = int(np.count_nonzero(self.weights))
        if 10 * support > 9 * len(self.weights):
            # Nearly every cut is active, so the support is probably far larger.
            support = max(support, min(16 * support, 2 * self.cuts.slopes.shape[1]))
        return max(128, self.problem.batch, support)

    def _take(self, found: Cuts, slack: Array) -> None:
        """Add cuts, and let the slackest go. The room for those grows, so none cycles forever."""
        self._spare *= 1.05
        room = int(self._spare * self._batch())
        keep = (self.weights > 0) | (self.cuts.keys < 0)
        idle = np.flatnonzero(~keep)
        if len(idle) > room:
            idle = idle[np.argpartition(slack[idle], room)[:room]]
        keep[idle] = True
        self.cuts = self.cuts.join(found, keep)
        self.weights = np.concatenate([self.weights[keep], np.zeros(len(found))])


def _count_violated(cuts: Cuts, x: Array, levels: Array) -> int:
    """How many cuts lie above their group's level by more than rounding."""
    excess = cuts.values(x) - levels[cuts.groups]
    suspects = excess > 0
    if not suspects.any():
        return 0
    # Most excesses are far above any rounding, and need no look at the size of each term.
    sizes = np.sqrt(squared_norms(cuts.slopes)) * norm(x) + np.abs(cuts.offsets)
    clear = excess > np.maximum(2 * EPSILON * sizes, 1e-150)
    suspects &= ~clear
    cuts = cuts.select(suspects)
    noise = 2 * EPSILON * (abs(cuts.slopes) @ np.abs(x) + np.abs(cuts.offsets))
    return int(np.count_nonzero(clear) + np.count_nonzero(excess[suspects] > noise))
