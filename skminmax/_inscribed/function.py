"""The public function, and the search for the set's own affine hull."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._common.docstrings import with_shared_docs
from .._common.parameters import check_flag, make_settings
from .._common.results import optimize_result
from .._solver import Result, Settings, Status, solve
from .._solver.constraints import listed
from .._solver.data.arrays import Array
from .._solver.problems.inscribed import InscribedBall
from .._solver.problems.planes import Planes
from .._solver.tolerances import EPSILON, ROUNDING_SLACK
from .polyhedron import Polyhedron

# In the proof that a set is flat, a row with this share of the largest weight is slack by no more
# than rounding over the share. Lighter ones are left to the next proof.
TIGHT_SHARE = 1e-4
NOISE_RANGE = (
    EPSILON**2.5,
    ROUNDING_SLACK * EPSILON,
)  # of a row that cancelled, beside the longest


@with_shared_docs
def inscribed_ball(
    A: Any = None,
    b: Any = None,
    *,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = None,
    relative: bool = False,
    eps: float | str = "auto",
    r: float | str = "auto",
    oracle: str = "auto",
    sketch: bool | str = "auto",
    max_iter: int | None = None,
    max_time: float | None = None,
    random_state: Any = None,
    verbose: int = 0,
) -> OptimizeResult:
    """Find the largest ball inside a polyhedron, or prove that there is none.

    The polyhedron is ``A @ x <= b``, ``A_eq @ x == b_eq`` and `bounds`. The ball lies within the
    affine set of the equalities and of the variables whose two bounds agree. Its centre, also
    called the Chebyshev centre, maximises the signed distance to the nearest plane within that set.
    This is the signed radius, of which `eps` is a fraction. The stochastic oracle needs a bounded
    domain, and is refused.

    Parameters
    ----------
    A : {array-like, sparse matrix} of shape (n_rows, n_columns), default=None
        The outward normals, of any length.
    b : array-like of shape (n_rows,), default=None
        The right-hand sides. A row whose side is +inf is no constraint.
    A_eq : {array-like, sparse matrix} of shape (n_equalities, n_columns), default=None
        The equalities. They may be redundant.
    b_eq : array-like of shape (n_equalities,), default=None
        Their right-hand sides.
    bounds : sequence or scipy.optimize.Bounds, default=None
        As in :func:`scipy.optimize.linprog`: a (low, high) pair for each variable or one for all,
        with None for no bound. By default there are none.
    relative : bool, default=False
        Whether to find the inequalities that can only hold with equality, and to treat them as
        equalities. The ball is then the largest within the set's own affine hull.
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
        equality_weights : ndarray of shape (n_equalities,)
        bound_weights : ndarray of shape (n_columns, 2)
            The proof that no ball is larger: weights on the rows, on the equalities, and on the
            bounds ``-x <= -low`` and ``x <= high``. They add the left-hand sides up to 0, but for
            rounding, and the right-hand sides to `upper_bound`, or for an empty set to less than
            0. Only those of equalities and of tight constraints can be negative. All are 0 if
            there is no such proof.
        dimension : int
            That of the affine set in which the ball lies. A single point has 0, and radius 0.
        tight_rows, tight_bounds : ndarray of int, or None unless `relative`
            The rows of `A` that hold with equality throughout the set, and the variables that
            stay at a bound.
        direction : ndarray of shape (n_columns,) or None
            For an unbounded set, a unit vector that leads away from every plane.
        lower_bound, upper_bound : float
            Bounds on the largest signed radius.
        gap : float
            The distance between the bounds, rounding included, over the radius. For a flat set,
            it is relative to the distance from the origin to the farthest plane.
        success : bool
            Whether `gap` is at most `eps`, or is as small as float64 allows and at most 1e-3.
        message : str
            Why the solver stopped.
        oracle : {"exact", "stochastic"}
            The oracle that ran.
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
    >>> mixture = inscribed_ball(A_eq=[[1, 1, 1]], b_eq=[1], bounds=(0, None))
    >>> mixture.dimension, round(mixture.radius, 6), mixture.center.round(6)
    (2, 0.408248, array([0.333333, 0.333333, 0.333333]))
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
    check_flag("relative", relative)
    polyhedron = Polyhedron.read(A, b, A_eq, b_eq, bounds)
    result, planes, tight = _solve_within_hull(polyhedron, settings, relative)
    proven = result.bounds
    _warn_of_noise(planes, proven.certificate.ids)
    lower = min(proven.lower, proven.upper)  # rounding can make them cross
    if proven.upper < -proven.rounding and not proven.is_zero:
        status, radius = "empty", math.nan
    else:
        is_thin = result.status is Status.ILL_CONDITIONED and lower > proven.rounding
        status = "optimal" if result.status.converged or is_thin else "undecided"
        status = "unbounded" if lower == math.inf else status
        radius = 0.0 if proven.is_zero else lower if lower >= 0 else math.nan
    center = proven.best.point
    if radius >= 0:  # then only rounding is clipped
        center = np.clip(center, polyhedron.lower, polyhedron.upper)
    return optimize_result(
        "inscribed_ball",
        result,
        settings,
        status=status,
        center=center,
        radius=radius,
        **_multipliers(polyhedron, result, tight),
        dimension=planes.dimension,
        **_tight_constraints(polyhedron, np.union1d(tight, planes.tight) if relative else None),
        direction=proven.best.details.get("direction"),
        lower_bound=lower,
        upper_bound=proven.upper,
    )


def _solve_within_hull(
    polyhedron: Polyhedron, settings: Settings, relative: bool
) -> tuple[Result, Planes, Array]:
    """The result, the planes that it is of, and the rows that were turned into equalities.

    Weights that prove a radius of 0 add their rows up to ``0 <= 0``, so none of those is ever
    slack. This is facial reduction, and each round lowers the dimension.
    """
    tight = np.zeros(0, dtype=np.int64)
    planes = polyhedron.planes(tight, None)
    result = solve(InscribedBall(planes), settings)
    while relative and result.bounds.is_zero and planes.dimension:
        left = None if settings.max_iter is None else settings.max_iter - result.calls
        if left == 0:
            return replace(result, status=Status.MAX_ITER), planes, tight
        certificate = result.bounds.certificate
        shares = certificate.weights * planes.lengths[certificate.ids]
        tight = np.append(tight, certificate.ids[shares >= TIGHT_SHARE * shares.max()])
        planes = polyhedron.planes(tight, result.bounds.best.point)
        later = solve(InscribedBall(planes), replace(settings, max_iter=left))
        result = replace(result.followed_by(later), passes=result.passes + later.passes)
    return result, planes, tight


def _multipliers(polyhedron: Polyhedron, result: Result, tight: Array) -> dict[str, Array]:
    dual, k = result.bounds.dual, len(polyhedron.b_eq)
    weights, equality_weights = np.zeros(len(polyhedron.b)), np.zeros(k + len(tight))
    if dual is not None:
        weights[dual.certificate.ids] = dual.certificate.weights
        equality_weights = dual.details.get("equality_weights", equality_weights)
    weights[tight] = equality_weights[k:]
    return polyhedron.multipliers(weights, equality_weights[:k])


def _tight_constraints(polyhedron: Polyhedron, tight: Array | None) -> dict[str, Array | None]:
    if tight is None:
        return {"tight_rows": None, "tight_bounds": None}
    is_row = tight < polyhedron.n_rows
    variables = polyhedron.variables[tight[~is_row] - polyhedron.n_rows]
    return {"tight_rows": tight[is_row], "tight_bounds": np.union1d(variables, polyhedron.fixed)}


def _warn_of_noise(planes: Planes, deciding: Array) -> None:
    """A row of any length is a plane. One that should have cancelled to 0 points anywhere."""
    shares = planes.norms[deciding] / (planes.norms.max(initial=0.0) or 1.0)
    rows = deciding[(NOISE_RANGE[0] < shares) & (shares < NOISE_RANGE[1])]
    if len(rows):
        warnings.warn(
            f"The answer rests on row{'s' * (len(rows) > 1)} {listed(np.sort(rows))} of A, "
            "no longer than the rounding of the longest row. If you removed equalities with a null "
            "space, pass them as A_eq and b_eq instead. Otherwise scale the rows alike.",
            RuntimeWarning,
            stacklevel=3,
        )
