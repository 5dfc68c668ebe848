"""The soft margin with the hinge, and an intercept that is not penalised."""

import math
import operator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from ..bounds import Certificate, DualBound, Incumbent, Objective
from ..data import Block, Frame, Rows, find_frame
from ..data.arrays import Array, column_extents, norm
from ..data.band import KINK, Tangent, finite_values, sum_hinges
from ..data.tail import SLACK, find_quantile, weights_of
from ..data.terms import Terms
from ..protocols import Capped
from ..tolerances import EPSILON, SUM_ROUNDING
from .tail_mean import with_unit_weights

COSTS = 1e-250, 1e250  # the range of C times the largest weight


@dataclass(frozen=True)
class Shortfalls(Terms):
    """``1 - sign * score``, where the side array "sign" is +1 or -1."""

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
        self.terms = kind(frame, None, fit_intercept, False, 1.0)
        self._d = d = rows.n_features
        self.curvature = np.append(np.full(d, root * root), [0.0] * fit_intercept)
        self.start = np.zeros(len(self.curvature))
        self._extents = column_extents(self.sample.matrix(frame.shift, frame.unit))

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
        offsets = coef * self.frame.shift
        size = 1 + abs(level) + norm(self._extents * x[: self._d])
        rounding = SUM_ROUNDING * (4 * value + exposure * size) * self._cost
        output = SUM_ROUNDING * exposure * float(np.abs(offsets).sum()) * self._cost
        point = np.append(coef, level - offsets.sum())
        return Incumbent(value * self._cost, rounding, point, x, output)

    def evaluate(self, x: Array) -> Incumbent:
        loss, exposure = self.rows.reduce(partial(_hinges, self.terms, x), operator.add)
        return self.incumbent(x, float((self.curvature * x * x).sum() / 2 + loss), exposure)

    def certify(self, tangent: Tangent, incumbent: Incumbent | None) -> DualBound:
        mass, root = tangent.mass, math.sqrt(self.curvature[0])
        length = norm(tangent.slope[: self._d]) / root
        blur = EPSILON * mass * norm(self._extents) / root / 4
        bound = max(mass - length * length / 2, -1e300 / self._cost) * self._cost
        rounding = (4 * SUM_ROUNDING * mass + blur * (length + blur)) * self._cost
        return DualBound(bound, rounding, Certificate.empty(), details={"weights": tangent.weights})

    def certificate_of(self, keys: Array, weights: Array) -> Certificate:
        return Certificate(keys, weights * self._cost)

    def settle(self, incumbent: Incumbent) -> Incumbent:
        if incumbent.rounding > 1e3 * EPSILON * incumbent.value:
            # A large C magnifies the rounding of rows on the margin, so those go just outside it.
            wider = self.evaluate(incumbent.x * (1 + 4 * KINK))
            incumbent = min(incumbent, wider, key=lambda found: found.value + found.rounding)
        if not self.terms.intercept:
            return incumbent
        x = np.append(incumbent.x[:-1], self._middle_intercept(incumbent.x))
        return incumbent if abs(x[-1] - incumbent.x[-1]) <= KINK else self.evaluate(x)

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


def _hinges(terms: Terms, x: Array, block: Block) -> Array:
    return np.array(sum_hinges(finite_values(terms, x, block), terms.caps(block)))


def _intercepts_on_margin(terms: Terms, x: Array, block: Block) -> tuple[Array, Array]:
    return block.side["sign"] - terms.scores(x, block), weights_of(block)


def _negative_weight(block: Block) -> float:
    return float((weights_of(block) * (block.side["sign"] < 0)).sum())
