"""`verbose=1`, and scikit-learn's callbacks where it has them."""

import pickle
import subprocess
import sys
import threading

import joblib
import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from skminmax import (
    HardMarginSVM,
    MaxLossRegressor,
    MinimumEnclosingBall,
    NotSeparableError,
    inscribed_ball,
    minimize_max,
    solve_game,
)
from skminmax._common import progress
from skminmax._common.parallel import count_workers
from skminmax._solver import budget

from ..lazy import PROBLEMS, chunked, features, problem

try:
    from sklearn.callback import FitCallback
except ImportError:
    FitCallback = object

pytestmark = pytest.mark.filterwarnings("ignore::skminmax.NotSeparableWarning")
needs_callbacks = pytest.mark.skipif(FitCallback is object, reason="needs scikit-learn 1.9")
SEVERAL = {"pairs": ["0 against 10", "0 against 20", "10 against 20"]}
SEVERAL["targets"] = ["target 0", "target 1"]


def printed(capsys):
    """For each problem's name, a table of seconds, calls, passes, lower, upper and gap."""
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].split() == ["seconds", "calls", "passes", "lower", "upper", "gap"]
    tables = {}
    for words in (line.split() for line in lines if line != lines[0]):
        tables.setdefault(" ".join(words[6:]), []).append([*map(float, words[:6])])
    return {name: np.array(table) for name, table in tables.items()}


@pytest.mark.parametrize("name", PROBLEMS)
def test_verbose_ends_on_the_fitted_gap_and_changes_nothing(name, capsys):
    model, X, y = problem(name)
    silent = model.fit(X, y).dual_coef_
    assert capsys.readouterr() == ("", "")
    assert_array_equal(model.set_params(verbose=1).fit(X, y).dual_coef_, silent)
    tables = printed(capsys)
    assert sorted(tables) == SEVERAL.get(name, [""])
    assert_allclose([tables[key][-1, 5] for key in sorted(tables)], model.gap_, rtol=0.06)
    assert all((np.diff(table[:, 0]) >= 0).all() for table in tables.values())


@pytest.mark.parametrize("loss", ["absolute_error", "squared_error"])
def test_verbose_brackets_the_answer_within_one_call(loss, capsys):
    X = np.random.default_rng(0).standard_normal((3000, 40))
    X, y = X[:, 1:], X[:, 0]
    model = MaxLossRegressor(loss=loss, verbose=1).fit(X, y)
    _, calls, _, lower, upper, gap = printed(capsys)[""].T
    assert model.n_iter_ == 1 and len(set(gap[calls == 0])) > 1
    assert (lower <= model.max_loss_ + 1e-8).all() and (upper >= model.max_loss_ - 1e-8).all()
    assert_allclose([lower[-1], upper[-1]], model.max_loss_, rtol=1e-6)


def test_verbose_goes_on_while_the_bounds_stand_still(capsys, monkeypatch):
    monkeypatch.setattr(budget, "HEARTBEAT", -1)
    monkeypatch.setattr(progress, "INTERVAL", 0)
    model = MinimumEnclosingBall(verbose=1).fit(np.random.default_rng(0).normal(size=(400, 200)))
    assert len(printed(capsys)[""]) > len(model.history_["time"]) + 1


def test_verbose_is_brief_over_many_calls_and_shows_where_a_cap_left_it(capsys, monkeypatch):
    monkeypatch.setattr(progress, "INTERVAL", np.inf)
    with pytest.warns(ConvergenceWarning):
        model = MinimumEnclosingBall(r=1e-4, max_iter=50, verbose=1).fit(features())
    table = printed(capsys)[""]
    assert len(table) < 20 and table[-1, 1] == 50
    assert_allclose(table[-1, 4], model.radius_, rtol=1e-8)


A = features(50) - 10
FUNCTIONS = {
    "game": lambda: solve_game(A, verbose=1),
    "stochastic": lambda: solve_game(A, oracle="stochastic", eps=0.2, random_state=0, verbose=1),
    "inscribed": lambda: inscribed_ball(A, np.ones(50), verbose=1),
    "smooth": lambda: minimize_max(
        lambda x, rows: (((x - A[rows]) ** 2).sum(1), 2 * (x - A[rows])), 50, A[0], verbose=1
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_functions_are_verbose_too(name, capsys):
    result = FUNCTIONS[name]()
    assert_allclose(printed(capsys)[""][-1, 5], result.gap, rtol=0.06)


def path_of(context):
    return (*path_of(context.parent), context.task_id) if context.parent else ()


class Recorder(FitCallback):
    """Notes every hook, and stops where `stop(context, fitted_estimator)` says so."""

    def __init__(self, stop=lambda context, model: False):
        self.stop, self.events, self.models, self.names = stop, [], [], set()

    def setup(self, estimator, context):
        self.events.append("setup")

    def teardown(self, estimator, context):
        self.events.append("teardown")

    def on_fit_task_begin(self, estimator, context):
        self.events.append(("begin", path_of(context)))

    def on_fit_task_end(self, estimator, context, *, fitted_estimator=None):
        self.events.append(("end", path_of(context)))
        self.models.append(fitted_estimator)
        self.names.add(context.task_name)
        return self.stop(context, fitted_estimator)

    def assert_well_nested(self):
        assert self.events[0] == "setup" and self.events[-1] == "teardown"
        running = set()
        for event, path in self.events[1:-1]:
            assert (path in running) == (event == "end")
            assert not path or path[:-1] in running
            running ^= {path}
        assert not running


@needs_callbacks
@pytest.mark.parametrize("name", PROBLEMS)
def test_callbacks_see_a_tree_of_tasks_and_models_that_predict(name):
    model, X, y = problem(name)
    expected, recorder = model.fit(X, y).predict(X), Recorder()
    assert_array_equal(model.set_callbacks(recorder).fit(X, y).predict(X), expected)
    recorder.assert_well_nested()
    assert recorder.names == {"fit", "step", *SEVERAL.get(name, [])}
    *steps, last = recorder.models
    assert_array_equal(last.predict(X), expected)
    if name in SEVERAL:
        assert not any(steps)
    else:
        assert all(step.predict(X).shape == expected.shape for step in steps if step)
        assert_array_equal(steps[-1].predict(X), expected)
        assert steps[-1].gap_ == model.gap_
    assert b"callback" not in pickle.dumps(model.set_callbacks())


@needs_callbacks
@pytest.mark.parametrize("name", ["ball", "margin", "chebyshev", "soft-ball", "squared"])
def test_a_callback_stops_the_fit_at_the_model_that_it_saw(name):
    model, X, y = problem(name, n=5000)
    recorder = Recorder(lambda context, model: model is not None and model.n_iter_ >= 3)
    with pytest.warns(ConvergenceWarning, match="a callback asked to stop"):
        model.set_params(r=0.01).set_callbacks(recorder).fit(X, y)
    recorder.assert_well_nested()
    assert not model.converged_ and model.gap_ > 1e-10
    seen = next(step for step in recorder.models if step and step.n_iter_ >= 3)
    assert model.n_iter_ <= seen.n_iter_ + 1
    assert_array_equal(recorder.models[-2].predict(X), model.predict(X))


@needs_callbacks
@pytest.mark.parametrize(
    "path, converged", [((1, 0), [True, False, True]), ((0,), [True, False, False])]
)
def test_a_stop_ends_its_own_level(path, converged):
    model, X, y = problem("pairs", n=20_000)
    recorder = Recorder(lambda context, model: path_of(context) == path)
    with pytest.warns(ConvergenceWarning, match="a callback asked to stop"):
        model.set_params(n_jobs=1).set_callbacks(recorder).fit(X, y)
    assert model.converged_.tolist() == converged
    recorder.assert_well_nested()


@needs_callbacks
def test_a_failure_tears_the_callbacks_down_and_keeps_the_last_model():
    model, X, y = problem("margin")
    recorder = Recorder()
    before = dict(vars(model.set_params(on_inseparable="raise").set_callbacks(recorder).fit(X, y)))
    with pytest.raises(NotSeparableError):
        model.fit(*problem("soft-margin")[1:])
    recorder.stop = lambda context, model: 1 / 0
    with pytest.raises(ZeroDivisionError):
        model.fit(X, y)
    assert recorder.events.count("setup") == recorder.events.count("teardown") == 3
    assert vars(model).keys() == before.keys() and model.coef_ is before["coef_"]


@needs_callbacks
@pytest.mark.parametrize("name", ["ball", "soft-margin", "pairs", "targets"])
def test_the_progress_bar_fills(name, capsys):
    from sklearn.callback import ProgressBar

    model, X, y = problem(name)
    model.set_callbacks(ProgressBar()).fit(chunked(X) if name == "ball" else X, y)
    lines = capsys.readouterr().out.strip().splitlines()
    assert f"{type(model).__name__} - fit" in lines[0]
    assert len(lines) == 1 + len(SEVERAL.get(name, [])) and all("100%" in line for line in lines)
    assert not any("Progress" in type(thread).__name__ for thread in threading.enumerate())


@needs_callbacks
def test_the_progress_bar_of_a_search_reaches_into_a_pipeline(capsys, monkeypatch):
    from sklearn.callback import ProgressBar

    monkeypatch.setenv("COLUMNS", "200")
    _, X, y = problem("margin", n=100)
    search = GridSearchCV(make_pipeline(HardMarginSVM()), {"hardmarginsvm__C": [1.0]}, cv=2)
    search.set_callbacks(ProgressBar(max_propagation_depth=None)).fit(X, y)
    assert capsys.readouterr().out.count("HardMarginSVM - fit") == 3


@needs_callbacks
def test_the_scoring_monitor_follows_the_weighted_score():
    from sklearn.callback import ScoringMonitor

    model, X, y = problem("chebyshev")
    is_first_release = sklearn.__version__.startswith("1.9.")
    scores = ScoringMonitor(**{"scoring" if is_first_release else "scoring_train": "r2"})
    weights = np.arange(len(y)) % 3
    model.set_callbacks(scores).fit(X, y, sample_weight=weights)
    log = getattr(scores.get_logs(), "data" if is_first_release else "train_scores")
    assert len(log) > 2
    assert_allclose([log[0]["r2"], log[-1]["r2"]], model.score(X, y, weights), rtol=1e-12)


@needs_callbacks
@pytest.mark.parametrize(
    "config", [{"backend": "loky"}, {"backend": "multiprocessing"}, {"prefer": "processes"}]
)
def test_pairs_are_watched_and_stopped_when_joblib_is_set_to_processes(config):
    model, X, y = problem("pairs", n=20_000)
    recorder = Recorder(lambda context, model: path_of(context) == (1, 0))
    with joblib.parallel_config(**config), pytest.warns(ConvergenceWarning, match="a callback"):
        model.set_callbacks(recorder).fit(X, y)
    assert model.converged_.tolist() == [True, False, True]
    assert recorder.names == {"fit", "step", *SEVERAL["pairs"]}
    recorder.assert_well_nested()


def test_all_cores_means_those_of_this_host():
    class Cluster(joblib.parallel.ParallelBackendBase):
        apply_async = None  # abstract before joblib 1.5

        def effective_n_jobs(self, n_jobs):
            return 5000 if n_jobs == -1 else n_jobs

    with joblib.parallel_config(backend=Cluster()):
        assert count_workers(-1, 10_000) == joblib.cpu_count()
    with joblib.parallel_config(backend="loky", n_jobs=3):
        assert [count_workers(None, 10), count_workers(None, 2), count_workers(1, 10)] == [3, 2, 1]


def test_without_callbacks_in_scikit_learn_only_they_are_missing():
    code = (
        "import sys, sklearn.pipeline; sys.modules['sklearn.callback'] = None; import skminmax;"
        "svm = skminmax.HardMarginSVM(verbose=1).fit([[0], [1], [3]], [0, 1, 2]);"
        "sys.exit(hasattr(svm, 'set_callbacks') or svm.predict([[3]]).tolist() != [2])"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == 0 and "1 against 2" in run.stdout, run.stderr
