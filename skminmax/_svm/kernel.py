"""The problem of two classes in a kernel's feature space.

The certificate of its `Planes` is the model too, and they have no coefficients.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._common.kernels import FeatureSpace
from .._solver import Result, Status, solve
from .._solver.bounds import Certificate, Incumbent
from .._solver.data import Block, Rows
from .._solver.data.kernel_matrix import KernelMatrix
from .._solver.data.rows import sample_block
from .._solver.problems.kernel_margin import KernelHardMargin
from .._solver.problems.kernel_soft_margin import KernelSoftMargin
from .task import NOT_WIDEST, STALLS, Planes, Task, undecided

NO_COEF = np.empty((1, 0))
CENTROID_ROWS = 16  # of each class, for a pair whose turn comes too late


def fit_in_space(rows: Rows, task: Task) -> Planes:
    assert task.space is not None
    matrix = task.space.matrix(rows)
    fit = _fit_soft if task.on_inseparable is None else _fit_hard
    planes = fit(matrix, task)
    matrix.release()
    return planes


def snapshot_in_space(space: FeatureSpace, rows: Rows, incumbent: Incumbent) -> dict[str, Any]:
    ids = incumbent.details["ids"]
    return {
        "support_": ids.copy(),
        "support_vectors_": space.support_vectors(rows, ids),
        "dual_coef_": incumbent.point[None, :-1].copy(),
        "intercept_": incumbent.point[-1:].copy(),
    }


def between_centroids(
    sample: Block, pair: tuple[int, int | None], task: Task, result: Result
) -> Planes:
    """The plane halfway between the means of a few rows of each class, for want of a solve."""
    assert task.space is not None
    labels = sample.side["label"]
    if pair[1] is not None:
        sample = sample.select(np.flatnonzero(np.isin(labels, [pair[0], pair[1]])))
    sample = sample_block(sample, CENTROID_ROWS, by="label")
    is_positive = (sample.side["label"] == pair[0]).astype(np.intp)
    weights = 1 / np.bincount(is_positive)[is_positive]
    scores = task.space.kernel.expand(sample, np.where(is_positive, weights, -weights), sample)
    intercept = -(weights * scores).sum() / 2 if task.fit_intercept else 0.0
    return Planes(NO_COEF, np.array([intercept]), Certificate(sample.ids, weights), result)


def _fit_soft(matrix: KernelMatrix, task: Task) -> Planes:
    problem = KernelSoftMargin(matrix, task.C, task.loss == "squared_hinge", task.fit_intercept)
    return _planes(solve(problem, task.settings))


def _fit_hard(matrix: KernelMatrix, task: Task) -> Planes:
    """The widest margin. Failing that, the witness, and the soft margin unless that is to raise."""
    result = solve(KernelHardMargin(matrix, task.fit_intercept), task.settings)
    bounds, found = result.bounds, _planes(result)
    if bounds.is_positive:
        if result.status in (Status.MAX_TIME, Status.MAX_ITER, Status.CANCELLED):
            found = replace(found, result=replace(result, advice=NOT_WIDEST))
        return replace(found, margin=bounds.lower)
    if result.status.converged:
        found = replace(found, witness=bounds.certificate, cause=_cause(matrix, bounds.certificate))
    if found.witness and task.on_inseparable == "raise":
        return found
    if not found.witness and result.status not in STALLS:
        return replace(found, result=undecided(result, task.C))
    soft = _fit_soft(matrix, task)
    if found.witness:
        both = result.followed_by(soft.result)
        return replace(soft, result=both, witness=found.witness, cause=found.cause)
    return replace(soft, result=undecided(result, task.C, soft.result, matrix.kernel.advice))


def _planes(result: Result) -> Planes:
    best = result.bounds.best
    model = Certificate(best.details["ids"], np.abs(best.point[:-1]))
    return Planes(NO_COEF, best.point[-1:], model, result)


def _cause(matrix: KernelMatrix, witness: Certificate) -> str:
    """Why nothing separates the classes, as the rest of the verdict's sentence."""
    if len(witness.ids) == 2:
        pair = matrix.take(matrix.ids.searchsorted(witness.ids)).matrix()
        if not abs(pair[[0]] - pair[[1]]).max():
            return ": the rows {} and {} are equal, and their labels differ".format(*witness.ids)
    return f" by a margin that float64 can resolve. {matrix.kernel.advice.rstrip('.')}"
