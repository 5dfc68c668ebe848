"""The shift and scale that bring data to the origin at about unit size, found from a sample.

Passes apply them on the fly. Nor is there a pass for validation: NaN or infinity in a row makes
its value non-finite in any pass, and `reject_non_finite` then names the cause.
"""

from dataclasses import dataclass
from functools import partial
from typing import NoReturn

import numpy as np

from .arrays import Array, unit_for
from .block import Block
from .rows import Rows, sample_block

SAMPLE_ROWS = 128
FAR = 1000  # times the typical distance of a row from the others


@dataclass(frozen=True)
class Frame:
    """The solver sees the row x as ``(x - shift) * unit``, where `unit` is a power of two."""

    shift: Array
    unit: float


def find_frame(rows: Rows, sample: Block, *, center: bool = True) -> Frame:
    """A frame for `rows`, given a sample of them. Without `center`, the shift is zero."""
    sample = sample_block(sample, SAMPLE_ROWS)
    shift = np.zeros(rows.n_features)
    if center and not sample.sparse:
        shift, extent = _middle(sample)
    else:
        extent = _extent(shift, sample)
    if center and sample.sparse:
        full = _full_columns(sample)
        if full.any() and len(sample) < rows.n_rows:
            full = rows.reduce(_full_columns, np.logical_and)
        if full.any():
            shift[full] = _middle(Block(sample.matrix()[:, np.flatnonzero(full)].toarray()))[0]
            extent = _extent(shift, sample)
    if extent == 0 and len(sample) < rows.n_rows:
        extent = rows.reduce(partial(_extent, shift), max)
    return Frame(shift, unit_for(extent))


def reject_non_finite(block: Block) -> NoReturn:
    """Say why a pass over this block gave a value that is not finite."""
    values = block.matrix()
    values = values.data if block.sparse else values
    if np.isnan(values).any():
        raise ValueError("Input contains NaN. Drop or impute the missing values first.")
    if np.isinf(values).any():
        raise ValueError("Input contains infinity.")
    raise ValueError(
        "Input spans too many orders of magnitude: its largest rows overflow float64 at the "
        "scale of its typical rows. Drop or clip the extreme rows."
    )


def _middle(block: Block) -> tuple[Array, float]:
    """The mean of dense rows, exact in a constant column, and about how far entries are from it.

    Far rows are left out of the mean, since a shift towards them would cost the others digits.
    """
    few = block.select(np.arange(0, len(block), 1 + len(block) // 6)).matrix()
    anchor = np.sort(few, axis=0)[len(few) // 2]
    values = block.matrix(anchor)
    distances = np.abs(values, out=values).max(axis=1)
    if not np.isfinite(distances).all():
        reject_non_finite(block)
    near = distances / FAR <= (np.sort(distances)[len(block) // 2] or np.inf)
    return anchor + block.combine(near / np.count_nonzero(near), anchor), float(distances.max())


def _full_columns(block: Block) -> Array:
    """Only columns that every row stores can lie far from the origin, and only they can shift."""
    return np.bincount(block.matrix().indices, minlength=block.X.shape[1]) == len(block)


def _extent(shift: Array, block: Block) -> float:
    with np.errstate(over="ignore"):
        values = block.matrix(shift)
    extent = float(np.abs(values.data if block.sparse else values).max(initial=0.0))
    if not np.isfinite(extent):
        reject_non_finite(block)
    return extent
