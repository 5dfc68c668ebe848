"""Dual bounds for a linear model whose columns are only scaled.

Nothing there bounds the coefficients but the penalty. So a dual bound needs weights that cancel
each column without one, to the rounding of its entries. They are then exact for columns that only
rounding tells from the given ones (Oettli and Prager, Numer. Math. 6, 1964).
"""

import numpy as np
from scipy.linalg import cho_solve
from scipy.sparse.linalg import lsmr

from ..cuts import Cuts
from ..data.arrays import Array, Matrix, column_squares, combine, gram, scale_rows, scaled_columns
from ..data.factors import cholesky_factor
from ..data.polling import poll
from ..tolerances import EPSILON, SUM_ROUNDING, WITNESS_SLACK
from .model_constraints import ModelConstraints

ROUGHEST = 1e-2  # a slope above this share of the largest terms leaves too weak a bound to correct
FACTORED_WIDTH = 1024  # up to so many columns, their Gram matrix costs less than iterations
JITTER = 1e-12  # on that matrix's diagonal, for dependent columns
CORRECTIONS, ITERATIONS, REDUCTION = 5, 300, 1e-5  # of the slope, in each correction by LSMR
# In coordinates, where the targets have a size of 1. A farther bound that has no multiplier would
# cost the proof more than a correction of the weights does.
FARTHEST_BOUND = 1e2
SIGN_MARGIN = 100.0
SIGN_ROUNDS = 6  # of corrections, each without the multipliers that the last one turned negative


class Cancellation:
    """Corrects weights on cuts, in coordinates with this `curvature` and these `constraints`."""

    def __init__(
        self, curvature: Array, is_penalised: bool, constraints: ModelConstraints | None
    ) -> None:
        self._curvature, self._is_penalised = curvature, is_penalised
        self._constraints = constraints
        if constraints is not None:
            self._limits = constraints.coordinate_bounds()

    def bound(self, cuts: Cuts, weights: Array, x: Array) -> tuple[float, float]:
        """The least of the weighted cuts plus the penalty, and its rounding.

        The slope that rounding has left in the columns without a penalty counts at `x`.
        """
        slope, is_free = combine(weights, cuts.slopes), self._curvature == 0
        drop = (slope[~is_free] ** 2 / self._curvature[~is_free]).sum() / 2
        value = (weights * cuts.offsets).sum() + slope[is_free] @ x[is_free] - drop
        rounding = SUM_ROUNDING * (np.abs(weights * cuts.offsets).sum() + drop)
        return float(value), float(rounding + np.abs(slope[is_free]) @ np.abs(x[is_free]))

    def cancelled(
        self, cuts: Cuts, weights: Array, x: Array, caps: Array | None = None
    ) -> tuple[Cuts, Array] | None:
        """Cuts with weights near these, which cancel each column that has no penalty."""
        caps = np.full(len(weights), np.inf) if caps is None else caps
        if self._constraints is None or self._is_penalised:
            columns = cuts.slopes[:, np.flatnonzero(self._curvature == 0)]
            found = _cancelling(columns, weights, cuts.groups < 0, caps)
            return None if found is None else (cuts, found)
        # The multiplier of a bound can take up any slope of one sign, and needs no correction.
        others = ~self._constraints.is_bound(cuts.keys)
        bounded = combine(weights * ~others, cuts.slopes)
        cuts, weights, caps = cuts.select(others), weights[others], caps[others]
        slope = combine(weights, cuts.slopes)
        below, above = np.abs(self._limits - x)
        may_rise = (below <= FARTHEST_BOUND) | (bounded < -np.abs(slope + bounded))
        may_fall = (above <= FARTHEST_BOUND) | (bounded > np.abs(slope + bounded))
        is_held = np.where(slope > 0, may_rise, may_fall)
        for _ in range(SIGN_ROUNDS):
            columns = cuts.slopes[:, np.flatnonzero(~is_held)]
            found = _cancelling(columns, weights, cuts.groups < 0, caps)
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


def _cancelling(columns: Matrix, weights: Array, is_plain: Array, caps: Array) -> Array | None:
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
    # A change costs the bound least on the rows whose weight is far from 0 and from its cap, but
    # those may not span the slope.
    for _ in range(SIGN_ROUNDS):
        even = np.where(is_plain, np.minimum(weights / weights[~is_plain].max(), 1.0), 1.0)
        rooms = [np.clip(caps - weights, 0.0, np.abs(weights))] if np.isfinite(caps).any() else []
        lifted = np.abs(weights) + slope.max() * ~is_plain
        for shares in (*map(np.sqrt, [*rooms, lifted]), even):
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
