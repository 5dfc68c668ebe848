"""Checks of parameters, and the solver's settings from the shared ones."""

import math
import time
import warnings
from collections.abc import Collection
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from .._solver import Settings
from .progress import ProgressPrinter

SHARED = ("eps", "r", "oracle", "sketch", "max_iter", "max_time", "random_state", "verbose")
SMALLEST_R = 1e-9
FINEST_STOCHASTIC = 1e-4  # a smaller eps gets a warning


def check_number(
    name: str, value: Any, low: float, high: float = math.inf, *, closed: str = "", also: str = ""
) -> float:
    """A finite number in an interval, which is `closed` on the "left", "right" or "both" ends."""
    left, right = closed in ("left", "both"), closed in ("right", "both")
    if isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        number = float(value)
        if low < number < high or (left and number == low) or (right and number == high):
            return number
    interval = f"{'[' if left else '('}{low:g}, {high:g}{']' if right else ')'}"
    raise ValueError(f"{name} must be {also}a number in {interval}, got {value!r}.")


def check_integer(name: str, value: Any, low: int, also: str = "") -> int:
    if isinstance(value, Integral) and int(value) >= low:
        return int(value)
    raise ValueError(f"{name} must be {also}an integer of at least {low}, got {value!r}.")


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def check_flag(name: str, value: Any, also: str = "") -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise ValueError(f"{name} must be {also}True or False, got {value!r}.")


def make_settings(
    *,
    eps: Any,
    r: Any,
    oracle: Any,
    sketch: Any,
    max_iter: Any,
    max_time: Any,
    random_state: Any,
    verbose: Any,
    stacklevel: int = 3,
) -> Settings:
    """Check the shared parameters, and start the clock."""
    auto, none = "'auto' or ", "None or "
    # "auto" is exact, unless the entry point goes on to `with_sampling`.
    stochastic = check_choice("oracle", oracle, ("auto", "exact", "stochastic")) == "stochastic"
    if polish := _is_auto(eps):
        eps = 0.05 if stochastic else 1e-6
    deadline = None
    if max_time is not None and max_time != math.inf:
        deadline = time.monotonic() + check_number("max_time", max_time, 0, also=none)
    try:
        generator = check_random_state(random_state) if stochastic or random_state else None
    except ValueError as error:
        raise ValueError(f"random_state is not valid: {error}") from None
    settings = Settings(
        eps=check_number("eps", eps, 0, also=auto),
        r=None if _is_auto(r) else check_number("r", r, 0, 1, closed="right", also=auto),
        stochastic=stochastic,
        sketch=None if _is_auto(sketch) else check_flag("sketch", sketch, "'auto', "),
        max_iter=None if max_iter is None else check_integer("max_iter", max_iter, 1, none),
        deadline=deadline,
        seed=_draw_seed(generator) if stochastic and generator else 0,
        polish=polish,
        observer=ProgressPrinter() if check_integer("verbose", verbose, 0) else None,
    )
    if settings.r is not None and settings.r < SMALLEST_R:
        raise ValueError(
            f"r must be at least {SMALLEST_R:g}, got {r!r}. The oracle calls grow as "
            "r ** (-2 / 3), and would not end."
        )
    if stochastic and settings.eps < FINEST_STOCHASTIC and max_iter is None and deadline is None:
        warnings.warn(
            f"The stochastic oracle's steps grow as 1 / eps ** 2, so eps={settings.eps:g} may take "
            "very long. Use oracle='exact', or set max_time.",
            stacklevel=stacklevel,
        )
    return settings


def with_sampling(settings: Settings, random_state: Any) -> Settings:
    """The settings once "auto" has chosen the stochastic oracle. None seeds it as 0 does."""
    generator = check_random_state(0 if random_state is None else random_state)
    return replace(settings, stochastic=True, seed=_draw_seed(generator))


def _draw_seed(generator: np.random.RandomState) -> int:
    return int(generator.randint(2**31 - 1))


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"
