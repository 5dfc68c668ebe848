"""What one problem of a fit is to find, and what it found."""

from dataclasses import dataclass, replace

from .._common.kernels import FeatureSpace
from .._solver import Result, Settings, Status
from .._solver.bounds import Certificate
from .._solver.data.arrays import Array

STALLS = (Status.STALLED, Status.ILL_CONDITIONED)
RAISE = {Status.MAX_ITER: "Raise max_iter or r. ", Status.MAX_TIME: "Raise max_time. "}
NOT_WIDEST = (
    "The model is proven to separate the classes, but not by the widest margin. That takes a "
    "longer run, or a larger eps."
)


def undecided(result: Result, C: float, soft: Result | None = None, advice: str = "") -> Result:
    """A search that ended with no verdict, with what it proves and what the model is instead."""
    model = "the best plane so far"
    if soft is not None:
        model = f"the soft margin with C={C:g}, whose own gap is {soft.gap:.3g}"
    advice = advice or result.advice
    if not advice:
        remedy = "" if result.status in STALLS else "A verdict takes a longer run. "
        remedy += RAISE.get(result.status, "")
        advice = f"{remedy}SoftMarginSVM fits a classifier without seeking a verdict."
    advice = (
        "Whether the classes are separable is not decided: all that is proven is that no margin "
        f"exceeds {result.bounds.upper:.3g}. The model is {model}. {advice}"
    )
    return replace(result, advice=advice)


@dataclass(frozen=True)
class Task:
    """What to fit, checked already.

    Attributes
    ----------
    C, loss
        Those of the soft margin.
    on_inseparable : {"warn", "raise"} or None
        As in `HardMarginSVM`. None asks for the soft margin, and for no verdict.
    space : FeatureSpace or None
        None for the linear kernel.
    """

    settings: Settings
    fit_intercept: bool
    C: float
    loss: str = "squared_hinge"
    on_inseparable: str | None = None
    space: FeatureSpace | None = None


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
    cause : str
        Why none do, if that is known, as the rest of the verdict's sentence.
    """

    coef: Array
    intercept: Array
    certificate: Certificate
    result: Result
    margin: float = 0.0
    witness: Certificate | None = None
    cause: str = ""

    @classmethod
    def of(cls, result: Result, certificate: Certificate) -> "Planes":
        """The best point of a run, in which each score's intercept follows its coefficients."""
        point = result.bounds.best.point
        table = point.reshape(-1, point.shape[-1])
        return cls(table[:, :-1], table[:, -1], certificate, result)
