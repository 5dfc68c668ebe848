from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import parametrize_with_checks

from skminmax import MaxLossRegressor, MinimumEnclosingBall

from .. import references
from ..shapes import draw, every_shape
from ..smooth_losses import (
    RESIDUAL_LOSSES,
    DeadZone,
    Huber,
    Logistic,
    Poisson,
    Square,
    conic_minimum,
    objective,
    slsqp_minimum,
    targets_for,
    weighted_minimum,
)

each_kind = pytest.mark.parametrize(
    ("loss", "n_targets"), [("squared_error", 3), (Huber(), None)], ids=["squared", "object"]
)


def targets(rng, X, n_targets=None, loss=None):
    d = X.shape[1]
    return targets_for(loss, rng, X @ rng.standard_normal((d, n_targets) if n_targets else d) / d)


def regression(n_targets=None, loss=None, n=200, d=4):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d))
    return X, targets(rng, X, n_targets, loss)


def proven_minimum(model, X, y, scale=1.0):
    """The objective, which the certificate has to prove the least."""
    assert model.converged_ and model.gap_ < 1e-9
    upper = objective(model, X, y, scale)
    assert_allclose(model.max_loss_ + model.alpha / 2 * (model.coef_**2).sum(), upper, atol=1e-12)
    assert_allclose(weighted_minimum(model, X, y, scale), upper, rtol=1e-9, atol=1e-12)
    return upper


@pytest.mark.parametrize("n_targets", [1, 3])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(("alpha", "scaled"), [(0, False), (0, True), (0.03, False), (50, True)])
def test_the_squared_error_agrees_with_a_conic_solver(n_targets, fit_intercept, alpha, scaled):
    X, Y = regression(n_targets, n=150)
    scale = np.random.default_rng(1).uniform(0.2, 5, len(Y)) if scaled else 1.0
    model = MaxLossRegressor(loss="squared_error", alpha=alpha, fit_intercept=fit_intercept)
    model.fit(X, Y, residual_scale=scale if scaled else None)
    expected = conic_minimum(X, Y, alpha, fit_intercept, scale)
    assert_allclose(proven_minimum(model, X, Y, scale), expected, rtol=1e-6)


@pytest.mark.parametrize("kind", [*RESIDUAL_LOSSES, Poisson, Logistic])
@pytest.mark.parametrize(("alpha", "fit_intercept"), [(0, True), (0, False), (0.3, True)])
def test_a_loss_object_agrees_with_slsqp(kind, alpha, fit_intercept):
    X, y = regression(loss=kind())
    model = MaxLossRegressor(loss=kind(), alpha=alpha, fit_intercept=fit_intercept).fit(X, y)
    expected = slsqp_minimum(kind(), X, y, alpha, fit_intercept)
    assert_allclose(proven_minimum(model, X, y), expected, rtol=1e-7)


@every_shape
@pytest.mark.parametrize(("loss", "n_targets"), [("squared_error", 2), (Huber(), None)], ids=str)
def test_every_shape_is_proven(shape, loss, n_targets):
    rng, X = draw(shape)
    y = targets(rng, X, n_targets).astype(np.float64)
    proven_minimum(MaxLossRegressor(loss=loss, alpha=0.1).fit(X, y), X, y)


@each_kind
@pytest.mark.parametrize("alpha", [0, 0.3])
def test_the_stochastic_oracle_brackets_the_minimum(loss, n_targets, alpha):
    X, y = regression(n_targets)
    least = objective(MaxLossRegressor(loss=loss, alpha=alpha).fit(X, y), X, y)
    model = MaxLossRegressor(loss=loss, alpha=alpha, oracle="stochastic", random_state=0).fit(X, y)
    lower, upper = model.history_["lower"][-1], objective(model, X, y)
    assert model.converged_ and upper - lower <= model.gap_ * upper <= 0.05 * upper
    assert lower <= weighted_minimum(model, X, y) + 1e-9
    assert lower <= least <= upper


@each_kind
def test_a_smaller_ball_takes_more_calls_to_the_same_answer(loss, n_targets):
    X, y = regression(n_targets)
    fits = [MaxLossRegressor(loss=loss, r=r).fit(X, y) for r in ("auto", 0.2, 0.03)]
    assert (np.diff([fit.n_iter_ for fit in fits]) > 0).all()
    assert_allclose([fit.max_loss_ for fit in fits], fits[0].max_loss_, rtol=1e-10)


@each_kind
@pytest.mark.parametrize("cap", [{"max_iter": 1}, {"max_time": 1e-9}])
def test_a_cap_warns_and_leaves_true_bounds(loss, n_targets, cap):
    X, y = regression(n_targets)
    with pytest.warns(ConvergenceWarning, match=f"{next(iter(cap))} was reached"):
        model = MaxLossRegressor(loss=loss, r=0.001, **cap).fit(X, y)
    assert not model.converged_
    assert_allclose(model.max_loss_, objective(model, X, y), rtol=1e-12)
    assert model.history_["lower"][-1] <= MaxLossRegressor(loss=loss).fit(X, y).max_loss_


def test_without_features_the_squared_error_finds_the_enclosing_ball():
    _, Y = regression(5)
    model = MaxLossRegressor(loss="squared_error").fit(np.zeros((len(Y), 1)), Y)
    ball = MinimumEnclosingBall().fit(Y)
    assert_allclose([model.max_loss_, *model.intercept_], [ball.radius_**2, *ball.center_])


@pytest.mark.parametrize("loss", ["squared_error", Square(), Huber(), DeadZone()], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_a_symmetric_loss_gives_the_shortest_chebyshev_fit(loss, seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((200, 4)) * [1, 10, 0.1, 3]
    X = np.c_[X, 2 * X[:, 0]]
    y = X @ rng.standard_normal(5) + rng.uniform(-1, 1, 200)
    X[1], y[:2] = X[0], y[0] + np.array([-4, 4])  # no model can do better than 4 on these two
    Y = np.c_[y, 0 * y] if loss == "squared_error" else y
    coef = np.atleast_2d(MaxLossRegressor(loss=loss).fit(X, Y).coef_)[0]
    assert_allclose(coef, references.shortest_fit(X, y, 4 + 1e-9), atol=1e-5)


def test_a_loss_object_fits_each_target_by_itself():
    X, Y = regression(2)
    model = MaxLossRegressor(loss=Huber()).fit(X, Y)
    assert model.dual_coef_.shape == (2, len(model.support_))
    for y, coef, loss in zip(Y.T, model.coef_, model.max_loss_, strict=True):
        alone = MaxLossRegressor(loss=Huber()).fit(X, y)
        assert_allclose([*coef, loss], [*alone.coef_, alone.max_loss_], rtol=1e-9)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_loss_that_only_falls_needs_a_penalty(fit_intercept):
    X, _ = regression()
    y = (X[:, 0] > 0).astype(float)
    model = MaxLossRegressor(loss=Logistic(), fit_intercept=fit_intercept)
    with pytest.raises(ValueError, match="no minimiser.*Set alpha > 0"):
        model.fit(X, y)
    upper = proven_minimum(model.set_params(alpha=1e-4).fit(X, y), X, y)
    assert_allclose(upper, slsqp_minimum(Logistic(), X, y, 1e-4, fit_intercept), rtol=1e-7)


def test_the_penalty_does_not_hold_an_intercept():
    X, y = regression()
    with pytest.raises(ValueError, match="no minimiser.*fit_intercept=False"):
        MaxLossRegressor(loss=Logistic(), alpha=1).fit(X, 0 * y)


@pytest.mark.parametrize("oracle", ["exact", "stochastic"])
@pytest.mark.parametrize(
    ("value", "derivative", "message"),
    [
        (lambda t: (t * t).mean(), lambda t: 2 * t, r"loss.value must return.*shape \(\)"),
        (lambda t: t * t, lambda t: 2 * t[:, None], "loss.derivative must return one real"),
        (lambda t: t * t + 0j, lambda t: 2 * t, "loss.value must return.*complex"),
        (lambda t: t**1.5, lambda t: 1.5 * t**0.5, "loss.value returned NaN"),
        (lambda t: t * t, lambda t: t * np.nan, "loss.derivative returned NaN"),
        (lambda t: t * t + np.inf, lambda t: 2 * t, "loss is infinite"),
        (lambda t: t * t, lambda t: -2 * t, "not its derivative"),
        (lambda t: t * t, lambda t: t, "not its derivative"),
        (lambda t: 1e-20 * t * t, lambda t: -2e-20 * t, "not its derivative"),
        (lambda t: np.log1p(t * t), lambda t: 2 * t / (1 + t * t), "not convex"),
    ],
)
def test_a_faulty_loss_is_named(value, derivative, message, oracle):
    loss = SimpleNamespace(
        value=lambda y, p: value(p - y), derivative=lambda y, p: derivative(p - y)
    )
    model = MaxLossRegressor(loss=loss, oracle=oracle)
    with pytest.raises(ValueError, match=message):
        model.fit(*regression())
    assert not hasattr(model, "coef_")


@pytest.mark.parametrize("loss", ["huber", Huber, np.square, None], ids=str)
def test_something_that_is_no_loss_is_refused(loss):
    with pytest.raises(ValueError, match=r"loss must be.*value\(y, prediction\)"):
        MaxLossRegressor(loss=loss).fit(*regression())


def test_a_loss_object_takes_no_residual_scale():
    X, y = regression()
    with pytest.raises(ValueError, match="residual_scale has no meaning.*Use a built-in loss"):
        MaxLossRegressor(loss=Huber()).fit(X, y, residual_scale=np.ones(len(y)))


@pytest.mark.parametrize("n_targets", [1, 2])
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_errors_that_cannot_be_squared_are_refused(n_targets, scale):
    X, Y = regression(n_targets)
    with pytest.raises(ValueError, match="cannot be squared.*Rescale y"):
        MaxLossRegressor(loss="squared_error").fit(X, scale * Y)


@parametrize_with_checks(
    [
        MaxLossRegressor(loss="squared_error"),
        MaxLossRegressor(loss="squared_error", alpha=0.1),
        MaxLossRegressor(loss="squared_error", oracle="stochastic", eps=0.3, random_state=0),
        MaxLossRegressor(loss=Huber()),
        MaxLossRegressor(loss=Huber(), alpha=0.1),
        MaxLossRegressor(loss=Square(), oracle="stochastic", eps=0.3, random_state=0),
    ]
)
def test_estimator_check(estimator, check):
    check(estimator)
