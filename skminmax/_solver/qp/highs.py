"""SciPy's HiGHS, for a linear `Program` that the interior-point method cannot factor or finish.

Its dual simplex method (Q. Huangfu and J. Hall, Math. Program. Comput. 10, 2018) ends on a vertex,
to tolerances of its own. `polish` then takes that vertex to rounding level.
"""

import pickle
import sys
import time
from contextlib import suppress
from subprocess import DEVNULL, Popen
from tempfile import TemporaryFile
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from ..data.arrays import Array
from ..data.sparsity import without_zeros
from .polish import polish
from .program import Interrupt, Outcome, Program, Solution
from .saddle import Saddle, Scaled
from .work import Meter, product_work

QUICK_SECONDS = 0.5  # about what it takes to start a process
QUICK_ENTRIES = 10**6  # that HiGHS reads within that time, before it looks at its clock
POLL_SECONDS = 0.05
TOLERANCES = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
PIVOTS_PER_SIDE = 20  # per row and column; two or three do, unless rounding makes it cycle
OUT_OF_TIME = 1  # a status of `linprog`
WORKER = """
import pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
from scipy.optimize import linprog
pickle.dump(linprog(**pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
"""


def supports(program: Program) -> bool:
    return not np.any(program.curvature)


def solve_by_highs(program: Program, interrupted: Interrupt) -> Solution:
    """An optimal vertex. If there is none, the outcome is `STOPPED`."""
    scaled, meter = Scaled(program), Meter()
    saddle = scaled.saddle
    v, outcome, exact = np.clip(0.0, saddle.lower, saddle.upper), Outcome.STOPPED, False
    # The tolerances are absolute, so both halves are brought to unit size.
    w_unit, x_unit = (size or 1.0 for size in saddle.sizes(saddle.constants))
    is_equality = (saddle.lower < 0)[saddle.n :]
    result = _run(_arguments(saddle, is_equality, x_unit, w_unit), interrupted)
    if result is not None and result.status == 0:
        meter.add(result.nit * product_work(saddle.matrix))
        weights = np.empty(len(is_equality))
        weights[is_equality] = -result.eqlin.marginals
        weights[~is_equality] = -result.ineqlin.marginals
        v = np.concatenate([result.x[: saddle.n] * x_unit, weights * w_unit])
        v, outcome = np.clip(v, saddle.lower, saddle.upper), Outcome.SOLVED
        near = 1e-12 * saddle.spread(*saddle.sizes(v))
        sides = (saddle.upper - v <= near).astype(float) - (v - saddle.lower <= near)
        free = saddle.lower < saddle.upper
        with suppress(MemoryError), np.errstate(all="ignore"):
            better = polish(saddle.restricted(free, v), v[free], sides[free], 2, meter, interrupted)
            if better is not None:
                v[free], exact = better, True
    return scaled.solution(v, exact, outcome, "highs", meter.spent)


def _arguments(saddle: Saddle, is_equality: Array, x_unit: float, w_unit: float) -> dict[str, Any]:
    """Those of `linprog`. Each finite cap becomes a variable: the violation that it prices."""
    n, m = saddle.n, len(is_equality)
    caps = saddle.upper[n:]
    above = np.flatnonzero(np.isfinite(caps))
    below = above[is_equality[above]]
    rows, signs = np.append(above, below), np.repeat([-1.0, 1.0], [len(above), len(below)])
    violations = sp.csr_array((signs, (rows, np.arange(len(rows)))), shape=(m, len(rows)))
    matrix = sp.hstack([without_zeros(saddle.matrix), violations], format="csr")
    right = saddle.constants[n:] / x_unit
    lower = np.append(saddle.lower[:n] / x_unit, np.zeros(len(rows)))
    upper = np.append(saddle.upper[:n] / x_unit, np.full(len(rows), np.inf))
    return {
        "c": np.append(saddle.constants[:n], caps[rows]) / w_unit,
        "A_ub": matrix[~is_equality],
        "b_ub": right[~is_equality],
        "A_eq": matrix[is_equality],
        "b_eq": right[is_equality],
        "bounds": np.column_stack([lower, upper]),
    }


def _run(arguments: dict[str, Any], interrupted: Interrupt) -> Any:
    """The result of `linprog`, or None if interrupted.

    HiGHS cannot be stopped from outside. So what takes longer than a moment goes to a process of
    its own, which can be ended.
    """
    size = sum(len(arguments[name]) for name in ("c", "b_ub", "b_eq"))
    options = {**TOLERANCES, "maxiter": PIVOTS_PER_SIDE * size}
    arguments = {**arguments, "method": "highs", "options": options}
    if interrupted():
        return None
    if arguments["A_ub"].nnz + arguments["A_eq"].nnz <= QUICK_ENTRIES:
        result = linprog(**{**arguments, "options": {**options, "time_limit": QUICK_SECONDS}})
        if result.status != OUT_OF_TIME:
            return result
    if getattr(sys, "frozen", False) or not sys.executable:  # there is no interpreter to start
        return None
    with TemporaryFile() as request, TemporaryFile() as answer:
        pickle.dump(sys.path, request)
        pickle.dump(arguments, request)
        request.seek(0)
        command = [sys.executable, "-P", "-c", WORKER]
        with Popen(command, stdin=request, stdout=answer, stderr=DEVNULL) as worker:
            try:
                while worker.poll() is None and not interrupted():
                    time.sleep(POLL_SECONDS)
            finally:
                worker.kill()
        answer.seek(0)
        return pickle.load(answer) if worker.returncode == 0 else None
