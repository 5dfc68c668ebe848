"""The largest of a user's own smooth convex functions, minimised."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from sklearn.utils import check_array

from ._common.docstrings import with_shared_docs
from ._common.inputs import refuse_masked
from ._common.parameters import check_choice, check_integer, check_number, make_settings
from ._common.results import optimize_result
from ._solver import solve
from ._solver.data.arrays import Array
from ._solver.domain import Ball, Domain, Simplex
from ._solver.problems.evaluations import Ledger
from ._solver.problems.user_functions import UserFunctions


@with_shared_docs
def minimize_max(
    fun: Callable[[Array, Array], Any],
    n: int,
    x0: Any,
    domain: str = "ball",
    *,
    radius: float = 1.0,
    lipschitz: float | None = None,
    smoothness: float | None = None,
    eps: float | str = "auto",
    r: float | str = "auto",
    oracle: str = "auto",
    sketch: bool | str = "auto",
    max_iter: int | None = None,
    max_time: float | None = None,
    random_state: Any = None,
    verbose: int = 0,
) -> OptimizeResult:
    """Minimise the largest of `n` smooth convex functions, over a ball or the simplex.

    The answer that `eps` refers to is the Lipschitz constant times the domain's radius, which is
    1 for the simplex.

    Parameters
    ----------
    fun : callable
        ``fun(x, rows)`` returns the values, of shape ``(len(rows),)``, and the gradients, of
        shape ``(len(rows), len(x))``, of the functions whose indices are in the integer array
        `rows`. It is called within the domain only, on at most 4,096 functions at a time.
    n : int
        The number of functions.
    x0 : array-like of shape (n_variables,)
        The first point: the centre of the ball, or any point of the simplex.
    domain : {"ball", "simplex"}, default="ball"
        The Euclidean ball around `x0`, or the vectors that are not negative and sum to 1.
    radius : float, default=1.0
        The radius of the ball.
    lipschitz : float, default=None
        A bound on the norm of every gradient in the domain: the Euclidean norm on the ball, and
        the largest absolute entry on the simplex. If None, the longest gradient seen stands in.
    smoothness : float, default=None
        A bound on the change of any gradient, in that norm, per unit of distance: Euclidean on
        the ball, and in the 1-norm on the simplex. It is 0 for linear functions. Either constant
        lets the solver skip functions that cannot be the largest, so it has to be true.
    {shared_parameters}

    Returns
    -------
    OptimizeResult
        With `success`, `message`, `gap`, `oracle`, `nit`, `n_passes`, `history` and these fields:

        x : ndarray of shape (n_variables,)
            The best point.
        fun : float
            The largest value there.
        lower_bound : float
            No point of the domain has a largest value below this.
        weights : ndarray of shape (n,)
            The certificate. The weights sum to 1, and `lower_bound` is the minimum over the
            domain of the weighted sum of the tangents at `tangent_point`.
        tangent_point : ndarray of shape (n_variables,)
            A point at or near the minimiser of the weighted functions.
        nfev : int
            The number of single functions evaluated.

    Raises
    ------
    ValueError
        If `fun` returns a wrong shape, NaN or infinity, or values that contradict convexity,
        `lipschitz` or `smoothness`.

    Examples
    --------
    >>> import numpy as np
    >>> from skminmax import minimize_max
    >>> towns = np.array([[0.0, 0.0], [4.0, 0.0], [1.0, 1.0]])
    >>> def squared_distances(x, rows):
    ...     return ((x - towns[rows]) ** 2).sum(axis=1), 2 * (x - towns[rows])
    >>> result = minimize_max(squared_distances, 3, [1.0, 1.0], radius=5.0)
    >>> round(result.fun, 9), result.weights.round(6)
    (4.0, array([0.5, 0.5, 0. ]))
    """
    settings = make_settings(
        eps=eps,
        r=r,
        oracle=oracle,
        sketch=sketch,
        max_iter=max_iter,
        max_time=max_time,
        random_state=random_state,
        verbose=verbose,
    )
    if not callable(fun):
        raise ValueError(f"fun must be callable as fun(x, rows), got {fun!r}.")
    n = check_integer("n", n, 1)
    region, start = _read_domain(domain, x0, radius)
    if domain == "simplex" and len(start) == 1:  # one point leaves nothing to sample
        settings = replace(settings, stochastic=False)
    constants = [
        None if value is None else check_number(name, value, 0, closed="left", also="None or ")
        for name, value in (("lipschitz", lipschitz), ("smoothness", smoothness))
    ]
    ledger = Ledger(fun, n, region, *constants)
    problem = UserFunctions(ledger, region, start, settings.deadline)
    result = solve(problem, settings)
    problem.check_bounds()
    return optimize_result(
        "minimize_max",
        result,
        settings,
        x=problem.point,
        fun=problem.upper,
        lower_bound=float(min(problem.lower, problem.upper)),
        weights=np.bincount(problem.certificate.ids, problem.certificate.weights, minlength=n),
        tangent_point=problem.tangent_point,
        nfev=ledger.evaluations,
    )


def _read_domain(domain: Any, x0: Any, radius: Any) -> tuple[Domain, Array]:
    """The domain, and the first point in it."""
    check_choice("domain", domain, ("ball", "simplex"))
    radius = check_number("radius", radius, 0)
    if np.ndim(x0) != 1 or not np.size(x0):
        raise ValueError(f"x0 must be a vector with at least one entry, got shape {np.shape(x0)}.")
    refuse_masked(x0, "x0")
    start = check_array(x0, ensure_2d=False, dtype=np.float64, copy=True, input_name="x0")
    if domain == "ball":
        return Ball(start, radius), start
    if radius != 1:
        raise ValueError("The simplex has no radius. To change its size, scale x inside fun.")
    if start.min() < -1e-6 or abs(start.sum() - 1) > 1e-6:
        raise ValueError(
            "x0 must lie on the simplex: no entry negative, and a sum of 1. "
            "np.full(d, 1 / d) will do."
        )
    start = np.maximum(start, 0.0)
    return Simplex(len(start)), start / start.sum()
