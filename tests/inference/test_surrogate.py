"""Piecewise quartics, alone and as the control variate of a run."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import defer
from defer._inference import surrogate
from defer._inference.quartics import Halves, Plane, Quartic, n_terms

WIDTH = 0.03
LOG_Z = np.log(2 * np.pi**2 * (1 + 3 * WIDTH**2) * np.sqrt(2 * np.pi) * WIDTH / (3 * 4 * 5 * 4.5))


def shell(x):
    return -0.5 * ((np.linalg.norm(x, axis=1) - 1) / WIDTH) ** 2


def fit_shell():
    bounds = [(-1.3, 1.7), (-2.5, 1.5), (-2, 3), (-1.5, 3)]
    return defer.infer(shell, bounds, max_evals=40_000, vectorized=True, rng=0)


@given(n_dim=st.integers(1, 4), seed=st.integers(0, 2**32))
def test_a_product_of_four_planes_is_fitted_exactly(n_dim, seed):
    rng = np.random.default_rng(seed)
    slopes, offsets = rng.normal(size=(4, n_dim)), rng.normal(size=(4, 1))
    fitted, others = rng.normal(3, 0.5, (2, n_dim, 8 * n_terms(n_dim)))
    weights = np.full(fitted.shape[1], 1 / fitted.shape[1])
    quartic = Quartic.fitted(fitted, (slopes @ fitted + offsets).prod(axis=0), weights)
    expected = (slopes @ others + offsets).prod(axis=0)
    assert_allclose(quartic.at(others), expected, atol=1e-5 * np.abs(expected).max())


def test_unequal_clumps_are_parted_in_their_gap_and_fitted_apart():
    rng, is_small = np.random.default_rng(0), np.arange(1000) < 150
    points = rng.normal(size=(2, 1000)) + np.outer([9, -9], is_small)
    values = np.where(is_small, points[0] ** 3, -(points[1] ** 4))
    plane = Plane.halving(points, np.full(1000, 1e-3))
    is_above = plane.is_above(points)
    assert (is_above == is_small).all() or (is_above != is_small).all()
    below, above = (
        Quartic.fitted(points[:, side], values[side], np.full(side.sum(), 1 / side.sum()))
        for side in (~is_above, is_above)
    )
    assert_allclose(Halves(plane, below, above).at(points), values, atol=1e-4)


def test_it_narrows_the_error_bar_on_a_thin_shell(monkeypatch):
    aided = fit_shell()
    monkeypatch.setattr(surrogate, "MAX_TERMS", 0)
    assert aided.log_z == pytest.approx(LOG_Z, abs=3 * aided.log_z_err)
    assert aided.log_z_err < 0.8 * fit_shell().log_z_err


def test_a_wrong_surrogate_adds_no_bias(monkeypatch):
    fitted, made = surrogate.Surrogate.fitted, []

    def too_high(*arguments):
        right = fitted(*arguments)
        made.append(replace(right, log_unit=right.log_unit + 0.1))
        return made[-1]

    monkeypatch.setattr(surrogate.Surrogate, "fitted", too_high)
    posterior = fit_shell()
    assert made
    assert abs(posterior.log_z - LOG_Z) < 3 * posterior.log_z_err < 0.03
