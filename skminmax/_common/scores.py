"""Accuracy and R^2 as one pass each, for data whose predictions should not be gathered."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import UndefinedMetricWarning

from .._solver.data import Block, Rows, add_parts
from .._solver.data.arrays import Array
from .._solver.data.tail import weights_of


def accuracy(rows: Rows, predict: Callable[[Block], Array]) -> float:
    """As `sklearn.metrics.accuracy_score`, against the side array "label"."""
    right, total = rows.reduce(partial(_matches, predict), add_parts)
    return float(right / total)


def r_squared(rows: Rows, predict: Callable[[Block], Array]) -> float:
    """As `sklearn.metrics.r2_score`, against the side array "target"."""
    moments = rows.reduce(partial(_moments, predict), _pooled)
    if rows.rows_per_pass < 2:
        warnings.warn("R^2 needs two samples or more.", UndefinedMetricWarning, stacklevel=3)
        return math.nan
    varies = moments.squares > 0
    scores = 1 - moments.errors / np.where(varies, moments.squares, 1.0)
    return float(np.where(varies, scores, moments.errors == 0).mean())


class _Moments(NamedTuple):
    """The total weight, and for each target its mean and the squares about it and the model."""

    weight: float
    mean: Array
    squares: Array
    errors: Array


def _matches(predict: Callable[[Block], Array], block: Block) -> tuple[Array, ...]:
    labels, predictions, weights = block.side["label"], predict(block), weights_of(block)
    if isinstance(labels[0], str) != isinstance(predictions[0], str):
        raise ValueError("y and classes_ mix strings and numbers.")
    if (labels != labels).any():
        raise ValueError("Input y contains NaN.")
    return weights[labels == predictions].sum(), weights.sum()


def _moments(predict: Callable[[Block], Array], block: Block) -> _Moments:
    weights = weights_of(block)
    targets, predictions = (
        a.reshape(len(block), -1) for a in (block.side["target"], predict(block))
    )
    if targets.shape != predictions.shape:
        raise ValueError(
            f"y has {targets.shape[1]} target(s), and the model has {predictions.shape[1]}."
        )
    mean = targets[0] + weights @ (targets - targets[0]) / weights.sum()
    squares, errors = weights @ (targets - mean) ** 2, weights @ (targets - predictions) ** 2
    return _Moments(weights.sum(), mean, squares, errors)


def _pooled(first: _Moments, second: _Moments) -> _Moments:
    weight, step = first.weight + second.weight, second.mean - first.mean
    share = second.weight / weight
    squares = first.squares + second.squares + first.weight * share * step**2
    return _Moments(weight, first.mean + share * step, squares, first.errors + second.errors)
