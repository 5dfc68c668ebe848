"""The linear model whose largest absolute residual is least, in whitened coordinates.

Any model's largest residual is at least its root mean square one. So the minimiser lies in a ball
around the least-squares fit, and weights need not cancel the columns exactly to prove a bound.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..bounds import Bounds, DualBound, Incumbent, Objective
from ..constraints import Constraints
from ..cuts import Combination
from ..data import Block, Rows, find_worst
from ..data.arrays import Array, norm
from ..data.basis import column_norms
from ..data.whitening import Whitening
from ..domain import Ball
from ..protocols import LinearForm, SmoothForm, Tied
from ..tolerances import EPSILON, ROUNDING_SLACK
from .extended_model import DAMPINGS, NOISE_PEAK, ExtendedModel
from .residuals import LargestResidual, predicted_losses, row_factors
from .whitened import coordinates_of, least_near, least_on_ball

PEAKS = 1.25  # for each coordinate, with some to spare


class Chebyshev(LargestResidual):
    """For columns that are few enough to whiten. With constraints, `whitening` needs `gains`.

    `known` is a bound that was proven in other coordinates.
    """

    def __init__(
        self,
        rows: Rows,
        whitening: Whitening,
        target: int,
        alpha: float,
        constraints: Constraints | None = None,
        feasible: Array | None = None,
        known: DualBound | None = None,
    ) -> None:
        self._known = known
        self.whitening = whitening = whitening.extended or whitening
        super().__init__(rows, whitening, target, alpha, constraints, feasible)
        self._center = whitening.least_squares[:, target]
        lengths = column_norms(whitening.basis[:-1]) if alpha else np.zeros(len(self._center))
        self.curvature = self._true_curvature = self._penalty(lengths)
        self.metric = None if alpha or whitening.is_extended else whitening.basis[:-1]

    @cached_property
    def objective(self) -> Objective:
        return replace(super().objective, negligible=self.whitening.perfect)

    @property
    def first_dual(self) -> DualBound | None:
        return self._known

    @property
    def guess(self) -> Array:
        """The least-squares fit, shrunk by the penalty and where rounding would spoil it."""
        whitening, curvature = self.whitening, self.curvature
        if whitening.is_extended:
            curvature = curvature + (NOISE_PEAK * whitening.output_noise) ** 2
        if whitening.gains is None:
            return self._center / (1 + curvature)
        return self._center * whitening.gains**2 / (1 + curvature)

    @property
    def batch(self) -> int:
        """On a grid, the error has about a peak for each coordinate, and a round needs them all."""
        is_grid = self.first_incumbent.details["is_grid"]
        return max(super().batch, is_grid * math.ceil(PEAKS * len(self._center)))

    @property
    def domain(self) -> Ball:
        first = self.first_incumbent
        if self._constraints is not None:  # the ball is a guess, on which no bound rests
            return Ball(first.x, 2 * self._reach(first))
        return Ball(first.x, self._reach(first) + norm(first.x - self._center))

    def coordinates(self, point: Array) -> Array | None:
        return coordinates_of(self.whitening, point, self._target)

    def certify(self, combination: Combination, incumbent: Incumbent | None) -> DualBound | None:
        incumbent = incumbent or self.first_incumbent
        reach, noise = self._reach(incumbent), self.whitening.noise
        linear, gains = (combination.slope, combination.offset), self.whitening.gains
        if self._constraints is None or gains is None:
            bound = least_on_ball(*linear, self._true_curvature, self._center, reach)
            # The minimiser is in the ball, and its penalty is at most the incumbent's value.
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                limits = np.sqrt(2 * incumbent.value * self._unit / self._true_curvature)
            free = ~(limits < np.abs(self._center) + reach)
            rounding = noise @ np.where(free, np.abs(self._center), limits)
            rounding += norm(noise[free]) * reach
        else:
            mass = combination.weights.sum()
            bound = least_near(*linear, self.curvature, incumbent.x, 2 * reach, gains, mass)
            rounding = noise @ np.abs(incumbent.x) + ROUNDING_SLACK * EPSILON * reach
        if not math.isfinite(bound):
            return None
        resolution = 0.0
        if self.whitening.is_extended:
            # The minimiser may use directions that no model in float64 can.
            blur = NOISE_PEAK * norm(self.whitening.output_noise) * reach / self._unit
            resolution = min(blur, incumbent.value / 2)
        certificate, details = self._certificate(combination.keys, combination.weights)
        value, rounding = float(bound) / self._unit, float(rounding) / self._unit
        return DualBound(value, rounding, certificate, resolution=resolution, details=details)

    def regularized(self, bounds: Bounds) -> Iterator[Tied]:
        if not self.whitening.is_extended:
            return
        squares = self.whitening.output_noise**2
        for damping in DAMPINGS:
            damped = copy.copy(self)
            damped.curvature = self.curvature + damping / (bounds.upper * self._unit) * squares
            yield damped

    def sampled_form(self) -> LinearForm | SmoothForm:
        if self._constraints is not None:
            return super().sampled_form()
        block = self.rows.random_access()
        factors, targets = self._scaled_side(block)
        return LinearForm(
            block,
            self.whitening.frame,
            self.domain,
            self,
            factors=-factors,
            offsets=factors * targets,
            basis=self.whitening.basis,
            two_sided=True,
            curvature=self.curvature if self._alpha else 0.0,
            rows=self.rows,
        )

    def _attained(self, model: Array, x: Array, count: int) -> tuple[Incumbent, Block]:
        if not self.whitening.is_extended:
            return super()._attained(model, x, count)
        # The worst rows are those of x itself, of which the model may be a poor image.
        whitening, target = self.whitening, self._target
        shift = whitening.target_shift[target]
        exact = ExtendedModel(whitening, x, shift, whitening.target_unit[target])
        worst = find_worst(self.rows, partial(_exact_losses, exact, shift, target), count)
        loss, noise = map(float, worst.maxima)
        incumbent = self._incumbent(exact.model, x, loss, worst.ordered)
        return replace(incumbent, output_rounding=noise, resolution=NOISE_PEAK * noise), worst.block

    def _reach(self, incumbent: Incumbent) -> float:
        """How far the minimiser can be from the least-squares fit."""
        value = incumbent.value + incumbent.output_rounding
        return self.whitening.reach(value * self._unit, self._target)


def _exact_losses(
    exact: ExtendedModel, shift: float, target: int, block: Block
) -> tuple[Array, Array]:
    """The absolute residuals of x, and then the loss and the rounding of its model in float64."""
    residuals = np.abs(exact(block) - (block.side["target"][:, target] - shift))
    residuals *= row_factors(block)
    losses = predicted_losses(exact.model, target, block)
    return residuals, np.array([losses.max(), np.abs(losses - residuals).max()])
