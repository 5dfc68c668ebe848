"""By how much each row's own class outscores its rivals, as a linear map G of the unknowns.

The unknowns have one run for each score: its coefficients in the frame, followed by its intercept.
A term is a row and one rival class. Arrays over the terms have the rows along their last axis.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lstsq
from scipy.linalg.blas import dgemm, dsyrk

from ..native.passes import limit_threads
from .arrays import EPSILON, Array, Matrix
from .block import Block
from .frame import Frame
from .polling import poll

ENTRIES_PER_RUN = 2**18  # of a block that are shifted at once, so that they stay in cache
NARROW = 512  # columns, up to which `Block.moments` loses less than waking the threads of BLAS does


@dataclass(frozen=True)
class Leads:
    """Two classes, one score and a term for each row, whose key is the row's id.

    The side array "sign" is +1 for class 1 and -1 for class 0.
    """

    frame: Frame
    fit_intercept: bool
    n_classes: int = 2

    @property
    def n_scores(self) -> int:
        return 1

    @property
    def is_coef(self) -> Array:
        """Which of the unknowns are not intercepts."""
        width = len(self.frame.shift)
        return np.tile(np.arange(width + 1) < width, self.n_scores)

    def apply(self, x: Array, block: Block) -> Array:
        """``G @ x``"""
        leads = self._score(x, block)
        leads *= block.side["sign"]
        return leads

    def shortfalls(self, x: Array, block: Block) -> Array:
        """``1 - G @ x``"""
        leads = self.apply(x, block)
        return np.subtract(1.0, leads, out=leads)

    def combine(self, block: Block, weights: Array) -> Array:
        """``weights @ G``"""
        return self._combine(block, weights * block.side["sign"])

    def normal_product(self, x: Array, block: Block, weights: Array) -> Array:
        """``G.T @ (weights * (G @ x))``"""
        shift, unit = self.frame.shift, self.frame.unit
        slope, scores = block.normal_product(x[:-1] * unit, weights, shift, x[-1])
        return np.append(slope * unit, self.fit_intercept * scores.sum())

    def normal_matrix(self, block: Block, weights: Array) -> Array:
        """``G.T @ diag(weights) @ G``, for weights that are not negative."""
        used = np.flatnonzero(weights)
        return self._moments(block.select(used), weights[used])

    def by_score(self, block: Block, weights: Array) -> Array:
        """Weights on terms, as the factor of each row in each score's part of ``weights @ G``."""
        return (weights * block.side["sign"])[None]

    def by_pair(self, block: Block, weights: Array) -> Array:
        """The sums of weights on terms, as a table of classes by rivals."""
        positive = weights * (block.side["sign"] > 0)
        return np.array([[0.0, (weights - positive).sum()], [positive.sum(), 0.0]])

    def of_pair(self, block: Block, table: Array) -> Array:
        """Each term's entry in a table of classes by rivals."""
        return np.where(block.side["sign"] > 0, table[1, 0], table[0, 1])

    def incidence(self, block: Block, terms: tuple[Array, ...]) -> Array:
        """For the terms at these positions, the sign with which each score enters the lead."""
        return block.side["sign"][terms[0], None].astype(np.float64)

    def keys(self, block: Block, terms: tuple[Array, ...]) -> Array:
        return block.ids[terms[0]]

    def centered(self, x: Array) -> Array:
        """The shortest unknowns that have the same leads on any row, and no unwanted intercept."""
        return x if self.fit_intercept else x * self.is_coef

    def planes(self, x: Array) -> Array:
        """A row for each score, with its coefficients and its intercept in the user's units."""
        table = x.reshape(self.n_scores, -1)
        coef = table[:, :-1] * self.frame.unit
        return np.c_[coef, table[:, -1] - np.einsum("kj,j", coef, self.frame.shift)]

    def coordinates(self, planes: Array) -> Array:
        """The inverse of `planes`."""
        table = planes.reshape(self.n_scores, -1)
        offsets = table[:, -1] + np.einsum("kj,j", table[:, :-1], self.frame.shift)
        table = np.c_[table[:, :-1] / self.frame.unit, offsets]
        return self.centered(table.ravel())

    def runs(self, block: Block) -> Iterator[tuple[slice, Matrix]]:
        """The positions and the points in the frame of a few rows at a time."""
        size = max(256, len(block) if block.sparse else ENTRIES_PER_RUN // len(self.frame.shift))
        for at, run in enumerate(block.split(size)):
            poll()
            # BLAS takes each run next, and two teams of threads that take turns wait on each other.
            threads = limit_threads(1)
            try:
                points = run.matrix(self.frame.shift, self.frame.unit)
            finally:
                limit_threads(threads)
            yield slice(at * size, (at + 1) * size), points

    def _score(self, x: Array, block: Block) -> Array:
        scores = block.products(x[:-1] * self.frame.unit, self.frame.shift)
        scores += x[-1]
        return scores

    def _combine(self, block: Block, weights: Array) -> Array:
        slope = block.combine(weights, self.frame.shift) * self.frame.unit
        return np.append(slope, self.fit_intercept * weights.sum())

    def _moments(self, block: Block, weights: Array) -> Array:
        """The weighted Gram matrix of the columns in the frame, and of the intercept's."""
        frame, roots = self.frame, np.sqrt(weights)
        width = len(frame.shift)
        if not len(block):
            return np.zeros((width + 1, width + 1))
        if block.sparse or width <= NARROW:
            ones = self.fit_intercept * roots[:, None]
            return block.moments(frame.shift, frame.unit * roots, ones)
        upper = np.zeros((width, width), order="F")
        for run, points in self.runs(block):
            points *= roots[run, None]
            # NumPy's BLAS has threads of its own, which would spin while SciPy's factorise.
            upper = dsyrk(1.0, points.T, 1.0, upper, overwrite_c=True)
        moments = np.empty((width + 1, width + 1))
        np.add(upper, upper.T, out=moments[:-1, :-1])
        np.fill_diagonal(moments[:-1, :-1], upper.diagonal())
        moments[-1] = moments[:, -1] = self.fit_intercept * self._combine(block, weights)
        return moments


@dataclass(frozen=True)
class JointLeads(Leads):
    """One score for each of K classes, which the side array "label" numbers from 0.

    Arrays over the terms have a row for each rival. A sample's entry for its own class is no term,
    and must get no weight. The term against class ``(label + 1 + j) % K`` has the key
    ``id * (K - 1) + j``.
    """

    @property
    def n_scores(self) -> int:
        return self.n_classes

    def apply(self, x: Array, block: Block) -> Array:
        table = x.reshape(self.n_classes, -1)
        if block.sparse:
            scores = np.array([self._score(row, block) for row in table])
        else:
            scores = np.empty((self.n_classes, len(block)))
            for run, points in self.runs(block):
                np.add(matmul(table[:, :-1], points.T), table[:, -1:], out=scores[:, run])
        return np.subtract(scores[_own(block)], scores, out=scores)

    def shortfalls(self, x: Array, block: Block) -> Array:
        """``1 - G @ x``, and -1 for the own class."""
        shortfalls = super().shortfalls(x, block)
        shortfalls[_own(block)] = -1.0
        return shortfalls

    def combine(self, block: Block, weights: Array) -> Array:
        signed = self.by_score(block, weights)
        if block.sparse:
            return np.concatenate([self._combine(block, row) for row in signed])
        sums = np.zeros((self.n_classes, len(self.frame.shift) + 1))
        for run, points in self.runs(block):
            sums[:, :-1] += matmul(signed[:, run], points)
        sums[:, -1] = self.fit_intercept * signed.sum(axis=1)
        return sums.ravel()

    def normal_product(self, x: Array, block: Block, weights: Array) -> Array:
        return self.combine(block, weights * self.apply(x, block))

    def normal_matrix(self, block: Block, weights: Array) -> Array:
        K, width = self.n_classes, len(self.frame.shift) + 1
        rivals, rows = np.nonzero(weights)
        labels, weights = block.side["label"][rows].astype(np.intp), weights[rivals, rows]
        pairs = np.minimum(labels, rivals) * K + np.maximum(labels, rivals)
        order = np.argsort(pairs, kind="stable")
        present, starts = np.unique(pairs[order], return_index=True)
        moments, plain = np.zeros((K, width, K, width)), Block(block.X, block.index)
        points = None
        if not block.sparse and width <= NARROW:  # then a pair's product costs less than a call
            points = plain.matrix(self.frame.shift, self.frame.unit)
            points = np.c_[points, np.full(len(block), float(self.fit_intercept))]
        for pair, at in zip(present.tolist(), np.split(order, starts)[1:], strict=True):
            if points is None:
                poll()
                part = self._moments(plain.select(rows[at]), weights[at])
            else:
                scaled = points[rows[at]] * np.sqrt(weights[at])[:, None]
                part = matmul(scaled.T, scaled)
            first, second = divmod(pair, K)
            moments[first, :, first] += part
            moments[second, :, second] += part
            moments[first, :, second] = moments[second, :, first] = -part
        return moments.reshape(K * width, K * width)

    def by_score(self, block: Block, weights: Array) -> Array:
        signed = -weights
        signed[_own(block)] = weights.sum(axis=0)
        return signed

    def by_pair(self, block: Block, weights: Array) -> Array:
        # Pairwise sums over sorted runs keep the digits that a running sum would lose.
        labels, K = block.side["label"].astype(np.min_scalar_type(self.n_classes)), self.n_classes
        counts, table = np.bincount(labels, minlength=K), np.zeros((K, K))
        starts = (np.cumsum(counts) - counts)[counts > 0]
        ordered = weights.take(np.argsort(labels, kind="stable"), axis=1)
        table[counts > 0] = np.add.reduceat(ordered, starts, axis=1).T
        return table

    def of_pair(self, block: Block, table: Array) -> Array:
        return table.T.take(block.side["label"], axis=1)

    def incidence(self, block: Block, terms: tuple[Array, ...]) -> Array:
        unit = np.eye(self.n_classes)
        return unit[block.side["label"][terms[1]]] - unit[terms[0]]

    def keys(self, block: Block, terms: tuple[Array, ...]) -> Array:
        (rivals, rows), K = terms, self.n_classes
        return block.ids[rows] * (K - 1) + (rivals - block.side["label"][rows] - 1) % K

    def centered(self, x: Array) -> Array:
        table = x.reshape(self.n_classes, -1)
        return super().centered((table - table.mean(axis=0)).ravel())


def matmul(left: Array, right: Array) -> Array:
    """``left @ right`` on the threads of SciPy's BLAS, which also factorise."""
    if right.flags.c_contiguous:
        return dgemm(1.0, right.T, left.T).T
    return dgemm(1.0, right, left.T, trans_a=1).T


def balance(pair_sums: Array) -> Array:
    """Factors near 1 that make each class's row and column of `pair_sums` sum to the same.

    Dual weights, summed by class and rival, must balance so for their bound to hold with free
    intercepts. The factors are all 0 if no others are found.
    """
    factors = np.ones_like(pair_sums)
    for _ in range(len(pair_sums) + 8):
        scaled = pair_sums * factors
        surplus = (scaled - scaled.T).sum(axis=1)
        if np.abs(surplus).max() <= 4 * EPSILON * scaled.sum():
            return factors
        links = (scaled + scaled.T) / scaled.sum()
        laplacian = np.diag(links.sum(axis=1)) - links
        levels = lstsq(laplacian, surplus / scaled.sum(), cond=len(pair_sums) * EPSILON)[0]
        factors *= np.maximum(1 - (levels[:, None] - levels), 0.0)
    return np.zeros_like(pair_sums)


def _own(block: Block) -> tuple[Array, Array]:
    return block.side["label"], np.arange(len(block))
