"""The matrix as a baseline sees it: every read is counted, and every point and weight is scored."""

import time

import numpy as np

from skminmax._solver.data import Block

NEGLIGIBLE = 1e-9  # a gradient skips the rows whose weight is below this share of the largest


class Referee:
    """The game min over the unit ball of max(A @ x), to be solved to an additive `target`.

    The baselines get the compiled, threaded passes that our own solver uses, and their bounds
    for free wherever linearity gives them.
    """

    upper = 0.0  # the value of x = 0

    def __init__(self, A: np.ndarray, columns: np.ndarray | None, target: float, seconds: float):
        self.A, self._columns, self.target = A, columns, target
        self.n, self.d = A.shape
        self.lower = -np.inf
        self.evaluations = self._columns_read = 0
        self._block = Block(A)
        self._deadline = time.perf_counter() + seconds

    @property
    def gap(self) -> float:
        return self.upper - self.lower

    @property
    def passes(self) -> float:
        return self.evaluations / self.n + self._columns_read / self.d

    @property
    def done(self) -> bool:
        return self.gap <= self.target or time.perf_counter() > self._deadline

    def values(self, x: np.ndarray) -> np.ndarray:
        """``A @ x``"""
        self.evaluations += self.n
        values = self._block.products(x)
        self.offer_point(x, values)
        return values

    def gradient(self, weights: np.ndarray) -> np.ndarray:
        """``weights @ A``, for weights that sum to 1."""
        weights = np.where(weights < NEGLIGIBLE * weights.max(), 0, weights)
        self.evaluations += np.count_nonzero(weights)
        gradient = self._block.combine(weights) / weights.sum()
        self.offer_gradient(gradient)
        return gradient

    def row(self, i: int) -> np.ndarray:
        self.evaluations += 1
        return self.A[i]

    def column(self, j: int) -> np.ndarray:
        self._columns_read += 1
        return self._columns[j]

    def offer_point(self, x: np.ndarray, values: np.ndarray) -> None:
        """Score the direction of `x`, given ``A @ x``."""
        if (top := values.max()) < 0:
            self.upper = min(self.upper, top / np.linalg.norm(x))

    def offer_gradient(self, gradient: np.ndarray) -> None:
        """Score a convex combination of the rows."""
        self.lower = max(self.lower, -np.linalg.norm(gradient))


class SimplexReferee(Referee):
    """The same, with x on the simplex."""

    upper = np.inf

    def offer_point(self, x: np.ndarray, values: np.ndarray) -> None:
        self.upper = min(self.upper, values.max())

    def offer_gradient(self, gradient: np.ndarray) -> None:
        self.lower = max(self.lower, gradient.min())
