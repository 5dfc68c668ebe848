"""The RBF and the polynomial kernel, whose blocks come from one matrix product."""

from __future__ import annotations

from abc import abstractmethod
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..native.kernels import Transform
from ..native.passes import thread_count
from .arrays import EPSILON, Array, Matrix, squared_norms, to_dense
from .block import Block
from .frame import reject_non_finite
from .kernels import TILE_ENTRIES, Kernel, Points, beside_blas, weighted_sum

NARROW = 96  # up to this many features, the transform costs about as much as the product
CHEAP = 48  # and up to this many, a value costs little more to compute than to store and read
DENSE_SHARE = 0.1  # of entries that are stored, above which BLAS beats a sparse product
SINGLE_RANGE = 1e20  # of gamma, within which the features' squares fit single precision

# The exponent -gamma |x - z|^2 is computed from x @ z, and so is off by a few roundings of
# gamma (|x|^2 + |z|^2), measured from the centre. That costs k(x, z) no more than CANCELLATION
# roundings of 1 unless both terms exceed REMOTE. Pairs that lose more are computed from x - z.
REMOTE = 4.0
CANCELLATION = 16.0
LOST_EXPONENT = 1e12  # from here on, a value of 0 may itself be the work of rounding


@dataclass(frozen=True)
class _OfInnerProducts(Kernel):
    """A function of x @ z. Rows of either kind are converted to the kind that `dense` names."""

    gamma: float
    dense: bool

    @abstractmethod
    def _transform(self, left: Points, right: Points) -> Transform: ...

    def is_cheap(self, n_features: int) -> bool:
        return self.dense and n_features <= CHEAP

    def threads(self, n_features: int) -> AbstractContextManager[None]:
        return beside_blas() if self.dense and n_features > NARROW else nullcontext()

    def matrix(self, left: Points, right: Points) -> Array:
        return self._transformed(self._transform(left, right), left.features, right.features)

    def _transformed(self, transform: Transform, A: Matrix, B: Matrix) -> Array:
        out = np.empty((A.shape[0], B.shape[0]), dtype=A.dtype)
        threads = thread_count(8 * out.size)
        if self.dense and A.shape[1] <= NARROW:
            transform.narrow(A, B, out, threads)
        elif self.dense:
            transform.wide(A, B, out, threads)
        else:
            B = B.tocsc()
            indices = [A.indices, A.indptr, B.indices, B.indptr]
            columns, starts, rows, firsts = (
                part.astype(np.result_type(*indices), copy=False) for part in indices
            )
            transform.sparse(A.data, columns, starts, B.data, rows, firsts, out, threads)
        return out

    def products(self, left: Points, coefficients: Array, right: Points) -> Array:
        if not self._is_fused(left, coefficients):
            return super().products(left, coefficients, right)
        out, threads = np.zeros(len(right)), thread_count(8 * len(left) * len(right))
        transform = self._transform(left, right)
        transform.narrow_products(left.features, right.features, coefficients, out, threads)
        return out

    def _is_fused(self, left: Points, coefficients: Array) -> bool:
        return coefficients.ndim == 1 and self.dense and left.features.shape[1] <= NARROW

    def width(self, block: Block) -> int:
        return block.X.shape[1] if self.dense else super().width(block)

    def _features(self, block: Block, shift: Array | None = None) -> Matrix:
        if self.dense and not block.sparse:
            return block.matrix(shift)
        rows = block.matrix()
        rows = to_dense(rows) if self.dense else sp.csr_array(rows)
        if shift is None or not shift.any():
            return rows
        if self.dense:
            return rows - shift
        return rows - sp.csr_array(np.ones((len(block), 1))) @ sp.csr_array(shift[None])

    def _scaled_norms(self, block: Block, features: Matrix) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            norms = squared_norms(features) * self.gamma
            if not np.isfinite(4 * norms).all():
                _reject(block)
        return norms


@dataclass(frozen=True)
class Gaussian(_OfInnerProducts):
    """``exp(-gamma * |x - z|^2)``, with inner products taken about the centre `shift`."""

    shift: Array
    noise = 8 * EPSILON
    is_definite = True
    advice = "The kernel matrix is nearly singular in float64: raise gamma."

    def prepare(self, block: Block) -> Points:
        features = self._features(block, self.shift)
        return Points(block, features, self._scaled_norms(block, features))

    def matrix(self, left: Points, right: Points) -> Array:
        values = super().matrix(left, right)
        rows, columns = _remote(left), _remote(right)
        if len(rows) and len(columns):
            self._repair(values, left, rows, right, columns)
        return values

    def diagonal(self, points: Points) -> Array:
        return np.ones(len(points))

    def single(self) -> Kernel | None:
        is_in_range = 1 / SINGLE_RANGE < self.gamma < SINGLE_RANGE
        return _SingleGaussian(self.gamma, True, self.shift) if self.dense and is_in_range else None

    def _transform(self, left: Points, right: Points) -> Transform:
        return Transform(2 * self.gamma, 0.0, -1, left.terms, right.terms)

    def products(self, left: Points, coefficients: Array, right: Points) -> Array:
        columns = _remote(right)
        if not (self._is_fused(left, coefficients) and len(columns) and len(_remote(left))):
            return super().products(left, coefficients, right)
        is_any_near = len(columns) < len(right)
        out = super().products(left, coefficients, right) if is_any_near else np.empty(len(right))
        out[columns] = weighted_sum(coefficients, self.matrix(left, right.select(columns)))
        return out

    def _repair(
        self, values: Array, left: Points, rows: Array, right: Points, columns: Array
    ) -> None:
        """Among these remote rows and columns, compute the pairs that are close from x - z."""
        sums = left.terms[rows, None] + right.terms[columns]
        with np.errstate(over="ignore", invalid="ignore"):
            doubtful = ~(values[rows][:, columns] * sums <= CANCELLATION)
        if sums.max() > LOST_EXPONENT:
            twice = Transform(2 * self.gamma, 0.0, 1, left.terms, right.terms)
            products = self._transformed(twice, left.features[rows], right.features[columns])
            doubtful |= sums - products < sums / np.sqrt(LOST_EXPONENT)
        at_rows, at_columns = np.nonzero(doubtful)
        rows, columns = rows[at_rows], columns[at_columns]
        step = max(1, TILE_ENTRIES // 8 // max(1, self.width(left.block)))
        for first in range(0, len(rows), step):
            i, j = rows[first : first + step], columns[first : first + step]
            apart = self._features(left.block.select(i)) - self._features(right.block.select(j))
            values[i, j] = np.exp(-self.gamma * squared_norms(apart))


class _SingleGaussian(Gaussian):
    noise = 16 * float(np.finfo(np.float32).eps)
    dtype = np.float32

    def prepare(self, block: Block) -> Points:
        points = super().prepare(block)
        return Points(block, points.features.astype(np.float32), points.terms)


@dataclass(frozen=True)
class Polynomial(_OfInnerProducts):
    """``(gamma * x @ z + constant) ** degree``"""

    constant: float
    degree: int
    advice = (
        "The kernel matrix is nearly singular in float64: centre and scale the features, or "
        "change gamma, coef0 or degree."
    )

    def __post_init__(self) -> None:
        object.__setattr__(self, "noise", 2 * (self.degree + 1) * EPSILON)
        object.__setattr__(self, "is_definite", self.constant >= 0)

    def prepare(self, block: Block) -> Points:
        features = self._features(block)
        norms = self._scaled_norms(block, features)
        with np.errstate(over="ignore"):
            if not np.isfinite((norms.max() + abs(self.constant)) ** self.degree):
                _reject(block)
        return Points(block, features, norms)

    def diagonal(self, points: Points) -> Array:
        return (points.terms + self.constant) ** self.degree

    def _transform(self, left: Points, right: Points) -> Transform:
        return Transform(self.gamma, self.constant, self.degree, left.terms, right.terms)


def is_dense_enough(sample: Block) -> bool:
    """Whether rows like these are best multiplied as dense ones."""
    if not sample.sparse:
        return True
    return sample.matrix().nnz >= DENSE_SHARE * len(sample) * sample.X.shape[1]


def _remote(points: Points) -> Array:
    return np.flatnonzero(points.terms > REMOTE)


def _reject(block: Block) -> None:
    values = block.matrix()
    if not np.isfinite(values.data if block.sparse else values).all():
        reject_non_finite(block)
    raise ValueError(
        "The kernel overflows float64 on these rows. Scale the features, or lower gamma or degree."
    )
