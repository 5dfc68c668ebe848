"""Proofs that a programme has no solution. Each is the solution of a linear programme that has.

They are sought once a method has stopped short, or has ended on a point that violates a constraint.
See S. Boyd and L. Vandenberghe, Convex Optimization, 2004, sections 5.8 and 11.4.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..data.arrays import Array, combine, scale_rows, squared_norms, stack_rows
from ..tolerances import EPSILON, ROUNDING_SLACK
from .program import Outcome, Program, Solution

CLEAR = 1e-9  # a violation or a descent, relative to its terms, that rounding does not explain


def violates(program: Program, point: Array) -> bool:
    """Whether the point clearly fails a plain constraint that has no cap."""
    rows = _hard_rows(program)
    if not len(rows):
        return False
    values = (program.slopes @ point + program.offsets)[rows]
    if program.equalities is not None:
        values = np.where(program.equalities[rows], np.abs(values), values)
    rows, values = rows[values > 0], values[values > 0]
    lengths = np.sqrt(squared_norms(program.slopes[rows]))
    terms = lengths * np.abs(point).max() + np.abs(program.offsets[rows])
    is_clear = values > CLEAR * terms
    return bool(is_clear.any() and (values > _resolution(program) * lengths)[is_clear].any())


def farkas_ray(program: Program, solve: Callable[[Program], Solution]) -> Solution | None:
    """A proof of infeasibility, with the point whose largest violation is least, or None."""
    hard = _hard_rows(program)
    if not len(hard):
        return None
    pairs = hard[program.weight_bounds()[0][hard] < 0]
    rows = np.append(hard, pairs)
    lengths = np.sqrt(squared_norms(program.slopes[rows]))
    factors = np.repeat([1.0, -1.0], [len(hard), len(pairs)]) / np.where(lengths > 0, lengths, 1.0)
    d = program.slopes.shape[1]
    zero = sp.csr_array((1, d)) if sp.issparse(program.slopes) else np.zeros((1, d))
    slopes = stack_rows([scale_rows(program.slopes[rows], factors), zero])
    offsets = np.append(program.offsets[rows] * factors, 0.0)
    groups, bounds = np.zeros(len(offsets), dtype=np.int8), program.point_bounds()
    least = solve(Program(slopes, offsets, groups, np.ones(1), None, None, 0.0, None, *bounds))
    if least.outcome is not Outcome.SOLVED or least.weights[-1] > 0.5:
        return None
    # Near 0, a point can miss an equality by all of its terms. The weights must prove the conflict.
    assert least.bound_weights is not None
    terms = np.append(least.weights * offsets, -least.bound_weights * least.point)
    if not (violates(program, least.point) and terms.sum() > CLEAR * np.abs(terms).sum()):
        return None
    weights = np.bincount(rows, least.weights[:-1] * factors, len(program.offsets))
    bound_weights = least.bound_weights if program.has_bounds else None
    return replace(least, weights=weights, bound_weights=bound_weights, outcome=Outcome.INFEASIBLE)


def descent_ray(program: Program, solve: Callable[[Program], Solution]) -> Solution | None:
    """A direction in which the objective falls without end, or None."""
    lower, upper = program.point_bounds()
    flat = np.asarray(program.curvature) == 0
    lower, upper = -1.0 * (flat & np.isinf(lower)), 1.0 * (flat & np.isinf(upper))
    if (lower == upper).all():
        return None
    zeros = np.zeros(len(program.offsets))
    best = solve(replace(program, offsets=zeros, curvature=0.0, lower=lower, upper=upper))
    linear = np.zeros(len(lower)) if program.linear is None else program.linear
    slope = (linear + combine(best.weights, program.slopes)) @ best.point
    terms = (np.abs(linear) + abs(program.slopes).T @ np.abs(best.weights)) @ (upper - lower)
    if best.outcome is not Outcome.SOLVED or not slope < -CLEAR * terms:
        return None
    return replace(best, bound_weights=None, outcome=Outcome.UNBOUNDED)


def _resolution(program: Program) -> float:
    """What rounding leaves of a point that is a mean of the groups' rows, over the curvature."""
    curvature = float(np.max(program.curvature))
    squares = squared_norms(program.slopes)[program.groups >= 0]
    size = program.totals.sum() * np.sqrt(squares.max(initial=0.0))
    return ROUNDING_SLACK * EPSILON * size / curvature if curvature else 0.0


def _hard_rows(program: Program) -> Array:
    plain = program.groups < 0
    return np.flatnonzero(plain if program.caps is None else plain & np.isinf(program.caps))
