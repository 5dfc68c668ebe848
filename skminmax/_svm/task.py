"""What one problem of a fit is to find, and what it found."""

from dataclasses import dataclass

from .._solver import Result, Settings
from .._solver.bounds import Certificate
from .._solver.data.arrays import Array


@dataclass(frozen=True)
class Task:
    """What to fit, checked already.

    Attributes
    ----------
    C, loss
        Those of the soft margin.
    on_inseparable : {"warn", "raise"} or None
        As in `HardMarginSVM`. None asks for the soft margin, and for no verdict.
    """

    settings: Settings
    fit_intercept: bool
    C: float
    loss: str = "squared_hinge"
    on_inseparable: str | None = None


@dataclass(frozen=True)
class Planes:
    """The outcome of one problem.

    Attributes
    ----------
    coef, intercept : arrays
        One row and one entry for each score.
    certificate : Certificate
        The dual coefficients, without their signs.
    margin : float
        Positive if the planes are proven to separate the classes.
    witness : Certificate or None
        The weights that prove that none do. A run that was cut short has neither.
    """

    coef: Array
    intercept: Array
    certificate: Certificate
    result: Result
    margin: float = 0.0
    witness: Certificate | None = None

    @classmethod
    def of(cls, result: Result, certificate: Certificate) -> "Planes":
        """The best point of a run, in which each score's intercept follows its coefficients."""
        point = result.bounds.best.point
        table = point.reshape(-1, point.shape[-1])
        return cls(table[:, :-1], table[:, -1], certificate, result)
