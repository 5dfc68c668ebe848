"""The clock, the caps and the progress reports of one run, and the one way to cancel it."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .bounds import Bounds, Incumbent, Status
from .data.polling import polling
from .settings import Progress, Result, Settings

HEARTBEAT = 0.5  # seconds that an observer waits for news, at most
HEARTBEAT_SHARE = 0.1  # of the time to a deadline, if that is less
GRACE = 0.4  # seconds for which passes go on after an interruption, since they bring new bounds


@dataclass(frozen=True)
class Report(Progress):
    """What an observer gets: the progress, the best point so far, and whether the run ends."""

    incumbent: Incumbent | None
    is_last: bool
    n_support: int = 0


class _Abandoned(Exception):
    pass


class Budget:
    """Every long loop asks it, often, whether to go on.

    A method that has progress to hand back asks `interrupted`. Passes and factorisations, which
    have none, call `data.polling.poll`, and are abandoned from within.
    """

    def __init__(self, settings: Settings, bounds: Bounds, passes: Callable[[], float]) -> None:
        self.settings, self.bounds = settings, bounds
        self.calls = 0
        self._moves_bounds = True
        self._passes = passes
        self._interruption: Status | None = None
        self._last_call: float | None = None  # when passes are abandoned
        self._start = self._last_news = time.monotonic()
        left = math.inf if settings.deadline is None else settings.deadline - self._start
        self._heartbeat = min(HEARTBEAT, HEARTBEAT_SHARE * left) if left > 0 else HEARTBEAT
        self._history: list[tuple[float, float, float, float]] = []

    @property
    def eps(self) -> float:
        return self.settings.eps

    def supervise(self, run: Callable[[], Status], moves_bounds: bool = True) -> Status:
        """Call `run`, and cut it short in a pass that goes on long after an interruption.

        Bounds change between passes only, so they still belong to the best point. Once they have
        met, a run that `moves_bounds` is about to end, and is left to.
        """
        self._moves_bounds = moves_bounds
        try:
            with polling(self._within_a_pass):
                return run()
        except _Abandoned:
            assert self._interruption is not None
            self.calls += 1
            return self._interruption

    def record(self) -> None:
        """Add the bounds to the history, and show them to the observer."""
        elapsed = time.monotonic() - self._start
        self._history.append((elapsed, self._passes(), self.bounds.lower, self.bounds.upper))
        self._notify()

    def interrupted(self) -> bool:
        """Whether time is up or the observer asked to stop."""
        now = time.monotonic()
        if now - self._last_news > self._heartbeat:
            self._notify()
        deadline = self.settings.deadline
        if self._interruption is None and deadline is not None and now >= deadline:
            self._interruption = Status.MAX_TIME
        return self._interruption is not None

    def capped(self) -> Status | None:
        """The cap that forbids another oracle call, if any does."""
        if self.interrupted():
            return self._interruption
        max_iter = self.settings.max_iter
        return Status.MAX_ITER if max_iter is not None and self.calls >= max_iter else None

    def result(self, status: Status, counts: dict[str, float]) -> Result:
        self._notify(is_last=True)
        columns = np.array(self._history).T.copy()
        history = dict(zip(("time", "passes", "lower", "upper"), columns, strict=True))
        # A bound can give way to one that looks worse but has less rounding. It never held more.
        history["lower"] = np.minimum.accumulate(history["lower"][::-1])[::-1]
        history["upper"] = np.maximum.accumulate(history["upper"][::-1])[::-1]
        bounds = self.bounds
        return Result(status, bounds.gap, self.calls, self._passes(), history, counts, bounds)

    def _within_a_pass(self) -> None:
        if not self.interrupted():
            return
        now = time.monotonic()
        self._last_call = self._last_call or now + GRACE * self.settings.is_patient
        has_point = self.bounds.incumbent is not None
        is_ending = self._moves_bounds and self.bounds.status()
        if now >= self._last_call and has_point and not is_ending:
            raise _Abandoned

    def _notify(self, is_last: bool = False) -> None:
        self._last_news = time.monotonic()
        if self.settings.observer is None:
            return
        bounds, elapsed = self.bounds, self._last_news - self._start
        proven = bounds.lower, bounds.upper, bounds.gap
        state = bounds.incumbent, is_last, len(bounds.certificate.ids)
        report = Report(self.calls, elapsed, self._passes(), *proven, *state)
        with polling(None):  # the observer may make passes of its own
            if self.settings.observer(report) and self._interruption is None:
                self._interruption = Status.CANCELLED
