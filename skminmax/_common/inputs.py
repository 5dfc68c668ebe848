"""From the user's containers to arrays that the solver can read, with as few copies as may be.

Nothing here reads a dense X. Its NaNs and infinities show in the solver's first pass.
"""

import datetime
import mmap
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils import check_array

from .._solver.data.arrays import FLOATS, Array, Matrix
from .._solver.native.passes import column_order

OUT_OF_RANGE = "The sparse matrix {} is malformed: an index is out of range."
TIMES = (np.datetime64, np.timedelta64, datetime.date, datetime.time, datetime.timedelta)


def is_dask(value: Any) -> bool:
    """Whether this is a lazy Dask collection, told without importing Dask."""
    if not hasattr(type(value), "__dask_graph__"):
        return False
    # Containers such as those of xarray have the method whether they are lazy or not.
    return type(value).__module__.startswith("dask") or value.__dask_graph__() is not None


def computed(values: Any) -> Any:
    """For values that go with an X in this process, and so fit in it as well."""
    if not is_dask(values):
        return values
    from .dask_frames import UNPAIRED, shuffles

    if shuffles(values):
        raise ValueError(UNPAIRED)
    return values.compute()


def is_pydata_sparse(value: Any) -> bool:
    """Whether this is an array of the package `sparse`, which Dask uses for sparse chunks."""
    return type(value).__module__.startswith("sparse.")


def as_matrix(X: Any, name: str = "X", estimator: Any = None) -> Matrix:
    """A 2-D float array, a memory map of any real type, or a CSR matrix in canonical form."""
    is_plain = type(X) is np.ndarray and X.dtype in FLOATS and X.flags.aligned
    if (is_plain or _is_real_memory_map(X)) and X.ndim == 2 and X.size:
        return np.asarray(X)
    refuse_dask(X, name)
    refuse_masked(X, name)
    refuse_times(X, name)
    if is_pydata_sparse(X):
        X = X.asformat("coo").tocsr() if X.ndim == 2 else X.todense()
    if sp.issparse(X) and X.ndim == 2:
        _check_structure(X, name)
        X = _canonical(X, name)
        if X.dtype in FLOATS and all(X.shape):
            return X
    matrix = check_array(
        X,
        accept_sparse="csr",
        dtype=FLOATS,
        ensure_all_finite=False,
        estimator=estimator,
        input_name=name,
    )
    if not sp.issparse(matrix):
        return np.require(matrix, requirements="A")
    return matrix if matrix is X else _canonical(matrix, name)


def as_column(values: Any, name: str, n_rows: int) -> Array:
    """One finite float64 for each row, from as many values or from one."""
    refuse_dask(values, name)
    refuse_masked(values, name)
    if isinstance(values, int | float | np.number):
        values = np.full(n_rows, values)
    values = _as_finite_floats(values, name)
    if values.shape != (n_rows,):
        raise ValueError(f"{name} has shape {values.shape}, expected ({n_rows},): one per sample.")
    return np.ascontiguousarray(values)


def as_targets(y: Any, n_rows: int) -> Array:
    """One finite float64 for each row, or a row of them."""
    refuse_masked(y, "y")
    y = _as_finite_floats(y, "y")
    check_length("y", y, n_rows)
    return y


def as_weights(sample_weight: Any, n_rows: int) -> Array:
    weights = as_column(sample_weight, "sample_weight", n_rows)
    if weights.min() < 0:
        raise ValueError("sample_weight must not have negative values.")
    return weights


def check_length(name: str, values: Array, n_rows: int) -> None:
    if len(values) != n_rows:
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {n_rows} and {name} has {len(values)}."
        )


def refuse_masked(values: Any, name: str) -> None:
    """A conversion would drop the mask, and show what lies under it."""
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise ValueError(f"Input {name} has masked entries. Drop or impute them first.")


def refuse_times(values: Any, name: str) -> None:
    """As numbers they would have a unit that nobody chose, and a missing one would be -2^63."""
    if _holds_times(values):
        raise ValueError(
            f"Input {name} holds dates or durations. Convert them to numbers first, in a unit "
            "of your choice."
        )


def refuse_dask(value: Any, name: str) -> None:
    if is_dask(value):
        raise TypeError(
            f"{name} is a Dask collection, and this function cannot run distributed: only the "
            f"estimators can. If it fits in memory, pass {name}.compute()."
        )


def _as_finite_floats(values: Any, name: str) -> Array:
    is_plain = type(values) is np.ndarray and values.dtype == np.float64 and values.ndim == 1
    with np.errstate(over="ignore", invalid="ignore"):
        is_valid = is_plain and len(values) and np.isfinite(values.sum())
    if not is_valid:
        refuse_times(values, name)
        values = check_array(values, ensure_2d=False, dtype=np.float64, input_name=name)
    return np.require(values, requirements="A")


def _holds_times(values: Any) -> bool:
    if hasattr(values, "column_names"):  # an Arrow table
        return any(map(_is_time, values.schema.types))
    if hasattr(values, "columns") and hasattr(values, "dtypes"):  # a data frame
        dtypes = list(values.dtypes)
        mixed = [at for at, dtype in enumerate(dtypes) if _is_object(dtype)]
        return any(map(_is_time, set(dtypes))) or any(
            _holds_times(values.iloc[:, at]) for at in mixed
        )
    if isinstance(values, list | tuple | np.generic):
        with suppress(ValueError):  # ragged rows are refused later, by name
            values = np.asarray(values)
    dtype = getattr(values, "dtype", getattr(values, "type", None))
    if _is_object(dtype):
        return any(issubclass(kind, TIMES) for kind in set(map(type, np.asarray(values).flat)))
    return _is_time(dtype)


def _is_object(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind == "O"


def _is_time(dtype: Any) -> bool:
    """For the types of NumPy, pandas, Polars and Arrow, and for their categorical forms."""
    dtype = getattr(dtype, "pyarrow_dtype", dtype)
    if type(dtype).__module__.startswith("pyarrow"):
        from pyarrow.types import is_temporal

        return is_temporal(getattr(dtype, "value_type", dtype))
    if hasattr(dtype, "is_temporal"):
        return dtype.is_temporal()
    if getattr(dtype, "categories", None) is not None:
        return _holds_times(dtype.categories)
    return getattr(dtype, "kind", "") in ("m", "M") or hasattr(dtype, "freq")


def _is_real_memory_map(X: Any) -> bool:
    """A plain view of a map counts too, which is what `np.asarray` makes of one."""
    if type(X) not in (np.ndarray, np.memmap) or X.dtype.kind not in "biuf":
        return False
    while isinstance(X, np.ndarray):
        X = X.base
    return isinstance(X.obj if isinstance(X, memoryview) else X, mmap.mmap)


def _canonical(X: Any, name: str) -> Matrix:
    """CSR with sorted entries, whose duplicates are summed in their own type as `toarray` does."""
    X = X.tocsr()
    fits_int32 = all(np.can_cast(part.dtype, np.int32) for part in (X.indices, X.indptr))
    index_type, stored = np.int32 if fits_int32 else np.int64, X.indptr[-1]
    data = np.require(X.data[:stored], X.dtype.newbyteorder("="), ["C", "A"])
    indices = np.require(X.indices[:stored], index_type, ["C", "A"])
    starts = np.require(X.indptr, index_type, ["C", "A"])
    # A new matrix, since SciPy caches what it finds out about the order of the entries.
    matrix = sp.csr_array((data, indices, starts), shape=X.shape)
    in_range, is_canonical = column_order(matrix.indices, matrix.indptr, X.shape[1])
    if not in_range:
        raise ValueError(OUT_OF_RANGE.format(name))
    if is_canonical:
        matrix.has_canonical_format = True
    else:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def _check_structure(X: Any, name: str) -> None:
    """SciPy trusts the indices of a matrix that was built from its parts, and so do our loops."""
    ranges = _index_ranges(X)
    if ranges is None:
        raise ValueError(f"The sparse matrix {name} is malformed: its index arrays do not fit it.")
    for indices, size in ranges:
        if len(indices) and not (indices.min() >= 0 and indices.max() < size):
            raise ValueError(OUT_OF_RANGE.format(name))


def _index_ranges(X: Any) -> list[tuple[Array, int]] | None:
    """Each array of indices with its limit, or None if the matrix's parts do not fit together."""
    if X.format == "coo":
        sound = _are_indices(X.row, X.col) and X.row.shape == X.col.shape == X.data.shape
        return [(X.row, X.shape[0]), (X.col, X.shape[1])] if sound else None
    if X.format == "lil":
        lengths = [*map(len, X.rows)]
        sound = len(lengths) == X.shape[0] and lengths == [*map(len, X.data)]
        return [(np.array([*chain.from_iterable(X.rows)]), X.shape[1])] if sound else None
    if X.format == "dia":
        sound = _are_indices(X.offsets) and X.data.shape[:-1] == X.offsets.shape
        return [] if sound and len(np.unique(X.offsets)) == len(X.offsets) else None
    if X.format not in ("csr", "csc", "bsr"):
        return []
    if not _are_indices(X.indices, X.indptr) or X.data.ndim != (3 if X.format == "bsr" else 1):
        return None
    shape, rest = np.divmod(X.shape, np.maximum(X.data.shape[1:] or 1, 1))
    runs, width = shape[::-1] if X.format == "csc" else shape
    starts = X.indptr
    sound = len(starts) == runs + 1 and starts[0] == 0 and (starts[1:] >= starts[:-1]).all()
    sound = sound and starts[-1] <= len(X.indices) == len(X.data)
    sound = sound and all(X.data.shape[1:]) and not rest.any()
    if X.format == "csr":  # whose indices `_canonical` checks, in a pass that it makes anyway
        return [] if sound else None
    return [(X.indices[: starts[-1]], width)] if sound else None


def _are_indices(*arrays: Array) -> bool:
    return all(array.ndim == 1 and array.dtype.kind in "iu" for array in arrays)
