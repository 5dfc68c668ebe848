"""The linear model for which the mean of the largest fraction of the losses is least (CVaR)."""

import math
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property, partial, reduce

import numpy as np
from scipy.linalg import block_diag

from ..bounds import Certificate, Incumbent, Objective
from ..constraints import Constraints, Halfspaces
from ..data import Block
from ..data.arrays import Array, Matrix, norm, to_dense
from ..data.coordinates import Coordinates
from ..data.frame import reject_non_finite
from ..data.tail import weights_of
from ..tolerances import EPSILON, ROUNDING_SLACK, SQUARABLE, SUM_ROUNDING
from .errors import AbsoluteErrors, SquaredErrors
from .model_constraints import ModelConstraints, forced_terms
from .residuals import STEEPEST, predicted_losses
from .tail_mean import TailMean, WeightedRows

UNSQUARABLE = "Errors of this size cannot be squared in float64. Rescale y."


class TailRegression(TailMean):
    """Minimise the weighted mean of the largest `fraction` of the losses, plus the penalty.

    The answer is that objective, and the point has a row for each target, with its coefficients and
    then its intercept. A settled incumbent has the details "tail_loss", "threshold" and "max_loss",
    as `predict` attains them. With constraints, the dual bound has the detail "multipliers": one
    `Multipliers` for each target.

    Parameters
    ----------
    coordinates : Coordinates
        Of the rows with each factor multiplied by the root of its weight. The targets share a unit.
    basis, lengths
        The basis that predictions are made with, and the length of the coefficients of each column.
    targets : tuple of int
        One for the absolute error, whose `degree` is 1, and all of them for the squared error.
    """

    def __init__(
        self,
        weighted: WeightedRows,
        coordinates: Coordinates,
        basis: Matrix,
        lengths: Array,
        targets: tuple[int, ...],
        degree: int,
        fraction: float,
        alpha: float,
        constraints: Constraints | None,
    ) -> None:
        self.rows, self.sample = weighted.rows, weighted.sample
        self._coordinates = coordinates
        self._targets, self._degree, self._alpha = targets, degree, alpha
        scale, factor_unit = float(coordinates.target_unit[targets[0]]), coordinates.factor_unit
        if degree == 2 and not SQUARABLE**0.9 < scale * factor_unit < SQUARABLE**-0.9:
            raise ValueError(UNSQUARABLE)
        self._unit = (scale * factor_unit) ** degree  # of the function, over the answer's
        self.mass = max(fraction * weighted.total, 1e-300)
        # No dual weight is more than this many times its row's share of the weight.
        self._emphasis = weighted.total / max(self.mass, weighted.lightest)
        self._mean_weight = weighted.total / self.rows.n_rows
        threshold = degree == 1 or fraction < 1  # least squares needs none
        layout = targets, coordinates.target_shift, scale, factor_unit
        kind = AbsoluteErrors if degree == 1 else SquaredErrors
        self.terms = kind(coordinates.frame, basis, True, threshold, 1 / self.mass, *layout)
        lengths = lengths * (coordinates.frame.unit / scale)
        roots = np.minimum(math.sqrt(alpha) * math.sqrt(self._unit) * lengths, STEEPEST)
        self._curvature = np.tile(roots**2, len(targets))
        self.curvature = np.append(self._curvature, [0.0] * threshold)
        self._constraints: list[ModelConstraints] = []
        if constraints is not None:
            self._constraints = [ModelConstraints(constraints, coordinates, at) for at in targets]
            self.halfspaces = _side_by_side([held.halfspaces() for held in self._constraints])

    @abstractmethod
    def _run_of(self, model: Array, target: int) -> Array | None:
        """The coordinates of one target's model, or None if they cannot be found."""

    def _start_at(self, guess: Array, feasible: list[Array]) -> None:
        """Start at `guess`, or else at the `feasible` models, of which each target has one."""
        self.start = np.append(guess, [0.0] * self.terms.threshold)
        self._feasible = None if self.is_feasible(self.start) else np.array(feasible)
        if self._feasible is not None:
            start = self.coordinates(self._feasible)
            self.start = 0 * self.start if start is None else start

    @cached_property
    def objective(self) -> Objective:
        coordinates, targets = self._coordinates, list(self._targets)
        offset = norm(coordinates.target_shift[targets]) / coordinates.factor_unit
        size = norm(coordinates.spread[targets]) / math.sqrt(self._mean_weight)
        scale = size**self._degree / self._unit or min(offset, 1 / SQUARABLE) ** self._degree
        if scale == 0 and self._feasible is not None:
            scale = min(forced_terms(coordinates, self._feasible), 1 / SQUARABLE) ** self._degree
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
            if (run := self._run_of(model, target)) is None:
                return None
            runs.append(run)
        return np.concatenate([*runs, [0.0] * self.terms.threshold])

    def is_feasible(self, x: Array) -> bool:
        for held, run, target in zip(self._constraints, self._runs(x), self._targets, strict=False):
            if not held.excess(self._coordinates.model(run, target), run)[0].max() <= 1:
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

    def certificate_of(self, keys: Array, weights: Array) -> Certificate:
        if self._degree == 2:
            return Certificate(keys, weights)
        ids, positions = np.unique(keys // 2, return_inverse=True)
        signed = np.bincount(positions, np.where(keys % 2, -weights, weights)).astype(float)
        return Certificate(ids[signed != 0], signed[signed != 0])

    def _runs(self, x: Array) -> Array:
        return x[: len(self._curvature)].reshape(len(self._targets), -1)

    def _models(self, x: Array) -> Array:
        runs = self._runs(x)
        models = np.array([*map(self._coordinates.model, runs, self._targets)])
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
        coordinates, targets = self._coordinates, list(self._targets)
        value = mean + (math.sqrt(self._alpha) * norm(models[:, :-1])) ** 2 / 2
        # The root mean square of the terms of a residual, and from it their mean over any tail.
        ones = 1 / abs(coordinates.basis[-1, -1]) if models[:, -1].any() else 0.0
        terms = np.abs(models[:, :-1]) @ coordinates.sizes / coordinates.frame.unit
        terms += ones * (np.abs(models[:, -1]) + np.abs(coordinates.target_shift[targets]))
        terms += coordinates.spread[targets] / coordinates.target_unit[targets[0]]
        error = SUM_ROUNDING * norm(terms) / coordinates.factor_unit
        error *= math.sqrt(self._emphasis / self._mean_weight)
        error *= 1.0 if self._degree == 1 else 2 * math.sqrt(mean) + error
        return Incumbent(value, error + 2 * SUM_ROUNDING * value, models, x)


def _side_by_side(parts: list[Halfspaces]) -> Halfspaces:
    """The constraints on each target's coordinates, as constraints on all."""
    if len(parts) == 1:
        return parts[0]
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
