import numpy as np

_Array = np.ndarray

class FiniteBounds:
    def __init__(self, owners: _Array, signs: _Array, size: int, split: int) -> None: ...
    def quotient_sums(self, top: _Array, bottom: _Array, with_signs: bool) -> _Array: ...
    def completed(
        self, distances: _Array, multipliers: _Array, change: _Array, targets: _Array
    ) -> tuple[_Array, _Array, float, float]: ...
    def products(
        self,
        distances: _Array,
        multipliers: _Array,
        moves: _Array,
        changes: _Array,
        primal: float,
        dual: float,
    ) -> _Array: ...
