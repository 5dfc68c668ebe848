"""Every contestant behind one call, which times it and says what it read."""

import time
from dataclasses import dataclass, field, replace

import numpy as np

from skminmax import solve_game
from skminmax._solver import Settings
from skminmax._solver.bounds import Bounds
from skminmax._solver.budget import Budget
from skminmax._solver.data import Block, MemoryRows
from skminmax._solver.data.rounded import should_round
from skminmax._solver.framework import accelerate
from skminmax._solver.problems.game import BallGame, SimplexGame
from skminmax._solver.stochastic import StochasticOracle
from skminmax._solver.stochastic.maintenance import TYPICAL, Maintenance

from . import baselines
from .referee import Referee, SimplexReferee


@dataclass(frozen=True)
class Run:
    """`gap` is additive, and `evaluations` counts single functions."""

    seconds: float
    gap: float
    passes: float
    evaluations: float
    counts: dict[str, float] = field(default_factory=dict)


class CentreOnly(Maintenance):
    """No linear model: a call reads all the rows at its ball's centre, and proposes from those."""

    stale = True

    def query(self, x):
        if self.stale:
            self.stale = False
            self.rebuild(x)
        return self.levels[-1]

    def rebuild(self, x):
        super().rebuild(x)
        self.levels = (replace(self.levels[-1], slack=np.inf),)

    def distrust(self, x):
        pass


class SmallBallOracle(StochasticOracle):
    """The oracle of Carmon, Jambulapati, Jin and Sidford (2021), whose radius is about the gap."""

    def _maintenance(self, rng):
        return CentreOnly(self.functions, self.geometry, None, TYPICAL)

    def __call__(self, call):
        self.maintenance.stale = True
        return super().__call__(call)


def _proven_gap(A, domain, x, ids, weights) -> float:
    mean = Block(A, ids).combine(weights)
    lower = -np.linalg.norm(mean) if domain == "ball" else mean.min()
    return Block(A).products(x).max() - lower


def stochastic(A, target, seconds, domain="ball", oracle=StochasticOracle, **settings) -> Run:
    """What `solve_game` does, with the oracle's counts. The gap is recomputed from `A`."""
    start, deadline = time.perf_counter(), time.monotonic() + seconds
    rounds = should_round(block := Block(A), settings.get("sketch"))
    game = (BallGame if domain == "ball" else SimplexGame)(MemoryRows(block), rounds)
    eps = target / game.payoff_range
    asked = Settings(eps, stochastic=True, deadline=deadline, polish=False, **settings)
    bounds = Bounds(game.objective, eps, approximate=True)
    bounds.offer(game.first_dual)
    budget = Budget(asked, bounds, lambda: game.passes)
    result = accelerate(oracle(game, budget), budget)
    seconds = time.perf_counter() - start
    certificate = bounds.certificate
    gap = _proven_gap(A, domain, bounds.best.point, certificate.ids, certificate.weights)
    counts = result.counts | {"calls": result.calls}
    return Run(seconds, gap, result.passes, result.passes * len(A), counts)


def public(A, target, seconds, seed=0, oracle="stochastic") -> Run:
    """The whole call of `solve_game`, for rows of length at most 1. The gap is recomputed."""
    start = time.perf_counter()
    result = solve_game(
        A, "ball", eps=target / 2, oracle=oracle, max_time=seconds, random_state=seed
    )
    seconds = time.perf_counter() - start
    gap = _proven_gap(A, "ball", result.column_strategy, None, result.row_strategy)
    return Run(seconds, gap, result.n_passes, result.n_passes * len(A))


def small_ball(A, target, seconds, size=4.0) -> Run:
    """The radius is `size` times the target."""
    return stochastic(A, target, seconds, oracle=SmallBallOracle, r=min(1.0, size * target))


def refereed(method, by_column=False, referee=Referee):
    """A baseline as a contestant. One that reads columns gets a copy in that order for free."""

    def run(A, target, seconds, **options) -> Run:
        columns = np.ascontiguousarray(A.T) if by_column else None
        start = time.perf_counter()
        game = referee(A, columns, target, seconds)
        method(game, **options)
        return Run(time.perf_counter() - start, game.gap, game.passes, game.evaluations)

    return run


accelerated = refereed(baselines.accelerated_softmax)
regret_matching = refereed(baselines.regret_matching, referee=SimplexReferee)
EXACT_GRADIENT = {
    "accelerated gradient": accelerated,
    "mirror prox": refereed(baselines.mirror_prox),
    "subgradient": refereed(baselines.subgradient),
}
BASELINES = EXACT_GRADIENT | {
    "stochastic primal-dual": refereed(baselines.stochastic_primal_dual, by_column=True),
    "variance-reduced mirror prox": refereed(baselines.variance_reduced, by_column=True),
    "small ball": small_ball,
}
GRIDS = {
    "accelerated gradient": {
        "warmth": [0.125, 0.25, 0.35, 0.5, 1],
        "relief": [0.7, 0.9, 1],
        "anneal": [False, True],
    },
    "mirror prox": {"balance": [2, 8, 32, 128], "growth": [1.1, 1.3, 1.6]},
    "subgradient": {"step": [0.5, 1, 2, 4, 8], "power": [0.5, 0.75, 1]},
    "stochastic primal-dual": {"step": [2, 4, 8], "balance": [1, 4, 16]},
    "variance-reduced mirror prox": {
        "proximal": [1, 2, 4],
        "inner": [8, 15, 30],
        "balance": [64, 256, 1024],
    },
    "small ball": {"size": [1, 2, 4, 8, 16]},
}
# The power of the gap in the paper's bound on each method's passes, when n is large.
BOUNDS = {
    "accelerated gradient": "-1",
    "mirror prox": "-1",
    "subgradient": "-2",
    "stochastic primal-dual": "-2",
    "variance-reduced mirror prox": "-1",
    "small ball": "-2/3",
}
