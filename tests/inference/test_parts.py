"""The parts that the estimate's correctness rests on, each against a closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from defer._inference.climbing import Climb
from defer._inference.proposals.bending import fit_bend
from defer._inference.proposals.fitting import Fit, Match
from defer._inference.proposals.mixture import Mixture
from defer._inference.proposals.modes import Sites, laplace_mixture
from defer._inference.proposals.pool import Pool
from defer._inference.proposals.proposal import proposal_of
from defer._inference.proposals.sobol import SobolSequences
from defer._inference.proposals.space import Points, Warp
from defer._inference.proposals.target import Target
from defer._inference.weights import pareto_k

FLAT = Warp(np.zeros(2, bool))


@pytest.fixture(autouse=True)
def quiet_numpy():
    """The engine calls these parts with floating-point warnings off."""
    with np.errstate(all="ignore"):
        yield


def curved_funnel(n):
    """Columns, with the log of their density."""
    normals = np.random.default_rng(0).standard_normal((3, n))
    x, log_scale = normals[0], 0.6 * normals[0]
    columns = 0.05 * np.array([x, x**2 + 0.1 * normals[1], np.exp(log_scale) * normals[2]])
    return columns, stats.norm.logpdf(normals).sum(axis=0) - log_scale - np.log(0.1 * 0.05**3)


def normal(mean, sd, warp=FLAT):
    return Mixture(warp, np.ones(1), np.array([mean], float), sd * np.eye(len(mean))[None])


def test_a_bend_straightens_a_curved_funnel_and_is_undone_exactly():
    columns, log_density = curved_funnel(4000)
    bend = fit_bend(columns, np.ones(4000))
    straight, log_volumes = bend.straighten(columns)
    assert_allclose(bend.restore(straight), columns, atol=1e-12)
    fitted = stats.norm.logpdf(straight).sum(axis=0) - log_volumes
    assert 0 < abs(np.mean(log_density - fitted)) < 0.02


def test_a_normal_is_not_bent():
    assert fit_bend(np.random.default_rng(0).standard_normal((5, 3000)), np.ones(3000)) is None


@pytest.mark.parametrize("is_open", [(False,) * 3, (True,) * 3, (True, False, True)])
@pytest.mark.parametrize("is_bent", [False, True])
def test_a_proposal_draws_from_the_density_that_it_states(is_open, is_bent):
    warp = Warp(
        np.array(is_open), fit_bend(curved_funnel(500)[0], np.ones(500)) if is_bent else None
    )
    near, far = normal([0.1, 0, 0], 1 if is_bent else 0.1, warp), normal([0, 0.4, 0], 0.3, warp)
    proposal = proposal_of(0.3, (near.joined(far).reweighted(np.array([3.0, 1])), 0.7, 0.4))
    points = proposal.draw(SobolSequences(1, 4, 0).read(0, 2**15), np.random.default_rng(0))
    log_parts, log_density = proposal.log_parts(points), proposal.log_density(points)
    # Every part integrates to 1, and the prior's part has the cube's moments.
    assert_allclose(np.exp(log_parts - log_density).mean(axis=1), 1, atol=0.01)
    assert_allclose((points.unit**2 * np.exp(-log_density)).mean(axis=1), 1 / 3, atol=0.005)


def test_a_part_that_a_bend_throws_far_out_still_integrates_to_one():
    warp = Warp(np.zeros(3, bool), fit_bend(curved_funnel(500)[0], np.ones(500)))
    near, wild = normal([0, 0, 0], 1, warp), normal([0, 0, 0], 1e5, warp)
    proposal = proposal_of(0.2, (near, 0.6, 0.3), (wild, 0.2, 0.5))
    uniforms = SobolSequences(1, 4, 0).read(0, 2**15)
    points = proposal.draw_to_measure(uniforms, np.random.default_rng(0))
    ratios = np.exp(proposal.log_parts(points) - proposal.log_density(points))
    assert_allclose(ratios.mean(axis=1), 1, atol=0.01)


def test_a_broad_light_component_does_not_merge_the_hubs():
    mixture = normal([-0.2, 0], 0.01).joined(normal([0.2, 0], 0.01)).joined(normal([0, 0], 0.2))
    mixture = mixture.reweighted(np.array([0.5, 0.48, 0.02]))
    assert len(mixture.hubs(4)) == 1
    assert_allclose(mixture.core(0.95).hubs(4).means, [[-0.2, 0], [0.2, 0]])


def test_sobol_sequences_can_be_taken_up_anywhere():
    whole = SobolSequences(3, 4, 7).read(0, 20)
    assert_array_equal(SobolSequences(3, 4, 7).read(13, 7), whole[3 * 13 :])
    assert len(np.unique(whole)) == whole.size


def test_the_fit_matches_a_normal_far_better_than_its_sample_moments_would():
    unit = np.random.default_rng(0).uniform(0.3, 0.7, (2, 300))
    law = stats.multivariate_normal([0.52, 0.47], [[9e-4, 4e-4], [4e-4, 6e-4]])
    log_shares = np.full(300, np.log(0.4**2 / 300))
    target = Target(Points.from_unit(unit), log_shares, law.pdf(unit.T) * np.exp(log_shares))
    fitted = Match(Fit(normal([0, 0], 0.05), 1e-6), target).stepped(40).fit.mixture
    assert_allclose(fitted.means[0] + 0.5, law.mean, atol=1e-4)
    assert_allclose(fitted.scales[0] @ fitted.scales[0].T, law.cov, rtol=0.01)


def test_the_pool_of_rounds_is_a_sample_of_the_prior():
    pool, law = Pool.empty(2), stats.norm(0.5, 0.03)
    for index, beta in enumerate([0, 0.05, 0.3, 1]):
        proposal = proposal_of(
            0.1, (normal([0, 0], 0.035 / np.sqrt(beta)) if beta else None, 0.9, 0.1)
        )
        points = proposal.draw(SobolSequences(1, 3, index).read(0, 2000), np.random.default_rng(0))
        values = law.logpdf(points.unit).sum(axis=0)
        pool = pool.added(points, values, proposal.log_density(points), beta)
    for beta in (0.3, 1):
        exact = 2 * np.pi * 0.03**2 / beta * np.exp(beta * (2 * law.logpdf(0.5) - pool.peak))
        assert np.exp(pool.log_weights(beta)).sum() == pytest.approx(exact, rel=0.02)


def test_climbing_leaves_a_saddle_and_finds_both_modes_with_their_masses():
    def log_density(points):
        x, y = points.unit
        pair = np.logaddexp(stats.norm.logpdf(x, 0.3, 0.04), stats.norm.logpdf(x, 0.7, 0.04))
        return pair + stats.norm.logpdf(y, 0.5, 0.001)

    rng, none = np.random.default_rng(0), Sites(np.empty((0, 2)), np.empty(0), np.empty((0, 2, 2)))
    saddle = Sites(np.zeros((1, 2)), log_density(Points(np.zeros((2, 1)))), 0.01 * np.eye(2)[None])
    climb = Climb.start(FLAT, saddle, none, 0, rng)
    while not climb.is_finished:
        points = climb.points()
        climb = climb.absorb(points, log_density(points), 10**6, rng)
    assert_allclose(np.sort(climb.modes.centres[:, 0]), [-0.2, 0.2], atol=0.005)
    assert_allclose(laplace_mixture(climb.modes, FLAT, 1)[1], 0, atol=0.05)


def test_a_mode_in_a_corner_is_given_about_its_true_mass():
    centres, sd, rng = np.array([[0.4, 0.5], [1.0, 0.0]]), 0.01, np.random.default_rng(0)

    def log_likelihood(points):
        return -0.5 * np.square((points.unit.T[:, None] - centres) / sd).sum(axis=2).min(axis=1)

    starts = Points.from_unit(np.array([[0.42, 0.51], [0.97, 0.02]]).T)
    peaks = Sites(starts.flat.T, log_likelihood(starts), np.tile(sd * np.eye(2), (2, 1, 1)))
    climb = Climb.start(FLAT, peaks, peaks.take(slice(0)), 0, rng)
    while not climb.is_finished:
        points = climb.points()
        climb = climb.absorb(points, log_likelihood(points), 10_000, rng)
    normals, log_masses = laplace_mixture(climb.modes, FLAT, 1)
    is_in_corner = normals.means[:, 0] > 0.4
    share = np.exp(log_masses[is_in_corner].max() - log_masses[~is_in_corner].max())
    assert 0.25 / 4 < share < 0.25 * 4


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.5, 0.9])
def test_pareto_k_recovers_the_shape_of_a_tail(shape):
    weights = stats.genpareto.ppf((np.arange(20_000) + 0.5) / 20_000, shape)
    assert pareto_k(np.log(weights)) == pytest.approx(shape, abs=0.03)
