"""What linear models under a smooth loss have in common."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from ..data import Block, Rows, find_worst
from ..data.arrays import EPSILON, Array, norm, squared_norms
from ..data.whitening import Whitening
from ..domain import Ball
from ..exact.sqp import Batch, Sampled, Smooth, SmoothModel, Tangents
from ..exact.sqp.ties import least_norm
from ..legacy import ROUNDING_SLACK, Monitor, tie_allowance
from ..protocols import Certificate

# The loss of each row of a block, given its shifted predictions with a column for each target.
BlockLoss: TypeAlias = Callable[[Block, Array], Array]

OVERFLOW = 1e290  # a pass reports a larger loss as this one
SCANNED_ROWS = 1024  # kept from the first point, which spares the model a pass


class LinearModel(Smooth):
    """Minimise ``max_i loss_i + alpha / 2 * |coef|^2``, in whitened coordinates.

    The answer is that objective, and `point` has a row for each target: the coefficients and
    then the intercept. Every function holds the penalty. Coordinates are stretched until the
    penalty bends none much more than the loss does. A row of a batch's data holds the sample in
    those coordinates, and then its targets.

    Attributes
    ----------
    max_loss : float
        The largest loss at `point`.
    bound : Ball
        A ball that is proven to hold a minimiser. It shrinks as the upper bound falls.
    """

    bound: Ball

    def __init__(
        self, rows: Rows, whitening: Whitening, shifts: Array, scale: float, alpha: float
    ) -> None:
        """The shifted predictions times `scale` are the ones that coordinates stand for."""
        super().__init__()
        self.rows, self.whitening, self.n_functions = rows, whitening, rows.n_rows
        self.max_loss = math.inf
        self._shifts, self._scale, self._alpha = shifts, scale, alpha
        self._basis = whitening.basis
        self._width = whitening.basis.shape[1]
        self._curvature = np.zeros(self._width)
        if alpha:
            lengths = np.array([norm(column) for column in self._basis[:-1].T])
            roots = math.sqrt(alpha) * math.sqrt(self.unit) * (whitening.frame.unit / scale)
            self._curvature = np.minimum(roots * lengths, 1e100) ** 2
        self._scanned: tuple[Array, int, Batch] | None = None
        self._interrupted: Callable[[], bool] = bool

    @abstractmethod
    def block_loss(self) -> BlockLoss:
        """The loss in the user's units, as a task that can be sent to where the rows are."""

    @abstractmethod
    def targets(self, block: Block) -> Array:
        """The last columns of a batch's data."""

    @abstractmethod
    def losses(self, targets: Array, predictions: Array) -> tuple[Array, Array]:
        """Each row's loss, and its derivatives by the predictions, in the problem's units."""

    @abstractmethod
    def bends(self, targets: Array, predictions: Array) -> Array:
        """Each row's second derivative, which is the same in every direction."""

    @abstractmethod
    def improved(self, batch: Batch) -> None:
        """Bring `bound` up to date with a new best point, where this batch is the highest."""

    @property
    def reach(self) -> float:
        return self.bound.radius

    @property
    def passes(self) -> float:
        return self.rows.passes

    def stretch(self, curvature: float) -> Array:
        """Change to coordinates that suit a loss of this curvature, and return their factors."""
        factors = np.sqrt(1 + self._curvature / curvature)
        self._basis, self._curvature = self._basis / factors, self._curvature / factors**2
        return factors

    def scan(self, x: Array, count: int) -> Batch:
        if self._scanned and count <= self._scanned[1] and np.array_equal(x, self._scanned[0]):
            batch = self._scanned[2]
            return batch.select(np.sort(np.argsort(-self.tangents(x, batch).values)[:count]))
        batch = self._consider(x, count, tie_allowance(self, 1.0))
        if self.best is x:
            self._scanned = x, count, batch
        return batch

    def start_from(self, candidates: list[Array]) -> None:
        for x in candidates:
            self.scan(x, max(SCANNED_ROWS, 4 * len(x)))

    def batch_at(self, positions: Array) -> Batch:
        self.rows.rows_read += len(positions)
        return self._batch(self.rows.random_access().select(positions))

    def split(self, x: Array, batch: Batch) -> tuple[Array, Array, Array]:
        """A batch's samples, its targets, and its predictions at `x`."""
        samples = batch.data[:, : self._width]
        return samples, batch.data[:, self._width :], samples @ self._table(x).T

    def tangents(self, x: Array, batch: Batch) -> Tangents:
        samples, targets, predictions = self.split(x, batch)
        values, slopes = self.losses(targets, predictions)
        gradients = slopes[:, :, None] * samples[:, None, :]
        if self._alpha:
            pull = self._curvature * self._table(x)
            values = values + float(pull.ravel() @ x) / 2
            gradients += pull
        return Tangents(x, values, gradients.reshape(len(batch), len(x)))

    def hessian(self, x: Array, batch: Batch, weights: Array) -> Array:
        samples, targets, predictions = self.split(x, batch)
        samples = samples * np.sqrt(weights * self.bends(targets, predictions))[:, None]
        return samples.T @ samples + np.diag(self._curvature)

    def certify(self, x: Array, keys: Array, weights: Array, value: float, slope: Array) -> None:
        # Far from the minimiser, the two terms cancel, and their rounding can outweigh the answer.
        drop = self._drop(x, slope)
        least = value - drop - 8 * EPSILON * abs(drop)
        if least / self.unit >= self.lower or not len(self.certificate.ids):
            self.lower = max(self.lower, least / self.unit)
            self.certificate = Certificate(keys, weights)

    def exact_model(self, monitor: Monitor) -> SmoothModel:
        self._interrupted = monitor.interrupted
        return SmoothModel(self, monitor)

    def sampled_form(self) -> Sampled:
        self.rows.random_access()
        batch = self.scan(self.best, SCANNED_ROWS)
        samples, targets, predictions = self.split(self.best, batch)
        bend = float(np.mean(self.bends(targets, predictions) * squared_norms(samples)))
        steepest = max(map(norm, self.tangents(self.best, batch).gradients))
        return Sampled(self, steepest, bend + float(self._curvature.max(initial=0.0)))

    def break_ties(self, batch: Batch, weights: Array) -> None:
        slack = self.upper - self.lower
        if self._alpha or not self._width or slack > ROUNDING_SLACK**2 * self.rounding:
            return
        accept = partial(self._consider, count=max(128, len(batch)), allowance=tie_allowance(self))
        least_norm(self, self._basis[:-1], batch, weights, accept, self._interrupted)

    def _drop(self, x: Array, slope: Array) -> float:
        """How far a function with this slope at `x` can fall on the way to a minimiser.

        A coordinate is held by the ball, or else by the penalty's curvature.
        """
        offset, radius = x - self.bound.center, self.bound.radius
        curvature = np.tile(self._curvature, len(self._shifts))
        held = np.abs(slope) < curvature * radius
        free = np.where(held, 0.0, slope)
        within = [float(part @ offset) + norm(part) * radius for part in (slope, free)]
        return min(within[0], within[1] + float(slope[held] / curvature[held] @ slope[held]) / 2)

    def _table(self, x: Array) -> Array:
        return x.reshape(len(self._shifts), self._width)

    def _model(self, x: Array) -> tuple[Array, Array]:
        """The coefficients, and the shifted predictions at the frame's origin."""
        model = self._table(x) @ self._basis.T
        return model[:, :-1] * (self.whitening.frame.unit / self._scale), model[:, -1] / self._scale

    def predictor(self, x: Array) -> Callable[[Block], Array]:
        """The task that maps a block to its shifted predictions."""
        return partial(_predictions, *self._model(x), self.whitening.frame.shift)

    def _consider(self, x: Array, count: int, allowance: float) -> Batch:
        """`scan`, which keeps a point unless it is worse by more than `allowance`."""
        frame, (coef, levels) = self.whitening.frame, self._model(x)
        worst = find_worst(self.rows, partial(_score, self.block_loss(), self.predictor(x)), count)
        loss = float(worst.values.max())
        loss = loss if loss < OVERFLOW else math.inf
        root = math.sqrt(self._alpha) * norm(coef)
        objective = loss + root * root / 2
        batch = self._batch(worst.block)
        if objective <= self.upper + allowance:
            self.upper, self.max_loss, self.best = objective, loss, x
            self.point = np.column_stack([coef, self._shifts + levels - coef @ frame.shift])
            terms = abs(worst.block.matrix(frame.shift)) @ np.abs(coef.T)
            terms += np.abs(coef) @ np.abs(frame.shift) + np.abs(levels) + np.abs(self._shifts)
            terms = np.hypot.reduce(terms, axis=1) * self._scale
            self._measure_rounding(batch, self._factors(worst.block) * terms)
            self.improved(batch)
        return batch

    def _measure_rounding(self, batch: Batch, terms: Array) -> None:
        """Each prediction is a sum of terms of this size, and the loss passes their error on."""
        _, targets, predictions = self.split(self.best, batch)
        values = self.losses(targets, predictions)[0]
        self.resolution = EPSILON * norm(self.best)
        if math.isfinite(self.upper):
            errors = 2 * EPSILON * terms
            ends = (self.losses(targets, predictions + s * errors[:, None]) for s in (1, -1))
            moves = np.maximum(*(np.abs(slopes).sum(axis=1) for _, slopes in ends))
            if penalty := (self.upper - self.max_loss) * self.unit:
                # The error bends the slope too, and the bound takes that over a distance at which
                # the loss would be as large as the penalty.
                high = values >= values.max() - abs(values.max()) / 2
                bends = self.bends(targets[high], predictions[high])
                moves[high] += np.sqrt(bends) * math.sqrt(2 * penalty)
            moved = float((values - values.max() + moves * errors).max()) / self.unit
            self.rounding = moved + 4 * EPSILON * (abs(self.upper) + abs(self.max_loss))

    def _factors(self, block: Block) -> Array:
        return block.side.get("factor", np.ones(len(block))) * self.whitening.factor_unit

    def _batch(self, block: Block) -> Batch:
        samples = whitened(self.whitening, self._basis, block) * self._factors(block)[:, None]
        return Batch(block.ids, np.hstack([samples, self.targets(block)]))


def whitened(whitening: Whitening, basis: Array, block: Block) -> Array:
    return block.matrix(whitening.frame.shift, whitening.frame.unit) @ basis[:-1] + basis[-1]


def _predictions(coef: Array, levels: Array, shift: Array, block: Block) -> Array:
    predictions = np.empty((len(coef), len(block)))
    for row, vector, level in zip(predictions, coef, levels, strict=True):
        np.add(block.products(vector, shift), level, out=row)
    return predictions.T


def _score(loss: BlockLoss, predict: Callable[[Block], Array], block: Block) -> tuple[Array, Array]:
    return np.clip(loss(block, predict(block)), -OVERFLOW, OVERFLOW), np.zeros(0)
