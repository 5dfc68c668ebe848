"""The one working-set loop: minimise over a few functions, then add those that are violated there.

It is also known as constraint generation (Kelley, "The cutting-plane method for solving convex
programs", 1960). Subclasses solve on the set: by a quadratic programme if the functions are
linear or in a kernel's feature space, and by SQP if they are smooth.
"""

from abc import abstractmethod
from typing import Generic, TypeVar

import numpy as np

from ..bounds import Bounds, Certificate, Incumbent
from ..budget import Budget
from ..cuts import Cuts, Keys, is_new
from ..data.arrays import Array
from ..protocols import Model
from ..tangents import Batch

FINISHING_ROUNDS = 2  # passes spent past eps, if the active rows seem to be all but found
FARTHEST_START = 1e30  # in the problem's coordinates. One beyond is from data in other units.
IDLE_GROWTH = 1.05  # per round, of the room for cuts without weight, so that none cycles for ever

Functions = TypeVar("Functions", Cuts, Batch, Keys)


class Generation(Model, Generic[Functions]):
    """Reads the data for the worst functions at the last minimiser, and takes them in.

    Attributes
    ----------
    cuts : Cuts, Batch or Keys
        The working set.
    weights : array
        The dual weight of each of its functions in the last solve.
    """

    def __init__(
        self, first: tuple[Incumbent | None, Functions], bounds: Bounds, budget: Budget
    ) -> None:
        self.bounds, self.budget = bounds, budget
        bounds.offer(first[0])
        self.cuts: Functions = first[1]
        self.weights = np.zeros(len(self.cuts))
        self._idle_room = 1.0
        self._rounds = 0
        self._finishing_rounds = FINISHING_ROUNDS

    def refine(self, x: Array) -> bool:
        bounds, held = self.bounds, np.sort(self.cuts.keys)
        if bounds.is_solved(0.0) and np.array_equal(x, bounds.best.x):
            return False
        incumbent, found = self._separate(x, self._batch(), held)
        bounds.offer(incumbent, self.allowance())
        self._rounds += 1
        if bounds.is_solved(0.0):
            return False
        found = found.select(is_new(found.keys, held))
        violated, slack = self._compare(found, x)
        if self._was_exploratory(violated, x):
            self._take(found, slack)
            return True
        if bounds.is_solved(bounds.eps) and not self._may_finish(violated):
            return False
        if violated:
            self._take(found, slack)
        return self._tighten(violated) or violated > 0

    def allowance(self) -> float:
        """By how much a bound may be worse than the best, and take its place for being later."""
        return 0.0

    @abstractmethod
    def _separate(self, x: Array, count: int, held: Array) -> tuple[Incumbent | None, Functions]:
        """One pass at `x`, for about `count` functions. Those in `held` may be left out."""

    @abstractmethod
    def _batch(self) -> int:
        """How many functions to ask a pass for."""

    @abstractmethod
    def _compare(self, found: Functions, x: Array) -> tuple[int, Array]:
        """How many new functions are violated at `x`, and the slack of each one in the set."""

    @abstractmethod
    def _is_near(self, violated: int) -> bool:
        """Whether another round is likely to reach rounding level."""

    @abstractmethod
    def _tighten(self, violated: int) -> bool:
        """Set the next solve's accuracy, and say if it could gain without new functions."""

    def _was_exploratory(self, violated: int, x: Array) -> bool:
        """Whether the last solve stopped short on purpose, so that `x` decides nothing."""
        return False

    def _include(self, x: Array, known: Certificate) -> None:
        """Add the functions that are highest at an earlier run's point, with their weights."""
        held = np.sort(self.cuts.keys)
        incumbent, found = self._separate(x, self._batch() + 2 * len(known.ids), held)
        self.bounds.offer(incumbent)
        self.cuts = self.cuts.join(found.select(is_new(found.keys, held)))
        self.weights = np.zeros(len(self.cuts))
        _, here, there = np.intersect1d(self.cuts.keys, known.ids, return_indices=True)
        self.weights[here] = known.weights[there]

    def _may_finish(self, violated: int) -> bool:
        """Whether to spend another round past `eps`."""
        self._finishing_rounds -= 1
        is_cheap = self.budget.settings.polish or self._rounds >= 4 * FINISHING_ROUNDS
        has_rounds = self._finishing_rounds >= 0 and not self.bounds.is_zero
        return is_cheap and has_rounds and self._is_near(violated)

    def _take(self, found: Functions, slack: Array) -> None:
        """Add functions, and let the slackest go. Those with a negative key stay."""
        self._idle_room *= IDLE_GROWTH
        room = int(self._idle_room * self._batch())
        keep = (self.weights != 0) | (self.cuts.keys < 0)
        idle = np.flatnonzero(~keep)
        if len(idle) > room:
            idle = idle[np.argpartition(slack[idle], room)[:room]]
        keep[idle] = True
        self.cuts = self.cuts.join(found, keep)
        self.weights = np.concatenate([self.weights[keep], np.zeros(len(found))])
