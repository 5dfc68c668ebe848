"""Figures in words, and tables as text and as reStructuredText."""

import os
import platform
import textwrap
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path

import numpy as np

from .contest import PROOF_TOLERANCE, Outcome

BLANK = "n/a"
WIDTH = 100
PACKAGES = ("numpy", "scipy", "scikit-learn", "daqp", "piqp", "clarabel")
OPTIONAL_PACKAGES = ("rehline", "liblinear-multicore", "scikit-learn-intelex", "cvqp")


def rounded(value: float | None) -> str:
    """Write a number with two significant digits, or as a whole number if it has more."""
    if value is None or not np.isfinite(value):
        return BLANK
    return f"{value:,.0f}" if value >= 9.95 else f"{value:#.2g}"


def duration(seconds: float) -> str:
    return f"{rounded(seconds)} s" if seconds >= 0.9995 else f"{rounded(1e3 * seconds)} ms"


def megabytes(size: float) -> str:
    return f"{size / 1e6:,.0f} MB" if np.isfinite(size) else BLANK


def factor(ratio: float | None) -> str:
    return BLANK if ratio is None else f"{rounded(ratio)}×"


def dimensions(shape: tuple[int, int]) -> str:
    return f"{shape[0]:,} × {shape[1]:,}"


def describe(outcome: Outcome) -> str:
    """Give the time of a right answer, and say what went wrong with any other."""
    run = outcome.run
    if run.failure is not None:
        return "not installed" if run.failure.endswith("is not installed") else "failed"
    if run.timed_out:
        return f"over {duration(run.seconds)}"
    if not outcome.right:
        fault = "unproven with gap" if outcome.tolerance == PROOF_TOLERANCE else "off by"
        return f"{duration(run.seconds)}, {fault} {outcome.error:.1e}"
    return duration(run.seconds)


@dataclass
class Table:
    """A table, with a note that says how to read it. `name` is its file's.

    If it `lists_exceptions`, to have no rows is a result.
    """

    name: str
    note: str
    header: list[str]
    rows: list[list[str]] = field(default_factory=list)
    lists_exceptions: bool = False

    @property
    def is_measured(self) -> bool:
        return bool(self.rows) or self.lists_exceptions

    def add(self, *cells: str) -> None:
        """Add a row; cells that are left out at its end are blank."""
        self.rows.append([*cells, *[BLANK] * (len(self.header) - len(cells))])

    def as_text(self) -> str:
        rule, header, *rows = self._lines("-")
        return "\n".join(
            [
                f"[{self.name}]",
                textwrap.fill(self.note, WIDTH, break_on_hyphens=False),
                header,
                rule,
                *rows,
            ]
        )

    def as_rst(self) -> str:
        rule, header, *rows = self._lines("=")
        table = [rule, header, rule, *rows, rule, ""] if rows else []
        return "\n".join([textwrap.fill(self.note, WIDTH, break_on_hyphens=False), "", *table])

    def _lines(self, stroke: str) -> list[str]:
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        rule = [stroke * width for width in widths]
        rows = [rule, self.header, *self.rows]
        return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else ():
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def machine() -> str:
    """Describe the hardware and the versions of the software."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    versions = [f"Python {platform.python_version()}"]
    for package in PACKAGES + OPTIONAL_PACKAGES:
        try:
            versions.append(f"{package} {metadata.version(package)}")
        except metadata.PackageNotFoundError:
            versions += [f"no {package}"] if package in PACKAGES else []
    return f"{cores} cores of {_processor()}, {platform.system()}; {', '.join(versions)}"
