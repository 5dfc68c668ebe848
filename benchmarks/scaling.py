"""The sections that vary a job: in rows, threads, type, seed and shape, and down to a toy."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
from sklearn.datasets import load_iris

from .jobs import GROUPS, JOBS, Job
from .report import Table, describe, dimensions, factor, megabytes, rounded
from .results import Record, Records, Section
from .runner import Case, Runner, staged
from .speed import RIVAL_HEADER, if_available, passes_of, rival_cells, time_ratio

FEW = list(GROUPS["few"].jobs)
FOR_MEMORY = ["ball-3d", "ball-gauss", "svm-tall", "reg-tall"]
TALL = [*FOR_MEMORY, "ball-embed", "reg-mid", "reg-poly", "game-tall"]
IRIS = {"iris-0-1": 1, "iris-0-2": 2}

# Factors on rows and columns. Fashion-MNIST cannot grow, and keeps its pixels to stay separable.
NEIGHBOURS = [(1, 1), (0.7, 1.3), (1.4, 0.7)]
FASHION_NEIGHBOURS = [(0.9, 1), (0.7, 1)]

Lines = Callable[[Runner, str], Iterator[list[str]]]


def by_name(table: Table, lines: Lines, usual: Iterable[str], possible: Iterable[str]) -> Section:
    """A section of one table, to which each chosen name adds some lines."""

    def measure(runner: Runner) -> Iterator[tuple[str, Record]]:
        for name in runner.chosen(usual, possible):
            with if_available(name):
                yield name, {"lines": list(lines(runner, name))}

    def tabulate(records: Records) -> list[Table]:
        rows = [[name, *line] for name, record in records.items() for line in record["lines"]]
        return [replace(table, rows=rows)]

    return Section(measure, tabulate)


def _rows(runner: Runner, name: str) -> Iterator[list[str]]:
    large, base = runner.run(Case(name, rows=10)).ours, runner.run(Case(name)).ours
    passes = f"{rounded(passes_of(base))} to {rounded(passes_of(large))}"
    yield [factor(time_ratio(large, base)), passes]


def _threads(runner: Runner, name: str) -> Iterator[list[str]]:
    one, two = (runner.run(Case(name, threads=count)).ours for count in (1, 2))
    yield [factor(time_ratio(one, two)), rounded(one.run.cores), rounded(two.run.cores)]


def _memory(runner: Runner, name: str) -> Iterator[list[str]]:
    for dtype in "float32", "float64":
        measured = runner.run(Case(name, rows=10, dtype=dtype))
        size = megabytes(np.prod(measured.shape) * np.dtype(dtype).itemsize)
        cost = [describe(measured.ours), megabytes(measured.ours.run.memory)]
        yield [dimensions(measured.shape), dtype, size, *cost]


def _neighbours(runner: Runner, name: str) -> Iterator[list[str]]:
    factors = FASHION_NEIGHBOURS if "fashion" in name else NEIGHBOURS
    for seed, (taller, wider) in enumerate(factors, start=1):
        measured = runner.run(Case(name, seed, taller, wider), with_peers=True)
        case = [dimensions(measured.shape), str(runner.seed + seed)]
        yield [*case, describe(measured.ours), *rival_cells(measured.contest)]


def _small(runner: Runner, name: str) -> Iterator[list[str]]:
    X, y = load_iris(return_X_y=True)
    pair = (y == 0) | (y == IRIS[name])
    timing = replace(runner.timing, repeats=40 * runner.timing.repeats)
    with staged(data := (X[pair], y[pair])) as path:
        measured = runner.compare(name, Job("svm", ("SVC",)), data, path, timing)
    yield [describe(measured.ours), *rival_cells(measured.contest)]


def _section(
    name: str, note: str, header: list[str], lines: Lines, usual: Iterable[str]
) -> Section:
    return by_name(
        Table(name, note, ["Job", *header]), lines, usual, IRIS if usual is IRIS else JOBS
    )


ROWS = _section(
    "rows", "What ten times the rows do to a fit.", ["Growth of the time", "Passes"], _rows, TALL
)
THREADS = _section(
    "threads",
    "Limits are set through threadpoolctl. Busy cores is processor time over wall time.",
    ["Gain from a second thread", "Busy cores with one", "With two"],
    _threads,
    FEW,
)
MEMORY = _section(
    "memory",
    "The rise of the peak resident size during a fit, with ten times the rows.",
    ["Shape", "Type", "Input", "skminmax", "Memory"],
    _memory,
    FOR_MEMORY,
)
NEIGHBOURING = _section(
    "neighbours",
    "The same kinds of input, drawn with other seeds and in other shapes.",
    ["Shape", "Seed", "skminmax", *RIVAL_HEADER],
    _neighbours,
    FEW,
)
SMALL = _section(
    "small",
    "The separable pairs of iris classes, 100 × 4.",
    ["skminmax", *RIVAL_HEADER],
    _small,
    IRIS,
)
