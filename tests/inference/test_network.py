"""The network that holds a crowd of modes, and the step that shrinks it from the prior."""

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
from defer._inference.proposals.fitted import Fitted
from defer._inference.results.estimate import Estimate
from defer._inference.search.modes import Modes
from defer._inference.steps import measure, shrink
from defer._learning.autoregressive_training import Pupil
from harder_problems import make_harder_problem, normal
from turns import context_with, normals, play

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
    mask = Pupil(network, 1).metrics[-1].mask.reshape(network.output.shape)
    return replace(network, output=network.output + 0.2 * mask * rng.normal(size=mask.shape))


def log_density(network, points):
    latent, log_volumes = network.forward(points)
    return stats.norm.logpdf(latent).sum(axis=0) - log_volumes


@settings(max_examples=15)
@given(seeds, st.integers(1, 5), st.booleans())
def test_a_network_is_a_map_with_the_inverse_and_the_volumes_that_it_claims(seed, n_dim, blurs):
    network = random_network(n_dim, rng := np.random.default_rng(seed))
    network, latent = network.blurred() if blurs else network, rng.normal(size=(n_dim, 20))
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
def test_a_pupil_has_the_networks_density_and_its_gradients(seed, n_dim):
    network = random_network(n_dim, rng := np.random.default_rng(seed))
    points, pupil = network.inverse(rng.normal(size=(n_dim, 20))), Pupil(network, 20)
    found = pupil.look(np.float32(network.standardised(points))) - np.log(network.spreads).sum()
    assert_allclose(found, before := log_density(network, points), atol=1e-3)
    *hidden, output = ways = [1e-7 * m.mask * rng.normal(size=m.mask.shape) for m in pupil.metrics]
    moved = replace(
        network,
        hidden=tuple(map(np.add, network.hidden, hidden)),
        output=network.output + output.reshape(network.output.shape),
    )
    rises = sum(
        (matrix.scores * (way @ matrix.inputs)).sum(axis=0)
        for matrix, way in zip(pupil.matrices, ways, strict=True)
    )
    assert_allclose(log_density(moved, points) - before, rises, rtol=0.01, atol=1e-8)


def test_the_steps_in_beta_are_equally_hard_for_a_normal():
    rng, betas = np.random.default_rng(0), [0.0]
    for n_rounds in range(12, 0, -1):
        points = rng.normal(size=(4000, 10)) / np.sqrt(1 + 1e4 * betas[-1])
        values = -0.5e4 * np.square(points).sum(axis=1)
        betas.append(shrink.next_beta(betas[-1], values, betas[-1] * values, n_rounds, 10))
    steps = np.diff(np.log1p(1e4 * np.array(betas)))
    assert betas[-1] == 1
    assert_allclose(steps, steps.mean(), rtol=0.3)


def test_many_round_modes_that_fit_badly_call_for_a_network_but_pieces_of_a_ridge_do_not():
    centres = np.random.default_rng(0).uniform(0.2, 0.8, (12, 2))
    assert shrink.can_begin(context_with(normals(centres, 0.01), 0.01), 50_000)
    assert not shrink.can_begin(context_with(normals(centres, 0.01), 0.9), 50_000)
    assert not shrink.can_begin(context_with(normals(centres[:4], 0.01), 0.01), 50_000)
    ridge = replace(normals(centres, 0.01), scales=np.tile([[0.01, 0], [0.01, 1e-5]], (12, 1, 1)))
    assert not shrink.can_begin(context_with(ridge, 0.01), 50_000)


def shrunk(context, log_density, n_allowed):
    while n_left := n_allowed - context.ledger.spent_by("shrink"):
        play(shrink, context, log_density, n_left)
        if not (shrink.has_taken_over(context) and shrink.has_work(context)):
            break
    return context.recall(Fitted)


def test_known_modes_that_the_network_loses_join_it_and_tell_of_others():
    needles, height = [[0.1, 0.1], [0.9, 0.1]], -np.log(2 * np.pi * 1e-6**2)

    def log_density(u):
        terms = [normal(u, centre, 1e-6) for centre in needles]
        return np.logaddexp.reduce([*terms, np.log(4) + normal(u, 0.5, 0.05)])

    # Half of the known mass is in needles, and the broad mode is known as half of what it is.
    known = normals(needles, 1e-6).joined(normals([[0.5, 0.5]], 0.05))
    modes = (context := context_with(known)).recall(Modes)
    values = np.array([height, height, np.log(2 / (2 * np.pi * 0.05**2))])
    context.keep(replace(modes, sites=replace(modes.sites, values=values)))
    network, lost = shrunk(context, log_density, 20_000).parts
    assert_allclose([*network.weights, *lost.weights], [4 / 6, 1 / 6, 1 / 6], rtol=0.1)
    assert shrink.shortfall(context) == pytest.approx(np.log(2 / 1.5), abs=0.03)


@pytest.mark.parametrize("value", [-np.inf, -1e300])
def test_a_network_that_learns_nothing_is_given_up(value):
    context = context_with(normals([[0.5]], 0.05))
    fitted, rng = context.recall(Fitted), np.random.default_rng(0)
    assert shrunk(context, lambda u: value * (1 + rng.random(len(u))), 8000) is fitted
    assert not shrink.has_taken_over(context) and context.ledger.n_evals < 8000


def test_a_crowd_of_modes_gets_its_evidence_and_its_shares_and_resumes_midway(tmp_path):
    problem, saved = make_harder_problem("crowd8"), None
    run = defer.Inference(problem.bounds, max_evals=150_000, rng=0)
    while not run.done:
        run.tell(problem.log_density(run.ask()))
        if saved is None and run.n_evals > 70_000:
            run.save(saved := tmp_path / "run.defer")
    posterior = run.posterior()
    assert posterior.reliable and posterior.n_eff > 10_000
    assert abs(posterior.log_z - problem.log_z) < min(0.02, 4 * posterior.log_z_err)
    line = np.linspace(0, 1, 401)[:, None]
    for axis, mean in enumerate(posterior.mean()):  # the axes are independent
        values = problem.log_density(np.where(np.arange(8) == axis, line, 0.3))
        assert mean == pytest.approx(special.softmax(values) @ line[:, 0], abs=0.01)
    assert defer.load(saved).run(problem.log_density, vectorized=True).log_z == posterior.log_z


@np.errstate(all="ignore")
def test_draws_from_before_the_network_do_not_count_once_it_has_its_own():
    def log_density(u):  # the fit knows one mode of two, and its weights are even
        return normal(abs(u - 0.5), 0.25, 0.01)

    context = context_with(normals([[0.25]], 0.01), 1.0)
    play(measure, context, log_density, 256)
    shrunk(context, log_density, 20_000)
    assert not shrink.has_measured(context) and Estimate(context.ledger, None, None).n_draws == 256
    play(measure, context, log_density, 512)
    estimate = Estimate(context.ledger, None, None)
    assert shrink.has_measured(context) and estimate.n_draws == 512
    assert estimate.log_z == pytest.approx(np.log(2), abs=0.03)
