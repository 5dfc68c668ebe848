"""Dask data frames: rows that were reordered, and columns of awkward types."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skminmax import HardMarginSVM, MaxLossRegressor, MinimumEnclosingBall
from skminmax._common.dask_frames import frame_as_array, in_fixed_order

from ..lazy import assert_same_fit, chunked, fit, problem
from ..shuffled import STEPS, N, shuffled, table


@pytest.mark.parametrize("step", STEPS)
def test_columns_of_one_frame_stay_paired(step):
    frame = shuffled(step)
    X, y, weights = frame[["a"]], frame["spoiled"], frame["weight"]
    model = MaxLossRegressor().fit(X, y, weights)
    assert model.converged_ and 0.09 < model.max_loss_ <= 0.1
    assert model.score(X, y, weights) > 0.99


@pytest.mark.parametrize("method", ["disk", "tasks"])
def test_labels_and_derived_columns_stay_paired(method):
    with dask.config.set({"dataframe.shuffle.method": method}):
        frame = shuffled("sort")
        X, y = frame[["a"]].map_partitions(np.exp), ~frame["side"]
        assert HardMarginSVM().fit(X, y).score(X, y) == 1
        with pytest.raises(ValueError, match="cannot be paired"):
            HardMarginSVM().fit(X, y.compute())


def test_slices_of_one_array_stay_paired():
    array = shuffled("merge")[["a", "y"]].to_dask_array(lengths=True)
    assert MaxLossRegressor().fit(array[:, :1], array[:, 1]).max_loss_ <= 0.1


def test_every_pass_sees_the_rows_in_one_order():
    frames = shuffled("sort"), shuffled("sort")
    first, second = (in_fixed_order(frame_as_array(f[["id"]], np.asarray)) for f in frames)
    assert_array_equal(first.compute(), second.compute(scheduler="synchronous"))


def test_the_support_counts_rows_in_their_sorted_order():
    lazy, eager = dd.from_pandas(table(), 3).sort_values("id"), table().sort_values("id")
    found, expected = (MaxLossRegressor().fit(t[["a"]], t["y"]) for t in (lazy, eager))
    assert_array_equal(found.support_, expected.support_)


def persisted_in_another_order(frame):
    X = frame[["a"]].persist()
    return X, frame["y"].map_partitions(lambda part: part.sort_values()).persist()


SEPARATED = {
    "computed y": lambda frame: (frame[["a"]], frame["y"].compute()),
    "computed X": lambda frame: (frame[["a"]].compute(), frame["y"]),
    "arrays": lambda frame: (frame[["a"]].to_dask_array(), frame["y"].to_dask_array()),
    "y from before": lambda frame: (frame[["a"]], dd.from_pandas(table(), 3)["y"]),
    "weights": lambda frame: (frame[["a"]], frame["y"], np.ones(N)),
    "persisted": persisted_in_another_order,
}


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize("case", SEPARATED)
def test_columns_that_were_reordered_apart_are_refused(case):
    data, model = SEPARATED[case](shuffled("sort")), MaxLossRegressor()
    model.fit(table()[["a"]], table()["y"])
    for method in model.fit, model.score:
        with pytest.raises(ValueError, match="cannot be paired.*persist the whole frame"):
            method(*data)


def test_the_remedy_works():
    frame = shuffled("merge").persist()
    for y in frame["y"].compute(), frame["y"].persist(), frame["y"].to_dask_array():
        assert MaxLossRegressor().fit(frame[["a"]], y).max_loss_ <= 0.1


def test_columns_that_are_not_used_are_not_read(tmp_path):
    pytest.importorskip("pyarrow")
    dd.from_pandas(table(), 3).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path)
    frame, widths = frame[frame["k"] > 0], []

    def note(key, result, *_):
        widths.append(result.shape[1] if isinstance(result, pd.DataFrame) else 0)

    with dask.callbacks.Callback(posttask=note):
        assert MaxLossRegressor().fit(frame[["a"]], frame["y"]).max_loss_ <= 0.1
    assert max(widths) <= 2


@pytest.mark.parametrize("known", [True, False])
def test_a_categorical_column_of_numbers(known):
    X, y = table()[["a", "k"]], table()["y"]
    kinds = {"k": "category"}
    lazy = dd.from_pandas(X.astype(kinds), 3) if known else dd.from_pandas(X, 3).astype(kinds)
    found, expected = (MaxLossRegressor().fit(data, y) for data in (lazy, X))
    assert_allclose(found.predict(lazy).compute(), expected.predict(X))


@pytest.mark.parametrize(
    "column, message",
    [("text", "could not convert string"), (pd.Timestamp(0), "Input X holds dates")],
)
def test_a_refusal_comes_in_its_own_words(column, message):
    with pytest.raises(ValueError, match=f"^{message}"):
        MinimumEnclosingBall().fit(dd.from_pandas(table()[["a"]].assign(b=column), 3))


@pytest.mark.parametrize("name", ["ball", "margin", "chebyshev"])
def test_chunks_of_the_package_sparse(name):
    sparse = pytest.importorskip("sparse")
    model, X, y = problem(name)
    X[::3, 4] = 0
    lazy = da.from_array(X, chunks=((500, 0, 700), -1)).map_blocks(sparse.COO.from_numpy)
    found, expected = fit(model, lazy, chunked(y)), fit(model, X, y)
    assert_same_fit(found, expected)
    assert_allclose(found.predict(lazy).compute(), expected.predict(X))
