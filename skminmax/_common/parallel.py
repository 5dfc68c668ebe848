"""Several problems of one fit at once.

They share the callbacks, the requests to stop and a deadline on this host's clock. So they run on
threads of this process, whichever backend joblib has been given.
"""

from collections.abc import Callable, Iterable
from typing import TypeVar

from joblib import Parallel, delayed, effective_n_jobs, parallel_config

from .._solver.native.passes import limit_threads, thread_count

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def count_workers(n_jobs: int | None, n_items: int) -> int:
    """What `n_jobs` means here: -1 is the cores of this host, and not those of a cluster."""
    if n_items == 1:
        return 1
    asked = effective_n_jobs(n_jobs)
    with parallel_config(backend="threading"):
        return min(n_items, asked, effective_n_jobs(n_jobs))


def map_on_threads(
    function: Callable[[Item], Outcome], items: Iterable[Item], workers: int
) -> list[Outcome]:
    """Apply `function` on this many threads, which divide the passes' threads among them."""
    share = thread_count(2**40) // workers

    def run(item: Item) -> Outcome:
        before = limit_threads(share)
        try:
            return function(item)
        finally:
            limit_threads(before)

    return Parallel(n_jobs=workers, backend="threading")(map(delayed(run), items))
