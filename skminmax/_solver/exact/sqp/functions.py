"""Problems that are the largest of many smooth convex functions."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from ...data.arrays import Array
from ...legacy import Problem
from ...protocols import SmoothForm


@dataclass(frozen=True)
class Batch:
    """Some functions by key, each with a row of whatever the problem needs to evaluate it."""

    keys: Array
    data: Array

    def __len__(self) -> int:
        return len(self.keys)

    def select(self, chosen: Array) -> Batch:
        return Batch(self.keys[chosen], self.data[chosen])

    def join(self, other: Batch) -> Batch:
        return Batch(np.append(self.keys, other.keys), np.concatenate([self.data, other.data]))


@dataclass(frozen=True)
class Tangents:
    """The values and gradients of a batch at `x`. A value that overflowed is infinite."""

    x: Array
    values: Array
    gradients: Array


@dataclass(frozen=True)
class Bundle:
    """Functions that lie below those of a batch, with values and gradients at one point.

    Each is linear but for the diagonal `curvature`. `owners` are positions in the batch.
    """

    owners: Array
    tangents: Tangents
    curvature: Array


class Smooth(Problem):
    """The largest of `n_functions` smooth convex functions.

    Any weighted mean of their tangents lies below them, so its minimum over a set that holds a
    minimiser is a lower bound. The problem evaluates a first point when it is built.

    Attributes
    ----------
    best : array
        The coordinates of `point`.
    constrained : bool
        Whether points have to stay in the domain.
    resolution : float
        The distance within which rounding hides one point from another.
    unit : float
        The functions' values are the user's times this.
    doubt : float
        The most that values were seen to contradict convexity by, through rounding of their own.
    """

    n_functions: int
    best: Array
    constrained = False
    resolution = 0.0
    unit = 1.0
    doubt = 0.0

    @property
    def reach(self) -> float:
        """The radius of the set that the lower bound is now taken over."""
        return self.domain.radius

    @abstractmethod
    def scan(self, x: Array, count: int) -> Batch:
        """Do what `evaluate` does, and return about `count` functions, the highest included."""

    @abstractmethod
    def batch_at(self, positions: Array) -> Batch:
        """The functions at these positions, for the stochastic oracle."""

    @abstractmethod
    def tangents(self, x: Array, batch: Batch) -> Tangents:
        """Evaluate these functions alone."""

    @abstractmethod
    def certify(self, x: Array, keys: Array, weights: Array, value: float, slope: Array) -> None:
        """Keep these weights, whose mean tangent at `x` is given, if it improves the bound."""

    def hessian(self, x: Array, batch: Batch, weights: Array) -> Array | None:
        """The Hessian of the weighted sum, if it is known.

        If it is smaller than x, it is the one block of a block-diagonal matrix.
        """
        return None

    def bundle(self, x: Array, batch: Batch, chosen: Array) -> Bundle | None:
        """The batch's tangents at `x`, and more of the chosen functions, if those are cheap."""
        return None

    def break_ties(self, batch: Batch, weights: Array) -> None:
        """Choose among the minimisers, given the last working set and its dual weights."""

    def evaluate(self, x: Array) -> None:
        self.scan(x, 1)


class Sampled(SmoothForm):
    """A smooth problem as the stochastic oracle sees it."""

    def __init__(self, problem: Smooth, lipschitz: float, smoothness: float) -> None:
        self._problem = problem
        self.n_functions, self.domain = problem.n_functions, problem.domain
        self.lipschitz, self.smoothness = lipschitz, smoothness

    def tangents(self, x: Array, positions: Array) -> tuple[Array, Array]:
        tangents = self._problem.tangents(x, self._problem.batch_at(positions))
        if not np.isfinite(tangents.values).all():
            raise ValueError(
                "The loss overflows at a point that the stochastic oracle has to sample. "
                "Use oracle='exact', which steps back from such points."
            )
        return tangents.values, tangents.gradients

    def certify_at(self, x: Array, positions: Array, weights: Array, *_: object) -> None:
        keys, value, slope = [], 0.0, np.zeros(len(x))
        size = max(1, 2**20 // max(1, len(x)))
        for first in range(0, len(positions), size):
            batch = self._problem.batch_at(positions[first : first + size])
            tangents = self._problem.tangents(x, batch)
            keys.append(batch.keys)
            value += float(weights[first : first + size] @ tangents.values)
            slope += weights[first : first + size] @ tangents.gradients
        self._problem.certify(x, np.concatenate(keys), weights, value, slope)
