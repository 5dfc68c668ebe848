"""The Newton systems of one run, solved by conjugate gradients or a factor, by counted work.

A factor that costs a few products is formed at every step. Otherwise conjugate gradients run, with
the diagonal or the last factor as their preconditioner, until they have cost as much as a new
factor would. So no solve takes much over twice the better of the two, and where no factor fits in
memory, none is needed.
"""

import math

import numpy as np

from ...data.arrays import Array, norm
from ...data.memory import fits_in_memory
from ...data.squared_hinge import Operator, SquaredHinge, Sums
from ...qp import Interrupt
from ...tolerances import SUM_ROUNDING
from .factors import DualFactor, PrimalFactor

# Work is counted in multiplications by a stored entry of a sparse row. These others cost:
DENSE_ENTRY = 1 / 2  # in a product with a vector
MATRIX_ENTRY = 1 / 40  # in a product of matrices, or in a factor
SCATTERED_ENTRY = 4.0  # in a Gram matrix of sparse rows
CALL = 3e4  # the interpreter's share of a product
LAZY_CALL = 1e7  # the scheduler's share of a pass

CHEAP_FACTOR = 30  # products, which conjugate gradients would hardly beat
LARGEST_FACTOR, LARGEST_SENT = 8192, 2048  # in rows; the second is for Hessians of Dask's chunks
REFINEMENTS = 16  # iterations with a new factor, which may have lost directions to rounding
FIRST_ITERATIONS = 3  # that no interruption prevents, so that a capped fit has left the origin
UPDATED_WORK = 1e6  # from here on a Hessian is updated by the terms that enter and leave
CANCELLATION = 1e6  # by which its diagonal may shrink so, before it is formed anew
GAIN_SHARE, RESIDUAL_SHARE = 10.0, 0.2  # of the accuracy's square and of itself, in the two tests
# The ridge alone is a multiple of the identity, whose one eigenvalue the whole diagonal would
# spread out (Hsia, Chiang and Lin, "Preconditioned conjugate gradient methods in truncated Newton
# frameworks for large-scale linear classification", 2018).
DIAGONAL_SHARE = 0.1
SUM_NOISE = 2 * SUM_ROUNDING
SAMPLE_ROWS = 64


class NewtonSystem:
    """Solves ``(Hessian + diag(ridge)) @ step = right`` at one point after another.

    Attributes
    ----------
    norms : array
        As in `SquaredHinge.column_norms`.
    is_direct : bool
        Whether the last solve had a factor of its own matrix.
    """

    def __init__(self, loss: SquaredHinge, norms: Array, interrupted: Interrupt) -> None:
        self.norms, self._interrupted = norms, interrupted
        self._factor: PrimalFactor | DualFactor | None = None
        self._hessian: tuple[SquaredHinge, Sums, Array] | None = None
        self._peak = np.zeros(len(norms))
        self.is_direct = self._has_dual_failed = False
        block = loss.rows.in_memory()
        self._is_lazy = block is None
        block = loss.rows.sample(SAMPLE_ROWS) if block is None else block
        self._is_sparse = block.sparse
        self._entries = block.X.nnz / block.X.shape[0] if block.sparse else block.X.shape[1]

    def solve(
        self,
        loss: SquaredHinge,
        sums: Sums,
        ridge: Array,
        right: Array,
        accuracy: float,
        careful: bool = False,
        exact: bool = False,
    ) -> Array:
        """The step, to a relative `accuracy`, where `right` comes from `sums.row_sum`.

        A solve with a new factor of the matrix is checked by products only if it is `careful`.
        Unless `right` is `exact`, what is within its rounding is taken for 0.
        """
        size = norm(right) or 1.0
        # What rounding may have added to the row sum, for each unit of a column's norm.
        right, noise = right / size, 0.0 if exact else SUM_NOISE * math.sqrt(2 * sums.loss) / size
        product_work, primal_work, dual_work = self._work(loss, sums)
        patience = min(primal_work, dual_work) / product_work
        product, step = None, np.zeros(len(right))
        self.is_direct = False
        if math.isinf(patience) or (patience > CHEAP_FACTOR and not exact):
            product = _with_ridge(loss.hessian_operator(sums.x), ridge)
            inverse = self._preconditioner(loss, sums, ridge, noise)
            if self._factor is not None:
                patience *= product_work / (product_work + len(self._factor.scale) ** 2)
            limit = int(min(patience, 4 * len(right) + REFINEMENTS))
            step, done = self._iterate(product, inverse, right, accuracy, limit)
            if done or math.isinf(patience) or self._interrupted():
                return size * step
        self._factor = None
        if dual_work < primal_work and (math.isinf(primal_work) or not self._has_dual_failed):
            active = loss.active(sums.x)
            self._factor = DualFactor.of(loss.leads, active, ridge, self.norms, self._interrupted)
        else:
            hessian = self._hessian_at(loss, sums, ridge)
            self._factor = PrimalFactor.of(loss, sums.x, hessian, ridge, self._interrupted)
        if self._factor is None:
            if product is None:
                product = _with_ridge(loss.hessian_operator(sums.x), ridge)
                inverse = self._preconditioner(loss, sums, ridge, noise)
                step, _ = self._iterate(product, inverse, right, accuracy, FIRST_ITERATIONS)
            return size * step
        self.is_direct = True
        inverse = self._preconditioner(loss, sums, ridge, noise)
        if isinstance(self._factor, PrimalFactor) and not careful:
            return size * inverse(right)
        product = product or _with_ridge(loss.hessian_operator(sums.x), ridge)
        step, done = self._iterate(product, inverse, right, min(accuracy, 1e-6), REFINEMENTS)
        self._has_dual_failed |= not done and isinstance(self._factor, DualFactor)
        return size * step

    def _work(self, loss: SquaredHinge, sums: Sums) -> tuple[float, float, float]:
        """What a product costs, and a factor of either side, if there is room for it."""
        unknowns, terms, entries = len(self.norms), sums.n_active, self._entries
        rows, n_scores = loss.rows.n_rows, loss.leads.n_scores
        rows = rows if self._is_lazy else min(rows, terms)
        per_entry = n_scores if self._is_sparse else DENSE_ENTRY + MATRIX_ENTRY * n_scores
        product = rows * (entries * per_entry + n_scores) + unknowns
        product += LAZY_CALL if self._is_lazy else CALL * n_scores
        per_pair = SCATTERED_ENTRY if self._is_sparse else MATRIX_ENTRY / 2
        primal = dual = math.inf
        if _has_room(unknowns, LARGEST_SENT if self._is_lazy else LARGEST_FACTOR):
            primal = terms * entries**2 * per_pair + _factor_work(unknowns)
        if 0 < 2 * terms < unknowns and not self._is_lazy and _has_room(terms, LARGEST_FACTOR):
            shared = math.sqrt(entries) if self._is_sparse else entries
            dual = rows**2 * shared * per_pair + _factor_work(terms) + REFINEMENTS * CALL
        return product, primal, dual

    def _hessian_at(self, loss: SquaredHinge, sums: Sums, ridge: Array) -> Array:
        """The Hessian, from the last one if few terms have changed since."""
        last, self._hessian = self._hessian, None
        is_large = sums.n_active * self._entries**2 * MATRIX_ENTRY > UPDATED_WORK
        if last and last[0] is loss and is_large and 2 * sums.n_active > last[1].n_active:
            hessian = last[2]
            if last[1] is not sums:
                hessian += loss.hessian(sums.x, last[1].x)
            self._peak = np.maximum(self._peak, hessian.diagonal())
            # A column that no active row has is left with mere rounding.
            if (hessian.diagonal() + ridge >= self._peak / CANCELLATION).all():
                self._hessian = loss, sums, hessian
                return hessian
        elif last and last[0] is loss and last[1] is sums:
            self._hessian = last
            return last[2]
        hessian = loss.hessian(sums.x)
        self._hessian, self._peak = (loss, sums, hessian), hessian.diagonal().copy()
        return hessian

    def _preconditioner(
        self, loss: SquaredHinge, sums: Sums, ridge: Array, noise: float
    ) -> Operator:
        if (factor := self._factor) is not None:
            return lambda right: factor.solve(right, noise)
        diagonal = loss.diagonal(sums.x)
        floor, diagonal = noise * np.sqrt(diagonal), DIAGONAL_SHARE * diagonal + ridge
        inverse = 1 / np.where(diagonal > 0, diagonal, 1.0)
        return lambda right: right * inverse * (np.abs(right) > floor).any()

    def _iterate(
        self, product: Operator, inverse: Operator, right: Array, accuracy: float, limit: int
    ) -> tuple[Array, bool]:
        """Preconditioned conjugate gradients, and whether they ended before `limit`.

        They end once the quadratic model has all but stopped falling (Nash and Sofer, 1990). The
        residual alone would mislead after a kink, when a few new terms make up most of it.
        """
        solution, residual, direction = np.zeros_like(right), right.copy(), inverse(right)
        size, decrease = dot(residual, direction), 0.0
        goal = (RESIDUAL_SHARE * accuracy) ** 2 * size
        for count in range(1, limit + 1):
            if size <= goal or (count > FIRST_ITERATIONS and self._interrupted()):
                return solution, True
            image = product(direction)
            slope, curvature = dot(residual, direction), dot(direction, image)
            if not curvature > 0:
                return solution, False
            length = slope / curvature
            solution += length * direction
            residual -= length * image
            decrease += length * slope
            if count * length * slope <= GAIN_SHARE * accuracy**2 * decrease:
                return solution, True
            guess = inverse(residual)
            last, size = size, dot(residual, guess)
            direction = guess + size / last * direction
        return solution, size <= goal


def dot(first: Array, second: Array) -> float:
    """Without BLAS, whose threads would spin through the next pass."""
    return float(np.einsum("i,i", first, second))


def _with_ridge(product: Operator, ridge: Array) -> Operator:
    return lambda vector: product(vector) + ridge * vector


def _has_room(size: int, largest: int) -> bool:
    return size <= largest and fits_in_memory(3 * size**2)


def _factor_work(size: int) -> float:
    return MATRIX_ENTRY * size**3 / 6 + SCATTERED_ENTRY * size**2
