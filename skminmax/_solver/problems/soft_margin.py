"""The squared-hinge soft margin, for classes that no planes separate."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import TypeAlias

import numpy as np

from ..data import Block, Frame, Rows, add_parts
from ..data.arrays import EPSILON, Array, norm
from ..data.frame import reject_non_finite
from ..data.rows import T
from ..data.tail import weights_of
from ..domain import Ball
from ..exact.newton import Expansion, Newton, PassAbandoned, PiecewiseQuadratic, Reduced
from ..legacy import Monitor
from ..protocols import Certificate
from ..qp import Interrupt
from .hinges import Hinges, balance
from .row_space import RowSpace

Curved: TypeAlias = list[tuple[Block, Array]]  # rows inside a margin, and their terms' costs

# Up to this many coefficients, or coordinates on the span of the rows, the Hessian is formed.
# Past it, it is applied by a pass.
DENSE_HESSIAN = 2048
SPARSE_HESSIAN = 512
FIRST_COST = 4.0  # the cap on a row's cost in the first stage, for data of unit size
ROWS_PER_POLL = 2**15
KINK = 2.0**-40  # a term this near its margin may be inside but for rounding


class SoftMargin(PiecewiseQuadratic):
    """Minimise ``|coef|^2 / 2 + C * sum_ij weight_i * max(0, 1 - lead_ij)^2``.

    The answer is that objective. `hinges` defines the unknowns and the leads. The derivatives of
    the losses, scaled so that the classes balance, are dual weights for the lower bound. In the
    certificate, term j of a row has the id ``row * (n_classes - 1) + j``.

    Scores and dual weights carry rounding, which C times the sum of the squared lengths of the rows
    magnifies. Past 1e16, float64 may not prove even the exact minimiser to 1e-6: the run stalls.
    """

    def __init__(self, rows: Rows, hinges: Hinges, C: float) -> None:
        super().__init__()
        self.rows = rows
        self._unit = min(max(hinges.frame.unit, 1e-150), 1e150)
        self._hinges = replace(hinges, frame=Frame(hinges.frame.shift, self._unit))
        self._is_coef = np.tile(np.arange(rows.n_features + 1) < rows.n_features, hinges.n_scores)
        self._ridge = self._is_coef * self._unit**2
        sample = rows.sample(1)
        limit = SPARSE_HESSIAN if sample.sparse else DENSE_HESSIAN
        self._forms_hessian = rows.n_features * hinges.n_scores <= limit
        self._has_few_rows = rows.n_rows * hinges.n_scores <= limit
        self._space: RowSpace | None = None
        total, heaviest = float(rows.n_rows), 1.0
        if "weight" in sample.side:
            total, heaviest = rows.reduce(_total_and_heaviest, _merge_weights)
        if not 1e-250 <= C * heaviest <= 1e250:
            raise ValueError(
                f"C times the largest sample_weight is {C * heaviest:.3g}, which is beyond the "
                "soft margin's range of 1e-250 to 1e250. Choose a C nearer to 1."
            )
        self._cost, self._top_cost = 2 * C, 2 * C * heaviest
        self._first_value = C * total * (hinges.n_classes - 1)
        first_cost = max(FIRST_COST * self._unit**2, 1e-250)
        self.first_stiffness = min(max(first_cost / self._top_cost, 1e-300), 1.0)
        self._best = np.zeros(len(self._ridge))
        self.upper, self.point = self._first_value, self._best
        self.rounding = 16 * EPSILON * self.upper
        self._interrupted: Interrupt = bool
        self._slip = 0.0  # what rounding in the scores may hide of the objective, relatively
        self._dual = self._losses(self._best, 1.0), np.zeros(hinges.n_classes**2)

    @property
    def domain(self) -> Ball:
        reach = math.sqrt(2 * self._first_value) / self._unit
        return Ball(np.zeros(len(self._ridge)), min(1 + 2 * reach, 1e25))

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
    def gap(self) -> float:
        return super().gap + self._slip

    def planes(self) -> tuple[Array, Array]:
        return self._hinges.planes(self._best)

    def collect_certificate(self) -> None:
        """Fill in `certificate`. It may hold most of the rows, so no pass before this sends it."""
        losses, factors = self._dual
        if not factors.any():
            return
        parts = self.rows.reduce(partial(losses.dual_weights, factors), operator.add)
        self.certificate = Certificate(*map(np.concatenate, zip(*parts, strict=True)))

    def expand(self, x: Array, stiffness: float, nudge: Array | None = None) -> Expansion:
        losses = replace(self._losses(x, stiffness), nudge=nudge)
        task = partial(losses.expand, self._forms_hessian)
        (soft, true), pull, flows, squares, second = self._reduce(task, add_parts)
        penalty = float(np.sum(self._ridge * x * x))
        value, objective = float(penalty + soft) / 2, float(penalty + true) / 2
        gradient = self._ridge * (x if nudge is None else x + nudge) - pull
        diagonal = second.diagonal() if self._forms_hessian else second
        # What rounding can do to each entry of the pull, by the Cauchy-Schwarz inequality.
        sizes = np.sqrt(diagonal)
        in_sums = 2 * EPSILON * sizes * math.sqrt(soft)
        slip = 2 * EPSILON * float(np.sum(sizes * np.abs(x)))
        if nudge is None and objective <= self.upper * (1 + 16 * EPSILON):
            self.upper, self._best, self.point = objective, x, x
            self.rounding = 16 * EPSILON * objective
            self._slip = min(slip / math.sqrt(value), 1.0) if value > 0 else 0.0
        excess = np.maximum(np.abs(gradient) - 32 * (in_sums + sizes * slip), 0.0)
        # The penalty's curvature bounds the gain from the rest, on all but the intercepts.
        slight = norm(excess) / self._unit <= math.sqrt(EPSILON * value) / 16
        stationary = slight and not excess[~self._is_coef].any()
        doubt = 2 * in_sums  # since the weights are rounded once more for the certificate
        self._bound_below(losses, pull, doubt, flows, squares, stationary or nudge is not None)
        diagonal = diagonal + self._ridge
        hessian = second if self._forms_hessian else None
        if hessian is not None:
            np.fill_diagonal(hessian, diagonal)
        product = HessianProduct(self.rows, losses, self._ridge)
        whole = Expansion(value, gradient, product, diagonal, hessian, 4 * in_sums, stationary)
        if self._space is None:
            return whole
        return replace(whole, reduced=self._reduced(self._space, whole, product.curved_rows()))

    def slopes_along(self, x: Array, stiffness: float, step: Array, lengths: Array) -> Array:
        task = partial(self._losses(x, stiffness).slopes, step, lengths)
        slopes, bends, kinks = self._reduce(task, operator.add)
        slope, bend = (np.sum(self._ridge * step * other) for other in (x, step))
        return np.array([slopes + slope + bend * lengths, bends + bend, kinks])

    def without_drift(self, step: Array) -> Array:
        return self._hinges.centered(step)

    def exact_model(self, monitor: Monitor) -> Newton:
        block, self._interrupted = self.rows.in_memory(), monitor.interrupted
        if block is not None and self._has_few_rows and not self._forms_hessian:
            self._space = RowSpace.of(block, self._hinges, monitor.interrupted)
        return Newton(self, monitor)

    def _reduce(self, task: Callable[[Block], T], merge: Callable[[T, T], T]) -> T:
        """A pass that looks at the clock if it runs here, since a Hessian can take seconds."""
        if self.rows.in_memory() is None:
            return self.rows.reduce(task, merge)

        def in_time(run: Block) -> T:
            if self._interrupted():
                raise PassAbandoned
            return task(run)

        return self.rows.reduce(
            lambda block: reduce(merge, map(in_time, block.split(ROWS_PER_POLL))), merge
        )

    def _reduced(self, space: RowSpace, whole: Expansion, curved: Curved) -> Reduced:
        hessian = reduce(operator.add, (space.second_moments(*part) for part in curved))
        noise = 8 * EPSILON * np.sqrt(hessian.diagonal()) * math.sqrt(2 * whole.value)
        diagonal = hessian.diagonal() + space.is_coef * self._unit**2
        np.fill_diagonal(hessian, diagonal)

        def product(vector: Array) -> Array:
            return space.project(whole.product(space.lift(vector)))

        gradient = space.project(whole.gradient)
        part = Expansion(whole.value, gradient, product, diagonal, hessian, noise, whole.stationary)
        return Reduced(part, space.project, space.lift)

    def _losses(self, x: Array, stiffness: float) -> "Losses":
        return Losses(self._hinges, x, self._cost, stiffness * self._top_cost)

    def _bound_below(
        self, losses: "Losses", pull: Array, doubt: Array, flows: Array, squares: Array, last: bool
    ) -> None:
        """Offer the losses' derivatives as dual weights. Their `pull` may be off by `doubt`."""
        factors = np.ones(len(flows))
        if self._hinges.fit_intercept:
            factors = balance(flows.reshape(self._hinges.n_classes, -1)).ravel()
        if (factors != 1).any():
            # Balancing takes a pass, so it has to promise a much better bound.
            estimate = self._dual_value(np.abs(pull) + doubt, flows.sum(), squares.sum())[0]
            worth = self.upper - estimate <= (self.upper - self.lower) / (1 if last else 4)
            if self.lower > 0 and not worth:
                return
            pull = self._reduce(partial(losses.pull, factors), operator.add)
        bound, scale = self._dual_value(np.abs(pull) + doubt, factors @ flows, factors**2 @ squares)
        if bound >= self.lower * (1 - 16 * EPSILON):
            self.lower, self._dual = bound, (losses, scale * factors)

    def _dual_value(self, pull: Array, total: float, squares: float) -> tuple[float, float]:
        """The bound from the best multiple of some dual weights, and that multiple."""
        root = math.hypot(norm(pull[self._is_coef]) / self._unit, math.sqrt(squares))
        ratio = float(total) / root if root > 0 else 0.0
        return ratio * ratio / 2, ratio / (root or 1.0)


class HessianProduct:
    """The Hessian times a vector. Where rows are at hand, it finds those inside a margin once."""

    def __init__(self, rows: Rows, losses: "Losses", ridge: Array) -> None:
        self._rows, self._losses, self._ridge = rows, losses, ridge
        self._curved: Curved = []

    def __call__(self, vector: Array) -> Array:
        rows, losses, product = self._rows, self._losses, self._ridge * vector
        if rows.in_memory() is None:
            return product + rows.reduce(partial(losses.hessian_product, vector), operator.add)
        for block, costs in self.curved_rows():
            rows.rows_read += len(block)
            product += losses.hinges.bend(vector, block, costs)
        return product

    def curved_rows(self) -> Curved:
        self._curved = self._curved or self._rows.reduce(self._losses.curved_rows, operator.add)
        return self._curved


@dataclass(frozen=True)
class Losses:
    """The terms ``min(cost * weight, cap) * shortfall^2 / 2`` at `x`, and the passes' tasks."""

    hinges: Hinges
    x: Array
    cost: float
    cap: float
    nudge: Array | None = None

    def expand(self, forms_hessian: bool, block: Block) -> tuple[Array, ...]:
        """Twice the loss with and without the cap; the pull on x; for each class and rival, the
        two sums in the dual objective; and the Hessian or its diagonal."""
        hinges = self.hinges
        block, shortfalls, costs = self._inside(block)
        pairs, duals = hinges.pairs(block).ravel(), costs * shortfalls
        full = np.maximum(self.cost * weights_of(block)[:, None], 1e-300)
        losses = np.array([np.sum(duals * shortfalls), np.sum(full * shortfalls**2)])
        # Pairwise sums over sorted runs keep the digits that a running sum would lose.
        order = np.argsort(pairs.astype(np.min_scalar_type(hinges.n_classes**2)), kind="stable")
        counts = np.bincount(pairs, minlength=hinges.n_classes**2)
        starts = (np.cumsum(counts) - counts)[counts > 0]
        flows, squares = np.zeros((2, len(counts)))
        flows[counts > 0] = np.add.reduceat(duals.ravel()[order], starts)
        squares[counts > 0] = np.add.reduceat(((duals / np.sqrt(full)) ** 2).ravel()[order], starts)
        second = hinges.second_moments(block, costs, forms_hessian)
        return losses, hinges.pull(block, duals), flows, squares, second

    def pull(self, factors: Array, block: Block) -> Array:
        block, shortfalls, costs = self._inside(block)
        return self.hinges.pull(block, factors[self.hinges.pairs(block)] * (costs * shortfalls))

    def hessian_product(self, vector: Array, block: Block) -> Array:
        return self.hinges.bend(vector, *self.curved_rows(block)[0])

    def curved_rows(self, block: Block) -> Curved:
        block, _, costs = self._inside(block)
        return [(block, costs)]

    def slopes(self, step: Array, lengths: Array, block: Block) -> Array:
        shortfalls, rates = 1 - self.hinges.leads(self.x, block), self.hinges.leads(step, block)
        ever = (shortfalls > 0) | (shortfalls > lengths[-1] * rates)
        pulls = (self._costs(block) * rates)[ever]
        shortfalls, rates, n = shortfalls[ever], rates[ever], len(lengths) + 1
        with np.errstate(divide="ignore", over="ignore"):
            bins = np.searchsorted(lengths, shortfalls / rates)
        # A term counts up to its kink if it falls, and from there on if it rises.
        bins[rates < 0] += n
        lines = []
        for part in (pulls * shortfalls, pulls * rates):
            falling, rising = np.bincount(bins, part, 2 * n).reshape(2, n)
            lines.append(np.cumsum(falling[:0:-1])[::-1] + np.cumsum(rising[:-1]))
        kinks = np.bincount(bins % n, minlength=n)[:-1]
        return np.array([lines[1] * lengths - lines[0], lines[1], kinks])

    def dual_weights(self, factors: Array, block: Block) -> list[tuple[Array, Array]]:
        block, shortfalls, costs = self._inside(block)
        duals = factors[self.hinges.pairs(block)] * (costs * shortfalls)
        rows, terms = np.nonzero(duals)
        return [(block.ids[rows] * duals.shape[1] + terms, duals[rows, terms])]

    def _costs(self, block: Block) -> Array:
        return np.minimum(self.cost * weights_of(block), self.cap)[:, None]

    def _inside(self, block: Block) -> tuple[Block, Array, Array]:
        """The rows inside some margin, each term's shortfall, and its cost if it is inside."""
        with np.errstate(invalid="ignore"):
            shortfalls = 1 - self.hinges.leads(self.x, block)
            if not np.isfinite(shortfalls.sum()):
                reject_non_finite(block)
        if self.nudge is not None:
            shortfalls -= self.hinges.leads(self.nudge, block)
        positions = np.flatnonzero((shortfalls > -KINK).any(axis=1))
        block, shortfalls = block.select(positions), shortfalls[positions]
        return block, np.maximum(shortfalls, 0.0), self._costs(block) * (shortfalls > -KINK)


def _total_and_heaviest(block: Block) -> tuple[float, float]:
    return float(block.side["weight"].sum()), float(block.side["weight"].max())


def _merge_weights(first: tuple[float, float], second: tuple[float, float]) -> tuple[float, float]:
    return first[0] + second[0], max(first[1], second[1])
