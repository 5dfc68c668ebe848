"""The arguments of `inscribed_ball`, checked, as one list of inequalities and one of equalities."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds

from .._common.constraints import read_bounds
from .._common.inputs import as_column, as_matrix, refuse_dask, refuse_masked
from .._solver.data.arrays import Array, Matrix, stack_rows, to_dense
from .._solver.data.memory import require_memory
from .._solver.data.sparsity import compressed
from .._solver.problems.planes import Planes


@dataclass(frozen=True)
class Polyhedron:
    """``A @ x <= b`` and ``A_eq @ x == b_eq``.

    The last rows of `A` are the finite bounds: ``signs * x[variables] <= b``. Those of `A_eq` are
    the variables that are `fixed`.
    """

    A: Matrix
    b: Array
    A_eq: Matrix
    b_eq: Array
    lower: Array
    upper: Array
    variables: Array
    signs: Array
    fixed: Array

    @classmethod
    def read(cls, A: Any, b: Any, A_eq: Any, b_eq: Any, bounds: Any) -> Polyhedron:
        A, b = _read_rows(A, b, "A", "b")
        A_eq, b_eq = _read_rows(A_eq, b_eq, "A_eq", "b_eq")
        if A is not None and A_eq is not None and A.shape[1] != A_eq.shape[1]:
            raise ValueError(f"A has {A.shape[1]} columns, but A_eq has {A_eq.shape[1]}.")
        given = A_eq if A is None else A
        d = _count_variables(bounds) if given is None else given.shape[1]
        # A tuple of two pairs is a pair for each variable, as in `linprog`.
        is_pairs = isinstance(bounds, tuple) and len(bounds) == d == 2 and np.ndim(bounds[0]) == 1
        lower, upper = read_bounds(list(bounds) if is_pairs else bounds, d, pairs=True)
        fixed = np.flatnonzero(lower == upper)
        above = np.flatnonzero((upper < np.inf) & (lower < upper))
        below = np.flatnonzero((lower > -np.inf) & (lower < upper))
        variables, signs = np.append(above, below), np.repeat([1.0, -1.0], [len(above), len(below)])
        A, b = _with_units(A, variables, signs, d), np.concatenate([b, upper[above], -lower[below]])
        A_eq, b_eq = _with_units(A_eq, fixed, np.ones(len(fixed)), d), np.append(b_eq, lower[fixed])
        return cls(A, b, A_eq, b_eq, lower, upper, variables, signs, fixed)

    @property
    def n_rows(self) -> int:
        """Of the caller's `A`."""
        return len(self.b) - len(self.variables)

    def planes(self, tight: Array, member: Array | None) -> Planes:
        """The polyhedron with the rows in `tight` as equalities, after the others."""
        if not len(tight):
            return Planes(self.A, self.b, self.A_eq, self.b_eq, member)
        A_eq, b_eq = stack_rows([self.A_eq, self.A[tight]]), np.append(self.b_eq, self.b[tight])
        b = self.b.copy()
        b[tight] = np.inf
        return Planes(self.A, b, A_eq, b_eq, member)

    def multipliers(self, weights: Array, equality_weights: Array) -> dict[str, Array]:
        """The weights of all rows, as those of the caller's three kinds of constraints."""
        k, d = len(self.b_eq) - len(self.fixed), len(self.lower)
        # A ball can touch both bounds of a variable, so each has a weight of its own.
        on_bounds = np.zeros((d, 2))
        on_bounds[self.variables, (self.signs > 0).astype(int)] = weights[self.n_rows :]
        on_bounds[self.fixed] = np.maximum(np.outer(equality_weights[k:], [-1, 1]), 0.0)
        return {
            "weights": weights[: self.n_rows],
            "equality_weights": equality_weights[:k],
            "bound_weights": on_bounds,
        }


def _read_rows(A: Any, b: Any, name: str, side: str) -> tuple[Matrix | None, Array]:
    if (A is None) != (b is None):
        raise ValueError(f"{name} and {side} go together, but only one of them was given.")
    if A is None:
        return None, np.zeros(0)
    shape: tuple[int, ...] = getattr(A, "shape", ())
    if len(shape) == 2 and shape[0] == 0 and shape[1] and np.size(b) == 0:
        return np.zeros(shape), np.zeros(0)
    A = compressed(as_matrix(A, name))
    if name == "A_eq":
        if not np.isfinite(A.data if sp.issparse(A) else A).all():
            raise ValueError("Input A_eq contains NaN or infinity.")
        return A, as_column(b, side, A.shape[0])
    refuse_dask(b, side)
    refuse_masked(b, side)
    values = np.asarray(b)
    if values.dtype.kind != "f" or not np.isinf(values).any():
        return A, as_column(b, side, A.shape[0])
    if np.isneginf(values).any():
        row = np.flatnonzero(np.isneginf(values))[0]
        raise ValueError(f"b[{row}] is -inf, which no point satisfies. +inf leaves a row out.")
    finite = as_column(np.where(np.isinf(values), 0.0, values)[()], side, A.shape[0])
    return A, np.where(np.isinf(values), np.inf, finite)


def _count_variables(bounds: Any) -> int:
    if isinstance(bounds, Bounds):
        return int(np.broadcast(bounds.lb, bounds.ub).size)
    if isinstance(bounds, list | tuple | np.ndarray) and np.size(bounds) and np.ndim(bounds) == 2:
        return len(bounds) if len(bounds[0]) == 2 else len(bounds[0])
    raise ValueError(
        "The number of variables is not known. Give A, A_eq, or a (low, high) pair for each "
        "variable as bounds."
    )


def _with_units(matrix: Matrix | None, columns: Array, signs: Array, d: int) -> Matrix:
    """The matrix, and below it a row with one entry for each of these columns."""
    if not len(signs):
        return np.zeros((0, d)) if matrix is None else matrix
    units = sp.csr_array((signs, columns, np.arange(len(signs) + 1)), shape=(len(signs), d))
    if matrix is None or not matrix.shape[0]:
        return units
    if sp.issparse(matrix) or len(signs) > 4 * len(matrix):
        return stack_rows([matrix, units])
    require_memory((len(matrix) + len(signs)) * d, "A copy of the rows, with the bounds")
    return stack_rows([matrix, to_dense(units)])
