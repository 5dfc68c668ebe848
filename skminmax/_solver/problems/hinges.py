"""By how much each row's own class outscores its rivals, as a linear map of the unknowns.

The unknowns have one run for each score: its coefficients in the frame, followed by its intercept.
A row of class y has one term for each rival, and term j is that against class ``(y + 1 + j) % K``.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lstsq
from scipy.linalg.blas import dsyrk

from ..data import Block, Frame
from ..data.arrays import EPSILON, Array, Matrix, column_squares, gram, scale_rows
from ..native.passes import limit_threads

ENTRIES_PER_RUN = 2**18  # of a block that are shifted at once, so that they stay in cache


@dataclass(frozen=True)
class Hinges:
    """Two classes and one score. The side array "sign" is +1 for class 1 and -1 for class 0."""

    frame: Frame
    fit_intercept: bool
    n_classes: int = 2

    @property
    def n_scores(self) -> int:
        return 1

    def labels(self, block: Block) -> Array:
        return (block.side["sign"] > 0).astype(np.intp)

    def rivals(self, labels: Array) -> Array:
        return (labels[:, None] + np.arange(1, self.n_classes)) % self.n_classes

    def pairs(self, block: Block) -> Array:
        """For each term, the flat position of its class and its rival in a K x K table."""
        labels = self.labels(block)
        return labels[:, None] * self.n_classes + self.rivals(labels)

    def leads(self, x: Array, block: Block) -> Array:
        """For each row and rival, the row's own score less the rival's."""
        scores = block.products(x[:-1] * self.frame.unit, self.frame.shift) + x[-1]
        return (block.side["sign"] * scores)[:, None]

    def pull(self, block: Block, weights: Array) -> Array:
        """The gradient of the sum of the leads, so weighted."""
        return self._combine(block, weights[:, 0] * block.side["sign"])

    def second_moments(self, block: Block, weights: Array, full: bool) -> Array:
        """The Hessian of half the sum of the squared leads, so weighted, or its diagonal."""
        return self._second_moments(block, weights[:, 0], full)

    def bend(self, x: Array, block: Block, weights: Array) -> Array:
        """That Hessian times `x`."""
        return self.pull(block, weights * self.leads(x, block))

    def centered(self, x: Array) -> Array:
        """The shortest unknowns that have the same leads on any row."""
        return x

    def planes(self, x: Array) -> tuple[Array, Array]:
        """The coefficients and the intercept of each score, in the user's units."""
        table = x.reshape(self.n_scores, -1)
        coef = table[:, :-1] * self.frame.unit
        return coef, table[:, -1] - coef @ self.frame.shift

    def _combine(self, block: Block, weights: Array) -> Array:
        slope = block.combine(weights, self.frame.shift) * self.frame.unit
        return np.append(slope, self.fit_intercept * weights.sum())

    def _second_moments(self, block: Block, weights: Array, full: bool) -> Array:
        width = len(self.frame.shift)
        total = np.zeros((width, width) if full else width, order="F")
        for run, points in self._runs(block):
            points = scale_rows(points, np.sqrt(weights[run]))
            if not full:
                total += column_squares(points)
            elif block.sparse:
                total += np.triu(gram(points))
            else:
                # NumPy's BLAS has threads of its own, which would spin while SciPy's factorise.
                total = dsyrk(1.0, points.T, 1.0, total, overwrite_c=True)
        if not full:
            return np.append(total, self.fit_intercept * weights.sum())
        moments = np.empty((width + 1, width + 1))
        np.add(total, total.T, out=moments[:-1, :-1])
        np.fill_diagonal(moments[:-1, :-1], total.diagonal())
        moments[-1] = moments[:, -1] = self.fit_intercept * self._combine(block, weights)
        return moments

    def _runs(self, block: Block) -> Iterator[tuple[slice, Matrix]]:
        """The positions and the points in the frame of a few rows at a time."""
        size = max(256, len(block) if block.sparse else ENTRIES_PER_RUN // len(self.frame.shift))
        for at, run in enumerate(block.split(size)):
            # BLAS takes each run next, and two teams of threads that take turns wait on each other.
            threads = limit_threads(1)
            try:
                points = run.matrix(self.frame.shift, self.frame.unit)
            finally:
                limit_threads(threads)
            yield slice(at * size, (at + 1) * size), points


@dataclass(frozen=True)
class JointHinges(Hinges):
    """One score for each class. The side array "label" numbers the classes from 0."""

    @property
    def n_scores(self) -> int:
        return self.n_classes

    def labels(self, block: Block) -> Array:
        return block.side["label"].astype(np.intp, copy=False)

    def leads(self, x: Array, block: Block) -> Array:
        table, labels = x.reshape(self.n_classes, -1), self.labels(block)
        coef = np.ascontiguousarray(table[:, :-1].T)
        scores = np.empty((len(block), self.n_classes))
        for run, points in self._runs(block):
            scores[run] = points @ coef + table[:, -1]
        own = np.take_along_axis(scores, labels[:, None], 1)
        return own - np.take_along_axis(scores, self.rivals(labels), 1)

    def pull(self, block: Block, weights: Array) -> Array:
        return self._sums(block, self._by_class(self.labels(block), weights), 1)

    def second_moments(self, block: Block, weights: Array, full: bool) -> Array:
        K, width, labels = self.n_classes, len(self.frame.shift) + 1, self.labels(block)
        if not full:
            return self._sums(block, np.abs(self._by_class(labels, weights)), 2)
        rows, terms = np.nonzero(weights)
        own, rival = labels[rows], (labels[rows] + 1 + terms) % K
        pairs = np.minimum(own, rival) * K + np.maximum(own, rival)
        order = np.argsort(pairs, kind="stable")
        present, starts = np.unique(pairs[order], return_index=True)
        moments = np.zeros((K, width, K, width))
        for pair, at in zip(present, np.split(order, starts)[1:], strict=True):
            part = self._second_moments(block.select(rows[at]), weights[rows[at], terms[at]], True)
            first, second = divmod(pair, K)
            moments[first, :, first] += part
            moments[second, :, second] += part
            moments[first, :, second] = moments[second, :, first] = -part
        return moments.reshape(K * width, K * width)

    def centered(self, x: Array) -> Array:
        table = x.reshape(self.n_classes, -1)
        return (table - table.mean(axis=0)).ravel()

    def _sums(self, block: Block, weights: Array, power: int) -> Array:
        """For each class's row of `weights`, the weighted sum of this power of the entries."""
        sums = np.zeros((self.n_classes, len(self.frame.shift) + 1))
        for run, points in self._runs(block):
            sums[:, :-1] += weights[:, run] @ (points if power == 1 else points**power)
        sums[:, -1] = self.fit_intercept * np.ascontiguousarray(weights).sum(axis=1)
        return sums.ravel()

    def _by_class(self, labels: Array, weights: Array) -> Array:
        """Weights of terms as a table of classes by rows: for the own class, against the rival."""
        signed = np.zeros((len(labels), self.n_classes))
        np.put_along_axis(signed, self.rivals(labels), -weights, 1)
        np.put_along_axis(signed, labels[:, None], weights.sum(axis=1, keepdims=True), 1)
        return signed.T


def balance(flows: Array) -> Array:
    """Factors near 1 that make each class's row and column of `flows` sum to the same.

    Dual weights, summed by class and rival, must balance so for their bound to hold with free
    intercepts. The factors are all 0 if no others are found.
    """
    factors = np.ones_like(flows)
    for _ in range(len(flows) + 8):
        scaled = flows * factors
        surplus = (scaled - scaled.T).sum(axis=1)
        if np.abs(surplus).max() <= 4 * EPSILON * scaled.sum():
            return factors
        links = (scaled + scaled.T) / scaled.sum()
        laplacian = np.diag(links.sum(axis=1)) - links
        levels = lstsq(laplacian, surplus / scaled.sum(), cond=len(flows) * EPSILON)[0]
        factors *= np.maximum(1 - (levels[:, None] - levels), 0.0)
    return np.zeros_like(flows)
