"""The model of a mean of the highest linear functions, of which there may be very many.

Each cut sums many rows under one choice of capped dual weights. The cuts that touch the function
make the model converge on any input. Those from an exact solve on the band of rows near the
threshold make it end in a few passes: once no other row changes sides, such a cut is optimal.
"""

from abc import abstractmethod

import numpy as np

from ..cuts import Cuts
from ..data.arrays import EPSILON, Array
from ..legacy import Monitor, Polyhedral, WorkingSet
from ..protocols import Prox
from ..qp import Interrupt, Program, solve_program


class Banded(Polyhedral):
    """A problem of curvature 1 whose `scan` also keeps a band of rows."""

    @abstractmethod
    def band_cut(self, prox: Prox | None, interrupted: Interrupt) -> Cuts | None:
        """The best cut that differs from the last scan's only in the band, if there is a band."""

    @abstractmethod
    def forget_all_but(self, keys: Array) -> None:
        """Learn that the model has no other cuts than these."""


class BandedSet(WorkingSet):
    """A working set that takes in the band's cut before each solve."""

    def __init__(self, problem: Banded, monitor: Monitor) -> None:
        super().__init__(problem, monitor)
        self._banded = problem

    def solve(self, prox: Prox | None) -> Array:
        cut = self._banded.band_cut(prox, self.monitor.interrupted)
        if cut is not None:
            self.cuts = self.cuts.join(cut)
            self.weights = np.append(np.zeros(len(self.weights)), 1.0)
        self._banded.forget_all_but(self.cuts.keys)
        return super().solve(prox)


def fill(caps: Array, order: Array, total: float) -> Array:
    """Weights that reach their caps in this order, until they sum to `total`."""
    weights = np.empty(len(caps))
    before = np.append(0.0, np.cumsum(caps[order])[:-1])
    weights[order] = np.clip(total - before, 0.0, caps[order])
    return weights


def solve_band(
    rows: Cuts,
    caps: Array,
    order: Array,
    total: float,
    linear: Array,
    prox: Prox | None,
    interrupted: Interrupt,
) -> tuple[Array, int]:
    """The best capped weights on `rows` that sum to `total`, and how many are at neither bound.

    `linear` is the slope of all the other rows. The search starts from the first rows in `order`.
    """
    offsets = rows.offsets
    if prox is not None:
        offsets = (1 + prox.weight) * rows.values(prox.center * (prox.weight / (1 + prox.weight)))
    program = Program(rows.slopes, offsets, rows.groups, np.array([total]), linear, caps)
    weights = solve_program(program, fill(caps, order, total), interrupted).weights
    weights = np.clip(weights, 0.0, caps)
    free = (weights > 0) & (weights < caps)
    # A sum that falls short would, once scaled up, break the caps and so void the bound.
    if (missing := total - weights.sum()) > 4 * EPSILON:
        weights += fill(caps - weights, order[np.argsort(~free[order], kind="stable")], missing)
    return weights, int(np.count_nonzero(free))
