"""The widest joint margin between several classes, or a witness that there is none."""

import math
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..bounds import Bounds, Certificate, DualBound, Incumbent, Objective
from ..cuts import NO_KEYS, Combination, Cuts, Support
from ..data import Block, Rows, find_frame, find_worst
from ..data.arrays import Array, column_extents, norm, squared_norms, unit_for
from ..data.leads import JointLeads, balance
from ..domain import Ball
from ..protocols import INTERCEPT_SCALING, Separation
from ..tolerances import SUM_ROUNDING
from .hulls import Distance, diagnose_margin, distance, long_columns, without_long_columns
from .intercepts import best_intercepts

SAMPLE_ROWS = 256
DENSE_CLASSES = 16  # with more, the cuts of dense rows are sparse too
LEAD_ROUNDING = 2 * SUM_ROUNDING  # a lead is the difference of two scores


class JointMargin(Separation):
    """Minimise ``|W|^2 / 2 - min_ij lead_ij(W, b)``, with the leads of `JointLeads`.

    The answer is the margin: the least lead, divided by ``sqrt(2) * |W|``. Any W gives a lower
    bound. Weights on the terms that sum to 1 and balance the classes cancel the intercepts, and
    the length of their slope gives an upper bound. The point has a row for each class, with the
    coefficients and then the intercept, scaled so that the least lead is 1 if it is positive.

    Term j of a row has the id ``row * (n_classes - 1) + j``, and its cut has the key
    ``id * n_classes + label``. Only the terms in the working set are ever expanded.
    """

    def __init__(self, rows: Rows, n_classes: int, fit_intercept: bool) -> None:
        self.rows = rows
        self.n_functions = rows.n_rows * (n_classes - 1)
        sample = rows.sample(max(2, SAMPLE_ROWS // n_classes), by="label")
        frame = find_frame(rows, sample, center=fit_intercept)
        self.leads = JointLeads(frame, fit_intercept, n_classes)
        self._unit = math.sqrt(2) * frame.unit
        self._radius = math.sqrt(squared_norms(sample.matrix(frame.shift, frame.unit)).max())
        self._scaling = INTERCEPT_SCALING / unit_for(self._radius) * fit_intercept
        self._is_coef = np.tile(np.arange(rows.n_features + 1) < rows.n_features, n_classes)
        self.curvature = self._is_coef.astype(np.float64)
        labels = sample.side["label"].astype(np.intp)
        order = np.argsort(labels, kind="stable")
        ranks = np.arange(len(order)) - np.searchsorted(labels[order], labels[order])
        first = self._cuts(sample.select(order), ranks % (n_classes - 1))
        self._even = Support(first, np.full(len(first), 1 / len(first)))
        self._cycle = Support(first.select(ranks == 0), np.full(n_classes, 1 / n_classes))

    @property
    def objective(self) -> Objective:
        return Objective(self._radius / self.leads.frame.unit, maximizes=True, needs_witness=True)

    @property
    def domain(self) -> Ball:
        # The best W is the shortest slope of balanced weights, and a cycle of classes is balanced.
        slope = self._cycle.combination().slope
        return Ball(-slope * self._is_coef, 2 * norm(slope[self._is_coef]))

    @property
    def variation(self) -> float:
        return self.domain.radius * self._radius

    def first_cuts(self) -> tuple[None, Cuts]:
        return None, self._even.cuts

    def separate(
        self, x: Array, count: int, held: Array = NO_KEYS, support: Support | None = None
    ) -> tuple[Incumbent, Cuts]:
        leads, K, is_coef = self.leads, self.leads.n_classes, self._is_coef
        point = leads.centered(np.where(is_coef, x, x * self._scaling))
        length = norm(point[is_coef])
        point /= length or 1.0
        worst = find_worst(self.rows, partial(_shortfalls, leads, point), count)
        rivals = _negated_leads(leads, point, worst.block).argmax(axis=0)
        cuts = self._cuts(worst.block, (rivals - worst.block.side["label"] - 1) % K)
        least, sizes = -worst.maxima.reshape(K, K), np.abs(point)
        if leads.fit_intercept:
            change = best_intercepts(least)
            least = least + (change[:, None] - change)
            point[~is_coef] += change  # whose mean is 0
        margin = float(least.min()) if length else -math.inf
        nearest = column_extents(cuts.slopes[[worst.values.argmax()]])
        extents = np.where(is_coef, np.maximum(nearest, (support or self._even).extents), 1.0)
        terms = (extents * np.maximum(sizes, np.abs(point))).reshape(K, -1).sum(axis=1)
        rounding = LEAD_ROUNDING * float(terms.max())
        shifted = float((sizes.reshape(K, -1)[:, :-1] @ np.abs(leads.frame.shift)).max())
        incumbent = Incumbent(
            margin / self._unit,
            rounding / self._unit,
            leads.planes(point / (margin if margin > rounding else 1.0)),
            max(margin, 0.0) * point / np.where(is_coef, 1.0, self._scaling or 1.0),
            output_rounding=math.sqrt(2) * SUM_ROUNDING * shifted,
        )
        return incumbent, cuts

    def certify(self, combination: Combination, incumbent: Incumbent | None) -> DualBound:
        slope, noise = combination.slope * self._is_coef, self._noise(self._even)
        return self._bound(combination, distance(slope, noise))

    def certify_cuts(self, support: Support, incumbent: Incumbent | None) -> DualBound:
        support, is_coef = self._balanced(support), self._is_coef
        combination, noise = support.combination(), self._noise(support)
        slope, K = combination.slope * is_coef, self.leads.n_classes
        long = np.tile(long_columns(slope, noise).reshape(K, -1).all(axis=0), K)
        if not long.any():
            return self._bound(combination, distance(slope, noise))
        # The classes must stay balanced too. The last class's equations follow from the others.
        equations = (long | ~is_coef) & (support.extents > 0)
        equations.reshape(K, -1)[-1] = False
        apart = without_long_columns(slope, noise, support, equations, is_coef & ~long)
        return self._bound(combination, apart)

    def coordinates(self, point: Array) -> Array | None:
        if point.shape != (self.leads.n_classes, self.rows.n_features + 1):
            return None
        frame, planes = self.leads.frame, point / (norm(point[:, :-1]) or 1.0)
        intercepts = (planes[:, -1] + planes[:, :-1] @ frame.shift) * frame.unit
        return np.c_[planes[:, :-1], intercepts / (self._scaling or math.inf)].ravel()

    def diagnose(self, bounds: Bounds) -> str:
        extents = self._even.extents.reshape(self.leads.n_classes, -1)[:, :-1].max(axis=0)
        return diagnose_margin(bounds, self.leads.frame.shift, extents)

    def keyed(self, certificate: Certificate) -> Certificate:
        K = self.leads.n_classes
        keys = (certificate.ids[:, None] * K + np.arange(K)).ravel()  # one of which is right
        return Certificate(keys, np.repeat(certificate.weights, K))

    def _balanced(self, support: Support) -> Support:
        """Weights near these under which each class gives as much as it takes."""
        cuts, weights, K = support.cuts, support.weights, self.leads.n_classes
        if self.leads.fit_intercept:
            ids, labels = np.divmod(cuts.keys, K)
            pairs = labels * K + (labels + 1 + ids % (K - 1)) % K
            sums = np.bincount(pairs, weights, K * K).reshape(K, K)
            weights = weights * balance(sums).ravel()[pairs]
        return Support(cuts, weights / weights.sum()) if weights.any() else self._cycle

    def _noise(self, support: Support) -> Array:
        K = self.leads.n_classes
        extents = np.tile(support.extents.reshape(K, -1).max(axis=0), K)
        return LEAD_ROUNDING * extents * self._is_coef

    def _bound(self, combination: Combination, apart: Distance) -> DualBound:
        certificate = Certificate(combination.keys // self.leads.n_classes, combination.weights)
        value, rounding = apart.value / self._unit, apart.rounding / self._unit
        return DualBound(value, rounding, certificate, apart.residual)

    def _cuts(self, block: Block, terms: Array) -> Cuts:
        """Minus the lead of each row over one rival."""
        leads, K, n = self.leads, self.leads.n_classes, len(block)
        labels = block.side["label"].astype(np.intp)
        rivals, keys = (labels + 1 + terms) % K, (block.ids * (K - 1) + terms) * K + labels
        points = block.matrix(leads.frame.shift, leads.frame.unit)
        ones, width = np.full((n, 1), self._scaling), points.shape[1] + 1
        if not block.sparse and K <= DENSE_CLASSES:
            points, slopes = np.hstack([points, ones]), np.zeros((n, K, width))
            slopes[np.arange(n), labels], slopes[np.arange(n), rivals] = -points, points
            return Cuts.in_one_group(keys, slopes.reshape(n, -1), np.zeros(n))
        points = sp.hstack([sp.coo_array(points), sp.coo_array(ones)], format="coo")
        row, data = points.row, np.concatenate([-points.data, points.data])
        columns = np.concatenate([side[row] * width + points.col for side in (labels, rivals)])
        slopes = sp.csr_array((data, (np.tile(row, 2), columns)), shape=(n, K * width))
        return Cuts.in_one_group(keys, slopes, np.zeros(n))


def _shortfalls(leads: JointLeads, x: Array, block: Block) -> tuple[Array, Array]:
    """Minus the least lead of each row, and of each class over each rival."""
    values, K = _negated_leads(leads, x, block), leads.n_classes
    maxima = np.full(K * K, -math.inf)
    pairs = block.side["label"].astype(np.intp) * K + np.arange(K)[:, None]
    np.maximum.at(maxima, pairs.ravel(), values.ravel())
    return values.max(axis=0), maxima


def _negated_leads(leads: JointLeads, x: Array, block: Block) -> Array:
    """A row for each rival, with minus infinity for a sample's own class."""
    values = leads.apply(-x, block)
    values[block.side["label"], np.arange(len(block))] = -math.inf
    return values
