"""Shapes that normals fit badly: the step that bends the proposal."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import defer
from defer._basics.weights import effective_size
from defer._inference.proposals.fitted import Fitted
from defer._inference.proposals.flow_growing import split
from defer._inference.proposals.journey import Way
from defer._inference.proposals.proposal import proposal_of
from defer._inference.proposals.space import LOST_SCORE, Points
from defer._inference.results.estimate import Estimate
from defer._inference.steps import anneal, bend, fit, measure
from harder_problems import normal
from problems import make_problem
from shape_problems import make_shape
from turns import context_with, normals, play


def bent_on(context, log_density, n_turns):
    """The efficiency and the log Z of draws from what comes of bending."""
    for _ in range(n_turns):
        play(bend, context, log_density, 3000)
    rng = np.random.default_rng(1)
    with np.errstate(all="ignore"):
        proposal = context.recall(Fitted).proposal(fit.recent_pool(context))
        points = proposal.draw(rng.random((4000, context.n_dim + 1)), rng)
        log_weights = log_density(points.unit.T) - proposal.log_density(points)
    efficiency = effective_size(np.sort(log_weights)[:-2]) / 4000  # less the luck of two draws
    return efficiency, special.logsumexp(log_weights) - np.log(4000)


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
    efficiency, log_z = bent_on(context_with(neck, 0.0), shape.log_likelihood, 20)
    assert efficiency > 0.1
    assert log_z == pytest.approx(shape.log_z, abs=0.1)


def test_modes_of_different_shapes_get_a_flow_each_and_their_own_shares():
    def log_density(u):
        skewed = (u - 0.75) / 0.015
        return np.logaddexp(banana(u), (skewed - np.exp(skewed)).sum(1) + np.log(3 / 0.015**3))

    context = context_with(normals([[0.3] * 3, [0.75] * 3], 0.015))
    efficiency, log_z = bent_on(context, log_density, 10)
    assert efficiency > 0.5
    assert log_z == pytest.approx(np.log(4), abs=0.04)
    assert_allclose([p.weights.sum() for p in context.recall(Fitted).parts], [0.25, 0.75], 0.2)


def test_one_flow_serves_every_copy_of_a_mode():
    context = context_with(
        normals([[0.3] * 3, [0.7] * 3], 0.015), group=np.array([[0, 1, 2], [3, 4, 5]])
    )
    efficiency, log_z = bent_on(context, lambda u: np.logaddexp(banana(u), banana(1 - u)), 10)
    assert len(context.recall(Fitted).parts) == 1
    assert efficiency > 0.5
    assert log_z == pytest.approx(np.log(2), abs=0.04)


def test_flows_that_meet_only_the_nearest_of_many_copies_keep_the_evidence():
    group = np.array(list(permutations(range(4))))
    centre, sds = np.array([0.42, 0.47, 0.53, 0.58]), np.array([0.03, 0.04, 0.05, 0.06])

    def log_density(u):  # the copies overlap, so that many draws are cut off
        return special.logsumexp([normal(u[:, order], centre, sds) for order in group], axis=0)

    context = context_with(normals([centre], 0.02), group=group)
    efficiency, log_z = bent_on(context, log_density, 6)
    fitted, rng = context.recall(Fitted), np.random.default_rng(0)
    assert efficiency > 0.4
    assert log_z == pytest.approx(np.log(24), abs=0.05)
    wide = fitted.averaged(proposal_of(0.05, (fitted.parts[0].widened(6), 1, 0.1)))
    points = wide.draw(rng.random((40_000, 5)), rng)
    assert (abs(points.scores) == LOST_SCORE).mean() > 0.05
    with np.errstate(all="ignore"):
        weights = np.exp(log_density(points.unit.T) - wide.log_density(points))
    assert weights.mean() == pytest.approx(24, abs=4 * weights.std() / 200)
    assert weights.std() / 200 < 0.5


def test_a_symmetry_that_moves_no_mode_is_dropped():
    swap, peaks = np.array([[0, 1], [1, 0]]), Points(np.empty((2, 0)))
    assert split(Fitted((normals([[0.3, 0.3]], 0.01),), 0.0, swap, 0.1), peaks).group is None
    assert split(Fitted((normals([[0.3, 0.6]], 0.01),), 0.0, swap, 0.1), peaks).group is swap


@pytest.mark.parametrize("outside", [-np.inf, -1e300])
def test_a_flow_keeps_within_walls(outside):
    def log_density(u):  # one of the 24 orders of four like parameters
        return np.where((np.diff(u) > 0).all(axis=1), normal(u, 0.5, 0.05), outside)

    efficiency, log_z = bent_on(context_with(normals([[0.5] * 4], 0.05)), log_density, 12)
    assert efficiency > 0.5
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


@pytest.mark.parametrize("wants_draws", [False, True])
def test_fair_rounds_measure_the_evidence_where_draws_are_asked_for(wants_draws):
    context = replace(context_with(normals([[0.5, 0.5]], 0.05)), wants_draws=wants_draws)
    for _ in range(6):
        play(bend, context, lambda u: normal(u, 0.5, 0.04), 1000)
    estimate = Estimate(context.ledger, None, None)
    assert estimate.has_mass == wants_draws
    if wants_draws:
        assert estimate.n_eff > 500 and abs(estimate.log_z) < 0.02
        estimate.batches[0].log_likelihoods[estimate.batches[0].log_weights.argmax()] += 10
        assert Estimate(context.ledger, None, None).batches == estimate.batches[1:]


@pytest.mark.parametrize(("n_heavy", "anneals"), [(1, False), (8, True)])
def test_a_lone_heavy_draw_is_no_reason_to_give_flows_up(n_heavy, anneals):
    def bell(u):
        return normal(u, 0.5, 0.04)

    context = context_with(normals([[0.5, 0.5]], 0.1))
    for _ in range(4):
        play(bend, context, bell, 1000)
    assert context.recall(Fitted).is_bent

    def with_heavy_draws(u):
        values = bell(u)
        values[np.argsort(-values)[:n_heavy]] += 12
        return values

    play(measure, context, with_heavy_draws, 4000)
    assert context.recall(Fitted).efficiency < anneal.POOR_EFFICIENCY
    with np.errstate(all="ignore"):
        assert anneal.has_work(context, 10**6) == anneals


def test_flows_give_way_to_annealing_only_after_many_poor_rounds():
    context = context_with(normals([[0.5]], 0.05))
    poor = [0.001] * 13
    cases = (poor, 0, True), (poor, 0.2, False), (poor[:8], 0, False), (poor + [0.1] * 4, 0, False)
    for efficiencies, rise, is_failing in cases:
        record = rise * np.arange(len(efficiencies)), np.array(efficiencies)
        context.keep(bend.Bending(Way(context.recall(Fitted), *record), 0))
        assert bend.is_failing(context) == is_failing


@pytest.mark.filterwarnings("ignore::defer.ReliabilityWarning")
def test_the_error_bar_allows_for_flows_that_were_cut_short():
    problem, misses = make_problem("banana6"), []
    for seed in range(4):
        options = {"max_evals": 20_000, "vectorized": True, "rng": seed}
        posterior = defer.infer(problem.log_density, problem.bounds, **options)
        misses.append(abs(posterior.log_z - problem.log_z) / posterior.log_z_err)
    assert max(misses) < 4
