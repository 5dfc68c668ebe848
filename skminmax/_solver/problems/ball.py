"""The smallest ball around all the rows."""

import math
from functools import cached_property

import numpy as np

from ..bounds import Bounds, Certificate, DualBound, Incumbent, Objective
from ..cuts import NO_KEYS, Combination, Cuts, Support, is_new
from ..data import Block, Rows, find_frame
from ..data.arrays import Array, norm, squared_norms
from ..data.farthest import Farthest
from ..data.frame import SAMPLE_ROWS
from ..domain import Ball
from ..protocols import FEWEST_CUTS, LinearForm, Polyhedral
from ..tolerances import EPSILON


class EnclosingBall(Polyhedral):
    """Minimise ``max_i |x - p_i|^2 / 2``, which is ``|x|^2 / 2 + max_i (|p_i|^2 / 2 - p_i @ x)``.

    The answer is the radius, and the point is the centre. The farthest row from any centre gives
    an upper bound. The weighted standard deviation of any rows gives a lower bound.
    """

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.n_functions = rows.n_rows
        self._sample = sample = rows.sample(SAMPLE_ROWS)
        self.frame = find_frame(rows, sample)
        self._search = Farthest(rows, self.frame.unit)
        # The errors of a sum of squares need not cancel, so they grow with the number of terms.
        terms = np.diff(sample.matrix().indptr).max() if sample.sparse else rows.n_features
        self._precision = (4 + terms / 8) * EPSILON

    @property
    def objective(self) -> Objective:
        return Objective(data_scale=0.0)

    @cached_property
    def first_incumbent(self) -> Incumbent:
        shares = np.full(len(self._sample), self.frame.unit / len(self._sample))
        return self._farthest(self._sample.combine(shares, self.frame.shift), 1)[0]

    @property
    def domain(self) -> Ball:
        # The best centre is a mean of rows, so it lies in every ball that holds them all.
        return Ball(self.first_incumbent.x, self.first_incumbent.value * self.frame.unit)

    @property
    def batch(self) -> int:
        return max(FEWEST_CUTS, min(self.n_functions // 50, 512, 48 * self.rows.n_features))

    def first_cuts(self) -> tuple[Incumbent | None, Cuts]:
        if len(self._sample) == self.rows.n_rows:
            return None, self._cuts(self._sample)
        return self.separate(np.zeros(self.rows.n_features), self.batch)

    def separate(
        self, x: Array, count: int, held: Array = NO_KEYS, support: Support | None = None
    ) -> tuple[Incumbent, Cuts]:
        incumbent, block = self._farthest(x, count)
        return incumbent, self._cuts(block.select(np.flatnonzero(is_new(block.ids, held))))

    def certify(self, combination: Combination, incumbent: Incumbent | None) -> DualBound:
        square, slope, unit = 2 * combination.offset, combination.slope, self.frame.unit
        deviation = math.sqrt(max(square - slope @ slope, 0.0))
        rounding = self._precision * square / deviation / unit if deviation else 0.0
        certificate = Certificate(combination.keys, combination.weights)
        return DualBound(deviation / unit, rounding, certificate)

    def coordinates(self, point: Array) -> Array | None:
        if point.shape != self.frame.shift.shape:
            return None
        with np.errstate(over="ignore"):
            return (point - self.frame.shift) * self.frame.unit

    def diagnose(self, bounds: Bounds) -> str:
        if bounds.best.resolution < bounds.upper - bounds.lower:
            return ""
        return (
            "The points are so far from the origin, beside their spread, that float64 cannot hold "
            f"a better centre, above all in column {np.abs(bounds.best.point).argmax()}. Subtract "
            "the mean from X."
        )

    def sampled_form(self) -> LinearForm:
        block, domain = self.rows.random_access(), self.domain
        offsets = block.squared_distances(self.frame.shift, self.frame.unit) / 2
        self.rows.rows_read += len(block)
        factors = np.full(len(block), -1.0)
        return LinearForm(
            block,
            self.frame,
            domain,
            self,
            factors,
            offsets,
            curvature=1.0,
            restarts=True,
            rows=self.rows,
        )

    def _farthest(self, x: Array, count: int) -> tuple[Incumbent, Block]:
        center = self.frame.shift + x / self.frame.unit
        square, block = self._search.find(center, count)
        radius = math.sqrt(square) / self.frame.unit
        # Far from the origin, the best centre may lie between two floats.
        spacing = EPSILON * norm(center)
        return Incumbent(radius, self._precision * radius, center, x, resolution=spacing), block

    def _cuts(self, block: Block) -> Cuts:
        slopes = block.matrix(self.frame.shift, -self.frame.unit)
        return Cuts.in_one_group(block.ids, slopes, squared_norms(slopes) / 2)
