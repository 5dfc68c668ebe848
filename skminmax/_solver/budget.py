"""The clock, the history and the stopping rule of one run."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .data.polling import polling
from .protocols import Problem
from .settings import Progress, Result, Settings, Status

HEARTBEAT = 0.5  # seconds that an observer waits for news, at most
GRACE = 0.4  # seconds for which passes go on after an interruption, since they bring new bounds


@dataclass(frozen=True)
class Report(Progress):
    """What an observer gets: the progress, the problem with its best point, and if the run ends."""

    problem: Problem
    is_last: bool


class _PassGivenUp(Exception):
    pass


class Monitor:
    """Watches a problem's bounds. Every long loop asks it, often, whether to go on."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem = problem
        self.settings = settings
        self.calls = 0
        self._interruption: Status | None = None
        self._last_call: float | None = None  # when passes are given up
        self._start = self._last_news = time.monotonic()
        self._history: list[tuple[float, float, float, float]] = []

    @property
    def eps(self) -> float:
        return self.settings.eps

    def supervise(self, run: Callable[[], Status]) -> Status:
        """Call `run`, and cut it short in a pass that goes on long after an interruption.

        Bounds change between passes only, so they still belong to the problem's best point.
        """
        try:
            with polling(self._within_a_pass):
                return run()
        except _PassGivenUp:
            assert self._interruption is not None
            self.calls += 1
            return self._interruption

    def record(self) -> None:
        """Add the bounds to the history, and show them to the observer."""
        problem = self.problem
        elapsed = time.monotonic() - self._start
        self._history.append((elapsed, problem.passes, problem.lower, problem.upper))
        self._notify()

    def interrupted(self) -> bool:
        """Whether time is up or the observer asked to stop."""
        now = time.monotonic()
        if now - self._last_news > HEARTBEAT:
            self._notify()
        deadline = self.settings.deadline
        if self._interruption is None and deadline is not None and now >= deadline:
            self._interruption = Status.MAX_TIME
        return self._interruption is not None

    def proven(self) -> Status | None:
        """The reason why the bounds are good enough, if they are."""
        problem = self.problem
        if problem.point is None:
            return None
        if not problem.is_zero and problem.gap <= self.eps:
            return Status.SOLVED
        if problem.at_rounding_level:
            return Status.ROUNDING
        if self.settings.stochastic and problem.is_negligible(self.eps):
            return Status.NEGLIGIBLE
        return None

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
        return Result(status, self.problem.gap, self.calls, self.problem.passes, history, counts)

    def _within_a_pass(self) -> None:
        if not self.interrupted():
            return
        now = time.monotonic()
        self._last_call = self._last_call or now + GRACE
        if now >= self._last_call and self.problem.point is not None and not self.proven():
            raise _PassGivenUp

    def _notify(self, is_last: bool = False) -> None:
        self._last_news = time.monotonic()
        if self.settings.observer is None:
            return
        problem, elapsed = self.problem, self._last_news - self._start
        bounds = problem.lower, problem.upper, problem.gap
        report = Report(self.calls, elapsed, problem.passes, *bounds, problem, is_last)
        with polling(None):  # the observer may make passes of its own
            if self.settings.observer(report) and self._interruption is None:
                self._interruption = Status.CANCELLED
