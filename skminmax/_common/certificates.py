"""The certificates of the soft problems, which may hold most of the rows."""

import warnings
from collections.abc import Callable

from .._solver.bounds import DualBound
from .._solver.data import ResultTooLarge, Rows
from .._solver.protocols import Capped, Certificate

GATHERED_WEIGHTS = 1_000_000  # the most that are brought from a cluster, for each problem
BYTES_PER_WEIGHT = 16  # with its id


def capped_certificate(problem: Capped, dual: DualBound | None) -> Certificate:
    return gathered_certificate(problem.rows, lambda: problem.list_certificate(dual))


def gathered_certificate(rows: Rows, collect: Callable[[], Certificate]) -> Certificate:
    """The dual weights of a solved problem, or none and a warning if they are too many to fetch."""
    try:
        with rows.sending_at_most(GATHERED_WEIGHTS * BYTES_PER_WEIGHT):
            return collect()
    except ResultTooLarge:
        warnings.warn(
            f"The certificate has more than {GATHERED_WEIGHTS:,} weights, which are not gathered "
            "from Dask, so support_ and dual_coef_ leave it out. The model and its proven gap_ "
            "are not affected.",
            stacklevel=4,
        )
        return Certificate.empty()
