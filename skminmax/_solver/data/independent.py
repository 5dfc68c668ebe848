"""A largest set of clearly independent rows, and the inverse of their Gram matrix.

Both go by panels, since LAPACK cannot be interrupted. The choice is a Cholesky factorisation with
diagonal pivoting (N. Higham, Accuracy and Stability of Numerical Algorithms, section 10.3).
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import cho_solve, solve_triangular
from scipy.linalg.lapack import dpstrf

from .arrays import Array, Matrix, squared_norms, to_dense
from .polling import poll

PANEL = 1024  # rows that LAPACK chooses among
PIVOT_SHARE = 0.25  # of the largest pivot outside the panel, that one inside has to reach
PRODUCTS_PER_POLL = 2**31  # about a tenth of a second
NARROWEST_RUN = 64  # below this, products of matrices lose their speed


def independent_rows(rows: Matrix, least: float) -> tuple[Array, Array]:
    """Rows whose squared distances from those before exceed `least`, and their Cholesky factor."""
    k, d = rows.shape
    factor, distances = np.zeros((k, min(k, d)), order="F"), squared_norms(rows)
    chosen, left = np.zeros(0, dtype=np.int64), np.flatnonzero(distances > least)
    while len(left) and len(chosen) < d:
        left, rank = left[np.argsort(-distances[left], kind="stable")], len(chosen)
        panel, threshold = left[:PANEL], PIVOT_SHARE * distances[left[PANEL:]].max(initial=0.0)
        schur = _schur_complement(rows, factor[:, :rank], panel, panel)
        corner, order, count, _ = dpstrf(schur, tol=max(least, threshold), lower=1)
        count = min(count, d - rank)
        new, corner = panel[order[:count] - 1], np.tril(corner[:count, :count])
        left = np.setdiff1d(left, new if count else panel)
        factor[new, rank : rank + count] = corner
        for run in _runs(len(left), count * (count + rank)) if count else ():
            schur = _schur_complement(rows, factor[:, :rank], left[run], new)
            below = solve_triangular(corner, schur.T, lower=True, check_finite=False).T
            factor[left[run], rank : rank + count] = below
            distances[left[run]] -= squared_norms(below)
        chosen, left = np.append(chosen, new), left[distances[left] > least]
    return chosen, factor[chosen, : len(chosen)]


def inverse_from_factor(factor: Array) -> Array:
    """The inverse of ``factor @ factor.T``, for a lower triangular `factor`."""
    size = len(factor)
    inverse = np.empty((size, size))
    for run in _runs(size, 4 * size**2):
        # The inverse's trailing corner depends on that of the factor alone.
        rest = slice(run.start, None)
        units = np.eye(size - run.start, run.stop - run.start)
        inverse[rest, run] = cho_solve((factor[rest, rest].T, False), units, check_finite=False)
        inverse[run, rest] = inverse[rest, run].T
    return inverse


def _schur_complement(rows: Matrix, factor: Array, these: Array, those: Array) -> Array:
    """The inner products of what the chosen rows leave of these and of those."""
    products = np.empty((len(these), len(those)))
    others, parts = rows[those].T, factor[those].T
    width = len(parts) + (rows.shape[1] if isinstance(rows, np.ndarray) else 0)
    for run in _runs(len(these), len(those) * width):
        products[run] = to_dense(rows[these[run]] @ others) - factor[these[run]] @ parts
    return products


def _runs(count: int, products: int) -> Iterator[slice]:
    """Slices of `count` items that take so many products each, with a poll before each slice."""
    size = max(NARROWEST_RUN, PRODUCTS_PER_POLL // max(products, 1))
    for first in range(0, count, size):
        poll()
        yield slice(first, min(first + size, count))
