"""The two matrix-vector estimators keep their error bounds, and are chosen by cost."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from skminmax._solver.stochastic.estimators import CoordinateSampling, CountSketch, Estimators
from skminmax._solver.stochastic.functions import LinearFunctions
from skminmax._solver.stochastic.geometry import geometry_of

from .parts import DOMAINS, linear_form, payoffs


def relative_errors(make, A, vector, row_norms, length, trials):
    functions, rng = LinearFunctions(linear_form(A, "ball")), np.random.default_rng(1)
    estimates = [make(functions, rng).query(np.arange(A.shape[0]), vector) for _ in range(trials)]
    return (np.array(estimates) - A @ vector) / (row_norms * length)


@pytest.mark.parametrize("storage", [np.array, sp.csr_array])
def test_count_sketch_is_unbiased_and_has_the_variance_of_its_buckets(storage):
    A = payoffs(np.random.default_rng(0), 20, 300, "ball")
    errors = relative_errors(lambda f, rng: CountSketch(f, 16, 1, rng), storage(A), A[0], 1, 1, 300)
    variances = (1 + (A @ A[0]) ** 2 - 2 * A**2 @ A[0] ** 2) / 16
    assert (np.abs(errors.mean(axis=0)) < 4 * np.sqrt(variances / 300)).all()
    assert_allclose(errors.var(axis=0), variances, rtol=0.35)


def test_the_median_drives_down_count_sketchs_failure_rate():
    # The hard case: the row and the vector each have four large entries, and any collision
    # between them is an error of 1/4.
    A, vector = np.kron(np.eye(40), np.full(4, 0.5))[1:], np.repeat([0.5, 0], [4, 156])
    buckets, rates = math.ceil(8 / 0.24**2), []
    for repetitions in (1, 3, 9):
        errors = relative_errors(
            lambda f, rng, count=repetitions: CountSketch(f, buckets, count, rng),
            *(A, vector, 1, 1, 100),
        )
        rates.append(np.mean(np.abs(errors) > 0.24))
    assert 1 / 4 > rates[0] > 3 * rates[1] > 0
    assert rates[2] < rates[1] / 5


@pytest.mark.parametrize("storage", [np.array, sp.csr_array])
@pytest.mark.parametrize("samples", [20, 80])
def test_coordinate_sampling_keeps_hoeffdings_bound(storage, samples):
    rng = np.random.default_rng(0)
    A, vector = rng.choice([-1.0, 1.0], (40, 500)), rng.standard_normal(500)
    errors = relative_errors(
        lambda f, rng: CoordinateSampling(f, samples, rng),
        *(storage(A), vector, 1, np.abs(vector).sum(), 200),
    )
    assert np.abs(errors.mean(axis=0)).max() < 4 / math.sqrt(200 * samples)
    assert_allclose(errors.var(), 1 / samples, rtol=0.15)
    for failure in (0.2, 0.01):
        accuracy = math.sqrt(2 * math.log(2 / failure) / samples)
        assert np.mean(np.abs(errors) > accuracy) <= failure


def test_a_constant_row_adds_no_error_to_coordinate_sampling():
    vector = np.random.default_rng(0).standard_normal(100)
    make, A = (lambda f, rng: CoordinateSampling(f, 8, rng)), np.full((3, 100), 7.0)
    assert np.abs(relative_errors(make, A, vector, 1, 1, 5)).max() < 1e-12


def chooser(n, d, domain, always, stop=lambda: False):
    form = linear_form(payoffs(np.random.default_rng(0), n, d, domain), domain)
    geometry = geometry_of(form.domain, 0.0, 0.1)
    return form, Estimators(LinearFunctions(form), geometry, np.random.default_rng(1), always, stop)


@pytest.mark.parametrize("domain", DOMAINS)
def test_a_forced_estimator_is_as_accurate_as_asked_and_reads_less_than_the_rows(domain):
    form, estimators = chooser(300, 600, domain, always=True)
    everything, vector = np.arange(300), np.random.default_rng(2).standard_normal(600)
    vector /= np.linalg.norm(vector, 2 if domain == "ball" else 1)
    errors = estimators.choose(everything, 0.15).query(everything, vector) - form.block.X @ vector
    assert 0.02 < errors.std() < 1.2 * 0.15
    read = form.rows.rows_read
    estimators.choose(everything, 0.15).query(everything, -vector)
    assert form.rows.rows_read - read < 60
    assert estimators.choose(everything, 0.02) is None


def test_a_long_query_runs_in_parts_and_is_given_up_when_time_is_up(monkeypatch):
    everything, vector = np.arange(300), np.random.default_rng(2).standard_normal(600)
    whole = chooser(300, 600, "ball", True)[1].estimate(everything, vector, 0.15)
    monkeypatch.setattr("skminmax._solver.stochastic.estimators.RUN_ENTRIES", 600 * 40)
    assert_allclose(chooser(300, 600, "ball", True)[1].estimate(everything, vector, 0.15), whole)
    form, estimators = chooser(300, 600, "ball", True, iter([False, True]).__next__)
    assert estimators.estimate(everything, vector, 0.15) is None
    assert 40 <= form.rows.rows_read < 80


def test_rows_are_sketched_only_once_exact_products_have_cost_as_much():
    estimators, everything = chooser(1000, 2000, "ball", always=False)[1], np.arange(1000)
    assert all(estimators.choose(everything[:20], 0.5) is None for _ in range(100))
    waits = next(count for count in range(100) if estimators.choose(everything, 0.5))
    assert 5 < waits < 50
