import time
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from skminmax import minimize_max

from ..smooth_functions import LINKS, family, recomputed_bounds, slsqp_minimum

each_domain = pytest.mark.parametrize("domain", ["ball", "simplex"])
each_oracle = pytest.mark.parametrize("oracle", ["exact", "stochastic"])


def solve(f, **arguments):
    return minimize_max(**{**f.arguments, "random_state": 0, **arguments})


def proven_width(result, f):
    """The distance of the recomputed bounds, which have to be the reported ones."""
    lower, upper = recomputed_bounds(result, f)
    assert_allclose([result.lower_bound, result.fun], [lower, upper], rtol=1e-12, atol=1e-13)
    assert upper - lower <= result.gap * f.constants["lipschitz"] * f.size + 1e-13
    return upper - lower


def altered(f, change):
    return lambda x, rows: change(*f(x, rows))


@each_domain
@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(("n", "d", "curvature"), [(300, 6, 1.0), (300, 6, 0.0), (5, 20, 0.1)])
def test_agrees_with_slsqp_and_proves_it(link, domain, n, d, curvature):
    f = family(link, domain, n, d, curvature=curvature)
    result = solve(f)
    assert result.success
    assert proven_width(result, f) < 1e-10
    assert_allclose(result.fun, slsqp_minimum(f), atol=1e-8)


@each_domain
@pytest.mark.parametrize("link", ["linear", "square", "softplus"])
@pytest.mark.parametrize("given", [True, False])
def test_the_stochastic_oracle_brackets_the_minimum(link, domain, given):
    f = family(link, domain, 300, 6)
    result = solve(f, oracle="stochastic", **(f.constants if given else {}))
    assert result.success and result.gap <= 0.05
    proven_width(result, f)
    assert result.lower_bound - 1e-9 <= slsqp_minimum(f) <= result.fun + 1e-9


@each_domain
def test_the_stochastic_oracle_follows_its_seed(domain):
    f = family("square", domain, 300, 6)
    first, again, other = (solve(f, oracle="stochastic", random_state=s).x for s in (0, 0, 1))
    assert_array_equal(first, again)
    assert not np.array_equal(first, other)


@each_domain
def test_a_smaller_ball_takes_more_calls_to_the_same_answer(domain):
    f = family("softplus", domain, 300, 6)
    results = [solve(f, r=r) for r in ("auto", 0.3, 0.03)]
    assert (np.diff([result.nit for result in results]) > 0).all()
    assert_allclose([result.fun for result in results], results[0].fun, rtol=1e-10)


def test_answers_that_are_known_by_hand():
    slope = np.array([[3.0, -4.0]])
    result = minimize_max(lambda x, rows: (slope @ x, slope), 1, [1, 1], radius=5)
    assert_allclose([*result.x, result.fun], [-2, 5, -26], rtol=1e-12)
    costs = np.diag([1.0, 2.0, 4.0])
    result = minimize_max(
        lambda x, rows: (costs[rows] @ x, costs[rows]), 3, [1, 0, 0], domain="simplex"
    )
    assert_allclose([result.x, result.weights], np.array([[4, 2, 1]] * 2) / 7, rtol=1e-12)


def test_a_small_optimum_is_found_to_six_digits_of_itself():
    """A complex filter. Lawson's iteration gives a point, and by its weights a lower bound."""
    f, n = (
        np.r_[np.linspace(-0.5, -0.2, 40), np.linspace(0, 0.1, 30), np.linspace(0.3, 0.5, 30)],
        29,
    )
    E = np.exp(-2j * np.pi * np.outer(f, np.arange(n)))
    wanted, weights = ((f >= 0) & (f <= 0.1)) * np.exp(-24j * np.pi * f), np.ones(len(f))
    for _ in range(300):
        roots = np.sqrt(weights / weights.sum())
        errors = abs(E @ np.linalg.lstsq(E * roots[:, None], wanted * roots, None)[0] - wanted)
        weights = roots**2 * errors

    def fun(x, rows):
        miss = E[rows] @ (x[:n] + 1j * x[n:]) - wanted[rows]
        slopes = 2 * miss.conj()[:, None] * E[rows]
        return abs(miss) ** 2, np.c_[slopes.real, -slopes.imag]

    result = minimize_max(fun, len(f), np.zeros(2 * n))
    assert result.success and "neither" not in result.message
    assert roots**2 @ errors**2 <= result.fun <= errors.max() ** 2 < 1e-8
    assert result.fun - result.lower_bound <= 1e-6 * result.fun + 1e-14


def test_steep_slopes_far_away_do_not_pass_for_convergence():
    def fun(x, rows):
        return np.cosh(x - [1, 2]).sum(keepdims=True), np.sinh(x - [1, 2])[None]

    result = minimize_max(fun, 1, [40.0, -30.0], radius=100.0)
    assert_allclose([result.fun, result.lower_bound], 2, rtol=1e-6)


def test_a_gap_that_is_not_within_the_value_is_mentioned(monkeypatch):
    monkeypatch.setattr("skminmax._solver.exact.sqp.steps.FIRST_STEPS", -25)
    monkeypatch.setattr("skminmax._solver.exact.sqp.model.SmoothSet._tighten", lambda *_: False)
    result = minimize_max(lambda x, rows: ((x - 0.3) ** 4, 4 * (x - 0.3)[None] ** 3), 1, [0.0])
    assert result.success and result.gap <= 1e-6 and "neither" in result.message
    assert result.fun - result.lower_bound > 1e-6 * result.fun


@each_oracle
def test_the_result_tells_when_the_ball_stopped_the_point(oracle):
    towns = np.array([[9.0, 10], [11, 10]])

    def fun(x, rows):
        return ((x - towns[rows]) ** 2).sum(axis=1), 2 * (x - towns[rows])

    stopped = minimize_max(fun, 2, [0, 0], oracle=oracle, random_state=0)
    assert stopped.success and stopped.on_boundary and "radius" in stopped.message
    free = minimize_max(fun, 2, [0, 0], radius=30, oracle=oracle, random_state=0)
    assert not free.on_boundary and "radius" not in free.message
    assert (stopped.radius, free.radius) == (1, 30)


def test_a_start_at_the_minimiser_succeeds():
    result = minimize_max(lambda x, rows: (5 + (x - 0.3) ** 2, 2 * (x - 0.3)[None]), 1, [0.1 + 0.2])
    assert result.success and result.fun == 5 and result.gap < 1e-12


@pytest.mark.parametrize(("lift", "cause"), [(0, "common constant"), (-1e12, "terms cancel")])
def test_changes_below_the_rounding_of_the_values_are_named(lift, cause):
    with pytest.warns(ConvergenceWarning, match=cause):
        result = minimize_max(
            lambda x, rows: (1e12 + 1e-6 * (x - 0.5) ** 2 + lift, 2e-6 * (x - 0.5)[None]),
            1,
            [0.0],
            smoothness=1.0,
        )
    assert not result.success


@each_domain
@each_oracle
@pytest.mark.parametrize("given", [True, False])
def test_evaluations_are_counted_and_stay_in_the_domain(domain, oracle, given):
    f = family("huber", domain, 9000, 4)

    def fun(x, rows):
        assert rows.dtype.kind == "i" and 0 < len(rows) <= 4096
        assert rows.min() >= 0 and rows.max() < f.n
        if domain == "ball":
            assert np.linalg.norm(x - f.x0) <= 1 + 1e-14
        else:
            assert x.min() >= 0 and abs(x.sum() - 1) <= 1e-14
        return f(x, rows)

    result = solve(f, fun=fun, oracle=oracle, **(f.constants if given else {}))
    assert result.nfev == sum(map(len, f.asked))
    assert result.n_passes == result.nfev / f.n


@each_domain
def test_constants_spare_evaluations_and_change_no_answer(domain):
    f = family("softplus", domain, 20_000, 10)
    plain = solve(f)
    assert plain.n_passes < 8
    for names in (["lipschitz"], ["smoothness"], ["lipschitz", "smoothness"]):
        result = solve(f, **{name: f.constants[name] for name in names})
        assert result.nfev <= plain.nfev
        assert proven_width(result, f) < 1e-10
    assert result.nfev < 0.8 * plain.nfev


@each_domain
def test_fun_may_spoil_its_arguments_and_reuse_its_arrays(domain):
    f = family("square", domain, 300, 6)
    values, gradients, start = np.empty(4096), np.empty((4096, 6)), f.x0.copy()

    def fun(x, rows):
        values[: len(rows)], gradients[: len(rows)] = f.tangents(x, rows)
        x[:], rows[:] = np.nan, -1
        return values[: len(rows)], gradients[: len(rows)]

    assert_array_equal(solve(f, fun=fun, **f.constants).x, solve(f, **f.constants).x)
    assert_array_equal(f.x0, start)


@pytest.mark.parametrize(
    ("change", "tolerance"),
    [
        (lambda values, gradients: [values.tolist(), gradients.tolist()], 1e-12),
        (lambda values, gradients: (values, sp.csr_array(gradients)), 1e-12),
        (lambda values, gradients: (values.astype("f4"), gradients.astype("f4")), 1e-5),
    ],
    ids=["lists", "sparse", "float32"],
)
def test_fun_may_answer_in_other_containers(change, tolerance):
    f = family("softplus", "ball", 300, 6)
    result = solve(f, fun=altered(f, change))
    assert result.success
    assert_allclose(result.fun, solve(f).fun, rtol=tolerance)


@each_domain
@pytest.mark.parametrize("cap", [{"max_iter": 1}, {"max_time": 1e-9}])
@each_oracle
def test_a_cap_warns_and_leaves_true_bounds(domain, cap, oracle):
    f = family("square", domain, 300, 6)
    with pytest.warns(ConvergenceWarning, match=f"{next(iter(cap))} was reached") as caught:
        result = solve(f, r=0.001, eps=1e-3, oracle=oracle, **cap)
    assert caught[0].filename == __file__
    assert not result.success
    assert proven_width(result, f) > 1e-3


def test_max_time_cuts_a_pass_short(monkeypatch):
    f, now = family("square", "ball", 100_000, 2), time.monotonic()
    monkeypatch.setattr(time, "monotonic", lambda: now + sum(map(len, f.asked)) / f.n)
    with pytest.warns(ConvergenceWarning, match="max_time"):
        result = solve(f, max_time=1.5)
    assert result.n_passes < 1.6
    proven_width(result, f)


def test_an_error_in_fun_comes_through():
    f = family("square", "ball", 300, 6)

    def fun(x, rows):
        if len(f.asked) == 5:
            raise KeyboardInterrupt
        return f(x, rows)

    with pytest.raises(KeyboardInterrupt):
        solve(f, fun=fun)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda v, g: v, r"the pair \(values, gradients\)"),
        (lambda v, g: None, r"the pair \(values, gradients\)"),
        (lambda v, g: (v[:, None], g), r"values of shape \(300,\).*shape \(300, 1\)"),
        (lambda v, g: (v.max(), g), r"values of shape \(300,\).*shape \(\)"),
        (lambda v, g: (v, g.T), r"gradients of shape \(300, 6\).*shape \(6, 300\)"),
        (lambda v, g: (v + 0j, g), "real values.*complex"),
        (lambda v, g: (v, [[1.0], *g[1:].tolist()]), "gradients of shape"),
        (lambda v, g: (np.r_[v[:-1], np.nan], g), "NaN in the value of function 299"),
        (lambda v, g: (np.r_[v[:-1], np.inf], g), "infinity in the value of function 299"),
        (lambda v, g: (v, np.r_[g[:-1], g[:1] * np.nan]), "NaN in the gradient of function 299"),
        (lambda v, g: (v, g * np.inf), "infinity in the gradient of function 0"),
    ],
)
def test_a_malformed_answer_is_named(change, message):
    f = family("square", "ball", 300, 6)
    with pytest.raises(ValueError, match=message):
        solve(f, fun=altered(f, change))


def test_a_fun_that_ignores_rows_is_named():
    f = family("square", "ball", 300, 6)
    with pytest.raises(ValueError, match="functions in rows"):
        solve(f, fun=lambda x, rows: f.tangents(x))


@each_domain
@each_oracle
@pytest.mark.parametrize("height", [1e-100, 1, 1e100])
@pytest.mark.parametrize(
    "change",
    [lambda v, g: (-v, -g), lambda v, g: (v, -g), lambda v, g: (v, 3 * g)],
    ids=["concave", "wrong sign", "wrong factor"],
)
def test_values_that_contradict_convexity_are_named(domain, oracle, height, change):
    f = replace(family("square", domain, 300, 6), height=height)
    with pytest.raises(ValueError, match="not convex, or .*gradient"):
        solve(f, fun=altered(f, change), oracle=oracle, eps=0.01)


@each_domain
@each_oracle
@pytest.mark.parametrize("name", ["lipschitz", "smoothness"])
def test_a_constant_that_is_too_small_is_named(domain, oracle, name):
    f = family("square", domain, 300, 6)
    with pytest.raises(ValueError, match=f"{name}=0.01"):
        solve(f, oracle=oracle, eps=1e-3, **{name: 0.01})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fun": 3}, "fun must be callable"),
        ({"n": 0}, "n must be"),
        ({"n": 2.5}, "n must be"),
        ({"x0": []}, "x0 must be a vector"),
        ({"x0": [[0.0, 0.0]]}, "x0 must be a vector"),
        ({"x0": [0.0, np.nan]}, "x0 contains NaN"),
        ({"domain": "box"}, "domain must be.*'ball'.*'simplex'"),
        ({"radius": 0}, "radius must be"),
        ({"radius": -np.inf}, "radius must be"),
        ({"lipschitz": -1}, "lipschitz must be"),
        ({"smoothness": np.nan}, "smoothness must be"),
        ({"domain": "simplex", "x0": [0.5, 0.6]}, "x0 must lie on the simplex"),
        ({"domain": "simplex", "x0": [-0.5, 1.5]}, "x0 must lie on the simplex"),
        ({"domain": "simplex", "x0": [0.5, 0.5], "radius": 2}, "no radius.*scale x"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    f = family("square", "ball", 3, 2)
    with pytest.raises(ValueError, match=message):
        solve(f, **arguments)
    assert not f.asked
