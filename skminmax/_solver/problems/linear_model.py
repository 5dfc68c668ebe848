"""What linear models under a smooth loss have in common."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from ..bounds import Bounds, Certificate, DualBound, Incumbent
from ..data import Block, Rows, find_worst
from ..data.arrays import Array, norm, squared_norms
from ..domain import Ball
from ..protocols import Smooth
from ..tangents import Batch, MeanTangent, Scales, Tangents
from ..tolerances import EPSILON, ROUNDING_SLACK, SUM_ROUNDING
from .conditioning import explain_rounding
from .extended_model import DAMPINGS, NOISE_PEAK
from .model_constraints import MOST_EXCESS
from .model_space import ModelSpace, Predictor, predictions
from .sampled import Sampled

# The loss of each row of a block, given its predictions with a column for each target.
BlockLoss: TypeAlias = Callable[[Block, Array], Array]

OVERFLOW = 1e290  # a pass reports a larger loss as this one
FIRST_ROWS = 1024  # kept from the first pass, at least
NEAR = 1e-8  # a loss that turns within this distance of a prediction is at its only minimum


class LinearModel(Smooth):
    """Minimise ``max_i loss_i + alpha / 2 * |coef|^2``, in the coordinates of `space`.

    The answer is that objective, as `predict` attains it. Every function holds the penalty. A row
    of a batch's data holds the sample in those coordinates, and then its targets. The incumbent
    has the detail "max_loss", and with constraints the dual bound has the detail "multipliers".
    """

    _first: tuple[Incumbent, Batch]
    _offset: float  # the size of what predictions are added to or taken from, in these coordinates

    def __init__(self, rows: Rows, space: ModelSpace, alpha: float) -> None:
        self.rows, self.space, self.n_functions = rows, space, rows.n_rows
        self.whitening, self.constraints, self._alpha = space.whitening, space.constraints, alpha
        # The functions' curvature besides the loss's. Only a regularised version has more.
        self._curvature, self._original = space.penalty, self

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
    def second_derivatives(self, targets: Array, predictions: Array) -> Array:
        """That of each row's loss, which is the same in every direction."""

    @abstractmethod
    def enclosure(self, incumbent: Incumbent) -> Ball:
        """A ball that is proven to hold a minimiser, with moves weighted by the space's gains."""

    def first_cuts(self) -> tuple[Incumbent, Batch]:
        return self._first

    def separate(self, x: Array, count: int) -> tuple[Incumbent, Batch]:
        first, batch = self._first
        if np.array_equal(x, first.x) and min(count, self.n_functions) <= len(batch):
            return first, batch
        return self._original._attained(x, count)

    def batch_at(self, positions: Array) -> Batch:
        return self._batch(self.rows.read(self.rows.random_access().select(positions)))

    def split(self, x: Array, batch: Batch) -> tuple[Array, Array, Array]:
        """A batch's samples, its targets, and its predictions at `x`."""
        samples, targets = np.split(batch.data, [self.space.width], axis=1)
        return samples, targets, samples @ self.space.table(x).T

    def tangents(self, x: Array, batch: Batch) -> Tangents:
        samples, targets, fitted = self.split(x, batch)
        values, slopes = self.losses(targets, fitted)
        gradients = slopes[:, :, None] * samples[:, None, :]
        if self._curvature.any():
            penalty_slope = self._curvature * self.space.table(x)
            values = values + float(penalty_slope.ravel() @ x) / 2
            gradients += penalty_slope
        steepness = np.abs(slopes).sum(axis=1)
        return Tangents(x, values, gradients.reshape(len(batch), len(x)), steepness)

    def hessian(self, x: Array, batch: Batch, weights: Array) -> Array:
        samples, targets, fitted = self.split(x, batch)
        samples = samples * np.sqrt(weights * self.second_derivatives(targets, fitted))[:, None]
        return samples.T @ samples + np.diag(self._curvature)

    def certify(self, mean: MeanTangent, incumbent: Incumbent) -> DualBound:
        space, x, ball = self.space, mean.x, self.enclosure(incumbent)
        added = ((self._curvature - space.penalty) * space.table(x)).ravel()
        value, slope, details = mean.value - float(added @ x) / 2, mean.slope - added, {}
        # The rounding of the whitened samples moves the value, and tilts the slope as well.
        noise = mean.steepness * space.whitening.noise / space.stretch
        rounding = float((np.abs(space.table(x)) @ noise).max()) + SUM_ROUNDING * float(added @ x)
        tilt = space.fall(ball.center, np.tile(noise, len(space.shifts)), ball, math.inf)
        rounding += tilt
        if space.drops_columns:  # that rounding then also decides which models the basis spans
            value -= tilt
        size, resolution = mean.steepness, 0.0
        if self.constraints is not None and mean.multipliers is not None:
            term = self.constraints.lagrangian(x, mean.multipliers)
            value, slope, size = value + term.value, slope + term.slope, size + term.size
            rounding += SUM_ROUNDING * term.size * (norm(x) + self._offset + ball.radius)
            details["multipliers"] = space.multipliers(mean.multipliers.rows / self.unit)
        fall = space.fall(x, slope, ball, ROUNDING_SLACK * EPSILON * size)
        if math.isinf(fall) and mean.multipliers is not None and mean.multipliers.rows.any():
            # An equality that does not bind can pass some rounding on to the null space.
            unbound = mean.multipliers._replace(rows=0 * mean.multipliers.rows)
            return self.certify(mean._replace(multipliers=unbound), incumbent)
        # Far from the minimiser the two terms cancel, and their rounding can outweigh the answer.
        value = max((value - fall - 4 * SUM_ROUNDING * abs(fall)) / self.unit, self.objective.floor)
        if space.whitening.is_extended:
            # The minimiser may use directions that no model in float64 can.
            blur = NOISE_PEAK * norm(space.output_noise) * ball.radius
            resolution = incumbent.details["steepness"] * blur / self.unit
        proof = Certificate(mean.keys, mean.weights)
        return DualBound(value, rounding / self.unit, proof, resolution=resolution, details=details)

    def scales(self, incumbent: Incumbent) -> Scales:
        spacing = EPSILON * (norm(incumbent.x) + self._offset)
        noise = incumbent.details.get("noise", 0.0)
        return Scales(self.enclosure(incumbent).radius, spacing, noise)

    def coordinates(self, point: Array) -> Array | None:
        return self.space.coordinates(point)

    def regularized(self, bounds: Bounds) -> Iterator[LinearModel]:
        for damping in DAMPINGS if self.space.whitening.is_extended else ():
            best, damped = bounds.best, copy.copy(self)
            weight = damping * best.details["steepness"] / (self.enclosure(best).radius or 1.0)
            damped._curvature = self.space.penalty + weight * self.space.output_noise**2
            yield damped

    def diagnose(self, bounds: Bounds) -> str:
        whitening = self.space.whitening
        terms = np.abs(bounds.best.point[:, :-1]).max(axis=0) * whitening.sizes
        offset = float(np.abs(self.space.shifts).max()) * whitening.factor_unit
        return explain_rounding(whitening, terms / whitening.frame.unit, offset)

    def ties(self, bounds: Bounds, batch: Batch, weighted: Array) -> tuple[Array, Array] | None:
        # A sample with dual weight has the same prediction at every minimiser, unless its loss is
        # flat there. So has one whose loss is the largest and at its own minimum.
        space = self.space
        if self._alpha or space.whitening.is_extended or not space.basis[:-1].any():
            return None
        samples, targets, fitted = self.split(bounds.best.x, batch)
        values, slopes = self.losses(targets, fitted)
        noise = bounds.rounding * self.unit
        flat = ROUNDING_SLACK * noise * self.second_derivatives(targets, fitted)
        before, after = (self.losses(targets, fitted + move)[1] for move in (-NEAR, NEAR))
        lowest = ((before < 0) & (after > 0)).all(axis=1) & (values >= values.max() - noise)
        fixed = samples[(weighted & (np.abs(slopes).sum(axis=1) ** 2 > flat)) | lowest]
        if len(fixed) >= space.width == np.linalg.matrix_rank(fixed, NEAR * norm(fixed)):
            return None
        each = np.eye(len(space.shifts))
        return np.kron(each, space.metric), np.kron(each, fixed)

    def sampled_form(self) -> Sampled:
        if self.constraints is not None:
            raise ValueError("The stochastic oracle takes no constraints. Use oracle='exact'.")
        self.rows.random_access()
        first, batch = self._first
        samples, targets, fitted = self.split(first.x, batch)
        curvatures = self.second_derivatives(targets, fitted) * squared_norms(samples)
        steepest = max(map(norm, self.tangents(first.x, batch).gradients))
        return Sampled(self, steepest, float(curvatures.mean() + self._curvature.max(initial=0.0)))

    def _first_pass(self, x: Array) -> tuple[Incumbent, Batch]:
        return self._attained(x, max(FIRST_ROWS, 4 * len(x)))

    def _attained(self, x: Array, count: int) -> tuple[Incumbent, Batch]:
        space, (model, exact) = self.space, self.space.model(x)
        score = partial(_score, self.block_loss(), partial(predictions, model), exact)
        worst = find_worst(self.rows, score, count)
        (loss, spoilt), batch = worst.maxima.tolist(), self._batch(worst.block)
        at = self.tangents(x, batch)
        top = at.values.argmax()
        if not (loss < OVERFLOW and at.values[top] < math.inf and space.excess(x) <= MOST_EXCESS):
            return Incumbent(math.inf, 0.0, model, x, details={"max_loss": math.inf}), batch
        root = math.sqrt(self._alpha) * norm(model[:, :-1])
        value, details = loss + root * root / 2, {"max_loss": loss, "steepness": at.steepness[top]}
        terms, mismatch = np.full(len(batch), norm(space.shifts) * space.scale + norm(x)), 0.0
        if exact is None:
            terms = abs(worst.block.matrix()) @ np.abs(model[:, :-1].T) + np.abs(model[:, -1])
            terms = np.hypot.reduce(terms + np.abs(space.shifts), axis=1) * space.scale
            # Only rounding parts the pass from the batch, which reach the value in different ways.
            mismatch = abs(float(at.values[top]) / self.unit - value)
        errors = SUM_ROUNDING * terms * self._factors(worst.block)
        rounding = max(self._rounding(x, batch, errors, root * root / 2), mismatch)
        rounding += 2 * SUM_ROUNDING * (abs(value) + abs(loss))
        # A model nearer the minimiser could bring the noisiest of these rows to the top.
        resolution = NOISE_PEAK * spoilt + float(at.steepness[top] * errors.max()) / self.unit
        incumbent = Incumbent(value, rounding, model, x, spoilt, resolution)
        return self._checked(replace(incumbent, details=details), batch, at), batch

    def _checked(self, incumbent: Incumbent, batch: Batch, at: Tangents) -> Incumbent:
        """The incumbent, with whatever else its highest functions show."""
        return incumbent

    def _rounding(self, x: Array, batch: Batch, errors: Array, penalty: float) -> float:
        """Each prediction may be off by its entry of `errors`, and the loss passes that on."""
        _, targets, fitted = self.split(x, batch)
        values = self.losses(targets, fitted)[0]
        ends = (self.losses(targets, fitted + sign * errors[:, None]) for sign in (1, -1))
        moves = np.maximum(*(np.abs(slopes).sum(axis=1) for _, slopes in ends))
        if penalty:
            # The error changes the slope too, and the bound takes that over a distance at which
            # the loss would be as large as the penalty.
            high = values >= values.max() - abs(values.max()) / 2
            curvatures = self.second_derivatives(targets[high], fitted[high])
            moves[high] += np.sqrt(curvatures) * math.sqrt(2 * penalty * self.unit)
        return float((values - values.max() + moves * errors).max()) / self.unit

    def _factors(self, block: Block) -> Array:
        return block.side.get("factor", np.ones(len(block))) * self.space.whitening.factor_unit

    def _batch(self, block: Block) -> Batch:
        samples = self.space.samples(block) * self._factors(block)[:, None]
        return Batch(block.ids, np.hstack([samples, self.targets(block)]))


def _score(
    loss: BlockLoss, predict: Predictor, exact: Predictor | None, block: Block
) -> tuple[Array, Array]:
    """The losses of the point. Summaries are its model's largest, and how far the two differ."""
    attained = np.clip(loss(block, predict(block)), -OVERFLOW, OVERFLOW)
    if exact is None:
        return attained, np.array([attained.max(), 0.0])
    losses = np.clip(loss(block, exact(block)), -OVERFLOW, OVERFLOW)
    return losses, np.array([attained.max(), np.abs(attained - losses).max()])
