"""The linear model whose largest absolute residual is least, on sparse or very wide rows."""

import math

import numpy as np

from ..bounds import DualBound, Incumbent
from ..constraints import Constraints
from ..cuts import Combination, Cuts, Support
from ..data import Rows
from ..data.arrays import Array, column_extents, combine
from ..data.scaling import Scaling
from ..domain import Ball
from .cancellation import Cancellation
from .model_constraints import FIRST_KEY
from .residuals import FLOOR, LargestResidual

# For each coordinate: how many of the worst rows to start with, and how many evenly spread ones,
# which keep the first minimisers near the data.
WORST_ROWS, EVEN_ROWS = 2, 3
ROUNDS = 8  # that a working set usually takes. One solve on all rows may cost less.
WIDEST_COVERED = 2048  # coordinates; with a penalty, more are not worth so many rows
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
        self.curvature = self._penalty(scaling.lengths)
        self.metric = None if alpha else scaling.lengths
        self._cancellation = Cancellation(self.curvature, alpha > 0, self._constraints)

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
        return self._scaling.coordinates_of(point, self._target)

    def first_cuts(self) -> tuple[Incumbent, Cuts]:
        first, cuts = super().first_cuts()
        if len(cuts) == 1 or self._starts_small:
            return first, cuts
        count = EVEN_ROWS * len(first.x)
        even = self.even_cuts(self.rows.n_rows if ROUNDS * count > self.rows.n_rows else count)
        return first, cuts.join(even.select(~np.isin(even.keys, cuts.keys)))

    def certify(self, combination: Combination, incumbent: Incumbent | None) -> None:
        """A combination alone cannot be corrected, and so proves nothing."""

    def certify_cuts(self, support: Support, incumbent: Incumbent | None) -> DualBound | None:
        x, is_free = (incumbent or self.first_incumbent).x, self.curvature == 0
        used = (support.weights > 0) & (support.cuts.keys != FLOOR)
        cuts, given = support.cuts.select(used), support.weights[used]
        if not (cuts.groups == 0).any():
            return None
        found = self._cancellation.cancelled(cuts, given, x)
        if found is None:
            return None
        # The correction puts some weight on every row, so the certificate leaves a slight one out.
        extents = column_extents(cuts.slopes, np.flatnonzero(cuts.groups == 0))
        if (np.abs(combine(given, cuts.slopes)) > LIGHT_SHARE * extents)[is_free].any():
            cuts, given = found
        keys, (cuts, weights) = cuts.keys, found
        # A negative weight stands for the other side of its row.
        total = max(np.abs(weights[cuts.groups == 0]).sum(), 1.0)
        value, rounding = self._cancellation.bound(cuts, weights / total, x)
        given = given / max(np.abs(given[keys < FIRST_KEY]).sum(), 1.0)

        order = np.argsort(np.abs(given))
        kept = order[np.cumsum(np.abs(given[order])) > LIGHT_SHARE]
        certificate, details = self._certificate(keys[kept], given[kept])
        return DualBound(value / self._unit, rounding / self._unit, certificate, details=details)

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
