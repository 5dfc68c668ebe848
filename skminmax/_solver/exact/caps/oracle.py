"""The ball oracle for a `Capped` problem: the hinge, the tail of the losses, and the soft ball.

Within a ball, only a band of terms can cross their kink. Those above it add up to one linear
function, and those below it vanish, so a call costs a pass or two and a solve on the band.

By default the band narrows with every call, and each call is a stage of its own, without momentum.
`Smoothing` answers the calls until the band is small, and `Programs` then answers them exactly.
Given `r`, one stage with momentum and balls of that fixed radius comes first.
"""

import math
from collections.abc import Iterator

from ...budget import Budget
from ...data.arrays import Array
from ...data.band import Band
from ...data.polling import polling
from ...data.sparsity import LONG_ROW
from ...framework import Answer, Call, Oracle, Stage
from ...protocols import Capped
from ...settings import State
from .programs import Programs
from .search import Search
from .smoothing import CENTRAL, Smoothing
from .ties import break_ties

# Times the terms' spread, without and with a threshold. That would rise out of a wider band.
FIRST_WIDTH = {False: 2.0, True: 0.5}
WARM_WIDTH = 1 / 8  # of that, after a warm start
NARROWING = 4.0  # for each call; by more, one step of Newton's method seldom suffices
NARROWEST = 1e-11  # of the spread: rounding then blurs the smoothed dual weights
EXACT_WIDTH = 1.5  # of the smoothed band, which leaves few terms outside that cross their kink
# An exact solve pays once the band has no more terms than this, or than this for each unknown,
# or costs as much as a pass: with this many for each row and unknown, up to a limit.
FEWEST_TERMS, TERMS_PER_UNKNOWN, TERMS_PER_PASS, MOST_TERMS = 256, 2.5, 0.25, 2048
TIED, TIED_CENTRAL = 0.7, 1e-3  # a band that keeps this share as it narrows is centred so well
THINNING, FEWEST_SAMPLED = 16, 2048  # rows for each one in a sample, and its least size
PIVOTED_TERMS = 8192  # pivots solve a ball of so many points sooner than smoothing narrows it
TIED_ENTRIES = 2**19  # up to so many, a band of ties is solved exactly all the same
LARGEST_HESSIAN = {False: 2048, True: 1024}  # unknowns, for dense and for sparse rows
SPARSE_SHARE = 0.25  # of a row's entries; a Hessian costs their square for each sparse row
# On sparse rows with more terms than this for each unknown, smoothing saves more than it costs.
TERMS_PER_COLUMN = {False: 16, True: 64}  # for long and for short rows
POLISHING_CALLS = 6
CALLS_WITH_MOMENTUM = 48  # over the growth: the most that the paper's potential could pay for


class BandOracle(Oracle):
    """Distances are in the norm of `Search.scaling`, and the first band's width stands for R."""

    def __init__(self, problem: Capped, budget: Budget, start: State | None) -> None:
        self._problem, self._bounds, self._budget = problem, budget.bounds, budget
        self._start = start
        self._smoothing: Smoothing | None = None
        self._programs: Programs | None = None
        self._stagnant_calls = 0  # in a row, in which the band narrowed and lost few terms
        self._is_central: bool | None = None  # None until a call without momentum has tried
        self._calls_with_momentum = 0.0
        self._tries_start = False  # whether the next call solves at once around a warm start

    def stages(self) -> Iterator[Stage]:
        problem, r = self._problem, self._budget.settings.r
        self._search = search = Search(problem, self._budget, self._start)
        self._tries_start = search.is_warm
        d = search.n_free
        affordable = min(TERMS_PER_PASS * problem.rows.n_rows / d, MOST_TERMS)
        self._few = max(FEWEST_TERMS, TERMS_PER_UNKNOWN * d, affordable)
        self._is_wide = _is_wide(search)
        if r is not None and not self._is_wide and not self._bounds.is_zero:
            reach, growth = self._first_width, r ** (2 / 3)
            self._smoothing = Smoothing(search, search.start, r * reach)
            self._calls_with_momentum = CALLS_WITH_MOMENTUM / growth
            yield Stage(search.start, r * reach, reach / (self._smoothing.mass or 1.0), growth)
        while True:
            yield Stage(search.start, math.inf, 1.0, 1.0)

    def __call__(self, call: Call) -> Answer:
        if call.radius < math.inf:
            return self._step_in_ball(call)
        if not self._bounds.is_zero:
            self._programs = self._programs or self._first_programs()
            if self._programs is None:
                self._narrow()
            else:
                self.is_exhausted = not self._programs.improve()
                if self._tries_start and self._programs.has_retreated:
                    self._programs, self.is_exhausted = None, False
            self._tries_start = False
        return Answer(call.center, call.center, 1.0)

    def review(self, point: Array, weight: float) -> bool:
        if not self._bounds.status() and (self.is_exhausted or self._budget.capped()):
            self._settle()
        self._budget.record()
        return self._calls_with_momentum > 0

    def finish(self) -> None:
        bounds, budget = self._bounds, self._budget
        for _ in range(POLISHING_CALLS * budget.settings.polish):
            if self.is_exhausted or bounds.is_zero or budget.interrupted():
                break
            self._programs = self._programs or self._first_programs()
            if self._programs is None or self._programs.is_large:
                break
            self.is_exhausted = not self._programs.improve()
        if bounds.is_zero:
            self._shorten_perfect_fit()
        elif self._programs is not None and bounds.at_rounding_level:
            break_ties(self._search, self._programs)
        self._settle()

    def _shorten_perfect_fit(self) -> None:
        """A problem starts at the perfect fit of least norm, if it finds one that is feasible."""
        search, problem, x = self._search, self._problem, self._bounds.best.x
        is_first = problem.halfspaces is None and self._bounds.best is problem.first_incumbent
        is_small = search.row_length is not None or search.n_terms * search.n_free <= TIED_ENTRIES
        if problem.metric is not None and is_small and not is_first:
            break_ties(search, Programs(search, Band(x, math.inf), 1.0))

    def _step_in_ball(self, call: Call) -> Answer:
        """One damped step of Newton's method: the Hessian changes little within the ball."""
        smoothing, middle = self._smoothing, call.blend(call.center)
        assert smoothing is not None
        before = smoothing.value
        if self._budget.calls:
            smoothing.move_to(middle, call.radius)
        weight, damping = 1 / (call.step * call.fraction), 1.0
        while True:
            step = smoothing.damped_step(damping * weight).step
            length = self._search.length(step)
            if length <= call.radius or damping > 1 / NARROWEST:
                break
            damping *= max(2.0, length / call.radius)
        self._calls_with_momentum -= 1
        # Once the value rises, the momentum has carried the point past the minimiser.
        if smoothing.is_central() or smoothing.value > before:
            self._calls_with_momentum = 0
        z = call.center + step / call.fraction
        return Answer(z, z, damping)

    def _narrow(self) -> None:
        """Minimise the smoothed function on the first band, or on the next."""
        smoothing, first_width = self._smoothing, self._first_width
        if smoothing is None:
            self._smoothing = smoothing = Smoothing(self._search, *self._first_band())
        elif self._is_central is not None:
            size = smoothing.found.size
            smoothing.narrow(NARROWING**2 if self._is_tied else NARROWING)
            self._stagnant_calls = (self._stagnant_calls + 1) * (smoothing.found.size > TIED * size)
        # Terms that tie fill the band at any width, and a rough step would throw them all out.
        share = TIED_CENTRAL if self._stagnant_calls else CENTRAL
        is_first, self._is_central = self._is_central is None, smoothing.center(share)
        if is_first and not self._is_central and smoothing.width < first_width:
            # The start was too far off for so narrow a band.
            smoothing.move_to(smoothing.x, first_width)
            self._is_central = None
        elif self._is_tied and not self._is_affordable(smoothing):
            # If the whole band ties, its weights are optimal, and so is the point at width 0.
            smoothing.center(0.0)
            self._search.offer(self._problem.evaluate(smoothing.predicted(0.0)))

    def _first_band(self) -> tuple[Array, float]:
        """The first point and width. Wide bands are narrowed on a sample, if rows are at hand."""
        search, width = self._search, self._first_width
        if search.is_warm:
            return search.start, WARM_WIDTH * width
        count = search.rows.n_rows // THINNING
        if count < max(FEWEST_SAMPLED, 16 * search.n_free) or search.rows.in_memory() is None:
            return search.start, width
        smoothing = Smoothing(search.thinned(count), search.start, width)
        # At about this size, the band is as wide as the error that sampling leaves in a term.
        size = NARROWING * math.sqrt(search.n_free * count)
        while smoothing.center() and size < (before := smoothing.found.size):
            smoothing.narrow(NARROWING)
            if smoothing.found.size > TIED * before and smoothing.width < width / NARROWING**2:
                break
        return smoothing.x, smoothing.width

    @property
    def _first_width(self) -> float:
        return FIRST_WIDTH[self._problem.terms.threshold] * self._search.spread

    @property
    def _takes_all_terms(self) -> bool:
        """Whether one solve on all the terms costs less than the search for a band."""
        search, d = self._search, self._search.n_free
        count, is_linear = search.n_terms / search.copies, not search.problem.curvature.any()
        if search.copies > 1 and count * d <= TIED_ENTRIES:
            return True
        if search.row_length is None or (search.terms.threshold and not is_linear):
            return False
        is_short = search.row_length < LONG_ROW
        is_few = count <= TERMS_PER_COLUMN[is_short] * d
        if is_linear:
            return self._is_wide or is_few
        return is_short and is_few

    @property
    def _is_tied(self) -> bool:
        return self._stagnant_calls >= 2

    def _is_affordable(self, smoothing: Smoothing) -> bool:
        return smoothing.found.size * self._search.n_free <= TIED_ENTRIES * self._search.copies

    def _first_programs(self) -> Programs | None:
        """The exact phase, if the band is small by now or smoothing cannot serve."""
        search, smoothing = self._search, self._smoothing
        if smoothing is None:
            is_ball = search.terms.threshold and search.problem.curvature[:-1].all()
            if self._tries_start and not self._is_wide and (band := self._warm_band()):
                return Programs(search, band, 1.0)
            self._tries_start = False
            if search.terms.curved:
                # Without a threshold, squares are never below their kink.
                no_band = Band(search.start, 0.0)
                return None if search.terms.threshold else Programs(search, no_band, 1.0)
            if self._takes_all_terms:
                width = math.inf
            elif self._is_wide or (is_ball and search.n_terms <= PIVOTED_TERMS * search.copies):
                width = search.width_for(max(2 * FEWEST_TERMS, search.n_terms / 8))
            elif search.n_terms <= self._few:
                width = math.inf
            else:
                return None
            return Programs(search, Band(search.start, width), 1.0, room=math.inf)
        is_solved = self._bounds.status() is not None
        if self._is_central is None and not is_solved:
            return None
        is_stuck = smoothing.width < NARROWEST * search.spread or not self._is_central
        if not (
            smoothing.found.size <= self._few
            or (self._is_affordable(smoothing) and (is_solved or self._is_tied))
            or (is_stuck and not is_solved)
        ):
            return None
        return Programs(search, Band(smoothing.x, EXACT_WIDTH * smoothing.width), smoothing.mass)

    def _warm_band(self) -> Band | None:
        """A small band around a warm start, which has the minimiser if little has changed."""
        search = self._search
        if search.terms.curved and not search.terms.threshold:
            return None
        width = search.width_for(self._few)
        is_small = search.count_within(width) * search.n_free <= TIED_ENTRIES
        return Band(search.start, width) if is_small else None

    def _settle(self) -> None:
        with polling(None):  # the user's attributes come from these passes
            self._search.settle()


def _is_wide(search: Search) -> bool:
    """Whether to do without Newton's method, since its Hessian would cost more than it saves."""
    problem, length, d = search.problem, search.row_length, search.n_free
    if problem.terms.curved or length is None:
        return d > LARGEST_HESSIAN[False] and not problem.terms.curved
    is_text = LONG_ROW <= length <= SPARSE_SHARE * d and problem.rows.in_memory() is not None
    # Descent is quicker on text, but it needs a penalty.
    return d > LARGEST_HESSIAN[True] or (is_text and bool(problem.curvature.any()))
