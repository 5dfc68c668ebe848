"""The benchmark of first-order methods runs, and its baselines prove only what is true."""

import inspect
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog, nnls

# The benchmarks are not installed. Last on the path, the checkout cannot shadow what is.
sys.path.append(str(Path(__file__).parents[2]))

from benchmarks.first_order import baselines, methods
from benchmarks.first_order.referee import Referee, SimplexReferee
from benchmarks.first_order.sections import SECTIONS, Options, exponents, unit_rows

A = unit_rows(np.random.default_rng(0).standard_normal((150, 8)) + 1)
METHODS = {
    "accelerated gradient": baselines.accelerated_softmax,
    "mirror prox": baselines.mirror_prox,
    "subgradient": baselines.subgradient,
    "stochastic primal-dual": baselines.stochastic_primal_dual,
    "variance-reduced mirror prox": baselines.variance_reduced,
    "small ball": methods.small_ball,
}


def value():
    """Minus the distance from the origin to the rows' hull, by least-distance programming."""
    weights = nnls(np.vstack([A.T, np.ones(len(A))]), np.eye(A.shape[1] + 1)[-1])[0]
    return -np.linalg.norm(weights @ A) / weights.sum()


@pytest.mark.parametrize("name", [name for name in METHODS if name != "small ball"])
def test_a_baseline_closes_its_gap_around_the_value(name):
    game = Referee(A, A.T.copy(), 0.03, 30)
    METHODS[name](game)
    assert game.lower - 1e-12 <= value() <= game.upper + 1e-12
    assert game.gap <= 0.03 and game.passes > 1


def test_regret_matching_closes_its_gap_around_the_value():
    (n, d), game = A.shape, SimplexReferee(A, None, 1e-4, 30)
    baselines.regret_matching(game)
    rows, bounds = np.column_stack([A, -np.ones(n)]), [(0, None)] * d + [(None, None)]
    best = linprog(np.eye(d + 1)[d], rows, np.zeros(n), [[1] * d + [0]], [1], bounds).fun
    assert game.lower - 1e-9 <= best <= game.upper + 1e-9 and game.gap <= 1e-4


def test_the_small_ball_method_reads_every_row_in_each_call():
    run = methods.small_ball(A, 0.01, 30, size=1)
    assert run.gap <= 0.01 and run.passes >= run.counts["calls"] and not run.counts["refreshes"]


@pytest.mark.parametrize("name", methods.BASELINES)
def test_defaults_come_from_the_tuning_grid(name):
    parameters = inspect.signature(METHODS[name]).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
    assert defaults.keys() == methods.GRIDS[name].keys()
    assert all(defaults[key] in grid for key, grid in methods.GRIDS[name].items())


def test_the_referee_counts_what_is_read():
    game = Referee(A, A.T.copy(), 0.01, 30)
    game.values(np.zeros(8))
    game.gradient(np.repeat([1 / 50, 0], [50, 100]))
    game.row(0)
    game.column(0)
    assert game.evaluations == 201 and game.passes == pytest.approx(201 / 150 + 1 / 8)


def test_runs_that_were_cut_short_give_no_exponent():
    table = exponents(Options(tiny=True, seconds=0, seeds=1))
    assert table.rows[0][4] == "n/a"


@pytest.mark.parametrize("section", SECTIONS)
def test_a_tiny_run_fills_its_table(section):
    # Tuning meets bad parameters, which run until their time is up.
    table = SECTIONS[section](Options(True, 0.2 if section == "tuning" else 90, seeds=1))
    assert len(table.rows) >= 2
    if section != "tuning":
        cells = " ".join(cell for row in table.rows for cell in row)
        assert not any(word in cells for word in ("n/a", "unproven", " after "))
