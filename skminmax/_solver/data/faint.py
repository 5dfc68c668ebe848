"""Directions in which nearly dependent columns differ by too little for float64 to whiten them.

A bound has to cover every direction that a model could use. These are measured again in extended
precision. The level of a direction is the size of its predictions over the rounding of their terms,
so that at level 1 only rounding tells the columns apart.
"""

import math

import numpy as np

from .arrays import EPSILON, Array
from .basis import column_norms
from .extended import leading_bits
from .factors import inverse_of, product, qr, solve_triangle
from .moments import ENTRY_NOISE, Layout, orthogonal_factor
from .rows import Rows

EXACTLY_DEPENDENT = 1e-4  # extended precision cannot tell a lower level from 0
NEAR_NOISE = 1e4  # a level below this leaves no clear gap between the signal and the noise


def recovered_directions(
    rows: Rows, layout: Layout, basis: Array, dropped: Array, sizes: Array, means: Array
) -> Array:
    """The combinations of the `dropped` coefficients that a bound must cover, in one pass.

    They have unit variance, and no correlation with each other or with `basis`. There are none if
    a clear gap shows that they are the rounding of dependent columns.

    Parameters
    ----------
    basis : array of shape (features + 1, coordinates)
    dropped : array of shape (features, directions)
    sizes : array
        The root mean square of each column, unshifted.
    means : array
        The mean of each shifted column, or zeros if there is no intercept.
    """
    dropped = qr(dropped * sizes[:, None])[0] / np.where(sizes > 0, sizes, np.inf)[:, None]
    dropped = np.vstack([dropped, -means @ dropped]) / EPSILON
    rank, count = basis.shape[1], dropped.shape[1]
    triangle = orthogonal_factor(rows, layout, np.hstack([basis, dropped])) / math.sqrt(rows.n_rows)
    _, R, order = qr(triangle[rank:, rank : rank + count], pivoting=True)
    levels = np.minimum.accumulate(np.abs(np.diag(R)))
    noise = EPSILON * column_norms(basis[:-1] * sizes[:, None])
    if levels.max() <= ENTRY_NOISE and noise.max(initial=0.0) <= 1 / NEAR_NOISE:
        return dropped[:-1, :0]
    count = int(np.count_nonzero(levels > EXACTLY_DEPENDENT))
    chosen = order[:count]
    overlaps = solve_triangle(triangle[:rank, :rank], triangle[:rank, rank + chosen])
    recovered = dropped[:-1, chosen] - product(basis[:-1], overlaps)
    return product(recovered, inverse_of(R[:count, :count]))


def measured_fit(rows: Rows, layout: Layout, basis: Array) -> tuple[Array, float, float]:
    """The least-squares coordinates in a basis that is only roughly white, in one pass.

    Also returns a bound on the length of a move whose predictions have a mean square of 1, and
    the rounding of an extended product as a share of its terms.
    """
    rank = basis.shape[1]
    triangle = orthogonal_factor(rows, layout, basis) / math.sqrt(rows.n_rows)
    inverse = inverse_of(triangle[:rank, :rank])
    sums = np.abs(inverse).sum(axis=0).max(), np.abs(inverse).sum(axis=1).max()
    rounding = 2 * EPSILON * 2.0 ** -leading_bits(len(basis))
    return inverse @ triangle[:rank, rank:], math.sqrt(sums[0] * sums[1]), rounding
