"""The largest ball inside a polyhedron."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ._common.docstrings import with_shared_docs
from ._common.inputs import as_column, as_matrix
from ._common.parameters import make_settings
from ._common.results import optimize_result
from ._solver import Result, Settings, Status, solve
from ._solver.data import Block
from ._solver.problems.inscribed import InscribedBall


@with_shared_docs
def inscribed_ball(
    A: Any,
    b: Any,
    *,
    eps: float | str = "auto",
    r: float | str = "auto",
    oracle: str = "auto",
    sketch: bool | str = "auto",
    max_iter: int | None = None,
    max_time: float | None = None,
    random_state: Any = None,
    verbose: int = 0,
) -> OptimizeResult:
    """Find the largest ball inside the polyhedron ``A @ x <= b``, or prove that there is none.

    The centre, also called the Chebyshev centre, maximises the signed radius
    ``((b - A @ x) / norm(A, axis=1)).min()``, of which `eps` is a fraction. The stochastic oracle
    needs a bounded domain, and is refused.

    Parameters
    ----------
    A : {array-like, sparse matrix} of shape (n_rows, n_columns)
        The outward normals, of any length.
    b : array-like of shape (n_rows,)
        The right-hand sides.
    {shared_parameters}

    Returns
    -------
    scipy.optimize.OptimizeResult
        With these fields:

        status : {"optimal", "empty", "unbounded", "undecided"}
            "optimal" includes flat sets, whose radius is 0. "unbounded" means that balls of every
            size fit. "undecided" occurs only if `success` is False.
        center : ndarray of shape (n_columns,)
            The centre. For an empty set, the point that is least far beyond any plane, and for
            an unbounded one, some point inside.
        radius : float
            The distance from `center` to the nearest plane, or infinity if the set is unbounded.
            It is NaN if no point inside was found.
        weights : ndarray of shape (n_rows,)
            The proof that no ball is larger. They are not negative, ``weights @ A`` is 0 up to
            rounding, and ``weights @ b`` is `upper_bound`, which is negative for an empty set.
            They are all 0 if there is no such proof.
        direction : ndarray of shape (n_columns,) or None
            For an unbounded set, a unit vector that leads away from every plane.
        lower_bound, upper_bound : float
            Bounds on the largest signed radius.
        gap : float
            The distance between the bounds, rounding included, over the radius. For a flat set,
            it is relative to the distance from the origin to the farthest plane.
        success : bool
            Whether `gap` is at most `eps`, or as small as float64 allows.
        message : str
            Why the solver stopped.
        nit : int
            The number of oracle calls.
        n_passes : float
            The number of rows read, divided by `n_rows`.
        history : dict of ndarrays
            "time", "passes", and the "lower" and "upper" bounds on the signed radius.

    Examples
    --------
    >>> from skminmax import inscribed_ball
    >>> result = inscribed_ball([[-1, 0], [0, -1], [3, 4]], [0, 0, 12])
    >>> result.status, round(result.radius, 6), result.center.round(6)
    ('optimal', 1.0, array([1., 1.]))
    >>> inscribed_ball([[1], [-1]], [0, -1]).status
    'empty'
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
    A = as_matrix(A, "A")
    problem = InscribedBall(Block(A), as_column(b, "b", A.shape[0]))
    result = _solve_in_growing_domains(problem, settings)
    weights = np.zeros(A.shape[0])
    weights[problem.certificate.ids] = problem.certificate.weights
    lower = min(problem.lower, problem.upper)  # rounding can make them cross
    if problem.is_empty:
        status = "empty"
    elif problem.is_infinite:
        status = "unbounded"
    else:
        status = "optimal" if result.status.converged else "undecided"
    return optimize_result(
        "inscribed_ball",
        result,
        settings,
        status=status,
        center=problem.point,
        radius=0.0 if problem.is_zero else lower if lower >= 0 else math.nan,
        weights=weights,
        direction=problem.direction,
        lower_bound=lower,
        upper_bound=problem.upper,
    )


def _solve_in_growing_domains(problem: InscribedBall, settings: Settings) -> Result:
    """`r` is a fraction of a guessed domain, which is widened once there was time to cross it."""
    if settings.r is None:
        return solve(problem, settings)
    crossing, cap = math.ceil(min(16 / settings.r, 1e18)), settings.max_iter or math.inf
    result = solve(problem, replace(settings, max_iter=int(min(crossing, cap))))
    while result.status is Status.MAX_ITER and result.calls < cap:
        problem.widen()
        calls = int(min(crossing, cap - result.calls))
        result = result.followed_by(solve(problem, replace(settings, max_iter=calls)))
    return result
