"""Measure skminmax beside its peers, or beside another checkout.

examples:
  python -m benchmarks                              every peer on every job
  python -m benchmarks -p none -w "reg-*" "tail/*"  only skminmax, on the regressions
  python -m benchmarks -w kernels -p first          the jobs of one table, and their best peer
  python -m benchmarks checkout --against ../old    speed and memory beside a built checkout
  python -m benchmarks sweep --pipelines 56         one pipeline of each kind
  python -m benchmarks speed tasks -o doc/figures   store the figures, and write the manual's tables
  python -m benchmarks tables -o doc/figures        write the tables from the stored figures

Tables go to standard output, progress to standard error. The exit status is 1 if an answer of
skminmax was missing or not proven.
"""

import argparse
import fnmatch
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

from . import scaling, speed, sweep, tasks
from .first_order import sections as first_order
from .isolation import Timing
from .jobs import GROUPS, JOBS
from .pipelines import name_of
from .report import WIDTH, Table, machine
from .results import Record, Records, Results, Section
from .runner import Runner

TINY_GIGABYTES = 0.005


def _whole_tables(make: Callable[[Runner], Iterable[Table]], *names: str) -> Section:
    """A section that fills its own tables, which have these names."""

    def measure(runner: Runner) -> Iterator[tuple[str, Record]]:
        with speed.if_available("a table"):
            yield from ((table.name, {"table": asdict(table)}) for table in make(runner))

    def tabulate(records: Records) -> list[Table]:
        return [Table(**records[n]["table"]) if n in records else Table(n, "", []) for n in names]

    return Section(measure, tabulate)


def _large(runner: Runner) -> Iterable[Table]:
    from . import large  # only this section needs Dask

    return large.tables(TINY_GIGABYTES if runner.tiny else runner.gigabytes)


def _oracle(name: str, runner: Runner) -> Iterator[Table]:
    seeds = 1 if runner.tiny else max(1, runner.timing.repeats)
    table = first_order.SECTIONS[name](first_order.Options(runner.tiny, runner.peer_limit, seeds))
    yield replace(table, name=f"oracle-{name}")


SECTIONS = {
    "speed": speed.SPEED,
    "tasks": tasks.SECTION,
    "checkout": speed.CHECKOUT,
    "sweep": sweep.SECTION,
    "threads": scaling.THREADS,
    "memory": scaling.MEMORY,
    "large": _whole_tables(_large, "dask", "traffic", "memory-map"),
    **{
        f"oracle-{name}": _whole_tables(partial(_oracle, name), f"oracle-{name}")
        for name in first_order.SECTIONS
    },
}
CHOICES = [*SECTIONS, "plot", "tables"]


def _sections(pattern: str) -> list[str]:
    if not (names := fnmatch.filter(CHOICES, pattern)):
        raise argparse.ArgumentTypeError(f"{pattern!r} is not one of {', '.join(CHOICES)}")
    return names


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )

    def add(*names: str, help: str, **options: object) -> None:
        shown = " (default: %(default)s)" if options.get("default") is not None else ""
        parser.add_argument(*names, help=help + shown, **options)

    add("sections", nargs="*", type=_sections, help=f"names or patterns among {', '.join(CHOICES)}")
    add(
        "-w",
        "--workloads",
        nargs="+",
        help=f"names or patterns of jobs, tasks or pipelines, or the tables {', '.join(GROUPS)}",
    )
    add(
        "-p",
        "--peers",
        choices=("all", "first", "none"),
        default="all",
        help="'first' tries the likely winner, and others only while the answers are wrong",
    )
    add("--timeout", type=float, default=Timing.timeout, help="seconds for a call of skminmax")
    add("--peer-limit", type=float, default=Runner.peer_limit, help="seconds for a call of a peer")
    add("--cutoff", type=float, default=1.2, help="stop a peer at this multiple of the best time")
    add("--repeats", type=int, default=Timing.repeats, help="of a call that takes under a second")
    add("--seed", type=int, default=0, help="of the workloads, and of the first pipeline")
    add("--pipelines", type=int, default=Runner.pipelines, help="in the sweep")
    add("--gigabytes", type=float, default=Runner.gigabytes, help="of rows in the section large")
    add("--against", type=Path, help="a checkout whose extensions are built in place")
    add("--inputs", type=Path, help="a directory in which inputs are kept for the next run")
    add("--tiny", action="store_true", help="tiny inputs, to test the benchmark; times are noise")
    add("-o", "--output", type=Path, help="a directory for the figures, the tables and the plot")
    return parser


def _parse(arguments: list[str]) -> argparse.Namespace:
    parser = _parser()
    options = parser.parse_args(arguments)
    options.sections = list(dict.fromkeys(sum(options.sections, []))) or ["speed"]
    groups = (GROUPS[name].jobs if name in GROUPS else [name] for name in options.workloads or ())
    options.workloads = [pattern for group in groups for pattern in group]
    seeds = range(options.seed, options.seed + options.pipelines)
    known = [*JOBS, *tasks.TASKS, *map(name_of, seeds)]
    for pattern in options.workloads:
        if not fnmatch.filter(known, pattern):
            parser.error(f"{pattern!r} matches no pipeline, nor {', '.join([*JOBS, *tasks.TASKS])}")
    if options.cutoff < 1 or not all(
        0 < s <= 86_400 for s in (options.timeout, options.peer_limit)
    ):
        parser.error("--cutoff must be at least 1, and the time limits positive and at most a day")
    if options.repeats < 0 or options.seed < 0:
        parser.error("--repeats and --seed must not be negative")
    if {"plot", "tables"} & set(options.sections) and options.output is None:
        parser.error("the sections plot and tables need --output")
    if "checkout" in options.sections and not (
        options.against and (options.against / "skminmax").is_dir()
    ):
        parser.error("the section checkout needs --against, with a folder that holds skminmax/")
    return options


def main(arguments: list[str]) -> int:
    options = _parse(arguments)
    timing = Timing(options.timeout, options.repeats, pause=0 if options.tiny else Timing.pause)
    shared = "peers", "peer_limit", "cutoff", "seed", "tiny", "inputs", "pipelines", "gigabytes"
    runner = Runner(timing, options.workloads, **{name: getattr(options, name) for name in shared})
    runner.against = options.against and options.against.resolve()
    for folder in filter(None, (options.output, options.inputs)):
        folder.mkdir(parents=True, exist_ok=True)
    hardware, results = machine(), options.output and Results(options.output)
    print(textwrap.fill(hardware, WIDTH), flush=True)
    for section in filter(SECTIONS.__contains__, options.sections):
        records = {}
        for name, record in SECTIONS[section].measure(runner):
            records[name] = record
            if results:
                results.add(section, name, record, hardware)
                results.write_tables(SECTIONS)
        for table in SECTIONS[section].tabulate(records):
            if table.is_measured:
                print(f"\n{table.as_text()}", flush=True)
    if "plot" in options.sections:
        from .plot import draw_convergence  # only this section needs matplotlib

        draw_convergence(runner, options.output / "convergence.png")
    if "tables" in options.sections:
        results.write_tables(SECTIONS)
    if runner.faults:
        print("\nskminmax gave no proven answer on:", *runner.faults, sep="\n  ")
    return 1 if runner.faults else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
