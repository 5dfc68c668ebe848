"""The estimator: its parameters, its attributes and its predictions."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin

from .._common.docstrings import with_shared_docs
from .._common.estimator import MinMaxEstimator, linear_scores
from .._common.inputs import computed, is_dask
from .._common.parameters import check_flag, check_number
from .._common.reports import one_or_each, tabulate, untabulate
from .._common.scores import r_squared
from .._solver import State
from .._solver.bounds import Incumbent
from .._solver.constraints import Constraints, Multipliers
from .._solver.data import Block
from .._solver.data.arrays import Array
from .inputs import (
    check_loss,
    check_oracle,
    check_tail,
    model_constraints,
    read_scales,
    read_targets,
    scales_to_factors,
)
from .tails import TailTargets
from .targets import Fit, Targets, Task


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
    tail : float in [0, 1], default=0.0
        Above 0, the mean of the largest such fraction of the losses (their CVaR) takes the place of
        the largest loss. At 1, that is least absolute deviations or least squares. It needs a
        built-in loss and the exact oracle.
    alpha : float, default=0.0
        The weight of the penalty. The intercept is not penalised.
    fit_intercept : bool, default=True
        Whether the model has an intercept.
    positive : bool, default=False
        Whether the coefficients must not be negative.
    bounds : scipy.optimize.Bounds or (lower, upper), default=None
        Bounds on `coef_`, which hold exactly. Each side is None, one number, or one for each
        feature.
    constraints : scipy.optimize.LinearConstraint or list of them, default=None
        Linear constraints, which hold to rounding. A matrix has a column for each feature, and may
        have one more for the intercept. With several targets, each target's model meets them.
        Constraints that conflict raise a `ValueError` that names them.
    {shared_warm_start}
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
    tail_loss_ : float
        The mean of the largest fraction `tail` of the training losses, or at 0 the largest.
    threshold_ : float
        The least training loss that at most the fraction `tail` of the sample weight exceeds.
    support_ : ndarray of shape (n_support,)
        The indices of the samples that pin the fit down. A perfect fit needs none.
    dual_coef_ : ndarray of shape (n_support,) or (n_targets, n_support)
        Their weights, with a row for each problem if there are several. Unless the fit is
        perfect, the absolute values sum to 1. For the absolute error they are signed like
        ``y - prediction``, and otherwise they are not negative. With `tail`, none exceeds the
        sample's share of the weight divided by `tail`, and the absolute values may sum to less.
        From Dask, a support of more than a million samples is left empty, with a warning.
    constraint_dual_ : ndarray of shape (n_constraints,) or (n_targets, n_constraints)
        The Lagrange multiplier of each row of `constraints`: positive at the upper side, and
        negative at the lower one.
    bound_dual_ : ndarray of shape (n_features,) or (n_targets, n_features)
        The same for `bounds` and `positive`.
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
        tail: float = 0.0,
        alpha: float = 0.0,
        fit_intercept: bool = True,
        positive: bool = False,
        bounds: Any = None,
        constraints: Any = None,
        warm_start: bool = False,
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
        self.tail = tail
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.bounds = bounds
        self.constraints = constraints
        self.warm_start = warm_start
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
            A weight of 0 drops the sample. All positive weights are alike, unless there is a
            `tail`: then a sample counts as often as its weight says.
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
            check_loss(self.loss, residual_scale)
            tail = check_tail(self.tail, self.loss, settings)
            alpha = check_number("alpha", self.alpha, 0, closed="left")
            fit_intercept = check_flag("fit_intercept", self.fit_intercept)
            positive = check_flag("positive", self.positive)
            table = self._read_training(X, settings)
            constraints = model_constraints(
                positive, self.bounds, self.constraints, self.n_features_in_, fit_intercept
            )
            check_oracle(constraints, settings)
            task = Task(
                self.loss, alpha, fit_intercept, constraints if constraints.restricts else None
            )
            y = table.column(y, read_targets)
            side = {"target": y[:, None] if y.ndim == 1 else y}
            if residual_scale is not None:
                side["scale"] = table.column(residual_scale, read_scales)
            rows = table.rows(side, sample_weight)
            if residual_scale is not None:
                rows = rows.derive(scales_to_factors)

            n_targets = 1 if y.ndim == 1 else y.shape[1]
            n_problems = 1 if task.has_loss("squared_error") else n_targets
            watch.begin(n_problems, partial(_snapshot, y.ndim))
            parts, fits = (rows, task, n_targets, settings), []
            targets = TailTargets(*parts, tail) if tail else Targets(*parts)
            for target in range(n_problems):
                with watch.problem(target, f"target {target}") as watched:
                    fits.append(targets.fit(target, watched))

            self.__dict__.update(_model_attributes(y.ndim, np.vstack([fit.models for fit in fits])))
            self.__dict__.update(_constraint_attributes(fits, constraints))
            self.support_, dual_coef = tabulate([fit.certificate for fit in fits])
            self.dual_coef_ = dual_coef[0] if len(fits) == 1 else dual_coef
            self.max_loss_ = one_or_each([fit.max_loss for fit in fits])
            tails = [fit.tail or (fit.max_loss, fit.max_loss) for fit in fits]
            self.tail_loss_, self.threshold_ = map(one_or_each, zip(*tails, strict=True))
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
        rows = table.rows({"target": table.column(y, read_targets)}, sample_weight)
        return r_squared(rows, self._predictor())

    def _last_states(self) -> list[State]:
        models = np.column_stack([np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)])
        certificates = untabulate(self.support_, self.dual_coef_)
        if len(certificates) < len(models):  # the squared error of several targets
            return [State(models, *certificates)]
        return list(map(State, models, certificates))

    def _predictor(self) -> Callable[[Block], Array]:
        return partial(linear_scores, self.coef_.copy(), np.copy(self.intercept_))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # the worst case is not what R^2 measures
        return tags


def _model_attributes(y_ndim: int, models: Array) -> dict[str, Any]:
    if y_ndim == 1:
        return {"coef_": models[0, :-1].copy(), "intercept_": float(models[0, -1])}
    return {"coef_": models[:, :-1].copy(), "intercept_": models[:, -1].copy()}


def _snapshot(y_ndim: int, incumbent: Incumbent) -> dict[str, Any]:
    return _model_attributes(y_ndim, np.atleast_2d(incumbent.point))


def _constraint_attributes(fits: list[Fit], constraints: Constraints) -> dict[str, Array]:
    count, width = len(np.atleast_2d(fits[0].models)), len(constraints.lower) - 1
    none = Multipliers(np.zeros((count, len(constraints.row_lower))), np.zeros((count, width)))
    rows, bounds = map(np.vstack, zip(*(fit.multipliers or none for fit in fits), strict=True))
    if len(rows) == 1:
        rows, bounds = rows[0], bounds[0]
    return {"constraint_dual_": rows, "bound_dual_": bounds}
