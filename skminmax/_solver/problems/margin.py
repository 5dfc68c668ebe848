"""The widest margin between two classes, or a witness that there is none."""

import math
from functools import partial

import numpy as np

from ..budget import Monitor
from ..data import Block, Rows, find_frame, find_worst
from ..data.arrays import EPSILON, Array, column_extents, norm, squared_norms
from ..domain import Ball
from ..exact import Cuts, Polyhedral, WorkingSet
from ..native.passes import class_shortfalls
from ..protocols import ROUNDING_SLACK, Certificate, LinearForm

SAMPLE_PER_CLASS = 64


class HardMargin(Polyhedral):
    """Minimise ``|w|^2 / 2`` plus, for each class, ``max_i -sign_i * p_i @ w``.

    The minimiser joins the nearest points of the two classes' hulls, so no intercept appears.
    Without an intercept, all rows form one group, and it is their signed hull's nearest point.

    The answer is the margin. Any direction gives a lower bound, and the distance between any two
    weighted class means gives an upper bound. The side array "sign" is an int8 of +1 or -1.
    """

    def __init__(self, rows: Rows, fit_intercept: bool) -> None:
        super().__init__()
        self.rows = rows
        self.n_functions = rows.n_rows
        self.n_groups = 2 if fit_intercept else 1
        self._sample = rows.sample(SAMPLE_PER_CLASS, by="sign")
        self.frame = find_frame(rows, self._sample, center=fit_intercept)
        self._first = self._cuts(self._sample)
        self._radius = math.sqrt(squared_norms(self._first.slopes).max())
        self._extents = column_extents(self._first.slopes)
        self._margin = -math.inf  # of the best plane, in the frame
        self._offset = 0.0  # of that plane, in the frame
        self._primal_rounding = self._dual_rounding = self._coarse_rounding = 0.0
        self._witness = False
        self._support = self._first

    @property
    def domain(self) -> Ball:
        # The minimiser is the shortest difference of class means, and this is one of them.
        groups = self._first.groups
        center = -(1 / np.bincount(groups))[groups] @ self._first.slopes
        return Ball(center, norm(center))

    @property
    def variation(self) -> float:
        return self.domain.radius * self._radius

    @property
    def data_scale(self) -> float:
        return self._radius / self.frame.unit

    @property
    def passes(self) -> float:
        return self.rows.passes

    @property
    def answer(self) -> float:
        return self.lower

    @property
    def separable(self) -> bool:
        """Whether the best plane is proven to separate the classes."""
        return self.lower > self._primal_rounding

    @property
    def is_zero(self) -> bool:
        return not self.separable and (self._witness or self.at_rounding_level)

    @property
    def at_rounding_level(self) -> bool:
        conceded = abs(self.upper - self.lower) <= self._coarse_rounding
        return self._witness or conceded or super().at_rounding_level

    def concede(self) -> None:
        # `rounding` follows the support, column by column. A solve is only sure to resolve the
        # rounding of the longest row that it has seen.
        self._coarse_rounding = ROUNDING_SLACK * EPSILON * self._radius / self.frame.unit

    def is_solved(self, eps: float) -> bool:
        return self._witness or (self.separable and super().is_solved(eps))

    def plane(self) -> tuple[Array, float]:
        """The best plane's coefficients and intercept, scaled so the nearest rows score 1."""
        assert self.point is not None
        margin = self.lower if self.separable else self.data_scale or 1.0
        coef = self.point / margin
        return coef, self._offset / self.frame.unit / margin - float(coef @ self.frame.shift)

    def first_cuts(self, count: int) -> Cuts:
        return self._first

    def scan(self, x: Array, count: int) -> Cuts:
        direction = x / (norm(x) or 1.0)
        vector = direction * self.frame.unit
        # Any intercept ranks the rows within a class. This one keeps the two classes level.
        guess = self._intercept(self._support, direction)
        worst = find_worst(self.rows, partial(_shortfalls, vector, self.frame.shift, guess), count)
        new = worst.block.select(np.flatnonzero(self.is_new(worst.block.ids)))
        squares = new.squared_distances(self.frame.shift, self.frame.unit)
        self._radius = math.sqrt(squares.max(initial=self._radius**2))
        positive, negative = worst.maxima
        offset = (positive - negative) / 2 if self.n_groups == 2 else 0.0
        margin = -max(positive - offset, negative + offset) if x.any() else -math.inf
        if margin > self._margin or self.point is None:
            self._margin, self._offset, self.point = margin, offset, direction
            self.lower = max(margin, 0.0) / self.frame.unit
            # Any row that is nearest up to rounding may be the nearest. The support's are known.
            near = np.flatnonzero(worst.values >= worst.values.max() - 8 * EPSILON * self._radius)
            if len(near) > 16:
                near = near[~np.isin(worst.block.ids[near], self.certificate.ids)]
            nearest = worst.block.select(near).matrix(self.frame.shift, self.frame.unit)
            sizes = np.maximum(column_extents(nearest), self._extents)
            self._primal_rounding = 2 * EPSILON * float(sizes @ np.abs(direction)) / self.frame.unit
            self._update_rounding()
        return self._cuts(new.select(np.arange(0)) if self.is_solved(0.0) else new)

    def certify(self, keys: Array, weights: Array, slope: Array, offset: float) -> None:
        units = self.n_groups * self.frame.unit
        distance = norm(slope)
        noise = 2 * EPSILON * self.n_groups * self._extents
        witness = bool((np.abs(slope) <= 8 * noise).all())
        if not self._witness and (witness or distance / units <= self.upper):
            self.upper, self._witness = distance / units, witness and not self.separable
            self.certificate = Certificate(keys, weights)
            self._dual_rounding = (norm(np.abs(slope) + noise) - distance) / units
            self._update_rounding()

    def certify_cuts(self, support: Cuts, weights: Array) -> None:
        self._support, self._extents = (
            support,
            column_extents(support.slopes, np.flatnonzero(weights)),
        )
        super().certify_cuts(support, weights)

    def exact_model(self, monitor: Monitor) -> WorkingSet:
        return WorkingSet(self, monitor)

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

    def _update_rounding(self) -> None:
        self.rounding = self._primal_rounding + self._dual_rounding


def _shortfalls(vector: Array, shift: Array, intercept: float, block: Block) -> tuple[Array, Array]:
    values = block.products(vector, shift)
    signs = np.ascontiguousarray(block.side["sign"])
    return values, np.array(class_shortfalls(values, signs, intercept))
