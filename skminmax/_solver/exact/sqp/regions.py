"""One quadratic step: the minimiser of the highest tangent plus a quadratic, within a region."""

import math

import numpy as np

from ...data.arrays import EPSILON, Array, norm
from ...data.memory import require_memory
from ...domain import Ball, Domain
from ...protocols import Prox
from ...qp import Interrupt, Program, solve_program
from .functions import Tangents
from .hessians import Hessian

SEARCH_LIMIT = 80  # programmes in one search for the ball's multiplier


class Region:
    """All of space. Subclasses add constraints, and keep their multipliers from step to step."""

    def __init__(self, interrupted: Interrupt) -> None:
        self._interrupted = interrupted

    def confine(self, prox: Prox | None) -> None:
        """Become the part of the domain that this call is held to."""

    def inside(self, x: Array) -> Array:
        """`x`, which is all but in the region, put right into it."""
        return x

    def along(self, slopes: Array) -> Array:
        """The part of each slope that a move within the region can feel."""
        return slopes

    def drop(self, x: Array, slope: Array) -> float:
        """How far a linear function can fall from `x`."""
        return math.inf

    def step(
        self, at: Tangents, hessian: Hessian, shift: float, weights: Array
    ) -> tuple[Array, Array]:
        """The next point under the quadratic ``hessian + shift``, and the tangents' weights."""
        offsets = at.values - at.values.max()
        move, weights = self._solve(at.gradients, offsets, len(weights), hessian, shift, weights)
        return at.x + move, weights

    def _solve(
        self, slopes: Array, offsets: Array, count: int, hessian: Hessian, shift: float, warm: Array
    ) -> tuple[Array, Array]:
        """The first `count` rows are tangents, and the others are constraints."""
        forward, backward = hessian.root(shift)
        slopes = forward(slopes)
        size = float(np.abs(slopes[offsets[:count].argmax()]).max())
        size = max(size, 1e-50 * float(np.abs(slopes).max())) or 1.0
        groups = np.where(np.arange(len(offsets)) < count, 0, -1).astype(np.int8)
        with np.errstate(over="ignore"):
            offsets = np.maximum(offsets / size / size, -1e150)
        program = Program(slopes / size, offsets, groups, np.ones(1))
        solution = solve_program(program, warm, self._interrupted)
        weights = np.maximum(solution.weights, 0.0)
        return backward(solution.point * size), weights / weights[:count].sum()


class BallRegion(Region):
    """A ball, kept to by a multiplier, so that the step follows its curved boundary exactly."""

    def __init__(self, interrupted: Interrupt, ball: Ball) -> None:
        super().__init__(interrupted)
        self._domain = self._ball = ball
        self._multiplier = 0.0

    def confine(self, prox: Prox | None) -> None:
        self._ball = ball = self._domain
        if prox is not None:
            self._ball = Ball(
                prox.anchor + prox.fraction * ball.center, prox.fraction * ball.radius
            )

    def inside(self, x: Array) -> Array:
        center, radius = self._ball.center, self._ball.radius
        length = norm(x - center)
        return x if length <= radius else center + (x - center) * (radius / length)

    def drop(self, x: Array, slope: Array) -> float:
        return float(slope @ (x - self._ball.center)) + norm(slope) * self._ball.radius

    def step(
        self, at: Tangents, hessian: Hessian, shift: float, weights: Array
    ) -> tuple[Array, Array]:
        # The logarithm of the distance from the centre falls with that of the multiplier, at a
        # rate of at most 1. Secant steps find where it is the radius's, held within a bracket.
        center, radius = self._ball.center, self._ball.radius
        low, high, multiplier, rate = -1.0, math.inf, self._multiplier, 1.0
        last: tuple[float, float] | None = None
        for _ in range(SEARCH_LIMIT):
            pulled = Tangents(at.x, at.values, at.gradients + multiplier * (at.x - center))
            x, weights = super().step(pulled, hessian, shift + multiplier, weights)
            self._multiplier = multiplier
            excess = math.log(max(norm(x - center) / radius, EPSILON))
            allowed = 1e-3 * min(norm(x - at.x) / radius, 1.0) ** 2 + 2 * EPSILON
            if abs(excess) <= allowed or (excess < 0 and not multiplier) or self._interrupted():
                break
            low, high = (multiplier, high) if excess > 0 else (low, multiplier)
            if not multiplier:
                guess = max(norm(weights @ at.gradients) / radius, shift * min(excess, 1.0))
                multiplier = min(guess, high / 8)
                continue
            if last is not None:
                rate = min((last[1] - excess) / math.log(multiplier / last[0]), 1.0)
            move = excess / max(rate, abs(excess) / max(abs(excess), 4.0))
            last, multiplier = (multiplier, excess), multiplier * math.exp(move)
            if low < 0 and move < -2:
                multiplier = 0.0
            elif not low < multiplier < high and low > 0 and high < math.inf:
                multiplier = math.sqrt(low) * math.sqrt(high)
            if not low < multiplier < high:
                break
        if self._multiplier and excess > -1e-3:
            x = center + (x - center) * math.exp(-excess)
        return self.inside(x), weights


class SimplexRegion(Region):
    """A simplex. Its faces are plain constraints, and centred slopes keep the sum as it is."""

    def __init__(self, interrupted: Interrupt, dimension: int) -> None:
        super().__init__(interrupted)
        require_memory(8 * dimension**2, f"A simplex of dimension {dimension}")
        self._faces = 1 / dimension - np.eye(dimension)
        self._multipliers = np.zeros(dimension)
        self._floor, self._total = np.zeros(dimension), 1.0

    def confine(self, prox: Prox | None) -> None:
        self._floor = 0 * self._floor if prox is None else np.maximum(prox.anchor, 0.0)
        self._total = 1.0 if prox is None else prox.fraction

    def inside(self, x: Array) -> Array:
        heights = np.maximum(x - self._floor, 0.0)
        if not heights.any():
            heights += 1.0
        return self._floor + heights * (self._total / heights.sum())

    def along(self, slopes: Array) -> Array:
        slopes = slopes - slopes[..., :1]
        return slopes - slopes.mean(axis=-1, keepdims=True)

    def drop(self, x: Array, slope: Array) -> float:
        return float((slope - slope.min()) @ (x - self._floor))

    def step(
        self, at: Tangents, hessian: Hessian, shift: float, weights: Array
    ) -> tuple[Array, Array]:
        gradients, count = self.along(at.gradients), len(weights)
        size = norm(gradients[at.values.argmax()]) or shift
        slopes = np.vstack([gradients, size * self._faces])
        offsets = np.append(at.values - at.values.max(), size * (self._floor - at.x))
        warm = np.append(weights, self._multipliers)
        move, weights = self._solve(slopes, offsets, count, hessian, shift, warm)
        self._multipliers = weights[count:]
        x = np.where(self._multipliers > 0, self._floor, at.x + self.along(move))
        return self.inside(x), weights[:count]


def region_of(domain: Domain | None, interrupted: Interrupt) -> Region:
    if domain is None:
        return Region(interrupted)
    if isinstance(domain, Ball):
        return BallRegion(interrupted, domain)
    return SimplexRegion(interrupted, domain.dimension)
