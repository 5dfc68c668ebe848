"""Projected steps for a `Program` on the simplex, which need nothing but products.

They are primal-dual hybrid gradient steps, reflected and drawn back to their start as in Halpern's
iteration (H. Lu and J. Yang, arXiv:2407.16144). They are chosen for the first digits of a large
game, and where no factor fits in memory.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import get_blas_funcs

from ..data.arrays import Array, Matrix, norm
from ..native.players import Player
from .program import Interrupt, Program
from .work import CALL, STREAMED, product_work

FEWEST_POWER_STEPS, MOST_POWER_STEPS = 6, 40  # that estimate the matrix's norm
NORM_MARGIN = 1.1  # over that estimate, which is from below


def on_simplex(slopes: Matrix, offsets: Array, linear: Array, curvature: float) -> Program:
    """One group of rows, over probability vectors. The last row of `slopes` must be all ones."""
    is_sum = np.arange(slopes.shape[0]) == len(offsets)
    groups, zeros = -is_sum.astype(np.int8), np.zeros(len(linear))
    offsets = np.append(offsets, -1.0)
    return Program(slopes, offsets, groups, np.ones(1), linear, None, curvature, is_sum, zeros)


def project(vector: Array) -> Array:
    """The nearest probability vector."""
    vector = vector - vector.max()
    player = Player(vector, np.zeros(len(vector)), 0.0)
    player.move(vector)
    return player.strategy


def normalized(vector: Array) -> Array:
    """The probability vector in proportion to the positive part of this one."""
    vector = np.maximum(vector, 0.0, dtype=np.float64)
    total = vector.sum()
    return vector / total if 0 < total < math.inf else np.full(len(vector), 1 / len(vector))


def step_work(program: Program) -> float:
    """The work of a step: two products in single precision, and two projections."""
    slopes = program.slopes
    products = product_work(slopes) * (2 if sp.issparse(slopes) else 1)
    return products + 10 * CALL + 40 * STREAMED * sum(slopes.shape)


def solve_by_steps(
    program: Program, point: Array, weights: Array, count: int, rough: bool, interrupted: Interrupt
) -> tuple[Array, Array]:
    """Better strategies after `count` steps, in single precision if `rough`.

    The programme is one of `on_simplex`, and the weights are those of its group.
    """
    slopes = program.slopes[:-1].astype(np.float32 if rough else np.float64, copy=False)
    forward, backward = _product(slopes), _product(slopes.T)

    # Moves keep the sums, so the step is set by the norm of the doubly centred matrix.
    probe = np.cos(np.arange(len(point)) ** 2.0)
    for _ in range(min(FEWEST_POWER_STEPS + count // 32, MOST_POWER_STEPS)):
        probe = backward(_centred_unit(forward(_centred_unit(probe))))
        if interrupted():
            return point, weights
    step = 1 / max(NORM_MARGIN * norm(probe - probe.mean()), 1e-6 if rough else 1e-12)

    offsets, damping = program.offsets[:-1], 1 / (1 + step * float(program.curvature))
    assert program.linear is not None
    columns = Player(point, program.linear, -step, damping)
    rows = Player(weights, offsets - offsets.max(), step)
    for _ in range(count):
        columns.move(backward(rows.state))
        rows.move(forward(columns.reflection))
        if interrupted():
            break
    return normalized(columns.strategy), normalized(rows.strategy)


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
