"""The proven gap against time, from the history of each fit."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from .contest import PROOF_TOLERANCE
from .datasets import Unavailable
from .jobs import JOBS, WORKING_SET_JOBS
from .runner import Case, Runner

FLOOR = 1e-16  # smaller gaps, and zero, are drawn here
TITLES = {
    "ball": "Enclosing ball",
    "svm": "Hard-margin SVM",
    "regression": "Minimax regression",
    "game": "Matrix game",
}


def _curve(runner: Runner, name: str) -> tuple[np.ndarray, np.ndarray] | None:
    """Return milliseconds and relative gaps, from the first moment when both bounds are finite."""
    try:
        outcome = runner.run(Case(name)).ours
    except Unavailable:
        return None
    if outcome.quality is None or (history := outcome.run.result.history) is None:
        return None
    known = np.isfinite(history["upper"]) & np.isfinite(history["lower"])
    gaps = (history["upper"][known] - history["lower"][known]) / outcome.quality.scale
    return 1e3 * history["time"][known], np.maximum(gaps, FLOOR)


def draw_convergence(runner: Runner, path: Path) -> None:
    """Save a panel for each problem, with a line for each workload."""
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    scales = {"xscale": "log", "yscale": "log", "ylim": (FLOOR / 10, 100)}
    panels = figure.subplots(2, 2, sharex=True, sharey=True, subplot_kw=scales)
    for axes, (problem, title) in zip(panels.flat, TITLES.items(), strict=True):
        for name in runner.chosen(WORKING_SET_JOBS):
            if JOBS[name].problem == problem and (curve := _curve(runner, name)):
                axes.plot(*curve, marker="o", markersize=3, label=name)
        if axes.lines:
            axes.legend(fontsize="small")
        axes.axhline(PROOF_TOLERANCE, color="grey", linestyle=":")
        axes.set_title(title)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())
    figure.supxlabel("Time in the solver (ms)")
    figure.supylabel("Proven relative gap (dotted: the default eps)")
    figure.savefig(path, dpi=130)
