"""The model of a smooth problem: the few functions that can be the highest near the minimiser."""

import math

import numpy as np

from ...data.arrays import Array
from ...data.memory import require_memory
from ...legacy import Monitor
from ...protocols import Model, Prox
from .functions import Batch, Smooth, Tangents
from .steps import Descent

FINISHING_ROUNDS = 2  # passes spent past eps, if the active functions seem to be all but found
ROUGH = 1e-3  # while many functions are missing, a solve stops at this fraction of the last error


class SmoothModel(Model):
    """Minimises over some functions, reads all for the highest ones there, and takes them in."""

    def __init__(self, problem: Smooth, monitor: Monitor) -> None:
        self._problem, self._monitor = problem, monitor
        n, d = problem.n_functions, len(problem.best)
        self._count = max(128, min(n // 100, 1024), min(4 * d, 2048))
        require_memory(
            24 * min(n, max(self._count, d)) * d,
            f"A working set of smooth functions of {d} variables",
            "Use fewer variables.",
        )
        self._batch = problem.scan(problem.best, self._count)
        self._descent = Descent(problem, monitor)
        self._descent.weights = np.zeros(len(self._batch))
        self._here = problem.tangents(problem.best, self._batch)
        self._prox: Prox | None = None
        self._accuracy = 0.0
        self._spare = 1.0
        self._last_gap = math.inf
        self._finishing_rounds = FINISHING_ROUNDS

    def minimize(self, prox: Prox | None) -> Array:
        self._descent.region.confine(prox)
        start, self._prox = self._start(prox), prox
        if np.isfinite(start.values).all():
            start = self._descent.run(start, self._batch, prox, self._accuracy)
        self._here = start
        return start.x

    def refine(self, x: Array) -> bool:
        problem, descent = self._problem, self._descent
        support = int(np.count_nonzero(descent.weights))
        found = problem.scan(x, max(self._count, support))
        if self._monitor.interrupted() or not np.isfinite(self._here.values).all():
            return False
        found = found.select(~np.isin(found.keys, self._batch.keys))
        tangents = problem.tangents(x, found)
        excess = tangents.values - self._here.values.max()
        violated = int(np.count_nonzero(excess > descent.noise))
        few, was_rough = violated <= 4 + support // 2, self._accuracy > 0
        width = (problem.upper - problem.lower) * problem.unit
        self._accuracy = 0.0 if few else ROUGH * min(float(excess.max()), width)
        if problem.is_solved(self._monitor.eps):
            self._finishing_rounds -= 1
            if self._finishing_rounds < 0 or not few:
                return False
        if violated:
            self._take(found, tangents)
            return True
        # The working set is right, so only a solve that stopped short is worth going on with.
        closing, self._last_gap = problem.gap < self._last_gap / 2, problem.gap
        unsolved = self._prox is None and not problem.is_solved(self._monitor.eps)
        return was_rough or (unsolved and closing)

    def finish(self) -> None:
        self._problem.break_ties(self._batch, self._descent.weights)

    def _start(self, prox: Prox | None) -> Tangents:
        """The last point if it is allowed and no worse than the obvious one, or else that one."""
        here, last = self._here, self._prox
        if prox is None:
            if here.values.max() <= self._problem.upper * self._problem.unit + self._descent.noise:
                return here
            return self._problem.tangents(self._problem.best, self._batch)
        if last is not None and last.anchor is prox.anchor and np.isfinite(here.values).all():
            return here
        return self._problem.tangents(self._descent.region.inside(prox.center), self._batch)

    def _take(self, found: Batch, tangents: Tangents) -> None:
        """Add functions, and let the lowest go. Their room grows, so none cycles forever."""
        here, weights = self._here, self._descent.weights
        self._spare *= 1.1
        room = int(self._spare * self._count) + np.count_nonzero(weights)
        keep = np.sort(np.lexsort((-here.values, weights == 0))[:room])
        self._batch = self._batch.select(keep).join(found)
        self._descent.weights = np.append(weights[keep], np.zeros(len(found)))
        self._here = Tangents(
            here.x,
            np.append(here.values[keep], tangents.values),
            np.concatenate([here.gradients[keep], tangents.gradients]),
        )
