"""Measure the soft ball against Clarabel, a conic solver.

Both answers are judged by the objective at their centres, against the lower bound that is
recomputed from skminmax's certificate. The exit status is 1 if skminmax's is not proven to 1e-6.
"""

import argparse
import sys
import tempfile
import textwrap
from pathlib import Path

import joblib
import numpy as np
import scipy.sparse as sp

from skminmax import MinimumEnclosingBall

from .isolation import Run, Timing, measure
from .report import BLANK, WIDTH, Table, dimensions, duration, factor, machine, rounded

CONTAMINATION = 0.1
TOLERANCE = 1e-6
# Rows, columns, and whether the peer runs too.
SIZES = [(2_000, 20, True), (20_000, 20, True), (100_000, 20, True), (1_000_000, 20, False)]
TINY = [(200, 3, True), (6_000, 3, False)]


def points(n: int, d: int, seed: int) -> np.ndarray:
    """A normal cloud, in which one point in twenty belongs to a wider one off to the side."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d))
    stray = rng.random(n) < 0.05
    X[stray] = 2 * X[stray] + 1
    return X


def ours(X: np.ndarray) -> MinimumEnclosingBall:
    return MinimumEnclosingBall(contamination=CONTAMINATION).fit(X)


def peer(X: np.ndarray) -> np.ndarray:
    """The centre, from the dual programme with the centre as a variable, which keeps it sparse."""
    import clarabel

    n, d = X.shape
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = TOLERANCE
    # The weights are scaled to [0, 1], in which range the solver's tolerances mean most.
    cap, box = 1 / (CONTAMINATION * n), sp.identity(n)
    A = sp.bmat(
        [[-sp.identity(d), cap * X.T], [None, np.full((1, n), cap)], [None, box], [None, -box]],
        format="csc",
    )
    b = np.r_[np.zeros(d), 1, np.ones(n), np.zeros(n)]
    P = sp.diags(np.r_[np.full(d, 2.0), np.zeros(n)], format="csc")
    q = np.r_[np.zeros(d), -cap * np.einsum("ij,ij->i", X, X)]
    cones = [clarabel.ZeroConeT(d + 1), clarabel.NonnegativeConeT(2 * n)]
    return np.array(clarabel.DefaultSolver(P, q, A, b, cones, settings).solve().x[:d])


def objective(X: np.ndarray, center: np.ndarray) -> float:
    squares = ((X - center) ** 2).sum(axis=1)
    level = np.quantile(squares, 1 - CONTAMINATION, method="inverted_cdf")
    return float(np.sqrt(level + np.maximum(squares - level, 0).mean() / CONTAMINATION))


def lower_bound(X: np.ndarray, model: MinimumEnclosingBall) -> float:
    """The bound that the certificate proves, which is 0 if its weights break their caps."""
    weights, support = model.dual_coef_ / model.dual_coef_.sum(), X[model.support_]
    if weights.min() < 0 or weights.max() * CONTAMINATION * len(X) > 1 + 1e-12:
        return 0.0
    return float(np.sqrt(weights @ ((support - weights @ support) ** 2).sum(axis=1)))


def _peer_cells(run: Run, seconds: float, X: np.ndarray, bound: float) -> list[str]:
    if run.failure is not None:
        return [run.failure]
    ratio = factor(run.seconds / seconds)
    if run.timed_out:
        return [f"stopped at {duration(run.seconds)}", BLANK, f"over {ratio}"]
    return [duration(run.seconds), f"{abs(1 - bound / objective(X, run.result)):.0e}", ratio]


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soft_ball", description=__doc__)
    parser.add_argument("--timeout", type=float, default=20.0, help="seconds for each solve")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tiny", action="store_true", help="tiny inputs; times are noise")
    options = parser.parse_args(arguments)
    if not 0 < options.timeout <= 86_400 or options.seed < 0:
        parser.error("--timeout must be positive and at most a day, and --seed not negative")
    timing = (
        Timing(options.timeout, repeats=0, pause=0) if options.tiny else Timing(options.timeout)
    )
    note = f"The soft ball with contamination={CONTAMINATION}. Gaps are relative, and recomputed."
    header = ["Points", "skminmax", "Passes", "Gap", "Clarabel", "Its gap", "Ratio"]
    table, proven = Table("soft_ball", note, header), True
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "points"
        for n, d, contested in TINY if options.tiny else SIZES:
            X = points(n, d, options.seed)
            joblib.dump(X, path)
            run = measure(ours, path, timing)
            if (model := run.result) is None:
                table.add(dimensions((n, d)), run.failure or "timed out")
                proven = False
                continue
            bound = lower_bound(X, model)
            gap = abs(1 - bound / objective(X, model.center_))
            proven &= gap <= TOLERANCE
            cells = [duration(run.seconds), rounded(model.n_passes_), f"{gap:.0e}"]
            if contested:
                cells += _peer_cells(measure(peer, path, timing), run.seconds, X, bound)
            table.add(dimensions((n, d)), *cells)
    print(textwrap.fill(machine(), WIDTH), table.as_text(), sep="\n\n")
    return 0 if proven else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
