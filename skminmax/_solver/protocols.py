"""Where problems and oracles meet: what a problem states, and the structures that it can have."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

from .bounds import Bounds, Certificate, DualBound, Incumbent, Objective
from .constraints import Constraints, Halfspaces
from .cuts import NO_KEYS, Combination, Cuts, Support
from .data import Block, Frame, Rows
from .data.arrays import Array, Matrix
from .data.band import Tangent, list_weights
from .data.exact_weights import ExactWeights
from .data.kernel_matrix import KernelMatrix
from .data.rounded import Rounding
from .data.squared_hinge import SquaredHinge, Sums
from .data.terms import Terms
from .domain import Ball, Domain
from .tangents import Batch, Bundle, MeanTangent, Scales, Tangents

FEWEST_CUTS = 128  # to ask a pass for, since a solve on so few costs less than any pass
# The length of an intercept's column, in sizes of the scores. At this it is all but free.
INTERCEPT_SCALING = 2.0**10


class Problem(ABC):
    """A convex function to minimise. It is mathematics only, and does not change during a run.

    Oracles work in the problem's own coordinates, in which data and domain have moderate size.
    They hand in points and dual weights, and only the problem turns those into bounds.
    """

    rows: Rows  # the data, if there are any

    @property
    @abstractmethod
    def objective(self) -> Objective:
        """What is known of the answer beforehand."""

    @property
    @abstractmethod
    def domain(self) -> Domain:
        """Where the search starts, and how far it can have to go. This may take a pass."""

    @property
    def variation(self) -> float:
        """About how far the function at the domain's centre can be above its minimum.

        The default suits a curvature of 1.
        """
        return self.domain.radius**2 / 2

    @property
    def passes(self) -> float:
        """Rows read so far, divided by their number."""
        return self.rows.passes

    @abstractmethod
    def evaluate(self, x: Array) -> Incumbent:
        """Read all the rows at `x`."""

    @property
    def first_incumbent(self) -> Incumbent | None:
        """The point that was evaluated to find the domain, if one was."""
        return None

    @property
    def first_dual(self) -> DualBound | None:
        """A bound that is known from the start, for a run that is stopped at once."""
        return None

    def coordinates(self, point: Array) -> Array | None:
        """The x of a point in the user's units, for a warm start, or None if it cannot serve."""
        return None

    def diagnose(self, bounds: Bounds) -> str:
        """What in the input keeps these bounds apart, and what to do about it, if that is known."""
        return ""

    def sampled_form(self) -> LinearForm | SmoothForm:
        """The functions as the stochastic oracle samples them."""
        raise ValueError("The stochastic oracle cannot solve this problem. Use oracle='exact'.")


class Certifier(ABC):
    """A problem that takes dual weights on linear functions."""

    @abstractmethod
    def certify(self, combination: Combination, incumbent: Incumbent | None) -> DualBound | None:
        """The bound that these weights prove. `incumbent` may limit where the minimiser can be."""


class Polyhedral(Problem, Certifier):
    """``curvature @ x**2 / 2`` plus, for each group, the largest of its linear functions.

    Attributes
    ----------
    n_groups : int
        A cut in group -1 is the constraint that its value be at most 0.
    n_functions : int
        About how many linear functions there are.
    curvature : float, or one per coordinate
        It may be 0, if any set of cuts that holds the first ones is bounded below.
    """

    n_groups: int = 1
    n_functions: int
    curvature: float | Array = 1.0

    @property
    def batch(self) -> int:
        """How many cuts cost less to solve on than to find."""
        return max(FEWEST_CUTS, min(self.n_functions // 100, 1024))

    def first_cuts(self) -> tuple[Incumbent | None, Cuts]:
        """Cuts to start from, with one in each group at least, and the point that gave them."""
        return self.separate(self.domain.center, self.batch)

    def even_cuts(self, count: int) -> Cuts | None:
        """The cuts of about so many rows from all over the data, if those help a working set."""
        return None

    @abstractmethod
    def separate(
        self, x: Array, count: int, held: Array = NO_KEYS, support: Support | None = None
    ) -> tuple[Incumbent, Cuts]:
        """`evaluate`, and about `count` cuts, the highest at `x` included.

        The cuts whose keys are in the sorted `held` may be left out. `support` is that of the
        solve that gave `x`.
        """

    def evaluate(self, x: Array) -> Incumbent:
        return self.separate(x, 1)[0]

    def certify_cuts(self, support: Support, incumbent: Incumbent | None) -> DualBound | None:
        """`certify`, for an oracle that has the cuts at hand."""
        return self.certify(support.combination(), incumbent)

    def keyed(self, certificate: Certificate) -> Certificate:
        """The weights of a certificate by the keys of their cuts, for a warm start."""
        return certificate


class Tied(Polyhedral):
    """A problem in one group, with dense cuts, whose minimiser need not be unique.

    Attributes
    ----------
    metric : 2-D array or None
        Of all minimisers, the one of least ``|metric @ x|`` is wanted. None if there is only one.
    """

    metric: Array | None = None

    def regularized(self, bounds: Bounds) -> Iterator[Tied]:
        """Versions with more curvature, for when rounding spoils the minimiser as a point.

        They have the same cuts, and their incumbents and dual bounds are this problem's.
        """
        yield from ()


class LinearProgram(Polyhedral):
    """A problem in one group, without curvature, that may fall without end. Its domain is a guess.

    The details of its dual bounds hold their "combination".

    Attributes
    ----------
    equalities : Cuts or None
        Cuts that must be 0, whose weights may be negative. `first_cuts` has them in both signs.
    """

    equalities: Cuts | None = None

    @property
    @abstractmethod
    def least_value(self) -> float:
        """A value below the minimum, if that is finite."""

    @abstractmethod
    def verdict(self) -> tuple[Incumbent, DualBound | None] | None:
        """The final bounds, if they are plain without a search."""

    @abstractmethod
    def all_cuts(self) -> Cuts:
        """All the functions."""

    @abstractmethod
    def ray(self, step: Array, incumbent: Incumbent) -> Incumbent | None:
        """An incumbent of infinite value, if every function falls along `step`."""


class Bilinear(Problem):
    """``max(A @ x)`` over the simplex, for a matrix whose entries span about 1.

    Bounds on that which are `resolution` apart have met, as far as float64 goes.
    """

    shape: tuple[int, int]
    resolution: float

    @abstractmethod
    def row_payoffs(self, x: Array) -> tuple[Incumbent, Array]:
        """`evaluate` for a probability vector, and ``A @ x``."""

    @abstractmethod
    def column_payoffs(self, weights: Array) -> tuple[DualBound, Array]:
        """The bound that a probability vector on the rows proves, and ``weights @ A``."""

    @abstractmethod
    def submatrix(self, rows: Array, columns: Array) -> Matrix:
        """These entries and below them a row of ones, as a new matrix in C order or CSR."""


class Separation(Polyhedral):
    """A widest margin: cuts without offsets, and a curvature of 1, or of 0 on intercepts.

    Only the direction of x counts, and `Incumbent.x` has the length that minimises the function.
    """


class Capped(Problem):
    """``curvature @ x**2 / 2 + sum_j cap_j * max(0, g_j(x))``, plus the threshold if there is one.

    That is a maximum over dual weights between 0 and their caps. With a threshold, which is the
    last entry of x, they sum to 1, and the function is the mean of the highest terms (CVaR).

    Attributes
    ----------
    terms : Terms
        The g_j and their caps.
    sample : Block
        A few hundred of `rows`.
    curvature : array
        One entry for each of x. It may be 0.
    start : array
        A rough guess of x. Its threshold is arbitrary.
    halfspaces : Halfspaces or None
        Constraints on x without its threshold, which `start` meets.
    metric : array or None
        As in `Tied`, for x without its threshold.
    """

    terms: Terms
    sample: Block
    curvature: Array
    start: Array
    halfspaces: Halfspaces | None = None
    metric: Array | None = None

    @property
    def domain(self) -> Domain:
        """The whole space. The method takes its scales from `sample`."""
        return Ball(self.start, math.inf)

    @property
    def variation(self) -> float:
        return math.inf

    def is_feasible(self, x: Array) -> bool:
        """Whether x meets `halfspaces`, up to rounding."""
        return True

    def largest_weight(self, incumbent: Incumbent) -> float:
        """A limit that no optimal dual weight reaches. It stands in for caps that are far above."""
        return math.inf

    @abstractmethod
    def incumbent(self, x: Array, value: float, exposure: float) -> Incumbent:
        """The point x, at which a pass found this value of the function. See `band.Smoothed`."""

    @abstractmethod
    def certify(self, tangent: Tangent, incumbent: Incumbent | None) -> DualBound | None:
        """The bound that some dual weights prove. `list_certificate` can list them later."""

    def settle(self, incumbent: Incumbent) -> Incumbent:
        """The last point, with all that the user gets of it worked out exactly."""
        return self.evaluate(incumbent.x)

    def list_certificate(self, dual: DualBound | None) -> Certificate:
        """The weights of a bound by row. They may be on most rows, so no pass before sends them."""
        if dual is None:
            return Certificate.empty()
        if "weights" not in dual.details:
            return dual.certificate
        return self.certificate_of(*list_weights(self.rows, self.terms, dual.details["weights"]))

    def certificate_of(self, keys: Array, weights: Array) -> Certificate:
        """These dual weights on terms, as the user gets them."""
        return Certificate(keys, weights)


class PenalizedHinges(Problem):
    """``cost * (loss(x) + ridge * |coef|^2 / 2)``, where the loss is a sum of squared hinges.

    Attributes
    ----------
    column_norms : array
        As in `SquaredHinge.column_norms`.
    total_weight : float
        That of all the rows in the loss.
    """

    loss: SquaredHinge
    cost: float
    ridge: float
    column_norms: Array
    total_weight: float

    @abstractmethod
    def incumbent(self, sums: Sums) -> Incumbent:
        """The point of this pass, or a better multiple of it."""

    @abstractmethod
    def dual_bound(self, loss: SquaredHinge, sums: Sums) -> DualBound | None:
        """The bound from the derivatives of the terms of `loss`, which may have other origins."""

    @abstractmethod
    def long_columns(self, sums: Sums, incumbent: Incumbent) -> Array:
        """A mask of the features in which the rounding of those weights would spoil their bound."""

    @abstractmethod
    def exact_bound(self, weights: ExactWeights, incumbent: Incumbent) -> DualBound | None:
        """The bound from weights that have more digits."""

    def evaluate(self, x: Array) -> Incumbent:
        return self.incumbent(self.loss.at(x))


class Smooth(Problem):
    """The largest of `n_functions` smooth convex functions, which are evaluated in batches.

    Attributes
    ----------
    unit : float
        The functions are the user's objective times this.
    ball, constraints : Ball or None, and Constraints or None
        What x is held to. The point of `first_cuts` is within both.
    """

    n_functions: int
    unit: float = 1.0
    ball: Ball | None = None
    constraints: Constraints | None = None

    @property
    def batch(self) -> int:
        """How many functions cost less to solve on than to find."""
        return max(FEWEST_CUTS, min(self.n_functions // 100, 1024))

    @abstractmethod
    def first_cuts(self) -> tuple[Incumbent, Batch]:
        """The first point, and functions that are high there."""

    @abstractmethod
    def separate(self, x: Array, count: int) -> tuple[Incumbent, Batch]:
        """`evaluate`, and about `count` functions, the highest at `x` included."""

    @abstractmethod
    def batch_at(self, positions: Array) -> Batch:
        """The functions at these positions, for an oracle that samples them."""

    @abstractmethod
    def tangents(self, x: Array, batch: Batch) -> Tangents:
        """The values and gradients of these functions."""

    @abstractmethod
    def certify(self, mean: MeanTangent, incumbent: Incumbent) -> DualBound:
        """The bound that a mean of tangents proves. See `Certifier`."""

    @abstractmethod
    def scales(self, incumbent: Incumbent) -> Scales:
        """The sizes that steer a search near this point."""

    def evaluate(self, x: Array) -> Incumbent:
        return self.separate(x, 1)[0]

    @property
    def first_incumbent(self) -> Incumbent:
        return self.first_cuts()[0]

    @property
    def first_dual(self) -> DualBound:
        first, batch = self.first_cuts()
        return self.certify(self.tangents(first.x, batch).highest(batch.keys), first)

    def hessian(self, x: Array, batch: Batch, weights: Array) -> Array | None:
        """That of the weighted functions, if known, as a block that repeats along the diagonal."""
        return None

    def bundle(self, x: Array, batch: Batch, chosen: Array, incumbent: Incumbent) -> Bundle | None:
        """The batch's tangents at `x`, and more of the `chosen` functions from around it."""
        return None

    def regularized(self, bounds: Bounds) -> Iterator[Smooth]:
        """As in `Tied`."""
        yield from ()

    def ties(self, bounds: Bounds, batch: Batch, weighted: Array) -> tuple[Array, Array] | None:
        """If minimisers may tie: a metric as in `Tied`, and rows whose products they all share.

        `weighted` is a mask of the functions that have dual weight.
        """
        return None


@dataclass(frozen=True)
class Expansion:
    """A point of the feature space, ``coefficients @ features``, and its products with the rows.

    `errors` is what rounding may have moved each of those `scores` by.
    """

    coefficients: Array
    scores: Array
    errors: Array


class Kernelized(Problem):
    """A problem in a kernel's feature space, stated by its dual, which has a weight for each row.

    With x the weights times `signs`, the dual maximises ``offsets @ weights - x @ K @ x / 2``
    over weights from 0 to `caps`. Their sum is fixed in each group from 0 on, of which there are at
    most two, each of one sign. The problem's coordinates are x, which is not Euclidean, so there
    is no ball to search.

    Attributes
    ----------
    ridge : array or None
        What is added to the diagonal of K.
    has_intercept : bool
        Whether x sums to 0. All rows are then in group -1.
    is_centered : bool
        Whether the answer is the same wherever the feature space has its origin.
    """

    matrix: KernelMatrix
    signs: Array
    offsets: Array
    groups: Array
    caps: Array | None = None
    ridge: Array | None = None
    has_intercept: bool = False
    is_centered: bool = True

    @property
    def domain(self) -> Domain:
        raise ValueError("r must be 'auto' with a kernel, whose problem is solved in one call.")

    @property
    def variation(self) -> float:
        return self.objective.data_scale

    @property
    def passes(self) -> float:
        return self.matrix.rows.passes

    @property
    def first_incumbent(self) -> Incumbent:
        """A model of a few rows, whose pass is short."""
        return self.evaluate(self.signs * self.first_weights(None))

    @abstractmethod
    def first_weights(self, hint: Certificate | None) -> Array:
        """Feasible weights to start from, near those of an earlier run if there was one."""

    @abstractmethod
    def bounds_at(self, expansion: Expansion) -> tuple[Incumbent, DualBound]:
        """What feasible weights prove, as a model and as a certificate."""

    def evaluate(self, x: Array) -> Incumbent:
        matrix, used = self.matrix, x.nonzero()[0]
        errors = matrix.kernel.noise * (matrix.lengths * abs(x)).sum() * matrix.lengths
        return self.bounds_at(Expansion(x, matrix.products(used, x[used]), errors))[0]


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
        """Minimise the model, plus `prox` if given, and offer the dual bound that results.

        Returns early, with the best that it has, once the budget is spent.
        """

    @abstractmethod
    def refine(self, x: Array) -> bool:
        """Evaluate the problem at the last minimiser `x`, and correct the model there.

        Returns whether to minimise again: False if the model was right at `x`, or is good
        enough for `eps`, or can get no better. It must return False in the end.
        """

    def finish(self) -> None:  # noqa: B027
        """Choose among minimisers that tie, once the problem is solved."""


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
    rounded : Rounding or None
        The rows in `frame`, rounded, if the problem made those in a pass of its own.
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
    rounded: Rounding | None = None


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
    def certify_at(
        self, x: Array, positions: Array, weights: Array, incumbent: Incumbent | None
    ) -> DualBound | None:
        """The bound that the tangents at `x` prove under these weights, which sum to 1."""
