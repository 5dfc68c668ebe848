"""The largest of a user's own smooth convex functions, minimised."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from sklearn.utils import check_array

from ._common.constraints import read_constraints
from ._common.docstrings import with_shared_docs
from ._common.inputs import refuse_masked
from ._common.parameters import check_choice, check_integer, check_number, make_settings
from ._common.results import optimize_result
from ._solver import Result, Settings, Status, solve
from ._solver.constraints import Conflict, Constraints, Multipliers
from ._solver.data.arrays import Array, norm
from ._solver.domain import Ball, Domain, Simplex
from ._solver.exact.feasibility import nearest_feasible, projection_multipliers
from ._solver.problems.evaluations import Evaluations
from ._solver.problems.user_functions import UserFunctions, with_simplex
from ._solver.settings import State
from ._solver.tolerances import COARSEST_GAP, EPSILON, ROUNDING_SLACK

# With radius=inf: each ball is this many times the last, up to this many times the first.
GROWTH, LARGEST_GROWTH = 16.0, 1e30
# Of the Lipschitz constant. A certificate with more slope than this leans on the ball.
STATIONARY = 1e-6
ON_BOUNDARY = 1e-6  # of the radius: a point this near the sphere is on it, whatever the gap
BOUNDARY_NOTE = (
    " The ball stopped x, which lies on its boundary. A larger radius, or radius=np.inf, gives a "
    "lower value."
)


@with_shared_docs
def minimize_max(
    fun: Callable[[Array, Array], Any],
    n: int,
    x0: Any,
    domain: str = "ball",
    *,
    radius: float = 1.0,
    bounds: Any = None,
    constraints: Any = None,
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
    1 for the simplex. With ``eps="auto"``, the exact oracle goes on until the gap is also within
    1e-6 of ``abs(fun)``, or at rounding level.

    Parameters
    ----------
    fun : callable
        ``fun(x, rows)`` returns the values, of shape ``(len(rows),)``, and the gradients, of
        shape ``(len(rows), len(x))``, of the functions whose indices are in the integer array
        `rows`. It is called within the domain and the bounds only,
        on at most 4,096 functions at a time.
    n : int
        The number of functions.
    x0 : array-like of shape (n_variables,)
        The first point: the centre of the ball, or any point of the simplex. If it is not
        feasible, the search starts at the nearest point that is.
    domain : {"ball", "simplex"}, default="ball"
        The Euclidean ball around `x0`, or the vectors that are not negative and sum to 1.
    radius : float, default=1.0
        The radius of the ball. With ``np.inf``, the ball grows until `x` lies well inside it.
    bounds : Bounds, (lower, upper) or sequence of (low, high) pairs, default=None
        Bounds on `x`, which hold exactly. None or infinity is no bound.
    constraints : LinearConstraint or list of them, default=None
        Linear constraints on `x`, which hold to rounding. They may be very many, and redundant.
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
            No feasible point of the domain has a largest value below this.
        weights : ndarray of shape (n,)
            The certificate. The weights sum to 1, and `lower_bound` is the minimum over the
            domain of the weighted sum of the tangents at `tangent_point`, plus each multiplier
            times its constraint's excess.
        tangent_point : ndarray of shape (n_variables,)
            A point at or near the minimiser of the weighted functions.
        constraint_weights, bound_weights : ndarray of shape (n_constraints,) and (n_variables,)
            The multipliers: positive at an upper side, and negative at a lower one.
        radius : float
            The radius of the ball that `lower_bound` is proven on, or 1 for the simplex.
        on_boundary : bool
            Whether the ball, and not the functions, stopped `x`.
        nfev : int
            The number of single functions evaluated.

    Raises
    ------
    ValueError
        If `fun` returns a wrong shape, NaN or infinity, or values that contradict convexity,
        `lipschitz` or `smoothness`. Also if no point of the domain is feasible: the error names
        the constraints, and has the proof in its attributes `row_weights` and `bound_weights`.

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
    radius, x0 = _read_domain(domain, x0, radius)
    on_simplex, d = domain == "simplex", len(x0)
    given = read_constraints(bounds, constraints, d, pairs=True)
    constants = [
        None if value is None else check_number(name, value, 0, closed="left", also="None or ")
        for name, value in (("lipschitz", lipschitz), ("smoothness", smoothness))
    ]
    if settings.stochastic and (given.restricts or radius == math.inf):
        raise ValueError(
            "The stochastic oracle takes no bounds, no constraints and no infinite radius. "
            "Use oracle='exact'."
        )
    stochastic = settings.stochastic and not (on_simplex and d == 1)  # one point: nothing to sample
    relative = settings.polish and not settings.stochastic
    settings = replace(settings, stochastic=stochastic, relative=relative, is_patient=False)
    start = _first_point(given, x0, radius, on_simplex)
    functions = Evaluations(fun, (n, d), constants[0], constants[1], on_simplex, radius == math.inf)
    limits = given if given.restricts else None

    def solve_in(radius: float, settings: Settings, state: State | None = None) -> Result:
        functions.radius = radius
        region: Domain = Simplex(d) if on_simplex else Ball(x0, radius)
        problem = UserFunctions(functions, region, start, limits)
        result = solve(problem, settings, state)
        problem.check(result.bounds)
        return result

    if radius < math.inf:
        result = solve_in(radius, settings)
    else:
        first = max(1.0, 4 * norm(start - x0), math.sqrt(EPSILON) * norm(x0))
        result = _in_growing_balls(solve_in, first, settings)
    best, dual = result.bounds.best, result.bounds.dual
    assert dual is not None
    on_boundary = not on_simplex and _is_on_boundary(result)
    multipliers = dual.details["multipliers"] or (np.zeros(len(given.row_lower)), np.zeros(d))
    found = optimize_result(
        "minimize_max",
        result,
        settings,
        x=best.point,
        fun=best.value,
        lower_bound=float(min(dual.value, best.value)),
        weights=np.bincount(dual.certificate.ids, dual.certificate.weights, minlength=n),
        tangent_point=dual.details["tangent_point"],
        constraint_weights=multipliers[0],
        bound_weights=multipliers[1],
        radius=dual.details["radius"],
        on_boundary=on_boundary,
        nfev=functions.count,
    )
    if result.status is Status.UNBOUNDED:
        found["message"] += f" Its radius is {found.radius:.3g}: there seems to be no minimiser."
    elif on_boundary and radius < math.inf:
        found["message"] += BOUNDARY_NOTE
    return found


def _in_growing_balls(
    solve_in: Callable[[float, Settings, State | None], Result], first: float, settings: Settings
) -> Result:
    """Solve in ever larger balls, until one holds the minimiser within half its radius."""
    radius, result = first, solve_in(first, settings, None)
    earlier = math.inf  # the value in the last ball but one
    while result.status not in (Status.MAX_ITER, Status.MAX_TIME, Status.CANCELLED):
        bounds = result.bounds
        assert bounds.dual is not None
        # In a ball that is too small, rounding of the values can hide a slope from the steps.
        fall = bounds.dual.details["fall"]
        is_hidden = STATIONARY * bounds.answer < fall <= ROUNDING_SLACK * bounds.best.rounding
        if norm(bounds.best.x) <= 1 / 2 and not is_hidden:
            break
        if radius >= LARGEST_GROWTH * first:
            return replace(result, status=Status.UNBOUNDED, advice="")
        left = settings.max_iter and settings.max_iter - result.calls
        if left is not None and left <= 0:
            return replace(result, status=Status.MAX_ITER, advice="")
        radius *= GROWTH
        later = result.followed_by(solve_in(radius, replace(settings, max_iter=left), result.state))
        if _is_unbounded_in_float64(earlier, result, later):
            return replace(result, status=Status.UNBOUNDED, advice="", calls=later.calls)
        earlier, result = bounds.upper, later
    return result


def _is_unbounded_in_float64(earlier: float, last: Result, later: Result) -> bool:
    """Whether a value that fell steadily up to the `last` ball's edge was not followed beyond it.

    The point is then inside the `later` ball only because float64 resolves no step there.
    """
    assert last.bounds.dual is not None
    fall, bounds = last.bounds.dual.details["fall"], later.bounds
    was_falling = _is_on_boundary(last) and fall > COARSEST_GAP * (earlier - last.bounds.upper)
    is_open = bounds.upper - bounds.lower > GROWTH / 4 * fall
    return was_falling and is_open and later.status.converged and norm(bounds.best.x) <= 1 / 2


def _is_on_boundary(result: Result) -> bool:
    """Whether the point is as near the sphere as the gap can tell, and the bound leans on it."""
    bounds = result.bounds
    assert bounds.dual is not None
    is_near = 1 - norm(bounds.best.x) <= min(max(math.sqrt(result.gap), ON_BOUNDARY), 1 / 2)
    width = abs(bounds.upper - bounds.lower) + bounds.rounding
    return bool(is_near and bounds.dual.details["fall"] > width)


def _first_point(given: Constraints, x0: Array, radius: float, on_simplex: bool) -> Array:
    """The feasible point that is nearest to `x0`. If there is none, say what rules it out."""
    if not given.restricts:
        return x0
    if on_simplex:
        if (given.upper < 0).any():
            at = np.flatnonzero(given.upper < 0)[0]
            proof = Multipliers(np.zeros(len(given.row_lower)), np.eye(1, len(x0), at)[0])
            raise _conflict("simplex", given, proof)
        try:
            return nearest_feasible(with_simplex(given, len(x0)), x0)
        except Conflict as error:
            is_own = (error.bound_weights > 0) | (given.lower > 0)
            proof = Multipliers(error.row_weights[:-1], np.where(is_own, error.bound_weights, 0.0))
            raise _conflict("simplex", given, proof) from None
    start = nearest_feasible(given, x0)
    if (distance := norm(start - x0)) > radius * (1 + 4 * EPSILON):
        advice = (
            f" The nearest point that does is {distance:.6g} from x0, and radius is {radius:g}. "
            "Move x0, or raise radius, which may be np.inf."
        )
        raise _conflict("ball", given, projection_multipliers(given, x0), advice)
    return start


def _conflict(domain: str, given: Constraints, proof: Multipliers, advice: str = "") -> Conflict:
    names = given.name(*proof)
    return Conflict(f"No point of the {domain} meets these constraints: {names}.{advice}", *proof)


def _read_domain(domain: Any, x0: Any, radius: Any) -> tuple[float, Array]:
    """The radius, and `x0` as a point of the domain."""
    check_choice("domain", domain, ("ball", "simplex"))
    if not (isinstance(radius, float | np.floating) and radius == math.inf):
        radius = check_number("radius", radius, 0, also="np.inf or ")
    if np.ndim(x0) != 1 or not np.size(x0):
        raise ValueError(f"x0 must be a vector with at least one entry, got shape {np.shape(x0)}.")
    refuse_masked(x0, "x0")
    start = check_array(x0, ensure_2d=False, dtype=np.float64, copy=True, input_name="x0")
    if domain == "ball":
        return float(radius), start
    if radius != 1:
        raise ValueError("The simplex has no radius. To change its size, scale x inside fun.")
    if start.min() < -1e-6 or abs(start.sum() - 1) > 1e-6:
        raise ValueError(
            "x0 must lie on the simplex: no entry negative, and a sum of 1. "
            "np.full(d, 1 / d) will do."
        )
    start = np.maximum(start, 0.0)
    return 1.0, start / start.sum()
