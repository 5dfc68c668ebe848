"""The dual side of SQP: weights, the gap that they leave, and better ones once steps have stalled.

A mean tangent bounds the minimum only to first order in its slope. So a point can be right to
rounding level while its weights still prove little.
"""

import math
from dataclasses import replace

import numpy as np

from ...bounds import Bounds
from ...budget import Budget
from ...data.arrays import Array, norm
from ...protocols import Prox, Smooth
from ...tangents import Batch, MeanTangent, Scales, Tangents
from ...tolerances import EPSILON, SUM_ROUNDING
from .hessians import Hessian, KnownHessian, LearnedHessian
from .region import Region

ATTEMPTS = 3  # of each remedy for a gap that steps do not close
# A quadratic that is this share of the gap at the domain's edge leaves the weights all but free.
FAINT_CURVATURE = 0.01


class Duals:
    """The quadratic subproblems of one run, and the bounds that their weights prove.

    Attributes
    ----------
    weights : array
        The dual weight of each function of the batch, in the last subproblem.
    noise : float
        What rounding may have moved the highest values by.
    prox : Prox or None
        The term that the current call adds to every function.
    """

    def __init__(self, problem: Smooth, bounds: Bounds, budget: Budget) -> None:
        self.problem, self.bounds, self.interrupted = problem, bounds, budget.interrupted
        self._is_relative = budget.settings.relative or problem.objective.reference is None
        self.region = Region(problem, bounds.best.x, budget.interrupted)
        self.learned = LearnedHessian(len(bounds.best.x))
        self.weights = np.zeros(0)
        self.noise = 0.0
        self.prox: Prox | None = None

    @property
    def scales(self) -> Scales:
        return self.problem.scales(self.bounds.best)

    def hessian(self, here: Tangents, batch: Batch) -> Hessian:
        support = np.flatnonzero(self.weights)
        known = self.problem.hessian(here.x, batch.select(support), self.weights[support])
        return self.learned if known is None else KnownHessian(known)

    def solve(self, at: Tangents, hessian: Hessian, shift: float) -> tuple[Array, Array]:
        """The minimiser and the weights of one subproblem."""
        if self.prox is not None:
            at = replace(at, gradients=at.gradients + self.prox_slope(at.x))
            shift += self.prox.weight
        return self.region.step(at, hessian, shift, self.weights)

    def certify(self, here: Tangents, batch: Batch) -> float:
        """Offer the weights' bound, measure the noise, and return the batch's own gap."""
        scales, support = self.scales, np.flatnonzero(self.weights)
        mean, top = here.mean(batch.keys, self.weights), float(here.values.max())
        fall, multipliers = self._offer(mean)
        slope = norm(mean.weights @ np.abs(here.gradients[support])) + multipliers
        blur = slope * (scales.spacing + EPSILON * scales.radius) + scales.noise
        self.noise = SUM_ROUNDING * (abs(top) + self.prox_value(here.x)) + 2 * blur
        return float(mean.weights @ (top - here.values[support])) + fall

    def wanted(self, here: Tangents) -> float:
        """A gap on the batch that is well within `eps`."""
        answer = self.bounds.answer * self.problem.unit
        if self._is_relative:
            answer = min(answer, abs(float(here.values.max())))
        return self.bounds.eps * answer / 2

    def prox_slope(self, x: Array) -> Array | float:
        return 0.0 if self.prox is None else self.prox.weight * (x - self.prox.center)

    def prox_value(self, x: Array) -> float:
        prox = self.prox
        return 0.0 if prox is None else prox.weight / 2 * float(np.sum((x - prox.center) ** 2))

    def certify_where_stationary(self, here: Tangents, batch: Batch, damping: float) -> None:
        """Take the tangents where their weighted mean is least, which need not be a good point.

        Where many functions all but tie, rounding shakes the steps, and no slope vanishes.
        """
        if not self._open_gap(here):
            return
        self.weights, at = self.solve(here, self.hessian(here, batch), damping)[1], here
        for _ in range(ATTEMPTS):
            one = Tangents(at.x, np.zeros(1), self.weights[None] @ at.gradients, np.zeros(1))
            x = self.region.step(one, self.hessian(at, batch), damping, np.ones(1))[0]
            at = self.problem.tangents(x, batch)
            if not (np.isfinite(at.values).all() and self._open_gap(here)):
                return
            mean = at.mean(batch.keys, self.weights)
            if mean.value > here.values.max() + self.noise:
                return
            self._offer(mean)

    def reweigh(self, here: Tangents, batch: Batch, gap: float) -> None:
        """Where rounding blocks the last step, other weights may cancel the slope that is left."""
        for _ in range(ATTEMPTS):
            if not gap > self.noise or self.interrupted():
                return
            self.weights = self.solve(here, LearnedHessian(len(here.x)), self._faint(gap))[1]
            gap = self.certify(here, batch)

    def mix_bundle(self, here: Tangents, batch: Batch) -> Tangents:
        """Mix tangents from around `here`, which can give a slope that no float64 point has.

        The bound then needs no more of the point than that its value is right.
        """
        for _ in range(ATTEMPTS):
            if not (gap := self._open_gap(here)):
                break
            highest = np.argsort(-here.values)[: len(here.x) + 1]
            chosen = np.union1d(np.flatnonzero(self.weights), highest)
            if (bundle := self.problem.bundle(here.x, batch, chosen, self.bounds.best)) is None:
                break
            owners, below, curvature = bundle
            hessian, warm = KnownHessian(np.diag(curvature)), np.zeros(len(owners))
            warm[below.values.argmax()] = 1.0
            x, mix = self.region.step(below, hessian, self._faint(gap), warm)
            self.weights = np.bincount(owners, mix, len(batch)).astype(float)
            used, mean = np.flatnonzero(self.weights), below.mean(batch.keys[owners], mix)
            self._offer(mean._replace(keys=batch.keys[used], weights=self.weights[used]))
            there = self.problem.tangents(x, batch)
            if there.values.max() < here.values.max():
                here = there
        return here

    def _offer(self, mean: MeanTangent) -> tuple[float, float]:
        """Returns how far the mean can fall in this call, and the size of its multipliers."""
        slope, radius = self.prox_slope(mean.x), self.scales.radius
        mean, fall, multipliers = self.region.lagrangian(mean, slope, radius)
        self.bounds.offer(self.problem.certify(mean, self.bounds.best))
        return fall, multipliers

    def _open_gap(self, here: Tangents) -> float:
        """How far the proven bound is below this point, if that matters and there is time."""
        gap = float(here.values.max()) - self.bounds.lower * self.problem.unit
        matters = max(self.noise, self.wanted(here)) < gap < math.inf
        return gap if matters and not self.interrupted() else 0.0

    def _faint(self, gap: float) -> float:
        radius = self.scales.radius
        return FAINT_CURVATURE * gap / radius / radius
