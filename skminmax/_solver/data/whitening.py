"""Coordinates for a linear model in which its predictions have unit variance and no correlation.

In them, the distance between two models is the root mean square difference of their predictions.
So every good model lies near the least-squares fit, and that is a regression's bounded domain.
"""

import math
import operator
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, solve_triangular

from . import Block, Frame, Rows, find_frame, find_worst
from .arrays import EPSILON, Array, Matrix, column_extents, cross_products, to_dense, unit_for
from .basis import column_norms, condition_of, independent_basis, orthogonal_basis
from .frame import SAMPLE_ROWS, reject_non_finite
from .memory import require_memory

GRAM_CONDITION = 1e4  # a Gram matrix squares this; worse columns get an orthogonal factorisation
LONG_PRODUCT = 2**31  # multiplications; more go to BLAS, in runs between which Ctrl-C can act
UNEVEN = 1e3  # a ratio of factors
GRACE = 0.25  # seconds that a factorisation gets even if the time is up
RUN_ENTRIES = 2**17  # rows are converted and multiplied in runs that stay in cache


@dataclass(frozen=True)
class Whitening:
    """The prediction of target t at the coordinates x, for the row p in `frame`, is

    ``target_shift[t] + ([p, 1] @ basis @ x) / target_unit[t]``.

    Residuals are multiplied by the side array "factor", if there is one, and by `factor_unit`.
    The last coordinate is the intercept, if one is fitted. Where columns are dependent, the basis
    spans the coefficients of least norm.

    Attributes
    ----------
    least_squares : array of shape (coordinates, targets)
    error : float
        A bound on the relative error of the unit variances, and of `least_squares` in units of
        the targets' spread.
    noise : array
        The rounding in each coordinate of a typical one of `rows`.
    complete : bool
        False if the time ran out. The basis then spans the constant models alone, and no lower
        bound on those holds for the others.
    spread : array
        The root mean square of each shifted, scaled and weighted target.
    """

    frame: Frame
    basis: Array
    least_squares: Array
    target_shift: Array
    target_unit: Array
    factor_unit: float
    spread: Array
    error: float
    noise: Array
    complete: bool

    @property
    def perfect(self) -> float:
        """Least squares finds a perfect fit, to within this fraction of the targets' spread."""
        return 100 * self.error

    def rows(self, points: Matrix) -> Array:
        """``[p, 1] @ basis`` for each row p of these points in the frame."""
        if sp.issparse(points):
            return points @ self.basis[:-1] + self.basis[-1]
        if len(points) * self.basis.size > LONG_PRODUCT:
            runs = np.array_split(points, 1 + len(points) * self.basis.size // LONG_PRODUCT)
            return np.concatenate([run @ self.basis[:-1] + self.basis[-1] for run in runs])
        columns = np.ascontiguousarray(self.basis[:-1].T)
        rows = cross_products(points, np.arange(len(points)), columns, np.arange(len(columns)))
        rows += self.basis[-1]
        return rows


def whiten(
    rows: Rows, fit_intercept: bool, alpha: float, degree: int, deadline: float | None
) -> Whitening:
    """Whiten the rows, whose side array "target" is 2-D, in one pass or, if need be, in two.

    With a penalty `alpha` beside a loss of this `degree`, the coefficients of different coordinates
    are orthogonal as well, so that the penalty is diagonal. `deadline` is of `time.monotonic`.
    """
    sample = rows.sample(SAMPLE_ROWS)
    low, high, factor = rows.reduce_side(_ranges, _wider_ranges)
    typical = sample
    if fit_intercept and "factor" in sample.side and factor > UNEVEN * sample.side["factor"].min():
        # A shift costs every row some digits, which the one with the most weight can least spare.
        heaviest = find_worst(rows, _factors, 1)
        typical = heaviest.block.select(heaviest.values.argmax(axis=0, keepdims=True))
    frame = find_frame(rows, typical, center=fit_intercept)
    target_shift = np.median(typical.side["target"], axis=0) if fit_intercept else 0.0 * low
    extents = np.maximum(high - target_shift, target_shift - low)
    left = math.inf if deadline is None else max(deadline - time.monotonic(), GRACE)
    units = np.array([*map(unit_for, extents)]), unit_for(factor)
    layout = _Layout(frame, target_shift, *units, time.time() + left)

    n, d, first = rows.n_rows, rows.n_features, int(fit_intercept)
    width = 1 + d + len(low)
    require_memory(
        6 * width * min(n, width),
        f"A regression on {n} rows of {d} features",
        "Select features first, or project them, with TruncatedSVD for example.",
    )
    triangle = _cholesky_factor(rows, layout, sample, first) if n > 2 * width else None
    power = 1 if triangle is None else 2
    if triangle is None and not layout.is_late:
        triangle = rows.reduce(partial(_qr_factor, layout, first), partial(_both, _stack_factors))
    complete = triangle is not None
    if triangle is None:
        sides = rows.reduce_side(partial(_side_factor, layout, first), _stack_factors)
        triangle = np.insert(sides, [first] * d, 0.0, axis=1)
    triangle = triangle / math.sqrt(n)

    # The column of ones comes first, so the rows after the first describe the centred data.
    features, targets = triangle[first:, first : first + d], triangle[first:, first + d :]
    size = triangle[0, 0] if fit_intercept else 0.0
    means = triangle[0, 1:] / size if fit_intercept else np.zeros(width - 1)
    offsets = np.abs(size * (means[:d] + frame.shift * frame.unit))
    loss_unit = layout.factor_unit if degree == 2 else 1 / float(layout.target_unit.min())
    penalty = math.sqrt(alpha) * frame.unit * math.sqrt(layout.factor_unit) * math.sqrt(loss_unit)
    found = independent_basis(features, targets, size * means[:d], offsets, penalty)
    if alpha and found.fit.size:
        found = orthogonal_basis(found)
    basis, fit, condition, drift = found
    basis = np.vstack([basis, -means[:d] @ basis])
    if fit_intercept:
        basis = np.column_stack([basis, np.append(np.zeros(d), 1 / size)])
        fit = np.vstack([fit, size * means[d:]])
    elif not basis.size:
        # Every feature is zero. One coordinate that changes nothing spares the solvers a case.
        basis, fit = np.zeros((d + 1, 1)), np.zeros((1, len(low)))
    spread = column_norms(triangle[:, first + d :])
    error = min(16 * EPSILON * math.sqrt(width) * condition**power + drift, 1.0)
    noise = 2 * EPSILON * (column_norms(features) @ np.abs(basis[:-1]))
    return Whitening(frame, basis, fit, target_shift, *units, spread, error, noise, complete)


@dataclass(frozen=True)
class _Layout:
    """Turns a block into the weighted columns [1, features, targets]."""

    frame: Frame
    target_shift: Array
    target_unit: Array
    factor_unit: float
    end: float  # by the wall clock, which workers on other machines share

    @property
    def is_late(self) -> bool:
        return time.time() > self.end

    def parts(self, block: Block) -> tuple[Array, Matrix, Array]:
        units, others = self.sides(block)
        return others[:, :1], block.matrix(self.frame.shift, units), others[:, 1:]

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


def _cholesky_factor(rows: Rows, layout: _Layout, sample: Block, first: int) -> Array | None:
    """The triangular factor through the Gram matrix, or None if that loses too many digits."""
    extents = column_extents(layout.parts(sample)[1])
    if ((extents > 0) & (extents < 1e-100)).any():
        return None
    products = rows.reduce(partial(_gram, layout), partial(_both, operator.add))
    if products is None:
        return None
    products = products[1 - first :, 1 - first :]
    sizes = np.sqrt(np.diag(products))
    inputs = np.flatnonzero(sizes[: first + rows.n_features] > 0)
    if not len(inputs):
        return None
    scaled = products[np.ix_(inputs, inputs)] / sizes[inputs] / sizes[inputs, None]
    factor, failed = lapack.dpotrf(scaled)
    if failed or condition_of(factor) > GRAM_CONDITION:
        return None
    targets = slice(first + rows.n_features, None)
    triangle = np.zeros((len(inputs) + 1, len(sizes)))
    triangle[:-1, inputs] = factor = factor * sizes[inputs]
    triangle[:-1, targets] = fit = solve_triangular(factor, products[inputs, targets], trans="T")
    triangle[-1, targets] = np.sqrt(np.maximum(sizes[targets] ** 2 - (fit**2).sum(axis=0), 0.0))
    return triangle


def _gram(layout: _Layout, block: Block) -> Array | None:
    if layout.is_late:
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        products = block.moments(layout.frame.shift, *layout.sides(block))
    if not np.isfinite(products).all():
        reject_non_finite(block)
    d = block.X.shape[1]
    order = np.r_[d, :d, d + 1 : len(products)]
    return products[order][:, order]


def _qr_factor(layout: _Layout, first: int, block: Block) -> Array | None:
    width = first + block.X.shape[1] + len(layout.target_unit)
    triangle = np.zeros((0, width))
    for run in block.split(max(RUN_ENTRIES // (4 * width), 2 * width)):
        if layout.is_late:
            return None
        with np.errstate(over="ignore", invalid="ignore"):
            columns = np.hstack([to_dense(part) for part in layout.parts(run)[1 - first :]])
        if not np.isfinite(columns).all():
            reject_non_finite(run)
        triangle = _stack_factors(triangle, columns)
    return triangle


def _side_factor(layout: _Layout, first: int, block: Block) -> Array:
    columns = layout.sides(block)[1][:, 1 - first :]
    return _stack_factors(columns[:0], columns)


def _both(merge: Callable[[Array, Array], Array], a: Array | None, b: Array | None) -> Array | None:
    return None if a is None or b is None else merge(a, b)


def _stack_factors(top: Array, bottom: Array) -> Array:
    stacked = np.empty((len(top) + len(bottom), top.shape[1]), order="F")
    stacked[: len(top)], stacked[len(top) :] = top, bottom
    factor = lapack.dgeqrt(min(32, *stacked.shape), stacked, overwrite_a=True)[0]
    return np.triu(factor[: stacked.shape[1]])
