"""Which method solves which programme, by what each supports and by counted work.

With positive curvature, the methods on the dual go first, since they gain most from a warm start.
They get about as much work as the interior-point method would take, and then hand their progress
to it. So no programme costs more than a few times what its best method would.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from ..data.arrays import Array
from ..data.memory import fits_in_memory
from . import capped_descent, coordinate_descent, gram, highs, pivoting
from .equal_rows import Merged
from .interior import LATE_ERROR, interior_work, least_interior_work, solve_by_interior
from .least_distance import LeastDistance
from .normal import has_cheap_factor
from .program import Interrupt, Outcome, Program, Solution
from .rays import descent_ray, farkas_ray, violates
from .work import Meter, product_work

GRAM_WIDTH = 64  # on shorter rows, orthogonal pivots cost no more
DESCENT_ROWS = 400  # with fewer, a factor is cheap
# Descent needs fewer active rows than columns. About half of a working set is active, and sweeps
# over sparse rows are so cheap that they are worth a try on that hope.
SPARSE_EXCESS = 2
FACTOR_SPEED = 30  # products per second in a factorisation, over those in a sweep
SWEEP_OVERHEAD = 20_000  # products that take as long as the interpreter's share of a sweep
DESCENT_SWEEPS = 200  # products that descent with caps may take before its rival's work is counted
MOST_GROUPS = 2  # that the methods on the dual can hold
PIVOT_SHARE = 1.5  # of the interior-point method's work, that pivots may take first
FINE = 1e-6  # an interior point of at most this error shows the active rows well enough
LIGHT_SHARE = 1e-6  # of an interior point's weights, which pivots start without


def solve_program(
    program: Program,
    weights: Array | None,
    interrupted: Interrupt,
    accuracy: float = 0.0,
    is_solvable: bool = False,
    enough: float = 0.0,
) -> Solution:
    """Solve `program`, starting near `weights` if given, to a relative `accuracy` or better.

    Unless it is known that it `is_solvable`, a failure starts a search for a ray that explains it.
    An interior point whose error is small `enough` is kept, where a vertex would take long to find.
    """
    enough = min(max(enough, accuracy), FINE)
    if (merged := Merged.of(program)) is None:
        return _solve(program, weights, interrupted, accuracy, is_solvable, enough)
    parts = merged.weights(weights), interrupted, accuracy, is_solvable, enough
    return merged.solution(_solve(merged.program, *parts))


def _solve(
    program: Program,
    weights: Array | None,
    interrupted: Interrupt,
    accuracy: float,
    is_solvable: bool,
    enough: float,
) -> Solution:
    if accuracy > 0 and capped_descent.supports(program):
        meter = Meter(DESCENT_SWEEPS * product_work(program.slopes), lambda: interior_work(program))
        parts = program, weights, interrupted, accuracy, meter
        solution = capped_descent.solve_by_capped_descent(*parts)
        if (
            solution.outcome is Outcome.SOLVED
            or interrupted()
            or math.isinf(interior_work(program))
        ):
            return solution
        weights = solution.weights
    suits_dual = np.min(program.curvature) > 0 and len(program.totals) <= MOST_GROUPS
    if not (suits_dual and program.slopes.shape[0]):
        return _solve_general(program, interrupted, accuracy, is_solvable, enough)
    solution = _solve_strictly_convex(program, weights, interrupted, accuracy, enough)
    doubtful = solution.exact and violates(program, solution.point)
    if (doubtful or solution.outcome is Outcome.STOPPED) and not is_solvable:
        return _ray(program, interrupted) or solution
    return solution


def _ray(program: Program, interrupted: Interrupt) -> Solution | None:
    """A proof that the programme has no solution."""
    solve = partial(_solve_general, interrupted=interrupted, accuracy=0.0, is_solvable=True)
    with suppress(MemoryError):
        return None if interrupted() else farkas_ray(program, solve) or descent_ray(program, solve)
    return None


def _solve_general(
    program: Program, interrupted: Interrupt, accuracy: float, is_solvable: bool, enough: float = 0
) -> Solution:
    """The interior-point method, and for a linear programme HiGHS where that falls short."""
    try:
        solution = solve_by_interior(program, interrupted, accuracy, enough=enough)
    except MemoryError:
        if not (highs.supports(program) and sp.issparse(program.slopes)):
            raise
        vertex = highs.solve_by_highs(program, interrupted)
        is_open = vertex.outcome is Outcome.STOPPED and not is_solvable
        return (_ray(program, interrupted) if is_open else None) or vertex
    if solution.outcome is Outcome.SOLVED:
        return solution
    if not is_solvable and (ray := _ray(program, interrupted)):
        return ray
    if not highs.supports(program) or interrupted():
        return solution
    vertex = highs.solve_by_highs(program, interrupted)
    better = vertex if vertex.outcome is Outcome.SOLVED else solution
    return replace(better, work=solution.work + vertex.work)


def _solve_strictly_convex(
    program: Program, weights: Array | None, interrupted: Interrupt, accuracy: float, enough: float
) -> Solution:
    """The methods run from the fastest to the surest, and each starts where the last gave up."""
    meter = Meter(least_interior_work(program), lambda: PIVOT_SHARE * interior_work(program))
    start = None
    if weights is not None or program.caps is None:  # from afar, each cap takes a pivot
        weights = np.zeros(len(program.offsets)) if weights is None else weights
        solution = _on_dual(program, weights, interrupted, accuracy, meter)
        if solution.outcome is Outcome.SOLVED or interrupted():
            return replace(solution, work=meter.spent)
        if not math.isfinite(interior_work(program)):
            return replace(solution, work=meter.spent)
        start = solution.point, solution.weights
    # Callers tell the active rows by their weights, so a loose accuracy does not end the path.
    solution = solve_by_interior(program, interrupted, 0.0, start, enough)
    spent = meter.spent + solution.work
    is_done = solution.exact or (accuracy > 0 and solution.outcome is Outcome.SOLVED)
    if not (is_done or interrupted()) and pivoting.keeps_size(program):
        # Normal equations square the condition number, and orthogonal pivots do not.
        has_diverged = (program.groups < 0) & (solution.outcome is not Outcome.SOLVED)
        weights = without_lightest(np.where(has_diverged, 0.0, solution.weights))
        # With caps, each tied row takes a pivot.
        is_optional = program.caps is not None and enough > LATE_ERROR
        is_optional &= solution.outcome is Outcome.SOLVED
        vertex = _vertex(program, weights, interrupted, solution.work, is_optional)
        solution = vertex if vertex.exact or solution.outcome is not Outcome.SOLVED else solution
        spent += vertex.work
    return replace(solution, work=spent)


def _vertex(
    program: Program, weights: Array, interrupted: Interrupt, work: float, is_optional: bool
) -> Solution:
    """Pivots from an interior point that took this much `work`.

    On sparse rows they first get about as much, and no more if the vertex `is_optional`.
    """
    brief, meter = Meter(PIVOT_SHARE * work), Meter()
    if sp.issparse(program.slopes) and (gram.supports(program) or is_optional):
        vertex = _on_dual(program, weights, interrupted, 0.0, brief)
        if vertex.exact or is_optional:
            return replace(vertex, work=brief.spent)
    vertex = _on_dual(program, weights, interrupted, 0.0, meter, only_pivots=True)
    return replace(vertex, work=brief.spent + meter.spent)


def _on_dual(
    program: Program,
    weights: Array,
    interrupted: Interrupt,
    accuracy: float,
    meter: Meter,
    only_pivots: bool = False,
) -> Solution:
    """Descent, block pivots and orthogonal pivots, as far as they apply and `meter` allows."""
    if not program.is_least_distance:
        form = LeastDistance(program)
        weights = form.weights(program.feasible(weights))
        return form.solution(
            _on_dual(form.program, weights, interrupted, accuracy, meter, only_pivots)
        )
    sparse = sp.issparse(program.slopes)
    slopes = program.slopes if sparse else np.ascontiguousarray(program.slopes)
    program = replace(program, slopes=slopes, groups=program.groups.astype(np.int8, copy=False))
    weights = program.feasible(weights)
    m, d = slopes.shape
    if gram.supports(program) and d >= GRAM_WIDTH and not only_pivots:
        entries = program.slopes.nnz if sparse else m * d
        has_room = fits_in_memory(2 * gram.most_free_rows(program, weights) ** 2)
        rank, most_rows = min(m, d), min(SPARSE_EXCESS * d if sparse else d, entries) / 1.1
        may_pay = accuracy > 0 and rank >= DESCENT_ROWS and m < most_rows
        if not has_room or (may_pay and not has_cheap_factor(slopes)):
            # Sweeps get about as much time as a factor would take, so no choice costs much.
            sweeps = (m * entries + rank**3) / (FACTOR_SPEED * (entries + SWEEP_OVERHEAD))
            solution = coordinate_descent.solve_by_descent(
                program, weights, interrupted, accuracy, sweeps if has_room else math.inf, meter
            )
            if solution.outcome is Outcome.SOLVED or not has_room or interrupted():
                return solution
            weights = solution.weights
        solution = gram.solve_by_gram(program, weights, interrupted, meter)
        if solution.exact or interrupted() or meter.is_exhausted:
            return solution
        weights = solution.weights
    if not pivoting.keeps_size(program):
        return Solution(program.point_of(weights), weights, False, outcome=Outcome.STOPPED)
    return pivoting.solve_by_pivots(program, weights, interrupted, meter)


def without_lightest(weights: Array) -> Array:
    """The weights of an interior point, less those that add up to `LIGHT_SHARE` of all."""
    sizes, kept = np.abs(weights), weights.copy()
    order = np.argsort(sizes)
    kept[order[np.cumsum(sizes[order]) <= LIGHT_SHARE * sizes.sum()]] = 0.0
    return kept
