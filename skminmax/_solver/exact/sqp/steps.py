"""The SQP iteration on a working set of smooth functions."""

import math
from dataclasses import replace

import numpy as np

from ...data.arrays import Array, norm
from ...tangents import Batch, Tangents
from ...tolerances import EPSILON
from .duals import Duals
from .hessians import Hessian, LearnedHessian

FIRST_STEPS, STEPS_PER_VARIABLE = 500, 50  # a cap that BFGS, at a few per variable, never nears
# Steps in a row that neither lower the value nor shrink the gap to PROGRESS of its size, after
# which rounding has taken over. There are fewer once the gap is within eps.
PATIENCE, FINISHING_PATIENCE, PROGRESS = 36, 12, 0.7
PLATEAU = 4.0  # times the noise, which is an estimate: a gap that rests below this is closed
# Shares of the predicted decrease: for a step to be taken, and for the damping to fall a lot.
ACCEPTABLE, EXCELLENT = 0.05, 0.9
DAMPING_RISE, DAMPING_FALL, FAST_DAMPING_FALL = 4.0, 3.0, 16.0
LEAST_DAMPING = 1e-280  # keeps the subproblem strictly convex where every gradient is zero
CORRECTIONS = 8  # second-order corrections of one step, at most
SEARCH_INTERVAL = 3  # one failed step in so many is followed by a line search
HALVINGS = 40  # in such a search
PROX_ACCURACY = 1e-3  # a proximal step need only be exact to this share of its own term
CLEAR_MARGIN = 16  # roundings, beyond which a step or a gradient's change teaches BFGS something
WALL = 8.0  # a rise that is steeper than this power of the step is no polynomial's


class Sqp:
    """Each step minimises the highest tangent plus the Hessian of the weighted functions.

    A Levenberg-Marquardt damping, added to that Hessian, rises when a step disappoints and falls
    when it does not. Steps go on after the value has stopped showing their effect, for as long
    as they close the gap.
    """

    def __init__(self, duals: Duals) -> None:
        self._duals, self._problem = duals, duals.problem
        self._damping = 0.0
        self._failures = 0

    def run(self, here: Tangents, batch: Batch, accuracy: float) -> Tangents:
        """Descend until the gap on this batch is `accuracy`, or can get no smaller."""
        duals, radius = self._duals, self._duals.scales.radius
        if not duals.weights.any():
            duals.weights[here.values.argmax()] = 1.0
        if not (radius > 0 and len(here.x)):
            duals.certify(here, batch)
            return here
        self._damping = max(self._damping or self._crossing(here), accuracy / radius / radius)
        least_gap, least_value, idle, closest = math.inf, math.inf, 0, here
        for _ in range(FIRST_STEPS + STEPS_PER_VARIABLE * len(here.x)):
            hessian = duals.hessian(here, batch)
            self._damping = max(self._damping, EPSILON * self._crossing(here))
            x, duals.weights = duals.solve(here, hessian, self._damping)
            gap, value = duals.certify(here, batch), self._height(here)
            finishing = gap <= duals.wanted(here)
            fell = value < least_value - duals.noise and not (finishing and least_gap < 2 * gap)
            idle = 0 if fell or gap < PROGRESS * least_gap else idle + 1
            if gap < least_gap or value < self._height(closest) - duals.noise:
                closest = here
            if not idle:
                least_gap, least_value = min(gap, least_gap), min(value, least_value)
            if gap <= max(duals.noise, accuracy, PROX_ACCURACY * duals.prox_value(here.x)):
                return here
            if idle and finishing and gap <= PLATEAU * duals.noise:
                return here
            if idle > (FINISHING_PATIENCE if finishing else PATIENCE) or duals.interrupted():
                break
            here = self._advance(here, x, batch, hessian)
            if idle == PATIENCE // 2:  # steps that are far too short would never correct BFGS
                duals.learned = LearnedHessian(len(here.x))
        if duals.prox is not None:
            duals.reweigh(closest, batch, least_gap)
            return closest
        closest = self._with_exact_zeros(closest, batch)
        duals.certify_where_stationary(closest, batch, self._damping)
        duals.reweigh(closest, batch, least_gap)
        return duals.mix_bundle(closest, batch)

    def _with_exact_zeros(self, here: Tangents, batch: Batch) -> Tangents:
        """Steps only approach a coordinate of 0, which matters if the minimum is 0 as well."""
        x = np.where(np.abs(here.x) > self._duals.scales.spacing, here.x, 0.0)
        if np.array_equal(x, here.x):
            return here
        there = self._problem.tangents(self._duals.region.inside(x), batch)
        return there if there.values.max() < here.values.max() else here

    def _advance(self, here: Tangents, x: Array, batch: Batch, hessian: Hessian) -> Tangents:
        """Try the step to `x`, adjust the damping, and return the point to go on from."""
        duals, move, height = self._duals, x - here.x, self._height(here)
        length, noise, scales = norm(move), duals.noise, duals.scales
        if length <= EPSILON * scales.spacing:
            self._damping /= FAST_DAMPING_FALL / 2
            return here
        linear = float((here.values - here.values.max() + here.gradients @ move).max())
        quadratic = float(move @ hessian.times(move)) / 2
        predicted = max(duals.prox_value(here.x) - duals.prox_value(x) - linear - quadratic, 0.0)
        there, weights = self._visit(here, x, batch, hessian), duals.weights
        there = self._correct(here.x, there, batch, height - predicted / 2 + noise)
        gain = height - self._height(there)
        if not gain + noise >= ACCEPTABLE * predicted:
            # The curvature that the model lacked, unless the step ended far beyond its range.
            missing = min(predicted - gain, 2 * DAMPING_RISE * max(predicted, noise))
            self._damping = max(DAMPING_RISE * self._damping, missing / length / length)
            duals.weights = weights
            return self._search(here, move, batch, predicted)
        holds_back = self._damping * length * scales.radius > noise / 4
        if holds_back and gain + noise >= predicted / 2:
            is_excellent = gain + noise >= EXCELLENT * predicted
            self._damping /= FAST_DAMPING_FALL if is_excellent else DAMPING_FALL
        return there

    def _correct(self, start: Array, there: Tangents, batch: Batch, goal: float) -> Tangents:
        """Second-order corrections towards the height `goal`, judged together with the step.

        Functions curve away from their tangents unequally, so a step along a curved ridge ends
        above it (the Maratos effect). The damping stays centred on `start`, so corrections go
        down and not onward.
        """
        duals = self._duals
        for _ in range(CORRECTIONS):
            excess = self._height(there) - goal
            if not 0 < excess < math.inf or duals.interrupted():
                break
            hessian, before = duals.hessian(there, batch), duals.weights
            damped = replace(there, gradients=there.gradients + self._damping * (there.x - start))
            x, duals.weights = duals.solve(damped, hessian, self._damping)
            lower = self._visit(there, x, batch, hessian)
            if not self._height(lower) < self._height(there):
                duals.weights = before
                break
            there = lower
            if self._height(there) - goal > excess / 2:
                break
        return there

    def _visit(self, here: Tangents, x: Array, batch: Batch, hessian: Hessian) -> Tangents:
        """Evaluate at `x`, and learn from the way there."""
        duals, there, move = self._duals, self._problem.tangents(x, batch), x - here.x
        is_clear = norm(move) > CLEAR_MARGIN * duals.scales.spacing
        if hessian is duals.learned and is_clear and np.isfinite(there.values).all():
            change = duals.region.along(duals.weights @ (there.gradients - here.gradients))
            size = norm(duals.weights @ np.abs(here.gradients))
            rise = float(duals.weights @ (there.values - here.values))
            # High on an exponential wall, the curvature says nothing of that down here.
            if not (rise > WALL * size * norm(move) + duals.noise and change @ move > WALL * rise):
                duals.learned.update(move, change, CLEAR_MARGIN * EPSILON * size)
        return there

    def _search(self, here: Tangents, move: Array, batch: Batch, predicted: float) -> Tangents:
        """After a step that failed, bisect for a lower point that lies past the lowest on its way.

        Where curvature sets in suddenly, as in a squared hinge, only such a point shows it.
        """
        self._failures += 1
        if self._failures < SEARCH_INTERVAL or not predicted > self._duals.noise:
            return here
        self._failures = 0
        low, high, lower, height = 0.0, 1.0, here, self._height(here)
        for _ in range(HALVINGS):
            share = (low + high) / 2
            there = self._problem.tangents(here.x + share * move, batch)
            slope = there.gradients[there.values.argmax()] + self._duals.prox_slope(there.x)
            if not self._height(there) <= height - ACCEPTABLE * share * predicted:
                high = share
            else:
                low, lower = share, there
                if slope @ move >= 0:
                    break
            if self._duals.interrupted():
                break
        return lower

    def _crossing(self, here: Tangents) -> float:
        """The curvature at which the highest function's own step would cross the domain."""
        slope = norm(here.gradients[here.values.argmax()])
        return max(slope / self._duals.scales.radius, LEAST_DAMPING)

    def _height(self, at: Tangents) -> float:
        return float(at.values.max()) + self._duals.prox_value(at.x)
