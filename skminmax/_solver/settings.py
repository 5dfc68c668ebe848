"""What the caller asks of the solver, and what comes back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum

from .data.arrays import Array


@dataclass(frozen=True)
class Progress:
    """The state of a run, as an observer sees it."""

    calls: int
    time: float
    passes: float
    lower: float
    upper: float
    gap: float


@dataclass(frozen=True)
class Settings:
    """The shared parameters, checked already. None stands for "auto", or for no cap.

    `deadline` is a value of `time.monotonic`. `observer` is called whenever the bounds are
    recorded, and stops the run by returning True.
    """

    eps: float = 1e-6
    r: float | None = None
    stochastic: bool = False
    sketch: bool | None = None
    max_iter: int | None = None
    deadline: float | None = None
    seed: int = 0
    observer: Callable[[Progress], bool | None] | None = None


class Status(Enum):
    SOLVED = "the gap is proven to be at most eps"
    ROUNDING = "the gap is at the level of float64 rounding"
    NEGLIGIBLE = "the answer is proven to be below eps times the scale of the data"
    MAX_ITER = "max_iter was reached"
    MAX_TIME = "max_time was reached"
    CANCELLED = "a callback asked to stop"
    STALLED = "the solver could make no more progress"

    @property
    def converged(self) -> bool:
        return self in (Status.SOLVED, Status.ROUNDING, Status.NEGLIGIBLE)


@dataclass(frozen=True)
class Result:
    """How a run ended. The point and the certificate stay with the problem.

    `counts` holds whatever else the oracle tallied, such as its steps.
    """

    status: Status
    gap: float
    calls: int
    passes: float
    history: dict[str, Array]
    counts: dict[str, float]

    def followed_by(self, later: "Result") -> "Result":
        """The result of a second run on the same rows, with this run's work counted in."""
        history = {**later.history, "time": later.history["time"] + self.history["time"][-1]}
        return replace(later, calls=self.calls + later.calls, history=history)
