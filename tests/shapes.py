"""Random matrices of the shapes that take different paths through the solver."""

import numpy as np
import pytest
import scipy.sparse as sp

SHAPES = {
    "tall": lambda rng: rng.standard_normal((1500, 6)),
    "square": lambda rng: rng.standard_normal((150, 60)),
    "wide": lambda rng: rng.standard_normal((30, 200)),
    "sparse": lambda rng: sp.random(400, 25, density=0.2, format="csr", random_state=rng),
    "sparse-wide": lambda rng: sp.random(60, 500, density=0.03, format="csr", random_state=rng),
    "rank-deficient": lambda rng: rng.integers(-9, 9, (300, 4)) @ rng.integers(-3, 3, (4, 12)) / 8,
    "float32": lambda rng: rng.standard_normal((600, 9)).astype(np.float32),
    "fortran": lambda rng: np.asfortranarray(rng.standard_normal((600, 9))),
}

every_shape = pytest.mark.parametrize("shape", SHAPES)


def draw(shape, seed=0):
    """A generator, and a matrix drawn from it."""
    rng = np.random.default_rng(seed)
    return rng, SHAPES[shape](rng)


def planted_signs(rng, X, through_origin=False):
    """Rows that lie clear of a random plane, and their sides."""
    scores = X @ rng.standard_normal(X.shape[1])
    scores = scores - (0 if through_origin else np.median(scores))
    clear = np.abs(scores) > 0.02 * scores.std()
    return X[clear], np.sign(scores[clear])
