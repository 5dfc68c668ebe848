"""The widest margin between two classes in a feature space, or a witness that there is none."""

import math

import numpy as np

from ..bounds import Bounds, Certificate, DualBound, Incumbent, Objective
from ..data.arrays import Array
from ..data.kernel_matrix import KernelMatrix
from ..protocols import Expansion, Kernelized
from ..tolerances import WITNESS_SLACK
from .kernel_common import certificate_of, hinted_weights, root, squared_length


class KernelHardMargin(Kernelized):
    """The nearest points of the two classes' hulls, or without an intercept of their signed hull.

    The answer is the margin. Weights that sum to 1 in each group bound it from above by the length
    of w, their signed sum of the rows, and w as a direction bounds it from below. A length at
    rounding level is a witness. The side array "sign" is +1 or -1.

    An incumbent's point has the coefficients of the rows in its "ids", and then the intercept. If
    it separates, the nearest rows score +1 and -1.
    """

    def __init__(self, matrix: KernelMatrix, fit_intercept: bool) -> None:
        self.is_centered, self._labels = fit_intercept, matrix.side["sign"].astype(np.float64)
        # A group's rows must have one sign, so in a single group the matrix carries the labels.
        self.matrix = matrix if fit_intercept else matrix.signed()
        self.signs = self._labels if fit_intercept else np.ones(len(matrix))
        self.offsets = np.zeros(len(matrix))
        self.groups = ((self.signs < 0) & fit_intercept).astype(np.int8)
        self._n_groups = 1 + fit_intercept

    @property
    def objective(self) -> Objective:
        return Objective(float(self.matrix.lengths.max()), maximizes=True, needs_witness=True)

    def first_weights(self, hint: Certificate | None) -> Array:
        """Equal rows of different classes, if there are any, are the witness from the start."""
        weights = hinted_weights(hint, self.matrix, None)
        pair, are_equal = self._closest_pair()
        if are_equal or not np.bincount(self.groups, weights).all():
            weights = np.zeros(len(weights))
            weights[pair] = 1.0
        return weights / np.bincount(self.groups, weights)[self.groups]

    def bounds_at(self, expansion: Expansion) -> tuple[Incumbent, DualBound]:
        x, units = expansion.coefficients, self._n_groups
        square, rounding = squared_length(expansion, self.matrix)
        length, slack = root(square, rounding, +1)
        certificate = certificate_of(x, self.matrix)
        residual = square / rounding if rounding else math.inf if square else 0.0
        dual = DualBound(length / units, slack / units, certificate, residual)

        margins = self.signs * expansion.scores
        least = self._least(margins)
        half_width = float(least.mean())
        surely = float(self._least(margins - expansion.errors).mean())
        margin = proven = 0.0
        if surely > 0 and length > 0:
            margin, proven = half_width / length, surely / (length + slack)
        intercept = (least[-1] - least[0]) / 2
        point = np.append((self._labels * np.abs(x))[x != 0], intercept)
        point /= half_width if margin else square + rounding or 1.0
        return Incumbent(margin, margin - proven, point, x, details={"ids": certificate.ids}), dual

    def diagnose(self, bounds: Bounds) -> str:
        return self.matrix.kernel.advice

    def _least(self, values: Array) -> Array:
        return np.array([values[self.groups == group].min() for group in range(self._n_groups)])

    def _closest_pair(self) -> tuple[Array, bool]:
        """Two rows of different classes that are neighbours along a line, and if they coincide."""
        places = self.matrix.fingerprints
        order = np.argsort(places, kind="stable")
        changes = np.flatnonzero(np.diff(self._labels[order]))
        with np.errstate(invalid="ignore", over="ignore"):
            at = changes[np.diff(places[order])[changes].argmin()]
        pair = order[at : at + 2]
        kernel, lengths = self.matrix.kernel, self.matrix.lengths[pair]
        points = kernel.prepare(self.matrix.take(pair))
        gram = kernel.matrix(points, points)
        square = gram.trace() - 2 * gram[0, 1]
        return pair, square <= WITNESS_SLACK * kernel.noise * lengths.sum() ** 2
