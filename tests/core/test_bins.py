"""The compiled searches for a point's bin and for a bin's best split, against plain ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from defer._core.bins import best_splits, located


@given(st.sets(st.integers(-9, 9), min_size=2), st.lists(st.integers(-24, 24)))
def test_each_point_gets_its_bin(edges, doubled):
    edges, points = np.array(sorted(edges), float), np.array(doubled) / 2
    bins, fractions = located(edges, points)
    assert list(bins) == [sum(edges[1:-1] <= point) for point in points]
    assert edges[bins] + fractions * np.diff(edges)[bins] == pytest.approx(points)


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
