"""The benchmark's tables. Each section takes the shared options and returns one."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import workloads
from ..report import Table, dimensions, duration, factor, judgement, rounded
from . import methods
from .methods import BASELINES, EXACT_GRADIENT, GRIDS, Run

TARGET = 0.01  # the additive gap, on rows of length at most 1


@dataclass
class Options:
    """`seconds` caps each run. Our figures are medians over `seeds` seeds."""

    tiny: bool = False
    seconds: float = 10.0
    seeds: int = 5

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

    def ours(self, A: np.ndarray, target: float, **settings) -> Run:
        runs = [
            methods.stochastic(A, target, self.seconds, seed=seed, **settings)
            for seed in range(self.seeds)
        ]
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
    ours = options.ours(A, target)
    runs = {name: method(A, target, options.seconds) for name, method in BASELINES.items()}
    speedups = {name: run.seconds / ours.seconds for name, run in runs.items()}
    fewer = min(runs[name].passes for name in EXACT_GRADIENT) / ours.passes
    solved = ours.gap <= target
    table = Table(
        "contest",
        f"A game on the unit ball, {dimensions(A.shape)}, to an additive gap of {target}. "
        "4× faster than accelerated gradient: "
        f"{judgement(solved and speedups['accelerated gradient'] >= 4)}. "
        f"Faster than every baseline: {judgement(solved and min(speedups.values()) > 1)}. "
        f"5× fewer passes than any exact-gradient method: {judgement(solved and fewer >= 5)} "
        f"({factor(fewer)}).",
        ["Method", "Time", "Against ours", "Passes", "Evaluations"],
    )
    for name, run in ({"stochastic oracle": ours} | runs).items():
        ratio = ("" if run.gap <= target else "> ") + factor(run.seconds / ours.seconds)
        table.add(name, outcome(run, target), ratio, rounded(run.passes), rounded(run.evaluations))
    return table


def exponents(options: Options) -> Table:
    A, target = options.tenth, options.target
    table = Table(
        "exponents",
        f"Slopes of least-squares lines through logarithms. Unless it is what varies, the game is "
        f"{dimensions(A.shape)} and the gap {target}. The paper's are worst-case bounds.",
        ["Varied", "Count", "From", "To", "Exponent", "Paper"],
    )

    def fit(varied, values, runs, expected):
        for count, paper in expected.items():
            counts = [run.passes if count == "passes" else run.counts[count] for run in runs]
            slope = np.polyfit(np.log(values), np.log(counts), 1)[0]
            ends = rounded(counts[0]), rounded(counts[-1])
            label = f"{varied} = {values[0]:,.6g} to {values[-1]:,.6g}"
            table.add(label, count, *ends, f"{slope:+.2f}", paper)

    radii = [0.2, 0.05] if options.tiny else [0.2, 0.05, 0.0125, 0.003125]
    runs = [options.ours(A, target, r=r) for r in radii]
    fit("r", radii, runs, {"calls": "-2/3", "steps": "0"})
    targets = target * np.array([2, 1] if options.tiny else [2, 1, 0.5, 0.25, 0.125])
    runs = [options.ours(A, gap, r=0.25) for gap in targets]
    fit("gap", targets, runs, {"calls": "0", "steps": "-2"})
    sizes = [len(options.game) // share for share in (40, 10, 3, 1)]
    runs = [options.ours(options.game[:n], target) for n in sizes]
    fit("n", sizes, runs, {"calls": "0", "steps": "0", "passes": "0"})
    return table


def accuracy(options: Options) -> Table:
    table = Table(
        "accuracy",
        "Games on the unit ball, as the gap shrinks. The exact oracle may go on to rounding level.",
        ["Rows", "Shape", "Gap", "Stochastic oracle", "Accelerated gradient", "Exact oracle"],
    )
    shape = (500, 8) if options.tiny else (100_000, 100)
    inputs = {
        "game-ball": options.game,
        "a tenth of it": options.tenth,
        "Gaussian": unit_rows(np.random.default_rng(0).standard_normal(shape) + 0.5),
    }
    for (name, A), share in itertools.product(inputs.items(), [1] if options.tiny else [1, 0.1]):
        gap = share * options.target
        others = (
            method(A, gap, options.seconds) for method in (methods.accelerated, methods.exact)
        )
        runs = (options.ours(A, gap), *others)
        table.add(name, dimensions(A.shape), f"{gap:g}", *(outcome(run, gap) for run in runs))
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
        "Time and passes on correlated rows for each value of sketch, and how many refreshes "
        "ran on an estimator.",
        ["Domain", "Shape", "False", "True", "auto", "Estimated: True", "Estimated: auto"],
    )
    shapes = [(100, 60)] if options.tiny else [(20_000, 200), (4_000, 4_000), (1_000, 40_000)]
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
        runs = [BASELINES[name](A, target, options.seconds / 5, **choice) for choice in choices]
        costs = [run.passes if name in EXACT_GRADIENT else run.seconds for run in runs]
        best = np.lexsort([costs, [max(run.gap, target) for run in runs]])[0]
        chosen = ", ".join(f"{key}={value}" for key, value in choices[best].items())
        table.add(name, chosen, outcome(runs[best], target), rounded(runs[best].passes))
    return table


SECTIONS = {
    section.__name__: section for section in (contest, exponents, accuracy, sketches, tuning)
}
