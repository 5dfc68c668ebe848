"""The minimisers of a sum of hinges, as cuts for the least-norm tie-break.

By complementary slackness, they are the points at which each term is at its kink if its dual weight
is between its bounds, not below if the weight is at its cap, and not above if the weight is 0.
"""

import math

import numpy as np

from ...bounds import Incumbent
from ...cuts import Cuts
from ...data import Block
from ...data.arrays import Array, to_dense
from ...data.band import gather
from ...data.basis import column_norms
from ..tie_break import HEAVY, least_norm
from .programs import Programs
from .search import Search

# The intercept and the threshold, which the metric ignores, get this share of its least column.
# That settles their own ties, and moves the least norm by the square of it.
FAINT = 1e-6


def break_ties(search: Search, programs: Programs) -> None:
    """Offer the minimiser of least norm, given optimal weights on the band."""
    problem, terms = search.problem, search.terms
    if problem.metric is None or not problem.metric.any():
        return
    members, band = programs.members, programs.band
    shares = programs.weights() / np.minimum(terms.caps(members), 1.0)
    is_capped = programs.weights() >= (1 - HEAVY) * terms.caps(members)
    cuts = _cuts(search, programs.x, members, is_capped)
    tight = cuts.slopes[(shares > HEAVY) & ~is_capped]
    width = len(programs.x)
    cuts = cuts.join(Cuts.in_one_group(np.array([-1]), np.zeros((1, width)), np.zeros(1)))
    if (halfspaces := problem.halfspaces) is not None and programs.multipliers is not None:
        slopes = _padded(to_dense(halfspaces.slopes), width, 0.0)
        cuts = cuts.join(Cuts.in_one_group(-2 - np.arange(len(slopes)), slopes, halfspaces.offsets))
        tight = np.vstack([tight, slopes[(programs.multipliers > HEAVY) | halfspaces.equalities]])

    def separate(x: Array, count: int) -> tuple[Incumbent, Cuts]:
        found = gather(search.rows, terms, band, x, math.inf)
        assert found.members is not None
        incumbent = problem.evaluate(x) if search.is_feasible(x) else search.bounds.best
        # The cuts of the earlier members are known. The strays have left the side they were on.
        return incumbent, _cuts(search, x, found.members, found.members.side["value"] < 0)

    metric = _padded(problem.metric, width, 0.0)
    norms = column_norms(metric)
    faint = FAINT * norms[metric.any(axis=0)].min() * np.eye(width)[~metric.any(axis=0)]
    least_norm(np.vstack([metric, faint]), tight, cuts, separate, search.bounds, search.budget)


def _cuts(search: Search, x: Array, members: Block, stay_above: Array) -> Cuts:
    slopes = _padded(to_dense(search.terms.slopes(x, members)), len(x), -1.0)
    offsets, signs = members.side["value"] - slopes @ x, np.where(stay_above, -1.0, 1.0)
    return Cuts.in_one_group(search.terms.keys(members), slopes * signs[:, None], offsets * signs)


def _padded(matrix: Array, width: int, entry: float) -> Array:
    """The matrix with a column for the threshold, if there is one."""
    return np.hstack([matrix, np.full((len(matrix), width - matrix.shape[1]), entry)])
