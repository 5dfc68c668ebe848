"""Coordinates on the span of a few long rows, in which the soft margin's Hessian is small."""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from ..data import Block, Frame
from ..data.arrays import EPSILON, Array, cross_products
from ..qp import Interrupt
from .hinges import Hinges

RUN = 128  # rows of the Gram matrix that are formed between two looks at the clock


class RowSpace:
    """An orthonormal basis, held as some of the rows and the Cholesky factor of their Gram matrix.

    It lacks directions in which the rows vary by less than about 1e-7 of their length.
    """

    def __init__(self, block: Block, hinges: Hinges, gram: Array) -> None:
        lengths = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        scaled = gram / lengths / lengths[:, None]
        factor, order, rank, _ = dpstrf(scaled, tol=len(block) * EPSILON, lower=True)
        order, rank = order - 1, max(rank, 1)
        factor = np.tril(factor[:, :rank]) * lengths[order, None]
        self._frame, self._ids = hinges.frame, block.ids
        self._basis, self._factor = block.select(order[:rank]), factor[:rank]
        self._points = Block(factor[np.argsort(order)], side=block.side)
        self._hinges = replace(hinges, frame=Frame(np.zeros(rank), 1.0))
        self.is_coef = np.tile(np.arange(rank + 1) < rank, hinges.n_scores)

    @classmethod
    def of(cls, block: Block, hinges: Hinges, interrupted: Interrupt) -> "RowSpace | None":
        """The span of these rows, or None if it is empty or time is up."""
        frame, runs = hinges.frame, list(block.split(RUN))
        gram = np.empty((len(block), len(block)))
        for i, first in enumerate(runs):
            A = first.matrix(frame.shift, frame.unit)
            for j, second in enumerate(runs[: i + 1]):
                if interrupted():
                    return None
                B = second.matrix(frame.shift, frame.unit)
                part = cross_products(A, np.arange(len(first)), B, np.arange(len(second)))
                left, right = slice(i * RUN, (i + 1) * RUN), slice(j * RUN, (j + 1) * RUN)
                gram[left, right], gram[right, left] = part, part.T
        return cls(block, hinges, gram) if 1e-200 < gram.max() < np.inf else None

    def second_moments(self, block: Block, weights: Array) -> Array:
        """`Hinges.second_moments` in these coordinates."""
        points = self._points.select(np.searchsorted(self._ids, block.ids))
        return self._hinges.second_moments(points, weights, True)

    def project(self, x: Array) -> Array:
        table, frame = x.reshape(self._hinges.n_scores, -1), self._frame
        products = [self._basis.products(row[:-1] * frame.unit, frame.shift) for row in table]
        coef = solve_triangular(self._factor, np.transpose(products), lower=True).T
        return np.c_[coef, table[:, -1]].ravel()

    def lift(self, coordinates: Array) -> Array:
        table, frame = coordinates.reshape(self._hinges.n_scores, -1), self._frame
        weights = solve_triangular(self._factor, table[:, :-1].T, trans="T", lower=True).T
        coef = [self._basis.combine(row, frame.shift) * frame.unit for row in weights]
        return np.c_[coef, table[:, -1]].ravel()
