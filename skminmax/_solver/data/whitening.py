"""Coordinates for a linear model in which its predictions have unit variance and no correlation.

In them, the distance between two models is the root mean square difference of their predictions.
So every good model lies near the least-squares fit, and that is a regression's bounded domain.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from . import Block, Rows
from .arrays import EPSILON, Array, Matrix, cross_products, norm
from .basis import Basis, column_norms, full_basis, independent_basis, orthogonal_basis
from .coordinates import Coordinates
from .extended import extended_products
from .factors import WORK_PER_POLL, product
from .faint import measured_fit, recovered_directions
from .memory import fits_in_memory, require_memory
from .moments import Layout, OutOfTime, find_layout, gram_factor, orthogonal_factor, side_factor
from .polling import polling

GRACE = 0.25  # seconds that a factorisation gets even if the time is up
FACTORS = 6  # dense matrices of the factor's size that are alive at once
NOISIEST = 1e-7  # rounding of whitened rows that still leaves room for the default gap of 1e-6
# Beside columns of size 1, the root of a penalty this large leaves the directions that float64
# drops, of size 1e-13 at most, nothing to gain above rounding.
DAMPING_PENALTY = 1e-5
LARGEST_NULL_NOISE = 1e-12  # by more, a constraint that ignores it would not hold to rounding


@dataclass(frozen=True)
class Whitening(Coordinates):
    """Where columns are dependent, the basis spans the coefficients of least norm.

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
    extended : Whitening or None
        If the columns are nearly dependent, this basis is too noisy for a proof or leaves some
        models out. That one does neither, but its rows need extended precision.
    distortion : float
        How much longer a move can be than the root mean square change of the predictions.
    is_extended : bool
        Whether this is the `extended` of another.
    gains : array or None
        For a fit with constraints, the basis spans all coefficients and is not white. These are
        the root mean square of each coordinate's predictions: at most 1, and 0 in the null space.
    null_noise : float
        In the null space, a slope below this share of its terms is rounding, and counts as 0.
    """

    least_squares: Array
    error: float
    noise: Array
    complete: bool = True
    extended: Whitening | None = None
    distortion: float = 1.0
    is_extended: bool = False
    gains: Array | None = None
    null_noise: float = 0.0

    @property
    def perfect(self) -> float:
        """Least squares finds a perfect fit, to within this fraction of the targets' spread."""
        return 100 * self.error

    @property
    def output_noise(self) -> Array:
        """The typical rounding of a prediction from unshifted rows, per unit of a coordinate."""
        return EPSILON * column_norms(self.basis[:-1] * self.sizes[:, None])

    def reach(self, loss: float, target: int) -> float:
        """How far from the least-squares fit a model can be, if no scaled residual is larger."""
        return (loss * (1 + self.error) + self.error * self.spread[target]) * self.distortion

    def rows(self, points: Matrix) -> Array:
        """``[p, 1] @ basis`` for each row p of these points in the frame."""
        if sp.issparse(points):
            return points @ self.basis[:-1] + self.basis[-1]
        if len(points) * self.basis.size > WORK_PER_POLL:
            return product(points, self.basis[:-1]) + self.basis[-1]
        columns = np.ascontiguousarray(self.basis[:-1].T)
        rows = cross_products(points, np.arange(len(points)), columns, np.arange(len(columns)))
        rows += self.basis[-1]
        return rows

    def rows_of(self, block: Block) -> Array:
        """`rows` of a block, in the precision that this basis needs."""
        if self.is_extended:
            return extended_products(block, self.frame.shift, self.frame.unit, self.basis)
        points = block.matrix(self.frame.shift, self.frame.unit)
        return self._cleared(self.rows(points), points)

    def slopes_of(self, functions: Matrix) -> Array:
        return self._cleared(functions @ self.basis, functions[:, :-1])

    def _cleared(self, slopes: Array, points: Matrix) -> Array:
        """The slopes without their rounding in the null space, along which a solver would run."""
        if self.null_noise and self.gains is not None:
            null = self.basis[:, self.gains == 0]
            terms = abs(points) @ np.abs(null[:-1]).max(axis=1) + np.abs(null[-1]).max()
            slopes[(np.abs(slopes) <= self.null_noise * terms[:, None]) & (self.gains == 0)] = 0.0
        return slopes


def whiten(
    rows: Rows,
    fit_intercept: bool,
    alpha: float,
    degree: int,
    deadline: float | None,
    constrained: bool = False,
) -> Whitening:
    """Whiten the rows, whose side array "target" is 2-D. That takes one pass, and at worst four.

    With a penalty `alpha` beside a loss of this `degree`, the coefficients of different coordinates
    are orthogonal as well, so that the penalty is diagonal. `deadline` is of `time.monotonic`.
    If the fit is `constrained`, the result has `gains`.
    """
    layout, sample = find_layout(rows, fit_intercept)
    layout = replace(layout, end=wall_clock_end(deadline))
    loss_unit = layout.factor_unit if degree == 2 else 1 / float(layout.target_unit.min())
    penalty = math.sqrt(alpha) * layout.frame.unit
    penalty *= math.sqrt(layout.factor_unit) * math.sqrt(loss_unit)

    n, d = rows.n_rows, rows.n_features
    width = 1 + d + len(layout.target_unit)
    require_memory(
        _entries(n, width, constrained),
        f"A regression on {n} rows of {d} features",
        "Select features first, or project them, with TruncatedSVD for example.",
    )
    try:
        with polling(layout.check_time):
            triangle = gram_factor(rows, layout, sample) if n > 2 * width else None
            power = 1 if triangle is None else 2
            triangle = orthogonal_factor(rows, layout) if triangle is None else triangle
            return _whitening(rows, layout, triangle, penalty, power, constrained)
    except OutOfTime:
        triangle = np.insert(side_factor(rows, layout), [int(fit_intercept)] * d, 0.0, axis=1)
        return replace(_whitening(rows, layout, triangle, penalty, 1, False), complete=False)


def can_whiten(rows: Rows, constrained: bool) -> bool:
    """Whether the factors fit in memory."""
    return fits_in_memory(_entries(rows.n_rows, rows.n_features + 2, constrained))


def wall_clock_end(deadline: float | None) -> float:
    """`Layout.end` for a deadline of `time.monotonic`."""
    return math.inf if deadline is None else time.time() + max(deadline - time.monotonic(), GRACE)


def _entries(n: int, width: int, constrained: bool) -> int:
    return FACTORS * width * (width if constrained else min(n, width))


def _whitening(
    rows: Rows, layout: Layout, triangle: Array, penalty: float, power: int, constrained: bool
) -> Whitening:
    """From the factor of the columns, whose error grows with this `power` of their condition."""
    d, first, frame = rows.n_features, int(layout.fit_intercept), layout.frame
    triangle, width = triangle / math.sqrt(rows.n_rows), 1 + d + len(layout.target_unit)
    # The column of ones comes first, so the rows after the first describe the centred data.
    features, targets = triangle[first:, first : first + d], triangle[first:, first + d :]
    size = triangle[0, 0] if first else 0.0
    means = triangle[0, 1:] / size if first else np.zeros(width - 1)
    offsets = np.abs(size * (means[:d] + frame.shift * frame.unit))
    found = independent_basis(features, targets, size * means[:d], offsets, penalty)

    def with_intercept(coefficients: Array) -> Array:
        basis = np.vstack([coefficients, -means[:d] @ coefficients])
        return np.column_stack([basis, np.append(np.zeros(d), 1 / size)]) if first else basis

    chosen = orthogonal_basis(found) if penalty and found.fit.size else found
    basis = with_intercept(chosen.coefficients)
    fit = np.vstack([chosen.fit, size * means[d:]]) if first else chosen.fit
    if not basis.size:
        # Every feature is zero. One coordinate that changes nothing spares the solvers a case.
        basis, fit = np.zeros((d + 1, 1)), np.zeros((1, len(layout.target_unit)))
    deviations = column_norms(features)
    whitening = Whitening(
        frame,
        basis,
        layout.target_shift,
        layout.target_unit,
        layout.factor_unit,
        spread=column_norms(triangle[:, first + d :]),
        least_squares=fit,
        error=min(16 * EPSILON * math.sqrt(width) * found.condition**power + chosen.error, 1.0),
        noise=2 * EPSILON * (deviations @ np.abs(basis[:-1])),
        sizes=np.hypot(deviations, offsets),
        deviations=deviations,
    )
    recovered = np.zeros((d, 0))
    if power == 1 and found.dropped.size and penalty < DAMPING_PENALTY * whitening.sizes.max():
        kept, sizes = with_intercept(found.coefficients), whitening.sizes
        recovered = recovered_directions(rows, layout, kept, found.dropped, sizes, means[:d])
    if constrained:
        full = full_basis(found, features, targets, whitening.sizes, bool(penalty))
        basis = with_intercept(full.coefficients)
        has_null = not (full.gains.all() or recovered.size)
        return replace(
            whitening,
            basis=basis,
            least_squares=np.vstack([full.fit, size * means[d:]]) if first else full.fit,
            noise=2 * EPSILON * (deviations @ np.abs(basis[:-1])),
            gains=np.append(full.gains, [1.0] * first),
            null_noise=min(whitening.error, LARGEST_NULL_NOISE) if has_null else 0.0,
        )
    # A penalty keeps a noisy coordinate small.
    noise = whitening.noise / np.hypot(1.0, penalty * column_norms(basis[:-1]))
    if not recovered.size and norm(noise) <= NOISIEST:
        return whitening
    basis = with_intercept(_joined(found, recovered, penalty))
    return replace(whitening, extended=_extended(rows, layout, whitening, basis))


def _joined(found: Basis, recovered: Array, penalty: float) -> Array:
    coefficients = np.hstack([found.coefficients, recovered])
    if not penalty:
        return coefficients
    no_fit = np.zeros((coefficients.shape[1], 0))
    return orthogonal_basis(found._replace(coefficients=coefficients, fit=no_fit)).coefficients


def _extended(rows: Rows, layout: Layout, whitening: Whitening, basis: Array) -> Whitening:
    fit, distortion, rounding = measured_fit(rows, layout, basis)
    noise = rounding * (whitening.deviations @ np.abs(basis[:-1])) + 2 * EPSILON
    error = min(distortion * (norm(noise) + 16 * EPSILON * math.sqrt(len(noise))), 1.0)
    return replace(
        whitening,
        basis=basis,
        least_squares=fit,
        error=error,
        noise=noise,
        distortion=distortion,
        is_extended=True,
    )
