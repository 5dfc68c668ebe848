"""The squared-hinge soft margin, for classes that no planes separate."""

import math
import operator
from dataclasses import replace
from functools import partial

import numpy as np

from ..arrays import EPSILON, Array, norm
from ..domain import Ball
from ..exact.newton import Expansion, Newton, PiecewiseQuadratic
from ..monitor import Monitor
from ..problem import Certificate
from ..rows import Block, Frame, Rows, add_parts
from ..rows.frame import reject_non_finite
from ..rows.tail import weights_of
from .hinges import Hinges, balance

# Up to this many coefficients the Hessian is formed. Past it, it is applied by a pass.
DENSE_HESSIAN = 2048
SPARSE_HESSIAN = 512


class SoftMargin(PiecewiseQuadratic):
    """Minimise ``|coef|^2 / 2 + C * sum_ij weight_i * max(0, 1 - lead_ij)^2``.

    The answer is that objective. `hinges` defines the unknowns and the leads. The derivatives of
    the losses, scaled so that the classes balance, are dual weights for the lower bound. In the
    certificate, term j of a row has the id ``row * (n_classes - 1) + j``.
    """

    def __init__(self, rows: Rows, hinges: Hinges, C: float) -> None:
        super().__init__()
        self.rows = rows
        self._unit = min(max(hinges.frame.unit, 1e-150), 1e150)
        self._hinges = replace(hinges, frame=Frame(hinges.frame.shift, self._unit))
        self._cost = 2 * C
        self._is_coef = np.tile(np.arange(rows.n_features + 1) < rows.n_features, hinges.n_scores)
        self._ridge = self._is_coef * self._unit**2
        limit = SPARSE_HESSIAN if rows.sample(1).sparse else DENSE_HESSIAN
        self._forms_hessian = rows.n_features * hinges.n_scores <= limit
        self._first_value = C * (hinges.n_classes - 1) * rows.reduce(_total_weight, operator.add)
        self._best = self._dual_point = np.zeros(len(self._ridge))
        self._factors = np.zeros(hinges.n_classes**2)
        self._dual_rounding = 0.0

    @property
    def domain(self) -> Ball:
        reach = math.sqrt(2 * self._first_value) / self._unit
        return Ball(np.zeros(len(self._ridge)), min(1 + 2 * reach, 1e8))

    @property
    def variation(self) -> float:
        return self._first_value

    @property
    def data_scale(self) -> float:
        return self._first_value

    @property
    def passes(self) -> float:
        return self.rows.passes

    @property
    def at_rounding_level(self) -> bool:
        return super().at_rounding_level or self.upper - self.lower <= 64 * self._dual_rounding

    def planes(self) -> tuple[Array, Array]:
        return self._hinges.planes(self._best)

    def collect_certificate(self) -> None:
        """Fill in `certificate`. It may hold most of the rows, so no pass before this sends it."""
        task = partial(_dual_weights, self._hinges, self._dual_point, self._cost * self._factors)
        parts = self.rows.reduce(task, operator.add)
        self.certificate = Certificate(*map(np.concatenate, zip(*parts, strict=True)))

    def expand(self, x: Array) -> Expansion:
        task = partial(_expand, self._hinges, x, self._forms_hessian)
        pull, flows, squares, second = self.rows.reduce(task, add_parts)
        value = float(x @ (self._ridge * x) + self._cost * squares.sum()) / 2
        if value <= self.upper * (1 + 16 * EPSILON):
            self.upper, self._best = value, x
            self.point = x
        diagonal = self._cost * (np.diag(second) if self._forms_hessian else second)
        self._bound_below(x, pull, flows, squares)
        self._measure_rounding(x, diagonal)
        gradient = self._ridge * x - self._cost * pull
        if not self._forms_hessian:
            return Expansion(value, gradient, partial(self._product, x), diagonal + self._ridge)
        hessian = self._cost * second + np.diag(self._ridge)
        return Expansion(value, gradient, hessian, diagonal + self._ridge)

    def slopes_along(self, x: Array, step: Array, lengths: Array) -> Array:
        losses = self.rows.reduce(partial(_slopes, self._hinges, x, step, lengths), operator.add)
        return self._cost * losses + (self._ridge * step) @ x + lengths * (self._ridge @ step**2)

    def without_drift(self, step: Array) -> Array:
        return self._hinges.centered(step)

    def exact_model(self, monitor: Monitor) -> Newton:
        return Newton(self, monitor)

    def _bound_below(self, x: Array, pull: Array, flows: Array, squares: Array) -> None:
        factors = np.ones(len(flows))
        if self._hinges.fit_intercept:
            factors = balance(flows.reshape(self._hinges.n_classes, -1)).ravel()
        if (factors != 1).any():
            # Balancing takes a pass, which is wasted while the bound is far off in any case.
            estimate = self._dual_value(pull, flows.sum(), squares.sum())[0]
            if self.lower > 0 and estimate < self.upper / 100:
                return
            task = partial(_balanced_pull, self._hinges, x, factors)
            pull = self.rows.reduce(task, operator.add)
        bound, scale = self._dual_value(pull, factors @ flows, factors**2 @ squares)
        if bound >= self.lower * (1 - 16 * EPSILON):
            self.lower, self._dual_point, self._factors = bound, x, scale * factors

    def _dual_value(self, pull: Array, total: float, squares: float) -> tuple[float, float]:
        """The bound from the best multiple of some dual weights, and that multiple."""
        size = math.sqrt(self._cost) * norm(pull[self._is_coef]) / self._unit
        root = math.hypot(size, math.sqrt(squares))
        scale = float(total) / root / root if root > 0 else 0.0
        return self._cost * scale * float(total) / 2, scale

    def _measure_rounding(self, x: Array, diagonal: Array) -> None:
        # The dual weights carry the rounding of the scores, which the data's scale magnifies.
        sizes = np.sqrt(diagonal) * self._is_coef
        noise = EPSILON * norm(sizes) * (math.sqrt(2 * self.upper) + float(sizes @ np.abs(x)))
        self._dual_rounding = min(noise / self._unit, 1e150) ** 2
        self.rounding = 16 * EPSILON * self.upper

    def _product(self, x: Array, vector: Array) -> Array:
        task = partial(_hessian_product, self._hinges, x, vector)
        return self._cost * self.rows.reduce(task, operator.add) + self._ridge * vector


def _total_weight(block: Block) -> float:
    return float(weights_of(block).sum())


def _inside(hinges: Hinges, x: Array, block: Block) -> tuple[Block, Array, Array]:
    """The rows inside some margin, each term's shortfall, and its weight if it has a shortfall."""
    with np.errstate(invalid="ignore"):
        shortfalls = 1 - hinges.leads(x, block)
        if not np.isfinite(shortfalls.sum()):
            reject_non_finite(block)
    positions = np.flatnonzero((shortfalls > 0).any(axis=1))
    block, shortfalls = block.select(positions), np.maximum(shortfalls[positions], 0.0)
    return block, shortfalls, weights_of(block)[:, None] * (shortfalls > 0)


def _expand(hinges: Hinges, x: Array, forms_hessian: bool, block: Block) -> tuple[Array, ...]:
    """The losses' pull on x; two moments for each class and rival; the Hessian or its diagonal."""
    block, shortfalls, weights = _inside(hinges, x, block)
    pairs, duals = hinges.pairs(block).ravel(), weights * shortfalls
    # Pairwise sums over sorted runs keep the digits that a running sum would lose.
    order = np.argsort(pairs.astype(np.min_scalar_type(hinges.n_classes**2)), kind="stable")
    counts = np.bincount(pairs, minlength=hinges.n_classes**2)
    starts = (np.cumsum(counts) - counts)[counts > 0]
    flows, squares = np.zeros((2, len(counts)))
    flows[counts > 0] = np.add.reduceat(duals.ravel()[order], starts)
    squares[counts > 0] = np.add.reduceat((duals * shortfalls).ravel()[order], starts)
    second = hinges.second_moments(block, weights, forms_hessian)
    return hinges.pull(block, duals), flows, squares, second


def _balanced_pull(hinges: Hinges, x: Array, factors: Array, block: Block) -> Array:
    block, shortfalls, weights = _inside(hinges, x, block)
    return hinges.pull(block, factors[hinges.pairs(block)] * weights * shortfalls)


def _hessian_product(hinges: Hinges, x: Array, vector: Array, block: Block) -> Array:
    block, _, weights = _inside(hinges, x, block)
    return hinges.pull(block, weights * hinges.leads(vector, block))


def _slopes(hinges: Hinges, x: Array, step: Array, lengths: Array, block: Block) -> Array:
    shortfalls, rates = 1 - hinges.leads(x, block), hinges.leads(step, block)
    ever = (shortfalls > 0) | (shortfalls > lengths[-1] * rates)
    pulls = (weights_of(block)[:, None] * rates)[ever]
    shortfalls, rates = shortfalls[ever], rates[ever]
    losses = (np.maximum(shortfalls - length * rates, 0.0) for length in lengths)
    return -np.array([np.einsum("i,i", loss, pulls) for loss in losses])


def _dual_weights(
    hinges: Hinges, x: Array, costs: Array, block: Block
) -> list[tuple[Array, Array]]:
    block, shortfalls, weights = _inside(hinges, x, block)
    duals = costs[hinges.pairs(block)] * weights * shortfalls
    rows, terms = np.nonzero(duals)
    return [(block.ids[rows] * duals.shape[1] + terms, duals[rows, terms])]
