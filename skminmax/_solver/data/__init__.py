"""Everything that touches all the rows. A new storage is one subclass of `Rows`."""

from .block import Block
from .frame import Frame, find_frame
from .in_memory import MemoryRows
from .rows import ResultTooLarge, Rows, Side, add_parts
from .worst import Worst, find_worst

__all__ = [
    "Block",
    "Frame",
    "MemoryRows",
    "ResultTooLarge",
    "Rows",
    "Side",
    "Worst",
    "add_parts",
    "find_frame",
    "find_worst",
]
