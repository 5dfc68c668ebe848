"""The linear model for which the mean of the largest fraction of the losses is least (CVaR)."""

import math
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ..bounds import Bounds, Certificate, DualBound, Incumbent, Objective
from ..constraints import Constraints, Halfspaces, Multipliers
from ..data import Block
from ..data.arrays import Array, norm, to_dense
from ..data.band import Tangent
from ..data.basis import column_norms
from ..data.frame import reject_non_finite
from ..data.tail import weights_of
from ..data.whitening import Whitening
from ..tolerances import EPSILON, ROUNDING_SLACK, SQUARABLE, SUM_ROUNDING
from .conditioning import explain_rounding
from .errors import AbsoluteErrors, SquaredErrors
from .model_constraints import ModelConstraints
from .residuals import STEEPEST, predicted_losses
from .tail_mean import TailMean, WeightedRows
from .whitened import coordinates_of, least_near, least_on_ball

UNSQUARABLE = "Errors of this size cannot be squared in float64. Rescale y."


class TailRegression(TailMean):
    """Minimise the weighted mean of the largest `fraction` of the losses, plus the penalty.

    The answer is that objective, and the point has a row for each target, with its coefficients and
    then its intercept. A settled incumbent has the details "tail_loss", "threshold" and "max_loss",
    as `predict` attains them. With constraints, the dual bound has the detail "multipliers": one
    `Multipliers` for each target.

    Parameters
    ----------
    whitening : Whitening
        Of the rows with each factor multiplied by the root of its weight.
    targets : tuple of int
        One for the absolute error, whose `degree` is 1, and all of them for the squared error.
    feasible : list of arrays
        With `constraints`, a model for each target that meets them.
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
    ) -> None:
        self.rows, self.sample = weighted.rows, weighted.sample
        self._whitening = whitening = _in_one_unit(whitening, targets)
        self._targets, self._degree, self._alpha = targets, degree, alpha
        scale, basis = float(whitening.target_unit[0]), whitening.basis
        if degree == 2 and not SQUARABLE**0.9 < scale * whitening.factor_unit < SQUARABLE**-0.9:
            raise ValueError(UNSQUARABLE)
        self._unit = (scale * whitening.factor_unit) ** degree  # of the function, over the answer's
        self.mass = max(fraction * weighted.total, 1e-300)
        # No dual weight is more than this many times its row's share of the weight.
        self._emphasis = weighted.total / max(self.mass, weighted.lightest)
        self._fraction, self._mean_weight = fraction, weighted.total / self.rows.n_rows
        self._heaviest_share = max(1.0, self.mass / weighted.lightest)
        threshold = degree == 1 or fraction < 1  # least squares needs none
        layout = targets, whitening.target_shift, scale, whitening.factor_unit
        kind = AbsoluteErrors if degree == 1 else SquaredErrors
        # Along the null space, a solver would follow the rounding of the predictions without end.
        cleared = basis * (whitening.gains != 0) if whitening.null_noise else basis
        self._changes_predictions = np.tile(cleared.any(axis=0), len(targets))
        self.terms = kind(whitening.frame, cleared, True, threshold, 1 / self.mass, *layout)
        lengths = column_norms(basis[:-1]) * basis[:-1].any(axis=0) * (whitening.frame.unit / scale)
        roots = np.minimum(math.sqrt(alpha) * math.sqrt(self._unit) * lengths, STEEPEST)
        self._curvature = np.tile(roots**2, len(targets))
        self.curvature = np.append(self._curvature, [0.0] * threshold)
        self.metric = None if alpha or degree == 2 else basis[:-1]
        self._center = whitening.least_squares[:, targets].T.ravel()
        self._gains = np.tile(
            np.ones_like(roots) if whitening.gains is None else whitening.gains, len(targets)
        )
        guess = self._center * self._gains**2 / (1 + self._curvature / degree)
        self.start = np.append(guess, [0.0] * threshold)
        self._constraints: list[ModelConstraints] = []
        if constraints is not None:
            self._constraints = [ModelConstraints(constraints, whitening, at) for at in targets]
            self.halfspaces = _side_by_side([held.halfspaces() for held in self._constraints])
        self._feasible = None if self.is_feasible(self.start) else np.array(feasible)
        if self._feasible is not None:
            start = self.coordinates(self._feasible)
            self.start = 0 * self.start if start is None else start

    @cached_property
    def objective(self) -> Objective:
        whitening, targets = self._whitening, list(self._targets)
        offset = norm(whitening.target_shift[targets]) / whitening.factor_unit
        size = norm(whitening.spread[targets]) / math.sqrt(self._mean_weight)
        scale = size**self._degree / self._unit or min(offset, 1 / SQUARABLE) ** self._degree
        return Objective(
            scale,
            data_rounding=min(ROUNDING_SLACK * EPSILON * offset, 1 / SQUARABLE) ** self._degree,
        )

    @cached_property
    def first_incumbent(self) -> Incumbent:
        models = self._models(self.start) if self._feasible is None else self._feasible
        return self._attained(models, self.start)

    def coordinates(self, point: Array) -> Array | None:
        models, runs = np.atleast_2d(point), []
        if len(models) != len(self._targets):
            return None
        for model, target in zip(models, self._targets, strict=True):
            if (run := coordinates_of(self._whitening, model, target)) is None:
                return None
            runs.append(run)
        return np.concatenate([*runs, [0.0] * self.terms.threshold])

    def is_feasible(self, x: Array) -> bool:
        for held, run, target in zip(self._constraints, self._runs(x), self._targets, strict=False):
            if not held.excess(self._whitening.model(run, target), run)[0].max() <= 1:
                return False
        return True

    def at_level(self, x: Array, mean: float, level: float) -> Incumbent:
        found = self._incumbent(self._models(x), x, max(mean, 0.0) / self._unit)
        # These are not the operations of `predict`, which may do worse by their rounding.
        return replace(found, output_rounding=found.rounding)

    def evaluate(self, x: Array) -> Incumbent:
        return self._attained(self._models(x), x)

    def settle(self, incumbent: Incumbent) -> Incumbent:
        if "threshold" in incumbent.details:
            return incumbent
        return self._attained(incumbent.point, incumbent.x)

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

    def certificate_of(self, keys: Array, weights: Array) -> Certificate:
        if self._degree == 2:
            return Certificate(keys, weights)
        ids, positions = np.unique(keys // 2, return_inverse=True)
        signed = np.bincount(positions, np.where(keys % 2, -weights, weights)).astype(float)
        return Certificate(ids[signed != 0], signed[signed != 0])

    def diagnose(self, bounds: Bounds) -> str:
        whitening = self._whitening
        shift = np.abs(whitening.target_shift[list(self._targets)]).max() * whitening.factor_unit
        terms = np.abs(bounds.best.point[:, :-1]).max(axis=0) * whitening.sizes
        return explain_rounding(
            whitening.extended or whitening, terms / whitening.frame.unit, shift
        )

    def _runs(self, x: Array) -> Array:
        return x[: len(self._center)].reshape(len(self._targets), -1)

    def _models(self, x: Array) -> Array:
        runs = self._runs(x)
        models = np.array([*map(self._whitening.model, runs, self._targets)])
        for held, model, run in zip(self._constraints, models, runs, strict=False):
            model[:] = held.within_bounds(model, run)
        return models

    def _attained(self, models: Array, x: Array) -> Incumbent:
        score = partial(_losses, models, self._targets, self._degree)
        found = self.tail_of(score, self.terms.threshold * x[-1] / self._unit)
        mean = found.level + found.excess / self.mass
        if self.terms.threshold:
            x = np.append(x[:-1], found.level * self._unit)
        details = {"tail_loss": mean, "threshold": found.level, "max_loss": found.largest}
        return replace(self._incumbent(models, x, mean), details=details)

    def _incumbent(self, models: Array, x: Array, mean: float) -> Incumbent:
        whitening, targets = self._whitening, list(self._targets)
        value = mean + (math.sqrt(self._alpha) * norm(models[:, :-1])) ** 2 / 2
        # The root mean square of the terms of a residual, and from it their mean over any tail.
        ones = 1 / abs(whitening.basis[-1, -1]) if models[:, -1].any() else 0.0
        terms = np.abs(models[:, :-1]) @ whitening.sizes / whitening.frame.unit
        terms += ones * (np.abs(models[:, -1]) + np.abs(whitening.target_shift[targets]))
        terms += whitening.spread[targets] / whitening.target_unit[0]
        error = SUM_ROUNDING * norm(terms) / whitening.factor_unit
        error *= math.sqrt(self._emphasis / self._mean_weight)
        error *= 1.0 if self._degree == 1 else 2 * math.sqrt(mean) + error
        return Incumbent(value, error + 2 * SUM_ROUNDING * value, models, x)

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


def _side_by_side(parts: list[Halfspaces]) -> Halfspaces:
    """The constraints on each target's coordinates, as constraints on all."""
    slopes, *others = zip(*parts, strict=True)
    return Halfspaces(block_diag(*map(to_dense, slopes)), *map(np.concatenate, others))


def _losses(
    models: Array, targets: tuple[int, ...], degree: int, block: Block
) -> tuple[Array, Array]:
    """The losses, by the very operations that `predict` uses, and their weights."""
    with np.errstate(over="ignore", invalid="ignore"):
        errors = map(partial(predicted_losses, block=block), models, targets)
        losses = next(errors) if degree == 1 else reduce(np.add, map(np.square, errors))
        if not np.isfinite(np.sum(losses)):
            reject_non_finite(block)
    return losses, weights_of(block)
