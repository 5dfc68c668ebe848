"""Matrix games: the least, over a simplex or a ball, of the largest entry of ``A @ x``."""

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from ..bounds import Bounds, Certificate, DualBound, Incumbent, Objective
from ..cuts import NO_KEYS, Combination, Cuts, Support
from ..data import Block, Frame, MemoryRows, Rows, find_frame, find_worst
from ..data.arrays import CACHED_ENTRIES, Array, Matrix, norm, unit_for
from ..data.blas import times
from ..data.frame import SAMPLE_ROWS, reject_non_finite
from ..data.memory import require_memory
from ..data.polling import poll
from ..data.rounded import CODES_PER_ENTRY, Rounding, round_rows
from ..data.sparsity import is_sparse
from ..domain import Ball, Simplex
from ..protocols import Bilinear, Certifier, LinearForm, Polyhedral, Problem
from ..tolerances import EPSILON, ROUNDING_SLACK, SQUARABLE

SAMPLE_ENTRIES = 2**12


class Game(Problem, Certifier):
    """What both games share. The answer is the value, and `eps` a fraction of `payoff_range`.

    A point is the column player's strategy, and a certificate the row player's.

    With `rounds`, the pass that checks the dense payoffs also rounds them to one byte each. The
    stochastic oracle follows that copy, and its proven errors spare a bound's pass most rows.
    """

    frame: Frame
    _first_mixture: Combination
    _rounded: Rounding | None = None  # in the frame of `sampled_form`
    _rounding: float  # what the sums of one bound usually lose

    def __init__(self, rows: Rows, payoff_range: float) -> None:
        if not math.isfinite(payoff_range):
            raise ValueError("The range of the payoffs overflows float64. Scale them down.")
        self.rows, self.payoff_range = rows, payoff_range

    @property
    def objective(self) -> Objective:
        return Objective(self.payoff_range, floor=-math.inf, reference=self.payoff_range)

    @property
    def first_dual(self) -> DualBound | None:
        """What the even mixture of a sample of the rows proves."""
        return self.certify(self._first_mixture, None)

    def _incumbent(self, value: float, strategy: Array, x: Array) -> Incumbent:
        rounding = self._sum_rounding(int(np.count_nonzero(strategy)))
        return Incumbent(value, self._rounding, strategy, x, output_rounding=rounding)

    def _dual_bound(self, value: float, ids: Array, weights: Array) -> DualBound:
        certificate, rounding = Certificate(ids, weights), self._sum_rounding(len(ids))
        return DualBound(value, self._rounding, certificate, output_rounding=rounding)

    def _sum_rounding(self, terms: int) -> float:
        """The most that a sum can lose: equal terms all round the same way."""
        return EPSILON * terms * self.payoff_range

    def _even_mixture(self, block: Block) -> Combination:
        weights = np.full(len(block), 1 / len(block))
        slope = block.combine(weights, self.frame.shift) * self.frame.unit
        return Combination(block.ids, weights, slope, 0.0)

    def _highest(self, x: Array, count: int) -> tuple[float, Block]:
        """The largest payoff against `x`, in the frame, and about `count` of the best replies."""
        rows = self.rows
        if self._rounded is not None and count == 1:
            contenders = self._rounded.rows.contenders(x)
            rows.count_reads(rows.n_rows // CODES_PER_ENTRY + len(contenders))
            rows = MemoryRows(rows.random_access().select(contenders))
        worst = find_worst(rows, partial(_payoffs, x * self.frame.unit, self.frame.shift), count)
        return float(worst.values.max()), worst.block


class SimplexGame(Game, Bilinear):
    """Both players mix. Each one's strategy bounds the value, by the other's best reply.

    The frame subtracts one typical payoff from all, which changes neither strategy.
    """

    def __init__(self, rows: Rows, rounds: bool = False) -> None:
        rounded = round_rows(rows.read(rows.random_access())) if rounds else None
        least, most = (rounded.least, rounded.most) if rounded else rows.reduce(_extremes, _widest)
        super().__init__(rows, most - least)
        self.shape = rows.n_rows, rows.n_features
        sample = rows.sample(max(1, min(SAMPLE_ROWS, SAMPLE_ENTRIES // rows.n_features)))
        # Sparse rows can shift only if they store every entry, which they do if none is zero.
        if sample.sparse and least <= 0 <= most:
            self._level = self._middle = 0.0
        else:
            entries = sample.matrix().data if sample.sparse else sample.matrix().ravel()
            self._level = float(np.partition(entries, len(entries) // 2)[len(entries) // 2])
            self._middle = least + self.payoff_range / 2
        self.frame = Frame(np.full(rows.n_features, self._level), unit_for(self.payoff_range))
        noise = (2 + math.sqrt(min(self.shape))) * EPSILON  # of two sums, relative to the range
        self._rounding = (noise * self.payoff_range + EPSILON * abs(self._level)) / 2
        self._rounding *= self.payoff_range > 0
        self.resolution = ROUNDING_SLACK / 2 * noise * self.variation
        self._first_mixture = self._even_mixture(sample)
        if rounded is not None:
            centered = rounded.rows.transformed(self._middle, self.frame.unit)
            self._rounded = replace(rounded, rows=centered)

    @property
    def domain(self) -> Simplex:
        return Simplex(self.rows.n_features)

    @property
    def variation(self) -> float:
        return self.payoff_range * self.frame.unit

    def diagnose(self, bounds: Bounds) -> str:
        if abs(self._level) * math.sqrt(EPSILON) <= self.payoff_range:
            return ""
        return "The payoffs differ in their last digits only. Subtract a typical one from all."

    def evaluate(self, x: Array) -> Incumbent:
        x = np.maximum(x, 0.0)
        x /= x.sum()
        return self._incumbent(self._value(self._highest(x, 1)[0]), x, x)

    def row_payoffs(self, x: Array) -> tuple[Incumbent, Array]:
        total = x.sum()
        self.rows.count_reads(self.rows.n_rows)
        if self._plain is not None:
            values = (times(self._plain, x) - self._level * total) * self.frame.unit
        else:
            values = self._block.products(x * self.frame.unit, self.frame.shift)
        return self._incumbent(self._value(values.max() / total), x / total, x / total), values

    def column_payoffs(self, weights: Array) -> tuple[DualBound, Array]:
        ids = np.flatnonzero(weights)
        if self._plain is None:
            self.rows.count_reads(len(ids))
            scaled = weights[ids] * self.frame.unit
            values = self._block.select(ids).combine(scaled, self.frame.shift)
        else:
            few = 8 * len(ids) < len(weights) and self._plain.flags.c_contiguous
            read = ids if few else slice(None)
            self.rows.count_reads(len(weights[read]))
            values = (times(self._plain[read].T, weights[read]) - self._level) * self.frame.unit
        return self._dual_bound(self._value(values.min()), ids, weights[ids]), values

    def submatrix(self, rows: Array, columns: Array) -> Matrix:
        X = self._block.X
        if self._block.sparse:
            part = sp.csr_array(X[rows][:, columns], dtype=np.float64)
            part.data = (part.data - self._level) * self.frame.unit
            part = sp.vstack([part, sp.csr_array(np.ones((1, len(columns))))], format="csr")
            return part if is_sparse(part) else part.toarray()
        # Projected steps keep a second copy, in single precision.
        purpose = f"A game with {len(rows)} rows and {len(columns)} columns in play"
        advice = "Pass A as a sparse matrix if it is one, or use oracle='stochastic'."
        require_memory(1.5 * len(rows) * len(columns), purpose, advice)
        part = np.empty((len(rows) + 1, len(columns)))
        part[-1] = 1.0
        whole_rows = 4 * len(columns) > self.shape[1] and X.flags.c_contiguous
        run = max(1, CACHED_ENTRIES // (self.shape[1] if whole_rows else len(columns)))
        for first in range(0, len(rows), run):
            poll()
            some = rows[first : first + run]
            out = part[first : first + len(some)]
            if not whole_rows:
                out[:] = X[np.ix_(some, columns)]
            else:
                out[:] = X[some] if len(columns) == self.shape[1] else X[some].take(columns, axis=1)
            out -= self._level
            out *= self.frame.unit
        return part

    def certify(self, combination: Combination, incumbent: Incumbent | None) -> DualBound:
        value = self._value(combination.slope.min() + combination.offset)
        return self._dual_bound(value, combination.keys, combination.weights)

    def sampled_form(self) -> LinearForm:
        # The sampler's steps are longest if the payoffs are centred on the middle of their range.
        block, unit = self.rows.random_access(), self.frame.unit
        return LinearForm(
            block,
            Frame(np.full(self.rows.n_features, self._middle), unit),
            self.domain,
            self,
            factors=np.ones(len(block)),
            offsets=np.full(len(block), (self._middle - self._level) * unit),
            scale=self.variation,
            rows=self.rows,
            rounded=self._rounded,
        )

    @cached_property
    def _block(self) -> Block:
        """All the rows, with random access to rows and to columns."""
        block = self.rows.in_memory()
        if block is None:
            advice = "Store the payoffs as float32 or float64, which are read in place."
            require_memory(math.prod(self.shape), "A copy of the payoffs", advice)
            block = self.rows.sample(self.rows.n_rows)
        return block.detach()

    @cached_property
    def _plain(self) -> Array | None:
        """The matrix, if BLAS can multiply it as it is without losing digits.

        That keeps the passes in the thread pool that the solves between them use.
        """
        X = self._block.X
        moderate = (
            abs(self._level) <= self.payoff_range and SQUARABLE < self.payoff_range < 1 / SQUARABLE
        )
        if moderate and not self._block.sparse and X.dtype == np.float64 and X.flags.forc:
            return X
        return None

    def _value(self, in_frame: float) -> float:
        return float(self._level + in_frame / self.frame.unit)


class BallGame(Game, Polyhedral):
    """The column player picks from the unit ball.

    The value is minus the distance from the origin to the rows' convex hull. The exact oracle
    minimises ``|w|^2 / 2 + max_i a_i @ w``, whose minimiser is minus the hull's nearest point and
    so has the direction of the best strategy. If the hull holds the origin, that strategy is 0.
    """

    def __init__(self, rows: Rows, rounds: bool = False) -> None:
        self.n_functions = rows.n_rows
        self._sample = rows.sample(SAMPLE_ROWS)
        self.frame = find_frame(rows, self._sample, center=False)
        if rounds:
            self._rounded = round_rows(rows.read(rows.random_access()), None, self.frame.unit)
        longest = self._rounded.squares.max() if self._rounded else math.inf
        if longest == math.inf:  # An overflow is looked at again, to name its cause.
            longest = find_worst(rows, partial(_squared_lengths, self.frame.unit), 1).values.max()
        super().__init__(rows, 2 * math.sqrt(longest) / self.frame.unit)
        self._rounding = (1 + math.sqrt(rows.n_features)) * EPSILON * self.payoff_range / 2
        self._first_mixture = self._even_mixture(self._sample)

    @property
    def domain(self) -> Ball:
        # The minimiser is minus the shortest mean of rows, and this is one of them.
        return Ball(-self._first_mixture.slope, norm(self._first_mixture.slope))

    @property
    def variation(self) -> float:
        return self.domain.radius * self.payoff_range * self.frame.unit / 2

    @property
    def first_incumbent(self) -> Incumbent:
        origin = np.zeros(self.rows.n_features)
        return self._incumbent(0.0, origin, origin)

    def first_cuts(self) -> tuple[Incumbent, Cuts]:
        return self.first_incumbent, self._cuts(self._sample)

    def separate(
        self, x: Array, count: int, held: Array = NO_KEYS, support: Support | None = None
    ) -> tuple[Incumbent, Cuts]:
        direction = x / (norm(x) or 1.0)
        direction /= math.sqrt((direction**2).sum()) or 1.0  # a pairwise sum loses less
        high, block = self._highest(direction, count)
        if high >= 0:
            return self.first_incumbent, self._cuts(block)
        incumbent = self._incumbent(high / self.frame.unit, direction, -high * direction)
        return incumbent, self._cuts(block)

    def certify(self, combination: Combination, incumbent: Incumbent | None) -> DualBound:
        value = -norm(combination.slope) / self.frame.unit
        return self._dual_bound(value, combination.keys, combination.weights)

    def sampled_form(self) -> LinearForm:
        block = self.rows.random_access()
        return LinearForm(
            block,
            self.frame,
            Ball(np.zeros(self.rows.n_features), 1.0),
            self,
            factors=np.ones(len(block)),
            offsets=np.zeros(len(block)),
            homogeneous=True,
            scale=self.payoff_range * self.frame.unit,
            rows=self.rows,
            rounded=self._rounded,
        )

    def _cuts(self, block: Block) -> Cuts:
        slopes = block.matrix(unit=self.frame.unit)
        return Cuts.in_one_group(block.ids, slopes, np.zeros(len(block)))


def _payoffs(x: Array, shift: Array, block: Block) -> tuple[Array, Array]:
    return block.products(x, shift), np.zeros(0)


def _squared_lengths(unit: float, block: Block) -> tuple[Array, Array]:
    return block.squared_distances(np.zeros(block.X.shape[1]), unit), np.zeros(0)


def _extremes(block: Block) -> tuple[float, float]:
    X = block.detach().X
    entries = X.data if block.sparse else X.T if X.flags.f_contiguous else X
    run = max(1, CACHED_ENTRIES // math.prod(entries.shape[1:]))
    parts = (entries[first : first + run] for first in range(0, len(entries), run))
    ends = [(part.min(), part.max()) for part in parts]
    if block.sparse and X.nnz < math.prod(X.shape):
        ends.append((0.0, 0.0))
    if not np.isfinite(ends).all():
        reject_non_finite(block)
    return float(np.min(ends)), float(np.max(ends))


def _widest(first: tuple[float, float], second: tuple[float, float]) -> tuple[float, float]:
    return min(first[0], second[0]), max(first[1], second[1])
