"""The rows farthest from a centre that moves, without reading those that cannot be."""

import math
from functools import partial

import numpy as np

from .arrays import Array, norm
from .block import Block
from .in_memory import MemoryRows
from .rows import Rows
from .worst import Worst, find_worst

SAFETY = 1e-9  # relative, and far above the rounding of a distance
LONG_ROWS = 32  # the distance of a shorter row is not worth keeping
MOST_ROWS = 2**22  # whose distances are kept
LARGEST_SHARE = 0.6  # of the rows, past which a whole pass is as quick


class Farthest:
    """No row's distance grows by more than the centre has moved since the last whole pass.

    That pass's worst rows often settle the next search alone. For long rows in memory it also
    leaves every distance, so that a search reads only the rows that may have caught up.
    """

    def __init__(self, rows: Rows, unit: float) -> None:
        self._rows, self._unit = rows, unit
        self._last: tuple[Array, Worst] | None = None
        self._squares: list[Array] = []
        keeps_all = rows.n_features >= LONG_ROWS and rows.n_rows <= MOST_ROWS
        self._whole = rows.in_memory() if keeps_all else None

    def find(self, center: Array, count: int) -> tuple[float, Block]:
        """The largest squared distance in the unit, and some far rows, the farthest among them."""
        if self._last is not None and (found := self._among_few(*self._last, center, count)):
            return found
        squares: list[Array] = []
        log = None if self._whole is None else squares
        worst = find_worst(self._rows, partial(_squares, center, self._unit, log), count)
        if count > 1 and worst.rest >= 0:
            self._last, self._squares = (center, worst), squares
        return float(worst.values.max()), worst.block

    def _among_few(
        self, last: Array, worst: Worst, center: Array, count: int
    ) -> tuple[float, Block] | None:
        square = float(worst.block.squared_distances(center, self._unit).max())
        if worst.block.index is not None:  # else they are copies, and the data is not read
            self._rows.read(worst.block)
        reach = math.sqrt(square) * (1 - SAFETY) - norm(center - last) * self._unit
        if not 0 < reach < math.inf:
            return None
        if worst.rest < reach * reach:
            return square, worst.block
        if self._whole is None:
            return None
        rivals = np.flatnonzero(np.concatenate(self._squares) >= reach * reach)
        if len(rivals) > LARGEST_SHARE * self._rows.n_rows:
            return None
        some = MemoryRows(self._rows.read(self._whole.select(rivals)))
        worst = find_worst(some, partial(_squares, center, self._unit, None), count)
        return float(worst.values.max()), worst.block


def _squares(
    center: Array, unit: float, log: list[Array] | None, block: Block
) -> tuple[Array, Array]:
    squares = block.squared_distances(center, unit)
    if log is not None:
        log.append(squares)
    return squares, np.zeros(0)
