"""Measure skminmax against its peers and its targets.

examples:
  python -m benchmarks                          every peer on every workload
  python -m benchmarks -p none -w "reg-*"       only skminmax, on the regressions
  python -m benchmarks rows memory              other sections
  python -m benchmarks speed plot -o results    tables and a plot for the manual

Tables go to standard output, progress to standard error. The exit status is 1 if an answer of
skminmax was missing or not proven; a missed speed target only shows in its table.
"""

import argparse
import fnmatch
import shlex
import sys
import textwrap
from dataclasses import replace
from pathlib import Path

from .isolation import Timing
from .ours import OURS
from .report import WIDTH, machine
from .runner import Runner
from .sections import SECTIONS
from .workloads import WORKLOADS

CHOICES = [*SECTIONS, "plot"]


def _section(name: str) -> list[str]:
    if name not in (*CHOICES, "all"):
        raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(CHOICES)}, all")
    return CHOICES if name == "all" else [name]


def _matching(pattern: str) -> list[str]:
    names = [name for name, workload in WORKLOADS.items() if workload.problem in OURS]
    if not (matches := fnmatch.filter(names, pattern)):
        raise argparse.ArgumentTypeError(f"{pattern!r} matches none of {', '.join(names)}")
    return matches


def _parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("sections", nargs="*", type=_section, help=f"{', '.join(CHOICES)} or all (default: speed)")
    add("-w", "--workloads", nargs="+", type=_matching, default=[], help="names or patterns")
    add(
        "-p",
        "--peers",
        choices=("all", "fastest", "none"),
        default="all",
        help="'fastest' tries the likely winner first and stops at a right answer (default: all)",
    )
    add(
        "--cutoff",
        type=float,
        default=1.2,
        help="stop a peer after this multiple of the fastest right one's time; "
        "'inf' waits for the time-out (default: %(default)s)",
    )
    add("--timeout", type=float, default=Timing.timeout, help="seconds (default: %(default)s)")
    add(
        "--repeats",
        type=int,
        default=Timing.repeats,
        help="most repeats of a call that takes under a second (default: %(default)s)",
    )
    add("--seed", type=int, default=0, help="of the workloads (default: %(default)s)")
    add("--tiny", action="store_true", help="tiny inputs, to test the benchmark; times are noise")
    add("-o", "--output", type=Path, help="directory for reStructuredText tables and the plot")
    options = parser.parse_args(arguments)
    options.sections = _unique(options.sections) or ["speed"]
    if not (options.cutoff >= 1 and 0 < options.timeout <= 86_400):
        parser.error("--cutoff must be at least 1, and --timeout positive and at most a day")
    if options.repeats < 0 or options.seed < 0:
        parser.error("--repeats and --seed must not be negative")
    if "plot" in options.sections and options.output is None:
        parser.error("the plot needs --output")
    return options


def _unique(groups: list[list[str]]) -> list[str]:
    return list(dict.fromkeys(name for group in groups for name in group))


def main(arguments: list[str]) -> int:
    options = _parse(arguments)
    timing = Timing(options.timeout, options.repeats)
    runner = Runner(
        replace(timing, pause=0) if options.tiny else timing,
        _unique(options.workloads),
        options.peers,
        options.cutoff,
        options.seed,
        options.tiny,
    )
    hardware = machine()
    command = shlex.join(["python", "-m", "benchmarks", *arguments])
    print(textwrap.fill(hardware, WIDTH), flush=True)
    if options.output is not None:
        options.output.mkdir(parents=True, exist_ok=True)
        setting = f"{textwrap.fill(f'Measured on {hardware}, with::', WIDTH)}\n\n    {command}\n"
        (options.output / "machine.rst").write_text(setting, encoding="utf-8")
    for section in options.sections:
        if section == "plot":
            from .plot import draw_convergence  # only this section needs matplotlib

            draw_convergence(runner, options.output / "convergence.png")
            continue
        for table in (table for table in SECTIONS[section](runner) if table.rows):
            print(f"\n{table.as_text()}", flush=True)
            if options.output is not None:
                (options.output / f"{table.name}.rst").write_text(table.as_rst(), encoding="utf-8")
    if runner.faults:
        print("\nskminmax gave no proven answer on:", *runner.faults, sep="\n  ")
    return 1 if runner.faults else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
