"""The compiled loops over a level's values, against NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

from skminmax._solver.native import levels

SIZES = [1, 15, 16, 17, 100]


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("two_sided", [False, True])
def test_ranges_and_screening(size, two_sided):
    values, others = np.random.default_rng(size).standard_normal((2, size))
    heights, positions = np.abs(values) if two_sided else values, 3 * np.arange(size)
    assert levels.height_range(values, two_sided) == (heights.min(), heights.max())
    assert levels.change_range(values, others) == ((others - values).min(), (others - values).max())
    for floor in (-np.inf, np.median(heights), heights.max(), np.inf):
        kept_positions, kept_values = levels.screen(positions, values, two_sided, floor)
        assert_array_equal(kept_positions, positions[heights >= floor])
        assert_array_equal(kept_values, values[heights >= floor])


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("two_sided", [False, True])
@pytest.mark.parametrize("temperature", [1e-300, 0.3, 10.0])
def test_evenly_spread_numbers_draw_each_function_its_share(size, two_sided, temperature):
    values, count = np.random.default_rng(size).standard_normal(size), 20_000
    keys, drawn = np.empty(count, dtype=np.int64), np.empty(count)
    uniforms = np.linspace(1e-9, np.nextafter(1, 0), count)
    levels.Softmax(np.arange(size), values, two_sided, temperature).draw(uniforms, keys, drawn)
    by_key = np.outer(values, [1, -1]).ravel() if two_sided else values
    assert_array_equal(drawn, by_key[keys])
    shares = np.bincount(keys, minlength=len(by_key)) / count
    assert_allclose(shares, softmax((by_key - by_key.max()) / temperature), atol=2 / count)


def test_lengths_and_positions_are_checked():
    three, positions = np.zeros(3), np.arange(2)
    with pytest.raises(ValueError, match="equal lengths"):
        levels.screen(positions, three, False, 0.0)
    with pytest.raises(ValueError, match="no row"):
        levels.Softmax(positions[:0], three[:0], False, 1.0)
    with pytest.raises(IndexError):
        levels.to_values(np.zeros(2), positions + 2, 0.0, three, three)
