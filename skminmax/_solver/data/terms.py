"""The functions under a sum of hinges, and sums of their derivatives over a block of rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from ..native.sparse_rows import gather_sparse
from .arrays import Array, Matrix, gram, scale_rows, side_by_side, to_dense
from .block import Block
from .factors import product
from .frame import Frame
from .polling import poll
from .sparsity import without_zeros

RUN_ENTRIES = 2**20  # of gradients that are held at once


@dataclass(frozen=True)
class Terms(ABC):
    """The convex functions g_j in ``sum_j cap_j * max(0, g_j(x))``. Passes send this to the rows.

    A term depends on its row through linear scores. With p the row in `frame`, followed by a 1 if
    there is an `intercept`, a score is ``p @ basis @ run``. The point x has one such run for each
    score, and then the `threshold`, if there is one, which every term subtracts.

    Attributes
    ----------
    basis : dense or CSR matrix, or None for the identity
        With a sparse one, the gradients are sparse whatever the rows' format.
    cap : float
        The cap of a row of weight 1.
    sides : int
        The terms of a row. Of a block with n rows, term j belongs to row ``j % n``.
    n_groups : int
        With 2, the dual weights of the two groups must have equal sums.
    curved : bool
        Whether the terms are quadratic in x. Otherwise they are linear.
    """

    frame: Frame
    basis: Matrix | None
    intercept: bool
    threshold: bool
    cap: float

    sides: ClassVar[int] = 1
    n_groups: ClassVar[int] = 1
    curved: ClassVar[bool] = False

    @abstractmethod
    def values(self, x: Array, block: Block) -> Array:
        """The value of each term of these rows."""

    @abstractmethod
    def rates(self, x: Array, part: Block) -> Array:
        """For each selected term, its derivative in each score."""

    def rounding(self, x: Array) -> float:
        """How far below 0 a term may be at x, and yet be above it when the user evaluates it."""
        return 0.0

    def groups(self, part: Block) -> Array:
        return np.zeros(len(part), dtype=np.int8)

    def second_derivative(self, part: Block, weights: Array) -> Array:
        """The weighted sum of the Hessians of `curved` terms, in one score's coordinates."""
        raise NotImplementedError

    def select(self, block: Block, positions: Array) -> Block:
        """The row of each of these terms. The side array "side" tells a row's terms apart."""
        if self.sides == 1:
            return block.select(positions)
        side, rows = np.divmod(positions, len(block))
        part = block.select(rows)
        part.side["side"] = side
        return part

    def keys(self, part: Block) -> Array:
        """A number for each selected term, which no other term has."""
        return part.ids if self.sides == 1 else self.sides * part.ids + part.side["side"]

    def caps(self, part: Block) -> Array:
        if "weight" not in part.side:
            caps = np.full(len(part), self.cap)
        else:
            caps = np.maximum(part.side["weight"] * self.cap, 1e-300)
        # With a threshold the dual weights sum to 1, so a larger cap changes nothing.
        return np.minimum(caps, 2.0, out=caps) if self.threshold else caps

    def scores(self, run: Array, block: Block) -> Array:
        """The score of each row, for one run of coordinates."""
        run = run if self.basis is None else self.basis @ run
        coef = run[:-1] if self.intercept else run
        scores = block.products(coef * self.frame.unit, self.frame.shift)
        if self.intercept:
            scores += run[-1]
        return scores

    def gradient(self, x: Array, part: Block, weights: Array) -> Array:
        """The weighted sum of the gradients of the selected terms."""
        runs = []
        for factors in self.rates(x, part).T * weights:
            run = part.combine(factors, self.frame.shift) * self.frame.unit
            run = np.append(run, factors.sum()) if self.intercept else run
            runs.append(run if self.basis is None else run @ self.basis)
        return np.concatenate([*runs, [-weights.sum()] * self.threshold])

    def slopes(self, x: Array, part: Block) -> Matrix:
        """The gradient of each selected term, without the threshold's entry."""
        rates = self.rates(x, part)
        if rates.shape[1] == 1:
            return self.coordinates(part, rates[:, 0])
        points = self.coordinates(part, np.ones(len(part)))
        return side_by_side([scale_rows(points.copy(), factors) for factors in rates.T])

    def coordinates(self, part: Block, factors: Array) -> Matrix:
        """``p @ basis`` for each row p, times its factor."""
        shift, units = self.frame.shift, factors * self.frame.unit
        if part.sparse:
            points = _sparse_rows(part, shift, units, factors if self.intercept else None)
        else:
            points = part.matrix(shift, units)
            points = np.column_stack([points, factors]) if self.intercept else points
        if isinstance(points, np.ndarray) and isinstance(self.basis, np.ndarray):
            return product(points, self.basis)
        points = without_zeros(points) if sp.issparse(self.basis) else points
        return points if self.basis is None else points @ self.basis

    def moments(self, x: Array, part: Block, weights: Array, values: Array) -> Array:
        """The weighted Gram matrix of the terms' gradients, with their values as one more entry."""
        roots = np.sqrt(weights)
        others = np.array([*[-roots] * self.threshold, roots * values])
        if not isinstance(self.basis, np.ndarray):
            factors = self.rates(x, part)[:, 0] * roots
            others = np.vstack([factors, others]) if self.intercept else others
            total = part.moments(self.frame.shift, factors * self.frame.unit, others.T)
            if self.basis is None:
                return total
            basis = sp.block_diag([self.basis, sp.eye_array(1 + self.threshold)], format="csr")
            return basis.T @ (basis.T @ total).T
        # A Gram matrix of raw columns would square their condition, which the basis removes.
        total = np.zeros((len(x) + 1, len(x) + 1))
        for run in self.runs(len(part), len(x)):
            slopes = scale_rows(self.slopes(x, part.select(run)), roots[run])
            total += to_dense(gram(side_by_side([slopes, others.T[run]])))
        return total

    @staticmethod
    def runs(count: int, width: int) -> Iterator[Array]:
        """The positions of so many terms, in runs whose gradients take little memory."""
        size = max(RUN_ENTRIES // width, width)
        for first in range(0, count, size):
            poll()
            yield np.arange(first, min(first + size, count))


def _sparse_rows(part: Block, shift: Array, units: Array, last: Array | None) -> Matrix:
    """`Block.matrix` and a last column, in one copy where SciPy would make five."""
    X, index = part.X, np.arange(len(part)) if part.index is None else part.index
    data, kind = np.ascontiguousarray(X.data), np.result_type(X.indices, X.indptr)
    shape = len(part), X.shape[1] + (last is not None)
    if 2 * (X.nnz + len(part)) + shape[1] > np.iinfo(kind).max:  # a row may come twice
        kind = np.dtype(np.int64)
    columns, starts = (np.ascontiguousarray(array, kind) for array in (X.indices, X.indptr))
    last = None if last is None else np.ascontiguousarray(last)
    return sp.csr_array(gather_sparse(data, columns, starts, index, shift, units, last), shape)
