"""Everything that touches all the rows. A new storage is one subclass of `Rows`."""

from .base import ResultTooLarge, Rows, Side, add_parts
from .block import Block
from .frame import Frame, find_frame
from .memory import MemoryRows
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
