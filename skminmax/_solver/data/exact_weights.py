"""Dual weights of squared hinges with more digits than float64 has, and their exact row sum.

In a column whose entries dwarf the penalty, such as a timestamp in nanoseconds, the rounding of the
weights alone would spoil a dual bound. So each weight is kept as an unevaluated sum of floats: the
derivative of its loss, less corrections. No storage holds those, since every pass can compute them
anew. Sums over the rows are made exact by cutting the factors into short integers (Ozaki, Ogita,
Oishi and Rump, "Error-free transformations of matrix multiplication", 2012).
"""

from __future__ import annotations

import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial

import numpy as np
import scipy.sparse as sp

from .arrays import Array
from .block import Block
from .polling import poll
from .rows import add_parts
from .squared_hinge import SquaredHinge, Sums, Terms

# So many products of two integers of so many bits add up to less than 2**53.
DIGIT_BITS, TERMS_PER_SUM = 19, 2**15
UNIT_BITS = 2300  # every product of two floats is a whole multiple of 2**-UNIT_BITS


@dataclass(frozen=True)
class ExactWeights:
    """The weights ``v * (r - G @ z_1 - G @ z_2 - ...)`` on the terms that are active at `sums.x`.

    Attributes
    ----------
    is_exact : bool array
        The unknowns, intercepts included, whose entry of `row_sum` is right to its last digit.
    row_sum : array
        ``weights @ G``
    dual_sum, root_squares : float
        The sum of the weights, and a bound on the norm of the weights over the roots of v.
    is_positive : bool
        Whether no weight is negative, without which they prove nothing.
    """

    loss: SquaredHinge
    sums: Sums
    is_exact: Array
    corrections: tuple[Array, ...]
    raw_sums: Array | int
    row_sum: Array
    dual_sum: float
    root_squares: float
    is_positive: bool

    @classmethod
    def of(cls, loss: SquaredHinge, sums: Sums, columns: Array) -> ExactWeights:
        """The losses' derivatives, with an exact row sum in the columns of this mask."""
        is_exact = np.tile(np.append(columns, True), loss.leads.n_scores)
        return cls(loss, sums, is_exact, (), 0, np.zeros(len(is_exact)), 0.0, 0.0, True)._add_last()

    def corrected(self, step: Array) -> ExactWeights:
        return replace(self, corrections=(*self.corrections, step))._add_last()

    def listed(self) -> tuple[Array, Array]:
        """The keys of the terms that have a weight, and those weights rounded to float64."""
        task = partial(_listed, self.loss.terms, self.sums.x, self.corrections)
        keys, weights = zip(*self.loss.rows.reduce(task, operator.add), strict=True)
        return np.concatenate(keys), np.concatenate(weights)

    def _add_last(self) -> ExactWeights:
        leads = self.loss.leads
        columns = np.flatnonzero(self.is_exact[: len(leads.frame.shift)])
        task = partial(_last_part, self.loss.terms, self.sums.x, self.corrections, columns)
        raw_sums, row_sum, (dual_sum, squares, negative) = self.loss.rows.reduce(task, add_parts)
        raw_sums, row_sum = raw_sums + self.raw_sums, row_sum + self.row_sum
        shift = np.array([Fraction(entry) for entry in leads.frame.shift[columns]], dtype=object)
        slopes = (raw_sums[:, :-1] - raw_sums[:, -1:] * shift) * Fraction(leads.frame.unit)
        exact = np.c_[slopes, raw_sums[:, -1] * leads.fit_intercept] / Fraction(2**UNIT_BITS)
        row_sum[self.is_exact] = exact.ravel().astype(np.float64)
        return replace(
            self,
            raw_sums=raw_sums,
            row_sum=row_sum,
            dual_sum=self.dual_sum + dual_sum,
            root_squares=float(np.sqrt(squares)),
            is_positive=not negative,
        )


def _summands(terms: Terms, x: Array, corrections: tuple[Array, ...], block: Block) -> list[Array]:
    curvatures = terms.curvatures(x, block)
    changes = [-terms.leads.apply(step, block) for step in corrections]
    return [curvatures * part for part in (terms.shortfalls(x, block), *changes)]


def _listed(
    terms: Terms, x: Array, corrections: tuple[Array, ...], block: Block
) -> list[tuple[Array, Array]]:
    weights = np.sum(_summands(terms, x, corrections, block), axis=0)
    used = np.nonzero(weights)
    return [(terms.leads.keys(block, used), weights[used])]


def _last_part(
    terms: Terms, x: Array, corrections: tuple[Array, ...], columns: Array, block: Block
) -> tuple[Array, Array, Array]:
    """The last summand's exact sums over the raw rows, its row sum, and facts about the whole."""
    leads, parts = terms.leads, _summands(terms, x, corrections, block)
    negative = np.any(2 * np.abs(parts[1:]).sum(axis=0) > parts[0]) if corrections else False
    squares = np.sum(np.sum(parts, axis=0) ** 2 / terms.weights(block))
    size = max(1, TERMS_PER_SUM // leads.n_scores)
    raw_sums = np.zeros((leads.n_scores, len(columns) + 1), dtype=object)
    for at, run in enumerate(block.split(size)):
        poll()
        points = run.matrix()[:, columns]
        ones = np.ones((len(run), 1))
        points = sp.hstack([points, ones], format="csr") if run.sparse else np.c_[points, ones]
        weights = parts[-1][..., at * size : (at + 1) * size]
        factors = [(leads.by_score(run, digits), power) for digits, power in _digits(weights)]
        for digits, power in _digits(points.data if run.sparse else points):
            if run.sparse:
                digits = sp.csr_array((digits, points.indices, points.indptr), shape=points.shape)
            for signed, other in factors:
                whole = (signed @ digits).astype(np.int64).astype(object)
                raw_sums += whole << (power + other + UNIT_BITS)
    return raw_sums, leads.combine(block, parts[-1]), np.array([parts[-1].sum(), squares, negative])


def _digits(values: Array) -> Iterator[tuple[Array, int]]:
    """Arrays of short integers, each with its power of two, that add up to `values` exactly."""
    while largest := np.abs(values).max(initial=0.0):
        power = int(np.frexp(largest)[1]) - DIGIT_BITS
        digits = np.trunc(np.ldexp(values, -power))
        values = values - np.ldexp(digits, power)
        yield digits, power
