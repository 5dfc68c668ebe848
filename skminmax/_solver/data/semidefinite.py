"""Checks of a kernel that is not known to be one. Every proof rests on it being semidefinite."""

import math
from functools import partial

import numpy as np
from scipy.linalg import LinAlgError, cholesky, eigvalsh

from .arrays import Array
from .block import Block
from .frame import reject_non_finite
from .kernels import Kernel
from .rows import Rows, add_parts

# Of the entries' size. A matrix that was computed in single precision is off by about 1e-7.
TOLERANCE = 1e-5
ROUNDED_SHARE = 0.05  # of the largest eigenvalue; a lower one is no matter of rounding
SAMPLE_ROWS = 1024  # whose check takes about as long as a round of the solver


class NotSemidefinite(ValueError):
    def __init__(self, *_: object) -> None:
        super().__init__(
            "The kernel matrix is not positive semidefinite, so the problem is not convex and no "
            "bound can be proven. Use a true kernel: 'rbf', 'poly' with coef0 >= 0, or a matrix "
            "whose negative eigenvalues are clipped to 0."
        )


def check_kernel(rows: Rows, kernel: Kernel, centered: bool) -> None:
    """Raise unless the kernel is symmetric and semidefinite on a sample of the rows."""
    points = kernel.prepare(rows.sample(SAMPLE_ROWS))
    gram = kernel.matrix(points, points)
    lengths = np.sqrt(np.abs(gram).max(axis=0))
    excess = np.abs(gram - gram.T) - TOLERANCE * np.outer(lengths, lengths)
    if (excess > 0).any():
        i, j = np.unravel_index(excess.argmax(), excess.shape)
        first, second = points.block.ids[[i, j]]
        raise ValueError(
            f"The kernel is not symmetric: it is {gram[j, i]:.6g} for the training rows {first} "
            f"and {second}, and {gram[i, j]:.6g} the other way round."
        )
    check_semidefinite(gram, lengths, centered)


def check_symmetric(rows: Rows) -> None:
    """Raise unless the square matrix of these rows is finite and symmetric. This is one pass.

    It compares the products of the matrix and of its transpose with one vector of mixed signs.
    """
    vector = np.random.default_rng(0).uniform(1, 2, rows.n_rows) * (-1) ** np.arange(rows.n_rows)
    difference, sizes = rows.reduce(partial(_both_products, vector), add_parts)
    excess = np.abs(difference) - TOLERANCE * sizes
    if (excess > 0).any():
        at = excess.argmax()
        raise ValueError(f"The kernel matrix is not symmetric: row {at} and column {at} differ.")


def check_semidefinite(gram: Array, lengths: Array, centered: bool) -> None:
    """Raise unless `gram`, which is overwritten, is positive semidefinite.

    If `centered`, it need be so only for weights that sum to 0. That is all that counts where the
    answer does not depend on the origin of the feature space.
    """
    squares = lengths**2
    if centered:
        anchor = squares.argmin()
        column = gram[anchor] - gram[anchor, anchor] / 2
        gram -= column
        gram -= column[:, None]
    gram.flat[:: len(gram) + 1] += TOLERANCE * np.maximum(squares, 1e-9 * squares.max() or 1.0)
    try:
        cholesky(gram.T, overwrite_a=True, check_finite=False)
    except LinAlgError:
        raise NotSemidefinite from None


def rounding_shift(whole: Array) -> float:
    """What makes a square matrix of integers semidefinite, if rounding can explain that it is not.

    Independent errors below 1 move the eigenvalues by about the root of the order. Otherwise 0.
    """
    if len(whole) > SAMPLE_ROWS or not np.array_equal(whole, whole.T):
        return 0.0
    values = eigvalsh(whole.astype(np.float64))
    most = min(math.sqrt(len(whole)), ROUNDED_SHARE * values[-1])
    return float(-values[0]) if TOLERANCE * values[-1] < -values[0] <= most else 0.0


def _both_products(vector: Array, block: Block) -> tuple[Array, ...]:
    with np.errstate(invalid="ignore", over="ignore"):
        difference, sizes = -block.combine(vector[block.ids]), np.zeros(len(vector))
        difference[block.ids] += block.products(vector)
        sizes[block.ids] = np.sqrt(block.squared_distances(np.zeros(len(vector))))
    if not np.isfinite(difference).all():
        reject_non_finite(block)
    return difference, sizes
