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
from ..data.arrays import (
    Array,
    Matrix,
    column_extents,
    column_squares,
    combine,
    gram,
    scale_rows,
    scaled_columns,
)
from ..data.factors import cholesky_factor
from ..data.polling import poll
from ..data.scaling import Scaling
from ..domain import Ball
from ..tolerances import EPSILON, SUM_ROUNDING, WITNESS_SLACK
from .model_constraints import FIRST_KEY
from .residuals import FLOOR, LargestResidual

# For each coordinate: how many of the worst rows to start with, and how many evenly spread ones,
# which keep the first minimisers near the data.
WORST_ROWS, EVEN_ROWS = 2, 3
WIDEST_COVERED = 2048  # coordinates; with a penalty, more are not worth so many rows
ROUGHEST = 1e-2  # a slope above this share of the largest terms leaves too weak a bound to correct
FACTORED_WIDTH = 1024  # up to so many columns, their Gram matrix costs less than iterations
JITTER = 1e-12  # on that matrix's diagonal, for dependent columns
CORRECTIONS, ITERATIONS, REDUCTION = 5, 300, 1e-5  # of the slope, in each correction by LSMR
# In coordinates, where the targets have a size of 1. A farther bound that has no multiplier would
# cost the proof more than a correction of the weights does.
FARTHEST_BOUND = 1e2
SIGN_MARGIN = 100.0
SIGN_ROUNDS = 6  # of corrections, each without the multipliers that the last one turned negative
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
        if constraints is not None:  # each feature then has a coordinate
            sides = np.array([constraints.lower, constraints.upper])[:, : len(lengths)]
            with np.errstate(over="ignore"):
                sides = sides * scaling.target_unit[target] / scaling.frame.unit
                self._limits = sides / scaling.units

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
        if len(cuts) == 1 or self._starts_small:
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
        found = self._cancelled(cuts, given, x)
        if found is None:
            return None
        # The correction puts some weight on every row, so the certificate leaves a slight one out.
        extents = column_extents(cuts.slopes, np.flatnonzero(cuts.groups == 0))
        if (np.abs(combine(given, cuts.slopes)) > LIGHT_SHARE * extents)[is_free].any():
            cuts, given = found
        keys, (cuts, weights) = cuts.keys, found
        # A negative weight stands for the other side of its row.
        total = max(np.abs(weights[cuts.groups == 0]).sum(), 1.0)
        slope, weights = combine(weights, cuts.slopes) / total, weights / total
        given = given / max(np.abs(given[keys < FIRST_KEY]).sum(), 1.0)
        drop = (slope[~is_free] ** 2 / self.curvature[~is_free]).sum() / 2
        value = (weights * cuts.offsets).sum() + slope[is_free] @ x[is_free] - drop
        rounding = SUM_ROUNDING * (np.abs(weights * cuts.offsets).sum() + drop)
        rounding += np.abs(slope[is_free]) @ np.abs(x[is_free])

        order = np.argsort(np.abs(given))
        kept = order[np.cumsum(np.abs(given[order])) > LIGHT_SHARE]
        certificate, details = self._certificate(keys[kept], given[kept])
        value, rounding = float(value) / self._unit, float(rounding) / self._unit
        return DualBound(value, rounding, certificate, details=details)

    def _cancelled(self, cuts: Cuts, weights: Array, x: Array) -> tuple[Cuts, Array] | None:
        """Cuts with weights near these, which cancel each column that has no penalty."""
        if self._constraints is None or self._alpha:
            columns = cuts.slopes[:, np.flatnonzero(self.curvature == 0)]
            found = _cancelling(columns, weights, cuts.groups < 0)
            return None if found is None else (cuts, found)
        # The multiplier of a bound can take up any slope of one sign, and needs no correction.
        others = ~self._constraints.is_bound(cuts.keys)
        bounded = combine(weights * ~others, cuts.slopes)
        cuts, weights = cuts.select(others), weights[others]
        slope = combine(weights, cuts.slopes)
        below, above = np.abs(self._limits - x)
        may_rise = (below <= FARTHEST_BOUND) | (bounded < -np.abs(slope + bounded))
        may_fall = (above <= FARTHEST_BOUND) | (bounded > np.abs(slope + bounded))
        is_held = np.where(slope > 0, may_rise, may_fall)
        for _ in range(SIGN_ROUNDS):
            columns = cuts.slopes[:, np.flatnonzero(~is_held)]
            found = _cancelling(columns, weights, cuts.groups < 0)
            if found is None:
                break
            weights, slope = found, combine(found, cuts.slopes)
            is_allowed = np.where(slope > 0, may_rise, may_fall) | (slope == 0)
            if is_allowed[is_held].all():
                at = np.flatnonzero(is_held & (slope != 0))
                bounds = self._constraints.bound_cuts(at, slope[at] > 0)
                return cuts.join(bounds), np.append(weights, np.abs(slope[at]))
            # Multipliers of about the size of those that turned would be the next to.
            turned = np.abs(slope[is_held & ~is_allowed]).max()
            is_held &= (may_rise & may_fall) | (np.abs(slope) > SIGN_MARGIN * turned)
        return None

    @property
    def _starts_small(self) -> bool:
        """Whether the support is likely to be far smaller than the number of coordinates."""
        return len(self.curvature) > min(
            self.rows.n_rows, WIDEST_COVERED if self._alpha else np.inf
        )

    def _first_count(self) -> int:
        return 8 * self.batch if self._starts_small else WORST_ROWS * len(self.curvature)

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
    for _ in range(SIGN_ROUNDS):
        even = np.where(is_plain, np.minimum(weights / weights[~is_plain].max(), 1.0), 1.0)
        for shares in (np.sqrt(np.abs(weights)), even):
            weights = _corrected(columns, weights, shares, allowed)
            if (np.abs(columns.T @ weights) <= allowed).all():
                break
        else:
            return None
        if (weights[is_plain] >= 0).all():
            return weights
        weights = np.where(is_plain, np.maximum(weights, 0.0), weights)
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
