"""Rounded rows are within their stated errors, and give way to the true ones in time."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from skminmax._solver import Settings, Status, solve
from skminmax._solver.data import Block, Frame
from skminmax._solver.data import rounded as module
from skminmax._solver.data.rounded import round_rows, should_round
from skminmax._solver.native import sketches
from skminmax._solver.stochastic.geometry import geometry_of
from skminmax._solver.stochastic.rounded import RoundedFunctions

from .parts import DOMAINS, Game, linear_form, payoffs
from .test_functions import STORAGES

DENSE = [name for name in STORAGES if "csr" not in name]
KINDS = {
    "normal": lambda X: X,
    "offset": lambda X: X + 1e15,
    "huge": lambda X: X * 1e300,
    "tiny": lambda X: X * 1e-300,
    "constant": lambda X: X[:, :1] + 0 * X,
    "heavy tails": lambda X: X**9,
    "half steps": lambda X: np.c_[0 * X[:, 0], 0 * X[:, 0] + 254, np.round(X[:, 2:]) + 100.4999],
}


def decoded(rows):
    return rows.middles[:, None] + rows.steps[:, None] * rows.codes


@pytest.mark.parametrize("storage", DENSE)
@pytest.mark.parametrize("width", [1, 31, 100])
def test_each_entry_is_within_half_a_step(storage, width, monkeypatch):
    monkeypatch.setattr(module, "RUN_ENTRIES", 7 * width)
    rng = np.random.default_rng(0)
    X, shift = STORAGES[storage](rng.standard_normal((40, width))), rng.standard_normal(width)
    index = np.sort(rng.choice(40, 25, replace=False))
    for block, frame in ((Block(X), ()), (Block(X, index), (shift, 0.25))):
        rounding, true = round_rows(block, *frame), block.matrix(*frame)
        rows = rounding.rows
        assert_allclose(rows.steps, np.ptp(true, axis=1) / 254)
        assert (np.abs(decoded(rows) - true) <= rows.steps[:, None] / 2 + 1e-14).all()
        assert (rounding.least, rounding.most) == (true.min(), true.max())
        assert_allclose(rounding.squares, (true**2).sum(axis=1))


@pytest.mark.parametrize("kind", KINDS)
def test_errors_bound_the_products_in_exact_arithmetic(kind):
    rng, exact = np.random.default_rng(0), np.vectorize(Fraction, otypes=[object])
    X = KINDS[kind](rng.standard_normal((12, 60)))
    rows = round_rows(Block(X)).rows
    for vector in (rng.standard_normal(60) / 60, np.full(60, 1 / 60), rng.random(60) ** 40):
        true = exact(X) @ exact(vector)
        assert (abs(exact(rows.products(vector)) - true) <= exact(rows.errors(vector))).all()
        assert set(np.flatnonzero(true == true.max())) <= set(rows.contenders(vector))


def test_few_rows_contend():
    rng = np.random.default_rng(0)
    rows = round_rows(Block(rng.uniform(-1, 1, (2000, 100)))).rows
    assert 1 <= len(rows.contenders(np.full(100, 0.01))) < 20


def test_long_sums_of_the_largest_codes_do_not_overflow():
    X = np.ones((1, 5000))
    X[0, 0] = -1
    assert_allclose(round_rows(Block(X)).rows.products(np.ones(5000)), 4998)


def test_many_small_entries_of_a_vector_are_not_lost():
    X, vector = np.ones((1, 100_000)), np.full(100_000, 1e-5)
    X[0, 0], vector[0] = -1, 1
    assert_allclose(round_rows(Block(X)).rows.products(vector), X @ vector, atol=1e-3)


@pytest.mark.parametrize(("bad", "cause"), [(np.nan, "NaN"), (-np.inf, "infinity")])
@pytest.mark.parametrize("column", [0, 20, 52])
def test_the_pass_that_rounds_names_what_is_not_finite(bad, cause, column):
    X = np.random.default_rng(0).standard_normal((9, 53))
    X[4, column] = bad
    with pytest.raises(ValueError, match=cause):
        round_rows(Block(X))


def test_indices_out_of_range_are_refused():
    rows, one = round_rows(Block(np.eye(4))).rows, np.ones(1)
    with pytest.raises(IndexError):
        rows.products(np.ones(4), np.array([4]))
    with pytest.raises(IndexError):
        sketches.column_products(rows.codes, np.array([0]), np.array([4]), one, one)
    with pytest.raises(IndexError):
        sketches.fold(rows, np.array([0]), np.ones((1, 4), np.float32), np.array([[0, 2]]), 2)


def test_which_rows_are_rounded(monkeypatch):
    small, large = np.zeros((10, 100)), np.broadcast_to(0.0, (10**5, 100))
    assert should_round(Block(large), None) and should_round(Block(small), True)
    assert not should_round(Block(large), False) and not should_round(Block(small), None)
    assert not should_round(Block(large[:, :5]), True)
    assert not should_round(Block(sp.csr_array(small)), True)
    monkeypatch.setattr(module, "fits_in_memory", lambda entries: False)
    assert not should_round(Block(large), True)


def test_rounded_functions_follow_the_form_until_they_are_sharpened():
    rng = np.random.default_rng(0)
    X, (shift, x) = rng.standard_normal((40, 64)), rng.standard_normal((2, 64))
    factors, offsets = rng.standard_normal((2, 40))
    form = linear_form(X, "ball", frame=Frame(shift, 0.5), factors=factors, offsets=offsets)
    functions = RoundedFunctions(form, geometry_of(form.domain, 0.0, 0.1), rng)
    slopes, some = (X - shift) / 2 * factors[:, None], np.array([3, 17])
    assert 1e-4 < np.abs(functions.values(x) - (slopes @ x + offsets)).max() < 0.2
    assert form.rows.passes == 1 + 1 / 8
    assert_array_equal(functions.values(x, some), functions.values(x)[some])
    few = functions.few_products(some, some, x[some])
    assert_allclose(few, slopes[some][:, some] @ x[some], atol=0.05)
    assert not functions.sharpen(x, np.ones(1), slopes[0], 10.0) and functions.version == 0
    assert functions.sharpen(x, np.ones(1), slopes[0], 0.01) and functions.version == 1
    assert_allclose(functions.values(x), slopes @ x + offsets)


@pytest.mark.parametrize("domain", DOMAINS)
def test_a_game_that_is_finer_than_its_rounding_is_solved(domain):
    # Rounding loses all that tells the columns apart, but the first. That one is best left alone.
    A = payoffs(np.random.default_rng(0), 60, 50, domain) / 300
    A[:, 0] = 1 if domain == "simplex" else (-1) ** np.arange(60)
    A[:, 1] -= 0.004 if domain == "ball" else 0
    result = solve(Game(A, domain), Settings(2e-3, stochastic=True, sketch=True))
    assert result.status is Status.SOLVED and result.counts["sharpened"] == 1
