"""What the problems with a threshold share: the weighted mean of the largest values (CVaR)."""

import math
import operator
from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..bounds import Incumbent
from ..data import Block, Rows, Side
from ..data.arrays import Array
from ..data.tail import Quantile, Weighted, find_quantile, weights_of
from ..protocols import Capped

SAMPLED_ROWS = 512  # enough to place a quantile of a few percent
LIGHTEST = 1e-300  # weight, so that none underflows to 0
NEIGHBOURS = 8  # of a sample's values on each side, between which a quantile is sought first


class TailMean(Capped):
    """A `Capped` problem whose threshold, at its best, is a quantile of the rows' largest terms.

    Attributes
    ----------
    mass : float
        The weight of the rows in the tail.
    """

    mass: float

    @abstractmethod
    def at_level(self, x: Array, mean: float, level: float) -> Incumbent:
        """The point x, given the mean of its highest terms and their quantile, at threshold 0."""

    def incumbent(self, x: Array, value: float, exposure: float) -> Incumbent:
        # Any threshold gives an upper bound on the mean, and the quantile gives the least.
        return self.at_level(x, value - float((self.curvature * x * x).sum()) / 2, float(x[-1]))

    def tail_of(self, score: Weighted, guess: float) -> Quantile:
        """The quantile of some values at which their tail starts. A `guess` of 0 is none."""
        values = np.r_[-math.inf, np.sort(score(self.sample)[0]), math.inf]
        at = np.searchsorted(values, guess) if guess else len(values) * (1 - self._share)
        low, high = values.take([int(at) - NEIGHBOURS, int(at) + NEIGHBOURS], mode="clip").tolist()
        return find_quantile(self.rows, score, self.mass, low, high)

    @property
    def _share(self) -> float:
        return self.mass / (weights_of(self.sample).mean() * self.rows.n_rows)


class WeightedRows(NamedTuple):
    """Rows whose weights were divided by the `heaviest`, with their sum and the least of them."""

    rows: Rows
    sample: Block
    total: float
    lightest: float
    heaviest: float


def with_unit_weights(rows: Rows) -> WeightedRows:
    sample = rows.sample(SAMPLED_ROWS)
    if "weight" not in sample.side:
        return WeightedRows(rows, sample, float(rows.n_rows), 1.0, 1.0)
    lightest, heaviest = rows.reduce_side(_extreme_weights, _wider)
    scaled = rows.derive(partial(_scaled_weights, heaviest))
    scaled.rows_read = rows.rows_read
    sample = replace(sample, side=_scaled_weights(heaviest, sample.side)[1])
    total = scaled.reduce_side(_total, operator.add)
    return WeightedRows(scaled, sample, total, max(lightest / heaviest, LIGHTEST), heaviest)


def _extreme_weights(block: Block) -> tuple[float, float]:
    return float(block.side["weight"].min()), float(block.side["weight"].max())


def _wider(first: tuple[float, float], second: tuple[float, float]) -> tuple[float, float]:
    return min(first[0], second[0]), max(first[1], second[1])


def _total(block: Block) -> float:
    return float(block.side["weight"].sum())


def _scaled_weights(heaviest: float, side: Side) -> tuple[None, Side]:
    return None, {**side, "weight": np.maximum(side["weight"] / heaviest, LIGHTEST)}
