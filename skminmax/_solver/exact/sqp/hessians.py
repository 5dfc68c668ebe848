"""The Hessian H of the weighted functions, known or learned, as a change of coordinates."""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import lapack

from ...data.arrays import Array, norm
from ...data.factors import product, solve_triangle
from ...tolerances import EPSILON
from ..feasibility import Change

MEMORY = 256  # directions in which a learned Hessian can differ from a multiple of the identity
ORTHOGONAL = 1e-8  # a cosine below this is rounding, in a difference that kept half its digits
FLATTENING = 8.0  # the estimate shrinks by this much where it expected curvature and met none
JITTER = 16.0  # the diagonal's share that a failed factorisation gets, in roundings, and its growth


class Hessian(ABC):
    """A positive semidefinite matrix."""

    @abstractmethod
    def times(self, step: Array) -> Array:
        """``H @ step``"""

    @abstractmethod
    def root(self, shift: float) -> Change:
        """M such that ``M @ M.T`` is the inverse of ``H + shift``, for a positive shift."""


class KnownHessian(Hessian):
    """One block, repeated along the diagonal."""

    def __init__(self, block: Array) -> None:
        self._block = block

    def times(self, step: Array) -> Array:
        return (step.reshape(-1, len(self._block)) @ self._block).ravel()

    def root(self, shift: float) -> Change:
        size, jitter = len(self._block), JITTER * EPSILON
        while True:
            shifted = self._block + np.diag(shift + jitter * np.diag(self._block))
            factor, failed = lapack.dpotrf(shifted)
            if not failed or jitter > size:
                break
            jitter *= JITTER
        inverse = solve_triangle(factor, np.eye(size))
        return (
            lambda rows: (rows.reshape(-1, size) @ inverse).reshape(rows.shape),
            lambda z: (z.reshape(-1, size) @ inverse.T).ravel(),
        )


class LearnedHessian(Hessian):
    """The BFGS estimate: eigenvectors in the span of what was seen, and one value for the rest.

    It starts at zero, and stays there if the functions are linear.
    """

    def __init__(self, dimension: int) -> None:
        self._vectors = np.zeros((dimension, 0))
        self._values = np.zeros(0)
        self._rest = 0.0

    def times(self, step: Array) -> Array:
        along = step @ self._vectors
        image = self._vectors @ (self._values * along)
        return image if self._complete else image + self._rest * (step - self._vectors @ along)

    def root(self, shift: float) -> Change:
        vectors, rest = self._vectors, 1 / math.sqrt(self._rest + shift)
        scales = 1 / np.sqrt(self._values + shift)
        if self._complete:
            return lambda rows: product(rows, vectors * scales), lambda z: vectors @ (scales * z)
        return (
            lambda rows: rest * rows + (rows @ vectors * (scales - rest)) @ vectors.T,
            lambda z: rest * z + vectors @ (z @ vectors * (scales - rest)),
        )

    def update(self, step: Array, change: Array, noise: float) -> None:
        """Take in that the gradient changed by `change`, give or take `noise`, along `step`."""
        length = norm(step)
        step, change, noise = step / length, change / length, noise / length
        curvature, expected = float(step @ change), float(step @ self.times(step))
        if curvature <= noise + ORTHOGONAL * norm(change):
            if expected > 4 * noise:
                self._values, self._rest = self._values / FLATTENING, self._rest / FLATTENING
            return
        self._rest = curvature
        if not len(self._values) or len(self._values) >= MEMORY:
            self._vectors, self._values = self._vectors[:, :0], self._values[:0]
        self._extend(step)
        self._extend(change)
        step, change = step @ self._vectors, change @ self._vectors / math.sqrt(curvature)
        matrix, image = np.diag(self._values), self._values * step
        if (expected := float(step @ image)) > 0:
            image /= math.sqrt(expected)
            matrix -= np.outer(image, image)
        values, rotation = np.linalg.eigh(matrix + np.outer(change, change))
        self._vectors, self._values = self._vectors @ rotation, np.maximum(values, 0.0)

    @property
    def _complete(self) -> bool:
        return len(self._values) == len(self._vectors)

    def _extend(self, direction: Array) -> None:
        remainder = direction / norm(direction)
        for _ in range(2):
            remainder = remainder - self._vectors @ (remainder @ self._vectors)
        if (length := norm(remainder)) > ORTHOGONAL and not self._complete:
            self._vectors = np.column_stack([self._vectors, remainder / length])
            self._values = np.append(self._values, self._rest)
