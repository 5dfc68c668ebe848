"""The smallest ball around all the rows."""

import math

import numpy as np

from ..budget import Monitor
from ..data import Block, Rows, find_frame
from ..data.arrays import EPSILON, Array, norm, squared_norms
from ..data.farthest import Farthest
from ..data.frame import SAMPLE_ROWS
from ..domain import Ball
from ..exact import Cuts, Polyhedral, WorkingSet
from ..protocols import ROUNDING_SLACK, Certificate, LinearForm


class EnclosingBall(Polyhedral):
    """Minimise ``max_i |x - p_i|^2 / 2``, which is ``|x|^2 / 2 + max_i (|p_i|^2 / 2 - p_i @ x)``.

    The answer is the radius, and `point` is the centre. The farthest row from any centre gives
    an upper bound. The weighted standard deviation of any rows gives a lower bound.
    """

    def __init__(self, rows: Rows) -> None:
        super().__init__()
        self.rows = rows
        self.n_functions = rows.n_rows
        self._sample = rows.sample(SAMPLE_ROWS)
        self.frame = find_frame(rows, self._sample)
        self._domain: Ball | None = None
        self._search = Farthest(rows, self.frame.unit)
        self._magnitude = 0.0
        # The errors of a sum of squares need not cancel, so they grow with the number of terms.
        sample = self._sample
        self._terms = np.diff(sample.matrix().indptr).max() if sample.sparse else rows.n_features

    @property
    def domain(self) -> Ball:
        # The best centre is a mean of rows, so it lies in every ball that holds them all.
        if self._domain is None:
            center = self._sample.combine(
                np.full(len(self._sample), self.frame.unit / len(self._sample)), self.frame.shift
            )
            self._domain = Ball(center, self._farthest(center, 1)[0] * self.frame.unit)
        return self._domain

    @property
    def variation(self) -> float:
        return self.domain.radius**2 / 2

    @property
    def data_scale(self) -> float:
        return self.upper

    @property
    def passes(self) -> float:
        return self.rows.passes

    @property
    def is_zero(self) -> bool:
        return self.upper == 0

    @property
    def at_rounding_level(self) -> bool:
        # Far from the origin, the best centre may lie between two floats.
        spacing = 0.0 if self.point is None else EPSILON * norm(self.point)
        return self.upper - self.lower <= ROUNDING_SLACK * self.rounding + spacing

    @property
    def batch(self) -> int:
        return min(self.n_functions // 50, 512, 48 * self.rows.n_features)

    def first_cuts(self, count: int) -> Cuts:
        if len(self._sample) == self.rows.n_rows:
            return self._cuts(self._sample)
        return self.scan(np.zeros(self.rows.n_features), count)

    def scan(self, x: Array, count: int) -> Cuts:
        block = self._farthest(x, count)[1]
        return self._cuts(block.select(np.flatnonzero(self.is_new(block.ids))))

    def certify(self, keys: Array, weights: Array, slope: Array, offset: float) -> None:
        deviation = math.sqrt(max(2 * offset - slope @ slope, 0.0))
        if deviation / self.frame.unit >= self.lower:
            self.lower = deviation / self.frame.unit
            self.certificate = Certificate(keys, weights)
            self._magnitude = 2 * offset / deviation / self.frame.unit if deviation else 0.0
            self._update_rounding()

    def exact_model(self, monitor: Monitor) -> WorkingSet:
        return WorkingSet(self, monitor)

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

    def _farthest(self, x: Array, count: int) -> tuple[float, Block]:
        center = self.frame.shift + x / self.frame.unit
        square, block = self._search.find(center, count)
        radius = math.sqrt(square) / self.frame.unit
        if radius < self.upper or self.point is None:
            self.upper, self.point = radius, center
            self._update_rounding()
        return radius, block

    def _cuts(self, block: Block) -> Cuts:
        slopes = block.matrix(self.frame.shift, -self.frame.unit)
        return Cuts.in_one_group(block.ids, slopes, squared_norms(slopes) / 2)

    def _update_rounding(self) -> None:
        size = self._magnitude + (0 if self.point is None else self.upper)
        self.rounding = (4 + self._terms / 8) * EPSILON * size
