"""`bounds` and `constraints`, in the forms that SciPy takes, checked and made into one type."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint

from .._solver.constraints import Constraints
from .._solver.data.arrays import Array, Matrix, stack_rows


def read_constraints(
    bounds: Any, constraints: Any, n: int, *, pairs: bool = False, intercept: bool = False
) -> Constraints:
    """The constraints on `n` variables. No array of the result is one of the caller's.

    With `intercept`, the result has one more variable. It has no bounds, and a constraint may
    leave out its column. For `pairs`, see `read_bounds`.
    """
    lower, upper = read_bounds(bounds, n, pairs=pairs)
    if intercept:
        lower, upper = np.append(lower, -np.inf), np.append(upper, np.inf)
    if isinstance(constraints, list | tuple):
        named = [(f"constraints[{index}]", item) for index, item in enumerate(constraints)]
    else:
        named = [] if constraints is None else [("constraints", constraints)]
    if not named:
        return Constraints(lower, upper, np.zeros((0, len(lower))), np.zeros(0), np.zeros(0))
    matrices, lows, highs = zip(*(_read_rows(*item, n, intercept) for item in named), strict=True)
    counts = tuple(map(len, lows)) if isinstance(constraints, list | tuple) else ()
    sides = np.concatenate(lows), np.concatenate(highs)
    return Constraints(lower, upper, stack_rows(matrices), *sides, counts)


def read_bounds(bounds: Any, n: int, *, pairs: bool = False) -> tuple[Array, Array]:
    """The lower and upper bounds of `n` variables. None is no bound, and a scalar holds for all.

    With `pairs`, a sequence of (low, high) pairs is taken too. For two variables that has the
    shape of (lower, upper), which is then only read into a tuple of lists or arrays.
    """
    sides: list[Any]
    if bounds is None:
        sides = [None, None]
    elif isinstance(bounds, Bounds):
        sides = [bounds.lb, bounds.ub]
    elif pairs and _is_pairs(bounds, n):
        sides = [[pair[side] for pair in bounds] for side in (0, 1)]
    elif _length(bounds) == 2:
        sides = list(bounds)
    else:
        also = f", or a (low, high) pair for each of the {n} variables" if pairs else ""
        length = _length(bounds)
        got = repr(bounds) if length is None else f"a sequence of length {length}"
        raise ValueError(
            f"bounds must be a scipy.optimize.Bounds or a pair (lower, upper){also}, got {got}."
        )
    return _read_sides("bounds", "variable", sides, n)


def _length(value: Any) -> int | None:
    is_sequence = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    return value.shape[0] if sp.issparse(value) else len(value) if is_sequence else None


def _is_pairs(bounds: Any, n: int) -> bool:
    if _length(bounds) not in (1, n) or any(_length(pair) != 2 for pair in bounds):
        return False
    return len(bounds) != 2 or not isinstance(bounds, tuple) or isinstance(bounds[0], tuple)


def _read_rows(name: str, constraint: Any, n: int, intercept: bool) -> tuple[Matrix, Array, Array]:
    if not isinstance(constraint, LinearConstraint):
        raise ValueError(
            f"{name} must be a scipy.optimize.LinearConstraint"
            f"{' or a list of them' * (name == 'constraints')}, got {type(constraint).__name__}. "
            "For A @ x <= b, write LinearConstraint(A, ub=b)."
        )
    A = constraint.A
    if A.dtype.kind not in "biuf":
        raise ValueError(f"The matrix of {name} must be real, got type {A.dtype}.")
    if A.ndim != 2 or A.shape[1] not in (n, n + intercept):
        columns = "feature, and may have one more for the intercept" if intercept else "variable"
        raise ValueError(
            f"The matrix of {name} needs {n} columns, one for each {columns}. It has shape "
            f"{A.shape}."
        )
    if sp.issparse(A):
        A = sp.csr_array(A, dtype=np.float64, copy=True)
        A.sum_duplicates()
        A.resize((A.shape[0], n + intercept))
    else:
        A = np.pad(np.asarray(A, dtype=np.float64), [(0, 0), (0, n + intercept - A.shape[1])])
    if not np.isfinite(A.data if sp.issparse(A) else A).all():
        raise ValueError(f"The matrix of {name} contains NaN or infinity.")
    return A, *_read_sides(name, "row", [constraint.lb, constraint.ub], A.shape[0])


def _read_sides(name: str, entry: str, sides: list[Any], n: int) -> tuple[Array, Array]:
    lower = _read_side(f"The lower side of {name}", entry, sides[0], n, -np.inf)
    upper = _read_side(f"The upper side of {name}", entry, sides[1], n, np.inf)
    wrong = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if wrong.any():
        at = wrong.argmax()
        cause = "is above its" if lower[at] > upper[at] else "leaves no finite value up to its"
        raise ValueError(
            f"In {name}, the lower bound {lower[at]} of {entry} {at} {cause} upper bound "
            f"{upper[at]}."
        )
    return lower, upper


def _read_side(name: str, entry: str, side: Any, n: int, missing: float) -> Array:
    if np.ma.is_masked(side):
        raise ValueError(f"{name} has masked entries. Write {missing} for no bound.")
    try:
        values = np.asarray(side)
        if values.dtype == object:
            filled = [missing if value is None else value for value in values.ravel()]
            values = np.array(filled, dtype=np.float64).reshape(values.shape)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None
    if values.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, got type {values.dtype}.")
    if values.shape not in ((), (1,), (n,)):
        raise ValueError(
            f"{name} must be one number, or {n} with one for each {entry}. It has shape "
            f"{values.shape}."
        )
    if np.isnan(values).any():
        raise ValueError(f"{name} contains NaN. Write {missing} for no bound.")
    return np.broadcast_to(values, n).astype(np.float64)
