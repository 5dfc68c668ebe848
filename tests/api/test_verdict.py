"""The verdict by Newton's method, on every storage, and fits that a cap ends before it."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning
from sklearn.svm import LinearSVC

from skminmax import HardMarginSVM, NotSeparableWarning, SoftMarginSVM
from skminmax._solver.budget import Budget
from skminmax._solver.exact.newton import Handover, system, widening
from skminmax._svm import solving

from .. import references
from ..certificates import witness_distance
from ..lazy import chunked

pytestmark = pytest.mark.filterwarnings("ignore::skminmax.NotSeparableWarning")


def documents(n=600, d=40, n_classes=2, flipped=0.1):
    rng = np.random.default_rng(0)
    X = rng.random((n, d)) * (rng.random((n, d)) < 0.3)
    y = ((X - X.mean(axis=0)) @ rng.normal(size=(d, n_classes))).argmax(axis=1)
    return X, (y + (rng.random(n) < flipped)) % n_classes


@pytest.fixture
def verdicts(monkeypatch):
    """Hand over after the first round, and list the verdicts of Newton's method."""
    found, decide = [], solving.decide

    def listed(*arguments):
        found.append(decide(*arguments))
        return found[-1]

    monkeypatch.setattr("skminmax._solver.problems.margin.SAMPLE_PER_CLASS", 1)
    monkeypatch.setattr("skminmax._solver.problems.joint_margin.SAMPLE_ROWS", 1)
    monkeypatch.setattr(Handover, "_is_crowded", lambda *_: True)
    monkeypatch.setattr(solving, "decide", listed)
    return found


@pytest.fixture
def no_factor(monkeypatch):
    monkeypatch.setattr(system, "_has_room", lambda *_: False)


@pytest.fixture(params=["dense", "sparse", "mapped", "dask"])
def store(request, tmp_path):
    def mapped(X):
        np.save(tmp_path / "X.npy", X)
        return np.load(tmp_path / "X.npy", mmap_mode="r")

    stores = {"dense": np.asarray, "sparse": sp.csr_array, "mapped": mapped}
    return stores.get(request.param, lambda X: chunked(X, 120))


@pytest.mark.parametrize("n_classes", [2, 3])
def test_overlap_is_proven_without_a_factor(store, n_classes, verdicts, no_factor):
    X, y = documents(200, 3, n_classes)
    scheme = "ovo" if n_classes == 2 else "joint"
    with pytest.warns(NotSeparableWarning):
        svm = HardMarginSVM(multi_class=scheme).fit(store(X), y)
    assert verdicts[0][0].witness and svm.converged_
    against = svm.overlap_weights_.toarray()
    assert against.min() >= 0
    if scheme == "ovo":
        assert witness_distance(against[0], X, 2 * y - 1) < 1e-13
        coef, intercept = references.soft_margin(X, 2 * y - 1, np.ones(len(y)))
        assert_allclose(np.append(svm.coef_, svm.intercept_), np.append(coef, intercept), atol=5e-3)
    else:
        signed = (y == np.arange(3)[:, None]) * against.sum(axis=0) - against
        assert_allclose(against.sum(), 1)
        assert_allclose(signed @ np.c_[X, np.ones(len(y))], 0, atol=1e-13)


def test_a_plane_from_newton_is_widened(store, verdicts):
    X, y = documents(400, 20, flipped=0)
    svm = HardMarginSVM().fit(store(X), y)
    assert verdicts[0][0].separates and svm.converged_
    coef, _ = references.hard_margin(X, 2 * y - 1)
    assert_allclose(svm.margin_, 1 / np.linalg.norm(coef), rtol=1e-6)


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(("scheme", "n_classes"), [("ovo", 2), ("joint", 3)])
def test_newton_steps_find_most_of_a_large_support(
    container, scheme, n_classes, verdicts, monkeypatch
):
    X, y = documents(400, 40, n_classes, flipped=0)
    plain = HardMarginSVM(multi_class=scheme).fit(X, y)
    monkeypatch.setattr(widening, "LEAST_SIZE", 0)
    monkeypatch.setattr("skminmax._solver.exact.newton.handover.LONG_ROW", 0)
    svm = HardMarginSVM(multi_class=scheme).fit(container(X), y)
    assert_allclose(svm.margin_, plain.margin_, rtol=1e-6)
    guessed = verdicts[-1][0].support.ids // (n_classes - 1)
    assert np.isin(svm.support_, guessed).mean() > 0.9 and len(guessed) < 2 * len(svm.support_)


@pytest.mark.parametrize("flipped", [0, 0.1])
def test_a_brief_search_on_short_rows_leaves_the_verdict_to_the_working_set(
    flipped, verdicts, monkeypatch
):
    monkeypatch.setattr("skminmax._solver.exact.newton.verdict.SAMPLE_STEPS", 1)
    X, y = documents(400, 20, flipped=flipped)
    svm = HardMarginSVM().fit(sp.csr_array(X), y)
    assert not (verdicts[0][0].separates or verdicts[0][0].witness) and svm.converged_
    if flipped:
        assert witness_distance(svm.overlap_weights_.toarray()[0], X, 2 * y - 1) < 1e-13
    else:
        coef, _ = references.hard_margin(X, 2 * y - 1)
        assert_allclose(svm.margin_, 1 / np.linalg.norm(coef), rtol=1e-6)


def test_a_large_support_is_handed_over_however_many_the_columns(monkeypatch):
    monkeypatch.setattr("skminmax._solver.exact.newton.handover.LARGE_SUPPORT", 50)
    X, y = documents(600, 150)
    assert np.count_nonzero(HardMarginSVM().fit(X, y).overlap_weights_.data) > 152


@pytest.mark.parametrize("has_factor", [True, False])
@pytest.mark.parametrize("scheme", ["ovo", "joint"])
def test_a_fit_that_time_ends_at_the_handover_still_classifies(
    scheme, has_factor, verdicts, monkeypatch
):
    X, y = documents()
    fit_soft = solving.fit_soft

    def late(rows, leads, task):
        return fit_soft(rows, leads, replace(task, settings=replace(task.settings, deadline=0.0)))

    monkeypatch.setattr(solving, "fit_soft", late)
    monkeypatch.setattr(Budget, "_within_a_pass", lambda _: None)
    monkeypatch.setattr(solving, "decide", lambda *_: (None, solving.Status.MAX_TIME))
    monkeypatch.setattr(system, "_has_room", lambda *_: has_factor)
    with pytest.warns(ConvergenceWarning, match="max_time.*not decided.*the soft margin with C=1"):
        svm = HardMarginSVM(multi_class=scheme, max_time=1e6).fit(X, y)
    assert not (svm.separable_ or svm.converged_ or svm.overlap_weights_.nnz)
    assert svm.score(X, y) >= LinearSVC().fit(X, y).score(X, y) - 0.03


def test_a_search_that_ends_before_the_soft_margin_says_what_is_proven():
    X, y = documents(flipped=0)
    with pytest.warns(ConvergenceWarning, match="not decided.*the best plane so far.*longer run"):
        svm = HardMarginSVM(max_time=1e-9).fit(X, y)
    assert not svm.separable_ and svm.history_["upper"][-1] >= HardMarginSVM().fit(X, y).margin_


def test_a_warm_start_on_overlapping_classes_keeps_the_working_set_small(monkeypatch):
    X, y = documents(4000, 5)
    sizes, separate = [], solving.HardMargin.separate

    def counted(problem, x, count, *others):
        sizes.append(count)
        return separate(problem, x, count, *others)

    svm = HardMarginSVM(warm_start=True).fit(X, y)
    cold, passes = svm.coef_, svm.n_passes_
    monkeypatch.setattr(solving.HardMargin, "separate", counted)
    assert_allclose(svm.fit(X, y).coef_, cold, rtol=1e-9)
    assert max(sizes) < len(svm.support_) / 4 and svm.n_passes_ <= passes


def test_a_large_c_is_reached_in_stages_by_conjugate_gradients(no_factor):
    X, y = documents(300, 20, flipped=0)
    svm = SoftMarginSVM(loss="squared_hinge", C=1e12).fit(sp.csr_array(X), y)
    coef, _ = references.hard_margin(X, 2 * y - 1)
    assert_allclose(svm.objective_, coef @ coef / 2, rtol=2e-6)
