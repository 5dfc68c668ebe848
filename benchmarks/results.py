"""Measured figures in a file, from which the manual's tables are written.

A section yields named records. A new one replaces that of its name and leaves the others, so that
the benchmark can be run in parts.
"""

import json
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .report import WIDTH, Table
from .runner import Runner

Record = dict[str, Any]
Records = dict[str, Record]


@dataclass(frozen=True)
class Section:
    measure: Callable[[Runner], Iterator[tuple[str, Record]]]
    tabulate: Callable[[Records], list[Table]]


class Results:
    """The records of each section, in ``results.json`` of a folder. Each names its machine."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "results.json"
        self.sections: dict[str, Records] = {}
        if self._path.exists():
            self.sections = json.loads(self._path.read_text(encoding="utf-8"))

    def add(self, section: str, name: str, record: Record, machine: str) -> None:
        """Store a record at once, so that an interrupted run loses nothing."""
        self.sections.setdefault(section, {})[name] = {**record, "machine": machine}
        draft = self._path.with_suffix(".tmp")
        parts = (
            f"{json.dumps(key)}: {_by_line(records)}" for key, records in self.sections.items()
        )
        draft.write_text("{\n" + ",\n".join(parts) + "\n}\n", encoding="utf-8")
        draft.replace(self._path)

    def write_tables(self, sections: dict[str, Section]) -> None:
        """Write a reStructuredText file for each measured table, and one for the machines."""
        for name, section in sections.items():
            for table in section.tabulate(self.sections.get(name, {})):
                if table.is_measured:
                    self._write(table.name, table.as_rst())
        records = (record for stored in self.sections.values() for record in stored.values())
        machines = "; and on ".join(dict.fromkeys(record["machine"] for record in records))
        self._write(
            "machine",
            textwrap.fill(
                f"Measured on {machines or 'no machine yet'}.", WIDTH, break_on_hyphens=False
            )
            + "\n",
        )

    def _write(self, name: str, text: str) -> None:
        self._path.with_name(f"{name}.rst").write_text(text, encoding="utf-8")


def _by_line(records: Records) -> str:
    lines = (f"  {json.dumps(name)}: {json.dumps(record)}" for name, record in records.items())
    return "{\n" + ",\n".join(lines) + "\n}"
