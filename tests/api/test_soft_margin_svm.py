"""`SoftMarginSVM` against scikit-learn's classifiers and Clarabel, and its parameters."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.multiclass import OneVsOneClassifier
from sklearn.svm import LinearSVC
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from skminmax import HardMarginSVM, NotSeparableWarning, SoftMarginSVM

from .. import references

X, y = load_iris(return_X_y=True)


def squared(**parameters):
    return SoftMarginSVM(loss="squared_hinge", **parameters)


def planes(model):
    return np.c_[model.coef_, model.intercept_]


@parametrize_with_checks(
    [SoftMarginSVM(), squared(multi_class="ovr"), squared(multi_class="joint")]
)
def test_estimator_check(estimator, check):
    check(estimator)


def test_column_names():
    check_dataframe_column_names_consistency("SoftMarginSVM", squared())


@pytest.mark.parametrize("loss", ["hinge", "squared_hinge"])
def test_a_dense_array_of_mostly_zeros_gives_the_fit_of_its_sparse_form(loss):
    rng = np.random.default_rng(0)
    levels = rng.integers(100, size=(1500, 2)) + [0, 100]
    dense = np.eye(200)[levels].sum(axis=1)
    labels, weights = (levels.sum(axis=1) + rng.integers(40, size=1500)) // 140, levels[:, 0] % 3
    one, other = (
        SoftMarginSVM(loss=loss, eps=1e-12).fit(rows, labels, sample_weight=weights)
        for rows in (dense, sp.csr_array(dense))
    )
    assert_allclose(one.coef_, other.coef_, atol=1e-4)
    assert weights[one.support_].all()
    assert_allclose(one.dual_coef_ @ dense[one.support_], one.coef_, atol=1e-4)


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_each_class_against_the_rest_agrees_with_clarabel(container, fit_intercept):
    weights = np.random.default_rng(0).uniform(0.1, 3, len(y))
    model = squared(C=0.7, multi_class="ovr", fit_intercept=fit_intercept, n_jobs=2)
    model.fit(container(X), y, weights)
    for k, signs in enumerate(np.where(y == np.arange(3)[:, None], 1, -1)):
        coef, intercept = references.soft_margin(X, signs, 0.7 * weights, fit_intercept)
        assert_allclose(planes(model)[k], np.append(coef, intercept), atol=1e-6)
        losses = np.maximum(1 - signs * (X @ coef + intercept), 0) ** 2
        assert_allclose(model.objective_[k], coef @ coef / 2 + 0.7 * weights @ losses, rtol=1e-9)
        assert (model.dual_coef_[k] * signs[model.support_] >= 0).all()
    assert_allclose(model.dual_coef_ @ X[model.support_], model.coef_, atol=1e-9)


@pytest.mark.parametrize("scheme", ["ovo", "ovr"])
def test_predicts_as_linear_svc(scheme):
    peer = LinearSVC(fit_intercept=False, dual=False, tol=1e-10)
    peer = (OneVsOneClassifier(peer) if scheme == "ovo" else peer).fit(X, y)
    model = squared(multi_class=scheme, fit_intercept=False).fit(X, y)
    assert_allclose(model.decision_function(X), peer.decision_function(X), atol=1e-5)
    assert_array_equal(model.set_params(multi_class="joint").predict(X), peer.predict(X))


@pytest.mark.parametrize("scheme", ["ovo", "joint"])
def test_it_is_the_fallback_of_the_hard_margin(scheme):
    parameters = {"C": 3, "multi_class": scheme, "class_weight": {1: 4}}
    with pytest.warns(NotSeparableWarning, match="SoftMarginSVM"):
        hard = HardMarginSVM(**parameters).fit(X[50:], y[50:])
    assert_allclose(planes(squared(**parameters).fit(X[50:], y[50:])), planes(hard), rtol=1e-9)


@pytest.mark.parametrize("C", [1e10, 1e100])
def test_a_huge_c_on_separable_classes_gives_the_hard_margin(C):
    model = squared(C=C).fit(X[:100], y[:100])
    coef, intercept = references.hard_margin(X[:100], 2 * y[:100] - 1)
    assert model.gap_ <= 1e-6
    assert_allclose(planes(model)[0], np.append(coef, intercept), rtol=1e-5)


@pytest.mark.parametrize("scheme", ["ovo", "ovr", "joint"])
def test_class_weights_multiply_the_sample_weights(scheme):
    weights = np.random.default_rng(1).uniform(0.1, 3, len(y)) * (y + 1)
    balanced = weights.sum() / 3 / np.bincount(y, weights)
    for class_weight, factors in ({0: 0.1, 2: 5}, np.array([0.1, 1, 5])), ("balanced", balanced):
        model = squared(multi_class=scheme, class_weight=class_weight).fit(X, y, weights)
        plain = squared(multi_class=scheme).fit(X, y, weights * factors[y])
        assert_allclose(planes(model), planes(plain), atol=1e-9)


def test_a_class_of_weight_zero_is_dropped():
    model = squared(class_weight={1: 0}).fit(X, y)
    assert model.classes_.tolist() == [0, 2]
    assert_allclose(planes(model), planes(squared().fit(X[y != 1], y[y != 1])))


@pytest.mark.parametrize("scheme", ["ovo", "ovr"])
def test_problems_that_a_cap_keeps_from_starting_have_a_plane_and_no_bound(scheme):
    with pytest.warns(ConvergenceWarning, match="max_time"):
        model = squared(multi_class=scheme, max_time=1e-9).fit(X, y)
    assert np.isinf(model.objective_[1:]).all() and not model.converged_.any()
    assert model.coef_.any(axis=1).all()


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"loss": "log"}, "loss must be"),
        ({"C": 0}, "C must be"),
        ({"multi_class": "all"}, "multi_class must be"),
        ({"loss": "hinge", "multi_class": "joint"}, "needs loss='squared_hinge'"),
        ({"oracle": "stochastic"}, "oracle='exact'"),
        ({"class_weight": [1, 2, 3]}, "class_weight must be"),
        ({"class_weight": {0: -1}}, "class_weight of 0 must be"),
        ({"class_weight": {0: np.nan}}, "class_weight of 0 must be"),
        ({"class_weight": {"0": 2}}, "not among the classes"),
        ({"class_weight": {0: 0, 1: 0}}, "1 class of positive class_weight"),
    ],
)
def test_bad_parameters(parameters, message):
    with pytest.raises(ValueError, match=message):
        squared().set_params(**parameters).fit(X, y)
