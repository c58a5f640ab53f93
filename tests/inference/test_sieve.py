"""Piecewise quartics, alone and as the sieve of a run."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import defer
from defer._inference.proposals import sieve
from defer._inference.proposals.quartics import Halves, Plane, Quartic, n_terms
from problems import make_problem

SHELLS = make_problem("shells5")
LOG_Z = SHELLS.log_z


@pytest.fixture(autouse=True)
def without_flows(monkeypatch):
    monkeypatch.setattr("defer._inference.steps.bend.has_work", lambda *_: False)


def fit_shell():
    run = defer.Inference(SHELLS.bounds, max_evals=30_000, rng=0)
    while not run.done:
        run.tell(SHELLS.log_density(run.ask()))
    return run.posterior()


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


@given(seed=st.integers(0, 2**32), total=st.integers(1, 20), spread=st.sampled_from([0, 1, 5]))
def test_chances_follow_the_merits_up_to_certainty(seed, total, spread):
    merits = np.random.default_rng(seed).lognormal(0, spread, (40, 3))
    chances = sieve.chances_of(merits, total)
    assert_allclose(chances.sum(axis=0), total)
    for ratios, is_certain in zip((chances / merits).T, chances.T == 1, strict=True):
        assert_allclose(ratios[~is_certain], ratios.max())


def test_it_multiplies_the_effective_draws_on_a_thin_shell(monkeypatch):
    sifted = fit_shell()
    monkeypatch.setattr(sieve, "MAX_TERMS", 0)
    assert sifted.log_z == pytest.approx(LOG_Z, abs=3 * sifted.log_z_err)
    assert sifted.n_eff > 1.5 * fit_shell().n_eff


def test_a_wrong_prediction_adds_no_bias(monkeypatch):
    at, calls = Quartic.at, []

    def tilted(self, coordinates):
        calls.append(coordinates.shape[1])
        return at(self, coordinates) - 1 * (coordinates[0] > 0)

    fitted = sieve.Sieve.fitted

    def then_spoilt(*arguments):
        right = fitted(*arguments)
        monkeypatch.setattr(Quartic, "at", tilted)
        return right

    monkeypatch.setattr(sieve.Sieve, "fitted", then_spoilt)
    posterior = fit_shell()
    assert calls
    assert abs(posterior.log_z - LOG_Z) < 3 * posterior.log_z_err < 0.2
    assert_allclose(posterior.mean(), SHELLS.mean, atol=0.02)
