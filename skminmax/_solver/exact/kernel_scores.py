"""The scores ``K @ x`` of all rows, kept up to date as x changes, with a bound on their errors.

On many rows the passes run in single precision, which is enough to tell which rows should enter
the working set, and which are so far from their level that they cannot matter. The rows that can
are then computed again in float64. The bounds on the answer allow for each row's own error.
"""

import numpy as np

from ..data.arrays import Array
from ..data.kernel_matrix import KernelMatrix
from ..data.kernels import weighted_sum
from ..protocols import Expansion
from .working_gram import WorkingGram

STALE = 16  # times the error of fresh scores, that sums of changes may pile up
MOST_REFINEMENTS = 3  # after which single precision is given up
BLURRED = 4  # times the spread of the residuals: an error at which it is given up too


class Scores:
    """They follow the steps of one run.

    Attributes
    ----------
    current : Expansion
    is_single : bool
        Whether passes still run in single precision.
    """

    def __init__(self, matrix: KernelMatrix, gram: WorkingGram, targets: Array) -> None:
        self._matrix, self._gram, self._targets = matrix, gram, targets
        zeros = np.zeros(len(matrix))
        self.current = Expansion(zeros, zeros, zeros)
        self.is_single = matrix.single is not None
        self._refinements = 0

    def move_to(self, x: Array) -> None:
        """Follow a step, in which only members of the working set have moved, or the first."""
        old, matrix, at = self.current, self._matrix, self._gram.members
        change = x - old.coefficients
        changed, fresh = np.flatnonzero(change), self._errors(x, self.is_single)
        errors = old.errors + self._errors(change, self.is_single)
        is_as_cheap = len(changed) >= np.count_nonzero(x) and not self._refinements
        if is_as_cheap or errors.max() > STALE * fresh.max():
            self._recompute(x)
        else:
            scores = old.scores + matrix.products(changed, change[changed], self.is_single)
            if self.is_single and len(at):
                scores[at] = old.scores[at] + self._gram.scores(change)
                errors[at] = (old.errors + self._errors(change))[at]
            self.current = Expansion(x, scores, errors)
        if self.is_single and fresh.max() > BLURRED * np.std(self._targets - self.current.scores):
            self.give_up_single()
        self.sharpen()

    def give_up_single(self) -> None:
        """Compute all scores in float64, and every later pass too."""
        self.is_single = False
        self._recompute(self.current.coefficients)

    def sharpen(self) -> None:
        """Take the working set's scores from its Gram matrix, if it holds all the weight."""
        x, at = self.current.coefficients, self._gram.members
        if self.is_single and len(at) and np.count_nonzero(x[at]) == np.count_nonzero(x):
            self._replace(at, self._gram.scores(x))

    def refine(self, matters: Array) -> None:
        """Compute in float64 the scores of the rows that have weight or are in this mask."""
        matrix, x, at = self._matrix, self.current.coefficients, self._gram.members
        self._refinements += 1
        if not self.is_single or self._refinements > MOST_REFINEMENTS:
            return self.give_up_single()
        is_outside = np.ones(len(x), dtype=bool)
        is_outside[at] = False
        fixed, idle = (np.flatnonzero(is_outside & mask) for mask in (x != 0, matters & (x == 0)))
        is_needed = (matters | (x != 0))[at]
        rows = np.concatenate([fixed, at[is_needed], idle])
        scores, weights, used = np.zeros(len(rows)), x[rows], at[x[at] != 0]
        scores[len(fixed) : len(rows) - len(idle)] = self._gram.scores(x)[is_needed]
        for left, right, tile in matrix.triangle(fixed, rows[len(fixed) :]):
            scores[right] += weighted_sum(weights[left], tile)
            if left != right:
                scores[left] += np.einsum("ij,j->i", tile, weights[right])
        if len(idle):
            scores[-len(idle) :] += matrix.products_at(idle, used, x[used])
        matrix.rows.count_reads(len(rows))
        self._replace(rows, scores)

    def _recompute(self, x: Array) -> None:
        used = np.flatnonzero(x)
        scores = self._matrix.products(used, x[used], self.is_single)
        self.current = Expansion(x, scores, self._errors(x, self.is_single))

    def _replace(self, rows: Array, values: Array) -> None:
        old = self.current
        scores, errors = old.scores.copy(), old.errors.copy()
        scores[rows], errors[rows] = values, self._errors(old.coefficients)[rows]
        self.current = Expansion(old.coefficients, scores, errors)

    def _errors(self, x: Array, single: bool = False) -> Array:
        matrix = self._matrix
        noise = (matrix.single if single and matrix.single else matrix.kernel).noise
        return noise * (matrix.lengths * np.abs(x)).sum() * matrix.lengths
