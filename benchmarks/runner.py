"""Draw the inputs that the sections ask for, measure each once, and report progress."""

import fnmatch
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from .contest import Arena, Contest, Outcome, first_array, time_product
from .isolation import Timing
from .jobs import JOBS, Job, workload_of
from .ours import OURS
from .peers import PEERS
from .report import describe
from .workloads import load


@dataclass(frozen=True)
class Case:
    """A job on its workload, with a factor on the rows and in some type."""

    name: str
    rows: float = 1
    dtype: str = "float64"
    threads: int | None = None
    checkout: Path | None = None


@dataclass(frozen=True)
class Measurement:
    """A contest, the shape of its input, and the seconds of a product with that."""

    contest: Contest
    shape: tuple[int, int]
    product_seconds: float

    @property
    def ours(self) -> Outcome:
        return self.contest.ours


@dataclass
class Runner:
    """The options of one command, and what it has measured. The command's help explains them.

    `faults` lists where our answer was missing or not proven.
    """

    timing: Timing = field(default_factory=Timing)
    patterns: list[str] = field(default_factory=list)
    peers: str = "all"
    peer_limit: float = 30.0
    cutoff: float = np.inf
    seed: int = 0
    tiny: bool = False
    against: Path | None = None
    inputs: Path | None = None
    pipelines: int = 300
    gigabytes: float = 8.0
    faults: list[str] = field(default_factory=list)
    _measured: dict[Case, Measurement] = field(default_factory=dict)

    def chosen(self, usual: Iterable[str], possible: Iterable[str] | None = None) -> list[str]:
        """A section's usual names, or those of the possible ones that the command asks for."""
        if not self.patterns:
            return list(usual)
        names = usual if possible is None else possible
        return [name for name in names if any(fnmatch.fnmatch(name, p) for p in self.patterns)]

    def run(self, case: Case, with_peers: bool = False, again: bool = False) -> Measurement:
        """Measure a case, unless that has been done. Raises `Unavailable` if it has no input."""
        known = None if again else self._measured.get(case)
        if known is None or (with_peers and self.peers != "none" and not known.contest.peers):
            timing = replace(self.timing, threads=case.threads, checkout=case.checkout)
            with self.input_of(case) as (data, path):
                known = self.compare(case.name, JOBS[case.name], data, path, timing, with_peers)
            self._measured[case] = known
        return known

    def compare(
        self,
        name: str,
        job: Job,
        data: Any,
        path: Path,
        timing: Timing,
        with_peers: bool = True,
        peers_must_win: bool = False,
    ) -> Measurement:
        """Run skminmax and then its peers, which if they must win get no more than our time."""
        X, arena = first_array(data), Arena(job, data, path)
        label = f"{name} {X.shape[0]} x {X.shape[1]}"
        contest = Contest(arena.prove(OURS[job.problem], timing))
        line = log(label, str(timing.checkout or "skminmax"), contest.ours)
        if not contest.ours.right and timing.checkout is None:
            self.faults.append(line)
        limit = min(self.peer_limit, contest.ours.run.seconds if peers_must_win else np.inf)
        names = arena.job.peers if with_peers and self.peers != "none" else ()
        peers, timing = {name: PEERS[name] for name in names}, replace(timing, timeout=limit)
        for peer in arena.challenge(contest, peers, timing, self.cutoff):
            log(label, peer, contest.peers[peer])
            if self.peers == "first" and (contest.fastest or contest.peers[peer].run.timed_out):
                break
        return Measurement(contest, X.shape, time_product(X) if hasattr(X, "dtype") else np.nan)

    @contextmanager
    def input_of(self, case: Case) -> Iterator[tuple[Any, Path]]:
        """The data of a case, and a file that holds it."""
        workload, seed = workload_of(case.name), self.seed
        is_usual = (case.rows, case.dtype, self.tiny) == (1, "float64", False)
        kept = self.inputs / f"{workload}-{seed}.joblib" if self.inputs and is_usual else None
        if kept is not None and kept.exists():
            yield joblib.load(kept), kept
            return
        data = load(workload, seed, rows=case.rows, tiny=self.tiny)
        if case.dtype != "float64":
            X = first_array(data).astype(case.dtype)
            data = (X, data[1]) if isinstance(data, tuple) else X
        with staged(data, self.inputs) as path:
            yield data, path if kept is None else path.replace(kept)


@contextmanager
def staged(data: Any, parent: Path | None = None) -> Iterator[Path]:
    """Provide a file that holds `data`, and remove it afterwards."""
    with tempfile.TemporaryDirectory(prefix="skminmax-benchmark-", dir=parent) as directory:
        path = Path(directory) / "input.joblib"
        joblib.dump(data, path)
        yield path


def log(label: str, solver: str, outcome: Outcome) -> str:
    reason = f" ({outcome.run.failure})" if outcome.run.failure else ""
    line = f"{label}, {solver}: {describe(outcome)}{reason}"
    print(line, file=sys.stderr, flush=True)
    return line
