import numpy as np

_Array = np.ndarray
_Index = np.ndarray | None

def thread_count(entries: int) -> int: ...
def limit_threads(count: int) -> int: ...
def sums(
    X: _Array, index: _Index, shift: _Array, factor: _Array, square: bool, out: _Array
) -> None: ...
def gather(X: _Array, index: _Index, shift: _Array, units: _Array, out: _Array) -> None: ...
def combine(X: _Array, index: _Index, shift: _Array, weights: _Array) -> _Array: ...
def moments(X: _Array, index: _Index, shift: _Array, units: _Array, others: _Array) -> _Array: ...
def extents(X: _Array, index: _Array, out: _Array) -> None: ...
def sparse_products(
    data: _Array,
    columns: _Array,
    starts: _Array,
    index: _Index,
    shift: _Array | None,
    factor: _Array,
    out: _Array,
) -> None: ...
def sparse_distances(
    data: _Array,
    columns: _Array,
    starts: _Array,
    index: _Index,
    center: _Array,
    squares: _Array,
    unit: float,
    out: _Array,
) -> None: ...
def sparse_combine(
    data: _Array, columns: _Array, starts: _Array, index: _Index, shift: _Array, weights: _Array
) -> _Array: ...
def class_shortfalls(scores: _Array, signs: _Array, intercept: float) -> tuple[float, float]: ...
def absolute_residuals(
    scores: _Array, targets: _Array, shift: float, level: float, factors: _Array | None
) -> None: ...
