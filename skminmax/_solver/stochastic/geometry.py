"""The paper's two setups: a norm, a divergence V, and the mirror step that goes with them."""

import math
from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp

from ..data.arrays import Array, Matrix, squared_norms, to_dense
from ..domain import Ball, Domain
from ..framework import Call
from ..native.walks import BallWalk, SimplexWalk, SparseBallWalk, Walk

# A lazy step costs this many times more per stored entry than a plain one does per column.
LAZY_COST = 16
# The multipliers that `EuclideanBall.minimum` tries, as shares of the largest that can be best.
MULTIPLIER_GRID = 0.75 ** np.arange(80)
# The least entry on the simplex is eps / (TRUNCATION * d), and costs up to 2 eps / TRUNCATION.
TRUNCATION = 32
SMALLEST_EPS = 1e-100  # keeps the logarithm of that entry well above the exponential's limit


class Geometry(ABC):
    """A domain with a divergence that is 1-strongly convex in its norm.

    Attributes
    ----------
    center : array
    radius : float
        About the root of the largest divergence from the centre (R).
    curvature : float or array
        That of the term ``curvature @ x**2 / 2`` which all the functions share.
    """

    center: Array
    radius: float
    curvature: float | Array = 0.0

    @abstractmethod
    def norm(self, vector: Array) -> float: ...

    @abstractmethod
    def squared_dual_norms(self, slopes: Matrix) -> Array: ...

    @abstractmethod
    def project(self, x: Array) -> Array:
        """The point of the domain that is nearest to `x` in the Euclidean norm."""

    @abstractmethod
    def minimum(self, slope: Array) -> float:
        """The least value of ``slope @ x + shared(x)`` on the domain."""

    @abstractmethod
    def walk(
        self, call: Call, damping: float, step_size: float, row_length: float, batch: int = 1
    ) -> Walk:
        """The compiled iteration of the mirror step, for rows that store so many entries.

        With y the call's centre, a its step and g the mean of `batch` sampled gradients, it takes
        w to the minimiser of ``step_size * (a * g @ u + damping * V(y, u)) + V(w, u)``.
        """

    @abstractmethod
    def last_iterate(self, walk: Walk) -> Array: ...

    @abstractmethod
    def mirror_mean(self, walk: Walk, later_mean: Array, extra: float) -> Array:
        """The mean of w_1, ..., w_T in the mirror space, in which w_T counts `extra` more times.

        `later_mean` is the plain mean of these iterates.
        """

    def is_lazy(self, row_length: float) -> bool:
        """Whether a step touches only the entries that its rows store. It then takes one sample."""
        return self.step_cost(row_length) < len(self.center)

    def step_cost(self, row_length: float) -> int:
        """The work of one of the walk's steps, in columns of a dense one."""
        return len(self.center)

    def shared(self, x: Array) -> float:
        return float((self.curvature * x) @ x) / 2


class EuclideanBall(Geometry):
    """The 2-norm, and half the squared distance."""

    def __init__(self, ball: Ball, curvature: float | Array = 0.0) -> None:
        self.center, self.radius, self.curvature = ball.center, ball.radius, curvature

    def norm(self, vector: Array) -> float:
        return math.sqrt(np.einsum("i,i", vector, vector))

    def squared_dual_norms(self, slopes: Matrix) -> Array:
        return squared_norms(slopes)

    def project(self, x: Array) -> Array:
        length = self.norm(x - self.center)
        return (
            x if length <= self.radius else self.center + self.radius / length * (x - self.center)
        )

    def minimum(self, slope: Array) -> float:
        at_center = float(slope @ self.center) + self.shared(self.center)
        gradient = slope + self.curvature * self.center
        length = self.norm(gradient)
        if length * self.radius == 0:
            return at_center
        if not isinstance(self.curvature, np.ndarray):
            move = (
                self.radius if length >= self.curvature * self.radius else length / self.curvature
            )
            return at_center - move * (length - self.curvature * move / 2)
        # Any multiplier on the constraint gives a bound, and the best is at most the first here.
        multipliers = length / self.radius * MULTIPLIER_GRID
        gains = (gradient**2 / (self.curvature + multipliers[:, None])).sum(axis=1)
        return at_center - float((gains + multipliers * self.radius**2).min()) / 2

    def walk(
        self, call: Call, damping: float, step_size: float, row_length: float, batch: int = 1
    ) -> Walk:
        # The shared quadratic joins the divergence in the step, so it never limits the step size.
        rate, start = step_size * call.step, call.center - self.center
        proximal = step_size * damping + rate * call.fraction * self.curvature
        bias = proximal * start - rate * self.curvature * call.blend(call.center)
        origin, decay = call.blend(self.center), 1 / (1 + proximal)
        if self.is_lazy(row_length):
            return SparseBallWalk(start, origin, call.fraction, rate, bias, decay, self.radius)
        return BallWalk(start, origin, call.fraction, rate, bias, decay, self.radius, batch)

    def step_cost(self, row_length: float) -> int:
        lazy = LAZY_COST * row_length if np.ndim(self.curvature) == 0 else math.inf
        return int(min(lazy, len(self.center)))

    def last_iterate(self, walk: Walk) -> Array:
        return self.center + walk.iterate()

    def mirror_mean(self, walk: Walk, later_mean: Array, extra: float) -> Array:
        return later_mean + extra / (walk.steps + extra) * (self.last_iterate(walk) - later_mean)


class TruncatedSimplex(Geometry):
    """The 1-norm and the Kullback-Leibler divergence, on entries of at least `least` (nu)."""

    def __init__(self, dimension: int, least: float) -> None:
        self.center = np.full(dimension, 1 / dimension)
        self.radius = math.sqrt(math.log(dimension))
        self.least = least

    def norm(self, vector: Array) -> float:
        return float(np.abs(vector).sum())

    def squared_dual_norms(self, slopes: Matrix) -> Array:
        # Moves sum to zero, so a slope's size is half its range.
        ranges = slopes.max(axis=1) - slopes.min(axis=1)
        return (to_dense(ranges).ravel() if sp.issparse(slopes) else ranges) ** 2 / 4

    def project(self, x: Array) -> Array:
        x = x - x.max()
        levels = (np.cumsum(np.sort(x)[::-1]) - 1) / np.arange(1, len(x) + 1)
        return np.maximum(x - levels.max(), 0)

    def minimum(self, slope: Array) -> float:
        return float(slope.min())

    def walk(
        self, call: Call, damping: float, step_size: float, row_length: float, batch: int = 1
    ) -> Walk:
        proximal, origin = step_size * damping, (1 - call.fraction) * call.point
        rate, bias = step_size * call.step, proximal * np.log(call.center)
        decay = 1 / (1 + proximal)
        return SimplexWalk(call.center, origin, call.fraction, rate, bias, decay, self.least, batch)

    def last_iterate(self, walk: Walk) -> Array:
        return walk.iterate()

    def mirror_mean(self, walk: Walk, later_mean: Array, extra: float) -> Array:
        assert isinstance(walk, SimplexWalk)
        # A geometric mean sums to at most 1, so scaling it keeps every entry above `least`.
        mean = np.exp((walk.log_sum() + extra * np.log(walk.iterate())) / (walk.steps + extra))
        return mean / mean.sum()


def geometry_of(domain: Domain, curvature: float | Array, eps: float) -> Geometry:
    """The setup for a domain. A simplex is truncated so little that `eps` stays in reach."""
    if isinstance(domain, Ball):
        return EuclideanBall(domain, curvature)
    least = min(max(eps, SMALLEST_EPS), 1.0) / (TRUNCATION * domain.dimension)
    return TruncatedSimplex(domain.dimension, least)
