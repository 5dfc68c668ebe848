"""The linear model whose largest loss is least, for a smooth convex loss of the user's."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..data import Block, Rows, add_parts, find_worst
from ..data.arrays import EPSILON, Array, norm
from ..data.whitening import Whitening
from ..domain import Ball
from ..exact.sqp import Batch, Bundle, Tangents
from ..legacy import ROUNDING_SLACK
from .linear_model import BlockLoss, LinearModel, whitened
from .loss import Loss

CHECKED_ROWS = 32  # of the highest, at each better point
# Where a bundle's tangents touch, in units of how far the prediction can move.
RUNGS = np.concatenate([sign * 4.0 ** -np.arange(28) for sign in (1, -1)])
BUNDLE_ENTRIES = 2**22
NO_MINIMISER = (
    "The loss does not rise in both directions on enough samples to bound the model, so its "
    "largest value may have no minimiser, and no bound can be proven. "
)


class UserLoss(LinearModel):
    """Minimise ``max_i loss(y_i, prediction_i) + alpha / 2 * |coef|^2`` for one target.

    Nothing is assumed of the loss but convexity: it may be negative, and need not be least at
    the target. So the domain has to be found. At a minimiser no loss is above the upper bound,
    which holds each prediction to an interval. If the samples with a finite interval determine
    the model, those intervals bound it. If not, the penalty has to.
    """

    constrained = True

    def __init__(
        self, rows: Rows, whitening: Whitening, target: int, alpha: float, loss: Any
    ) -> None:
        shift, scale = whitening.target_shift[target], float(whitening.target_unit[target])
        super().__init__(rows, whitening, np.array([shift]), scale, alpha)
        self.lower = -math.inf
        self._target, self._shift = target, float(shift)
        self._loss = Loss(loss, 1 / scale if whitening.spread[target] else abs(self._shift) or 1.0)
        self._bounded_at: float | None = None
        last = whitening.basis[:, -1:]
        self._has_intercept = bool(last[-1].any() and not last[:-1].any())

        flat, zero = np.zeros(self._width), np.zeros(self._width)
        if self._has_intercept:
            zero[-1] = -shift * scale / whitening.basis[-1, -1]
        sample = self._batch(rows.sample(128))
        # The largest loss is set by rare targets, which a sample can miss.
        extremes = rows.reduce_side(partial(_extremes, target), np.append)
        targets = np.append(self.split(flat, sample)[1], extremes)[:, None]
        slopes = self.losses(targets, np.zeros_like(targets))[1]
        self._stiffness = float(np.abs(slopes).max()) or 1.0
        fit = whitening.least_squares[:, target] / self.stretch(self._stiffness)
        # The prediction need not be on the scale of the target, as under a logarithmic link.
        starts = [fit, flat, zero]
        heights = [float(self.tangents(x, sample).values.max()) for x in starts]
        self._size = min(abs(heights[1]), abs(heights[2]))
        for index in np.argsort(heights, kind="stable"):
            if math.isinf(self.upper):
                self.start_from([starts[index]])
        if math.isinf(self.upper):
            raise ValueError(
                "The loss is infinite at the least-squares fit, at the median and at a "
                "prediction of 0, so there is no point to start from. Rescale y."
            )
        self._domain = self.bound
        batch = self.scan(self.best, 1)
        self._variation = norm(self.tangents(self.best, batch).gradients) * self.reach

    @property
    def domain(self) -> Ball:
        return self._domain

    @property
    def variation(self) -> float:
        return self._variation

    @property
    def data_scale(self) -> float:
        return self._size if 0 < self._size < math.inf else self._stiffness

    @property
    def answer(self) -> float:
        return abs(self.upper)

    @property
    def is_zero(self) -> bool:
        return self.answer <= ROUNDING_SLACK * self.rounding

    def is_negligible(self, eps: float) -> bool:
        near = max(self.upper, -self.lower) <= min(eps, self.whitening.perfect) * self.data_scale
        return near and self.lower <= self.rounding and self.upper >= -self.rounding

    def block_loss(self) -> BlockLoss:
        return partial(_values, self._loss, self._target, self._shift)

    def targets(self, block: Block) -> Array:
        return block.side["target"][:, [self._target]]

    def losses(self, targets: Array, predictions: Array) -> tuple[Array, Array]:
        values, slopes = self._loss.tangent(targets[:, 0], self._in_user_units(predictions))
        return values, slopes[:, None] / self._scale

    def bends(self, targets: Array, predictions: Array) -> Array:
        length = 1e-5 * (1.0 if self._bounded_at is None else min(self.reach, 1.0)) + EPSILON
        bends = self._loss.bend(
            targets[:, 0], self._in_user_units(predictions), length / self._scale
        )
        return bends / self._scale / self._scale

    def bundle(self, x: Array, batch: Batch, chosen: Array) -> Bundle | None:
        if len(chosen) * len(RUNGS) * len(x) > BUNDLE_ENTRIES:
            return None
        samples, targets, predictions = self.split(x, batch)
        farthest = self.reach * np.linalg.norm(samples[chosen], axis=1)
        owners = np.append(np.arange(len(batch)), np.repeat(chosen, len(RUNGS)))
        here = self._in_user_units(predictions)[owners]
        there = here + np.append(np.zeros(len(batch)), np.outer(farthest, RUNGS)) / self._scale
        values, slopes = self._loss.tangent(targets[owners, 0], there)
        # A tangent from far above would bring the rounding of its own height along.
        top = values[: len(batch)].max()
        useful = values <= top + 4 * self.answer + ROUNDING_SLACK * self.rounding
        useful[len(batch) :] &= (there != here)[len(batch) :]
        owners, slopes, pull = owners[useful], slopes[useful], self._curvature * x
        values = values[useful] + slopes * (here - there)[useful] + float(pull @ x) / 2
        gradients = (slopes / self._scale)[:, None] * samples[owners] + pull
        return Bundle(owners, Tangents(x, values, gradients), self._curvature)

    def improved(self, batch: Batch) -> None:
        if math.isinf(self.upper):
            return
        values = self.tangents(self.best, batch).values
        highest = batch.select(np.argsort(-values)[:CHECKED_ROWS])
        _, targets, predictions = self.split(self.best, highest)
        self.doubt = self._loss.check(targets[:, 0], self._in_user_units(predictions), self._size)
        # The pass and the batch compute this value in different ways, and only rounding parts them.
        mismatch = abs(float(values.max()) - self.upper)
        self.rounding = max(self.rounding + self.doubt, mismatch if mismatch < math.inf else 0.0)
        self.resolution += EPSILON * abs(self._shift) * self._scale
        if self._bounded_at is not None and self._bounded_at - self.upper <= self.answer:
            return
        slope = self.tangents(self.best, highest).gradients[0]
        radius = self._radius_by_intervals()
        if self._alpha and radius < math.inf:
            # The stretched coordinates add the penalty's own measure of the distance, and by
            # strong convexity its square is at most the slope times the whole distance.
            radius += norm(slope) / self._stiffness
        elif self._alpha:
            radius = self._radius_by_penalty()
        if self._bounded_at is None and not radius < math.inf:
            raise ValueError(NO_MINIMISER + self._advice())
        if self._bounded_at is None or radius < self.reach:
            self.bound = Ball(self.best, radius)
        self._bounded_at = self.upper

    def _advice(self) -> str:
        if self._alpha:
            return "The penalty does not hold the intercept: use fit_intercept=False."
        return "Set alpha > 0, or use a loss that does."

    def _in_user_units(self, predictions: Array) -> Array:
        return self._shift + predictions[:, 0] / self._scale

    def _radius_by_intervals(self) -> float:
        """The whitened distance is the root mean square of the predictions' moves."""
        level = self.upper + ROUNDING_SLACK * self.rounding
        widths = partial(
            _widths, self._loss, self._target, self._shift, self.predictor(self.best), level
        )
        squares, unbounded = self.rows.reduce(partial(_sum_widths, widths, self._scale), add_parts)
        n, error, least = self.rows.n_rows, self.whitening.error, 1.0
        if unbounded and self._width:
            task: Callable[[Block], Array] = partial(_bounded_gram, widths, self.whitening)
            least = np.linalg.eigvalsh(self.rows.reduce(task, operator.add) / n)[0] - 1e-10
        return math.sqrt(squares / n / least) * (1 + error) if least > 0 else math.inf

    def _radius_by_penalty(self) -> float:
        """A tangent plus the penalty lies below the objective, and confines the coefficients.

        With an intercept, that tangent is the mean of a rising and a falling one in which the
        intercept cancels. Each of the two then confines the intercept on one side.
        """
        count = self._width - self._has_intercept
        roots = np.sqrt(self._curvature[:count])
        found = [tangent for sign in (1, -1) if (tangent := self._steepest_tangent(sign))]
        if not roots.all() or (self._has_intercept and len(found) < 2):
            return math.inf
        depth, slope = found[0] if found else (0.0, self._curvature * self.best)
        if self._has_intercept:
            (depth, slope), (other_depth, other) = found
            share = other[-1] / (other[-1] - slope[-1])
            depth, slope = (
                share * depth + (1 - share) * other_depth,
                share * slope + (1 - share) * other,
            )
        pull = norm(slope[:count] / roots)
        length = pull + math.hypot(pull, math.sqrt(2 * depth))
        radius = length / roots.min(initial=math.inf)
        if self._has_intercept:
            moves = [(d + norm(g[:count] / roots) * length) / abs(g[-1]) for d, g in found]
            radius = math.hypot(radius, max(moves))
        return radius * (1 + self.whitening.error)

    def _steepest_tangent(self, sign: float) -> tuple[float, Array] | None:
        """A tangent that rises in this direction: its depth below the upper bound, and slope."""
        for move in sign * np.append(0.0, 4.0 ** np.arange(-2, 16)):
            shift = self._shift + move / self._scale
            score = partial(
                _slopes, self._loss, self._target, shift, self.predictor(self.best), sign
            )
            worst = find_worst(self.rows, score, 1)
            if worst.values.max() > 0:
                row = self._batch(worst.block.select(np.array([worst.values.argmax()])))
                samples, targets, predictions = self.split(self.best, row)
                values, slopes = self.losses(targets, predictions + move)
                slope = float(slopes[0, 0])
                depth = max(self.max_loss - float(values[0]) + slope * move, 0.0) + self.rounding
                if sign * slope > 0:
                    return depth, slope * samples[0] + self._curvature * self.best
        return None


def _extremes(target: int, block: Block) -> Array:
    y = block.side["target"][:, target]
    return np.array([y.min(), y.max()])


def _values(loss: Loss, target: int, shift: float, block: Block, predictions: Array) -> Array:
    return loss.value(block.side["target"][:, target], shift + predictions[:, 0])


def _slopes(
    loss: Loss, target: int, shift: float, predict: Callable, sign: float, block: Block
) -> tuple[Array, Array]:
    slopes = loss.tangent(block.side["target"][:, target], shift + predict(block)[:, 0])[1]
    return sign * slopes, np.zeros(0)


def _widths(
    loss: Loss, target: int, shift: float, predict: Callable, level: float, block: Block
) -> Array:
    """How far each prediction can move either way."""
    y, prediction = block.side["target"][:, target], shift + predict(block)[:, 0]
    return np.maximum(*(loss.distances(y, prediction, level, s) for s in (1, -1)))


def _sum_widths(widths: Callable[[Block], Array], scale: float, block: Block) -> tuple[Array, ...]:
    found = widths(block)
    return np.array(norm(found[np.isfinite(found)]) * scale) ** 2, np.array(np.isinf(found).sum())


def _bounded_gram(widths: Callable[[Block], Array], whitening: Whitening, block: Block) -> Array:
    products = np.zeros((whitening.basis.shape[1],) * 2)
    for run in block.select(np.flatnonzero(np.isfinite(widths(block)))).split(4096):
        samples = whitened(whitening, whitening.basis, run)
        products += samples.T @ samples
    return products
