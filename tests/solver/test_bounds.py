"""The stopping rule, on bounds that are written by hand."""

import math

import numpy as np
import pytest

from skminmax._solver.bounds import Bounds, Certificate, DualBound, Incumbent, Objective, Status

MARGIN = Objective(1.0, maximizes=True, needs_witness=True)


def point(value, rounding=0.0, **more):
    return Incumbent(value, rounding, np.zeros(1), np.zeros(1), **more)


def dual(value, rounding=0.0, **more):
    return DualBound(value, rounding, Certificate.empty(), **more)


def bounds_of(*found, objective=None, eps=1e-6, **options):
    bounds = Bounds(objective or Objective(1.0), eps, **options)
    for proof in found:
        bounds.offer(proof)
    return bounds


def test_the_gap_counts_all_rounding():
    bounds = bounds_of(point(2.0, 0.125, output_rounding=0.25), dual(1.5, 0.125))
    assert bounds.gap == 0.5
    assert bounds.status() is None


def test_a_point_does_not_win_by_its_rounding():
    bounds = bounds_of(point(1.0, 1e-16), point(0.9, 0.2))
    assert bounds.upper == 1.0
    assert bounds.offer(point(0.9, 0.05))


@pytest.mark.parametrize(
    ("rounding", "status"), [(1e-7, "SOLVED"), (9e-4, "ROUNDING"), (2e-3, "ILL_CONDITIONED")]
)
def test_rounding_counts_as_converged_only_up_to_a_thousandth(rounding, status):
    bounds = bounds_of(point(1.0, rounding), dual(1.0))
    assert bounds.status(stalled=True) is Status[status]
    assert bounds.is_solved(1e-6) == Status[status].converged


@pytest.mark.parametrize(
    ("value", "rounding", "is_zero"),
    [(1e-15, 1e-16, True), (1e-9, 1e-16, False), (0.05, 0.01, False)],
)
def test_zero_is_at_rounding_level_and_tiny_beside_the_data(value, rounding, is_zero):
    bounds = bounds_of(point(value, rounding))
    assert bounds.is_zero == is_zero == bounds.status(stalled=True).converged
    assert bounds.gap == (value + rounding) / (1.0 if is_zero else value)


@pytest.mark.parametrize(
    ("lower", "status"), [(1 - 1e-9, "ILL_CONDITIONED"), (0.1, "STALLED")], ids=["met", "apart"]
)
def test_float64_is_blamed_only_if_the_search_came_within_its_blur(lower, status):
    bounds = bounds_of(point(1.0, output_rounding=0.01), dual(lower))
    assert bounds.status() is None
    assert bounds.status(stalled=True) is Status[status]


def test_the_rounding_of_a_certificate_makes_no_answer_zero():
    bounds = bounds_of(point(1e-9, 1e-16), dual(0.99e-9, 1e-10))
    assert not bounds.is_zero and bounds.gap > 0.1


def test_zero_may_be_the_rounding_of_the_entries():
    bounds = bounds_of(point(1e-4, 1e-4), objective=Objective(1e-3, data_rounding=2e-4))
    assert bounds.is_zero and bounds.gap <= 2e-6


def test_a_verdict_needs_a_witness_in_every_column():
    bounds = bounds_of(point(-1e-17, 1e-16), dual(1e-17, 1e-16, residual=1e9), objective=MARGIN)
    assert not bounds.is_zero and not bounds.status(stalled=True).converged
    assert bounds.offer(dual(2e-17, 1e-16, residual=3.0))
    assert bounds.is_zero and bounds.is_solved(0.0)


def test_a_plane_that_separates_overrules_a_witness():
    bounds = bounds_of(point(1e-17, 1e-30), dual(2e-17, residual=1.0), objective=MARGIN)
    assert bounds.is_positive and not bounds.is_zero


def test_a_relative_run_goes_on_until_the_gap_is_small_beside_the_value():
    objective = Objective(1.0, floor=-math.inf, reference=1.0)
    found = point(1e-8, 1e-24), dual(0.0)
    assert bounds_of(*found, objective=objective).status() is Status.SOLVED
    relative = bounds_of(*found, objective=objective, relative=True)
    assert relative.status() is None and not relative.is_solved(1e-6)
    assert relative.status(stalled=True) is Status.ABSOLUTE


def test_only_an_approximate_run_accepts_a_negligible_answer():
    assert bounds_of(point(0.01), eps=0.05).status() is None
    assert bounds_of(point(0.01), eps=0.05, approximate=True).status() is Status.NEGLIGIBLE
