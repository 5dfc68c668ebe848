"""One plane for each pair of classes, or for each class against the rest."""

from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any, TypeAlias

import numpy as np

from .._common.callbacks import Watch
from .._common.parallel import count_workers, map_on_threads
from .._solver import Result
from .._solver.bounds import Certificate
from .._solver.data import Rows, Side
from .._solver.data.arrays import Array
from .kernel import between_centroids
from .late import Centroids, not_started
from .solving import fit_problem
from .task import Planes, Task

Pair: TypeAlias = tuple[int, int | None]  # the positive class, and the negative one or all others


def class_pairs(n_classes: int, scheme: str = "ovo") -> list[Pair]:
    """The classes of each problem, in the order and signs of `SVC` and `LinearSVC`."""
    if n_classes == 2:
        return [(1, 0)]
    if scheme == "ovr":
        return [(positive, None) for positive in range(n_classes)]
    return list(combinations(range(n_classes), 2))


def fit_pairs(
    rows: Rows, classes: Array, pairs: list[Pair], task: Task, watch: Watch, n_jobs: int | None
) -> list[Planes]:
    """Fit these pairs of the side array "label". An overlap that is to raise ends the list."""
    numbered = list(enumerate(pairs))
    fit = partial(_fit_watched, rows, classes.tolist(), Centroids(rows, len(classes)), task, watch)
    workers = count_workers(n_jobs, len(numbered))
    if workers == 1:
        planes = []
        for number, pair in numbered:
            planes.append(fit(number, pair))
            if planes[-1].witness and task.on_inseparable == "raise":
                break
        return planes
    return map_on_threads(lambda job: fit(*job), numbered, workers)


def _fit_watched(
    rows: Rows,
    classes: list[Any],
    centroids: Centroids,
    task: Task,
    watch: Watch,
    number: int,
    pair: Pair,
) -> Planes:
    rival = "the rest" if pair[1] is None else classes[pair[1]]
    with watch.problem(number, f"{classes[pair[0]]} against {rival}") as settings:
        if number and (status := watch.stop):
            if task.space is not None:
                return between_centroids(centroids.sample, pair, task, not_started(status))
            coef, intercept = centroids.plane(pair, task.fit_intercept)
            return Planes(coef, intercept, Certificate.empty(), not_started(status))
        keeps_all = len(classes) == 2 or pair[1] is None
        signed = rows.derive(partial(_signs, pair, keeps_all))
        found = fit_problem(signed, replace(task, settings=settings))
    return replace(found, result=_scaled(found.result, signed.rows_per_pass / rows.rows_per_pass))


def _scaled(result: Result, share: float) -> Result:
    """Count passes over all the samples, of which the pair has this share."""
    history = {**result.history, "passes": result.history["passes"] * share}
    return replace(result, passes=result.passes * share, history=history)


def _signs(pair: Pair, keeps_all: bool, side: Side) -> tuple[Array | None, Side]:
    """To say that a problem keeps every row spares a count of them."""
    positive = side["label"] == pair[0]
    negative = ~positive if keeps_all else side["label"] == pair[1]
    signs = positive.view(np.int8) - negative.view(np.int8)
    weights = {"weight": side["weight"]} if "weight" in side else {}
    return None if keeps_all else signs != 0, {"sign": signs, **weights}
