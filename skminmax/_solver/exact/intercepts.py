"""Free intercepts, one for each class: the model that finds them, and the best ones for a plane."""

import numpy as np

from ..arrays import EPSILON, Array, norm
from ..monitor import Monitor
from ..problem import Prox
from .cuts import Polyhedral
from .working_set import WorkingSet

RECENTRINGS = 20


class FreeInterceptSet(WorkingSet):
    """A working set for homogeneous cuts in which a few long columns have no curvature.

    Those coordinates borrow the curvature of the others. At first the loan is centred on 0, which
    keeps the minimiser at exactly 0 whenever the true one is there. Once the active cuts are
    found, its centre follows the minimiser until that stays put, and the loan then has no effect.
    """

    def __init__(self, problem: Polyhedral, monitor: Monitor) -> None:
        super().__init__(problem, monitor)
        self._free = np.asarray(problem.curvature) == 0
        self._center: Array | None = None
        self._proximal = False

    def solve(self, prox: Prox | None) -> Array:
        self._proximal = prox is not None
        if prox is not None:
            return super().solve(prox)
        if self._center is None:
            return self._solve_around(None, 1.0)
        last = np.inf
        for _ in range(RECENTRINGS):
            x = self._solve_around(self._center, 1.0)
            move = norm(x * self._free - self._center)
            self._center = x * self._free
            # The next solve would change x by about move * (move / last).
            settled = move == 0 or move * move <= EPSILON * min(last, norm(x)) * norm(self._center)
            if settled or move >= last or self.monitor.interrupted():
                break
            last = move
        return x

    def refine(self, x: Array) -> bool:
        if super().refine(x):
            return True
        if self._proximal or self._center is not None or self.problem.is_zero:
            return False
        self._center = x * self._free
        return bool(self._center.any())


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
