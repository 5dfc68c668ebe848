"""Memory maps are streamed, whatever their type and layout."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skminmax import MinimumEnclosingBall
from skminmax._solver.data import in_memory

from .. import lazy
from ..lazy import PROBLEMS, assert_same_fit, fit, problem


def mapped(path, values):
    np.save(path, values)
    return np.load(path, mmap_mode="r")


def allocated(function, *arguments):
    tracemalloc.start()
    try:
        return function(*arguments), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_problem_has_the_answer_that_it_has_in_memory(name, tmp_path, monkeypatch):
    model, X, y = problem(name)
    expected = fit(model, X, y)
    predictions = expected.predict(X)
    monkeypatch.setattr(in_memory, "BLOCK_ROWS", 170)
    monkeypatch.setattr(in_memory, "SORTED_ROWS", 500)
    on_disk = mapped(tmp_path / "X.npy", X)
    found = fit(model, on_disk, None if y is None else mapped(tmp_path / "y.npy", y))
    assert_same_fit(found, expected)
    compare = assert_allclose if predictions.dtype.kind == "f" else assert_array_equal
    compare(expected.predict(on_disk), predictions)
    assert not any(isinstance(value, np.memmap) for value in vars(found).values())


def records(path, X):
    """A field of packed records, which is not aligned."""
    table = np.zeros(len(X), dtype=[("flag", "u1"), ("row", "f8", X.shape[1])])
    table["row"] = X
    return mapped(path, table)["row"]


STORAGES = {
    "float64": mapped,
    "float32": lambda path, X: mapped(path, X.astype(np.float32)),
    "fortran": lambda path, X: mapped(path, np.asfortranarray(X)),
    "big-endian": lambda path, X: mapped(path, X.astype(">f8")),
    "uint8": lambda path, X: mapped(path, X.astype(np.uint8)),
    "plain-view": lambda path, X: np.asarray(mapped(path, X.astype(np.int16))),
    "some-columns": lambda path, X: mapped(path, np.repeat(X.astype(np.int32), 2, axis=1))[:, ::2],
    "records": records,
}


@pytest.fixture(scope="module")
def tall():
    """Whole numbers that every type holds, whose first column splits them into two classes."""
    X = np.random.default_rng(0).integers(0, 100, (100_000, 24)).astype(np.float64)
    labels = X[:, 0] >= 50
    X[:, 0] += 100 * labels
    return X, {"ball": None, "margin": labels, "chebyshev": X[:, 1] + lazy.noise(X)}


@pytest.mark.parametrize("storage", STORAGES)
def test_nothing_copies_the_map(storage, tall, tmp_path, monkeypatch):
    X, ys = tall
    X = X + np.random.default_rng(1).integers(0, 50, X.shape)
    on_disk = STORAGES[storage](tmp_path / "X.npy", X)
    monkeypatch.setattr(in_memory, "BLOCK_ROWS", 2048)
    for name, y in ys.items():
        model = PROBLEMS[name][0]
        found, fitting = allocated(fit, model, on_disk, y)
        predictions, predicting = allocated(found.predict, on_disk)
        assert found.converged_ and fitting < X.nbytes / 4
        assert predicting < predictions.nbytes + X.nbytes / 12
        assert_allclose(predictions, found.predict(X))
        assert_allclose(found.score(X, y), fit(model, X, y).score(X, y), rtol=1e-6)


def test_a_nan_late_in_the_file_is_found(tmp_path, monkeypatch):
    monkeypatch.setattr(in_memory, "BLOCK_ROWS", 100)
    X = lazy.features()
    model = MinimumEnclosingBall().fit(X)
    X[-7, 3] = np.nan
    for method in (model.predict, model.fit):
        with pytest.raises(ValueError, match="contains NaN"):
            method(mapped(tmp_path / f"{method.__name__}.npy", X))
