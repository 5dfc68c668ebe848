"""The estimators as scikit-learn's own checks and tools see them."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.datasets import load_wine
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

from skminmax import HardMarginSVM, MaxLossRegressor, MinimumEnclosingBall

pytestmark = pytest.mark.filterwarnings("ignore::skminmax.NotSeparableWarning")

ESTIMATORS = [HardMarginSVM(), MinimumEnclosingBall(), MaxLossRegressor()]
each_estimator = pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)


@parametrize_with_checks([*ESTIMATORS, MaxLossRegressor(alpha=0.1)])
def test_estimator_check(estimator, check):
    check(estimator)


@each_estimator
def test_column_names(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


@each_estimator
def test_parallel_search_over_r_and_eps_in_a_pipeline(estimator):
    X, y = load_wine(return_X_y=True)
    pipeline = make_pipeline(StandardScaler(), estimator)
    name = pipeline.steps[-1][0]
    grid = {f"{name}__r": ["auto", 0.5], f"{name}__eps": [1e-7, 1e-10]}
    folds = KFold(2, shuffle=True, random_state=0)
    search = GridSearchCV(pipeline, grid, n_jobs=2, cv=folds, error_score="raise").fit(X, y)
    scores = search.cv_results_["mean_test_score"]
    assert_allclose(scores, scores[0], rtol=1e-6)
    assert_array_equal(pickle.loads(pickle.dumps(search)).predict(X), search.predict(X))


@each_estimator
def test_a_pickle_holds_no_solver_object(estimator):
    X, y = load_wine(return_X_y=True)
    model = clone(estimator).fit(X, y)
    stored = pickle.dumps(model)
    assert b"_solver" not in stored
    assert np.array_equal(pickle.loads(stored).predict(X), model.predict(X))


@pytest.mark.parametrize("model", [MinimumEnclosingBall(), MaxLossRegressor(), HardMarginSVM()])
def test_a_pipeline_scores_under_metadata_routing(model):
    X = np.random.default_rng(0).normal(size=(100, 3))
    y, weights = X[:, 0] > 0, 1.0 * (X[:, 1] > 0)
    with config_context(enable_metadata_routing=True):
        model = clone(model).set_score_request(sample_weight=True)
        pipeline = make_pipeline(StandardScaler(), model).fit(X, y)
        weighted = pipeline.score(X, y, sample_weight=weights)
        assert weighted == pytest.approx(pipeline.score(X[weights > 0], y[weights > 0]))
