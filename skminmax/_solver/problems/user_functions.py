"""The largest of a user's smooth convex functions, over a ball or the simplex."""

import math
import time

import numpy as np

from ..data.arrays import EPSILON, Array, norm, unit_for
from ..data.rows import spread
from ..data.worst import largest
from ..domain import Ball, Domain, Simplex
from ..exact.sqp import Batch, Sampled, Smooth, SmoothModel, Tangents
from ..legacy import Monitor
from ..protocols import Certificate
from .evaluations import Ledger

# A given smoothness is a worst case, which the stochastic oracle would pay for at every step. It
# steers that oracle up to this multiple of what was seen.
OVERSTATED = 16.0


class UserFunctions(Smooth):
    """Minimise ``max_i f_i(x)``, in coordinates that make a ball the unit ball.

    The answer that `eps` refers to is the Lipschitz constant times the radius. If no constant is
    given, the longest gradient so far stands in, which can only make the gap look larger. No
    bound rests on it. The upper bound rests on given constants where they let a pass skip rows.

    Attributes
    ----------
    tangent_point : array
        Where the certificate's tangents are taken, in the user's units.
    """

    constrained = True

    def __init__(
        self, ledger: Ledger, domain: Domain, start: Array, deadline: float | None = None
    ) -> None:
        super().__init__()
        self.ledger, self.n_functions, self.lower = ledger, ledger.n, -math.inf
        self._deadline, self._radius = deadline, domain.radius
        self._on_simplex = isinstance(domain, Simplex)
        self._origin = np.zeros(len(start)) if self._on_simplex else start
        self._domain = domain if self._on_simplex else Ball(np.zeros(len(start)), 1.0)
        self.resolution = EPSILON * (1 + norm(self._origin) / self._radius)
        self.tangent_point = start
        self._scanned: tuple[Array, Array] | None = None
        self._leaders = np.zeros(0, dtype=np.int64)
        self.evaluate(start - self._origin)
        self.unit = unit_for(self.answer)
        # Any one tangent is a certificate, so there is a bound however early the run ends.
        self._certify_highest()

    @property
    def domain(self) -> Domain:
        return self._domain

    @property
    def answer(self) -> float:
        return max(self.ledger.lipschitz or 0.0, self.ledger.steepest) * self._radius

    @property
    def variation(self) -> float:
        return self.answer * self.unit

    @property
    def data_scale(self) -> float:
        return self.answer

    @property
    def passes(self) -> float:
        return self.ledger.evaluations / self.n_functions

    @property
    def is_zero(self) -> bool:
        return self.answer == 0

    def is_negligible(self, eps: float) -> bool:
        return False

    @property
    def at_rounding_level(self) -> bool:
        # A contradiction too small to raise an error must not pass for convergence either.
        credible = self.ledger.doubt <= 1e-4 * self.answer + 64 * self._plain_rounding()
        return credible and super().at_rounding_level

    def scan(self, x: Array, count: int) -> Batch:
        if self._scanned is None or not np.array_equal(x, self._scanned[0]):
            point = self._in_user_units(x)
            values = self._highest_values(point)
            if values is None:
                return self.batch_at(self._leaders)
            self._scanned = x, values
            if values.max() <= self.upper + self._plain_rounding():
                self.upper, self.point, self.best = float(values.max()), point, x
            self._update_rounding()
        values = self._scanned[1]
        self._leaders = largest(values, count)
        return self.batch_at(self._leaders)

    def batch_at(self, positions: Array) -> Batch:
        return Batch(positions, np.zeros((len(positions), 0)))

    def tangents(self, x: Array, batch: Batch) -> Tangents:
        values, gradients = self.ledger.tangents(self._in_user_units(x), batch.keys)
        self._update_rounding()
        return Tangents(x, values * self.unit, gradients * self._radius * self.unit)

    def certify(self, x: Array, keys: Array, weights: Array, value: float, slope: Array) -> None:
        least = float(slope.min()) if self._on_simplex else -norm(slope)
        bound = (value + (least - float(slope @ x))) / self.unit
        if bound >= self.lower:
            self.lower, self.certificate = bound, Certificate(keys, weights)
            self.tangent_point = self._in_user_units(x)

    def exact_model(self, monitor: Monitor) -> SmoothModel:
        return SmoothModel(self, monitor)

    def sampled_form(self) -> Sampled:
        # Some functions at a few points across the domain show how steep and how bent they get.
        batch = self.batch_at(np.union1d(self._leaders, spread(self.n_functions, 64)))
        x, ledger = self.best, self.ledger
        for _ in range(4):
            at = self.tangents(x, batch)
            x = (self.best + self._lowest_point(at.gradients[at.values.argmax()])) / 2
        smoothness = ledger.sharpest
        if ledger.smoothness is not None:
            seen = max(ledger.sharpest, ledger.steepest / self._radius)
            smoothness = min(ledger.smoothness, OVERSTATED * seen)
        return Sampled(self, self.variation, smoothness * self._radius * self.unit * self._radius)

    def check_bounds(self) -> None:
        """Bounds that cross show a fault in the functions that no single answer gave away."""
        assert self.point is not None
        if self.lower - self.upper > self.ledger.tolerance(self.point, np.array(self.upper)):
            raise ValueError(
                "The functions are not convex, or contradict their gradients or the given "
                f"constants: their tangents prove a minimum of at least {self.lower:.9g}, and "
                f"yet one point gives {self.upper:.9g}."
            )

    def _highest_values(self, point: Array) -> Array | None:
        """One pass: each function's value, or a ceiling on it that is below the highest value.

        Every pass but the first gives up when time runs out, and returns None.
        """
        values = self.ledger.begin_pass(point)
        rows, top = np.arange(self.n_functions), -math.inf
        if np.isfinite(values).all():
            # The likely winners go first, so that their values rule out as many as may be.
            first = np.union1d(self._leaders, largest(values, 1))
            rest = np.argsort(-values)
            parts = [first, rest[~np.isin(rest, first)]]
        else:
            parts = [rows]
        for rows in parts:
            for run in self.ledger.runs(len(rows)):
                late = self._deadline is not None and time.monotonic() > self._deadline
                if late and run.start and self.point is not None:
                    return None
                needed = np.sort(rows[run][values[rows[run]] >= top])
                if not len(needed):
                    continue
                values[needed] = self.ledger.record(needed, values[needed])
                top = max(top, float(values[needed].max()))
        return values

    def _certify_highest(self) -> None:
        at = self.tangents(self.best, self.batch_at(self._leaders))
        top = at.values.argmax()
        self.certify(at.x, self._leaders[[top]], np.ones(1), at.values[top], at.gradients[top])

    def _lowest_point(self, slope: Array) -> Array:
        if self._on_simplex:
            return (np.arange(len(slope)) == slope.argmin()).astype(float)
        return -slope / (norm(slope) or 1.0)

    def _in_user_units(self, x: Array) -> Array:
        return self._origin + self._radius * x

    def _plain_rounding(self) -> float:
        ledger, value = self.ledger, 0.0 if self.point is None else abs(self.upper)
        change = ledger.steepest * self._radius
        return 2 * (ledger.precision * (value + change) + self.resolution * change)

    def _update_rounding(self) -> None:
        self.rounding = self._plain_rounding() + self.ledger.doubt
        coarseness = (self.ledger.precision - EPSILON) * abs(self.upper)
        self.doubt = (self.ledger.doubt + coarseness) * self.unit
