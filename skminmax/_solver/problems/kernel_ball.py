"""The smallest ball in a feature space, and its soft form, the support vector data description."""

import numpy as np

from ..bounds import Bounds, Certificate, DualBound, Incumbent, Objective
from ..data.arrays import Array
from ..data.kernel_matrix import KernelMatrix
from ..data.rows import spread
from ..data.semidefinite import TOLERANCE, NotSemidefinite
from ..protocols import Expansion, Kernelized
from ..tolerances import SUM_ROUNDING
from .kernel_common import certificate_of, dot, fill, hinted_weights, root, weighted_quantiles

ON_SPHERE = 4  # roundings: those of the solve, of this pass and of a prediction
FIRST_CENTER = 64  # rows, from whose mean the farthest are taken as the first weights


class KernelBall(Kernelized):
    """Minimise the largest squared distance from a centre, or the mean of the largest `fraction`.

    The answer is the root of that. Weights that sum to 1, none above its row's share of the side
    array "weight" over `fraction`, bound it from below by the rows' standard deviation under them
    (Tax and Duin, "Support vector data description", 2004).

    An incumbent's point has the centre's coefficients on the rows in its "ids". Its details also
    give the centre's "square" length, the "radius" that leaves at most `fraction` outside, and the
    "slack" within which a squared distance is on the sphere.
    """

    def __init__(self, matrix: KernelMatrix, fraction: float) -> None:
        self.matrix = matrix
        self.signs, self.groups = np.ones(len(matrix)), np.zeros(len(matrix), dtype=np.int8)
        self.offsets = matrix.diagonal / 2
        if fraction:
            weights = matrix.side.get("weight", self.signs).astype(np.float64)
            weights /= weights.max()
            self.caps = weights / weights.sum() / fraction

    @property
    def objective(self) -> Objective:
        return Objective(float(self.matrix.lengths.max()))

    @property
    def first_incumbent(self) -> Incumbent:
        return self.evaluate(self._sample_mean())

    def first_weights(self, hint: Certificate | None) -> Array:
        weights = hinted_weights(hint, self.matrix, self.caps)
        caps = self.signs if self.caps is None else np.minimum(self.caps, 1.0)
        center = weights / weights.sum() if weights.any() else self._sample_mean()
        if weights.any() and (self.caps is None or weights.sum() >= 1):
            return center
        used = np.flatnonzero(center)
        scores = self.matrix.products(used, center[used], single=True)
        farthest = np.argsort(scores - self.offsets, kind="stable")
        return np.minimum(weights + fill(farthest, caps - weights, 1 - weights.sum()), caps)

    def bounds_at(self, expansion: Expansion) -> tuple[Incumbent, DualBound]:
        x, matrix = expansion.coefficients, self.matrix
        square = dot(x, expansion.scores)
        squares = matrix.diagonal - 2 * expansion.scores + square
        sizes = matrix.lengths**2 + dot(x, matrix.lengths) ** 2
        if not (squares >= -TOLERANCE * sizes).all():
            raise NotSemidefinite
        errors = 2 * expansion.errors + dot(x, expansion.errors) + matrix.kernel.noise * sizes / 2
        certificate = certificate_of(x, matrix)
        imbalance = (abs(x.sum() - 1) + SUM_ROUNDING) * dot(x, sizes)
        dual = DualBound(*root(dot(x, squares), dot(x, errors) + imbalance, -1), certificate)

        value, most = self._tail(squares), self._tail(squares + errors)
        edge = squares.max()
        if self.caps is not None:
            edge = -weighted_quantiles(-squares, self.caps, 1.0)[1]
        slack = ON_SPHERE * float(errors[np.abs(squares - edge) <= errors].max())
        radius = float(np.sqrt(max(edge, 0.0)))
        details = {"ids": certificate.ids, "square": square, "radius": radius, "slack": slack}
        return Incumbent(*root(value, most - value, +1), x[x != 0], x, details=details), dual

    def diagnose(self, bounds: Bounds) -> str:
        return self.matrix.kernel.advice

    def _sample_mean(self) -> Array:
        weights = np.zeros(len(self.matrix))
        weights[spread(len(weights), FIRST_CENTER)] = 1.0
        return weights / weights.sum()

    def _tail(self, values: Array) -> float:
        if self.caps is None:
            return float(values.max())
        return dot(fill(np.argsort(-values), np.minimum(self.caps, 1.0), 1.0), values)
