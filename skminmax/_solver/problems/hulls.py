"""The length of a weighted sum of cuts, which bounds a margin, on columns of any scale."""

import math
from dataclasses import dataclass

import numpy as np

from ..bounds import Bounds
from ..cuts import Support
from ..data.arrays import Array, norm, to_dense
from ..tolerances import ROUNDING_SLACK, SQUARABLE, SUM_ROUNDING

# A column whose rounding is this share of the length adds half its square, which is below the
# default eps. Up to there, the weights prove the bound just as they are stored.
LONG = 3e-4
UNLIKE = 1e7  # columns whose sizes differ by so much lose half their digits beside each other
INDEPENDENT = 1e-10  # the least singular value that is far above its own rounding
MOST_LONG_COLUMNS = 256  # so that their singular values cost less than a solve
NAMED_COLUMNS = 5


@dataclass(frozen=True)
class Distance:
    """A length, its rounding, and the `DualBound.residual` of the sum as a witness."""

    value: float
    rounding: float
    residual: float


def distance(slope: Array, noise: Array) -> Distance:
    """The length of a sum whose columns are off by at most `noise`."""
    sizes, length = np.abs(slope), norm(slope)
    residual = float((sizes / np.maximum(noise, SQUARABLE**2)).max(initial=0.0))
    return Distance(length, norm(sizes + noise) - length, residual)


def long_columns(slope: Array, noise: Array) -> Array:
    """The mask of the columns that cancel to a rounding which is large beside the other ones."""
    cancels = np.abs(slope) <= ROUNDING_SLACK * noise
    rest = norm(slope[~cancels])
    return cancels & (noise > LONG * rest) & (rest > 0)


def without_long_columns(
    slope: Array, noise: Array, support: Support, equations: Array, short: Array
) -> Distance:
    """`distance`, under nearby weights with which the columns in `equations` cancel exactly.

    No float64 weights cancel a column of timestamps to less than a thin margin. But if the
    weights times ``1 + z`` do, with the same sum in each group, then the least singular value of
    those equations bounds z. If z is small, such weights are positive and so prove a bound, and
    they move the `short` columns by little.
    """
    plain, used = distance(slope, noise), support.weights > 0
    cuts, weights = support.cuts.select(used), support.weights[used]
    members = cuts.groups[:, None] == np.unique(cuts.groups)
    if np.count_nonzero(equations) + members.shape[1] > min(len(cuts), MOST_LONG_COLUMNS):
        return plain
    extents = support.extents[equations]
    columns = to_dense(cuts.slopes[:, np.flatnonzero(equations)]) / extents
    least = np.linalg.svd(np.c_[columns, members] * weights[:, None], compute_uv=False)[-1]
    missed = norm((np.abs(slope) + noise)[equations] / extents + 2 * SUM_ROUNDING)
    z = missed / least if least > INDEPENDENT else 1.0
    if not z < 1 / 2:
        return plain
    moved = distance(slope[short], (noise + z * weights.sum() * support.extents)[short])
    if moved.value + moved.rounding >= plain.value + plain.rounding:
        return plain
    return Distance(moved.value, moved.rounding, plain.residual)


def diagnose_margin(bounds: Bounds, shift: Array, extents: Array) -> str:
    """Name the columns whose size hides the margin: their mean, or else their spread."""
    coef = np.abs(np.atleast_2d(bounds.best.point)[:, :-1]).max(axis=0)
    if bounds.best.output_rounding > abs(bounds.upper - bounds.lower) + bounds.rounding:
        sizes, cause = coef * np.abs(shift), "are so far from 0, beside the margin,"
        remedy = "Subtract their means"
    elif math.isfinite(bounds.upper) and extents.max() / UNLIKE > extents[extents > 0].min(
        initial=1
    ):
        sizes, cause = extents, "are so much larger than the others"
        remedy = "Bring the columns to like scales"
    elif bounds.at_rounding_level:
        return "The margin is as thin as the rounding of X. Fit a SoftMarginSVM instead."
    else:
        return ""
    order = np.argsort(-sizes)[:NAMED_COLUMNS]
    named = sorted(order[sizes[order] >= sizes.max() / ROUNDING_SLACK].tolist())
    return (
        f"The values in columns {named} {cause} that their rounding hides the margin. {remedy}, "
        "as StandardScaler does."
    )
