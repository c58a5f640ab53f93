"""The fall-back: populations that anneal from the fit or from the prior."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import defer
from defer._basics.weights import normalised
from defer._inference.proposals.fitted import Fitted
from defer._inference.proposals.latent_moves import LatentMoves
from defer._inference.proposals.population import N_KINDS, Found, Population, drawn
from defer._inference.steps import anneal, bend, fit, shrink
from harder_problems import make_harder_problem, normal
from turns import context_with, normals, play


def test_latent_moves_keep_the_density_of_their_fit():
    rng, turn = np.random.default_rng(0), np.array([[0, 1], [3, 0], [2, 3], [1, 2]])
    parts = normals([[0.6, 0.55], [0.7, 0.5]], 0.05), normals([[0.5, 0.8]], 0.02)
    moves = LatentMoves(Fitted(parts, 0.0, turn, 1.0))
    scores = before = moves.draw(20_000, rng)
    for _ in range(5):
        scores = moves.moved(scores, np.full(20_000, 0.7), rng)
    assert (scores != before).all()
    for each in before, scores:  # the area of a square, by importance sampling
        is_inside = (abs(special.ndtr(each) - 0.5) < 0.15).all(axis=0)
        assert np.exp(-moves.log_density(each[:, is_inside])).sum() == pytest.approx(1800, 0.04)


def found_at(scores, log_density):
    return Found(scores, np.arange(scores.shape[1]), log_density(special.ndtr(scores.T)))


@pytest.mark.parametrize("kind", range(N_KINDS))
def test_each_kind_of_move_leads_to_the_density_between_the_fit_and_the_posterior(kind):
    def log_density(u):
        return normal(u, 0.4, 0.05)

    rng, start = np.random.default_rng(0), Fitted((normals([[0.46, 0.4]], 0.08),), 0.0, None, 1.0)
    first = Population.at(start, found_at(drawn(start, 2, 200_000, rng), log_density))
    wanted = special.ndtr(first.scores) @ normalised(0.5 * first.log_ratios)
    population = replace(
        Population.at(start, found_at(first.scores[:, :4096], log_density)), beta=0.5
    )
    for _ in range(30):
        population = replace(population, travels=np.eye(N_KINDS)[kind])
        trials = population.trials(4096, rng)
        assert (trials.kinds == kind).mean() > 0.8
        population = population.after(trials, found_at(trials.scores, log_density), rng)
    assert_allclose(special.ndtr(population.scores).mean(axis=1), wanted, atol=0.003)


def test_resampling_keeps_each_islands_evidence_and_halves_what_is_independent():
    rng = np.random.default_rng(0)
    scores = drawn(None, 40, 3200, rng)
    population = Population.at(
        None, found_at(scores, lambda u: np.where(u[:, 0] > 0.5, 1, -np.inf))
    )
    raised = population.raised_to(1, rng)
    assert_allclose(np.exp(raised.log_evidences - 1), (scores[0] > 0).reshape(-1, 16).mean(axis=0))
    assert_array_equal(raised.rows % 16, np.arange(3200) % 16)
    assert_array_equal(raised.scores, scores[:, raised.rows])
    assert raised.n_independent == pytest.approx(1600, rel=0.2)


def annealed(context, log_density, n_allowed):
    """The path that won, log Z, and the draws with their weights."""
    while not (done := play(anneal, context, log_density, n_allowed - context.ledger.n_evals)):
        assert anneal.is_under_way(context)
    assert context.ledger.n_evals == n_allowed and anneal.has_measured(context)
    log_z = special.logsumexp(done.log_weights) - np.log(len(done.rows))
    points = special.ndtr(context.ledger.copies_of(done.rows).scores)
    return context.recall(anneal.Annealing).path, log_z, points, normalised(done.log_weights)


def test_annealing_from_a_wrong_fit_gives_the_evidence_and_the_moments():
    def log_density(u):  # two copies, each cut in half by a wall
        nearer = np.minimum(u, 1 - u) * ((u > 0.5) == (u[:, :1] > 0.5))
        return np.where(nearer[:, 0] > 0.3, normal(nearer, 0.3, 0.02), -np.inf)

    mirror = np.arange(8).reshape(2, 4)
    context = context_with(normals([[0.33, 0.33, 0.28, 0.3]], 0.015), group=mirror)
    path, log_z, points, weights = annealed(context, log_density, 100_000)
    assert path.start is not None and log_z == pytest.approx(0, abs=0.1)
    assert_allclose(np.minimum(points, 1 - points)[1:] @ weights, 0.3, atol=0.005)
    assert (points[0] > 0.5) @ weights == pytest.approx(0.5, abs=0.1)


def test_annealing_from_the_prior_wins_where_the_fit_has_one_mode_of_many():
    def log_density(u):  # 16 modes
        return normal(abs(u - 0.5), 0.25, 0.03)

    context = context_with(normals([[0.25] * 4], 0.03))
    path, log_z, points, weights = annealed(context, log_density, 200_000)
    assert path.start is None and log_z == pytest.approx(np.log(16), abs=0.2)
    assert_allclose((points > 0.5) @ weights, 0.5, atol=0.12)


@pytest.fixture
def spoilt_fits(monkeypatch):
    def spoilt(context, n_allowed):
        yield from turn(context, n_allowed)
        context.keep(Fitted((normals([[0.56] * 6], 0.02),), 0.0, None, 0.001))

    turn = fit.turn
    monkeypatch.setattr(fit, "turn", spoilt)
    monkeypatch.setattr(fit, "has_disappointed", lambda _: False)
    monkeypatch.setattr(bend, "has_work", lambda *_: False)


def bell(u):
    return normal(u, 0.5, 0.02)


@pytest.mark.usefixtures("spoilt_fits")
def test_a_run_that_cannot_bend_anneals_by_itself_and_resumes_midway(tmp_path):
    run, saved = defer.Inference([(0, 1)] * 6, max_evals=400_000, rng=0), None
    while not run.done:
        run.tell(bell(run.ask()))
        if saved is None and run.n_evals > 360_000:
            run.save(saved := tmp_path / "run.defer")
    posterior, resumed = run.posterior(), defer.load(saved)
    assert posterior.reliable and posterior.n_evals == 400_000
    assert abs(posterior.log_z) < min(0.15, 3 * posterior.log_z_err)
    assert_allclose(posterior.mean(), 0.5, atol=0.003)
    assert_allclose(posterior.std(), 0.02, rtol=0.1)
    assert resumed.run(bell, vectorized=True).log_z == posterior.log_z


@pytest.mark.usefixtures("spoilt_fits")
def test_annealing_goes_on_until_it_has_the_draws_that_are_asked_for():
    posterior = defer.infer(bell, [(0, 1)] * 6, max_evals=10**7, n_eff=1000, vectorized=True, rng=0)
    assert posterior.reliable and posterior.n_eff >= 1000 and posterior.n_evals < 10**6
    assert abs(posterior.log_z) < 3 * posterior.log_z_err


@pytest.mark.filterwarnings("ignore::defer.ReliabilityWarning")
def test_a_crowd_that_is_beyond_a_network_is_annealed_from_the_prior(monkeypatch):
    monkeypatch.setattr(shrink, "MAX_SHRUNK_DIM", 0)
    problem = make_harder_problem("crowd8")
    options = {"max_evals": 300_000, "vectorized": True, "rng": 0}
    posterior = defer.infer(problem.log_density, problem.bounds, **options)
    assert abs(posterior.log_z - problem.log_z) < min(0.35, 3 * posterior.log_z_err)
