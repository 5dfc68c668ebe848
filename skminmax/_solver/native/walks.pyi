from typing import Any

from numpy import ndarray as Array

class Tangents:
    def __init__(self, matrix: Any, offsets: Array) -> None: ...
    @staticmethod
    def of_rounded(rows: Any, offsets: Array, squared_norms: Array) -> Tangents: ...

class Walk:
    steps: int
    samples: int
    batch: int
    offset: float
    squares: float
    distance: float
    displacement: float
    slope: Array
    def point(self) -> Array: ...
    def iterate(self) -> Array: ...
    def watch(self, reference: Array, displacement: float) -> None: ...
    def run(self, draws: Any, steps: int, radius: float, validity: float) -> tuple[Array, int]: ...

class BallWalk(Walk):
    def __init__(
        self,
        start: Array,
        origin: Array,
        fraction: float,
        rate: float,
        bias: Array,
        decay: float | Array,
        radius: float,
        batch: int = 1,
    ) -> None: ...

class SparseBallWalk(Walk):
    def __init__(
        self,
        start: Array,
        origin: Array,
        fraction: float,
        rate: float,
        bias: Array,
        decay: float | Array,
        radius: float,
    ) -> None: ...

class SimplexWalk(Walk):
    def __init__(
        self,
        start: Array,
        origin: Array,
        fraction: float,
        rate: float,
        bias: Array,
        decay: float,
        least: float,
        batch: int = 1,
    ) -> None: ...
    def log_sum(self) -> Array: ...
