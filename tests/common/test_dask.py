"""Dask input on the local schedulers. test_cluster.py has the same on worker processes."""

import pickle
import subprocess
import sys
from dataclasses import dataclass
from typing import NamedTuple

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning, DataConversionWarning
from threadpoolctl import threadpool_limits

from skminmax import (
    HardMarginSVM,
    MaxLossRegressor,
    MinimumEnclosingBall,
    NotSeparableError,
    inscribed_ball,
    solve_game,
)
from skminmax._common import certificates
from skminmax._common.dask_table import DaskTable
from skminmax._solver.data import Block
from skminmax._solver.native.passes import thread_count

from .. import lazy
from ..certificates import witness_distance
from ..lazy import PROBLEMS, D, N, assert_same_fit, chunked, fit, problem

every_problem = pytest.mark.parametrize("name", PROBLEMS)
each_estimator = pytest.mark.parametrize("name", ["ball", "margin", "chebyshev"])


def unknown(values):
    """The same values in chunks of unknown size, of which the first is empty."""
    padded = chunked(np.concatenate([values[:300], values]), 290)
    return padded[da.arange(N + 300, chunks=290) >= 300]


def frame(values):
    table = pd.Series(values) if values.ndim == 1 else pd.DataFrame(values).add_prefix("c")
    return dd.from_pandas(table, npartitions=4 + values.ndim)


def filtered_frame(values):
    table = frame(np.concatenate([values[:400], values]))
    return table[table.index.to_series() >= 400]


LAYOUTS = {
    "one-chunk": (lambda X: chunked(X, N), lambda y: y),
    "uneven": (lambda X: chunked(X, (1, 700, 2, 497)), lambda y: chunked(y, 333)),
    "empty": (lambda X: chunked(X, (0, 600, 0, 0, 600, 0)), lambda y: chunked(y, (100, 0, 1100))),
    "columns": (lambda X: da.from_array(X, chunks=(500, (2, 0, 3))), lambda y: y.tolist()),
    "unknown": (unknown, unknown),
    "unknown-X": (unknown, lambda y: y),
    "unknown-y": (chunked, unknown),
    "unknown-columns": (lambda X: chunked(X)[:, da.ones(D, chunks=2) > 0], chunked),
    "frame": (frame, frame),
    "filtered-frame": (filtered_frame, filtered_frame),
    "sparse": (lambda X: chunked(X).map_blocks(sp.csc_matrix), pd.Series),
    "objects": (lambda X: chunked(X).astype(object), chunked),
    "numpy-X": (lambda X: X, chunked),
}


class Counter:
    """Counts the rows of a collection as they are computed."""

    def __init__(self, values, rows=100):
        self.sizes = []
        self.array = chunked(values, rows).map_blocks(self.see, meta=values[:0], name="counted")

    def see(self, chunk):
        self.sizes.append(len(chunk))
        return chunk

    @property
    def passes(self):
        return sum(self.sizes) / len(self.array)


@every_problem
def test_every_problem_has_the_answer_that_it_has_in_memory(name):
    model, X, y = problem(name)
    found, expected = fit(model, chunked(X, 110), chunked(y, 110)), fit(model, X, y)
    assert_same_fit(found, expected)
    assert b"dask" not in pickle.dumps(found)
    for method in ("predict", "decision_function", "score_samples"):
        if hasattr(model, method):
            output, values = getattr(found, method)(chunked(X)), getattr(found, method)(X)
            assert isinstance(output, da.Array)
            assert (output.shape, output.dtype) == (values.shape, values.dtype)
            compare = assert_allclose if values.dtype.kind == "f" else assert_array_equal
            compare(output.compute(), values)
    assert_allclose(found.score(chunked(X), chunked(y)), found.score(X, y), rtol=1e-12)


@each_estimator
@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_gives_the_same_answer(name, layout):
    model, X, y = problem(name)
    lay_X, lay_y = LAYOUTS[layout]
    data = lay_X(X), None if y is None else lay_y(y)
    chunks = repr(getattr(data[0], "chunks", None))
    found, expected = fit(model, *data), fit(model, X, y)
    assert_same_fit(found, expected)
    assert_allclose(np.asarray(found.predict(data[0])), expected.predict(X), rtol=1e-9)
    assert_allclose(found.score(*data), expected.score(X, y), rtol=1e-9)
    assert repr(getattr(data[0], "chunks", None)) == chunks


@pytest.mark.parametrize("layout", ["empty", "columns", "unknown", "frame"])
def test_several_targets_in_any_layout(layout):
    model, X, y = problem("targets")
    lay_X = LAYOUTS[layout][0]
    lay_y = (lambda y: da.from_array(y, chunks=(700, 1))) if layout == "columns" else lay_X
    found = fit(model, lay_X(X), lay_y(y))
    assert_same_fit(found, fit(model, X, y))
    assert found.predict(lay_X(X)).compute().shape == y.shape


@pytest.mark.parametrize("dtype", [np.float32, np.int16, bool, ">f8"])
def test_any_real_type(dtype):
    X = (lazy.features() > 11 if dtype is bool else lazy.features() * 100).astype(dtype)
    found, expected = MinimumEnclosingBall().fit(chunked(X)), MinimumEnclosingBall().fit(X)
    assert_allclose(found.center_, expected.center_)
    assert (found.predict(chunked(X)) == 1).all().compute()


@pytest.mark.parametrize("name", ["soft-ball", "soft-margin", "pairs", "joint", "chebyshev"])
@pytest.mark.parametrize("lay", [np.asarray, unknown])
def test_weights_that_empty_whole_chunks(name, lay):
    model, X, y = problem(name)
    weights = np.random.default_rng(2).uniform(-0.5, 2, N).clip(0)
    weights[:500] = 0
    found = fit(model, chunked(X), y, sample_weight=lay(weights))
    assert_same_fit(found, fit(model, X, y, sample_weight=weights))
    if y is not None:
        assert_allclose(found.score(chunked(X), y, lay(weights)), found.score(X, y, weights))


@pytest.mark.parametrize("lay", [np.asarray, chunked])
def test_residual_scale_and_a_single_weight(lay):
    model, X, y = problem("chebyshev")
    found = fit(model, chunked(X), y, sample_weight=2.0, residual_scale=lay(np.abs(y)))
    assert_same_fit(found, fit(model, X, y, residual_scale=np.abs(y)))


@pytest.mark.parametrize("multi_class", ["ovo", "joint"])
@pytest.mark.parametrize("lay", [np.asarray, lambda y: chunked(y, 50)])
def test_a_class_in_one_row_is_found_and_a_weightless_one_is_not(multi_class, lay):
    X, y, weights = lazy.features(), np.full(N, "b"), np.ones(N)
    X[777] += 40
    y[777], y[5], weights[5] = "c", "a", 0
    model = HardMarginSVM(multi_class=multi_class)
    found = fit(model, chunked(X, 50), lay(y), sample_weight=weights)
    assert_same_fit(found, fit(model, X, y, sample_weight=weights))
    assert found.classes_.tolist() == ["b", "c"]


def test_sorted_rows_and_a_constant_start():
    t = np.concatenate([np.zeros(600), np.linspace(0, 1, 600)])
    X, y = np.vander(t, 5)[:, :-1], np.exp(t)
    found = MaxLossRegressor().fit(chunked(X, 100), y)
    assert_allclose(found.max_loss_, MaxLossRegressor().fit(X, y).max_loss_, rtol=1e-6)


@pytest.mark.parametrize("dtype", ["str", "category", "Int64", "boolean"])
def test_a_frame_with_names_and_extension_types(dtype):
    X = pd.DataFrame(lazy.features().round()).add_prefix("x").astype({"x0": "Int32", "x1": "f4"})
    y = pd.Series(lazy.sides(X.to_numpy(float))).astype(dtype)
    lazy_X, lazy_y = dd.from_pandas(X, npartitions=3), dd.from_pandas(y, npartitions=2)
    model = HardMarginSVM().fit(lazy_X, lazy_y)
    assert model.feature_names_in_.tolist() == X.columns.tolist()
    assert_allclose(model.coef_, HardMarginSVM().fit(X, y).coef_, atol=1e-9)
    assert model.score(lazy_X, lazy_y) == 1
    with pytest.raises(ValueError, match="same order"):
        model.predict(lazy_X[X.columns[::-1].tolist()])


def test_a_column_of_labels_warns():
    model, X, y = problem("margin")
    with pytest.warns(DataConversionWarning) as caught:
        found = fit(model, chunked(X), chunked(y[:, None]))
    assert len(caught) == 1
    assert_same_fit(found, fit(model, X, y))


def test_the_proof_of_overlap_holds():
    model, X, y = problem("soft-margin")
    signs = np.where(y == "yes", 1, -1)
    weights = fit(model, chunked(X), chunked(y)).overlap_weights_
    assert weights.shape == (1, N)
    assert witness_distance(weights.toarray()[0], X, signs) < 1e-12
    with pytest.raises(NotSeparableError) as error:
        model.set_params(on_inseparable="raise").fit(chunked(X), chunked(y))
    assert witness_distance(error.value.weights, X, signs) < 1e-12


@pytest.mark.parametrize("name", ["soft-ball", "soft-margin", "soft-joint"])
def test_a_huge_certificate_is_left_out_with_a_warning(name, monkeypatch):
    monkeypatch.setattr(certificates, "GATHERED_WEIGHTS", 60)
    model, X, y = problem(name)
    with pytest.warns(UserWarning, match="more than 60 weights"):
        found = fit(model, chunked(X), chunked(y))
    expected = fit(model, X, y)
    assert found.support_.size == found.dual_coef_.size == 0 < expected.support_.size
    assert_allclose(found.decision_function(X), expected.decision_function(X), atol=1e-6)


@pytest.mark.parametrize("name", [name for name in PROBLEMS if name != "targets"])
def test_the_passes_reported_are_those_made(name):
    model, X, y = problem(name)
    counter = Counter(X, 300)
    inputs = [y]
    if y is not None:
        # This y is computed from X, so that to read it costs as much as to read X.
        positions = (0 * counter.array[:, 0]).astype(int) + da.arange(N, chunks=300)
        columns = [positions.map_blocks(c.__getitem__, meta=c[:0]) for c in np.atleast_2d(y.T)]
        inputs.append(columns[0] if y.ndim == 1 else da.stack(columns, axis=1))
    for labels in inputs:
        counter.sizes.clear()
        found = fit(model, counter.array, labels)
        assert_allclose(np.sum(found.n_passes_), counter.passes)


def test_a_sample_reads_few_chunks():
    counter = Counter(lazy.features(), 30)
    rows = DaskTable(counter.array, None).rows({})
    sample = rows.sample(64)
    assert len(sample) == 64 and len(counter.sizes) == 4
    assert_array_equal(sample.matrix(), lazy.features()[sample.ids])
    assert_array_equal(rows.sample(N).ids, np.arange(N))


def test_predictions_compute_nothing_and_outlive_a_refit():
    model, X, y = problem("chebyshev")
    counter = Counter(X)
    expected = model.fit(X, y).predict(X)
    output = model.predict(counter.array[counter.array[:, 0] > 10])
    assert not counter.sizes
    model.fit(X, -y)
    assert_allclose(output.compute(), expected[X[:, 0] > 10])


def test_blocks_are_detached_wherever_they_are_in_a_result():
    class Pair(NamedTuple):
        block: Block
        more: dict

    @dataclass(frozen=True)
    class Found:
        pairs: list

    def task(block):
        first = block.select(np.array([0]))
        return Found([Pair(first, {"also": (first,)})])

    rows = DaskTable(chunked(lazy.features(), 100), None).rows({})
    pairs = rows.reduce(task, lambda a, b: Found(a.pairs + b.pairs)).pairs
    assert [pair.block.ids[0] for pair in pairs] == list(range(0, N, 100))
    assert {(pair.block.X.shape, pair.more["also"][0].X.shape) for pair in pairs} == {((1, D),) * 2}


def test_a_task_uses_one_thread_and_leaves_the_limit_as_it_was():
    rows = DaskTable(chunked(lazy.features()), None).rows({})
    with threadpool_limits(2, "openmp"), dask.config.set(scheduler="synchronous"):
        assert rows.reduce(lambda block: thread_count(2**40), max) == 1
        assert thread_count(2**40) == 2


def test_max_time_and_an_interrupt_stop_the_fit():
    model, X, y = problem("margin")
    with pytest.warns(ConvergenceWarning, match="max_time"):
        hurried = HardMarginSVM(max_time=1e-6).fit(chunked(X), y)
    assert hurried.n_passes_ < fit(model, chunked(X), y).n_passes_

    def interrupt(*args):
        raise KeyboardInterrupt

    coef = hurried.coef_
    with dask.callbacks.Callback(posttask=interrupt), pytest.raises(KeyboardInterrupt):
        hurried.fit(chunked(X), chunked(y))
    assert hurried.coef_ is coef


def test_what_cannot_run_distributed_is_refused_before_anything_is_computed():
    X = lazy.features()
    counter = Counter(X)
    for name in ("ball", "margin", "chebyshev"):
        model, _, y = problem(name)
        with pytest.raises(ValueError, match="stochastic oracle.*Dask"):
            model.set_params(oracle="stochastic", eps="auto").fit(counter.array, y)
    for call in (
        lambda: solve_game(counter.array),
        lambda: solve_game(dd.from_dask_array(counter.array)),
        lambda: inscribed_ball(counter.array, np.ones(N)),
        lambda: inscribed_ball(X, counter.array[:, 0]),
    ):
        with pytest.raises(TypeError, match="cannot run distributed"):
            call()
    with pytest.raises(TypeError, match="must be a Dask array"):
        MinimumEnclosingBall().fit(dask.delayed(counter.see)(X))
    assert not counter.sizes


def spoiled(values, value):
    values = values.astype(np.result_type(values, np.array(value)))
    values[1000] = value
    return chunked(values)


BAD_INPUTS = {
    "contains NaN": lambda X, y: (spoiled(X, np.nan), y),
    "contains infinity": lambda X, y: (spoiled(X, np.inf), y),
    "y contains NaN": lambda X, y: (chunked(X), spoiled(y, np.nan)),
    "Complex data": lambda X, y: (spoiled(X, 1j), y),
    "convert string": lambda X, y: (frame(X).assign(text="a"), y),
    "Expected a 2D array": lambda X, y: (chunked(X[:, 0]), y),
    "Expected a 2D": lambda X, y: (frame(X[:, 0]), y),
    "0 sample": lambda X, y: (chunked(X)[chunked(X)[:, 0] > 99], y),
    "0 feature": lambda X, y: (chunked(X)[:, :0], y),
    "X has 1200 and y has 1199": lambda X, y: (chunked(X), y[1:]),
    "inconsistent numbers": lambda X, y: (chunked(X), chunked(y[1:])),
    "requires y": lambda X, y: (chunked(X), None),
    "a value or a row": lambda X, y: (chunked(X), chunked(y[:, None, None])),
    "negative": lambda X, y: (chunked(X), y, spoiled(np.ones(N), -1.0)),
    "zero everywhere": lambda X, y: (chunked(X), y, da.zeros(N, chunks=500)),
    "sample_weight has shape": lambda X, y: (chunked(X), y, chunked(X)),
    "true chunks": lambda X, y: (chunked(X).map_blocks(lambda chunk: chunk[1:]), y),
}


@pytest.mark.parametrize("name", ["margin", "chebyshev"])
@pytest.mark.parametrize("message", BAD_INPUTS)
def test_bad_input_is_named(name, message):
    model, X, y = problem(name)
    with pytest.raises(ValueError, match=message):
        model.fit(*BAD_INPUTS[message](X, y))


@pytest.mark.parametrize(
    "y, message",
    [
        (np.linspace(0, 1, 6000), "Unknown label type"),
        (np.arange(6000), "more than 4096 classes"),
        (np.ones(6000), "1 class"),
        (np.array(["a", None] * 3000), "missing labels"),
    ],
)
def test_bad_labels_are_named(y, message):
    with pytest.raises(ValueError, match=message):
        HardMarginSVM().fit(da.ones((6000, 2), chunks=1000), chunked(y, 1000))


def test_dask_is_not_imported_for_other_input():
    code = (
        "import sys, skminmax; X, y = [[0], [1], [3]], [0, 0, 1];"
        "skminmax.HardMarginSVM().fit(X, y).score(X, y); sys.exit('dask' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
