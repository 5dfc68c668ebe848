"""A user's functions: called in batches, counted, checked, and remembered between passes."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..data.arrays import Array, norm, squared_norms
from ..data.polling import poll
from ..data.worst import largest
from ..tolerances import EPSILON, SQUARABLE

BATCH_ENTRIES = 2**18  # of the gradients that one call returns
BATCH_ROWS = 4096
KEPT_ENTRIES = 2**23  # gradients are remembered if they have no more entries than this
# What a user's function may be off by before that is an error: so many roundings of its terms,
# and this share of a given constant or of its change across the domain.
ROUNDINGS, LENIENCY = 256, 1e-6
UNIT_TERMS_SHARE = 1e-3  # of that change, which terms of order 1 excuse at most
OVERFLOW = 1e100  # times the first values and slopes: in a growing ball, more counts as infinite


class Evaluations:
    """The evaluation cache. It calls ``fun(x, rows)``, and checks each answer.

    Answers are held against earlier ones and the given constants, in the user's units. On the
    simplex, moves are measured in the 1-norm and gradients by their largest entry. Each function's
    last value in a pass is on record, and with given constants that puts a ceiling on it anywhere.

    Attributes
    ----------
    radius : float
        That of the domain. It may be raised between runs.
    count : int
        How many single functions were evaluated.
    steepest, sharpest : float
        The longest gradient so far, and the fastest change of one. The true constants are no less.
    curvature : float
        The fastest change of a gradient in the last short step, rounding included.
    noise : float
        The largest contradiction of convexity that rounding in `fun` could account for.
    precision : float
        The relative spacing of the coarsest type that `fun` has returned.
    """

    def __init__(
        self,
        fun: Callable[[Array, Array], Any],
        shape: tuple[int, int],
        lipschitz: float | None,
        smoothness: float | None,
        on_simplex: bool,
        may_overflow: bool,
    ) -> None:
        self._fun, (self.n, d), self.radius = fun, shape, 1.0
        self.lipschitz, self.smoothness = lipschitz, smoothness
        self.on_simplex, self._may_overflow = on_simplex, may_overflow
        self._size, n = max(1, min(BATCH_ROWS, BATCH_ENTRIES // d)), self.n
        self.count = 0
        self.steepest = self.sharpest = self.curvature = self.noise = 0.0
        self.precision = EPSILON
        self._limit = math.inf  # values above it have overflowed
        self._leaders = np.zeros(0, dtype=np.int64)
        self._last_pass: tuple[Array, Array] | None = None
        self._first: Array | None = None
        self._roamed = False
        self._points = np.zeros((0, d))
        self._point_of = np.full(n, -1)
        self._values, self._lengths = np.zeros(n), np.zeros(n)
        keeps = smoothness is not None and n * d <= KEPT_ENTRIES
        self._gradients = np.zeros((n, d)) if keeps else None
        self._last: tuple[Array, Array, Array, Array] | None = None

    def tangents(self, x: Array, rows: Array) -> tuple[Array, Array, Array]:
        """The values and gradients of these functions, and the gradients' lengths."""
        values, lengths = np.empty((2, len(rows)))
        gradients = np.empty((len(rows), len(x)))
        for run in self._runs(len(rows)):
            values[run], gradients[run], lengths[run] = self._call(x, rows[run])
        if not np.isfinite(values).all():
            return values, gradients, lengths
        if self._last is not None and np.array_equal(self._last[1], rows):
            before, _, old_values, old_gradients = self._last
            self._check_tangent(x, rows, values, old_values, old_gradients @ (x - before))
            self._check_tangent(x, rows, old_values, values, gradients @ (before - x))
            changes = self._lengths_of(gradients - old_gradients)
            distance = self._distances(x[None] - before)
            self._check_curvature(x, rows, changes, distance)
            if len(rows) and distance[0] > 0:
                self.curvature = float(changes.max()) / float(distance[0])
        self._last = x, rows, values, gradients
        return values, gradients, lengths

    def highest(self, x: Array, count: int) -> tuple[int, float, float, Array]:
        """One pass: the highest function, its value and steepness, and about `count` high ones."""
        if self._last_pass is None or not np.array_equal(x, self._last_pass[0]):
            self._last_pass = x, self._values_or_ceilings(x)
        values = self._last_pass[1]
        if self._may_overflow and math.isinf(self._limit):
            self._limit = OVERFLOW * (1 + float(np.abs(values).max()) + self.steepest)
        self._leaders, top = largest(values, count), values.argmax()
        return int(top), float(values[top]), float(self._lengths[top]), self._leaders

    def _runs(self, count: int) -> Iterator[slice]:
        return (slice(first, first + self._size) for first in range(0, count, self._size))

    def _values_or_ceilings(self, x: Array) -> Array:
        """Each function's value, or a ceiling on it that is below the highest value."""
        values, parts, top = self._begin_pass(x), [np.arange(self.n)], -math.inf
        if np.isfinite(values).all():
            # The likely winners go first, so that their values rule out as many as may be.
            first, rest = np.union1d(self._leaders, largest(values, 1)), np.argsort(-values)
            parts = [first, rest[~np.isin(rest, first)]]
        for rows in parts:
            for run in self._runs(len(rows)):
                if run.start:
                    poll()
                if len(needed := np.sort(rows[run][values[rows[run]] >= top])):
                    values[needed] = self._record(needed, values[needed])
                    top = max(top, float(values[needed].max()))
        return values

    def _begin_pass(self, x: Array) -> Array:
        """A proven ceiling on each function at `x`, which is infinite if no constant gives one."""
        ceilings = np.full(self.n, np.inf)
        if len(self._points) and (self.lipschitz is not None or self.smoothness is not None):
            distances = self._distances(x - self._points)
            for run in self._runs(self.n):
                ceilings[run] = self._ceilings(x, run, distances[self._point_of[run]])
        used = np.bincount(self._point_of + 1, minlength=len(self._points) + 1)[1:] > 0
        self._point_of = np.append(np.cumsum(used) - 1, -1)[self._point_of]
        self._points = np.vstack([self._points[used], x])
        return ceilings

    def _record(self, rows: Array, ceilings: Array) -> Array:
        """The values of one batch at the point of this pass, which go on record."""
        x = self._points[-1]
        values, gradients, lengths = self._call(x, rows)
        above = values > ceilings + self.tolerance(x, values)
        if above.any():
            raise ValueError(
                f"Function {rows[above.argmax()]} rose by more than lipschitz={self.lipschitz} "
                f"and smoothness={self.smoothness} allow. Raise them, or leave them out."
            )
        self._values[rows], self._lengths[rows] = values, lengths
        self._point_of[rows] = len(self._points) - 1
        if self._gradients is not None:
            self._gradients[rows] = gradients
        return values

    def _ceilings(self, x: Array, run: slice, distances: Array) -> Array:
        rises = np.inf if self.lipschitz is None else self.lipschitz * distances
        if self.smoothness is not None:
            linear = self._lengths[run] * distances
            if self._gradients is not None:
                moves = x - self._points[self._point_of[run]]
                linear = np.einsum("ij,ij->i", self._gradients[run], moves) + 1e-12 * linear
            rises = np.minimum(rises, linear + self.smoothness * distances * distances / 2)
        return self._values[run] + rises

    def _call(self, x: Array, rows: Array) -> tuple[Array, Array, Array]:
        answer = self._fun(x.copy(), rows.copy())
        self.count += len(rows)
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise ValueError(
                f"fun must return the pair (values, gradients), got {type(answer).__name__}."
            )
        values = self._as_array("values", answer[0], rows.shape)
        gradients = self._as_array("gradients", answer[1], (len(rows), len(x)))
        if math.isfinite(self._limit) and (overflow := values > self._limit).any():
            values = np.where(overflow, np.inf, values)
            gradients = np.where(overflow[:, None], 0.0, gradients)
        lengths = self._lengths_of(gradients)
        finite = np.minimum(values, self._limit)
        for name, part, sizes in (("value", values, finite), ("gradient", gradients, lengths)):
            if not np.isfinite(sizes).all():
                at = np.isfinite(sizes).argmin()
                raise ValueError(
                    f"fun returned {'NaN' if np.isnan(part[at]).any() else 'infinity'} in the "
                    f"{name} of function {rows[at]}, at x = {np.array2string(x, threshold=8)}. "
                    "Every function must be finite and smooth on the whole domain."
                )
        self.steepest = max(self.steepest, float(lengths.max()))
        allowed = math.inf if self.lipschitz is None else self.lipschitz * (1 + LENIENCY)
        if self.steepest > allowed and self.steepest > allowed + self._gradient_noise(x):
            raise ValueError(
                f"The gradient of function {rows[lengths.argmax()]} has norm {lengths.max():.9g}, "
                f"which contradicts lipschitz={self.lipschitz}. Raise it, or leave it out."
            )
        self._first = x if self._first is None else self._first
        self._roamed |= bool(self._distances(x[None] - self._first)[0] > self.radius / 16)
        self._check_record(x, rows, values, gradients)
        return values, gradients, lengths

    def _as_array(self, name: str, part: Any, shape: tuple[int, ...]) -> Array:
        try:
            array = part.toarray() if sp.issparse(part) else np.asarray(part)
        except ValueError as error:
            raise ValueError(f"fun must return {name} of shape {shape}: {error}") from error
        if array.shape != shape or array.dtype.kind not in "biuf":
            raise ValueError(
                f"fun must return real {name} of shape {shape}, for the {shape[0]} functions in "
                f"rows, but returned shape {array.shape} and type {array.dtype}."
            )
        if array.dtype.kind == "f":
            self.precision = max(self.precision, float(np.finfo(array.dtype).eps))
        return array.astype(np.float64, copy=False)

    def _check_record(self, x: Array, rows: Array, values: Array, gradients: Array) -> None:
        points = self._point_of[rows]
        if points.min() < 0 or not np.isfinite(values + self._values[rows]).all():
            return
        if points.min() == points.max():
            moves = self._points[points[:1]] - x
            rises = gradients @ moves[0]
        else:
            moves = self._points[points] - x
            rises = np.einsum("ij,ij->i", gradients, moves)
        self._check_tangent(x, rows, self._values[rows], values, rises)
        if self._gradients is not None:
            changes = self._lengths_of(gradients - self._gradients[rows])
            self._check_curvature(x, rows, changes, self._distances(moves))

    def _check_tangent(self, x: Array, rows: Array, far: Array, near: Array, rises: Array) -> None:
        """No tangent, which rises from `near` by this much, may end above the value `far`."""
        excess = near + rises - far
        if not excess.max(initial=0.0) > 0:
            return
        sizes = np.abs(near) + np.abs(far)
        allowed = self.tolerance(x, sizes)
        # Values from which a large term has cancelled move in steps of its last digit.
        if (excess > allowed).any() and (wrong := excess > allowed + _step(near, far)).any():
            at = wrong.argmax()
            raise ValueError(
                f"Function {rows[at]} is not convex, or its gradient does not match its values: "
                f"its tangent at one point passes {excess[at]:.3g} above its value at another."
            )
        self.noise = max(self.noise, float((excess - 4 * self.precision * sizes).max()))

    def _check_curvature(self, x: Array, rows: Array, changes: Array, distances: Array) -> None:
        rates = (changes - self._gradient_noise(x)) / np.where(distances > 0, distances, np.inf)
        self.sharpest = max(self.sharpest, float(rates.max(initial=0.0)))
        if self.smoothness is not None and self.sharpest > self.smoothness * (1 + LENIENCY):
            raise ValueError(
                f"The gradient of function {rows[rates.argmax()]} changes at a rate of "
                f"{rates.max():.6g}, which contradicts smoothness={self.smoothness}. Raise it, "
                "or leave it out."
            )

    def tolerance(self, x: Array, values: Array) -> Array:
        """What rounding could do, if `fun` subtracts terms of order 1 or expands a square at x.

        Once distant points have shown the functions' own scale, terms of order 1 excuse only a
        small part of it.
        """
        extent = self.radius + float(self._distances(x[None])[0])
        terms = np.abs(values) + (self.steepest + self.sharpest * extent) * extent
        change, unit = self.steepest * self.radius, ROUNDINGS * self.precision
        unit_terms = min(unit, UNIT_TERMS_SHARE * change) if self._roamed else unit
        return LENIENCY * change + unit * terms + unit_terms

    def _gradient_noise(self, x: Array) -> float:
        curvature = max(self.sharpest, self.smoothness or 0.0)
        terms = self.steepest + curvature * (self.radius + norm(x))
        return LENIENCY / 10 * self.steepest + ROUNDINGS * self.precision * terms

    def _distances(self, moves: Array) -> Array:
        return np.abs(moves).sum(axis=1) if self.on_simplex else _row_norms(moves)

    def _lengths_of(self, gradients: Array) -> Array:
        return np.abs(gradients).max(axis=1) if self.on_simplex else _row_norms(gradients)


def _step(near: Array, far: Array) -> float:
    """The largest power of two that divides all these values, which is infinite for zeros."""
    fractions, exponents = np.frexp(np.append(near[near != 0], far[far != 0]))
    digits = np.ldexp(np.abs(fractions), 53).astype(np.int64)
    return float(np.ldexp((digits & -digits).astype(float), exponents - 53).min(initial=np.inf))


def _row_norms(matrix: Array) -> Array:
    """For entries whose squares would overflow or underflow too."""
    with np.errstate(over="ignore", invalid="ignore"):
        squares = squared_norms(matrix)
        if SQUARABLE < squares.max(initial=1.0 if not len(squares) else 0.0) < math.inf:
            return np.sqrt(squares)
        largest = np.maximum(np.abs(matrix).max(axis=1), np.finfo(float).tiny)
        return largest * np.sqrt(squared_norms(matrix / largest[:, None]))
