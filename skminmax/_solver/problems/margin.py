"""The widest margin between two classes, or a witness that there is none."""

import math
from functools import partial

import numpy as np

from ..bounds import Bounds, Certificate, DualBound, Incumbent, Objective
from ..cuts import NO_KEYS, Combination, Cuts, Support, is_new
from ..data import Block, Rows, find_frame, find_worst
from ..data.arrays import Array, column_extents, norm, squared_norms
from ..data.worst import Worst
from ..domain import Ball
from ..native.passes import class_shortfalls
from ..protocols import LinearForm, Separation
from ..tolerances import SUM_ROUNDING
from .hulls import Distance, diagnose_margin, distance, long_columns, without_long_columns

SAMPLE_PER_CLASS = 64
FEW_ROWS = 16  # so many cost less to copy than to look up in the support


class HardMargin(Separation):
    """Minimise ``|w|^2 / 2`` plus, for each class, ``max_i -sign_i * p_i @ w``.

    The minimiser joins the nearest points of the two classes' hulls, so no intercept appears.
    Without an intercept, all rows form one group, and it is their signed hull's nearest point.

    The answer is the margin. Any direction gives a lower bound, and the distance between any two
    weighted class means gives an upper bound. The point holds the coefficients and then the
    intercept, scaled so that the nearest rows score 1 if the plane separates. The side array
    "sign" is an int8 of +1 or -1.
    """

    def __init__(self, rows: Rows, fit_intercept: bool) -> None:
        self.rows = rows
        self.n_functions = rows.n_rows
        self.n_groups = 2 if fit_intercept else 1
        sample = rows.sample(SAMPLE_PER_CLASS, by="sign")
        self.frame = find_frame(rows, sample, center=fit_intercept)
        first = self._cuts(sample)
        self._even = Support(first, (1 / np.bincount(first.groups))[first.groups])
        self._radius = math.sqrt(squared_norms(first.slopes).max())

    @property
    def objective(self) -> Objective:
        return Objective(self._radius / self.frame.unit, maximizes=True, needs_witness=True)

    @property
    def domain(self) -> Ball:
        # The minimiser is the shortest difference of class means, and this is one of them.
        center = -self._even.combination().slope
        return Ball(center, norm(center))

    @property
    def variation(self) -> float:
        return self.domain.radius * self._radius

    def first_cuts(self) -> tuple[None, Cuts]:
        return None, self._even.cuts

    def separate(
        self, x: Array, count: int, held: Array = NO_KEYS, support: Support | None = None
    ) -> tuple[Incumbent, Cuts]:
        shift, unit, support = self.frame.shift, self.frame.unit, support or self._even
        direction = x / (norm(x) or 1.0)
        # Any intercept ranks the rows within a class. This one puts the two classes side by side.
        guess = self._intercept(support.cuts, direction)
        worst = find_worst(self.rows, partial(_shortfalls, direction * unit, shift, guess), count)
        cuts = self._cuts(worst.block.select(np.flatnonzero(is_new(worst.block.ids, held))))
        radius = math.sqrt(squared_norms(cuts.slopes).max(initial=self._radius**2))
        positive, negative = worst.maxima
        offset = (positive - negative) / 2 if self.n_groups == 2 else 0.0
        margin = -max(positive - offset, negative + offset) if x.any() else -math.inf
        sizes = self._nearest_extents(worst, support, radius)
        rounding = SUM_ROUNDING * float(sizes @ np.abs(direction))
        scale = (margin if margin > rounding else radius) / unit or 1.0
        coef = direction / scale
        incumbent = Incumbent(
            margin / unit,
            rounding / unit,
            np.append(coef, offset / unit / scale - float(coef @ shift)),
            direction * (self.n_groups * max(margin, 0.0)),
            output_rounding=SUM_ROUNDING * float(np.abs(shift) @ np.abs(direction)),
            data_scale=radius / unit,
        )
        return incumbent, cuts

    def certify(self, combination: Combination, incumbent: Incumbent | None) -> DualBound:
        return self._bound(combination, distance(combination.slope, self._noise(self._even)))

    def certify_cuts(self, support: Support, incumbent: Incumbent | None) -> DualBound:
        combination, noise = support.combination(), self._noise(support)
        slope = combination.slope
        if (long := long_columns(slope, noise)).any():
            return self._bound(
                combination, without_long_columns(slope, noise, support, long, ~long)
            )
        return self._bound(combination, distance(slope, noise))

    def coordinates(self, point: Array) -> Array | None:
        if point.shape != (self.rows.n_features + 1,):
            return None
        return point[:-1] / (norm(point[:-1]) or 1.0)

    def diagnose(self, bounds: Bounds) -> str:
        return diagnose_margin(bounds, self.frame.shift, self._even.extents)

    def sampled_form(self) -> LinearForm:
        block = self.rows.random_access()
        signs = block.side["sign"]
        return LinearForm(
            block,
            self.frame,
            Ball(np.zeros(self.rows.n_features), 1.0),
            self,
            factors=-signs.astype(np.float64),
            offsets=np.zeros(len(block)),
            groups=self._groups(signs) if self.n_groups == 2 else None,
            curvature=0.0,
            homogeneous=True,
            rows=self.rows,
        )

    def _noise(self, support: Support) -> Array:
        return SUM_ROUNDING * self.n_groups * support.extents

    def _bound(self, combination: Combination, apart: Distance) -> DualBound:
        units = self.n_groups * self.frame.unit
        certificate = Certificate(combination.keys, combination.weights)
        return DualBound(apart.value / units, apart.rounding / units, certificate, apart.residual)

    def _nearest_extents(self, worst: Worst, support: Support, radius: float) -> Array:
        """The size of each column among the rows that, up to rounding, may be the nearest."""
        near = np.flatnonzero(worst.values >= worst.values.max() - 4 * SUM_ROUNDING * radius)
        if len(near) > FEW_ROWS:
            near = near[~np.isin(worst.block.ids[near], support.cuts.keys[support.weights > 0])]
        nearest = worst.block.select(near).matrix(self.frame.shift, self.frame.unit)
        return np.maximum(column_extents(nearest), support.extents)

    def _cuts(self, block: Block) -> Cuts:
        signs = block.side["sign"]
        slopes = block.matrix(self.frame.shift, -self.frame.unit * signs)
        return Cuts(block.ids, slopes, np.zeros(len(block)), self._groups(signs))

    def _groups(self, signs: Array) -> Array:
        return ((signs < 0) & (self.n_groups == 2)).astype(np.int8)

    def _intercept(self, cuts: Cuts, direction: Array) -> float:
        if self.n_groups == 1:
            return 0.0
        values = cuts.values(direction)
        return float(values[cuts.groups == 0].max() - values[cuts.groups == 1].max()) / 2


def _shortfalls(vector: Array, shift: Array, intercept: float, block: Block) -> tuple[Array, Array]:
    values = block.products(vector, shift)
    signs = np.ascontiguousarray(block.side["sign"])
    return values, np.array(class_shortfalls(values, signs, intercept))
