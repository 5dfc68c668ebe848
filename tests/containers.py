"""The same values in every container that a user may bring, and sparse matrices that are broken."""

import numpy as np
import pandas as pd
import polars as pl
import scipy.sparse as sp

FORMATS = ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")


def read_only(values):
    values = values.copy()
    sparse = sp.issparse(values)
    for part in (values.data, values.indices, values.indptr) if sparse else (values,):
        part.flags.writeable = False
    return values


def unaligned(values):
    table = np.zeros(len(values), dtype=[("flag", "u1"), ("row", values.dtype, values.shape[1:])])
    table["row"] = values
    return table["row"]


def strided(values):
    for axis in range(values.ndim):
        values = values.repeat(2, axis)
    return values[(slice(None, None, 2),) * values.ndim]


def typed(dtype):
    return lambda values: values.astype(dtype)


# For arrays of any shape that hold small whole numbers, none negative.
ARRAYS = {
    "list": np.ndarray.tolist,
    "tuple": lambda values: tuple(values.astype(int).tolist()),
    **{
        str(t): typed(t)
        for t in ["i1", "u1", "i2", "u8", "f2", "f4", "g", "O", ">f8", ">f4", ">i4"]
    },
    "fortran": np.asfortranarray,
    "strided": strided,
    "strided-f4": lambda values: strided(values.astype("f4")),
    "reversed": lambda values: np.flip(np.flip(values).copy()),
    "read-only": read_only,
    "unaligned": unaligned,
    "nothing-masked": lambda values: np.ma.masked_array(values, mask=False),
}

VECTORS = {
    **ARRAYS,
    "pandas": lambda values: pd.Series(values, index=np.arange(len(values))[::-1]),
    "pandas-Int8": lambda values: pd.Series(values).astype("Int8"),
    "pandas-Float64": lambda values: pd.array(values, dtype="Float64"),
    "pandas-category": lambda values: pd.Series(values).astype("category"),
    "pandas-sparse": lambda values: pd.Series(pd.arrays.SparseArray(values, fill_value=0)),
    "polars": pl.Series,
    "polars-UInt8": lambda values: pl.Series(values).cast(pl.UInt8),
}


def pandas_frame(*dtypes):
    """The first column holds only 0 and 1."""

    def build(X):
        frame = pd.DataFrame(X, index=np.arange(len(X))[::-1]).add_prefix("x")
        return frame.astype({name: dtypes[min(j, len(dtypes) - 1)] for j, name in enumerate(frame)})

    return build


def polars_frame(*dtypes):
    def build(X):
        types = (dtypes[min(j, len(dtypes) - 1)] for j in range(X.shape[1]))
        return pl.DataFrame({f"x{j}": pl.Series(X[:, j]).cast(t) for j, t in enumerate(types)})

    return build


def with_parts(matrix, **changes):
    """Change the arrays of a matrix behind SciPy's back."""
    for name, change in changes.items():
        setattr(matrix, name, change(getattr(matrix, name)))
    return matrix


def duplicated(format, dtype=float):
    """Each entry in two parts, some of them zero, with the columns in falling order."""

    def build(X):
        if format == "csc":
            return duplicated("csr", dtype)(X.T).T
        n, d = X.shape
        parts = (X, X) if dtype is bool else (X // 2, X - X // 2)
        data = np.hstack([part[:, ::-1] for part in parts]).astype(dtype).ravel()
        columns = np.tile(np.arange(d)[::-1], 2 * n)
        if format == "coo":
            return sp.coo_array((data, (np.arange(n).repeat(2 * d), columns)), shape=X.shape)
        return sp.csr_matrix((data, columns, 2 * d * np.arange(n + 1)), shape=X.shape)

    return build


def falsely_canonical(X):
    matrix = duplicated("csr")(X)
    matrix.has_canonical_format = True
    return matrix


def spare_room(part):
    return np.append(part, [99, 99]).astype(part.dtype)


MATRICES = {
    **ARRAYS,
    "list-of-arrays": list,
    "pandas": pandas_frame(float),
    "pandas-nullable": pandas_frame("boolean", "Int8", "UInt64", "Float32"),
    "pandas-mixed": pandas_frame(bool, "u1", "Int64", object, "f4"),
    "pandas-category": pandas_frame(float, "category"),
    "pandas-sparse": pandas_frame(pd.SparseDtype(float, 0.0)),
    "polars": polars_frame(pl.Float64),
    "polars-mixed": polars_frame(pl.Boolean, pl.Int8, pl.UInt64, pl.Float32),
    **{f"{f}_{k}": getattr(sp, f"{f}_{k}") for f in FORMATS for k in ("array", "matrix")},
    "bsr-blocks": lambda X: sp.bsr_array(X, blocksize=(4, 2)),
    **{f"csr-{t}": lambda X, t=t: sp.csr_array(X.astype(t)) for t in ("i1", "u8", "f4")},
    **{f"{f}-duplicates": duplicated(f) for f in ("csr", "csc", "coo")},
    "csr-duplicates-i1": lambda X: read_only(duplicated("csr", "i1")(X)),
    "csr-falsely-canonical": falsely_canonical,
    "csr-read-only": lambda X: read_only(sp.csr_array(X)),
    "csr-int64": lambda X: with_parts(sp.csr_array(X), indices=typed("i8"), indptr=typed("i8")),
    "csr-odd-indices": lambda X: with_parts(sp.csr_array(X), indices=typed("u8")),
    "csr-odd-parts": lambda X: with_parts(sp.csr_array(X), data=typed(">f8"), indices=strided),
    "csr-spare-room": lambda X: with_parts(sp.csr_array(X), data=spare_room, indices=spare_room),
}

# For matrices of 0 and 1.
BOOLEANS = {
    "bool": typed(bool),
    "pandas-bool": pandas_frame(bool),
    "pandas-boolean": pandas_frame("boolean"),
    "polars-bool": polars_frame(pl.Boolean),
    **{f"{f}-bool": duplicated(f, bool) for f in ("csr", "csc", "coo")},
}


def setting(at, value):
    def change(part):
        part = part.copy()
        part[at] = value
        return part

    return change


def shorter(part):
    return part[:-1]


COMPRESSED_FAULTS = {
    "far": {"indices": setting(-1, 2**30)},
    "negative": {"indices": setting(0, -1)},
    "fractional": {"indices": lambda part: part + 0.5},
    "falling": {"indptr": setting(1, 2**30)},
    "overlong": {"indptr": setting(-1, 2**30)},
    "early": {"indptr": setting(0, -5)},
    "few-runs": {"indptr": shorter},
    "little-data": {"data": shorter},
}
FAULTS = {
    **{(f, k): fault for f in ("csr", "csc", "bsr") for k, fault in COMPRESSED_FAULTS.items()},
    ("csr", "just-outside"): {"indices": lambda part: part + 1},
    ("csr", "nested-data"): {"data": lambda part: part[:, None][:, :0]},
    ("bsr", "empty-blocks"): {"data": lambda part: part[:, :0]},
    ("coo", "far"): {"row": setting(-1, 2**30)},
    ("coo", "negative"): {"col": setting(0, -1)},
    ("coo", "little-data"): {"data": shorter},
    ("lil", "far"): {"rows": lambda rows: setting(0, [j + 99 for j in rows[0]])(rows)},
    ("lil", "little-data"): {"data": setting(0, [])},
    ("lil", "few-runs"): {"rows": shorter, "data": shorter},
    ("dia", "little-data"): {"data": shorter},
    ("dia", "repeated"): {"offsets": np.zeros_like},
}
MALFORMED = {
    f"{f}-{kind}": lambda X, f=f, fault=fault: with_parts(getattr(sp, f"{f}_array")(X), **fault)
    for (f, kind), fault in FAULTS.items()
}
