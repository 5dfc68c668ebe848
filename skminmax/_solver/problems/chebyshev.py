"""The linear model whose largest absolute residual is least."""

import math
from functools import partial

import numpy as np

from ..budget import Monitor
from ..data import Block, Rows, find_worst
from ..data.arrays import EPSILON, Array, multiply, norm, scale_rows
from ..data.whitening import Whitening
from ..domain import Ball
from ..exact import Cuts
from ..exact.tie_break import TieBreaking, Tied, tie_allowance
from ..native.passes import absolute_residuals
from ..protocols import Certificate, LinearForm

FLOOR = -1  # the key of the cut "the loss is at least 0", which keeps every model bounded
BRAKES, BRAKING_WIDTH = (20.0, 5.0, 1.2), 48  # on fewer columns, pivots cost less than a pass
MULTIPLIERS = 4.0 ** np.arange(-36, 5)


class Chebyshev(Tied):
    """Minimise ``max_i |residual_i| + alpha / 2 * |coef|^2`` for one target, in whitened terms.

    The answer is that objective, and `point` holds the coefficients and then the intercept. The
    key of a cut is twice its row's id, plus 1 if it stands for a prediction above the target.

    Attributes
    ----------
    max_loss : float
        The largest residual at `point`.
    best : array
        The coordinates of `point`.
    """

    def __init__(self, rows: Rows, whitening: Whitening, target: int, alpha: float) -> None:
        super().__init__()
        self.rows = rows
        self.n_functions = 2 * rows.n_rows
        self.whitening = whitening
        self.max_loss = math.inf
        self.best = self._center = whitening.least_squares[:, target]
        self._target = target
        self._alpha = alpha
        self._unit = float(whitening.target_unit[target] * whitening.factor_unit)
        # coef = coefficients @ x, and the objective is the user's times `_unit`.
        self._coefficients = whitening.basis[:-1] * (
            whitening.frame.unit / whitening.target_unit[target]
        )
        self.curvature = np.zeros(len(self.best))
        if alpha:
            lengths = np.array([norm(column) for column in self._coefficients.T])
            roots = math.sqrt(alpha) * math.sqrt(self._unit) * lengths
            self.curvature = np.minimum(roots, 1e100) ** 2
        self.brakes = BRAKES if len(self.best) >= BRAKING_WIDTH else ()
        self._start = self._center / (1 + self.curvature)
        self._domain: Ball | None = None
        self._scanned: tuple[Array, int, Cuts] | None = None

    @property
    def domain(self) -> Ball:
        if self._domain is None:
            if self.point is None:
                self.evaluate(self._start)
            self._domain = Ball(self._start, self._reach() + norm(self._start - self._center))
        return self._domain

    @property
    def variation(self) -> float:
        return self.domain.radius

    @property
    def data_scale(self) -> float:
        whitening, target = self.whitening, self._target
        offset = abs(whitening.target_shift[target]) / whitening.factor_unit
        return float(whitening.spread[target] / self._unit or offset)

    @property
    def passes(self) -> float:
        return self.rows.passes

    def is_negligible(self, eps: float) -> bool:
        return super().is_negligible(min(eps, self.whitening.perfect))

    def is_solved(self, eps: float) -> bool:
        # On many columns, levelling the rounding errors of a perfect fit takes endless pivots.
        return super().is_solved(eps) or (len(self.best) >= BRAKING_WIDTH and self.is_zero)

    def first_cuts(self, count: int) -> Cuts:
        floor = Cuts.in_one_group(np.array([FLOOR]), np.zeros((1, len(self.best))), np.zeros(1))
        cuts = self.scan(self._start, max(count, 4 * len(self.best)))
        return floor if self.is_solved(0.0) else floor.join(cuts)

    def scan(self, x: Array, count: int) -> Cuts:
        if self._scanned and count <= self._scanned[1] and np.array_equal(x, self._scanned[0]):
            return self._scanned[2]
        cuts = self.consider(x, count, 0.0)
        self._scanned = x, count, cuts
        return cuts

    def consider(self, x: Array, count: int, allowance: float) -> Cuts:
        """`scan`, which also accepts a point that is worse by at most `allowance`."""
        whitening, target = self.whitening, self._target
        frame, shift = whitening.frame, float(whitening.target_shift[target])
        coef = self._coefficients @ x
        level = float(whitening.basis[-1] @ x / whitening.target_unit[target])
        score = partial(_losses, coef, frame.shift, target, shift, level)
        worst = find_worst(self.rows, score, count)
        loss = float(worst.values.max())
        objective = loss + (math.sqrt(self._alpha) * norm(coef)) ** 2 / 2
        points = worst.block.matrix(frame.shift, frame.unit)
        if objective < self.upper + allowance or self.point is None:
            self.upper, self.max_loss, self.best = objective, loss, x
            self.point = np.append(coef, shift + level - coef @ frame.shift)
            terms = (
                multiply(abs(points), np.abs(coef)) / frame.unit + np.abs(frame.shift * coef).sum()
            )
            terms += abs(level) + np.abs(worst.block.side["target"][:, target])
            largest = max(float((terms * _factors(worst.block)).max()), self.data_scale)
            self.rounding = 2 * EPSILON * (largest + objective)
            self.rounding += float(whitening.noise @ np.abs(x)) / self._unit
        return self._cuts(worst.block, points, x)

    def certify(self, keys: Array, weights: Array, slope: Array, offset: float) -> None:
        # For any multiplier of the domain's constraint, the Lagrangian's minimum is a bound.
        center, reach = self._center, self._reach()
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
        if bound / self._unit >= self.lower:
            self.lower = float(bound) / self._unit
            keep = keys != FLOOR
            ids, positions = np.unique(keys[keep] // 2, return_inverse=True)
            signed = np.where(keys % 2, -weights, weights)[keep]
            self.certificate = Certificate(ids, np.bincount(positions, signed).astype(float))

    def exact_model(self, monitor: Monitor) -> TieBreaking:
        return TieBreaking(self, monitor, None if self._alpha else self.whitening.basis[:-1])

    def accept_tie(self, x: Array, count: int) -> Cuts:
        return self.consider(x, count, tie_allowance(self))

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

    def _reach(self) -> float:
        """How far the minimiser can be from the least-squares fit."""
        error = self.whitening.error
        return self.upper * self._unit * (1 + error) + error * self.whitening.spread[self._target]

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
