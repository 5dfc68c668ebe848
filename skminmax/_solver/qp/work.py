"""Counted work, by which methods are compared. No clock is read, so results are reproducible.

The unit is one floating-point operation in a product of dense matrices. Other operations wait for
memory or for the interpreter, and count as several. Only the orders of magnitude matter.
"""

import math
from collections.abc import Callable

import scipy.sparse as sp

from ..data.arrays import Matrix

STREAMED = 12.0  # an entry of a dense matrix, in a product with a vector
SCATTERED = 40.0  # a multiplication and an addition through an index
CALL = 1e5  # a call of NumPy or SciPy on short arrays
WORK_PER_POLL = 4e9  # between two looks at the clock: about a tenth of a second


def product_work(matrix: Matrix) -> float:
    """The work of a product with a vector."""
    return CALL + (SCATTERED * matrix.nnz if sp.issparse(matrix) else STREAMED * matrix.size)


class Meter:
    """Adds up the work of a solve, and says when another method would have been done by now.

    That `limit` takes work to find, so it is asked for only once `least` has been spent.
    """

    def __init__(self, least: float = math.inf, limit: Callable[[], float] | None = None) -> None:
        self.spent = 0.0
        self._allowed, self._limit = least, limit

    def add(self, work: float) -> None:
        self.spent += work

    @property
    def is_exhausted(self) -> bool:
        return self.exceeds(self.spent)

    def exceeds(self, work: float) -> bool:
        """Whether this much work is beyond the limit."""
        if work > self._allowed and self._limit is not None:
            self._allowed, self._limit = self._limit(), None
        return work > self._allowed
