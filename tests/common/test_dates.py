"""Dates and durations are refused in every container, since as numbers they have no unit."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from skminmax import HardMarginSVM, MaxLossRegressor, MinimumEnclosingBall

X, y = np.arange(4.0)[:, None], np.arange(4.0)
DATES = np.array([1, 2, "NaT", 4], dtype="datetime64[ns]")
DURATIONS = np.array([1, 2, "NaT", 4], dtype="timedelta64[ns]")

COLUMNS = {
    "array": np.asarray,
    "list": list,
    "objects": lambda times: np.array([*times[:3], 1.0], dtype=object),
    "series": pd.Series,
    "categorical": lambda times: pd.Series(times, dtype="category"),
    "arrow": pa.array,
    "arrow dictionary": lambda times: pa.chunked_array([pa.array(times).dictionary_encode()]),
    "arrow in pandas": lambda times: pd.arrays.ArrowExtensionArray(pa.array(times)),
    "polars": pl.Series,
}
TABLES = {
    "lists": lambda times: [[time] for time in times],
    "objects": lambda times: pd.DataFrame({"x": y, "t": pd.Series(list(times), dtype=object)}),
    "categorical": lambda times: pd.DataFrame({"x": y, "t": pd.Categorical(times)}),
    "dask": lambda times: dd.from_pandas(pd.DataFrame({"t": pd.Categorical(times)}), 2),
    "arrow": lambda times: pa.table({"t": times}),
    "arrow batch": lambda times: pa.record_batch({"t": times}),
    "polars": lambda times: pl.DataFrame({"x": y, "t": times}),
}
both_kinds = pytest.mark.parametrize("times", [DATES, DURATIONS], ids=["dates", "durations"])


@both_kinds
@pytest.mark.parametrize("container", COLUMNS)
@pytest.mark.parametrize("name", ["y", "sample_weight", "residual_scale"])
def test_in_a_column(name, container, times):
    with pytest.raises(ValueError, match=f"Input {name} holds dates or durations"):
        MaxLossRegressor().fit(X, **{"y": y, name: COLUMNS[container](times)})


@both_kinds
@pytest.mark.parametrize("container", TABLES)
def test_in_a_table(container, times):
    with pytest.raises(ValueError, match="Input X holds dates or durations"):
        MinimumEnclosingBall().fit(TABLES[container](times))


@both_kinds
@pytest.mark.parametrize("container", ["series", "categorical"])
def test_in_a_lazy_target(container, times):
    frame = dd.from_pandas(pd.DataFrame({"x": y, "t": COLUMNS[container](times)}), 2)
    with pytest.raises(ValueError, match="Input y holds dates or durations"):
        MaxLossRegressor().fit(frame[["x"]], frame["t"])


@both_kinds
def test_a_missing_date_is_not_a_class(times):
    with pytest.raises(ValueError, match="NaT"):
        HardMarginSVM().fit(X, times)


def test_numbers_in_the_same_containers_pass():
    tables = pa.table({"x": y}), pd.DataFrame({"x": pd.Categorical(y)}), X.astype(object)
    for table in tables:
        for target in pa.array(y), pd.Series(y, dtype="category"), list(y):
            assert MaxLossRegressor().fit(table, target).coef_ == pytest.approx([1])
