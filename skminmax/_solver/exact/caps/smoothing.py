"""Newton's method on hinges that are rounded off within a band, which narrows call by call.

It serves while the band holds too many terms to solve on: a pass sums them into one quadratic. If
very many terms tie at their kink, it finishes the solve alone, since the minimiser is then linear
in the band's width and the dual weights no longer change.

Madsen and Nielsen, "A finite smoothing algorithm for linear l1 estimation" (SIAM J. Optim., 1993).
"""

from typing import NamedTuple

import numpy as np

from ...data.arrays import Array
from ...data.band import Band, slopes_along, smooth
from ...qp import Cholesky
from ...tolerances import EPSILON
from .search import Search
from .steps import constrained_step, term_hessian

# A point is central once Newton's decrement is this share of the gap that the rounding-off causes.
CENTRAL = 0.5
MOST_STEPS = 40  # in one call
# The damping is a share of the curvature that the hinges have on average. It matters only in
# directions that no term of the band sees.
FIRST_DAMPING, LEAST_DAMPING = 1e-3, 1e-12
SUFFICIENT_DECREASE = 0.1  # of what the quadratic promises
LENGTHS = np.append(0.0, 2.0 ** np.array([-12, -9, -7, -5, -4, -3, -2, -1, 0]))


class Step(NamedTuple):
    """Newton's step, what it promises to gain, and how the minimiser moves with the width."""

    step: Array
    decrement: float
    path: Array


class Smoothing:
    """The point and the band's width, with the quadratic that the last pass found there."""

    def __init__(self, search: Search, x: Array, width: float) -> None:
        self._search = search
        self._damping = FIRST_DAMPING
        self._searches_line = False
        self._multipliers: Array | None = None
        self.move_to(x, width)

    @property
    def value(self) -> float:
        """The function at `x`, rounded off."""
        return self._search.penalty(self.x) + self.found.smoothed

    @property
    def bias(self) -> float:
        """The duality gap that is left at the minimiser of the rounded function."""
        return max(self.found.loss - float(self.found.sums.values[:-1].sum()), 0.0)

    @property
    def mass(self) -> float:
        """The sum of the dual weights."""
        return 1.0 if self._search.terms.threshold else float(self.found.sums.masses.sum())

    def move_to(self, x: Array, width: float) -> None:
        """Read the rows at this point and width, and offer both bounds."""
        search, band = self._search, Band(x, width)
        self.x, self.width = x, width
        self.found = found = smooth(search.rows, search.terms, band)
        self._step: Step | None = None
        # The band may show columns that the sample lacks.
        search.scaling = np.maximum(search.scaling, found.moments.diagonal()[:-1] / search.capacity)
        if not search.is_sample:
            search.offer_point(x, found.loss, found.exposure)
            search.offer_weights(x, found.sums, band, None, self._multipliers)
            search.budget.record()

    def newton(self) -> Step:
        if self._step is None:
            damping = self._damping * self.mass / self._search.spread
            self._step = self.damped_step(damping)
        return self._step

    def damped_step(self, damping: float) -> Step:
        """The minimiser of the quadratic plus ``damping / 2 * scaling @ step**2``."""
        search, found, width = self._search, self.found, self.width
        gradient = self.gradient()
        hessian = found.moments[:-1, :-1] / (2 * width)
        if search.terms.curved:
            hessian[: search.n_free, : search.n_free] += term_hessian(found.second, search.n_free)
        diagonal = hessian.diagonal() + search.problem.curvature + damping * search.scaling
        diagonal = np.where(diagonal > 0, diagonal, 1.0)
        noise = 16 * EPSILON
        while True:
            np.fill_diagonal(hessian, diagonal * (1 + noise))
            factor = Cholesky.of(hessian.copy().T, search.budget.interrupted)
            if factor is not None:
                break
            if noise > 1 or search.budget.interrupted():
                return Step(0 * gradient, 0.0, 0 * gradient)
            noise *= 64
        width_derivative = -found.moments[:-1, -1] / (2 * width) / width
        step, path = -factor.solve(gradient), -factor.solve(width_derivative)
        if search.problem.halfspaces is not None:
            held = constrained_step(search, Band(self.x, width), factor, step, path)
            step, path, self._multipliers = held
        return Step(step, -float(gradient @ step), path)

    def gradient(self) -> Array:
        return self._search.penalty_gradient(self.x) + self.found.sums.slopes[:-1].sum(axis=0)

    def is_central(self, share: float = CENTRAL) -> bool:
        return self.newton().decrement <= max(share * self.bias, EPSILON**1.5 * abs(self.value))

    def center(self, share: float = CENTRAL) -> bool:
        """Take steps until the decrement is this share of the bias, and say if it came to that."""
        search = self._search
        for _ in range(MOST_STEPS):
            is_done = search.budget.interrupted() or (share > 0 and search.bounds.status())
            if is_done or self.is_central(share):
                return True
            step, decrement, _ = self.newton()
            before = self.value
            self._advance(step, self.width, before - SUFFICIENT_DECREASE * decrement / 2)
            if self.value >= before and self.newton().decrement > decrement / 2:
                return decrement <= 64 * EPSILON * abs(before)
        return False

    def narrow(self, factor: float) -> None:
        """Follow the path of minimisers to a width that is smaller by this factor."""
        width = self.width / factor
        self._advance(self.predicted(width) - self.x, width, self.value + self.bias)

    def predicted(self, width: float) -> Array:
        step, _, path = self.newton()
        return self.x + step + (width - self.width) * path

    def _advance(self, step: Array, width: float, enough: float) -> None:
        """Take the whole step if the value then is low enough, and else the best part of it."""
        x = self.x
        if not self._searches_line:
            self.move_to(x + step, width)
            if self.value <= enough + 16 * EPSILON * abs(enough):
                self._damping = max(self._damping / 10, LEAST_DAMPING)
                return
        length = self._best_length(Band(x, width), step)
        self._searches_line = length < 0.7
        if length < 0.25 and width == self.width:
            self._damping = self._damping * min(max(0.5 / max(length, 1e-9), 4), 100)
        elif length > 0.7:
            self._damping = max(self._damping / 10, LEAST_DAMPING)
        self.move_to(x + length * step, width)

    def _best_length(self, band: Band, step: Array) -> float:
        search, scale = self._search, 1.0
        slope = float(search.penalty_gradient(band.anchor) @ step)
        curvature = float((search.problem.curvature * step * step).sum())
        while scale > EPSILON:
            slopes = slopes_along(search.rows, search.terms, band, scale * step, LENGTHS) / scale
            slopes += slope + curvature * scale * LENGTHS
            if slopes[0] >= 0 or slopes[-1] <= 0:
                return scale * float(slopes[0] < 0)
            if slopes[1] <= 0:
                return scale * float(np.interp(0.0, np.maximum.accumulate(slopes), LENGTHS))
            scale *= LENGTHS[1]
        return 0.0
