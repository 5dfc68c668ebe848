from typing import Any

from ..data.arrays import Array, Matrix

class Tangents:
    def __init__(self, matrix: Matrix, offsets: Array) -> None: ...

class Walk:
    steps: int
    offset: float
    squares: float
    distance: float
    drift: float
    slope: Array
    def point(self) -> Array: ...
    def iterate(self) -> Array: ...
    def watch(self, reference: Array, drift: float) -> None: ...
    def run(self, draws: Any, steps: int, radius: float, leash: float) -> tuple[Array, int]: ...

class BallWalk(Walk):
    def __init__(
        self,
        start: Array,
        origin: Array,
        fraction: float,
        rate: float,
        pull: Array,
        decay: float | Array,
        radius: float,
    ) -> None: ...

class SparseBallWalk(BallWalk): ...

class SimplexWalk(Walk):
    def __init__(
        self,
        start: Array,
        origin: Array,
        fraction: float,
        rate: float,
        pull: Array,
        decay: float,
        least: float,
    ) -> None: ...
    def log_sum(self) -> Array: ...
