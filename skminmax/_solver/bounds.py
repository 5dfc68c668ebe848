"""What a run has proven, and the one stopping rule."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

import numpy as np

from .data.arrays import Array
from .tolerances import COARSEST_GAP, EPSILON, MET_SHARE, ROUNDING_SLACK, WITNESS_SLACK, ZERO_SHARE


class Status(Enum):
    SOLVED = "the gap is proven to be at most eps"
    ROUNDING = "the gap is at the level of float64 rounding"
    NEGLIGIBLE = "the answer is proven to be below eps times the scale of the data"
    ABSOLUTE = (
        "the gap is proven to be at most eps, but neither within eps of the value itself nor at "
        "the level of float64 rounding"
    )
    MAX_ITER = "max_iter was reached"
    MAX_TIME = "max_time was reached"
    CANCELLED = "a callback asked to stop"
    ILL_CONDITIONED = "float64 cannot close the gap on this input"
    UNBOUNDED = "the value still falls at the edge of the largest ball"
    STALLED = "the solver could make no more progress"

    @property
    def converged(self) -> bool:
        return self in (Status.SOLVED, Status.ROUNDING, Status.NEGLIGIBLE, Status.ABSOLUTE)


@dataclass(frozen=True)
class Objective:
    """What a problem knows of its answer beforehand, in the user's units.

    Attributes
    ----------
    data_scale : float
        The size of the data, against which an answer of zero is measured.
    data_rounding : float
        An answer below this is within the rounding of the data's own entries.
    maximizes : bool
        Whether points give lower bounds and certificates upper ones.
    floor : float
        A lower bound that needs no proof.
    reference : float or None
        What `eps` is a fraction of, if that is not the answer.
    needs_witness : bool
        Whether an answer of zero is a verdict, which only `DualBound.residual` can give.
    negligible : float
        The largest share of `data_scale` that the stochastic oracle may call negligible.
    """

    data_scale: float
    data_rounding: float = 0.0
    maximizes: bool = False
    floor: float = 0.0
    reference: float | None = None
    needs_witness: bool = False
    negligible: float = math.inf


@dataclass(frozen=True)
class Incumbent:
    """A point, and the value that it attains on all the rows, in the user's units.

    Attributes
    ----------
    value, rounding : float
        The value as computed, and what rounding may have moved it by.
    point, x : array
        The point as the user gets it, and in the problem's own coordinates.
    output_rounding : float
        What the value may lose besides, when the user evaluates `point` on the raw rows. It
        counts in the gap, but no search ends sooner for it.
    resolution : float
        How far from the optimum the nearest point that float64 can hold may be in value.
    data_scale : float
        What this pass saw of the data's size, if `Objective.data_scale` is from a sample.
    reference, noise : float
        The largest `Objective.reference` and evaluation noise that were seen up to this pass,
        where only evaluations show them. They hold for every point of the run.
    details : mapping
        Whatever else the pass found that the caller reports, such as the largest loss.
    """

    value: float
    rounding: float
    point: Array
    x: Array
    output_rounding: float = 0.0
    resolution: float = 0.0
    data_scale: float = 0.0
    reference: float = 0.0
    noise: float = 0.0
    details: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Certificate:
    """Dual weights on some rows, given by id, from which the dual bound can be recomputed."""

    ids: Array
    weights: Array

    @classmethod
    def empty(cls) -> Certificate:
        return cls(np.zeros(0, dtype=np.int64), np.zeros(0))


@dataclass(frozen=True)
class DualBound:
    """A certificate, and the bound that it proves, in the user's units.

    Attributes
    ----------
    value, rounding : float
        The bound as computed, and what rounding may have moved it by.
    residual : float
        For a witness that the answer is zero: by how many roundings its worst column misses 0.
        Each column is taken at its own scale, so that the verdict does not depend on units.
    resolution : float
        How far from the optimum the best certificate that float64 can hold may be in value.
    details : mapping
        The rest of the certificate, such as the multipliers of constraints.
    output_rounding : float
        What the bound may lose besides, when the user recomputes it. See `Incumbent`.
    """

    value: float
    rounding: float
    certificate: Certificate
    residual: float = math.inf
    resolution: float = 0.0
    details: Mapping[str, Any] = field(default_factory=dict)
    output_rounding: float = 0.0


class Bounds:
    """The best point and the best certificate of a run, and what they prove.

    Only problems make incumbents and dual bounds, from the data. So a bound never rests on how
    well a method did. Rounding counts against whichever it comes from.

    Parameters
    ----------
    eps : float
        The gap that is asked for.
    relative : bool
        Whether the gap must be within `eps` of the value too, if the objective has a `reference`.
    approximate : bool
        Whether to accept an answer that may be zero once it is below `eps` times the data's
        scale. The stochastic oracle could not take it to rounding level.
    """

    def __init__(
        self, objective: Objective, eps: float, relative: bool = False, approximate: bool = False
    ) -> None:
        self.objective, self.eps = objective, eps
        self._relative, self._approximate = relative, approximate
        self._sign = -1.0 if objective.maximizes else 1.0
        self.data_scale = objective.data_scale
        self._reference = self._noise = 0.0
        self.incumbent: Incumbent | None = None
        self.dual: DualBound | None = None
        self._leader: Incumbent | None = None  # the best point, but for its output rounding

    def offer(self, found: Incumbent | DualBound | None, allowance: float = 0.0) -> bool:
        """Keep `found` if it proves as much as the best so far, less `allowance`, and say so."""
        if isinstance(found, Incumbent):
            self.data_scale = max(self.data_scale, found.data_scale)
            self._reference = max(self._reference, found.reference)
            self._noise = max(self._noise, found.noise)
            best, leader = self.incumbent, self._leader
            if leader is None or self._before_output(found) <= self._before_output(leader):
                self._leader = found
            if best is None or self._worst_case(found) <= self._worst_case(best) + allowance:
                self.incumbent = found
                return True
        elif found is not None and self._improves_dual(found, allowance):
            self.dual = found
            return True
        return False

    @property
    def best(self) -> Incumbent:
        """The incumbent, of a run that is known to have one."""
        assert self.incumbent is not None
        return self.incumbent

    @property
    def certificate(self) -> Certificate:
        return Certificate.empty() if self.dual is None else self.dual.certificate

    @property
    def lower(self) -> float:
        proof = self.incumbent if self.objective.maximizes else self.dual
        return max(self.objective.floor, -math.inf if proof is None else proof.value)

    @property
    def upper(self) -> float:
        proof = self.dual if self.objective.maximizes else self.incumbent
        return math.inf if proof is None else proof.value

    @property
    def rounding(self) -> float:
        """What rounding may have moved the two bounds by."""
        proofs = self.incumbent, self.dual
        return self._noise + sum(proof.rounding for proof in proofs if proof is not None)

    @property
    def answer(self) -> float:
        """What `eps` is a fraction of: the size of the value attained, unless there is another."""
        if self.objective.reference is not None:
            return max(self.objective.reference, self._reference)
        return max(self.lower, -self.upper, 0.0) if self.objective.maximizes else abs(self.upper)

    @property
    def gap(self) -> float:
        """The proven gap, rounding included, relative to the answer or else to the data."""
        width = self._width
        if width == 0 or self._is_infinite:
            return 0.0
        scale = self._zero_scale if self.is_zero else self.answer
        if math.isinf(width) or scale == 0:
            return 0.0 if self.is_zero else math.inf
        return width / scale

    @property
    def is_positive(self) -> bool:
        """Whether the answer is proven to be above zero."""
        proof = self.incumbent if self.objective.maximizes else self.dual
        return proof is not None and proof.value > proof.rounding

    @property
    def is_zero(self) -> bool:
        """Whether the answer is zero: at rounding level, and tiny beside the data."""
        objective = self.objective
        if objective.needs_witness:
            return self._has_witness(ROUNDING_SLACK)
        if objective.reference is not None or self.incumbent is None:
            return False
        if objective.maximizes and self.answer > self.rounding:
            return False
        size = max(abs(self.lower), abs(self.upper))
        # A certificate that is hard to evaluate makes no answer zero.
        rounding = self.rounding if objective.maximizes else self._noise + self.incumbent.rounding
        level = ROUNDING_SLACK * rounding + self._resolution
        return size <= min(level, ZERO_SHARE * self._zero_scale)

    @property
    def at_rounding_level(self) -> bool:
        return abs(self.upper - self.lower) <= ROUNDING_SLACK * self.rounding + self._resolution

    def is_solved(self, eps: float) -> bool:
        """Whether a method may stop, with a gap of `eps` or with bounds that have met."""
        if self.incumbent is None:
            return False
        if self.objective.needs_witness and not self.is_positive:
            return self._has_witness(WITNESS_SLACK)
        if self.is_zero or self._is_within(eps):
            return True
        return self.upper - self.lower <= self.rounding and self.gap <= COARSEST_GAP

    def status(self, stalled: bool = False) -> Status | None:
        """Why the bounds end the run, if they do. They always do if the oracle has `stalled`."""
        if self.incumbent is None:
            return Status.STALLED if stalled else None
        if self.is_zero:
            is_clear = self.objective.needs_witness or self.gap <= max(COARSEST_GAP, self.eps)
            return Status.ROUNDING if is_clear else Status.ILL_CONDITIONED
        if self._is_within(self.eps):
            return Status.SOLVED
        # A solve is only sure to resolve the rounding of the data as a whole.
        blur = ROUNDING_SLACK * EPSILON * self.data_scale if stalled and not self._relative else 0.0
        have_met = self.at_rounding_level or abs(self.upper - self.lower) <= blur
        left, output = self._left_to_search
        is_blurred = stalled and left < ROUNDING_SLACK * output
        have_met |= is_blurred and left <= max(self.eps, MET_SHARE) * self.answer
        if have_met and self.gap <= max(COARSEST_GAP, self.eps):
            return Status.ROUNDING
        if self._approximate and self._is_negligible:
            return Status.NEGLIGIBLE
        if have_met and (stalled or self._approximate) or (is_blurred and self.gap > COARSEST_GAP):
            return Status.ILL_CONDITIONED
        if stalled:
            return Status.ABSOLUTE if self.gap <= self.eps else Status.STALLED
        return None

    @property
    def _width(self) -> float:
        # Bounds that have crossed are off by at least that much.
        return abs(self.upper - self.lower) + self.rounding + self._output_rounding

    @property
    def _output_rounding(self) -> float:
        proofs = self.incumbent, self.dual
        return sum(proof.output_rounding for proof in proofs if proof is not None)

    @property
    def _left_to_search(self) -> tuple[float, float]:
        """From the point of best value to the dual bound, and what the user's evaluation loses.

        No search wins that loss back. It may be why another point is the incumbent.
        """
        leader, dual = self._leader or self.best, self.dual
        bound = self.upper if self.objective.maximizes else self.lower
        output = leader.output_rounding + (0.0 if dual is None else dual.output_rounding)
        return abs(leader.value - bound), output

    @property
    def _zero_scale(self) -> float:
        return max(self.data_scale, self.objective.data_rounding / ZERO_SHARE)

    @property
    def _resolution(self) -> float:
        return sum(proof.resolution for proof in (self.incumbent, self.dual) if proof is not None)

    @property
    def _is_infinite(self) -> bool:
        """Whether the problem is proven to be unbounded or infeasible."""
        return self.lower == math.inf or self.upper == -math.inf

    @property
    def _is_negligible(self) -> bool:
        share = min(self.eps, self.objective.negligible)
        may_be_zero = self.lower <= self.rounding and self.objective.reference is None
        return may_be_zero and self.upper <= share * self.data_scale

    def _is_within(self, eps: float) -> bool:
        if self._relative and not self._is_infinite and self._width > eps * abs(self.upper):
            return False
        return self.gap <= eps

    def _has_witness(self, slack: float) -> bool:
        return self.dual is not None and self.dual.residual <= slack and not self.is_positive

    def _worst_case(self, incumbent: Incumbent) -> float:
        return self._before_output(incumbent) + incumbent.output_rounding

    def _before_output(self, incumbent: Incumbent) -> float:
        return self._sign * incumbent.value + incumbent.rounding

    def _improves_dual(self, new: DualBound, allowance: float) -> bool:
        old = self.dual
        if old is None:
            return self.objective.maximizes or new.value >= self.objective.floor
        if not self.is_positive and min(new.residual, old.residual) <= ROUNDING_SLACK:
            return new.residual < old.residual
        gain = self._sign * (new.value - old.value) if new.value != old.value else 0.0
        return gain + allowance >= new.rounding - old.rounding
