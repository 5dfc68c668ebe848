"""The largest ball inside a polyhedron, whose centre is deepest behind all the planes."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..bounds import Bounds, Certificate, DualBound, Incumbent, Objective
from ..cuts import NO_KEYS, Combination, Cuts, Support
from ..data import Block, MemoryRows, find_worst
from ..data.arrays import (
    Array,
    column_extents,
    norm,
    scale_rows,
    scaled_columns,
    to_dense,
    unit_for,
)
from ..domain import Ball
from ..protocols import LinearProgram
from ..tolerances import EPSILON, SUM_ROUNDING
from .planes import Planes

FIRST_ENTRIES = 2**23  # in the first working set
BALANCED = 32 * EPSILON  # what rounding leaves of a mean of unit normals that is zero
GUESSED_RADIUS = 4.0  # of the domain, in distances to the nearest plane
SHORT_SUM = 32  # terms, whose order of summation matters little


class InscribedBall(LinearProgram):
    """Minimise ``max_i (a_i @ x - b_i) / |a_i|``. The answer is minus that: a signed radius.

    It is 0 for a flat set, negative for an empty one, and infinite if balls of every size fit.
    A point bounds it from below. Weights bound it from above if they balance the unit normals, to
    rounding level in each column, since no bounded domain is known that could absorb more.

    In the problem's coordinates, every column of the unit normals has about unit size. The details
    of a dual bound hold its "equality_weights", and those of an infinite incumbent its "direction".
    """

    curvature = 0.0

    def __init__(self, planes: Planes) -> None:
        self.planes, self._flat = planes, planes.flat
        (m, d), distances, extents = planes.A.shape, planes.distances, planes.extents
        self._origin = np.zeros(d) if self._flat is None else self._flat.point
        if self._flat is not None:
            extents = np.maximum(extents, column_extents(self._flat.basis))
        self._stretch = np.ldexp(1.0, np.clip(-np.frexp(extents)[1], 0, 1020))
        # The unit of length is the way to the nearest plane, or to the one that is most violated.
        farthest, offset = np.abs(distances).max(initial=0.0), np.abs(self._origin).max()
        nearest = np.abs(distances[distances != 0]).min(initial=farthest)
        self._unit = unit_for(max(nearest, -distances.min(initial=0.0), 1e-100 * farthest, offset))
        self._scale = float(max(farthest, offset)) or 1.0

        block = Block(planes.A, side={"length": planes.lengths, "distance": distances})
        kept = np.flatnonzero(planes.lengths)
        self._block = block if len(kept) == m else block.select(kept)
        self.rows = MemoryRows(self._block)
        self.n_functions = len(kept)
        self.equalities = self._equality_cuts()

    @property
    def objective(self) -> Objective:
        return Objective(self._scale, maximizes=True, floor=-math.inf)

    @property
    def domain(self) -> Ball:
        return Ball(self._coordinates(self._origin), GUESSED_RADIUS)

    @property
    def variation(self) -> float:
        return GUESSED_RADIUS

    @property
    def passes(self) -> float:
        return 1 + self.rows.rows_read / max(len(self.planes.lengths), 1)

    @property
    def least_value(self) -> float:
        return -float(np.abs(self.planes.distances).max() + self._scale) * self._unit

    def verdict(self) -> tuple[Incumbent, DualBound | None] | None:
        conflict, start = self.planes.conflict, self.domain.center
        here = Incumbent(0.0, 0.0, self._origin, start)
        if conflict is not None:
            certificate = Certificate(conflict.rows, np.ones(len(conflict.rows)))
            details = {"equality_weights": conflict.equality_weights}
            proof = DualBound(-math.inf, 0.0, certificate, details=details)
            return replace(here, value=-math.inf), proof
        if self.planes.dimension == 0:
            return here, DualBound(0.0, 0.0, Certificate.empty())
        if self.n_functions:
            return None
        direction = self._along(np.cos(np.arange(1, len(start) + 1) ** 2.0))
        return replace(
            here, value=math.inf, details={"direction": direction / norm(direction)}
        ), None

    def first_cuts(self) -> tuple[Incumbent, Cuts]:
        # Fewer than twice as many planes as columns seldom close the set off.
        A, start = self.planes.A, self.domain.center
        affordable = int(FIRST_ENTRIES / max(A.size / A.shape[0], 1))
        incumbent, cuts = self.separate(start, max(self.batch, min(2 * len(start), affordable)))
        if self.equalities is None:
            return incumbent, cuts
        ones = self.equalities
        others = Cuts(ones.keys - len(ones), -ones.slopes, -ones.offsets, ones.groups)
        return incumbent, cuts.join(ones).join(others)

    def all_cuts(self) -> Cuts:
        self.rows.count_reads(self.n_functions)
        return self._cuts(self._block)

    def separate(
        self, x: Array, count: int, held: Array = NO_KEYS, support: Support | None = None
    ) -> tuple[Incumbent, Cuts]:
        point = x * self._stretch / self._unit
        if self._flat is not None:
            point = self._flat.nearest(point)
            x = self._coordinates(point)
        worst = find_worst(self.rows, partial(_excesses, point, 1.0), count)
        cuts = self._cuts(worst.block)
        depth = -float(worst.values.max())
        errors = SUM_ROUNDING * (abs(cuts.slopes) @ np.abs(x) + np.abs(cuts.offsets))
        if len(x) > SHORT_SUM:
            # Equal terms all round the same way, in this pass and in the model's solves.
            careful = _pairwise_values(cuts, x)
            errors += np.abs(cuts.values(x) - careful) + np.abs(worst.values * self._unit - careful)
        if self._flat is not None:  # the point is on the set only up to rounding
            errors += abs(cuts.slopes) @ self._coordinates(self._flat.uncertainty(point))
        error = float((worst.values + depth + errors / self._unit).max())
        return Incumbent(depth, error, point, x), cuts

    def certify(self, combination: Combination, incumbent: Incumbent | None) -> DualBound | None:
        keys, weights, imbalance = combination.keys, combination.weights, np.abs(combination.slope)
        rows, sizes = keys >= 0, np.abs(self.domain.center if incumbent is None else incumbent.x)
        noise = float(weights[rows] @ np.abs(self.planes.distances[keys[rows]])) * self._unit
        terms: Array | float = 1.0
        multipliers = np.zeros(0)
        if self.equalities is not None:
            k = len(self.equalities)
            both = np.bincount(-1 - keys[~rows], weights[~rows], 2 * k).astype(np.float64)
            multipliers, mass = both[:k] - both[k:], np.abs(both[:k]) + both[k:]
            terms = 1 + abs(self.equalities.slopes).T @ mass
            noise += float(mass @ np.abs(self.equalities.offsets))
        if not rows.any() or (imbalance > BALANCED * terms).any():
            return None
        # What the weights leave of the normals counts for more, the farther out the centre is.
        rounding = (SUM_ROUNDING * noise + float(imbalance @ sizes)) / self._unit
        certificate = Certificate(keys[rows], weights[rows] / self.planes.lengths[keys[rows]])
        details = {
            "equality_weights": self.planes.equality_weights(multipliers),
            "combination": combination,
        }
        return DualBound(-combination.offset / self._unit, rounding, certificate, details=details)

    def ray(self, step: Array, incumbent: Incumbent) -> Incumbent | None:
        direction = self._along(step * self._stretch)
        worst = find_worst(self.rows, partial(_excesses, direction, 0.0), 1)
        speed = -float(worst.values.max())
        if not speed > BALANCED / 4 * norm(step):
            return None
        outside = max(-incumbent.value, 0.0) + 1 / self._unit
        point = incumbent.point + direction * (2 * outside / speed)
        details = {"direction": direction / norm(direction)}
        return Incumbent(math.inf, 0.0, point, incumbent.x, details=details)

    def diagnose(self, bounds: Bounds) -> str:
        if not bounds.at_rounding_level:
            return ""
        return (
            "The set is so thin that its radius is near the rounding of b - A @ center. Move the "
            "origin into it, and pass equalities as A_eq and b_eq."
        )

    def _coordinates(self, point: Array) -> Array:
        return point * self._unit / self._stretch

    def _along(self, direction: Array) -> Array:
        return direction if self._flat is None else self._flat.along(direction)

    def _cuts(self, block: Block) -> Cuts:
        normals = scale_rows(block.matrix(), 1 / block.side["length"])
        offsets = -block.side["distance"] * self._unit
        return Cuts.in_one_group(block.ids, scaled_columns(normals, self._stretch), offsets)

    def _equality_cuts(self) -> Cuts | None:
        if self._flat is None or not len(self._flat.levels):
            return None
        basis, k = self._flat.basis, len(self._flat.levels)
        basis = sp.csr_array(basis) if self._block.sparse else to_dense(basis)
        offsets, groups = -self._flat.levels * self._unit, np.full(k, -1, dtype=np.int8)
        return Cuts(-1 - np.arange(k), scaled_columns(basis, self._stretch), offsets, groups)


def _excesses(x: Array, share: float, block: Block) -> tuple[Array, Array]:
    """How far `x` is beyond each plane, once that has this share of its distance from 0."""
    unit = unit_for(float(np.abs(x).max()))  # the rows may be of any length
    values = block.products(x * unit) / block.side["length"] / unit
    return values - share * block.side["distance"], np.zeros(0)


def _pairwise_values(cuts: Cuts, x: Array) -> Array:
    """The cuts' values, with an error that hardly grows with the number of terms."""
    slopes = cuts.slopes
    if isinstance(slopes, np.ndarray):
        return (slopes * x).sum(axis=1) + cuts.offsets
    return np.add.reduceat(slopes.data * x[slopes.indices], slopes.indptr[:-1]) + cuts.offsets
