"""Games: both strategies' bounds in exact arithmetic, an exact simplex method, and invariance."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from skminmax import solve_game

from ..references import dense
from . import clouds
from .honesty import solve_by_the_rule
from .rational import EPSILON, fractions, integers, maximize, root

SMALL, MIXED = (1, 2, 3, 4, 7, 15, 40), (3, 90, 160, 1500)
ONCE_FAILED = [894, 3269, 3441, 8868, 35031, 37874]


def exact_bounds(A, domain, result):
    """What the two strategies guarantee, once they are scaled to lie in their domains exactly."""
    rows, columns = np.flatnonzero(result.row_strategy), np.flatnonzero(result.column_strategy)
    weights, _ = integers(result.row_strategy[rows])
    x, x_unit = integers(result.column_strategy[columns])
    # Only a reply that is nearly the best in floating point can be the best.
    values, noise = A @ result.column_strategy, 1e-12 * np.abs(A).max()
    replies = np.unique(A[values >= values.max() - noise][:, columns], axis=0)
    used, replies, unit = integers(A[rows], replies)
    costs, highest = weights @ used, (replies @ x).max() * unit
    if domain == "simplex":
        return costs.min() * unit / weights.sum(), highest / x.sum()
    length = Fraction(root(x @ x * x_unit**2))
    lower = -Fraction(root(costs @ costs * (unit / weights.sum()) ** 2))
    return lower, highest * x_unit / max(length, 1)


def proven_value(held, domain, **parameters):
    """Solve, check all that the result claims, and return the value and how far off it may be."""
    A, result = dense(held), solve_by_the_rule(solve_game, held, domain, **parameters)
    x, weights = result.column_strategy, result.row_strategy
    assert result.nit <= 42 / np.log1p(parameters.get("r", 1) ** (2 / 3))  # the weight's growth
    assert weights.min() >= 0 and abs(weights.sum() - 1) <= 1e-14
    if domain == "simplex":
        assert x.min() >= 0 and abs(x.sum() - 1) <= 1e-14
        scale = np.ptp(A)
    else:
        assert np.sqrt(np.sum(x**2)) <= 1 + 1e-14
        scale = 2 * np.hypot.reduce(A, axis=1, initial=0.0).max()
    lower, upper = exact_bounds(A, domain, result)
    claimed, last_digit = result.gap * scale * (1 + 1e-12), EPSILON * np.abs(A).max()
    rounding = (4 + max(A.shape) ** 0.5) * EPSILON * scale + last_digit
    summation = EPSILON * scale * (np.count_nonzero(x) + np.count_nonzero(weights))
    assert abs(Fraction(result.lower_bound) - lower) <= min(rounding + summation, claimed)
    assert abs(Fraction(result.upper_bound) - upper) <= min(rounding + summation, claimed)
    assert result.lower_bound <= result.value <= result.upper_bound
    assert upper - lower <= claimed
    assert result.gap * scale <= max(parameters.get("eps", 1e-6) * scale, 64 * rounding + summation)
    return result.value, claimed


def exact_value(A):
    """With payoffs of at least 1, the value is 1 over the largest sum of x where A x <= 1."""
    shift = 1 - Fraction(A.min())
    m, d = A.shape
    return 1 / maximize(fractions(np.ones(d)), fractions(A) + shift, fractions(np.ones(m))) - shift


def degenerate_game(rng, sizes):
    m, d = rng.choice(sizes, 2)
    square = rng.integers(-1, 2, (d, d))
    A = [
        rng.standard_normal((m, d)),
        rng.integers(-1, 2, (m, d)),
        rng.random((m, d)) < 0.15,
        np.full((m, d), rng.integers(-2, 3)),
        rng.integers(-2, 3, (m, 2)) @ rng.integers(-2, 3, (2, d)),
        square - square.T,
        np.eye(m, d),
        np.abs(np.arange(m)[:, None] / m - np.arange(d) / d),
        1 / (1 + np.arange(m)[:, None] + np.arange(d)) * (-1) ** np.arange(d),
        np.sin(np.arange(m)[:, None] / m * 7 + np.arange(d) / d * 5),
    ][rng.integers(10)].astype(float)
    m = len(A)
    if rng.random() < 0.3:
        A = A[rng.integers(m, size=m + 2)][:, rng.integers(d, size=d + 1)]
    if rng.random() < 0.2:
        A[rng.integers(m)] = 0
    if rng.random() < 0.2:
        A += 10.0 ** -rng.integers(6, 17) * rng.standard_normal(A.shape)
    return [
        A,
        A,
        A * 1e-100,
        A * 1e100,
        A + 1e8,
        A * 10.0 ** rng.choice([-6, 0, 6], A.shape[1]),
        A * 10.0 ** rng.choice([-6, 0, 6], (len(A), 1)),
        np.where(rng.random(A.shape) < 0.02, rng.choice([-1e9, 1e9]), A),
    ][rng.integers(8)]


def points_as_payoffs(rng):
    """On the ball, the rows' hull often holds the origin, touches it, or just misses it."""
    A = clouds.cloud(rng, *clouds.size(rng))
    if rng.random() < 0.5:
        normal = rng.standard_normal(A.shape[1]) if rng.random() < 0.5 else np.eye(A.shape[1])[0]
        nearest = A[np.argsort(A @ normal)[: rng.integers(1, 4)]].mean(axis=0)
        A = A - nearest + normal * rng.choice([0, 0, 1e-13, 1e-9, 1e-5, -1e-9, 1])
    A = clouds.rescale(rng, A)
    return -A.T if rng.random() < 0.3 else A


def problem(seed):
    rng = np.random.default_rng(seed)
    sizes = SMALL if rng.random() < 0.97 else (3, 90, 160)
    A = degenerate_game(rng, sizes) if rng.random() < 0.5 else points_as_payoffs(rng)
    parameters = [{}, {}, {"eps": 1e-12}, {"eps": 1e-16}, {"eps": 1e-2}][rng.integers(5)]
    if rng.random() < 0.05:
        parameters["r"] = 0.3
    return rng, A, ["simplex", "ball"][rng.integers(2)], parameters


def check(seed):
    rng, A, domain, parameters = problem(seed)
    value, doubt = proven_value(clouds.stored(rng, A), domain, **parameters)
    (m, d), unit = A.shape, 2.0 ** rng.integers(-20, 20)
    if domain == "simplex" and m + d <= 12:
        assert abs(Fraction(value) - exact_value(A)) <= doubt
    if A.size > 5000 or rng.random() < 0.6:
        return
    moved = unit * A[clouds.reordered(rng, m)]
    if domain == "ball":
        moved = moved @ clouds.rotation(rng, d) if d <= 100 else -moved[:, rng.permutation(d)]
        doubt += 4 * d * EPSILON * np.abs(A).max()
    else:
        moved = moved[:, clouds.reordered(rng, d)]
        if rng.random() < 0.5:  # the players trade places
            moved, unit = -moved.T, -unit
        if rng.random() < 0.3:
            shift = rng.choice([-1, 1e3, 1e8]) * np.abs(moved).max()
            moved, value = moved + shift, value + shift / unit
            doubt += 2 * EPSILON * abs(shift / unit)
    other, other_doubt = proven_value(clouds.stored(rng, moved), domain, **parameters)
    assert abs(other / unit - value) <= doubt + other_doubt / abs(unit)


@pytest.mark.parametrize("seed", [*range(100), *ONCE_FAILED])
def test_random_problem(seed):
    check(seed)


@pytest.mark.parametrize("domain", ["simplex", "ball"])
def test_the_gap_covers_long_sums_of_equal_terms(domain):
    A = np.kron([[0.7, 0.1], [0.1, 0.7]], np.ones((1, 20_000)))
    for held in (A, sp.csr_array(A), sp.csr_array(A.T)):
        proven_value(held, domain, eps=1e-16)


@pytest.mark.parametrize(
    "seed, sizes",
    [(seed, SMALL) for seed in (557, 758, 861)] + [(seed, MIXED) for seed in (12, 16, 41, 70, 83)],
)
def test_twelve_digits_where_rounding_spoils_a_method(seed, sizes):
    rng = np.random.default_rng(seed)
    A = degenerate_game(rng, sizes)
    held = [A, np.asfortranarray(A), sp.csr_array(A)][rng.integers(3)]
    for domain in ("simplex", "ball"):
        proven_value(held, domain, eps=1e-12)
