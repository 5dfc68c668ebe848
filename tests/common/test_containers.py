"""Every container gives the clean array's result or an error that names the cause, unchanged."""

import pickle
from contextlib import contextmanager
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from skminmax import (
    HardMarginSVM,
    MaxLossRegressor,
    MinimumEnclosingBall,
    inscribed_ball,
    minimize_max,
    solve_game,
)

from ..containers import BOOLEANS, MALFORMED, MATRICES, VECTORS
from ..lazy import LogCosh

pytestmark = pytest.mark.filterwarnings(
    "ignore::skminmax.NotSeparableWarning", "ignore:X has feature names"
)

# Whole numbers that every type holds, and whose squares overflow the small ones.
N, rng = 40, np.random.default_rng(0)
WHOLE = rng.integers(1, 120, (N, 6)) * (rng.random((N, 6)) < 0.7) * 1.0
WHOLE[:, 0] = np.arange(N) % 2
BITS = (rng.random((N, 6)) < 0.5) * 1.0
BITS[:, 0] = WHOLE[:, 0]
SIDES, NOISE, THIRDS = WHOLE[:, 0].copy(), rng.integers(0, 50, N) * 1.0, np.arange(N) % 3 * 1.0
WEIGHTS = rng.integers(0, 4, N) * 1.0

STOCHASTIC = {"oracle": "stochastic", "eps": 0.3, "random_state": 0}
ESTIMATORS = {
    "ball": (MinimumEnclosingBall(), None),
    "soft-ball": (MinimumEnclosingBall(contamination=0.2), None),
    "margin": (HardMarginSVM(), SIDES),
    "pairs": (HardMarginSVM(C=0.01), THIRDS),
    "joint": (HardMarginSVM(multi_class="joint", C=0.01), THIRDS),
    "chebyshev": (MaxLossRegressor(), NOISE),
    "squared": (MaxLossRegressor(loss="squared_error", alpha=1.0), np.c_[NOISE, THIRDS]),
    "tail": (MaxLossRegressor(tail=0.3), NOISE),
    "own-loss": (MaxLossRegressor(loss=LogCosh(), alpha=1.0), THIRDS),
}
METHODS = ("predict", "decision_function", "score_samples")


def outputs(name, X, y=None, **more):
    """All that a fit on X, and then each method on X, gives."""
    model, labels = ESTIMATORS[name]
    model = clone(model).set_params(eps=1e-11).fit(X, labels if y is None else y, **more)
    assert np.all(model.converged_)
    found = [getattr(model, method)(X) for method in METHODS if hasattr(model, method)]
    # A prediction is the sign of another output, which may be 0 up to rounding.
    found = found[1:] or found
    return np.concatenate([np.ravel(part) for part in found])


def largest_value(x0):
    def fun(x, rows):
        return ((x - WHOLE[rows]) ** 2).sum(axis=1), 2 * (x - WHOLE[rows])

    return minimize_max(fun, N, x0, radius=5.0, eps=1e-11).fun


ON_MATRIX = {
    **{name: lambda X, name=name: outputs(name, X) for name in ESTIMATORS},
    "game": lambda A: solve_game(A, eps=1e-11).value,
    "ball-game": lambda A: solve_game(A, domain="ball", eps=1e-11).value,
    "inscribed": lambda A: direction_out(inscribed_ball(A, NOISE + 1)),
}


def direction_out(result):
    """No row has a negative entry, so balls of every size fit. `bounded` has the other case."""
    assert result.status == "unbounded"
    return result.direction


def bounded(b):
    return inscribed_ball(WHOLE - WHOLE.mean(axis=0), b, eps=1e-11).radius


ON_VECTOR = {
    "labels": (lambda y: outputs("pairs", WHOLE, y), THIRDS),
    "two-labels": (lambda y: outputs("margin", WHOLE, y), SIDES),
    "targets": (lambda y: outputs("chebyshev", WHOLE, y), NOISE),
    "tail": (lambda y: outputs("tail", WHOLE, y), NOISE),
    "own-loss": (lambda y: outputs("own-loss", WHOLE, y), THIRDS),
    "residual_scale": (lambda s: outputs("chebyshev", WHOLE, residual_scale=s), WEIGHTS + 1),
    **{
        f"{name}-weights": (lambda w, name=name: outputs(name, WHOLE, sample_weight=w), WEIGHTS)
        for name in ("ball", "soft-ball", "pairs", "joint", "chebyshev")
    },
    "b": (bounded, NOISE + 1),
    "x0": (largest_value, WHOLE[0].copy()),
}


def contents(value):
    if sp.issparse(value) and value.format != "dok":
        parts = ("data", "indices", "indptr", "row", "col", "offsets", "rows")
        return pickle.dumps([getattr(value, part, None) for part in parts])
    if type(value).__module__.startswith("pandas"):  # whose pickles hold caches
        table = pd.DataFrame(value)
        return table.to_csv(), table.dtypes.tolist()
    return pickle.dumps(value)


@contextmanager
def unchanged(value):
    before = contents(value)
    yield value
    assert contents(value) == before


@cache
def expected(entry, boolean=False):
    return ON_MATRIX[entry](BITS if boolean else WHOLE)


def assert_close(found, wanted, entry):
    assert_allclose(found, wanted, rtol=0, atol=1e-5 * np.abs(wanted).max() + 1e-9, err_msg=entry)


@pytest.mark.parametrize("container", [*MATRICES, *BOOLEANS])
def test_any_matrix_in_every_entry_point(container):
    boolean = container in BOOLEANS
    with unchanged((MATRICES | BOOLEANS)[container](BITS if boolean else WHOLE)) as X:
        for entry, call in ON_MATRIX.items():
            assert_close(call(X), expected(entry, boolean), entry)


@pytest.mark.parametrize("container", ["list", "i1", "f4", "reversed", "read-only", "coo_array"])
def test_any_matrix_under_the_stochastic_oracle(container):
    radius = MinimumEnclosingBall().fit(WHOLE).radius_
    loss = MaxLossRegressor().fit(WHOLE, NOISE).max_loss_
    with unchanged(MATRICES[container](WHOLE)) as X:
        assert 1 <= MinimumEnclosingBall(**STOCHASTIC).fit(X).radius_ / radius + 1e-12 < 1 / 0.7
        assert 1 <= MaxLossRegressor(**STOCHASTIC).fit(X, NOISE).max_loss_ / loss + 1e-12 < 1 / 0.7
        game = solve_game(X, **STOCHASTIC)
    assert game.lower_bound - 1e-9 <= expected("game") <= game.upper_bound + 1e-9


@cache
def expected_of_vector(entry):
    call, values = ON_VECTOR[entry]
    return call(values)


@pytest.mark.parametrize("container", VECTORS)
def test_any_vector_in_every_entry_point(container):
    for entry, (call, values) in ON_VECTOR.items():
        with unchanged(VECTORS[container](values)) as vector:
            if container == "O" and "labels" in entry:
                with pytest.raises(ValueError, match="Unknown label type"):
                    call(vector)
            else:
                assert_close(call(vector), expected_of_vector(entry), entry)


@pytest.mark.parametrize("container", ["list", "fortran", "unaligned", ">f8", "pandas", "polars"])
def test_several_targets_in_any_container(container):
    targets = ESTIMATORS["squared"][1]
    with unchanged(MATRICES[container](targets)) as y:
        for name in ("squared", "chebyshev"):
            assert_close(outputs(name, WHOLE, y), outputs(name, WHOLE, targets), name)


@pytest.mark.parametrize("container", ["list", "csc_matrix", "polars-mixed", "pandas-nullable"])
def test_scores_and_later_changes_to_the_data(container):
    for model, y in ESTIMATORS.values():
        data = WHOLE.copy(), None if y is None else y.copy()
        model = clone(model).fit(*data)
        score = model.score(*data)
        for array in data[: 1 + (y is not None)]:
            array[:] = np.nan
        assert_allclose(model.score(MATRICES[container](WHOLE), y), score)


@cache
def fitted(name):
    model, y = ESTIMATORS[name]
    return clone(model).fit(WHOLE, y)


def assert_refused_everywhere(X, match, error=ValueError):
    calls = list(ON_MATRIX.values())
    for name, (_, y) in ESTIMATORS.items():
        calls += [getattr(fitted(name), m) for m in METHODS if hasattr(fitted(name), m)]
        calls.append(lambda X, name=name, y=y: fitted(name).score(X, y))
    with unchanged(X):
        for call in calls:
            with pytest.raises(error, match=match):
                call(X)


@pytest.mark.parametrize("fault", MALFORMED)
def test_a_malformed_sparse_matrix_is_refused_everywhere(fault):
    assert_refused_everywhere(MALFORMED[fault](WHOLE), "sparse matrix . is malformed")


def spoiled(values, value):
    values = values.astype(np.result_type(values, np.array(value)))
    values.flat[-2] = value
    return values


HOLED = spoiled(WHOLE, np.nan)
BAD_MATRICES = {
    "nan": (HOLED, "NaN"),
    "infinity": (spoiled(WHOLE, -np.inf), "infinity"),
    "nan-f4": (HOLED.astype("f4"), "NaN"),
    "nan-sparse": (sp.csr_array(HOLED), "NaN"),
    "infinity-sparse": (sp.coo_array(spoiled(WHOLE, np.inf)), "infinity"),
    "none": (spoiled(WHOLE, None).tolist(), "NaN"),
    "pandas-NA": (MATRICES["pandas-nullable"](HOLED), "NaN"),
    "pandas-NA-objects": (pd.DataFrame(spoiled(WHOLE, pd.NA)), "NaN|NAType"),
    "pandas-sparse-nan": (pd.DataFrame(HOLED).astype(pd.SparseDtype(float)), "fill value"),
    "pandas-sparse-ones": (pd.DataFrame(WHOLE).astype(pd.SparseDtype(float, 1.0)), "fill value"),
    "polars-null": (pl.DataFrame(HOLED).fill_nan(None), "NaN"),
    "masked": (np.ma.masked_equal(WHOLE, 0), "masked"),
    "complex": (spoiled(WHOLE, 1j), "Complex"),
    "complex-sparse": (sp.csr_array(spoiled(WHOLE, 1j)), "Complex"),
    "text": (spoiled(WHOLE, "tall"), "convert string"),
    "pandas-text": (pd.DataFrame(WHOLE[:, 1:]).add_prefix("x").assign(x="a"), "convert string"),
    "polars-text": (pl.DataFrame(WHOLE[:, 1:]).with_columns(x=pl.lit("a")), "convert string"),
    "not-a-time": (spoiled(WHOLE.astype("m8[s]"), np.timedelta64("NaT")), "dates or durations"),
    "pandas-dates": (pd.DataFrame(WHOLE).astype({0: "M8[s]"}), "dates or durations"),
    "polars-dates": (pl.DataFrame(WHOLE).cast(pl.Date), "dates or durations"),
    "ragged": ([*WHOLE[1:].tolist(), [1.0]], "inhomogeneous"),
    "1-D": (NOISE, "2D"),
    "3-D": (WHOLE[..., None], "dim 3"),
    "no-rows": (WHOLE[:0], "0 sample"),
    "no-columns": (WHOLE[:, :0], "0 feature"),
    "no-rows-sparse": (sp.csr_array((0, 6)), "0 sample"),
    "numpy-matrix": (sp.csr_matrix(WHOLE).todense(), "np.matrix"),
}


@pytest.mark.parametrize("kind", BAD_MATRICES)
def test_a_bad_matrix_is_named_everywhere(kind):
    assert_refused_everywhere(*BAD_MATRICES[kind], error=(ValueError, TypeError))


BAD_VECTORS = {
    "nan": (lambda v: spoiled(v, np.nan), "NaN"),
    "infinity": (lambda v: spoiled(v, np.inf), "infinity"),
    "pandas-NA": (lambda v: pd.Series(spoiled(v, np.nan)).astype("Int64"), "NaN"),
    "polars-null": (lambda v: pl.Series(spoiled(v, np.nan)).fill_nan(None), "NaN"),
    "masked": (lambda v: np.ma.masked_array(v, np.arange(len(v)) == 1), "masked"),
    "complex": (lambda v: spoiled(v, 1j), "Complex"),
    "short": (lambda v: v[1:], "inconsistent numbers|shape"),
    "sparse": (lambda v: sp.csr_array(v[:, None]), "[Ss]parse|x0 must be a vector"),
}


@pytest.mark.parametrize("kind", BAD_VECTORS)
def test_a_bad_vector_is_named_everywhere(kind):
    spoil, match = BAD_VECTORS[kind]
    for entry, (call, values) in ON_VECTOR.items():
        sign = -1 if (entry, kind) == ("b", "infinity") else 1  # +inf leaves a row of A out
        with pytest.raises((ValueError, TypeError), match=match if sign > 0 else "-inf"):
            call(spoil(values) if sign > 0 else spoiled(values, -np.inf))


NAMES = np.array(["ant", "bee", "cow"])[THIRDS.astype(int)]
LABELS = {
    "str": NAMES,
    "list": NAMES.tolist(),
    "object": NAMES.astype(object),
    "big-endian": NAMES.astype(">U3"),
    "pandas": pd.Series(NAMES),
    "pandas-string": pd.Series(NAMES, dtype="string"),
    "pandas-category": pd.Series(pd.Categorical(NAMES, ["cow", "unused", "bee", "ant"])),
    "polars": pl.Series(NAMES),
    "polars-categorical": pl.Series(NAMES, dtype=pl.Categorical),
    "negative": THIRDS.astype("i1") * 60 - 120,
    "huge": THIRDS.astype("i8") + 2**62,
}


@pytest.mark.parametrize("name", ["pairs", "joint"])
@pytest.mark.parametrize("kind", LABELS)
def test_labels_of_any_kind_come_back(name, kind):
    with unchanged(LABELS[kind]) as y:
        model = clone(ESTIMATORS[name][0]).fit(WHOLE, y)
        assert model.score(WHOLE, y) == fitted(name).score(WHOLE, THIRDS)
    assert model.classes_.tolist() == list(y)[:3]
    assert_array_equal(
        model.predict(WHOLE), model.classes_[fitted(name).predict(WHOLE).astype(int)]
    )


@pytest.mark.parametrize(
    "y", [SIDES > 0, pd.array(SIDES > 0), pl.Series(SIDES > 0), (SIDES > 0).tolist()], ids=type
)
def test_boolean_labels(y):
    assert_array_equal(HardMarginSVM().fit(WHOLE, y).predict(WHOLE), SIDES > 0)


@pytest.mark.parametrize(
    "y",
    [
        spoiled(NAMES, None),
        spoiled(NAMES.astype(object), 1),
        spoiled(NAMES.astype(object), np.nan),
        pd.Series(spoiled(NAMES, None), dtype="string"),
        pd.Series(spoiled(NAMES, None), dtype="category"),
        pl.Series(spoiled(NAMES, None).tolist()),
        [*NAMES[1:].tolist(), np.nan],
    ],
    ids=type,
)
def test_missing_and_mixed_labels_are_named(y):
    with pytest.raises(ValueError, match="missing labels|NaN"):
        HardMarginSVM().fit(WHOLE, y)


@pytest.mark.parametrize("name", ["pairs", "joint"])
@pytest.mark.parametrize("container", ["list", "csr_array"])
@pytest.mark.parametrize("gone", ["ant", "bee", "cow"])
def test_zero_weights_remove_a_whole_class(name, container, gone):
    X, kept = MATRICES[container](WHOLE), gone != NAMES
    found = clone(ESTIMATORS[name][0]).fit(X, NAMES, sample_weight=kept)
    wanted = clone(found).fit(WHOLE[kept], NAMES[kept])
    assert found.classes_.tolist() == wanted.classes_.tolist() and gone not in found.classes_
    assert_close(found.decision_function(X), wanted.decision_function(WHOLE), name)
    assert kept[found.support_].all()
    with pytest.raises(ValueError, match=f"1 class of positive sample_weight: '{gone}'"):
        found.fit(X, NAMES, sample_weight=~kept)
    with pytest.raises(ValueError, match="sample_weight is zero everywhere"):
        found.fit(X, NAMES, sample_weight=np.zeros(N))
