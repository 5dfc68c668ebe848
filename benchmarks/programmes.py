"""Each problem as a linear or quadratic programme, in the form that suits general solvers best."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .quality import Answer


@dataclass(frozen=True)
class Programme:
    """Minimise ``x @ hessian @ x / 2 + cost @ x`` subject to ``lower <= matrix @ x <= upper``.

    `floor` bounds x from below, `equality` is a row and the value of its product with x, and
    `read` turns the minimiser into an answer. None stands for a part that is absent.
    """

    cost: np.ndarray
    matrix: np.ndarray
    upper: np.ndarray
    read: Callable[[np.ndarray], Answer]
    lower: np.ndarray | None = None
    hessian: np.ndarray | None = None
    floor: np.ndarray | None = None
    equality: tuple[np.ndarray, float] | None = None


def _widened(X: np.ndarray, order: Any, *columns: Any) -> np.ndarray:
    """Return X with more columns, in the memory order that the solver takes without a copy."""
    n, d = X.shape
    matrix = np.empty((n, d + len(columns)), order=order)
    matrix[:, :d] = X
    for index, column in enumerate(columns, start=d):
        matrix[:, index] = column
    return matrix


def _all_but_last(d: int) -> np.ndarray:
    return np.append(np.ones(d), 0.0)


def _last(d: int) -> np.ndarray:
    return np.append(np.zeros(d), 1.0)


def _ball(X: np.ndarray, order: str) -> Programme:
    """With u = -2c, minimise |u|²/4 + t subject to x·u - t <= -|x|²."""
    d = X.shape[1]
    return Programme(
        cost=_last(d),
        hessian=np.diag(_all_but_last(d) / 2),
        matrix=_widened(X, order, -1),
        upper=-np.einsum("ij,ij->i", X, X),
        read=lambda x: Answer(-x[:-1] / 2),
    )


def _svm(data: Any, order: str) -> Programme:
    """The primal on tall data and the dual on wide data: whichever has fewer variables."""
    X, y = data
    n, d = X.shape
    signs = np.where(y == y.max(), 1.0, -1.0)
    if d > n:
        return _svm_dual(X, signs)
    matrix = _widened(X, order, 1)
    matrix *= -signs[:, None]
    return Programme(
        cost=np.zeros(d + 1),
        hessian=np.diag(_all_but_last(d)),
        matrix=matrix,
        upper=-np.ones(n),
        read=lambda x: Answer(x[:-1], x[-1]),
    )


def _svm_dual(X: np.ndarray, signs: np.ndarray) -> Programme:
    def read(multipliers: np.ndarray) -> Answer:
        normal = (multipliers * signs) @ X
        scores = X @ normal
        return Answer(normal, -(scores[signs > 0].min() + scores[signs < 0].max()) / 2)

    n = len(X)
    return Programme(
        cost=-np.ones(n),
        hessian=X @ X.T * np.outer(signs, signs),
        matrix=np.empty((0, n)),
        upper=np.empty(0),
        floor=np.zeros(n),
        equality=(signs, 0.0),
        read=read,
    )


def _regression(data: Any, order: str) -> Programme:
    """Maximise s subject to |X w + b - s y| <= 1; the fit is (w, b) / s, and its error 1 / s.

    This has one two-sided row per sample, where the textbook form has two rows.
    """
    X, y = data
    return Programme(
        cost=-_last(X.shape[1] + 1),
        matrix=_widened(X, order, 1, -y),
        lower=-np.ones(len(y)),
        upper=np.ones(len(y)),
        read=lambda x: Answer(x[:-2] / x[-1], x[-2] / x[-1]),
    )


def _game(A: np.ndarray, order: str) -> Programme:
    """Minimise t subject to A x <= t, over the simplex."""
    n, d = A.shape
    return Programme(
        cost=_last(d),
        matrix=_widened(A, order, -1),
        upper=np.zeros(n),
        floor=np.append(np.zeros(d), -np.inf),
        equality=(_all_but_last(d), 1.0),
        read=lambda x: Answer(x[:-1]),
    )


PROGRAMMES: dict[str, Callable[[Any, str], Programme]] = {
    "ball": _ball,
    "svm": _svm,
    "regression": _regression,
    "game": _game,
}
