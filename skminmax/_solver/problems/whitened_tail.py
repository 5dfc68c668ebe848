"""The tail of a linear model's losses, in whitened coordinates.

The minimiser lies in a ball around the least-squares fit, so weights need not cancel the columns
exactly to prove a bound.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..bounds import Bounds, Certificate, DualBound, Incumbent
from ..constraints import Constraints, Multipliers
from ..data.arrays import Array, norm
from ..data.band import Tangent
from ..data.basis import column_norms
from ..data.whitening import Whitening
from ..tolerances import EPSILON, ROUNDING_SLACK, SUM_ROUNDING
from .conditioning import explain_rounding
from .tail_mean import WeightedRows
from .tail_regression import TailRegression
from .whitened import coordinates_of, least_near, least_on_ball


class WhitenedTail(TailRegression):
    """For columns that are few enough to whiten. With constraints, `whitening` needs `gains`.

    `known` is a bound that was proven in other coordinates.
    """

    def __init__(
        self,
        weighted: WeightedRows,
        whitening: Whitening,
        targets: tuple[int, ...],
        degree: int,
        fraction: float,
        alpha: float,
        constraints: Constraints | None,
        feasible: list[Array],
        known: DualBound | None = None,
    ) -> None:
        self._known = known
        self._whitening = whitening = _in_one_unit(whitening, targets)
        basis, gains = whitening.basis, whitening.gains
        # Along the null space, a solver would follow the rounding of the predictions without end.
        cleared = basis * (gains != 0) if whitening.null_noise else basis
        lengths = column_norms(basis[:-1]) * basis[:-1].any(axis=0)
        parts = targets, degree, fraction, alpha, constraints
        super().__init__(weighted, whitening, cleared, lengths, *parts)
        self._changes_predictions = np.tile(cleared.any(axis=0), len(targets))
        self._fraction, self._heaviest_share = fraction, max(1.0, self.mass / weighted.lightest)
        self.metric = None if alpha or degree == 2 else basis[:-1]
        self._center = whitening.least_squares[:, targets].T.ravel()
        self._gains = np.tile(np.ones_like(lengths) if gains is None else gains, len(targets))
        self._start_at(self._center * self._gains**2 / (1 + self._curvature / degree), feasible)

    @property
    def first_dual(self) -> DualBound | None:
        return self._known

    def certify(self, tangent: Tangent, incumbent: Incumbent | None) -> DualBound | None:
        incumbent, curvature = incumbent or self.first_incumbent, self._curvature
        slope, offset = tangent.slope, tangent.value - float(tangent.slope @ tangent.x)
        reach = self._reach(incumbent)
        details: dict[str, Any] = {"weights": tangent.weights}
        # The rows in the tail have slopes of about this length.
        rate = 1.0 if self._degree == 1 else 2 * math.sqrt(max(tangent.value, 0.0))
        noise = rate * np.tile(self._whitening.noise, len(self._targets))
        # A tangent that was taken far outside the ball has lost the digits of its offset.
        beyond = np.maximum(np.abs(tangent.x - self._center) - 2 * reach, 0.0)
        offset -= ROUNDING_SLACK * float(
            (noise + SUM_ROUNDING * rate) @ (beyond * self._changes_predictions)
        )
        if self.halfspaces is None:
            bound = least_on_ball(slope, offset, curvature, self._center, reach)
            # The minimiser is in the ball, and its penalty is at most the incumbent's value.
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                limits = np.sqrt(2 * incumbent.value * self._unit / curvature)
            free = ~(limits < np.abs(self._center) + reach)
            rounding = noise @ np.where(free, np.abs(self._center), limits)
            rounding += norm(noise[free]) * reach
        else:
            weights = np.zeros(len(self.halfspaces.offsets))
            if tangent.multipliers is not None:
                least = np.where(self.halfspaces.equalities, -np.inf, 0.0)
                weights = np.maximum(tangent.multipliers, least)
            slope = slope + weights @ self.halfspaces.slopes
            offset += float(weights @ self.halfspaces.offsets)
            x, mass = incumbent.x[: len(slope)], rate + float(np.abs(weights).sum())
            bound = least_near(slope, offset, curvature, x, 2 * reach, self._gains, mass)
            rounding = noise @ np.abs(x) + 2 * (norm(noise) + EPSILON * mass) * reach
            details["multipliers"] = self._multipliers(weights / self._unit)
        if not math.isfinite(bound):
            return None
        value, rounding = float(bound) / self._unit, float(rounding) / self._unit
        return DualBound(value, rounding, Certificate.empty(), details=details)

    def diagnose(self, bounds: Bounds) -> str:
        whitening = self._whitening
        shift = np.abs(whitening.target_shift[list(self._targets)]).max() * whitening.factor_unit
        terms = np.abs(bounds.best.point[:, :-1]).max(axis=0) * whitening.sizes
        return explain_rounding(
            whitening.extended or whitening, terms / whitening.frame.unit, shift
        )

    def _run_of(self, model: Array, target: int) -> Array | None:
        return coordinates_of(self._whitening, model, target)

    def _reach(self, incumbent: Incumbent) -> float:
        """How far the minimiser can be from the least-squares fit."""
        value = (incumbent.value + incumbent.rounding) * self._unit
        square = value  # a bound on the weighted mean square of the residuals
        if self._degree == 1:
            # Outside the tail none is above the value, and in it none above the value over a cap.
            square = value * value * (1 + self._fraction * self._heaviest_share)
        root = math.sqrt(square * self._mean_weight)
        error, spread = self._whitening.error, norm(self._whitening.spread[list(self._targets)])
        return root * (1 + error) + error * spread

    def _multipliers(self, weights: Array) -> list[Multipliers]:
        assert self.halfspaces is not None
        keys, count = self.halfspaces.owners, len(self._targets)
        parts = zip(self._constraints, np.split(keys, count), np.split(weights, count), strict=True)
        return [
            held.multipliers(own[values != 0], values[values != 0]) for held, own, values in parts
        ]


def _in_one_unit(whitening: Whitening, targets: tuple[int, ...]) -> Whitening:
    """The same coordinates, with all targets in the unit of the widest of these."""
    units = whitening.target_unit
    varying = [at for at in targets if whitening.spread[at] > 0] or list(targets)
    scale = units[varying].min()
    ratios = np.where(np.isin(np.arange(len(units)), varying), scale / units, 0.0)
    return replace(
        whitening,
        target_unit=np.full(len(units), scale),
        least_squares=whitening.least_squares * ratios,
        spread=whitening.spread * ratios,
    )
