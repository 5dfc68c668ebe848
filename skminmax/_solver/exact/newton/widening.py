"""A start for a widest margin that has thousands of support vectors.

Pivots find those one at a time, each at the cost of a triangular solve. A soft margin whose
shortfalls are small has nearly the same support, and rough Newton steps find it in bulk.
"""

import math

import numpy as np

from ...bounds import Certificate
from ...data import Rows
from ...data.arrays import Array, norm
from ...data.leads import Leads
from ...data.squared_hinge import SquaredHinge, Terms
from ...qp import Interrupt
from .iteration import Ridge, newton_step
from .model import ACCURACY, LONG_STEP, NEAR, REDUCTION, USUAL_STEPS, first_ridge
from .system import NewtonSystem
from .verdict import Verdict, separates

LEAST_SIZE = 1000  # of the rows and of the unknowns. With fewer, pivots are as fast.
# The losses' share of the objective is the mean shortfall under the dual weights. Below this, the
# Newton systems are so ill-conditioned that pivots gain more for their work.
LOSS_SHARE = 0.15
STAGES = 12  # each lowers the ridge by `REDUCTION`


def is_worth_widening(rows: Rows, leads: Leads) -> bool:
    """Pivots need no passes, so they are left the work where a pass is dear."""
    return min(rows.n_rows, len(leads.is_coef)) >= LEAST_SIZE and rows.in_memory() is not None


def widen(rows: Rows, leads: Leads, x: Array, interrupted: Interrupt) -> Verdict:
    """A plane that separates more widely than `x`, with weights on its support. Or else `x`."""
    loss, is_coef = SquaredHinge(rows, Terms(leads)), leads.is_coef
    norms, best = loss.column_norms(), loss.at(x)
    loss = loss.with_sizes(norms / math.sqrt(rows.n_rows))
    system, sums = NewtonSystem(loss, norms, interrupted), loss.at(np.zeros(len(x)))
    ridge = Ridge(first_ridge(norms[: rows.n_features], rows.n_rows) * is_coef, sums.x)
    for _ in range(STAGES):
        for _ in range(USUAL_STEPS):
            step = newton_step(system, loss, sums, ridge, ACCURACY)
            sums, value = step.sums, step.sums.loss + ridge.value(step.sums.x)
            if (1 - sums.worst) * norm(best.x[is_coef]) > (1 - best.worst) * norm(sums.x[is_coef]):
                best = sums
            if interrupted() or (step.length >= LONG_STEP and step.decrease <= NEAR * value):
                break
        if interrupted() or (best.x is not x and sums.loss <= LOSS_SHARE * value):
            break
        ridge = Ridge(ridge.weights / REDUCTION, ridge.center)
    if best.x is x or not separates(loss, best.worst, best.x):
        return Verdict(x, separates=True)
    support = Certificate(*loss.duals(sums.x, np.ones_like(sums.pair_sums)))
    return Verdict(best.x, separates=True, support=support)
