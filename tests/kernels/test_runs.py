"""The course of a kernel fit: what it computes, warm starts, callbacks and interruptions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics.pairwise import rbf_kernel

from skminmax import HardMarginSVM, MinimumEnclosingBall, SoftMarginSVM

each_class = pytest.mark.parametrize("model", [HardMarginSVM, SoftMarginSVM, MinimumEnclosingBall])


@pytest.fixture(scope="module")
def digits():
    X, y = load_digits(return_X_y=True)
    return X[:900] / 16, y[:900]


class Counted:
    """The RBF kernel, which counts its values and acts like Ctrl-C once they pass a limit."""

    def __init__(self):
        self.values, self.limit = 0, np.inf

    def __call__(self, X, Z):
        self.values += len(X) * len(Z)
        if self.values > self.limit:
            raise KeyboardInterrupt
        return np.exp(0.2 * X @ Z.T - 0.1 * (X * X).sum(1)[:, None] - 0.1 * (Z * Z).sum(1))


def test_the_cache_spares_values_and_problems_share_it(digits):
    X, y = digits[0], digits[1] % 3

    def values(y, **parameters):
        kernel = Counted()
        SoftMarginSVM(kernel=kernel, multi_class="ovr", **parameters).fit(X, y)
        return kernel.values - len(X) ** 2  # those of the check that it is a kernel

    alone = [values(y == label) for label in range(3)]
    assert values(y) < 0.9 * sum(alone)
    assert alone[0] < 0.9 * values(y == 0, cache_size=2)


@each_class
def test_a_warm_start_changes_the_work_and_not_the_answer(model, digits):
    X, y = digits[0], digits[1] % 2
    warm = model(kernel="rbf", gamma=0.1, warm_start=True).fit(X[:880], y[:880])
    cold = clone(warm).fit(X, y)
    assert warm.fit(X, y).n_passes_ < cold.n_passes_
    assert_allclose(warm.decision_function(X), cold.decision_function(X), atol=1e-8)
    changes = {"contamination": 0.2} if model is MinimumEnclosingBall else {"C": 0.1}
    for fit in (warm, cold.set_params(warm_start=False)):
        fit.set_params(gamma=0.2, **changes).fit(X[100:400], y[100:400])
    assert_allclose(warm.decision_function(X), cold.decision_function(X), atol=1e-8)


@each_class
def test_max_time_leaves_true_bounds_and_a_model(model, digits):
    X, y = digits[0], digits[1] % 2
    with pytest.warns(ConvergenceWarning, match="max_time was reached"):
        stopped = model(kernel="rbf", max_time=1e-9).fit(X, y)
    answer = model(kernel="rbf").fit(X, y).history_["upper"][-1]
    assert stopped.history_["lower"][-1] < answer < stopped.history_["upper"][-1]
    assert np.isfinite(stopped.decision_function(X)).all()


def test_pairs_that_come_too_late_still_classify(digits):
    with pytest.warns(ConvergenceWarning, match="45 of 45"):
        assert SoftMarginSVM(kernel="rbf", max_time=1e-9).fit(*digits).score(*digits) > 0.7


def test_ctrl_c_restores_the_last_fit(digits):
    X, y = digits[0], digits[1] % 2
    model = SoftMarginSVM(kernel=Counted()).fit(X[:50], y[:50])
    before = model.decision_function(X)
    model.kernel.limit = model.kernel.values + 1.3 * len(X) ** 2
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, y)
    model.kernel.limit = np.inf
    assert_array_equal(model.decision_function(X), before)


@each_class
def test_a_callback_sees_models_and_may_stop(model, digits):
    callbacks = pytest.importorskip("sklearn.callback")
    X, y = digits[0], digits[1] % 2
    seen = []

    class StopEarly(callbacks.FitCallback):
        def setup(self, estimator, context):
            pass

        teardown = on_fit_task_begin = setup

        def on_fit_task_end(self, estimator, context, *, fitted_estimator=None):
            seen.append(fitted_estimator)
            return len(seen) == 2

    with pytest.warns(ConvergenceWarning, match="a callback asked to stop"):
        fitted = model(kernel="rbf", gamma=0.1).set_callbacks(StopEarly()).fit(X, y)
    assert_allclose(seen[1].decision_function(X), fitted.decision_function(X))
    if model is not MinimumEnclosingBall:
        K = rbf_kernel(X, seen[1].support_vectors_, gamma=0.1)
        assert_allclose(
            seen[1].decision_function(X), K @ seen[1].dual_coef_[0] + seen[1].intercept_
        )


@each_class
@pytest.mark.parametrize("warm", [False, True])
def test_max_time_does_not_wait_for_a_long_first_pass(model, warm, digits, monkeypatch):
    X, y = digits[0], digits[1] % 2
    extra = {"contamination": 0.5} if model is MinimumEnclosingBall else {}
    model = model(kernel=Counted(), warm_start=warm, **extra).fit(X, y)
    answer, model.kernel.values = model.history_["upper"][-1], -(len(X) ** 2)  # for the check
    monkeypatch.setattr("skminmax._solver.budget.GRACE", 0)
    with pytest.warns(ConvergenceWarning, match="max_time was reached"):
        model.set_params(max_time=1e-9).fit(X, y)
    assert model.kernel.values < 250 * len(X)  # the diagonal, and the columns of a small sample
    assert model.history_["lower"][-1] < answer < model.history_["upper"][-1]
    assert np.isfinite(model.decision_function(X)).all()
    if extra:
        squares = np.sort(model.score_samples(X) ** 2)
        assert_allclose(np.sqrt(squares[450:].mean()), model.history_["upper"][-1])
