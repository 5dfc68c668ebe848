"""The linear model whose largest absolute residual is least, on sparse or very wide rows.

Nothing here bounds the coefficients but the penalty. So a dual bound needs weights that cancel
each column without one, to the rounding of its entries. They are then exact for columns that only
rounding tells from the given ones (Oettli and Prager, Numer. Math. 6, 1964).
"""

import math

import numpy as np
from scipy.linalg import cho_solve
from scipy.sparse.linalg import lsmr

from ..bounds import DualBound, Incumbent
from ..constraints import Constraints
from ..cuts import Combination, Cuts, Support
from ..data import Rows
from ..data.arrays import Array, Matrix, column_squares, combine, gram, scale_rows, scaled_columns
from ..data.factors import cholesky_factor
from ..data.polling import poll
from ..data.scaling import Scaling
from ..domain import Ball
from ..tolerances import EPSILON, SUM_ROUNDING, WITNESS_SLACK
from .residuals import FLOOR, LargestResidual

# For each coordinate: how many of the worst rows to start with, and how many evenly spread ones,
# which keep the first minimisers near the data.
WORST_ROWS, EVEN_ROWS = 2, 3
ROUGHEST = 1e-2  # a slope above this share of the largest terms leaves too weak a bound to correct
FACTORED_WIDTH = 1024  # up to so many columns, their Gram matrix costs less than iterations
JITTER = 1e-12  # on that matrix's diagonal, for dependent columns
CORRECTIONS, ITERATIONS, REDUCTION = 5, 300, 1e-5  # of the slope, in each correction by LSMR
LIGHT_SHARE = 1e-10  # of the weights or of their slope, which a certificate may leave out


class ScaledChebyshev(LargestResidual):
    """For columns that are too many to whiten, or whose zeros are worth more than that."""

    def __init__(
        self,
        rows: Rows,
        scaling: Scaling,
        target: int,
        alpha: float,
        constraints: Constraints | None = None,
        feasible: Array | None = None,
    ) -> None:
        super().__init__(rows, scaling, target, alpha, constraints, feasible)
        self._scaling = scaling
        lengths = scaling.units * (np.arange(len(scaling.units)) < len(scaling.columns))
        self.curvature = self._penalty(lengths)
        self.metric = None if alpha else lengths

    @property
    def guess(self) -> Array:
        return self._scaling.least_squares[:, self._target]

    @property
    def domain(self) -> Ball:
        """A guess, on which no bound rests."""
        first = self.first_incumbent
        return Ball(first.x, self.variation * math.sqrt(len(first.x)))

    @property
    def variation(self) -> float:
        return self.first_incumbent.value * self._unit

    def coordinates(self, point: Array) -> Array | None:
        scaling = self._scaling
        if point.shape != (scaling.basis.shape[0],):
            return None
        return scaling.basis.T @ scaling.in_frame(point, self._target) / scaling.units**2

    def first_cuts(self) -> tuple[Incumbent, Cuts]:
        first, cuts = super().first_cuts()
        if len(cuts) == 1 or self._is_wide:
            return first, cuts
        even = self._cuts(self.rows.sample(2 * EVEN_ROWS * len(first.x)), first.x)
        if len(even) < self.rows.n_rows:
            even = even.select(np.arange(len(even)) % 2 == 0)
        even = even.join(Cuts(even.keys ^ 1, -even.slopes, -even.offsets, even.groups))
        return first, cuts.join(even.select(~np.isin(even.keys, cuts.keys)))

    def certify(self, combination: Combination, incumbent: Incumbent | None) -> None:
        """A combination alone cannot be corrected, and so proves nothing."""

    def certify_cuts(self, support: Support, incumbent: Incumbent | None) -> DualBound | None:
        x, is_free = (incumbent or self.first_incumbent).x, self.curvature == 0
        used = (support.weights > 0) & (support.cuts.keys != FLOOR)
        cuts, given = support.cuts.select(used), support.weights[used]
        if not (cuts.groups == 0).any():
            return None
        weights = _cancelling(cuts.slopes[:, np.flatnonzero(is_free)], given, cuts.groups < 0)
        if weights is None:
            return None
        # A negative weight stands for the other side of its row.
        total = max(np.abs(weights[cuts.groups == 0]).sum(), 1.0)
        slope, weights = combine(weights, cuts.slopes) / total, weights / total
        drop = (slope[~is_free] ** 2 / self.curvature[~is_free]).sum() / 2
        value = (weights * cuts.offsets).sum() + slope[is_free] @ x[is_free] - drop
        rounding = SUM_ROUNDING * (np.abs(weights * cuts.offsets).sum() + drop)
        rounding += np.abs(slope[is_free]) @ np.abs(x[is_free])

        if np.abs(combine(given, cuts.slopes)[is_free]).max(initial=0.0) <= LIGHT_SHARE:
            weights = given  # the correction would put some weight on every row
        order = np.argsort(np.abs(weights))
        kept = order[np.cumsum(np.abs(weights[order])) > LIGHT_SHARE]
        certificate, details = self._certificate(cuts.keys[kept], weights[kept])
        value, rounding = float(value) / self._unit, float(rounding) / self._unit
        return DualBound(value, rounding, certificate, details=details)

    @property
    def _is_wide(self) -> bool:
        return len(self.curvature) > self.rows.n_rows

    def _first_count(self) -> int:
        return 8 * self.batch if self._is_wide else WORST_ROWS * len(self.curvature)

    def _may_clip(self, excess: Array) -> bool:
        """Each coordinate is one coefficient, so a bound can be met without moving the others."""
        return True


def _cancelling(columns: Matrix, weights: Array, is_plain: Array) -> Array | None:
    """Weights near these that cancel the columns to rounding, or None if none were found.

    Those of the rows that are `is_plain` stay positive.
    """
    if not columns.shape[1]:
        return weights
    sizes = abs(columns)
    terms = np.maximum(sizes.T @ weights, sizes.T @ np.full(len(weights), 1 / len(weights)))
    slope, allowed = np.abs(columns.T @ weights), WITNESS_SLACK * EPSILON * terms
    if (slope <= allowed).all():
        return weights
    if columns.shape[1] > 1 and slope.max() > ROUGHEST * terms.max():
        return None
    # A change costs the bound least on the rows that have weight, but those may not span the slope.
    even = np.where(is_plain, np.minimum(weights / weights[~is_plain].max(), 1.0), 1.0)
    for shares in (np.sqrt(weights), even):
        weights = _corrected(columns, weights, shares, allowed)
        if (np.abs(columns.T @ weights) <= allowed).all():
            return weights if (weights[is_plain] >= 0).all() else None
    return None


def _corrected(columns: Matrix, weights: Array, shares: Array, allowed: Array) -> Array:
    """Weights with a smaller slope, by the changes that are least when divided by `shares`."""
    rows = scale_rows(columns.copy(), shares)
    lengths = np.sqrt(column_squares(rows))
    units = 1 / np.where(lengths > 0, lengths, 1.0)
    rows, factor = scaled_columns(rows, units), None
    if len(units) <= FACTORED_WIDTH:
        factor = cholesky_factor(gram(rows) + JITTER * np.eye(len(units)))
    slope = columns.T @ weights
    for _ in range(CORRECTIONS):
        poll()
        if factor is None:
            change = lsmr(rows.T, slope * units, 0.0, REDUCTION, REDUCTION, 0.0, ITERATIONS)[0]
        else:
            change = rows @ cho_solve((factor, False), slope * units)
        trial = weights - shares * change
        last, slope = np.abs(slope).max(), columns.T @ trial
        weights = trial if np.abs(slope).max() < 2 * last else weights
        if (np.abs(slope) <= allowed).all() or not np.abs(slope).max() < last / 2:
            break
    return weights
