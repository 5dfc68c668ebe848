"""From class labels to small integers."""

from typing import Any

import numpy as np
from sklearn.utils import assert_all_finite, column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from .._common.inputs import check_length
from .._solver.arrays import Array


def encode_labels(y: Any, n_rows: int) -> tuple[Array, Array]:
    """The sorted distinct labels, and the position of each sample's label among them."""
    if y is None:
        raise ValueError("HardMarginSVM requires y to be passed, but the target y is None.")
    if type(y) is not np.ndarray or y.ndim != 1:
        y = column_or_1d(y, warn=True)
    check_length("y", y, n_rows)
    if y.dtype.kind in "biuf":
        # Two labels are the rule, and need no sort.
        ends = np.array([y.min(), y.max()], dtype=y.dtype)
        high = y == ends[1]
        is_whole = y.dtype.kind != "f" or (np.isfinite(ends) & (ends == np.round(ends))).all()
        if is_whole and np.count_nonzero(high) + np.count_nonzero(y == ends[0]) == len(y):
            return ends, high.view(np.int8)
    try:
        assert_all_finite(y, input_name="y")
        check_classification_targets(y)
        return np.unique(y, return_inverse=True)
    except TypeError:
        raise ValueError("y has missing labels, or mixes strings and numbers.") from None
