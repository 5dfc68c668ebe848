"""The largest of a user's smooth convex functions, over a ball or the simplex."""

import math
from dataclasses import replace

import numpy as np

from ..bounds import Bounds, Certificate, DualBound, Incumbent, Objective
from ..constraints import Constraints, Multipliers
from ..data.arrays import Array, norm, stack_rows, unit_for
from ..data.rows import spread
from ..domain import Ball, Domain
from ..protocols import Smooth
from ..tangents import Batch, MeanTangent, Scales, Tangents
from ..tolerances import COARSEST_GAP, EPSILON, ROUNDING_SLACK
from .evaluations import Evaluations
from .sampled import Sampled

# A given smoothness is a worst case, which the stochastic oracle would pay for at every step. It
# steers that oracle up to this multiple of what was seen.
OVERSTATED = 16.0
PROBED_FUNCTIONS, PROBED_POINTS = 64, 4  # which show that oracle how steep and curved they get
# Rounding in the first value must be below this share of its change across the domain, or the
# first point may be stationary, and says nothing of the Lipschitz constant.
TELLING = 1e-10
# Values that sink towards 0, as exponentials do, count as 0 below this share of the first one.
VANISHED = EPSILON**4


class UserFunctions(Smooth):
    """Minimise ``max_i f_i(x)``, in coordinates that make a ball the unit ball.

    The answer that `eps` refers to is the Lipschitz constant times the radius. If no constant is
    given, the longest gradient so far stands in, which can only make the gap look larger. No
    bound rests on it. The upper bound rests on given constants where they let a pass skip rows.

    `start` is feasible, and `constraints` are the user's, without those of the simplex. A dual
    bound has the details "tangent_point", "multipliers", "radius" and "fall", which is the length
    of the Lagrangian's slope times the radius.
    """

    def __init__(
        self, functions: Evaluations, domain: Domain, start: Array, constraints: Constraints | None
    ) -> None:
        self._functions, self.n_functions, d = functions, functions.n, len(start)
        self._radius, self._given = domain.radius, constraints
        self._origin = np.zeros(d) if functions.on_simplex else domain.center
        self._domain = domain
        if functions.on_simplex:
            constraints = with_simplex(constraints, d)
        else:
            self._domain = self.ball = Ball(np.zeros(d), 1.0)
        self._limits = constraints
        x = (start - self._origin) / self._radius
        if constraints is not None:
            self.constraints = constraints.rescaled(self._origin, self._radius)
        if self._given is not None:
            self._domain = Ball(x, 2.0)
        self._floor = 0.0
        first, batch = self.separate(x, max(self.batch, 4 * d))
        self._floor = VANISHED * abs(first.value)
        if first.rounding > TELLING * self._reference > 0:
            self._probe(x, batch)
        self._first = replace(first, reference=self._reference), batch
        self.unit = unit_for(self._reference)

    @property
    def objective(self) -> Objective:
        return Objective(self._reference, floor=-math.inf, reference=self._reference)

    @property
    def domain(self) -> Domain:
        return self._domain

    @property
    def variation(self) -> float:
        return self._reference * self.unit

    @property
    def passes(self) -> float:
        return self._functions.count / self.n_functions

    @property
    def first_dual(self) -> DualBound:
        first = self._first[0]
        batch = self.batch_at(np.array([first.details["highest"]]))
        return self.certify(self.tangents(first.x, batch).highest(batch.keys), first)

    def first_cuts(self) -> tuple[Incumbent, Batch]:
        return self._first

    def separate(self, x: Array, count: int) -> tuple[Incumbent, Batch]:
        functions, point = self._functions, self._in_user_units(x)
        top, value, steepness, leaders = functions.highest(point, count)
        spacing = self._spacing(x) * self._radius
        rounding = 2 * (functions.precision * abs(value) + steepness * spacing)
        incumbent = Incumbent(
            value,
            0.0 if self._is_constant else rounding,
            point,
            x,
            # No float64 point need have a flatter tangent than this.
            resolution=functions.curvature * spacing * self._radius * math.sqrt(len(x))
            + ROUNDING_SLACK * self._floor,
            data_scale=self._reference,
            reference=self._reference,
            noise=functions.noise,
            details={"highest": top},
        )
        return incumbent, self.batch_at(leaders)

    def batch_at(self, positions: Array) -> Batch:
        return Batch(positions, np.zeros((len(positions), 0)))

    def tangents(self, x: Array, batch: Batch) -> Tangents:
        values, gradients, lengths = self._functions.tangents(self._in_user_units(x), batch.keys)
        scale = self._radius * self.unit
        return Tangents(x, values * self.unit, gradients * scale, lengths * scale)

    def certify(self, mean: MeanTangent, incumbent: Incumbent) -> DualBound:
        x, value, slope, steepness = mean.x, mean.value, mean.slope, mean.steepness
        multipliers = self._own(mean.multipliers)
        if self.constraints is not None and multipliers is not None:
            added = self.constraints.lagrangian(x, multipliers)
            value, slope, steepness = (
                value + added.value,
                slope + added.slope,
                steepness + added.size,
            )
        least = float(slope.min()) if self._functions.on_simplex else -norm(slope)
        precision = self._functions.precision
        rounding = 2 * (precision * (mean.height + steepness) + self._spacing(x) * steepness)
        details = {
            "tangent_point": self._in_user_units(x),
            "multipliers": multipliers and self._in_user_multipliers(multipliers),
            "radius": self._radius,
            "fall": norm(slope) / self.unit,
        }
        return DualBound(
            (value + (least - float(slope @ x))) / self.unit,
            0.0 if self._is_constant else rounding / self.unit,
            Certificate(mean.keys, mean.weights),
            details=details,
        )

    def scales(self, incumbent: Incumbent) -> Scales:
        functions = self._functions
        noise = functions.noise + (functions.precision - EPSILON) * abs(incumbent.value)
        noise += self._floor
        return Scales(1.0, EPSILON * (1 + norm(self._origin) / self._radius), noise * self.unit)

    def coordinates(self, point: Array) -> Array:
        return (point - self._origin) / self._radius

    def diagnose(self, bounds: Bounds) -> str:
        best, change = bounds.best, bounds.answer
        if self._functions.noise > bounds.eps * change:
            return (
                f"The values of fun contradict its gradients by up to {self._functions.noise:.3g}. "
                "Either a gradient is wrong, or large terms cancel in the values."
            )
        if ROUNDING_SLACK * self._functions.precision * abs(best.value) > COARSEST_GAP * change:
            return (
                f"The functions change by only {change:.3g} across the domain, beside values of "
                f"{best.value:.3g}. Leave out their common constant, or raise the radius."
            )
        return (
            "A function may have a kink: write an absolute value or a maximum as two functions. "
            "Or else shift the variables so that x0 is near 0, and scale them alike."
        )

    def sampled_form(self) -> Sampled:
        (first, leaders), functions = self._first, self._functions
        rows = np.union1d(leaders.keys, spread(self.n_functions, PROBED_FUNCTIONS))
        x, batch = first.x, self.batch_at(rows)
        for _ in range(PROBED_POINTS):
            at = self.tangents(x, batch)
            x = (first.x + self._lowest_point(at.gradients[at.values.argmax()])) / 2
        smoothness = functions.sharpest
        if functions.smoothness is not None:
            seen = max(functions.sharpest, functions.steepest / self._radius)
            smoothness = min(functions.smoothness, OVERSTATED * seen)
        return Sampled(self, self.variation, smoothness * self._radius * self.unit * self._radius)

    def check(self, bounds: Bounds) -> None:
        """Bounds that cross show a fault in the functions that no single answer gave away."""
        allowed = self._functions.tolerance(bounds.best.point, np.array(bounds.upper))
        if bounds.lower - bounds.upper > allowed + bounds.rounding:
            raise ValueError(
                "The functions are not convex, or contradict their gradients or the given "
                f"constants: their tangents prove a minimum of at least {bounds.lower:.9g}, and "
                f"yet one point gives {bounds.upper:.9g}."
            )

    @property
    def _reference(self) -> float:
        return max(self._functions.lipschitz or 0.0, self._functions.steepest) * self._radius

    @property
    def _is_constant(self) -> bool:
        """Whether no value can change on the domain, so that rounding parts no two bounds."""
        return not self._reference or (self._functions.on_simplex and len(self._origin) == 1)

    def _probe(self, x: Array, batch: Batch) -> None:
        """See the gradients halfway to the domain's lowest point, if that is allowed."""
        if self._given is None:
            at = self.tangents(x, batch)
            self.tangents((x + self._lowest_point(at.gradients[at.values.argmax()])) / 2, batch)

    def _lowest_point(self, slope: Array) -> Array:
        if self._functions.on_simplex:
            return (np.arange(len(slope)) == slope.argmin()).astype(float)
        return -slope / (norm(slope) or 1.0)

    def _spacing(self, x: Array) -> float:
        """The distance from `x` to the next point that the user's units can hold."""
        return EPSILON * (norm(x) + norm(self._origin / self._radius + x))

    def _in_user_units(self, x: Array) -> Array:
        """The point, which is within the bounds, and exactly on those that `x` is on."""
        point, limits, scaled = self._origin + self._radius * x, self._limits, self.constraints
        if limits is None or scaled is None:
            return point
        point = np.where(x <= scaled.lower, limits.lower, np.minimum(point, limits.upper))
        return np.where(x >= scaled.upper, limits.upper, np.maximum(point, limits.lower))

    def _own(self, multipliers: Multipliers | None) -> Multipliers | None:
        """Those of the user's constraints. The bound minimises over the simplex exactly."""
        if self._given is None or multipliers is None:
            return None
        if not self._functions.on_simplex:
            return multipliers
        rows, bounds = multipliers
        is_own = (bounds > 0) | (self._given.lower > 0)
        return Multipliers(np.append(rows[:-1], 0.0), np.where(is_own, bounds, 0.0))

    def _in_user_multipliers(self, multipliers: Multipliers) -> Multipliers:
        rows = multipliers.rows[:-1] if self._functions.on_simplex else multipliers.rows
        return Multipliers(
            *(part / self.unit / self._radius for part in (rows, multipliers.bounds))
        )


def with_simplex(constraints: Constraints | None, d: int) -> Constraints:
    """These constraints, with no entry negative, and a last row that sets the sum to 1."""
    given = constraints or Constraints.none(d)
    return replace(
        given,
        lower=np.maximum(given.lower, 0.0),
        matrix=stack_rows([given.matrix, np.ones((1, d))]),
        row_lower=np.append(given.row_lower, 1.0),
        row_upper=np.append(given.row_upper, 1.0),
    )
