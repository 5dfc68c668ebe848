"""The absolute and the squared errors of a linear model, as terms under hinges."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..data import Block
from ..data.arrays import Array, gram, to_dense
from ..data.terms import Terms
from .residuals import row_factors


@dataclass(frozen=True)
class Errors(Terms):
    """The residual of a target is its side array "target", shifted and scaled, less its score.

    It is multiplied by the side array "factor", if there is one, and by `factor_unit`.

    Attributes
    ----------
    targets : tuple of int
        The columns of "target" that the scores stand for. `shifts` has an entry for every column.
    """

    targets: tuple[int, ...]
    shifts: Array
    unit: float
    factor_unit: float

    def residuals(self, x: Array, block: Block) -> Array:
        """A row of residuals for each target."""
        runs = x[: len(x) - self.threshold].reshape(len(self.targets), -1)
        residuals = np.empty((len(runs), len(block)))
        for out, run, target in zip(residuals, runs, self.targets, strict=True):
            np.subtract(block.side["target"][:, target], self.shifts[target], out=out)
            out *= self.unit
            out -= self.scores(run, block)
        residuals *= self.factors(block) if "factor" in block.side else self.factor_unit
        return residuals

    def factors(self, block: Block) -> Array:
        return row_factors(block) * self.factor_unit


@dataclass(frozen=True)
class AbsoluteErrors(Errors):
    """One target's residual, and on side 1 its negative."""

    sides: ClassVar[int] = 2

    def values(self, x: Array, block: Block) -> Array:
        residuals, values = self.residuals(x, block)[0], np.empty((2, len(block)))
        np.subtract(residuals, x[-1], out=values[0])
        np.subtract(-x[-1], residuals, out=values[1])
        return values.ravel()

    def rates(self, x: Array, part: Block) -> Array:
        return ((2.0 * part.side["side"] - 1) * self.factors(part))[:, None]


@dataclass(frozen=True)
class SquaredErrors(Errors):
    """The sum of the squares of a row's residuals."""

    curved: ClassVar[bool] = True

    def values(self, x: Array, block: Block) -> Array:
        return (self.residuals(x, block) ** 2).sum(axis=0) - self.threshold * x[-1]

    def rates(self, x: Array, part: Block) -> Array:
        return (self.residuals(x, part) * (-2 * self.factors(part))).T

    def second_derivative(self, part: Block, weights: Array) -> Array:
        assert self.basis is not None
        roots = np.sqrt(2 * weights) * self.factors(part)
        total = np.zeros((self.basis.shape[1],) * 2)
        for run in self.runs(len(part), len(total)):
            total += to_dense(gram(self.coordinates(part.select(run), roots[run])))
        return total
