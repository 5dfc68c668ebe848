"""The solvers that skminmax is measured against.

Each keeps its default tolerances. Iteration limits are lifted where the default would cut a
correct run short, and HiGHS's presolve, which only costs time on these dense programmes, is off.
What a peer says of its own success is ignored: its answer is judged like any other.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import optimize, sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.svm import SVC, LinearSVC

from .programmes import PROGRAMMES, Programme
from .quality import Answer

MANY_ITERATIONS = 1_000_000
DAQP_EQUALITY = 5


def _daqp(problem: str, data: Any) -> Answer:
    import daqp

    programme = PROGRAMMES[problem](data, "C")
    matrix, upper = programme.matrix, programme.upper
    lower = np.full_like(upper, -np.inf) if programme.lower is None else programme.lower
    if programme.floor is not None:  # bounds on the variables come before those on the rows
        lower = np.append(programme.floor, lower)
        upper = np.append(np.full_like(programme.floor, np.inf), upper)
    sense = np.zeros(len(upper), np.intc)
    if programme.equality is not None:
        row, value = programme.equality
        matrix = np.vstack([matrix, row])
        lower, upper = np.append(lower, value), np.append(upper, value)
        sense = np.append(sense, np.intc(DAQP_EQUALITY))
    x, *_ = daqp.solve(
        programme.hessian, programme.cost, matrix, upper, lower, sense, iter_limit=MANY_ITERATIONS
    )
    return programme.read(x)


def _equality(programme: Programme) -> tuple[np.ndarray | None, np.ndarray | None]:
    if programme.equality is None:
        return None, None
    row, value = programme.equality
    return row[None], np.array([value])


def _piqp(problem: str, data: Any) -> Answer:
    import piqp

    programme = PROGRAMMES[problem](data, "F")
    size = len(programme.cost)
    solver = piqp.DenseSolver()
    solver.setup(
        np.zeros((size, size), order="F") if programme.hessian is None else programme.hessian.T,
        programme.cost,
        *_equality(programme),
        G=programme.matrix,
        h_l=programme.lower,
        h_u=programme.upper,
        x_l=programme.floor,
    )
    solver.solve()
    return programme.read(solver.result.x)


def _read_highs(programme: Programme, result: Any) -> Answer:
    if result.x is None:
        raise RuntimeError(result.message)
    return programme.read(result.x)


def _highs_simplex(problem: str, data: Any) -> Answer:
    """Without integers `milp` runs HiGHS's simplex, and unlike `linprog` takes two-sided rows."""
    programme = PROGRAMMES[problem](data, "F")
    lower = -np.inf if programme.lower is None else programme.lower
    constraints = [optimize.LinearConstraint(programme.matrix, lower, programme.upper)]
    row, value = _equality(programme)
    if row is not None:
        constraints.append(optimize.LinearConstraint(row, value, value))
    result = optimize.milp(
        programme.cost,
        constraints=constraints,
        bounds=optimize.Bounds(-np.inf if programme.floor is None else programme.floor),
        options={"presolve": False},
    )
    return _read_highs(programme, result)


def _highs_interior(problem: str, data: Any) -> Answer:
    programme = PROGRAMMES[problem](data, "F")
    matrix, upper = programme.matrix, programme.upper
    if programme.lower is not None:
        matrix, upper = np.vstack([matrix, -matrix]), np.append(upper, -programme.lower)
    floor = [None] if programme.floor is None else programme.floor
    result = optimize.linprog(
        programme.cost,
        matrix,
        upper,
        *_equality(programme),
        bounds=[(least, None) for least in floor],
        method="highs-ipm",
        options={"presolve": False},
    )
    return _read_highs(programme, result)


def _svc(problem: str, data: Any) -> Answer:
    model = SVC(kernel="linear", C=1e10, cache_size=1000).fit(*data)
    normal = model.coef_.toarray() if sparse.issparse(model.coef_) else model.coef_
    return Answer(normal[0], model.intercept_[0])


def _linear_svc(intercept_scaling: float, problem: str, data: Any) -> Answer:
    model = LinearSVC(
        loss="hinge",
        C=1e6,
        dual=True,
        intercept_scaling=intercept_scaling,
        max_iter=MANY_ITERATIONS,
        random_state=0,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model.fit(*data)
    return Answer(model.coef_[0], model.intercept_[0])


@dataclass(frozen=True)
class Peer:
    """Another solver: ``solve(problem, data)`` builds its matrices and returns its answer."""

    solve: Callable[[str, Any], Answer]
    problems: tuple[str, ...]
    package: str
    takes_sparse: bool = False

    @property
    def installed(self) -> bool:
        return find_spec(self.package) is not None


_LINEAR = ("regression", "game")
PEERS = {
    "DAQP": Peer(_daqp, ("ball", "svm", *_LINEAR), "daqp"),
    "PIQP": Peer(_piqp, ("ball", "svm", *_LINEAR), "piqp"),
    "HiGHS simplex": Peer(_highs_simplex, _LINEAR, "scipy"),
    "HiGHS interior": Peer(_highs_interior, _LINEAR, "scipy"),
    "SVC": Peer(_svc, ("svm",), "sklearn", takes_sparse=True),
    "LinearSVC 1": Peer(partial(_linear_svc, 1), ("svm",), "sklearn", takes_sparse=True),
    "LinearSVC 10": Peer(partial(_linear_svc, 10), ("svm",), "sklearn", takes_sparse=True),
}

# The peers that are likely to win, where that is not the first in PEERS. They run first, so that
# the others can be stopped once they have lost.
_FAVOURITES = {
    "svm-tall": ("PIQP",),
    "svm-wide": ("LinearSVC 1", "LinearSVC 10"),
    "svm-fashion-easy": ("LinearSVC 1", "LinearSVC 10", "SVC"),
    "svm-fashion-thin": ("PIQP",),
    "svm-text": ("LinearSVC 1", "LinearSVC 10"),
    "reg-mid": ("PIQP",),
    "reg-poly": ("HiGHS simplex",),
    "game-square": ("PIQP",),
    "game-tall": ("PIQP",),
}


def peers_for(workload: str, problem: str, is_sparse: bool) -> dict[str, Peer]:
    """Return the peers that can take this input, the likely fastest first."""
    peers = {name: PEERS[name] for name in (*_FAVOURITES.get(workload, ()), *PEERS)}
    return {
        name: peer
        for name, peer in peers.items()
        if problem in peer.problems and (peer.takes_sparse or not is_sparse)
    }
