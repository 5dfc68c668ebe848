"""The subproblem: the sum of a few maxima of linear functions, plus a squared length."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..data.arrays import Array, Matrix, combine

Interrupt: TypeAlias = Callable[[], bool]


@dataclass(frozen=True)
class Program:
    """Minimise ``|z|^2 / 2 + linear @ z + totals @ u`` where ``slopes @ z + offsets <= u[groups]``.

    The dual maximises ``offsets @ weights - |linear + weights @ slopes|^2 / 2`` over weights that
    are not negative and sum to `totals` in each group.

    Attributes
    ----------
    groups : int8 array
        The group of each row: 0, 1, or -1 for a plain constraint, whose right-hand side is 0.
    totals : array
        One positive number for each group, of which there are at most two.
    linear : array, or None for 0
    caps : array, or None for none
        Finite upper bounds on the weights. A row may be violated at this price per unit.
    """

    slopes: Matrix
    offsets: Array
    groups: Array
    totals: Array
    linear: Array | None = None
    caps: Array | None = None

    def point_of(self, weights: Array) -> Array:
        """The point that goes with these dual weights."""
        point = -combine(weights, self.slopes)
        return point if self.linear is None else point - self.linear

    def feasible(self, weights: Array) -> Array:
        """New weights, near these, that sum to `totals`. With caps they must do so already."""
        weights = np.array(weights, dtype=np.float64)
        if self.caps is None:
            for group, total in enumerate(self.totals):
                members = self.groups == group
                if not weights[members].any():
                    weights[np.where(members, self.offsets, -np.inf).argmax()] = total
                weights[members] *= total / weights[members].sum()
        return weights


@dataclass(frozen=True)
class Solution:
    """A point and feasible dual weights.

    If `exact`, they are as good as rounding allows, or the solve was interrupted.
    """

    point: Array
    weights: Array
    exact: bool = True
