"""The Gram matrix of a working set of kernel rows, updated in place as rows come and go."""

import math

import numpy as np

from ..data.arrays import Array
from ..data.kernel_matrix import KernelMatrix, copy_block
from ..protocols import Kernelized
from ..qp.gram_rows import GramRows

FEWEST_ROWS = 32  # whatever the cap on memory, since a step needs some: 8 kB
SPARE_ROOM = 1.25  # when the matrix has to grow, so that its rows move only a few times
MOVED_ROWS = 64  # at a time, since NumPy copies those that overlap their target


class WorkingGram:
    """It never shrinks: a row leaves only when another takes its slot.

    Attributes
    ----------
    members : array
        The position in the problem of each row.
    rows : GramRows
        With the problem's ridge on the diagonal.
    most_rows : int
        How many the cap on stored kernel values allows.
    """

    def __init__(self, problem: Kernelized) -> None:
        self._problem = problem
        self._matrix: KernelMatrix = problem.matrix
        allowed = max(FEWEST_ROWS, math.isqrt(self._matrix.cache.capacity // 8))
        self.most_rows = min(len(self._matrix), allowed)
        # The system provides its pages as they are touched, which is from the front.
        self._memory = np.empty(self.most_rows**2)
        self._values = self._memory[:0].reshape(0, 0)
        self._adopt(np.zeros(0, dtype=np.int64))

    def scores(self, x: Array) -> Array:
        """The members' part of ``K @ x`` at the members, without the ridge."""
        x, ridge = x[self.members], self._problem.ridge
        return self.rows.products(x) - (0.0 if ridge is None else ridge[self.members] * x)

    def exchange(self, entering: Array, slots: Array) -> None:
        """Let these rows in: into the `slots` of others, and the rest at the end."""
        size = len(self.members) + len(entering) - len(slots)
        slots = np.concatenate([slots, np.arange(len(self.members), size)])
        if size > len(self._values):
            self._grow(min(self.most_rows, int(SPARE_ROOM * size)))
        members = np.resize(self.members, size)
        members[slots] = entering
        values, staying = self._values, np.setdiff1d(np.arange(size), slots)
        for left, right, tile in self._matrix.triangle(entering, members[staying]):
            rows, columns = slots[left], np.concatenate([slots, staying])[right]
            copy_block(tile, None, None, values, rows, columns)
            copy_block(tile.T, None, None, values, columns, rows)
        values[slots, slots] = self._matrix.diagonal[entering]
        if self._problem.ridge is not None:
            values[slots, slots] += self._problem.ridge[entering]
        self._adopt(members)

    def _grow(self, room: int) -> None:
        self._matrix.cache.set_aside(8 * room**2)
        m, values = len(self.members), self._memory[: room**2].reshape(room, room)
        for last in range(m, 0, -MOVED_ROWS):
            rows = slice(max(0, last - MOVED_ROWS), last)
            values[rows, :m] = self._values[rows, :m]
        self._values = values

    def _adopt(self, members: Array) -> None:
        problem, m = self._problem, len(members)
        lengths = self._matrix.lengths[members]
        if problem.ridge is not None:
            lengths = np.sqrt(lengths**2 + problem.ridge[members])
        self.members, signs = members, problem.signs[members]
        self.rows = GramRows(self._values[:m, :m], signs, lengths, problem.has_intercept)
