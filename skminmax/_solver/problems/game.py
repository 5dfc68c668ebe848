"""Matrix games: the least, over a simplex or a ball, of the largest entry of ``A @ x``."""

import math
from functools import cached_property, partial

import numpy as np

from ..cuts import Cuts
from ..data import Block, Frame, Rows, find_frame, find_worst
from ..data.arrays import CACHED_ENTRIES, EPSILON, Array, Matrix, norm, unit_for
from ..data.frame import SAMPLE_ROWS, reject_non_finite
from ..data.memory import require_memory
from ..domain import Ball, Simplex
from ..exact.subgame import Bilinear, Subgame
from ..legacy import ROUNDING_SLACK, Certifier, Monitor, Polyhedral, Problem, WorkingSet
from ..protocols import Certificate, LinearForm
from ..qp.program import Interrupt
from ..qp.simplex_saddle import times

SAMPLE_ENTRIES = 2**12


class Game(Problem, Certifier):
    """What both games share. The answer is the value, and `eps` a fraction of `payoff_range`.

    `point` is the column player's strategy, and `certificate` the row player's.
    """

    frame: Frame
    payoff_range: float

    def __init__(self, rows: Rows) -> None:
        super().__init__()
        self.rows = rows
        self.lower = -math.inf

    @property
    def answer(self) -> float:
        return self.payoff_range

    @property
    def data_scale(self) -> float:
        return self.payoff_range

    @property
    def passes(self) -> float:
        return self.rows.passes

    @property
    def is_zero(self) -> bool:
        return self.payoff_range == 0

    @property
    def gap(self) -> float:
        return super().gap + self._drift

    def is_solved(self, eps: float) -> bool:
        return super().is_solved(eps - self._drift)

    def is_negligible(self, eps: float) -> bool:
        return False

    def set_range(self, payoff_range: float) -> None:
        if not math.isfinite(payoff_range):
            raise ValueError("The range of the payoffs overflows float64. Scale them down.")
        self.payoff_range = payoff_range

    def certify_block(self, block: Block) -> Array:
        """Offer the even mixture of these rows, and return it as a slope in the frame."""
        weights = np.full(len(block), 1 / len(block))
        slope = block.combine(weights, self.frame.shift) * self.frame.unit
        self.certify(block.ids, weights, slope, 0.0)
        return slope

    @property
    def _drift(self) -> float:
        """The most that long sums can lose, over the range. Equal terms all round the same way.

        `rounding` is what they usually lose, and so is what the solver aims for.
        """
        if self.is_zero or self.point is None:
            return 0.0
        return EPSILON * (int(np.count_nonzero(self.point)) + len(self.certificate.ids))

    def _highest(self, x: Array, count: int) -> tuple[float, Block]:
        """The largest payoff against `x`, in the frame, and about `count` of the best replies."""
        worst = find_worst(
            self.rows, partial(_payoffs, x * self.frame.unit, self.frame.shift), count
        )
        return float(worst.values.max()), worst.block


class SimplexGame(Game, Bilinear):
    """Both players mix. Each one's strategy bounds the value, by the other's best reply.

    The frame subtracts one typical payoff from all, which changes neither strategy.
    """

    def __init__(self, rows: Rows) -> None:
        super().__init__(rows)
        self.shape = rows.n_rows, rows.n_features
        least, most = rows.reduce(_extremes, _widest)
        self.set_range(most - least)
        sample = rows.sample(max(1, min(SAMPLE_ROWS, SAMPLE_ENTRIES // rows.n_features)))
        # Sparse rows can shift only if they store every entry, which they do if none is zero.
        if sample.sparse and least <= 0 <= most:
            self._level = self._middle = 0.0
        else:
            entries = sample.matrix().data if sample.sparse else sample.matrix().ravel()
            self._level = float(np.partition(entries, len(entries) // 2)[len(entries) // 2])
            self._middle = least + self.payoff_range / 2
        self.frame = Frame(np.full(rows.n_features, self._level), unit_for(self.payoff_range))
        self._low, self._high = -math.inf, math.inf  # the bounds, in the frame
        noise = (2 + math.sqrt(min(self.shape))) * EPSILON  # of a sum, relative to the range
        self.rounding = noise * self.payoff_range + EPSILON * abs(self._level)
        self.resolution = ROUNDING_SLACK * noise * self.variation
        self.certify_block(sample)

    @property
    def domain(self) -> Simplex:
        return Simplex(self.rows.n_features)

    @property
    def variation(self) -> float:
        return self.payoff_range * self.frame.unit

    @property
    def at_rounding_level(self) -> bool:
        # The level is added once, to bounds that are known to more digits without it.
        return self._high - self._low <= self.resolution + self.rounding * self.frame.unit

    def evaluate(self, x: Array) -> None:
        x = np.maximum(x, 0.0)
        x /= x.sum()
        self._offer(x, self._highest(x, 1)[0])

    def row_payoffs(self, x: Array) -> Array:
        total = x.sum()
        self.rows.rows_read += self.rows.n_rows
        if self._plain is not None:
            values = (times(self._plain, x) - self._level * total) * self.frame.unit
        else:
            values = self._block.products(x * self.frame.unit, self.frame.shift)
        self._offer(x / total, float(values.max() / total))
        return values

    def column_payoffs(self, weights: Array) -> Array:
        ids = np.flatnonzero(weights)
        if self._plain is None:
            self.rows.rows_read += len(ids)
            scaled = weights[ids] * self.frame.unit
            values = self._block.select(ids).combine(scaled, self.frame.shift)
        else:
            few = 8 * len(ids) < len(weights) and self._plain.flags.c_contiguous
            read = ids if few else slice(None)
            self.rows.rows_read += len(weights[read])
            values = (times(self._plain[read].T, weights[read]) - self._level) * self.frame.unit
        self.certify(ids, weights[ids], values, 0.0)
        return values

    def submatrix(self, rows: Array, columns: Array, interrupted: Interrupt) -> Matrix:
        X = self._block.X
        if self._block.sparse:
            part = X[rows][:, columns].astype(np.float64)
            part.data = (part.data - self._level) * self.frame.unit
            size = len(rows) * len(columns)
            return part.toarray() if size <= max(4 * part.nnz, 2**14) else part
        # Projected steps keep a second copy, in single precision.
        purpose = f"A game with {len(rows)} rows and {len(columns)} columns in play"
        advice = "Pass A as a sparse matrix if it is one, or use oracle='stochastic'."
        require_memory(1.5 * len(rows) * len(columns), purpose, advice)
        part = np.empty((len(rows), len(columns)))
        whole_rows = 4 * len(columns) > self.shape[1] and X.flags.c_contiguous
        run = max(1, CACHED_ENTRIES // (self.shape[1] if whole_rows else len(columns)))
        for first in range(0, len(rows), run):
            if interrupted():
                break
            some, out = rows[first : first + run], part[first : first + run]
            out[:] = X[some].take(columns, axis=1) if whole_rows else X[np.ix_(some, columns)]
            out -= self._level
            out *= self.frame.unit
        return part

    def certify(self, keys: Array, weights: Array, slope: Array, offset: float) -> None:
        low = float(slope.min()) + offset
        if low >= self._low:
            self._low, self.certificate = low, Certificate(keys, weights)
            self.lower = self._level + low / self.frame.unit

    def exact_model(self, monitor: Monitor) -> Subgame:
        return Subgame(self, monitor)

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
        moderate = abs(self._level) <= self.payoff_range and 1e-200 < self.payoff_range < 1e200
        if moderate and not self._block.sparse and X.dtype == np.float64 and X.flags.forc:
            return X
        return None

    def _offer(self, x: Array, high: float) -> None:
        if high <= self._high:
            self._high, self.point = high, x
            self.upper = self._level + high / self.frame.unit


class BallGame(Game, Polyhedral):
    """The column player picks from the unit ball.

    The value is minus the distance from the origin to the rows' convex hull. The exact oracle
    minimises ``|w|^2 / 2 + max_i a_i @ w``, whose minimiser is minus the hull's nearest point and
    so has the direction of the best strategy. If the hull holds the origin, that strategy is 0.
    """

    def __init__(self, rows: Rows) -> None:
        super().__init__(rows)
        self.n_functions = rows.n_rows
        self._sample = rows.sample(SAMPLE_ROWS)
        self.frame = find_frame(rows, self._sample, center=False)
        longest = find_worst(rows, partial(_squared_lengths, self.frame.unit), 1).values.max()
        self.set_range(2 * math.sqrt(longest) / self.frame.unit)
        self.upper, self.point = 0.0, np.zeros(rows.n_features)
        self.rounding = (1 + math.sqrt(rows.n_features)) * EPSILON * self.payoff_range
        self._mean = self.certify_block(self._sample)

    @property
    def domain(self) -> Ball:
        # The minimiser is minus the shortest mean of rows, and this is one of them.
        return Ball(-self._mean, norm(self._mean))

    @property
    def variation(self) -> float:
        return self.domain.radius * self.payoff_range * self.frame.unit / 2

    def first_cuts(self, count: int) -> Cuts:
        return self._cuts(self._sample)

    def scan(self, x: Array, count: int) -> Cuts:
        direction = x / (norm(x) or 1.0)
        direction /= math.sqrt((direction**2).sum()) or 1.0  # a pairwise sum, which does not drift
        high, block = self._highest(direction, count)
        if high / self.frame.unit < self.upper:
            self.upper, self.point = high / self.frame.unit, direction
        return self._cuts(block)

    def certify(self, keys: Array, weights: Array, slope: Array, offset: float) -> None:
        lower = -norm(slope) / self.frame.unit
        if lower >= self.lower:
            self.lower, self.certificate = lower, Certificate(keys, weights)

    def exact_model(self, monitor: Monitor) -> WorkingSet:
        return WorkingSet(self, monitor)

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
