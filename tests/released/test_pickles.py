"""Estimators that a release stored open whole, and work as they did."""

import pickle
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils import estimator_html_repr, get_tags

from .store import attributes, cases, outputs

pytestmark = [
    pytest.mark.filterwarnings("ignore::skminmax.NotSeparableWarning"),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
    pytest.mark.parametrize(
        "path",
        sorted(Path(__file__).parent.glob("format_*/*.pickle")),
        ids=lambda path: f"{path.parent.name}-{path.stem}",
    ),
]
CASES = cases()


def expected(path):
    with np.load(path.parent / "expected.npz") as stored:
        keys = (key.partition("/") for key in stored)
        return {key: stored[f"{name}/{key}"] for name, _, key in keys if name == path.stem}


def assert_says(model, path, tolerance):
    _, X, y, _ = CASES[path.stem]
    stored = expected(path)
    for name, value in outputs(model, X, y).items():
        if stored[name].dtype.kind == "f":
            assert_allclose(value, stored[name], rtol=tolerance, atol=tolerance, err_msg=name)
        else:
            assert_array_equal(value, stored[name], err_msg=name)


@pytest.mark.parametrize("by", ["pickle", "joblib"])
def test_it_has_its_attributes_and_predicts_the_same(path, by):
    if by == "pickle":
        model = pickle.loads(path.read_bytes())
    else:
        model = joblib.load(path.parent / "fitted.joblib")[path.stem]
    assert_says(model, path, 1e-13)
    stored, found = expected(path), attributes(model)
    for name in stored:
        if name.endswith("_") or name.startswith("history_"):
            assert_array_equal(found[name], stored[name], err_msg=name)
    assert found["oracle_"] == ("stochastic" if "stochastic" in path.stem else "exact")
    assert_says(pickle.loads(pickle.dumps(model)), path, 1e-13)


def test_it_prints_and_has_every_parameter(path):
    model, fresh = pickle.loads(path.read_bytes()), CASES[path.stem][0]
    printed = str(expected(path)["repr"])
    if isinstance(model, Pipeline):  # whose own defaults change with scikit-learn
        model, fresh = model[-1], fresh[-1]
        assert repr(model) in printed
    else:
        assert repr(model) == printed
    assert type(model).__name__ in estimator_html_repr(model)
    assert repr(model.get_params()) == repr(fresh.get_params())
    assert get_tags(model) == get_tags(fresh)


@pytest.mark.parametrize("start", ["fitted", "clone", "unfitted"])
def test_it_refits_to_the_same_answer(path, start):
    model = pickle.loads(path.read_bytes())
    if start == "unfitted":
        model = joblib.load(path.parent / "unfitted.joblib")[path.stem]
        assert not hasattr(model, "oracle_")
    _, X, y, arguments = CASES[path.stem]
    model = (clone(model) if start == "clone" else model).fit(X, y, **arguments)
    stored, found = expected(path), attributes(model)
    assert np.all(found["converged_"])
    for name in stored:
        if name.endswith("_") and name not in ("support_", "dual_coef_"):
            assert np.shape(found[name]) == stored[name].shape, name
    # Both fits bound the same answer.
    assert found["history_lower"][-1] <= stored["history_upper"][-1] * (1 + 1e-12)
    assert stored["history_lower"][-1] <= found["history_upper"][-1] * (1 + 1e-12)
    if "stochastic" not in path.stem:
        assert_says(model, path, 1e-7)
