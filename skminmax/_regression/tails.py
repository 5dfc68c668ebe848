"""The fits of the tail of the losses."""

from dataclasses import replace

import numpy as np

from .._common.certificates import capped_certificate
from .._solver import Result, Settings, Status, solve
from .._solver.bounds import DualBound
from .._solver.constraints import Multipliers
from .._solver.data import Rows, Side
from .._solver.data.arrays import Array
from .._solver.data.coordinates import Coordinates
from .._solver.data.scaling import Scaling
from .._solver.problems.scaled_tail import ScaledTail
from .._solver.problems.tail_mean import with_unit_weights
from .._solver.problems.tail_regression import TailRegression
from .._solver.problems.whitened_tail import WhitenedTail
from .choice import tail_prefers_scaling
from .targets import Fit, Targets, Task

LIGHT_ROW = 1e-6  # of the heaviest. Whitened coordinates bound its residual only loosely.


class TailTargets(Targets):
    """Weights count rows here, and so they enter the coordinates too."""

    def __init__(
        self, rows: Rows, task: Task, n_targets: int, settings: Settings, tail: float
    ) -> None:
        self._weighted = weighted = with_unit_weights(rows)
        self._tail, self._n_targets, rows = tail, n_targets, weighted.rows
        if "weight" in weighted.sample.side:
            rows = rows.derive(_weights_to_factors)
            rows.rows_read = weighted.rows.rows_read
        super().__init__(rows, task, n_targets, settings)
        self._rows_read = rows.rows_read

    def fit(self, target: int, settings: Settings) -> Fit:
        self._weighted.rows.rows_read = self._rows_read
        if self._scaling is not None:
            problem, result = self._scaled(self._scaling, target, settings)
            if (final := self._unless_whitened(result)) is not None:
                return self._fit_of(problem, final, final.bounds.dual)
            return self._whitened(target, settings, result)
        fit = self._whitened(target, settings)
        if not self._has_uneven_weights(fit.result):
            return fit
        problem, result = self._scaled(self._scale(), target, settings)
        if not result.gap < fit.result.gap:
            return fit
        return self._fit_of(problem, fit.result.followed_by(result), result.bounds.dual)

    def _scaled(
        self, scaling: Scaling, target: int, settings: Settings
    ) -> tuple[ScaledTail, Result]:
        task, feasible = self._task, self._feasible_models(scaling, (target,))
        parts = target, self._tail, task.alpha, task.constraints, feasible
        problem = ScaledTail(self._weighted, scaling, *parts)
        return problem, solve(problem, settings)

    def _whitened(self, target: int, settings: Settings, earlier: Result | None = None) -> Fit:
        task, whitening = self._task, self._whitening
        assert whitening is not None
        degree = 1 if task.has_loss("absolute_error") else 2
        targets = (target,) if degree == 1 else tuple(range(self._n_targets))
        known = None if earlier is None else earlier.bounds.dual
        feasible = self._feasible_models(whitening, targets)
        parts = targets, degree, self._tail, task.alpha, task.constraints, feasible, known
        problem = WhitenedTail(self._weighted, whitening, *parts)
        result = solve(problem, settings, None if earlier is None else earlier.state)
        result = result if earlier is None else earlier.followed_by(result)
        dual, wider = result.bounds.dual, whitening.extended or whitening
        if not whitening.complete:  # the time ran out before the features could be used
            result, dual = _unproven(result, Status.MAX_TIME, ""), None
        elif wider.basis.shape != whitening.basis.shape and not result.bounds.is_zero:
            advice = problem.diagnose(result.bounds)
            result, dual = _unproven(result, Status.ILL_CONDITIONED, advice), None
        return self._fit_of(problem, result, dual)

    def _has_uneven_weights(self, result: Result) -> bool:
        """Whether a whitened fit has fallen short where the weights are the likely cause."""
        fell_short = result.status in (Status.ROUNDING, Status.ILL_CONDITIONED, Status.STALLED)
        fell_short &= result.gap > result.bounds.eps and self._weighted.lightest < LIGHT_ROW
        is_plain = self._whitening is not None and self._whitening.extended is None
        may_scale = self._task.has_loss("absolute_error") and self._rows.in_memory() is not None
        return fell_short and is_plain and may_scale

    def _prefers_scaling(self) -> bool:
        task = self._task
        return task.has_loss("absolute_error") and tail_prefers_scaling(
            self._rows, task.constraints is not None
        )

    def _feasible_models(self, coordinates: Coordinates, targets: tuple[int, ...]) -> list[Array]:
        return [model for at in targets if (model := self._feasible(coordinates, at)) is not None]

    def _fit_of(self, problem: TailRegression, result: Result, dual: DualBound | None) -> Fit:
        task, best = self._task, problem.settle(result.bounds.best)
        multipliers = None
        if dual is not None and task.constraints is not None:
            multipliers, *others = each = dual.details["multipliers"]
            if others:
                multipliers = Multipliers(*map(np.array, zip(*each, strict=True)))
        loss, tail = (
            best.details["max_loss"],
            (best.details["tail_loss"], best.details["threshold"]),
        )
        return Fit(best.point, loss, capped_certificate(problem, dual), multipliers, result, tail)


def _unproven(result: Result, status: Status, advice: str) -> Result:
    """The result of a search that left some models out, for which its lower bounds do not hold."""
    history = {**result.history, "lower": np.zeros(len(result.history["time"]))}
    return replace(result, status=status, gap=1.0, history=history, advice=advice)


def _weights_to_factors(side: Side) -> tuple[None, Side]:
    return None, {**side, "factor": np.sqrt(side["weight"]) * side.get("factor", 1.0)}
