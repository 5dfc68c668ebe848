"""A random vector in the null space of some rows, for the price of one factor of theirs.

What such a vector leaves at 0, every vector of the null space does, almost surely. So it shows
which variables some equalities fix, and which other rows they make redundant.
"""

import numpy as np

from ..data.arrays import Array, Matrix
from ..data.blas import times
from ..data.memory import fits_in_memory
from .kkt import KKTSystem
from .program import Interrupt

REGULARISATION = 1e-10  # of the normal matrix, for entries of about unit size
PROJECTIONS = 4


def random_null_vector(rows: Matrix, interrupted: Interrupt) -> Array:
    """The projection of a standard normal vector. What the rows hardly see stays in it too."""
    (m, n), generator = rows.shape, np.random.default_rng(0)
    vector = generator.standard_normal(n)
    if not m:
        return vector
    diagonal = np.append(np.ones(n), np.full(m, REGULARISATION))
    system = KKTSystem(rows, diagonal == 0, interrupted)
    if fits_in_memory(system.entries) and system.factor(diagonal, (1.0, 1.0)):
        for _ in range(PROJECTIONS):
            vector += system.solve(np.append(np.zeros(n), times(rows, vector)))[:n]
    return vector
