"""Regression that minimises the largest loss."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils import check_array

from ._common.docstrings import with_shared_docs
from ._common.estimator import MinMaxEstimator, linear_scores
from ._common.inputs import as_column, check_length
from ._common.parameters import check_choice, check_flag, check_number
from ._common.reports import one_or_each, tabulate
from ._solver import solve
from ._solver.arrays import Array
from ._solver.problems.chebyshev import Chebyshev
from ._solver.rows import Side
from ._solver.whitening import whiten


@with_shared_docs
class MaxLossRegressor(MultiOutputMixin, RegressorMixin, MinMaxEstimator):
    """The linear model whose largest loss is least.

    It minimises ``max_i loss(residual_i) + alpha / 2 * |coef|^2``, and that objective is the
    answer that `eps` refers to. Where several fits tie, the exact oracle returns the one with
    the shortest `coef_`.

    Parameters
    ----------
    loss : "absolute_error", default="absolute_error"
        The absolute error gives Chebyshev regression, and fits each target by itself.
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
        Their weights, signed like ``y - prediction``. Unless the fit is perfect, the absolute
        values sum to 1.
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
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The features.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The targets.
        sample_weight : array-like of shape (n_samples,), default=None
            A weight of 0 drops the sample. All positive weights are alike.
        residual_scale : array-like of shape (n_samples,), default=None
            Positive numbers that the residuals are divided by: each sample's tolerance.
            ``abs(y)`` gives the relative error.

        Returns
        -------
        self : MaxLossRegressor
            The fitted estimator.
        """
        with self._fitting() as settings:
            check_choice("loss", self.loss, ("absolute_error",))
            alpha = check_number("alpha", self.alpha, 0, closed="left")
            fit_intercept = check_flag("fit_intercept", self.fit_intercept)
            X = self._read(X, reset=True)
            y = _as_targets(y, X.shape[0])
            side = {"target": y.reshape(len(y), -1)}
            if residual_scale is not None:
                side["scale"] = as_column(residual_scale, "residual_scale", len(y))
            rows = self._rows(X, side, sample_weight)
            if residual_scale is not None:
                rows = rows.derive(_scales_to_factors)

            whitening = whiten(rows, fit_intercept, orthogonal=alpha > 0)
            shared_rows = rows.rows_read
            problems, results = [], []
            for target in range(side["target"].shape[1]):
                rows.rows_read = shared_rows
                problems.append(Chebyshev(rows, whitening, target, alpha))
                results.append(solve(problems[-1], replace(settings, seed=settings.seed + target)))

            models = np.array([problem.point for problem in problems])
            self.support_, dual_coef = tabulate([problem.certificate for problem in problems])
            self.coef_ = models[0, :-1].copy() if y.ndim == 1 else models[:, :-1].copy()
            self.intercept_ = float(models[0, -1]) if y.ndim == 1 else models[:, -1].copy()
            self.dual_coef_ = dual_coef[0] if len(problems) == 1 else dual_coef
            self.max_loss_ = one_or_each([problem.max_loss for problem in problems])
            self._report(results, settings)
        return self

    def predict(self, X: Any) -> Array:
        """Predict with the linear model.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_targets)
            The predictions.
        """
        return self._map_rows(X, lambda block: linear_scores(self.coef_, self.intercept_, block))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # the worst case is not what R^2 measures
        return tags


def _as_targets(y: Any, n_rows: int) -> Array:
    if y is None:
        raise ValueError("MaxLossRegressor requires y to be passed, but the target y is None.")
    y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
    check_length("y", y, n_rows)
    return y


def _scales_to_factors(side: Side) -> tuple[None, Side]:
    scales = side["scale"]
    if not (scales > 1e-300).all():
        raise ValueError("residual_scale must be positive for every sample of positive weight.")
    return None, {"target": side["target"], "factor": 1 / scales}
