"""The sections that vary a job's threads, and its rows and their type."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from .jobs import JOBS, WORKING_SET_JOBS
from .report import Table, describe, dimensions, factor, megabytes, rounded
from .results import Record, Records, Section
from .runner import Case, Runner
from .speed import if_available, passes_of, time_ratio

TALL = ["ball-3d", "ball-gauss", "svm-tall", "reg-tall"]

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


def _threads(runner: Runner, name: str) -> Iterator[list[str]]:
    one, two = (runner.run(Case(name, threads=count)).ours for count in (1, 2))
    yield [factor(time_ratio(one, two)), rounded(one.run.cores), rounded(two.run.cores)]


def _memory(runner: Runner, name: str) -> Iterator[list[str]]:
    for dtype in "float32", "float64":
        measured = runner.run(Case(name, rows=10, dtype=dtype))
        ours, size = measured.ours, np.prod(measured.shape) * np.dtype(dtype).itemsize
        cost = [describe(ours), rounded(passes_of(ours)), megabytes(ours.run.memory)]
        yield [dimensions(measured.shape), dtype, megabytes(size), *cost]


THREADS = by_name(
    Table(
        "threads",
        "Limits are set through threadpoolctl. Busy cores is processor time over wall time.",
        ["Job", "Gain from a second thread", "Busy cores with one", "With two"],
    ),
    _threads,
    WORKING_SET_JOBS,
    JOBS,
)
MEMORY = by_name(
    Table(
        "memory",
        "Four of the jobs with ten times the rows, in both float types.",
        ["Job", "Shape", "Type", "Input", "skminmax", "Passes", "Memory"],
    ),
    _memory,
    TALL,
    JOBS,
)
