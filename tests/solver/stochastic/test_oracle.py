"""The paper's claims about mirror descent, the ball oracle and the framework."""

from dataclasses import replace
from itertools import islice, pairwise

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp, rel_entr

from skminmax._solver import Settings
from skminmax._solver.data import Block, MemoryRows
from skminmax._solver.exact.dispatch import exact_oracle
from skminmax._solver.framework import Answer, Call, Oracle, Stage, iterate
from skminmax._solver.problems.ball import EnclosingBall
from skminmax._solver.stochastic import StochasticOracle
from skminmax._solver.stochastic.mirror_descent import mirror_descent
from skminmax._solver.stochastic.oracle import SHORT_MOVE

from .parts import DOMAINS, Game, assemble, budget_for, linear_form, payoffs


def divergence(domain, center, u):
    return (u - center) @ (u - center) / 2 if domain == "ball" else rel_entr(u, center).sum()


def argmin(function, geometry, domain):
    if domain == "ball":
        limits = {"constraints": {"type": "ineq", "fun": lambda u: 1 - u @ u}}
    else:
        limits = {
            "constraints": {"type": "eq", "fun": lambda u: u.sum() - 1},
            "bounds": [(geometry.least, 1)] * len(geometry.center),
        }
    return minimize(function, geometry.center, method="SLSQP", tol=1e-11, **limits).x


def setting(domain, weight, radius):
    A = payoffs(np.random.default_rng(0), 60, 6, domain)
    center = Game(A, domain).domain.center
    return A, Call(center, center, weight, weight / 2, radius)


def softened(A, call, temperature):
    """The call's function h."""
    scale = (call.weight + call.step) * temperature
    return lambda z: scale * logsumexp(A @ call.blend(z) / temperature)


@pytest.mark.parametrize("domain", DOMAINS)
def test_both_outputs_of_mirror_descent_near_the_proximal_point_as_steps_grow(domain):
    A, call = setting(domain, 4.0, 2.0)
    sampler, h = assemble(linear_form(A, domain), 0.05), softened(A, call, 0.05)
    geometry = sampler.maintenance.geometry
    best = argmin(lambda z: h(z) + 2 * divergence(domain, call.center, z), geometry, domain)
    errors = []
    for steps in (50, 5000):
        answers = [mirror_descent(sampler, call, 2.0, steps, bool).answer for _ in range(10)]
        assert all(answer.damping == pytest.approx(2.5) for answer in answers)
        errors.append(np.mean([geometry.norm(answer.center - best) for answer in answers]))
    # Averaging from the start leaves a bias that more steps do not remove, but damping pays for.
    assert errors[1] < min(0.8 * errors[0], geometry.norm(best - call.center) / 4)
    assert geometry.norm(answers[0].point - best) < geometry.norm(best - call.center) / 3


@pytest.mark.parametrize("domain", DOMAINS)
def test_mirror_descent_gives_up_at_the_edge_of_its_ball(domain):
    A, call = setting(domain, 4.0, 0.02)
    sampler = assemble(linear_form(A, domain), 0.05)
    descent = mirror_descent(sampler, call, 1.0, 1000, bool)
    assert descent.out_of_ball and descent.steps < 500
    distance = sampler.maintenance.geometry.norm(descent.answer.point - call.center)
    assert distance == pytest.approx(call.reach)


@pytest.mark.parametrize("domain", DOMAINS)
def test_query_points_move_only_the_logarithm_of_the_steps(domain):
    A, call = setting(domain, 20.0, 2.0)
    sampler, steps = assemble(linear_form(A, domain), 0.02), 1500
    geometry = sampler.maintenance.geometry
    walk = geometry.walk(call, 1.0, 4 / steps, 6)
    points, iterates = [walk.point()], [call.center]
    while walk.steps < steps:
        sampler.feed(walk, walk.steps + 1, np.inf, np.zeros(60))
        points.append(walk.point())
        iterates.append(geometry.last_iterate(walk))
    moved, wandered = (
        sum(geometry.norm(b - a) for a, b in pairwise(p)) for p in (points, iterates)
    )
    reach = max(geometry.norm(w - call.center) for w in iterates)
    assert moved / call.fraction <= min(2 * reach * np.log(steps), wandered / 10)


def stochastic_oracle(A, domain, seed):
    game = Game(A, domain)
    return StochasticOracle(game, budget_for(game, Settings(0.01, stochastic=True, seed=seed)))


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize(("weight", "radius", "damped"), [(2.0, 0.3, False), (20.0, 0.02, True)])
def test_the_oracles_inequality_holds_on_average(domain, weight, radius, damped):
    """E (h(z) - h(u)) / c <= E (V(y, u) - V(w, u)) -+ gamma rho^2, at the worst u."""
    A, call = setting(domain, weight, radius)
    oracles = [stochastic_oracle(A, domain, seed) for seed in range(40)]
    answers = [oracle(call) for oracle in oracles]
    h, geometry = softened(A, call, oracles[0].maintenance.temperature), oracles[0].geometry
    for answer in answers:
        moved = geometry.norm(answer.point - call.center) / call.reach
        assert (answer.damping >= 2) == damped
        assert SHORT_MOVE * damped <= moved <= 1
    shares = np.array([1 / answer.damping for answer in answers])
    reached = np.mean(shares * [h(answer.point) for answer in answers])

    def excess(u):
        after = np.mean([divergence(domain, answer.center, u) for answer in answers])
        return reached - shares.mean() * h(u) + after - divergence(domain, call.center, u)

    worst = excess(argmin(lambda u: -excess(u), geometry, domain))
    assert worst <= (-1 if damped else 1) * call.reach**2 / 64


def test_the_search_brings_a_damping_that_is_too_large_down():
    A, call = setting("ball", 20.0, 0.02)
    fresh, primed = stochastic_oracle(A, "ball", 0), stochastic_oracle(A, "ball", 0)
    primed._damping = 1e6
    assert 1 <= primed(call).damping / fresh(call).damping * 2 <= 16


def assert_potential_falls(stage, oracle, function, best, distance, calls, tolerance):
    """A (f(x) - f(x*)) + V(v, x*) falls in each call, by at least the oracle's own move."""

    def potential(point, center, weight):
        return weight * (function(point) - function(best)) + distance(center, best)

    first = (stage.start, stage.start, stage.weight)
    states = [first, *islice(iterate(stage, oracle), calls)]
    for before, after in pairwise(states):
        moved = distance(before[1], after[1])
        assert potential(*after) <= potential(*before) - moved + tolerance
    weights = np.array([weight for _, _, weight in states])
    dampings = stage.growth * weights[:-1] / np.diff(weights)
    assert dampings.min() == pytest.approx(1) and dampings.max() >= 2
    assert weights[-1] > 10 * stage.weight


def test_the_potential_falls_under_the_exact_oracle():
    X = np.random.default_rng(0).standard_normal((40, 3))
    X = np.vstack([X / np.linalg.norm(X, axis=1).max(), [[3, 0, 0], [-1.5, 0, 0]]])
    ball = EnclosingBall(MemoryRows(Block(X)))
    points = (X - ball.frame.shift) * ball.frame.unit
    oracle = exact_oracle(ball, budget_for(ball, Settings(eps=1e-14, r=0.01)))
    # Steps longer than the oracle's own make it damp some of them.
    assert_potential_falls(
        replace(next(oracle.stages()), growth=0.12),
        oracle,
        lambda x: ((points - x) ** 2).sum(axis=1).max() / 2,
        points[-2:].mean(axis=0),
        lambda v, u: divergence("ball", v, u),
        calls=120,
        tolerance=1e-9,
    )


class EntropicOracle(Oracle):
    """The exact ball oracle for one linear function on the simplex."""

    stages = review = None

    def __init__(self, slope):
        self.slope = slope

    def __call__(self, call):
        for damping in 2.0 ** np.arange(50):
            z = call.center * np.exp(-call.step / damping * (self.slope - self.slope.min()))
            z /= z.sum()
            if np.abs(z - call.center).sum() <= call.reach:
                return Answer(z, z, damping)


def test_the_potential_falls_in_the_geometry_of_the_simplex():
    slope = np.array([0.3, -0.5, 0.1, 0.9])
    assert_potential_falls(
        Stage(np.full(4, 0.25), 0.01, 2.0, 0.2),
        EntropicOracle(slope),
        lambda x: slope @ x,
        np.eye(4)[1],
        lambda v, u: divergence("simplex", v, u),
        calls=70,
        tolerance=1e-12,
    )
