"""The solutions of linear equalities, which may be redundant, nearly so, or in conflict."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import qr, solve_triangular

from .arrays import (
    CACHED_ENTRIES,
    EPSILON,
    Array,
    Matrix,
    squared_norms,
    stack_rows,
    to_dense,
    unit_for,
)
from .independent import independent_rows, inverse_from_factor
from .memory import require_memory
from .polling import poll

# The least squared distance of a unit row from those before it, for the Gram matrix to take it.
# Each refinement then gains about ten digits.
CLEARLY_INDEPENDENT = 1e-6
REFINEMENTS = 2
NOISE = 16 * EPSILON  # what is left of a combination of rows, relative to the sum of its weights
SLACK = 64 * EPSILON  # by how much, relative to its terms, the caller's own rounding moved a side
CANCELLATION = 100  # the most that a length may lose in a difference of squares


class Constants(NamedTuple):
    """Rows that are constant on the set: how far above its side each is, and by which weights."""

    excess: Array
    tolerance: Array
    weights: Array


class AffineSet:
    """``{x : rows @ x = sides}``, for rows of length 1 or 0.

    A pivoted Cholesky factor of the Gram matrix picks the rows that are clearly independent, and so
    keeps their sparsity. What they leave of the others is either rounding, or is made orthonormal.

    Attributes
    ----------
    basis, levels : matrix and array
        Independent and well-conditioned equalities of the same set.
    point : array
        The point of the set that is nearest to `anchor`.
    conflict : array or None
        Weights that add the rows up to 0 and the sides to less, if there are any.
    """

    def __init__(self, rows: Matrix, sides: Array, anchor: Array) -> None:
        k, d = rows.shape
        require_memory(min(k, d) * (2 * min(k, d) + k + d), f"A factor of {k} equalities")
        chosen, factor = independent_rows(rows, CLEARLY_INDEPENDENT)
        others, rank = np.setdiff1d(np.arange(k), chosen), len(chosen)
        self._inverse = inverse_from_factor(factor)
        del factor
        self.basis, self._growth = rows[chosen], np.ones(rank)
        self._recipe = sp.csr_array((np.ones(rank), (np.arange(rank), chosen)), shape=(rank, k))
        self._extend(rows, others)
        self._gram = _product(self.basis, self.basis.T)
        self._dual_basis = _product(self.basis.T, self._inverse)
        self.levels = self._recipe @ sides
        self.dimension = d - len(self.levels)
        self.point = self.nearest(anchor)
        self.conflict = self._find_conflict(rows, sides, others)

    def nearest(self, x: Array) -> Array:
        """The projection of a point on the set."""
        for _ in range(1 + REFINEMENTS):
            x = x - self._dual_basis @ (self.basis @ x - self.levels)
        return x

    def uncertainty(self, x: Array) -> Array:
        """How far rounding may leave each coordinate of the result of `nearest` from the set."""
        terms = self._growth * (abs(self.basis) @ np.abs(x) + np.abs(self.levels))
        unit = unit_for(float(terms.max(initial=0.0)))
        squares = np.einsum("ij,ij,j->i", self._dual_basis, self._dual_basis, (terms * unit) ** 2)
        return EPSILON * np.sqrt(squares) / unit  # the equalities' errors are independent

    def along(self, direction: Array) -> Array:
        """The projection of a direction on those within the set."""
        return self._split(direction[None])[0][0]

    def lengths(self, rows: Matrix) -> Array:
        """The lengths of `along` for rows of length 1 or 0. It is 0 where only rounding is left."""
        lengths = np.zeros(rows.shape[0])
        for at in _runs(np.arange(len(lengths)), len(self.levels)):
            # The error of the weights enters this difference only by its square.
            run = rows[at]
            weights = run @ self._dual_basis
            spanned = 2 * to_dense(run @ self.basis.T) - weights @ self._gram
            squares = squared_norms(run) - np.einsum("ij,ij->i", weights, spanned)
            is_clear = CANCELLATION * squares > 1 + squared_norms(weights)
            lengths[at] = np.sqrt(np.where(is_clear, squares, 0.0))
        for at in _runs(np.flatnonzero(lengths == 0), rows.shape[1]):
            residuals, weights = self._split(to_dense(rows[at]))
            sizes = np.sqrt(squared_norms(residuals))
            lengths[at] = np.where(sizes > self._noise(weights), sizes, 0.0)
        return lengths

    def constants(self, rows: Matrix, sides: Array) -> Iterator[tuple[Array, Constants]]:
        """Runs of positions among rows whose `lengths` are 0, and how those meet their sides."""
        x, sizes = self.point, np.abs(self.point)
        typical = float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0
        misses, terms = self.basis @ x - self.levels, abs(self.basis) @ sizes + typical
        for at in _runs(np.arange(len(sides)), len(x)):
            run = to_dense(rows[at])
            weights = self._split(run)[1]
            size = (
                np.abs(run) @ sizes + np.abs(sides[at]) + np.abs(weights) @ (self._growth * terms)
            )
            yield at, Constants(run @ x - sides[at] - weights @ misses, SLACK * size, weights)

    def row_weights(self, weights: Array) -> Array:
        """The weights on the rows that add up to these on the `basis`."""
        return self._recipe.T @ weights

    def _split(self, rows: Array) -> tuple[Array, Array]:
        """Residuals that are orthogonal to the basis, and the weights on it that make the rest."""
        residuals, weights = rows, np.zeros((len(rows), len(self._inverse)))
        for _ in range(1 + REFINEMENTS):
            change = (self.basis @ residuals.T).T @ self._inverse
            residuals, weights = residuals - (self.basis.T @ change.T).T, weights + change
        return np.ascontiguousarray(residuals), weights

    def _noise(self, weights: Array) -> Array:
        return NOISE * (1 + np.abs(weights) @ self._growth)

    def _extend(self, rows: Matrix, others: Array) -> None:
        """Add to the basis what these rows have besides, beyond rounding."""
        is_new = np.zeros(rows.shape[0], dtype=bool)
        for at in _runs(others, rows.shape[1]):
            residuals, weights = self._split(to_dense(rows[at]))
            is_new[at] = np.sqrt(squared_norms(residuals)) > self._noise(weights)
        if not is_new.any():
            return
        new = np.flatnonzero(is_new)
        require_memory(4 * len(new) * rows.shape[1], f"{len(new)} nearly dependent equalities")
        residuals, weights = self._split(to_dense(rows[new]))
        noise = self._noise(weights)[:, None]
        Q, R, order = qr((residuals / noise).T, mode="economic", pivoting=True)
        count = min(np.count_nonzero(np.abs(np.diag(R)) > 1), rows.shape[1] - len(self._inverse))
        recipe = -(self._recipe.T @ weights.T).T
        recipe[np.arange(len(new)), new] += 1.0
        recipe = solve_triangular(R[:count, :count], (recipe / noise)[order[:count]], trans="T")
        self.basis = stack_rows([self.basis, Q[:, :count].T])
        self._recipe = sp.vstack([self._recipe, sp.csr_array(recipe)], format="csr")
        self._growth = np.append(self._growth, np.abs(recipe).sum(axis=1))
        self._inverse = np.pad(self._inverse, (0, int(count)))
        np.einsum("ii->i", self._inverse)[len(self._inverse) - count :] = 1.0

    def _find_conflict(self, rows: Matrix, sides: Array, others: Array) -> Array | None:
        for at, constants in self.constants(rows[others], sides[others]):
            for worst in np.flatnonzero(np.abs(constants.excess) > constants.tolerance)[:1]:
                weights = -self.row_weights(constants.weights[worst])
                weights[others[at[worst]]] += 1.0
                return weights * np.sign(constants.excess[worst])
        return None


def _product(left: Matrix, right: Matrix) -> Matrix:
    """``left @ right``, a run of rows at a time. It is sparse if both are."""
    if sp.issparse(right):
        return left @ right
    left = left.tocsr() if sp.issparse(left) else left
    product = np.empty((left.shape[0], right.shape[1]))
    for at in _runs(np.arange(len(product)), right.shape[1]):
        product[at] = left[at] @ right
    return product


def _runs(positions: Array, width: int) -> Iterator[Array]:
    """The positions in runs whose rows of this width fit in the cache."""
    size = max(64, 4 * CACHED_ENTRIES // max(width, 1))
    for first in range(0, len(positions), size):
        poll()
        yield positions[first : first + size]
