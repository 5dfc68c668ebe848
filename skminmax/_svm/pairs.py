"""One plane for each pair of classes, and their vote."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from .._common.callbacks import Watch
from .._common.certificates import soft_certificate
from .._common.parallel import count_workers, map_on_threads
from .._solver import Result, Settings, solve
from .._solver.data import Rows, Side
from .._solver.data.arrays import Array
from .._solver.problems.hinges import Hinges
from .._solver.problems.margin import HardMargin
from .._solver.problems.soft_margin import SoftMargin
from .._solver.protocols import Certificate
from .late import Centroids, not_started


@dataclass(frozen=True)
class Planes:
    """The outcome of one problem.

    Attributes
    ----------
    coef, intercept : arrays
        One row and one entry for each score.
    certificate : Certificate
        The dual coefficients, without their signs.
    overlap : Certificate or None
        If no plane was found to separate, the weights whose class means are the nearest.
    inseparable : bool
        Whether those weights prove that there is none. A run that was cut short proves nothing.
    """

    coef: Array
    intercept: Array
    margin: float
    certificate: Certificate
    overlap: Certificate | None
    inseparable: bool
    result: Result

    @property
    def witness(self) -> Certificate | None:
        return self.overlap if self.inseparable else None


@dataclass(frozen=True)
class Task:
    """What to fit. Without a `C`, an inseparable problem gets its verdict and no soft margin."""

    settings: Settings
    fit_intercept: bool
    C: float | None


def class_pairs(n_classes: int) -> list[tuple[int, int]]:
    """The positive and the negative class of each problem, in the order and signs of `SVC`."""
    pairs = list(combinations(range(n_classes), 2))
    return [pairs[0][::-1]] if len(pairs) == 1 else pairs


def fit_pairs(
    rows: Rows, classes: Array, task: Task, watch: Watch, n_jobs: int | None
) -> list[Planes]:
    """Fit each pair of the side array "label". Without a soft margin, stop at an overlap."""
    numbered = list(enumerate(class_pairs(len(classes))))
    fit = partial(_fit_watched, rows, classes.tolist(), Centroids(rows, len(classes)), task, watch)
    workers = count_workers(n_jobs, len(numbered))
    if workers == 1:
        planes = []
        for number, pair in numbered:
            planes.append(fit(number, pair))
            if planes[-1].inseparable and task.C is None:
                break
        return planes
    return map_on_threads(lambda job: fit(*job), numbered, workers)


def without_margin(found: Planes, rows: Rows, hinges: Hinges, task: Task) -> Planes:
    """Replace planes that do not separate by the soft margin, if that is proven to be needed."""
    if not found.inseparable or task.C is None:
        return found
    soft = SoftMargin(rows, hinges, task.C)
    result = found.result.followed_by(solve(soft, replace(task.settings, stochastic=False)))
    certificate = soft_certificate(soft)
    coef, intercept = soft.planes()
    return Planes(coef, intercept, 0.0, certificate, found.overlap, True, result)


def vote(scores: Array, n_classes: int) -> Array:
    """Votes per class. The sum of the scores, squeezed into (-1/3, 1/3), breaks their ties."""
    votes, sums = np.zeros((2, len(scores), n_classes))
    for score, (first, second) in zip(scores.T, combinations(range(n_classes), 2), strict=True):
        votes[:, first] += score >= 0
        votes[:, second] += score < 0
        sums[:, first] += score
        sums[:, second] -= score
    return votes + sums / (3 * (np.abs(sums) + 1))


def _fit_watched(
    rows: Rows,
    classes: list[Any],
    centroids: Centroids,
    task: Task,
    watch: Watch,
    number: int,
    pair: tuple[int, int],
) -> Planes:
    with watch.problem(number, f"{classes[pair[0]]} against {classes[pair[1]]}") as settings:
        if not (number and (status := watch.stop)):
            return _fit_pair(rows, pair, replace(task, settings=settings), len(classes) == 2)
        coef, intercept = centroids.plane(pair, task.fit_intercept)
        empty = Certificate.empty()
        return Planes(coef, intercept, 0.0, empty, empty, False, not_started(status))


def _fit_pair(rows: Rows, pair: tuple[int, int], task: Task, alone: bool) -> Planes:
    n_samples, rows = rows.rows_per_pass, rows.derive(partial(_signs, *pair, alone))
    share = rows.rows_per_pass / n_samples
    hard = HardMargin(rows, task.fit_intercept)
    result = solve(hard, task.settings)
    bounds = result.bounds
    coef, intercept, weights = (
        bounds.best.point[None, :-1],
        bounds.best.point[-1:],
        bounds.certificate,
    )
    if bounds.is_positive:
        dual = weights.weights / hard.n_groups / bounds.lower / bounds.lower
        certificate = Certificate(weights.ids, dual)
        return Planes(
            coef, intercept, bounds.lower, certificate, None, False, _scaled(result, share)
        )
    found = Planes(coef, intercept, 0.0, weights, weights, result.status.converged, result)
    found = without_margin(found, rows, Hinges(hard.frame, task.fit_intercept), task)
    return replace(found, result=_scaled(found.result, share))


def _scaled(result: Result, share: float) -> Result:
    """Count passes over all the samples, of which the pair has this share."""
    history = {**result.history, "passes": result.history["passes"] * share}
    return replace(result, passes=result.passes * share, history=history)


def _signs(positive: int, negative: int, alone: bool, side: Side) -> tuple[Array | None, Side]:
    """A pair that is `alone` keeps every row, and to say so spares a count of them."""
    labels = side["label"]
    signs = (labels == positive).view(np.int8) - (labels == negative).view(np.int8)
    weights = {"weight": side["weight"]} if "weight" in side else {}
    return None if alone else signs != 0, {"sign": signs, **weights}
