"""Exact solves on a band of terms, with those above it summed and those below it dropped.

That model is nowhere above the function, and equals it until a term outside the band crosses its
kink. Such strays join the band, so the calls end at the exact minimiser. Quadratic terms are
replaced by their tangents and a Hessian, as in sequential quadratic programming (SQP).

Portnoy and Koenker, "The Gaussian hare and the Laplacian tortoise" (Statistical Science, 1997).
"""

import math

import numpy as np

from ...data.arrays import Array, Matrix, multiply, norm, stack_rows
from ...data.band import Band, Gathered, gather, sum_terms
from ...data.tail import quantile_of
from ...qp import Outcome, Program, solve_by_highs, solve_program
from .search import Search
from .steps import term_hessian, with_unit_curvature

GROWTH, FEW_STRAYS = 3, 256  # a step is refused if it would grow the band by more than both
WIDENING = 8.0  # of a band on which no weights meet the dual's equation
MASS_SLACK = 1e-9  # the room that they need for that
STRAY_WIDENING = 2.0  # of a band from which terms have strayed
WIDENING_DELAY = 2  # calls, for dense terms with a penalty, which seldom stray more often
DECREASE, STRAY_SHARE = 10.0, 1 / 8  # of the damping, if a smaller share of the members strayed
# A step that the band may not bound is damped by this share of the hinges' average curvature.
DAMPING, DAMPING_FACTOR = 0.03, 30.0
LEAST_DAMPING, MOST_DAMPING = 1e-12, 1e6
MENDED = 0.7  # the share of an overshoot that the next step may leave; Newton's leaves a quarter
SQP_FACTOR = 10.0  # on the damping of quadratic terms, which has to settle between two extremes
# Times the point's length. A farther constraint, such as a bound on the coefficient of a timestamp,
# would cost a solve its digits. It is moved in to this distance, which only limits the step.
FARTHEST = 1e2
SMALL_FACTOR = 400  # rows and columns
ROUGHEST = 1e-3  # the accuracy of a solve, whatever `eps` is
PATIENCE = {False: 4, True: 40}  # calls without strays in which the gap must halve; SQP needs more


class Programs:
    """The `band`, its `members` as they are at the point `x`, and their last dual weights.

    Parameters
    ----------
    mass : float
        About the sum of the dual weights.
    room : float
        The members that the band may grow to in one call, if that is more than usual.
    """

    def __init__(self, search: Search, band: Band, mass: float, room: float = 0.0) -> None:
        self._search, self.band, self._mass, self._room = search, band, mass, room
        self.x = band.anchor
        self._listed: tuple[Array, Array] | None = None  # keys and their weights
        self.multipliers: Array | None = None
        self._needs_vertex = False
        self.has_retreated = False  # from a step that went too far for the band
        self._idle_calls, self._gap, self._length = 0, math.inf, math.inf
        self._accuracy = min(search.budget.eps, ROUGHEST) / 4
        self._gather_enough()
        self._width = self.band.width
        # The band can bound one free variable, such as an intercept, by its weights alone.
        n_flat = np.count_nonzero(search.problem.curvature[: search.n_free] == 0)
        self._is_linear = n_flat > 1
        self._delay = WIDENING_DELAY * (search.row_length is None and not self._is_linear)
        needs_damping = search.terms.curved or (self._is_linear and not self._holds_all)
        self._damping = DAMPING * needs_damping
        self._fallback = DAMPING  # the damping to take if an undamped step fails
        # Where the interior-point method stalls, the curvature of a damping lets pivots finish.
        self._needs_pivots = False
        self._refused = math.inf  # by how much the last step raised the value, if it was refused
        self._center, self._value = self.x, search.penalty(self.x) + self._found.loss
        if not search.is_feasible(self.x):  # as after momentum; no feasible step might match it
            self._value = math.inf

    def improve(self) -> bool:
        """Solve on the band, read the rows at the solution, and say if another call can help."""
        search, terms, bounds = self._search, self._search.terms, self._search.bounds
        x, is_exact = self._solve()
        if x is None:
            return self._retreat()
        if self._is_linear and self._is_finished:
            return False  # the last point was optimal, and only its weights were not
        limit = max(self._room, GROWTH * len(self.members) + FEW_STRAYS)
        found = gather(search.rows, terms, self.band, x, limit)
        search.offer_point(x, found.loss, found.exposure)
        if found.members is None:
            self._room = 2 * limit
            return self._retreat()
        value, length = search.penalty(x) + found.loss, search.length(x - self._center)
        # Near the minimiser, a good step on tangents can raise the value (the Maratos effect).
        if value <= self._value or (length <= self._length / 2 and self._length < math.inf):
            self._center, self._value, self._length = x, value, length
        self._keep(x, found)
        if self._is_finished and not terms.curved and (self._is_linear or bounds.is_solved(0.0)):
            return False  # terms that tie would go on straying by their rounding
        if found.strays:
            self._delay -= 1
            if self._delay < 0 and not terms.curved:
                self._widen()
                if found.strays < STRAY_SHARE * len(self.members):
                    self._damping /= DECREASE
            return True
        if terms.curved:
            self._adapt_damping(value)
            return self._is_patient() and bounds.upper - bounds.lower > bounds.rounding
        if self._is_linear and self._damping == 0 and bounds.at_rounding_level:
            return False
        can_damp_less = self._damping > 0 and self._fallback > LEAST_DAMPING
        if can_damp_less:
            self._fallback = min(self._fallback, self._damping) / DAMPING_FACTOR
        self._damping, self._accuracy = self._fallback * self._needs_pivots, self._accuracy / 100
        if can_damp_less:
            return True
        # A long step loses digits, which a second solve from its end restores.
        is_final = is_exact and search.is_feasible(x) and bounds.at_rounding_level
        # The interior-point method can end short of a vertex, whose weights cancel to rounding.
        self._needs_vertex = self._idle_calls == 1 and not (is_exact or bounds.status())
        self._needs_pivots |= self._needs_vertex and not (self._is_linear or self.is_large)
        return not is_final and self._is_patient()

    def weights(self) -> Array:
        """The members' last weights. Those that have none yet get what suits their side."""
        weights = self._search.terms.caps(self.members) * (self.members.side["value"] > 0)
        if self._listed is not None:
            assert self.band.keys is not None
            weights[np.searchsorted(self.band.keys, self._listed[0])] = self._listed[1]
        return weights

    @property
    def is_large(self) -> bool:
        """Whether an exact solve may cost far more than one to `eps`, which needs no factor."""
        is_small = min(len(self.members), self._search.n_free) <= SMALL_FACTOR
        return self._room == math.inf and not (is_small or self._is_linear)

    @property
    def _is_finished(self) -> bool:
        bounds = self._search.bounds
        return self._damping == 0 and bounds.at_rounding_level and bounds.is_solved(bounds.eps)

    @property
    def _holds_all(self) -> bool:
        return len(self.members) == self._search.n_terms

    def _retreat(self) -> bool:
        """Damp the next step more, after one that the band could not foresee."""
        self.has_retreated = True
        self._damping = min(DAMPING_FACTOR * self._damping, MOST_DAMPING) or self._fallback
        return (self._damping < MOST_DAMPING and not self._holds_all) or self._is_patient()

    def _widen(self) -> None:
        """Take in the terms near their kink at `x`, which would else stray a few at a time."""
        search, self._width = self._search, STRAY_WIDENING * self._width
        band = Band(self.x, self._width, self.band.keys)
        limit: float = GROWTH * len(self.members) + FEW_STRAYS
        if self._is_linear and 2 * limit > search.n_terms and search.rows.in_memory() is not None:
            band, limit, self._damping = Band(self.x, math.inf), math.inf, 0.0
        found = gather(search.rows, search.terms, band, self.x, limit)
        if found.members is None:
            self._width /= STRAY_WIDENING**1.5
        else:
            self.band = band
            self._keep(self.x, found)

    def _adapt_damping(self, value: float) -> None:
        """Damp less after a step that was taken, and more if a refused one was not mended.

        A tangent at a small residual does not see the kink, so a step may overshoot it. The next
        tangents do, and they bring the term back as Newton's method finds a square root.
        """
        if self._center is self.x:
            self._damping = max(self._damping / SQP_FACTOR, LEAST_DAMPING)
            self._refused = math.inf
        elif value - self._value < MENDED * self._refused:
            self._refused = value - self._value
        else:
            self._damping = min(self._damping * SQP_FACTOR, MOST_DAMPING)
            self._refused = math.inf

    def _is_patient(self) -> bool:
        bounds, is_curved = self._search.bounds, self._search.terms.curved
        gap = abs(bounds.upper - bounds.lower)
        self._idle_calls += 1
        if gap < self._gap / 2:
            self._idle_calls, self._gap = 0, gap
        is_optional = self._holds_all and not is_curved and bounds.is_solved(bounds.eps)
        return self._idle_calls < (1 if is_optional else PATIENCE[is_curved])

    def _gather_enough(self) -> None:
        """Widen the band until some weights on it can meet the dual's equation."""
        search, terms = self._search, self._search.terms
        while True:
            found = gather(search.rows, terms, self.band, self.x, math.inf)
            search.offer_point(self.x, found.loss, found.exposure)
            self._keep(self.x, found)
            masses, caps = found.sums.masses, terms.caps(self.members)
            if terms.n_groups == 2:
                most = masses[:2] + np.bincount(terms.groups(self.members), caps, 2)
                is_enough = masses[:2].max() < most.min() * (1 - MASS_SLACK)
            elif terms.threshold:
                is_enough = MASS_SLACK < 1 - masses[0] < caps.sum() - MASS_SLACK
            else:
                is_enough = len(caps) > 0 or terms.curved
            if is_enough or self._holds_all:
                return
            width = max(self.band.width, search.spread / search.n_terms)
            self.band = Band(self.x, WIDENING * width)

    def _keep(self, x: Array, found: Gathered) -> None:
        assert found.members is not None
        keys = self._search.terms.keys(found.members)
        order = np.argsort(keys)
        self.x, self._found, self.members = x, found, found.members.select(order)
        self.band = Band(self.band.anchor, self.band.width, keys[order])

    def _solve(self) -> tuple[Array | None, bool]:
        """The model's minimiser, if it has one, and whether that is exact and not damped."""
        search, terms, members, x = self._search, self._search.terms, self.members, self.x
        values, caps, weights = members.side["value"], terms.caps(members), self.weights()
        slopes = terms.slopes(x, members)
        limit = search.problem.largest_weight(search.bounds.best)
        program, basis = self._program(slopes, np.minimum(caps, limit)), None
        if terms.curved:
            second = self._found.second + terms.second_derivative(members, weights)
            program, basis = with_unit_curvature(program, term_hessian(second, search.n_free))
        start = np.append(np.minimum(weights, limit), np.zeros(len(program.offsets) - len(caps)))
        # Pivots gain from a start, unless the only curvature is the damping. Descent does too.
        is_curved = terms.curved or search.is_curved
        is_near = self._listed is not None or terms.threshold or not self.is_large
        hint = start if is_near and (is_curved or self.is_large) else None
        accuracy = self._accuracy * self.is_large
        if self._needs_vertex and not np.any(program.curvature):
            self._needs_vertex = False
            solution = solve_by_highs(program, search.budget.interrupted)
        else:
            parts = program, hint, search.budget.interrupted, accuracy
            eps = search.budget.eps
            enough = eps / 4 if search.bounds.is_solved(eps) else self._accuracy
            solution = solve_program(*parts, enough=enough)
        self._needs_pivots |= solution.outcome is Outcome.STOPPED and not self.is_large
        step = solution.point if basis is None else basis @ solution.point
        is_finite = np.isfinite(step).all() and np.isfinite(solution.weights).all()
        if solution.outcome in (Outcome.UNBOUNDED, Outcome.INFEASIBLE) or not is_finite:
            return None, False
        assert self.band.keys is not None
        weights = np.clip(solution.weights[: len(caps)], 0.0, caps)
        self._listed = self.band.keys, weights
        if search.problem.halfspaces is not None:
            self.multipliers = solution.weights[len(caps) :]
        sums = self._found.sums + sum_terms(terms, x, members, values, weights, caps - weights)
        search.offer_weights(x, sums, self.band, weights / caps, self.multipliers)
        if terms.threshold:
            if terms.curved:
                values = terms.values(x + np.append(step, 0.0), members)
            else:
                values = values + multiply(slopes, step)
            step = np.append(step, quantile_of(values, caps, program.totals[0]).level)
        return x + step, solution.exact and self._damping == 0

    def _program(self, slopes: Matrix, caps: Array) -> Program:
        """The model as a function of the step from `x`. The threshold is the level of a group."""
        search, terms, x, sums = self._search, self._search.terms, self.x, self._found.sums
        free, halfspaces = slice(search.n_free), search.problem.halfspaces
        damping = self._damping * self._mass / search.spread * search.scaling
        linear = search.penalty_gradient(x) + sums.slopes.sum(axis=0) + damping * (x - self._center)
        curvature = (search.problem.curvature + damping)[free]
        offsets, equalities = self.members.side["value"], None
        groups = np.full(len(caps), 0 if terms.threshold else -1)
        totals = np.full(int(terms.threshold), 1 - sums.masses[0])
        if halfspaces is not None:
            if halfspaces.equalities.any():
                equalities = np.append(np.zeros(len(caps), dtype=bool), halfspaces.equalities)
            slopes = stack_rows([slopes, halfspaces.slopes])
            residuals = halfspaces.slopes @ x[free] + halfspaces.offsets
            nearest = np.where(halfspaces.equalities, -np.inf, -FARTHEST * (1 + norm(x)))
            offsets = np.append(offsets, np.maximum(residuals, nearest))
            groups = np.append(groups, np.full(len(halfspaces.offsets), -1))
            caps = np.append(caps, np.full(len(halfspaces.offsets), np.inf))
        curvature = 1.0 if (curvature == 1).all() else curvature
        return Program(slopes, offsets, groups, totals, linear[free], caps, curvature, equalities)
