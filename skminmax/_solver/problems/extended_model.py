"""A linear model on nearly dependent columns, whose predictions need extended precision."""

import numpy as np

from ..data import Block
from ..data.arrays import Array
from ..data.extended import extended_products
from ..data.whitening import Whitening

# The best model that float64 can evaluate has a rounding of some share of its loss. A penalty on
# the square of the rounding leads there if its weight is one over that share, so several are tried.
DAMPINGS = (1e1, 3e2, 1e4, 1e6)
NOISE_PEAK = 4.0  # the largest rounding of a prediction, over the typical one


class ExtendedModel:
    """Maps a block to its predictions at the coordinates x, less `shift`. `unit` is the target's.

    Attributes
    ----------
    model : array
        The coefficients and the intercept of x, each rounded only once.
    """

    def __init__(self, whitening: Whitening, x: Array, shift: float, unit: float) -> None:
        self._frame = frame = whitening.frame
        # ``basis @ x`` in two parts: as float64 holds it, and what that lost.
        rounded = _dot(whitening.basis, x)
        lost = _dot(np.column_stack([whitening.basis, rounded]), np.append(x, -1.0))
        self._parts = np.column_stack([rounded, lost]) / unit
        coef, level = self._parts[:-1, 0] * frame.unit, self._parts[-1, 0]
        intercept = _dot(np.append(coef, [shift, level])[None], np.append(-frame.shift, [1, 1]))
        self.model = np.append(coef, intercept)

    def __call__(self, block: Block) -> Array:
        return extended_products(block, self._frame.shift, self._frame.unit, self._parts).sum(
            axis=1
        )


def _dot(matrix: Array, vector: Array) -> Array:
    """``matrix @ vector`` in extended precision."""
    return extended_products(Block(matrix), 0 * vector, 1.0, np.append(vector, 0.0)[:, None])[:, 0]
