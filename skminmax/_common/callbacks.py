"""From the solver's reports to `verbose` and to scikit-learn's callbacks, which came with 1.9.

A fit is a task whose subtasks are steps: moves of the bounds. If it solves several problems, each
of those is a subtask instead, with steps of its own.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

from .._solver import Progress, Settings, State, Status
from .._solver.bounds import Incumbent
from .._solver.budget import Report
from .progress import INTERVAL, ProgressPrinter

try:
    from sklearn.callback import CallbackSupportMixin, with_callbacks

    HAS_CALLBACKS = True
except ImportError:
    HAS_CALLBACKS = False

    class CallbackSupportMixin:  # type: ignore[no-redef]
        """An older scikit-learn has no callbacks to support."""


# The attributes with which an estimator predicts from a problem's best point so far.
Snapshot: TypeAlias = Callable[[Incumbent], dict[str, Any]]


class Watch:
    """Shows one call of `fit` to those who follow it, and stops the solver if they ask.

    Attributes
    ----------
    settings : Settings
        What the estimator's parameters ask for.
    starts : list of State
        For a warm start, where each problem of the last fit ended.
    """

    def __init__(self, estimator: Any, settings: Settings, X: Any, y: Any, weights: Any) -> None:
        self.settings = settings
        self.starts: list[State] = []
        metadata = None if weights is None else {"sample_weight": weights}
        self._arguments = {"estimator": estimator, "X": X, "y": y, "metadata": metadata}
        self._root: Any = None
        self._snapshot: Snapshot | None = None
        self._is_stopped = self._is_closed = False

    @property
    def stop(self) -> Status | None:
        """Why the whole fit should end, if the time is up or a callback has asked for that."""
        deadline = self.settings.deadline
        if deadline is not None and time.monotonic() >= deadline:
            return Status.MAX_TIME
        return Status.CANCELLED if self._is_stopped else None

    def begin(self, n_problems: int, snapshot: Snapshot) -> None:
        """Start the fit's task. Only a single problem makes a whole model, and so a snapshot."""
        alone = n_problems == 1
        self._snapshot = snapshot if alone else None
        if HAS_CALLBACKS:
            self._root = self._arguments["estimator"]._init_callback_context(
                max_subtasks=None if alone else n_problems, sequential_subtasks=alone
            )
            self._root.call_on_fit_task_begin(**self._arguments)

    @contextmanager
    def problem(self, number: int = 0, name: str = "") -> Iterator[Settings]:
        """The settings for one problem's solves. Several problems may run at once."""
        printer, task = self.settings.observer, self._root
        if self._snapshot is None:
            printer = printer.named(name) if isinstance(printer, ProgressPrinter) else printer
            task = self._begin_task(task, task_name=name, task_id=number, max_subtasks=None)
        steps = _Steps(self, task, printer)
        start = self.starts[number] if number < len(self.starts) else None
        yield replace(self.settings, observer=steps, start=start)
        self._end_task(steps.step)  # which is still open if nothing was solved
        if self._snapshot is None and self._end_task(task):
            self._is_stopped = True

    def end(self) -> None:
        """End the fit's task, once the estimator has all its attributes."""
        self._end_task(self._root, dict)

    def close(self) -> None:
        """Tear the callbacks down, and stop any other threads, which Ctrl-C does not reach."""
        self._is_stopped = self._is_closed = True
        if HAS_CALLBACKS:
            # This decorator is the public way to a teardown, which follows whatever it wraps.
            with_callbacks(id)(self._arguments["estimator"])

    def _begin_task(self, parent: Any, **description: Any) -> Any:
        if parent is None or self._is_closed:
            return None
        task = parent.subcontext(**description)
        task.call_on_fit_task_begin(**self._arguments)
        return task

    def _end_task(self, task: Any, attributes: Callable[[], Any] | None = None) -> bool:
        if task is None or self._is_closed:
            return False
        return task.call_on_fit_task_end(**self._arguments, reconstruction_attributes=attributes)

    def _attributes(self, report: Report) -> dict[str, Any] | None:
        if self._snapshot is None or report.incumbent is None:
            return None
        progress = {"gap_": report.gap, "n_iter_": report.calls, "n_passes_": report.passes}
        return self._snapshot(report.incumbent) | progress


class _Steps:
    """The observer of one problem. A step ends when the bounds move, or have stood for a while."""

    def __init__(self, watch: Watch, task: Any, printer: Callable[[Progress], Any] | None) -> None:
        self._watch, self._task, self._printer = watch, task, printer
        self._last: Progress | None = None
        self._is_stopped = False
        self.step = watch._begin_task(task, task_name="step")

    def __call__(self, report: Progress) -> bool:
        assert isinstance(report, Report)
        watch = self._watch
        if self._printer is not None and not watch._is_closed:
            self._printer(report)
        if report.is_last or self._is_news(report):
            step = self.step or watch._begin_task(self._task, task_name="step")
            self._is_stopped |= watch._end_task(step, partial(watch._attributes, report))
            self._last = self.step = None
            if not report.is_last:
                self._last, self.step = report, watch._begin_task(self._task, task_name="step")
        return self._is_stopped or watch._is_stopped

    def _is_news(self, report: Report) -> bool:
        last = self._last
        if last is None or report.time >= last.time + INTERVAL:
            return True
        return (report.lower, report.upper) != (last.lower, last.upper)
