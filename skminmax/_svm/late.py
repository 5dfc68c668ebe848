"""Planes for the pairs of classes whose turn comes when the fit has been told to stop."""

import math
from functools import cached_property

import numpy as np

from .._solver import Result, Status
from .._solver.bounds import Bounds, Objective
from .._solver.data import Block, Rows
from .._solver.data.arrays import Array, norm
from .._solver.data.frame import reject_non_finite

SAMPLE_PER_CLASS = 256
NOT_STARTED = (
    "Some problems did not start. Their planes lie halfway between class means, and nothing is "
    "proven of them. Allow a longer run."
)


class Centroids:
    """The class means of one sample. A solver would need a pass for each pair's first bound."""

    def __init__(self, rows: Rows, n_classes: int) -> None:
        self._rows, self._n_classes = rows, n_classes

    def plane(self, pair: tuple[int, int | None], fit_intercept: bool) -> tuple[Array, Array]:
        """The coefficients and the intercept with which the two means score +1 and -1."""
        halves = self._means / 2
        rivals = np.delete(halves, pair[0], axis=0) if pair[1] is None else halves[[pair[1]]]
        positive, negative = halves[pair[0]], rivals.mean(axis=0)
        length = norm(positive - negative) or 1.0
        coef = (positive - negative) / length / length
        return coef[None], np.array([-coef @ (positive + negative) if fit_intercept else 0.0])

    @cached_property
    def sample(self) -> Block:
        return self._rows.sample(SAMPLE_PER_CLASS, by="label")

    @cached_property
    def _means(self) -> Array:
        sample = self.sample
        labels = sample.side["label"]
        blocks = (sample.select(np.flatnonzero(labels == k)) for k in range(self._n_classes))
        means = np.array([block.combine(np.full(len(block), 1 / len(block))) for block in blocks])
        if not np.isfinite(means).all():
            reject_non_finite(sample)
        return means


def not_started(status: Status) -> Result:
    """The result of no run at all, with the bounds that hold for every margin and objective."""
    history = {"time": 0.0, "passes": 0.0, "lower": 0.0, "upper": math.inf}
    columns = {name: np.array([value]) for name, value in history.items()}
    bounds = Bounds(Objective(0.0, maximizes=True), 0.0)
    return Result(status, math.inf, 0, 0.0, columns, {}, bounds, NOT_STARTED)
