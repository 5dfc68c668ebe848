import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import datasets
from sklearn.svm import SVC

from skminmax import HardMarginSVM, NotSeparableError, NotSeparableWarning

from .. import references
from ..certificates import margin_bounds, witness_distance
from ..known import known_cases
from ..shapes import draw, every_shape, planted_signs

both_intercepts = pytest.mark.parametrize("fit_intercept", [True, False])


def load(name, classes, columns=slice(None)):
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    return X[np.isin(y, classes)][:, columns], y[np.isin(y, classes)]


DATASETS = {
    "iris, classes 0 and 1, columns 2 and 3": ("iris", [0, 1], [2, 3]),
    "iris, classes 1 and 2": ("iris", [1, 2]),
    "breast_cancer": ("breast_cancer", [0, 1]),
    "wine, classes 0 and 1": ("wine", [0, 1]),
    "digits, classes 3 and 8": ("digits", [3, 8]),
}


@known_cases("svm")
def test_known_case(case):
    X, y = load(*DATASETS[case["dataset"]]) if "dataset" in case else (case["X"], case["y"])
    if not case.get("separable", True):
        with pytest.warns(NotSeparableWarning):
            svm = HardMarginSVM().fit(X, y)
        signs = np.where(y == svm.classes_[1], 1, -1)
        assert witness_distance(svm.overlap_weights_.toarray()[0], X, signs) < 1e-14
        assert (svm.separable_, svm.margin_) == (False, 0)
        return
    svm = HardMarginSVM().fit(X, y)
    assert svm.separable_ is svm.converged_ is True
    assert svm.score(X, y) == 1
    assert_allclose(svm.margin_, case["margin"], rtol=1e-9)
    if "coef" in case:
        assert_allclose(svm.coef_, [case["coef"]], rtol=1e-9, atol=1e-15)
        assert_allclose(svm.intercept_, [case["intercept"]], rtol=1e-9)
    if "support" in case:
        assert_array_equal(svm.support_, case["support"])


@pytest.mark.parametrize("offset", [1e3, 1e5])
def test_an_offset_leaves_the_coefficients_alone(offset):
    X, y = load("iris", [0, 1], [2, 3])
    assert_allclose(HardMarginSVM().fit(X + offset, y).coef_, [[22 / 17, 14 / 17]], rtol=1e-8)


@every_shape
@both_intercepts
def test_agrees_with_a_general_solver_and_proves_it(shape, fit_intercept):
    X, signs = planted_signs(*draw(shape), through_origin=not fit_intercept)
    svm = HardMarginSVM(fit_intercept=fit_intercept).fit(X, signs)
    coef, intercept = references.hard_margin(X, signs, fit_intercept)
    size = np.linalg.norm(coef)
    assert_allclose(svm.margin_, 1 / size, rtol=1e-8)
    assert_allclose(
        np.append(svm.coef_, svm.intercept_), np.append(coef, intercept), atol=1e-5 * size
    )
    lower, upper = margin_bounds(svm, X, signs)
    assert_allclose([lower, upper], svm.margin_, rtol=1e-11)
    assert svm.gap_ < 1e-11
    assert_allclose(svm.dual_coef_ @ X[svm.support_], svm.coef_, atol=1e-10 * size)
    assert_allclose((signs * svm.decision_function(X)).min(), 1, rtol=1e-11)


@pytest.mark.parametrize("shape", ["tall", "square", "sparse", "sparse-wide", "rank-deficient"])
@both_intercepts
def test_overlap_gets_a_witness_and_the_soft_margin(shape, fit_intercept):
    rng, X = draw(shape)
    X = X[np.r_[0, np.arange(min(X.shape[0], 300))]]
    signs = np.r_[1, -1, rng.choice([-1, 1], X.shape[0] - 2)]
    weights = rng.uniform(0.1, 3, len(signs))
    with pytest.warns(NotSeparableWarning, match="soft margin with C=0.7"):
        svm = HardMarginSVM(fit_intercept=fit_intercept, C=0.7).fit(X, signs, weights)
    assert svm.converged_ and not svm.separable_
    assert witness_distance(svm.overlap_weights_.toarray()[0], X, signs, fit_intercept) < 1e-13
    coef, intercept = references.soft_margin(X, signs, 0.7 * weights, fit_intercept)
    assert_allclose(np.append(svm.coef_, svm.intercept_), np.append(coef, intercept), atol=1e-6)
    assert_allclose(svm.dual_coef_ @ X[svm.support_], svm.coef_, atol=1e-6)


def test_raising_names_the_failing_pair_and_carries_its_weights():
    X, y = datasets.load_iris(return_X_y=True)
    with pytest.raises(NotSeparableError, match="classes 1 and 2") as caught:
        HardMarginSVM(on_inseparable="raise").fit(X, y)
    weights = pickle.loads(pickle.dumps(caught.value)).weights
    assert isinstance(caught.value, ValueError)
    assert not weights[y == 0].any()
    assert witness_distance(weights, X, np.where(y == 1, 1, -1)) < 1e-14


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_pairs_match_svc(n_jobs):
    X, y = datasets.make_blobs(200, centers=[[0, 0], [9, 1], [2, 9], [11, 12]], random_state=0)
    y = np.array(list("dbca"))[y]
    svm = HardMarginSVM(n_jobs=n_jobs).fit(X, y)
    svc = SVC(kernel="linear", C=1e6, tol=1e-9, break_ties=True).fit(X, y)
    assert_allclose(svm.coef_, svc.coef_, atol=1e-4)
    assert_allclose(svm.intercept_, svc.intercept_, atol=1e-3)
    grid = np.random.default_rng(0).uniform(-10, 20, (500, 2))
    assert_allclose(svm.decision_function(grid), svc.decision_function(grid), atol=1e-3)
    assert_array_equal(svm.predict(grid), svc.predict(grid))
    assert_allclose(svm.dual_coef_ @ X[svm.support_], svm.coef_, atol=1e-12)
    for name in ("margin_", "separable_", "gap_", "converged_", "n_iter_", "n_passes_"):
        assert getattr(svm, name).shape == (6,)


def test_only_the_overlapping_pair_is_soft():
    with pytest.warns(NotSeparableWarning, match="classes 1 and 2"):
        svm = HardMarginSVM().fit(*datasets.load_iris(return_X_y=True))
    assert_array_equal(svm.separable_, [True, True, False])
    assert_array_equal(svm.margin_ > 0, [True, True, False])
    assert_allclose(svm.overlap_weights_.toarray().sum(axis=1), [0, 0, 2])


def test_a_class_without_weight_is_gone():
    svm = HardMarginSVM().fit([[0], [1], [4]], list("abc"), sample_weight=[1, 0, 1])
    assert_array_equal(svm.classes_, ["a", "c"])
    assert_array_equal(svm.support_, [0, 2])
    assert_allclose(svm.margin_, 2)
