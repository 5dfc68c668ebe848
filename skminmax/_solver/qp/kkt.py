"""The KKT system of a Newton step, solved through the normal equations of its cheaper side.

It serves `interior` and `polish`. See S. Wright, Primal-Dual Interior-Point Methods, chapter 11.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..data.arrays import Array, Matrix, to_dense
from ..data.blas import times
from ..data.memory import require_memory
from .cholesky import Cholesky
from .normal import HUB, DenseNormal, Normal, SparseNormal, dense_work, forming_work
from .program import Interrupt
from .work import CALL, product_work

JITTERS = (1e-15, 1e-13, 1e-11, 1e-9, 1e-6)  # added to the diagonal in turn, relative to it
REFINEMENTS = 3
WIDEST_BORDER = 16  # rows. Each costs a solve for each factor.
SMALL_FACTOR = 20 * CALL  # work that no analysis of the pattern can pay for
PLANNING = 200  # products with the matrix that a plan costs. A cheaper factor needs no rival.
HANDICAP = 4.0  # on the work of a plan that loses digits


@dataclass(frozen=True)
class Side:
    """One way to solve: `rows` are eliminated, except for the `border`.

    The border holds the few rows that have a 0 on the diagonal, or that would fill a sparse factor.
    It is solved for by its Schur complement.
    """

    rows: Matrix
    border: Array
    normal: Normal
    has_border: bool  # whether `normal` can hold the border's rows too
    regularises: bool

    @classmethod
    def of(cls, rows: Matrix, singular: Array, rival: float = math.inf) -> Side:
        """The cheapest plan, where the diagonal is 0 in the rows that are `singular`.

        No effort goes into a plan that cannot take less work than the `rival`.
        """
        regularises = bool(singular.all() or np.count_nonzero(singular) > WIDEST_BORDER)
        border = np.flatnonzero(singular & (not regularises))
        if not sp.issparse(rows):
            return cls(rows, border, DenseNormal(rows), True, regularises)
        rows = rows.tocsr()
        normal: Normal = DenseNormal(rows)
        lengths = np.diff(rows.indptr)
        long = lengths > HUB * lengths.mean()
        if long.any() and np.count_nonzero(long) <= WIDEST_BORDER:
            # A border loses digits, so it has to save much.
            with_long = min(normal.work, forming_work(lengths) + dense_work(0, lengths.max()))
            enough = min(rival, with_long / HANDICAP)
            if SMALL_FACTOR + forming_work(lengths[~long]) < enough:
                short = SparseNormal.ordered(sp.diags_array(1.0 - long) @ rows, enough)
                if short.work < enough:
                    border = np.union1d(border, np.flatnonzero(long))
                    return cls(rows, border, short, False, regularises)
        rival = min(rival, normal.work)
        if forming_work(lengths) < rival:
            normal = min(normal, SparseNormal.ordered(rows, rival), key=lambda plan: plan.work)
        return cls(rows, border, normal, True, regularises)

    @property
    def handicap(self) -> float:
        return (SMALL_FACTOR + self.normal.work) * (HANDICAP if self.regularises else 1.0)


class KKTSystem:
    """Solves, for a fixed A and for changing diagonals P and D that are not negative,

        P x + A.T w = a,
        D w - A x   = b.

    Vectors hold the part of x and then that of w. The system keeps its form if rows and columns
    trade places, so either side can be eliminated. It may be singular, if it is consistent.

    Attributes
    ----------
    factor_work, solve_work, entries : float
        The work of one factor and of one solve, and the memory in float64 entries.
    """

    def __init__(self, A: Matrix, singular: Array, interrupted: Interrupt) -> None:
        """Plan for diagonals that are 0 where `singular`, and positive elsewhere."""
        m, n = A.shape
        self._A, self._interrupted = A, interrupted
        columns, rows = slice(0, n), slice(n, n + m)
        options = [(A, rows, columns, 1.0), (A.T, columns, rows, -1.0)][:: 1 if m >= n else -1]
        sides = [Side.of(options[0][0], singular[options[0][1]])]
        planning = PLANNING * product_work(A) if sp.issparse(A) else 0.0
        if (sides[0].handicap > planning or sides[0].regularises) and not interrupted():
            sides.append(Side.of(options[1][0], singular[options[1][1]], sides[0].handicap))
        best = int(np.argmin([side.handicap for side in sides]))
        self._side = side = sides[best]
        _, self._long, self._short, self._sign = options[best]
        self._transposed = side.rows.T
        self._border_rows = to_dense(side.rows[side.border])
        self._failures = 0
        self.solve_work = side.normal.solve_work + 2 * product_work(A) + 10 * CALL
        self.factor_work = side.normal.work + len(side.border) * side.normal.solve_work + 20 * CALL
        self.entries = side.normal.entries

    def factor(
        self, diagonal: Array, floors: tuple[float, float], jitter: float = 0.0, rough: bool = False
    ) -> bool:
        """Prepare to solve, and say whether that succeeded.

        On the eliminated side, one of `floors` replaces a 0 in P or in D. The other side is
        regularised by at least `jitter`. If `rough`, single precision is tried first.
        """
        side = self._side
        require_memory(self.entries, f"A factor of order {side.rows.shape[1]}")
        self._diagonal = diagonal
        long, shift = diagonal[self._long], diagonal[self._short]
        weights = 1 / np.where(long > 0, long, floors[self._sign > 0])
        weights[side.border] = 0.0
        self._weights = weights.copy()
        # Adding an equality's square keeps the solution, and makes the matrix definite.
        self._penalty = 0.0
        if len(side.border) and side.has_border:
            self._penalty = float(weights.mean() / len(shift))
            weights[side.border] = self._penalty
        self._unit = unit = 1 / (weights.max() or 1.0)
        weights, shift = weights * unit, shift * unit
        rough = rough and not side.regularises
        if rough and side.normal.factor(weights, shift, 0.0, True, self._interrupted):
            return self._factor_border(long[side.border])
        while self._failures < len(JITTERS) and not self._interrupted():
            least = max(jitter, JITTERS[self._failures])
            if side.normal.factor(weights, shift, least, False, self._interrupted):
                return self._factor_border(long[side.border])
            self._failures += 1
        return False

    def solve(self, right: Array) -> Array:
        """The solution of the system that was factored."""
        side, sign = self._side, self._sign
        b = sign * right[self._long]
        scaled = self._weights * b
        scaled[side.border] = self._penalty * b[side.border]
        x = side.normal.solve(right[self._short] - times(self._transposed, scaled)) * self._unit
        if self._schur is not None:
            multipliers = self._schur.solve(b[side.border] + self._border_rows @ x)
            x -= multipliers @ self._responses
        w = self._weights * (b + times(side.rows, x))
        if self._schur is not None:
            w[side.border] = multipliers
        result = np.empty(len(right))
        result[self._short], result[self._long] = x, sign * w
        return result

    def refined(self, right: Array, solution: Array, allowed: Array) -> tuple[Array, bool]:
        """`solution`, refined while its residuals exceed `allowed`, and whether they came near."""
        residual = right - self._product(solution)
        error = np.abs(residual / allowed).max()
        for _ in range(REFINEMENTS):
            if not error > 1:
                break
            better = solution + self.solve(residual)
            residual = right - self._product(better)
            before, after = error, np.abs(residual / allowed).max()
            if after < before:
                solution, error = better, after
            if not after < before / 2:
                break
        return solution, bool(error <= 1)

    def _product(self, vector: Array) -> Array:
        side, product = self._side, self._diagonal * vector
        product[self._short] += self._sign * times(self._transposed, vector[self._long])
        product[self._long] -= self._sign * times(side.rows, vector[self._short])
        return product

    def _factor_border(self, diagonal: Array) -> bool:
        self._schur = None
        if not len(diagonal):
            return True
        normal, rows = self._side.normal, self._border_rows
        self._responses = np.array([normal.solve(row) for row in rows]) * self._unit
        schur = np.einsum("ik,jk", rows, self._responses) + np.diag(diagonal)
        for jitter in JITTERS[1:]:
            shift = np.where(schur.diagonal() > 0, jitter * schur.diagonal(), 1.0)
            self._schur = Cholesky.of(schur + np.diag(shift), self._interrupted)
            if self._schur is not None:
                return True
        return False
