"""Smooth functions, which the sampler sees through their linearisation at an anchor."""

from collections.abc import Callable

import numpy as np

from ..bounds import DualBound, Incumbent
from ..data import Block
from ..data.arrays import Array, Matrix
from ..data.memory import require_memory
from ..native.sketches import column_products
from ..native.walks import Tangents
from ..protocols import SmoothForm
from .functions import Functions, distinct_positions
from .geometry import Geometry

# The model's worst-case error, in temperatures, at which it is built again. The paper has 1, but
# only the curvature in which the functions differ changes their softmax.
MODEL_ERROR = 2.0
MINIMISER_STEPS = 60  # at most, towards the point whose tangents give the dual bound
LONGEST_STEP = 16  # of those, in radii of the domain
RUNS = 32  # of a linearisation, between which the clock is read
SHORTEST_RUN = 2048  # functions, so that a run outweighs its call


class SmoothFunctions(Functions):
    """Proposals come from the linear model. Acceptance and steps use a batch's own tangents."""

    def __init__(self, form: SmoothForm, geometry: Geometry, stop: Callable[[], bool]) -> None:
        self._form, self._geometry, self._stop = form, geometry, stop
        self.n_rows, self.dimension = form.n_functions, len(geometry.center)
        self.groups = [np.arange(self.n_rows)]
        self.row_length = self.dimension
        require_memory(
            self.n_rows * self.dimension,
            "The stochastic oracle's table of gradients",
            "Use oracle='exact'.",
        )
        self._gradients = np.empty((self.n_rows, self.dimension))
        self._heights = np.empty(self.n_rows)
        self._linearize(geometry.center)

    @property
    def smoothness(self) -> float:
        return self._form.smoothness

    def approach(self, x: Array, temperature: float) -> None:
        distance = self._geometry.norm(x - self._anchor)
        if self.smoothness * distance * distance / 2 > MODEL_ERROR * temperature:
            self._linearize(x)

    def values(self, x: Array, positions: Array | None = None) -> Array:
        heights = self._heights if positions is None else self._heights[positions]
        return heights + Block(self._gradients, positions).products(x - self._anchor)

    def slopes(self, positions: Array) -> Matrix:
        return self._gradients[positions]

    def few_products(self, positions: Array, columns: Array, entries: Array) -> Array:
        return column_products(self._gradients, positions, columns, 0 * entries, entries)

    def tangents(self, x: Array, positions: Array) -> tuple[Tangents, Array]:
        distinct, slots = distinct_positions(positions)
        values, gradients = self._form.tangents(x, distinct)
        gradients = np.ascontiguousarray(gradients, dtype=np.float64)
        return Tangents(gradients, values - gradients @ x), slots

    def certify(
        self, keys: Array, weights: Array, x: Array, tolerance: float, incumbent: Incumbent | None
    ) -> DualBound | None:
        x = self._minimize_sum(keys, weights, x, tolerance)
        return self._form.certify_at(x, keys, weights, incumbent)

    def _linearize(self, x: Array) -> None:
        """Take every tangent at `x`. If time runs out, the rest are put level with the lowest."""
        if self.version and self._stop():
            return
        self._anchor = x.copy()
        self.version += 1
        for run in self._runs(self.n_rows):
            if (done := run.start) and self._stop():
                self._heights[done:], self._gradients[done:] = self._heights[:done].min(), 0
                return
            positions = self.groups[0][run]
            self._heights[run], self._gradients[run] = self._form.tangents(x, positions)

    def _runs(self, count: int) -> list[slice]:
        size = min(self.batch_limit, max(SHORTEST_RUN, count // RUNS))
        return [slice(first, first + size) for first in range(0, count, size)]

    def _sum(self, positions: Array, weights: Array, x: Array) -> tuple[float, Array]:
        value, gradient = 0.0, np.zeros(self.dimension)
        for run in self._runs(len(positions)):
            values, gradients = self._form.tangents(x, positions[run])
            value += float(weights[run] @ values)
            gradient += weights[run] @ gradients
        return value, gradient

    def _minimize_sum(self, positions: Array, weights: Array, x: Array, tolerance: float) -> Array:
        """A point where the weighted sum's tangent bounds its minimum to within `tolerance`.

        A tangent at a point that is merely near the minimiser loses its slope times the domain's
        radius. So take projected gradient steps, with the step sizes of Barzilai and Borwein.
        """
        geometry = self._geometry
        value, gradient = self._sum(positions, weights, x)
        best, best_bound, least = x, -np.inf, value
        curvature = self.smoothness
        for _ in range(MINIMISER_STEPS):
            bound = value - float(gradient @ x) + geometry.minimum(gradient)
            if bound > best_bound:
                best, best_bound = x, bound
            if least - best_bound <= tolerance or self._stop():
                break
            curvature = max(
                curvature, float(np.linalg.norm(gradient)) / (LONGEST_STEP * geometry.radius)
            )
            following = geometry.project(x - gradient / curvature) if curvature > 0 else x
            move = following - x
            if not move @ move > 0:
                break
            value, next_gradient = self._sum(positions, weights, following)
            curvature = float((next_gradient - gradient) @ move / (move @ move))
            x, gradient, least = following, next_gradient, min(least, value)
        return best
