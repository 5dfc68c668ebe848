"""Temporary: what the problems that are not yet ported to `Bounds` still need."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .bounds import Bounds, Certificate, Incumbent, Status
from .budget import Budget
from .data import Block, Rows, find_frame
from .data.arrays import EPSILON, Array, combine, norm, scaled_columns, squared_norms
from .data.farthest import Farthest
from .data.frame import SAMPLE_ROWS
from .domain import Ball, Domain
from .protocols import Cuts, LinearForm, Model, Prox, SmoothForm
from .qp import Program, solve_program

ROUNDING_SLACK = 64
TIE_SHARE = 1e-7
HEAVY = 1e-9


class Monitor(Budget):
    problem: Any

    def proven(self) -> Status | None:
        return self.bounds.status()


class LegacyBounds(Bounds):
    def __init__(self, problem: Problem, settings: Any) -> None:
        self.problem, self.eps, self._stochastic = problem, settings.eps, settings.stochastic

    lower = property(lambda self: self.problem.lower)
    upper = property(lambda self: self.problem.upper)
    gap = property(lambda self: self.problem.gap)
    certificate = property(lambda self: self.problem.certificate)

    @property
    def incumbent(self) -> Any:
        p = self.problem
        return (
            None
            if p.point is None
            else Incumbent(0.0, 0.0, p.point, p.point, details={"problem": p})
        )

    def offer(self, *_: Any, **__: Any) -> bool:
        return False

    def status(self, stalled: bool = False) -> Status | None:
        problem = self.problem
        if problem.point is None:
            return None
        if stalled:
            problem.concede()
        if not problem.is_zero and problem.gap <= self.eps:
            return Status.SOLVED
        if problem.at_rounding_level:
            return Status.ROUNDING
        if self._stochastic and problem.is_negligible(self.eps):
            return Status.NEGLIGIBLE
        return Status.STALLED if stalled else None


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

    first_incumbent = None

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


class Certifier(ABC):
    """A problem that takes dual weights on linear functions."""

    @abstractmethod
    def certify(self, keys: Array, weights: Array, slope: Array, offset: float) -> None:
        """Keep these weights if they improve the dual bound.

        The weights are positive and sum to 1 in each group. The functions with these keys, so
        weighted, add up to ``slope @ x + offset``.
        """


class Polyhedral(Problem, Certifier):
    """``curvature @ x**2 / 2`` plus, for each group, the largest of its linear functions.

    Attributes
    ----------
    n_groups : int
        0, 1 or 2. A cut in group -1 is the constraint that its value be at most 0.
    n_functions : int
        About how many linear functions there are.
    curvature : float, or one per coordinate
        It may be 0, if any set of cuts that holds the first ones is bounded below.
    brakes : tuple of float
        Curvatures, relative to the function's own scale, that hold back the first few steps where
        `curvature` is 0. The minimiser of a few cuts lies far off, and takes many pivots to find.
    held : array
        The sorted keys of the cuts that the model has already. `scan` need not build those.
    """

    n_groups: int = 1
    n_functions: int
    curvature: float | Array = 1.0
    brakes: tuple[float, ...] = ()
    held: Array = np.zeros(0, dtype=np.int64)

    @property
    def batch(self) -> int:
        """How many cuts cost less to solve on than to find."""
        return min(self.n_functions // 100, 1024)

    @abstractmethod
    def first_cuts(self, count: int) -> Cuts:
        """About `count` cuts to start from, with one in each group at least."""

    @abstractmethod
    def scan(self, x: Array, count: int) -> Cuts:
        """Do what `evaluate` does, and return about `count` cuts, the highest at `x` included."""

    def evaluate(self, x: Array) -> None:
        self.scan(x, 1)

    def is_new(self, keys: Array) -> Array:
        """Which of these keys are not `held`."""
        return self.held.searchsorted(keys) == self.held.searchsorted(keys, "right")

    def certify_cuts(self, support: Cuts, weights: Array) -> None:
        """`certify`, for an oracle that has the cuts at hand. Some may have no weight."""
        slope, offset = combine(weights, support.slopes), float((weights * support.offsets).sum())
        self.certify(support.keys[weights > 0], weights[weights > 0], slope, offset)


# A coordinate without curvature borrows some, around the last point, until that point stays put.
# The first loan is this fraction of the function's own scale, and each next one is smaller.
BORROWED_CURVATURE = (1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 1e-14)
FINISHING_ROUNDS = 2  # passes spent past eps, if the active rows seem to be all but found


class WorkingSet(Model):
    """Minimises over some cuts, reads the data for the worst ones there, and takes them in.

    Attributes
    ----------
    cuts : Cuts
    weights : array
        The dual weight of each cut in the last solve.
    """

    def __init__(self, problem: Polyhedral, monitor: Monitor) -> None:
        self.problem = problem
        self.monitor = monitor
        self.weights = np.zeros(0)
        self.cuts = problem.first_cuts(self._batch())
        self.weights = np.zeros(len(self.cuts))
        self._point: Array | None = None
        self._exact = True
        self._accuracy = 0.1
        self._spare = 1.0
        self._finishing_rounds = FINISHING_ROUNDS
        self._brakes = list(problem.brakes)

    def minimize(self, prox: Prox | None) -> Array:
        self._point = x = self.solve(prox)
        used = self.weights > 0
        used |= 4 * np.count_nonzero(used) > 3 * len(used)  # then a copy is not worth its while
        support, weights = self.cuts.select(used), self.weights[used]
        for group in range(self.problem.n_groups):
            members = support.groups == group
            weights[members] /= weights[members].sum()
        self.problem.certify_cuts(support, weights)
        return x

    def refine(self, x: Array) -> bool:
        self.problem.held = np.sort(self.cuts.keys)
        found = self.problem.scan(x, self._batch())
        if self.problem.is_solved(0.0):
            return False
        found = found.select(self.problem.is_new(found.keys))
        values = self.cuts.values(x)
        levels = self._levels(values)
        violated = _count_violated(found, x, levels)
        if self._brakes:
            at_vertex = np.count_nonzero(self.weights) > len(x)
            self._brakes = self._brakes[1:] if violated and not at_vertex else []
            self._take(found, levels[self.cuts.groups] - values)
            return True
        if self.problem.is_solved(self.monitor.eps):
            self._finishing_rounds -= 1
            few = violated <= 4 + np.count_nonzero(self.weights) // 8
            if self.problem.is_zero or self._finishing_rounds < 0 or not (few and self._exact):
                return False
        if not violated:
            finest = self._accuracy == 0
            target = self.monitor.eps / 4
            self._accuracy = target if self._accuracy > target else 0.0
            return not (self._exact or finest)
        self._take(found, levels[self.cuts.groups] - values)
        if 50 * violated < len(self.cuts) or len(self.cuts) == self.problem.n_functions:
            self._accuracy = min(self._accuracy, self.monitor.eps / 4)
        return True

    def solve(self, prox: Prox | None) -> Array:
        """Minimise over the cuts, plus `prox`, and leave the dual weights in `weights`."""
        curvature = self.problem.curvature
        if prox is not None:
            curvature, self._brakes = curvature + prox.weight, []
            return self._solve_around(prox.center * (prox.weight / curvature), curvature)
        if isinstance(curvature, float) and curvature > 0:
            return self._solve_around(None, curvature)
        domain = self.problem.domain
        x = domain.center if self._point is None else self._point
        if domain.radius == 0:
            return self._solve_around(x, 1 / EPSILON)
        steepness = self.problem.variation / domain.radius
        for fraction in self._brakes[:1] or BORROWED_CURVATURE:
            loan = np.maximum(fraction * steepness / domain.radius - curvature, 0.0)
            last, x = x, self._solve_around(x * (loan / (curvature + loan)), curvature + loan)
            if norm(loan * (x - last)) <= 4 * EPSILON * steepness or self.monitor.interrupted():
                break
        return x

    def _solve_around(self, center: Array | None, curvature: float | Array) -> Array:
        """Minimise the cuts plus ``curvature @ (x - center)**2 / 2``."""
        cuts = self.cuts
        offsets = cuts.offsets if center is None else cuts.values(center)
        least = float(np.min(curvature))
        if least > 1:
            # Only differences within a group count, and the rest would drown the slopes.
            offsets = offsets - self._levels(offsets)[cuts.groups]
        stretch = np.sqrt(least / curvature)
        slopes = scaled_columns(cuts.slopes, stretch) if np.ndim(stretch) else cuts.slopes
        program = Program(slopes, offsets * least, cuts.groups, np.ones(self.problem.n_groups))
        solution = solve_program(program, self.weights, self.monitor.interrupted, self._accuracy)
        self.weights, self._exact = solution.weights, solution.exact
        step = solution.point * (stretch / least)
        return step if center is None else center + step

    def _levels(self, values: Array) -> Array:
        """The largest value in each group, and then 0 for the plain constraints."""
        levels = np.zeros(self.problem.n_groups + 1)
        for group in range(self.problem.n_groups):
            levels[group] = values[self.cuts.groups == group].max()
        return levels

    def _batch(self) -> int:
        """How many cuts to ask a pass for."""
        support = int(np.count_nonzero(self.weights))
        if 10 * support > 9 * len(self.weights):
            # Nearly every cut is active, so the support is probably far larger.
            support = max(support, min(16 * support, 2 * self.cuts.slopes.shape[1]))
        return max(128, self.problem.batch, support)

    def _take(self, found: Cuts, slack: Array) -> None:
        """Add cuts, and let the slackest go. The room for those grows, so none cycles forever."""
        self._spare *= 1.05
        room = int(self._spare * self._batch())
        keep = (self.weights > 0) | (self.cuts.keys < 0)
        idle = np.flatnonzero(~keep)
        if len(idle) > room:
            idle = idle[np.argpartition(slack[idle], room)[:room]]
        keep[idle] = True
        self.cuts = self.cuts.join(found, keep)
        self.weights = np.concatenate([self.weights[keep], np.zeros(len(found))])


def _count_violated(cuts: Cuts, x: Array, levels: Array) -> int:
    """How many cuts lie above their group's level by more than rounding."""
    excess = cuts.values(x) - levels[cuts.groups]
    suspects = excess > 0
    if not suspects.any():
        return 0
    # Most excesses are far above any rounding, and need no look at the size of each term.
    sizes = np.sqrt(squared_norms(cuts.slopes)) * norm(x) + np.abs(cuts.offsets)
    clear = excess > np.maximum(2 * EPSILON * sizes, 1e-150)
    suspects &= ~clear
    cuts = cuts.select(suspects)
    noise = 2 * EPSILON * (abs(cuts.slopes) @ np.abs(x) + np.abs(cuts.offsets))
    return int(np.count_nonzero(clear) + np.count_nonzero(excess[suspects] > noise))


def tie_allowance(problem: Problem, roundings: float = 4.0) -> float:
    """How much worse than the best point another may be, and still take its place.

    Giant coefficients make the rounding as large as the answer, which excuses no other point.
    """
    if problem.point is None:
        return 0.0
    cap = TIE_SHARE * problem.answer + 16 * EPSILON * problem.data_scale
    return min(roundings * problem.rounding, cap)


class EnclosingBall(Polyhedral):
    """Minimise ``max_i |x - p_i|^2 / 2``, which is ``|x|^2 / 2 + max_i (|p_i|^2 / 2 - p_i @ x)``.

    The answer is the radius, and `point` is the centre. The farthest row from any centre gives
    an upper bound. The weighted standard deviation of any rows gives a lower bound.
    """

    def __init__(self, rows: Rows) -> None:
        super().__init__()
        self.rows = rows
        self.n_functions = rows.n_rows
        self._sample = rows.sample(SAMPLE_ROWS)
        self.frame = find_frame(rows, self._sample)
        self._domain: Ball | None = None
        self._search = Farthest(rows, self.frame.unit)
        self._magnitude = 0.0
        # The errors of a sum of squares need not cancel, so they grow with the number of terms.
        sample = self._sample
        self._terms = np.diff(sample.matrix().indptr).max() if sample.sparse else rows.n_features

    @property
    def domain(self) -> Ball:
        # The best centre is a mean of rows, so it lies in every ball that holds them all.
        if self._domain is None:
            center = self._sample.combine(
                np.full(len(self._sample), self.frame.unit / len(self._sample)), self.frame.shift
            )
            self._domain = Ball(center, self._farthest(center, 1)[0] * self.frame.unit)
        return self._domain

    @property
    def variation(self) -> float:
        return self.domain.radius**2 / 2

    @property
    def data_scale(self) -> float:
        return self.upper

    @property
    def passes(self) -> float:
        return self.rows.passes

    @property
    def is_zero(self) -> bool:
        return self.upper == 0

    @property
    def at_rounding_level(self) -> bool:
        # Far from the origin, the best centre may lie between two floats.
        spacing = 0.0 if self.point is None else EPSILON * norm(self.point)
        return self.upper - self.lower <= ROUNDING_SLACK * self.rounding + spacing

    @property
    def batch(self) -> int:
        return min(self.n_functions // 50, 512, 48 * self.rows.n_features)

    def first_cuts(self, count: int) -> Cuts:
        if len(self._sample) == self.rows.n_rows:
            return self._cuts(self._sample)
        return self.scan(np.zeros(self.rows.n_features), count)

    def scan(self, x: Array, count: int) -> Cuts:
        block = self._farthest(x, count)[1]
        return self._cuts(block.select(np.flatnonzero(self.is_new(block.ids))))

    def certify(self, keys: Array, weights: Array, slope: Array, offset: float) -> None:
        deviation = math.sqrt(max(2 * offset - slope @ slope, 0.0))
        if deviation / self.frame.unit >= self.lower:
            self.lower = deviation / self.frame.unit
            self.certificate = Certificate(keys, weights)
            self._magnitude = 2 * offset / deviation / self.frame.unit if deviation else 0.0
            self._update_rounding()

    def exact_model(self, monitor: Monitor) -> WorkingSet:
        return WorkingSet(self, monitor)

    def sampled_form(self) -> LinearForm:
        block, domain = self.rows.random_access(), self.domain
        offsets = block.squared_distances(self.frame.shift, self.frame.unit) / 2
        self.rows.rows_read += len(block)
        factors = np.full(len(block), -1.0)
        return LinearForm(
            block,
            self.frame,
            domain,
            self,
            factors,
            offsets,
            curvature=1.0,
            restarts=True,
            rows=self.rows,
        )

    def _farthest(self, x: Array, count: int) -> tuple[float, Block]:
        center = self.frame.shift + x / self.frame.unit
        square, block = self._search.find(center, count)
        radius = math.sqrt(square) / self.frame.unit
        if radius < self.upper or self.point is None:
            self.upper, self.point = radius, center
            self._update_rounding()
        return radius, block

    def _cuts(self, block: Block) -> Cuts:
        slopes = block.matrix(self.frame.shift, -self.frame.unit)
        return Cuts.in_one_group(block.ids, slopes, squared_norms(slopes) / 2)

    def _update_rounding(self) -> None:
        size = self._magnitude + (0 if self.point is None else self.upper)
        self.rounding = (4 + self._terms / 8) * EPSILON * size
