"""The tail of a linear model's absolute errors, on sparse rows that keep their zeros.

Signed weights that cancel the columns prove a bound once they are scaled down so far that none is
above its cap, and that their sizes sum to at most 1.
"""

import numpy as np

from ..bounds import Bounds, DualBound, Incumbent
from ..constraints import Constraints
from ..cuts import Cuts
from ..data.arrays import Array
from ..data.band import Tangent, list_weights
from ..data.scaling import Scaling
from .cancellation import ROUGHEST, Cancellation
from .conditioning import explain_rounding
from .tail_mean import WeightedRows
from .tail_regression import TailRegression


class ScaledTail(TailRegression):
    """For rows in memory, since a bound needs all those that have weight."""

    def __init__(
        self,
        weighted: WeightedRows,
        scaling: Scaling,
        target: int,
        fraction: float,
        alpha: float,
        constraints: Constraints | None,
        feasible: list[Array],
    ) -> None:
        parts = (target,), 1, fraction, alpha, constraints
        super().__init__(weighted, scaling, scaling.basis, scaling.lengths, *parts)
        self._scaling, self._held = scaling, next(iter(self._constraints), None)
        self._cancellation = Cancellation(self._curvature, alpha > 0, self._held)
        self.metric = None if alpha else scaling.lengths
        self._start_at(scaling.least_squares[:, target], feasible)

    def certify(self, tangent: Tangent, incumbent: Incumbent | None) -> DualBound | None:
        x, slope = (incumbent or self.first_incumbent).x[:-1], tangent.slope
        limits, multipliers = self._limits(tangent.multipliers)
        slope = slope if limits is None else slope + multipliers @ limits.slopes
        if np.abs(slope[self._curvature == 0]).max(initial=0.0) > ROUGHEST:
            return None
        cuts, weights, caps = self._weighted_cuts(tangent)
        n_rows, all_caps = len(weights), np.pad(caps, (0, len(multipliers)), constant_values=np.inf)
        if limits is not None:
            cuts, weights = cuts.join(limits), np.append(weights, multipliers)
        found = self._cancellation.cancelled(cuts, weights, x, all_caps) if n_rows else None
        if found is None:
            return None
        cuts, weights = found
        sizes = np.abs(weights[:n_rows])  # a negative weight stands for the other side of its row
        weights = weights / max(sizes.sum(), (sizes / caps).max(), 1.0)
        value, rounding = self._cancellation.bound(cuts, weights, x)
        details = {}
        if self._held is not None:
            own = cuts.keys[n_rows:], weights[n_rows:] / self._unit
            details["multipliers"] = [self._held.multipliers(*own)]
        certificate = self.certificate_of(cuts.keys[:n_rows], weights[:n_rows])
        return DualBound(value / self._unit, rounding / self._unit, certificate, details=details)

    def diagnose(self, bounds: Bounds) -> str:
        scaling = self._scaling
        terms = np.abs(bounds.best.point[0, :-1]) * scaling.sizes / scaling.frame.unit
        offset = abs(scaling.target_shift[self._targets[0]]) * scaling.factor_unit
        return explain_rounding(scaling, terms, offset)

    def _run_of(self, model: Array, target: int) -> Array | None:
        return self._scaling.coordinates_of(model, target)

    def _weighted_cuts(self, tangent: Tangent) -> tuple[Cuts, Array, Array]:
        """For each row with weight, the cut of the side that has more, that excess, and its cap."""
        terms, block = self.terms, self.rows.random_access()
        signed = self.certificate_of(*list_weights(self.rows, terms, tangent.weights))
        positions, sides = np.searchsorted(block.ids, signed.ids), signed.weights < 0
        part, origin = terms.select(block, positions + len(block) * sides), 0 * self.start
        offsets = terms.values(origin, part)[np.arange(len(part)) + len(part) * sides]
        cuts = Cuts.in_one_group(terms.keys(part), terms.slopes(origin, part), offsets)
        return cuts, np.abs(signed.weights), terms.caps(part)

    def _limits(self, multipliers: Array | None) -> tuple[Cuts | None, Array]:
        """The sides of the constraints that have a multiplier, and those multipliers."""
        if self._held is None or self.halfspaces is None or multipliers is None:
            return None, np.zeros(0)
        used = (multipliers > 0) | (self.halfspaces.equalities & (multipliers < 0))
        keys = self.halfspaces.owners[used] + (multipliers[used] < 0)
        return self._held.cuts_of(keys), np.abs(multipliers[used])
