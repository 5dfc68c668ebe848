"""The linear model whose largest squared Euclidean error is least."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..data import Block, Rows
from ..data.arrays import EPSILON, Array, norm, squared_norms
from ..data.whitening import Whitening
from ..domain import Ball
from ..exact.sqp import Batch
from ..settings import Progress, Result, Settings
from .linear_model import SCANNED_ROWS, BlockLoss, LinearModel

LARGEST_SCALE = 1e135  # of the residuals, and the inverse of the smallest, if they are squared
UNSQUARABLE = "Errors of this size cannot be squared in float64. Rescale y."


class SquaredError(LinearModel):
    """Minimise ``max_i |y_i - prediction_i|^2 + alpha / 2 * |coef|^2`` over all targets at once.

    The largest error is at least the mean one. With the penalty, that mean is the squared
    distance from the ridge fit plus a constant, which is not negative. So the minimiser lies
    within the root of any upper bound from that fit.
    """

    def __init__(self, rows: Rows, whitening: Whitening, alpha: float) -> None:
        varying = whitening.spread > 0
        scale = float(whitening.target_unit[varying].min()) if varying.any() else 1.0
        if not 1 / LARGEST_SCALE < scale * whitening.factor_unit < LARGEST_SCALE:
            raise ValueError(UNSQUARABLE)
        self.unit = (scale * whitening.factor_unit) ** 2
        super().__init__(rows, whitening, whitening.target_shift, scale, alpha)
        ratios = np.where(varying, scale / whitening.target_unit, 0.0)
        self._spread = norm(whitening.spread * ratios)
        self._center = (whitening.least_squares.T * ratios[:, None] / self.stretch(2.0)).ravel()
        self.scan(self._center, max(SCANNED_ROWS, 4 * len(self._center)))
        self._domain = self.bound

    @property
    def domain(self) -> Ball:
        return self._domain

    @property
    def variation(self) -> float:
        return self._domain.radius**2

    @property
    def data_scale(self) -> float:
        size = self._spread or norm(self._shifts)
        return size * size / self.unit

    def is_negligible(self, eps: float) -> bool:
        return super().is_negligible(min(eps, self.whitening.perfect**2))

    def block_loss(self) -> BlockLoss:
        return partial(_squared_errors, self._shifts)

    def targets(self, block: Block) -> Array:
        return (block.side["target"] - self._shifts) * self._scale * self._factors(block)[:, None]

    def losses(self, targets: Array, predictions: Array) -> tuple[Array, Array]:
        residuals = predictions - targets
        return squared_norms(residuals), 2 * residuals

    def bends(self, targets: Array, predictions: Array) -> Array:
        return np.full(len(targets), 2.0)

    def improved(self, batch: Batch) -> None:
        error, root = self.whitening.error, math.sqrt(self.upper * self.unit)
        self.bound = Ball(self._center, root * (1 + error) + error * self._spread)
        self.resolution += EPSILON * self._spread

    def break_ties(self, batch: Batch, weights: Array) -> None:
        if not self.is_zero:  # a perfect fit is the least-squares one, which has least norm
            super().break_ties(batch, weights)


def settings_for_root(settings: Settings) -> Settings:
    """With one target and no penalty, the Chebyshev fit is the answer. These settings are its."""
    observer = settings.observer
    if observer is None:
        return replace(settings, eps=settings.eps / 2)

    def squared(state: Progress) -> bool | None:
        lower, upper = state.lower * state.lower, state.upper * state.upper
        return observer(replace(state, lower=lower, upper=upper, gap=2 * state.gap))

    return replace(settings, eps=settings.eps / 2, observer=squared)


def squared_result(result: Result) -> Result:
    """The result of that fit, in terms of the squared error."""
    lower, upper = result.history["lower"][-1], result.history["upper"][-1]
    if upper > 1e154 or upper < min(1e-154, 2 * lower):
        raise ValueError(UNSQUARABLE)
    with np.errstate(over="ignore"):
        bounds = {name: result.history[name] ** 2 for name in ("lower", "upper")}
    gap = result.gap * (2 - min(result.gap, 1.0))
    return replace(result, gap=gap, history={**result.history, **bounds})


def _squared_errors(shifts: Array, block: Block, predictions: Array) -> Array:
    predictions -= block.side["target"] - shifts
    if "factor" in block.side:
        predictions *= block.side["factor"][:, None]
    return squared_norms(predictions)
