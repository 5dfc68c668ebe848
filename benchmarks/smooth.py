"""Smooth functions for minimize_max, and its peer: SciPy's SLSQP on the epigraph form."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.optimize import minimize
from scipy.special import expit

from .answers import Answer, Quality

TOLERANCE = 1e-6


@dataclass
class Functions:
    """Weighted squared distances to the rows of A, or logistic losses with them as samples."""

    kind: str
    domain: str
    A: np.ndarray
    b: np.ndarray

    def __call__(self, x: np.ndarray, rows: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        A, b = self.A[rows], self.b[rows]
        if self.kind == "logistic":
            scores = A @ x + b
            return np.logaddexp(0, scores), expit(scores)[:, None] * A
        moves = x - A
        values = b * np.einsum("ij,ij->i", moves, moves)
        moves *= 2 * b[:, None]
        return values, moves

    @property
    def shape(self) -> tuple[int, int]:
        return self.A.shape

    @property
    def start(self) -> np.ndarray:
        d = self.A.shape[1]
        return np.zeros(d) if self.domain == "ball" else np.full(d, 1 / d)


def draw(kind: str, domain: str, rng: Generator, n: int, d: int) -> Functions:
    """The rows are off centre, so that the start is not near the answer."""
    A = (rng.standard_normal((n, d)) + 0.5 * rng.standard_normal(d)) / np.sqrt(d)
    return Functions(kind, domain, A, rng.uniform(0.5, 1.5, n))


def slsqp(problem: str, f: Functions) -> Answer:
    """Minimise t where no function is above t. One evaluation serves values and gradients."""
    n, d = f.A.shape
    last, jacobian = np.eye(d + 1)[-1], np.ones((n, d + 1))
    seen = {"x": None, "count": 0}

    def evaluate(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not np.array_equal(v[:-1], seen["x"]):
            seen.update(x=v[:-1].copy(), count=seen["count"] + n, answer=f(v[:-1], slice(None)))
        return seen["answer"]

    def slopes(v: np.ndarray) -> np.ndarray:
        np.negative(evaluate(v)[1], out=jacobian[:, :-1])
        return jacobian

    if f.domain == "ball":
        bounds = None
        inside = {"type": "ineq", "fun": lambda v: 1 - v[:-1] @ v[:-1]}
        inside["jac"] = lambda v: -2 * v * (1 - last)
    else:
        bounds = [(0, None)] * d + [(None, None)]
        inside = {"type": "eq", "fun": lambda v: v[:-1].sum() - 1, "jac": lambda v: 1 - last}
    start = np.append(f.start, 0.0)
    start[-1] = evaluate(start)[0].max()
    x = minimize(
        lambda v: (v[-1], last),
        start,
        jac=True,
        method="SLSQP",
        bounds=bounds,
        constraints=[
            {"type": "ineq", "fun": lambda v: v[-1] - evaluate(v)[0], "jac": slopes},
            inside,
        ],
        options={"ftol": TOLERANCE, "maxiter": 1000},
    ).x[:-1]
    return Answer(x, passes=seen["count"] / n)


def judge(f: Functions, answer: Answer) -> Quality:
    """The bound is the least value over the domain of the weighted tangents."""
    x = answer.point  # is put right into the domain
    x = x / max(np.linalg.norm(x), 1) if f.domain == "ball" else x.clip(0) / x.clip(0).sum()
    value, bound = f(x, slice(None))[0].max(), -np.inf
    if answer.weights is not None:
        rows = np.flatnonzero(answer.weights > 0)
        weights = answer.weights[rows] / answer.weights[rows].sum()
        values, gradients = f(answer.tangent_point, rows)
        slope = weights @ gradients
        least = -np.linalg.norm(slope) if f.domain == "ball" else slope.min()
        bound = weights @ values - slope @ answer.tangent_point + least
    return Quality(value, bound, abs(value))
