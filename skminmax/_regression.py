"""Regression that minimises the largest loss."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin

from ._common.docstrings import with_shared_docs
from ._common.estimator import MinMaxEstimator, linear_scores
from ._common.inputs import as_column, as_targets, computed, is_dask
from ._common.parameters import check_flag, check_number
from ._common.reports import one_or_each, tabulate
from ._common.scores import r_squared
from ._solver import Result, Settings, Status, solve
from ._solver.bounds import Incumbent
from ._solver.data import Block, Rows, Side
from ._solver.data.arrays import Array
from ._solver.data.whitening import Whitening, whiten
from ._solver.problems.chebyshev import Chebyshev
from ._solver.problems.squared_error import SquaredError, settings_for_root, squared_result
from ._solver.problems.user_loss import UserLoss
from ._solver.protocols import Certificate


@with_shared_docs
class MaxLossRegressor(MultiOutputMixin, RegressorMixin, MinMaxEstimator):
    """The linear model whose largest loss is least.

    It minimises ``max_i loss(residual_i) + alpha / 2 * |coef|^2``, and that objective is the
    answer that `eps` refers to. Where several fits tie, the exact oracle returns the one with
    the shortest `coef_`.

    Parameters
    ----------
    loss : {"absolute_error", "squared_error"} or object, default="absolute_error"
        The absolute error gives Chebyshev regression, and fits each target by itself. The
        squared error is each sample's squared Euclidean error, over all targets at once. An
        object gives a loss that is smooth and convex in the prediction, through the methods
        ``value(y, prediction)`` and ``derivative(y, prediction)``, which work entry by entry on
        1-D arrays. It fits each target by itself. Unless `alpha` is positive, it has to rise on
        both sides of its minimum.
    alpha : float, default=0.0
        The weight of the penalty. The intercept is not penalised.
    fit_intercept : bool, default=True
        Whether the model has an intercept.
    {shared_parameters}

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        The coefficients. The shape follows that of `y`.
    intercept_ : float or ndarray of shape (n_targets,)
        The intercept.
    max_loss_ : float
        The largest training loss. Where each target is a problem of its own, this and the
        attributes from `gap_` to `n_passes_` have an entry per target.
    support_ : ndarray of shape (n_support,)
        The indices of the samples that pin the fit down. A perfect fit needs none.
    dual_coef_ : ndarray of shape (n_support,) or (n_targets, n_support)
        Their weights, with a row for each problem if there are several. Unless the fit is
        perfect, the absolute values sum to 1. For the absolute error they are signed like
        ``y - prediction``, and otherwise they are not negative.
    {shared_attributes}

    Examples
    --------
    >>> from skminmax import MaxLossRegressor
    >>> model = MaxLossRegressor().fit([[0], [1], [2]], [0, 2, 2])
    >>> model.predict([[0], [1], [2]]).round(9), round(model.max_loss_, 9)
    (array([0.5, 1.5, 2.5]), 0.5)
    """

    def __init__(
        self,
        *,
        loss: Any = "absolute_error",
        alpha: float = 0.0,
        fit_intercept: bool = True,
        eps: float | str = "auto",
        r: float | str = "auto",
        oracle: str = "auto",
        sketch: bool | str = "auto",
        max_iter: int | None = None,
        max_time: float | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.loss = loss
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.eps = eps
        self.r = r
        self.oracle = oracle
        self.sketch = sketch
        self.max_iter = max_iter
        self.max_time = max_time
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any, sample_weight: Any = None, residual_scale: Any = None) -> Self:
        """Find the model.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask collection} of shape (n_samples, n_features)
            The features.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The targets.
        sample_weight : array-like of shape (n_samples,), default=None
            A weight of 0 drops the sample. All positive weights are alike.
        residual_scale : array-like of shape (n_samples,), default=None
            Positive numbers that the residuals are divided by: each sample's tolerance.
            ``abs(y)`` gives the relative error. Not for a loss object.

        Returns
        -------
        self : MaxLossRegressor
            The fitted estimator.
        """
        with self._fitting(X, y, sample_weight) as watch:
            settings = watch.settings
            _check_loss(self.loss, residual_scale)
            alpha = check_number("alpha", self.alpha, 0, closed="left")
            fit_intercept = check_flag("fit_intercept", self.fit_intercept)
            table = self._read_training(X, settings)
            y = table.column(y, _as_targets)
            side = {"target": y[:, None] if y.ndim == 1 else y}
            if residual_scale is not None:
                side["scale"] = table.column(residual_scale, _as_scales)
            rows = table.rows(side, sample_weight)
            if residual_scale is not None:
                rows = rows.derive(_scales_to_factors)

            n_problems = 1 if y.ndim == 1 or _is_squared(self.loss) else y.shape[1]
            watch.begin(n_problems, partial(_snapshot, y.ndim))
            degree = 1 if self.loss == "absolute_error" else 2
            whitening = whiten(rows, fit_intercept, alpha, degree, settings.deadline)
            fits, shared_rows = [], rows.rows_read
            for target in range(n_problems):
                rows.rows_read = shared_rows
                with watch.problem(target, f"target {target}") as watched:
                    fits.append(_fit_target(self.loss, rows, whitening, target, alpha, watched))

            self.__dict__.update(_model_attributes(y.ndim, np.vstack([fit.models for fit in fits])))
            self.support_, dual_coef = tabulate([fit.certificate for fit in fits])
            self.dual_coef_ = dual_coef[0] if len(fits) == 1 else dual_coef
            self.max_loss_ = one_or_each([fit.max_loss for fit in fits])
            self._report(table, [fit.result for fit in fits], settings)
        return self

    def predict(self, X: Any) -> Array:
        """Predict with the linear model.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask collection} of shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_targets)
            The predictions. Lazy if `X` is.
        """
        return self._read(X).map(self._predictor())

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The coefficient of determination, R^2, of the predictions.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask collection} of shape (n_samples, n_features)
            The features.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The true targets.
        sample_weight : array-like of shape (n_samples,), default=None
            How much each sample counts.

        Returns
        -------
        float
            As :func:`sklearn.metrics.r2_score`. On Dask, it takes one pass and gathers nothing.
        """
        if not is_dask(X):
            return super().score(X, computed(y), computed(sample_weight))
        table = self._read(X)
        rows = table.rows({"target": table.column(y, _as_targets)}, sample_weight)
        return r_squared(rows, self._predictor())

    def _predictor(self) -> Callable[[Block], Array]:
        return partial(linear_scores, self.coef_.copy(), np.copy(self.intercept_))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # the worst case is not what R^2 measures
        return tags


class _Fit(NamedTuple):
    """One solved problem. Each row of `models` holds coefficients and then an intercept."""

    models: Any
    max_loss: float
    certificate: Certificate
    result: Result


def _fit_target(
    loss: Any, rows: Rows, whitening: Whitening, target: int, alpha: float, settings: Settings
) -> _Fit:
    """Solve the problem of one target, or for the squared error that of all."""
    if not _is_squared(loss):
        parts = rows, whitening, target, alpha
        problem = Chebyshev(*parts) if isinstance(loss, str) else UserLoss(*parts, loss)
        return _solved(problem, replace(settings, seed=settings.seed + target))
    if alpha or len(whitening.target_shift) > 1:
        return _solved(SquaredError(rows, whitening, alpha), settings)
    root = _solved(Chebyshev(rows, whitening, 0, 0.0), settings_for_root(settings))
    certificate = Certificate(root.certificate.ids, np.abs(root.certificate.weights))
    max_loss = root.max_loss * root.max_loss
    return _Fit(root.models, max_loss, certificate, squared_result(root.result))


def _model_attributes(y_ndim: int, models: Array) -> dict[str, Any]:
    if y_ndim == 1:
        return {"coef_": models[0, :-1].copy(), "intercept_": float(models[0, -1])}
    return {"coef_": models[:, :-1].copy(), "intercept_": models[:, -1].copy()}


def _snapshot(y_ndim: int, incumbent: Incumbent) -> dict[str, Any]:
    return _model_attributes(y_ndim, np.atleast_2d(incumbent.point))


def _is_squared(loss: Any) -> bool:
    return isinstance(loss, str) and loss == "squared_error"


def _solved(problem: Chebyshev | SquaredError | UserLoss, settings: Settings) -> _Fit:
    if not problem.whitening.complete:
        return _unproven(problem)
    result = solve(problem, settings)
    return _Fit(result.bounds.best.point, _max_loss(result), result.bounds.certificate, result)


def _max_loss(result: Result) -> float:
    details = result.bounds.best.details
    return details["problem"].max_loss if "problem" in details else details["max_loss"]  # legacy


def _unproven(problem: Chebyshev | SquaredError | UserLoss) -> _Fit:
    """The best constant model, for a fit whose time ran out before it could use the features."""
    result = solve(problem, Settings())
    lower, gap = (-np.inf, np.inf) if isinstance(problem, UserLoss) else (0.0, 1.0)
    history = {**result.history, "lower": np.full(len(result.history["time"]), lower)}
    result = replace(result, status=Status.MAX_TIME, gap=gap, history=history)
    return _Fit(result.bounds.best.point, _max_loss(result), Certificate.empty(), result)


def _check_loss(loss: Any, residual_scale: Any) -> None:
    if isinstance(loss, str) and loss in ("absolute_error", "squared_error"):
        return
    has_methods = all(callable(getattr(loss, name, None)) for name in ("value", "derivative"))
    if not has_methods or isinstance(loss, type):
        raise ValueError(
            "loss must be 'absolute_error', 'squared_error', or an instance with the methods "
            f"value(y, prediction) and derivative(y, prediction), got {loss!r}."
        )
    if residual_scale is not None:
        raise ValueError(
            "residual_scale has no meaning for a loss object, which need not depend on the "
            "residual alone. Use a built-in loss, or divide y and the rows of X by the scale, "
            "with fit_intercept=False and a column of 1 / scale for the intercept."
        )


def _as_targets(y: Any, n_rows: int) -> Array:
    if y is None:
        raise ValueError("MaxLossRegressor requires y to be passed, but the target y is None.")
    return as_targets(y, n_rows)


def _as_scales(residual_scale: Any, n_rows: int) -> Array:
    return as_column(residual_scale, "residual_scale", n_rows)


def _scales_to_factors(side: Side) -> tuple[None, Side]:
    scales = side["scale"]
    if not (scales > 1e-300).all():
        raise ValueError("residual_scale must be positive for every sample of positive weight.")
    return None, {"target": side["target"], "factor": 1 / scales}
