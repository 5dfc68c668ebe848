"""Each problem as a linear or quadratic programme, in the form that suits general solvers best."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.extmath import row_norms

from . import networks
from .answers import Answer


@dataclass(frozen=True)
class Programme:
    """Minimise ``x @ hessian @ x / 2 + cost @ x`` subject to ``lower <= matrix @ x <= upper``.

    `floor` and `ceiling` bound x, and `equality` holds rows and the values of their products with
    x. None stands for a part that is absent. `read` turns the minimiser into an answer or, if the
    programme `is_dual`, the multipliers of the equalities. The matrices may be sparse.
    """

    cost: np.ndarray
    matrix: Any
    upper: np.ndarray
    read: Callable[[np.ndarray], Answer]
    lower: np.ndarray | None = None
    hessian: Any = None
    floor: np.ndarray | None = None
    ceiling: np.ndarray | None = None
    equality: tuple[Any, np.ndarray] | None = None
    is_dual: bool = False


def _widened(X: Any, order: Any, *columns: Any) -> Any:
    """Return X with more columns: "sparse", or in an order that the solver need not copy."""
    n, d = X.shape
    if order == "sparse" or sparse.issparse(X):
        more = np.column_stack([np.broadcast_to(column, n) for column in columns]).astype(float)
        return sparse.hstack([sparse.csc_array(X), sparse.csc_array(more)], format="csc")
    matrix = np.empty((n, d + len(columns)), order=order)
    matrix[:, :d] = X
    for index, column in enumerate(columns, start=d):
        matrix[:, index] = column
    return matrix


def _diagonal(values: np.ndarray, order: str) -> Any:
    return sparse.diags(values, format="csc") if order == "sparse" else np.diag(values)


def _all_but_last(d: int) -> np.ndarray:
    return np.append(np.ones(d), 0.0)


def _last(d: int) -> np.ndarray:
    return np.append(np.zeros(d), 1.0)


def _ball(X: Any, order: str) -> Programme:
    """With u = -2c, minimise |u|²/4 + t subject to x·u - t <= -|x|²."""
    d = X.shape[1]
    return Programme(
        cost=_last(d),
        hessian=_diagonal(_all_but_last(d) / 2, order),
        matrix=_widened(X, order, -1),
        upper=-row_norms(X, squared=True),
        read=lambda x: Answer(-x[:-1] / 2),
    )


def _svm(data: Any, order: str) -> Programme:
    """The primal on tall data and the dual on wide data: whichever has fewer variables."""
    X, y = data
    n, d = X.shape
    signs = np.where(y == y.max(), 1.0, -1.0)
    if d > n and order != "sparse":
        return _svm_dual(X, signs)
    matrix = _widened(X, order, 1)
    if order == "sparse":
        matrix = sparse.diags(-signs) @ matrix
    else:
        matrix *= -signs[:, None]
    return Programme(
        cost=np.zeros(d + 1),
        hessian=_diagonal(_all_but_last(d), order),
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
        equality=(signs[None], np.zeros(1)),
        read=read,
    )


def _regression(
    data: Any, order: str, alpha: float = 0.0, tail: float = 0.0, bounds: Any = None
) -> Programme:
    """Maximise s subject to |X w + b - s y| <= 1; the fit is (w, b) / s, and its error 1 / s.

    This has one two-sided row per sample, where the textbook form has two rows.
    """
    X, y = data
    n, d = X.shape
    if tail:
        return _tail_dual(X, y, tail)
    if alpha and order != "sparse":
        return _ridge_dual(X, y, alpha)
    if alpha:
        return _ridge(X, y, alpha)
    matrix, lower, upper = _widened(X, order, 1, -y), -np.ones(n), np.ones(n)
    if bounds is not None:
        rows = [_widened(np.eye(d), order, 0, -bound) for bound in bounds]
        matrix = np.vstack([matrix, -rows[0], rows[1]])
        lower, upper = np.append(lower, np.full(2 * d, -np.inf)), np.append(upper, np.zeros(2 * d))
    return Programme(
        cost=-_last(d + 1),
        matrix=matrix,
        lower=lower,
        upper=upper,
        read=lambda x: Answer(x[:-2] / x[-1], x[-2] / x[-1]),
    )


def _ridge(X: Any, y: np.ndarray, alpha: float) -> Programme:
    """Minimise t + alpha |w|²/2 subject to |X w + b - y| <= t."""
    d = X.shape[1]
    return Programme(
        cost=_last(d + 1),
        hessian=_diagonal(np.append(np.full(d, alpha), [0, 0]), "sparse"),
        matrix=sparse.vstack([_widened(X, "sparse", 1, -1), _widened(-X, "sparse", -1, -1)]),
        upper=np.append(y, -y),
        read=lambda x: Answer(x[:-2], x[-2]),
    )


def _ridge_dual(X: Any, y: np.ndarray, alpha: float) -> Programme:
    """Maximise u·y - |X.T u|²/(2 alpha) over u = p - q that sum to 0 and have a 1-norm up to 1."""

    def read(parts: np.ndarray) -> Answer:
        coef = X.T @ (parts[:n] - parts[n:]) / alpha
        residuals = y - X @ coef
        return Answer(coef, (residuals.max() + residuals.min()) / 2)

    n, gram = len(y), X @ X.T / alpha
    return Programme(
        cost=np.append(-y, y),
        hessian=np.kron([[1, -1], [-1, 1]], gram.toarray() if sparse.issparse(gram) else gram),
        matrix=np.ones((1, 2 * n)),
        upper=np.ones(1),
        floor=np.zeros(2 * n),
        equality=(np.repeat([[1.0, -1]], n, axis=1), np.zeros(1)),
        read=read,
    )


def _tail_dual(X: Any, y: np.ndarray, tail: float) -> Programme:
    """Maximise (p - q)·y over p and q in [0, 1] that sum to tail n, and cancel every column."""
    n, d = X.shape
    halves = _widened(X, "sparse", 1, 1), _widened(-X, "sparse", -1, 1)
    return Programme(
        cost=np.append(-y, y),
        matrix=sparse.csc_array((0, 2 * n)),
        upper=np.empty(0),
        floor=np.zeros(2 * n),
        ceiling=np.ones(2 * n),
        equality=(sparse.vstack(halves).T, tail * n * _last(d + 1)),
        read=lambda multipliers: Answer(multipliers[:-2], multipliers[-2]),
        is_dual=True,
    )


def _network_pairs(data: Any, order: str) -> Programme:
    """Maximise r subject to A x + r |a| <= b."""
    A, b = networks.as_inequalities(data)
    matrix = _widened(A, "sparse", row_norms(A))
    return Programme(-_last(A.shape[1]), matrix, b, lambda x: Answer(x[:-1]))


def _network(data: Any, order: str) -> Programme:
    """The same for the bounds alone, whose normals are projected on the set of the equalities."""
    balances, totals = data
    d, reaches = balances.shape[1], networks.reaches(balances)
    box = sparse.vstack([sparse.identity(d), -sparse.identity(d)])
    return Programme(
        cost=-_last(d),
        matrix=_widened(box, "sparse", np.tile(reaches, 2)),
        upper=np.repeat([networks.LARGEST_FLOW, 0], d),
        equality=(_widened(balances, "sparse", 0), totals),
        read=lambda x: Answer(x[:-1]),
    )


def _game(A: np.ndarray, order: str) -> Programme:
    """Minimise t subject to A x <= t, over the simplex."""
    n, d = A.shape
    return Programme(
        cost=_last(d),
        matrix=_widened(A, order, -1),
        upper=np.zeros(n),
        floor=np.append(np.zeros(d), -np.inf),
        equality=(_all_but_last(d)[None], np.ones(1)),
        read=lambda x: Answer(x[:-1]),
    )


PROGRAMMES: dict[str, Callable[..., Programme]] = {
    "ball": _ball,
    "svm": _svm,
    "regression": _regression,
    "game": _game,
    "network": _network,
    "network-pairs": _network_pairs,
}
