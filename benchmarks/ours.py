"""skminmax as a user calls it: default parameters, validation included."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import skminmax

from . import networks
from .answers import Answer


def _fitted(model: Any, point: np.ndarray | None, intercept: Any = 0.0) -> Answer:
    weights = model.dual_coef_ if np.ndim(point) == 2 else np.ravel(model.dual_coef_)
    return Answer(point, intercept, weights, model.support_, model.n_passes_, model.history_)


def _hard_margin(data: Any, **options: Any) -> Any:
    with warnings.catch_warnings(action="ignore", category=skminmax.NotSeparableWarning):
        return skminmax.HardMarginSVM(**options).fit(*data)


def ball(X: Any, **options: Any) -> Answer:
    model = skminmax.MinimumEnclosingBall(**options).fit(X)
    return _fitted(model, model.center_)


def svm(data: Any) -> Answer:
    model = _hard_margin(data)
    answer = _fitted(model, model.coef_[0], model.intercept_[0])
    answer.overlap = not model.separable_
    return answer


def witness(data: Any) -> Answer:
    """Ask only whether the classes overlap."""
    try:
        _hard_margin(data, on_inseparable="raise")
    except skminmax.NotSeparableError as error:
        return Answer(None, weights=error.weights)
    raise RuntimeError("overlapping classes were called separable")


def joint(data: Any) -> Answer:
    model = _hard_margin(data, multi_class="joint")
    return _fitted(model, model.coef_, model.intercept_)


def soft(data: Any, loss: str) -> Answer:
    model = skminmax.SoftMarginSVM(loss=loss).fit(*data)
    return _fitted(model, model.coef_[0], model.intercept_[0])


def kernel_svm(data: Any, hard: bool) -> Answer:
    model = (skminmax.HardMarginSVM if hard else skminmax.SoftMarginSVM)(kernel="rbf").fit(*data)
    return _fitted(model, None, model.intercept_[0])


def kernel_ball(X: np.ndarray, contamination: float) -> Answer:
    model = skminmax.MinimumEnclosingBall(kernel="rbf", contamination=contamination).fit(X)
    return _fitted(model, None)


def regression(data: Any, **options: Any) -> Answer:
    model = skminmax.MaxLossRegressor(**options).fit(*data)
    return _fitted(model, model.coef_, float(model.intercept_))


def _returned(result: Any, point: np.ndarray, weights: np.ndarray) -> Answer:
    return Answer(point, weights=weights, passes=result.n_passes, history=result.history)


def game(A: np.ndarray) -> Answer:
    result = skminmax.solve_game(A)
    return _returned(result, result.column_strategy, result.row_strategy)


def network_pairs(data: Any) -> Answer:
    result = skminmax.inscribed_ball(*networks.as_inequalities(data))
    return _returned(result, result.center, result.weights)


def flows(data: Any, **options: Any) -> Any:
    bounds = 0, networks.LARGEST_FLOW
    return skminmax.inscribed_ball(A_eq=data[0], b_eq=data[1], bounds=bounds, **options)


def network(data: Any) -> Answer:
    result = flows(data)
    return _returned(result, result.center, result.equality_weights)


def smooth(f: Any) -> Answer:
    result = skminmax.minimize_max(f, len(f.b), f.start, domain=f.domain)
    passes, point = result.nfev / len(f.b), result.tangent_point
    return Answer(result.x, weights=result.weights, passes=passes, tangent_point=point)


OURS: dict[str, Callable[..., Answer]] = {
    "ball": ball,
    "svm": svm,
    "witness": witness,
    "overlap": svm,
    "soft": soft,
    "joint": joint,
    "kernel-svm": kernel_svm,
    "kernel-ball": kernel_ball,
    "regression": regression,
    "game": game,
    "network": network,
    "network-pairs": network_pairs,
    "smooth": smooth,
}
