"""Decomposition: solve for the weights of a working set, and leave the others at their bounds.

It serves every `Kernelized` problem. Only the working set's Gram matrix is stored. A pass adds the
columns of the weights that changed to the scores of all rows, from which the problem makes its
bounds, and the most violated rows then enter (Osuna, Freund and Girosi, "An improved training
algorithm for support vector machines", 1997). The set holds all free weights if memory allows, and
then a few rounds reach rounding level. Otherwise the rounds are block coordinate descent.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..bounds import Bounds
from ..budget import Budget
from ..cuts import NO_KEYS, Keys
from ..data.arrays import Array
from ..data.kernels import beside_blas
from ..data.semidefinite import check_semidefinite
from ..protocols import Kernelized, Prox
from ..qp import Program
from ..qp.gram_rows import Box
from ..qp.pair_descent import solve_by_pairs
from ..settings import State
from ..tolerances import ROUNDING_SLACK
from .generation import Generation
from .kernel_scores import Scores
from .working_gram import WorkingGram

# Rows that enter in a round. More make fewer rounds, and compute more columns in vain.
FEWEST_ENTERING, MOST_ENTERING, ENTERING_PER_SUPPORT = 256, 1536, 0.5
ACCURACY = 0.1  # of a solve, beside the violations of the rows that enter
SETTLED = 50  # the support is all but found once at most one in so many rows has to enter
CHEAP_FACTOR = 1024  # free rows, up to which a solve may as well be exact
PATIENCE = 20  # rounds without a gain, beyond as many as it took to make the last one
CHECKED_ROWS = 4096  # of a kernel that may be indefinite, at most: a check is a factorisation


class Decomposition(Generation[Keys]):
    """The model's point is the signed weight of each row, and a row's key is its position."""

    def __init__(
        self, problem: Kernelized, bounds: Bounds, budget: Budget, start: State | None = None
    ) -> None:
        # The first pass can be as long as all the others, and is given up only if there is a model.
        first = None if budget.settings.deadline is None else problem.first_incumbent
        super().__init__((first, Keys(NO_KEYS)), bounds, budget)
        self.problem = problem
        self._box = Box.of(problem.signs, problem.caps, problem.groups, problem.has_intercept)
        self._targets = problem.signs * problem.offsets
        self._gram = WorkingGram(problem)
        self._scores = Scores(problem.matrix, self._gram, self._targets)
        self._x = problem.signs * problem.first_weights(start.certificate if start else None)
        self._violations = np.zeros(len(self._x))
        self._is_violated = np.zeros(len(self._x), dtype=bool)
        self._tolerance = self._gap = math.inf
        self._exact = False
        self._last_gain = self._checked = 0
        self._dual_value = -math.inf

    def minimize(self, prox: Prox | None) -> Array:
        assert prox is None
        if not self._rounds:
            return self._x
        problem, rows, at, x = self.problem, self._gram.rows, self._gram.members, self._x.copy()
        groups, weights = problem.groups[at], np.abs(x[at])
        totals = np.bincount(groups + 1, weights)[1:]
        with beside_blas():
            self._scores.sharpen()
            offsets = rows.signs * (self._residuals()[at] + rows.products(x[at]))
            caps = None if problem.caps is None else problem.caps[at]
            program = Program(rows, offsets, groups, totals, caps=caps)
            solution = solve_by_pairs(program, weights, self.budget.interrupted, self._tolerance)
        x[at], self.weights, self._exact = solution.point, solution.weights, solution.exact
        return x

    def finish(self) -> None:
        if len(self.cuts) and not self.budget.interrupted():
            self._check()

    def _separate(self, x: Array, count: int, held: Array) -> tuple[None, Keys]:
        bounds, scores, matrix, self._x = self.bounds, self._scores, self.problem.matrix, x
        with matrix.kernel.threads(matrix.rows.n_features):
            scores.move_to(x)
            self._assess()
            is_done = not self._is_violated.any() or self._has_stalled()
            if (is_done or self._gap <= bounds.eps / 2) and not bounds.gap <= bounds.eps:
                was_single = scores.is_single
                scores.refine(self._may_matter())
                self._exact &= not was_single
                self._assess()
                is_done &= not was_single
                if scores.is_single and not (self._is_violated.any() or bounds.gap <= bounds.eps):
                    scores.give_up_single()  # only the rounding of float64 can excuse the gap
                    self._assess()
        self._is_violated &= not is_done
        return None, Keys(self._wanted(count))

    def _may_matter(self) -> Array:
        """The rows that their errors could make violated, or the nearest of those without weight.

        Where no weight is free, the nearest row sets the radius, or an end of the tied intercepts.
        """
        errors, levels = self._scores.current.errors, np.zeros(len(self._x))
        for sign in (-1, 1):
            is_idle = (self._x == 0) & (self.problem.signs == sign)
            levels[is_idle] = min(0.0, self._violations[is_idle].max(initial=-math.inf))
        return self._violations > levels - errors - errors.max()

    def _batch(self) -> int:
        count = min(int(ENTERING_PER_SUPPORT * np.count_nonzero(self._x)), MOST_ENTERING)
        if self._gram.most_rows < len(self._x) and not self._is_crowded():
            count = min(count, self._gram.most_rows - self._count_free())
        return min(max(count, FEWEST_ENTERING), self._gram.most_rows // 2)

    def _compare(self, found: Keys, x: Array) -> tuple[int, Array]:
        violated = int(np.count_nonzero(self._is_violated[found.keys]))
        return violated, -self._violations[self._gram.members]

    def _is_near(self, violated: int) -> bool:
        return self._count_free() < CHEAP_FACTOR and not self._is_crowded()

    def _tighten(self, violated: int) -> bool:
        eps, x, worst = self.bounds.eps, self._x, self._violations.max()
        is_whole = len(self._gram.members) == len(x)
        is_settled = is_whole or SETTLED * violated <= np.count_nonzero(x) or self._gap <= eps
        if self._is_crowded() or not is_settled:
            largest = np.sort(self._violations[self._is_violated])[-self._batch() // 2 :]
            self._tolerance = ACCURACY * (largest[0] if len(largest) else worst)
        elif self._is_near(violated):
            self._tolerance = 0.0
        else:  # the gap falls in step with the largest violation
            self._tolerance = worst * min(eps / max(self._gap, eps) / 4, ACCURACY)
        return bool(self._is_violated[self._gram.members].any())

    def _take(self, found: Keys, slack: Array) -> None:
        """Let the rows in. Those that are safest at their bounds make room."""
        gram = self._gram
        is_free = self._box.is_free(self._x)[gram.members]
        order = np.argsort(-slack if self._is_crowded() else np.where(is_free, np.inf, -slack))
        # The nearest of the rows at a bound are often needed again, so some stay.
        spare = np.count_nonzero(~is_free & (slack > 0)) - self._batch() // 2
        excess = len(gram.members) + len(found) - gram.most_rows
        gram.exchange(found.keys, order[: max(min(len(found), spare), excess, 0)])
        self.cuts, self.weights = Keys(gram.members), np.abs(self._x[gram.members])
        if len(gram.members) >= 2 * self._checked:
            self._check()

    def _wanted(self, count: int) -> Array:
        """The rows that the next solve should have, some of which the working set has already."""
        box, x, members = self._box, self._x, self._gram.members
        if len(x) <= min(2 * FEWEST_ENTERING, self._gram.most_rows):
            return np.arange(len(x))
        is_free, is_outside = box.is_free(x), np.ones(len(x), dtype=bool)
        is_outside[members] = False
        if self._is_crowded():
            return box.most_violated(x, self._residuals(), self._gram.most_rows // 2, is_outside)
        # Late on few are violated, and a few times as many are enough.
        count = min(count, FEWEST_ENTERING + 2 * int((is_outside & self._is_violated).sum()))
        among = ~is_free & is_outside
        worst = box.most_violated(x, self._residuals(), count, among)
        return np.concatenate([np.flatnonzero(is_free), worst])

    def _is_crowded(self) -> bool:
        """Whether the cap on memory leaves no room for new rows beside all the free ones."""
        return self._gram.most_rows < min(len(self._x), self._count_free() + FEWEST_ENTERING)

    def _count_free(self) -> int:
        return int(np.count_nonzero(self._box.is_free(self._x)))

    def _residuals(self) -> Array:
        ridge = self.problem.ridge
        residuals = self._targets - self._scores.current.scores
        return residuals if ridge is None else residuals - ridge * self._x

    def _assess(self) -> None:
        """Offer what the scores prove, and find the violations that a solve could remove."""
        self._offer()
        at, before = self._gram.members, self._violations.max()
        self._violations = self._box.violations(self._x, self._residuals())
        noise = self._box.noise(self._x, self.problem.matrix.lengths, self._targets)
        self._is_violated = self._violations > noise
        if self._exact:  # on a Gram matrix that may differ from the passes' values by rounding
            is_falling = self._violations[at].max() < ACCURACY * before
            self._is_violated[at] = is_falling & (self._violations > ROUNDING_SLACK * noise)[at]

    def _has_stalled(self) -> bool:
        """Whether the dual, which every round should raise, has long been still."""
        value = float((self._x * (self._targets + self._residuals())).sum())
        if value > self._dual_value:
            self._dual_value, self._last_gain = value, self._rounds
        return self._rounds > 2 * self._last_gain + PATIENCE

    def _offer(self) -> None:
        """Offer the bounds, and note the gap that they would prove were the scores exact.

        The user gets one set of weights as both the model and its certificate, so the two bounds
        are kept or passed over together.
        """
        bounds = self.bounds
        incumbent, dual = self.problem.bounds_at(self._scores.current)
        width = abs(incumbent.value - dual.value)
        self._gap = width / incumbent.value if incumbent.value else math.inf
        allowance = 2 * (incumbent.rounding + dual.rounding)
        if self._scores.is_single:  # whose errors count in the gap, and must not excuse one
            incumbent = replace(incumbent, rounding=0.0, output_rounding=incumbent.rounding)
            loss = dual.rounding if bounds.objective.maximizes else -dual.rounding
            dual = replace(dual, value=dual.value + loss, rounding=0.0, residual=math.inf)
        is_blind = bounds.objective.needs_witness and not bounds.is_positive
        if bounds.offer(incumbent, math.inf if is_blind or bounds.dual is None else allowance):
            bounds.offer(dual, math.inf)

    def _check(self) -> None:
        """See that the kernel is semidefinite on the working set, unless that is known."""
        gram, self._checked = self._gram, len(self._gram.members)
        if not self.problem.matrix.kernel.is_definite:
            at = np.argsort(-np.abs(self._x[gram.members]))[:CHECKED_ROWS]
            check_semidefinite(
                gram.rows.block(at, at), gram.rows.lengths[at], self.problem.is_centered
            )
