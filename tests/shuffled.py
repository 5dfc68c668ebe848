"""Dask data frames whose rows have been reordered, and in which y is 2a to within 0.1."""

import dask.dataframe as dd
import numpy as np
import pandas as pd

N = 600


def table():
    rng = np.random.default_rng(0)
    a = rng.normal(size=N)
    y = 2 * a + rng.uniform(-0.1, 0.1, N)
    spoiled = np.where(np.arange(N) % 10, y, 50.0)  # where the weight is 0
    columns = {"a": a, "y": y, "spoiled": spoiled, "weight": 1.0 * (spoiled == y), "side": a > 0.2}
    return pd.DataFrame({**columns, "id": rng.permutation(N), "k": rng.integers(9, size=N)})


def merged(frame, **options):
    others = dd.from_pandas(table().drop(columns="a").sample(frac=1, random_state=0), 2)
    return frame[["id", "a"]].merge(others, on="id", **options)


STEPS = {
    "merge": merged,
    "broadcast": lambda frame: merged(frame, how="left", broadcast=True),
    "sort": lambda frame: frame.sort_values("k"),
    "shuffle": lambda frame: frame.shuffle("k").repartition(npartitions=2).sample(frac=0.9),
    "set_index": lambda frame: frame.set_index("k"),
    "groupby": lambda frame: frame.groupby("id").max(split_out=2),
}


def shuffled(step):
    return STEPS[step](dd.from_pandas(table(), npartitions=3))
