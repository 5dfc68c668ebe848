"""The joint multi-class margin, against Clarabel and HiGHS and against its own proofs."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer, load_digits, load_iris, load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.svm import LinearSVC
from sklearn.utils.estimator_checks import parametrize_with_checks

from skminmax import HardMarginSVM, NotSeparableError, NotSeparableWarning
from skminmax._solver.exact.newton import system
from skminmax._solver.problems.intercepts import best_intercepts

from ..properties.test_joint import expanded, is_separable
from ..references import dense, quadratic_programme

pytestmark = pytest.mark.filterwarnings("ignore::skminmax.NotSeparableWarning")

EPSILON = np.finfo(float).eps
each_container = pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
with_and_without_intercept = pytest.mark.parametrize("fit_intercept", [True, False])


def fit(X, y, weights=None, **parameters):
    return HardMarginSVM(multi_class="joint", **parameters).fit(X, y, sample_weight=weights)


def curvature_of(X, y):
    """The penalty's, on each column of `expanded`."""
    return np.tile(np.append(np.ones(X.shape[1]), 0.0), y.max() + 1)


def shifted(model, X):
    """The points and the intercepts, moved to the origin if the model may follow."""
    X = dense(X)
    shift = X[0] * model.fit_intercept
    return X - shift, model.intercept_ + model.coef_ @ shift


def leads(model, X, y):
    """The lead of each sample over each class, and infinity for its own."""
    X, intercept = shifted(model, X)
    scores, own = X @ model.coef_.T + intercept, y[:, None] == model.classes_
    return np.where(own, np.inf, scores[own][:, None] - scores)


def dual_weights(model, y):
    """The weights against the rivals, once `dual_coef_` is seen to be feasible."""
    dual, own = model.dual_coef_, y[model.support_] == model.classes_[:, None]
    assert (dual[~own] <= 0).all()
    assert np.abs(dual.sum(axis=0)).max(initial=0) <= 1e-14 * dual.max(initial=0)
    if model.fit_intercept:
        assert np.abs(dual.sum(axis=1)).max() <= 1e-13 * dual[own].sum()
    return -dual * ~own


def margin_bounds(model, X, y):
    lower = leads(model, X, y).min() / np.linalg.norm(model.coef_)
    dual = model.dual_coef_ / dual_weights(model, y).sum()
    upper = np.linalg.norm(dual @ shifted(model, X)[0][model.support_])
    return lower / np.sqrt(2), upper / np.sqrt(2)


def soft_bounds(model, X, y, weights):
    costs, against = model.C * weights, dual_weights(model, y)
    losses = (np.maximum(1 - leads(model, X, y), 0) ** 2).sum(axis=1)
    coef = model.dual_coef_ @ shifted(model, X)[0][model.support_]
    lower = against.sum() - (against**2 / costs[model.support_]).sum() / 4 - (coef**2).sum() / 2
    return lower, (model.coef_**2).sum() / 2 + costs @ losses


def check_witness(against, X, y, fit_intercept):
    own, X = y == np.unique(y)[:, None], dense(X)
    assert against.min() >= 0
    assert not against[own].any()
    assert_allclose(against.sum(), 1, rtol=1e-12)
    points = np.c_[X - X[0] * fit_intercept, np.full(len(y), float(fit_intercept))]
    residual = (own * against.sum(axis=0) - against) @ points
    assert np.abs(residual[:, -1]).max() <= 1e-13
    assert (np.abs(residual) <= 1e-12 * np.abs(points).max(axis=0)).all()


def check_proofs(model, X, y):
    assert model.converged_
    if not model.separable_:
        assert model.margin_ == 0
        check_witness(model.overlap_weights_.toarray(), X, y, model.fit_intercept)
        lower, upper = soft_bounds(model, X, y, np.ones(len(y)))
        assert_allclose(upper, model.history_["upper"][-1], rtol=1e-6)
        assert upper - lower <= (model.gap_ + 1e-6) * upper
        return
    lower, upper = margin_bounds(model, X, y)
    noise = 8 * EPSILON * (np.abs(dense(X)) @ np.abs(model.coef_.T)).max() + 1e-12
    assert_allclose(leads(model, X, y).min(), 1, rtol=noise)
    assert_allclose(lower, model.margin_, rtol=noise)
    assert upper - model.margin_ <= 1e-6 * upper + 1e-14 * np.abs(shifted(model, X)[0]).max()
    assert model.overlap_weights_.shape == (len(model.classes_), len(y))
    assert model.overlap_weights_.nnz == 0


def labelled(rng, n, d, n_classes, noise=0.0):
    X = rng.normal(size=(n, d)) * (rng.random((n, d)) < np.linspace(1, 0.6, d))
    scores = X @ rng.normal(size=(d, n_classes)) + noise * rng.normal(size=(n, n_classes))
    return X, np.unique(scores.argmax(axis=1), return_inverse=True)[1]


@parametrize_with_checks(
    [HardMarginSVM(multi_class="joint"), HardMarginSVM(multi_class="joint", fit_intercept=False)]
)
def test_estimator_check(estimator, check):
    if check.func.__name__ == "check_class_weight_classifiers" and not estimator.fit_intercept:
        # It wants one class predicted on all sides of the origin, which takes an intercept.
        with pytest.raises(AssertionError):
            check(LinearSVC(fit_intercept=False))
        estimator = clone(estimator).set_params(fit_intercept=True)
    check(estimator)


def test_a_line_solved_by_hand():
    model = fit([[9.0], [10], [11]], ["a", "b", "c"])
    assert_allclose(model.coef_, [[-2], [0], [2]], atol=1e-12)
    assert_allclose(model.intercept_, [20 - 1 / 3, 2 / 3, -20 - 1 / 3])
    assert_allclose(model.margin_, 0.25)
    assert model.predict([[9.4], [9.6], [12]]).tolist() == ["a", "b", "c"]


@with_and_without_intercept
@pytest.mark.parametrize("shape", [(300, 3, 3), (100, 10, 5), (20, 40, 4), (40, 4, 25)])
def test_hard_margin_agrees_with_clarabel(shape, fit_intercept):
    X, y = labelled(np.random.default_rng(shape), *shape)
    X += 3 * fit_intercept * (np.arange(X.shape[1]) == 0)
    A, curvature = expanded(X, y, fit_intercept), curvature_of(X, y)
    x, value = quadratic_programme(curvature, np.zeros(A.shape[1]), -A, -np.ones(len(A)))
    for data in X, sp.csr_array(X):
        model = fit(data, y, fit_intercept=fit_intercept)
        check_proofs(model, X, y)
        assert_allclose(model.margin_, 1 / np.sqrt(4 * value), rtol=1e-8)
        size = np.abs(model.coef_).max()
        assert_allclose(model.coef_.ravel(), x[curvature > 0], atol=1e-5 * size)
        assert_allclose(model.coef_, model.dual_coef_ @ X[model.support_], atol=1e-9 * size)


@each_container
@with_and_without_intercept
@pytest.mark.parametrize("forms_hessian", [True, False])
def test_soft_margin_agrees_with_clarabel(container, fit_intercept, forms_hessian, monkeypatch):
    if not forms_hessian:
        monkeypatch.setattr(system, "LARGEST_FACTOR", 0)
    rng = np.random.default_rng(0)
    X, y = labelled(rng, 90, 4, 4, noise=1.0)
    weights = rng.uniform(0.2, 3, len(y))
    A, curvature = expanded(X, y, fit_intercept), curvature_of(X, y)
    curvature = np.r_[curvature, 2 * 0.7 * np.repeat(weights, 3)]
    constraints = np.c_[-A, -np.eye(len(A))]
    x, value = quadratic_programme(curvature, 0 * curvature, constraints, -np.ones(len(A)))
    with pytest.warns(NotSeparableWarning, match="separates the 4 classes") as caught:
        model = fit(container(X), y, weights, C=0.7, fit_intercept=fit_intercept, eps=1e-16)
    assert caught[0].filename == __file__
    check_witness(model.overlap_weights_.toarray(), X, y, fit_intercept)
    assert_allclose(soft_bounds(model, X, y, weights), value, rtol=1e-9)
    assert_allclose(model.coef_, x[:20].reshape(4, 5)[:, :4], atol=1e-6)
    assert_allclose(model.coef_, model.dual_coef_ @ X[model.support_], atol=1e-6)


@pytest.mark.parametrize("load", [load_digits, load_wine, load_breast_cancer])
def test_real_data_is_separable(load):
    X, y = load(return_X_y=True)
    model = fit(X, y, on_inseparable="raise")
    check_proofs(model, X, y)
    assert model.gap_ < 1e-9
    assert_array_equal(model.predict(X), y)


def test_classes_that_only_pairwise_planes_separate():
    """Three blades of a pinwheel, where no three convex cells hold one each."""
    blade = np.array([1.6 + 1j, -20 + 1j])
    points = np.concatenate([blade * np.exp(2j * np.pi * k / 3) for k in range(3)])
    X, y = np.c_[points.real, points.imag], np.repeat(np.arange(3), 2)
    assert HardMarginSVM().fit(X, y).separable_.all()
    assert not is_separable(X, y, True)
    with pytest.raises(NotSeparableError, match="No linear classifier") as caught:
        fit(X, y, on_inseparable="raise")
    check_witness(caught.value.weights, X, y, True)


def test_two_classes_give_the_binary_plane():
    X, y = labelled(np.random.default_rng(1), 200, 5, 2)
    joint, binary = fit(X + 5, y), HardMarginSVM().fit(X + 5, y)
    assert_allclose(joint.margin_, binary.margin_, rtol=1e-10)
    assert_allclose(joint.coef_, [[-0.5], [0.5]] * binary.coef_, rtol=1e-9)
    assert_allclose(joint.decision_function(X), binary.decision_function(X), rtol=1e-9)


@each_container
@pytest.mark.parametrize(("scale", "shift"), [(1, 1e8), (1e-100, 0), (1e100, 0)])
def test_follows_shifts_and_scales(container, scale, shift):
    X, y = load_wine(return_X_y=True)
    X = np.round(X * 1024) / 1024
    plain, moved = fit(X, y), fit(container(X * scale + shift), y)
    assert_allclose(moved.margin_ / scale, plain.margin_, rtol=1e-10)
    assert_allclose(moved.coef_ * scale, plain.coef_, atol=1e-9)


def test_zero_weights_remove_a_class():
    X, y = load_iris(return_X_y=True)
    masked, dropped = fit(X, y, y != 1), fit(X[y != 1], y[y != 1])
    assert masked.classes_.tolist() == [0, 2]
    assert_allclose(masked.coef_, dropped.coef_, atol=1e-12)
    assert_allclose(masked.coef_, masked.dual_coef_ @ X[masked.support_], atol=1e-12)


def test_a_smaller_ball_takes_more_calls_to_the_same_answer():
    X, y = labelled(np.random.default_rng(2), 60, 8, 3)
    whole, small = fit(X, y), fit(X, y, r=0.002)
    assert small.n_iter_ > whole.n_iter_
    assert_allclose(small.coef_, whole.coef_, atol=1e-9)
    assert_allclose(small.intercept_, whole.intercept_, atol=1e-9)


@pytest.mark.parametrize("cap", [{"max_time": 1e-9}, {"max_iter": 1, "r": 1e-4}])
def test_a_cap_leaves_true_bounds_and_gives_no_verdict(cap):
    X, y = labelled(np.random.default_rng(3), 3000, 10, 4)
    with pytest.warns(ConvergenceWarning, match="max_"):
        model = fit(X, y, on_inseparable="raise", **cap)
    assert not model.converged_
    lower, upper = margin_bounds(model, X, y)
    assert max(lower, model.margin_) <= fit(X, y).margin_ <= upper
    assert_allclose(upper, model.history_["upper"][-1])


@pytest.mark.parametrize("n_classes", [2, 3, 6, 40])
def test_best_intercepts_agree_with_highs(n_classes):
    table = np.random.default_rng(n_classes).integers(-9, 30, (n_classes, n_classes)) / 7
    own, rival = np.nonzero(1 - np.eye(n_classes))
    A = np.c_[np.eye(n_classes)[rival] - np.eye(n_classes)[own], np.ones(len(own))]
    best = -linprog(-np.eye(n_classes + 1)[-1], A, table[own, rival], bounds=(None, None)).fun
    np.fill_diagonal(table, np.inf)
    b = best_intercepts(table)
    assert_allclose((table + b[:, None] - b).min(), best, atol=1e-13)


def test_the_stochastic_oracle_is_refused():
    with pytest.raises(ValueError, match="oracle='exact', or multi_class='ovo'"):
        fit(np.eye(3), [0, 1, 2], oracle="stochastic")


@pytest.mark.parametrize("twins", [0, 3])
def test_wide_sparse_rows(twins):
    """So many terms are active that coordinate descent solves for them."""
    rng = np.random.default_rng(4)
    X = sp.csr_array(rng.random((500, 3000)) * (rng.random((500, 3000)) < 0.01))
    y = rng.choice(3, size=500, p=[0.7, 0.2, 0.1])
    X, y = sp.vstack([X, X[:twins]], format="csr"), np.r_[y, (y[:twins] + 1) % 3]
    model = fit(X, y)
    assert model.separable_ == (twins == 0)
    assert model.gap_ <= 1e-6
    check_proofs(model, X, y)
