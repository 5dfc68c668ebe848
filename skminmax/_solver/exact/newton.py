"""The model of a function with a piecewise constant Hessian: Newton steps with a line search."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from ..arrays import EPSILON, Array
from ..monitor import Monitor
from ..problem import Model, Problem, Prox

STEP_LENGTHS = np.array(
    [0.0, 1 / 64, 1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2, 3 / 4, 1.0, 1.5, 2.0, 4.0]
)
IDLE_STEPS = 4  # steps without a better value, after which rounding has taken over


@dataclass(frozen=True)
class Expansion:
    """A function to second order. The Hessian is a matrix, or a product and a diagonal."""

    value: float
    gradient: Array
    hessian: Array | Callable[[Array], Array]
    diagonal: Array


class PiecewiseQuadratic(Problem):
    """A convex function with a continuous gradient."""

    @abstractmethod
    def expand(self, x: Array) -> Expansion:
        """Read all the rows at `x`, and improve both bounds if that allows it."""

    @abstractmethod
    def slopes_along(self, x: Array, step: Array, lengths: Array) -> Array:
        """The derivative of ``t -> f(x + t * step)`` at each of these lengths."""

    def without_drift(self, step: Array) -> Array:
        """`step` less its part in directions that the minimiser is known to lack."""
        return step

    def evaluate(self, x: Array) -> None:
        self.expand(x)


class Newton(Model):
    """Newton's method, which is exact from the first step that stays within one piece."""

    def __init__(self, problem: PiecewiseQuadratic, monitor: Monitor) -> None:
        self._problem = problem
        self._monitor = monitor
        self._x = problem.domain.center
        self._expansion = problem.expand(self._x)
        self._prox: Prox | None = None
        self._idle = 0
        self._arrived = False

    def minimize(self, prox: Prox | None) -> Array:
        if prox is not self._prox:
            self._prox, self._idle = prox, 0
        weight = 0.0 if prox is None else prox.weight
        pull = 0.0 if prox is None else weight * (self._x - prox.center)
        gradient = self._expansion.gradient + pull
        step = self._problem.without_drift(self._solve(-gradient, weight))
        decrease = -float(gradient @ step)
        self._arrived = decrease <= EPSILON * self._expansion.value
        if not decrease > 0:
            return self._x
        if self._arrived:
            return self._x + step
        bend = float(np.sum(pull * step)), weight * float(step @ step)
        return self._x + self._line_search(step, *bend) * step

    def refine(self, x: Array) -> bool:
        before = self._expansion.value + self._penalty(self._x)
        self._x, self._expansion = x, self._problem.expand(x)
        self._idle += not self._expansion.value + self._penalty(x) < before * (1 - 16 * EPSILON)
        if self._prox is None and self._problem.is_solved(min(self._monitor.eps**3, 1e-18)):
            return False
        return not self._arrived and self._idle < IDLE_STEPS

    def _penalty(self, x: Array) -> float:
        prox = self._prox
        return 0.0 if prox is None else prox.weight / 2 * float(np.sum((x - prox.center) ** 2))

    def _line_search(self, step: Array, pull: float, bend: float) -> float:
        """Where the derivative, which is piecewise linear and rises, crosses zero."""
        lengths = STEP_LENGTHS
        for _ in range(12):
            slopes = self._problem.slopes_along(self._x, step, lengths) + pull + bend * lengths
            rising = int(np.argmax(slopes >= 0)) if (slopes >= 0).any() else len(lengths)
            if rising in (0, len(lengths)):
                return float(lengths[min(rising, len(lengths) - 1)])
            low, high = lengths[rising - 1 : rising + 1]
            before, after = slopes[rising - 1 : rising + 1]
            length = float(low + (high - low) * before / (before - after))
            if low > 0 and after <= -8 * slopes[0]:
                break
            lengths = low + (high - low) / 4 * STEP_LENGTHS
        return length

    def _solve(self, right: Array, weight: float) -> Array:
        """``(Hessian + weight)^-1 @ right``, with the unknowns scaled to a unit diagonal."""
        hessian, diagonal = self._expansion.hessian, self._expansion.diagonal + weight
        diagonal = np.where(diagonal > 0, diagonal, 1.0)
        if callable(hessian):
            return self._conjugate_gradients(lambda v: hessian(v) + weight * v, diagonal, right)
        scale = 1 / np.sqrt(diagonal)
        scaled = hessian * scale * scale[:, None]
        shift = 16 * EPSILON
        while True:
            np.fill_diagonal(scaled, 1 + shift)
            try:
                return scale * cho_solve(cho_factor(scaled, check_finite=False), scale * right)
            except LinAlgError:
                shift *= 16

    def _conjugate_gradients(
        self, product: Callable[[Array], Array], diagonal: Array, right: Array
    ) -> Array:
        """Solve only as well as the gap warrants, and stop when the monitor says so."""
        solution, residual = np.zeros_like(right), right.copy()
        direction = residual / diagonal
        size = float(residual @ direction)
        goal = size * min(1e-2, max(self._problem.gap, 1e-12))
        for _ in range(2 * len(right) + 10):
            if size <= goal or self._monitor.interrupted():
                break
            image = product(direction)
            bend = float(direction @ image)
            if not bend > 0:
                break
            solution += size / bend * direction
            residual -= size / bend * image
            last, size = size, float(residual @ (residual / diagonal))
            direction = residual / diagonal + size / last * direction
        return solution
