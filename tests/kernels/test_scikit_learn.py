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
    MinimumEnclosingBall(kernel="rbf", contamination=0.1),
    MinimumEnclosingBall(kernel=Laplacian()),
]


# The checks' classes overlap, and some lie so far from the origin that a polynomial kernel is
# singular in float64. Both get a warning.
@pytest.mark.filterwarnings("ignore::skminmax.NotSeparableWarning")
@pytest.mark.filterwarnings("ignore:.*nearly singular:sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks(ESTIMATORS)
def test_estimator_check(estimator, check):
    if estimator.kernel == "precomputed" and check.func.__name__ == "check_estimators_dtypes":
        # It truncates a kernel matrix to integers, which leaves it with an eigenvalue near -2.
        with pytest.raises(ValueError, match="not positive semidefinite"):
            check(estimator)
    else:
        check(estimator)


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
