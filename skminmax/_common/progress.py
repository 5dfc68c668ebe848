"""What `verbose=1` prints."""

import time

from .._solver import Progress
from .._solver.budget import Report

INTERVAL = 0.4  # seconds between two lines, at least, while the gap is much the same
HEADER = f"{'seconds':>8} {'calls':>6} {'passes':>8} {'lower':>15} {'upper':>15} {'gap':>8}"


class ProgressPrinter:
    """Prints the bounds whenever the gap has halved or some time has gone by, and at the end.

    Parameters
    ----------
    name : str
        Ends each line, to tell apart the problems of one fit.
    start : float or None
        When the fit began, by `time.monotonic`. None is now.
    """

    def __init__(self, name: str = "", start: float | None = None) -> None:
        self._name = name
        self._start = time.monotonic() if start is None else start
        self._last: Progress | None = None

    def named(self, name: str) -> "ProgressPrinter":
        """A printer for one of several problems, on the same clock."""
        return ProgressPrinter(name, self._start)

    def __call__(self, progress: Progress) -> None:
        last, is_last = self._last, isinstance(progress, Report) and progress.is_last
        is_news = last is None or progress.gap < last.gap / 2
        if not (is_last or is_news or (last and progress.time >= last.time + INTERVAL)):
            return
        self._last = None if is_last else progress
        line = (
            f"{time.monotonic() - self._start:8.2f} {progress.calls:6d} {progress.passes:8.1f} "
            f"{progress.lower:15.9g} {progress.upper:15.9g} {progress.gap:8.1e}  {self._name}"
        ).rstrip()
        # One write, so that the lines of several threads do not run into each other.
        print(f"{line}\n" if last else f"{HEADER}\n{line}\n", end="", flush=True)
