"""Capping lone heavy draws mends the spreads, and moves no mass between modes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from defer._inference.results.outliers import with_outliers_capped

N = 20_000


def weights_after(weights, labels=None):
    labels = np.zeros(len(weights), np.int32) if labels is None else labels
    return np.exp(with_outliers_capped(np.log(weights / weights.sum()), labels))


def test_a_lone_draw_far_out_leaves_the_spread_alone():
    x, weights = np.random.default_rng(0).standard_normal(N), np.ones(N)
    x[0], weights[0] = 12, 0.007 * N
    assert np.average(x**2, weights=weights) > 1.9
    assert weights_after(weights) @ x**2 == pytest.approx(1, abs=0.05)


def test_each_mode_keeps_its_mass():
    weights, labels = np.ones(N), np.arange(N, dtype=np.int32) % 2
    weights[0] = 100
    capped = weights_after(weights, labels)
    assert capped[0] == pytest.approx(3 * capped[2])
    assert_allclose(np.bincount(labels, capped), np.bincount(labels, weights) / weights.sum())


@pytest.mark.parametrize(
    ("n", "n_heavy", "weight"),
    [(N, 10, 20), (N, 1, 0.05 * N), (900, 1, 10)],
    ids=["many alike", "too much mass", "too few draws"],
)
def test_other_weights_stay(n, n_heavy, weight):
    weights = np.where(np.arange(n) < n_heavy, weight, 1.0)
    assert_allclose(weights_after(weights), weights / weights.sum())
