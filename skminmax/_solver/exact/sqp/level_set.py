"""The points that tie with the best one, as cutting planes for the least-norm tie-break."""

import numpy as np

from ...bounds import Bounds, Incumbent
from ...cuts import Cuts, is_new
from ...data.arrays import Array, to_dense
from ...protocols import Smooth
from ...tangents import Batch, Tangents
from ..tie_break import tie_allowance
from .region import Region

ROUNDS = 200  # of tangents. Where level sets only touch, each round halves the distance.
SHORTFALL = 1e-10  # of the way from the incumbent, which a tie may give up to be within the set


class LevelSet:
    """The feasible points where no function is above the incumbent's value.

    Attributes
    ----------
    equalities : 2-D array
        Rows whose product with every feasible point is the same.
    """

    def __init__(self, problem: Smooth, bounds: Bounds, region: Region, batch: Batch) -> None:
        self._problem, self._bounds, self._region, self._batch = problem, bounds, region, batch
        self._start = problem.tangents(bounds.best.x, batch)
        self._level = float(self._start.values.max())
        self._rounds = self._count = 0
        self._last = bounds.best.x
        polyhedron, none = region.polyhedron, np.zeros((0, len(bounds.best.x)))
        self.equalities = none if polyhedron is None else polyhedron.normals

    def first_cuts(self) -> Cuts:
        """The tangents at the incumbent, and the inequalities."""
        cuts = self._cuts(self._start, np.ones(len(self._batch), dtype=bool))
        if (polyhedron := self._region.polyhedron) is None:
            return cuts
        rows = np.flatnonzero(~polyhedron.equalities)
        slopes, plain = to_dense(polyhedron.slopes[rows]), np.full(len(rows), -1, dtype=np.int8)
        return cuts.join(Cuts(-1 - rows, slopes, polyhedron.offsets[rows], plain))

    def separate(self, x: Array, count: int) -> tuple[Incumbent, Cuts]:
        """Tangents that rule `x` out. If the batch has none, a pass is made, and a tie offered."""
        problem, bounds, start = self._problem, self._bounds, self._start
        self._rounds += 1
        is_last = self._rounds >= ROUNDS or np.array_equal(x, self._last)
        self._last, ceiling = x, self._level + tie_allowance(bounds, 1.0) * problem.unit
        while True:
            at = problem.tangents(x, self._batch)
            above = at.values > ceiling
            # By convexity, no function of the batch is above the ceiling this far along the way.
            room = np.maximum(ceiling - start.values[above], 0.0)
            share = float((room / (at.values - start.values)[above]).min(initial=1.0))
            if share < 1 - SHORTFALL and not is_last:
                return bounds.best, self._cuts(at, above & np.isfinite(at.values))
            tie = self._region.inside(x if share >= 1 else start.x + share * (x - start.x), start.x)
            incumbent, found = problem.separate(tie, count)
            found = found.select(is_new(found.keys, np.sort(self._batch.keys)))
            if bounds.offer(incumbent, tie_allowance(bounds)) or not len(found):
                return bounds.best, self._cuts(at, np.zeros_like(above))
            self._batch = self._batch.join(found)
            self._start = start = problem.tangents(start.x, self._batch)

    def _cuts(self, at: Tangents, chosen: Array) -> Cuts:
        slopes, first = at.gradients[chosen], self._count
        self._count += len(slopes)
        offsets = at.values[chosen] - slopes @ at.x
        return Cuts.in_one_group(np.arange(first, self._count), slopes, offsets)
