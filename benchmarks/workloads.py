"""The benchmark's inputs.

``load(name)`` returns X for a ball, ``(X, y)`` for a classifier or a regressor, the payoff matrix
for a game, and ``(A_eq, b_eq)`` for a network. `datasets` names the sources of the real ones.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import sparse
from sklearn.datasets import make_classification
from sklearn.preprocessing import OneHotEncoder, SplineTransformer

from . import smooth
from .datasets import PIXELS, Labelled, Unavailable, fashion, flights, iris, reviews

__all__ = ["WORKLOADS", "Unavailable", "load"]

WORDS_PER_DOCUMENT = 80

Shape = tuple[int, int]
Maker = Callable[[Generator, int, int], Any]


def _images(classes: tuple[int, ...], rng: Generator, n: int, d: int) -> np.ndarray:
    return fashion(classes, rng, n, d)[0]


def _late_flights(rng: Generator, n: int, d: int) -> Labelled:
    X, minutes = flights(rng, n, d)
    return X, (minutes > 15).astype(int)


def _gaussian(rng: Generator, n: int, d: int) -> np.ndarray:
    return rng.standard_normal((n, d))


def _embeddings(rng: Generator, n: int, d: int) -> np.ndarray:
    """Unit vectors with a decaying spectrum and a common mean, as text encoders give."""
    points = _gaussian(rng, n, d)
    points /= np.sqrt(np.arange(1, d + 1))
    points += 0.1
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return points


def _split_cloud(clearance: float, rng: Generator, n: int, d: int) -> Labelled:
    """A Gaussian cloud cut by a plane off the origin, each side moved `clearance` from it."""
    points = _gaussian(rng, n, d)
    normal = rng.standard_normal(d)
    normal /= np.linalg.norm(normal)
    side = np.where(points @ normal > 0.3, 1, -1)
    points += np.outer(clearance * side, normal)
    return points, side


def documents(rng: Generator, n: int, d: int) -> Labelled:
    """Unit tf-idf-like rows over a Zipf vocabulary, cut in half by a random linear score."""
    frequency = 1 / np.arange(10, d + 10)
    words = rng.choice(d, size=n * WORDS_PER_DOCUMENT, p=frequency / frequency.sum())
    document = np.arange(len(words)) // WORDS_PER_DOCUMENT
    counts = sparse.csr_matrix((np.log(11 + words), (document, words)), shape=(n, d))
    lengths = np.sqrt(np.ravel(counts.multiply(counts).sum(axis=1)))
    documents = sparse.csr_matrix(sparse.diags(1 / lengths) @ counts)
    score = documents @ rng.standard_normal(d)
    return documents, np.where(score > np.median(score), 1, -1)


def _uniform_noise(rng: Generator, n: int, d: int) -> Labelled:
    """A linear signal with an intercept, and noise that is uniform on [-1, 1]."""
    features = _gaussian(rng, n, d)
    signal = features @ rng.standard_normal(d) + 2
    return features, signal + rng.uniform(-1, 1, n)


def _monomials(rng: Generator, n: int, d: int) -> Labelled:
    """The powers 1 to d of a grid on [-1, 1], a badly conditioned basis, to fit ``abs``."""
    grid = np.linspace(-1, 1, n)
    return np.ascontiguousarray(np.vander(grid, d + 1, increasing=True)[:, 1:]), np.abs(grid)


def _uniform_payoffs(rng: Generator, n: int, d: int) -> np.ndarray:
    return rng.uniform(-1, 1, (n, d))


def _margin_payoffs(rng: Generator, n: int, d: int) -> np.ndarray:
    """Noisy repeats of centred trousers and negated sneakers; the longest row has length 1."""
    images, labels = fashion((1, 7), rng, min(n, 12_000), d)
    images -= images.mean(axis=0)
    images[labels == 7] *= -1
    payoffs = _gaussian(rng, n, d)
    payoffs *= 0.01
    for start in range(0, n, len(images)):
        payoffs[start : start + len(images)] += images[: n - start]
    payoffs /= np.linalg.norm(payoffs, axis=1).max()
    return payoffs


def _strays(rng: Generator, n: int, d: int) -> np.ndarray:
    """A normal cloud, in which one point in twenty belongs to a wider one off to the side."""
    points = _gaussian(rng, n, d)
    stray = rng.random(n) < 0.05
    points[stray] = 2 * points[stray] + 1
    return points


def _mislabelled(share: float, make: Maker, rng: Generator, n: int, d: int) -> Labelled:
    X, sides = make(rng, n, d)
    sides[rng.random(n) < share] *= -1
    return X, sides


def _rated_documents(rng: Generator, n: int, d: int) -> Labelled:
    X, sides = documents(rng, n, d)
    return X, sides + rng.normal(0, 0.5, n)


def _clusters(rng: Generator, n: int, d: int) -> Labelled:
    """Three classes for every five columns, each a Gaussian cluster."""
    k = d * 3 // 5
    options = {"n_classes": k, "n_informative": k, "n_clusters_per_class": 1, "class_sep": 2}
    return make_classification(n, d, random_state=int(rng.integers(2**31)), **options)


def _heavy_noise(rng: Generator, n: int, d: int) -> Labelled:
    features = _gaussian(rng, n, d)
    return features, features @ rng.standard_normal(d) + rng.standard_t(3, n)


def _cubic_splines(points: np.ndarray, count: int) -> np.ndarray:
    """This many B-splines of each column."""
    return SplineTransformer(n_knots=count - 2).fit_transform(points)


def _surface(rng: Generator, n: int, d: int) -> Labelled:
    """A wave plus a cone on a square grid, in a tensor basis of splines."""
    grid = np.linspace(0, 1, math.isqrt(n))
    basis = _cubic_splines(grid[:, None], math.isqrt(d))
    u, v = np.meshgrid(grid, grid, indexing="ij")
    return np.kron(basis, basis), np.ravel(np.sin(6 * u * v) + np.hypot(u - 0.4, v - 0.4))


def _additive(rng: Generator, n: int, d: int) -> Labelled:
    """Splines of three variables, for a function with an interaction, so that many fits tie."""
    u, v, w = (points := rng.uniform(0, 10, (n, 3))).T
    return _cubic_splines(points, d // 3), v * np.sin(u) + np.sqrt(w)


def zipf_levels(rng: Generator, n: int, count: int) -> np.ndarray:
    odds = 1 / np.arange(1, count + 1)
    return rng.choice(count, n, p=odds / odds.sum())


def _indicators(rng: Generator, n: int, d: int) -> Labelled:
    """Four categorical columns with `d` levels in all. One that is never drawn has no column."""
    counts = [max(2, round(d * share / 206)) for share in (1, 5, 50, 150)]
    X = OneHotEncoder().fit_transform(np.column_stack([zipf_levels(rng, n, k) for k in counts]))
    return X, X @ rng.standard_normal(X.shape[1]) + rng.standard_normal(n)


def _low_pass(rng: Generator, n: int, d: int) -> Labelled:
    """The cosines of a symmetric filter that passes frequencies up to 0.2."""
    passed = 3 * n // 8
    stopped = np.linspace(0.2 + 4 / (2 * d + 1), 0.5, n - passed)
    frequencies = np.append(np.linspace(0, 0.2, passed), stopped)
    waves = np.cos(2 * np.pi * np.outer(frequencies, 1 + np.arange(d)))
    return waves, (np.arange(n) < passed).astype(float)


def _search_payoffs(rng: Generator, n: int, d: int) -> np.ndarray:
    """A seeker on a line finds a hider who is near. The matrix is a narrow band."""
    distances = np.subtract.outer(np.linspace(0, 1, n), np.linspace(0, 1, d))
    return (np.abs(distances) < 19.5 / n).astype(float)


def _network(rng: Generator, n: int, d: int) -> Labelled:
    """Balances of `n` substances in `d` reactions of three each. Some flows are forced to 0."""
    substances = np.concatenate([rng.choice(n, 3, replace=False) for _ in range(d)])
    amounts = rng.choice([-2.0, -1, 1, 1], 3 * d)
    balances = sparse.csr_matrix((amounts, (substances, np.arange(3 * d) // 3)), (n, d))
    return balances, balances @ (rng.integers(0, 4, d) * (rng.random(d) < 0.3))


@dataclass(frozen=True)
class Workload:
    """``make(rng, rows, columns)`` draws an input. A tiny one is solved in milliseconds."""

    make: Maker
    shape: Shape
    tiny_shape: Shape

    def scaled(self, rows: float = 1, columns: float = 1, tiny: bool = False) -> Shape:
        """Return the shape, or the tiny one, with its sides multiplied by these factors."""
        n, d = self.tiny_shape if tiny else self.shape
        return max(2, round(n * rows)), max(1, round(d * columns))


def _garments(*classes: int, tiny: Shape) -> Workload:
    return Workload(partial(fashion, classes), (6_000 * len(classes), PIXELS), tiny)


_noisy_documents = partial(_mislabelled, 0.1, documents)
_noisy_cloud = partial(_mislabelled, 0.05, partial(_split_cloud, 0.0))
_FUNCTIONS = (100_000, 50), (300, 4)

WORKLOADS = {
    "ball-3d": Workload(_gaussian, (1_000_000, 3), (1_000, 3)),
    "ball-gauss": Workload(_gaussian, (100_000, 100), (300, 10)),
    "ball-fashion": Workload(partial(_images, tuple(range(10))), (60_000, PIXELS), (200, 30)),
    "ball-embed": Workload(_embeddings, (20_000, 384), (200, 12)),
    "strays": Workload(_strays, (100_000, 20), (200, 3)),
    "tops": Workload(partial(_images, (0, 2, 4)), (18_000, PIXELS), (200, 30)),
    "svm-tall": Workload(partial(_split_cloud, 0.01), (200_000, 50), (300, 5)),
    "svm-wide": Workload(partial(_split_cloud, 0.0), (2_000, 5_000), (30, 75)),
    "svm-fashion-easy": _garments(1, 7, tiny=(100, 60)),
    "svm-fashion-thin": _garments(5, 9, tiny=(100, 90)),
    "svm-fashion-overlap": _garments(1, 3, tiny=(400, 5)),
    "shirts": _garments(0, 6, tiny=(200, 12)),
    "fashion": _garments(*range(10), tiny=(200, 30)),
    "iris": Workload(iris, (100, 4), (100, 4)),
    "svm-text": Workload(documents, (20_000, 100_000), (60, 300)),
    "reviews-5000": Workload(reviews, (25_000, 5_000), (60, 300)),
    "noisy-text": Workload(_noisy_documents, (20_000, 5_000), (400, 30)),
    "noisy-text-large": Workload(_noisy_documents, (100_000, 30_000), (500, 40)),
    "noisy-tall": Workload(_noisy_cloud, (500_000, 50), (300, 5)),
    "noisy-classes": Workload(_clusters, (5_000, 50), (400, 5)),
    "late-flights": Workload(_late_flights, (327_346, 35), (400, 8)),
    "late-flights-8th": Workload(_late_flights, (40_919, 35), (300, 8)),
    "delays": Workload(flights, (327_346, 35), (400, 8)),
    "heavy-tails": Workload(_heavy_noise, (100_000, 50), (300, 4)),
    "reg-tall": Workload(_uniform_noise, (100_000, 20), (300, 4)),
    "reg-mid": Workload(_uniform_noise, (20_000, 200), (150, 12)),
    "reg-poly": Workload(_monomials, (100_001, 20), (301, 6)),
    "reg-surface": Workload(_surface, (10_000, 256), (225, 25)),
    "reg-additive": Workload(_additive, (20_000, 156), (200, 18)),
    "reg-one-hot": Workload(_indicators, (10_000, 2_060), (200, 30)),
    "reg-filter": Workload(_low_pass, (8_184, 511), (248, 15)),
    "reg-text": Workload(_rated_documents, (1_000, 20_000), (40, 300)),
    "reg-text-large": Workload(_rated_documents, (20_000, 100_000), (60, 300)),
    "game-square": Workload(_uniform_payoffs, (1_000, 1_000), (25, 25)),
    "game-tall": Workload(_uniform_payoffs, (20_000, 200), (200, 8)),
    "game-large": Workload(_uniform_payoffs, (60_000, 2_000), (300, 20)),
    "game-banded": Workload(_search_payoffs, (1_500, 1_500), (100, 100)),
    "game-ball": Workload(_margin_payoffs, (120_000, PIXELS), (400, 30)),
    "network": Workload(_network, (900, 1_500), (18, 30)),
    "distances": Workload(partial(smooth.draw, "distances", "ball"), *_FUNCTIONS),
    "distances-simplex": Workload(partial(smooth.draw, "distances", "simplex"), *_FUNCTIONS),
    "logistic": Workload(partial(smooth.draw, "logistic", "ball"), *_FUNCTIONS),
}


def load(
    name: str, seed: int = 0, *, rows: float = 1, columns: float = 1, tiny: bool = False
) -> Any:
    """Return the arrays of a workload.

    Parameters
    ----------
    name : str
        A key of `WORKLOADS`.
    seed : int, default=0
        Another seed gives another draw of the same kind.
    rows, columns : float, default=1
        Factors on the number of rows and of columns.
    tiny : bool, default=False
        Start from a shape that is solved in milliseconds.

    Returns
    -------
    ndarray or tuple
        As the module's docstring says.

    Raises
    ------
    Unavailable
        If a real data set is needed and is not installed, or is smaller than the shape.
    """
    workload = WORKLOADS[name]
    return workload.make(np.random.default_rng(seed), *workload.scaled(rows, columns, tiny))
