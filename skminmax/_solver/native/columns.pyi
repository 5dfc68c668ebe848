import numpy as np

_Array = np.ndarray

def sparse_column_squares(
    data: _Array,
    columns: _Array,
    starts: _Array,
    index: _Array | None,
    shift: _Array,
    unit: float,
    weights: _Array,
) -> _Array: ...
