"""What the problems in a feature space share."""

import math

import numpy as np

from ..bounds import Certificate
from ..data.arrays import Array
from ..data.kernel_matrix import KernelMatrix
from ..data.semidefinite import TOLERANCE, NotSemidefinite
from ..protocols import Expansion

# Sums of weights that agree to this are equal, as they would be were the rows repeated.
TIED_SUMS = 1e-12


def dot(a: Array, b: Array) -> float:
    """``a @ b`` by pairwise summation, and on no thread of BLAS."""
    return float((a * b).sum())


def squared_length(expansion: Expansion, matrix: KernelMatrix) -> tuple[float, float]:
    """``x @ K @ x`` for weights at which it cannot be negative, and its rounding."""
    x = expansion.coefficients
    square = dot(x, expansion.scores)
    if not square >= -TOLERANCE * dot(np.abs(x), matrix.lengths) ** 2:
        raise NotSemidefinite
    return max(square, 0.0), dot(np.abs(x), expansion.errors)


def root(square: float, rounding: float, direction: int) -> tuple[float, float]:
    """A square root, and what the square's rounding may move it by, upwards or downwards."""
    value = math.sqrt(max(square, 0.0))
    return value, abs(math.sqrt(max(square + direction * rounding, 0.0)) - value)


def certificate_of(weights: Array, matrix: KernelMatrix) -> Certificate:
    used = np.flatnonzero(weights)
    return Certificate(matrix.ids[used], np.abs(weights[used]))


def hinted_weights(hint: Certificate | None, matrix: KernelMatrix, caps: Array | None) -> Array:
    """The weights of an earlier run on the rows that are still there, within the caps."""
    weights = np.zeros(len(matrix))
    if hint is not None:
        _, here, there = np.intersect1d(matrix.ids, hint.ids, return_indices=True)
        weights[here] = np.nan_to_num(np.abs(hint.weights[there]), posinf=0.0)
    if caps is None or not weights.any():
        return weights
    shares = weights / caps
    were_capped = shares >= shares.max() * (1 - TIED_SUMS)
    if np.count_nonzero(were_capped) > 1:  # then the caps have moved, and these weights follow
        return np.where(were_capped, caps, weights / shares.max())
    return np.minimum(weights, caps)


def fill(order: Array, room: Array, total: float) -> Array:
    """Weights that sum to `total`, where each row in this order takes all it has `room` for."""
    weights, before = np.zeros(len(room)), np.cumsum(room[order]) - room[order]
    full = int(np.searchsorted(before, total)) - 1
    if full >= 0:
        weights[order[:full]] = room[order[:full]]
        weights[order[full]] = np.clip(total - weights.sum(), 0.0, room[order[full]])
    return weights


def weighted_quantiles(values: Array, weights: Array, total: float) -> tuple[float, float]:
    """The ends of the interval of numbers that have a weight of `total` below them."""
    order = np.argsort(values)
    sums = np.cumsum(weights[order], dtype=np.longdouble)
    ends = np.searchsorted(sums, [total * (1 - TIED_SUMS), total * (1 + TIED_SUMS)])
    low, high = values[order[np.minimum(ends, len(values) - 1)]]
    return float(low), float(high)
