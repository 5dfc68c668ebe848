"""Coordinate descent on the dual of a least-distance `Program` without caps.

It is chosen for many active rows that are far from dependent, and where no factor fits in memory.
See C.-J. Hsieh et al., A dual coordinate descent method for large-scale linear SVM, ICML 2008.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..data.arrays import EPSILON, Array, multiply, squared_norms
from ..native.descent import Descent
from .program import Interrupt, Outcome, Program, Solution
from .work import Meter, product_work

# Measured on wide dense rows and on sparse text. A fixed order of the rows is several times slower.
OVER_RELAXATION = 1.4
PENALTY = 0.02  # on an equation, as a fraction of the mean squared length of a row
PATIENCE = 200  # sweeps in which the largest violation has to halve, at least


def solve_by_descent(
    program: Program,
    weights: Array,
    interrupted: Interrupt,
    accuracy: float,
    sweeps: float,
    meter: Meter,
) -> Solution:
    """Improve these feasible weights until they reach `accuracy`, for at most so many sweeps."""
    slopes, groups, n_groups = program.slopes, program.groups, len(program.totals)
    squares = squared_norms(slopes)
    penalty = PENALTY * float(squares.mean()) or 1.0
    steps = OVER_RELAXATION / np.maximum(squares + penalty * (groups >= 0), EPSILON * penalty)
    weights, point = weights.copy(), program.point_of(weights)
    values = multiply(slopes, point) + program.offsets
    levels = np.zeros(n_groups + 1)
    levels[:-1] = program.group_sums(weights * values) / program.totals
    method = Descent(program.offsets, groups, steps, penalty, weights, point, levels)
    shuffler = np.random.default_rng(0)
    done = halved_at = 0
    least = checked = math.inf
    idle = np.zeros(len(weights), dtype=np.int8)
    while done < sweeps and done < halved_at + max(PATIENCE, halved_at) and not interrupted():
        # A row that has had no weight for some sweeps is visited in every fourth only.
        order = np.flatnonzero((idle < 2) | (done % 4 == 0))
        shuffler.shuffle(order)
        if sp.issparse(slopes):
            worst = method.sparse_sweep(order, slopes.data, slopes.indices, slopes.indptr)
        else:
            worst = method.dense_sweep(order, slopes)
        done += 1
        meter.add(2 * product_work(slopes) * len(order) / len(weights))
        idle = np.where(weights > 0, 0, np.minimum(idle + 1, 2))
        levels[:-1] += penalty / 2 * (program.group_sums(weights) - program.totals)
        if worst < least / 2:
            least, halved_at = worst, done
        allowed = max(accuracy, 4 * EPSILON) * _size(program, weights, point)
        if worst * weights.sum() <= 2 * allowed and worst <= checked / 2:
            checked = worst
            solution = _solution(program, weights)
            if _gap(program, solution) <= allowed:
                return replace(solution, outcome=Outcome.SOLVED)
        if worst == 0 and not (idle >= 2).any():
            break
    return _solution(program, weights)


def _solution(program: Program, weights: Array) -> Solution:
    weights = program.feasible(weights)
    return Solution(program.point_of(weights), weights, False, None, Outcome.STOPPED, "descent")


def _size(program: Program, weights: Array, point: Array) -> float:
    """Twice the dual's value: the squared radius of a ball, or distance between two hulls."""
    return abs(2 * np.einsum("i,i", weights, program.offsets) - np.einsum("i,i", point, point))


def _gap(program: Program, solution: Solution) -> float:
    """The duality gap, with violated plain constraints priced at their total weight."""
    values = multiply(program.slopes, solution.point) + program.offsets
    gap = -np.einsum("i,i", solution.weights, values)
    for group, total in enumerate(program.totals):
        gap += total * values[program.groups == group].max()
    plain = program.groups < 0
    return gap + max(solution.weights[plain].sum(), EPSILON) * values[plain].max(initial=0.0)
