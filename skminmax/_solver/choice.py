"""Where ``oracle="auto"`` takes the stochastic oracle: on large, dense games at a loose `eps`.

A game's result is two strategies and their gap, whichever oracle found them. On the other problems
the exact oracle is mostly faster, and its verdicts and certificates say more. The choice counts
work and reads no clock, so that results repeat.
"""

import math

from .data import Block
from .data.rounded import should_round
from .data.sparsity import is_sparse
from .exact.subgame import FIRST_EXCESS
from .settings import Settings

FEWEST_ENTRIES = 2**22  # of the exact oracle's first subgame. At half of that, the oracles tie.
LARGEST_MATRIX = 8  # in subgames. Beyond that, either oracle spends its time on passes.


def favours_sampling(payoffs: Block, settings: Settings) -> bool:
    """Whether the stochastic oracle should be the faster on this game on the simplex.

    The exact oracle's time goes with the entries of its first subgame, and the stochastic one's
    with ``1 / eps**2`` rows. Where the two counts are equal, sampling is the faster on most
    payoffs, and about as fast on random signs, which have the most variance for their range.
    """
    # These parameters mean other amounts of work to each oracle, so they keep the exact one.
    if settings.polish or (settings.r, settings.max_iter, settings.sketch) != (None, None, None):
        return False
    n, d = payoffs.X.shape
    subgame = min(n, FIRST_EXCESS * d) * min(d, FIRST_EXCESS * n)
    if subgame < max(FEWEST_ENTRIES, n * d / LARGEST_MATRIX) or settings.eps < math.sqrt(
        d / subgame
    ):
        return False
    return should_round(payoffs, None) and not is_sparse(payoffs.X)
