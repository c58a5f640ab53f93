"""Shapes that normals fit badly: the steps that bend the proposal, and that anneal from it."""

from unittest.mock import Mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import defer
from defer._inference.ledger import Batch, Ledger
from defer._inference.proposals.fitted import Fitted
from defer._inference.proposals.flow_growing import split
from defer._inference.proposals.latent_moves import LatentMoves
from defer._inference.proposals.mixture import Mixture
from defer._inference.proposals.space import Points, Warp
from defer._inference.steps import anneal, bend, fit
from defer._inference.steps.protocol import Context, Reweighing
from defer._inference.weights import effective_size, normalised
from harder_problems import normal
from problems import make_problem
from shape_problems import make_shape


def normals(means, sd):
    """Round and equal, in the cube's own coordinates."""
    n, n_dim = np.shape(means)
    scales = np.tile(sd * np.eye(n_dim), (n, 1, 1))
    return Mixture(Warp(np.zeros(n_dim, bool)), np.full(n, 1 / n), np.array(means) - 0.5, scales)


def context_with(mixture, efficiency=0.2, group=None):
    n_dim, no = mixture.n_dim, np.zeros(mixture.n_dim, bool)
    context = Context(Ledger(n_dim), {}, np.random.default_rng(0), no, no, np.empty((n_dim, 0)), 0)
    context.keep(Fitted((mixture,), 0.0, group, efficiency))
    return context


def play(step, context, log_density, n_allowed):
    """One turn. Returns its reweighing, if it made one."""
    turn, values, reweighing = step.turn(context, n_allowed), None, None
    with np.errstate(all="ignore"):
        while True:
            try:
                request = turn.send(values)
            except StopIteration:
                return reweighing
            if isinstance(request, Reweighing):
                reweighing = request
                continue
            values = log_density(special.ndtr(request.scores.T))
            values[(abs(request.scores) > 7).any(axis=0)] = -np.inf
            labels = step.__name__.rpartition(".")[2], request.kind, 0
            is_new = np.ones(len(values), bool)
            context.ledger.append(
                Batch(*labels, request.scores, request.log_proposals, values, is_new)
            )


def bent_on(context, log_density, n_turns):
    """The efficiency and the log Z of draws from what comes of bending."""
    for _ in range(n_turns):
        if bend.has_work(context):
            play(bend, context, log_density, 3000)
    rng = np.random.default_rng(1)
    with np.errstate(all="ignore"):
        proposal = context.recall(Fitted).proposal(fit.recent_pool(context))
        points = proposal.draw(rng.random((4000, context.n_dim + 1)), rng)
        log_weights = log_density(points.unit.T) - proposal.log_density(points)
    return effective_size(log_weights) / 4000, special.logsumexp(log_weights) - np.log(4000)


def banana(u):
    return normal(u[:, :1], 0.3, 0.03) + normal(u[:, 1:], 0.3 + 20 * (u[:, :1] - 0.3) ** 2, 0.004)


def test_a_run_on_turned_bananas_is_right_and_resumes_among_its_flows(tmp_path):
    shape = make_shape("bent6")
    run, saved = defer.Inference(shape.prior, max_evals=60_000, rng=0), None
    while not run.done:
        run.tell(shape.log_likelihood(run.ask()))
        if saved is None and run.n_evals > 38_000:
            run.save(saved := tmp_path / "run.defer")
    posterior, resumed = run.posterior(), defer.load(saved)
    assert posterior.reliable and posterior.n_eff > 4000
    assert abs(posterior.log_z) < min(0.02, 4 * posterior.log_z_err)
    while not resumed.done:
        resumed.tell(shape.log_likelihood(resumed.ask()))
    assert resumed.posterior().log_z == posterior.log_z


def test_a_stiff_flow_climbs_out_of_the_neck_of_a_funnel():
    shape = make_shape("funnel12")
    neck = normals([[0.25, *[0.5] * 11]], np.array([0.02, *[0.001] * 11]))
    efficiency, log_z = bent_on(context_with(neck, 0.0), shape.log_likelihood, 25)
    assert efficiency > 0.1
    assert log_z == pytest.approx(shape.log_z, abs=0.1)


def test_modes_of_different_shapes_get_a_flow_each_and_their_own_shares():
    def log_density(u):
        skewed = (u - 0.75) / 0.015
        return np.logaddexp(banana(u), (skewed - np.exp(skewed)).sum(1) + np.log(3 / 0.015**3))

    context = context_with(normals([[0.3] * 3, [0.75] * 3], 0.015))
    efficiency, log_z = bent_on(context, log_density, 5)
    assert efficiency > 0.5
    assert log_z == pytest.approx(np.log(4), abs=0.04)
    assert_allclose([p.weights.sum() for p in context.recall(Fitted).parts], [0.25, 0.75], 0.2)


def test_one_flow_serves_every_copy_of_a_mode():
    context = context_with(
        normals([[0.3] * 3, [0.7] * 3], 0.015), group=np.array([[0, 1, 2], [3, 4, 5]])
    )
    efficiency, log_z = bent_on(context, lambda u: np.logaddexp(banana(u), banana(1 - u)), 5)
    assert len(context.recall(Fitted).parts) == 1
    assert efficiency > 0.5
    assert log_z == pytest.approx(np.log(2), abs=0.04)


def test_a_symmetry_that_moves_no_mode_is_dropped():
    swap, peaks = np.array([[0, 1], [1, 0]]), Points(np.empty((2, 0)))
    assert split(Fitted((normals([[0.3, 0.3]], 0.01),), 0.0, swap, 0.1), peaks).group is None
    assert split(Fitted((normals([[0.3, 0.6]], 0.01),), 0.0, swap, 0.1), peaks).group is swap


@pytest.mark.parametrize("outside", [-np.inf, -1e300])
def test_a_flow_keeps_within_walls(outside):
    def log_density(u):  # one of the 24 orders of four like parameters
        return np.where((np.diff(u) > 0).all(axis=1), normal(u, 0.5, 0.05), outside)

    efficiency, log_z = bent_on(context_with(normals([[0.5] * 4], 0.05)), log_density, 6)
    assert efficiency > 0.6
    assert log_z == pytest.approx(-np.log(24), abs=0.04)


@pytest.mark.parametrize("value", [-np.inf, -1e300])
def test_draws_with_nothing_to_teach_spoil_nothing_and_bending_ends(monkeypatch, value):
    monkeypatch.setattr(bend, "LEAST_STEPS", 0)
    context = context_with(normals([[0.5]], 0.05))
    for _ in range(bend.PATIENCE):
        play(bend, context, lambda u: value * (1 + u[:, 0]), 200)
    with np.errstate(all="ignore"):
        assert not np.isnan(context.recall(Fitted).log_density(Points(np.zeros((1, 1))))).any()
    assert value > -np.inf or not bend.has_work(context)


def test_flows_give_way_to_annealing_only_after_many_poor_rounds():
    context = context_with(normals([[0.5]], 0.05))
    poor = [0.001] * 12
    for efficiencies, is_failing in (poor, True), (poor[:8], False), (poor + [0.1] * 4, False):
        record = np.zeros(len(efficiencies)), np.array(efficiencies)
        context.keep(bend.Bending(context.recall(Fitted), 0, False, *record))
        assert bend.is_failing(context) == is_failing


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


def test_annealing_from_a_wrong_fit_gives_the_evidence_and_the_moments(monkeypatch):
    def log_density(u):  # two copies, each cut in half by a wall
        nearer = np.minimum(u, 1 - u) * ((u > 0.5) == (u[:, :1] > 0.5))
        return np.where(nearer[:, 0] > 0.3, normal(nearer, 0.3, 0.02), -np.inf)

    monkeypatch.setattr(anneal, "TURN_EVALS", 5000)
    mirror = np.arange(8).reshape(2, 4)
    context = context_with(normals([[0.33, 0.33, 0.28, 0.3]], 0.015), group=mirror)
    lengths, done = [], None
    while len(lengths) < 5 and not (
        context.recall(anneal.Annealing) and context.recall(anneal.Annealing).is_even
    ):
        if done := play(anneal, context, log_density, 10**6):
            lengths.append(context.recall(anneal.Annealing).n_moves)
    assert 1 < len(lengths) < 5
    assert special.logsumexp(done.log_weights) == pytest.approx(np.log(len(done.rows)), abs=0.15)
    points, weights = special.ndtr(context.ledger.copies_of(done.rows).scores), done.log_weights
    assert_allclose(np.minimum(points, 1 - points)[1:] @ normalised(weights), 0.3, atol=0.005)
    assert_array_equal(np.unique(points[0] > 0.5), [False, True])


def test_a_run_that_cannot_bend_anneals_by_itself(monkeypatch):
    def log_density(u):
        return normal(u, 0.5, 0.02)

    def spoilt(context, n_allowed):
        yield from turn(context, n_allowed)
        context.keep(Fitted((normals([[0.512] * 6], 0.02),), 0.0, None, 0.001))

    turn = fit.turn
    monkeypatch.setattr(fit, "turn", spoilt)
    monkeypatch.setattr(fit, "has_disappointed", lambda _: False)
    monkeypatch.setattr(bend, "has_work", lambda *_: False)
    monkeypatch.setattr(anneal, "POOR_EFFICIENCY", 1)
    monkeypatch.setattr(anneal, "DISTRUST", 1000)
    monkeypatch.setattr(anneal, "review_pass", reviews := Mock(wraps=anneal.review_pass))
    posterior = defer.infer(log_density, [(0, 1)] * 6, max_evals=250_000, vectorized=True, rng=0)
    assert posterior.reliable and reviews.call_count > 2
    assert abs(posterior.log_z) < min(0.06, 3 * posterior.log_z_err)
    assert_allclose(posterior.mean(), 0.5, atol=0.002)
    assert_allclose(posterior.std(), 0.02, rtol=0.06)


@pytest.mark.filterwarnings("ignore::defer.ReliabilityWarning")
def test_the_error_bar_allows_for_flows_that_were_cut_short():
    problem, misses = make_problem("banana6"), []
    for seed in range(4):
        options = {"max_evals": 20_000, "vectorized": True, "rng": seed}
        posterior = defer.infer(problem.log_density, problem.bounds, **options)
        misses.append(abs(posterior.log_z - problem.log_z) / posterior.log_z_err)
    assert max(misses) < 4
