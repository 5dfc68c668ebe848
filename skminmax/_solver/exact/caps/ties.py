"""The minimisers of a sum of hinges, as cuts for the least-norm tie-break.

By complementary slackness, they are the points at which each term is at its kink if its dual weight
is between its bounds, not below if the weight is at its cap, and not above if the weight is 0.
"""

import math
from dataclasses import replace

import numpy as np

from ...bounds import Incumbent
from ...cuts import Cuts
from ...data import Block
from ...data.arrays import Array, Matrix, scale_rows, side_by_side, stack_rows
from ...data.band import gather
from ...data.basis import column_norms
from ..tie_break import HEAVY, least_norm
from .programs import Programs
from .search import Search

# The intercept and the threshold, which the metric ignores, get this share of its least column.
# That settles their own ties, and moves the least norm by the square of it.
FAINT = 1e-6


def break_ties(search: Search, programs: Programs) -> None:
    """Offer the minimiser of least norm, given optimal weights on the band.

    A perfect fit needs none, but a band of all the terms.
    """
    problem, terms = search.problem, search.terms
    if problem.metric is None or not problem.metric.any():
        return
    members, band = programs.members, programs.band
    shares = programs.weights() / np.minimum(terms.caps(members), 1.0)
    is_capped = programs.weights() >= (1 - HEAVY) * terms.caps(members)
    cuts = _cuts(search, programs.x, members, is_capped)
    is_tight = ((shares > HEAVY) & ~is_capped) | search.bounds.is_zero
    tight = cuts.slopes[np.flatnonzero(is_tight)]
    width = len(programs.x)
    cuts = cuts.join(Cuts.in_one_group(np.array([-1]), 0 * cuts.slopes[[0]], np.zeros(1)))
    if (halfspaces := problem.halfspaces) is not None:
        multipliers = 0.0 if programs.multipliers is None else programs.multipliers
        slopes, offsets = _padded(halfspaces.slopes, width, 0.0), halfspaces.offsets
        cuts = cuts.join(Cuts.in_one_group(-2 - np.arange(len(offsets)), slopes, offsets))
        binding = np.flatnonzero((multipliers > HEAVY) | halfspaces.equalities)
        tight = stack_rows([tight, slopes[binding]])

    def separate(x: Array, count: int) -> tuple[Incumbent, Cuts]:
        found = gather(search.rows, terms, band, x, math.inf)
        assert found.members is not None
        incumbent = search.bounds.best
        if search.is_feasible(x):  # it keeps its own threshold, which is as good as the quantile
            incumbent = replace(problem.evaluate(x), x=x)
        # The cuts of the earlier members are known. The strays have left the side they were on.
        return incumbent, _cuts(search, x, found.members, found.members.side["value"] < 0)

    metric = _whole_metric(problem.metric, width)
    least_norm(metric, tight, cuts, separate, search.bounds, search.budget)


def _whole_metric(metric: Array, width: int) -> Array:
    """The metric of points that have the threshold too."""
    if metric.ndim == 1:
        return np.pad(metric, (0, width - len(metric)))
    metric = _padded(metric, width, 0.0)
    is_seen = metric.any(axis=0)
    faint = FAINT * column_norms(metric)[is_seen].min() * np.eye(width)[~is_seen]
    return np.vstack([metric, faint])


def _cuts(search: Search, x: Array, members: Block, stay_above: Array) -> Cuts:
    slopes = _padded(search.terms.slopes(x, members), len(x), -1.0)
    offsets, signs = members.side["value"] - slopes @ x, np.where(stay_above, -1.0, 1.0)
    return Cuts.in_one_group(search.terms.keys(members), scale_rows(slopes, signs), offsets * signs)


def _padded(matrix: Matrix, width: int, entry: float) -> Matrix:
    """A copy of the matrix, with a column for the threshold if there is one."""
    return side_by_side([matrix, np.full((matrix.shape[0], width - matrix.shape[1]), entry)])
