"""The hinge's dual bound on columns so long, such as timestamps, that no weights cancel them.

Dual weights a, with the weighted sum g of the signed rows, give every plane an objective of at
least ``sum(a) + |w|^2 / 2 - w @ g``. The least of that over w takes off ``g_j^2 / 2`` for each
column, and for a long one the rounding of g_j alone makes this huge. But a good plane's coefficient
on such a column is tiny. If the minimiser's is at most B_j, then ``B_j * |g_j|`` is enough.

The limit comes from the same weights. Let z_i be the signed score that row i gets from the long
columns and the intercept. A plane with an objective of at most U has ``|w|^2 <= 2 U``, and its
weighted hinges sum to at most U, which limits ``sum_i a_i * max(-z_i, 0)``. Since ``a @ z`` is all
but 0, that limits ``a @ |z|`` too, and the least singular value of the weighted rows does the rest.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from ..data import Block, Rows
from ..data.arrays import Array, norm, squared_norms, to_dense
from ..data.band import Tangent, Weights, weighted_terms
from ..data.rows import add_parts
from ..data.terms import Terms
from ..tolerances import SUM_ROUNDING
from .hulls import MOST_LONG_COLUMNS

# A column is long if the penalty alone would let it move a score this far. Its rounding is then
# multiplied by no more than this, which leaves the bound the digits of the default eps.
LONG_REACH = 1e5
CANCELLED = 1e-6  # of a column's weighted size. With more left over, no pass can pay.
INDEPENDENT = 1e-13  # of the largest eigenvalue of a Gram matrix: the least that is not rounding


def limited_loss(
    rows: Rows, terms: Terms, extents: Array, tangent: Tangent, root: float, upper: float
) -> float:
    """How far the minimum can be below the sum of the weights, rounding included. May be infinite.

    The penalty is ``(root * |x|)^2 / 2``, and some plane attains the objective `upper`.
    """
    longest = math.sqrt(2 * upper) / root  # of the minimiser
    scales = np.append(extents, [1.0] * terms.intercept)
    is_long = np.append(extents * longest > LONG_REACH, [True] * terms.intercept).astype(bool)
    slope = np.abs(tangent.slope) + SUM_ROUNDING * tangent.mass * scales
    left = slope[is_long] / scales[is_long]
    if not (terms.intercept < len(left) <= MOST_LONG_COLUMNS):
        return math.inf
    if left.max() > CANCELLED * tangent.mass:
        return math.inf
    task = partial(_moments, terms, tangent.weights, is_long, scales[is_long])
    gram, short_lengths = rows.reduce(task, add_parts)
    eigenvalues = np.linalg.eigvalsh(gram)
    least = math.sqrt(max(eigenvalues[0] - INDEPENDENT * eigenvalues[-1], 0.0)) - norm(left)
    if least <= 0:
        return math.inf
    limit = 2 * (upper + longest * short_lengths) / least  # on the long coefficients, scaled
    with np.errstate(over="ignore"):
        losses = (slope / root) ** 2 / 2
    losses[len(extents) :] = math.inf  # the intercept has no penalty
    losses[is_long] = np.minimum(losses[is_long], limit * left)
    return float(losses.sum())


def _moments(
    terms: Terms, weights: Weights, is_long: Array, scales: Array, block: Block
) -> tuple[Any, ...]:
    """The Gram matrix of the weighted rows' long columns, and the summed lengths of the rest."""
    part, factors = weighted_terms(terms, weights, block)
    gram, lengths = np.zeros((len(scales), len(scales))), 0.0
    for run in terms.runs(len(part), len(scales) if part.sparse else len(is_long)):
        points = terms.coordinates(part.select(run), factors[run])
        long = to_dense(points[:, np.flatnonzero(is_long)]) / scales
        gram += long.T @ long
        lengths += float(np.sqrt(squared_norms(points[:, np.flatnonzero(~is_long)])).sum())
    return gram, lengths
