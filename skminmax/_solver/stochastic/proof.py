"""Dual weights from the sampled rows, and the decision when to spend a pass on the bounds.

The paper yields no dual solution, but its sampler does: the frequencies with which the functions
were drawn, each call weighted by its share of the step, are a nearly optimal mixed strategy.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..monitor import Monitor
from .descent import Descent
from .maintenance import Maintenance

# Averages are kept in which a call counts as its step to each of these powers. The first is the
# one that the theory covers. The others forget the early calls, and are mostly better.
POWERS = (1, 2, 4)
FREE_PASS = 100_000  # a pass over this many entries costs less than the rest of a call does
DRAWS_PER_PASS = 4  # in units of n: the bounds are renewed at least once in so many draws


@dataclass(frozen=True)
class Mixture:
    """A weight for each key, the linear function that they add up to, and the steps behind them."""

    weights: Array
    slope: Array
    offset: float
    mass: float

    def blend(self, other: "Mixture") -> "Mixture":
        mass = self.mass + other.mass
        keep, take = self.mass / mass, other.mass / mass
        return Mixture(
            keep * self.weights + take * other.weights,
            keep * self.slope + take * other.slope,
            keep * self.offset + take * other.offset,
            mass,
        )


class Prover:
    """Estimates the gap at no cost, and has the problem prove it when that should succeed.

    The estimates are in the units of the functions. They steer the run, and are never reported.

    Attributes
    ----------
    upper, lower : float
        The estimate of the function at the last point, and the best one of its minimum.
    """

    def __init__(self, maintenance: Maintenance, monitor: Monitor) -> None:
        self._maintenance, self._monitor = maintenance, monitor
        self._functions, self._geometry = maintenance.functions, maintenance.geometry
        self._mixtures: list[Mixture] = []
        self._first_step = 0.0
        self._uncertified: Mixture | None = None
        self.upper, self.lower = math.inf, -math.inf
        self._evaluated = math.inf  # the best estimate at a point that the problem has seen
        self._target = math.inf  # the estimated gap at which the problem's is expected to be eps
        self._draws = 0

    def restart(self) -> None:
        """Start new averages. The best one so far is kept."""
        self._mixtures = []

    def add(self, descent: Descent, step: float) -> None:
        """Count a call's samples, with the part of the step that the framework took."""
        if not self._mixtures:
            self._first_step = step
        steps = descent.steps
        means = descent.tally / steps, descent.slope / steps, descent.offset / steps
        latest = [Mixture(*means, (step / self._first_step) ** power) for power in POWERS]
        pairs = zip(self._mixtures, latest, strict=False)
        self._mixtures = [old.blend(new) for old, new in pairs] or latest
        for mixture in self._mixtures:
            bound = mixture.offset + self._geometry.minimum(mixture.slope)
            if bound > self.lower:
                self.lower, self._uncertified = bound, mixture

    def review(self, x: Array, draws: int, last: bool) -> None:
        """Estimate the function at `x`, and renew the problem's bounds if that is due."""
        functions = self._functions
        self.upper = self._estimate(x)
        promising = min(self.upper, self._evaluated) - self.lower <= self._target
        cheap = functions.n_rows * functions.row_length <= FREE_PASS
        overdue = draws - self._draws >= DRAWS_PER_PASS * functions.n_rows
        if last or promising or cheap or overdue:
            self._draws = draws
            self._prove(x)

    def _estimate(self, x: Array) -> float:
        maintenance = self._maintenance
        value = self._geometry.shared(x)
        value += sum(float(maintenance.heights(g).max()) for g in maintenance.query(x).groups)
        if self._functions.homogeneous and value < 0 < (length := self._geometry.norm(x)):
            return value / length
        return value

    def _prove(self, x: Array) -> None:
        problem, eps = self._monitor.problem, self._monitor.eps
        self._evaluated = min(self._evaluated, self.upper)
        width = self._evaluated - self.lower
        if self._uncertified is not None:
            keys = np.flatnonzero(self._uncertified.weights)
            weights, self._uncertified = self._uncertified.weights[keys], None
            self._functions.certify(keys, self._normalized(keys, weights), x, width / 8)
        if problem.point is None or not self._monitor.proven():
            problem.evaluate(x)
        # The problem's gap is about proportional to the estimated one, whatever its units are.
        known = eps < problem.gap < math.inf
        self._target = width * eps / problem.gap if known else width / 2

    def _normalized(self, keys: Array, weights: Array) -> Array:
        groups = self._functions.groups
        if len(groups) == 1:
            return weights / weights.sum()
        second = np.isin(keys >> 1 if self._functions.two_sided else keys, groups[1])
        return weights / np.where(second, weights[second].sum(), weights[~second].sum())
