"""Caps, Ctrl-C, failures, threads and forks: a fit is all or nothing, and disturbs no other."""

import _thread
import multiprocessing
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from threadpoolctl import threadpool_limits

import skminmax
from skminmax import (
    HardMarginSVM,
    MaxLossRegressor,
    MinimumEnclosingBall,
    NotSeparableError,
    NotSeparableWarning,
    inscribed_ball,
    minimize_max,
    solve_game,
)
from skminmax._solver import budget
from skminmax._solver.data import in_memory
from skminmax._solver.native.passes import thread_count

from ..lazy import PROBLEMS, chunked, features, problem

pytestmark = pytest.mark.filterwarnings("ignore::skminmax.NotSeparableWarning")
PATIENCE = 120  # seconds after which something is taken to hang
ENDLESS = {"r": 1e-9, "eps": 1e-10}  # steps so short that no fit ends by itself

A = features(300) - 10


def squared_distances(x, rows):
    return ((x - A[rows]) ** 2).sum(axis=1), 2 * (x - A[rows])


FUNCTIONS = {
    "game": partial(solve_game, A),
    "ball-game": partial(solve_game, A + 3, domain="ball"),
    "inscribed": partial(inscribed_ball, A, A[:, 0] ** 2 + 1),
    "smooth": partial(minimize_max, squared_distances, len(A), A[0], radius=20.0),
}
every_entry = pytest.mark.parametrize("name", [*PROBLEMS, *FUNCTIONS])


def run(name, **parameters):
    """For each problem of this entry point, whether it converged and its last bounds."""
    if name in FUNCTIONS:
        result = FUNCTIONS[name](**parameters)
        converged, history = result.success, result.history
    else:
        model, X, y = problem(name)
        model.set_params(**parameters).fit(X, y)
        assert len(model.predict(X)) == len(X)
        converged, history = model.converged_, model.history_
    numbers = history.get("problem", np.zeros(len(history["time"])))
    ends = np.flatnonzero(np.diff(numbers, append=np.inf))
    return np.all(converged), history["lower"][ends], history["upper"][ends]


@cache
def answer(name):
    # Until the classes are proven to overlap, the answer is the hard margin.
    return 0.0 if name in ("soft-margin", "soft-joint") else run(name, eps=1e-10)[2]


@every_entry
@pytest.mark.parametrize("max_time", [1e-9, 0.02])
def test_max_time_gives_true_bounds_and_says_so(name, max_time):
    with pytest.warns(ConvergenceWarning, match="max_time was reached. The proven gap is"):
        converged, lower, upper = run(name, max_time=max_time, **ENDLESS)
    slack = 1e-9 * (1 + np.abs(answer(name)))
    assert not converged
    assert np.all(lower <= answer(name) + slack) and np.all(answer(name) - slack <= upper)


@pytest.mark.parametrize("name", [name for name in PROBLEMS if name not in ("pairs", "targets")])
@pytest.mark.parametrize("store, r", [(np.asarray, "auto"), (np.asarray, 0.1), (chunked, 0.1)])
def test_a_pass_given_up_leaves_a_model_that_its_bounds_belong_to(name, store, r, monkeypatch):
    model, X, y = problem(name)
    best, given_up = answer(name), 0
    if name in ("soft-margin", "soft-joint"):
        best = run(name, eps=1e-10)[2]
    monkeypatch.setattr(in_memory, "BLOCK_ROWS", 400)
    monkeypatch.setattr(budget, "GRACE", 0)
    monkeypatch.setattr("skminmax._solver.data.farthest.SAFETY", 1.0)  # the ball skips no pass
    listen = budget.Budget._within_a_pass

    def run_out_of_time(self):
        nonlocal polls, given_up
        polls -= 1
        if polls <= 0:
            self.settings = replace(self.settings, deadline=0.0)
        given_up += 1
        listen(self)
        given_up -= 1

    monkeypatch.setattr(budget.Budget, "_within_a_pass", run_out_of_time)
    for polls in (1, 3, 6, 11, 19) if store is np.asarray else (20,):  # noqa: B007
        with warnings.catch_warnings(record=True, action="always") as caught:
            model.set_params(r=r).fit(store(X), y)
        assert model.converged_ != any(w.category is ConvergenceWarning for w in caught)
        lower, upper = model.history_["lower"][-1], model.history_["upper"][-1]
        is_soft = any(w.category is NotSeparableWarning for w in caught)
        value = best if is_soft else answer(name)
        assert lower <= value * (1 + 1e-9) and value * (1 - 1e-9) <= upper
        if name == "ball":
            assert_allclose(np.linalg.norm(X - model.center_, axis=1).max(), upper)
        if name == "chebyshev":
            assert_allclose(np.abs(y - model.predict(X)).max(), upper)
    assert given_up or r == "auto"


@pytest.mark.parametrize("store", [np.asarray, sp.csr_array, chunked])
def test_pairs_that_come_too_late_read_a_sample_and_claim_nothing(store):
    y = np.arange(12_000) % 6
    X = np.random.default_rng(0).normal(size=(len(y), 6)) + 20 * np.eye(6)[y]
    with pytest.warns(ConvergenceWarning, match="on 1[45] of 15 problems because max_time"):
        model = HardMarginSVM(max_time=1e-9).fit(store(X), y)
    assert not model.n_iter_[1:].any() and np.isinf(model.gap_[1:]).all()
    assert not model.separable_[1:].any() and not model.margin_[1:].any()
    assert model.n_passes_.sum() < 5
    assert model.score(X[y > 1], y[y > 1]) == 1


@pytest.mark.parametrize("name", ["ball", "margin", "pairs", "chebyshev", "game", "smooth"])
def test_max_time_stops_the_stochastic_oracle(name):
    with pytest.warns(ConvergenceWarning, match="max_time"):
        converged, lower, upper = run(name, oracle="stochastic", eps=1e-9, max_time=0.02)
    assert not converged and np.all(lower <= answer(name) + 1e-9)
    assert np.all(answer(name) - 1e-9 <= upper)


@contextmanager
def ctrl_c_in_the_solver(monkeypatch):
    """Press Ctrl-C from another thread, once the solver has asked whether to go on."""
    running, interrupted = threading.Event(), budget.Budget.interrupted
    monkeypatch.setattr(budget.Budget, "interrupted", lambda m: running.set() or interrupted(m))
    user = threading.Thread(target=lambda: running.wait(PATIENCE) and _thread.interrupt_main())
    with pytest.raises(KeyboardInterrupt):
        user.start()
        yield
    user.join()


@every_entry
def test_ctrl_c_stops_every_thread_of_a_fit(name, monkeypatch):
    before = set(threading.enumerate())
    with ctrl_c_in_the_solver(monkeypatch):
        run(name, max_time=2 * PATIENCE, **ENDLESS)
    for thread in set(threading.enumerate()) - before:
        thread.join(PATIENCE)
        assert not thread.is_alive()


@contextmanager
def interrupted_at_line(number):
    """Raise KeyboardInterrupt before the package's line of that number, and count its lines."""
    lines = [0]

    def trace(frame, event, argument):
        if not frame.f_code.co_filename.startswith(skminmax.__path__[0]):
            return None
        lines[0] += event == "line"
        if lines[0] == number:
            raise KeyboardInterrupt
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        with suppress(KeyboardInterrupt):
            yield lines
    finally:
        sys.settrace(before)


def is_as_before(model, before):
    return vars(model).keys() == before.keys() and all(vars(model)[k] is before[k] for k in before)


@pytest.mark.parametrize("name", ["ball", "soft-ball", "soft-margin", "joint", "targets"])
def test_an_interrupt_at_any_line_leaves_the_old_model_or_the_new(name):
    model, X, y = problem(name, n=60)
    expected = clone(model).fit(X, y)
    old = dict(vars(model.fit(X[:30, :3], None if y is None else y[:30])))
    with interrupted_at_line(-1) as lines:
        clone(model).fit(X, y)
    # Attributes change at both ends of a fit.
    numbers = {*range(1, 40, 3), *range(1, lines[0], lines[0] // 10)}
    kept = 0
    for number in numbers | {*range(lines[0] - 150, lines[0] - 10, 7), *range(lines[0])[-10:]}:
        model.__dict__ = dict(old)
        with interrupted_at_line(number):
            model.fit(X, y)
        if is_as_before(model, old):
            kept += 1
        else:
            assert vars(model).keys() == vars(expected).keys()
            assert_array_equal(model.predict(X), expected.predict(X))
    assert kept > len(numbers)
    assert_array_equal(model.fit(X, y).dual_coef_, expected.dual_coef_)


def failures(name, X, y):
    """Fits that fail early, in the solver, and at the very end: error, parameters and data."""
    holed = X.copy()
    holed[-7, 1] = np.nan
    yield ValueError, {"eps": -1}, (X, y)
    yield ValueError, {}, (X, y, -np.ones(len(X)))
    yield ValueError, {}, (holed, y)
    yield ConvergenceWarning, {"max_iter": 1, **ENDLESS}, (X, y)
    if name in ("soft-margin", "soft-joint"):
        yield NotSeparableError, {"on_inseparable": "raise"}, (X, y)
        yield NotSeparableWarning, {}, (X, y)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_failed_fit_changes_nothing_and_the_next_one_works(name):
    model, X, y = problem(name, n=300)
    fresh, parameters = clone(model), model.get_params(deep=False)
    model.fit(X[:100, :3], None if y is None else y[:100])
    for error, changes, data in failures(name, X, y):
        for estimator in (model, fresh):
            before = dict(vars(estimator.set_params(**changes)))
            with warnings.catch_warnings(), pytest.raises(error):
                warnings.simplefilter("error")
                estimator.fit(*data)
            assert is_as_before(estimator, before)
            estimator.set_params(**parameters)
    with pytest.raises(NotFittedError):
        fresh.predict(X)
    expected = clone(model).fit(X, y).dual_coef_
    assert_array_equal(model.fit(X, y).dual_coef_, expected)
    assert_array_equal(fresh.fit(X, y).dual_coef_, expected)


@cache
def tall_and_wide():
    """Enough entries for the passes and the Gram rows to use several threads."""
    rng = np.random.default_rng(0)
    return rng.standard_normal((12_000, 20)), rng.standard_normal((200, 1500))


def job(name):
    tall, wide = tall_and_wide()
    stochastic = {"oracle": "stochastic", "eps": 0.2, "random_state": 0}
    return {
        "tall-ball": lambda: MinimumEnclosingBall().fit(tall).center_,
        "tall-margin": lambda: HardMarginSVM().fit(tall, tall[:, 0] > 0).coef_,
        "tall-fit": lambda: MaxLossRegressor().fit(tall[:, 1:], tall[:, 0]).coef_,
        "sparse-ball": lambda: MinimumEnclosingBall().fit(sp.csr_array(tall)).center_,
        "wide-margin": lambda: HardMarginSVM().fit(wide, wide[:, 0] > 0).coef_,
        "wide-pairs": lambda: HardMarginSVM(n_jobs=2).fit(wide, wide[:, :3].argmax(1)).coef_,
        "stochastic": lambda: solve_game(A, **stochastic).column_strategy,
    }.get(name, lambda: run(name)[2])()


JOBS = ["tall-ball", "tall-margin", "tall-fit", "sparse-ball", "wide-margin", "wide-pairs"]
JOBS += ["stochastic", *PROBLEMS, *FUNCTIONS]


@pytest.fixture(scope="module")
def alone():
    """The answers of one job at a time, after which this process has used OpenMP's threads."""
    with threadpool_limits(2, "openmp"):
        assert thread_count(tall_and_wide()[0].size) == 2
        yield [job(name) for name in JOBS]


def assert_same_answers(found, expected):
    for name, one, other in zip(JOBS, found, expected, strict=True):
        assert_allclose(one, other, rtol=1e-9, atol=1e-12, err_msg=name)


def test_fits_in_several_threads_at_once(alone):
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(job, np.repeat(JOBS, 2).tolist()))
    finally:
        sys.setswitchinterval(interval)
    assert_same_answers(found[::2], alone)
    assert_same_answers(found[1::2], alone)


@pytest.mark.skipif(sys.platform != "linux", reason="forking is safe on Linux only")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_fits_in_workers_forked_after_the_parent_used_threads(alone):
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert_same_answers(pool.map_async(job, JOBS, 1).get(PATIENCE), alone)
    assert thread_count(2**40) == 2
    assert_array_equal(job("tall-ball"), alone[0])
