"""Free intercepts, one for each class: the model that finds them, and the best ones for a plane."""

from abc import abstractmethod

import numpy as np

from ..budget import Monitor
from ..data.arrays import (
    EPSILON,
    Array,
    column_extents,
    combine,
    norm,
    scaled_columns,
    squared_norms,
    unit_for,
)
from ..protocols import Prox
from ..qp.dispatch import DESCENT_ROWS
from .cuts import Polyhedral
from .working_set import WorkingSet

LEVER = 2.0**10  # the length of a column that is all but free, in sizes of the scores
SHORT_LEVER = 0.5  # the same for coordinate descent, in lengths of a cut
RECENTRINGS = 20


class Separation(Polyhedral):
    """Cuts without offsets, and a curvature of 1, or of 0 on the long columns of intercepts.

    Attributes
    ----------
    exhausted : bool
        Set once the model has no better minimiser to offer.
    """

    exhausted: bool = False

    @property
    @abstractmethod
    def separable(self) -> bool:
        """Whether some point is proven to make every cut negative."""

    @abstractmethod
    def incumbent(self) -> Array:
        """The best such point, at the length that minimises the function."""


class FreeInterceptSet(WorkingSet):
    """A working set that lends curvature to intercepts, and to columns that dwarf the scores.

    1. The intercepts borrow around 0, which keeps the minimiser at exactly 0 whenever the true
       one is there.
    2. If that gives no verdict, every column is brought to the same length. That changes the
       margin but not whether there is one, and short columns no longer drown in rounding.
    3. Once there is a margin, the centre of the loans follows the minimiser until that stays put,
       and they then have no effect.

    Long columns would stall coordinate descent. So while that solves the programmes, intercepts
    borrow much more, and their centre takes more steps.
    """

    def __init__(self, problem: Separation, monitor: Monitor) -> None:
        super().__init__(problem, monitor)
        self._separation = problem
        self._own = np.asarray(problem.curvature)
        self._extents = np.zeros(len(self._own))
        self._center: Array | None = None
        self._proximal = self._equalized = self._shortened = False
        self._may_shorten = not self._own.all()

    def solve(self, prox: Prox | None) -> Array:
        self._proximal, self._shortened = prox is not None, False
        if prox is not None:
            return super().solve(prox)
        if self._may_shorten and DESCENT_ROWS <= len(self.cuts) < len(self._own) / 1.5:
            self._shortened = True
            return self._descend()
        if self._center is None and not self._equalized:
            return self._solve_around(None, 1.0)
        self._extents = np.maximum(self._extents, column_extents(self.cuts.slopes))
        if self._center is None:
            x = self._solve_around(None, np.maximum(self._extents, 1e-70) ** 2)
            # Only its direction counts. At the minimiser's length, it stays in the oracle's ball.
            longest = norm(combine(self.weights, self.cuts.slopes) * self._own)
            return x * unit_for(norm(x)) / unit_for(longest)
        self._center = self._follow(self._center)
        return self._center

    def refine(self, x: Array) -> bool:
        problem, searching = self._separation, not self._proximal and self._center is None
        again = super().refine(x)
        if self._shortened:
            if searching and problem.separable:
                self._center = problem.incumbent()
                return True
            again |= self._exact and problem.separable  # to finish with long columns
            if not (again or problem.is_solved(self.monitor.eps)):
                self._may_shorten, again = False, True
            return again
        if again and not (searching and self._equalized and problem.separable):
            return True
        if self._proximal or (self._own.all() and problem.is_solved(self.monitor.eps)):
            return False
        if searching and problem.separable:
            self._center = problem.incumbent()
            return True
        if searching and not (problem.is_zero or self._equalized):
            self._equalized = True
            return True
        problem.exhausted = not self.monitor.interrupted()
        return False

    def _descend(self) -> Array:
        """Solve with short columns for the intercepts, and follow the minimiser if there is one."""
        lever = float(column_extents(self.cuts.slopes)[self._own == 0].max())
        square = float(squared_norms(scaled_columns(self.cuts.slopes, self._own)).mean())
        loan = (1 - self._own) * max(lever**2 / SHORT_LEVER**2 / max(square, 1e-100), 1.0)
        for _ in range(RECENTRINGS):
            center = self._center
            x = self._solve_around(
                None if center is None else center * (loan > 0), self._own + loan
            )
            self._may_shorten = not self._exact
            if center is None:
                break
            self._center, move = x, norm(np.sqrt(loan) * (x - center))
            # The gap that is left is of the second order in the move.
            settled = move <= np.sqrt(self._accuracy) * norm(x * self._own) / 2
            if settled or self._exact or self.monitor.interrupted():
                break
        return x

    def _follow(self, x: Array) -> Array:
        """Proximal steps from `x`, in which no column is longer than the scores call for."""
        last = np.inf
        for _ in range(RECENTRINGS):
            coef = x * self._own
            longest = LEVER * float(self._extents @ np.abs(coef)) / (norm(coef) or 1.0)
            if not longest > 0:
                break
            curvature = np.maximum(np.clip(self._extents / longest, 1e-70, 1e70) ** 2, self._own)
            loan = curvature - self._own
            center, x = x, self._solve_around(x * (loan / curvature), curvature)
            move, held = norm(np.sqrt(loan) * (x - center)), norm(np.sqrt(loan) * x)
            # The next solve would change x by about move * (move / last).
            settled = move * move <= EPSILON * min(last, norm(coef)) * held
            if settled or move >= last or self.monitor.interrupted():
                break
            last = move
        return x


def best_intercepts(leads: Array) -> Array:
    """The b that maximises the least ``leads[y, c] + b[y] - b[c]``, given infinity at y = c.

    That maximum is the least mean of `leads` around a cycle, which Karp's recurrence finds. Where
    it leaves room, b lies midway, whatever the order of the classes.
    """
    K = len(leads)
    walks = np.zeros((K + 1, K))
    for length in range(K):
        walks[length + 1] = (walks[length][:, None] + leads).min(axis=0)
    least = ((walks[K] - walks[:K]) / np.arange(K, 0, -1)[:, None]).max(axis=0).min()
    # The margin keeps rounding from making a cycle negative, which the paths would magnify.
    paths = leads - least + 2 * EPSILON * np.abs(walks[K] - walks[K - 1]).max()
    np.fill_diagonal(paths, 0.0)
    for via in range(K):
        paths = np.minimum(paths, paths[:, via, None] + paths[via])
        np.fill_diagonal(paths, 0.0)
    return (paths.mean(axis=0) - paths.mean(axis=1)) / 2
