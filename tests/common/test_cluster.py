"""Fits on a cluster of worker processes on this machine."""

import contextlib
import os
import pickle
import signal
import threading
import time
from dataclasses import replace
from functools import partial

import dask
import dask.array as da
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import get_task_stream, get_worker
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from benchmarks import large
from skminmax import HardMarginSVM, MaxLossRegressor, MinimumEnclosingBall
from skminmax._solver import budget

from ..lazy import MORE_PROBLEMS, PROBLEMS, assert_same_fit, chunked, fit, problem
from ..shuffled import shuffled


@pytest.fixture(scope="module")
def client():
    with large.cluster(2) as client:
        yield client


def on_a_worker(chunk):
    get_worker()  # raises anywhere else
    return chunk


def remote(values, rows=250):
    """A collection that fails if the client computes any of it."""
    return (
        None if values is None else chunked(values, rows).map_blocks(on_a_worker, meta=values[:0])
    )


@pytest.mark.parametrize("name", PROBLEMS | MORE_PROBLEMS)
def test_every_problem_has_the_answer_that_it_has_in_memory(client, name):
    model, X, y = problem(name)
    found, expected = fit(model, remote(X, 600), remote(y, 600)), fit(model, X, y)
    assert_same_fit(found, expected)
    assert b"dask" not in pickle.dumps(found)
    predictions = found.predict(remote(X)).compute()
    compare = assert_allclose if predictions.dtype.kind == "f" else assert_array_equal
    compare(predictions, found.predict(X))
    assert_allclose(found.score(remote(X), y), expected.score(X, y))


def test_a_kernel_fit_and_its_prediction_leave_the_rows_on_the_workers(client):
    X = np.random.default_rng(0).normal(size=(600, 3))
    y = X[:, 0] * X[:, 1] > 0
    found, expected = (HardMarginSVM(kernel="rbf").fit(rows, y) for rows in (remote(X, 300), X))
    scores = found.decision_function(remote(X, 300)).compute()
    assert_allclose(scores, expected.decision_function(X), atol=1e-7)


def test_a_frame_and_a_persisted_array(client):
    model, X, y = problem("chebyshev")
    table = dd.from_pandas(pd.DataFrame(X).add_prefix("x").assign(y=y), npartitions=3)
    expected = fit(model, X, y)
    assert_same_fit(fit(model, table.drop(columns="y"), table["y"]), expected)
    assert_same_fit(fit(model, da.from_array(X, chunks=(500, 2)).persist(), y), expected)


def test_bad_input_is_named(client):
    X = np.ones((1000, 2))
    X[900] = np.nan
    with pytest.raises(ValueError, match="contains NaN"):
        MinimumEnclosingBall().fit(remote(X))


@pytest.mark.parametrize("case", large.HARD_CASES, ids=lambda case: case.name)
def test_traffic_grows_neither_with_the_rows_nor_with_the_chunks(client, case):
    rates = []
    for n_rows, chunk_rows in [(40_000, 10_000), (200_000, 100_000)]:
        model, _, received = large.fit_lazily(client, case, n_rows, chunk_rows)
        rates.append(received / model.n_passes_)
    # At most 2048 rows a pass, each with its id, its value and its y.
    assert 0 < max(rates) < 2048 * (large.ROW_BYTES + 24) + 10_000


def test_the_generated_rows_do_not_depend_on_their_chunks():
    run = large.RUN_ROWS
    whole, tail = large.generate("target", 0, 2 * run + 7), large.generate("target", run, run + 7)
    assert_array_equal(whole[0][run:], tail[0])
    assert_array_equal(whole[1][run:], tail[1])
    assert len(np.unique(whole[0])) == whole[0].size
    assert_allclose(np.cov(whole[0].T), np.eye(large.FEATURES) / 12, atol=0.005)


def test_a_grid_search_on_the_dask_backend(client):
    _, X, y = problem("chebyshev", n=300)
    search = GridSearchCV(MaxLossRegressor(), {"alpha": [0.0, 0.1, 10.0]}, cv=2, n_jobs=2)
    with joblib.parallel_config(backend="sequential"):
        expected = search.fit(X, y).cv_results_["mean_test_score"]
    with joblib.parallel_config(backend="dask"), get_task_stream(client) as stream:
        found = search.fit(X, y).cv_results_["mean_test_score"]
    assert any("fit_and_score" in str(task["key"]) for task in stream.data)
    assert_allclose(found, expected, rtol=1e-9)


def test_a_grid_search_on_a_dask_array(client):
    _, X, y = problem("margin", n=300)
    search = GridSearchCV(HardMarginSVM(), {"fit_intercept": [True]}, cv=2, error_score="raise")
    assert search.fit(chunked(X, 150), y).best_score_ == search.fit(X, y).best_score_


def test_fits_on_dask_arrays_within_the_tasks_of_all_the_workers(client):
    _, X, _ = problem("ball")
    radii = client.map(
        lambda rows: MinimumEnclosingBall().fit(chunked(X, rows)).radius_, [600, 601]
    )
    expected = MinimumEnclosingBall().fit(X).radius_
    assert_allclose([radius.result(60) for radius in radii], expected)


def test_max_time_gives_up_a_pass_that_does_not_end(client, tmp_path, monkeypatch):
    _, X, _ = problem("ball")
    hold, record = tmp_path / "hold", budget.Budget.record

    def load(chunk):
        for _ in range(6000):
            if hold.exists():
                time.sleep(0.01)
        return chunk

    def hold_the_next_pass(self):
        hold.touch()
        record(self)

    def expire(self):
        if hold.exists():
            self.settings = replace(self.settings, deadline=0.0)
        listen(self)

    listen = budget.Budget._within_a_pass
    monkeypatch.setattr("skminmax._solver.data.farthest.SAFETY", 1.0)  # the ball skips no pass
    monkeypatch.setattr(budget.Budget, "record", hold_the_next_pass)
    monkeypatch.setattr(budget.Budget, "_within_a_pass", expire)
    try:
        with pytest.warns(ConvergenceWarning, match="max_time"):
            ball = MinimumEnclosingBall(r=1e-3).fit(chunked(X, 600).map_blocks(load, meta=X[:0]))
        assert any(client.run(lambda dask_worker: dask_worker.state.executing_count).values())
    finally:
        hold.unlink()
    assert_allclose(np.linalg.norm(X - ball.center_, axis=1).max(), ball.radius_)


@pytest.mark.parametrize("name", ["margin", "hinge", "kernel-hinge", "tail", "constrained"])
def test_a_worker_that_dies_in_a_pass_changes_nothing(client, tmp_path, name):
    model, X, y = problem(name)
    workers = set(client.run(os.getpid).values())
    calls, stuck = tmp_path / "calls", tmp_path / "stuck"

    def load(chunk, block_id):
        """The second time that one chunk is read, its worker says who it is and waits to die."""
        if block_id[0] == 0:
            with calls.open("a") as log:
                log.write(".")
            if calls.stat().st_size == 2:
                (tmp_path / "pid").write_text(str(os.getpid()))
                (tmp_path / "pid").rename(stuck)
                time.sleep(30)
        return chunk

    killed, done = [], threading.Event()

    def kill():
        while not (stuck.exists() or done.wait(0.01)):
            pass
        if stuck.exists() and (pid := int(stuck.read_text())) in workers:
            os.kill(pid, signal.SIGKILL)
            killed.append(pid)

    killer = threading.Thread(target=kill)
    killer.start()
    try:
        found = fit(model, chunked(X, 400).map_blocks(load, meta=X[:0]), y)
    finally:
        done.set()
        killer.join()
    assert len(killed) == 1 and calls.stat().st_size > 2
    assert_same_fit(found, fit(model, X, y))
    client.wait_for_workers(2, timeout=30)
    assert killed[0] not in client.run(os.getpid).values()


def test_the_benchmark_at_a_tiny_size(client, tmp_path, monkeypatch):
    monkeypatch.setattr(large, "cluster", lambda workers: contextlib.nullcontext(client))
    monkeypatch.setattr(large, "SOFT_CASES", large.SOFT_CASES[:1])
    monkeypatch.setattr(large.tempfile, "tempdir", str(tmp_path))
    on_dask, traffic, mapped = large.tables(0.005)
    assert [len(table.rows) for table in (on_dask, traffic, mapped)] == [3, 4, 3]
    assert all(float(row[3]) <= 1e-6 for row in on_dask.rows + mapped.rows)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("step", ["merge", "sort"])
def test_columns_of_a_shuffled_frame_stay_paired(client, step):
    frame = shuffled(step)
    assert MaxLossRegressor().fit(frame[["a"]], frame["y"]).max_loss_ <= 0.1
    with pytest.raises(ValueError, match="cannot be paired"):
        MaxLossRegressor().fit(frame[["a"]].to_dask_array(), frame["y"].to_dask_array())


def only_on(address, chunk):
    assert get_worker().address == address
    return chunk


def test_annotations_reach_the_scheduler(client):
    model, X, y = problem("chebyshev")
    address, stored = min(client.nthreads()), chunked(X, 100).persist()
    with dask.annotate(workers=[address]):
        pinned = stored.map_blocks(partial(only_on, address), meta=X[:0])
    assert_same_fit(fit(model, pinned, y), fit(model, X, y))
