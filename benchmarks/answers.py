"""What a solver returns, and what that is worth."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Answer:
    """What a solver found.

    Attributes
    ----------
    point : ndarray or None
        A centre, a column strategy, or coefficients. None for a witness or a kernel model.
    intercept : float
        Of a plane or a regression.
    weights : ndarray or None
        Dual weights, one per row of `support`. Only a kernel's peers give any.
    support : ndarray or slice
        The rows that have weights.
    passes, history
        The solver's own account of its work.
    overlap : bool
        Whether a hard margin was asked for, and this is the soft one.
    tangent_point : ndarray or None
        Where the weights of smooth functions apply.
    """

    point: np.ndarray | None
    intercept: float = 0.0
    weights: np.ndarray | None = None
    support: np.ndarray | slice | None = None
    passes: float | None = None
    history: dict[str, np.ndarray] | None = None
    overlap: bool = False
    tangent_point: np.ndarray | None = None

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
