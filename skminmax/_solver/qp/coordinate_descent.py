"""Coordinate descent: the method for many active rows that are far from dependent."""

import math

import numpy as np
import scipy.sparse as sp

from ..data.arrays import EPSILON, Array, multiply, squared_norms
from ..native.descent import Descent
from .program import Interrupt, Program, Solution

# Measured on wide dense rows and on sparse text. A fixed order of the rows is several times slower.
OVER_RELAXATION = 1.4
PENALTY = 0.02  # on a group's sum, as a fraction of the mean squared length of a row
PATIENCE = 200  # sweeps in which the largest violation has to halve, at least


def solve_by_descent(
    program: Program, weights: Array, interrupted: Interrupt, accuracy: float, sweeps: float
) -> tuple[Solution, bool]:
    """Improve these feasible weights, and say if they reached `accuracy` within so many sweeps.

    The programme must have no caps.
    """
    slopes, groups, n_groups = program.slopes, program.groups, len(program.totals)
    squares = squared_norms(slopes)
    penalty = PENALTY * float(squares.mean()) or 1.0
    steps = OVER_RELAXATION / np.maximum(squares + penalty * (groups >= 0), EPSILON * penalty)
    weights, point = weights.copy(), program.point_of(weights)
    values = multiply(slopes, point) + program.offsets
    levels = np.zeros(n_groups + 1)
    levels[:-1] = np.bincount(groups + 1, weights * values, n_groups + 1)[1:] / program.totals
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
        idle = np.where(weights > 0, 0, np.minimum(idle + 1, 2))
        sums = np.bincount(groups + 1, weights, n_groups + 1)[1:]
        levels[:-1] += penalty / 2 * (sums - program.totals)
        if worst < least / 2:
            least, halved_at = worst, done
        allowed = max(accuracy, 4 * EPSILON) * _size(program, weights, point)
        if worst * weights.sum() <= 2 * allowed and worst <= checked / 2:
            checked = worst
            solution = _solution(program, weights)
            if _gap(program, solution) <= allowed:
                return solution, True
        if worst == 0 and not (idle >= 2).any():
            break
    return _solution(program, weights), False


def _solution(program: Program, weights: Array) -> Solution:
    weights = program.feasible(weights)
    return Solution(program.point_of(weights), weights, exact=False)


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
