"""The shared solver. It knows no estimator, imports nothing from scikit-learn and never warns."""

from dataclasses import replace

from .bounds import Bounds, Status
from .budget import Budget
from .data import Rows
from .data.arrays import Array
from .data.leads import Leads
from .exact.dispatch import exact_oracle
from .exact.newton import Verdict, find_verdict, is_worth_widening, widen
from .framework import Oracle, accelerate
from .protocols import Problem
from .settings import Progress, Result, Settings, State
from .stochastic import StochasticOracle

__all__ = ["Problem", "Progress", "Result", "Settings", "State", "Status", "decide", "solve"]


def solve(problem: Problem, settings: Settings, start: State | None = None) -> Result:
    """Minimise `problem`. The result's `bounds` hold the best point and its certificate."""
    bounds = Bounds(problem.objective, settings.eps, settings.relative, settings.stochastic)
    bounds.offer(problem.first_dual)
    budget = Budget(settings, bounds, lambda: problem.passes)
    oracle: Oracle
    if settings.stochastic:
        oracle = StochasticOracle(problem, budget)
    else:
        oracle = exact_oracle(problem, budget, start or settings.start)
    result = accelerate(oracle, budget)
    if result.status in (Status.ILL_CONDITIONED, Status.STALLED):
        return replace(result, advice=problem.diagnose(bounds))
    return result


def decide(
    rows: Rows, leads: Leads, x: Array | None, settings: Settings, last: Result, is_brief: bool
) -> tuple[Verdict | None, Status]:
    """Seek the verdict on separability alone, from `x`. Observers see the `last` run's bounds."""
    budget, found = Budget(settings, last.bounds, lambda: rows.passes), []

    def search() -> Status:
        found.append(verdict := find_verdict(rows, leads, x, budget.interrupted, is_brief))
        if verdict.separates and not is_brief and is_worth_widening(rows, leads):
            found.append(widen(rows, leads, verdict.x, budget.interrupted))
        if verdict.separates or verdict.witness:
            return Status.SOLVED
        return budget.capped() or Status.STALLED

    status = budget.supervise(search, moves_bounds=False)
    return (found[-1] if found else None), status
