"""Three methods for `Conditions`: projected steps, a warm path, and pivots."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_blas_funcs

from ..data.arrays import EPSILON, Array, Matrix, norm, squared_norms, to_dense
from ..data.memory import require_memory
from ..native.players import Player
from .pivoting import solve_by_pivots
from .program import Interrupt, Program
from .simplex_interior import Iterate, follow_path
from .simplex_kkt import Conditions, Pair
from .simplex_saddle import times
from .work import Meter

# Pivots need curvature. They borrow this much around the last point, until the gap is rounding.
LOANS = (1e-4, 1e-7, 1e-10, 1e-12, 1e-14, 1e-16)
LAST_QUICK_LOAN = 1e-12  # with less, rounding can make pivots cycle for a long time
LIGHT_SHARE = 1e-6  # of the weights, which pivots start without
WARMTH = 0.3  # how far inside its bounds a warm start lies, relative to its error


class Best:
    """Each player's best strategy so far, since rounding can spoil a later solve.

    A later one wins a tie, and so exact zeros replace the small weights of an interior point.
    """

    def __init__(self, conditions: Conditions, point: Array, weights: Array) -> None:
        self._conditions, self.point, self.weights = conditions, point, weights
        self._upper, self._lower = math.inf, -math.inf
        self.offer(point, weights)

    @property
    def gap(self) -> float:
        return self._upper - self._lower

    def offer(self, point: Array, weights: Array) -> None:
        conditions, point, weights = self._conditions, _normalized(point), _normalized(weights)
        values = times(conditions.slopes, point) + conditions.offsets
        costs = times(conditions.slopes.T, weights) + conditions.linear
        costs += (weights * conditions.offsets).sum()
        upper, lower = bounds_from(values, costs, point, conditions.linear, conditions.curvature)
        if upper <= self._upper + 2 * EPSILON:
            self._upper, self.point = upper, point
        if lower >= self._lower - 2 * EPSILON:
            self._lower, self.weights = lower, weights


def project(vector: Array) -> Array:
    """The nearest probability vector."""
    vector = vector - vector.max()
    player = Player(vector, np.zeros(len(vector)), 0.0)
    player.move(vector)
    return player.strategy


def solve_by_steps(
    conditions: Conditions,
    point: Array,
    weights: Array,
    count: int,
    rough: bool,
    interrupted: Interrupt,
) -> tuple[Array, Array]:
    """A better point and weights after `count` steps, in single precision if `rough`.

    These are primal-dual hybrid gradient steps, reflected and drawn back to their start as in
    Halpern's iteration. Each costs two products, and nothing is factored.
    """
    slopes = conditions.slopes.astype(np.float32 if rough else np.float64, copy=False)
    forward, backward = _product(slopes), _product(slopes.T)

    # Moves keep the sums, so the step is set by the norm of the doubly centred matrix.
    probe = np.cos(np.arange(len(point)) ** 2.0)
    for _ in range(min(6 + count // 32, 40)):
        probe = backward(_centred_unit(forward(_centred_unit(probe))))
        if interrupted():
            return point, weights
    step = 1 / max(1.1 * norm(probe - probe.mean()), 1e-6 if rough else 1e-12)

    columns = Player(point, conditions.linear, -step, 1 / (1 + step * conditions.curvature))
    rows = Player(weights, conditions.offsets - conditions.offsets.max(), step)
    for _ in range(count):
        columns.move(backward(rows.state))
        rows.move(forward(columns.reflection))
        if interrupted():
            break
    return _normalized(columns.strategy), _normalized(rows.strategy)


def solve_by_path(
    conditions: Conditions, point: Array, weights: Array, interrupted: Interrupt
) -> tuple[Array, Array, float]:
    """The interior-point method's point, weights and gap, from near these or else from afar."""
    best = Best(conditions, point, weights)
    for start in (_warm_start(conditions, point, weights), None):
        pair, error = follow_path(conditions, interrupted, start)
        if error == 0:
            return _normalized(pair.point), _normalized(pair.weights), 0.0
        best.offer(pair.point, pair.weights)
        if best.gap <= 1e-9 or interrupted():
            break
    return best.point, best.weights, best.gap


def solve_by_simplex_pivots(
    conditions: Conditions, point: Array, weights: Array, interrupted: Interrupt, accuracy: float
) -> tuple[Array, Array, float]:
    """The optimal point and weights and their gap, with the simplex written as plain constraints.

    The last digits, which can take long, are sought only if the gap is above `accuracy`.
    """
    m, d = conditions.slopes.shape
    if m < d and not conditions.curvature:  # pivots are cheaper if the players trade places
        swapped = replace(
            conditions,
            slopes=np.ascontiguousarray(-to_dense(conditions.slopes).T),
            offsets=-conditions.linear,
            linear=-conditions.offsets,
        )
        weights, point, gap = solve_by_simplex_pivots(
            swapped, weights, point, interrupted, accuracy
        )
        return point, weights, gap
    require_memory((m + 3 * d) * d, f"An exact solve on {m} rows and {d} columns")
    slopes = np.vstack([to_dense(conditions.slopes), -np.eye(d), np.ones(d), -np.ones(d)])
    groups = np.repeat(np.array([0, -1], dtype=np.int8), [m, d + 2])
    constants = np.concatenate([conditions.offsets, np.zeros(d), [-1.0, 1.0]])
    duals = np.concatenate([_heaviest(weights), np.zeros(d + 2)])
    best = Best(conditions, point, weights)
    for loan in [0.0] if conditions.curvature else LOANS:
        curvature = conditions.curvature + loan
        center = (loan * point - conditions.linear) / curvature
        offsets = curvature * (times(slopes, center) + constants)
        offsets[-1] = -offsets[-2]
        program = Program(slopes, offsets, groups, np.ones(1))
        solution = solve_by_pivots(program, program.feasible(duals), interrupted, Meter())
        if interrupted():
            break
        duals, point = solution.weights, center + solution.point / curvature
        point[duals[m:-2] > 0] = 0.0
        best.offer(point, duals[:m])
        point = best.point
        if best.gap <= 8 * EPSILON or (loan <= LAST_QUICK_LOAN and best.gap <= accuracy):
            break
    return best.point, best.weights, best.gap


def bounds_from(
    values: Array, costs: Array, point: Array, linear: Array, curvature: float
) -> tuple[float, float]:
    """The bounds that follow from the rows' values at `point`, and from the columns' costs."""
    upper = values.max() + (point * (linear + curvature / 2 * point)).sum()
    if not curvature:
        return float(upper), float(costs.min())
    reply = project(-costs / curvature)
    return float(upper), float((reply * (costs + curvature / 2 * reply)).sum())


def _product(matrix: Matrix) -> Callable[[Array], Array]:
    """The product with a vector, taken in the matrix's precision."""
    if sp.issparse(matrix):
        return lambda vector: (matrix @ vector.astype(matrix.dtype)).astype(np.float64)
    (gemv,) = get_blas_funcs(("gemv",), (matrix,))
    stored, flag = (matrix, 0) if matrix.flags.f_contiguous else (matrix.T, 1)
    return lambda vector: gemv(1.0, stored, vector, trans=flag).astype(np.float64)


def _centred_unit(vector: Array) -> Array:
    vector = vector - vector.sum() / len(vector)
    return vector / (math.sqrt(np.einsum("i,i", vector, vector)) or 1.0)


def _normalized(vector: Array) -> Array:
    vector = np.maximum(vector, 0.0, dtype=np.float64)
    total = vector.sum()
    return vector / total if 0 < total < math.inf else np.full(len(vector), 1 / len(vector))


def _heaviest(weights: Array) -> Array:
    """The weights without the lightest, which add up to at most `LIGHT_SHARE` of all."""
    order = np.argsort(weights)
    kept = weights.copy()
    kept[order[np.cumsum(weights[order]) <= LIGHT_SHARE * weights.sum()]] = 0.0
    return kept


def _warm_start(conditions: Conditions, point: Array, weights: Array) -> Iterate:
    """A start near this pair, as deep inside the bounds as the pair is wrong."""
    m, d = conditions.slopes.shape
    # The level and the floor are the means of the values and of the costs.
    bare = Pair(point, 0.0, weights, 0.0)
    level = -(conditions.slacks(bare) * weights).sum()
    pair = Pair(point, level, weights, (conditions.costs(bare) * point).sum())
    partners = np.concatenate([conditions.slacks(pair), conditions.costs(pair)])
    error = max(-float(partners.min()), 1e-9)
    product = WARMTH * error / np.count_nonzero(pair.variables)
    # Keep each ``variable - partner / exchange``, and give all of them the same product.
    exchange = 2 * math.sqrt(squared_norms(conditions.slopes).sum() / max(m, d)) or 1.0
    leads = pair.variables - partners / exchange
    larger = (np.abs(leads) + np.sqrt(leads**2 + 4 * product / exchange)) / 2
    variables = np.where(leads > 0, larger, product / exchange / larger)
    inside = Pair(variables[m:], pair.level, variables[:m], pair.floor)
    return Iterate(inside, product / variables, infeasibility=error)
