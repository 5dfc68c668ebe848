"""Among the linear models that minimise a largest smooth loss, the one of least norm."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.linalg import null_space, qr, solve_triangular

from ...data.arrays import EPSILON, Array, norm
from ...legacy import HEAVY
from ...qp import Interrupt, Program, solve_program
from .functions import Batch

NEAR = 1e-8  # a loss that turns within this distance of a prediction is at its only minimum
STEP_LIMIT = 120  # where balls only touch, each step halves the distance


class Losses(Protocol):
    """The part of a `LinearModel` that a tie-break needs."""

    best: Array
    rounding: float
    unit: float

    def split(self, x: Array, batch: Batch) -> tuple[Array, Array, Array]: ...
    def losses(self, targets: Array, predictions: Array) -> tuple[Array, Array]: ...
    def bends(self, targets: Array, predictions: Array) -> Array: ...


def least_norm(
    problem: Losses,
    metric: Array,
    batch: Batch,
    weights: Array,
    accept: Callable[[Array], Batch],
    interrupted: Interrupt,
) -> None:
    """Move from the best point to the minimiser whose coefficients, ``metric @ x``, are shortest.

    A sample with dual weight has the same prediction at every minimiser, unless its loss is flat
    there. So has one whose loss is the largest and at its own minimum. The other samples constrain
    the moves that are left. `accept` reads all the rows at a point, keeps it if it ties with the
    best, and returns the highest.
    """
    start = problem.best
    samples, targets, predictions = problem.split(start, batch)
    values, slopes = problem.losses(targets, predictions)
    noise = problem.rounding * problem.unit
    sloping = np.abs(slopes).sum(axis=1) ** 2 > 64 * noise * problem.bends(targets, predictions)
    before, after = (problem.losses(targets, predictions + move)[1] for move in (-NEAR, NEAR))
    lowest = ((before < 0) & (after > 0)).all(axis=1) & (values >= values.max() - noise)
    fixed = samples[(((weights > HEAVY) & sloping) | lowest) & samples.any(axis=1)]
    moves = np.eye(samples.shape[1])
    if len(fixed):
        moves = null_space(fixed / np.abs(fixed).max(axis=1, keepdims=True), rcond=1e-10)
    if not moves.size or not (metric @ moves).any():
        return
    metric = metric[np.argsort(-np.abs(metric).max(axis=1))] / np.abs(metric).max()
    level = float(values.max())
    while not interrupted():
        x = _shortest(problem, metric, moves, batch, level, interrupted)
        if norm(x - start) <= EPSILON * norm(start):
            return
        found = accept(x)
        found = found.select(~np.isin(found.keys, batch.keys))
        if problem.best is x or not (problem.losses(*problem.split(x, found)[1:])[0] > level).any():
            return
        batch = batch.join(found)


def _shortest(
    problem: Losses, metric: Array, moves: Array, batch: Batch, level: float, stop: Interrupt
) -> Array:
    """Sequential quadratic steps along `moves`, under the constraints that no loss pass `level`."""
    start, noise = problem.best, problem.rounding * problem.unit
    samples, targets, predictions = problem.split(start, batch)
    along = samples @ moves
    along[np.abs(along) <= 64 * EPSILON * np.abs(samples).sum(axis=1, keepdims=True)] = 0.0
    free = along.any(axis=1)
    along, targets, predictions = along[free], targets[free], predictions[free]
    ceilings = np.maximum(problem.losses(targets, predictions)[0], level) + noise / 4
    table, lengths = start.reshape(-1, len(moves)), metric @ moves
    shift, last = np.zeros((len(table), moves.shape[1])), np.zeros((len(table), moves.shape[1]))
    multipliers, plain = np.zeros(len(along)), np.full(len(along), -1, dtype=np.int8)
    # The intercept has no length, so it needs a curvature of its own to stay where it is.
    anchor = np.diag(np.where(lengths.any(axis=0), 1e-8 * np.abs(lengths).max(axis=0), 1e-6))
    for _ in range(STEP_LIMIT):
        moved = predictions + along @ shift.T
        values, slopes = problem.losses(targets, moved)
        if not np.isfinite(values).all():
            shift = (shift + last) / 2
            continue
        roots = np.sqrt(multipliers * problem.bends(targets, moved))
        Q, R = qr(
            np.vstack([lengths, (roots[:, None] * along)[roots > 0], anchor]), mode="economic"
        )
        linear = ((table + shift @ moves.T) @ metric.T @ Q[: len(lengths)]).ravel()
        rows = slopes[:, :, None] * solve_triangular(R, along.T, trans="T").T[:, None, :]
        z, rows = -linear, rows.reshape(len(along), len(linear))
        if len(along):
            program = Program(rows, values - ceilings, plain, np.zeros(0), linear)
            solution = solve_program(program, multipliers, stop)
            z, multipliers = solution.point, np.maximum(solution.weights, 0.0)
        step = solve_triangular(R, z.reshape(shift.shape).T).T
        last, shift = shift, shift + step
        if norm(step) <= 1e-13 * (norm(start) + norm(shift)) or stop():
            break
    return (table + shift @ moves.T).ravel()
