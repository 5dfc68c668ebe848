"""The base of the three estimators."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from .._solver import Result, Settings
from .._solver.arrays import Array, Matrix
from .._solver.rows import Block, MemoryRows, Rows, Side
from .._solver.rows.frame import reject_non_finite
from .inputs import as_matrix, as_weights
from .parameters import SHARED, make_settings
from .reports import shared_attributes, warn_if_unconverged


class MinMaxEstimator(BaseEstimator):
    """Reads input, sets the shared attributes, and makes `fit` all or nothing."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @contextmanager
    def _fitting(self) -> Iterator[Settings]:
        """Forget the last fit, and bring it back if this one fails or is interrupted."""
        before = dict(vars(self))
        try:
            for name in before:
                if name.endswith("_") and not name.startswith("_"):
                    delattr(self, name)
            yield make_settings(**{name: getattr(self, name) for name in SHARED})
        except BaseException:
            self.__dict__ = before
            raise

    def _read(self, X: Any, *, reset: bool) -> Matrix:
        if not reset:
            check_is_fitted(self)
        matrix = as_matrix(X, estimator=self)
        validate_data(
            self, X if hasattr(X, "columns") else matrix, reset=reset, skip_check_array=True
        )
        return matrix

    def _rows(self, X: Matrix, side: Side, sample_weight: Any) -> Rows:
        """The rows of positive weight. Weights, if given, are the side array "weight"."""
        if sample_weight is None:
            return MemoryRows(Block(X, side=side))
        weights = as_weights(sample_weight, X.shape[0])
        return MemoryRows(Block(X, side={**side, "weight": weights})).derive(_drop_weightless)

    def _map_rows(self, X: Any, function: Callable[[Block], Array]) -> Array:
        """Apply `function` to the rows of new data, run by run."""
        rows = MemoryRows(Block(self._read(X, reset=False)))
        parts = rows.reduce(lambda block: [function(block)], list.__iadd__)
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _report(self, results: list[Result], settings: Settings) -> None:
        for name, value in shared_attributes(results).items():
            setattr(self, name, value)
        warn_if_unconverged(type(self).__name__, results, settings)


def linear_scores(coef: Array, intercept: Array | float, block: Block) -> Array:
    """``rows @ coef.T + intercept`` in float64, for a 1-D or 2-D `coef`."""
    with np.errstate(invalid="ignore", over="ignore"):
        scores = block.products(coef) if coef.ndim == 1 else block.detach().X @ coef.T
        if not np.isfinite(scores.sum()):
            reject_non_finite(block)
    return scores + intercept


def _drop_weightless(side: Side) -> tuple[Array, Side]:
    return side["weight"] > 0, side
