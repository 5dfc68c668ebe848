"""The passes that sum a regression's columns up in one triangular factor."""

import math
import operator
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import lapack

from .arrays import EPSILON, Array, Matrix, column_extents, norm, to_dense, unit_for
from .block import Block
from .extended import extended_products
from .factors import WORK_PER_POLL, cholesky_factor, inverse_of, solve_triangle, stacked_factor
from .frame import SAMPLE_ROWS, Frame, find_frame, reject_non_finite
from .polling import polling
from .rows import Rows
from .worst import find_worst

GRAM_CONDITION = 1e4  # a Gram matrix squares this; worse columns get an orthogonal factorisation
WIDEST_PIVOTED = 2048  # columns; LAPACK's pivoted Cholesky factor of more would keep Ctrl-C waiting
ENTRY_NOISE = 4.0  # times its rounding, which a dependence among rounded columns can leave
UNEVEN = 1e3  # a ratio of factors
WIDEST_UNBLOCKED = 160  # columns, up to which the compiled reflections stay in cache
RUN_ENTRIES = 2**15  # rows are converted and factored in runs that stay in cache


class OutOfTime(Exception):
    """The deadline passed before the columns were factored."""


@dataclass(frozen=True)
class Layout:
    """The shifts and scales that turn a block into the weighted columns [1, features, targets].

    Every row is multiplied by the side array "factor", if there is one, and by `factor_unit`.

    Attributes
    ----------
    end : float
        When to give a factorisation up, by the wall clock, which other machines' workers share.
    """

    frame: Frame
    fit_intercept: bool
    target_shift: Array
    target_unit: Array
    factor_unit: float
    end: float = math.inf

    def check_time(self) -> None:
        if time.time() > self.end:
            raise OutOfTime

    def parts(self, block: Block) -> tuple[Array, Matrix, Array]:
        """The column of ones, if there is an intercept, the features and the targets."""
        units, others = self.sides(block)
        ones = others[:, : int(self.fit_intercept)]
        return ones, block.matrix(self.frame.shift, units), others[:, 1:]

    def sides(self, block: Block) -> tuple[float | Array, Array]:
        """What the shifted features are multiplied by, and the columns [1, targets]."""
        others = np.empty((len(block), 1 + len(self.target_unit)), order="F")
        others[:, 0] = 1.0
        np.subtract(block.side["target"], self.target_shift, out=others[:, 1:])
        others[:, 1:] *= self.target_unit
        if "factor" not in block.side:
            return self.frame.unit, others
        factors = block.side["factor"] * self.factor_unit
        return factors * self.frame.unit, others * factors[:, None]


def find_layout(rows: Rows, fit_intercept: bool) -> tuple[Layout, Block]:
    """The layout of rows whose side array "target" is 2-D, and the sample that it is from."""
    typical = sample = rows.sample(SAMPLE_ROWS)
    low, high, factor = rows.reduce_side(_ranges, _wider_ranges)
    if fit_intercept and "factor" in sample.side and factor > UNEVEN * sample.side["factor"].min():
        # A shift costs every row some digits, which the one with the most weight can least spare.
        heaviest = find_worst(rows, _factors, 1)
        typical = heaviest.block.select(heaviest.values.argmax(axis=0, keepdims=True))
    frame = find_frame(rows, typical, center=fit_intercept)
    shift = np.median(typical.side["target"], axis=0) if fit_intercept else 0.0 * low
    units = np.array([*map(unit_for, np.maximum(high - shift, shift - low))])
    return Layout(frame, fit_intercept, shift, units, unit_for(factor)), sample


def gram_factor(rows: Rows, layout: Layout, sample: Block) -> Array | None:
    """The triangular factor through the Gram matrix, or None if that loses too many digits.

    Dependent columns take a second pass, and the factor then has no row for them.
    """
    extents, first = column_extents(layout.parts(sample)[1]), int(layout.fit_intercept)
    if ((extents > 0) & (extents < 1e-100)).any():
        return None
    products = _reduce(rows, layout, partial(_gram, layout), operator.add)[1 - first :, 1 - first :]
    sizes = np.sqrt(np.diag(products))
    inputs = np.flatnonzero(sizes[: first + rows.n_features] > 0)
    if not len(inputs):
        return None
    scaled = products[inputs][:, inputs] / sizes[inputs] / sizes[inputs, None]
    factor, basic = cholesky_factor(scaled), inputs
    if factor is None or norm(inverse_of(factor)) > GRAM_CONDITION:
        if len(inputs) > WIDEST_PIVOTED:
            return None
        factor, order, rank, _ = lapack.dpstrf(scaled, tol=GRAM_CONDITION**-2.5)
        factor, basic = np.triu(factor[:rank, :rank]), inputs[order[:rank] - 1]
        if norm(inverse_of(factor)) > GRAM_CONDITION:
            return None
    factor, targets = factor * sizes[basic], slice(first + rows.n_features, None)
    triangle = np.zeros((len(basic) + 1, len(sizes)))
    triangle[:-1] = solve_triangle(factor, products[basic], transposed=True)
    triangle[:-1, basic] = factor
    left = sizes[targets] ** 2 - (triangle[:, targets] ** 2).sum(axis=0)
    triangle[-1, targets] = np.sqrt(np.maximum(left, 0.0))
    others = np.setdiff1d(inputs, basic)
    if len(others):
        # The Gram matrix resolves only half the digits, so the rows have to confirm the dependence.
        null = np.zeros((first + rows.n_features, len(others)))
        null[others, np.arange(len(others))] = 1.0
        null[basic] = -solve_triangle(factor, triangle[:-1, others])
        sums = _reduce(rows, layout, partial(_null_sums, layout, null), operator.add)
        within = solve_triangle(factor, sums[basic], transposed=True)
        rounding = ENTRY_NOISE**2 * EPSILON**2 * (sizes[: len(null)] ** 2 @ null**2)
        if not (sums[-1] * (1 + EPSILON**0.5) - (within**2).sum(axis=0) <= rounding).all():
            return None
        triangle[:-1, others] += within
    if not np.array_equal(basic, inputs):
        triangle[:-1] = stacked_factor(triangle[:0], triangle[:-1])
    return triangle


def orthogonal_factor(rows: Rows, layout: Layout, basis: Array | None = None) -> Array:
    """The triangular factor by Householder reflections.

    With a `basis`, it is that of ``[[features, 1] @ basis, targets]``, in extended precision.
    """
    return _reduce(rows, layout, partial(_householder, layout, basis), stacked_factor)


def side_factor(rows: Rows, layout: Layout) -> Array:
    """The triangular factor of the columns without the features."""
    return rows.reduce_side(partial(_side_factor, layout), stacked_factor)


def _reduce(
    rows: Rows,
    layout: Layout,
    task: Callable[[Block], Array],
    merge: Callable[[Array, Array], Array],
) -> Array:
    """A pass that is given up at the deadline, with no failed task on a cluster."""
    result = rows.reduce(partial(_in_time, layout, task), partial(_in_time, layout, merge))
    if result is None:
        raise OutOfTime
    return result


def _in_time(layout: Layout, step: Callable[..., Array], *inputs: object) -> Array | None:
    if any(part is None for part in inputs):
        return None
    try:
        with polling(layout.check_time):
            layout.check_time()
            return step(*inputs)
    except OutOfTime:
        return None


def _factors(block: Block) -> tuple[Array, Array]:
    return block.side["factor"], np.zeros(0)


def _ranges(block: Block) -> tuple[Array, Array, float]:
    targets = block.side["target"]
    factor = float(block.side["factor"].max()) if "factor" in block.side else 0.5
    return targets.min(axis=0), targets.max(axis=0), factor


def _wider_ranges(
    a: tuple[Array, Array, float], b: tuple[Array, Array, float]
) -> tuple[Array, Array, float]:
    return np.minimum(a[0], b[0]), np.maximum(a[1], b[1]), max(a[2], b[2])


def _gram(layout: Layout, block: Block) -> Array:
    d, products = block.X.shape[1], np.zeros(())
    for run in block.split(len(block) if block.sparse else 1 + 4 * WORK_PER_POLL // d**2):
        layout.check_time()
        with np.errstate(over="ignore", invalid="ignore"):
            products = products + run.moments(layout.frame.shift, *layout.sides(run))
    if not np.isfinite(products).all():
        reject_non_finite(block)
    order = np.r_[d, :d, d + 1 : len(products)]
    return products[order][:, order]


def _null_sums(layout: Layout, null: Array, block: Block) -> Array:
    """With Z the columns [1, features] times `null`: their products with Z, and Z's squares."""
    first, sums = int(layout.fit_intercept), np.zeros((len(null) + 1, null.shape[1]))
    for run in block.split(max(4 * RUN_ENTRIES // len(null), len(null))):
        layout.check_time()
        ones, points, _ = layout.parts(run)
        remainders = points @ null[first:] + ones * null[0] if first else points @ null
        sums[:first] += ones.T @ remainders
        sums[first:-1] += points.T @ remainders
        sums[-1] += np.einsum("ij,ij->j", remainders, remainders)
    return sums


def _householder(layout: Layout, basis: Array | None, block: Block) -> Array:
    width = layout.fit_intercept + block.X.shape[1] if basis is None else basis.shape[1]
    width += len(layout.target_unit)
    if basis is None and not block.sparse and width <= min(WIDEST_UNBLOCKED, len(block)):
        return _unblocked_householder(layout, block)
    triangle = np.zeros((0, width))
    for run in block.split(max(RUN_ENTRIES // width, 2 * width)):
        layout.check_time()
        with np.errstate(over="ignore", invalid="ignore"):
            if basis is None:
                columns = np.hstack([to_dense(part) for part in layout.parts(run)])
            else:
                sides, frame = layout.sides(run)[1], layout.frame
                features = extended_products(run, frame.shift, frame.unit, basis)
                columns = np.hstack([features * sides[:, :1], sides[:, 1:]])
        if not np.isfinite(columns).all():
            reject_non_finite(run)
        triangle = stacked_factor(triangle, columns)
    return triangle


def _unblocked_householder(layout: Layout, block: Block) -> Array:
    d = block.X.shape[1]
    with np.errstate(over="ignore", invalid="ignore"):
        few = block.triangles(layout.frame.shift, *layout.sides(block))
    if not np.isfinite(few).all():
        reject_non_finite(block)
    few = few[:, np.r_[d, :d, d + 1 : few.shape[1]][1 - layout.fit_intercept :]]
    return stacked_factor(few[:0], few)


def _side_factor(layout: Layout, block: Block) -> Array:
    columns = layout.sides(block)[1][:, 1 - layout.fit_intercept :]
    return stacked_factor(columns[:0], columns)
