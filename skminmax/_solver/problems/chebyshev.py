"""The linear model whose largest absolute residual is least."""

import math
from functools import cached_property, partial

import numpy as np

from ..bounds import Certificate, DualBound, Incumbent, Objective
from ..cuts import NO_KEYS, Combination, Cuts, Support
from ..data import Block, Rows, find_worst
from ..data.arrays import Array, multiply, norm, scale_rows
from ..data.whitening import Whitening
from ..domain import Ball
from ..native.passes import absolute_residuals
from ..protocols import LinearForm, Tied
from ..tolerances import EPSILON, ROUNDING_SLACK, SUM_ROUNDING

FLOOR = -1  # the key of the cut "the loss is at least 0", which keeps every model bounded
MULTIPLIERS = 4.0 ** np.arange(-36, 5)


class Chebyshev(Tied):
    """Minimise ``max_i |residual_i| + alpha / 2 * |coef|^2`` for one target, in whitened terms.

    The answer is that objective, and the point holds the coefficients and then the intercept. The
    key of a cut is twice its row's id, plus 1 if it stands for a prediction above the target.
    The incumbent's detail "max_loss" is its largest residual.
    """

    def __init__(self, rows: Rows, whitening: Whitening, target: int, alpha: float) -> None:
        self.rows = rows
        self.n_functions = 2 * rows.n_rows
        self.whitening = whitening
        self._center = whitening.least_squares[:, target]
        self._target = target
        self._alpha = alpha
        self._unit = float(whitening.target_unit[target] * whitening.factor_unit)
        # coef = coefficients @ x, and the objective is the user's times `_unit`.
        self._coefficients = whitening.basis[:-1] * (
            whitening.frame.unit / whitening.target_unit[target]
        )
        self.curvature = np.zeros(len(self._center))
        if alpha:
            lengths = np.array([norm(column) for column in self._coefficients.T])
            roots = math.sqrt(alpha) * math.sqrt(self._unit) * lengths
            self.curvature = np.minimum(roots, 1e100) ** 2
        self.metric = None if alpha else whitening.basis[:-1]
        offset = abs(whitening.target_shift[target]) / whitening.factor_unit
        self._objective = Objective(
            float(whitening.spread[target] / self._unit or offset),
            data_rounding=ROUNDING_SLACK * EPSILON * float(offset),
            negligible=whitening.perfect,
        )

    @property
    def objective(self) -> Objective:
        return self._objective

    @property
    def first_incumbent(self) -> Incumbent:
        return self._first[0]

    @property
    def domain(self) -> Ball:
        first = self.first_incumbent
        return Ball(first.x, self._reach(first) + norm(first.x - self._center))

    @property
    def variation(self) -> float:
        return self.domain.radius

    @property
    def passes(self) -> float:
        return self.rows.passes

    def first_cuts(self) -> tuple[Incumbent, Cuts]:
        zeros = np.zeros((1, len(self._center)))
        floor, (first, cuts) = Cuts.in_one_group(np.array([FLOOR]), zeros, np.zeros(1)), self._first
        return first, floor if first.value <= first.rounding else floor.join(cuts)

    def separate(
        self, x: Array, count: int, held: Array = NO_KEYS, support: Support | None = None
    ) -> tuple[Incumbent, Cuts]:
        whitening, target = self.whitening, self._target
        frame, shift = whitening.frame, float(whitening.target_shift[target])
        coef = self._coefficients @ x
        level = float(whitening.basis[-1] @ x / whitening.target_unit[target])
        score = partial(_losses, coef, frame.shift, target, shift, level)
        worst = find_worst(self.rows, score, count)
        loss = float(worst.values.max())
        objective = loss + (math.sqrt(self._alpha) * norm(coef)) ** 2 / 2
        points = worst.block.matrix(frame.shift, frame.unit)
        terms = multiply(abs(points), np.abs(coef)) / frame.unit + np.abs(frame.shift * coef).sum()
        terms += abs(level) + np.abs(worst.block.side["target"][:, target])
        largest = max(float((terms * _factors(worst.block)).max()), self.objective.data_scale)
        rounding = SUM_ROUNDING * (largest + objective)
        rounding += float(whitening.noise @ np.abs(x)) / self._unit
        point = np.append(coef, shift + level - coef @ frame.shift)
        incumbent = Incumbent(objective, rounding, point, x, details={"max_loss": loss})
        return incumbent, self._cuts(worst.block, points, x)

    def certify(self, combination: Combination, incumbent: Incumbent | None) -> DualBound:
        # For any multiplier of the domain's constraint, the Lagrangian's minimum is a bound.
        center, reach = self._center, self._reach(incumbent or self.first_incumbent)
        slope, offset = combination.slope, combination.offset
        if reach == 0:
            bound = offset + slope @ center + self.curvature @ center**2 / 2
        elif not self._alpha:
            bound = offset + slope @ center - norm(slope) * reach
        else:
            multipliers = (norm(slope) + EPSILON) / reach * MULTIPLIERS
            x = (multipliers[:, None] * center - slope) / (multipliers[:, None] + self.curvature)
            excess = ((x - center) ** 2).sum(axis=1) - reach**2
            bound = (
                offset + (x @ slope + x**2 @ self.curvature / 2 + multipliers * excess / 2).max()
            )
        keys, weights = combination.keys, combination.weights
        keep = keys != FLOOR
        ids, positions = np.unique(keys[keep] // 2, return_inverse=True)
        signed = np.bincount(positions, np.where(keys % 2, -weights, weights)[keep]).astype(float)
        return DualBound(float(bound) / self._unit, 0.0, Certificate(ids, signed))

    def keyed(self, certificate: Certificate) -> Certificate:
        weights = certificate.weights
        return Certificate(2 * certificate.ids + (weights < 0), np.abs(weights))

    def sampled_form(self) -> LinearForm:
        block = self.rows.random_access()
        factors, targets = self._scaled_side(block)
        return LinearForm(
            block,
            self.whitening.frame,
            self.domain,
            self,
            factors=-factors,
            offsets=factors * targets,
            basis=self.whitening.basis,
            two_sided=True,
            curvature=self.curvature if self._alpha else 0.0,
            rows=self.rows,
        )

    @cached_property
    def _first(self) -> tuple[Incumbent, Cuts]:
        """The least-squares fit, shrunk by the penalty, and its worst rows."""
        start = self._center / (1 + self.curvature)
        return self.separate(start, max(self.batch, 4 * len(start)))

    def _reach(self, incumbent: Incumbent) -> float:
        """How far the minimiser can be from the least-squares fit."""
        error = self.whitening.error
        reach = incumbent.value * self._unit * (1 + error)
        return reach + error * self.whitening.spread[self._target]

    def _scaled_side(self, block: Block) -> tuple[Array, Array]:
        whitening, target = self.whitening, self._target
        targets = block.side["target"][:, target] - whitening.target_shift[target]
        return _factors(block) * whitening.factor_unit, targets * whitening.target_unit[target]

    def _cuts(self, block: Block, points: Array, x: Array) -> Cuts:
        factors, targets = self._scaled_side(block)
        rows = self.whitening.rows(points)
        above = multiply(rows, x) > targets
        factors = np.where(above, -factors, factors)
        rows = scale_rows(rows, -factors)
        return Cuts.in_one_group(2 * block.ids + above, rows, factors * targets)


def _factors(block: Block) -> Array:
    return block.side["factor"] if "factor" in block.side else np.ones(len(block))


def _losses(
    coef: Array, shift: Array, target: int, target_shift: float, level: float, block: Block
) -> tuple[Array, Array]:
    residuals = block.products(coef, shift)
    targets, factors = block.side["target"][:, target], block.side.get("factor")
    absolute_residuals(residuals, targets, target_shift, level, factors)
    return residuals, np.zeros(0)
