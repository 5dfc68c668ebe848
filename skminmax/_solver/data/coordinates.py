"""The variables in which a solver sees a linear model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .arrays import Array, Matrix
from .block import Block
from .frame import Frame


@dataclass(frozen=True)
class Coordinates(ABC):
    """The prediction of target t at the coordinates x, for the row p in `frame`, is

    ``target_shift[t] + ([p, 1] @ basis @ x) / target_unit[t]``.

    Residuals are multiplied by the side array "factor", if there is one, and by `factor_unit`.
    The last coordinate is the intercept, if one is fitted.

    Attributes
    ----------
    spread : array
        The root mean square of each shifted, scaled and weighted target.
    sizes, deviations : array
        The root mean square of each scaled and weighted column, before and after centring.
    """

    frame: Frame
    basis: Matrix
    target_shift: Array
    target_unit: Array
    factor_unit: float
    spread: Array
    sizes: Array
    deviations: Array

    @abstractmethod
    def rows_of(self, block: Block) -> Matrix:
        """``[p, 1] @ basis`` for each row p of the block, as a new matrix."""

    def slopes_of(self, functions: Matrix) -> Matrix:
        """``functions @ basis``, for linear functions that are not rows of the data."""
        return functions @ self.basis

    def model(self, x: Array, target: int) -> Array:
        """The coefficients and then the intercept, in the user's units."""
        model = self.basis @ x / self.target_unit[target]
        model[:-1] *= self.frame.unit
        model[-1] += self.target_shift[target] - model[:-1] @ self.frame.shift
        return model

    def in_frame(self, model: Array, target: int) -> Array:
        """What ``basis @ x`` is for this `model`."""
        level = model[-1] - self.target_shift[target] + model[:-1] @ self.frame.shift
        return np.append(model[:-1] / self.frame.unit, level) * self.target_unit[target]
