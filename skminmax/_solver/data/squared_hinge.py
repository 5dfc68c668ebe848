"""The sum of squared hinges over the rows, and the passes that Newton's method makes of it.

No pass keeps anything per row, so they serve every storage. Only rows that are in memory anyway
have their active terms looked up once for many products.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from ..native.columns import sparse_column_squares
from .arrays import EPSILON, Array, to_dense
from .block import Block
from .factors import stacked_factor
from .frame import reject_non_finite
from .leads import Leads, matmul
from .polling import poll
from .rows import Rows, add_parts

Operator: TypeAlias = Callable[[Array], Array]
Line: TypeAlias = Callable[[float], Array]

KINK_ROUNDINGS, KINKS = 16, (2.0**-40, 2.0**-10)  # of a typical score, and the range of that
QR_TERMS = 4096  # that are expanded at a time
KEPT_TERMS = 2**21  # the most whose values are kept through a line search


class Sums(NamedTuple):
    """What one pass finds at a point, with r the shortfalls and ``a = v * max(r, 0)``.

    Attributes
    ----------
    row_sum : array
        ``a @ G``, which is minus the gradient.
    pair_sums, squares : arrays
        The sums of a and of ``a * r``, by class and rival.
    n_active, worst
        How many terms are inside their margin, and the largest shortfall if any is positive.
    """

    x: Array
    row_sum: Array
    pair_sums: Array
    squares: Array
    n_active: int
    worst: float

    @property
    def loss(self) -> float:
        return float(self.squares.sum()) / 2


@dataclass(frozen=True)
class Terms:
    """The terms ``v * max(r, 0)**2 / 2`` of a block, with the shortfalls ``r = 1 - G @ x``.

    Attributes
    ----------
    heaviest : float or None
        v is the side array "weight" divided by this. None makes every v 1.
    sizes : array or float
        The typical entry in each unknown's column.
    origins : tuple of arrays
        Added to x, one by one in the shortfalls, so that x can be a correction to them that is
        finer than their last digit.
    least_dual : float or None
        If given, only terms whose ``v * r`` is greater count at all.
    """

    leads: Leads
    heaviest: float | None = None
    sizes: Array | float = 0.0
    origins: tuple[Array, ...] = ()
    least_dual: float | None = None

    def kink(self, x: Array) -> float:
        """A term this near its margin may be inside but for rounding."""
        rounding = KINK_ROUNDINGS * EPSILON * float(np.sum(self.sizes * np.abs(x)))
        return rounding if self.origins else min(max(rounding, KINKS[0]), KINKS[1])

    def weights(self, block: Block) -> Array | float:
        return 1.0 if self.heaviest is None else block.side["weight"] / self.heaviest

    def shortfalls(self, x: Array, block: Block) -> Array:
        first, *others = *self.origins, x
        with np.errstate(invalid="ignore", over="ignore"):
            shortfalls = self.leads.shortfalls(first, block)
            for part in others:
                shortfalls -= self.leads.apply(part, block)
            if not np.isfinite(shortfalls.sum()):
                reject_non_finite(block)
        if self.least_dual is not None:
            shortfalls[self.weights(block) * shortfalls <= self.least_dual] = -1.0
        return shortfalls

    def duals(self, x: Array, factors: Array, block: Block) -> Array:
        """The losses' derivatives, each times the factor of its class and rival."""
        inside = np.maximum(self.shortfalls(x, block), 0.0)
        return self.leads.of_pair(block, factors) * (self.weights(block) * inside)

    def curvatures(self, x: Array, block: Block) -> Array:
        return (self.shortfalls(x, block) > -self.kink(x)) * self.weights(block)

    def sums(self, x: Array, block: Block) -> Sums:
        leads, shortfalls = self.leads, self.shortfalls(x, block)
        n_active = int(np.count_nonzero(shortfalls > -self.kink(x)))
        inside = np.maximum(shortfalls, 0.0, out=shortfalls)
        duals = inside if self.heaviest is None else self.weights(block) * inside
        pair_sums, squares = leads.by_pair(block, duals), leads.by_pair(block, duals * inside)
        return Sums(
            x, leads.combine(block, duals), pair_sums, squares, n_active, float(inside.max())
        )

    def row_sum(self, x: Array, factors: Array, block: Block) -> Array:
        return self.leads.combine(block, self.duals(x, factors, block))

    def listed(self, x: Array, factors: Array, block: Block) -> list[tuple[Array, Array]]:
        duals = self.duals(x, factors, block)
        terms = np.nonzero(duals)
        return [(self.leads.keys(block, terms), duals[terms])]

    def hessian(self, x: Array, before: Array | None, block: Block) -> Array:
        """The Hessian at `x`, less that at `before` if there is one."""
        change = self.curvatures(x, block)
        if before is None:
            return self.leads.normal_matrix(block, change)
        change -= self.curvatures(before, block)
        entering = self.leads.normal_matrix(block, np.maximum(change, 0.0))
        entering -= self.leads.normal_matrix(block, np.maximum(-change, 0.0))
        return entering

    def root(self, x: Array, block: Block) -> Array:
        """A triangular R whose ``R.T @ R`` is the Hessian, from the active terms' rows of G."""
        leads, curvatures = self.leads, self.curvatures(x, block)
        positions, root = np.nonzero(curvatures), np.zeros((0, len(x)))
        for first in range(0, len(positions[0]), QR_TERMS):
            poll()
            terms = tuple(axis[first : first + QR_TERMS] for axis in positions)
            points = to_dense(block.select(terms[-1]).matrix(leads.frame.shift, leads.frame.unit))
            points = np.c_[points, np.full(len(points), float(leads.fit_intercept))]
            factors = leads.incidence(block, terms) * np.sqrt(curvatures[terms])[:, None]
            expanded = factors[:, :, None] * points[:, None]
            root = stacked_factor(root, expanded.reshape(len(points), -1))
        return root

    def active(self, x: Array, block: Block) -> list[tuple[Block, Array]]:
        """The rows that have an active term, and their terms' curvatures."""
        curvatures = self.curvatures(x, block)
        used = np.flatnonzero(np.atleast_2d(curvatures).any(axis=0))
        return [(block.select(used), curvatures.take(used, axis=-1))] if len(used) else []

    def product(self, x: Array, vector: Array, block: Block) -> Array:
        return self.leads.normal_product(vector, block, self.curvatures(x, block))

    def diagonal(self, x: Array, block: Block) -> Array:
        signed = self.leads.by_score(block, self.curvatures(x, block))
        return self.column_squares(block, np.abs(signed)).ravel()

    def column_squares(self, block: Block, weights: Array) -> Array:
        """For each row of `weights`, the weighted squares of the columns and of the intercept's."""
        leads, X, frame = self.leads, block.X, self.leads.frame
        if block.sparse:
            rows = X.data, X.indices, X.indptr, block.index, frame.shift, frame.unit
            squares = np.array([sparse_column_squares(*rows, row) for row in weights])
        else:
            squares = np.zeros((len(weights), len(frame.shift)))
            for run, points in leads.runs(block):
                with np.errstate(over="ignore", invalid="ignore"):
                    squares += matmul(weights[:, run], np.square(points, out=points))
        if not np.isfinite(squares).all():
            reject_non_finite(block)
        return np.c_[squares, leads.fit_intercept * weights.sum(axis=1)]

    def all_squares(self, block: Block) -> Array:
        return self.column_squares(block, np.full((1, len(block)), self.weights(block)))[0]

    def along(self, x: Array, step: Array, block: Block) -> list[tuple[Array, Array, Array]]:
        """The shortfall, its rate of decrease, and that times v, of the terms that ever count."""
        shortfalls, rates = self.shortfalls(x, block), self.leads.apply(step, block)
        ever = (shortfalls > 0) | (rates < 0)
        return [(shortfalls[ever], rates[ever], (self.weights(block) * rates)[ever])]

    def derivatives(self, x: Array, step: Array, length: float, block: Block) -> Array:
        return _derivatives(*self.along(x, step, block)[0], length)

    def rounding(self, x: Array, block: Block) -> tuple[Array, ...]:
        """What the loss may gain from the rounding of each score, in the frame and on raw rows."""
        leads, table = self.leads, np.abs(x).reshape(self.leads.n_scores, -1).max(axis=0)
        sizes = np.concatenate([abs(points) @ table[:-1] for _, points in leads.runs(block)])
        offset = float(np.abs(leads.frame.shift) @ table[:-1]) * leads.frame.unit
        shortfalls, weights = self.shortfalls(x, block), self.weights(block)
        inside, gains = np.maximum(shortfalls, 0.0), []
        for extra in (table[-1], table[-1] + offset):
            error = min(leads.n_scores, 2) * EPSILON * (sizes + extra)
            rise = np.clip(shortfalls + error, 0.0, error)
            gains += [np.sum(weights * rise * (inside + rise / 2)), error.max()]
        return np.array(gains[::2]), np.array(gains[-1:])


@dataclass(frozen=True)
class SquaredHinge:
    """The sum of `terms` over `rows`."""

    rows: Rows
    terms: Terms

    @property
    def leads(self) -> Leads:
        return self.terms.leads

    def with_sizes(self, sizes: Array) -> "SquaredHinge":
        return replace(self, terms=replace(self.terms, sizes=sizes))

    def around(self, x: Array) -> "SquaredHinge":
        """The same function of a correction to `x`."""
        return replace(self, terms=replace(self.terms, origins=(*self.terms.origins, x)))

    def at(self, x: Array) -> Sums:
        return self.rows.reduce(partial(self.terms.sums, x), _merge_sums)

    def column_norms(self) -> Array:
        """For each unknown, the norm of its column of the rows, each weighted by the root of v."""
        squares = self.rows.reduce(self.terms.all_squares, operator.add)
        return np.tile(np.sqrt(squares), self.leads.n_scores)

    def row_sum(self, x: Array, factors: Array) -> Array:
        """`Sums.row_sum`, with a factor on the terms of each class and rival."""
        return self.rows.reduce(partial(self.terms.row_sum, x, factors), operator.add)

    def duals(self, x: Array, factors: Array) -> tuple[Array, Array]:
        """The keys and the values of the weights behind `row_sum` that are not 0."""
        parts = self.rows.reduce(partial(self.terms.listed, x, factors), operator.add)
        keys, weights = map(np.concatenate, zip(*parts, strict=True))
        return keys, weights

    def hessian(self, x: Array, before: Array | None = None) -> Array:
        return self.rows.reduce(partial(self.terms.hessian, x, before), operator.iadd)

    def root(self, x: Array) -> Array:
        return self.rows.reduce(partial(self.terms.root, x), stacked_factor)

    def diagonal(self, x: Array) -> Array:
        return self.rows.reduce(partial(self.terms.diagonal, x), operator.add)

    def active(self, x: Array) -> list[tuple[Block, Array]]:
        """`Terms.active`, of rows that are in memory."""
        return self.rows.reduce(partial(self.terms.active, x), operator.add)

    def hessian_operator(self, x: Array) -> Operator:
        rows = self.rows
        if rows.in_memory() is None:
            return lambda vector: rows.reduce(partial(self.terms.product, x, vector), operator.add)
        active = self.active(x)

        def product(vector: Array) -> Array:
            total = np.zeros(len(vector))
            for block, curvatures in active:
                total += self.leads.normal_product(vector, rows.read(block), curvatures)
            return total

        return product

    def line(self, x: Array, step: Array) -> Line:
        """For ``t -> loss(x + t * step)``, the gain in slope since 0 and the second derivative."""
        rows, terms = self.rows, self.terms
        if rows.in_memory() is None or rows.n_rows * self.leads.n_scores > KEPT_TERMS:
            return lambda t: rows.reduce(partial(terms.derivatives, x, step, t), operator.add)
        parts = rows.reduce(partial(terms.along, x, step), operator.add)
        return lambda t: np.sum([_derivatives(a, b, c, t) for a, b, c in parts], axis=0)

    def rounding(self, x: Array) -> tuple[float, float, float]:
        """`Terms.rounding`, and the largest rounding of a lead on the raw rows."""
        gains, error = self.rows.reduce(partial(self.terms.rounding, x), _merge_rounding)
        return float(gains[0]), float(gains[1]), float(error[0])


def _derivatives(shortfalls: Array, rates: Array, weighted: Array, length: float) -> Array:
    # How far each hinge has fallen, in a form that does not cancel on a short step.
    moves = length * rates
    fall = np.minimum(np.maximum(shortfalls, 0.0), moves - np.minimum(shortfalls, 0.0))
    inside = shortfalls > moves
    return np.array([np.einsum("i,i", weighted, fall), np.einsum("i,i", weighted, rates * inside)])


def _merge_sums(first: Sums, second: Sums) -> Sums:
    row_sum, pair_sums, squares = add_parts(first[1:4], second[1:4])
    n_active, worst = first.n_active + second.n_active, max(first.worst, second.worst)
    return Sums(first.x, row_sum, pair_sums, squares, n_active, worst)


def _merge_rounding(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
    return first[0] + second[0], np.maximum(first[1], second[1])
