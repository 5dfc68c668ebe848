"""Draw the inputs that the sections ask for, measure each once, and report progress."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from .contest import Contest, Outcome, first_array, staged, time_product
from .isolation import Timing
from .ours import OURS
from .peers import Peer, peers_for
from .quality import Answer
from .report import describe
from .workloads import WORKLOADS, load


@dataclass(frozen=True)
class Case:
    """A workload in some shape and type, and how skminmax is run on it.

    `seed` is added to the runner's, and `solve` replaces the default fit.
    """

    workload: str
    seed: int = 0
    rows: float = 1
    columns: float = 1
    dtype: str = "float64"
    threads: int | None = None
    solve: Callable[[Any], Answer] | None = None


@dataclass(frozen=True)
class Measurement:
    """A contest, and the size of its input: in rows and columns, bytes, and seconds a product."""

    contest: Contest
    shape: tuple[int, int]
    input_bytes: int
    product_seconds: float

    @property
    def ours(self) -> Outcome:
        return self.contest.ours


@dataclass
class Runner:
    """The options of one command, and what it has measured.

    Attributes
    ----------
    workloads : list of str
        Those to run, in place of each section's own choice.
    peers : {"all", "fastest", "none"}
        "fastest" tries the peers in their likely order and stops at the first right answer.
    cutoff : float
        A peer is stopped after this multiple of the time of the fastest right peer so far.
    faults : list of str
        Where our answer was missing or not proven.
    """

    timing: Timing = field(default_factory=Timing)
    workloads: list[str] = field(default_factory=list)
    peers: str = "all"
    cutoff: float = np.inf
    seed: int = 0
    tiny: bool = False
    faults: list[str] = field(default_factory=list)
    _measured: dict[Case, Measurement] = field(default_factory=dict)

    def run(self, case: Case, with_peers: bool = False) -> Measurement:
        """Measure a case, unless that has been done. Raises `Unavailable` if it has no input."""
        with_peers = with_peers and self.peers != "none"
        known = self._measured.get(case)
        if known is not None and (known.contest.peers or not with_peers):
            return known
        problem, data = WORKLOADS[case.workload].problem, self._draw(case)
        peers = peers_for(case.workload, problem, sparse.issparse(first_array(data)))
        timing = replace(self.timing, threads=case.threads)
        self._measured[case] = self.compare(
            case.workload, problem, data, peers if with_peers else {}, timing, case.solve
        )
        return self._measured[case]

    def compare(
        self,
        name: str,
        problem: str,
        data: Any,
        peers: dict[str, Peer],
        timing: Timing,
        solve: Callable[[Any], Answer] | None = None,
    ) -> Measurement:
        """Run skminmax and then `peers` on `data`."""
        X = first_array(data)
        label = f"{name} {X.shape[0]} x {X.shape[1]}"
        product_seconds = time_product(X)
        with staged(problem, data) as arena:
            contest = Contest(arena.prove(solve or OURS[problem], timing))
            line = _log(label, "skminmax", contest.ours)
            if not contest.ours.right:
                self.faults.append(line)
            for peer in arena.challenge(contest, peers, timing, self.cutoff):
                _log(label, peer, contest.peers[peer])
                if self.peers == "fastest" and contest.fastest:
                    break
        parts = (X.data, X.indices, X.indptr) if sparse.issparse(X) else (X,)
        return Measurement(contest, X.shape, sum(part.nbytes for part in parts), product_seconds)

    def _draw(self, case: Case) -> Any:
        seed = self.seed + case.seed
        data = load(case.workload, seed, rows=case.rows, columns=case.columns, tiny=self.tiny)
        X = first_array(data).astype(case.dtype, copy=False)
        return (X, data[1]) if isinstance(data, tuple) else X


def _log(label: str, solver: str, outcome: Outcome) -> str:
    reason = f" ({outcome.run.failure})" if outcome.run.failure else ""
    line = f"{label}, {solver}: {describe(outcome)}{reason}"
    print(line, file=sys.stderr, flush=True)
    return line
