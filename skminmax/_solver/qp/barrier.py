"""The bounds of a `Saddle` in the interior-point method: distances, multipliers, and a start."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data.arrays import EPSILON, Array, squared_norms
from ..native.barrier import FiniteBounds
from .saddle import Saddle

WARMTH = 0.3  # how far inside its bounds a warm start lies, relative to its error
LEAST_WARMTH = 1e-8  # relative to its variables, since a start on its bounds cannot move


@dataclass(frozen=True)
class Iterate:
    """Variables inside their box, and for each finite bound its distance and its multiplier.

    The distances are kept apart from the variables, which would round them to 0.
    """

    v: Array
    distances: Array
    multipliers: Array

    @cached_property
    def gap(self) -> float:
        return float(np.einsum("i,i", self.distances, self.multipliers))


class Barrier:
    """The finite bounds, those on x first. The KKT conditions are

        gradient = the sum of signs * multipliers, for each variable,
        distances * multipliers = 0,

    where the sign of a lower bound is 1. The primal half of an iterate is x, its distances, and the
    multipliers of w, which are the rows' slacks. The dual half is the rest.

    Attributes
    ----------
    bounded, singular : boolean arrays
        The variables that have a bound, and those with neither a bound nor curvature.
    """

    def __init__(self, saddle: Saddle) -> None:
        self._saddle = saddle
        has_lower, has_upper = np.isfinite(saddle.lower), np.isfinite(saddle.upper)
        self.bounded = has_lower | has_upper
        self.singular = ~self.bounded & (saddle.curvature == 0)
        self._owners, is_upper = np.nonzero(np.column_stack([has_lower, has_upper]))
        self._owners = np.ascontiguousarray(self._owners, np.int64)
        self._signs = 1.0 - 2.0 * is_upper
        self._bounds = np.where(is_upper, saddle.upper[self._owners], saddle.lower[self._owners])
        self._split = int(np.searchsorted(self._owners, saddle.n))
        self._loops = FiniteBounds(self._owners, self._signs, len(self.bounded), self._split)

    def diagonal(self, iterate: Iterate) -> Array:
        """What the bounds add to the diagonal of the KKT system."""
        return self._loops.quotient_sums(iterate.multipliers, iterate.distances, False)

    def right_side(self, iterate: Iterate, gradient: Array, targets: Array) -> Array:
        """That of Newton's step towards ``distances * multipliers = targets``."""
        return self._loops.quotient_sums(targets, iterate.distances, True) - gradient

    def completed(
        self, iterate: Iterate, change: Array, targets: Array
    ) -> tuple[Iterate, float, float]:
        """The step that goes with this `change` of the variables, and how far each half can go."""
        parts = iterate.distances, iterate.multipliers, change, targets
        distances, multipliers, primal, dual = self._loops.completed(*parts)
        return Iterate(change, distances, multipliers), primal, dual

    def products(self, iterate: Iterate, change: Iterate, primal: float, dual: float) -> Array:
        """Each distance times its multiplier, in what `moved` would return."""
        parts = iterate.distances, iterate.multipliers, change.distances, change.multipliers
        return self._loops.products(*parts, primal, dual)

    def moved(self, iterate: Iterate, change: Iterate, primal: float, dual: float) -> Iterate:
        """The iterate after these shares of the change's two halves."""
        return Iterate(
            _moved(iterate.v, change.v, self._saddle.n, primal, dual),
            _moved(iterate.distances, change.distances, self._split, primal, dual),
            _moved(iterate.multipliers, change.multipliers, self._split, dual, primal),
        )

    def measure(
        self, iterate: Iterate, gradient: Array, first_sizes: tuple[float, float]
    ) -> tuple[float, float, float]:
        """The duality gap, the relative residual of the equations, and the objective's size."""
        saddle, v, n = self._saddle, iterate.v, self._saddle.n
        residuals = np.abs(gradient - self._sums(self._signs * iterate.multipliers))
        infeasibility = float((residuals / self.terms(v, gradient, first_sizes)).max())
        x = v[:n]
        value = (x * (saddle.constants[:n] + saddle.curvature[:n] * x / 2)).sum()
        value -= (v[n:] * gradient[n:]).sum()
        return iterate.gap, infeasibility, abs(float(value))

    def terms(self, v: Array, gradient: Array, first_sizes: tuple[float, float]) -> Array:
        """About how large the terms of each equation are."""
        saddle = self._saddle
        x_size, w_size = np.maximum(saddle.sizes(v), math.sqrt(EPSILON) * np.array(first_sizes))
        return saddle.spread(w_size, x_size) + np.abs(saddle.constants) + np.abs(gradient) + 1e-300

    def active_sides(self, last: Iterate, iterate: Iterate) -> tuple[Array, int]:
        """-1 or 1 where a variable heads for its lower or upper bound, and how many are unclear.

        Of a distance and its multiplier, the one that goes to 0 shrinks faster (Tapia's indicator).
        """
        trend = iterate.distances / last.distances * (last.multipliers / iterate.multipliers)
        sides = -self._sums(self._signs * (trend < 1))
        return sides, int(np.count_nonzero((trend > 1 / 2) & (trend < 2)))

    def reference(self) -> Array:
        """The point of the box nearest to 0."""
        return np.clip(0.0, self._saddle.lower, self._saddle.upper)

    def likely_ratio(self, gradient: Array) -> float:
        """A guess at the size of x over that of w, from what drives each."""
        saddle, n = self._saddle, self._saddle.n
        x_size, w_size = (
            _typical(gradient[n:]),
            _typical(gradient[:n]) or _typical(saddle.upper[n:]),
        )
        if x_size and w_size:
            return x_size / w_size
        return 1 / (_typical(saddle.curvature) or 1.0)

    def cold_start(self, v: Array, ratio: float) -> Iterate:
        """An iterate near `v`, as deep inside the bounds as `v` and its gradient violate them."""
        saddle, k = self._saddle, self._split
        distances = self._signs * (v[self._owners] - self._bounds)
        pressures = self._signs * saddle.gradient(v)[self._owners]
        # A pressure of the wrong sign is no violation if the variable's other bound can take it.
        boxed = np.isfinite(saddle.upper - saddle.lower)[self._owners]
        pressures = np.where(boxed, np.abs(pressures), pressures)
        x_size, w_size = saddle.sizes(v)
        primal = _margin(np.concatenate([distances[:k], pressures[k:]]), x_size)
        dual = _margin(np.concatenate([distances[k:], pressures[:k]]), w_size)
        primal = primal or ratio * dual or ratio
        dual = dual or primal / ratio
        margins = np.minimum(saddle.spread(primal, dual), (saddle.upper - saddle.lower) / 2)
        moved = np.clip(v, saddle.lower + margins, saddle.upper - margins)
        distances = self._signs * (moved[self._owners] - self._bounds)
        distances = np.maximum(distances, margins[self._owners])
        pressures = np.maximum(self._signs * saddle.gradient(v)[self._owners], 0.0)
        least = saddle.spread(dual, primal)[self._owners]
        multipliers = pressures + least * np.minimum(1.0, 10 * margins[self._owners] / distances)
        return Iterate(moved, distances, multipliers)

    def warm_start(self, v: Array) -> Iterate:
        """An iterate near `v`, as deep inside the bounds as `v` is wrong."""
        saddle, owners = self._saddle, self._owners
        v = np.clip(v, saddle.lower, saddle.upper)
        gradient = saddle.gradient(v)
        distances = self._signs * (v[owners] - self._bounds)
        pressures = self._signs * gradient[owners]
        on_x = np.arange(len(owners)) < self._split
        x_size, w_size = (_typical(part) or 1.0 for part in np.split(v, [saddle.n]))
        sizes, others = np.where(on_x, x_size, w_size), np.where(on_x, w_size, x_size)
        # A move of a variable changes the pressures by about the length of a row or column.
        length = math.sqrt(squared_norms(saddle.matrix).sum() / max(saddle.matrix.shape)) or 1.0
        rates = sizes / (2 * length * others + saddle.curvature[owners] * sizes)
        is_unopposed = np.where(gradient > 0, v > saddle.lower, v < saddle.upper)[owners]
        error = float((np.abs(pressures) * is_unopposed * sizes).max(initial=0.0))
        product = max(WARMTH * error, LEAST_WARMTH * x_size * w_size)
        # Each distance less its multiplier is kept, and all their products are made the same.
        leads = distances - rates * pressures
        larger = (np.abs(leads) + np.sqrt(leads**2 + 4 * product * rates)) / 2
        wanted = np.where(leads > 0, larger, product * rates / larger)
        widths = (saddle.upper - saddle.lower)[owners]
        is_nearer = (distances < widths / 2) | ((distances == widths / 2) & (self._signs > 0))
        wanted = np.minimum(wanted, widths / 2)
        v = v + self._sums(self._signs * (wanted - distances) * is_nearer)
        distances = np.where(is_nearer, wanted, self._signs * (v[owners] - self._bounds))
        return Iterate(v, distances, product / distances)

    def _sums(self, values: Array) -> Array:
        """The sum of the bounds' `values` for each variable."""
        return np.bincount(self._owners, values, len(self.bounded)).astype(np.float64, copy=False)


def _moved(start: Array, change: Array, split: int, first: float, second: float) -> Array:
    result = first * change
    result[split:] = second * change[split:]
    result += start
    return result


def _typical(values: Array) -> float:
    """The median of the magnitudes that are finite and not 0, or else 0."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.partition(sizes, len(sizes) // 2)[len(sizes) // 2]) if len(sizes) else 0.0


def _margin(values: Array, size: float) -> float:
    """How far inside its bounds one half starts, given what should not be negative in it."""
    return max(-float(values.min(initial=0.0)), _typical(values) / 2, 1e-4 * size)
