"""Dense factorisations in panels, between which Ctrl-C and the clock can act.

A small matrix is one panel, and so one call to LAPACK.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from ..native import unblocked
from .arrays import Array, cross_products, is_narrow
from .polling import poll

WORK_PER_POLL = 2**32  # multiplications, which BLAS does in a fraction of a second
NARROWEST_PANEL = 32  # columns; on fewer, LAPACK loses most of its speed
PIVOTING_COST = 16  # of LAPACK's pivoted QR factorisation, over that of the plain one
SHORT_CALLS = 64  # of one panel each, that may follow each other without a poll
SVD_COST = 16  # over that of a matrix product
POLL_SECONDS = 0.05
UNBLOCKED_WORK = 2**24  # multiplications, which take a millisecond or two on one thread
OVERSAMPLING = 8  # rows of a sketch, beyond the number of pivots that it chooses


def product(left: Array, right: Array) -> Array:
    """``left @ right``"""
    if is_narrow(left) and left.size * right.shape[1] <= WORK_PER_POLL:
        rows, columns = np.ascontiguousarray(left), np.ascontiguousarray(right.T, np.float64)
        return cross_products(rows, np.arange(len(rows)), columns, np.arange(len(columns)))
    out = np.empty((len(left), right.shape[1]))
    for run in _panels(len(left), right.size):
        np.matmul(left[run], right, out=out[run])
    return out


def solve_triangle(triangle: Array, columns: Array, transposed: bool = False) -> Array:
    """Solve with an upper triangular matrix, or with its transpose, for each of these columns."""
    out, triangle = (
        np.array(columns, np.float64, order="F"),
        np.asfortranarray(triangle, np.float64),
    )
    if 0 < triangle.size * columns.shape[1] <= UNBLOCKED_WORK and triangle.diagonal().all():
        unblocked.solve(triangle, out, transposed)
        return out
    for run in _panels(columns.shape[1], triangle.size):
        out[:, run] = scipy.linalg.solve_triangular(
            triangle, columns[:, run], trans=int(transposed), check_finite=False
        )
    return out


def inverse_of(triangle: Array) -> Array:
    """The inverse of an upper triangular matrix. It is infinite if there is none."""
    if not np.diag(triangle).all():
        return np.full(triangle.shape, np.inf)
    if 0 < len(triangle) ** 3 <= UNBLOCKED_WORK:
        unblocked.invert(inverse := np.array(triangle, np.float64, order="F"))
        return inverse
    inverse = np.zeros(triangle.shape, order="F")
    for run in _panels(len(triangle), triangle.size):
        inverse[run, run] = corner = lapack.dtrtri(triangle[run, run])[0]
        if before := run.start:
            inverse[:before, run] = -inverse[:before, :before] @ (triangle[:before, run] @ corner)
    return inverse


def cholesky_factor(matrix: Array) -> Array | None:
    """The upper triangular R with ``R.T @ R == matrix``, or None if there is none."""
    if 0 < len(matrix) ** 3 <= UNBLOCKED_WORK:
        factor = np.asfortranarray(np.triu(matrix), np.float64)
        return factor if unblocked.cholesky(factor, False) else None
    factor = np.zeros(matrix.shape)
    for run in _panels(len(matrix), matrix.size):
        first, size = run.start, run.stop - run.start
        rows = matrix[run, first:] - factor[:first, run].T @ factor[:first, first:]
        corner, failed = lapack.dpotrf(rows[:, :size])
        if failed:
            return None
        factor[run, run] = corner
        factor[run, run.stop :] = solve_triangle(corner, rows[:, size:], transposed=True)
    return factor


def stacked_factor(top: Array, bottom: Array) -> Array:
    """The triangular factor of the QR factorisation of one matrix on top of another."""
    stacked = np.empty((len(top) + len(bottom), top.shape[1]), order="F")
    stacked[: len(top)], stacked[len(top) :] = top, bottom
    for run in _panels(min(stacked.shape), 2 * stacked.size):
        _reflect(stacked, run)
    return np.triu(stacked[: stacked.shape[1]])


def qr(matrix: Array, pivoting: bool = False) -> tuple[Array, Array, Array]:
    """The economic factors Q and R, and the `order` with ``Q @ R == matrix[:, order]``.

    On a large matrix, each panel's pivots are chosen from a random sketch of the columns that are
    left (Martinsson, Quintana-Orti, Heavner and van de Geijn, arXiv 1512.02671).
    """
    rank, order = min(matrix.shape), np.arange(matrix.shape[1])
    if matrix.size * rank * (PIVOTING_COST if pivoting else 4) <= WORK_PER_POLL:
        Q, R, *pivots = scipy.linalg.qr(matrix, mode="economic", pivoting=pivoting)
        return Q, R, pivots[0] if pivoting else order
    work, panels = np.array(matrix, order="F"), []
    generator = np.random.default_rng(0)
    for run in _panels(rank, 4 * matrix.size, 4 * NARROWEST_PANEL):
        if pivoting:
            moved = run.start + _pivots(work[run.start :, run.start :], run, generator)
            work[:, run.start :], order[run.start :] = work[:, moved], order[moved]
        panels.append((run.start, *_reflect(work, run)))
    Q = np.eye(len(matrix), rank, order="F")
    for first, reflectors, block in reversed(panels):
        poll()
        Q[first:, first:] = lapack.dgemqrt(reflectors, block, Q[first:, first:])[0]
    return Q, np.triu(work[:rank]), order


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The economic singular value decomposition.

    It has no panels, so a large one runs in a thread. One that is given up runs out on its own.
    """
    if SVD_COST * matrix.size * min(matrix.shape) <= WORK_PER_POLL:
        return scipy.linalg.svd(matrix, full_matrices=False)
    worker = ThreadPoolExecutor(1)
    try:
        job = worker.submit(np.linalg.svd, matrix, full_matrices=False)  # which frees the GIL
        while not wait([job], POLL_SECONDS).done:
            poll()
        return job.result()
    finally:
        worker.shutdown(wait=False)


def _panels(count: int, work_each: int, widest: int | None = None) -> Iterator[slice]:
    size = max(WORK_PER_POLL // max(work_each, 1), NARROWEST_PANEL)
    size = min(size, widest or size)
    for first in range(0, count, size):
        if first or count * work_each > WORK_PER_POLL // SHORT_CALLS:
            poll()
        yield slice(first, min(first + size, count))


def _reflect(work: Array, run: slice) -> tuple[Array, Array]:
    """Make these columns triangular in place, and return their Householder reflectors."""
    panel, rest = work[run.start :, run], work[run.start :, run.stop :]
    size = min(NARROWEST_PANEL, panel.shape[1])
    reflectors, block, _ = lapack.dgeqrt(size, panel, overwrite_a=True)
    panel[:] = reflectors
    if rest.size:
        rest[:] = lapack.dgemqrt(reflectors, block, rest, trans="T")[0]
    return reflectors, block


def _pivots(columns: Array, run: slice, generator: np.random.Generator) -> Array:
    """An order of the columns that starts with as many independent ones as `run` is long."""
    size = run.stop - run.start
    sketch = generator.standard_normal((size + OVERSAMPLING, len(columns))) @ columns
    order = scipy.linalg.qr(sketch, mode="r", pivoting=True, check_finite=False)[1]
    within = scipy.linalg.qr(columns[:, order[:size]], mode="r", pivoting=True)[1]
    order[:size] = order[within]
    return order
