"""The squared-hinge soft margin, of two classes or of several at once."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..bounds import Bounds, Certificate, DualBound, Incumbent, Objective
from ..data import Block, Frame, Rows
from ..data.arrays import Array, norm
from ..data.exact_weights import ExactWeights
from ..data.leads import Leads, balance
from ..data.squared_hinge import SquaredHinge, Sums, Terms
from ..domain import Ball
from ..protocols import PenalizedHinges
from ..tolerances import EPSILON, SQUARABLE, SUM_ROUNDING

# A rounding bound from the columns' norms is free. Above this share of the objective, a pass finds
# the sharper one from each row's own entries.
FREE_ROUNDING = 1e-10
NEARLY_HARD = 1e-3  # a largest shortfall from which it pays to scale the plane until there is none
NAMED_COLUMNS = 8
NEGLIGIBLE_SUM = 1e-7  # of the root of the objective, in a column that needs no exact sum


class SoftMargin(PenalizedHinges):
    """Minimise ``|coef|^2 / 2 + C * sum_ij weight_i * max(0, 1 - lead_ij)^2``.

    The answer is that objective, and a point is `Leads.planes`. Weights ``a >= 0`` on the terms
    that balance the classes prove the lower bound
    ``sum(a) - sum(a^2 / weight) / (4 * C) - |a @ G|^2 / 2``, and the derivatives of the losses are
    the best such. They may be as many as the rows, so a `DualBound` holds only the means to list
    them, which `certificate` uses.
    """

    def __init__(self, rows: Rows, leads: Leads, C: float) -> None:
        self.rows = rows
        self._unit = min(max(leads.frame.unit, SQUARABLE), 1 / SQUARABLE)
        leads = replace(leads, frame=Frame(leads.frame.shift, self._unit))
        total, lightest, heaviest = float(rows.n_rows), 1.0, 1.0
        if is_weighted := "weight" in rows.sample(1).side:
            total, lightest, heaviest = rows.reduce_side(_weight_range, _merge_ranges)
        if not 1e-250 <= C * heaviest <= 1e250:
            raise ValueError(
                f"C times the largest sample_weight is {C * heaviest:.3g}, which is beyond the "
                "soft margin's range of 1e-250 to 1e250. Choose a C nearer to 1."
            )
        loss = SquaredHinge(rows, Terms(leads, heaviest if is_weighted else None))
        self.cost, self.total_weight = 2 * C * heaviest, total / heaviest
        self.ridge = min(max(self._unit * (self._unit / self.cost), 1e-300), 1e300)
        self.column_norms = loss.column_norms()
        self.loss = loss.with_sizes(self.column_norms / math.sqrt(self.total_weight))
        self._is_coef, self._lightest = leads.is_coef, max(lightest / heaviest, 1e-300)

    @property
    def objective(self) -> Objective:
        return Objective(data_scale=0.0)  # since the answer is never zero

    @property
    def domain(self) -> Ball:
        reach = math.sqrt(2 * self.variation) / self._unit
        return Ball(np.zeros(len(self._is_coef)), min(1 + 2 * reach, 1e25))

    @property
    def variation(self) -> float:
        return self.cost / 2 * self.total_weight * (self.loss.leads.n_classes - 1)

    def coordinates(self, point: Array) -> Array | None:
        """None for a point so far out that its scores have no digits left."""
        if point.size != len(self._is_coef):
            return None
        with np.errstate(all="ignore"):
            x = self.loss.leads.coordinates(point)
            return x if norm(x * self.column_norms) <= self.total_weight / EPSILON else None

    def incumbent(self, sums: Sums) -> Incumbent:
        found = self._incumbent(sums)
        excess = self.cost * sums.loss + found.rounding + found.output_rounding
        if sums.worst < NEARLY_HARD and excess > (4 * sums.worst + FREE_ROUNDING) * found.value:
            clearance = 4 * self.loss.rounding(sums.x)[2]
            if (shortfall := sums.worst + clearance) < 1 / 2:
                found = self._incumbent(self.loss.at(sums.x / (1 - shortfall)))
                return replace(found, resolution=4 * clearance * found.value)
        return found

    def dual_bound(self, loss: SquaredHinge, sums: Sums) -> DualBound | None:
        factors = (
            balance(sums.pair_sums) if loss.leads.fit_intercept else np.ones_like(sums.pair_sums)
        )
        dual_sum, squares = np.sum(factors * sums.pair_sums), np.sum(factors**2 * sums.squares)
        if not dual_sum > 0:
            return None
        row_sum = sums.row_sum if (factors == 1).all() else loss.row_sum(sums.x, factors)
        listing, root = partial(loss.duals, sums.x, factors), math.sqrt(squares)
        return self._bound(listing, np.abs(row_sum) + self._sum_rounding(root), dual_sum, root)

    def long_columns(self, sums: Sums, incumbent: Incumbent) -> Array:
        error = self._sum_rounding(math.sqrt(2 * sums.loss * len(self._is_coef)))
        error = error[: self.rows.n_features]
        scale = incumbent.value / sums.pair_sums.sum() if sums.loss else math.inf
        with np.errstate(invalid="ignore"):  # a column of zeros is never long
            return error * (scale / math.sqrt(incumbent.value)) > NEGLIGIBLE_SUM * self._unit

    def exact_bound(self, weights: ExactWeights, incumbent: Incumbent) -> DualBound | None:
        root = weights.root_squares
        row_sum = np.abs(weights.row_sum) + 2 * self._sum_rounding(root) * ~weights.is_exact
        # The classes balance only nearly, but no intercept of the minimiser is larger than this.
        # Otherwise the mean loss of some class alone would exceed the incumbent's objective.
        reach = math.sqrt(2 * incumbent.value)
        scores = reach / self._unit * norm(self.column_norms) + reach / math.sqrt(self.cost)
        intercept = 1 + 2 * scores / math.sqrt(self._lightest)
        dual_sum = weights.dual_sum - intercept * float(row_sum[~self._is_coef].sum())
        if not (weights.is_positive and dual_sum > 0):
            return None
        return self._bound(weights.listed, row_sum, dual_sum, root)

    def certificate(self, bounds: Bounds) -> Certificate:
        """The weights that prove `bounds.lower`, by the keys of their terms. This takes a pass."""
        if bounds.dual is None:
            return Certificate.empty()
        keys, weights = bounds.dual.details["listing"]()
        return Certificate(keys, weights * bounds.dual.details["scale"])

    def diagnose(self, bounds: Bounds) -> str:
        """Names the columns whose terms in the scores are largest, and so have to cancel."""
        leads, d = self.loss.leads, self.rows.n_features
        sizes = self.column_norms[:d] / math.sqrt(self.total_weight)
        sizes = sizes + np.abs(leads.frame.shift) * self._unit
        terms = sizes * np.abs(bounds.best.x).reshape(leads.n_scores, -1)[:, :-1].max(axis=0)
        terms = terms if terms.any() else sizes
        columns = np.flatnonzero(terms >= terms.max() / 100)[:NAMED_COLUMNS].tolist()
        return (
            f"The columns {columns} are nearly dependent or far from the origin, and C is too "
            "large for the penalty to settle their coefficients. Lower C, or standardise the "
            "columns and drop the redundant ones."
        )

    def _incumbent(self, sums: Sums) -> Incumbent:
        leads, x = self.loss.leads, sums.x
        length = self._unit * norm(x[self._is_coef])
        value = length * length / 2 + self.cost * sums.loss
        offsets = np.append(np.abs(leads.frame.shift) * self._unit, 0.0)
        offsets = np.tile(offsets, leads.n_scores) * math.sqrt(self.total_weight)
        gains = []
        for norms in (self.column_norms, self.column_norms + offsets):
            error = SUM_ROUNDING * float(np.sum(norms * np.abs(x))) * math.sqrt(leads.n_scores)
            gains.append(self.cost * error * (math.sqrt(2 * sums.loss) + error / 2))
        if gains[1] > FREE_ROUNDING * value:
            gains = [self.cost * gain for gain in self.loss.rounding(x)[:2]]
        rounding = gains[0] + 8 * EPSILON * value
        return Incumbent(value, rounding, leads.planes(x), x, output_rounding=gains[1] - gains[0])

    def _sum_rounding(self, root: float) -> Array:
        """For weights of this norm, by the Cauchy-Schwarz inequality. They are rounded once in the
        sum, and once more for the certificate."""
        return 2 * SUM_ROUNDING * root * math.sqrt(self.loss.leads.n_scores) * self.column_norms

    def _bound(
        self,
        listing: Callable[[], tuple[Array, Array]],
        row_sum: Array,
        dual_sum: float,
        root: float,
    ) -> DualBound:
        """The bound from the best multiple of weights with this sum of rows, total and norm."""
        size = math.hypot(norm(row_sum[self._is_coef]) / self._unit, root / math.sqrt(self.cost))
        ratio = float(dual_sum) / size
        value, scale = ratio * ratio / 2, ratio / size
        details = {"scale": scale, "listing": listing}
        # The rounding of the row sum counts against the bound, and hides as much of the gradient.
        blur = scale * (norm(self._sum_rounding(root)[self._is_coef]) / self._unit)
        resolution = min(2 * blur * (blur + math.sqrt(2 * value)), 1e300)
        return DualBound(
            value, 8 * EPSILON * value, Certificate.empty(), resolution=resolution, details=details
        )


def _weight_range(block: Block) -> tuple[float, float, float]:
    weights = block.side["weight"]
    return float(weights.sum()), float(weights.min()), float(weights.max())


def _merge_ranges(
    first: tuple[float, float, float], second: tuple[float, float, float]
) -> tuple[float, float, float]:
    return first[0] + second[0], min(first[1], second[1]), max(first[2], second[2])
