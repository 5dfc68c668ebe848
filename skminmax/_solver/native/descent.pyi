import numpy as np

_Array = np.ndarray

class Descent:
    def __init__(
        self,
        offsets: _Array,
        groups: _Array,
        steps: _Array,
        penalty: float,
        weights: _Array,
        point: _Array,
        levels: _Array,
        caps: _Array | None = None,
        excesses: _Array | None = None,
    ) -> None: ...
    def dense_sweep(self, order: _Array, A: _Array) -> float: ...
    def sparse_sweep(
        self, order: _Array, data: _Array, columns: _Array, starts: _Array
    ) -> float: ...
