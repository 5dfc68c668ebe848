"""Measure minimize_max against SciPy's SLSQP on the epigraph form.

Both answers are judged by the largest value at their points, against the lower bound that is
recomputed from skminmax's certificate. The exit status is 1 if skminmax's is not proven to 1e-6.
"""

import argparse
import sys
import tempfile
import textwrap
from dataclasses import dataclass
from pathlib import Path

import joblib
import numpy as np
from scipy.optimize import OptimizeResult, minimize
from scipy.special import expit

from skminmax import minimize_max

from .isolation import Run, Timing, measure
from .report import BLANK, WIDTH, Table, dimensions, duration, factor, machine, rounded

TOLERANCE = 1e-6
SHAPE, TINY = (100_000, 50), (300, 4)
# The kind of function, and the domain.
WORKLOADS = [("distances", "ball"), ("logistic", "ball"), ("distances", "simplex")]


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
    def start(self) -> np.ndarray:
        d = self.A.shape[1]
        return np.zeros(d) if self.domain == "ball" else np.full(d, 1 / d)


def draw(kind: str, domain: str, shape: tuple[int, int], seed: int) -> Functions:
    """The rows are off centre, so that the start is not near the answer."""
    rng = np.random.default_rng(seed)
    n, d = shape
    A = (rng.standard_normal(shape) + 0.5 * rng.standard_normal(d)) / np.sqrt(d)
    return Functions(kind, domain, A, rng.uniform(0.5, 1.5, n))


def ours(f: Functions) -> OptimizeResult:
    return minimize_max(f, len(f.b), f.start, domain=f.domain)


def peer(f: Functions) -> OptimizeResult:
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
    return OptimizeResult(x=x, nfev=seen["count"])


def lower_bound(f: Functions, result: OptimizeResult) -> float:
    """The least value over the domain of the weighted tangents."""
    rows = np.flatnonzero(result.weights > 0)
    weights = result.weights[rows] / result.weights[rows].sum()
    values, gradients = f(result.tangent_point, rows)
    slope = weights @ gradients
    least = -np.linalg.norm(slope) if f.domain == "ball" else slope.min()
    return float(weights @ values - slope @ result.tangent_point + least)


def gap(f: Functions, x: np.ndarray, bound: float) -> float:
    """Relative to the largest value, at the point put right into the domain."""
    x = x / max(np.linalg.norm(x), 1) if f.domain == "ball" else x.clip(0) / x.clip(0).sum()
    return float(abs(1 - bound / f(x, slice(None))[0].max()))


def _cells(run: Run, f: Functions, bound: float) -> list[str]:
    if run.result is None:
        return [run.failure or f"stopped at {duration(run.seconds)}", BLANK, BLANK]
    passes = rounded(run.result.nfev / len(f.b))
    return [duration(run.seconds), passes, f"{gap(f, run.result.x, bound):.0e}"]


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.smooth", description=__doc__)
    parser.add_argument("--timeout", type=float, default=60.0, help="seconds for each solve")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tiny", action="store_true", help="tiny inputs; times are noise")
    options = parser.parse_args(arguments)
    if not 0 < options.timeout <= 86_400 or options.seed < 0:
        parser.error("--timeout must be positive and at most a day, and --seed not negative")
    shape = TINY if options.tiny else SHAPE
    timing = (
        Timing(options.timeout, repeats=0, pause=0) if options.tiny else Timing(options.timeout)
    )
    note = (
        f"Functions × variables: {dimensions(shape)}. Passes are single evaluations over the "
        "number of functions. Gaps are relative, and recomputed."
    )
    header = ["Functions", "skminmax", "Passes", "Gap", "SLSQP", "Passes", "Gap", "Ratio"]
    table, proven = Table("smooth", note, header), True
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "functions"
        for kind, domain in WORKLOADS:
            f, name = draw(kind, domain, shape, options.seed), f"{kind}, {domain}"
            joblib.dump(f, path)
            run = measure(ours, path, timing)
            if run.result is None:
                table.add(name, run.failure or "timed out")
                proven = False
                continue
            bound, other = lower_bound(f, run.result), measure(peer, path, timing)
            proven &= gap(f, run.result.x, bound) <= TOLERANCE
            ratio = ("over " if other.timed_out else "") + factor(other.seconds / run.seconds)
            cells = _cells(run, f, bound) + _cells(other, f, bound)
            table.add(name, *cells, BLANK if other.failure else ratio)
    print(textwrap.fill(machine(), WIDTH), table.as_text(), sep="\n\n")
    return 0 if proven else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
