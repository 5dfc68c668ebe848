"""Point sets of the kinds that break geometric code, drawn from a seeded generator."""

import numpy as np
import scipy.sparse as sp


def size(rng):
    """Rows and columns: mostly small, and now and then large enough for each other method."""
    kinds = {
        ((1, 4), (1, 4)): 0.10,
        ((2, 12), (1, 5)): 0.30,
        ((10, 120), (1, 12)): 0.33,
        ((2, 20), (20, 100)): 0.10,
        ((200, 3000), (1, 8)): 0.10,
        ((100, 400), (12, 40)): 0.04,
        ((70, 300), (64, 100)): 0.027,
        ((400, 500), (700, 800)): 0.003,
    }
    rows, columns = list(kinds)[rng.choice(len(kinds), p=list(kinds.values()))]
    return int(rng.integers(*rows)), int(rng.integers(*columns))


def rotation(rng, d):
    return np.linalg.qr(rng.standard_normal((d, d)))[0]


def cloud(rng, n, d):
    """Exactly n points in d dimensions, with entries of moderate size."""
    X = np.array(GEOMETRIES[rng.integers(len(GEOMETRIES))](rng, n, d), dtype=float)
    for flaw in FLAWS:
        if rng.random() < 0.12:
            X = flaw(rng, X)
    return X


def rescale(rng, X):
    """The same points, often far from the origin, tiny, huge, or with columns of unlike size."""
    d = X.shape[1]
    if rng.random() < 0.2:
        radius = np.ptp(X, axis=0).max() or 1.0
        X = X + 10.0 ** rng.choice([2, 5, 8]) * radius * rng.choice([-1, 0, 1, 0.7], d)
    if rng.random() < 0.2:
        X = X * 10.0 ** rng.choice([-6, -3, 0, 0, 3, 6], d)
    if rng.random() < 0.2:
        X = X * 10.0 ** rng.choice([-100, -20, 20, 100])
    return X


def stored(rng, X):
    """The same numbers as a user may hold them."""
    kind = rng.integers(10)
    if kind < 3:
        return sp.csr_array(X)
    if kind == 3:
        return np.asfortranarray(X)
    if kind < 7 and np.abs(X).max() < 2.0**62:
        narrow = X.astype(np.float32 if kind == 4 else np.int64)
        return narrow if (narrow == X).all() else X
    return X


def reordered(rng, n):
    """Every row at least once, some several times, in a new order."""
    return rng.permutation(np.r_[:n, rng.integers(n, size=rng.integers(n + 1))])


def sample_weights(rng, n):
    kinds = [np.ones(n), np.ones(n), rng.integers(1, 4, n) * 1.0, 10 ** rng.uniform(-6, 6, n)]
    return kinds[rng.integers(4)]


def split(rng, weights):
    """Rows in a new order, some several times, and weights that add up to the same."""
    order = reordered(rng, len(weights))
    return order, (weights / np.bincount(order))[order]


def gaussian(rng, n, d):
    return rng.standard_normal((n, d))


def heavy_tailed(rng, n, d):
    return rng.standard_cauchy((n, d))


def lattice(rng, n, d):
    return rng.integers(-2, 3, (n, d))


def large_integers(rng, n, d):
    return rng.integers(-(2**40), 2**40, (n, d))


def mostly_zero(rng, n, d):
    return gaussian(rng, n, d) * (rng.random((n, d)) < rng.choice([0.02, 0.1, 0.3]))


def one_hot(rng, n, d):
    return np.eye(d)[rng.integers(d, size=n)]


def simplex(rng, n, d):
    return np.eye(d)[np.arange(n) % d] @ rotation(rng, d)


def cube(rng, n, d):
    return (np.arange(n)[:, None] >> (np.arange(d) % 12)) & 1


def sphere(rng, n, d):
    X = gaussian(rng, n, d)
    jitter = rng.choice([0, 0, 1e-14, 1e-10, 1e-6]) * rng.standard_normal((n, 1))
    return X / np.linalg.norm(X, axis=1, keepdims=True) * (1 + jitter)


def polygon(rng, n, d):
    angles = rng.choice([0.3, 1, 2]) * np.pi * np.arange(n) / n
    plane = np.c_[np.cos(angles), np.sin(angles)][:, :d]
    return plane @ rotation(rng, d)[:2]


def flat(rng, n, d):
    """On a line, a plane or another subspace, up to rounding or a little more."""
    rank = int(rng.integers(1, min(d, 4) + 1))
    points = (sphere if rng.random() < 0.5 else gaussian)(rng, n, rank)
    return points @ rotation(rng, d)[:rank] + rng.choice([0, 0, 1e-12, 1e-8]) * gaussian(rng, n, d)


def exactly_flat(rng, n, d):
    rank = int(rng.integers(1, min(d, 4) + 1))
    return rng.integers(-5, 6, (n, rank)) @ rng.integers(-3, 4, (rank, d))


def powers(rng, n, d):
    return np.linspace(rng.choice([-1, 0]), 1, n)[:, None] ** (1 + np.arange(d) % 12)


def one_point(rng, n, d):
    return np.tile(gaussian(rng, 1, d), (n, 1))


def with_duplicates(rng, X):
    return X[rng.integers(rng.integers(1, len(X) + 1), size=len(X))]


def an_ulp_apart(rng, X):
    X = with_duplicates(rng, X)
    return X + np.where(X == 0, 0, np.spacing(X)) * rng.integers(-1, 2, X.shape)


def in_order(rng, X):
    keys = X[:, 0] if rng.random() < 0.5 else np.linalg.norm(X, axis=1)
    return X[np.argsort(keys, kind="stable")]


def with_idle_columns(rng, X):
    X = X.copy()
    for column in rng.integers(X.shape[1], size=1 + X.shape[1] // 4):
        X[:, column] = [0.0, 0.1, X[:, 0], -2 * X[:, 0]][rng.integers(4)]
    return X


def with_a_far_point(rng, X):
    X = X.copy()
    X[rng.integers(len(X))] *= rng.choice([10, 1e4, 1e8])
    return X


GEOMETRIES = [gaussian, heavy_tailed, lattice, large_integers, mostly_zero, one_hot, simplex]
GEOMETRIES += [cube, sphere, sphere, polygon, flat, flat, exactly_flat, powers, one_point]
FLAWS = [with_duplicates, an_ulp_apart, with_a_far_point, with_idle_columns, in_order]
