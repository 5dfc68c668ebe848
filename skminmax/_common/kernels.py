"""The kernel parameters of the estimators: their checks, and the kernel that they describe."""

import math
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._solver import Settings, State
from .._solver.data import Block, Rows, find_frame
from .._solver.data.arrays import Array, Matrix
from .._solver.data.frame import reject_non_finite
from .._solver.data.kernel_cache import KernelCache
from .._solver.data.kernel_matrix import KernelMatrix, fetch
from .._solver.data.kernels import Kernel, Precomputed, UserKernel
from .._solver.data.memory import available_memory
from .._solver.data.product_kernels import Gaussian, Polynomial, is_dense_enough
from .._solver.data.semidefinite import check_kernel, check_symmetric, rounding_shift
from .._solver.data.tail import weights_of
from .inputs import is_dask
from .parameters import check_integer, check_number
from .reports import untabulate
from .table import Table

SAMPLE_ROWS = 128
MEGABYTE = 2**20
# Of the free memory. The factor of the free rows may take as much again as the cache.
AUTO_SHARE, LARGEST_SHARE = 1 / 4, 1 / 2
UNKNOWN_MEMORY = 2**32  # bytes that are taken to be free where the system does not say
FLAT = 1e-11  # a gamma |x - z|^2 below which float64 keeps at most five digits of 1 - k(x, z)
LARGEST_DEGREE = 2**16  # beyond which every value overflows or vanishes


@dataclass(frozen=True)
class FeatureSpace:
    """A fit's kernel, and the cache that its problems share."""

    kernel: Kernel
    cache: KernelCache
    n_rows: int

    def matrix(self, rows: Rows) -> KernelMatrix:
        """The matrix of all the rows, or of a pair of classes among more."""
        return KernelMatrix(rows, self.kernel, self.cache, is_pair=rows.n_rows < self.n_rows)

    def support_vectors(self, rows: Rows, ids: Array) -> Matrix:
        """The rows with these sorted ids. A precomputed kernel has none, as in `SVC`."""
        if isinstance(self.kernel, Precomputed):
            return np.empty((0, 0))
        vectors = fetch(rows, ids).matrix()
        return sp.csr_matrix(vectors) if sp.issparse(vectors) else vectors


class KernelSum(NamedTuple):
    """``k(rows, centers) @ coefficients``. A lazy prediction holds this, which no fit changes."""

    kernel: Kernel
    centers: Block
    coefficients: Array

    def __call__(self, block: Block) -> Array:
        sums = self.kernel.expand(self.centers, self.coefficients, block)
        if not np.isfinite(sums).all():
            _require_finite(block)
        return sums


class LinearOnly:
    """Stands in for an attribute that only a fit without a kernel sets."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, estimator: Any, owner: type) -> Any:
        if estimator is None:
            return self
        message = f"{owner.__name__!r} object has no attribute {self._name!r}"
        if estimator._kernel_state is not None:
            message = (
                f"{self._name} exists only with kernel='linear'. With another kernel the model is "
                "support_vectors_ and dual_coef_."
            )
        raise AttributeError(message)


class KernelMixin:
    """The parameters `kernel`, `gamma`, `degree`, `coef0` and `cache_size`."""

    kernel: Any
    gamma: Any
    degree: Any
    coef0: Any
    cache_size: Any
    support_: Array
    dual_coef_: Array
    support_vectors_: Matrix
    _kernel_names: tuple[str, ...] = ("linear", "rbf", "poly")
    # The last fit's kernel, in plain values that any later release can read. None if linear.
    _kernel_state: dict[str, Any] | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.input_tags.pairwise = isinstance(self.kernel, str) and self.kernel == "precomputed"
        return tags

    @property
    def _is_linear(self) -> bool:
        return isinstance(self.kernel, str) and self.kernel == "linear"

    def _read(self, X: Any, *, reset: bool = False) -> Table:
        """Of a precomputed matrix only some columns are used, so all are checked here."""
        state = None if reset else self._kernel_state
        if reset and isinstance(self.kernel, str) and self.kernel == "precomputed":
            X = _with_rounding_undone(X)
        if state is not None and state["kernel"] == "precomputed" and not is_dask(X):
            Table(X, self).rows({}).reduce(_require_finite, lambda *_: None)
        return super()._read(X, reset=reset)  # type: ignore[misc]

    def _feature_space(
        self, table: Table, rows: Rows, settings: Settings, centered: bool = True
    ) -> FeatureSpace | None:
        """Check the parameters and the kernel, and find `gamma`. None if the kernel is linear.

        If the problem is `centered`, the origin of the feature space does not matter to it.
        """
        state, megabytes = self._checked_kernel(), self.cache_size
        if not (isinstance(megabytes, str) and megabytes == "auto"):
            check_number("cache_size", megabytes, 0, also="'auto' or ")
        name, self._kernel_state = state["kernel"], None
        if name == "linear":
            return None
        if settings.stochastic:
            raise ValueError("The stochastic oracle cannot fit a kernel. Use oracle='exact'.")
        if settings.r is not None:
            raise ValueError("r must be 'auto' with a kernel, whose problem takes one oracle call.")
        if name == "precomputed":
            if table.n_rows != rows.n_features:
                _require_finite(rows.sample(SAMPLE_ROWS))
                raise ValueError(
                    "A precomputed kernel matrix must be square, with a row and a column for each "
                    f"training sample. Got shape ({table.n_rows}, {rows.n_features})."
                )
            check_symmetric(table.rows({}))
        if name in ("rbf", "poly"):
            sample = rows.sample(SAMPLE_ROWS)
            state |= {"gamma": _gamma(state["gamma"], rows), "dense": is_dense_enough(sample)}
        if name == "rbf":
            state["shift"] = find_frame(rows, sample).shift
            _warn_if_flat(_kernel(state), sample, state["gamma"])
        kernel, self._kernel_state = _kernel(state), state
        if not kernel.is_definite:
            check_kernel(rows, kernel, centered)
        return FeatureSpace(kernel, KernelCache(_capacity(megabytes)), rows.n_rows)

    def _kernel_sum(self, coefficients: Array) -> KernelSum:
        """The fitted kernel's sum over the support, with a row of `coefficients` for each."""
        assert self._kernel_state is not None
        kernel = _kernel(self._kernel_state)
        vectors = self.support_vectors_
        if isinstance(kernel, Precomputed):
            vectors = np.empty((len(self.support_), 0))
        centers = Block(vectors.copy(), None, self.support_.astype(np.int64))
        return KernelSum(kernel, centers, np.array(coefficients, dtype=np.float64, order="C"))

    def _kernel_states(self) -> list[State] | None:
        """The starts of a warm fit, unless both it and the last one are linear."""
        if self._kernel_state is None:
            return None if self._is_linear else []
        weights = [] if self._is_linear else untabulate(self.support_, np.abs(self.dual_coef_))
        return [State(np.zeros(0), certificate) for certificate in weights]

    def _checked_kernel(self) -> dict[str, Any]:
        kernel, gamma = self.kernel, self.gamma
        if not (callable(kernel) or (isinstance(kernel, str) and kernel in self._kernel_names)):
            reasons = {
                "sigmoid": " The sigmoid is not positive semidefinite, so nothing could be proven.",
                "precomputed": " A distance needs k(x, x), which a precomputed matrix lacks.",
            }
            raise ValueError(
                f"kernel must be {', '.join(map(repr, self._kernel_names))} or a callable, got "
                f"{kernel!r}.{reasons.get(kernel, '') if isinstance(kernel, str) else ''}"
            )
        if not (isinstance(gamma, str) and gamma in ("scale", "auto")):
            gamma = check_number("gamma", gamma, 0, also="'scale', 'auto' or ")
        degree = check_integer("degree", self.degree, 0)
        if degree > LARGEST_DEGREE:
            raise ValueError(f"degree must be at most {LARGEST_DEGREE}, got {degree}.")
        coef0 = check_number("coef0", self.coef0, -math.inf)
        return {"kernel": kernel, "gamma": gamma, "degree": degree, "coef0": coef0}


def _kernel(state: dict[str, Any]) -> Kernel:
    name = state["kernel"]
    if callable(name):
        return UserKernel(name)
    if name == "precomputed":
        return Precomputed()
    if name == "rbf":
        return Gaussian(state["gamma"], state["dense"], state["shift"])
    return Polynomial(state["gamma"], state["dense"], state["coef0"], state["degree"])


def _with_rounding_undone(K: Any) -> Any:
    is_whole = isinstance(K, np.ndarray) and K.dtype.kind in "iu" and K.ndim == 2 and K.size
    if not (is_whole and (shift := rounding_shift(K))):
        return K
    warnings.warn(
        "The kernel matrix is indefinite, by no more than its rounding to integers explains. The "
        f"fit and its bounds are those of the matrix with {shift:.3g} added to its diagonal.",
        stacklevel=5,
    )
    return K + shift * np.eye(len(K))


def _require_finite(block: Block) -> None:
    if not np.isfinite(block.products(np.zeros(block.X.shape[1]))).all():
        reject_non_finite(block)


def _capacity(cache_size: float | str) -> int:
    """In bytes."""
    free = available_memory()
    free = free if math.isfinite(free) else UNKNOWN_MEMORY
    if isinstance(cache_size, str):
        return int(AUTO_SHARE * free)
    return int(min(float(cache_size) * MEGABYTE, LARGEST_SHARE * free))


def _gamma(gamma: float | str, rows: Rows) -> float:
    """As in `SVC`, but a row counts in the variance as often as its weight says."""
    if not isinstance(gamma, str):
        return gamma
    if gamma == "auto":
        return 1 / rows.n_features
    _, _, variance = rows.reduce(_moments, _pooled)
    if not 0 <= variance * rows.n_features < math.inf or 0 < variance < np.finfo(float).tiny:
        raise ValueError("gamma='scale' is beyond the range of float64 for this X. Scale it.")
    return 1 / (variance * rows.n_features) if variance else 1.0


def _moments(block: Block) -> tuple[float, float, float]:
    """The total weight, and the mean and the variance of all the entries."""
    weights, d = weights_of(block), block.X.shape[1]
    shares = weights / weights.sum()
    with np.errstate(invalid="ignore", over="ignore"):
        mean = float((shares * block.products(np.full(d, 1 / d))).sum())
        if not math.isfinite(mean):
            reject_non_finite(block)
        squares = block.squared_distances(np.full(d, mean))
        return float(weights.sum()), mean, float((shares * squares).sum()) / d


def _pooled(
    first: tuple[float, float, float], second: tuple[float, float, float]
) -> tuple[float, float, float]:
    weight, step = first[0] + second[0], second[1] - first[1]
    share = second[0] / weight
    variance = (1 - share) * (first[2] + share * step * step) + share * second[2]
    return weight, first[1] + share * step, variance


def _warn_if_flat(kernel: Kernel, sample: Block, gamma: float) -> None:
    points = kernel.prepare(sample)
    if points.terms.max() < FLAT and abs(points.features).max() > 0:
        warnings.warn(
            f"gamma={gamma:.3g} is so small for this X that float64 can hardly tell any kernel "
            "value from 1. Raise gamma, or use kernel='linear', which is its limit.",
            stacklevel=4,
        )
