"""Factorisations in panels against LAPACK's, and extended products against exact arithmetic."""

import threading
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from skminmax._solver.data import Block, factors
from skminmax._solver.data.extended import extended_products
from skminmax._solver.data.polling import polling


@pytest.fixture
def polls(monkeypatch):
    """Makes every panel as narrow as can be, and counts the polls between them."""
    monkeypatch.setattr(factors, "WORK_PER_POLL", 1)
    monkeypatch.setattr(factors, "UNBLOCKED_WORK", 0)
    heard = []
    with polling(lambda: heard.append(1)):
        yield heard


@pytest.mark.parametrize("shape", [(200, 90), (90, 200), (97, 97)])
@pytest.mark.parametrize("pivoting", [False, True])
def test_qr_in_panels(polls, shape, pivoting):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((shape[0], 70)) @ rng.standard_normal((70, shape[1]))
    A[:, 1] = A[:, 0]
    Q, R, order = factors.qr(A, pivoting)
    assert len(polls) >= 2
    assert_allclose(Q @ R, A[:, order], atol=1e-11)
    assert_allclose(Q.T @ Q, np.eye(min(shape)), atol=1e-13)
    assert not np.tril(R, -1).any()
    if pivoting:
        assert np.array_equal(np.abs(np.diag(R)) > 1e-10, np.arange(len(R)) < 70)


@pytest.mark.parametrize("order", ["C", "F"])
def test_small_triangles_leave_their_arguments_alone(order):
    A = np.array(np.random.default_rng(0).standard_normal((300, 40)), order=order)
    G, before = np.array(A.T @ A, order=order), A.copy()
    R = np.array(factors.cholesky_factor(G), order=order)
    assert_allclose(R, np.linalg.cholesky(G).T, atol=1e-12)
    assert_allclose(factors.inverse_of(R) @ R, np.eye(40), atol=1e-13)
    for transposed, left in (False, R), (True, R.T):
        assert_allclose(left @ factors.solve_triangle(R, A.T, transposed), before.T, atol=1e-12)
    assert_allclose(factors.product(A, R), before @ R, atol=1e-11)
    assert factors.cholesky_factor(G - 200 * np.eye(40)) is None


def test_triangles_in_panels(polls):
    A = np.random.default_rng(0).standard_normal((300, 100))
    for R in (factors.stacked_factor(A[:7], A[7:]), factors.cholesky_factor(A.T @ A)):
        assert_allclose(np.abs(R), np.abs(np.linalg.qr(A, mode="r")), atol=1e-12)
    assert_allclose(factors.inverse_of(R) @ R, np.eye(100), atol=1e-13)
    assert_allclose(factors.product(R.T, factors.solve_triangle(R, A.T, True)), A.T, atol=1e-12)
    assert len(polls) >= 12
    assert factors.cholesky_factor(A.T @ A - 100 * np.eye(100)) is None


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
def test_extended_products_keep_the_digits_that_cancel(container):
    year = np.linspace(1990, 2024, 40)
    X = year[:, None] ** np.arange(1, 7)
    shift = X[3] * 0.37
    coef = np.polynomial.polynomial.polyfromroots(np.linspace(1990, 2024, 6))
    table = np.append(coef[1:], coef[0] + coef[1:] @ shift)
    exact = np.vectorize(Fraction, otypes=[object])
    wanted = ((exact(X) - exact(shift)) @ exact(table[:-1]) + Fraction(table[-1])).astype(float)
    found = extended_products(Block(container(X)), shift, 1.0, table[:, None])[:, 0]
    plain = (X - shift) @ table[:-1] + table[-1]
    assert np.abs(found - wanted).max() < 1e-5 * np.abs(plain - wanted).max()


def test_a_large_svd_can_be_given_up(monkeypatch):
    matrix = np.random.default_rng(0).standard_normal((300, 200))
    monkeypatch.setattr(factors, "WORK_PER_POLL", 1)
    U, values, V = factors.svd(matrix)
    assert_allclose(U * values @ V, matrix, atol=1e-12)

    def give_up():
        raise TimeoutError

    released = threading.Event()
    monkeypatch.setattr(np.linalg, "svd", lambda *_, **__: released.wait(60))
    with pytest.raises(TimeoutError), polling(give_up):
        factors.svd(matrix)
    released.set()
