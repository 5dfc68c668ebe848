"""Run solvers on one input, and judge their answers."""

import tempfile
import timeit
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from .isolation import Run, Timing, measure
from .peers import Peer
from .quality import Answer, Quality, assess

PROOF_TOLERANCE = 1e-6  # ours is right if its recomputed certificate closes to this
PEER_TOLERANCE = 1e-3  # a peer is right if its answer is this near to the best of all


@dataclass(frozen=True)
class Outcome:
    """A run and the quality of its answer, which is right if `error` is within `tolerance`."""

    run: Run
    quality: Quality | None = None
    error: float = np.inf
    tolerance: float = PEER_TOLERANCE

    @property
    def right(self) -> bool:
        return self.error <= self.tolerance


@dataclass
class Contest:
    """Our outcome on one input, and the peers'."""

    ours: Outcome
    peers: dict[str, Outcome] = field(default_factory=dict)

    def add(self, name: str, outcome: Outcome) -> None:
        """Add a peer, and judge all peers against the best value that anyone has attained."""
        self.peers[name] = outcome
        values = [each.quality.value for each in (self.ours, *self.peers.values()) if each.quality]
        optimum = min(filter(np.isfinite, values), default=np.nan)
        for peer, each in self.peers.items():
            if each.quality:
                self.peers[peer] = replace(each, error=each.quality.excess(optimum))

    @property
    def fastest(self) -> str | None:
        """The name of the fastest peer whose answer is right."""
        right = [name for name, outcome in self.peers.items() if outcome.right]
        return min(right, key=lambda name: self.peers[name].run.seconds, default=None)


def first_array(data: Any) -> Any:
    return data[0] if isinstance(data, tuple) else data


def time_product(X: Any) -> float:
    """Time one matrix-vector product, the least that reading the input can cost."""
    vector = np.ones(X.shape[1], X.dtype)
    return min(timeit.repeat(lambda: X @ vector, number=1, repeat=7))


@dataclass(frozen=True)
class Arena:
    """An input, with a copy on disk from which each solver's process reads it."""

    problem: str
    data: Any
    path: Path

    def attempt(self, solve: Callable[[Any], Answer], timing: Timing) -> Outcome:
        """Run a solver, and recompute what its answer attains."""
        run = measure(solve, self.path, timing)
        if run.result is None:
            return Outcome(run)
        try:
            return Outcome(run, assess(self.problem, self.data, run.result))
        except (ValueError, IndexError) as error:
            return Outcome(Run(failure=f"malformed answer: {error}"))

    def prove(self, solve: Callable[[Any], Answer], timing: Timing) -> Outcome:
        """Run a solver whose answer counts only with a proof."""
        outcome = self.attempt(solve, timing)
        gap = outcome.quality.gap if outcome.quality else np.inf
        return replace(outcome, error=gap, tolerance=PROOF_TOLERANCE)

    def challenge(
        self,
        contest: Contest,
        peers: dict[str, Peer],
        timing: Timing,
        cutoff: float = np.inf,
    ) -> Iterator[str]:
        """Add the peers to `contest` in turn, yielding each one's name when it has run.

        A peer is stopped once it has taken `cutoff` times as long as the fastest right one, but
        not while a warm repeat could still make up for a slow first call.
        """
        for name, peer in peers.items():
            if not peer.installed:
                contest.add(name, Outcome(Run(failure=f"{peer.package} is not installed")))
            else:
                timeout = timing.timeout
                if (leader := contest.fastest) is not None:
                    lead = contest.peers[leader].run.seconds
                    timeout = min(timeout, max(cutoff * lead, lead + timing.patience))
                solve = partial(peer.solve, self.problem)
                contest.add(name, self.attempt(solve, replace(timing, timeout=timeout)))
            yield name


@contextmanager
def staged(problem: str, data: Any) -> Iterator[Arena]:
    """Provide an arena for `data`, and remove its file afterwards."""
    with tempfile.TemporaryDirectory(prefix="skminmax-benchmark-") as directory:
        path = Path(directory) / "input.joblib"
        joblib.dump(data, path)
        yield Arena(problem, data, path)
