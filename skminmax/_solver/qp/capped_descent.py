"""Coordinate descent on the dual of a `Program` whose weights all have caps, with shrinking.

It is chosen for many long or sparse rows, if less than full accuracy will do. One coordinate may
lack curvature, as a free intercept does. Its equation, like a group's sum, is held by an augmented
Lagrangian. See C.-J. Hsieh et al., A dual coordinate descent method for large-scale linear SVM,
ICML 2008.
"""

import math

import numpy as np
import scipy.sparse as sp

from ..data.arrays import EPSILON, Array, combine, multiply, scaled_columns, squared_norms
from ..native.descent import Descent
from .coordinate_descent import OVER_RELAXATION, PENALTY
from .normal import has_cheap_factor
from .program import Interrupt, Outcome, Program, Solution
from .work import CALL, Meter, product_work

FEWEST_ROWS, FEWEST_DENSE_COLUMNS = 400, 1024  # with fewer, a factor is cheap
ROUND = 10.0  # the fall of the largest violation, after which all rows are looked at again
LONGEST_ROUND = 20.0  # in sweeps over all rows
PATIENCE = 30  # rounds in which the gap has to halve


def supports(program: Program) -> bool:
    m, d = program.slopes.shape
    flat = int(np.count_nonzero(np.broadcast_to(program.curvature, d) == 0))
    is_large = m >= FEWEST_ROWS and (sp.issparse(program.slopes) or d >= FEWEST_DENSE_COLUMNS)
    is_large = is_large and not has_cheap_factor(program.slopes)
    is_box = program.caps is not None and bool(np.isfinite(program.caps).all())
    is_plain = program.equalities is None and not program.has_bounds
    return is_large and is_box and is_plain and flat <= 1 and len(program.totals) <= 1


def solve_by_capped_descent(
    program: Program, weights: Array | None, interrupted: Interrupt, accuracy: float, meter: Meter
) -> Solution:
    """Improve the weights until the gap is within `accuracy` of the sizes of the dual's terms."""
    dual = _Dual(program, np.zeros(len(program.offsets)) if weights is None else weights)
    least, halved_at, rounds, outcome = math.inf, 0, 0, Outcome.STOPPED
    while True:
        gap, size = dual.measure()
        meter.add(2 * product_work(dual.slopes))
        if gap <= max(accuracy, 16 * EPSILON) * size:
            outcome = Outcome.SOLVED
            break
        if gap < least / 2:
            least, halved_at = gap, rounds
        if rounds > halved_at + PATIENCE or meter.is_exhausted or interrupted():
            break
        dual.sweep(interrupted, meter)
        rounds += 1
    weights = program.feasible(dual.weights)
    return Solution(dual.point * dual.scales, weights, False, None, outcome, "descent", meter.spent)


class _Dual:
    """The weights, and the point that goes with them in coordinates of curvature 1."""

    def __init__(self, program: Program, weights: Array) -> None:
        assert program.caps is not None
        self._program, self._caps, d = program, program.caps, program.slopes.shape[1]
        curvature = np.broadcast_to(program.curvature, d)
        self._flat = np.flatnonzero(curvature == 0)
        self.scales = 1 / np.sqrt(np.where(curvature > 0, curvature, np.inf))
        slopes = (
            program.slopes if sp.issparse(program.slopes) else np.asarray(program.slopes, order="C")
        )
        self.slopes = scaled_columns(slopes, self.scales)
        squares = squared_norms(self.slopes)
        self._penalty = PENALTY * float(squares.mean()) or 1.0
        if len(self._flat):
            column = multiply(slopes, (curvature == 0) * 1.0)
            scale = math.sqrt(self._penalty / (float((column**2).mean()) or 1.0))
            self.scales[self._flat] = scale
            squares += (scale * column) ** 2
            if not isinstance(slopes, np.ndarray):
                entries = np.flatnonzero(slopes.indices == self._flat[0])
                self.slopes.data[entries] = scale * slopes.data[entries]
            else:
                self.slopes[:, self._flat[0]] = scale * column
        self._linear = self.scales * (0.0 if program.linear is None else program.linear)
        self._groups = program.groups.astype(np.int8)
        self.weights = program.feasible(weights)
        # The flat coordinate is its multiplier, less what its equation is off by.
        self._multiplier = np.zeros(len(self._flat))
        self.point = -self._linear - combine(self.weights, self.slopes)
        self._levels, self._excesses = np.zeros(len(program.totals) + 1), np.zeros(len(squares))
        if len(program.totals):
            values = multiply(self.slopes, self.point) + program.offsets
            self._levels[0] = np.quantile(values, 1 - np.count_nonzero(self.weights) / len(values))
        squares = squares + self._penalty * (self._groups >= 0)
        steps = OVER_RELAXATION / np.maximum(squares, EPSILON * self._penalty)
        state = self.weights, self.point, self._levels, self._caps, self._excesses
        self._descent = Descent(program.offsets, self._groups, steps, self._penalty, *state)
        self._shuffler = np.random.default_rng(0)

    def measure(self) -> tuple[float, float]:
        """Look at all rows. Returns about the duality gap, and the size that it is relative to."""
        program, weights, excesses = self._program, self.weights, self._excesses
        excesses[:] = (
            multiply(self.slopes, self.point) + program.offsets - self._levels[self._groups]
        )
        hinges = float((self._caps * np.maximum(excesses, 0.0)).sum())
        gap = hinges - float((weights * excesses).sum())
        size = hinges + float((self.point**2).sum() - (self.point[self._flat] ** 2).sum()) / 2
        # To mend an equation costs about what it is off by, times a weighted row's offset.
        off = np.abs(self.point[self._flat] - self._multiplier) / self.scales[self._flat]
        off = off.sum() + np.abs(program.group_sums(weights) - program.totals).sum()
        return gap + off * size / max(float(weights.sum()), 1e-300), size

    def sweep(self, interrupted: Interrupt, meter: Meter) -> None:
        """One round of sweeps, over ever fewer rows: those that may still move."""
        weights, excesses, caps, slopes = self.weights, self._excesses, self._caps, self.slopes
        violations = np.where(excesses > 0, weights < caps, weights > 0) * np.abs(excesses)
        first = worst = float(violations.max())
        order, visits, m = np.arange(len(weights)), 0, len(weights)
        while visits < LONGEST_ROUND * m and not interrupted():
            excess, weight = excesses[order], weights[order]
            order = order[
                ((weight > 0) | (excess > -worst)) & ((weight < caps[order]) | (excess < worst))
            ]
            self._shuffler.shuffle(order)
            if sp.issparse(slopes):
                worst = self._descent.sparse_sweep(
                    order, slopes.data, slopes.indices, slopes.indptr
                )
            else:
                worst = self._descent.dense_sweep(order, slopes)
            visits += len(order) + m // 100 + 1
            meter.add(10 * CALL + 2 * product_work(slopes) * len(order) / m)
            self._update_multipliers()
            if worst <= first / ROUND:
                break

    def _update_multipliers(self) -> None:
        change = (self.point[self._flat] - self._multiplier) / 2
        self._multiplier += change
        self.point[self._flat] += change
        if len(self._program.totals):
            excess = self._program.group_sums(self.weights) - self._program.totals
            self._levels[:-1] += self._penalty / 2 * excess
