"""The largest absolute residual of a linear model, in whichever coordinates."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..bounds import Bounds, Certificate, Incumbent, Objective
from ..constraints import Constraints
from ..cuts import NO_KEYS, Cuts, Support
from ..data import Block, Rows, find_worst
from ..data.arrays import Array, multiply, norm, scale_rows
from ..data.coordinates import Coordinates
from ..native.passes import absolute_residuals
from ..protocols import Tied
from ..tolerances import EPSILON, ROUNDING_SLACK, SUM_ROUNDING, ZERO_SHARE
from .conditioning import explain_rounding
from .model_constraints import FIRST_KEY, MOST_EXCESS, ModelConstraints, forced_terms

SOLVE_EXCESS = 4.0  # tolerances by which an exact solve can miss a constraint
FLOOR = -1  # the key of the cut "the loss is at least 0", which keeps every model bounded
STEEPEST = 1e100  # the root of a curvature, whose square must not overflow


class LargestResidual(Tied):
    """Minimise ``max_i |residual_i| + alpha / 2 * |coef|^2`` for one target.

    The answer is that objective, as `predict` attains it, and the point holds the coefficients and
    then the intercept. The key of a cut is twice its row's id, plus 1 if it stands for a prediction
    above the target. The incumbent has the details "max_loss" and "is_grid", which is
    `Worst.ordered`. With constraints, the dual bound has the detail "multipliers".

    Parameters
    ----------
    constraints : Constraints or None
        On the point.
    feasible : array or None
        A point that meets them.
    """

    curvature: Array

    def __init__(
        self,
        rows: Rows,
        coordinates: Coordinates,
        target: int,
        alpha: float,
        constraints: Constraints | None,
        feasible: Array | None,
    ) -> None:
        self.rows, self.n_functions = rows, 2 * rows.n_rows
        self._coordinates, self._target, self._alpha = coordinates, target, alpha
        self._constraints, self._feasible = None, feasible
        if constraints is not None:
            self._constraints = ModelConstraints(constraints, coordinates, target)
            self.n_functions += len(self._constraints)
        # The function is the user's objective times this.
        self._unit = float(coordinates.target_unit[target] * coordinates.factor_unit)

    @property
    @abstractmethod
    def guess(self) -> Array:
        """Coordinates near the minimiser, if the constraints do not matter."""

    @cached_property
    def objective(self) -> Objective:
        coordinates, target = self._coordinates, self._target
        offset = float(abs(coordinates.target_shift[target]) / coordinates.factor_unit)
        scale = float(coordinates.spread[target] / self._unit or offset)
        if scale == 0 and self._feasible is not None:
            scale = forced_terms(coordinates, self._feasible)
        return Objective(scale, data_rounding=ROUNDING_SLACK * EPSILON * offset)

    @property
    def first_incumbent(self) -> Incumbent:
        return self._first[0]

    @property
    def variation(self) -> float:
        return self.domain.radius

    def first_cuts(self) -> tuple[Incumbent, Cuts]:
        first, cuts = self._first
        zeros = scale_rows(cuts.slopes[[0]], np.zeros(1))
        floor = Cuts.in_one_group(np.array([FLOOR]), zeros, np.zeros(1))
        is_perfect = first.value <= first.rounding and self._constraints is None
        return first, floor if is_perfect else floor.join(cuts)

    def even_cuts(self, count: int) -> Cuts:
        even = self._cuts(self.rows.sample(2 * count), self.first_incumbent.x)
        if len(even) < self.rows.n_rows:
            even = even.select(np.arange(len(even)) % 2 == 0)
        return even.join(Cuts(even.keys ^ 1, -even.slopes, -even.offsets, even.groups))

    def separate(
        self, x: Array, count: int, held: Array = NO_KEYS, support: Support | None = None
    ) -> tuple[Incumbent, Cuts]:
        incumbent, cuts = self._separate(x, count)
        return incumbent or self.first_incumbent, cuts

    def keyed(self, certificate: Certificate) -> Certificate:
        weights = certificate.weights
        return Certificate(2 * certificate.ids + (weights < 0), np.abs(weights))

    def diagnose(self, bounds: Bounds) -> str:
        coordinates, shift = self._coordinates, self._coordinates.target_shift[self._target]
        terms = np.abs(bounds.best.point[:-1]) * coordinates.sizes / coordinates.frame.unit
        may_be_rounding = bounds.at_rounding_level or bounds.upper <= ZERO_SHARE * bounds.data_scale
        offset = abs(shift) * coordinates.factor_unit
        return explain_rounding(coordinates, terms, offset, may_be_rounding)

    @cached_property
    def _first(self) -> tuple[Incumbent, Cuts]:
        """The guess and its worst rows, or the feasible point if the guess is not."""
        incumbent, cuts = self._separate(self.guess, self._first_count())
        if incumbent is None:
            assert self._feasible is not None
            x = self.coordinates(self._feasible)
            assert x is not None
            incumbent = self._attained(self._feasible, x, self._first_count())[0]
        return incumbent, cuts

    def _first_count(self) -> int:
        return max(super().batch, 4 * len(self.curvature))

    def _penalty(self, lengths: Array) -> Array:
        """The curvature of orthogonal coordinates whose columns of the basis have these lengths."""
        scale = self._coordinates.frame.unit / self._coordinates.target_unit[self._target]
        roots = math.sqrt(self._alpha) * math.sqrt(self._unit) * (scale * lengths)
        return np.minimum(roots, STEEPEST) ** 2

    def _separate(self, x: Array, count: int) -> tuple[Incumbent | None, Cuts]:
        """`separate`, with no incumbent if `x` violates a constraint."""
        model, constraints = self._coordinates.model(x, self._target), self._constraints
        if constraints is None:
            incumbent, worst = self._attained(model, x, count)
            return incumbent, self._cuts(worst, x)
        excess, is_lower = constraints.excess(model, x)
        is_feasible, unclipped = False, model
        if self._may_clip(excess):
            model = constraints.within_bounds(model, x)
            # The move to the bounds may use up as much of a row's tolerance as the solve did.
            is_feasible = bool(constraints.excess(model, x)[0].max() <= MOST_EXCESS)
        incumbent, worst = self._attained(model, x, count)
        if excess.max() <= SOLVE_EXCESS:  # only rounding was clipped, which no solve could save
            move = model - unclipped
            moves = np.abs(worst.products(move[:-1]) + move[-1]) * row_factors(worst)
            incumbent = replace(incumbent, resolution=float(moves.max()))
        cuts = self._cuts(worst, x).join(constraints.tightest(excess, is_lower, count))
        return incumbent if is_feasible else None, cuts

    def _may_clip(self, excess: Array) -> bool:
        """Whether a model with these violations stays much the same within its bounds."""
        return bool(excess.max() <= SOLVE_EXCESS)

    def _attained(self, model: Array, x: Array, count: int) -> tuple[Incumbent, Block]:
        """What the model attains, and about `count` of its worst rows."""
        worst = find_worst(self.rows, partial(_losses, model, self._target), count)
        block, loss = worst.block, float(worst.values.max())
        incumbent = self._incumbent(model, x, loss, worst.ordered)
        terms = multiply(abs(block.matrix()), np.abs(model[:-1])) + abs(model[-1])
        terms += np.abs(block.side["target"][:, self._target])
        rounding = SUM_ROUNDING * float((terms * row_factors(block)).max())
        return replace(incumbent, rounding=incumbent.rounding + rounding), block

    def _incumbent(self, model: Array, x: Array, loss: float, is_grid: bool) -> Incumbent:
        """The incumbent, without the rounding of its predictions."""
        value = loss + (math.sqrt(self._alpha) * norm(model[:-1])) ** 2 / 2
        rounding = SUM_ROUNDING * (value + self.objective.data_scale)
        return Incumbent(value, rounding, model, x, details={"max_loss": loss, "is_grid": is_grid})

    def _certificate(self, keys: Array, weights: Array) -> tuple[Certificate, Mapping[str, Any]]:
        """The signed weights of the rows, and the details of their dual bound."""
        of_rows, of_constraints = (keys != FLOOR) & (keys < FIRST_KEY), keys >= FIRST_KEY
        ids, positions = np.unique(keys[of_rows] // 2, return_inverse=True)
        signed = np.bincount(positions, np.where(keys % 2, -weights, weights)[of_rows])
        certificate = Certificate(ids, signed.astype(float))
        if self._constraints is None:
            return certificate, {}
        held = keys[of_constraints], weights[of_constraints] / self._unit
        return certificate, {"multipliers": self._constraints.multipliers(*held)}

    def _scaled_side(self, block: Block) -> tuple[Array, Array]:
        """What each row's residual is multiplied by, and its shifted and scaled target."""
        coordinates, target = self._coordinates, self._target
        targets = block.side["target"][:, target] - coordinates.target_shift[target]
        factors = row_factors(block) * coordinates.factor_unit
        return factors, targets * coordinates.target_unit[target]

    def _cuts(self, block: Block, x: Array) -> Cuts:
        """For each row, the cut of the side that `x` errs on."""
        factors, targets = self._scaled_side(block)
        rows = self._coordinates.rows_of(block)
        above = multiply(rows, x) > targets
        factors = np.where(above, -factors, factors)
        rows = scale_rows(rows, -factors)
        return Cuts.in_one_group(2 * block.ids + above, rows, factors * targets)


def row_factors(block: Block) -> Array:
    return block.side["factor"] if "factor" in block.side else np.ones(len(block))


def predicted_losses(model: Array, target: int, block: Block) -> Array:
    """The absolute residuals, by the very operations that `predict` uses."""
    losses = block.products(model[:-1])
    losses += model[-1]
    absolute_residuals(losses, block.side["target"][:, target], 0.0, 0.0, block.side.get("factor"))
    return losses


def _losses(model: Array, target: int, block: Block) -> tuple[Array, Array]:
    return predicted_losses(model, target, block), np.zeros(0)
