"""Run solvers on one input, and judge their answers."""

import timeit
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .answers import Answer, Quality
from .isolation import Prepared, Run, Timing, measure
from .jobs import OVERLAP, PEER_TOLERANCE, Job
from .peers import Peer
from .quality import assess

PROOF_TOLERANCE = 1e-6  # ours is right if its recomputed certificate closes to this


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
        return self._fastest(lambda outcome: outcome.right)

    @property
    def rival(self) -> str | None:
        """The fastest right peer, or else one that was stopped, or else the fastest of all."""
        stopped = self._fastest(lambda outcome: outcome.run.timed_out)
        return self.fastest or stopped or self._fastest(lambda outcome: outcome.quality is not None)

    def _fastest(self, counts: Callable[[Outcome], bool]) -> str | None:
        names = [name for name, outcome in self.peers.items() if counts(outcome)]
        return min(names, key=lambda name: self.peers[name].run.seconds, default=None)


def first_array(data: Any) -> Any:
    return data[0] if isinstance(data, tuple) else data


def time_product(X: Any) -> float:
    """Time one matrix-vector product, the least that reading the input can cost."""
    vector = np.ones(X.shape[1], X.dtype)
    return min(timeit.repeat(lambda: X @ vector, number=1, repeat=7))


@dataclass
class Arena:
    """A job and its input, with a copy on disk from which each solver's process reads it."""

    job: Job
    data: Any
    path: Path

    def prove(self, solve: Callable[..., Answer], timing: Timing) -> Outcome:
        """Run a solver whose answer counts only with a proof."""
        run = measure(partial(solve, **self.job.options), self.path, timing)
        if self.job.may_overlap and run.result is not None and run.result.overlap:
            self.job = OVERLAP
        outcome = self._judged(run)
        gap = outcome.quality.gap if outcome.quality else np.inf
        return replace(outcome, error=gap, tolerance=PROOF_TOLERANCE)

    def challenge(
        self, contest: Contest, peers: dict[str, Peer], timing: Timing, cutoff: float = np.inf
    ) -> Iterator[str]:
        """Add the peers to `contest` in turn, yielding each one's name when it has run.

        A peer is stopped once it has taken `cutoff` times as long as the fastest right one, but
        not while a warm repeat could still make up for a slow first call.
        """
        for name, peer in peers.items():
            run = Run(failure=f"{peer.package} is not installed")
            if peer.installed:
                timeout = timing.timeout
                if (leader := contest.fastest) is not None:
                    lead = contest.peers[leader].run.seconds
                    timeout = min(timeout, max(cutoff * lead, lead + timing.patience))
                solve = partial(peer.solve, self.job.problem, **self.job.options)
                prepared = Prepared(peer.prepare, solve)
                run = measure(prepared, self.path, replace(timing, timeout=timeout))
            contest.add(name, self._judged(run))
            yield name

    def _judged(self, run: Run) -> Outcome:
        if run.result is None:
            return Outcome(run)
        try:
            quality = assess(self.job.problem, self.data, run.result, **self.job.options)
        except (ValueError, IndexError) as error:
            return Outcome(Run(failure=f"malformed answer: {error}"))
        return Outcome(run, quality, tolerance=self.job.tolerance)
