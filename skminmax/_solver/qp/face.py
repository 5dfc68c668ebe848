"""The finish of pair descent: a primal active-set method with a Cholesky factor of the free rows.

It reaches rounding level, and does not slow down on a Gram matrix that is nearly singular. A ridge
of a few roundings makes each step a proximal one, so rows may be dependent. See Nocedal and
Wright, "Numerical Optimization", section 16.5.
"""

import numpy as np

from ..data.arrays import EPSILON, Array
from ..data.semidefinite import NotSemidefinite
from ..native.boxes import Face
from .gram_rows import Box, GramRows
from .program import Interrupt

PANEL = 512  # rows that enter the factor between two looks at the clock
ENTRIES_PER_POLL = 2**26  # of the factor, that are read between two looks
FIRST_RIDGE = 16 * EPSILON
RIDGE_GROWTH = 8
# A matrix that no such ridge makes definite is not semidefinite to single precision.
LARGEST_RIDGE = 1e-3
FEWEST_ENTERING = 16
IDLE_ROUNDS = 3  # without a gain above rounding, after which float64 has given all it can


def maximize_on_faces(
    rows: GramRows, box: Box, targets: Array, x: Array, interrupted: Interrupt, tolerance: float
) -> bool:
    """Improve `x` in place, and say whether that went as far as rounding allows."""
    ridge = FIRST_RIDGE
    while ridge <= LARGEST_RIDGE:
        try:
            return _ActiveSet(rows, box, targets, x, ridge, interrupted).run(tolerance)
        except _NotDefinite:
            ridge *= RIDGE_GROWTH
        except _OutOfRoom:
            continue
    raise NotSemidefinite


class _NotDefinite(Exception):
    pass


class _OutOfRoom(Exception):
    pass


class _ActiveSet:
    """Where sums are fixed, the factor is that of the points less one of them, the anchor.

    That changes no step, and removes what the points have in common. A constant within each group,
    which changes no step either, then makes up for the anchor's own row of zeros.
    """

    def __init__(
        self,
        rows: GramRows,
        box: Box,
        targets: Array,
        x: Array,
        ridge: float,
        interrupted: Interrupt,
    ) -> None:
        self.rows, self.box, self.targets, self.x = rows, box, targets, x
        self.interrupted = interrupted
        squares = rows.lengths**2
        squares = np.maximum(squares, EPSILON * squares.max() or 1.0)
        self.to_anchor, self.constant = np.zeros(len(x)), 0.0
        if box.members():
            anchor = squares.argmin()
            products = rows.gram[anchor]
            self.to_anchor, self.constant = products - products[anchor] / 2, squares.min() / 16
        self.ridges = ridge * squares
        free = int(box.is_free(x).sum())
        self.face = Face(x, box.lower, box.upper, box.groups, min(len(x), free + free // 4 + PANEL))

    def run(self, tolerance: float) -> bool:
        box, x = self.box, self.x
        # Those next to a bound come last, from where they are cheap to remove.
        entering = np.flatnonzero(box.is_free(x))
        entering = entering[np.argsort(-np.minimum(x - box.lower, box.upper - x)[entering])]
        residuals, idle = self.targets - self.rows.products(x), 0
        while True:
            before, centered = x.copy(), residuals - box.levels(x, residuals)
            if not (self._admit(entering) and self._settle(centered)):
                return False
            step = x - before
            shift = self.rows.products(step)
            residuals -= shift
            noise = box.noise(x, self.rows.lengths, self.targets)
            violations = box.violations(x, residuals)
            gain = (step * (centered - shift / 2)).sum()
            idle = 0 if gain > (np.abs(step) * noise).sum() else idle + 1
            is_exact = idle >= IDLE_ROUNDS or bool((violations <= noise).all())
            if is_exact or violations.max() <= tolerance:
                return is_exact
            free = self.face.rows
            is_wanted = violations > np.maximum(noise, violations.max() * EPSILON**0.25)
            is_wanted[free] = False
            count = max(FEWEST_ENTERING, len(free) // 8)
            entering = box.most_violated(x, residuals, count, is_wanted)
            entering = entering[np.argsort(-violations[entering])]

    def _admit(self, entering: Array) -> bool:
        face, groups = self.face, self.box.groups
        if len(face.rows) + len(entering) > face.room:
            raise _OutOfRoom
        for first in range(0, len(entering), PANEL):
            if self.interrupted():
                return False
            new = entering[first : first + PANEL]
            every = np.concatenate([face.rows, new])
            columns = self.rows.block(every, new)
            if self.constant:
                shifts = (
                    self.constant * (groups[new] == np.arange(2)[:, None]) - self.to_anchor[new]
                )
                columns += shifts[groups[every]]
                columns -= self.to_anchor[every, None]
            columns[np.arange(-len(new), 0), np.arange(len(new))] += self.ridges[new]
            if not face.admit(new, columns):
                raise _NotDefinite
        return True

    def _settle(self, residuals: Array) -> bool:
        self.face.aim(residuals)
        steps = 1 + ENTRIES_PER_POLL // (1 + len(self.face.rows) ** 2)
        while not self.interrupted():
            if self.face.advance(steps):
                return True
        return False
