"""The sections of the benchmark. Each measures one kind of target and returns its tables."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from sklearn.datasets import load_iris

from . import ours
from .contest import Contest, Outcome
from .peers import PEERS
from .report import BLANK, Table, describe, dimensions, factor, judgement, megabytes, rounded
from .runner import Case, Measurement, Runner
from .workloads import WORKLOADS, Unavailable

WITH_TARGET = [name for name, workload in WORKLOADS.items() if workload.target is not None]
TALL = [
    *("ball-3d", "ball-gauss", "ball-embed", "svm-tall"),
    *("reg-tall", "reg-mid", "reg-poly", "game-tall"),
]
FOR_MEMORY = ["ball-3d", "ball-gauss", "svm-tall", "reg-tall"]

# Factors on rows and columns. Fashion-MNIST cannot grow, and keeps its pixels to stay separable.
NEIGHBOURS = [(1, 1), (0.7, 1.3), (1.4, 0.7)]
FASHION_NEIGHBOURS = [(0.9, 1), (0.7, 1)]

RATIO_HEADER = ["Fastest right peer", "Ratio", "Target", "Verdict"]


@contextmanager
def _if_available(table: Table, name: str) -> Iterator[None]:
    """Put the reason into the table where an input cannot be had."""
    try:
        yield
    except Unavailable as reason:
        table.add(name, f"unavailable: {reason}")


def _time_ratio(top: Outcome, bottom: Outcome) -> float | None:
    return top.run.seconds / bottom.run.seconds if top.right and bottom.right else None


def _passes(outcome: Outcome) -> float | None:
    return outcome.run.result.passes if outcome.run.result else None


def _at_most(ratio: float | None, limit: float) -> list[str]:
    return [factor(ratio), f"≤ {limit:g}×", judgement(ratio is not None and ratio <= limit)]


def ratio_cells(contest: Contest, target: float | None) -> list[str]:
    """Name the fastest right peer, and set its time over ours against the target."""
    peer, ratio, met = BLANK, BLANK, None
    if contest.fastest is not None:
        best = contest.peers[contest.fastest]
        speedup = _time_ratio(best, contest.ours)
        peer, ratio = f"{contest.fastest}, {describe(best)}", factor(speedup)
        if speedup is not None and target is not None:
            met = speedup >= target
    elif contest.peers:
        peer = "none"
    if not contest.ours.right:
        met = False
    return [peer, ratio, BLANK if target is None else f"≥ {target:g}×", judgement(met)]


def _cost_cells(measured: Measurement) -> list[str]:
    outcome = measured.ours
    if outcome.quality is None:
        return [BLANK] * 4
    products = outcome.run.seconds / measured.product_seconds
    gap = f"{outcome.error:.0e}"
    return [gap, rounded(_passes(outcome)), rounded(products), megabytes(outcome.run.memory)]


def _peer_cell(outcome: Outcome | None) -> str:
    if outcome is None:
        return BLANK
    return describe(outcome) + (f", {megabytes(outcome.run.memory)}" if outcome.right else "")


def speed(runner: Runner) -> list[Table]:
    """Ours against the peers on each workload."""
    ratios = Table(
        "speed",
        "The ratio is the fastest right peer's time over ours. Ours is a whole call with default "
        "parameters, and is right if its certificate, recomputed from the input, proves 1e-6. A "
        "peer's time includes building its matrices, and it is right within 1e-3 of the optimum.",
        ["Workload", "Shape", "skminmax", *RATIO_HEADER],
    )
    costs = Table(
        "cost",
        "The gap is recomputed from the certificate. Passes are rows read, divided by their "
        "number. Products is our time in units of one matrix-vector product with the input. "
        "Memory is the rise of the peak resident size during the call.",
        ["Workload", "skminmax", "Gap", "Passes", "Products", "Memory"],
    )
    peers = Table(
        "peers",
        "Each peer's time and peak memory above the input. A peer is stopped at the time-out, or "
        "once it has clearly lost to a faster one. The number after LinearSVC is its intercept "
        f"scaling; {BLANK} marks a peer that cannot take the input or was not asked.",
        ["Workload", *PEERS],
    )
    for name in runner.workloads or WITH_TARGET:
        with _if_available(ratios, name):
            measured = runner.run(Case(name), with_peers=True)
            contest, time = measured.contest, describe(measured.ours)
            cells = ratio_cells(contest, WORKLOADS[name].target)
            ratios.add(name, dimensions(measured.shape), time, *cells)
            costs.add(name, time, *_cost_cells(measured))
            if contest.peers:
                peers.add(name, *(_peer_cell(contest.peers.get(peer)) for peer in PEERS))
    return [ratios, costs, peers]


def overlap(runner: Runner) -> list[Table]:
    """Classes that overlap, against our own time on classes that nearly do."""
    table = Table(
        "overlap",
        "Time on svm-fashion-overlap, as a multiple of ours on svm-fashion-thin. The witness's "
        "class means must meet within 1e-6 of the data's radius, and the default fit must be "
        "within 1e-6 of the best soft margin.",
        ["Call", "skminmax", "Over svm-fashion-thin", "Target", "Verdict"],
    )
    for call, solve, limit in (("verdict only", ours.verdict, 5), ("default fit", None, 15)):
        with _if_available(table, call):
            thin = runner.run(Case("svm-fashion-thin")).ours
            outcome = runner.run(Case("svm-fashion-overlap", solve=solve)).ours
            table.add(call, describe(outcome), *_at_most(_time_ratio(outcome, thin), limit))
    return [table]


def rows(runner: Runner) -> list[Table]:
    """Ten times the rows."""
    table = Table(
        "rows",
        "Ten times the rows may take at most 12 times as long, and 1.5 times the passes.",
        ["Workload", "Time", "Ten times the rows", "Growth", "Passes", "Growth", "Verdict"],
    )
    for name in runner.workloads or TALL:
        with _if_available(table, name):
            large, base = runner.run(Case(name, rows=10)).ours, runner.run(Case(name)).ours
            time = _time_ratio(large, base)
            before, after = _passes(base), _passes(large)
            passes = after / before if before and after else None
            met = time is not None and time <= 12 and passes is not None and passes <= 1.5
            times = [describe(base), describe(large), factor(time)]
            counts = [f"{rounded(before)} to {rounded(after)}", factor(passes)]
            table.add(name, *times, *counts, judgement(met))
    return [table]


def threads(runner: Runner) -> list[Table]:
    """One thread against two."""
    table = Table(
        "threads",
        "Limits are set through threadpoolctl. Busy cores is processor time over wall time.",
        ["Workload", "One thread", "Busy cores", "Two threads", "Busy cores", "Speed-up"],
    )
    for name in runner.workloads or WITH_TARGET:
        with _if_available(table, name):
            one, two = (runner.run(Case(name, threads=count)).ours for count in (1, 2))
            cells = [describe(one), rounded(one.run.cores), describe(two), rounded(two.run.cores)]
            table.add(name, *cells, factor(_time_ratio(one, two)))
    return [table]


def small(runner: Runner) -> list[Table]:
    """Small fits, as in a grid search."""
    table = Table(
        "small",
        "The separable pairs of iris classes, 100 × 4.",
        ["Classes", "skminmax", "SVC", "Ours over SVC", "Target", "Verdict"],
    )
    X, y = load_iris(return_X_y=True)
    timing = replace(runner.timing, repeats=40 * runner.timing.repeats)
    for other in (1, 2):
        pair, name = (y == 0) | (y == other), f"iris 0 and {other}"
        measured = runner.compare(name, "svm", (X[pair], y[pair]), {"SVC": PEERS["SVC"]}, timing)
        mine, svc = measured.ours, measured.contest.peers["SVC"]
        table.add(name, describe(mine), describe(svc), *_at_most(_time_ratio(mine, svc), 2))
    return [table]


def neighbours(runner: Runner) -> list[Table]:
    """Other seeds and neighbouring shapes."""
    table = Table(
        "neighbours",
        "The same kinds of input, drawn with other seeds and in other shapes.",
        ["Workload", "Shape", "Seed", "skminmax", "Passes", *RATIO_HEADER],
    )
    for name in runner.workloads or WITH_TARGET:
        factors = FASHION_NEIGHBOURS if "fashion" in name else NEIGHBOURS
        with _if_available(table, name):
            for seed, (taller, wider) in enumerate(factors, start=1):
                measured = runner.run(Case(name, seed, taller, wider), with_peers=True)
                case = [name, dimensions(measured.shape), str(runner.seed + seed)]
                cost = [describe(measured.ours), rounded(_passes(measured.ours))]
                table.add(*case, *cost, *ratio_cells(measured.contest, WORKLOADS[name].target))
    return [table]


def memory(runner: Runner) -> list[Table]:
    """Peak memory on float32 and float64."""
    table = Table(
        "memory",
        "The rise of the peak resident size during a fit, with ten times the rows. The limit is "
        "a quarter of the input plus 100 MB.",
        ["Workload", "Shape", "Type", "Input", "skminmax", "Memory", "Limit", "Verdict"],
    )
    for name in runner.workloads or FOR_MEMORY:
        with _if_available(table, name):
            for dtype in ("float32", "float64"):
                measured = runner.run(Case(name, rows=10, dtype=dtype))
                peak, limit = measured.ours.run.memory, measured.input_bytes / 4 + 100e6
                case = [name, dimensions(measured.shape), dtype, megabytes(measured.input_bytes)]
                cost = [describe(measured.ours), megabytes(peak), megabytes(limit)]
                table.add(*case, *cost, judgement(measured.ours.right and peak <= limit))
    return [table]


SECTIONS: dict[str, Callable[[Runner], list[Table]]] = {
    section.__name__: section
    for section in (speed, overlap, rows, threads, small, neighbours, memory)
}
