"""The compiled loops refuse arrays that would make them read or write out of range."""

import numpy as np
import pytest
import scipy.sparse as sp

from skminmax._solver.native import (
    barrier,
    boxes,
    columns,
    descent,
    elimination,
    gram,
    kernels,
    pivots,
)

A = np.ones((3, 2))
CSR = sp.csr_array(A)
PARTS = CSR.data, CSR.indices, CSR.indptr
NO_GROUPS, NO_TOTALS = np.full(3, -1, np.int8), np.zeros(0)
FIRST = np.zeros(1, np.int64)


def ones(size=3):
    return np.ones(size)


def sweeper():
    return descent.Descent(ones(), NO_GROUPS, ones(), 1.0, ones(), ones(2), ones(1))


def gram_set():
    return gram.GramSet(ones(), NO_GROUPS, NO_TOTALS, ones(), 1.0, 3)


def active_set(width=2):
    return pivots.ActiveSet(A, ones(), NO_GROUPS, NO_TOTALS, ones(width), 2 * ones(), ones())


def face():
    return boxes.Face(ones(), 0 * ones(), 2 * ones(), NO_GROUPS, 3)


def gaussian(terms=3):
    return kernels.Transform(1.0, 0.0, -1, ones(), ones(terms))


def finite_bounds():
    return barrier.FiniteBounds(np.arange(3), ones(), 3, 1)


WITH_AN_INDEX = {
    "bounds": lambda at: barrier.FiniteBounds(at, ones(1), 3, 0),
    "squares": lambda at: columns.sparse_column_squares(*PARTS, at, ones(2), 1.0, ones(1)),
    "dense sweep": lambda at: sweeper().dense_sweep(at, A),
    "sparse sweep": lambda at: sweeper().sparse_sweep(at, *PARTS),
    "products": lambda at: gram.row_products(A, FIRST, A, at, 1),
    "sparse products": lambda at: gram.sparse_row_products(*PARTS, 2, FIRST, at),
    "Gram": lambda at: gram_set().admit(at, ones((1, 1))),
    "pivots": lambda at: active_set().load(at),
    "face": lambda at: face().admit(at, ones((1, 1))),
    "copy": lambda at: kernels.copy_block(A, FIRST, FIRST, A.copy(), at, FIRST, 1),
}
WITH_A_LENGTH = {
    "quotients": lambda n: finite_bounds().quotient_sums(ones(), ones(n), True),
    "step": lambda n: finite_bounds().completed(ones(), ones(), ones(n), ones()),
    "complementarity": lambda n: finite_bounds().products(ones(), ones(), ones(), ones(n), 1, 1),
    "squares": lambda n: columns.sparse_column_squares(*PARTS, None, ones(2), 1.0, ones(n)),
    "sweep": lambda n: sweeper().dense_sweep(FIRST, ones((n, 2))),
    "violations": lambda n: gram_set().violations(ones(n)),
    "pivots": lambda n: active_set(n - 1),
    "face": lambda n: face().aim(ones(n)),
    "pairs": lambda n: boxes.pair_steps(
        np.eye(n), ones(), ones(), 0 * ones(), 2 * ones(), NO_GROUPS, 1.0, 1
    ),
    "terms": lambda n: gaussian(n).narrow(A, A, ones((3, 3)), 1),
    "output": lambda n: gaussian().wide(A, A, ones((3, n)), 1),
    "weights": lambda n: gaussian().narrow_products(A, A, ones(n), ones(), 1),
}


@pytest.mark.parametrize("name", WITH_AN_INDEX)
def test_an_index_out_of_range(name):
    WITH_AN_INDEX[name](FIRST + 2)
    for outside in -1, 3, 2**32:
        with pytest.raises(IndexError, match="outside range"):
            WITH_AN_INDEX[name](FIRST + outside)


@pytest.mark.parametrize("name", WITH_A_LENGTH)
def test_a_wrong_length(name):
    WITH_A_LENGTH[name](3)
    for length in 2, 4:
        with pytest.raises(ValueError, match="shapes"):
            WITH_A_LENGTH[name](length)


def test_kernels_of_rows_without_columns():
    with pytest.raises(ValueError, match="shapes"):
        gaussian().narrow(ones((3, 0)), ones((3, 0)), ones((3, 3)), 1)


def test_elimination_of_unsorted_rows():
    unsorted = sp.csr_array((CSR.data, 1 - CSR.indices, CSR.indptr))
    with pytest.raises(ValueError, match="sorted"):
        elimination.Elimination(unsorted, CSR.tocsc())
