"""From class labels to small integers, and from class weights to those of the rows."""

import operator
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils import assert_all_finite, column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from .._common.inputs import check_length, computed, is_dask, refuse_masked
from .._common.parameters import check_number
from .._common.table import Table
from .._solver.data import Block, Rows, Side
from .._solver.data.arrays import Array

MOST_LAZY_CLASSES = 4096  # so that a y of targets or of ids is not gathered by mistake
UNSORTABLE = "y has missing labels, or mixes strings and numbers."


def labelled_rows(table: Table, y: Any, sample_weight: Any) -> tuple[Rows, Array]:
    """The rows of positive weight, and the sorted classes that their side array "label" indexes."""
    if table.is_lazy and is_dask(y):
        rows = table.rows({"label": table.column(y, as_labels)}, sample_weight)
        classes = _lazy_classes(rows)
        return rows.derive(partial(_numbered, classes)), classes
    classes, labels = _encode(as_labels(computed(y), table.n_rows))
    rows = table.rows({"label": table.column(labels, as_labels)}, sample_weight)
    if sample_weight is None and not table.is_lazy:
        return rows, classes
    codes = rows.classes("label", len(classes))
    if len(codes) < len(classes):
        rows = rows.derive(partial(_numbered, codes))
    return rows, classes[codes]


def with_class_weights(rows: Rows, classes: Array, class_weight: Any) -> tuple[Rows, Array]:
    """Multiply each row's weight by its class's. Classes of weight 0 are dropped."""
    if class_weight is None:
        return rows, classes
    if isinstance(class_weight, str) and class_weight == "balanced":
        totals = rows.reduce_side(partial(_class_totals, len(classes)), operator.add)
        factors = totals.mean() / totals
    elif isinstance(class_weight, Mapping):
        factors = _listed_weights(classes.tolist(), class_weight)
    else:
        raise ValueError(f"class_weight must be None, 'balanced' or a dict, got {class_weight!r}.")
    return rows.derive(partial(_reweighted, factors)), classes[factors > 0]


def as_labels(y: Any, n_rows: int) -> Array:
    if y is None:
        raise ValueError("A classifier requires y to be passed, but the target y is None.")
    refuse_masked(y, "y")
    # NumPy would turn the numbers among strings into strings, and so NaN into a class.
    if isinstance(y, list | tuple) and len({issubclass(t, str) for t in set(map(type, y))}) > 1:
        raise ValueError(UNSORTABLE)
    if type(y) is not np.ndarray or y.ndim != 1:
        y = column_or_1d(y, warn=True)
    check_length("y", y, n_rows)
    if y.dtype.kind in "mM" and np.isnat(y).any():
        raise ValueError("Input y contains NaT, a missing date or duration.")
    return y


def _encode(y: Array) -> tuple[Array, Array]:
    """The sorted distinct labels, and the position of each sample's label among them."""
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
        raise ValueError(UNSORTABLE) from None


def _lazy_classes(rows: Rows) -> Array:
    try:
        classes = rows.classes("label", MOST_LAZY_CLASSES + 1)
    except TypeError as error:
        raise ValueError(UNSORTABLE) from error
    # Repeated, since scikit-learn warns of labels that are mostly distinct.
    _encode(classes.repeat(3))
    if len(classes) > MOST_LAZY_CLASSES:
        raise ValueError(f"y has more than {MOST_LAZY_CLASSES} classes, too many to fit on Dask.")
    return classes


def _numbered(classes: Array, side: Side) -> tuple[None, Side]:
    return None, {**side, "label": np.searchsorted(classes, side["label"])}


def _class_totals(n_classes: int, block: Block) -> Array:
    return np.bincount(block.side["label"], block.side.get("weight"), n_classes)


def _listed_weights(labels: list[Any], class_weight: Mapping[Any, Any]) -> Array:
    """As in scikit-learn, a label that y lacks is an error only if some class is left unlisted."""
    unknown = [label for label in class_weight if label not in labels]
    if unknown and any(label not in class_weight for label in labels):
        raise ValueError(
            f"class_weight has the labels {unknown}, which are not among the classes {labels}."
        )
    weights = ((f"class_weight of {label!r}", class_weight.get(label, 1.0)) for label in labels)
    return np.array([check_number(name, value, 0, closed="left") for name, value in weights])


def _reweighted(factors: Array, side: Side) -> tuple[Array | None, Side]:
    labels = side["label"]
    side = {**side, "weight": factors[labels] * side.get("weight", 1.0)}
    if factors.all():
        return None, side
    return factors[labels] > 0, {**side, "label": (np.cumsum(factors > 0) - 1)[labels]}
