"""A warm start changes the time and not the answer."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone, is_classifier, is_regressor

from skminmax import HardMarginSVM, MaxLossRegressor, MinimumEnclosingBall, SoftMarginSVM

# Each estimator, with a change of its parameters that moves the answer.
CASES = {
    "hard": (HardMarginSVM(), {"fit_intercept": False}),
    "hard-joint": (HardMarginSVM(multi_class="joint"), {"multi_class": "ovo"}),
    "hard-rbf": (HardMarginSVM(kernel="rbf"), {"gamma": 0.5}),
    "hinge": (SoftMarginSVM(), {"C": 0.01}),
    "squared-hinge": (SoftMarginSVM(loss="squared_hinge"), {"loss": "hinge"}),
    "hinge-rbf": (SoftMarginSVM(kernel="rbf"), {"kernel": "linear"}),
    "ball": (MinimumEnclosingBall(), {"contamination": 0.2}),
    "soft-ball": (MinimumEnclosingBall(contamination=0.1), {"contamination": 0.0}),
    "svdd": (MinimumEnclosingBall(contamination=0.1, kernel="rbf"), {"contamination": 0.3}),
    "absolute": (MaxLossRegressor(), {"positive": True}),
    "squared": (MaxLossRegressor(loss="squared_error", alpha=0.1), {"alpha": 1.0}),
    "tail": (MaxLossRegressor(tail=0.1), {"tail": 0.0}),
}


def draw(estimator, n_rows=300, n_features=5):
    """Three classes in cones around the origin, or a noisy linear target."""
    rng = np.random.default_rng(n_features)
    X = rng.normal(size=(n_rows, n_features))
    if is_regressor(estimator):
        return X, X @ rng.normal(size=n_features) + rng.uniform(-1, 1, n_rows)
    y = X[:, :3].argmax(axis=1)
    X[np.arange(n_rows), y] += 0.2
    return X, y


def outputs(model, X):
    if is_classifier(model):
        return model.decision_function(X)
    return model.predict(X) if is_regressor(model) else model.score_samples(X)


def assert_as_cold(warm, X, y):
    cold = clone(warm).set_params(warm_start=False).fit(X, y)
    assert np.all(warm.fit(X, y).converged_)
    expected = outputs(cold, X)
    # Two values within 1e-6 of a strongly convex minimum leave their points 1e-3 apart.
    np.testing.assert_allclose(outputs(warm, X), expected, atol=2e-3 * np.abs(expected).max())
    for bound in "lower", "upper":
        assert warm.history_[bound][-1] == pytest.approx(cold.history_[bound][-1], rel=2e-6)


@pytest.fixture(params=CASES)
def case(request):
    estimator, change = CASES[request.param]
    X, y = draw(estimator)
    return clone(estimator).set_params(warm_start=True), change, X, y


def test_rows_are_added_dropped_and_reordered(case):
    model, _, X, y = case
    model.fit(X[:250], y[:250])
    for rows in slice(None), slice(100, 160), slice(None, None, -1):
        assert_as_cold(model, X[rows], y[rows])


def test_a_parameter_changes_and_changes_back(case):
    model, change, X, y = case
    before = model.fit(X, y).get_params()
    assert_as_cold(model.set_params(**change), X, y)
    assert_as_cold(model.set_params(**before), X, y)


def test_the_data_are_quite_different(case):
    model, _, X, y = case
    model.fit(X * 1e3 + 1e4, y)
    assert_as_cold(model, X, y)
    X, y = draw(model, n_features=8)
    assert_as_cold(model, sparse.csr_array(X), y)
    assert_as_cold(model, X[y != 1], y[y != 1])


def test_ties_are_broken_as_in_a_cold_fit():
    X, y = draw(MaxLossRegressor())
    twice = np.c_[X, X[:, 0]]
    model = MaxLossRegressor(warm_start=True).fit(np.c_[X, np.zeros(len(X))], y).fit(twice, y)
    np.testing.assert_allclose(model.coef_, MaxLossRegressor().fit(twice, y).coef_, atol=1e-9)
    assert model.coef_[0] == pytest.approx(model.coef_[-1])


def test_the_flag_is_checked(case):
    model, _, X, y = case
    with pytest.raises((TypeError, ValueError), match="warm_start"):
        model.set_params(warm_start="yes").fit(X, y)


@pytest.mark.parametrize("name", CASES)
def test_a_stored_fit_saves_passes(name):
    model = clone(CASES[name][0]).set_params(warm_start=True)
    X, y = draw(model, 10_000 if getattr(model, "kernel", "linear") == "linear" else 1000, 40)
    if isinstance(model, MinimumEnclosingBall):  # near a sphere, where no few rows stand out
        X *= (1 + 0.01 * X[:, :1]) / np.linalg.norm(X, axis=1, keepdims=True)
    cold = np.sum(model.fit(X, y).n_passes_)
    assert np.sum(model.fit(X, y).n_passes_) <= cold - 0.9
