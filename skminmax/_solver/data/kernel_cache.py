"""Kernel columns that were computed, within a cap on their memory."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

import numpy as np

from .arrays import Array

SLABS = 16  # at least so many fit, so that memory can be handed back in parts
SLAB_COLUMNS = 512
VACANT = -1


@dataclass(eq=False)
class Slab:
    """A row of `values` for each slot, with the id of its centre and the time of its last use."""

    values: Array
    ids: Array
    used: Array


@dataclass(eq=False)
class Panel:
    """The kernel values of some centres with one set of `length` rows."""

    length: int
    dtype: type
    slabs: list[Slab] = field(default_factory=list)

    def find(self, ids: Array) -> Iterator[tuple[Slab, Array, Array]]:
        """Each slab that has some of these distinct centres, their slots and their positions."""
        order = np.argsort(ids)
        ordered = ids[order]
        for slab in self.slabs if len(ids) else ():
            at = np.minimum(ordered.searchsorted(slab.ids), len(ids) - 1)
            slots = np.flatnonzero(ordered[at] == slab.ids)
            if len(slots):
                yield slab, slots, order[at[slots]]


class KernelCache:
    """Panels of columns, which the problems of one fit share. The least recently used give way.

    Attributes
    ----------
    capacity : int
        The most bytes of kernel values that may be stored, those of the working set included.
    clock : int
        Counts the products. Columns that the current one uses are never given up for others.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.clock = 0
        self._set_aside = 0
        self._panels: dict[tuple[bytes, type], Panel] = {}

    @property
    def size(self) -> int:
        """The bytes that the columns take up."""
        return sum(slab.values.nbytes for panel in self._panels.values() for slab in panel.slabs)

    def panel(self, ids: Array, dtype: type) -> Panel:
        """The panel of the rows with these ids."""
        return self._panels.setdefault((ids.tobytes(), dtype), Panel(len(ids), dtype))

    def set_aside(self, n_bytes: int) -> None:
        """Leave room for so many bytes that are stored elsewhere."""
        self._set_aside = n_bytes
        self._make_room(0, ())

    def reserve(
        self, panel: Panel, count: int, in_use: Collection[Panel]
    ) -> list[tuple[Slab, Array]]:
        """Vacant slots for up to `count` columns. The panels `in_use` lose no slab for them."""
        missing = count - sum(np.count_nonzero(slab.ids == VACANT) for slab in panel.slabs)
        column = panel.length * np.dtype(panel.dtype).itemsize
        height = min(SLAB_COLUMNS, panel.length, self.capacity // SLABS // column)
        while missing > 0 and height and self._make_room(height * column, in_use):
            blank = np.full(height, VACANT), np.zeros(height, dtype=np.int64)
            panel.slabs.append(Slab(np.empty((height, panel.length), panel.dtype), *blank))
            missing -= height
        if not panel.slabs:
            return []
        ages = np.concatenate([np.where(s.ids == VACANT, -1, s.used) for s in panel.slabs])
        oldest = np.argsort(ages, kind="stable")[:count]
        slabs, slots = np.divmod(oldest[ages[oldest] < self.clock], height)
        reserved = [(panel.slabs[at], slots[slabs == at]) for at in np.unique(slabs)]
        for slab, taken in reserved:
            slab.ids[taken] = VACANT
        return reserved

    def _make_room(self, n_bytes: int, spared: Collection[Panel]) -> bool:
        excess = self.size + self._set_aside + n_bytes - self.capacity
        others = [panel for panel in self._panels.values() if panel not in spared]
        slabs = [(panel, slab) for panel in others for slab in panel.slabs] if excess > 0 else []
        for panel, slab in sorted(slabs, key=lambda pair: pair[1].used.mean()):
            if excess <= 0:
                break
            panel.slabs.remove(slab)
            excess -= slab.values.nbytes
        return excess <= 0
