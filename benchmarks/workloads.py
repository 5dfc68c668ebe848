"""The inputs that the speed targets are stated on.

``load(name)`` returns X for a ball, ``(X, y)`` for a classifier or a regressor, and the payoff
matrix for a game.

The workloads with "fashion" in their name, and game-ball, are made of the training images of
Fashion-MNIST (Han Xiao, Kashif Rasul and Roland Vollgraf, Zalando Research, 2017; MIT licence),
read from Debian's package ``dataset-fashion-mnist``.
"""

import gzip
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import sparse

FASHION_DIRECTORY = Path("/usr/share/datasets/fashion-mnist")
PIXELS = 28 * 28
WORDS_PER_DOCUMENT = 80

Shape = tuple[int, int]
Labelled = tuple[Any, np.ndarray]


class Unavailable(Exception):
    """The workload cannot be made on this machine, or not in this shape."""


@cache
def _read_idx(file_name: str, header_bytes: int) -> np.ndarray:
    path = FASHION_DIRECTORY / file_name
    if not path.exists():
        raise Unavailable("needs Debian's package dataset-fashion-mnist")
    return np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=header_bytes)


def fashion(classes: tuple[int, ...], rng: Generator, n: int, d: int) -> Labelled:
    """Return images of `classes` in [0, 1], and their labels.

    Fewer rows than there are is a random subset; fewer columns are evenly spaced pixels.
    """
    images = _read_idx("train-images-idx3-ubyte.gz", 16).reshape(-1, PIXELS)
    labels = _read_idx("train-labels-idx1-ubyte.gz", 8)
    chosen = np.flatnonzero(np.isin(labels, classes))
    if n > len(chosen) or d > PIXELS:
        raise Unavailable(f"Fashion-MNIST has only {len(chosen):,} x {PIXELS} of these images")
    if n < len(chosen):
        chosen = np.sort(rng.choice(chosen, n, replace=False))
    pixels = (2 * np.arange(d) + 1) * PIXELS // (2 * d)
    return images[chosen].take(pixels, axis=1) / 255.0, labels[chosen].astype(int)


def _all_images(rng: Generator, n: int, d: int) -> np.ndarray:
    return fashion(tuple(range(10)), rng, n, d)[0]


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


def _documents(rng: Generator, n: int, d: int) -> Labelled:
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


@dataclass(frozen=True)
class Workload:
    """One kind of input.

    Attributes
    ----------
    problem : str
        What is solved on it: "ball", "svm", "overlap", "regression", "game" or "ball-game".
    make : callable
        ``make(rng, rows, columns)`` draws the arrays.
    shape, tiny_shape : tuple of int
        The shape that the target is stated on, and one that is solved in milliseconds.
    target : float or None
        The least ratio of the fastest peer's time to ours.
    """

    problem: str
    make: Callable[[Generator, int, int], Any]
    shape: Shape
    tiny_shape: Shape
    target: float | None = None

    def scaled(self, rows: float = 1, columns: float = 1, tiny: bool = False) -> Shape:
        """Return the shape, or the tiny one, with its sides multiplied by these factors."""
        n, d = self.tiny_shape if tiny else self.shape
        return max(2, round(n * rows)), max(1, round(d * columns))


WORKLOADS = {
    "ball-3d": Workload("ball", _gaussian, (1_000_000, 3), (1_000, 3), 15),
    "ball-gauss": Workload("ball", _gaussian, (100_000, 100), (300, 10), 30),
    "ball-fashion": Workload("ball", _all_images, (60_000, PIXELS), (200, 30), 25),
    "ball-embed": Workload("ball", _embeddings, (20_000, 384), (200, 12), 30),
    "svm-tall": Workload("svm", partial(_split_cloud, 0.01), (200_000, 50), (300, 5), 50),
    "svm-wide": Workload("svm", partial(_split_cloud, 0.0), (2_000, 5_000), (30, 75), 1.5),
    "svm-fashion-easy": Workload("svm", partial(fashion, (1, 7)), (12_000, PIXELS), (100, 60), 10),
    "svm-fashion-thin": Workload("svm", partial(fashion, (5, 9)), (12_000, PIXELS), (100, 90), 20),
    "svm-fashion-overlap": Workload(
        "overlap", partial(fashion, (1, 3)), (12_000, PIXELS), (400, 5)
    ),
    "svm-text": Workload("svm", _documents, (20_000, 100_000), (60, 300), 1.2),
    "reg-tall": Workload("regression", _uniform_noise, (100_000, 20), (300, 4), 40),
    "reg-mid": Workload("regression", _uniform_noise, (20_000, 200), (150, 12), 15),
    "reg-poly": Workload("regression", _monomials, (100_001, 20), (301, 6), 40),
    "game-square": Workload("game", _uniform_payoffs, (1_000, 1_000), (25, 25), 3),
    "game-tall": Workload("game", _uniform_payoffs, (20_000, 200), (200, 8), 10),
    "game-ball": Workload("ball-game", _margin_payoffs, (120_000, PIXELS), (400, 30)),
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
        X for a ball, ``(X, y)`` for a classifier or a regressor, the payoffs for a game.

    Raises
    ------
    Unavailable
        If Fashion-MNIST is needed and is not installed, or is smaller than the shape.
    """
    workload = WORKLOADS[name]
    return workload.make(np.random.default_rng(seed), *workload.scaled(rows, columns, tiny))
