"""The solvers that skminmax is measured against.

Each keeps its default tolerances. Iteration limits are lifted where the default would cut a
correct run short, and HiGHS's presolve is off on dense programmes, where it only costs time.
What a peer says of its own success is ignored: its answer is judged like any other.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import optimize, sparse
from sklearn.svm import LinearSVC, OneClassSVM
from sklearn.utils.extmath import row_norms

from . import smooth
from .answers import Answer
from .programmes import PROGRAMMES, Programme

MANY_ITERATIONS = 1_000_000
DAQP_EQUALITY = 5
HARD = 1e10  # the C that stands for a hard margin
KERNEL_CACHE = 2000  # megabytes
MOSTLY_ZEROS = 0.1  # the largest share of other entries


def _daqp(problem: str, data: Any, **options: Any) -> Answer:
    import daqp

    programme = PROGRAMMES[problem](data, "C", **options)
    matrix, upper = programme.matrix, programme.upper
    lower = np.full_like(upper, -np.inf) if programme.lower is None else programme.lower
    if programme.floor is not None:  # bounds on the variables come before those on the rows
        lower = np.append(programme.floor, lower)
        upper = np.append(np.full_like(programme.floor, np.inf), upper)
    sense = np.zeros(len(upper), np.intc)
    if programme.equality is not None:
        rows, values = programme.equality
        matrix = np.vstack([matrix, rows])
        lower, upper = np.append(lower, values), np.append(upper, values)
        sense = np.append(sense, np.full(len(values), DAQP_EQUALITY, np.intc))
    x, *_ = daqp.solve(
        programme.hessian, programme.cost, matrix, upper, lower, sense, iter_limit=MANY_ITERATIONS
    )
    return programme.read(x)


def _piqp(order: str, problem: str, data: Any, **options: Any) -> Answer:
    import piqp

    programme = PROGRAMMES[problem](data, order, **options)
    size, is_sparse = len(programme.cost), order == "sparse"
    solver = piqp.SparseSolver() if is_sparse else piqp.DenseSolver()
    convert = sparse.csc_matrix if is_sparse else np.asfortranarray
    hessian = sparse.csc_matrix((size, size)) if is_sparse else np.zeros((size, size), order="F")
    rows, values = programme.equality or (None, None)
    solver.setup(
        hessian if programme.hessian is None else convert(programme.hessian.T),
        programme.cost,
        None if rows is None else convert(rows),
        values,
        G=convert(programme.matrix),
        h_l=programme.lower,
        h_u=programme.upper,
        x_l=programme.floor,
        x_u=programme.ceiling,
    )
    solver.solve()
    return programme.read(solver.result.y if programme.is_dual else solver.result.x)


def _highs_options(programme: Programme) -> dict[str, bool]:
    matrix = programme.matrix
    few = matrix[:: 1 + matrix.shape[0] // 100] if isinstance(matrix, np.ndarray) else None
    return {"presolve": few is None or bool(np.count_nonzero(few) < MOSTLY_ZEROS * few.size)}


def _read_highs(programme: Programme, result: Any) -> Answer:
    if result.x is None:
        raise RuntimeError(result.message)
    return programme.read(-result.eqlin.marginals if programme.is_dual else result.x)


def _highs_simplex(problem: str, data: Any, **options: Any) -> Answer:
    """Without integers `milp` runs HiGHS's simplex, and unlike `linprog` takes two-sided rows."""
    programme = PROGRAMMES[problem](data, "F", **options)
    lower = -np.inf if programme.lower is None else programme.lower
    constraints = [optimize.LinearConstraint(programme.matrix, lower, programme.upper)]
    if programme.equality is not None:
        rows, values = programme.equality
        constraints.append(optimize.LinearConstraint(rows, values, values))
    result = optimize.milp(
        programme.cost,
        constraints=constraints,
        bounds=optimize.Bounds(-np.inf if programme.floor is None else programme.floor),
        options=_highs_options(programme),
    )
    return _read_highs(programme, result)


def _highs_interior(problem: str, data: Any, **options: Any) -> Answer:
    programme = PROGRAMMES[problem](data, "F", **options)
    matrix, upper, size = programme.matrix, programme.upper, len(programme.cost)
    if programme.lower is not None:
        finite = np.isfinite(programme.lower)
        stack = sparse.vstack if sparse.issparse(matrix) else np.vstack
        matrix = stack([matrix, -matrix[finite]])
        upper = np.append(upper, -programme.lower[finite])
    floor = np.full(size, -np.inf) if programme.floor is None else programme.floor
    ceiling = np.full(size, np.inf) if programme.ceiling is None else programme.ceiling
    result = optimize.linprog(
        programme.cost,
        matrix,
        upper,
        *programme.equality or (None, None),
        bounds=np.column_stack([floor, ceiling]),
        method="highs-ipm",
        options=_highs_options(programme),
    )
    return _read_highs(programme, result)


def _clarabel(problem: str, X: Any, contamination: float) -> Answer:
    """The soft ball's dual with the centre as a variable, which keeps it sparse."""
    import clarabel

    n, d = X.shape
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-6
    # The weights are scaled to [0, 1], in which range the solver's tolerances mean most.
    cap, box = 1 / (contamination * n), sparse.identity(n)
    rows = [[-sparse.identity(d), cap * X.T], [None, np.full((1, n), cap)]]
    A = sparse.csc_matrix(sparse.bmat([*rows, [None, box], [None, -box]]))
    b = np.r_[np.zeros(d), 1, np.ones(n), np.zeros(n)]
    P = sparse.diags(np.r_[np.full(d, 2.0), np.zeros(n)], format="csc")
    q = np.r_[np.zeros(d), -cap * row_norms(X, squared=True)]
    cones = [clarabel.ZeroConeT(d + 1), clarabel.NonnegativeConeT(2 * n)]
    return Answer(np.array(clarabel.DefaultSolver(P, q, A, b, cones, settings).solve().x[:d]))


def _cvqp(problem: str, data: Any, tail: float) -> Answer:
    """Minimise t where the tail mean of the residuals of both signs, less t, is at most 0."""
    import cvqp

    X, y = data
    signed, size = np.column_stack([X, np.ones(len(y)), -y]), X.shape[1] + 3
    scenarios = np.column_stack([np.vstack([signed, -signed]), -np.ones(2 * len(y))])
    cost, of_y, one = np.eye(size)[-1], np.eye(size)[-2:-1], np.ones(1)
    x = cvqp.solve(None, cost, scenarios, of_y, one, one, 1 - tail / 2, 0.0).x
    return Answer(x[:-3], x[-3])


def _svc(package: str, problem: str, data: Any, hard: bool = True) -> Answer:
    kernel = "rbf" if problem == "kernel-svm" else "linear"
    kind = import_module(f"{package}.svm").SVC
    model = kind(kernel=kernel, C=HARD if hard else 1, cache_size=KERNEL_CACHE).fit(*data)
    if kernel == "rbf":
        return Answer(None, model.intercept_[0], model.dual_coef_[0], model.support_)
    normal = model.coef_.toarray() if sparse.issparse(model.coef_) else model.coef_
    return Answer(normal[0], model.intercept_[0])


def _one_class(problem: str, X: np.ndarray, contamination: float) -> Answer:
    model = OneClassSVM(nu=contamination, cache_size=KERNEL_CACHE).fit(X)
    return Answer(None, weights=model.dual_coef_[0], support=model.support_)


def _plane(model: Any) -> Answer:
    return Answer(np.ravel(model.coef_), float(np.ravel(model.intercept_)[0]))


def _linear_svc(problem: str, data: Any, loss: str = "squared_hinge") -> Answer:
    more = {"max_iter": MANY_ITERATIONS} if loss == "hinge" else {}
    model = LinearSVC(loss=loss, random_state=0, **more).fit(*data)
    return Answer(model.coef_, model.intercept_) if problem == "joint" else _plane(model)


def _hard_linear_svc(intercept_scaling: float, problem: str, data: Any) -> Answer:
    options = {"max_iter": MANY_ITERATIONS, "intercept_scaling": intercept_scaling}
    return _plane(LinearSVC(loss="hinge", C=1e6, dual=True, random_state=0, **options).fit(*data))


def _rehline(problem: str, data: Any, loss: str) -> Answer:
    from rehline import plq_Ridge_Classifier

    return _plane(plq_Ridge_Classifier({"name": "svm"}, max_iter=MANY_ITERATIONS).fit(*data))


def _liblinear(problem: str, data: Any, loss: str) -> Answer:
    from liblinear.liblinearutil import train

    X, y = data
    solver = 3 if loss == "hinge" else 2
    X = sparse.csr_matrix(X)
    model = train(1.0 * (y == y.max()), X, f"-q -s {solver} -c 1 -B 1 -m {os.cpu_count()}")
    normal, intercept = model.get_decfun(model.get_labels().index(1))
    return Answer(np.array(normal), intercept)


@dataclass(frozen=True)
class Peer:
    """Another solver: ``solve(problem, data, **options)`` builds its matrices and answers."""

    solve: Callable[..., Answer]
    package: str

    @property
    def installed(self) -> bool:
        return find_spec(self.package) is not None

    def prepare(self, data: Any) -> Any:
        """Import the package, which is no part of its time."""
        import_module(self.package)
        return data


PEERS = {
    "DAQP": Peer(_daqp, "daqp"),
    "PIQP": Peer(partial(_piqp, "F"), "piqp"),
    "sparse PIQP": Peer(partial(_piqp, "sparse"), "piqp"),
    "HiGHS simplex": Peer(_highs_simplex, "scipy"),
    "HiGHS interior": Peer(_highs_interior, "scipy"),
    "Clarabel": Peer(_clarabel, "clarabel"),
    "cvqp": Peer(_cvqp, "cvqp"),
    "SLSQP": Peer(smooth.slsqp, "scipy"),
    "SVC": Peer(partial(_svc, "sklearn"), "sklearn"),
    "Intel's SVC": Peer(partial(_svc, "sklearnex"), "sklearnex"),
    "OneClassSVM": Peer(_one_class, "sklearn"),
    "LinearSVC": Peer(_linear_svc, "sklearn"),
    # With C=1e6. The number is the intercept scaling.
    "hard LinearSVC 1": Peer(partial(_hard_linear_svc, 1), "sklearn"),
    "hard LinearSVC 10": Peer(partial(_hard_linear_svc, 10), "sklearn"),
    "rehline": Peer(_rehline, "rehline"),
    "liblinear-multicore": Peer(_liblinear, "liblinear"),
}
