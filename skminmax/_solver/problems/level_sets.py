"""How far the minimiser of a user's loss can be from a point that was evaluated.

At a minimiser no loss is above the point's value, which holds each prediction to an interval. If
the samples with a finite interval determine the model, those intervals bound it. If not, the
penalty or the bounds on the coefficients have to.
"""

import math
import operator
from collections.abc import Callable
from functools import partial

import numpy as np

from ..data import Block, Rows, add_parts
from ..data.arrays import Array, norm
from ..data.whitening import Whitening
from .loss import Loss
from .model_space import Predictor

LEAST_EIGENVALUE = 1e-10  # of the whitened samples' covariance. A smaller one may be rounding.
RUN_ROWS = 4096  # that are whitened at once


def radius_by_intervals(
    rows: Rows, whitening: Whitening, target: int, loss: Loss, predict: Predictor, level: float
) -> float:
    """In whitened coordinates, where a distance is the root mean square of predictions' moves."""
    widths = partial(_widths, loss, target, predict, level)
    scale = float(whitening.target_unit[0])  # that of the model's space, which has one target
    squares, unbounded = rows.reduce(partial(_sum_widths, widths, scale), add_parts)
    n, least = rows.n_rows, 1.0
    if unbounded and whitening.basis.size:
        task: Callable[[Block], Array] = partial(_bounded_gram, widths, whitening)
        gains = np.ones(whitening.basis.shape[1]) if whitening.gains is None else whitening.gains
        seen = np.flatnonzero(gains)
        products = rows.reduce(task, operator.add)[np.ix_(seen, seen)] / n
        products /= np.outer(gains[seen], gains[seen])
        least = np.linalg.eigvalsh(products).min(initial=1.0) - LEAST_EIGENVALUE
    if not least > 0:
        return math.inf
    return math.sqrt(squares / n / least) * (1 + whitening.error) * whitening.distortion


def radius_by_tangents(
    tangents: list[tuple[float, Array]], penalty: Array, box: float, has_intercept: bool
) -> float:
    """For a loss that only falls. `box` is how far the bounds let the coefficients move.

    Each tangent is given by its depth below the point's value, and its slope. With the penalty it
    lies below the objective, and so confines the coefficients. An intercept needs a rising and a
    falling one, in whose mean it cancels. Each then confines it on one side.
    """
    if len(tangents) < 1 + has_intercept:
        return math.inf
    count, (depth, slope) = len(penalty) - has_intercept, tangents[0]
    if has_intercept:
        other_depth, other = tangents[1]
        share = other[-1] / (other[-1] - slope[-1])
        depth = share * depth + (1 - share) * other_depth
        slope = share * slope + (1 - share) * other
    # The coefficients' coordinates move by at most `length`, when weighted by `roots`.
    roots, length = np.ones(count), box
    if penalty[:count].all():
        steepness = norm(slope[:count] / np.sqrt(penalty[:count]))
        held = steepness + math.hypot(steepness, math.sqrt(2 * depth))
        if held < box * math.sqrt(penalty[:count].min(initial=math.inf)):
            roots, length = np.sqrt(penalty[:count]), held
    if length == math.inf:
        return length
    radius = length / roots.min(initial=math.inf)
    if not has_intercept:
        return radius
    moves = [(d + norm(g[:count] / roots) * length) / abs(g[-1]) for d, g in tangents]
    return math.hypot(radius, max(moves))


def _widths(loss: Loss, target: int, predict: Predictor, level: float, block: Block) -> Array:
    """How far each prediction can move either way."""
    y, prediction = block.side["target"][:, target], predict(block)[:, 0]
    return np.maximum(*(loss.distances(y, prediction, level, s) for s in (1, -1)))


def _sum_widths(widths: Callable[[Block], Array], scale: float, block: Block) -> tuple[Array, ...]:
    found = widths(block)
    return np.array(norm(found[np.isfinite(found)]) * scale) ** 2, np.array(np.isinf(found).sum())


def _bounded_gram(widths: Callable[[Block], Array], whitening: Whitening, block: Block) -> Array:
    products = np.zeros((whitening.basis.shape[1],) * 2)
    for run in block.select(np.flatnonzero(np.isfinite(widths(block)))).split(RUN_ROWS):
        samples = whitening.rows_of(run)
        products += samples.T @ samples
    return products
