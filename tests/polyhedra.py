"""Random bounds and linear constraints, often degenerate, and references that obey them."""

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint

EPSILON = np.finfo(float).eps


def polyhedron(rng, point):
    """Bounds, and a list of constraints, that `point` meets up to rounding."""
    d = len(point)

    def margins(count):
        """Some sides are tight, and some are missing."""
        sizes = rng.choice([0, 0.1, 1, np.inf], count, p=rng.dirichlet([1, 2, 2, 3]))
        return sizes * rng.uniform(0.5, 1, count)

    A = rng.standard_normal((rng.choice([1, 2, d, 3 * d, 300]), d))
    if rng.random() < 0.3:  # duplicates and zero rows
        A = np.round(A)
    A *= 10 ** rng.uniform(-1, 1, (len(A), 1)) ** rng.choice([0, 1])
    lower, upper = A @ point - margins(len(A)), A @ point + margins(len(A))
    upper[lower == upper] = np.inf
    rows = [LinearConstraint(sp.csr_array(A) if rng.random() < 0.3 else A, lower, upper)]
    if rng.random() < 0.5:
        E = rng.standard_normal((rng.integers(1, d // 2 + 2), d))
        E = np.r_[E, rng.standard_normal((rng.integers(3), len(E))) @ E]  # redundant ones
        if rng.random() < 0.3:  # each as two inequalities
            rows.append(LinearConstraint(np.r_[E, -E], ub=np.r_[E, -E] @ point))
        else:
            rows.append(LinearConstraint(E, E @ point, E @ point))
    return Bounds(point - margins(d), point + margins(d)), rows


def conflicting(rng, point):
    """A polyhedron, with more rows whose sum contradicts itself."""
    bounds, rows = polyhedron(rng, point)
    A = rng.standard_normal((rng.integers(1, len(point) + 1), len(point)))
    A = np.r_[A, -A.sum(axis=0, keepdims=True)]
    sides = A @ point - 10 ** rng.uniform(-6, 0)
    return bounds, [*rows, LinearConstraint(A, sides if rng.random() < 0.3 else -np.inf, sides)]


def stacked(rows):
    """One dense matrix, and its lower and upper sides."""
    matrices = [row.A.toarray() if sp.issparse(row.A) else row.A for row in rows]
    sides = (np.concatenate([getattr(row, side) for row in rows]) for side in ("lb", "ub"))
    return np.vstack(matrices), *sides


def assert_feasible(x, bounds, rows, scale=1.0):
    """Bounds hold exactly, and rows to the rounding of points of this `scale`."""
    assert (bounds.lb <= x).all() and (x <= bounds.ub).all()
    A, lower, upper = stacked(rows)
    rounding = 64 * EPSILON * np.abs(A) @ (np.abs(x) + scale)
    assert (lower - rounding <= A @ x).all() and (A @ x <= upper + rounding).all()


def support(weights, lower, upper):
    """Each multiplier times its side, which has to be finite."""
    used = weights != 0
    total = weights[used] @ np.where(weights > 0, upper, lower)[used]
    assert np.isfinite(total)
    return total


def conic_minimum(P, q, bounds, rows, cones=()):
    """The least ``v @ P @ v / 2 + q @ v`` from Clarabel. Constraints hold the first entries of v.

    Each of `cones` is a pair (G, h) such that ``h - G @ v`` lies in the second-order cone.
    """
    A, lower, upper = stacked(
        [*rows, LinearConstraint(np.eye(len(bounds.lb)), bounds.lb, bounds.ub)]
    )
    A, equal = np.pad(A, [(0, 0), (0, len(q) - A.shape[1])]), lower == upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    G = np.vstack([A[equal], A[above], -A[below], *(cone[0] for cone in cones)])
    h = np.concatenate([upper[equal], upper[above], -lower[below], *(cone[1] for cone in cones)])
    kinds = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())]
    kinds += [clarabel.SecondOrderConeT(len(cone[1])) for cone in cones]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    P, G = sp.csc_matrix(P), sp.csc_matrix(G)
    solution = clarabel.DefaultSolver(P, q, G, h, kinds, settings).solve()
    assert "Solved" in str(solution.status), solution.status
    return solution.obj_val
