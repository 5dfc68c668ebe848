"""The minimum enclosing ball."""

import math
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from ._common.certificates import capped_certificate
from ._common.docstrings import with_shared_docs
from ._common.estimator import MinMaxEstimator
from ._common.kernels import FeatureSpace, KernelMixin, KernelSum, LinearOnly
from ._common.parameters import check_number
from ._common.reports import tabulate, untabulate
from ._solver import Problem, State, solve
from ._solver.bounds import Incumbent
from ._solver.data import Block, Rows
from ._solver.data.arrays import EPSILON, Array, norm, unit_for
from ._solver.data.frame import reject_non_finite
from ._solver.problems.ball import EnclosingBall
from ._solver.problems.kernel_ball import KernelBall
from ._solver.problems.soft_ball import SoftBall


@with_shared_docs
class MinimumEnclosingBall(KernelMixin, MinMaxEstimator):
    """The smallest ball that holds the data.

    The answer that `eps` refers to is the radius, or with `contamination` the root mean square
    of that fraction of the distances, the largest ones.

    Parameters
    ----------
    contamination : float in [0, 0.5], default=0.0
        The fraction of the data to leave outside. At 0, the ball holds every point. Above 0,
        the centre minimises the mean of the largest such fraction of the squared distances, and
        the estimator is an outlier detector. That needs the exact oracle.
    kernel : {"linear", "rbf", "poly"} or callable, default="linear"
        As in ``SVC``, and positive semidefinite. Distances are then those of its feature space, and
        there is no `center_`. With `contamination`, this is SVDD. It needs the exact oracle.
    {shared_kernel}
    {shared_warm_start}
    {shared_parameters}

    Attributes
    ----------
    center_ : ndarray of shape (n_features,)
        The centre.
    radius_ : float
        The largest distance from `center_` to a training point. With `contamination`, the least
        distance that leaves at most that fraction of the sample weight outside.
    offset_ : float
        Minus the radius, less a few units of rounding, so that points on the sphere are inside.
    support_ : ndarray of shape (n_support,)
        The indices of the points that pin the ball down.
    {shared_support_vectors}
    dual_coef_ : ndarray of shape (n_support,)
        Their weights, which sum to 1. No ball has a radius below the weighted standard deviation
        of these points. At the optimum, ``center_ = dual_coef_ @ X[support_]``. With
        `contamination` the support holds the points outside too, no weight exceeds the point's
        share of the sample weight divided by `contamination`, and the deviation bounds the root
        mean square. From Dask, a support of more than a million points is left empty, with a
        warning.
    {shared_attributes}

    Examples
    --------
    >>> from skminmax import MinimumEnclosingBall
    >>> ball = MinimumEnclosingBall().fit([[0, 0], [6, 8], [3, 3], [6, 8]])
    >>> ball.center_.round(9), round(ball.radius_, 9)
    (array([3., 4.]), 5.0)
    >>> ball.predict([[0, 8], [0, 9]])
    array([ 1, -1])
    """

    center_: Any = LinearOnly()
    _center_square: float  # in the feature space

    def __init__(
        self,
        *,
        contamination: float = 0.0,
        kernel: Any = "linear",
        gamma: float | str = "scale",
        degree: int = 3,
        coef0: float = 0.0,
        cache_size: float | str = "auto",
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
        self.contamination = contamination
        self.kernel = kernel
        self.gamma = gamma
        self.degree = degree
        self.coef0 = coef0
        self.cache_size = cache_size
        self.warm_start = warm_start
        self.eps = eps
        self.r = r
        self.oracle = oracle
        self.sketch = sketch
        self.max_iter = max_iter
        self.max_time = max_time
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        if isinstance(self.contamination, Real) and float(self.contamination) > 0:
            tags.estimator_type = "outlier_detector"
        return tags

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the ball.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask collection} of shape (n_samples, n_features)
            The points.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            A weight of 0 drops the point. All positive weights are alike, unless there is
            `contamination`: then a point counts as often as its weight says.

        Returns
        -------
        self : MinimumEnclosingBall
            The fitted estimator.
        """
        with self._fitting(X, None, sample_weight) as watch:
            settings = watch.settings
            fraction = check_number("contamination", self.contamination, 0, 0.5, closed="both")
            if fraction and settings.stochastic:
                raise ValueError(
                    "The stochastic oracle cannot fit a ball with contamination. Use "
                    "oracle='exact', or contamination=0."
                )
            table = self._read_training(X, settings)
            rows = table.rows({}, sample_weight)
            space = self._feature_space(table, rows, settings)
            attributes = partial(_kernel_attributes, space, rows) if space else _ball_attributes
            watch.begin(1, attributes)
            with watch.problem() as watched:
                problem = _problem(rows, fraction, space)
                result = solve(problem, watched)
            self.__dict__.update(attributes(result.bounds.best))
            certificate = result.bounds.certificate
            if isinstance(problem, SoftBall):
                certificate = capped_certificate(problem, result.bounds.dual)
            if space is None:  # or else the weights are the model, and are set already
                self.support_, (self.dual_coef_,) = tabulate([certificate])
            self._report(table, [result], settings)
        return self

    def score_samples(self, X: Any) -> Array:
        """Minus the distance of each point from the centre.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask collection} of shape (n_samples, n_features)
            The points.

        Returns
        -------
        ndarray of shape (n_samples,)
            The higher, the more central. Lazy if `X` is.
        """
        return self._read(X).map(self._sphere().scores)

    def decision_function(self, X: Any) -> Array:
        """How far inside the ball each point is: ``score_samples(X) - offset_``.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask collection} of shape (n_samples, n_features)
            The points.

        Returns
        -------
        ndarray of shape (n_samples,)
            Negative outside the ball. Lazy if `X` is.
        """
        return self._read(X).map(self._sphere().depths)

    def predict(self, X: Any) -> Array:
        """Tell the points inside the ball from those outside.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask collection} of shape (n_samples, n_features)
            The points.

        Returns
        -------
        ndarray of shape (n_samples,)
            +1 inside or on the sphere, and -1 outside. Lazy if `X` is.
        """
        return self._read(X).map(self._sphere().sides)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Array:
        """Find the ball, and tell which of the same points are inside.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask collection} of shape (n_samples, n_features)
            The points.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            As in `fit`.

        Returns
        -------
        ndarray of shape (n_samples,)
            +1 inside or on the sphere, and -1 outside. Lazy if `X` is.
        """
        return self.fit(X, sample_weight=sample_weight).predict(X)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the largest distance of a point from the centre.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask collection} of shape (n_samples, n_features)
            The points.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            A weight of 0 drops the point. All positive weights are alike.

        Returns
        -------
        float
            The higher, the better the centre suits these points.
        """
        return self._read(X).rows({}, sample_weight).reduce(self._sphere().least_score, min)

    def _last_states(self) -> list[State]:
        if (states := self._kernel_states()) is not None:
            return states
        return [State(self.center_, *untabulate(self.support_, self.dual_coef_))]

    def _sphere(self) -> "_Sphere":
        if self._kernel_state is None:
            unit = unit_for(self.radius_ or norm(self.center_))
            distances = partial(_distances, self.center_.copy(), unit)
        else:
            center = self._kernel_sum(self.dual_coef_)
            distances = partial(_kernel_distances, center, self._center_square)
        return _Sphere(distances, self.radius_, self.offset_)


def _problem(rows: Rows, fraction: float, space: FeatureSpace | None) -> Problem:
    if space:
        return KernelBall(space.matrix(rows), fraction)
    return SoftBall(rows, fraction) if fraction else EnclosingBall(rows)


def _kernel_attributes(space: FeatureSpace, rows: Rows, incumbent: Incumbent) -> dict[str, Any]:
    details = incumbent.details
    return {
        "support_": details["ids"].copy(),
        "support_vectors_": space.support_vectors(rows, details["ids"]),
        "dual_coef_": incumbent.point.copy(),
        "radius_": details["radius"],
        "offset_": -math.sqrt(details["radius"] ** 2 + details["slack"]),
        "_center_square": details["square"],
    }


def _ball_attributes(incumbent: Incumbent) -> dict[str, Any]:
    center, radius, spacing = incumbent.point, incumbent.value, 0.0
    if "radius" in incumbent.details:
        radius, spacing = incumbent.details["radius"], EPSILON * norm(center)
    # A distance depends in its last digits on the order of the sum, and so on the layout.
    offset = -radius * (1 + EPSILON * (len(center) + 64)) - spacing
    return {"center_": center.copy(), "radius_": radius, "offset_": offset}


class _Sphere(NamedTuple):
    """All that predictions need. A lazy one holds this, which no later fit can change."""

    distances: Callable[[Block], Array]
    radius: float
    offset: float

    def scores(self, block: Block) -> Array:
        scores = -self.distances(block)
        # Points on the sphere tie exactly, so that no ranking tells them apart by their rounding.
        slack = -self.offset - self.radius
        scores[(scores >= self.offset) & (scores <= slack - self.radius)] = -self.radius
        return scores

    def least_score(self, block: Block) -> float:
        return float(self.scores(block).min())

    def depths(self, block: Block) -> Array:
        return self.scores(block) - self.offset

    def sides(self, block: Block) -> Array:
        return 2 * (self.depths(block) >= 0) - 1


def _kernel_distances(center: KernelSum, square: float, block: Block) -> Array:
    squares = center.kernel.diagonal_of(block) - 2 * center(block) + square
    return np.sqrt(np.maximum(squares, 0.0))


def _distances(center: Array, unit: float, block: Block, retries: int = 3) -> Array:
    """Distances from the centre. Those whose squares overflow are measured in a larger unit."""
    squares = block.squared_distances(center, unit)
    distances = np.sqrt(squares) / unit
    far = np.flatnonzero(~(squares < 1e290))
    if len(far) and not retries:
        reject_non_finite(block.select(far))
    if len(far):
        distances[far] = _distances(
            center, max(unit * 2.0**-480, 2.0**-1000), block.select(far), retries - 1
        )
    return distances
