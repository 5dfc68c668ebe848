"""The set that bounds and linear constraints leave: projection onto it, and steps within it.

A projection is a least-distance programme, whose dual is unbounded exactly if the set is empty.
The ray is then a Farkas certificate (Lawson and Hanson, "Solving Least Squares Problems",
chapter 23). Inequalities enter a programme only once they are violated, so they may be many.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ..constraints import Conflict, Constraints, Multipliers
from ..data.arrays import Array, Matrix, norm, scale_rows, squared_norms, to_dense
from ..data.factors import svd
from ..data.memory import require_memory
from ..qp import Interrupt, Outcome, Program, solve_program
from ..tolerances import EPSILON, SQUARABLE

# A matrix M, as the map from rows to ``rows @ M``, and the map from z to ``M @ z``.
Change: TypeAlias = tuple[Callable[[Array], Array], Callable[[Array], Array]]

ROW_ROUNDING = 8 * EPSILON  # of the sum of a row's terms: a smaller violation is none
SHORT_ROW = 64  # terms; the roundings of a longer sum of like terms add up in proportion
CLEAR_CONFLICT = 4.0  # times that rounding, which a certificate has to show
REFINEMENTS = 8  # projections of a projection, each of which gains many digits
FAR = 1e8  # in steps. Pivots that started from a row so far away would lose half their digits.
ROWS_PER_ROUND = 128  # violated inequalities that enter at once, unless the variables are more
ALL_ROWS = 8  # once one in so many is needed, the rest cost less than the rounds that find them


class Polyhedron:
    """``slopes @ x + offsets <= 0``, or ``== 0`` in the rows that are `equalities`.

    Bounds are rows too, and every row has length 1. Programmes get the orthonormal `normals` in
    place of the equalities, so redundant ones do no harm. If a point is known to be `feasible`,
    the faces move by the rounding that would leave it out.
    """

    def __init__(
        self, constraints: Constraints, interrupted: Interrupt, feasible: Array | None = None
    ) -> None:
        self._constraints, self._interrupted = constraints, interrupted
        self._lower, self._upper = constraints.lower, constraints.upper
        rows = constraints.bounds_as_rows().halfspaces()
        self.slopes, self._factors = _unit_rows(rows.slopes)
        self.offsets, self.equalities = rows.offsets * self._factors, rows.equalities
        self._owners, self._signs, self._sizes = rows.owners, rows.signs, abs(self.slopes)
        terms = (self._sizes > 0).sum(axis=1)
        self._shares = ROW_ROUNDING * np.maximum(terms / SHORT_ROW, 1.0)
        self._weights = np.zeros(len(self.offsets))  # of the inequalities, in the last step
        count, d = int(np.count_nonzero(self.equalities)), len(self._lower)
        require_memory(4 * count * d, f"A set of {count} equalities in {d} variables")
        self._left, self._values, self.normals = np.zeros((count, 0)), np.zeros(0), np.zeros((0, d))
        if count:
            equal = to_dense(self.slopes[np.flatnonzero(self.equalities)])
            left, values, right = svd(equal)
            kept = values > ROW_ROUNDING * np.sqrt(d) * values[0]
            self._left, self._values, self.normals = left[:, kept], values[kept], right[kept]
        if feasible is not None:
            nearest = self.project(feasible, feasible)
            residuals = self.residuals(feasible if nearest is None else nearest)
            self.offsets -= np.where(self.equalities, residuals, np.maximum(residuals, 0.0))
        self._whole_offsets = self.offsets

    def shrink(self, anchor: Array, fraction: float) -> None:
        """Become ``anchor + fraction * P``, where P is the set as it was built."""
        self.offsets = fraction * self._whole_offsets - self.slopes @ anchor
        self._lower = anchor + fraction * self._constraints.lower
        self._upper = anchor + fraction * self._constraints.upper

    def along(self, slopes: Array) -> Array:
        """The part of each slope that a move which keeps the equalities can feel."""
        for _ in range(2 if len(self.normals) else 0):  # the second clears the first's rounding
            slopes = slopes - slopes @ self.normals.T @ self.normals
        return slopes

    def residuals(self, x: Array) -> Array:
        return self.slopes @ x + self.offsets

    def weights(self, slope: Array) -> Array:
        """The last step's weight on each row. The equalities' cancel what they can of `slope`."""
        return self._completed(self._weights, slope)

    def multipliers(self, weights: Array) -> Multipliers:
        """Weights on these rows, as multipliers of the constraints that they came from."""
        m, d = self._constraints.matrix.shape
        merged = np.bincount(self._owners, weights * self._factors * self._signs, m + d)
        return Multipliers(merged[:m].astype(float), merged[m:].astype(float))

    def project(self, x: Array, feasible: Array | None = None) -> Array | None:
        """The nearest point that meets the bounds exactly, and the other rows to rounding.

        Returns None if it was interrupted or rounding prevailed. Unless a `feasible` point is
        known, it raises a `Conflict` if there is none.
        """
        floor: Array | float = 0.0 if feasible is None else np.abs(feasible)
        for attempt in range(REFINEMENTS):
            # An entry that is to be 0 only ever gets small beside the others.
            floor = np.maximum(floor, np.sqrt(EPSILON) * np.abs(x).max(initial=0.0))
            clipped = np.clip(x, self._lower, self._upper)
            # Rows that leave no room, as two opposite ones do, may cross by rounding. So each
            # attempt allows more of it, and moves the inequalities out by a part of that.
            allowed = self._rounding(np.maximum(np.abs(clipped), floor)) * (1 + attempt**2)
            if (self._violations(clipped) <= allowed).all():
                return clipped
            if self._interrupted():
                break
            x, weights, unreachable = self.toward(x, allowed * attempt / REFINEMENTS / 2)
            for ray in (unreachable, weights) if feasible is None else ():
                self._refute(ray, x)
        return None

    def step(
        self, x: Array, program: Program, warm: Array, change: Change, size: float
    ) -> tuple[Array, Array]:
        """Solve a programme in z, where ``x + size * M @ z`` has to stay in the set like `x`.

        Returns that point, and the weights of the programme's own rows.
        """
        residuals = np.where(self.equalities, 0.0, np.minimum(self.residuals(x), 0.0))
        move, found, weights, outcome = self._solve(
            program, warm, self._weights, change, size, residuals
        )
        if outcome is Outcome.INFEASIBLE:  # by rounding, since x itself is feasible
            return x, warm
        self._weights = weights
        return self._on_bounds(x + self.along(move), weights), found

    def toward(self, x: Array, room: Array) -> tuple[Array, Array, Array]:
        """One projection, with the inequalities moved out by `room`.

        Returns the point, the rows' weights, and the part of the equalities' residuals that no
        move changes. If the set is empty, one of the last two is a Farkas ray.
        """
        residuals, d, empty = self.residuals(x), len(x), np.zeros(0)
        unreachable = np.where(self.equalities, residuals, 0.0)
        for _ in range(2):
            unreachable[self.equalities] -= self._left @ (unreachable[self.equalities] @ self._left)
        residuals -= np.where(self.equalities, 0.0, room)
        program = Program(np.zeros((0, d)), empty, empty.astype(np.int8), empty)
        size = float(self._violations(x).max())
        move, _, weights, outcome = self._solve(
            program, empty, 0 * residuals, (np.copy, np.copy), size, residuals
        )
        if outcome is Outcome.INFEASIBLE:
            return x, self._completed(weights, np.zeros(d)), unreachable
        return self._on_bounds(x + move, weights), self._completed(weights, move), unreachable

    def _solve(
        self,
        program: Program,
        warm: Array,
        weights: Array,
        change: Change,
        size: float,
        residuals: Array,
    ) -> tuple[Array, Array, Array, Outcome]:
        """The move, the weights of the programme's rows and of ours, and the outcome."""
        forward, backward = change
        count, rank = len(warm), len(self.normals)
        levels = residuals[self.equalities] @ self._left / self._values
        held, others = np.flatnonzero(weights), np.flatnonzero(~self.equalities)
        d = len(self._lower)
        per_round = max(ROWS_PER_ROUND, 2 * d)
        while True:
            if len(others) <= min(per_round, ALL_ROWS * len(held)):
                held = others
            require_memory(
                6 * len(held) * d, f"A step under {len(held)} constraints on {d} variables"
            )
            rows = np.vstack([self.normals, to_dense(self.slopes[held])])
            rows, factors = _unit_rows(forward(rows) if len(rows) else rows)
            with np.errstate(over="ignore"):
                offsets = np.append(levels, residuals[held]) * factors / size
                start = np.append(np.zeros(rank), weights[held]) / factors / size
            start[offsets < -FAR] = 0.0
            extended = replace(
                program,
                slopes=np.vstack([program.slopes, rows]),
                offsets=np.append(program.offsets, np.maximum(offsets, -1 / SQUARABLE)),
                groups=np.append(program.groups, np.full(len(rows), -1, dtype=np.int8)),
                equalities=np.repeat([False, True, False], [count, rank, len(held)]),
            )
            found = np.append(warm, np.minimum(start, 1 / SQUARABLE))
            point, outcome = np.zeros(rows.shape[1]), Outcome.SOLVED
            if len(found):
                solution = solve_program(extended, found, self._interrupted)
                point, found, outcome = solution.point, solution.weights, solution.outcome
            move, found = backward(point * size), np.maximum(found, 0.0)
            if outcome is Outcome.SOLVED:  # an interior point has some weight on slack rows too
                found[count:][found[count:] < -(rows @ point + offsets)] = 0.0
            warm, weights = found[:count], np.zeros(len(residuals))
            weights[held] = (found[count:] * factors * size)[rank:]
            excess = residuals + self.slopes @ move
            excess[held], excess[self.equalities] = 0.0, 0.0
            violated = np.flatnonzero(excess > 0)
            if outcome is Outcome.INFEASIBLE or not len(violated) or self._interrupted():
                return move, warm, weights, outcome
            held = np.append(held, _worst(violated, excess, per_round))

    def _completed(self, weights: Array, slope: Array) -> Array:
        weights, rest = weights.copy(), self.normals @ (slope + self.slopes.T @ weights)
        weights[self.equalities] = -self._left @ (rest / self._values)
        return weights

    def _on_bounds(self, x: Array, weights: Array) -> Array:
        """`x`, with each variable that is fixed, or whose bound has weight, exactly there."""
        signs = self.multipliers(weights).bounds
        at_lower = (signs < 0) | (self._lower == self._upper)
        return np.where(signs > 0, self._upper, np.where(at_lower, self._lower, x))

    def _refute(self, weights: Array, x: Array) -> None:
        """Raise if the rows, so weighted, add up to a clear contradiction."""
        largest = np.abs(weights).max(initial=0.0)
        if not largest > 0:
            return
        # Weights that are mere rounding would put innocent rows in the message.
        for cut in (np.sqrt(EPSILON), 0.0):
            ray = np.where(np.abs(weights) > cut * largest, weights / largest, 0.0)
            allowed = CLEAR_CONFLICT * ROW_ROUNDING * np.sqrt(len(x)) * np.abs(ray).sum()
            # A point that met these rows would be about as far out as their sides.
            sizes = np.maximum(np.abs(x), np.abs(self.offsets[ray != 0]).max())
            rounding = CLEAR_CONFLICT * float(np.abs(ray) @ self._rounding(sizes))
            slope = self.slopes.T @ ray
            if norm(slope) <= allowed and ray @ self.offsets > rounding + np.abs(slope) @ np.abs(x):
                found = self.multipliers(ray)
                names = self._constraints.name(*found)
                raise Conflict(f"No point meets these constraints together: {names}.", *found)

    def _rounding(self, sizes: Array) -> Array:
        return self._shares * (self._sizes @ sizes + np.abs(self.offsets))

    def _violations(self, x: Array) -> Array:
        residuals = self.residuals(x)
        return np.where(self.equalities, np.abs(residuals), residuals)


def nearest_feasible(constraints: Constraints, x: Array, interrupted: Interrupt = bool) -> Array:
    """The Euclidean projection of `x`. It meets bounds exactly, and other rows to rounding.

    Raises a `Conflict` if no point does. If interrupted, it returns a point within the bounds.
    """
    point = Polyhedron(constraints, interrupted).project(x)
    if point is None and not interrupted():
        raise ValueError(
            "The constraints are so nearly dependent that float64 finds neither a point that "
            "meets them nor a proof that none does. Give the variables similar scales, or leave "
            "out the rows that others imply."
        )
    return np.clip(x, constraints.lower, constraints.upper) if point is None else point


def projection_multipliers(constraints: Constraints, x: Array) -> Multipliers:
    """Those of the projection of `x`. Their weighted rows separate `x` from the feasible set."""
    polyhedron = Polyhedron(constraints, bool)
    _, weights, _ = polyhedron.toward(x, np.zeros(len(polyhedron.offsets)))
    return polyhedron.multipliers(weights)


def _unit_rows(rows: Matrix) -> tuple[Matrix, Array]:
    """The rows at length 1, in place, and the factors that this took. Zero rows stay."""
    factors = np.ones(rows.shape[0])
    if len(factors):
        largest = to_dense(abs(rows).max(axis=1)).ravel()
        factors /= np.where(largest > 0, largest, 1.0)
        lengths = np.sqrt(squared_norms(scale_rows(rows, factors))) + (largest == 0)
        rows, factors = scale_rows(rows, 1 / lengths), factors / lengths
    return rows, factors


def _worst(violated: Array, excess: Array, count: int) -> Array:
    """The most violated row in each of `count` runs, since neighbours on a grid say the same."""
    if len(violated) <= count:
        return violated
    runs = np.array_split(violated, count)
    return np.array([run[excess[run].argmax()] for run in runs])
