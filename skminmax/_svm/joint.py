"""One problem for all the classes, with a score for each."""

from dataclasses import replace

import numpy as np

from .._solver import solve
from .._solver.data import Rows
from .._solver.data.arrays import Array
from .._solver.problems.joint_margin import JointMargin
from .._solver.protocols import Certificate
from .pairs import Planes, Task, without_margin


def fit_joint(rows: Rows, n_classes: int, task: Task) -> Planes:
    """Fit the classes that the side array "label" numbers."""
    hard = JointMargin(rows, n_classes, task.fit_intercept)
    result = solve(hard, task.settings)
    bounds = result.bounds
    coef, intercept, weights = (
        bounds.best.point[:, :-1],
        bounds.best.point[:, -1],
        bounds.certificate,
    )
    if not bounds.is_positive:
        found = Planes(coef, intercept, 0.0, weights, weights, result.status.converged, result)
        return without_margin(found, rows, hard.hinges, task)
    certificate = replace(weights, weights=weights.weights / 2 / bounds.lower / bounds.lower)
    return Planes(coef, intercept, bounds.lower, certificate, None, False, result)


def by_rival(terms: Certificate, rows: Rows, n_classes: int) -> tuple[list[Certificate], Array]:
    """Weights on terms as those of samples against each class, and the distinct samples' labels."""
    ids, term = np.divmod(terms.ids, n_classes - 1)
    labels = rows.side_at("label", ids).astype(np.intp)
    rivals = (labels + 1 + term) % n_classes
    against = [Certificate(ids[rivals == k], terms.weights[rivals == k]) for k in range(n_classes)]
    return against, labels[np.unique(ids, return_index=True)[1]]
