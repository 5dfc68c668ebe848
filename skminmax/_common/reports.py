"""From the solver's results to attributes and warnings."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._solver import Result, Settings, Status
from .._solver.bounds import Certificate
from .._solver.data.arrays import Array

ADVICE = {
    Status.MAX_ITER: "Raise max_iter, eps or r.",
    Status.MAX_TIME: "Raise max_time or eps.",
    Status.CANCELLED: "Let it run longer, or raise eps.",
    Status.ILL_CONDITIONED: "The bounds are true, and differ by the rounding of the solution.",
    Status.UNBOUNDED: "The problem seems to have no minimiser. Add bounds, or a finite radius.",
    Status.STALLED: "The bounds are true. Raise eps to accept them.",
}


def warn_if_unconverged(
    name: str, results: Sequence[Result], settings: Settings, stacklevel: int = 4
) -> None:
    stopped = [result for result in results if not result.status.converged]
    if not stopped:
        return
    worst = max(stopped, key=lambda result: result.gap)
    which = f" on {len(stopped)} of {len(results)} problems" if len(results) > 1 else ""
    other = " Or use oracle='exact'." if settings.stochastic else ""
    warnings.warn(
        f"{name} stopped{which} because {worst.status.value}. The proven gap is {worst.gap:.3g}, "
        f"and eps is {settings.eps:g}. {worst.advice or ADVICE[worst.status]}{other}",
        ConvergenceWarning,
        stacklevel=stacklevel,
    )


def one_or_each(values: Sequence[Any]) -> Any:
    """A scalar for one problem, and an array for several."""
    array = np.array(values)
    return array.item() if len(values) == 1 else array


def shared_attributes(results: Sequence[Result]) -> dict[str, Any]:
    history = dict(results[0].history)
    if len(results) > 1:
        history = {key: np.concatenate([r.history[key] for r in results]) for key in history}
        lengths = [len(result.history["time"]) for result in results]
        history["problem"] = np.repeat(np.arange(len(results)), lengths)
    return {
        "gap_": one_or_each([result.gap for result in results]),
        "converged_": one_or_each([result.status.converged for result in results]),
        "n_iter_": one_or_each([result.calls for result in results]),
        "n_passes_": one_or_each([result.passes for result in results]),
        "history_": history,
    }


def untabulate(support: Array, table: Array) -> list[Certificate]:
    """The inverse of `tabulate`."""
    return [Certificate(support[row != 0], row[row != 0]) for row in np.atleast_2d(table)]


def tabulate(certificates: Sequence[Certificate]) -> tuple[Array, Array]:
    """The sorted ids that any certificate uses, and a row of weights for each certificate."""
    ids = np.sort(np.concatenate([certificate.ids for certificate in certificates]))
    support = ids[np.diff(ids, prepend=-1) > 0]  # np.unique is many times slower on a long list
    table = np.zeros((len(certificates), len(support)))
    for row, certificate in zip(table, certificates, strict=True):
        row[np.searchsorted(support, certificate.ids)] = certificate.weights
    return support, table
