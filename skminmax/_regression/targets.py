"""Which problem fits a target, and in which coordinates."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._solver import Result, Settings, Status, solve
from .._solver.bounds import Certificate
from .._solver.constraints import Conflict, Constraints, Multipliers
from .._solver.data import Rows
from .._solver.data.arrays import Array, column_extents, scaled_columns, unit_for
from .._solver.data.coordinates import Coordinates
from .._solver.data.scaling import Scaling, scale_columns
from .._solver.data.whitening import Whitening, wall_clock_end, whiten
from .._solver.exact.feasibility import nearest_feasible
from .._solver.problems.chebyshev import Chebyshev
from .._solver.problems.scaled_chebyshev import ScaledChebyshev
from .._solver.problems.squared_error import SquaredError
from .._solver.problems.user_loss import UserLoss
from .choice import may_whiten_after_all, prefers_scaling
from .root import settings_for_root, squared_result


@dataclass(frozen=True)
class Task:
    """The parameters that state the problem, checked already.

    Attributes
    ----------
    constraints : Constraints or None
        On the coefficients and then the intercept, which is 0 unless it is fitted.
    """

    loss: Any
    alpha: float
    fit_intercept: bool
    constraints: Constraints | None

    def has_loss(self, name: str) -> bool:
        return isinstance(self.loss, str) and self.loss == name


class Fit(NamedTuple):
    """One solved problem. Each row of `models` holds coefficients and then an intercept.

    `tail` is the mean of the tail of the losses and its threshold, if that is what was minimised.
    """

    models: Array
    max_loss: float
    certificate: Certificate
    multipliers: Multipliers | None
    result: Result
    tail: tuple[float, float] | None = None


class Targets:
    """The problems of a fit, which share the passes that find their coordinates."""

    def __init__(self, rows: Rows, task: Task, n_targets: int, settings: Settings) -> None:
        self._rows, self._task = rows, task
        # With one target and no penalty, the squared error has the Chebyshev fit's minimiser.
        self._is_root = task.has_loss("squared_error") and n_targets == 1 and not task.alpha
        self._deadline, self._scaling = settings.deadline, None
        if not settings.stochastic and self._prefers_scaling():
            self._scaling = self._scale()
        self._whitening = self._whiten() if self._scaling is None else None

    def fit(self, target: int, settings: Settings) -> Fit:
        """Solve the problem of one target, or for the squared error that of all."""
        task, rows = self._task, self._rows.branch()
        settings = replace(settings, seed=settings.seed + target)
        if task.has_loss("absolute_error"):
            return self._chebyshev(rows, target, settings)
        if self._is_root:
            return _squared(self._chebyshev(rows, 0, settings_for_root(settings)))
        whitening = self._whitening
        assert whitening is not None
        if task.has_loss("squared_error"):
            each = [self._feasible(whitening, at) for at in range(len(whitening.target_shift))]
            feasible = None if task.constraints is None else np.array(each)
            problem = SquaredError(rows, whitening, task.alpha, task.constraints, feasible)
            return self._solved(problem, settings)
        parts = task.alpha, task.loss, task.constraints, self._feasible(whitening, target)
        return self._solved(UserLoss(rows, whitening, target, *parts), settings)

    def _prefers_scaling(self) -> bool:
        task = self._task
        is_chebyshev = self._is_root or task.has_loss("absolute_error")
        kind = task.alpha > 0, task.constraints is not None
        return is_chebyshev and prefers_scaling(self._rows, *kind)

    def _unless_whitened(self, result: Result) -> Result | None:
        """The result of a fit on scaled columns, or None if it is to go on with whitened ones."""
        is_stuck = result.status in (Status.STALLED, Status.ILL_CONDITIONED)
        if not (is_stuck and may_whiten_after_all(self._rows, self._task.constraints is not None)):
            return result
        # Nearly dependent columns are the likely cause, and whitening is the cure.
        self._whitening = whitening = self._whitening or self._whiten()
        return None if whitening.complete else replace(result, status=Status.MAX_TIME, advice="")

    def _scale(self) -> Scaling:
        task = self._task
        kind = task.fit_intercept, task.alpha > 0, task.constraints is not None
        return scale_columns(self._rows, *kind, wall_clock_end(self._deadline))

    def _whiten(self) -> Whitening:
        task, degree = self._task, 1 if self._task.has_loss("absolute_error") else 2
        constrained = task.constraints is not None
        return whiten(
            self._rows, task.fit_intercept, task.alpha, degree, self._deadline, constrained
        )

    def _chebyshev(self, rows: Rows, target: int, settings: Settings) -> Fit:
        task, coordinates = self._task, self._scaling or self._whitening
        assert coordinates is not None
        parts = target, task.alpha, task.constraints, self._feasible(coordinates, target)
        if isinstance(coordinates, Whitening):
            return self._solved(Chebyshev(rows, coordinates, *parts), settings)
        assert self._scaling is not None
        earlier = solve(ScaledChebyshev(rows, self._scaling, *parts), settings)
        if (final := self._unless_whitened(earlier)) is not None:
            return _fit_of(final)
        assert self._whitening is not None
        problem = Chebyshev(rows, self._whitening, *parts, known=earlier.bounds.dual)
        return _fit_of(earlier.followed_by(solve(problem, settings, earlier.state)))

    def _feasible(self, coordinates: Coordinates, target: int) -> Array | None:
        """A model near the constant one that meets the constraints. Raises if they conflict."""
        constraints = self._task.constraints
        if constraints is None:
            return None
        # Beside a column of timestamps, the others would count as rounding.
        units = np.array([*map(unit_for, column_extents(constraints.matrix))])
        scaled = replace(
            constraints,
            lower=constraints.lower / units,
            upper=constraints.upper / units,
            matrix=scaled_columns(constraints.matrix, units),
        )
        constant = np.append(np.zeros(len(units) - 1), coordinates.target_shift[target])
        try:
            return nearest_feasible(scaled, constant / units) * units
        except Conflict as conflict:
            weights = conflict.row_weights, (conflict.bound_weights / units)[:-1]
        names = constraints.name(*weights, "coef_")
        raise Conflict(f"No model meets these constraints together: {names}.", *weights)

    def _solved(self, problem: Chebyshev | SquaredError | UserLoss, settings: Settings) -> Fit:
        if problem.whitening.complete:
            return _fit_of(solve(problem, settings))
        # The time ran out before the features could be used, so this is a constant model.
        result = solve(problem, Settings(deadline=0.0 if self._task.constraints else None))
        lower, gap = (-np.inf, np.inf) if isinstance(problem, UserLoss) else (0.0, 1.0)
        history = {**result.history, "lower": np.full(len(result.history["time"]), lower)}
        result = replace(result, status=Status.MAX_TIME, gap=gap, history=history)
        return _fit_of(result)._replace(certificate=Certificate.empty(), multipliers=None)


def _fit_of(result: Result) -> Fit:
    best, dual = result.bounds.best, result.bounds.dual
    multipliers = None if dual is None else dual.details.get("multipliers")
    return Fit(best.point, best.details["max_loss"], result.bounds.certificate, multipliers, result)


def _squared(root: Fit) -> Fit:
    """A Chebyshev fit, in terms of the squared error."""
    certificate = Certificate(root.certificate.ids, np.abs(root.certificate.weights))
    multipliers, loss = root.multipliers, root.max_loss
    if multipliers is not None:
        multipliers = Multipliers(2 * loss * multipliers.rows, 2 * loss * multipliers.bounds)
    return Fit(root.models, loss * loss, certificate, multipliers, squared_result(root.result))
