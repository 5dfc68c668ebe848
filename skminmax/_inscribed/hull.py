"""The runs behind `inscribed_ball`: one, or with `relative` one for each smaller affine set."""

import math
from dataclasses import replace

import numpy as np

from .._solver import Result, Settings, Status, solve
from .._solver.bounds import Bounds, Incumbent, Objective
from .._solver.budget import Budget
from .._solver.data.arrays import Array
from .._solver.problems.inscribed import InscribedBall
from .._solver.problems.planes import Planes
from .polyhedron import Polyhedron

# In the proof that a set is flat, a row with this share of the largest weight is slack by no more
# than rounding over the share. Lighter ones are left to the next proof.
TIGHT_SHARE = 1e-4


def solve_within_hull(
    polyhedron: Polyhedron, settings: Settings, relative: bool
) -> tuple[Result, Planes | None, Array]:
    """The result, the planes that it is of, and the rows that were turned into equalities.

    Weights that prove a radius of 0 add their rows up to ``0 <= 0``, so none of those is ever
    slack. This is facial reduction, and each round lowers the dimension.
    """
    tight = np.zeros(0, dtype=np.int64)
    result, planes = _solve(polyhedron, tight, None, settings)
    while relative and result.bounds.is_zero and planes is not None and planes.dimension:
        left = None if settings.max_iter is None else settings.max_iter - result.calls
        if left == 0:
            return replace(result, status=Status.MAX_ITER), planes, tight
        certificate, member = result.bounds.certificate, result.bounds.best.point
        shares = certificate.weights * planes.lengths[certificate.ids]
        more = np.append(tight, certificate.ids[shares >= TIGHT_SHARE * shares.max()])
        later, within = _solve(polyhedron, more, member, replace(settings, max_iter=left))
        if within is None:
            return replace(result, status=later.status), planes, tight
        result = replace(result.followed_by(later), passes=result.passes + later.passes)
        planes, tight = within, more
    return result, planes, tight


def _solve(
    polyhedron: Polyhedron, tight: Array, member: Array | None, settings: Settings
) -> tuple[Result, Planes | None]:
    """One run. There are no planes if time ran out while the equalities were being factored."""
    nothing = Bounds(Objective(1.0, maximizes=True, floor=-math.inf), settings.eps)
    nowhere = np.full(len(polyhedron.lower), math.nan)
    nothing.offer(Incumbent(-math.inf, 0.0, nowhere, nowhere))
    budget, found = Budget(settings, nothing, lambda: 0.0), []

    def prepare() -> Status:
        found.append(polyhedron.planes(tight, member))
        return Status.SOLVED

    status = budget.supervise(prepare)
    if found:
        return solve(InscribedBall(found[0]), settings), found[0]
    budget.record()
    return budget.result(status, {}), None
