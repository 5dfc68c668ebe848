"""The certificates of the two soft problems, which may hold most of the rows."""

import warnings

from .._solver.data import ResultTooLarge
from .._solver.problems.soft_ball import SoftBall
from .._solver.problems.soft_margin import SoftMargin
from .._solver.protocols import Certificate

GATHERED_WEIGHTS = 1_000_000  # the most that are brought from a cluster, for each problem
BYTES_PER_WEIGHT = 16  # with its id


def soft_certificate(problem: SoftBall | SoftMargin) -> Certificate:
    """The dual weights of a solved problem, or none and a warning if they are too many to fetch."""
    try:
        with problem.rows.sending_at_most(GATHERED_WEIGHTS * BYTES_PER_WEIGHT):
            problem.collect_certificate()
    except ResultTooLarge:
        warnings.warn(
            f"The certificate has more than {GATHERED_WEIGHTS:,} weights, which are not gathered "
            "from Dask, so support_ and dual_coef_ leave it out. The model and its proven gap_ "
            "are not affected.",
            stacklevel=3,
        )
        return Certificate.empty()
    return problem.certificate
