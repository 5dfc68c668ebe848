"""Which columns keep a linear model's bounds apart, and what to do about them."""

import numpy as np

from ..constraints import listed
from ..data.arrays import Array
from ..data.coordinates import Coordinates
from ..data.whitening import Whitening

BLAMED_SHARE = 0.01  # of the largest term, from which a column is named
FAR_OFF = 100.0  # a column's size over its deviation, from which its offset is to blame
HUGE_TERMS = 1e3  # over the targets' spread: smaller terms do not cancel much


def explain_rounding(
    coordinates: Coordinates, terms: Array, target_offset: float, may_be_rounding: bool = True
) -> str:
    """Advice for a model whose columns add `terms` of these sizes to a prediction.

    `target_offset` is the size of the targets' mean in the same units. Unless rounding may be
    what keeps the bounds apart (`may_be_rounding`), only huge terms get any advice.
    """
    spread = float((coordinates.spread / coordinates.target_unit).max())
    if isinstance(coordinates, Whitening) and coordinates.is_extended:
        # The model shuns the directions that hold the bound down, so the basis has to name them.
        terms = np.abs(coordinates.basis[:-1]).max(axis=1) * coordinates.sizes
    elif not may_be_rounding and terms.max() <= HUGE_TERMS * spread:
        return ""
    elif target_offset > max(terms.max(), HUGE_TERMS * spread):
        return "The errors are near the rounding of y, which is far from 0. Subtract its mean."
    elif terms.max() <= HUGE_TERMS * spread:
        return "The errors are tiny beside the range of y, so that rounding blurs them. Raise eps."
    blamed = np.flatnonzero(terms >= BLAMED_SHARE * terms.max())
    sizes, deviations = coordinates.sizes[blamed], coordinates.deviations[blamed]
    if len(blamed) == 1:
        return (
            f"Column {blamed[0]} varies by little beside its distance from 0, so that its rounding "
            "swamps the errors. Subtract its mean, or drop it if it is meant to be constant."
        )
    remedy = "Drop the redundant ones, make them orthogonal with PCA, or raise alpha."
    if (sizes > FAR_OFF * deviations).any():
        remedy = f"Subtract the mean from inputs far from 0, before any power is formed. {remedy}"
    return (
        f"Columns {listed(blamed)} are nearly dependent. A closer fit would need coefficients so "
        f"large that their rounding undoes it. {remedy}"
    )
