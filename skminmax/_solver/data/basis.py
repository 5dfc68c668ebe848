"""Coefficients that turn a triangular factor's columns into orthonormal ones."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .arrays import EPSILON, Array, norm
from .factors import inverse_of, product, qr, solve_triangle, svd

CLEARLY_INDEPENDENT = 1e4  # below this condition, no column needs a pivoted factorisation
FORBIDDING = 1e4  # a coordinate with this root of a penalty stays at 0, so its noise does no harm
CONSTANT = 1e-13  # a column that varies by less than this share of its size
LONGEST_COEFFICIENTS = 1e3  # on columns of size 1: a constraint loses as many digits


class Basis(NamedTuple):
    """``features @ coefficients`` is orthonormal, and `fit` holds the targets' coordinates.

    That holds up to rounding times `condition`, and up to `error` besides. The columns of
    `dropped` are coefficients that seem to change no prediction, the most doubtful first.
    """

    coefficients: Array
    fit: Array
    condition: float
    error: float
    dropped: Array


class FullBasis(NamedTuple):
    """``features @ coefficients`` has orthogonal columns, whose lengths are the `gains`."""

    coefficients: Array
    fit: Array
    gains: Array


def independent_basis(
    features: Array, targets: Array, centring: Array, offsets: Array, penalty: float
) -> Basis:
    """A basis for these columns, which are triangular, among the coefficients of least norm.

    A column counts as dependent if the rounding of its entries, which grows with its offset from
    the origin, or of the factorisation, which took the norm `centring` off it, could account for
    what it adds to the others. Least norm gives way where it would cost many digits, or with a
    penalty, nearly all. `penalty` is the root of its curvature over that of the loss.
    """
    d = features.shape[1]
    tolerance = 32 * EPSILON * math.sqrt(d + 16)
    norms = column_norms(features)
    sizes = np.hypot(norms, centring) + offsets * (EPSILON / tolerance)
    used = np.flatnonzero(norms > tolerance * sizes)
    flat = np.flatnonzero((norms > 0) & (norms <= tolerance * sizes))
    dropped = _unit_vectors(d, flat[: len(features) - min(len(used), len(features))])
    if not len(used):
        return Basis(np.zeros((d, 0)), np.zeros((0, targets.shape[1])), 1.0, 0.0, dropped)
    if len(used) == d <= len(features):
        # The columns are triangular already. If they are clearly independent, none need move.
        inverse = inverse_of(features[:d] / sizes)
        if np.abs(inverse).max() < CLEARLY_INDEPENDENT:
            condition = norm(inverse * (norms / sizes)[:, None])
            return Basis(inverse / sizes[:, None], targets[:d], condition, 0.0, dropped)
    Q, R, order, rank = _ranked(features[:, used] / sizes[used], norms[used], tolerance)
    basic, others = used[order[:rank]], used[order[rank:]]
    triangle, rest = R[:rank, :rank], R[:rank, rank:]
    condition = condition_of(triangle / column_norms(triangle))
    basis = np.zeros((d, rank))
    basis[basic] = alone = inverse_of(triangle) / sizes[basic, None]
    if not len(others):
        return Basis(basis, Q[:, :rank].T @ targets, condition, 0.0, dropped)

    # features[:, others] = features[:, basic] @ links. The others take their share of the
    # least-norm solution, and the basic columns make up the rest, so that the fit is exact.
    noise = tolerance / 8 * np.abs(alone).max(axis=1) * sizes[basic]
    links = solve_triangle(triangle, rest)
    doubtful = _unit_vectors(d, others[: len(features) - rank - dropped.shape[1]])
    count = doubtful.shape[1]
    doubtful[basic] = -links[:, :count] * (sizes[others[:count]] / sizes[basic, None])
    links[np.abs(links) <= np.minimum(noise, tolerance)[:, None]] = 0.0
    scales = sizes[others] / sizes[basic, None]
    clear = links = links * scales
    allowed = 0.03 if penalty else min(1e-6 + 100 * EPSILON * condition_of(triangle), 0.03)
    for faint in tolerance * 30.0 ** np.arange(12):
        basis[others], basis[basic] = _shares(alone, links, clear)
        # What the others add was left out so far. This takes it in, and keeps the span.
        Q, R, _ = qr(product(features, basis))
        white = solve_triangle(R, basis.T, transposed=True).T if np.diag(R).all() else basis
        errors = EPSILON * (np.hypot(norms, centring) @ np.abs(white))
        harmful = column_norms(white) < FORBIDDING / max(penalty, 1e-300)
        if np.diag(R).all() and not (harmful & (errors > allowed)).any():
            break
        # A share that rests on the last digits of a column brings its rounding along.
        clear = solve_triangle(triangle, np.where(np.abs(rest) > faint, rest, 0.0)) * scales
    return Basis(white, Q.T @ targets, condition, norm(errors), np.hstack([doubtful, dropped]))


def orthogonal_basis(basis: Basis) -> Basis:
    """Rotate the coordinates so that their coefficients are orthogonal too."""
    rotation = _right_singular_vectors(basis.coefficients)
    coefficients, moved = _orthogonal_again(product(basis.coefficients, rotation))
    fit = rotation.T @ basis.fit
    return basis._replace(coefficients=coefficients, fit=fit, error=basis.error + moved)


def full_basis(
    found: Basis, features: Array, targets: Array, sizes: Array, penalised: bool
) -> FullBasis:
    """A basis of all coefficients, in which constraints on them are well conditioned too.

    Long vectors of `found` are shortened, and the null space of the columns is added. If
    `penalised`, all are orthogonal.
    """
    (d, rank), deviations = found.coefficients.shape, column_norms(features)
    scales = np.where(deviations > CONSTANT * sizes, deviations, np.where(sizes > 0, sizes, 1.0))
    null = np.zeros((d, 0))
    if rank < d:
        span = product(features.T, product(features, found.coefficients)) / scales[:, None]
        null = qr(np.hstack([span, np.zeros((d, d - rank))]))[0][:, rank:] / scales[:, None]
    white = found.coefficients
    if penalised and rank < d:
        order = np.argsort(scales)  # Householder's method keeps small rows if they come last
        null[order] = qr(null[order], pivoting=True)[0]
        white = white - product(null, product(null.T, white))
    if penalised and rank:
        white = orthogonal_basis(found._replace(coefficients=white)).coefficients
    gains = 1 / np.hypot(1.0, column_norms(white * scales[:, None]) / LONGEST_COEFFICIENTS)
    fit = product(features, white).T @ targets / gains[:, None]
    return FullBasis(
        np.hstack([white * gains, null / column_norms(null * scales[:, None])]),
        np.vstack([fit, np.zeros((d - rank, fit.shape[1]))]),
        np.append(gains, np.zeros(d - rank)),
    )


def condition_of(triangle: Array) -> float:
    return norm(inverse_of(triangle))


def column_norms(matrix: Array) -> Array:
    largest = np.abs(matrix).max(axis=0, initial=1e-300)
    return largest * np.linalg.norm(matrix / largest, axis=0)


def _unit_vectors(d: int, positions: Array) -> Array:
    return (np.arange(d)[:, None] == positions).astype(float)


def _shares(alone: Array, links: Array, clear: Array) -> tuple[Array, Array]:
    """Solve ``links @ others + basic = alone``, with the least norm if `links` were `clear`."""
    span, factor, _ = qr(np.vstack([clear.T, np.eye(len(alone))]))
    shares, count = np.zeros((len(span), len(alone))), links.shape[1]
    others, basic = shares[:count], shares[count:]
    for _ in range(2):
        missing = alone - product(clear, others) - basic
        shares += product(span, solve_triangle(factor, missing, transposed=True))
    # A short column would need a large coefficient to make up for mere rounding.
    missing = alone - product(links, others) - basic
    noise = 8 * EPSILON * (product(np.abs(links), np.abs(others)) + np.abs(basic))
    return others, basic + np.where(np.abs(missing) > noise, missing, 0.0)


def _ranked(columns: Array, norms: Array, tolerance: float) -> tuple[Array, Array, Array, int]:
    """A pivoted QR factorisation of scaled columns, and their rank.

    Of columns that depend on each other, those with the larger `norms` come first. They carry
    most of a least-norm solution, which would otherwise be found as a difference of large numbers.
    """
    Q, R, order = qr(columns, pivoting=True)
    rank = int(np.count_nonzero(np.abs(np.diag(R)) > tolerance))
    digits = np.log10(norms.max()) - np.log10(norms)
    if rank < len(norms) and digits.max() > 2:
        favour = 100.0 ** (-digits / digits.max())
        other_Q, other_R, other = qr(columns * favour, pivoting=True)
        other_R /= favour[other]
        clear = np.abs(np.diag(other_R)) > tolerance
        if clear[:rank].all() and not clear[rank:].any():
            return other_Q, other_R, other, rank
    return Q, R, order, rank


def _right_singular_vectors(basis: Array) -> Array:
    """Rows of very different scale call for Jacobi's method, which is slower."""
    _, values, vectors = svd(basis)
    if values[-1] > 1e-4 * values[0]:
        return vectors.T
    return lapack.dgejsv(basis, joba=2, jobu=3, jobv=0, jobr=0, jobp=0)[2]


def _orthogonal_again(basis: Array) -> tuple[Array, float]:
    """Clear each column of what rounding left there of the longer ones before it.

    Returns the new basis, and a bound on how far that moved the coordinates.
    """
    moved = 0.0
    for _ in range(40):  # a round gains 16 digits
        lengths = column_norms(basis)
        units = basis / lengths
        cosines = np.triu(product(units.T, units), 1)
        if np.abs(cosines).max() <= 4 * EPSILON:
            break
        basis = basis - product(units, cosines * lengths)
        moved += norm(cosines * lengths / lengths[:, None])
    return basis, moved
