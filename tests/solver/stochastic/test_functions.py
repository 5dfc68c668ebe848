"""Every storage and every kind of form gives the functions that `LinearForm` defines."""

from dataclasses import astuple

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from skminmax._solver.data import Block, Frame
from skminmax._solver.domain import Ball
from skminmax._solver.stochastic import functions as module
from skminmax._solver.stochastic.functions import LinearFunctions

from .parts import linear_form


def wide_indices(X):
    X = sp.csr_array(X)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


STORAGES = {
    "float64": np.array,
    "float32": lambda X: X.astype(np.float32),
    "fortran": np.asfortranarray,
    "strided": lambda X: np.repeat(X, 2, axis=1)[::-1].copy()[::-1, ::2],
    "csr": lambda X: sp.csr_array(X.astype(np.float32)),
    "csr-int64": wide_indices,
}


class Listener:
    def certify(self, *arguments):
        self.heard = arguments


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("basis_rows", [None, 10, 11])
def test_values_slopes_and_certificates(storage, basis_rows):
    rng, listener = np.random.default_rng(0), Listener()
    X = rng.integers(-2, 3, (60, 10)).astype(float)
    X[:, 3] += 100
    shift, index = 100.0 * (np.arange(10) == 3), np.sort(rng.choice(60, 40, replace=False))
    basis = None if basis_rows is None else rng.standard_normal((basis_rows, 7))
    factors, offsets = rng.standard_normal((2, 40))
    points = (X[index] - shift) / 4
    if basis is not None:
        points = np.column_stack([points, np.ones(40)])[:, :basis_rows] @ basis
    slopes, x = factors[:, None] * points, rng.standard_normal(points.shape[1])
    form = linear_form(
        points,
        Ball(0 * x, 1.0),
        block=Block(STORAGES[storage](X), index, origin=1000),
        frame=Frame(shift, 0.25),
        certifier=listener,
        factors=factors,
        offsets=offsets,
        basis=basis,
        two_sided=True,
    )
    functions, some = LinearFunctions(form), np.array([3, 17, 30])
    assert_allclose(functions.values(x), slopes @ x + offsets)
    assert_allclose(functions.values(x, some), (slopes @ x + offsets)[some])
    assert form.rows.rows_read == 43
    assert_allclose(sp.csr_array(functions.slopes(some)).toarray(), slopes[some])
    columns, entries = np.array([1, 3]), np.array([0.5, -2.0])
    expected = slopes[some][:, columns] @ entries
    assert_allclose(functions.few_products(some, columns, entries), expected, atol=1e-12)

    weights, signs = np.array([0.2, 0.3, 0.5]), np.array([1, -1, 1])
    functions.certify(2 * some + (signs < 0), weights, x, 0.0, None)
    keys, _, slope, offset = astuple(listener.heard[0])
    assert_array_equal(keys, 2 * (1000 + index[some]) + (signs < 0))
    assert_allclose(slope, (signs * weights) @ slopes[some], atol=1e-12)
    assert_allclose(offset, (signs * weights) @ offsets[some])


def test_the_pool_reads_a_row_once_and_starts_again_when_it_is_full(monkeypatch):
    monkeypatch.setattr(module, "POOL_ENTRIES", 1)
    rng = np.random.default_rng(0)
    A = rng.standard_normal((500, 3))
    form = linear_form(A, "ball")
    functions = LinearFunctions(form)
    for _ in range(20):
        positions = rng.integers(500, size=(2, 16))
        slots = functions.tangents(A[0], positions)[1]
        assert_array_equal(functions._pool[slots], A[positions])
        read = form.rows.rows_read
        assert_array_equal(functions.tangents(A[0], positions)[1], slots)
        assert form.rows.rows_read == read


@pytest.mark.parametrize(("bad", "cause"), [(np.nan, "NaN"), (np.inf, "infinity")])
def test_rows_that_are_not_finite_are_named(bad, cause):
    A = np.ones((9, 3))
    A[4, 1] = bad
    functions = LinearFunctions(linear_form(A, "ball"))
    with pytest.raises(ValueError, match=cause):
        functions.values(np.ones(3))
    with pytest.raises(ValueError, match=cause):
        functions.slopes(np.array([4]))
