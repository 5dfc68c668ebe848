"""The sampled functions follow the true softmax, though the values proposed from are stale."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import chisquare

from skminmax._solver.framework import Call
from skminmax._solver.stochastic.geometry import geometry_of
from skminmax._solver.stochastic.maintenance import TYPICAL, WORST_CASE, Maintenance
from skminmax._solver.stochastic.sampler import SoftmaxSampler
from skminmax._solver.stochastic.smooth import SmoothFunctions

from .parts import DOMAINS, Bowls, assemble, linear_form, payoffs

TEMPERATURE, SAMPLES = 0.02, 30_000


def tally_at(sampler, x):
    """The samples of a walk that stands still at `x`."""
    walk = sampler.maintenance.geometry.walk(Call(x, x, 1.0, 1.0, 1.0), 1.0, 0.0, len(x))
    tally = np.zeros(sampler.n_keys)
    while walk.steps < SAMPLES:
        sampler.feed(walk, SAMPLES, 1.0, tally)
    return tally


def p_value(tally, values):
    expected = SAMPLES * softmax(values / TEMPERATURE)
    bins = np.where(expected >= 10, np.arange(len(values)), expected.argmax())
    used = np.unique(bins)
    assert len(used) >= 20
    return chisquare(np.bincount(bins, tally)[used], np.bincount(bins, expected)[used]).pvalue


def approach(sampler, toward, lengths):
    """Walk from the centre in steps of so many validity radii, and return the end."""
    maintenance = sampler.maintenance
    x = maintenance.geometry.center
    level = maintenance.query(x)
    for length in lengths:
        x = x + length * level.validity_radius * (toward - x) / maintenance.geometry.norm(
            toward - x
        )
        level = maintenance.query(x)
    return x


def setting(domain):
    rng = np.random.default_rng(0)
    A, b = payoffs(rng, 150, 200, domain), 2 * TEMPERATURE * rng.standard_normal(150)
    return (A, b, A[0]) if domain == "ball" else (A, b - A.mean(axis=1), np.eye(200)[0])


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("sketch", [False, True])
def test_samples_follow_the_softmax_and_proposals_do_not(domain, sketch):
    A, b, toward = setting(domain)
    sampler = assemble(linear_form(A, domain, offsets=b), TEMPERATURE, WORST_CASE, sketch)
    x = approach(sampler, toward, [2.1, 1.1, 0.85])
    level = sampler.maintenance.query(x)
    assert (sampler.maintenance.estimates > 0) == sketch
    proposals = sampler.draw(x, level, SAMPLES, np.zeros(150)).keys[0]
    assert p_value(np.bincount(proposals, minlength=150), A @ x + b) < 1e-4
    assert p_value(tally_at(sampler, x), A @ x + b) > 0.001
    assert sampler.maintenance.query(x) is level
    assert sampler.overflows == 0
    assert sampler.draws < 1.1 * np.exp(WORST_CASE.headroom) * SAMPLES


@pytest.mark.parametrize("domain", DOMAINS)
def test_the_default_accuracy_is_close_to_the_softmax_at_the_edge_of_a_level(domain):
    A, b, toward = setting(domain)
    sampler = assemble(linear_form(A, domain, offsets=b), TEMPERATURE, TYPICAL)
    x = approach(sampler, toward, [2.1, 1.1, 0.95])
    shares = tally_at(sampler, x) / SAMPLES
    assert np.abs(shares - softmax((A @ x + b) / TEMPERATURE)).sum() / 2 < 0.05
    assert sampler.draws < 3.5 * SAMPLES


def test_each_group_and_both_sides_of_a_row_are_sampled():
    A, b, toward = setting("ball")
    groups = np.arange(150) % 2
    form = linear_form(A, "ball", offsets=b, groups=groups, two_sided=True)
    sampler = assemble(form, TEMPERATURE, WORST_CASE)
    x = approach(sampler, toward, [1.1, 0.9])
    tally, values = tally_at(sampler, x), np.outer(A @ x + b, [1, -1]).ravel()
    for group in (0, 1):
        keys = np.repeat(groups, 2) == group
        assert p_value(tally[keys], values[keys]) > 0.001


def test_smooth_functions_are_sampled_through_their_linearisation():
    rng = np.random.default_rng(0)
    centers, heights = rng.standard_normal((100, 8)) / 30, rng.uniform(0, 2, 100)
    bowls = Bowls(centers, heights, "ball")
    geometry = geometry_of(bowls.domain, 0.0, 0.1)
    functions = SmoothFunctions(bowls, geometry, lambda: False)
    maintenance = Maintenance(functions, geometry, None, WORST_CASE)
    maintenance.temperature = TEMPERATURE
    sampler, x = SoftmaxSampler(maintenance, rng), np.full(8, 0.06)
    tally = tally_at(sampler, x)
    assert functions.version == 1
    assert p_value(tally, bowls.tangents(x, np.arange(100))[0]) > 0.001
    assert p_value(tally, functions.values(x)) < 1e-9
    maintenance.query(3 * x)
    assert functions.version == 2


def test_values_that_are_far_off_are_noticed_and_refreshed():
    A, b, toward = setting("ball")
    accuracy = replace(WORST_CASE, slack=20.0, headroom=1.0)
    sampler = assemble(linear_form(A, "ball", offsets=b), TEMPERATURE, accuracy)
    x = approach(sampler, toward, [0.3])
    stale = sampler.maintenance.query(x)
    shares = tally_at(sampler, x) / SAMPLES
    assert sampler.maintenance.query(x) is not stale
    assert np.abs(shares - softmax((A @ x + b) / TEMPERATURE)).sum() / 2 < 0.03
