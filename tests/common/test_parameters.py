"""The shared parameters and attributes, and the errors for bad input."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from skminmax import HardMarginSVM, MaxLossRegressor, MinimumEnclosingBall

from ..shapes import draw, planted_signs

ANSWERS = {HardMarginSVM: "margin_", MinimumEnclosingBall: "radius_", MaxLossRegressor: "max_loss_"}
each_class = pytest.mark.parametrize("Estimator", ANSWERS)
supervised = pytest.mark.parametrize("Estimator", [HardMarginSVM, MaxLossRegressor])


@pytest.fixture
def data():
    X, signs = planted_signs(*draw("tall"))
    return X, signs


def answer(model):
    return getattr(model, ANSWERS[type(model)])


@each_class
def test_a_smaller_ball_takes_more_calls_to_the_same_answer(Estimator, data):
    fits = [Estimator(r=r).fit(*data) for r in ("auto", 0.5, 0.05, 0.005)]
    assert (np.diff([fit.n_iter_ for fit in fits]) > 0).all()
    assert_allclose([answer(fit) for fit in fits], answer(fits[0]), rtol=1e-12)


@each_class
@pytest.mark.parametrize("cap", [{"max_iter": 1, "r": 0.001}, {"max_time": 1e-9, "r": 0.001}])
def test_a_cap_warns_and_leaves_true_bounds(Estimator, cap, data):
    with pytest.warns(ConvergenceWarning, match=f"{next(iter(cap))} was reached.*gap is.*Raise"):
        model = Estimator(**cap).fit(*data)
    assert not model.converged_ and model.n_iter_ == 1 and model.gap_ > 1e-6
    best = answer(Estimator().fit(*data))
    assert model.history_["lower"][-1] <= best * (1 + 1e-12)
    assert model.history_["upper"][-1] >= best * (1 - 1e-12)
    assert np.isfinite(model.predict(data[0])).all()


@each_class
def test_the_history_closes_in_on_the_answer(Estimator, data):
    model = Estimator(r=0.1).fit(*data)
    history = model.history_
    assert set(history) == {"time", "passes", "lower", "upper"}
    for rising in (history["time"], history["passes"], history["lower"], -history["upper"]):
        assert (rising[1:] >= rising[:-1]).all()
    assert_allclose([history["lower"][-1], history["upper"][-1]], answer(model), rtol=1e-10)
    assert history["passes"][-1] == model.n_passes_


@each_class
def test_an_eps_below_rounding_ends_at_rounding(Estimator, data):
    model = Estimator(eps=1e-300).fit(*data)
    assert model.converged_ and 0 < model.gap_ < 1e-12


@each_class
def test_the_exact_oracle_ignores_the_seed_and_the_input_stays(Estimator, data):
    X, y = data[0].copy(), data[1].copy()
    fits = [Estimator(random_state=seed).fit(X, y) for seed in (None, 1)]
    assert_array_equal(fits[0].dual_coef_, fits[1].dual_coef_)
    assert_array_equal(X, data[0])
    assert_array_equal(y, data[1])


@each_class
@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(("value", "cause"), [(np.nan, "NaN"), (-np.inf, "infinity")])
@pytest.mark.parametrize("row", [0, 777, -1])
def test_a_value_that_is_not_finite_is_named(Estimator, container, value, cause, row, data):
    X, y = data
    fitted = Estimator().fit(X, y)
    X[row, 2] = value
    with pytest.raises(ValueError, match=cause):
        Estimator().fit(container(X), y)
    with pytest.raises(ValueError, match=cause):
        fitted.predict(container(X))


@each_class
@pytest.mark.parametrize(("shape", "cause"), [((0, 3), "0 sample"), ((4, 0), "0 feature")])
def test_empty_input_is_named(Estimator, shape, cause):
    with pytest.raises(ValueError, match=cause):
        Estimator().fit(np.zeros(shape), np.arange(shape[0]) % 2)


@supervised
def test_bad_targets_are_named(Estimator, data):
    X, y = data
    with pytest.raises(ValueError, match="inconsistent numbers of samples"):
        Estimator().fit(X, y[1:])
    with pytest.raises(ValueError, match="y contains NaN"):
        Estimator().fit(X, np.append(y[1:], np.nan))


def test_a_single_class_is_named():
    with pytest.raises(ValueError, match="1 class: 'a'"):
        HardMarginSVM().fit([[0], [1]], ["a", "a"])
    with pytest.raises(ValueError, match="1 class of positive sample_weight"):
        HardMarginSVM().fit([[0], [1]], ["a", "b"], sample_weight=[1, 0])


@each_class
@pytest.mark.parametrize("weights", [[1, -1], [0, 0], [1, np.nan], [1, 1, 1]])
def test_bad_weights_are_named(Estimator, weights):
    with pytest.raises(ValueError, match="sample_weight"):
        Estimator().fit([[0], [1]], [0, 1], sample_weight=weights)


@pytest.mark.parametrize("scale", [[1, 0], [1, -1], [1, np.inf], [1]])
def test_a_bad_residual_scale_is_named(scale):
    with pytest.raises(ValueError, match="residual_scale"):
        MaxLossRegressor().fit([[0], [1]], [0, 1], residual_scale=scale)


BAD_VALUES = {
    "eps": [0, -1, np.nan, np.inf, "small", None],
    "r": [0, 1.5, np.nan, "big"],
    "oracle": ["fast", None],
    "sketch": ["yes", 2],
    "max_iter": [0, 1.5],
    "max_time": [0, np.nan, "long"],
    "random_state": ["seed", -1],
    "verbose": [-1, "loud"],
    "warm_start": ["yes"],
    "fit_intercept": ["no"],
    "multi_class": ["ovr"],
    "class_weight": ["even", {0: -1.0}],
    "on_inseparable": ["ignore"],
    "C": [0, np.inf],
    "n_jobs": [0, "all"],
    "contamination": [-0.1, 0.6, np.nan],
    "kernel": ["sigmoid", None],
    "gamma": [0, np.nan, "big"],
    "degree": [-1, 2.5, 10**9],
    "coef0": [np.inf, None],
    "cache_size": [0, "all"],
    "loss": ["huber", None],
    "tail": [-0.1, 1.5, np.nan, "worst"],
    "alpha": [-1, np.nan],
    "positive": ["yes", None],
    "bounds": [1.0, (0, 1, 2)],
    "constraints": ["monotone", {"type": "eq"}],
}


@each_class
def test_every_bad_parameter_is_named(Estimator):
    for name in Estimator().get_params():
        for value in BAD_VALUES[name]:
            with pytest.raises(ValueError, match=f"^{name} "):
                Estimator(**{name: value}).fit([[0], [1]], [0, 1])


def test_settings_that_would_hardly_end_are_refused_or_announced():
    with pytest.raises(ValueError, match="r must be at least 1e-09"):
        MinimumEnclosingBall(r=1e-30).fit([[0.0], [1.0]])
    with pytest.warns(UserWarning, match="eps=1e-06 may take very long"):
        MinimumEnclosingBall(oracle="stochastic", eps=1e-6).fit([[1.0]])
