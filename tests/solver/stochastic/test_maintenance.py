"""The maintained product along a long walk: its error, and how often each level refreshes."""

from dataclasses import replace

import numpy as np
import pytest

from skminmax._solver.stochastic.maintenance import TYPICAL, WORST_CASE

from .parts import DOMAINS, assemble, linear_form, payoffs

TEMPERATURE = 0.004


def long_walk(geometry, steps=800):
    """Points that turn slowly, a fifth of a temperature apart."""
    rng = np.random.default_rng(1)
    x, heading = geometry.center, np.zeros(len(geometry.center))
    for _ in range(steps):
        heading = 0.99 * heading + rng.standard_normal(len(x))
        heading -= heading.mean()
        x = x + TEMPERATURE / 5 * heading / geometry.norm(heading)
        yield x


def follow(domain, accuracy, sketch):
    """The maintenance, the errors of its values, and how near the top a row it dropped came."""
    rng = np.random.default_rng(0)
    A, b = payoffs(rng, 500, 400, domain), rng.uniform(0, 100 * TEMPERATURE, 500)
    form = linear_form(A, domain, offsets=b)
    maintenance = assemble(form, TEMPERATURE, accuracy, sketch).maintenance
    errors, nearest = [], np.inf
    for x in long_walk(maintenance.geometry):
        (group,), values = maintenance.query(x).groups, A @ x + b
        errors.append(group.values - values[group.positions])
        nearest = min(nearest, values.max() - np.delete(values, group.positions).max())
    return maintenance, np.concatenate(errors) / TEMPERATURE, nearest / TEMPERATURE, form


@pytest.mark.parametrize("domain", DOMAINS)
def test_exact_levels_are_within_their_slack_and_drop_only_low_rows(domain):
    maintenance, errors, nearest, _ = follow(domain, WORST_CASE, sketch=False)
    assert np.abs(errors).max() <= WORST_CASE.slack
    assert nearest >= WORST_CASE.window
    assert maintenance.estimates == 0


@pytest.mark.parametrize("domain", DOMAINS)
def test_sketched_levels_are_within_the_headroom_of_the_rejection_step(domain):
    maintenance, errors, nearest, _ = follow(domain, WORST_CASE, sketch=True)
    assert maintenance.estimates > maintenance.refreshes.total() / 2
    assert 0.05 < errors.std() < 0.4
    assert np.abs(errors).max() <= WORST_CASE.headroom
    assert nearest >= WORST_CASE.window - 2 * WORST_CASE.headroom


@pytest.mark.parametrize("domain", DOMAINS)
def test_a_level_refreshes_at_most_once_for_each_validity_radius_walked(domain):
    maintenance = follow(domain, WORST_CASE, sketch=False)[0]
    length = 800 / 5 / WORST_CASE.slack  # in validity radii of the lowest level
    for level in range(7):
        count = sum(n for highest, n in maintenance.refreshes.items() if highest >= level)
        assert count <= length / 2**level
        # Higher up, a refresh that reads most rows renews all the levels before they are due.
        assert level > 3 or count >= length / 2**level / 3


@pytest.mark.parametrize("domain", DOMAINS)
def test_measured_speeds_keep_the_error_small_on_far_fewer_reads(domain):
    _, errors, nearest, form = follow(domain, TYPICAL, sketch=False)
    assert np.abs(errors).max() <= 1.5 * TYPICAL.slack
    assert nearest >= TYPICAL.window - 1
    assert form.rows.passes < follow(domain, WORST_CASE, sketch=False)[3].rows.passes / 10


def test_an_audit_finds_a_row_that_rose_unseen_and_shrinks_the_validity_radii():
    A, b = np.zeros((50, 100)), np.zeros(50)
    A[7, 0], b[7], b[10:] = 50.0, -1.0, -5.0
    form = linear_form(A, "ball", offsets=b)
    maintenance = assemble(form, 0.01, replace(TYPICAL, margin=0.01)).maintenance
    x = np.zeros(100)
    maintenance.query(x)
    x = x + 0.03 * (np.arange(100) == 0)
    assert 7 not in maintenance.query(x).groups[0].positions
    alignment = maintenance._alignment
    maintenance.audit(x)
    assert list(maintenance.query(x).groups[0].positions) == [7]
    assert maintenance._alignment == 2 * alignment
