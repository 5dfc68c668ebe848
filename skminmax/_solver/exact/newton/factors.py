"""Approximate inverses of ``Hessian + diag(ridge)``, from a Cholesky factor of either side."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dsyrk, dtrsv

from ...data import Block, arrays
from ...data.arrays import Array, scaled_columns
from ...data.factors import stacked_factor
from ...data.leads import Leads
from ...data.polling import poll
from ...data.squared_hinge import SquaredHinge
from ...qp import Cholesky, Interrupt
from ...tolerances import EPSILON

# Woodbury's identity subtracts numbers that agree in as many digits as the ridge is below a
# column's squares. A larger ridge keeps half the digits, and costs an iteration for each column.
LEAST_DUAL_RIDGE = 1e-8
# A Hessian squares the rows' condition number. Below this pivot its factor has few digits left, and
# a QR factorisation of the rows, at several times the cost, takes its place.
LEAST_PIVOT, LARGEST_QR, QR_SHIFT = 1e-6, 1024, 64 * EPSILON


@dataclass(frozen=True)
class PrimalFactor:
    """The factor of the matrix itself, with the unknowns scaled to a unit diagonal."""

    lower: Array
    scale: Array
    norms: Array

    @classmethod
    def of(
        cls, loss: SquaredHinge, x: Array, hessian: Array, ridge: Array, interrupted: Interrupt
    ) -> "PrimalFactor | None":
        """From the Hessian at `x`, or from the rows there if that has lost too many digits."""
        K, squares = loss.leads.n_scores, np.maximum(hessian.diagonal(), 0.0)
        # To move all scores alike changes no lead, and no step does. Any curvature there will do.
        common = squares.reshape(K, -1).min(axis=0) / K * (K > 1)
        diagonal = squares + ridge + np.tile(common, K)
        scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        if K > 1:
            hessian, columns = hessian.copy(), np.arange(len(common))
            hessian.reshape(K, len(common), K, -1)[:, columns, :, columns] += common[:, None, None]
        if not (factor := _shifted_factor(hessian, scale, interrupted)):
            return None
        lower = factor.lower
        if lower.diagonal().min() < LEAST_PIVOT and len(lower) <= LARGEST_QR:
            own = np.hypot(np.sqrt(ridge) * scale, np.where(diagonal > 0, QR_SHIFT, 1.0))
            rest = np.r_[np.diag(own), np.tile(np.diag(np.sqrt(common)), K) * scale]
            lower = np.asfortranarray(stacked_factor(loss.root(x) * scale, rest).T)
        return cls(lower, scale, scale * np.sqrt(squares))

    def solve(self, right: Array, noise: float) -> Array:
        """Solve, but keep tiny pivots from magnifying what is left of `right` if that is noise."""
        half = dtrsv(self.lower, self.scale * right, lower=1)
        half[np.abs(half * self.lower.diagonal()) <= noise * self.norms] = 0.0
        return self.scale * dtrsv(self.lower, half, lower=1, trans=1)


@dataclass(frozen=True)
class DualFactor:
    """The factor of the active terms' Gram matrix, for when they are fewer than the unknowns."""

    leads: Leads
    block: Block
    terms: tuple[Array, ...]
    shape: tuple[int, ...]
    ridge: Array
    factor: Cholesky
    scale: Array

    @classmethod
    def of(
        cls,
        leads: Leads,
        active: list[tuple[Block, Array]],
        ridge: Array,
        norms: Array,
        interrupted: Interrupt,
    ) -> "DualFactor | None":
        block = Block.join([part for part, _ in active])
        curvatures = np.concatenate([part for _, part in active], axis=-1)
        terms, width = np.nonzero(curvatures), len(leads.frame.shift)
        ridge = np.maximum(ridge, LEAST_DUAL_RIDGE * np.where(norms > 0, norms**2, ridge + 1))
        gram = _row_gram(leads, block, ridge[:width] ** -0.5)
        gram += leads.fit_intercept / ridge[width]
        if leads.n_scores > 1:
            gram = gram[np.ix_(terms[-1], terms[-1])]
        signs = leads.incidence(block, terms)
        gram *= signs @ signs.T
        scale = 1 / np.sqrt(gram.diagonal() + 1 / curvatures[terms])
        factor = _shifted_factor(gram, scale, interrupted)
        return cls(leads, block, terms, curvatures.shape, ridge, factor, scale) if factor else None

    def solve(self, right: Array, noise: float) -> Array:
        leads, weights = self.leads.apply(right / self.ridge, self.block), np.zeros(self.shape)
        weights[self.terms] = self.scale * self.factor.solve(self.scale * leads[self.terms])
        return (right - self.leads.combine(self.block, weights)) / self.ridge


def _row_gram(leads: Leads, block: Block, factors: Array) -> Array:
    """The products of the rows in the frame, with each column times its factor."""
    points = scaled_columns(block.matrix(leads.frame.shift, leads.frame.unit), factors)
    if not block.sparse:
        upper = dsyrk(1.0, points.T, trans=1)
        return upper + np.triu(upper, 1).T
    return arrays.gram(points.T)


def _shifted_factor(matrix: Array, scale: Array, interrupted: Interrupt) -> Cholesky | None:
    """The factor of the scaled matrix with a unit diagonal, shifted by as little as it takes."""
    shift = 16 * EPSILON
    while shift < 1:
        poll()
        scaled = matrix * scale
        poll()
        scaled *= scale[:, None]
        np.fill_diagonal(scaled, 1 + shift)
        factor = Cholesky.of(scaled if scaled.flags.f_contiguous else scaled.T, interrupted)
        if factor or interrupted():
            return factor
        shift *= 16
    return None
