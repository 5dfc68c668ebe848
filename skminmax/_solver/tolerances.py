"""The tolerances that decide what float64 can prove."""

from .data.arrays import EPSILON

__all__ = [
    "COARSEST_GAP",
    "EPSILON",
    "MET_SHARE",
    "ROUNDING_SLACK",
    "SQUARABLE",
    "SUM_ROUNDING",
    "TIE_SHARE",
    "WITNESS_SLACK",
    "ZERO_SHARE",
]

# What a sum of products is off by, as a share of the sum of its terms' sizes: each product and
# each partial sum is rounded once, and the errors of a long sum mostly cancel.
SUM_ROUNDING = 2 * EPSILON

# Bounds that differ by at most this many times their rounding have met, as far as float64 goes.
# A solve loses a few bits more than the sums that check it.
ROUNDING_SLACK = 64

# A search for a witness ends once each column is within this many roundings of zero.
WITNESS_SLACK = 8

# An answer at rounding level counts as zero only below this share of the data's scale. Huge
# coefficients could otherwise pass a poor fit off as a perfect one.
ZERO_SHARE = 1e-6

# A gap that float64 cannot close counts as converged only up to this.
COARSEST_GAP = 1e-3

# A search that came this near its bound has done its part, if the user's evaluation loses more.
MET_SHARE = 1e-6

# A point that is worse by more than this share of the answer does not tie with the best one.
TIE_SHARE = 1e-7

# Between this and its inverse, a number can be squared without underflow or overflow.
SQUARABLE = 1e-150
