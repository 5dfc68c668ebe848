"""How good an answer is, recomputed from the input without skminmax.

Every problem is read as a minimisation. The *value* is what an answer attains; the *bound* is
what its dual weights prove that no answer can beat. Nothing that a solver says of itself is used.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from sklearn.metrics.pairwise import rbf_kernel

from . import networks, smooth
from .answers import Answer, Quality

BLOCK = 2048  # rows whose differences from a centre, or whose kernel values, are held at once
CANCELLED = 1e-9  # a sum that should vanish may be this share of the size of its terms
SMALL_CHANGE = 1e-3  # of the weights, by a projection that only removes their rounding
LARGEST_PROJECTION = 2e9  # operations that are spent on making such a sum vanish
PERFECT_FIT = 1e-6  # of the spread of y. Smaller losses are compared with this much.


def _blocks(X: Any) -> Any:
    return (X[start : start + BLOCK] for start in range(0, X.shape[0], BLOCK))


def _squared_distances(X: Any, centre: np.ndarray) -> np.ndarray:
    if sparse.issparse(X):
        return np.ravel(X.multiply(X).sum(axis=1)) - 2 * (X @ centre) + centre @ centre
    blocks = (block - centre for block in _blocks(X))
    return np.concatenate([np.einsum("ij,ij->i", block, block) for block in blocks])


def _tail_mean(values: np.ndarray, tail: float) -> float:
    """The mean of the largest fraction `tail` of the values, and for 0 the largest."""
    if not tail:
        return values.max()
    level = np.quantile(values, 1 - tail, method="inverted_cdf")
    return level + np.maximum(values - level, 0).mean() / tail


def _within_caps(shares: np.ndarray, tail: float) -> bool:
    return shares.max() * tail * len(shares) <= 1 + CANCELLED


def _shares(weights: np.ndarray) -> np.ndarray:
    """Return a probability vector, whatever was passed: bounds hold for no other weights."""
    return np.abs(weights) / np.abs(weights).sum()


def _signs(y: np.ndarray) -> np.ndarray:
    return np.where(y == y.max(), 1.0, -1.0)


def _distance_of_means(X: Any, signs: np.ndarray, weights: np.ndarray) -> float:
    difference = _shares(weights * (signs > 0)) - _shares(weights * (signs < 0))
    return float(np.linalg.norm(X.T @ difference))


def _ball(X: Any, answer: Answer, contamination: float = 0.0) -> Quality:
    """The squared radius is at least the variance of the points under any capped weights."""
    squares = _squared_distances(X, np.asarray(answer.point, np.float64))
    radius, bound = np.sqrt(_tail_mean(squares, contamination)), -np.inf
    weights = answer.row_weights(X.shape[0])
    if weights is not None and _within_caps(_shares(weights), contamination):
        shares, points = _shares(weights[weights != 0]), X[weights != 0]
        bound = np.sqrt(shares @ _squared_distances(points, points.T @ shares))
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


def _witness(data: Any, answer: Answer) -> Quality:
    """How nearly the weighted means of the two classes meet."""
    X, signs = data[0], _signs(data[1])
    weights = answer.row_weights(len(X))
    distance = np.inf if weights is None else _distance_of_means(X, signs, weights)
    return Quality(distance, 0.0, np.sqrt(_squared_distances(X, X.mean(axis=0)).max()))


def _balanced(multipliers: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """The heavier class's multipliers are lowered to the other's sum, as a free intercept asks."""
    least = min(multipliers[signs > 0].sum(), multipliers[signs < 0].sum())
    return least * (_shares(multipliers * (signs > 0)) + _shares(multipliers * (signs < 0)))


def _soft_margin(data: Any, answer: Answer, loss: str = "squared_hinge") -> Quality:
    """Half the squared norm plus the losses at C = 1, against the dual objective."""
    X, signs = data[0], _signs(data[1])
    hinges = np.maximum(1 - signs * (X @ answer.point + answer.intercept), 0)
    is_squared, weights = loss == "squared_hinge", answer.row_weights(len(signs))
    value = answer.point @ answer.point / 2 + (hinges @ hinges if is_squared else hinges.sum())
    multipliers = 2 * hinges if weights is None else np.abs(weights)
    multipliers = _balanced(multipliers if is_squared else multipliers.clip(max=1), signs)
    normal = X.T @ (signs * multipliers)
    bound = multipliers.sum() - normal @ normal / 2 - is_squared * (multipliers @ multipliers) / 4
    return Quality(value, bound, value)


def _joint(data: Any, answer: Answer) -> Quality:
    """The joint soft margin, with a squared hinge for each sample and rival class."""
    X, y = data
    own = y[:, None] == np.unique(y)
    scores = X @ answer.point.T + answer.intercept
    hinges = np.maximum(1 - scores[own][:, None] + scores, 0) * ~own
    value, bound = (answer.point**2).sum() / 2 + (hinges**2).sum(), -np.inf
    if answer.weights is not None:
        against = np.zeros(own.shape)
        against[answer.support] = -answer.weights.T
        against = against.clip(0) * ~own
        signed = own * against.sum(axis=1, keepdims=True) - against
        if np.abs(signed.sum(axis=0)).max() <= CANCELLED * against.sum():
            bound = against.sum() - (against**2).sum() / 4 - ((X.T @ signed) ** 2).sum() / 2
    return Quality(value, bound, value)


def _kernel_sums(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """``K @ weights`` for the RBF kernel with scikit-learn's default gamma."""
    gamma, support = 1 / (X.shape[1] * X.var()), X[weights != 0]
    parts = (rbf_kernel(block, support, gamma=gamma) for block in _blocks(X))
    return np.concatenate([part @ weights[weights != 0] for part in parts])


def _kernel_margin(data: Any, answer: Answer, hard: bool) -> Quality:
    """As `_svm` or as the hinge's `_soft_margin`, where the weights are the model too."""
    X, signs = data[0], _signs(data[1])
    weights = answer.row_weights(len(X))
    sums, total = _kernel_sums(X, weights), np.abs(weights).sum()
    square, leads = weights @ sums, signs * (sums + answer.intercept)
    is_dual = (signs * weights).min() >= 0 and abs(weights.sum()) <= CANCELLED * total
    if hard:
        value, bound = -leads.min() / np.sqrt(square), -np.sqrt(square) / total
    else:
        value, bound = square / 2 + np.maximum(1 - leads, 0).sum(), total - square / 2
        is_dual = is_dual and np.abs(weights).max() <= 1 + CANCELLED
    return Quality(value, bound if is_dual else -np.inf, abs(value))


def _kernel_ball(X: np.ndarray, answer: Answer, contamination: float) -> Quality:
    shares = _shares(answer.row_weights(len(X)))
    sums = _kernel_sums(X, shares)
    radius = np.sqrt(_tail_mean(1 - 2 * sums + shares @ sums, contamination))
    bound = np.sqrt(1 - shares @ sums) if _within_caps(shares, contamination) else -np.inf
    return Quality(radius, bound, radius)


def _cancelling(X: Any, weights: np.ndarray) -> np.ndarray:
    """These weights or the nearest on the same rows, if they cancel every column and the intercept.

    Otherwise zeros. On nearly dependent rows a projection can remove weights that cancel already.
    """
    rows = np.flatnonzero(weights)
    columns = sparse.hstack([sparse.csr_array(X[rows]), np.ones((len(rows), 1))], format="csr")
    kept, found = weights[rows], np.zeros(len(weights))
    if len(rows) * columns.shape[1] * min(columns.shape) <= LARGEST_PROJECTION:
        dense = columns.toarray()
        basis = linalg.orth(dense / np.linalg.norm(dense, axis=0).clip(1e-300))
        change = basis @ (kept @ basis)
        kept = kept - change * (np.abs(change).sum() < SMALL_CHANGE * np.abs(kept).sum())
    extents = abs(X).max(axis=0)
    sizes = np.append(extents.toarray() if sparse.issparse(X) else extents, 1) * np.abs(kept).sum()
    if (np.abs(columns.T @ kept) <= CANCELLED * sizes).all():
        found[rows] = kept
    return found


def _regression(
    data: Any, answer: Answer, alpha: float = 0.0, tail: float = 0.0, bounds: Any = None
) -> Quality:
    """Weights that cancel the columns average every fit's residuals to the same number.

    With a penalty or with bounds they need not cancel, and what is left of them lowers the bound.
    """
    X, y = data
    coef = np.asarray(answer.point, np.float64).clip(*bounds or (-np.inf, np.inf))
    residuals = y - X @ coef - answer.intercept
    value = _tail_mean(np.abs(residuals), tail) + alpha / 2 * (coef @ coef)
    bound, weights = 0.0, answer.row_weights(len(y))
    if weights is not None and weights.any():
        if alpha or bounds:
            weights[weights != 0] -= weights[weights != 0].mean()
        else:
            weights = _cancelling(X, weights)
        weights /= max(np.abs(weights).sum(), tail * len(y) * np.abs(weights).max())
        left = X.T @ weights
        if alpha:  # any fraction of the weights gives a bound
            fraction = np.clip(alpha * (weights @ y) / (left @ left), 0, 1)
            bound = fraction * (weights @ y) - fraction**2 * (left @ left) / (2 * alpha)
        elif bounds:
            bound = weights @ y - np.maximum(bounds[0] * left, bounds[1] * left).sum()
        else:
            bound = weights @ residuals
    return Quality(value, np.fmax(bound, 0), max(value, PERFECT_FIT * np.ptp(y)))


def _game(A: np.ndarray, answer: Answer) -> Quality:
    """The value is at least what any row strategy earns against its best reply."""
    value = np.max(A @ _shares(np.asarray(answer.point)))
    weights = answer.row_weights(len(A))
    return Quality(value, -np.inf if weights is None else np.min(_shares(weights) @ A), np.ptp(A))


_JUDGES: dict[str, Callable[..., Quality]] = {
    "ball": _ball,
    "svm": _svm,
    "witness": _witness,
    "overlap": _soft_margin,
    "soft": _soft_margin,
    "joint": _joint,
    "kernel-svm": _kernel_margin,
    "kernel-ball": _kernel_ball,
    "regression": _regression,
    "game": _game,
    "network": networks.judge,
    "network-pairs": networks.judge_pairs,
    "smooth": smooth.judge,
}


def assess(problem: str, data: Any, answer: Answer, **options: Any) -> Quality:
    """Return the quality of `answer`. One that is degenerate or not finite has an infinite gap."""
    with np.errstate(all="ignore"):
        return _JUDGES[problem](data, answer, **options)
