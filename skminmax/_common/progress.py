"""What `verbose=1` prints."""

from .._solver import Progress

INTERVAL = 0.4  # seconds between two lines, at least, while the gap is much the same


class ProgressPrinter:
    """Prints the bounds whenever the gap has halved or some time has gone by."""

    def __init__(self) -> None:
        self._last: Progress | None = None

    def __call__(self, progress: Progress) -> None:
        last = self._last
        if last is None or progress.time < last.time:
            print(
                f"{'seconds':>8} {'calls':>6} {'passes':>8} {'lower':>15} {'upper':>15} {'gap':>8}"
            )
        elif progress.gap >= last.gap / 2 and progress.time < last.time + INTERVAL:
            return
        self._last = progress
        print(
            f"{progress.time:8.2f} {progress.calls:6d} {progress.passes:8.1f} "
            f"{progress.lower:15.9g} {progress.upper:15.9g} {progress.gap:8.1e}",
            flush=True,
        )
