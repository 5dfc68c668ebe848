"""The sets that the framework searches. Each is known to hold a minimiser."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .data.arrays import Array


@dataclass(frozen=True)
class Ball:
    center: Array
    radius: float


@dataclass(frozen=True)
class Simplex:
    dimension: int

    @property
    def center(self) -> Array:
        return np.full(self.dimension, 1 / self.dimension)

    @property
    def radius(self) -> float:
        """A bound on the Euclidean distance from the centre."""
        return 1.0


Domain: TypeAlias = Ball | Simplex
