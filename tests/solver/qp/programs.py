"""Random programmes with a known minimum, and a check of the KKT conditions from scratch."""

import numpy as np
import scipy.sparse as sp

from skminmax._solver.qp import Program


def never():
    return False


def planted_program(rng, curvature=None, shape=None, density=None):
    """A programme built around a solution of its KKT conditions, and its minimum."""
    m, d = shape or (rng.integers(1, 90), rng.integers(1, 40))
    ties = rng.random() < 0.5
    slopes = rng.integers(-2, 3, (m, d)) / 1.0 if ties else rng.standard_normal((m, d))
    slopes *= rng.random((m, d)) < (density or rng.choice([0.2, 1.0]))
    if ties:
        slopes[rng.integers(m)], slopes[:, rng.integers(d)] = slopes[0], slopes[:, 0]
    g = min(m, rng.choice([0, 1, 1, 2, 5]))
    groups = rng.integers(-1, g, m)
    groups[:g] = np.arange(g)
    equalities = (groups < 0) & (rng.random(m) < rng.choice([0, 0.1, 0.6]))
    active = equalities | (rng.random(m) < rng.uniform(0.1, 0.8))
    active[:g] = True
    weights = active * rng.uniform(0.1, 1, m) * np.where(equalities, rng.choice([-1, 1], m), 1)
    weights[g:] *= rng.random(m - g) < (0.7 if ties else 1)
    excess = np.where(active, 0.0, -rng.uniform(0.1, 1, m))
    caps = None
    if rng.random() < 0.4:
        kind = rng.integers(3, size=m)
        full = (kind == 0) & (weights != 0)
        full[:g] = False
        caps = np.where(full, np.abs(weights), np.where(kind == 1, 2.0, np.inf))
        excess[full] = np.sign(weights[full]) * rng.uniform(0, 1, np.count_nonzero(full))
    point, levels = rng.standard_normal(d), np.append(rng.standard_normal(g), 0.0)
    lower = upper = None
    pressure = np.zeros(d)
    if rng.random() < 0.5:
        lower = point - rng.choice([0, 1, np.inf], d)
        upper = point + rng.choice([0, 1, 1e3, np.inf], d)
        pressure = rng.uniform(0.1, 1, d) * ((upper == point) * 1.0 - (lower == point))
    if curvature is None:
        curvature = [0.0, 1.0, rng.uniform(0.01, 1, d), 1.0 * (rng.random(d) < 0.8)][
            rng.integers(4)
        ]
    linear = -(curvature * point + weights @ slopes + pressure)
    offsets = excess + levels[groups] - slopes @ point
    totals = np.bincount(groups + 1, weights, g + 1)[1:]
    minimum = point @ (curvature * point / 2 + linear) + totals @ levels[:g] + weights @ excess
    slopes = sp.csr_array(slopes) if density or rng.random() < 0.3 else slopes
    equalities = equalities if equalities.any() else None
    program = Program(
        slopes, offsets, groups, totals, linear, caps, curvature, equalities, lower, upper
    )
    return program, minimum


def assert_optimal(program, solution, minimum, tolerance=1e-11):
    """The weights are feasible and stationary, the point is feasible, and both attain `minimum`."""
    point, weights = solution.point, solution.weights
    (lower, upper), (least, caps) = program.point_bounds(), program.weight_bounds()
    assert (lower <= point).all() and (point <= upper).all()
    assert (least <= weights).all() and (weights <= caps).all()
    np.testing.assert_allclose(program.group_sums(weights), program.totals, rtol=1e-12)
    pressure = np.zeros(len(point)) if solution.bound_weights is None else solution.bound_weights
    size = (1 + np.abs(point).max()) * (1 + np.abs(weights).sum())
    gradient = program.curvature * point + program.linear + program.slopes.T @ weights + pressure
    assert np.abs(gradient).max() <= tolerance * size
    bounds = np.where(pressure > 0, upper, np.where(pressure < 0, lower, 0.0))
    dual = weights @ program.offsets - pressure @ bounds - point @ (program.curvature * point) / 2
    assert abs(dual - minimum) <= tolerance * size
    values = program.slopes @ point + program.offsets
    primal = point @ (program.curvature * point / 2 + program.linear)
    for group, total in enumerate(program.totals):
        rows = np.flatnonzero(program.groups == group)
        rows = rows[np.argsort(-values[rows])]
        primal += values[rows] @ np.diff(np.minimum(np.cumsum(caps[rows]), total), prepend=0)
    plain = program.groups < 0
    violations = np.where(least < 0, np.abs(values), np.maximum(values, 0))[plain]
    hard = np.isinf(caps[plain])
    assert violations[hard].max(initial=0) <= tolerance * size
    primal += caps[plain][~hard] @ violations[~hard]
    assert abs(primal - minimum) <= tolerance * size
