"""The base of the estimators."""

import inspect
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from .._solver import Result, Settings, State
from .._solver.data import Block
from .._solver.data.arrays import Array
from .._solver.data.frame import reject_non_finite
from .callbacks import CallbackSupportMixin, Watch
from .inputs import is_dask
from .parameters import SHARED, check_flag, make_settings
from .reports import shared_attributes, warn_if_unconverged
from .table import Table


class MinMaxEstimator(CallbackSupportMixin, BaseEstimator):
    """Reads input, sets the shared attributes, and makes `fit` all or nothing."""

    warm_start: bool

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An estimator that an earlier release stored gets the defaults of newer parameters."""
        parameters = inspect.signature(type(self).__init__).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        if "gap_" in state:  # Before there was an `oracle_`, "auto" always took the exact one.
            defaults["oracle_"] = "stochastic" if state["oracle"] == "stochastic" else "exact"
        super().__setstate__(defaults | state)

    @contextmanager
    def _fitting(self, X: Any, y: Any, sample_weight: Any) -> Iterator[Watch]:
        """Forget the last fit, and bring it back if this one fails or is interrupted."""
        before = dict(vars(self))
        is_warm = check_flag("warm_start", self.warm_start) and "support_" in before
        starts = self._last_states() if is_warm else []
        try:
            for name in before:
                if name.endswith("_") and not name.startswith("_"):
                    delattr(self, name)
            settings = make_settings(**{name: getattr(self, name) for name in SHARED}, stacklevel=5)
            with closing(Watch(self, settings, X, y, sample_weight)) as watch:
                watch.starts = starts
                yield watch
                watch.end()
        except BaseException:
            self.__dict__ = before
            raise

    def _last_states(self) -> list[State]:
        """Where each problem of the last fit ended, from the fitted attributes alone."""
        raise NotImplementedError

    def _read_training(self, X: Any, settings: Settings) -> Table:
        if settings.stochastic and is_dask(X):
            raise ValueError(
                "The stochastic oracle needs random access to the rows, and cannot run on a Dask "
                "collection. Use oracle='exact', which streams."
            )
        return self._read(X, reset=True)

    def _read(self, X: Any, *, reset: bool = False) -> Table:
        if not reset:
            check_is_fitted(self)
        storage = Table
        if is_dask(X):
            from .dask_table import DaskTable

            storage = DaskTable
        table = storage(X, self)
        validate_data(self, table.header, reset=reset, skip_check_array=True)
        return table

    def _report(self, table: Table, results: list[Result], settings: Settings) -> None:
        for name, value in shared_attributes(table.with_all_passes(results)).items():
            setattr(self, name, value)
        self.oracle_ = settings.oracle
        warn_if_unconverged(type(self).__name__, results, settings)


def linear_scores(coef: Array, intercept: Array | float, block: Block) -> Array:
    """``rows @ coef.T + intercept`` in float64, for a 1-D or 2-D `coef`."""
    with np.errstate(invalid="ignore", over="ignore"):
        scores = block.products(coef) if coef.ndim == 1 else block.detach().X @ coef.T
        if not np.isfinite(scores.sum()):
            reject_non_finite(block)
    return scores + intercept
