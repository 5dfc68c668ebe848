"""Seeded inputs of the kinds that scikit-learn's transformers make, each with a job to do."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import sparse
from sklearn.kernel_approximation import RBFSampler
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures, SplineTransformer

from .jobs import DENSE, HARD_LINEAR, HIGHS, SPARSE, Job
from .workloads import documents, zipf_levels

ROWS, TINY_ROWS = (1_000, 100_000), (40, 80)
MOST_ENTRIES = 10_000_000  # of a dense input, so that a few hundred of them take minutes
LARGEST_DENSE_DUAL = 3_000  # rows


def _between(rng: Generator, least: int, most: int) -> int:
    """Each order of magnitude is as likely."""
    return round(least * (max(most, least) / least) ** rng.random())


def _width(rng: Generator, n: int, most: int) -> int:
    return _between(rng, 12, min(most, n // 4, MOST_ENTRIES // n))


def _text(rng: Generator, n: int) -> Any:
    return documents(rng, n, _between(rng, 200, min(50_000, 5 * n)))[0]


def _one_hot(rng: Generator, n: int) -> Any:
    counts = [_between(rng, 2, min(1_000, n // 10)) for _ in range(rng.integers(2, 9))]
    return OneHotEncoder().fit_transform(np.column_stack([zipf_levels(rng, n, k) for k in counts]))


def _splines(rng: Generator, n: int) -> np.ndarray:
    k = int(rng.integers(1, 5))
    knots = max(3, _width(rng, n, 300) // k)
    return SplineTransformer(n_knots=knots).fit_transform(rng.random((n, k)))


def _polynomial(rng: Generator, n: int) -> np.ndarray:
    k, degree = [(1, 8), (2, 6), (3, 4), (5, 3), (8, 2), (12, 2)][rng.integers(6)]
    points = rng.uniform(rng.choice([-1, 0]), 1, (n, k))
    return PolynomialFeatures(degree, include_bias=False).fit_transform(points)


def _random_features(rng: Generator, n: int) -> np.ndarray:
    k, seed = int(rng.integers(3, 12)), int(rng.integers(2**31))
    sampler = RBFSampler(gamma=1 / k, n_components=_width(rng, n, 400), random_state=seed)
    return sampler.fit_transform(rng.standard_normal((n, k)))


def _duplicates(rng: Generator, n: int) -> np.ndarray:
    """Small counts, of which there are few distinct rows."""
    distinct = rng.poisson(2, (_between(rng, 30, n // 5), _width(rng, n, 60))).astype(float)
    return distinct[zipf_levels(rng, n, len(distinct))]


def _raw_table(rng: Generator, n: int) -> np.ndarray:
    """Skewed columns in units of their own."""
    d = _width(rng, n, 60)
    return rng.lognormal(size=(n, d)) * 10 ** rng.uniform(-1, 3, d)


FEATURES: dict[str, Callable[[Generator, int], Any]] = {
    "text": _text,
    "one-hot": _one_hot,
    "splines": _splines,
    "polynomial": _polynomial,
    "random-features": _random_features,
    "duplicates": _duplicates,
    "raw-table": _raw_table,
}
FITS = ("separable", "label-noise", "hinge", "squared", "chebyshev", "tail", "ball", "soft-ball")


@dataclass(frozen=True)
class Pipeline:
    job: Job
    data: Any


def name_of(seed: int) -> str:
    """Consecutive seeds go through all pairs of a fit and features, whose counts are coprime."""
    return f"{FITS[seed % len(FITS)]}/{list(FEATURES)[seed % len(FEATURES)]}/{seed}"


def draw(seed: int, tiny: bool = False) -> Pipeline:
    fit, features, _ = name_of(seed).split("/")
    rng = np.random.default_rng(seed)
    X = FEATURES[features](rng, _between(rng, *TINY_ROWS if tiny else ROWS))
    n, is_sparse = X.shape[0], sparse.issparse(X)
    general = ("sparse PIQP",) if is_sparse else DENSE
    if fit == "ball":
        return Pipeline(Job("ball", general), X)
    if fit == "soft-ball":
        return Pipeline(Job("ball", ("Clarabel",), {"contamination": 0.05}), X)
    signal = X @ (rng.standard_normal(X.shape[1]) / (1 if is_sparse else X.std(axis=0).clip(1e-3)))
    signal = (signal - signal.mean()) / signal.std()
    if fit in ("chebyshev", "tail"):
        noise = rng.standard_t(3, n) if rng.random() < 0.5 else rng.uniform(-1, 1, n)
        y = signal + np.sin(3 * signal) + rng.choice([0, 0.1, 1]) * noise
        return Pipeline(_regression(fit, features, n, general), (X, y))
    levels = np.unique(signal)  # the boundary lies between two of them
    sides = signal > levels[len(levels) // 2 - 1 : len(levels) // 2 + 1].mean()
    if fit != "separable":
        sides ^= rng.random(n) < rng.choice([0.01, 0.05, 0.2])
    if fit in ("separable", "label-noise"):
        job = Job("svm", (HARD_LINEAR[0], *general), may_overlap=fit == "label-noise")
        return Pipeline(job, (X, 1 * sides))
    peers = ("LinearSVC", "rehline") if fit == "hinge" else ("LinearSVC",)
    loss = "hinge" if fit == "hinge" else "squared_hinge"
    return Pipeline(Job("soft", peers, {"loss": loss}), (X, 1 * sides))


def _regression(fit: str, features: str, n: int, general: tuple[str, ...]) -> Job:
    if fit == "tail":
        return Job("regression", ("sparse PIQP", "HiGHS interior"), {"tail": 0.05})
    if features == "text":
        peers = ("PIQP", "sparse PIQP") if n <= LARGEST_DENSE_DUAL else general
        return Job("regression", peers, {"alpha": 0.01})
    return Job("regression", SPARSE if general != DENSE else (*DENSE, "sparse PIQP", HIGHS[0]))
