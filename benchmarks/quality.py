"""How good an answer is, recomputed from the input with NumPy alone.

Every problem is read as a minimisation. The *value* is what an answer attains; the *bound* is
what its dual weights prove that no answer can beat. Nothing that a solver says of itself is used.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

BLOCK = 4096  # rows whose differences from a centre are held at once


@dataclass
class Answer:
    """What a solver found.

    Attributes
    ----------
    point : ndarray or None
        A centre, a column strategy, or coefficients. None says that no plane separates the classes.
    intercept : float
        Of a plane or a regression.
    weights : ndarray or None
        Dual weights, one per row of `support`. Peers give none.
    support : ndarray or slice
        The rows that have weights.
    passes, history
        The solver's own account of its work.
    """

    point: np.ndarray | None
    intercept: float = 0.0
    weights: np.ndarray | None = None
    support: np.ndarray | slice | None = None
    passes: float | None = None
    history: dict[str, np.ndarray] | None = None

    def row_weights(self, n: int) -> np.ndarray | None:
        """Return the dual weights of all `n` rows."""
        if self.weights is None:
            return None
        weights = np.zeros(n)
        weights[slice(None) if self.support is None else self.support] = self.weights
        return weights


@dataclass(frozen=True)
class Quality:
    """The optimum lies between `bound` and `value`; errors are relative to `scale`."""

    value: float
    bound: float
    scale: float

    def excess(self, optimum: float) -> float:
        """Return how far the value lies above `optimum`; infinite if that is not a number."""
        with np.errstate(all="ignore"):
            excess = float(np.float64(self.value - optimum) / self.scale)
        return max(excess, 0.0) if np.isfinite(excess) else np.inf

    @property
    def gap(self) -> float:
        return self.excess(self.bound)


def _squared_distances(X: np.ndarray, centre: np.ndarray) -> np.ndarray:
    blocks = (X[start : start + BLOCK] - centre for start in range(0, len(X), BLOCK))
    return np.concatenate([np.einsum("ij,ij->i", block, block) for block in blocks])


def _shares(weights: np.ndarray) -> np.ndarray:
    """Return a probability vector, whatever was passed: bounds hold for no other weights."""
    return np.abs(weights) / np.abs(weights).sum()


def _signs(y: np.ndarray) -> np.ndarray:
    return np.where(y == y.max(), 1.0, -1.0)


def _distance_of_means(X: Any, signs: np.ndarray, weights: np.ndarray) -> float:
    difference = _shares(weights * (signs > 0)) - _shares(weights * (signs < 0))
    return float(np.linalg.norm(X.T @ difference))


def _ball(X: np.ndarray, answer: Answer) -> Quality:
    """The squared radius is at least the variance of the points under any weights."""
    radius = np.sqrt(_squared_distances(X, np.asarray(answer.point, np.float64)).max())
    bound = -np.inf
    if (weights := answer.row_weights(len(X))) is not None:
        shares, points = _shares(weights[weights != 0]), X[weights != 0]
        bound = np.sqrt(shares @ _squared_distances(points, shares @ points))
    return Quality(radius, bound, radius)


def _svm(data: Any, answer: Answer) -> Quality:
    """The margin is at most half the distance between any weighted means of the two classes."""
    X, signs = data[0], _signs(data[1])
    normal = np.asarray(answer.point, np.float64)
    margin = np.min(signs * (X @ normal + answer.intercept)) / np.linalg.norm(normal)
    bound = -np.inf
    if (weights := answer.row_weights(len(signs))) is not None:
        bound = -_distance_of_means(X, signs, weights) / 2
    return Quality(-margin, bound, abs(margin))


def _overlap(data: Any, answer: Answer) -> Quality:
    """Judge a witness by how nearly its class means meet, and a plane as a soft margin."""
    X, signs = data[0], _signs(data[1])
    if answer.point is not None:
        return _soft_margin(X, signs, answer.point, answer.intercept)
    weights = answer.row_weights(len(X))
    distance = np.inf if weights is None else _distance_of_means(X, signs, weights)
    return Quality(distance, 0.0, np.sqrt(_squared_distances(X, X.mean(axis=0)).max()))


def _soft_margin(X: np.ndarray, signs: np.ndarray, normal: np.ndarray, intercept: float) -> Quality:
    """Half the squared norm plus the squared hinges, against the dual point that these imply."""
    hinges = np.maximum(1 - signs * (X @ normal + intercept), 0)
    value = normal @ normal / 2 + hinges @ hinges
    multipliers = hinges.sum() * (_shares(hinges * (signs > 0)) + _shares(hinges * (signs < 0)))
    pull = X.T @ (signs * multipliers)
    bound = multipliers.sum() - pull @ pull / 2 - multipliers @ multipliers / 4
    return Quality(value, bound, value)


def _regression(data: Any, answer: Answer) -> Quality:
    """Weights orthogonal to the columns average every fit's residuals to the same number."""
    X, y = data
    residuals = y - X @ np.asarray(answer.point, np.float64) - answer.intercept
    largest = np.abs(residuals).max()
    bound = -np.inf
    if (weights := answer.row_weights(len(y))) is not None:
        basis = linalg.qr(np.column_stack([X, np.ones(len(y))]), mode="economic")[0]
        weights -= basis @ (weights @ basis)
        bound = weights @ residuals / np.abs(weights).sum()
    return Quality(largest, bound, largest)


def _game(A: np.ndarray, answer: Answer) -> Quality:
    """The value is at least what any row strategy earns against its best reply."""
    value = np.max(A @ _shares(np.asarray(answer.point)))
    weights = answer.row_weights(len(A))
    return Quality(value, -np.inf if weights is None else np.min(_shares(weights) @ A), np.ptp(A))


_JUDGES: dict[str, Callable[[Any, Answer], Quality]] = {
    "ball": _ball,
    "svm": _svm,
    "overlap": _overlap,
    "regression": _regression,
    "game": _game,
}


def assess(problem: str, data: Any, answer: Answer) -> Quality:
    """Return the quality of `answer`. One that is degenerate or not finite has an infinite gap."""
    with np.errstate(all="ignore"):
        return _JUDGES[problem](data, answer)
