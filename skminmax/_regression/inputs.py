"""The regressor's own parameters and side arrays, checked."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._common.constraints import read_constraints
from .._common.inputs import as_column, as_targets
from .._common.parameters import check_number
from .._solver import Settings
from .._solver.constraints import Constraints
from .._solver.data import Side
from .._solver.data.arrays import Array


def model_constraints(
    positive: bool, bounds: Any, constraints: Any, n_features: int, fit_intercept: bool
) -> Constraints:
    """The constraints on the coefficients and then the intercept."""
    found = read_constraints(bounds, constraints, n_features, intercept=True)
    if not fit_intercept and abs(found.matrix[:, [-1]]).sum() > 0:
        raise ValueError(
            "constraints has a column for the intercept, but fit_intercept=False. Leave it out."
        )
    if not positive:
        return found
    if (negative := found.upper < 0).any():
        at = negative.argmax()
        raise ValueError(
            f"positive=True conflicts with the upper bound {found.upper[at]} on coef_[{at}]."
        )
    return replace(found, lower=np.append(np.maximum(found.lower[:-1], 0.0), -np.inf))


def check_oracle(constraints: Constraints, settings: Settings) -> None:
    if constraints.restricts and settings.stochastic:
        raise ValueError(
            "The stochastic oracle cannot hold positive, bounds or constraints. Use oracle='exact'."
        )


def check_tail(tail: Any, loss: Any, settings: Settings) -> float:
    fraction = check_number("tail", tail, 0, 1, closed="both")
    if fraction and not isinstance(loss, str):
        raise ValueError(
            "tail needs loss='absolute_error' or 'squared_error'. Use tail=0 with a loss object."
        )
    if fraction and settings.stochastic:
        raise ValueError("The stochastic oracle cannot fit a tail. Use oracle='exact', or tail=0.")
    return fraction


def check_loss(loss: Any, residual_scale: Any) -> None:
    if isinstance(loss, str) and loss in ("absolute_error", "squared_error"):
        return
    has_methods = all(callable(getattr(loss, name, None)) for name in ("value", "derivative"))
    if not has_methods or isinstance(loss, type):
        raise ValueError(
            "loss must be 'absolute_error', 'squared_error', or an instance with the methods "
            f"value(y, prediction) and derivative(y, prediction), got {loss!r}."
        )
    if residual_scale is not None:
        raise ValueError(
            "residual_scale has no meaning for a loss object, which need not depend on the "
            "residual alone. Use a built-in loss, or divide y and the rows of X by the scale, "
            "with fit_intercept=False and a column of 1 / scale for the intercept."
        )


def read_targets(y: Any, n_rows: int) -> Array:
    if y is None:
        raise ValueError("MaxLossRegressor requires y to be passed, but the target y is None.")
    return as_targets(y, n_rows)


def read_scales(residual_scale: Any, n_rows: int) -> Array:
    return as_column(residual_scale, "residual_scale", n_rows)


def scales_to_factors(side: Side) -> tuple[None, Side]:
    scales = side["scale"]
    if not (scales > 1e-300).all():
        raise ValueError("residual_scale must be positive for every sample of positive weight.")
    others = {name: values for name, values in side.items() if name != "scale"}
    return None, {**others, "factor": 1 / scales}
