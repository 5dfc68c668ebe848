"""Whether a fit of absolute errors whitens its columns or only scales them."""

from .._solver.data import Rows
from .._solver.data.frame import SAMPLE_ROWS
from .._solver.data.scaling import SPARSE_SHARE, stored_share
from .._solver.data.whitening import can_whiten

# Multiplications in the whitening. Below the first it takes milliseconds, and gives the surest
# proof. Above the second it takes seconds, and with a penalty one long call to LAPACK.
CHEAP_WHITENING, DEAR_WHITENING = 2e7, 4e9
LONGEST_WHITENING = 1e11  # a minute or so, which is not spent only to close a gap further
NARROWEST = 64  # columns; on fewer, a sparse format saves nothing


def may_whiten_after_all(rows: Rows, is_constrained: bool) -> bool:
    """Whether a fit on scaled columns that has stalled goes on with whitened ones."""
    work = _factor_work(rows.n_rows, rows.n_features, is_constrained)
    return work <= LONGEST_WHITENING and can_whiten(rows, is_constrained)


def prefers_scaling(rows: Rows, is_penalised: bool, is_constrained: bool) -> bool:
    n, d = rows.n_rows, rows.n_features
    work = d * min(n, d) * (max(n, d) if is_constrained else n)
    if d < NARROWEST or work <= CHEAP_WHITENING:
        return False
    if not can_whiten(rows, is_constrained):
        return True
    is_dear = _factor_work(n, d, is_constrained) > DEAR_WHITENING
    if stored_share(rows.sample(SAMPLE_ROWS)) > SPARSE_SHARE:
        return (is_penalised and (is_dear or d > n)) or (is_constrained and is_dear)
    return is_dear or rows.in_memory() is not None  # whitening takes fewer passes over a cluster


def tail_prefers_scaling(rows: Rows, is_constrained: bool) -> bool:
    if rows.in_memory() is None or stored_share(rows.sample(SAMPLE_ROWS)) > SPARSE_SHARE:
        return False
    return prefers_scaling(rows, False, is_constrained)


def _factor_work(n: int, d: int, is_constrained: bool) -> int:
    """That of the factors of the basis, which do not grow with the rows."""
    return d * (d if is_constrained else min(n, d)) ** 2
