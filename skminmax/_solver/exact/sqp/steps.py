"""Sequential quadratic steps on a working set of smooth functions."""

import math

import numpy as np

from ...data.arrays import EPSILON, Array, norm
from ...legacy import Monitor
from ...protocols import Prox
from .functions import Batch, Smooth, Tangents
from .hessians import Hessian, KnownHessian, LearnedHessian
from .regions import region_of

PATIENCE = 12  # steps in a row that get nowhere, after which rounding has taken over
ACCEPTABLE = 0.05  # of the predicted decrease, for a step to be taken
CORRECTIONS = 8  # of one step
FAILURES = 3  # one failed step in so many is followed by a line search
REWEIGHINGS = 3
HALVINGS = 40  # in such a search


class Descent:
    """Each step minimises the highest tangent plus the Hessian of the weighted functions.

    A damping, added to that Hessian, rises when a step disappoints and falls when it does not.
    The lower bound is of first order in the weighted gradient, so steps go on after the value
    has stopped showing their effect, for as long as they close the gap.

    Attributes
    ----------
    weights : array
        The dual weight of each function of the batch, in the last step.
    noise : float
        What rounding may have moved the highest values by.
    """

    def __init__(self, problem: Smooth, monitor: Monitor) -> None:
        self._problem, self._monitor = problem, monitor
        domain = problem.domain if problem.constrained and problem.domain.radius > 0 else None
        self.region = region_of(domain, monitor.interrupted)
        self.weights = np.zeros(0)
        self.noise = 0.0
        self._learned = LearnedHessian(len(problem.best))
        self._damping = 0.0
        self._failures = 0
        self._prox: Prox | None = None

    def run(self, here: Tangents, batch: Batch, prox: Prox | None, accuracy: float) -> Tangents:
        """Descend until the gap on this batch is `accuracy`, or can get no smaller."""
        problem, self._prox = self._problem, prox
        if not self.weights.any():
            self.weights[here.values.argmax()] = 1.0
        if not (problem.reach > 0 and len(here.x)):
            self._certify(here, batch)
            return here
        steepness = self._steepness(here)
        self._damping = max(self._damping or steepness, accuracy / problem.reach**2)
        least_gap, least_value, idle, closest = math.inf, math.inf, 0, here
        for _ in range(500 + 50 * len(here.x)):
            hessian = self._hessian(here, batch)
            self._damping = max(self._damping, EPSILON * self._steepness(here))
            x, self.weights = self._step(here, hessian, self._damping)
            gap, value = self._certify(here, batch), self._height(here)
            finishing = gap <= self._monitor.eps * problem.answer * problem.unit / 2
            fell = value < least_value - self.noise and not (finishing and least_gap < 2 * gap)
            idle = 0 if fell or gap < 0.7 * least_gap else idle + 1
            if gap < least_gap or value < self._height(closest) - self.noise:
                closest = here
            if not idle:
                least_gap, least_value = min(gap, least_gap), min(value, least_value)
            if gap <= max(self.noise, accuracy, self._good_enough(here)):
                return here
            if idle > PATIENCE * (1 if finishing else 3) or self._monitor.interrupted():
                break
            here = self._advance(here, x, batch, hessian)
        if prox is not None:
            self._reweigh(closest, batch, least_gap)
            return closest
        closest = self._clear(closest, batch)
        self._settle(closest, batch)
        self._reweigh(closest, batch, least_gap)
        return self._bundle(closest, batch)

    def _clear(self, here: Tangents, batch: Batch) -> Tangents:
        """Steps only approach a coordinate of 0, which matters if the minimum is 0 as well."""
        x = np.where(np.abs(here.x) > self._problem.resolution, here.x, 0.0)
        if np.array_equal(x, here.x):
            return here
        there = self._problem.tangents(self.region.inside(x), batch)
        return there if there.values.max() < here.values.max() else here

    def _settle(self, here: Tangents, batch: Batch) -> None:
        """Take the tangents where the weighted mean is level, which need not be a good point.

        Where many functions all but tie, rounding shakes the steps, and no slope vanishes.
        """
        if not self._is_open(here):
            return
        self.weights, at = self._step(here, self._hessian(here, batch), self._damping)[1], here
        for _ in range(REWEIGHINGS):
            mean = Tangents(at.x, np.zeros(1), self.weights[None] @ at.gradients)
            x = self.region.step(mean, self._hessian(at, batch), self._damping, np.ones(1))[0]
            at = self._problem.tangents(x, batch)
            if not (np.isfinite(at.values).all() and self._is_open(here)):
                return
            if (value := float(self.weights @ at.values)) > here.values.max() + self.noise:
                return
            self._offer(x, batch, value, self.weights @ at.gradients)

    def _is_open(self, here: Tangents) -> bool:
        """Whether the proven bound is too far below this point, and there is time to raise it."""
        problem = self._problem
        gap = float(here.values.max()) - problem.lower * problem.unit
        wanted = max(self.noise, self._monitor.eps * problem.answer * problem.unit / 2)
        return wanted < gap < math.inf and not self._monitor.interrupted()

    def _offer(self, x: Array, batch: Batch, value: float, slope: Array) -> None:
        support = np.flatnonzero(self.weights)
        self._problem.certify(x, batch.keys[support], self.weights[support], value, slope)

    def _reweigh(self, here: Tangents, batch: Batch, gap: float) -> None:
        """Where rounding blocks the last step, other weights may cancel the slope that is left."""
        flat, reach = LearnedHessian(len(here.x)), self._problem.reach
        for _ in range(REWEIGHINGS):
            if not gap > self.noise or self._monitor.interrupted():
                return
            self.weights = self._step(here, flat, gap / reach / reach / 100)[1]
            gap = self._certify(here, batch)

    def _bundle(self, here: Tangents, batch: Batch) -> Tangents:
        """Mix tangents from around `here`, which can give a slope that no float64 point has.

        The bound then needs no more of the point than that its value is right.
        """
        problem = self._problem
        for _ in range(REWEIGHINGS):
            if not self._is_open(here):
                break
            gap = float(here.values.max()) - problem.lower * problem.unit
            highest = np.argsort(-here.values)[: len(here.x) + 1]
            bundle = problem.bundle(here.x, batch, np.union1d(self.weights.nonzero()[0], highest))
            if bundle is None:
                break
            below, shift = bundle.tangents, gap / problem.reach / problem.reach / 100
            hessian, warm = KnownHessian(np.diag(bundle.curvature)), np.zeros(len(bundle.owners))
            warm[below.values.argmax()] = 1.0
            x, mix = self.region.step(below, hessian, shift, warm)
            self.weights = np.bincount(bundle.owners, mix, len(batch)).astype(float)
            self._offer(here.x, batch, float(mix @ below.values), mix @ below.gradients)
            there = problem.tangents(x, batch)
            if there.values.max() < here.values.max():
                here = there
        return here

    def _advance(self, here: Tangents, x: Array, batch: Batch, hessian: Hessian) -> Tangents:
        """Try the step to `x`, adjust the damping, and return the point to go on from."""
        move, height = x - here.x, self._height(here)
        length = norm(move)
        if length <= EPSILON * self._problem.resolution:
            self._damping /= 8
            return here
        linear = float((here.values - here.values.max() + here.gradients @ move).max())
        bend = float(move @ hessian.times(move)) / 2
        predicted = max(self._penalty(here.x) - self._penalty(x) - linear - bend, 0.0)
        there, weights = self._visit(here, x, batch, hessian), self.weights
        there = self._correct(here.x, there, batch, height - predicted / 2 + self.noise)
        gain = height - self._height(there)
        if not gain + self.noise >= ACCEPTABLE * predicted:
            missing = min(predicted - gain, 8 * max(predicted, self.noise))
            self._damping = max(4 * self._damping, missing / length / length)
            self.weights = weights
            return self._search(here, move, batch, predicted)
        holds_back = self._damping * length * self._problem.reach > self.noise / 4
        if holds_back and gain + self.noise >= predicted / 2:
            self._damping /= 16 if gain + self.noise >= 0.9 * predicted else 3
        return there

    def _correct(self, start: Array, there: Tangents, batch: Batch, goal: float) -> Tangents:
        """Further steps towards the height `goal`, which are judged together with the first.

        Functions bend away from their tangents unequally, so a step along a curved ridge ends
        above it. The damping still pulls towards `start`, so these steps go down and not onward.
        """
        for _ in range(CORRECTIONS):
            excess = self._height(there) - goal
            if not 0 < excess < math.inf or self._monitor.interrupted():
                break
            hessian = self._hessian(there, batch)
            gradients = there.gradients + self._damping * (there.x - start)
            x, weights = self._step(
                Tangents(there.x, there.values, gradients), hessian, self._damping
            )
            self.weights, before = weights, self.weights
            lower = self._visit(there, x, batch, hessian)
            if not self._height(lower) < self._height(there):
                self.weights = before
                break
            there = lower
            if self._height(there) - goal > excess / 2:
                break
        return there

    def _visit(self, here: Tangents, x: Array, batch: Batch, hessian: Hessian) -> Tangents:
        """Evaluate at `x`, and learn from the way there."""
        there, move = self._problem.tangents(x, batch), x - here.x
        if hessian is self._learned and norm(move) > 16 * self._problem.resolution:
            change = self.region.along(self.weights @ (there.gradients - here.gradients))
            noise = 16 * EPSILON * norm(self.weights @ np.abs(here.gradients))
            self._learned.learn(move, change, noise)
        return there

    def _search(self, here: Tangents, move: Array, batch: Batch, predicted: float) -> Tangents:
        """After a step that failed, bisect for a lower point that lies past the lowest on its way.

        Where curvature sets in suddenly, as in a squared hinge, only such a point shows it.
        """
        self._failures += 1
        if self._failures < FAILURES or not predicted > self.noise:
            return here
        self._failures = 0
        low, high, lower, height = 0.0, 1.0, here, self._height(here)
        for _ in range(HALVINGS):
            share = (low + high) / 2
            there = self._problem.tangents(here.x + share * move, batch)
            slope = there.gradients[there.values.argmax()] + self._pull(there.x)
            if not self._height(there) <= height - ACCEPTABLE * share * predicted:
                high = share
            else:
                low, lower = share, there
                if slope @ move >= 0:
                    break
            if self._monitor.interrupted():
                break
        return lower

    def _step(self, at: Tangents, hessian: Hessian, shift: float) -> tuple[Array, Array]:
        if self._prox is not None:
            at = Tangents(at.x, at.values, at.gradients + self._pull(at.x))
            shift += self._prox.weight
        return self.region.step(at, hessian, shift, self.weights)

    def _certify(self, here: Tangents, batch: Batch) -> float:
        """Offer the weights to the problem, measure the noise, and return the batch's own gap."""
        problem, support = self._problem, np.flatnonzero(self.weights)
        weights = self.weights[support] / self.weights[support].sum()
        values, gradients = here.values[support], here.gradients[support]
        slope, top = weights @ gradients, float(here.values.max())
        slack = float(weights @ (top - values))
        problem.certify(here.x, batch.keys[support], weights, top - slack, slope)
        blur = problem.resolution + EPSILON * problem.reach
        size = abs(top) + self._penalty(here.x)
        self.noise = 2 * (EPSILON * size + norm(weights @ np.abs(gradients)) * blur + problem.doubt)
        slope = slope + self._pull(here.x)
        return slack + min(self.region.drop(here.x, slope), 2 * problem.reach * norm(slope))

    def _hessian(self, here: Tangents, batch: Batch) -> Hessian:
        support = np.flatnonzero(self.weights)
        known = self._problem.hessian(here.x, batch.select(support), self.weights[support])
        return self._learned if known is None else KnownHessian(known)

    def _steepness(self, here: Tangents) -> float:
        """The curvature at which the highest function's own step would cross the domain."""
        slope = norm(here.gradients[here.values.argmax()])
        return max(slope / self._problem.reach, 1e-280)

    def _good_enough(self, here: Tangents) -> float:
        """A proximal step need only be exact in proportion to its length."""
        return 1e-3 * self._penalty(here.x)

    def _height(self, at: Tangents) -> float:
        return float(at.values.max()) + self._penalty(at.x)

    def _pull(self, x: Array) -> Array | float:
        return 0.0 if self._prox is None else self._prox.weight * (x - self._prox.center)

    def _penalty(self, x: Array) -> float:
        prox = self._prox
        return 0.0 if prox is None else prox.weight / 2 * float(np.sum((x - prox.center) ** 2))
