"""Work that is not one default fit: warm starts, a loose eps, prediction and many classes.

Most are set beside another way to do them. Our calls raise unless they report convergence.
"""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.svm import SVC

import skminmax

from . import ours
from .contest import Contest, Outcome
from .isolation import Prepared, Run, measure
from .peers import KERNEL_CACHE, PEERS
from .report import Table, describe, megabytes
from .runner import Case, Runner, log
from .scaling import by_name
from .speed import rival_cells

PREDICTED_ROWS = 2_000
LOOSE = 0.99  # an eps that asks for little more than a plane that separates
SMALL_CACHE = 200  # megabytes, as in SVC by default


def _fit(model: Any, data: Any) -> Any:
    if not np.all(model.fit(*data).converged_):
        raise RuntimeError("the fit did not converge")
    return model


def _succeeded(result: Any) -> bool:
    if not result.success:
        raise RuntimeError(result.message)
    return True


def _path(warm: bool, data: Any) -> bool:
    model = skminmax.SoftMarginSVM(warm_start=warm)
    return all(_fit(model.set_params(C=C), data) for C in np.geomspace(0.01, 10, 10))


def _tail(r: Any, data: Any) -> bool:
    return bool(_fit(skminmax.MaxLossRegressor(tail=0.05, r=r), data))


def _fit_most_rows(data: Any) -> Any:
    most = len(data[1]) * 100 // 101
    return _fit(skminmax.HardMarginSVM(warm_start=True), [part[:most] for part in data]), data


def _refit(prepared: Any) -> bool:
    return bool(_fit(copy.deepcopy(prepared[0]), prepared[1]))


def _any_plane(data: Any) -> bool:
    if _fit(skminmax.HardMarginSVM(eps=LOOSE), data).score(*data) < 1:
        raise RuntimeError("the plane does not separate the classes")
    return True


def _game(eps: Any, A: np.ndarray) -> bool:
    return _succeeded(skminmax.solve_game(A, eps=eps))


def _relative(data: Any) -> bool:
    return _succeeded(ours.flows(data, relative=True))


def _kernel_model(data: Any) -> Any:
    return _fit(skminmax.SoftMarginSVM(kernel="rbf"), data)


def _kernel_fit(data: Any) -> bool:
    return bool(_kernel_model(data))


def _small_cache(kind: type, data: Any, **options: Any) -> bool:
    model = kind(kernel="rbf", cache_size=SMALL_CACHE, **options)
    return bool(_fit(model, data if isinstance(data, tuple) else [data]))


def _our_predictor(data: Any) -> Any:
    return _kernel_model(data), data[0][:PREDICTED_ROWS]


def _svc_predictor(data: Any) -> Any:
    """The support alone gives the same model, and sooner."""
    (X, y), support = data, _kernel_model(data).support_
    gamma = 1 / (X.shape[1] * X.var())
    return SVC(gamma=gamma, cache_size=KERNEL_CACHE).fit(X[support], y[support]), X[:PREDICTED_ROWS]


def _predict(prepared: Any) -> np.ndarray:
    return prepared[0].predict(prepared[1])


def _peer(name: str, problem: str, **options: Any) -> Prepared:
    return Prepared(PEERS[name].prepare, partial(PEERS[name].solve, problem, **options))


@dataclass(frozen=True)
class Task:
    what: str
    ours: Callable[[Any], Any] | Prepared
    beside: str | None = None
    other: Callable[[Any], Any] | Prepared | None = None


def _with_small_cache(kind: type, **options: Any) -> Task:
    return Task(f"cache_size={SMALL_CACHE}", partial(_small_cache, kind, **options))


TASKS = {
    "path/shirts": Task(
        "ten C from 0.01 to 10, warm", partial(_path, True), "cold fits", partial(_path, False)
    ),
    "radius/heavy-tails": Task(
        'tail=0.05, r="auto"', partial(_tail, "auto"), "r=0.1", partial(_tail, 0.1)
    ),
    "refit/svm-fashion-thin": Task(
        "1% more rows, warm", Prepared(_fit_most_rows, _refit), "a cold fit", ours.svm
    ),
    "loose/game-square": Task(
        "eps=0.01", partial(_game, 0.01), "the default eps", partial(_game, "auto")
    ),
    "loose/reviews-5000": Task(f"eps={LOOSE}", _any_plane, "LinearSVC", _peer("LinearSVC", "svm")),
    "relative/network": Task(
        "relative=True", _relative, "HiGHS, not relative", _peer("HiGHS simplex", "network")
    ),
    "predict/shirts": Task(
        f"predict {PREDICTED_ROWS:,} rows, RBF",
        Prepared(_our_predictor, _predict),
        "SVC",
        Prepared(_svc_predictor, _predict),
    ),
    "classes/fashion": Task(
        "RBF, ten classes",
        _kernel_fit,
        "Intel's SVC",
        _peer("Intel's SVC", "kernel-svm", hard=False),
    ),
    "cache/rbf-hard/shirts": _with_small_cache(skminmax.HardMarginSVM),
    "cache/rbf-hard/svm-fashion-thin": _with_small_cache(skminmax.HardMarginSVM),
    "cache/rbf-hinge/shirts": _with_small_cache(skminmax.SoftMarginSVM),
    "cache/rbf-hinge/late-flights-8th": _with_small_cache(skminmax.SoftMarginSVM),
    "cache/rbf-ball/tops": _with_small_cache(skminmax.MinimumEnclosingBall, contamination=0.05),
}


def _finished(run: Run) -> Outcome:
    return Outcome(run) if run.result is None else Outcome(run, error=0.0)


def _lines(runner: Runner, name: str) -> Iterator[list[str]]:
    task = TASKS[name]
    with runner.input_of(Case(name)) as (_, path):
        contest = Contest(_finished(measure(task.ours, path, runner.timing)))
        line = log(name, "skminmax", contest.ours)
        if not contest.ours.right:
            runner.faults.append(line)
        cost = [describe(contest.ours), megabytes(contest.ours.run.memory)]
        if task.other is None:
            yield [task.what, *cost, *rival_cells(contest)]
            return
        limit = runner.peer_limit if isinstance(task.other, Prepared) else runner.timing.timeout
        other = _finished(measure(task.other, path, replace(runner.timing, timeout=limit)))
        log(name, task.beside, other)
    contest.peers[task.beside] = other
    yield [task.what, *cost, task.beside, describe(other), rival_cells(contest)[-1]]


SECTION = by_name(
    Table(
        "tasks",
        "The ratio is the other way's time over ours. These fits report convergence, but their "
        "certificates are not recomputed, nor are the peers' answers judged.",
        ["Task", "What", "skminmax", "Memory", "Beside", "Its time", "Ratio"],
    ),
    _lines,
    TASKS,
    TASKS,
)
