"""Kernel estimators under scikit-learn's checks and tools."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_iris
from sklearn.metrics.pairwise import laplacian_kernel, rbf_kernel
from sklearn.model_selection import cross_val_predict
from sklearn.utils.estimator_checks import parametrize_with_checks

from skminmax import HardMarginSVM, MinimumEnclosingBall, SoftMarginSVM


class Laplacian:
    """A callable kernel whose repr, and so the tests' names, are the same in every process."""

    __call__ = staticmethod(laplacian_kernel)

    def __repr__(self):
        return "Laplacian()"


ESTIMATORS = [
    HardMarginSVM(kernel="rbf"),
    SoftMarginSVM(kernel="poly", multi_class="ovr"),
    SoftMarginSVM(kernel="precomputed", loss="squared_hinge", multi_class="ovr"),
    HardMarginSVM(kernel="precomputed"),
    MinimumEnclosingBall(kernel="rbf", contamination=0.1),
    MinimumEnclosingBall(kernel=Laplacian()),
]


# The checks' classes overlap, and some lie so far from the origin that a polynomial kernel is
# singular in float64. Both get a warning.
@pytest.mark.filterwarnings("ignore::skminmax.NotSeparableWarning")
@pytest.mark.filterwarnings("ignore:.*nearly singular:sklearn.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:.*rounding to integers")
@parametrize_with_checks(ESTIMATORS)
def test_estimator_check(estimator, check):
    check(estimator)


def test_a_matrix_of_integers_may_be_as_indefinite_as_their_rounding():
    rng = np.random.default_rng(0)
    X, y = rng.uniform(0, 3, (20, 5)), np.arange(20) % 2
    K, model = (X @ X.T).astype(int), SoftMarginSVM(kernel="precomputed")
    shifted = K - np.linalg.eigvalsh(K)[0] * np.eye(20)
    expected = model.fit(shifted, y).decision_function(K)
    with pytest.warns(UserWarning, match="rounding to integers.*added to its diagonal"):
        assert_allclose(model.fit(K, y).decision_function(K), expected, atol=1e-6)
    with pytest.raises(ValueError, match="not positive semidefinite"):
        model.fit(K - 6 * np.eye(20, dtype=int), y)


def test_cross_validation_slices_a_precomputed_matrix():
    X, y = load_iris(return_X_y=True)
    direct, sliced = (
        cross_val_predict(model, data, y, cv=3, method="decision_function")
        for model, data in [
            (SoftMarginSVM(kernel="rbf", gamma=0.5), X),
            (SoftMarginSVM(kernel="precomputed"), rbf_kernel(X, gamma=0.5)),
        ]
    )
    assert_allclose(sliced, direct, atol=1e-9)


@pytest.mark.parametrize("model", [SoftMarginSVM, MinimumEnclosingBall])
def test_a_pickle_predicts_alone_and_holds_no_solver_object(model):
    X, y = load_iris(return_X_y=True)
    model = model(kernel="rbf").fit(X, y)
    stored, scores = pickle.dumps(model), model.decision_function(X)
    assert b"_solver" not in stored
    assert b"_common" not in stored
    assert not np.shares_memory(model.support_vectors_, X)
    loaded = pickle.loads(stored).set_params(kernel="poly", gamma=7.0)
    assert_array_equal(loaded.decision_function(X), scores)
