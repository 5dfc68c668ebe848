"""Newton's method on sums of squared hinges: the soft margin, and the verdict on separability."""

from .handover import Handover
from .model import NewtonModel
from .verdict import Verdict, find_verdict, starts_on_a_sample
from .widening import is_worth_widening, widen

__all__ = [
    "Handover",
    "NewtonModel",
    "Verdict",
    "find_verdict",
    "is_worth_widening",
    "starts_on_a_sample",
    "widen",
]
