"""Rows in one address space: arrays, CSR matrices and memory maps."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import reduce

import numpy as np

from .arrays import Array, stack_rows
from .block import Block
from .polling import poll
from .rows import Relabel, Rows, T, sample_block
from .sparsity import is_sparse, without_zeros

# A block's values stay in cache, its copies stay small, and Ctrl-C is seen between blocks.
BLOCK_ROWS = 2**17
BLOCK_ENTRIES = 2**23
SORTED_ROWS = 2**20  # at a time into classes, which takes an index for each

LARGEST_COMPRESSED = 2**25  # entries. A sparse copy of more could break a memory map's promise.


class MemoryRows(Rows):
    """The rows of one block, read in runs and never copied whole.

    A dense `X` of another type than float32 and float64 is converted run by run, which lets a
    memory map of any real type stream.
    """

    def __init__(self, block: Block) -> None:
        self._block = block
        self.n_rows, self.n_features = len(block), block.X.shape[1]
        width = block.X.nnz // max(1, block.X.shape[0]) if block.sparse else self.n_features
        self._run = max(1, min(BLOCK_ROWS, BLOCK_ENTRIES // max(1, width)))

    def runs(self) -> Iterator[Block]:
        """Consecutive blocks that the compiled loops can read."""
        return map(readable, self._block.split(self._run))

    def reduce(self, task: Callable[[Block], T], merge: Callable[[T, T], T]) -> T:
        self.count_reads(self.n_rows)
        runs = self.runs()
        result = task(next(runs))
        for run in runs:
            poll()
            result = merge(result, task(run))
        return result

    def reduce_side(self, task: Callable[[Block], T], merge: Callable[[T, T], T]) -> T:
        return reduce(merge, map(task, self._block.split(BLOCK_ROWS)))

    def derive(self, relabel: Relabel) -> MemoryRows:
        return MemoryRows(relabelled(self._block, relabel))

    def sample(self, count: int, by: str | None = None) -> Block:
        block = self._block
        if by is not None and len(block) > SORTED_ROWS:
            block = Block.join([sample_block(run, count, by) for run in block.split(SORTED_ROWS)])
        return self.read(readable(sample_block(block, count, by)))

    def side_at(self, name: str, ids: Array) -> Array:
        block = self._block
        if block.index is None and isinstance(block.origin, int):
            return block.side[name][ids - block.origin]
        return block.side[name][np.searchsorted(block.ids, ids)]

    def in_memory(self) -> Block | None:
        return self._block if is_readable(self._block) else None


def compressed_rows(rows: Rows) -> Rows:
    """Dense rows that are mostly zeros in a sparse format, for a method of many passes."""
    block = rows.in_memory()
    if block is None or block.sparse or rows.n_rows * rows.n_features > LARGEST_COMPRESSED:
        return rows
    if not is_sparse(block.X):
        return rows
    runs = block.split(1 + BLOCK_ENTRIES // 8 // rows.n_features)
    parts = [without_zeros(run.detach().X) for run in runs]
    sparse = MemoryRows(Block(stack_rows(parts), None, block.ids, block.side))
    sparse.rows_read = rows.rows_read + rows.n_rows
    return sparse


def relabelled(block: Block, relabel: Relabel) -> Block:
    """`Rows.derive` of one block."""
    keep, side = relabel(block.side)
    block = Block(block.X, block.index, block.origin, side)
    return block if keep is None or keep.all() else block.select(np.flatnonzero(keep))


def is_readable(block: Block) -> bool:
    X = block.X
    return block.sparse or (X.dtype in (np.float64, np.float32) and X.flags.aligned)


def readable(block: Block) -> Block:
    """The block in a form that the compiled loops can read."""
    if is_readable(block):
        return block
    block = block.detach()
    return Block(np.array(block.X, dtype=np.float64), None, block.origin, block.side)
