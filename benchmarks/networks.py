"""The largest ball of flows in a network: ``balances @ x = totals``, and 0 <= x <= LARGEST_FLOW.

Such sets are mostly flat, so errors are relative to the largest flow and not to the radius.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse
from sklearn.utils.extmath import row_norms

from .answers import Answer, Quality

LARGEST_FLOW = 1000.0
PINNED = 1e-7  # a smaller reach is the rounding of a 0


def as_inequalities(data: Any) -> tuple[Any, np.ndarray]:
    """Each balance as a pair of rows, and then the bounds."""
    balances, totals = data
    d = balances.shape[1]
    A = sparse.vstack([balances, -balances, sparse.identity(d), -sparse.identity(d)], format="csr")
    return A, np.concatenate([totals, -totals, np.full(d, LARGEST_FLOW), np.zeros(d)])


def reaches(balances: Any) -> np.ndarray:
    """How far each flow varies over a unit ball within the balances."""
    Q, R, _ = linalg.qr(balances.T.toarray(), pivoting=True)
    rank = np.count_nonzero(np.abs(R.diagonal()) > PINNED * abs(R[0, 0]))
    lengths = np.linalg.norm(Q[:, rank:], axis=1)
    return lengths * (lengths > PINNED)


def judge_pairs(data: Any, answer: Answer) -> Quality:
    """A weighted mean of the slacks bounds the radius, with the flows' worst for what is left."""
    A, b = as_inequalities(data)
    lengths, bound = row_norms(A), -np.inf
    radius = ((b - A @ answer.point)[lengths > 0] / lengths[lengths > 0]).min()
    if answer.weights is not None:
        weights = answer.weights.clip(0)
        left = LARGEST_FLOW * np.abs(A.T @ weights).sum()
        bound = -(weights @ b + left) / (weights @ lengths)
    return Quality(-radius, bound, LARGEST_FLOW)


def judge(data: Any, answer: Answer) -> Quality:
    """Any weighted sum of the balances has to be met within the bounds that the ball leaves."""
    (balances, totals), x = data, answer.point
    lengths, bound = reaches(balances), -np.inf
    slacks = np.minimum(x, LARGEST_FLOW - x)
    violation = max(np.abs(balances @ x - totals).max(), -slacks.min())
    radius = (slacks.clip(0)[lengths > 0] / lengths[lengths > 0]).min() - violation
    for weights in () if answer.weights is None else (answer.weights, -answer.weights):
        row = balances.T @ weights
        room = weights @ totals - LARGEST_FLOW * row.clip(max=0).sum()
        bound = np.fmax(bound, -room / (np.abs(row) @ lengths))
    return Quality(-radius, bound, LARGEST_FLOW)
