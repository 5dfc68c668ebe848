"""Ball acceleration with momentum damping: the solver's only outer loop.

This is Algorithm 1 of Carmon, Jambulapati, Jin and Sidford, "A Whole New Ball Game" (SODA 2024).
It stops on the proven gap, where the paper stops on a large enough weight.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

from .budget import Budget
from .data.arrays import Array
from .settings import Result, Status


@dataclass(frozen=True)
class Stage:
    """Where the loop starts, or starts again.

    Attributes
    ----------
    start : array
        The first point and the first momentum point (x_0 and v_0).
    radius : float
        The radius of the oracle's balls (r).
    weight : float
        The first weight (A_0).
    growth : float
        A call's step as a fraction of the weight (a / A). The paper takes (r / R)^(2/3).
    """

    start: Array
    radius: float
    weight: float
    growth: float


@dataclass(frozen=True)
class Call:
    """One subproblem for the oracle.

    It asks for the minimiser z of ``(weight + step) * f(blend(z)) + damping * V(center, z)``,
    with V the geometry's divergence, and a damping of at least 1 that is large enough to keep z
    within `reach` of `center`.

    Attributes
    ----------
    point, center : array
        The current point and the momentum point (x_t and v_t).
    weight, step : float
        The weight so far and the step on offer (A_t and a_{t+1}).
    radius : float
        How far `blend(z)` may be from `blend(center)` (r).
    """

    point: Array
    center: Array
    weight: float
    step: float
    radius: float

    @property
    def fraction(self) -> float:
        """The share of z in `blend(z)`."""
        return self.step / (self.weight + self.step)

    @property
    def reach(self) -> float:
        """How far z may be from `center` (rho)."""
        return self.radius / self.fraction

    def blend(self, z: Array) -> Array:
        """The point at which the function is read (Phi_t)."""
        return self.point + self.fraction * (z - self.point)


@dataclass(frozen=True)
class Answer:
    """The oracle's reply: the minimiser (z), the next momentum point (w) and the damping (c)."""

    point: Array
    center: Array
    damping: float


class Oracle(ABC):
    """A ball-restricted proximal oracle, with the schedule of stages that suits it.

    Attributes
    ----------
    is_exhausted : bool
        Set once no further call could improve the bounds.
    """

    is_exhausted = False

    @abstractmethod
    def stages(self) -> Iterator[Stage]:
        """The first stage, and then one per restart. If they run out, the run has stalled."""

    @abstractmethod
    def __call__(self, call: Call) -> Answer:
        """Answer one call, or as much of it as the budget allows."""

    @abstractmethod
    def review(self, point: Array, weight: float) -> bool:
        """Bring the bounds up to date after a call, and say if the stage goes on."""

    def finish(self) -> None:  # noqa: B027
        """Polish an answer that is proven already, if that is cheap."""

    def counts(self) -> dict[str, float]:
        return {}


def iterate(stage: Stage, oracle: Oracle) -> Iterator[tuple[Array, Array, float]]:
    """The point, the momentum point and the weight after each oracle call, without end.

    With damping c, the new weight is ``A' / c + A (1 - 1 / c)``, where ``A' = A + a``. The new
    point is the mean of the oracle's point and the old one with these two weights. That is what
    the proof of the paper's potential lemma uses. Its listing has 1 / c and 1 - 1 / c instead,
    with which the potential can rise. Written in z, the mean is the undamped update for the
    shorter step a / c.
    """
    point = center = stage.start
    weight = stage.weight
    while True:
        call = Call(point, center, weight, stage.growth * weight, stage.radius)
        answer = oracle(call)
        taken = call.step / answer.damping
        weight += taken
        point = point + taken / weight * (answer.point - point)
        center = answer.center
        yield point, center, weight


def accelerate(oracle: Oracle, budget: Budget) -> Result:
    """Iterate until the gap is proven, a cap is met, or the oracle has no stage left."""
    status = budget.supervise(lambda: _run(oracle, budget))
    if status.converged:
        oracle.finish()
        # That can move the point, and the status has to describe the bounds that are returned.
        status = budget.bounds.status(stalled=True) or Status.STALLED
    budget.record()
    return budget.result(status, oracle.counts())


def _run(oracle: Oracle, budget: Budget) -> Status:
    for stage in oracle.stages():
        for point, _, weight in iterate(stage, oracle):
            budget.calls += 1
            goes_on = oracle.review(point, weight)
            stalled = oracle.is_exhausted and not budget.interrupted()
            if status := budget.bounds.status(stalled) or budget.capped():
                return status
            if not goes_on:
                break
    return budget.bounds.status(stalled=True) or Status.STALLED
