"""Equal rows of a programme with caps, as one row with the sum of their caps.

Categories and counts repeat their rows. Each copy would cost a solve as much as the first, and make
its dual degenerate.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..data.arrays import Array, multiply
from .program import Program, Solution

FEWEST_ROWS = 256  # with fewer, a solve costs little more than the search
DISTINCT_SHARE = 0.9  # of the rows. With more, the copy is not worth its while.


@dataclass(frozen=True)
class Merged:
    """The smaller `program`, and for each given row its `owner` there and its `share` of that."""

    program: Program
    owners: Array
    shares: Array

    @classmethod
    def of(cls, program: Program) -> Merged | None:
        """None if few rows are equal."""
        slopes, caps, (m, d) = program.slopes, program.caps, program.slopes.shape
        if caps is None or m < FEWEST_ROWS:
            return None
        # Equal rows have equal products with any vector, and others seldom with this one.
        with np.errstate(all="ignore"):
            hashes = multiply(slopes, np.random.default_rng(0).random(d)) + program.offsets
        if np.count_nonzero(np.diff(np.sort(hashes))) > DISTINCT_SHARE * m:
            return None
        distinct, inverse = np.unique(hashes, return_inverse=True)
        first = np.empty(len(distinct), dtype=np.intp)
        first[inverse] = np.arange(m)
        twins = first[inverse]
        is_plain = np.isfinite(caps) & (caps > 0)
        is_plain &= True if program.equalities is None else ~program.equalities
        is_equal = is_plain & is_plain[twins] & (program.offsets == program.offsets[twins])
        is_equal &= program.groups == program.groups[twins]
        differs = slopes != slopes[twins]
        is_equal &= np.diff(differs.indptr) == 0 if sp.issparse(differs) else ~differs.any(axis=1)
        twins = np.where(is_equal, twins, np.arange(m))
        is_kept = twins == np.arange(m)
        kept, owners = np.flatnonzero(is_kept), (np.cumsum(is_kept) - 1)[twins]
        if len(kept) > DISTINCT_SHARE * m:
            return None
        totals = np.bincount(owners, caps)
        smaller = replace(
            program,
            slopes=slopes[kept],
            offsets=program.offsets[kept],
            groups=program.groups[kept],
            caps=totals,
            equalities=None if program.equalities is None else program.equalities[kept],
        )
        return cls(smaller, owners, np.divide(caps, totals[owners], np.ones(m), where=is_equal))

    def weights(self, weights: Array | None) -> Array | None:
        return None if weights is None else np.bincount(self.owners, weights)

    def solution(self, solution: Solution) -> Solution:
        return replace(solution, weights=solution.weights[self.owners] * self.shares)
