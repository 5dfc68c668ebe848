"""The soft margin with the hinge, and an intercept that is not penalised."""

import math
import operator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from ..bounds import Bounds, Certificate, DualBound, Incumbent, Objective
from ..constraints import listed
from ..data import Block, Frame, Rows, find_frame
from ..data.arrays import Array, column_extents, norm
from ..data.band import Tangent, finite_values, sum_hinges
from ..data.tail import SLACK, find_quantile, weights_of
from ..data.terms import Terms
from ..protocols import Capped
from ..tolerances import EPSILON, SUM_ROUNDING
from .long_columns import limited_loss
from .tail_mean import with_unit_weights

COSTS = 1e-250, 1e250  # the range of C times the largest weight
FAR_OFF = 1e6  # a column's offset over its extent, from which that is to blame for a gap
BLURRED = 1e-10  # a bound with this share of rounding is worth a pass to find a better one
NEARLY_SEPARATED = 1e-8  # hinges that sum to less are removed by scaling, at next to no cost
CLEARANCE = 4.0  # roundings of a score, by which a plane can keep its rows outside the margin


@dataclass(frozen=True)
class Shortfalls(Terms):
    """``1 - sign * score``, where the side array "sign" is +1 or -1.

    Attributes
    ----------
    extents : array
        About the largest size of each column in the frame.
    """

    extents: Array

    def rounding(self, x: Array) -> float:
        """Within the frame, and from the shift, which `predict` does not subtract first."""
        d = len(self.extents)
        offsets = np.abs(x[:d] * self.frame.unit * self.frame.shift).sum()
        return self.rounding_in_frame(x) + SUM_ROUNDING * float(offsets)

    def rounding_in_frame(self, x: Array) -> float:
        d = len(self.extents)
        return SUM_ROUNDING * (1 + float(np.abs(x[d:]).sum()) + norm(self.extents * x[:d]))

    def values(self, x: Array, block: Block) -> Array:
        values = self.scores(x, block)
        values *= block.side["sign"]
        return np.subtract(1.0, values, out=values)

    def rates(self, x: Array, part: Block) -> Array:
        return part.side["sign"][:, None] * -1.0


@dataclass(frozen=True)
class BalancedShortfalls(Shortfalls):
    """With a free intercept, the dual weights of the two classes have equal sums."""

    n_groups: ClassVar[int] = 2

    def groups(self, part: Block) -> Array:
        return (part.side["sign"] > 0).view(np.int8)


class HingeMargin(Capped):
    """Minimise ``|coef|^2 / 2 + C * sum_i weight_i * max(0, 1 - sign_i * score_i)``.

    The answer is that objective, and the point holds the coefficients and then the intercept. Dual
    weights a between 0 and ``C * weight``, whose sums over the two classes are equal if there is
    an intercept, prove the bound ``sum(a) - |sum_i a_i * sign_i * row_i|^2 / 2``.
    """

    terms: Shortfalls

    def __init__(self, rows: Rows, fit_intercept: bool, C: float) -> None:
        self.rows, self.sample, *_, heaviest = with_unit_weights(rows)
        # The function is the objective over this cost, so that no cap is above 1.
        self._cost = cost = C * heaviest
        if not COSTS[0] <= cost <= COSTS[1]:
            raise ValueError(
                f"C times the largest sample_weight is {cost:.3g}, which is beyond the soft "
                f"margin's range of {COSTS[0]:g} to {COSTS[1]:g}. Choose a C nearer to 1."
            )
        frame = find_frame(self.rows, self.sample, center=fit_intercept)
        root = min(max(frame.unit / math.sqrt(cost), 1e-100), 1e50)  # of the curvature
        self.frame = frame = Frame(frame.shift, root * math.sqrt(cost))
        kind = BalancedShortfalls if fit_intercept else Shortfalls
        self._extents = column_extents(self.sample.matrix(frame.shift, frame.unit))
        self.terms = kind(frame, None, fit_intercept, False, 1.0, self._extents)
        self._d = d = rows.n_features
        self.curvature = np.append(np.full(d, root * root), [0.0] * fit_intercept)
        self.start = np.zeros(len(self.curvature))

    @property
    def objective(self) -> Objective:
        return Objective(data_scale=0.0)

    def coordinates(self, point: Array) -> Array | None:
        if point.shape != (self._d + 1,):
            return None
        with np.errstate(over="ignore", invalid="ignore"):
            x = np.append(point[:-1] / self.frame.unit, point[-1] + point[:-1] @ self.frame.shift)
        return x[: len(self.start)]

    def incumbent(self, x: Array, value: float, exposure: float) -> Incumbent:
        coef, level = x[: self._d] * self.frame.unit, float(x[self._d :].sum())
        near, far = self.terms.rounding_in_frame(x), self.terms.rounding(x)
        rounding = (4 * SUM_ROUNDING * value + exposure * near) * self._cost
        point = np.append(coef, level - (coef * self.frame.shift).sum())
        return Incumbent(
            value * self._cost, rounding, point, x, exposure * (far - near) * self._cost
        )

    def evaluate(self, x: Array) -> Incumbent:
        loss, exposure = self.rows.reduce(partial(_hinges, self.terms, x), operator.add)
        return self.incumbent(x, float((self.curvature * x * x).sum() / 2 + loss), exposure)

    def certify(self, tangent: Tangent, incumbent: Incumbent | None) -> DualBound:
        mass, root = tangent.mass, math.sqrt(self.curvature[0])
        length = norm(tangent.slope[: self._d]) / root
        blur = EPSILON * mass * norm(self._extents) / root / 4
        bound = max(mass - length * length / 2, -1e300 / self._cost) * self._cost
        rounding = (4 * SUM_ROUNDING * mass + blur * (length + blur)) * self._cost
        if incumbent is not None and rounding > BLURRED * mass * self._cost:
            upper = (incumbent.value + incumbent.rounding) / self._cost
            loss = limited_loss(self.rows, self.terms, self._extents, tangent, root, upper)
            if loss * self._cost < mass * self._cost - bound + rounding:
                bound, rounding = (mass - loss) * self._cost, 4 * SUM_ROUNDING * mass * self._cost
        return DualBound(bound, rounding, Certificate.empty(), details={"weights": tangent.weights})

    def largest_weight(self, incumbent: Incumbent) -> float:
        # The optimal weights sum to the objective plus the penalty: at most twice the objective.
        return 4 * (incumbent.value + incumbent.rounding) / self._cost or math.inf

    def certificate_of(self, keys: Array, weights: Array) -> Certificate:
        weights = weights * self._cost  # which may underflow
        return Certificate(keys[weights > 0], weights[weights > 0])

    def settle(self, incumbent: Incumbent) -> Incumbent:
        error = self.terms.rounding(incumbent.x)
        loss = incumbent.value / self._cost - float(self.curvature @ incumbent.x**2) / 2
        # A large C magnifies the rounding of rows on the margin, so those go just outside it.
        misses = [error + loss] if 0 < loss < NEARLY_SEPARATED else []
        if _worst_case(incumbent) > incumbent.value * (1 + 16 * CLEARANCE * error):
            misses.append(error)
        wider = [self.evaluate(incumbent.x * (1 + CLEARANCE * miss)) for miss in misses]
        incumbent = min([incumbent, *wider], key=_worst_case)
        if not self.terms.intercept:
            return incumbent
        x = np.append(incumbent.x[:-1], self._middle_intercept(incumbent.x))
        if abs(x[-1] - incumbent.x[-1]) <= 16 * CLEARANCE * self.terms.rounding_in_frame(x):
            return incumbent
        middle = self.evaluate(x)
        return middle if _worst_case(middle) <= _worst_case(incumbent) * (1 + SLACK) else incumbent

    def diagnose(self, bounds: Bounds) -> str:
        offsets = np.abs(self.frame.shift) * self.frame.unit
        far = np.flatnonzero((offsets > FAR_OFF * self._extents) & (self._extents > 0))
        if len(far):
            return (
                f"Columns {listed(far)} vary by little beside their distance from 0. Centre them."
            )
        return (
            "C is so large, beside the sizes of the columns, that rounding blurs the dual weights. "
            f"Lower C, or scale the columns: the largest is column {self._extents.argmax()}."
        )

    def _middle_intercept(self, x: Array) -> float:
        """The best intercepts are the quantiles of those that put a row on its margin."""
        score = partial(_intercepts_on_margin, self.terms, np.append(x[:-1], 0.0))
        mass = self.rows.reduce_side(_negative_weight, operator.add)
        window = x[-1] - 2**-10, x[-1] + 2**-10
        low = find_quantile(self.rows, score, mass, *window)
        if low.above < mass * (1 - SLACK):
            return low.level
        high = find_quantile(self.rows, score, mass * (1 - 4 * SLACK), low.level, low.level + 1)
        return (low.level + high.level) / 2


def _worst_case(incumbent: Incumbent) -> float:
    return incumbent.value + incumbent.rounding + incumbent.output_rounding


def _hinges(terms: Terms, x: Array, block: Block) -> Array:
    return np.array(
        sum_hinges(finite_values(terms, x, block), terms.caps(block), terms.rounding(x))
    )


def _intercepts_on_margin(terms: Terms, x: Array, block: Block) -> tuple[Array, Array]:
    return block.side["sign"] - terms.scores(x, block), weights_of(block)


def _negative_weight(block: Block) -> float:
    return float((weights_of(block) * (block.side["sign"] < 0)).sum())
