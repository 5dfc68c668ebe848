"""Products with about six more digits than float64 gives, for sums whose terms nearly cancel.

Each factor is split into a leading part so short that BLAS multiplies those without error, and the
rest (Ozaki, Ogita, Oishi and Rump, Numerical Algorithms 59, 2012).
"""

import numpy as np

from .arrays import Array, to_dense
from .block import Block
from .polling import poll

RUN_ENTRIES = 2**15  # rows are split in runs that stay in cache
FEWEST_ROWS = 64  # in a run, or the work on the other factor would dominate


def extended_products(block: Block, shift: Array, unit: float, table: Array) -> Array:
    """``[(rows - shift) * unit, 1] @ table``, with errors of about 1e-22 of the largest terms."""
    parts = [np.zeros((0, table.shape[1]))]
    for run in block.split(max(RUN_ENTRIES // len(table), FEWEST_ROWS)):
        poll()
        rows = to_dense(run.matrix())
        high, low = np.ones((len(run), len(table))), np.zeros((len(run), len(table)))
        # Knuth's sum: the difference, and what its rounding lost.
        difference = rows - shift
        taken = difference - rows
        high[:, :-1] = difference * unit
        low[:, :-1] = ((rows - (difference - taken)) - (shift + taken)) * unit
        parts.append(_product(high, low, table))
    return np.concatenate(parts)


def leading_bits(terms: int) -> int:
    """The bits of a leading part, and so those that a sum of this many products gains."""
    return (52 - terms.bit_length()) // 2


def _product(high: Array, low: Array, table: Array) -> Array:
    """``(high + low) @ table``"""
    sizes = np.abs(high).max(axis=0)
    units = _power_of_two_above(sizes)
    high, low, table = high / units, low / units, table * (units * (sizes > 0))[:, None]
    bits = leading_bits(len(table))
    rows, columns = _leading(high, bits, axis=1), _leading(table, bits, axis=0)
    return rows @ columns + (rows @ (table - columns) + (high - rows + low) @ table)


def _leading(matrix: Array, bits: int, axis: int) -> Array:
    """The entries, rounded to so many bits of the largest along `axis`."""
    largest = np.abs(matrix).max(axis=axis, keepdims=True)
    grid = np.ldexp(_power_of_two_above(largest), -bits)
    return np.rint(matrix / grid) * grid


def _power_of_two_above(sizes: Array) -> Array:
    return np.ldexp(1.0, np.clip(np.frexp(sizes)[1], -990, 1023))
