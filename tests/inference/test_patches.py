"""Polynomial patches, alone and as the control variate of a run."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import defer
from defer._inference.patchwork import Patchwork
from defer._inference.proposals.mixture import Mixture
from defer._inference.proposals.space import Points, Warp

CENTRES, SDS = np.array([[0.3, 0.62], [0.995, 0.2]]), np.array([[0.02, 0.004], [0.01, 0.03]])


def two_peaks(x):
    return np.logaddexp(*stats.norm.logpdf(x[:, None], CENTRES, SDS).sum(axis=2).T)


TWO_PEAKS_MASS = np.diff(stats.norm.cdf([[[0]], [[1]]], CENTRES, SDS), axis=0).prod(axis=2).sum()


def patched(log_density, log_z):
    scales = SDS[:, :, None] * np.eye(2)
    modes = Mixture(Warp(np.zeros(2, bool)), np.ones(2), CENTRES - 0.5, scales)
    patchwork = Patchwork.start(modes, 40_000, log_z)
    while points := patchwork.points():
        patchwork = patchwork.absorb(log_density(points.unit.T), 0)
    return patchwork


def test_the_patches_tile_the_square_and_follow_the_density():
    patchwork = patched(two_peaks, np.log(TWO_PEAKS_MASS))
    unit, x = np.exp(patchwork.log_unit), np.random.default_rng(0).random((2000, 2))
    lower, upper = patchwork.boxes[:, :1], patchwork.boxes[:, 1:]
    assert (((x >= lower) & (x < upper)).all(axis=2).sum(axis=0) == 1).all()
    assert_allclose(patchwork.at(Points.from_unit(x.T)), np.exp(two_peaks(x)) / unit, atol=1e-6)
    assert patchwork.integral * unit == pytest.approx(TWO_PEAKS_MASS, rel=1e-9)
    assert patchwork.n_left >= 0


def test_halving_is_given_up_when_the_mass_is_out_of_sight():
    patchwork = patched(two_peaks, log_z=5)
    assert patchwork.n_left > patchwork.n_allowed / 2


def test_a_smooth_likelihood_of_two_parameters_is_integrated_to_eight_digits():
    posterior = defer.infer(two_peaks, [(0, 1)] * 2, max_evals=80_000, vectorized=True, rng=0)
    assert posterior.log_z == pytest.approx(np.log(TWO_PEAKS_MASS), abs=1e-8)


@pytest.mark.parametrize(
    ("log_likelihood", "prior", "z"),
    [
        (lambda x: stats.norm.logpdf(x, 5, 0.5), stats.norm(), stats.norm.pdf(5, 0, 1.25**0.5)),
        (lambda x: -0.5 * np.log(x), (0, 1), 2),
        (lambda x: np.where(x < 0.377, 0.0, -np.inf), (0, 1), 0.377),
        (lambda x: np.log(1 + 0.5 * np.sin(1e5 * np.pi * x)), (0, 1), 1),
    ],
    ids=["far in the prior's tail", "singular", "a step", "rougher than any patch"],
)
def test_the_error_bar_holds_where_polynomials_struggle(log_likelihood, prior, z):
    posterior = defer.infer(
        lambda x: log_likelihood(x[:, 0]), prior, max_evals=12_000, vectorized=True, rng=0
    )
    assert abs(posterior.log_z - np.log(z)) < 3 * posterior.log_z_err < 0.03
