"""The shift and scale that bring data to the origin at about unit size, found from a sample.

Passes apply them on the fly. Nor is there a pass for validation: NaN or infinity in a row makes
its value non-finite in any pass, and `reject_non_finite` then names the cause.
"""

from dataclasses import dataclass
from functools import partial
from typing import NoReturn

import numpy as np

from ..arrays import Array, unit_for
from .base import Rows, sample_block
from .block import Block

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
    values = sample.matrix()
    stored = values.data if sample.sparse else values
    if not np.isfinite(stored).all():
        reject_non_finite(sample)
    shift = np.zeros(rows.n_features)
    if center and sample.sparse:
        full = _full_columns(sample)
        if full.any() and len(sample) < rows.n_rows:
            full = rows.reduce(_full_columns, np.logical_and)
        shift[full] = _middle(values[:, np.flatnonzero(full)].toarray())
    elif center:
        shift = _middle(values)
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


def _middle(values: Array) -> Array:
    """The mean row, held within each column's range so that a constant column shifts to 0.

    Far rows are left out of it, since a shift towards them would cost the others their digits.
    """
    few = values[:: 1 + len(values) // 6]
    with np.errstate(over="ignore"):
        distances = np.abs(values - np.sort(few, axis=0)[len(few) // 2]).max(axis=1, initial=0.0)
    typical = np.sort(distances)[len(values) // 2]
    if 0 < typical < distances.max() / FAR:
        values = values[distances / FAR <= typical]
    mean = (values / len(values)).sum(axis=0)
    return np.clip(mean, values.min(axis=0), values.max(axis=0))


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
