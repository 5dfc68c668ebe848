"""Coordinates for a linear model that only scale its columns, and so keep their zeros.

They take memory in proportion to the stored entries, where whitening takes a dense factor.
"""

import math
import operator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from .arrays import EPSILON, Array, Matrix, norm, scaled_columns, side_by_side
from .block import Block
from .coordinates import Coordinates
from .frame import Frame, reject_non_finite
from .moments import Layout, OutOfTime, find_layout
from .polling import poll
from .rows import Rows

SPARSE_SHARE = 0.15  # of the entries; with more, dense products are quicker than sparse ones
RUN_ENTRIES = 2**18  # rows are copied in runs of about this size
# Least squares is there to find a perfect fit. So conjugate gradients go on only while the sum of
# squares falls to this share within so many steps, or within as many as were taken before.
PROGRESS, PATIENCE = 0.5, 4
RESTART_GAIN = 1e-12  # in the sum of squares, after which the true residuals are computed again


@dataclass(frozen=True)
class Scaling(Coordinates):
    """Each coordinate is one coefficient. `basis` is sparse.

    Attributes
    ----------
    columns : array
        The feature of each coordinate but the intercept.
    units : array
        The entry of `basis` for each coordinate: a power of two that suits its column.
    least_squares : array of shape (coordinates, targets)
        The perfect fit of least norm if one was found, and otherwise a rough guess.
    is_sparse : bool
        Whether `rows_of` gives a sparse matrix.
    """

    columns: Array
    units: Array
    least_squares: Array
    is_sparse: bool

    @property
    def has_intercept(self) -> bool:
        return len(self.units) > len(self.columns)

    @property
    def lengths(self) -> Array:
        """`units`, with 0 for the intercept."""
        return self.units * (np.arange(len(self.units)) < len(self.columns))

    def coordinates_of(self, model: Array, target: int) -> Array | None:
        """Those of coefficients and an intercept, or None if they are for other columns."""
        if model.shape != (self.basis.shape[0],):
            return None
        return self.basis.T @ self.in_frame(model, target) / self.units**2

    def rows_of(self, block: Block) -> Matrix:
        points = block.matrix(self.frame.shift, self.frame.unit)
        ones = np.ones((len(block), int(self.has_intercept)))
        if not self.is_sparse:
            points = points.toarray() if block.sparse else points
            return np.hstack([points[:, self.columns], ones]) * self.units
        points = sp.csr_array(points)
        points = points if len(self.columns) == points.shape[1] else points[:, self.columns]
        return scaled_columns(side_by_side([points, ones]), self.units)

    def slopes_of(self, functions: Matrix) -> Matrix:
        slopes = sp.csr_array(functions @ self.basis)
        return slopes if self.is_sparse else slopes.toarray()


def stored_share(sample: Block) -> float:
    """The share of these rows' entries that are not zero."""
    values = sample.matrix()
    return np.count_nonzero(values.data if sample.sparse else values) / math.prod(values.shape)


def scale_columns(
    rows: Rows, fit_intercept: bool, is_penalised: bool, is_constrained: bool, end: float
) -> Scaling:
    """Scale the rows, whose side array "target" is 2-D. `end` is as in `Layout`.

    Columns of zeros get no coordinate, unless a constraint may need one.
    """
    layout, sample = find_layout(rows, fit_intercept)
    is_sparse = stored_share(sample) <= SPARSE_SHARE
    if is_sparse and not sample.sparse:
        shift = np.where(sample.matrix().all(axis=0), layout.frame.shift, 0.0)
        layout = replace(layout, frame=Frame(shift, layout.frame.unit))
    layout, frame, d = replace(layout, end=end), layout.frame, rows.n_features
    sums, squares, extents = rows.reduce(partial(_column_sums, layout), _merged)
    sums, squares = sums / rows.n_rows, squares / rows.n_rows
    size = math.sqrt(squares[d])  # of the weighted column of ones
    means = sums / squares[d] * fit_intercept
    deviations = np.sqrt(np.maximum(squares - (size * means) ** 2, 0.0))[:d]

    columns = np.arange(d) if is_constrained else np.flatnonzero(extents[:d])
    columns = columns if len(columns) else np.arange(1)
    entries = np.append(columns, np.full(int(fit_intercept), d))
    units = np.ldexp(1.0, -np.clip(np.frexp(extents[entries])[1], -1000, 1000))
    basis = sp.csr_array((units, (entries, np.arange(len(units)))), shape=(d + 1, len(units)))
    fits = np.zeros((d + 1, len(layout.target_unit)))
    for target, fit in enumerate(fits.T):
        if not (is_penalised or is_constrained):
            _least_squares(rows, layout, means, target, fit[:d])
        fit[d] = means[d + 1 + target] - means[:d] @ fit[:d]
    return Scaling(
        frame,
        basis,
        layout.target_shift,
        layout.target_unit,
        layout.factor_unit,
        spread=np.sqrt(squares[d + 1 :]),
        sizes=np.hypot(deviations, size * (means[:d] + frame.shift * frame.unit)),
        deviations=deviations,
        columns=columns,
        units=units,
        least_squares=fits[entries] / units[:, None],
        is_sparse=is_sparse,
    )


def _column_sums(layout: Layout, block: Block) -> Array:
    """For the weighted [features, 1, targets]: products with the 1s, squares, and extents."""
    d = block.X.shape[1]
    width = 1 + block.X.nnz // block.X.shape[0] if block.sparse else d
    total = np.zeros((3, d + 1 + len(layout.target_unit)))
    for run in block.split(1 + max(RUN_ENTRIES, d) // width):
        poll()
        part, (units, others) = np.zeros_like(total), layout.sides(run)
        with np.errstate(over="ignore", invalid="ignore"):
            points = run.matrix(layout.frame.shift, units)
            part[0] = np.append(points.T @ others[:, 0], others.T @ others[:, 0])
            if run.sparse:
                part[1, :d] = np.bincount(points.indices, points.data**2, d)
                np.maximum.at(part[2], points.indices, np.abs(points.data))
            else:
                part[1, :d] = np.einsum("ij,ij->j", points, points)
                part[2, :d] = np.abs(points, out=points).max(axis=0)
        part[1:, d:] = (others**2).sum(axis=0), np.abs(others).max(axis=0)
        if not np.isfinite(part).all():
            reject_non_finite(run)
        total = _merged(total, part)
    return total


def _merged(first: Array, second: Array) -> Array:
    return np.vstack([first[:2] + second[:2], np.maximum(first[2], second[2])])


def _least_squares(rows: Rows, layout: Layout, means: Array, target: int, coef: Array) -> None:
    """Move `coef` from 0 towards the least-squares fit of least norm, by conjugate gradients."""
    d = rows.n_features

    def product(vector: Array, with_target: bool) -> tuple[Array, float]:
        """For the centred columns: the gradient of half the sum of squares, and that sum."""
        layout.check_time()
        offset = with_target * means[d + 1 + target] - means[:d] @ vector
        task = partial(_normal_product, layout, vector, offset, target if with_target else None)
        sums = rows.reduce(task, operator.add)
        return sums[:d] - sums[d] * means[:d], float(sums[d + 1])

    history: list[float] = []
    restarted, steepest = 0, 0.0
    try:
        while True:
            gradient, squares = product(coef, True)
            if history and not squares < PROGRESS * history[restarted]:
                return
            restarted, direction, length = len(history), -gradient, norm(gradient)
            history.append(squares)
            while squares > RESTART_GAIN * history[restarted]:
                change, curvature = product(direction, False)
                # A flat direction is rounding in the null space, which would lengthen the fit.
                quotient = curvature / (norm(direction) ** 2 or 1.0)
                if not quotient > EPSILON * (steepest := max(steepest, quotient)):
                    return
                step, last = length**2 / curvature, length
                coef += step * direction
                gradient += step * change
                squares, length = squares - step * last**2, norm(gradient)
                direction = (length / last) ** 2 * direction - gradient
                history.append(squares)
                before = min(len(history) - 1 - PATIENCE, len(history) // 2)
                if before >= 0 and squares > PROGRESS * history[before]:
                    return
    except OutOfTime:
        return


def _normal_product(
    layout: Layout, vector: Array, offset: float, target: int | None, block: Block
) -> Array:
    """The weighted residuals' products with the features, with the 1s, and with themselves."""
    frame, sides = layout.frame, layout.sides(block)[1]
    residuals = (block.products(vector * frame.unit, frame.shift) + offset) * sides[:, 0]
    if target is not None:
        residuals -= sides[:, 1 + target]
    weights = residuals * sides[:, 0]
    sums = weights.sum(), (residuals * residuals).sum()
    return np.append(block.combine(weights, frame.shift) * frame.unit, sums)
