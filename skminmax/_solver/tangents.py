"""Smooth functions with keys, and their tangents, which problems find and SQP works on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .constraints import Multipliers
from .data.arrays import Array


@dataclass(frozen=True)
class Batch:
    """Some functions by key, each with a row of whatever the problem needs to evaluate it."""

    keys: Array
    data: Array

    def __len__(self) -> int:
        return len(self.keys)

    def select(self, chosen: Array) -> Batch:
        return Batch(self.keys[chosen], self.data[chosen])

    def join(self, other: Batch, keep: Array | None = None) -> Batch:
        """These functions, or those in the mask `keep`, and then the others."""
        kept = self if keep is None else self.select(keep)
        return Batch(np.append(kept.keys, other.keys), np.concatenate([kept.data, other.data]))


@dataclass(frozen=True)
class Tangents:
    """The values and gradients of a batch at `x`. A value that overflowed is infinite.

    `steepness` is how much each value responds to rounding in what it is computed from.
    """

    x: Array
    values: Array
    gradients: Array
    steepness: Array

    def highest(self, keys: Array) -> MeanTangent:
        """The mean that has all its weight on the highest function."""
        return self.mean(keys, np.eye(1, len(keys), int(self.values.argmax()))[0])

    def mean(self, keys: Array, weights: Array) -> MeanTangent:
        """Their mean under these weights, which sum to 1. Functions may share a key."""
        used = np.flatnonzero(weights)
        weights, values = weights[used], self.values[used]
        top = values.max()  # taken out of the sum, so that a common constant costs no digits
        value, slope = top - weights @ (top - values), weights @ self.gradients[used]
        sizes = float(weights @ np.abs(values)), float(weights @ self.steepness[used])
        return MeanTangent(self.x, keys[used], weights, float(value), slope, *sizes)


class MeanTangent(NamedTuple):
    """A weighted mean of tangents at `x`. It lies below the largest function everywhere.

    `height` and `steepness` are the means of the absolute values and of `Tangents.steepness`.
    `multipliers` are those of the problem's constraints, if it has any.
    """

    x: Array
    keys: Array
    weights: Array
    value: float
    slope: Array
    height: float
    steepness: float
    multipliers: Multipliers | None = None


class Bundle(NamedTuple):
    """Functions that lie below those of a batch, with values and gradients at one point.

    Each is linear but for the diagonal `curvature`. `owners` are positions in the batch.
    """

    owners: Array
    tangents: Tangents
    curvature: Array


class Scales(NamedTuple):
    """The sizes that steer a search near a problem's best point, in the problem's own units.

    Attributes
    ----------
    radius : float
        That of the set which the lower bound is taken over.
    spacing : float
        The distance within which rounding hides one point from another.
    noise : float
        The evaluation noise: the most by which values were seen to contradict convexity.
    """

    radius: float
    spacing: float
    noise: float
