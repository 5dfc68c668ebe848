"""What the whitened regressions share: a model's coordinates, and the least of a linear minorant.

Every good model lies within a known distance of the least-squares fit. So dual weights need not
cancel the columns exactly: what is left of their slope costs at most that distance.
"""

import math

import numpy as np

from ..data.arrays import Array, norm
from ..data.factors import qr, solve_triangle
from ..data.whitening import Whitening
from ..tolerances import EPSILON, ROUNDING_SLACK

MULTIPLIERS = 4.0 ** np.arange(-36, 5)  # that are tried for the ball, around their natural size


def coordinates_of(whitening: Whitening, model: Array, target: int) -> Array | None:
    """The coordinates of coefficients and an intercept, or None if they cannot be found."""
    basis = whitening.basis
    if model.shape != (len(basis),) or not basis.any():
        return None
    # Predictions count, and so each coefficient does by the size of its column.
    sizes = np.append(whitening.deviations, 1.0)
    sizes = np.where(sizes > EPSILON * np.append(whitening.sizes, 0.0), sizes, 1.0)
    Q, R, _ = qr(basis * sizes[:, None])
    wanted = whitening.in_frame(model, target) * sizes
    return solve_triangle(R, Q.T @ wanted[:, None])[:, 0] if np.diag(R).all() else None


def least_on_ball(
    slope: Array, offset: float, curvature: Array, center: Array, reach: float
) -> float:
    """A bound on ``offset + slope @ x + curvature @ x**2 / 2`` within `reach` of `center`."""
    if reach == 0:
        return offset + slope @ center + curvature @ center**2 / 2
    if not curvature.any():
        return offset + slope @ center - norm(slope) * reach
    # For any multiplier of the ball's constraint, the Lagrangian's minimum is a bound.
    multipliers = (norm(slope) + EPSILON) / reach * MULTIPLIERS
    x = (multipliers[:, None] * center - slope) / (multipliers[:, None] + curvature)
    excess = ((x - center) ** 2).sum(axis=1) - reach**2
    return offset + (x @ slope + x**2 @ curvature / 2 + multipliers * excess / 2).max()


def least_near(
    slope: Array,
    offset: float,
    curvature: Array,
    x: Array,
    distance: float,
    gains: Array,
    mass: float,
) -> float:
    """The same bound, on the models whose predictions are within `distance` of those of `x`.

    Nothing but the penalty holds the null space, where `gains` is 0. The slope there must otherwise
    be the rounding of a sum of unit rows whose weights add up to `mass`.
    """
    value = offset + slope @ x + curvature @ x**2 / 2
    slope = np.abs(slope + curvature * x)
    slope = np.where((slope <= ROUNDING_SLACK * EPSILON * mass) & (gains < 1 / 2), 0.0, slope)
    held = slope * gains < 2 * curvature * distance
    free = ~held & (slope > 0)
    if not gains[free].all():
        return -math.inf
    drop = slope[held] ** 2 @ (1 / curvature[held]) / 2
    return value - drop - norm(slope[free] / gains[free]) * distance
