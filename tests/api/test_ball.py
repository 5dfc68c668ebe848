import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from skminmax import MinimumEnclosingBall
from skminmax._solver.data import Block, MemoryRows
from skminmax._solver.data.farthest import Farthest

from .. import references
from ..certificates import ball_bounds
from ..known import CASES, known_cases
from ..shapes import draw, every_shape


@known_cases("ball")
def test_known_case(case):
    ball = MinimumEnclosingBall().fit(case["X"])
    assert ball.converged_
    assert_allclose(ball.radius_, case["radius"], rtol=1e-9)
    # A gap in the radius pins the centre down to its square root, and no closer.
    reach = np.sqrt(2 * ball.gap_) * case["radius"]
    assert np.linalg.norm(ball.center_ - case["center"]) <= reach
    assert (ball.predict(case["X"]) == 1).all()


@pytest.mark.parametrize("dtype", [np.int16, np.float32])
def test_pixels_in_narrow_types(dtype):
    (case,) = (case for case in CASES["ball"] if case["kind"].startswith("pixels"))
    ball = MinimumEnclosingBall().fit(np.array(case["X"], dtype=dtype))
    assert_allclose(ball.radius_, case["radius"], rtol=1e-9)


@every_shape
def test_agrees_with_a_general_solver_and_proves_it(shape):
    _, X = draw(shape)
    ball = MinimumEnclosingBall().fit(X)
    center, radius = references.ball(X)
    assert_allclose(ball.radius_, radius, rtol=1e-9)
    assert_allclose(ball.center_, center, atol=1e-5)
    lower, upper = ball_bounds(ball, X)
    assert_allclose(upper, ball.radius_, rtol=1e-14)
    assert upper - lower <= ball.gap_ * upper <= 1e-12 * upper
    assert_allclose(ball.dual_coef_ @ X[ball.support_], ball.center_, atol=1e-12)


def test_training_points_are_inside_in_any_batch_and_layout():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 37))
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    ball = MinimumEnclosingBall().fit(X)
    for batch in (X[::-1], np.asfortranarray(X), sp.csr_array(X), *X[:20, None]):
        assert (ball.predict(batch) == 1).all()
    assert (ball.predict(X * (1 + 1e-9)) == -1).all()


def test_scores_are_distances():
    ball = MinimumEnclosingBall().fit([[-1, 0], [1, 0]])
    X = [[0, 0], [3, 4], [0, -1e200]]
    assert_allclose(ball.score_samples(X), [0, -5, -1e200])
    assert_allclose(ball.decision_function(X), [1, -4, -1e200])
    assert_array_equal(ball.predict(X), [1, -1, -1])
    assert ball.score(X[:2]) == -5


def test_weights_are_a_mask_and_support_indexes_the_input():
    X = np.array([[9.0], [0], [np.nan], [1], [4]])
    ball = MinimumEnclosingBall().fit(X, sample_weight=[0, 1e-9, 0, 5, 7])
    assert_allclose(ball.radius_, 2)
    assert_array_equal(ball.support_, [1, 4])


@pytest.mark.parametrize("d", [2, 40])
@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
def test_rows_are_skipped_only_if_they_cannot_be_the_farthest(d, ordered, container, monkeypatch):
    monkeypatch.setattr("skminmax._solver.data.in_memory.BLOCK_ROWS", 1500)
    rng = np.random.default_rng(0)
    X = rng.standard_normal((6000, d))
    X = X[np.argsort(np.linalg.norm(X, axis=1))] if ordered else X
    rows, center = MemoryRows(Block(container(X))), np.zeros(d)
    search = Farthest(rows, 0.5)
    for length in 10 ** rng.uniform(-3, 0.7, 200):
        center = 0.8 * center + length * rng.standard_normal(d) / np.sqrt(d)
        square, block = search.find(center, 16)
        squares = ((X - center) ** 2).sum(axis=1) / 4
        assert_allclose(square, squares.max(), rtol=1e-13)
        assert squares.argmax() in block.ids
    assert rows.passes < 150
