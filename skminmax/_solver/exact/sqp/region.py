"""One quadratic step: the minimiser of the highest tangent plus a quadratic, within a region."""

import math
from dataclasses import replace

import numpy as np

from ...data.arrays import Array, norm
from ...domain import Ball
from ...protocols import Prox, Smooth
from ...qp import Interrupt, Program, solve_program
from ...tangents import MeanTangent, Tangents
from ...tolerances import EPSILON, SQUARABLE
from ..feasibility import Polyhedron
from .hessians import Hessian

SEARCH_LIMIT = 80  # programmes in one search for the ball's multiplier
# A step may miss the sphere by this share of its squared length, which keeps convergence fast.
SPHERE_MISS = 1e-3
LONGEST_SECANT = 4.0  # in the multiplier's logarithm, unless the distance is off by more
SLOPE_RANGE = 1e-50  # the highest tangent sets a programme's scale, unless it is this much flatter


class Region:
    """A problem's ball and constraints, with the multipliers that the last step gave them.

    The ball is no row of the programme. Its multiplier is searched for, as in a trust-region
    subproblem, so that a step follows the curved boundary exactly.
    """

    def __init__(self, problem: Smooth, feasible: Array, interrupted: Interrupt) -> None:
        self._interrupted = interrupted
        self._whole_ball = self._ball = problem.ball
        self._multiplier = 0.0
        self.polyhedron: Polyhedron | None = None
        # The feasible point that is nearest to the ball's centre.
        self._innermost = feasible if problem.ball is None else problem.ball.center
        if problem.constraints is not None:
            self.polyhedron = Polyhedron(problem.constraints, interrupted, feasible)
            self._innermost = feasible
        self._whole_innermost = self._innermost

    def confine(self, prox: Prox | None) -> None:
        """Become the part of the feasible set that this call is held to."""
        anchor, fraction = (
            (0 * self._innermost, 1.0) if prox is None else (prox.anchor, prox.fraction)
        )
        self._innermost = anchor + fraction * self._whole_innermost
        if (ball := self._whole_ball) is not None:
            self._ball = Ball(anchor + fraction * ball.center, fraction * ball.radius)
        if self.polyhedron is not None:
            self.polyhedron.shrink(anchor, fraction)

    def inside(self, x: Array, fallback: Array | None = None) -> Array:
        """`x`, which is all but in the region, put right into it, or else another point of it."""
        if self.polyhedron is not None:
            projected = self.polyhedron.project(x, self._innermost)
            if projected is None:
                return self._innermost if fallback is None else fallback
            x = projected
        ball, base = self._ball, self._innermost
        if ball is None or norm(x - ball.center) <= ball.radius * (1 + EPSILON):
            return x
        # Where the segment from the innermost point crosses the sphere.
        length, offset = norm(x - base), (base - ball.center) / ball.radius
        direction = (x - base) / (length or 1.0)
        along, room = float(direction @ offset), max(1 - float(offset @ offset), 0.0)
        return base + direction * min(ball.radius * (math.sqrt(along**2 + room) - along), length)

    def along(self, slopes: Array) -> Array:
        """The part of each slope that a move within the region can feel."""
        return slopes if self.polyhedron is None else self.polyhedron.along(slopes)

    def lagrangian(
        self, mean: MeanTangent, prox_slope: Array | float, radius: float
    ) -> tuple[MeanTangent, float, float]:
        """`mean` with the constraints' multipliers, how far it can fall, and their total size.

        The fall is that of `mean` plus the proximal term, over the region and within the
        diameter of a ball of this `radius`.
        """
        x, slope, fall, size = mean.x, mean.slope + prox_slope, 0.0, 0.0
        if (polyhedron := self.polyhedron) is not None:
            weights = polyhedron.weights(slope + self._ball_slope(x, self._multiplier))
            mean = mean._replace(multipliers=polyhedron.multipliers(weights))
            slope = slope + polyhedron.slopes.T @ weights
            fall, size = max(-float(weights @ polyhedron.residuals(x)), 0.0), norm(weights)
        free_fall = 2 * radius * norm(slope)
        if (ball := self._ball) is not None:
            free_fall = min(free_fall, float(slope @ (x - ball.center)) + norm(slope) * ball.radius)
        return mean, fall + free_fall, size

    def step(
        self, at: Tangents, hessian: Hessian, shift: float, weights: Array
    ) -> tuple[Array, Array]:
        """The next point under the quadratic ``hessian + shift``, and the tangents' weights."""
        if self._ball is None:
            x, weights = self._solve(at, hessian, shift, weights)
        else:
            x, weights = self._search(self._ball, at, hessian, shift, weights)
        return self.inside(x, at.x), weights

    def _search(
        self, ball: Ball, at: Tangents, hessian: Hessian, shift: float, weights: Array
    ) -> tuple[Array, Array]:
        # The logarithm of the distance from the centre falls with that of the multiplier, at a
        # rate of at most 1. Secant steps find where it is the radius's, held within a bracket.
        center, radius = ball.center, ball.radius
        low, high, multiplier, rate = -1.0, math.inf, self._multiplier, 1.0
        last: tuple[float, float] | None = None
        for _ in range(SEARCH_LIMIT):
            gradients = at.gradients + self._ball_slope(at.x, multiplier)
            tilted = replace(at, gradients=gradients)
            x, weights = self._solve(tilted, hessian, shift + multiplier, weights)
            self._multiplier = multiplier
            excess = math.log(max(norm(x - center) / radius, EPSILON))
            allowed = SPHERE_MISS * min(norm(x - at.x) / radius, 1.0) ** 2 + 2 * EPSILON
            if abs(excess) <= allowed or (excess < 0 and not multiplier) or self._interrupted():
                break
            low, high = (multiplier, high) if excess > 0 else (low, multiplier)
            if not multiplier:
                guess = max(norm(weights @ at.gradients) / radius, shift * min(excess, 1.0))
                multiplier = min(guess, high / 8)
                continue
            if last is not None:
                rate = min((last[1] - excess) / math.log(multiplier / last[0]), 1.0)
            move = excess / max(rate, abs(excess) / max(abs(excess), LONGEST_SECANT))
            last, multiplier = (multiplier, excess), multiplier * math.exp(move)
            if low < 0 and move < -LONGEST_SECANT / 2:
                multiplier = 0.0
            elif not low < multiplier < high and low > 0 and high < math.inf:
                multiplier = math.sqrt(low) * math.sqrt(high)
            if not low < multiplier < high:
                break
        if self._multiplier and excess > -SPHERE_MISS and self.polyhedron is None:
            x = center + (x - center) * math.exp(-excess)
        return x, weights

    def _solve(
        self, at: Tangents, hessian: Hessian, shift: float, warm: Array
    ) -> tuple[Array, Array]:
        """The step without the ball, in coordinates where the quadratic is the squared length."""
        forward, backward = root = hessian.root(shift)
        slopes = forward(self.along(at.gradients))
        size = float(np.abs(slopes[at.values.argmax()]).max())
        size = max(size, SLOPE_RANGE * float(np.abs(slopes).max())) or 1.0
        with np.errstate(over="ignore"):
            offsets = np.maximum((at.values - at.values.max()) / size / size, -1 / SQUARABLE)
        program = Program(slopes / size, offsets, np.zeros(len(warm), dtype=np.int8), np.ones(1))
        if self.polyhedron is None:
            solution = solve_program(program, warm, self._interrupted)
            x, weights = at.x + backward(solution.point * size), np.maximum(solution.weights, 0.0)
        else:
            x, weights = self.polyhedron.step(at.x, program, warm, root, size)
        return x, weights / weights.sum()

    def _ball_slope(self, x: Array, multiplier: float) -> Array | float:
        return 0.0 if self._ball is None else multiplier * (x - self._ball.center)
