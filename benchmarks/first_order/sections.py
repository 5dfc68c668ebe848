"""The benchmark's tables. Each section takes the shared options and returns one."""

import itertools
import time
import warnings
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skminmax import HardMarginSVM, MaxLossRegressor, MinimumEnclosingBall, solve_game

from .. import workloads
from ..isolation import Timing
from ..report import Table, dimensions, duration, factor, rounded
from . import methods
from .methods import BASELINES, BOUNDS, EXACT_GRADIENT, GRIDS, Run

TARGET = 0.01  # the additive gap, on rows of length at most 1
# For each workload, the factor on its rows and the values of eps at which the oracles are compared.
COMPARED = {
    "game-large": (1, [0.01, 0.003]),
    "game-square": (1, [0.05, 0.01, 0.002]),
    "game-tall": (10, [0.05, 0.01, 0.002]),
    "game-ball": (1, [0.005, 0.0005]),
    "ball-3d": (10, [0.05]),
    "ball-gauss": (10, [0.05]),
    "svm-fashion-easy": (1, [0.05]),
    "reg-tall": (10, [0.05]),
}


@dataclass
class Options:
    """`seconds` caps each run. Our figures are medians over `seeds` seeds."""

    tiny: bool = False
    seconds: float = 10.0
    seeds: int = 3

    @property
    def target(self) -> float:
        return 10 * TARGET if self.tiny else TARGET

    @cached_property
    def game(self) -> np.ndarray:
        """The workload game-ball. A tiny run has a stand-in that needs no data set."""
        if self.tiny:
            return unit_rows(np.random.default_rng(0).standard_normal((2000, 12)) + 1)
        return workloads.load("game-ball")

    @property
    def tenth(self) -> np.ndarray:
        return self.game[: len(self.game) // 10]

    def pause(self) -> None:
        """Let the threads of the last contestant go idle, which would hold up the next one's."""
        time.sleep(0 if self.tiny else Timing.pause)

    def ours(self, A: np.ndarray, target: float, method=methods.stochastic, **settings) -> Run:
        self.pause()
        runs = [method(A, target, self.seconds, seed=s, **settings) for s in range(self.seeds)]
        names = ("seconds", "passes", "evaluations")
        medians = {name: np.median([getattr(run, name) for run in runs]) for name in names}
        counts = {name: np.median([run.counts[name] for run in runs]) for name in runs[0].counts}
        return Run(gap=max(run.gap for run in runs), counts=counts, **medians)


def unit_rows(A: np.ndarray) -> np.ndarray:
    return A / np.sqrt(np.einsum("ij,ij->i", A, A).max())


def outcome(run: Run, target: float) -> str:
    if run.gap <= target:
        return duration(run.seconds)
    return f"gap {run.gap:.2g} after {duration(run.seconds)}"


def contest(options: Options) -> Table:
    A, target = options.game, options.target
    ours = options.ours(A, target, methods.public)
    runs = {name: method(A, target, options.seconds) for name, method in BASELINES.items()}
    runs["exact oracle"] = options.ours(A, target, methods.public, oracle="exact")
    table = Table(
        "contest",
        f"A game on the unit ball, {dimensions(A.shape)}, to an additive gap of {target}, which "
        f"is eps={target / 2:g}.",
        ["Method", "Time", "Relative", "Passes", "Evaluations"],
    )
    for name, run in ({"stochastic oracle": ours} | runs).items():
        ratio = ("" if run.gap <= target else "> ") + factor(run.seconds / ours.seconds)
        table.add(name, outcome(run, target), ratio, rounded(run.passes), rounded(run.evaluations))
    return table


def exponents(options: Options) -> Table:
    A, target = options.tenth, options.target
    table = Table(
        "exponents",
        "Slopes of least-squares lines through logarithms, beside the paper's worst-case bounds. "
        f"Unless it is what varies, the game is {dimensions(A.shape)} and the gap {target}.",
        ["Varied", "Count", "From", "To", "Exponent", "Paper"],
    )

    def fit(varied, values, runs, gaps, count, paper, method=""):
        """Add the slope through the runs that reached their gap."""
        reached = np.array([run.gap for run in runs]) <= gaps
        counts = [run.passes if count == "passes" else run.counts[count] for run in runs]
        values, counts = np.array(values)[reached], np.array(counts)[reached]
        if len(values) < 2:
            table.add(varied, f"{method} {count}".strip())
            return
        slope = np.polyfit(np.log(values), np.log(counts), 1)[0]
        label = f"{varied} = {values[0]:,.6g} to {values[-1]:,.6g}"
        ends = rounded(counts[0]), rounded(counts[-1])
        table.add(label, f"{method} {count}".strip(), *ends, f"{slope:+.2f}", paper)

    radii = [0.2, 0.05] if options.tiny else [0.2, 0.05, 0.0125, 0.003125]
    runs = [options.ours(A, target, r=r) for r in radii]
    fit("r", radii, runs, target, "calls", "-2/3")
    fit("r", radii, runs, target, "samples", "0")
    # Whole copies keep the game the same. One more call nearly doubles the samples: use more seeds.
    sizes = [copies * len(A) for copies in (1, 2, 5, 10)]
    runs = [replace(options, seeds=3 * options.seeds).ours(options.game[:n], target) for n in sizes]
    for count in ("calls", "samples", "passes"):
        fit("n", sizes, runs, target, count, "0")
    gaps = target * np.array([2, 1] if options.tiny else [4, 2, 1, 0.5, 0.25, 0.125])
    runs = [options.ours(A, gap) for gap in gaps]
    for count, paper in {"samples": "-2", "passes": "-2/3"}.items():
        fit("gap", gaps, runs, gaps, count, paper)
    gaps = gaps[:4]
    for name, method in BASELINES.items():
        runs = [method(A, gap, options.seconds / 3) for gap in gaps]
        fit("gap", gaps, runs, gaps, "passes", BOUNDS[name], f"{name}:")
    return table


def timed_fit(name: str, data, **settings) -> tuple[float, bool, str]:
    """The time of a whole call, whether it proved what it was asked, and the oracle that ran."""
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        if name.startswith("game"):
            result = solve_game(data, "ball" if name == "game-ball" else "simplex", **settings)
            return time.perf_counter() - start, result.success, result.oracle
        if name.startswith("ball"):
            model = MinimumEnclosingBall(**settings).fit(data)
        else:
            kind = HardMarginSVM if name.startswith("svm") else MaxLossRegressor
            model = kind(**settings).fit(*data)
    proven = model.converged_ and getattr(model, "separable_", True)
    return time.perf_counter() - start, proven, model.oracle_


def oracles(options: Options) -> Table:
    table = Table(
        "oracles",
        "Whole calls with each oracle, to the same eps. The baseline is regret matching on the "
        "simplex and accelerated gradient on the ball. It is told the range of the payoffs, and "
        "checks no input.",
        ["Workload", "Shape", "eps", "Exact", "Stochastic", "Baseline", '"auto" takes'],
    )
    for name, (rows, accuracies) in COMPARED.items():
        if options.tiny and "fashion" in name:
            continue
        on_ball = name == "game-ball"
        data = options.game if on_ball else workloads.load(name, rows=rows, tiny=options.tiny)
        shape = (data[0] if isinstance(data, tuple) else data).shape
        for eps in [0.05] if options.tiny else accuracies:
            fit, cells = partial(timed_fit, name, data, eps=eps, max_time=options.seconds), []
            for oracle in ("exact", "stochastic"):
                options.pause()
                fits = [fit(oracle=oracle, random_state=seed) for seed in range(options.seeds)]
                seconds, proven, _ = zip(*fits, strict=True)
                cells.append(duration(np.median(seconds)) + ("" if all(proven) else ", unproven"))
            baseline = "none"
            if name.startswith("game"):
                method = methods.accelerated if on_ball else methods.regret_matching
                gap = eps * (2 if on_ball else np.ptp(data))
                baseline = outcome(method(data, gap, options.seconds), gap)
            table.add(name, dimensions(shape), f"{eps:g}", *cells, baseline, fit()[2])
    return table


def correlated(n: int, d: int, domain: str) -> np.ndarray:
    """Rows near a subspace of three dimensions, so that a step moves them as far as it can."""
    rng = np.random.default_rng(0)
    basis = rng.standard_normal((3, d))
    A = (rng.standard_normal((n, 3)) + [2, 0, 0]) @ basis + 0.3 * rng.standard_normal((n, d))
    return unit_rows(A) if domain == "ball" else A / np.abs(A).max()


def sketches(options: Options) -> Table:
    table = Table(
        "sketches",
        f"Time and passes to an additive gap of {options.target} for each value of sketch, and how "
        "many refreshes ran on an estimator.",
        ["Domain", "Shape", "False", "True", "auto", "Estimated: True", "Estimated: auto"],
    )
    shapes = [(100, 60)] if options.tiny else [(20_000, 200), (16_000, 4_000)]
    for domain, shape in itertools.product(("ball", "simplex"), shapes):
        A, target = correlated(*shape, domain), options.target
        runs = [options.ours(A, target, domain=domain, sketch=s) for s in (False, True, None)]
        costs = (f"{outcome(run, target)}, {rounded(run.passes)}" for run in runs)
        used = (
            f"{run.counts['estimates']:.0f} of {run.counts['refreshes']:.0f}" for run in runs[1:]
        )
        table.add(domain, dimensions(shape), *costs, *used)
    return table


def tuning(options: Options) -> Table:
    A, target = options.tenth, options.target
    table = Table(
        "tuning",
        f"The best of each baseline's grid on {dimensions(A.shape)}: the fewest passes to the gap, "
        "or the least time for the methods whose steps are stochastic.",
        ["Method", "Parameters", "Time", "Passes"],
    )
    for name, grid in GRIDS.items():
        choices = [dict(zip(grid, row, strict=True)) for row in itertools.product(*grid.values())]
        runs, cap = [], options.seconds / 10
        for choice in choices:
            runs.append(BASELINES[name](A, target, cap, **choice))
            if runs[-1].gap <= target:
                cap = min(cap, (3 if name in EXACT_GRADIENT else 1.5) * runs[-1].seconds)
        costs = [run.passes if name in EXACT_GRADIENT else run.seconds for run in runs]
        best = np.lexsort([costs, [max(run.gap, target) for run in runs]])[0]
        chosen = ", ".join(f"{key}={value}" for key, value in choices[best].items())
        table.add(name, chosen, outcome(runs[best], target), rounded(runs[best].passes))
    return table


SECTIONS = {
    section.__name__: section for section in (oracles, contest, exponents, sketches, tuning)
}
