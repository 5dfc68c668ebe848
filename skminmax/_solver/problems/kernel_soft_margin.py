"""The soft margin in a feature space, with the hinge or its square."""

import numpy as np

from ..bounds import Bounds, Certificate, DualBound, Incumbent, Objective
from ..data.arrays import Array
from ..data.kernel_matrix import KernelMatrix
from ..protocols import Expansion, Kernelized
from ..tolerances import SUM_ROUNDING
from .kernel_common import (
    certificate_of,
    dot,
    fill,
    hinted_weights,
    squared_length,
    weighted_quantiles,
)


class KernelSoftMargin(Kernelized):
    """Minimise ``|w|^2 / 2 + prices @ loss(signs * (features @ w + b))``, with prices C * weight.

    The dual is ``sum(a) - |w|^2 / 2`` for ``w = (a * signs) @ features``. With the hinge the
    prices cap a, and its square subtracts ``sum(a^2 / prices) / 4`` instead. The side arrays are
    "sign" and perhaps "weight". An incumbent's point is as in `KernelHardMargin`.
    """

    def __init__(self, matrix: KernelMatrix, C: float, squared: bool, fit_intercept: bool) -> None:
        self.matrix, self.squared = matrix, squared
        self.is_centered = self.has_intercept = fit_intercept
        self.signs = matrix.side["sign"].astype(np.float64)
        self.offsets, self.groups = np.ones(len(matrix)), np.full(len(matrix), -1, dtype=np.int8)
        self.prices = C * matrix.side.get("weight", self.offsets).astype(np.float64)
        self.caps, self.ridge = (None, 0.5 / self.prices) if squared else (self.prices, None)

    @property
    def objective(self) -> Objective:
        # The minimum is never 0, however small it is beside the prices.
        return Objective(data_scale=0.0)

    def first_weights(self, hint: Certificate | None) -> Array:
        weights = hinted_weights(hint, self.matrix, self.caps)
        if self.has_intercept:
            excess = dot(weights, self.signs)
            heavier = np.flatnonzero(self.signs * excess > 0)
            lightest = heavier[np.argsort(weights[heavier] / self.prices[heavier])]
            weights -= fill(lightest, weights, abs(excess))
        return weights

    def bounds_at(self, expansion: Expansion) -> tuple[Incumbent, DualBound]:
        x, scores, errors = expansion.coefficients, expansion.scores, expansion.errors
        square, rounding = squared_length(expansion, self.matrix)
        intercept, weights = self._intercept(scores), np.abs(x)
        margins = self.signs * (scores + intercept)
        errors = errors + SUM_ROUNDING * (1 + abs(intercept))

        gain = weights.sum() - (0.0 if self.ridge is None else dot(weights**2, self.ridge) / 2)
        imbalance = abs(x.sum() * intercept)
        slack = rounding / 2 + SUM_ROUNDING * weights.sum() + imbalance
        certificate = certificate_of(x, self.matrix)
        dual = DualBound(float(gain - square / 2), float(slack), certificate)

        # Where C is huge, the least shortfall costs more than a slight stretch of the model.
        stretches, least = [1.0], float((margins - errors).min())
        if 0 < least < 1 and (self.caps is None or (weights / least <= self.caps).all()):
            stretches.append(1 / least)
        candidates = []
        for stretch in stretches:
            value = stretch**2 * square / 2 + self._losses(stretch * margins)
            most = stretch**2 * (square + rounding) / 2 + self._losses(stretch * (margins - errors))
            candidates.append((most * (1 + SUM_ROUNDING), value, stretch))
        most, value, stretch = min(candidates)
        point = stretch * np.append(x[x != 0], intercept)
        return Incumbent(value, most - value, point, x, details={"ids": certificate.ids}), dual

    def diagnose(self, bounds: Bounds) -> str:
        return f"Lower C. {self.matrix.kernel.advice}"

    def _losses(self, margins: Array) -> float:
        return dot(self.prices, np.maximum(1 - margins, 0.0) ** (1 + self.squared))

    def _intercept(self, scores: Array) -> float:
        """The best one for these scores, and the middle one if several tie."""
        if not self.has_intercept:
            return 0.0
        kinks, is_positive = self.signs - scores, self.signs > 0
        if not self.squared:
            return sum(weighted_quantiles(kinks, self.prices, self.prices[is_positive].sum())) / 2
        # The positive rows whose kink is above b have a loss, and the negative ones below it.
        highest, lowest = kinks[is_positive].max(), kinks[~is_positive].min()
        if highest <= lowest:
            return float(highest + lowest) / 2
        ordered = np.sort(kinks)
        low, high = 0, len(kinks) - 1
        while high - low > 1:
            middle = (low + high) // 2
            shortfalls = np.maximum(self.signs * (kinks - ordered[middle]), 0.0)
            is_too_low = dot(self.prices * self.signs, shortfalls) > 0
            low, high = (middle, high) if is_too_low else (low, middle)
        prices = self.prices * np.where(is_positive, kinks > ordered[low], kinks <= ordered[low])
        return dot(prices, kinks) / float(prices.sum())
