"""The squared-hinge soft margin, for classes that no plane separates."""

import math
import operator
from functools import partial

import numpy as np

from ..arrays import EPSILON, Array, column_squares, gram, norm, scale_rows
from ..domain import Ball
from ..exact.newton import Expansion, Newton, PiecewiseQuadratic
from ..monitor import Monitor
from ..problem import Certificate
from ..rows import Block, Frame, Rows, add_parts
from ..rows.frame import reject_non_finite

# Up to this many columns the Hessian is formed. Past it, it is applied by a pass.
DENSE_HESSIAN = 2048
SPARSE_HESSIAN = 512


class SoftMargin(PiecewiseQuadratic):
    """Minimise ``|w|^2 / 2 + C * sum_i weight_i * max(0, 1 - sign_i * (w @ x_i + b))^2``.

    The answer is that objective. The unknowns are w in the frame, followed by b. The derivatives
    of the losses, scaled so that the two classes balance, are dual weights for the lower bound.
    """

    def __init__(self, rows: Rows, frame: Frame, C: float, fit_intercept: bool) -> None:
        super().__init__()
        self.rows = rows
        self.frame = Frame(frame.shift, min(max(frame.unit, 1e-150), 1e150))
        self._cost = 2 * C
        self._ones = float(fit_intercept)
        self._ridge = np.append(np.full(rows.n_features, self.frame.unit**2), 0.0)
        limit = SPARSE_HESSIAN if rows.sample(1).sparse else DENSE_HESSIAN
        self._forms_hessian = rows.n_features <= limit
        self._first_value = C * rows.reduce(_total_weight, operator.add)
        self._best = self._dual_point = np.zeros(rows.n_features + 1)
        self._balance = np.ones(2)
        self._dual_rounding = 0.0

    @property
    def domain(self) -> Ball:
        reach = math.sqrt(2 * self._first_value) / self.frame.unit
        return Ball(np.zeros(self.rows.n_features + 1), min(1 + 2 * reach, 1e8))

    @property
    def variation(self) -> float:
        return self._first_value

    @property
    def data_scale(self) -> float:
        return self._first_value

    @property
    def passes(self) -> float:
        return self.rows.passes

    def plane(self) -> tuple[Array, float]:
        coef = self._best[:-1] * self.frame.unit
        return coef, float(self._best[-1] - coef @ self.frame.shift)

    def collect_certificate(self) -> None:
        """Fill in `certificate`. It may hold most of the rows, so no pass before this sends it."""
        task = partial(_dual_weights, self.frame, self._dual_point, self._cost * self._balance)
        parts = self.rows.reduce(task, operator.add)
        self.certificate = Certificate(*map(np.concatenate, zip(*parts, strict=True)))

    def expand(self, x: Array) -> Expansion:
        task = partial(_expand, self.frame, self._ones, x, self._forms_hessian)
        pulls, sums, squares, second = self.rows.reduce(task, add_parts)
        value = float(x @ (self._ridge * x) + self._cost * squares.sum()) / 2
        if value <= self.upper * (1 + 4 * EPSILON):
            self.upper, self._best = value, x
            self.point = x
        diagonal = self._cost * (np.diag(second) if self._forms_hessian else second)
        self._bound_below(x, pulls[:, :-1], sums, squares, diagonal[:-1])
        gradient = self._ridge * x - self._cost * (pulls[0] - pulls[1])
        if not self._forms_hessian:
            return Expansion(value, gradient, partial(self._product, x), diagonal + self._ridge)
        hessian = self._cost * second + np.diag(self._ridge)
        return Expansion(value, gradient, hessian, diagonal + self._ridge)

    def slopes_along(self, x: Array, step: Array, lengths: Array) -> Array:
        losses = self.rows.reduce(partial(_slopes, self.frame, x, step, lengths), operator.add)
        return self._cost * losses + (self._ridge * step) @ x + lengths * (self._ridge @ step**2)

    def exact_model(self, monitor: Monitor) -> Newton:
        return Newton(self, monitor)

    def _bound_below(
        self, x: Array, pulls: Array, sums: Array, squares: Array, diagonal: Array
    ) -> None:
        balance = np.ones(2)
        if self._ones:
            balance = sums[::-1] / (sums.mean() or 1.0)
        coef = self._cost * (balance[0] * pulls[0] - balance[1] * pulls[1]) / self.frame.unit
        gain = self._cost * float(balance @ sums - balance**2 @ squares / 2)
        size = min(norm(coef), 1e150)
        if gain - size**2 / 2 >= self.lower * (1 - 4 * EPSILON):
            self.lower, self._dual_point, self._balance = gain - size**2 / 2, x, balance
        # The dual weights carry the rounding of the scores, which the data's scale magnifies.
        sizes = np.sqrt(diagonal)
        noise = EPSILON * norm(sizes) * (math.sqrt(2 * self.upper) + float(sizes @ np.abs(x[:-1])))
        self._dual_rounding = min(noise / self.frame.unit, 1e150) ** 2
        self.rounding = 16 * EPSILON * self.upper

    @property
    def at_rounding_level(self) -> bool:
        return super().at_rounding_level or self.upper - self.lower <= 64 * self._dual_rounding

    def _product(self, x: Array, vector: Array) -> Array:
        task = partial(_hessian_product, self.frame, self._ones, x, vector)
        return self._cost * self.rows.reduce(task, operator.add) + self._ridge * vector


def _weights(block: Block) -> Array:
    return block.side["weight"] if "weight" in block.side else np.ones(len(block))


def _total_weight(block: Block) -> float:
    return float(_weights(block).sum())


def _scores(frame: Frame, x: Array, block: Block) -> Array:
    return block.side["sign"] * (block.products(x[:-1] * frame.unit, frame.shift) + x[-1])


def _inside(frame: Frame, x: Array, block: Block) -> tuple[Block, Array]:
    """The rows inside the margin, and by how much."""
    with np.errstate(invalid="ignore"):
        shortfalls = 1 - _scores(frame, x, block)
        if not np.isfinite(shortfalls.sum()):
            reject_non_finite(block)
    positions = np.flatnonzero(shortfalls > 0)
    return block.select(positions), shortfalls[positions]


def _combine(frame: Frame, ones: float, block: Block, weights: Array) -> Array:
    return np.append(block.combine(weights, frame.shift) * frame.unit, ones * weights.sum())


def _expand(
    frame: Frame, ones: float, x: Array, forms_hessian: bool, block: Block
) -> tuple[Array, ...]:
    """For each class, the losses' pull on x and two moments; and the Hessian or its diagonal."""
    block, shortfalls = _inside(frame, x, block)
    weights, signs = _weights(block), block.side["sign"]
    by_class = np.stack([signs > 0, signs < 0]) * (weights * shortfalls)
    pulls = np.stack([_combine(frame, ones, block, part) for part in by_class])
    points = scale_rows(block.matrix(frame.shift, frame.unit), np.sqrt(weights))
    if forms_hessian:
        second: Array = np.empty((len(x), len(x)))
        second[:-1, :-1] = gram(points)
        second[-1] = second[:, -1] = ones * _combine(frame, ones, block, weights)
    else:
        second = np.append(column_squares(points), ones * weights.sum())
    return pulls, by_class.sum(axis=1), (by_class * shortfalls).sum(axis=1), second


def _hessian_product(frame: Frame, ones: float, x: Array, vector: Array, block: Block) -> Array:
    block, _ = _inside(frame, x, block)
    image = _weights(block) * block.side["sign"] * _scores(frame, vector, block)
    return _combine(frame, ones, block, image)


def _slopes(frame: Frame, x: Array, step: Array, lengths: Array, block: Block) -> Array:
    shortfalls, rates = 1 - _scores(frame, x, block), _scores(frame, step, block)
    ever = (shortfalls > 0) | (shortfalls > lengths[-1] * rates)
    shortfalls, rates, weights = shortfalls[ever], rates[ever], _weights(block)[ever]
    losses = np.maximum(shortfalls - lengths[:, None] * rates, 0.0)
    return -np.einsum("ti,i->t", losses, weights * rates)


def _dual_weights(frame: Frame, x: Array, costs: Array, block: Block) -> list[tuple[Array, Array]]:
    block, shortfalls = _inside(frame, x, block)
    return [(block.ids, np.where(block.side["sign"] > 0, *costs) * _weights(block) * shortfalls)]
