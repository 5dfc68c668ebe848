"""Dual weights from the sampled rows, and the decision when to spend a pass on the bounds.

The paper yields no dual solution, but its sampler does: the frequencies with which the functions
were drawn, each call weighted by its share of the step, are a nearly optimal mixed strategy.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..budget import Budget
from ..data.arrays import Array
from ..protocols import Problem
from .maintenance import Maintenance
from .mirror_descent import Trajectory

# Averages are kept in which a call counts as its step to each of these powers. The first is the
# one that the theory covers. The others forget the early calls, and are mostly better.
POWERS = (1, 2, 4)
FREE_PASS = 100_000  # a pass over this many entries costs less than the rest of a call does
DRAWS_PER_PASS = 4  # in units of n: the bounds are renewed at least once in so many draws
ROUNDING_SHARE = 0.5  # of the estimated gap: if rounded rows may be off by more, they are dropped
TANGENT_SHARE = 0.125  # of the estimated gap, which a smooth problem's dual bound may give away


@dataclass(frozen=True)
class Mixture:
    """A weighted mean of calls, and the linear function that their samples add up to.

    Each part is a call's weight, the keys that it stepped with, and their frequencies.
    """

    parts: tuple[tuple[float, Array, Array], ...]
    slope: Array
    offset: float
    mass: float

    def blend(self, other: "Mixture") -> "Mixture":
        mass = self.mass + other.mass
        keep, take = self.mass / mass, other.mass / mass
        slope = keep * self.slope + take * other.slope
        return Mixture(
            self.parts + other.parts, slope, keep * self.offset + take * other.offset, mass
        )

    def weights(self) -> tuple[Array, Array]:
        """The keys, and their weights up to a common factor."""
        keys = np.concatenate([keys for _, keys, _ in self.parts])
        shares = np.concatenate([mass / self.mass * shares for mass, _, shares in self.parts])
        keys, places = np.unique(keys, return_inverse=True)
        totals = np.bincount(places, shares)
        return keys[totals > 0], totals[totals > 0]


class Prover:
    """Estimates the gap at no cost, and has the problem prove it when that should succeed.

    The estimates are in the units of the functions. They steer the run, and are never reported.

    Attributes
    ----------
    upper, lower : float
        The estimate of the function at the last point, and the best one of its minimum.
    """

    def __init__(self, maintenance: Maintenance, problem: Problem, budget: Budget) -> None:
        self._evaluate = problem.evaluate
        self._maintenance, self._budget = maintenance, budget
        self._functions, self._geometry = maintenance.functions, maintenance.geometry
        self._mixtures: list[Mixture] = []
        self._first_step = 0.0
        self._uncertified: Mixture | None = None
        self.upper, self.lower = math.inf, -math.inf
        self._evaluated = math.inf  # the best estimate at a point that the problem has seen
        # The estimated gap at which the problem's is expected to be eps.
        self._target = budget.eps * (self._functions.scale or math.inf)
        self._draws = 0
        self._audited: Array | None = None

    def restart(self) -> None:
        """Start new averages. The best one so far is kept."""
        self._mixtures = []

    def add(self, descent: Trajectory, step: float) -> None:
        """Count a call's samples, with the part of the step that the framework took."""
        if not self._mixtures:
            self._first_step = step
        count, keys, shares = descent.samples, descent.keys, descent.shares
        means = descent.slope / count, descent.offset / count
        masses = [(step / self._first_step) ** power for power in POWERS]
        latest = [Mixture(((mass, keys, shares),), *means, mass) for mass in masses]
        pairs = zip(self._mixtures, latest, strict=False)
        self._mixtures = [old.blend(new) for old, new in pairs] or latest
        for mixture in self._mixtures:
            bound = mixture.offset + self._geometry.minimum(mixture.slope)
            if bound > self.lower:
                self.lower, self._uncertified = bound, mixture

    def sharpen(self, x: Array, shares: Array) -> bool:
        """Go over from rounded rows to the true ones if the gap calls for it, and say so."""
        slope, tolerance = self._mixtures[0].slope, ROUNDING_SHARE * self._width
        if not self._functions.sharpen(x, shares, slope, tolerance):
            return False
        # The best estimates so far may be out of the true functions' reach.
        self.lower, self._evaluated, self._audited = -math.inf, math.inf, None
        return True

    def review(self, x: Array, draws: int, last: bool) -> None:
        """Estimate the function at `x`, and renew the problem's bounds if that is due."""
        functions, budget = self._functions, self._budget
        best = self._estimate(x)
        promising = self._width <= self._target
        cheap = functions.n_rows * functions.row_length <= FREE_PASS
        overdue = draws - self._draws >= DRAWS_PER_PASS * functions.n_rows
        if not (last or promising or cheap or overdue):
            return
        self._draws = draws
        self._prove(best)
        if last or budget.bounds.status():
            return
        if self._target < math.inf:
            self.audit(x)
        self._evaluated = min(self._evaluated, self.upper)
        # The problem's gap is about proportional to the estimated one, whatever its units are.
        gap = budget.bounds.gap
        self._target = self._width * (budget.eps / gap if budget.eps < gap < math.inf else 0.5)

    def audit(self, x: Array) -> None:
        """Make `upper` exact at `x`, by a pass."""
        if x is not self._audited:
            self._audited = x
            self._maintenance.audit(x)
            self._estimate(x)

    @property
    def _width(self) -> float:
        """The estimated gap."""
        return min(self.upper, self._evaluated) - self.lower

    def _estimate(self, x: Array) -> Array:
        """Set `upper` from the maintained values, at `x` or at the better multiple it returns."""
        maintenance = self._maintenance
        tops = (float(maintenance.heights(group).max()) for group in maintenance.query(x).groups)
        self.upper = self._geometry.shared(x) + sum(tops)
        if self._functions.homogeneous and self.upper < 0 < (length := self._geometry.norm(x)):
            self.upper /= length
            return x / length
        return x

    def _prove(self, x: Array) -> None:
        bounds = self._budget.bounds
        if self._uncertified is not None:
            (keys, weights), self._uncertified = self._uncertified.weights(), None
            weights, incumbent = self._normalized(keys, weights), bounds.incumbent
            bounds.offer(
                self._functions.certify(keys, weights, x, TANGENT_SHARE * self._width, incumbent)
            )
        if not bounds.status():
            bounds.offer(self._evaluate(x))

    def _normalized(self, keys: Array, weights: Array) -> Array:
        groups = self._functions.groups
        if len(groups) == 1:
            return weights / weights.sum()
        second = np.isin(keys >> 1 if self._functions.two_sided else keys, groups[1])
        return weights / np.where(second, weights[second].sum(), weights[~second].sum())
