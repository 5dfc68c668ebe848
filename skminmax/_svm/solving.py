"""Where one problem is built and solved: that of two classes, or the joint one of all.

With two classes, the side array "sign" is +1 or -1. In a joint problem, "label" numbers them.
"""

from dataclasses import replace
from typing import TypeAlias

from .._common.certificates import capped_certificate, gathered_certificate
from .._solver import Result, State, Status, decide, solve
from .._solver.bounds import Certificate
from .._solver.data import Rows, find_frame
from .._solver.data.in_memory import compressed_rows
from .._solver.data.leads import JointLeads, Leads
from .._solver.exact.newton import Handover, starts_on_a_sample
from .._solver.problems.hinge_margin import HingeMargin
from .._solver.problems.joint_margin import JointMargin
from .._solver.problems.margin import HardMargin
from .._solver.problems.soft_margin import SoftMargin
from .kernel import fit_in_space
from .task import NOT_WIDEST, STALLS, Planes, Task, undecided

Hard: TypeAlias = HardMargin | JointMargin

SAMPLE_ROWS = 128


def fit_problem(rows: Rows, task: Task, n_joint: int = 0) -> Planes:
    """Fit two classes, or `n_joint` classes jointly."""
    if task.space is not None:
        return fit_in_space(rows, task)
    if task.on_inseparable is not None:
        return fit_hard(rows, task, n_joint)
    rows = compressed_rows(rows)
    if task.loss == "hinge":
        return fit_hinge(rows, task)
    frame = find_frame(rows, rows.sample(SAMPLE_ROWS), center=task.fit_intercept)
    leads = (JointLeads if n_joint else Leads)(frame, task.fit_intercept, n_joint or 2)
    return fit_soft(rows, leads, task)


def fit_hinge(rows: Rows, task: Task) -> Planes:
    problem = HingeMargin(rows, task.fit_intercept, task.C)
    result = solve(problem, task.settings)
    return Planes.of(result, capped_certificate(problem, result.bounds.dual))


def fit_soft(rows: Rows, leads: Leads, task: Task) -> Planes:
    problem = SoftMargin(rows, leads, task.C)
    result = solve(problem, replace(task.settings, stochastic=False))
    return Planes.of(result, gathered_certificate(rows, lambda: problem.certificate(result.bounds)))


def fit_hard(rows: Rows, task: Task, n_joint: int) -> Planes:
    """The widest margin. Failing that, the witness, and the soft margin unless that is to raise.

    The working set goes first, since it is fastest where few rows decide the answer.
    """
    hard: Hard
    if n_joint:
        hard = JointMargin(rows, n_joint, task.fit_intercept)
        leads: Leads = hard.leads
    else:
        hard = HardMargin(rows, task.fit_intercept)
        leads = Leads(hard.frame, task.fit_intercept)
    settings, handover = task.settings, Handover(rows, leads, task.settings)
    result = solve(hard, settings if settings.stochastic else replace(settings, observer=handover))
    found = _hard_planes(hard, result)
    is_open = not (found.margin or found.witness or settings.stochastic)
    if is_open and (handover.has_happened or result.status in STALLS):
        return _by_newton(hard, leads, task, found, handover.has_happened and handover.is_brief)
    return _with_soft_margin(found, rows, leads, task)


def _by_newton(hard: Hard, leads: Leads, task: Task, first: Planes, is_brief: bool) -> Planes:
    """The verdict that the working set did not reach. It gets a separating plane back to widen."""
    rows, settings, last, soft = hard.rows, task.settings, first.result, None
    # The soft margin is a good start, and what the fit returns if time runs out in the search.
    if settings.deadline is not None or not starts_on_a_sample(rows, leads):
        soft = fit_soft(rows, leads, task)
        last = last.followed_by(soft.result)
    verdict, status = None, Status.CANCELLED
    if soft is None or last.status is not Status.CANCELLED:
        x = last.bounds.best.x if soft else None
        verdict, status = decide(rows, leads, x, settings, last, is_brief)
    if verdict and verdict.separates:
        planes = leads.planes(verdict.x)
        start = State(planes if len(planes) > 1 else planes[0], verdict.support)
        return _hard_planes(hard, last.followed_by(solve(hard, settings, start)))
    ended = replace(first.result, status=status, calls=last.calls, passes=rows.passes)
    found = replace(first, result=ended, witness=verdict.witness if verdict else None)
    if status is Status.STALLED and first.result.status not in STALLS:
        found = _hard_planes(hard, last.followed_by(solve(hard, settings, first.result.state)))
        if is_brief and found.result.status in STALLS and not (found.margin or found.witness):
            return _by_newton(hard, leads, task, found, is_brief=False)
    if found.margin or (soft is None and found.result.status not in STALLS):
        return _with_soft_margin(found, rows, leads, task)
    soft = soft or fit_soft(rows, leads, task)
    if found.witness:
        return replace(soft, result=replace(last, passes=rows.passes), witness=found.witness)
    if not soft.coef.any():  # its first step was cut short
        return _with_soft_margin(found, rows, leads, task)
    result = undecided(found.result, task.C, soft.result)
    return replace(found, coef=soft.coef, intercept=soft.intercept, result=result)


def _with_soft_margin(found: Planes, rows: Rows, leads: Leads, task: Task) -> Planes:
    if not (found.margin or found.witness):
        return replace(found, result=undecided(found.result, task.C))
    if found.witness is None or task.on_inseparable == "raise":
        return found
    if (sparse := compressed_rows(rows)) is not rows:
        frame = find_frame(sparse, sparse.sample(SAMPLE_ROWS), center=task.fit_intercept)
        rows, leads = sparse, replace(leads, frame=frame)
    soft = fit_soft(rows, leads, task)
    return replace(soft, result=found.result.followed_by(soft.result), witness=found.witness)


def _hard_planes(hard: Hard, result: Result) -> Planes:
    bounds, weights = result.bounds, result.bounds.certificate
    if not bounds.is_positive:
        witness = weights if result.status.converged else None
        return replace(Planes.of(result, weights), witness=witness)
    if result.status in (Status.MAX_TIME, Status.MAX_ITER, Status.CANCELLED):
        result = replace(result, advice=NOT_WIDEST)
    share = 2 if isinstance(hard, JointMargin) else hard.n_groups
    duals = Certificate(weights.ids, weights.weights / share / bounds.lower / bounds.lower)
    return replace(Planes.of(result, duals), margin=bounds.lower)
