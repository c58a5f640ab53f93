"""The parts that the estimate's correctness rests on, each against a closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from defer._basics.weights import pareto_k
from defer._inference.proposals.fitting import Fit, Match
from defer._inference.proposals.mixture import Mixture
from defer._inference.proposals.pool import Pool
from defer._inference.proposals.proposal import proposal_of
from defer._inference.proposals.sobol import SobolSequences
from defer._inference.proposals.space import Points, Warp
from defer._inference.proposals.target import Target

FLAT = Warp(np.zeros(2, bool))


@pytest.fixture(autouse=True)
def quiet_numpy():
    """The engine calls these parts with floating-point warnings off."""
    with np.errstate(all="ignore"):
        yield


def normal(mean, sd, warp=FLAT):
    return Mixture(warp, np.ones(1), np.array([mean], float), sd * np.eye(len(mean))[None])


@pytest.mark.parametrize("is_open", [(False,) * 3, (True,) * 3, (True, False, True)])
@pytest.mark.parametrize("turns", [None, np.array([0.3, 0, -0.5])])
def test_a_proposal_draws_from_the_density_that_it_states(is_open, turns):
    warp = Warp(np.array(is_open), turns=turns)
    near, far = normal([0.1, 0, 0], 0.1, warp), normal([0, 0.4, 0], 0.3, warp)
    proposal = proposal_of(0.3, (near.joined(far).reweighted(np.array([3.0, 1])), 0.7, 0.4))
    points = proposal.draw(SobolSequences(1, 4, 0).read(2**15), np.random.default_rng(0))
    log_parts, log_density = proposal.log_parts(points), proposal.log_density(points)
    # Every part integrates to 1, and the prior's part has the cube's moments.
    if turns is None:  # otherwise draws beyond the seam are lost
        assert_allclose(np.exp(log_parts - log_density).mean(axis=1), 1, atol=0.01)
    assert_allclose(
        (points.unit**2 * np.exp(-log_density) * (points.scores < 8).all(axis=0)).mean(axis=1),
        1 / 3,
        atol=0.005,
    )


def test_a_broad_light_component_does_not_merge_the_hubs():
    mixture = normal([-0.2, 0], 0.01).joined(normal([0.2, 0], 0.01)).joined(normal([0, 0], 0.2))
    mixture = mixture.reweighted(np.array([0.5, 0.48, 0.02]))
    assert len(mixture.hubs(4)) == 1
    assert_allclose(mixture.core(0.95).hubs(4).means, [[-0.2, 0], [0.2, 0]])


def test_sobol_sequences_can_be_taken_up_anywhere():
    whole = SobolSequences(3, 4, 7).read(20)
    assert_array_equal(SobolSequences(3, 4, 7, 13).read(7), whole[3 * 13 :])
    assert len(np.unique(whole)) == whole.size


def test_the_fit_matches_a_normal_far_better_than_its_sample_moments_would():
    unit = np.random.default_rng(0).uniform(0.3, 0.7, (2, 300))
    law = stats.multivariate_normal([0.52, 0.47], [[9e-4, 4e-4], [4e-4, 6e-4]])
    log_shares = np.full(300, np.log(0.4**2 / 300))
    target = Target(Points.from_unit(unit), log_shares, law.pdf(unit.T) * np.exp(log_shares))
    fitted = Match(Fit(normal([0, 0], 0.05), 1e-6), target).stepped(40).fit.mixture
    assert_allclose(fitted.means[0] + 0.5, law.mean, atol=1e-4)
    assert_allclose(fitted.scales[0] @ fitted.scales[0].T, law.cov, rtol=0.01)


def test_a_step_that_overflows_leaves_the_fit_as_it_was():
    target = Target(Points.from_unit(np.full((2, 40), 0.5)), np.zeros(40), np.ones(40))
    match = Match(Fit(normal([0, 0], 0.05), 1e-6), target)
    match.sums = match.sums._replace(model=np.full(40, np.inf), mass=np.zeros(1))
    target.masses[0] = np.nan
    with np.errstate(all="ignore"):
        assert match.stepped(2).fit is match.fit


def test_the_pool_of_rounds_is_a_sample_of_the_prior():
    pool, law = Pool.empty(2), stats.norm(0.5, 0.03)
    for index, beta in enumerate([0, 0.05, 0.3, 1]):
        proposal = proposal_of(
            0.1, (normal([0, 0], 0.035 / np.sqrt(beta)) if beta else None, 0.9, 0.1)
        )
        points = proposal.draw(SobolSequences(1, 3, index).read(2000), np.random.default_rng(0))
        values = law.logpdf(points.unit).sum(axis=0)
        pool = pool.added(points, values, proposal.log_density(points), beta)
    for beta in (0.3, 1):
        exact = 2 * np.pi * 0.03**2 / beta * np.exp(beta * (2 * law.logpdf(0.5) - pool.peak))
        assert np.exp(pool.log_weights(beta)).sum() == pytest.approx(exact, rel=0.02)


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.5, 0.9])
def test_pareto_k_recovers_the_shape_of_a_tail(shape):
    weights = stats.genpareto.ppf((np.arange(20_000) + 0.5) / 20_000, shape)
    assert pareto_k(np.log(weights)) == pytest.approx(shape, abs=0.03)
