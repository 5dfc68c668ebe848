"""Fit more rows than fit in memory: lazily generated ones on a Dask cluster, and a memory map."""

import functools
import math
import operator
import pickle
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
from distributed import Client, LocalCluster
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from skminmax import (
    HardMarginSVM,
    MaxLossRegressor,
    MinimumEnclosingBall,
    NotSeparableWarning,
    SoftMarginSVM,
)

from .isolation import peak_bytes
from .report import Table, dimensions, duration, megabytes, rounded

FEATURES = 20
ROW_BYTES = 8 * FEATURES
RUN_ROWS = 5_000  # made together, in cache. Chunks are whole runs, and so do not change the data
CHUNK_ROWS = 1_000_000
CLUSTER_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    # Dask has glibc hand back all freed memory at once, so every array costs page faults.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**29,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_MAX_": 0,
    "distributed.nanny.pre-spawn-environ.MALLOC_ARENA_MAX": 1,
}
NORMAL = np.cos(np.arange(FEATURES))


@dataclass(frozen=True)
class Case:
    """An estimator, and the kind of y that `generate` makes for it."""

    name: str
    model: Any
    y: str | None = None


HARD_CASES = [
    Case("ball", MinimumEnclosingBall()),
    Case("hard margin", HardMarginSVM(), "separable"),
    Case("Chebyshev", MaxLossRegressor(), "target"),
]
SOFT_CASES = [
    Case("soft ball", MinimumEnclosingBall(contamination=0.001)),
    Case("soft margin", HardMarginSVM(), "overlapping"),
    Case("hinge", SoftMarginSVM(), "overlapping"),
    Case("tail", MaxLossRegressor(tail=0.01), "target"),
]


@functools.cache
def _template() -> np.ndarray:
    """The bits of one run's features and then of its noise, as uniform floats in [1, 2)."""
    values = 1 + np.random.default_rng(1).random(RUN_ROWS * (FEATURES + 1))
    return values.view(np.uint64).reshape(-1, RUN_ROWS)


def generate(kind: str | None, first: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows that are uniform in a unit cube, and their y.

    Each run is the template with random bits of its mantissas flipped, alike in all its lines.
    So any two entries are independent, and they cost a fraction of what fresh random numbers do.

    A target is linear with uniform noise. Labels are the sides of a plane, and either the classes
    are then moved a little apart or the plane is blurred by the noise.
    """
    template, n_runs = _template(), math.ceil(count / RUN_ROWS)
    X = np.empty((n_runs, RUN_ROWS, FEATURES))
    y = np.zeros((n_runs, RUN_ROWS), float if kind == "target" else bool)
    bits = np.random.PCG64(0).advance(first)
    for run, out in zip(X, y, strict=True):
        flips = bits.random_raw(RUN_ROWS) >> np.uint64(12)
        np.bitwise_xor(template[:-1], flips, out=run.view(np.uint64).reshape(-1, RUN_ROWS))
        if kind is None:
            continue
        heights = run @ NORMAL - 1.5 * NORMAL.sum()
        if kind != "separable":
            heights += (template[-1] ^ flips).view(float) - 1.5
        out[:] = heights if kind == "target" else heights > 0
        if kind == "separable":
            run[:, 0] += 0.01 * out
    return X.reshape(-1, FEATURES)[:count], y.ravel()[:count]


def lazy_data(case: Case, n_rows: int, chunk_rows: int) -> tuple[Any, Any]:
    """X and y, whose chunks come from one task as they would from one file."""
    (lengths,) = da.core.normalize_chunks(chunk_rows, (n_rows,))
    made, X, y = (f"{name}-{uuid4().hex}" for name in ("generate", "X", "y"))
    graph = {}
    for at, length in enumerate(lengths):
        graph[made, at] = generate, case.y, at * chunk_rows, length
        graph[X, at, 0] = operator.getitem, (made, at), 0
        graph[y, at] = operator.getitem, (made, at), 1
    return (
        da.Array(graph, X, (lengths, (FEATURES,)), float),
        da.Array(graph, y, (lengths,), generate(case.y, 0, 1)[1].dtype) if case.y else None,
    )


class MeteredClient(Client):
    """Counts the bytes of every result that it fetches, as pickled."""

    received = 0

    def gather(self, *args: Any, **options: Any) -> Any:
        results = super().gather(*args, **options)
        self.received += len(pickle.dumps(results, protocol=5))
        return results


@contextmanager
def cluster(workers: int) -> Iterator[MeteredClient]:
    with (
        dask.config.set(CLUSTER_SETTINGS),
        LocalCluster(
            n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as local,
        MeteredClient(local) as client,
    ):
        yield client


def timed_fit(case: Case, X: Any, y: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        warnings.simplefilter("ignore", NotSeparableWarning)
        warnings.filterwarnings("ignore", "The certificate has more than")
        model = clone(case.model).fit(X, y)
    seconds = time.perf_counter() - start
    print(f"{case.name}, {dimensions(X.shape)}: {duration(seconds)}", file=sys.stderr, flush=True)
    return model, seconds


def fit_lazily(
    client: MeteredClient, case: Case, n_rows: int, chunk_rows: int
) -> tuple[Any, float, int]:
    """The model, the seconds, and the bytes that reached the client."""
    client.received = 0
    return *timed_fit(case, *lazy_data(case, n_rows, chunk_rows)), client.received


def size(n_rows: int) -> str:
    return f"{dimensions((n_rows, FEATURES))} float64 rows ({rounded(n_rows * ROW_BYTES / 1e9)} GB)"


def kilobytes(count: float) -> str:
    return f"{count / 1e3:,.0f} kB"


def scale_table(client: MeteredClient, cases: list[Case], n_rows: int, chunk_rows: int) -> Table:
    table = Table(
        "dask",
        f"{size(n_rows)}, generated anew for each pass in chunks of {chunk_rows:,}, on "
        f"{len(client.nthreads())} worker processes of one thread. Memory is the peak resident "
        "size up to the end of that fit, and the client's includes the scheduler's.",
        ["Fit", "Time", "Passes", "Gap", "Sent to client", "Client", "Largest worker"],
    )
    for case in cases:
        model, seconds, received = fit_lazily(client, case, n_rows, chunk_rows)
        own, worker = peak_bytes(), max(client.run(peak_bytes).values())
        table.add(
            case.name,
            duration(seconds),
            f"{model.n_passes_:.1f}",
            f"{model.gap_:.0e}",
            kilobytes(received),
            megabytes(own),
            megabytes(worker),
        )
    return table


def traffic_table(client: MeteredClient, n_rows: int, chunk_rows: int) -> Table:
    sizes = chunk_rows // 4, chunk_rows
    table = Table(
        "traffic",
        f"What reaches the client in a fit on {size(n_rows)}, by the rows in a chunk. The soft "
        "fits include their certificate, if it is gathered.",
        ["Fit"] + [f"{what} at {rows:,}" for rows in sizes for what in ("Passes", "Sent")],
    )
    for case in HARD_CASES + SOFT_CASES:
        cells = []
        for rows in sizes:
            model, _, received = fit_lazily(client, case, n_rows, rows)
            cells += [f"{model.n_passes_:.1f}", kilobytes(received)]
        table.add(case.name, *cells)
    return table


def memory_map_table(n_rows: int) -> Table:
    table = Table(
        "memory-map",
        f"{size(n_rows)} in a memory-mapped file. Allocations are the peak that tracemalloc sees, "
        "with the predictions themselves.",
        ["Fit", "Time", "Passes", "Gap", "Allocated in fit", "In predict"],
    )
    with tempfile.TemporaryDirectory() as folder:
        for case in HARD_CASES:
            X, y = _write(Path(folder), case, n_rows)
            tracemalloc.start()
            model, seconds = timed_fit(case, X, y)
            fitting = tracemalloc.get_traced_memory()[1]
            tracemalloc.reset_peak()
            model.predict(X)
            predicting = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            del X, y
            table.add(
                case.name,
                duration(seconds),
                f"{model.n_passes_:.1f}",
                f"{model.gap_:.0e}",
                megabytes(fitting),
                megabytes(predicting),
            )
    return table


def _write(folder: Path, case: Case, n_rows: int) -> tuple[np.memmap, np.memmap | None]:
    with open(folder / "X", "wb") as X, open(folder / "y", "wb") as y:
        for first in range(0, n_rows, CHUNK_ROWS):
            rows, values = generate(case.y, first, min(CHUNK_ROWS, n_rows - first))
            X.write(rows.data)
            y.write(values.data)
    return (
        np.memmap(folder / "X", np.float64, "r", shape=(n_rows, FEATURES)),
        np.memmap(folder / "y", values.dtype, "r") if case.y else None,
    )


def _rows(gigabytes: float) -> int:
    return max(RUN_ROWS, math.ceil(gigabytes * 1e9 / ROW_BYTES))


def _chunk_rows(n_rows: int) -> int:
    """Whole runs in a quarter of a chunk, and a few chunks even in little data."""
    step = 4 * RUN_ROWS
    return min(CHUNK_ROWS, max(step, n_rows // 4 // step * step))


def tables(gigabytes: float, workers: int = 2) -> Iterator[Table]:
    """This many gigabytes of lazy rows, 1/30 of them for the traffic, and 2/15 in the file."""
    many, few = _rows(gigabytes), _rows(gigabytes / 30)
    with cluster(workers) as client:
        yield scale_table(client, HARD_CASES, many, _chunk_rows(many))
        yield traffic_table(client, few, _chunk_rows(few))
    # Last, since the pages of a mapped file count towards the peak resident size.
    yield memory_map_table(_rows(gigabytes * 2 / 15))
