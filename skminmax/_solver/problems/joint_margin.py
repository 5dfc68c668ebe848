"""The widest joint margin between several classes, or a witness that there is none."""

import math
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..budget import Monitor
from ..data import Block, Rows, find_frame, find_worst
from ..data.arrays import EPSILON, Array, column_extents, norm, squared_norms, unit_for
from ..domain import Ball
from ..exact import Cuts, WorkingSet
from ..exact.intercepts import LEVER, FreeInterceptSet, Separation, best_intercepts
from ..protocols import ROUNDING_SLACK, Certificate
from .hinges import JointHinges, balance

SAMPLE_ROWS = 256
DENSE_CLASSES = 16  # with more, the cuts of dense rows are sparse too
WITNESS = 8  # roundings that may be left in a column of a witness, if it is to end the search
SOLVE_SLACK = 16  # roundings by which an exact solve may miss a lead


class JointMargin(Separation):
    """Minimise ``|W|^2 / 2 - min_ij lead_ij(W, b)``, with the leads of `JointHinges`.

    The answer is the margin: the least lead, divided by ``sqrt(2) * |W|``. Any W gives a lower
    bound. Weights on the terms that sum to 1 and balance the classes cancel the intercepts, and
    the length of their slope gives an upper bound. Term j of a row has the key
    ``row * (n_classes - 1) + j``. Only the terms in the working set are ever expanded.
    """

    def __init__(self, rows: Rows, n_classes: int, fit_intercept: bool) -> None:
        super().__init__()
        self.rows = rows
        self.n_functions = rows.n_rows * (n_classes - 1)
        sample = rows.sample(max(2, SAMPLE_ROWS // n_classes), by="label")
        frame = find_frame(rows, sample, center=fit_intercept)
        self.hinges = JointHinges(frame, fit_intercept, n_classes)
        self._unit = math.sqrt(2) * frame.unit
        self._radius = math.sqrt(squared_norms(sample.matrix(frame.shift, frame.unit)).max())
        self._lever = LEVER / unit_for(self._radius) * fit_intercept
        self._is_coef = np.tile(np.arange(rows.n_features + 1) < rows.n_features, n_classes)
        self.curvature = self._is_coef.astype(np.float64)
        labels = self.hinges.labels(sample)
        order = np.argsort(labels, kind="stable")
        ranks = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
        self._pairs: dict[int, int] = {}
        self._first = self._cuts(sample.select(order), ranks % (n_classes - 1))
        self._cycle = self._first.select(ranks == 0)
        self._extents = column_extents(self._first.slopes)
        self._margin = -math.inf  # of the best planes, in the frame
        self._primal_rounding = self._dual_rounding = 0.0
        self._residual = math.inf  # of the certificate's worst column, in units of its rounding

    @property
    def domain(self) -> Ball:
        # The best W is the shortest slope of balanced weights, and a cycle of classes is balanced.
        slope = np.full(len(self._cycle), 1 / len(self._cycle)) @ self._cycle.slopes
        return Ball(-slope * self._is_coef, 2 * norm(slope[self._is_coef]))

    @property
    def variation(self) -> float:
        return self.domain.radius * self._radius

    @property
    def data_scale(self) -> float:
        return self._radius / self.hinges.frame.unit

    @property
    def passes(self) -> float:
        return self.rows.passes

    @property
    def answer(self) -> float:
        return self.lower

    @property
    def separable(self) -> bool:
        """Whether the best planes are proven to separate the classes."""
        return self.lower > self._primal_rounding

    @property
    def is_zero(self) -> bool:
        # Column by column, since a margin in a short column hides in the rounding of a long one.
        return not self.separable and (self._residual <= ROUNDING_SLACK or self._is_blurred)

    @property
    def at_rounding_level(self) -> bool:
        return (super().at_rounding_level or self._is_blurred) if self.separable else self.is_zero

    @property
    def _is_blurred(self) -> bool:
        """Whether the search has ended with bounds that differ by the longest row's rounding."""
        return self.exhausted and self.upper - self.lower <= SOLVE_SLACK * EPSILON * self.data_scale

    def is_solved(self, eps: float) -> bool:
        return super().is_solved(eps) if self.separable else self._residual <= WITNESS

    def incumbent(self) -> Array:
        assert self.point is not None
        return self._margin * self.point / np.where(self._is_coef, 1.0, self._lever or 1.0)

    def planes(self) -> tuple[Array, Array]:
        """The best coefficients and intercepts, scaled so that the least lead is 1."""
        assert self.point is not None
        return self.hinges.planes(self.point / (self._margin if self.separable else 1.0))

    def first_cuts(self, count: int) -> Cuts:
        return self._first

    def scan(self, x: Array, count: int) -> Cuts:
        hinges, K = self.hinges, self.hinges.n_classes
        point = hinges.centered(np.where(self._is_coef, x, x * self._lever))
        length = norm(point[self._is_coef])
        point /= length or 1.0
        worst = find_worst(self.rows, partial(_shortfalls, hinges, point), count)
        cuts = self._cuts(worst.block, hinges.leads(point, worst.block).argmin(axis=1))
        leads, sizes = -worst.maxima.reshape(K, K), np.abs(point)
        if hinges.fit_intercept:
            change = best_intercepts(leads)
            leads = leads + (change[:, None] - change)
            point[~self._is_coef] += change  # whose mean is 0
        margin = float(leads.min()) if length else -math.inf
        # The margin is flat at its peak, where rounding cannot tell apart points that differ in
        # half their digits. The later one is the more exact, up to what its solve let through.
        doubt = self._unit * min(SOLVE_SLACK * self._primal_rounding, 1e-12 * self.lower)
        if self.point is None or margin > self._margin - doubt:
            self._margin, self.point = margin, point
            self.lower = max(margin, 0.0) / self._unit
            nearest = column_extents(cuts.slopes[[worst.values.argmax()]])
            extents = np.where(self._is_coef, np.maximum(nearest, self._extents), 1.0)
            terms = (extents * np.maximum(sizes, np.abs(point))).reshape(K, -1).sum(axis=1)
            self._primal_rounding = 4 * EPSILON * float(terms.max()) / self._unit
            self.rounding = self._primal_rounding + self._dual_rounding
        return cuts

    def certify_cuts(self, support: Cuts, weights: Array) -> None:
        K = self.hinges.n_classes
        self._extents = column_extents(support.slopes)
        if self.hinges.fit_intercept:
            pairs = np.array([self._pairs[key] for key in support.keys.tolist()])
            flows = np.bincount(pairs, weights, K * K).reshape(K, K)
            weights = weights * balance(flows).ravel()[pairs]
            support, weights = support.select(weights > 0), weights[weights > 0]
        if not len(support):
            support, weights = self._cycle, np.ones(K)
        super().certify_cuts(support, weights / weights.sum())

    def certify(self, keys: Array, weights: Array, slope: Array, offset: float) -> None:
        K = self.hinges.n_classes
        slope = np.abs(slope.reshape(K, -1)[:, :-1])
        noise = 4 * EPSILON * self._extents.reshape(K, -1)[:, :-1].max(axis=0)
        distance, residual = norm(slope), float((slope / np.maximum(noise, 1e-300)).max())
        better = distance / self._unit <= self.upper * (1 + 1e-14)
        if not self.separable and min(residual, self._residual) <= ROUNDING_SLACK:
            better = residual < self._residual
        if better:
            self.upper, self._residual = distance / self._unit, residual
            self.certificate = Certificate(keys, weights)
            self._dual_rounding = (norm(slope + noise) - distance) / self._unit
            self.rounding = self._primal_rounding + self._dual_rounding

    def exact_model(self, monitor: Monitor) -> WorkingSet:
        return FreeInterceptSet(self, monitor)

    def _cuts(self, block: Block, terms: Array) -> Cuts:
        """Minus the lead of each row over one rival."""
        hinges, K, n = self.hinges, self.hinges.n_classes, len(block)
        labels = hinges.labels(block)
        rivals, keys = (labels + 1 + terms) % K, block.ids * (K - 1) + terms
        self._pairs.update(zip(keys.tolist(), (labels * K + rivals).tolist(), strict=True))
        points = block.matrix(hinges.frame.shift, hinges.frame.unit)
        lever, width = np.full((n, 1), self._lever), points.shape[1] + 1
        if not block.sparse and K <= DENSE_CLASSES:
            points, slopes = np.hstack([points, lever]), np.zeros((n, K, width))
            slopes[np.arange(n), labels], slopes[np.arange(n), rivals] = -points, points
            return Cuts.in_one_group(keys, slopes.reshape(n, -1), np.zeros(n))
        points = sp.hstack([sp.coo_array(points), sp.coo_array(lever)], format="coo")
        row, data = points.row, np.concatenate([-points.data, points.data])
        columns = np.concatenate([side[row] * width + points.col for side in (labels, rivals)])
        slopes = sp.csr_array((data, (np.tile(row, 2), columns)), shape=(n, K * width))
        return Cuts.in_one_group(keys, slopes, np.zeros(n))


def _shortfalls(hinges: JointHinges, x: Array, block: Block) -> tuple[Array, Array]:
    """Minus the least lead of each row, and of each class over each rival."""
    shortfalls = -hinges.leads(x, block)
    maxima = np.full(hinges.n_classes**2, -math.inf)
    np.maximum.at(maxima, hinges.pairs(block).ravel(), shortfalls.ravel())
    return shortfalls.max(axis=1), maxima
