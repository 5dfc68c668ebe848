"""A Chebyshev fit's settings and result, in terms of the squared error."""

from dataclasses import replace

import numpy as np

from .._solver import Progress, Result, Settings, Status
from .._solver.problems.squared_error import UNSQUARABLE
from .._solver.tolerances import COARSEST_GAP


def settings_for_root(settings: Settings) -> Settings:
    """With one target and no penalty, the Chebyshev fit is the answer. These settings are its."""
    observer = settings.observer
    if observer is None:
        return replace(settings, eps=settings.eps / 2)

    def squared(state: Progress) -> bool | None:
        lower, upper = state.lower * state.lower, state.upper * state.upper
        return observer(replace(state, lower=lower, upper=upper, gap=2 * state.gap))

    return replace(settings, eps=settings.eps / 2, observer=squared)


def squared_result(result: Result) -> Result:
    """The result of that fit, in terms of the squared error."""
    lower, upper = result.history["lower"][-1], result.history["upper"][-1]
    if upper > 1e154 or upper < min(1e-154, 2 * lower):
        raise ValueError(UNSQUARABLE)
    with np.errstate(over="ignore"):
        bounds = {name: result.history[name] ** 2 for name in ("lower", "upper")}
    gap = result.gap * (2 - min(result.gap, 1.0))
    is_coarse = result.status is Status.ROUNDING and gap > max(COARSEST_GAP, 2 * result.bounds.eps)
    status = Status.ILL_CONDITIONED if is_coarse else result.status
    return replace(result, status=status, gap=gap, history={**result.history, **bounds})
