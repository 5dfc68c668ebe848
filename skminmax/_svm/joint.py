"""One problem for all the classes, with a score for each."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._solver import solve
from .._solver.arrays import Array
from .._solver.problem import Certificate
from .._solver.problems.joint_margin import JointMargin
from .._solver.rows import Rows, Side
from .pairs import Planes, Task, without_margin


def fit_joint(rows: Rows, codes: Array, task: Task) -> Planes:
    """Fit the classes with these sorted `codes` in the side array "label"."""
    rows = rows.derive(partial(_numbered, codes))
    hard = JointMargin(rows, len(codes), task.fit_intercept)
    result = solve(hard, task.settings)
    coef, intercept = hard.planes()
    weights = hard.certificate
    if not hard.separable:
        found = Planes(coef, intercept, 0.0, weights, weights, result.status.converged, result)
        return without_margin(found, rows, hard.hinges, task)
    certificate = replace(weights, weights=weights.weights / 2 / hard.lower / hard.lower)
    return Planes(coef, intercept, hard.lower, certificate, None, False, result)


def by_rival(terms: Certificate, labels: Array, codes: Array) -> list[Certificate]:
    """Weights on terms, as the weights of samples against each class."""
    ids, term = np.divmod(terms.ids, len(codes) - 1)
    rivals = (np.searchsorted(codes, labels[ids]) + 1 + term) % len(codes)
    return [Certificate(ids[rivals == k], terms.weights[rivals == k]) for k in range(len(codes))]


def _numbered(codes: Array, side: Side) -> tuple[None, Side]:
    return None, {**side, "label": np.searchsorted(codes, side["label"])}
