import numpy as np

_Array = np.ndarray

def gather_sparse(
    data: _Array,
    columns: _Array,
    starts: _Array,
    index: _Array,
    shift: _Array,
    units: _Array,
    last: _Array | None,
) -> tuple[_Array, _Array, _Array]: ...
