"""The public function."""

import math
import warnings
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._common.docstrings import with_shared_docs
from .._common.parameters import check_flag, make_settings
from .._common.results import optimize_result
from .._solver import Result, Status
from .._solver.constraints import listed
from .._solver.data.arrays import Array
from .._solver.problems.planes import Planes
from .._solver.tolerances import EPSILON, ROUNDING_SLACK
from .hull import solve_within_hull
from .polyhedron import Polyhedron

# The length of a row that cancelled, beside that of the longest.
NOISE_RANGE = EPSILON**2.5, ROUNDING_SLACK * EPSILON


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
        weights, equality_weights, bound_weights : ndarrays
            Of the shapes (n_rows,), (n_equalities,) and (n_columns, 2).
            The proof that no ball is larger: weights on the rows, on the equalities, and on the
            bounds ``-x <= -low`` and ``x <= high``. They add the left-hand sides up to 0, but for
            rounding, and the right-hand sides to `upper_bound`, or for an empty set to less than
            0. Only those of equalities and of tight constraints can be negative. All are 0 if
            there is no such proof.
        dimension : int or None
            That of the affine set in which the ball lies. A single point has 0, and radius 0. If
            time ran out before that set was known, this is None and `center` is NaN.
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
            Why the solver stopped. For an empty set, it names the constraints that conflict.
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
    result, planes, tight = solve_within_hull(polyhedron, settings, relative)
    proven = result.bounds
    if planes is not None:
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
    multipliers = _multipliers(polyhedron, result, tight)
    if planes is not None:
        tight = np.union1d(tight, planes.tight)
    answer = optimize_result(
        "inscribed_ball",
        result,
        settings,
        status=status,
        center=center,
        radius=radius,
        **multipliers,
        dimension=None if planes is None else planes.dimension,
        **_tight_constraints(polyhedron, tight if relative else None),
        direction=proven.best.details.get("direction"),
        lower_bound=lower,
        upper_bound=proven.upper,
    )
    if status == "empty":
        answer.message += _describe_conflict(**multipliers)
    return answer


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


def _describe_conflict(weights: Array, equality_weights: Array, bound_weights: Array) -> str:
    kinds = (
        ("row{} {} of A", weights),
        ("row{} {} of A_eq", equality_weights),
        ("the lower bound{0} of variable{0} {1}", bound_weights[:, 0]),
        ("the upper bound{0} of variable{0} {1}", bound_weights[:, 1]),
    )
    # A sum of redundant equalities leaves weights of the size of rounding on unrelated ones.
    noise = ROUNDING_SLACK * EPSILON * np.abs(equality_weights).max(initial=0.0)
    used = [
        (text, np.flatnonzero(np.abs(w) > noise * (w is equality_weights))) for text, w in kinds
    ]
    parts = [text.format("s" * (len(at) > 1), listed(at)) for text, at in used if len(at)]
    return f" No point satisfies {', together with '.join(parts)}."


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
