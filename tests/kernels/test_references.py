"""Kernel fits against libsvm at a tight tolerance, with certificates recomputed from the inputs."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_digits, make_circles, make_moons
from sklearn.metrics.pairwise import laplacian_kernel, rbf_kernel
from sklearn.svm import SVC, OneClassSVM

from skminmax import HardMarginSVM, MinimumEnclosingBall, SoftMarginSVM

from .certificates import (
    assert_proven,
    ball_bounds,
    hard_margin_bounds,
    kernel_matrix,
    soft_margin_bounds,
)

KERNELS = [
    {"kernel": "rbf"},
    {"kernel": "rbf", "gamma": "auto"},
    {"kernel": "poly", "degree": 2, "coef0": 1.0, "gamma": 0.1},
    {"kernel": "poly"},
    {"kernel": laplacian_kernel},
]
each_kernel = pytest.mark.parametrize("kernel", KERNELS)
LIBSVM = 2e-5  # it keeps kernel values in single precision


@pytest.fixture(scope="module")
def digits():
    X, y = load_digits(return_X_y=True)
    keep = np.flatnonzero(np.isin(y, [1, 3, 8, 9]))[:320]
    return X[keep] / 16, y[keep]


@each_kernel
def test_the_hinge_is_the_problem_of_svc(kernel, digits):
    X, y = digits
    model = SoftMarginSVM(C=2.0, class_weight={3: 2.0}, **kernel).fit(X[:250], y[:250])
    peer = SVC(C=2.0, class_weight={3: 2.0}, tol=1e-10, **kernel).fit(X[:250], y[:250])
    assert_array_equal(model.support_, np.sort(peer.support_))
    assert_allclose(model.decision_function(X), peer.decision_function(X), atol=LIBSVM)
    K = kernel_matrix(model, X[:250])
    for plane, (first, second) in enumerate(combinations(model.classes_, 2)):
        signs = 1 * (y[:250] == first) - (y[:250] == second)
        bounds = soft_margin_bounds(model, K, signs, 1.0 + (y[:250] == 3), plane)
        assert_proven(bounds, model.objective_[plane], model.gap_[plane], eps=1e-9)


@each_kernel
def test_the_hard_margin_is_the_limit_of_svc(kernel, digits):
    X, signs = digits[0], np.where(digits[1] == 8, 1, -1)
    model = HardMarginSVM(**kernel).fit(X, signs)
    peer = SVC(C=1e9, tol=1e-10, **kernel).fit(X, signs)
    scores, K = model.decision_function(X), kernel_matrix(model, X)
    assert model.separable_
    assert_allclose(scores, peer.decision_function(X), atol=10 * LIBSVM)
    assert_allclose((signs * scores).min(), 1, rtol=1e-10)
    assert_array_equal(model.support_vectors_, X[model.support_])
    assert_allclose(scores, K[:, model.support_] @ model.dual_coef_[0] + model.intercept_[0])
    assert_proven(hard_margin_bounds(model, K, signs), model.margin_, model.gap_, eps=1e-9)


def test_the_squared_hinge_is_a_hard_margin_with_a_ridge(digits):
    X, y = digits
    model = SoftMarginSVM(kernel="rbf", gamma=0.2, loss="squared_hinge", multi_class="ovr")
    K, scores = rbf_kernel(X, gamma=0.2), model.fit(X, y).decision_function(X)
    for plane, label in enumerate(model.classes_):
        peer = SVC(kernel="precomputed", C=1e9, tol=1e-10).fit(K + np.eye(len(X)) / 2, y == label)
        assert_allclose(scores[:, plane], peer.decision_function(K), atol=LIBSVM)
        bounds = soft_margin_bounds(model, K, np.where(y == label, 1, -1), plane=plane)
        assert_proven(bounds, model.objective_[plane], model.gap_[plane], eps=1e-9)


@pytest.mark.parametrize("fraction", [0.0, 0.07, 0.5])
def test_an_rbf_ball_is_a_one_class_svm(fraction, digits):
    X = digits[0]
    ball = MinimumEnclosingBall(kernel="rbf", contamination=fraction).fit(X)
    nu = fraction or 0.5 / len(X)
    peer = OneClassSVM(nu=nu, tol=1e-10).fit(X)
    assert_array_equal(ball.support_, peer.support_)
    assert_allclose(ball.dual_coef_, peer.dual_coef_[0] / nu / len(X), atol=LIBSVM)
    depths = (ball.radius_**2 - ball.score_samples(X) ** 2) / 2
    assert_allclose(depths, peer.decision_function(X) / nu / len(X), atol=LIBSVM)
    bounds = ball_bounds(ball, kernel_matrix(ball, X))
    assert_proven(bounds, ball.history_["upper"][-1], ball.gap_, eps=1e-12)
    assert np.mean(ball.predict(X) < 0) <= fraction


@pytest.mark.parametrize("fraction", [0.0, 0.1])
def test_a_ball_of_degree_one_is_the_linear_one(fraction, digits):
    linear = MinimumEnclosingBall(contamination=fraction).fit(digits[0])
    ball = MinimumEnclosingBall(contamination=fraction, kernel="poly", degree=1, gamma=1.0)
    assert_allclose(ball.fit(digits[0]).radius_, linear.radius_, rtol=1e-6)
    assert_allclose(ball.dual_coef_ @ ball.support_vectors_, linear.center_, atol=1e-6)


def test_two_points_by_hand():
    X, apart = [[0.0], [1.0]], np.sqrt(2 - 2 * np.exp(-1))
    assert_allclose(HardMarginSVM(kernel="rbf", gamma=1).fit(X, [0, 1]).margin_, apart / 2)
    assert_allclose(MinimumEnclosingBall(kernel="rbf", gamma=1).fit(X).radius_, apart / 2)


def test_tied_intercepts_give_the_middle_one():
    X, y = make_circles(40, random_state=0, noise=0.1)
    model = SoftMarginSVM(kernel="rbf", C=1e-3).fit(X, y)
    scores = model.decision_function(X)
    assert_allclose(np.abs(model.dual_coef_), 1e-3)
    assert_allclose(scores[y == 1].max(), -scores[y == 0].min())


def test_a_huge_c_is_proven_and_gives_the_hard_margin():
    X, y = make_moons(200, noise=0.05, random_state=0)
    model = SoftMarginSVM(kernel="rbf", C=1e14).fit(X, y)
    assert model.gap_ < 1e-9
    assert_allclose(2 * model.objective_, HardMarginSVM(kernel="rbf").fit(X, y).margin_ ** -2)


@pytest.mark.parametrize("eps", ["auto", 1e-11])
@pytest.mark.parametrize("kind", ["hard", "hard through 0", "hinge", "squared_hinge", "ball"])
def test_proofs_hold_where_single_precision_guides_the_search(kind, eps):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2100, 4)) @ rng.standard_normal((4, 100 if eps == "auto" else 6))
    signs, parameters = np.where(X[:, 0] * X[:, 1] > 0, 1, -1), {"kernel": "rbf", "eps": eps}
    if kind == "ball":
        model = MinimumEnclosingBall(contamination=0.2, **parameters).fit(X)
        bounds, answer = ball_bounds(model, kernel_matrix(model, X)), model.history_["upper"][-1]
    elif kind.startswith("hard"):
        X[:, 0] += signs * np.sign(X[:, 1]) * 5 * X.std()
        model = HardMarginSVM(fit_intercept=kind == "hard", gamma=0.1 / X.shape[1], **parameters)
        bounds = hard_margin_bounds(model.fit(X, signs), kernel_matrix(model, X), signs)
        answer = model.margin_
    else:
        model = SoftMarginSVM(loss=kind, **parameters).fit(X, signs)
        bounds, answer = soft_margin_bounds(model, kernel_matrix(model, X), signs), model.objective_
    assert model.converged_
    assert_proven(bounds, answer, model.gap_, eps=1e-6 if eps == "auto" else 1e-9)


def test_the_radius_has_all_its_digits_where_a_row_without_weight_sets_it():
    X = np.random.default_rng(0).uniform(-1, 1, (2048, 1))
    X[:1024] += np.tile([[-4], [4]], (512, 1))  # so far out that each gets all that it may weigh
    ball = MinimumEnclosingBall(kernel="rbf", gamma=0.01, contamination=0.5).fit(X)
    distances = ball_bounds(ball, kernel_matrix(ball, X))[2]
    assert_array_equal(ball.dual_coef_, np.full(1024, 1 / 1024))
    assert_allclose([ball.radius_, -ball.offset_], np.sort(distances)[1023], rtol=1e-10)
