"""The network that holds a crowd of modes, and its way from the prior."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import defer
from defer._core.logistics import log_odds, quantiles
from defer._families.autoregressive import Autoregressive
from defer._inference.fit.candidate import next_beta
from defer._inference.run.ledger import Rows
from defer._learning.autoregressive_training import Trainer
from problems.harder import make_harder_problem

seeds = st.integers(0, 2**32 - 1)


def random_logistics(rng, n):
    k = rng.integers(1, 7)
    shares = special.softmax(rng.normal(0, 5, (k, n)), axis=0)
    return shares, rng.normal(0, 3, (k, n)), np.exp(rng.uniform(-4, 2, (k, n)))


@given(seeds)
def test_log_odds_agree_with_scipy(seed):
    shares, centres, widths = logistics = random_logistics(rng := np.random.default_rng(seed), 30)
    points, law = centres[0] + 20 * widths[0] * rng.normal(size=30), stats.logistic(centres, widths)
    below, above, density = (
        special.logsumexp(each(points), b=shares, axis=0)
        for each in (law.logcdf, law.logsf, law.logpdf)
    )
    assert_allclose(log_odds(points, *logistics), [below - above, density], atol=1e-9)


@given(seeds)
def test_quantiles_have_the_odds_that_are_asked_for(seed):
    logistics = random_logistics(rng := np.random.default_rng(seed), 30)
    targets = rng.normal(size=30) * rng.choice([1, 100], 30)
    assert_allclose(log_odds(quantiles(targets, *logistics), *logistics)[0], targets, atol=1e-8)


@pytest.mark.parametrize("kernel", [log_odds, quantiles])
def test_logistics_refuse_wrong_shapes_and_pass_nan_on(kernel):
    with pytest.raises(ValueError, match="each point needs"):
        kernel(np.zeros(3), np.ones((1, 3)), np.ones((2, 3)), np.ones((1, 3)))
    assert np.isnan(kernel(np.full(3, np.nan), *np.ones((3, 1, 3)))).all()


def random_network(n_dim, rng):
    network = Autoregressive.broad(n_dim, 0.4, rng)
    mask = Trainer(network, 1).metrics[-1].mask.reshape(network.output.shape)
    return replace(network, output=network.output + 0.2 * mask * rng.normal(size=mask.shape))


def log_density(network, points):
    latent, log_volumes = network.forward(points)
    return stats.norm.logpdf(latent).sum(axis=0) - log_volumes


@settings(max_examples=15)
@given(seeds, st.integers(1, 5), st.booleans())
def test_a_network_is_a_map_with_the_inverse_and_the_volumes_that_it_claims(seed, n_dim, blurs):
    network = random_network(n_dim, rng := np.random.default_rng(seed))
    network, latent = (
        replace(network, blur=0.15) if blurs else network,
        rng.normal(size=(n_dim, 20)),
    )
    back, log_volumes = network.forward(points := network.inverse(latent))
    assert_allclose(back, latent, atol=1e-7)
    steps = 1e-6 * np.eye(n_dim)[:, :, None]
    rises = [network.forward(points + s)[0] - network.forward(points - s)[0] for s in steps]
    slopes = np.transpose(rises) / 2e-6
    assert_allclose(-np.linalg.slogdet(slopes)[1], log_volumes, atol=1e-3)


@settings(max_examples=15)
@given(seeds, st.integers(1, 5))
def test_recentring_keeps_the_density(seed, n_dim):
    network = random_network(n_dim, rng := np.random.default_rng(seed))
    points = network.inverse(rng.normal(size=(n_dim, 20)))
    moved = network.recentred(rng.normal(size=n_dim), rng.uniform(0.2, 1, n_dim))
    assert_allclose(log_density(moved, points), log_density(network, points), atol=1e-8)


@settings(max_examples=15)
@given(seeds, st.integers(1, 4))
def test_a_trainer_has_the_networks_density_and_its_gradients(seed, n_dim):
    network = random_network(n_dim, rng := np.random.default_rng(seed))
    points, trainer = network.inverse(rng.normal(size=(n_dim, 70))), Trainer(network, 70)
    found = trainer.look(np.float32(network.standardised(points))) - np.log(network.spreads).sum()
    assert_allclose(found, before := log_density(network, points), atol=1e-3)
    *hidden, output = ways = [
        1e-7 * m.mask * rng.normal(size=m.mask.shape) for m in trainer.metrics
    ]
    moved = replace(
        network,
        hidden=tuple(map(np.add, network.hidden, hidden)),
        output=network.output + output.reshape(network.output.shape),
    )
    rises = sum(
        (matrix.scores * (way @ matrix.inputs)).sum(axis=0)
        for matrix, way in zip(trainer.matrices, ways, strict=True)
    )
    assert_allclose(log_density(moved, points) - before, rises, rtol=0.01, atol=1e-8)


def test_the_steps_in_beta_are_equally_hard_for_a_normal():
    rng, betas = np.random.default_rng(0), [0.0]
    while betas[-1] < 1:
        points = rng.normal(size=(10, 4000)) / np.sqrt(1 + 1e4 * betas[-1])
        values = -0.5e4 * np.square(points).sum(axis=0)
        betas.append(next_beta(betas[-1], Rows(points, values, betas[-1] * values), 1))
    steps = np.diff(np.log1p(1e4 * np.array(betas[:-1])))
    # The values' upper spread is that of half a chi-square.
    assert_allclose(steps, np.log1p(2 / np.ptp(stats.chi2.ppf([0.16, 0.5], 10))), rtol=0.15)


def test_a_crowd_of_modes_gets_its_evidence_and_its_shares_and_resumes_midway(tmp_path):
    """A run whose best fit is a list of modes is flagged, as about one in six is."""
    problem, n_reliable = make_harder_problem("crowd8"), 0
    for seed in range(3):
        run, saved = defer.Inference(problem.prior, max_evals=150_000, rng=seed), None
        while not run.done:
            run.tell(problem.log_likelihood(run.ask()))
            if saved is None and run.n_evals > 120_000:
                run.save(saved := tmp_path / f"{seed}.defer")
        posterior = run.posterior()
        n_reliable += posterior.reliable
        assert posterior.n_eff > 10_000
        assert abs(posterior.log_z - problem.log_z) < min(0.02, 4 * posterior.log_z_err)
    assert n_reliable >= 2
    line = np.linspace(0, 1, 401)[:, None]
    for axis, mean in enumerate(posterior.mean()):  # the axes are independent
        values = problem.log_likelihood(np.where(np.arange(8) == axis, line, 0.3))
        assert mean == pytest.approx(special.softmax(values) @ line[:, 0], abs=0.01)
    assert defer.load(saved).run(problem.log_likelihood, vectorized=True).log_z == posterior.log_z
