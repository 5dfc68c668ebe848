"""The coordinates of linear models under a smooth loss, and the constraints in them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..constraints import Constraints, Multipliers
from ..data import Block
from ..data.arrays import Array, norm, scaled_columns
from ..data.basis import column_norms
from ..data.whitening import Whitening
from ..domain import Ball
from .extended_model import NOISE_PEAK, ExtendedModel
from .model_constraints import ModelConstraints
from .residuals import STEEPEST
from .whitened import coordinates_of

Predictor = Callable[[Block], Array]  # its predictions, with a column for each target

# Among ties the intercept has this length beside the shortest coefficient, so that it may move.
INTERCEPT_LENGTH = 1e-6


class ModelSpace:
    """Whitened coordinates, stretched until the penalty curves none much more than the loss does.

    Each target has a run of `width` coordinates. Its prediction is its shift, plus what they give
    over `scale`. A model has a row for each target: the coefficients and then the intercept.

    Parameters
    ----------
    root_of_alpha, curvature : float
        The root of the penalty's weight, and roughly the loss's second derivative, both in the
        units of the problem's functions.
    limits : Constraints or None
        On the model of each target.

    Attributes
    ----------
    penalty : array
        The curvature that the penalty gives each coordinate of a run.
    gains : array
        The share of a move in each coordinate that shows in the predictions or the penalty. It is
        1, unless constraints make it necessary to keep dependent columns.
    constraints : Constraints or None
        `limits`, in these coordinates.
    """

    def __init__(
        self,
        whitening: Whitening,
        shifts: Array,
        scale: float,
        root_of_alpha: float,
        curvature: float,
        limits: Constraints | None,
    ) -> None:
        units = np.full(len(shifts), scale)
        self.whitening = whitening = replace(whitening, target_shift=shifts, target_unit=units)
        self.shifts, self.scale, self.width = shifts, scale, whitening.basis.shape[1]
        roots = root_of_alpha * (whitening.frame.unit / scale) * column_norms(whitening.basis[:-1])
        penalty = np.minimum(roots, STEEPEST) ** 2 if root_of_alpha else np.zeros(self.width)
        self.stretch = np.sqrt(1 + penalty / curvature)
        self.basis, self.penalty = whitening.basis / self.stretch, penalty / self.stretch**2
        self.gains = np.ones(self.width)
        if whitening.gains is not None:
            self.gains = np.hypot(whitening.gains / self.stretch, np.sqrt(self.penalty / curvature))
        self.limits, self.constraints = limits, None
        self._start: tuple[Array, Array] | None = None  # a feasible model that its x loses
        self._of_targets: list[ModelConstraints] = []
        if limits is not None:
            self._of_targets = [ModelConstraints(limits, whitening, t) for t in range(len(shifts))]
            self.constraints = self._stacked()

    @property
    def output_noise(self) -> Array:
        return self.whitening.output_noise / self.stretch

    @property
    def drops_columns(self) -> bool:
        """Whether columns are dependent, so that the basis spans only some of the coefficients."""
        return int(self.basis[:-1].any(axis=0).sum()) < len(self.basis) - 1

    @property
    def metric(self) -> Array:
        """From a run of coordinates to its coefficients, and faintly to its intercept."""
        metric = self.basis[:-1]
        if metric[:, -1].any():
            return metric
        length = INTERCEPT_LENGTH * column_norms(metric[:, :-1]).min()
        return np.vstack([metric, length * np.eye(1, self.width, self.width - 1)])

    def table(self, x: Array) -> Array:
        return x.reshape(len(self.shifts), self.width)

    def samples(self, block: Block) -> Array:
        return self.whitening.rows_of(block) / self.stretch

    def model(self, x: Array) -> tuple[Array, Predictor | None]:
        """The model at `x`. If float64 makes that a poor image, also the predictions of `x`."""
        if self._start is not None and x is self._start[0]:
            return self._start[1], None
        whitening, runs = self.whitening, self.table(x) / self.stretch
        if whitening.is_extended:
            pairs = zip(runs, self.shifts, strict=True)
            exact = [ExtendedModel(whitening, run, shift, self.scale) for run, shift in pairs]
            return np.array([one.model for one in exact]), partial(_exactly, exact, self.shifts)
        model = np.array([whitening.model(run, target) for target, run in enumerate(runs)])
        for target, limits in enumerate(self._of_targets):
            model[target] = limits.within_bounds(model[target], runs[target])
        return model, None

    def predictor(self, x: Array) -> Predictor:
        model, exact = self.model(x)
        return exact or partial(predictions, model)

    def guess(self, fit: Array) -> Array:
        """A fit, shrunk where columns hardly matter, or its rounding would spoil it."""
        noise = NOISE_PEAK * self.output_noise * self.whitening.is_extended
        return (self.table(fit) * self.gains**2 / (1 + noise**2)).ravel()

    def allowed(self, starts: list[Array], feasible: Array | None) -> list[Array]:
        """Those of these points that meet the constraints, and then that of a model which does."""
        if feasible is None:
            return starts
        x = self.coordinates(feasible)
        x = 0 * starts[0] if x is None else x
        if self.excess(x) > 1:
            self._start = x, np.atleast_2d(feasible)
        return [*(start for start in starts if self.excess(start) <= 1), x]

    def excess(self, x: Array) -> float:
        """By how many tolerances the model at `x` misses a constraint, at most."""
        if not self._of_targets or (self._start is not None and x is self._start[0]):
            return 0.0
        runs = enumerate(zip(self._of_targets, self.table(x) / self.stretch, strict=True))
        model = self.whitening.model
        return max(float(one.excess(model(run, t), run)[0].max()) for t, (one, run) in runs)

    def fall(self, x: Array, slope: Array, ball: Ball, negligible: float) -> float:
        """How far a function with this slope at `x`, and the penalty's curvature, can fall.

        A coordinate is held by the ball, or else by that curvature. Where columns are dependent
        the ball holds little or nothing, and a `negligible` slope counts as none.
        """
        penalty, gains = (np.tile(part, len(self.shifts)) for part in (self.penalty, self.gains))
        slope = np.where((np.abs(slope) <= negligible) & (gains < 1 / 2), 0.0, slope)
        if slope[gains == 0].any():
            return math.inf
        held = np.abs(slope) * gains < penalty * ball.radius
        within = [
            float(part @ (x - ball.center)) + norm(part[gains > 0] / gains[gains > 0]) * ball.radius
            for part in (slope, np.where(held, 0.0, slope))
        ]
        return min(within[0], within[1] + float(slope[held] / penalty[held] @ slope[held]) / 2)

    def coordinates(self, model: Array) -> Array | None:
        model = np.atleast_2d(model)
        if len(model) != len(self.shifts):
            return None
        runs = [coordinates_of(self.whitening, row, target) for target, row in enumerate(model)]
        if any(run is None for run in runs):
            return None
        return (np.array(runs) * self.stretch).ravel()

    def multipliers(self, weights: Array) -> Multipliers:
        """Those of the rows of `constraints`, as those of `limits`, with a row for each target."""
        found = []
        for limits, run in zip(self._of_targets, np.split(weights, len(self.shifts)), strict=True):
            found.append(limits.multipliers(self._keys[run != 0], run[run != 0]))
        rows, bounds = map(np.array, zip(*found, strict=True))
        return found[0] if len(found) == 1 else Multipliers(rows, bounds)

    def _stacked(self) -> Constraints:
        sides = [limits.halfspaces() for limits in self._of_targets]
        self._keys = sides[0].owners
        blocks = [scaled_columns(side.slopes, 1 / self.stretch) for side in sides]
        matrix = blocks[0] if len(blocks) == 1 else sp.csr_array(sp.block_diag(blocks))
        upper = -np.concatenate([side.offsets for side in sides])
        lower = np.where(np.concatenate([side.equalities for side in sides]), upper, -math.inf)
        free = Constraints.none(matrix.shape[1])
        return replace(free, matrix=matrix, row_lower=lower, row_upper=upper)


def predictions(model: Array, block: Block) -> Array:
    """With a column for each target."""
    found = np.empty((len(model), len(block)))
    for row, vector in zip(found, model, strict=True):
        np.add(block.products(vector[:-1]), vector[-1], out=row)
    return found.T


def _exactly(models: list[ExtendedModel], shifts: Array, block: Block) -> Array:
    return np.column_stack([model(block) for model in models]) + shifts
