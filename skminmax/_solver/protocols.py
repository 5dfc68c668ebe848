"""What the framework and the oracles need to know about a problem."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .data import Block, Frame, Rows
from .data.arrays import Array
from .domain import Domain

if TYPE_CHECKING:
    from .budget import Monitor

# Bounds that differ by at most this many times `Problem.rounding` have met, as far as float64 goes.
ROUNDING_SLACK = 64


@dataclass(frozen=True)
class Certificate:
    """Dual weights on some rows, given by id, from which the dual bound can be recomputed."""

    ids: Array
    weights: Array

    @classmethod
    def empty(cls) -> Certificate:
        return cls(np.zeros(0, dtype=np.int64), np.zeros(0))


class Problem(ABC):
    """A convex function to minimise, and the best proven bounds on the user's answer so far.

    Oracles work in the problem's own coordinates, in which data and domain have moderate size.
    They hand in points and dual weights, and only the problem turns those into bounds. So a
    bound never rests on how well an oracle did.

    Attributes
    ----------
    lower, upper : float
        Bounds on the answer, in the user's units, as computed in float64.
    rounding : float
        What rounding may have moved the two bounds by, in the same units.
    point : array or None
        The point that proves the primal bound, in the user's units.
    certificate : Certificate
        The weights that prove the dual bound.
    """

    def __init__(self) -> None:
        self.lower = 0.0
        self.upper = math.inf
        self.rounding = 0.0
        self.point: Array | None = None
        self.certificate = Certificate.empty()

    @property
    @abstractmethod
    def domain(self) -> Domain:
        """Where the search starts, and how far it can have to go. This may take a pass."""

    @property
    @abstractmethod
    def variation(self) -> float:
        """About how far the function at the domain's centre can be above its minimum."""

    @property
    @abstractmethod
    def data_scale(self) -> float:
        """The size of the data in the answer's units, to measure an answer of zero against."""

    @property
    @abstractmethod
    def passes(self) -> float:
        """Rows read so far, divided by their number."""

    @abstractmethod
    def evaluate(self, x: Array) -> None:
        """Read all the rows at `x`, and keep it if it improves the primal bound."""

    @abstractmethod
    def exact_model(self, monitor: Monitor) -> Model:
        """The model that the exact oracle minimises and refines."""

    def sampled_form(self) -> LinearForm | SmoothForm:
        """The functions as the stochastic oracle samples them."""
        raise ValueError("The stochastic oracle cannot solve this problem. Use oracle='exact'.")

    def concede(self) -> None:  # noqa: B027
        """The exact oracle can do no more. Bounds that have not met may still be at rounding."""

    @property
    def answer(self) -> float:
        """What `eps` is a fraction of."""
        return self.upper

    @property
    def is_zero(self) -> bool:
        """Whether the answer is zero, as far as float64 can tell."""
        return self.upper <= ROUNDING_SLACK * self.rounding

    def is_negligible(self, eps: float) -> bool:
        """Whether the answer may be zero, and is proven to be below `eps` times the data's size."""
        return self.lower <= self.rounding and self.upper <= eps * self.data_scale

    @property
    def at_rounding_level(self) -> bool:
        return abs(self.upper - self.lower) <= ROUNDING_SLACK * self.rounding

    def is_solved(self, eps: float) -> bool:
        """Whether more passes are not worth their while."""
        allowed = max(eps * self.answer - self.rounding, self.rounding)
        return self.upper - self.lower <= allowed < math.inf

    @property
    def gap(self) -> float:
        """The proven gap, rounding included, relative to the answer or else to the data."""
        # Bounds that have crossed are off by at least that much.
        width = abs(self.upper - self.lower) + self.rounding
        if width == 0 or math.isinf(width):
            return width
        scale = self.data_scale if self.is_zero else self.answer
        return width / scale if scale > 0 else 0.0 if self.is_zero else math.inf


@dataclass(frozen=True)
class Prox:
    """The term ``weight / 2 * |x - center|^2`` that an oracle call adds to the function.

    If the problem is constrained to its domain D, the call is held to ``anchor + fraction * D``.
    """

    center: Array
    weight: float
    anchor: Array
    fraction: float


class Model(ABC):
    """A stand-in for the function that is cheap to minimise, and is corrected pass by pass."""

    @abstractmethod
    def minimize(self, prox: Prox | None) -> Array:
        """Minimise the model, plus `prox` if given, and offer the dual weights to the problem.

        Returns early, with the best that it has, once the monitor says to stop.
        """

    @abstractmethod
    def refine(self, x: Array) -> bool:
        """Evaluate the problem at the last minimiser `x`, and correct the model there.

        Returns whether to minimise again: False if the model was right at `x`, or is good
        enough for the monitor's `eps`, or can get no better. It must return False in the end.
        """

    def finish(self) -> None:  # noqa: B027
        """Choose among minimisers that tie, once the problem is solved."""


class Certifier(ABC):
    """A problem that takes dual weights on linear functions."""

    @abstractmethod
    def certify(self, keys: Array, weights: Array, slope: Array, offset: float) -> None:
        """Keep these weights if they improve the dual bound.

        The weights are positive and sum to 1 in each group. The functions with these keys, so
        weighted, add up to ``slope @ x + offset``.
        """


@dataclass(frozen=True)
class LinearForm:
    """``curvature @ x**2 / 2`` plus, for each group, the largest of its linear functions.

    With p the row in `frame`, extended by a 1 if `basis` has a row more than p has entries, the
    row's function is ``factors[i] * p @ basis @ x + offsets[i]``, and its key is the row's id.
    If `two_sided`, its key is twice the id, and its negative counts too, with the next key.

    Attributes
    ----------
    basis : 2-D array, or None for the identity
    groups : array of 0 and 1, or None for one group
    curvature : float, or one per coordinate
    restarts : bool
        Whether the curvature is what makes the problem, so that the domain can shrink around
        each better point.
    homogeneous : bool
        Whether the functions scale with x, so that a point with a negative value is best taken
        at length 1. The domain is then the unit ball.
    scale : float or None
        What `eps` is a fraction of, in the units of the functions, if that is known beforehand.
        It spares the oracle a pass.
    rows : Rows or None
        Whose `rows_read` counts the rows that the oracle reads from `block`.
    """

    block: Block
    frame: Frame
    domain: Domain
    certifier: Certifier
    factors: Array
    offsets: Array
    groups: Array | None = None
    basis: Array | None = None
    two_sided: bool = False
    curvature: float | Array = 0.0
    restarts: bool = False
    homogeneous: bool = False
    scale: float | None = None
    rows: Rows | None = None


class SmoothForm(ABC):
    """The largest of `n_functions` smooth convex functions, evaluated on demand.

    Attributes
    ----------
    lipschitz, smoothness : float
        Bounds or estimates, in the domain's norm: Euclidean on a ball, 1-norm on the simplex.
    """

    n_functions: int
    domain: Domain
    lipschitz: float
    smoothness: float

    @abstractmethod
    def tangents(self, x: Array, positions: Array) -> tuple[Array, Array]:
        """The values and gradients at `x` of the functions at these positions."""

    @abstractmethod
    def certify_at(self, x: Array, positions: Array, weights: Array) -> None:
        """Keep these weights, which sum to 1, if their tangents at `x` improve the dual bound."""
