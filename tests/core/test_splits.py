"""The compiled search for a bin's best split, against a regression at every row."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from defer._core.splits import best_splits


def explained(x, y, weights):
    x, level = x - np.average(x, weights=weights), np.average(y, weights=weights)
    damped = weights @ x**2 + 1e-4 * weights.sum()
    return weights.sum() * level**2 + (weights @ (x * y)) ** 2 / damped


@given(st.lists(st.integers(0, 15), min_size=1, max_size=4), st.integers(1, 5), st.integers(0, 99))
def test_each_bin_gets_its_best_split(sizes, least_points, seed):
    ends = np.cumsum(sizes, dtype=np.intp)
    points = np.random.default_rng(seed).uniform(0.1, 1, (3, ends[-1]))
    rows, gains = best_splits(ends - sizes, *points, least_points)
    for first, end, row, gain in zip(ends - sizes, ends, rows, gains, strict=True):
        by_row = {
            each: explained(*points[:, first:each]) + explained(*points[:, each:end])
            for each in range(first + least_points, end - least_points + 1)
        }
        assert gain == pytest.approx(max(by_row.values(), default=0))
        assert gain == pytest.approx(by_row.get(row, 0))


@pytest.mark.parametrize("firsts", [[-1], [0, 9], [5, 2]])
def test_bins_beyond_the_points_are_refused(firsts):
    with pytest.raises(ValueError, match="within the points"):
        best_splits(np.array(firsts, np.intp), *np.ones((3, 8)), 2)
