"""What the problems with a threshold share: the weighted mean of the largest values (CVaR)."""

import math
import operator
from abc import abstractmethod
from dataclasses import replace
from functools import partial

import numpy as np

from ..bounds import Incumbent
from ..data import Block, Rows, Side
from ..data.arrays import Array
from ..data.band import finite_values
from ..data.tail import Weighted, find_quantile, weights_of
from ..data.terms import Terms
from ..protocols import Capped

SAMPLED_ROWS = 512  # enough to place a quantile of a few percent
NEIGHBOURS = 4  # of a sample's values on each side, between which a quantile is sought first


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

    def evaluate(self, x: Array) -> Incumbent:
        return self.at_level(x, *self.tail_of(partial(_largest_terms, self.terms, x), x[-1]))

    def tail_of(self, score: Weighted, guess: float) -> tuple[float, float]:
        """The mean of the tail of some values, and their quantile, which may be near `guess`."""
        values = np.r_[-math.inf, np.sort(score(self.sample)[0]), math.inf]
        at = np.searchsorted(values, guess) + np.array([-NEIGHBOURS, NEIGHBOURS])
        low, high = values.take(at, mode="clip").tolist()
        found = find_quantile(self.rows, score, self.mass, low, high)
        return found.level + found.excess / self.mass, found.level


def with_unit_weights(rows: Rows) -> tuple[Rows, Block, float, float]:
    """The rows with weights of at most 1, a sample of them, the weights' sum, and their divisor."""
    sample = rows.sample(SAMPLED_ROWS)
    if "weight" not in sample.side:
        return rows, sample, float(rows.n_rows), 1.0
    heaviest = rows.reduce_side(_heaviest, max)
    scaled = rows.derive(partial(_scaled_weights, heaviest))
    scaled.rows_read = rows.rows_read
    sample = replace(sample, side=_scaled_weights(heaviest, sample.side)[1])
    return scaled, sample, scaled.reduce_side(_total, operator.add), heaviest


def _largest_terms(terms: Terms, x: Array, block: Block) -> tuple[Array, Array]:
    values = finite_values(terms, np.append(x[:-1], 0.0), block)
    return values.reshape(terms.sides, -1).max(axis=0), weights_of(block)


def _heaviest(block: Block) -> float:
    return float(weights_of(block).max())


def _total(block: Block) -> float:
    return float(weights_of(block).sum())


def _scaled_weights(heaviest: float, side: Side) -> tuple[None, Side]:
    return None, {**side, "weight": np.maximum(side["weight"] / heaviest, 1e-300)}
