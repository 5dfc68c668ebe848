"""What the caller asks of the solver, and what comes back."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from .bounds import Bounds, Certificate, Status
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

    Attributes
    ----------
    polish : bool
        Whether to go on to rounding level where that is near, as ``eps="auto"`` does. Otherwise
        a method goes past `eps` only if that costs little beside the work already done.
    relative : bool
        See `Bounds`.
    start : State or None
        Where to start, unless `solve` is told otherwise.
    deadline : float or None
        A value of `time.monotonic`.
    is_patient : bool
        Whether passes go on for a moment after an interruption, since they bring new bounds.
    observer : callable or None
        Called whenever the bounds are recorded. It stops the run by returning True.
    """

    eps: float = 1e-6
    r: float | None = None
    stochastic: bool = False
    sketch: bool | None = None
    max_iter: int | None = None
    deadline: float | None = None
    seed: int = 0
    observer: Callable[[Progress], bool | None] | None = None
    polish: bool = True
    relative: bool = False
    start: "State | None" = None
    is_patient: bool = True

    @property
    def oracle(self) -> str:
        """The name of the oracle that runs."""
        return "stochastic" if self.stochastic else "exact"


@dataclass(frozen=True)
class State:
    """Where a run ended, and another may start. It is a hint: the data may have changed since.

    Attributes
    ----------
    point : array
        As in `Incumbent.point`, and so in the user's units.
    certificate : Certificate
        Dual weights, by the ids that the rows had.
    """

    point: Array
    certificate: Certificate = field(default_factory=Certificate.empty)


@dataclass(frozen=True)
class Result:
    """How a run ended.

    Attributes
    ----------
    counts : dict
        Whatever else the oracle tallied, such as its steps.
    advice : str
        If the run stalled, what in the input may have caused that, and what to do about it.
    """

    status: Status
    gap: float
    calls: int
    passes: float
    history: dict[str, Array]
    counts: dict[str, float]
    bounds: Bounds
    advice: str = ""

    @property
    def state(self) -> State | None:
        incumbent = self.bounds.incumbent
        return None if incumbent is None else State(incumbent.point, self.bounds.certificate)

    def followed_by(self, later: "Result") -> "Result":
        """The result of a second run on the same rows, with this run's work counted in."""
        history = {**later.history, "time": later.history["time"] + self.history["time"][-1]}
        return replace(later, calls=self.calls + later.calls, history=history)


__all__ = ["Progress", "Result", "Settings", "State", "Status"]
