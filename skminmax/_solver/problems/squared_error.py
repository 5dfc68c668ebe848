"""The linear model whose largest squared Euclidean error is least."""

import math

import numpy as np

from ..bounds import Bounds, Incumbent, Objective
from ..constraints import Constraints
from ..data import Block, Rows
from ..data.arrays import Array, norm, squared_norms
from ..data.whitening import Whitening
from ..domain import Ball
from ..tangents import Batch
from ..tolerances import EPSILON, ROUNDING_SLACK
from .linear_model import BlockLoss, LinearModel
from .model_space import ModelSpace

LARGEST_SCALE = 1e135  # of the residuals, and the inverse of the smallest, if they are squared
UNSQUARABLE = "Errors of this size cannot be squared in float64. Rescale y."


class SquaredError(LinearModel):
    """Minimise ``max_i |y_i - prediction_i|^2 + alpha / 2 * |coef|^2`` over all targets at once.

    The largest error is at least the mean one. With the penalty, that mean is the squared
    distance from the ridge fit plus a constant, which is not negative. So the minimiser lies
    within the root of any upper bound from that fit, and within twice that from any point
    which attains it. With `constraints` on each target's model, `feasible` has one for each.
    """

    def __init__(
        self,
        rows: Rows,
        whitening: Whitening,
        alpha: float,
        constraints: Constraints | None = None,
        feasible: Array | None = None,
    ) -> None:
        whitening = whitening.extended or whitening
        varying = whitening.spread > 0
        scale = float(whitening.target_unit[varying].min()) if varying.any() else 1.0
        if not 1 / LARGEST_SCALE < scale * whitening.factor_unit < LARGEST_SCALE:
            raise ValueError(UNSQUARABLE)
        self.unit = (scale * whitening.factor_unit) ** 2
        root = math.sqrt(alpha) * math.sqrt(self.unit)
        space = ModelSpace(whitening, whitening.target_shift, scale, root, 2.0, constraints)
        super().__init__(rows, space, alpha)
        ratios = np.where(varying, scale / whitening.target_unit, 0.0)
        self._spread = self._offset = norm(whitening.spread * ratios)
        self._center = (whitening.least_squares.T * ratios[:, None] / self.space.stretch).ravel()
        self._first = self._first_pass(space.allowed([space.guess(self._center)], feasible)[0])
        size = (self._spread or norm(self.space.shifts) * scale) / math.sqrt(self.unit)
        rounding = ROUNDING_SLACK * EPSILON * norm(self.space.shifts) / whitening.factor_unit
        self._objective = Objective(
            size * size, rounding * rounding, negligible=whitening.perfect**2
        )

    @property
    def objective(self) -> Objective:
        return self._objective

    @property
    def domain(self) -> Ball:
        first = self._first[0]
        ball = self.enclosure(first)
        return Ball(first.x, ball.radius + norm(first.x - ball.center))

    @property
    def variation(self) -> float:
        return self.domain.radius**2

    def block_loss(self) -> BlockLoss:
        return _squared_errors

    def targets(self, block: Block) -> Array:
        return (
            (block.side["target"] - self.space.shifts)
            * self.space.scale
            * self._factors(block)[:, None]
        )

    def losses(self, targets: Array, predictions: Array) -> tuple[Array, Array]:
        residuals = predictions - targets
        return squared_norms(residuals), 2 * residuals

    def second_derivatives(self, targets: Array, predictions: Array) -> Array:
        return np.full(len(targets), 2.0)

    def enclosure(self, incumbent: Incumbent) -> Ball:
        error, distortion = self.space.whitening.error, self.space.whitening.distortion
        value = incumbent.value + incumbent.rounding + incumbent.output_rounding
        root = math.sqrt(value * self.unit) * (1 + error)
        if error * self._spread < root and self.constraints is None:
            return Ball(self._center, (root + error * self._spread) * distortion)
        return Ball(incumbent.x, 2 * root * distortion)

    def ties(self, bounds: Bounds, batch: Batch, weighted: Array) -> tuple[Array, Array] | None:
        # A perfect fit is the least-squares one, which has least norm.
        is_settled = bounds.is_zero and self.constraints is None
        return None if is_settled else super().ties(bounds, batch, weighted)


def _squared_errors(block: Block, predictions: Array) -> Array:
    predictions -= block.side["target"]
    if "factor" in block.side:
        predictions *= block.side["factor"][:, None]
    return squared_norms(predictions)
