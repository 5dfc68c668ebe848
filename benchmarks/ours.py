"""skminmax as a user calls it: default parameters, validation included."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import skminmax

from .quality import Answer


def _fitted(model: Any, point: np.ndarray, intercept: float = 0.0) -> Answer:
    weights = np.ravel(model.dual_coef_)
    return Answer(point, intercept, weights, model.support_, model.n_passes_, model.history_)


def ball(X: np.ndarray) -> Answer:
    model = skminmax.MinimumEnclosingBall().fit(X)
    return _fitted(model, model.center_)


def svm(data: Any) -> Answer:
    model = skminmax.HardMarginSVM().fit(*data)
    return _fitted(model, model.coef_[0], model.intercept_[0])


def verdict(data: Any) -> Answer:
    """Ask only whether the classes overlap, and return the witness."""
    try:
        skminmax.HardMarginSVM(on_inseparable="raise").fit(*data)
    except skminmax.NotSeparableError as error:
        return Answer(None, weights=error.weights)
    raise RuntimeError("overlapping classes were called separable")


def soft_fallback(data: Any) -> Answer:
    """The default fit on overlapping classes, which is expected to warn."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", skminmax.NotSeparableWarning)
        return svm(data)


def regression(data: Any) -> Answer:
    model = skminmax.MaxLossRegressor().fit(*data)
    return _fitted(model, model.coef_, float(model.intercept_))


def game(A: np.ndarray) -> Answer:
    result = skminmax.solve_game(A)
    return Answer(
        result.column_strategy,
        weights=result.row_strategy,
        passes=result.n_passes,
        history=result.history,
    )


OURS: dict[str, Callable[[Any], Answer]] = {
    "ball": ball,
    "svm": svm,
    "overlap": soft_fallback,
    "regression": regression,
    "game": game,
}
