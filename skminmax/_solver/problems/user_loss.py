"""The linear model whose largest loss is least, for a smooth convex loss of the user's."""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..bounds import Incumbent, Objective
from ..constraints import Constraints
from ..data import Block, Rows, find_worst
from ..data.arrays import Array, norm
from ..data.basis import column_norms
from ..data.whitening import Whitening
from ..domain import Ball
from ..tangents import Batch, Bundle, Tangents
from ..tolerances import EPSILON, ROUNDING_SLACK
from .level_sets import radius_by_intervals, radius_by_tangents
from .linear_model import BlockLoss, LinearModel
from .loss import Loss
from .model_space import ModelSpace, Predictor

SAMPLED_ROWS = 128  # on which the candidates for a first point are compared
CHECKED_ROWS = 32  # of the highest, in each pass
DIFFERENCE_STEP = 1e-5  # for second derivatives: about the cube root of float64's precision
# Where a bundle's tangents touch, in units of how far the prediction can move.
RUNGS = np.concatenate([sign * 4.0 ** -np.arange(28) for sign in (1, -1)])
BUNDLE_ENTRIES = 2**22
# How far all predictions are moved in search of a rising loss, in spreads of the targets.
MOVES = np.append(0.0, 4.0 ** np.arange(-2, 16))
NO_MINIMISER = (
    "The loss does not rise in both directions on enough samples to bound the model, so its "
    "largest value may have no minimiser, and no bound can be proven. "
)


class UserLoss(LinearModel):
    """Minimise ``max_i loss(y_i, prediction_i) + alpha / 2 * |coef|^2`` for one target.

    Nothing is assumed of the loss but convexity: it may be negative, and need not be least at
    the target. So the domain has to be found from its level sets.
    """

    def __init__(
        self,
        rows: Rows,
        whitening: Whitening,
        target: int,
        alpha: float,
        loss: Any,
        constraints: Constraints | None = None,
        feasible: Array | None = None,
    ) -> None:
        whitening = whitening.extended or whitening
        shift, scale = float(whitening.target_shift[target]), float(whitening.target_unit[target])
        self._target, self._shift, self._offset = target, shift, abs(shift) * scale
        self._loss = Loss(loss, 1 / scale if whitening.spread[target] else abs(shift) or 1.0)
        # The largest loss is set by rare targets, which a sample can miss.
        sample = rows.sample(SAMPLED_ROWS)
        extremes = rows.reduce_side(partial(_extremes, target), np.append)
        y = np.append(sample.side["target"][:, target], extremes)
        slopes = self._loss.tangent(y, np.full(len(y), shift))[1]
        self._steepness = float(np.abs(slopes).max()) / scale or 1.0
        parts = np.array([shift]), scale, math.sqrt(alpha), self._steepness, constraints
        super().__init__(rows, ModelSpace(whitening, *parts), alpha)
        last = whitening.basis[:, -1:]
        self._has_intercept = bool(last[-1].any() and not last[:-1].any())
        # The smallest enclosure so far, and the value that proved it. Finding one takes a pass.
        self._enclosure: tuple[Ball, float] | None = None

        # The prediction need not be on the scale of the target, as under a logarithmic link.
        flat, zero = np.zeros((2, self.space.width))
        if self._has_intercept:
            zero[-1] = -shift * scale / whitening.basis[-1, -1]
        starts = [
            self.space.guess(whitening.least_squares[:, target] / self.space.stretch),
            flat,
            zero,
        ]
        few = self._batch(sample)
        self._size = min(abs(float(self.tangents(x, few).values.max())) for x in starts[1:])
        starts = self.space.allowed(starts, feasible)
        heights = [float(self.tangents(x, few).values.max()) for x in starts]
        for index in np.argsort(heights, kind="stable"):
            self._first = self._first_pass(starts[index])
            if math.isfinite((first := self._first[0]).value):
                break
        else:
            raise ValueError(
                "The loss is infinite at the least-squares fit, at the median and at a "
                "prediction of 0, so there is no point to start from. Rescale y."
            )
        self._domain = self.enclosure(first)
        # Steps stay in it, which keeps them from overflow. With smaller gains it is no ball.
        self.ball = self._domain if constraints is None else None
        self._variation = first.details["slope"] * self._domain.radius

    @property
    def objective(self) -> Objective:
        scale = self._size if 0 < self._size < math.inf else self._steepness
        # On constant targets that scale can be mere rounding, far below the loss's own noise.
        noise = 0.0 if self.whitening.spread[self._target] else self._first[0].details["noise"]
        return Objective(scale, noise, floor=-math.inf, negligible=self.whitening.perfect)

    @property
    def domain(self) -> Ball:
        return self._domain

    @property
    def variation(self) -> float:
        return self._variation

    def block_loss(self) -> BlockLoss:
        return partial(_values, self._loss, self._target)

    def targets(self, block: Block) -> Array:
        return block.side["target"][:, [self._target]]

    def losses(self, targets: Array, predictions: Array) -> tuple[Array, Array]:
        values, slopes = self._loss.tangent(targets[:, 0], self._in_user_units(predictions))
        return values, slopes[:, None] / self.space.scale

    def second_derivatives(self, targets: Array, predictions: Array) -> Array:
        radius = 1.0 if self._enclosure is None else min(self._enclosure[0].radius, 1.0)
        step = (DIFFERENCE_STEP * radius + EPSILON) / self.space.scale
        found = self._loss.second_derivatives(targets[:, 0], self._in_user_units(predictions), step)
        return found / self.space.scale / self.space.scale

    def enclosure(self, incumbent: Incumbent) -> Ball:
        known, value = self._enclosure, incumbent.value
        if known is not None and known[1] - value <= abs(value):
            return known[0]
        level = value + incumbent.output_rounding + ROUNDING_SLACK * incumbent.rounding
        parts = self.rows, self.space.whitening, self._target, self._loss
        radius = radius_by_intervals(*parts, self.space.predictor(incumbent.x), level)
        if self._alpha and radius < math.inf:
            # The stretched coordinates add the penalty's own measure of the distance, and by
            # strong convexity its square is at most the slope times the whole distance.
            radius += incumbent.details["slope"] / self._steepness
        elif radius == math.inf and (self._alpha or self._box < math.inf):
            found = [tangent for sign in (1, -1) if (tangent := self._rising(incumbent, sign))]
            found = found or [(0.0, self.space.penalty * incumbent.x)]
            radius = radius_by_tangents(found, self.space.penalty, self._box, self._has_intercept)
            radius *= 1 + self.space.whitening.error
        if known is None and not radius < math.inf:
            advice = "Set alpha > 0, bound every coefficient, or use a loss that does."
            if self._alpha or self._box < math.inf:
                advice = "Nothing else holds the intercept: use fit_intercept=False."
            raise ValueError(NO_MINIMISER + advice)
        is_smaller = known is None or radius < known[0].radius
        self._enclosure = Ball(incumbent.x, radius) if is_smaller or not known else known[0], value
        return self._enclosure[0]

    def bundle(self, x: Array, batch: Batch, chosen: Array, incumbent: Incumbent) -> Bundle | None:
        if self._original is not self or len(chosen) * len(RUNGS) * len(x) > BUNDLE_ENTRIES:
            return None
        samples, targets, predictions = self.split(x, batch)
        farthest = self.enclosure(incumbent).radius * np.linalg.norm(samples[chosen], axis=1)
        owners = np.append(np.arange(len(batch)), np.repeat(chosen, len(RUNGS)))
        here = self._in_user_units(predictions)[owners]
        there = here + np.append(np.zeros(len(batch)), np.outer(farthest, RUNGS)) / self.space.scale
        values, slopes = self._loss.tangent(targets[owners, 0], there)
        # A tangent from far above would bring the rounding of its own height along.
        top = values[: len(batch)].max()
        useful = values <= top + 4 * abs(incumbent.value) + ROUNDING_SLACK * incumbent.rounding
        useful[len(batch) :] &= (there != here)[len(batch) :]
        owners, slopes, penalty_slope = owners[useful], slopes[useful], self.space.penalty * x
        values = values[useful] + slopes * (here - there)[useful] + float(penalty_slope @ x) / 2
        slopes = slopes / self.space.scale
        gradients = slopes[:, None] * samples[owners] + penalty_slope
        return Bundle(owners, Tangents(x, values, gradients, np.abs(slopes)), self.space.penalty)

    @cached_property
    def _box(self) -> float:
        """How far apart the bounds on the coefficients let the coordinates of two models be."""
        space, count = self.space, self.space.width - self._has_intercept
        if space.limits is None or space.basis[:-1, :count].shape != (count, count):
            return math.inf
        widths = (space.limits.upper - space.limits.lower)[:-1] * space.scale
        if not np.isfinite(widths).all():
            return math.inf
        lengths = column_norms(np.linalg.inv(space.basis[:-1, :count]))
        return float(lengths @ widths) / space.whitening.frame.unit

    def _checked(self, incumbent: Incumbent, batch: Batch, at: Tangents) -> Incumbent:
        """Check the loss around the highest rows, which also shows its evaluation noise."""
        highest = np.argsort(-at.values)[:CHECKED_ROWS]
        _, targets, predictions = self.split(incumbent.x, batch.select(highest))
        noise = self._loss.check(targets[:, 0], self._in_user_units(predictions), self._size)
        gains = self.space.gains
        slope = norm(at.gradients[highest[0], gains > 0] / gains[gains > 0])
        details = {**incumbent.details, "noise": noise, "slope": slope}
        return replace(incumbent, rounding=incumbent.rounding + noise, details=details)

    def _in_user_units(self, predictions: Array) -> Array:
        return self._shift + predictions[:, 0] / self.space.scale

    def _rising(self, incumbent: Incumbent, sign: float) -> tuple[float, Array] | None:
        """A tangent that rises in this direction: its depth below the incumbent, and its slope."""
        x, top = incumbent.x, incumbent.details["max_loss"]
        for move in sign * MOVES:
            parts = self._loss, self._target, move / self.space.scale, self.space.predictor(x), sign
            worst = find_worst(self.rows, partial(_slopes, *parts), 1)
            if worst.values.max() > 0:
                row = self._batch(worst.block.select(np.array([worst.values.argmax()])))
                samples, targets, predictions = self.split(x, row)
                values, slopes = self.losses(targets, predictions + move)
                slope = float(slopes[0, 0])
                depth = max(top - float(values[0]) + slope * move, 0.0) + incumbent.rounding
                if sign * slope > 0:
                    return depth, slope * samples[0] + self.space.penalty * x
        return None


def _extremes(target: int, block: Block) -> Array:
    y = block.side["target"][:, target]
    return np.array([y.min(), y.max()])


def _values(loss: Loss, target: int, block: Block, predictions: Array) -> Array:
    return loss.value(block.side["target"][:, target], predictions[:, 0])


def _slopes(
    loss: Loss, target: int, move: float, predict: Predictor, sign: float, block: Block
) -> tuple[Array, Array]:
    slopes = loss.tangent(block.side["target"][:, target], move + predict(block)[:, 0])[1]
    return sign * slopes, np.zeros(0)
