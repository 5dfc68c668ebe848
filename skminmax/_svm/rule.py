"""From planes to scores and labels."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._solver.data import Block
from .._solver.data.arrays import Array


class Rule(NamedTuple):
    """All that predictions need. A lazy one holds this, which no later fit can change."""

    classes: Array
    products: Callable[[Block], Array]  # with the planes' normals: 1-D if there is only one
    intercept: Array
    scheme: str

    def scores(self, block: Block) -> Array:
        scores = self.products(block) + self.intercept
        if scores.ndim == 1:
            return scores
        if self.scheme == "ovo":
            return vote(scores, len(self.classes))
        return scores[:, 1] - scores[:, 0] if len(self.classes) == 2 else scores

    def labels(self, block: Block) -> Array:
        scores = self.scores(block)
        return self.classes[(scores > 0).astype(np.intp) if scores.ndim == 1 else scores.argmax(1)]


def vote(scores: Array, n_classes: int) -> Array:
    """Votes per class. The sum of the scores, squeezed into (-1/3, 1/3), breaks their ties."""
    votes, sums = np.zeros((2, len(scores), n_classes))
    for score, (first, second) in zip(scores.T, combinations(range(n_classes), 2), strict=True):
        votes[:, first] += score >= 0
        votes[:, second] += score < 0
        sums[:, first] += score
        sums[:, second] -= score
    return votes + sums / (3 * (np.abs(sums) + 1))
