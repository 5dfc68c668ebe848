"""The stochastic oracle's bounds on degenerate games hold in exact arithmetic, for every seed.

The rows are long enough to be rounded and sketched, and runs are also cut short.
"""

import warnings
from fractions import Fraction

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from skminmax import solve_game

from ..references import dense
from . import clouds
from .test_games import degenerate_game, exact_bounds


def check(seed):
    rng = np.random.default_rng(seed)
    A = degenerate_game(rng, (1, 5, 50, 70, 130))
    if A.shape[1] < 50 and rng.random() < 0.8:
        A = A[:, rng.integers(A.shape[1], size=64)]
    held, domain = clouds.stored(rng, A), ["simplex", "ball"][rng.integers(2)]
    eps, max_iter = rng.choice([0.1, 0.03, 0.01]), [None, None, None, 2][rng.integers(4)]
    sketch = [True, True, "auto", False][rng.integers(4)]
    settings = {"eps": eps, "sketch": sketch, "max_iter": max_iter, "random_state": seed}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = solve_game(held, domain, oracle="stochastic", **settings)
    A = dense(held)
    scale = np.ptp(A) if domain == "simplex" else 2 * np.hypot.reduce(A, axis=1, initial=0.0).max()
    lower, upper = exact_bounds(A, domain, result)
    rounding = 1e-13 * scale + 4 * np.spacing(np.abs(A).max())
    assert abs(Fraction(result.lower_bound) - lower) <= rounding
    assert abs(Fraction(result.upper_bound) - upper) <= rounding
    assert upper - lower <= result.gap * scale * (1 + 1e-12)
    # Only payoffs that differ in their last digits can keep a run from its gap.
    assert result.gap <= eps or max_iter or scale * eps <= 64 * rounding


@pytest.mark.parametrize("seed", range(60))
def test_random_problem(seed):
    check(seed)
