"""The model of a sum of one-sided squares: Newton steps with a line search, on stiffer sums."""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, solve_triangular

from ..data.arrays import EPSILON, Array, norm
from ..legacy import Monitor, Problem
from ..protocols import Model, Prox

Operator: TypeAlias = Callable[[Array], Array]

STEP_LENGTHS = np.append(0.0, 2.0 ** (np.arange(-20 * 32, 8 * 32) / 32))
ZOOM = np.linspace(0.0, 1.0, 513)
STIFFENING = 10.0  # from one stage to the next, at least
IDLE_STEPS = 8  # steps of a stage that gain next to nothing, after which rounding has taken over
IDLE_GAIN = 1e-11
LONG_STEP = 0.7
USUAL_STEPS = 16  # in a stage; past them solves are refined, and long steps may be zigzags
ZIGZAG_GAIN = 1e-4
NUDGES = 4
POLISHED_GAP = 1e-6  # above it, a stationary point may be far from the minimiser of a stiff sum
REFINEMENTS = 16  # of a solve whose factor has lost the softest directions to rounding


class PassAbandoned(Exception):
    """The monitor said to stop in the middle of a pass, which has changed nothing."""


@dataclass(frozen=True)
class Expansion:
    """A function to second order.

    Attributes
    ----------
    product, diagonal, hessian
        The Hessian as a product that takes a pass, its diagonal, and the matrix if it is formed.
    noise : array
        What rounding may have added to each entry of the gradient as it was summed.
    stationary : bool
        Whether rounding, that of the point included, could account for all of the gradient.
    reduced : Reduced or None
        Where no Hessian is formed, perhaps one on a subspace.
    """

    value: float
    gradient: Array
    product: Operator
    diagonal: Array
    hessian: Array | None
    noise: Array
    stationary: bool
    reduced: "Reduced | None" = None


@dataclass(frozen=True)
class Reduced:
    """An expansion on a subspace that all but holds the minimiser, and the maps to and from it."""

    expansion: Expansion
    project: Operator
    lift: Operator


class PiecewiseQuadratic(Problem):
    """A convex function with a continuous gradient, and softer relatives that lead up to it.

    At a `stiffness` below 1, no term's curvature exceeds that fraction of the largest one.
    Any pass may raise `PassAbandoned`, so the problem starts with a point and true bounds.

    Attributes
    ----------
    first_stiffness : float
        One at which Newton's method needs few steps from the domain's centre.
    polished : bool
        Set once the point is stationary and no step improves it.
    """

    first_stiffness: float
    polished: bool = False

    @abstractmethod
    def expand(self, x: Array, stiffness: float, nudge: Array | None = None) -> Expansion:
        """Read all the rows at `x`, and improve both bounds if that allows it.

        A `nudge` moves `x` by less than its digits could hold, and serves the lower bound alone.
        """

    @abstractmethod
    def slopes_along(self, x: Array, stiffness: float, step: Array, lengths: Array) -> Array:
        """Three rows, for ``t -> f(x + t * step)`` at each of these lengths: the first and the
        second derivative, and the number of kinks since the length before."""

    def without_drift(self, step: Array) -> Array:
        """`step` less its part in directions that the minimiser is known to lack."""
        return step

    @property
    def at_rounding_level(self) -> bool:
        return (self.polished and self.gap <= POLISHED_GAP) or super().at_rounding_level

    def evaluate(self, x: Array) -> None:
        self.expand(x, 1.0)


class Newton(Model):
    """Newton's method, which is exact from the first step that stays within one piece.

    Stiff terms stop each step at the first kink, so that they would be found one at a time.
    Hence the stages: a long step ends one, and the next starts with nearly the right terms.
    """

    def __init__(self, problem: PiecewiseQuadratic, monitor: Monitor) -> None:
        self._problem = problem
        self._monitor = monitor
        self._x = problem.domain.center
        self._stiffness, self._stiffening = problem.first_stiffness, STIFFENING
        with suppress(PassAbandoned):
            self._expansion = problem.expand(self._x, self._stiffness)
        self._prox: Prox | None = None
        self._steps, self._idle = 0, 0.0  # in this stage
        self._length = 0.0  # of the last step, as a multiple of Newton's
        self._arrived = False  # whether that step promised no gain

    def minimize(self, prox: Prox | None) -> Array:
        with suppress(PassAbandoned):
            if not self._monitor.interrupted():
                return self._step(prox)
        return self._x

    def refine(self, x: Array) -> bool:
        with suppress(PassAbandoned):
            return not self._monitor.interrupted() and self._move_to(x)
        return False

    def _step(self, prox: Prox | None) -> Array:
        if _key(prox) != _key(self._prox):
            self._idle = 0
        self._prox = prox
        weight = 0.0 if prox is None else prox.weight * self._stiffness
        pull = 0.0 if prox is None else weight * (self._x - prox.center)
        gradient = self._expansion.gradient + pull
        step = self._problem.without_drift(self._solve(self._expansion, -gradient, weight))
        decrease = -_dot(gradient, step)
        self._length = 0.0
        if decrease > 0:
            self._length = self._line_search(step, -decrease, _dot(weight * step, step))
        gain = decrease * (1.0 if self._length > EPSILON else self._length)
        self._arrived = not gain > EPSILON * self._expansion.value
        return self._x + self._length * step if self._length else self._x

    def _move_to(self, x: Array) -> bool:
        problem, before = self._problem, self._value()
        stuck = self._arrived or self._idle >= IDLE_STEPS
        self._x, self._steps = x, self._steps + 1
        if self._stiffness < 1 and (stuck or self._length >= LONG_STEP):
            self._stiffen(easy=self._steps == 1 and (stuck or abs(self._length - 1) < 0.02))
            self._expansion, stuck = problem.expand(x, self._stiffness), False
        else:
            self._expansion = problem.expand(x, self._stiffness)
            if not self._value() < before * (1 - IDLE_GAIN):
                # A step that a kink cuts short gains little, but brings a term into the Hessian.
                self._idle += 1 / 16 if 0 < self._length < LONG_STEP else 1
            elif self._steps > USUAL_STEPS and self._length >= LONG_STEP:
                self._idle += (self._value() > before * (1 - ZIGZAG_GAIN)) / 2
        if self._prox is not None:
            return not stuck
        stationary = self._expansion.stationary and self._stiffness == 1
        factored = self._expansion.hessian is not None or self._subspace(self._expansion)
        if problem.gap <= self._monitor.eps and not factored:
            return False  # the steps that are left would cost as many passes again
        if problem.gap <= self._monitor.eps or problem.at_rounding_level:
            return not (stuck or stationary)
        problem.polished = stuck and stationary
        if not problem.polished and self._idle <= IDLE_STEPS:
            return True
        self._sharpen_bound()
        return False

    def _sharpen_bound(self) -> None:
        """Stiff terms turn the point's rounding into large errors in the dual weights. Steps that
        are kept apart from the point take those out."""
        problem, expansion, nudge = self._problem, self._expansion, np.zeros(len(self._x))
        for _ in range(NUDGES):
            if problem.gap <= self._monitor.eps or self._monitor.interrupted():
                break
            nudge = nudge + problem.without_drift(self._solve(expansion, -expansion.gradient, 0.0))
            expansion = problem.expand(self._x, self._stiffness, nudge)

    def _stiffen(self, easy: bool) -> None:
        self._stiffening = min(self._stiffening**2, 1e100) if easy else STIFFENING
        self._stiffness *= self._stiffening
        if self._stiffness > 0.5:
            self._stiffness = 1.0
        self._steps, self._idle = 0, 0.0

    def _value(self) -> float:
        prox, value = self._prox, self._expansion.value
        if prox is None:
            return value
        offset = self._x - prox.center
        return value + _dot(prox.weight * self._stiffness * offset, offset) / 2

    def _subspace(self, expansion: Expansion) -> Reduced | None:
        """The subspace, until steps in it come to rest short of the minimiser."""
        spent = self._idle >= 2 and self._stiffness == 1 and not expansion.stationary
        return None if spent else expansion.reduced

    def _line_search(self, step: Array, slope: float, bend: float) -> float:
        """Where the derivative, which rises from `slope` and is piecewise linear, crosses zero."""
        lengths = STEP_LENGTHS
        for _ in range(6):
            slopes, bends, kinks = self._problem.slopes_along(
                self._x, self._stiffness, step, lengths
            )
            slopes = (slopes - slopes[0]) + slope + bend * lengths
            if not (at := int(np.argmax(slopes >= 0))):
                return float(lengths[-1])
            (low, high), (before, after) = lengths[at - 1 : at + 1], slopes[at - 1 : at + 1]
            length = low + (high - low) * (before / (before - after))
            # The chord stops short of a stiff kink, which the next step would then meet again.
            if after < (bends[at] + bend) * (high - length):
                length = high - after / (bends[at] + bend)
            if kinks[at] <= 1 or after * (high - low) <= -slope * low / 8:
                break
            lengths = np.append(0.0, low + (high - low) * ZOOM)
        return float(length)

    def _solve(self, expansion: Expansion, right: Array, weight: float) -> Array:
        """``(Hessian + weight)^-1 @ right``, with the unknowns scaled to a unit diagonal."""
        if reduced := self._subspace(expansion):
            return reduced.lift(self._solve(reduced.expansion, reduced.project(right), weight))
        diagonal = expansion.diagonal + weight
        scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        size = norm(scale * right) or 1.0
        right, noise = scale * right / size, scale * expansion.noise / size
        extra = weight * scale * scale + EPSILON ** (1 if expansion.hessian is None else 2)

        def product(vector: Array) -> Array:
            return scale * expansion.product(scale * vector) + extra * vector

        if expansion.hessian is None:
            goal = min(1e-2, max(self._problem.gap, 1e-12)) / 100**self._idle
            limit = 4 * len(right) + 10
            inverse = partial(_above_noise, noise)
        else:
            goal, limit = 1e-8, REFINEMENTS
            inverse = partial(_substitute, _factor(expansion.hessian, scale), noise)
            if self._idle < 2 and self._steps <= USUAL_STEPS:
                return size * scale * inverse(right)
        return size * scale * self._conjugate_gradients(product, inverse, right, goal, limit)

    def _conjugate_gradients(
        self, product: Operator, inverse: Operator, right: Array, goal: float, limit: int
    ) -> Array:
        """Shrink the squared residual by the factor `goal`, unless the monitor says to stop."""
        solution, residual, direction = np.zeros_like(right), right.copy(), inverse(right)
        size = _dot(residual, direction)
        goal *= size
        for _ in range(limit):
            if size <= goal or self._monitor.interrupted():
                break
            image = product(direction)
            bend = _dot(direction, image)
            if not bend > 0:
                break
            solution += _dot(residual, direction) / bend * direction
            residual -= _dot(residual, direction) / bend * image
            guess = inverse(residual)
            last, size = size, _dot(residual, guess)
            direction = guess + size / last * direction
        return solution


def _factor(hessian: Array, scale: Array) -> Array:
    """The lower Cholesky factor of the scaled Hessian, shifted by as little as it takes."""
    shift = 16 * EPSILON
    while True:
        scaled = hessian * scale
        scaled *= scale[:, None]
        np.fill_diagonal(scaled, 1 + shift)
        try:
            return cho_factor(scaled.T, lower=True, overwrite_a=True, check_finite=False)[0]
        except LinAlgError:
            shift *= 16


def _substitute(factor: Array, noise: Array, right: Array) -> Array:
    """Solve, but keep tiny pivots from blowing up what is left of `right` if that is noise."""
    half = solve_triangular(factor, right, lower=True, check_finite=False)
    half[np.abs(half) * factor.diagonal() <= noise] = 0.0
    return solve_triangular(factor, half, trans="T", lower=True, check_finite=False)


def _above_noise(noise: Array, right: Array) -> Array:
    return right * (np.abs(right) > noise).any()


def _key(prox: Prox | None) -> tuple[float, bytes] | None:
    return None if prox is None else (prox.weight, prox.center.tobytes())


def _dot(first: Array, second: Array) -> float:
    """Without BLAS, whose threads would spin through the next pass."""
    return float(np.einsum("i,i", first, second))
