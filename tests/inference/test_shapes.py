"""The learners, on shapes that normals fit badly."""

import math
from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import defer
from defer._basics.weights import effective_size
from defer._families.flow import Flow
from defer._inference.evidence.check import Outpost
from defer._inference.evidence.sampling import Stage
from defer._inference.fit.contest import Contest, learnt, with_modes
from defer._inference.fit.entrants import Aim
from defer._inference.fit.parts import log_fit
from defer._inference.search.evaluator import Evaluator
from defer._inference.search.searching import Search
from problems.harder import normal
from problems.shapes import make_shape
from problems.suite import make_problem
from rounds import modes_at, new_context, play

pytestmark = pytest.mark.usefixtures("quiet_numpy")


def contest_from(log_density, means, sd, n_allowed, group=None, is_crowded=False):
    context, modes = new_context(len(means[0])), modes_at(means, sd, log_density, group)
    contest, _ = with_modes(Contest(), modes, context)
    aim = Aim(0.9, 0.01, False, is_crowded, n_allowed, lambda _: math.inf)
    return (
        play(learnt(contest, modes, context, n_allowed, aim), context, log_density),
        modes,
        context,
    )


def learnt_from(log_density, *start, **options):
    """The leader's fit, and the efficiency and log Z of the draws that would measure it."""
    contest, modes, context = contest_from(log_density, *start, **options)
    play(Stage(contest, modes, None, context).draw(4000), context, log_density)
    log_weights = context.ledger.batches[-1].log_weights
    efficiency = effective_size(np.sort(log_weights)[:-2]) / 4000  # less the luck of two draws
    return contest.leader.fit, efficiency, special.logsumexp(log_weights) - np.log(4000)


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


def test_a_normal_is_matched_far_better_than_its_sample_moments_would():
    fit, efficiency, _ = learnt_from(
        lambda u: normal(u, [0.52, 0.47], np.array([0.03, 0.02])), [[0.5] * 2], 0.04, 600
    )
    points = np.array([[0.52, 0.47], [0.58, 0.47], [0.49, 0.43]])
    assert_allclose(
        log_fit(fit, special.ndtri(points.T)),
        normal(points, [0.52, 0.47], np.array([0.03, 0.02])),
        atol=0.15,
    )
    assert efficiency > 0.9


def test_a_flow_climbs_out_of_the_neck_of_a_funnel():
    shape, sds = make_shape("funnel12"), np.array([0.02, *[0.001] * 11])
    fit, efficiency, log_z = learnt_from(shape.log_likelihood, [[0.25, *[0.5] * 11]], sds, 45_000)
    assert isinstance(fit[0].family, Flow) and efficiency > 0.1
    assert log_z == pytest.approx(shape.log_z, abs=0.1)


def test_the_way_from_the_prior_takes_the_lead_if_it_reaches_more_mass():
    def log_density(u):
        return np.logaddexp(normal(u, 0.25, 0.01) - 8, normal(u, 0.6, 0.06))

    _, efficiency, log_z = learnt_from(log_density, [[0.25] * 18], 0.01, 30_000, is_crowded=True)
    assert efficiency > 0.3
    assert log_z == pytest.approx(0, abs=0.05)


@pytest.mark.filterwarnings("ignore::defer.ReliabilityWarning")
def test_modes_of_different_shapes_get_their_own_shares():
    def log_density(u):
        skewed = (u - 0.75) / 0.015
        return np.logaddexp(banana(u), (skewed - np.exp(skewed)).sum(1) + np.log(3 / 0.015**3))

    options = {"max_evals": 40_000, "vectorized": True}
    posteriors = [defer.infer(log_density, [(0, 1)] * 3, rng=seed, **options) for seed in range(4)]
    assert sum(each.reliable for each in posteriors) >= 3
    for posterior in filter(lambda each: each.reliable, posteriors):
        assert posterior.log_z == pytest.approx(np.log(4), abs=0.04)
        assert_allclose(np.exp([mode.log_z for mode in posterior.by_mode()]), [3, 1], rtol=0.1)


def test_spins_that_all_pull_on_one_another():
    n_dim, coupling = 14, 0.1

    def magnet(u):
        return coupling * np.sign(u - 0.5).sum(axis=1) ** 2

    means, group = np.repeat([[0.75], [0.25]], n_dim, 1), np.arange(2 * n_dim).reshape(2, -1)
    _, efficiency, log_z = learnt_from(magnet, means, 0.14, 15_000, group=group)
    z = stats.binom(n_dim, 0.5).expect(lambda k: np.exp(coupling * (2 * k - n_dim) ** 2))
    assert efficiency > 0.5
    assert log_z == pytest.approx(np.log(z), abs=0.03)


def test_one_fit_serves_every_image_of_a_mode():
    def log_density(u):
        return np.logaddexp(banana(u), banana(1 - u))

    means, group = [[0.3] * 3, [0.7] * 3], [[0, 1, 2], [3, 4, 5]]
    fit, efficiency, log_z = learnt_from(log_density, means, 0.015, 15_000, group=group)
    assert np.ptp(log_fit(fit, special.ndtri(means).T)) > 20
    assert efficiency > 0.5
    assert log_z == pytest.approx(np.log(2), abs=0.04)


def test_images_that_overlap_keep_the_evidence():
    group = list(permutations(range(4)))
    centre, sds = np.array([0.42, 0.47, 0.53, 0.58]), np.array([0.03, 0.04, 0.05, 0.06])

    def log_density(u):
        return special.logsumexp([normal(u[:, order], centre, sds) for order in group], axis=0)

    _, efficiency, log_z = learnt_from(log_density, [centre], 0.02, 10_000, group=group)
    assert efficiency > 0.4
    assert log_z == pytest.approx(np.log(24), abs=0.05)


@pytest.mark.parametrize("outside", [-np.inf, -1e300])
def test_a_fit_keeps_within_walls(outside):
    def log_density(u):  # one of the 24 orders of four like parameters
        return np.where((np.diff(u) > 0).all(axis=1), normal(u, 0.5, 0.05), outside)

    _, efficiency, log_z = learnt_from(log_density, [[0.47, 0.49, 0.51, 0.53]], 0.05, 15_000)
    assert efficiency > 0.5
    assert log_z == pytest.approx(-np.log(24), abs=0.04)


@pytest.mark.parametrize("value", [-np.inf, -1e300])
def test_draws_with_nothing_to_teach_spoil_nothing(value):
    def log_density(u):
        return np.where(u[:, 0] == 0.5, 0, value * (1 + u[:, 0]))

    contest, *_ = contest_from(log_density, [[0.5]], 0.05, 3000)
    assert not np.isnan(log_fit(contest.leader.fit, np.zeros((1, 1)))).any()


@pytest.mark.parametrize("length", [0.0, 0.3])
def test_walkers_find_a_ridge_that_goes_on_beyond_the_fit_and_no_other_gap(length):
    def log_density(u, length=length):
        along = np.maximum(abs(u[:, :1] - 0.3 - length / 2) - length / 2, 0)
        return normal(along, 0, 0.004) + normal(u[:, 1:], 0.5, 0.004)

    contest, modes, context = contest_from(
        lambda u: log_density(u, 0), [[0.3, 0.5, 0.5]], 0.004, 2000
    )
    stage = Stage(contest, modes, None, context)
    play(
        stage.check(Evaluator(context, Search.start(context).transform, 1000), ()),
        context,
        log_density,
    )
    play(stage.draw(2000), context, log_density)
    assert stage.gap_share() > 0.3 if length else stage.trail is None


@pytest.mark.parametrize(("place", "share"), [(0.3, 0), (0.6, 0.2)])
def test_a_stretch_that_earlier_checks_found_counts_once_and_only_beyond_the_fit(place, share):
    def log_density(u):
        return normal(u, [0.3, 0.5, 0.5], 0.004)

    contest, modes, context = contest_from(log_density, [[0.3, 0.5, 0.5]], 0.004, 2000)
    centre, top = np.array([place, 0.5, 0.5]), log_density(np.array([[0.3, 0.5, 0.5]]))[0]
    there = modes_at([centre], 0.004, log_density).part
    outpost = Outpost(special.ndtri(centre), top, np.log(0.2), there)
    stage, transform = Stage(contest, modes, None, context), Search.start(context).transform
    check = stage.check(Evaluator(context, transform, 1000), (), ((outpost,), (outpost,)))
    assert play(check, context, log_density)[:2] == ((outpost,), (outpost,))
    play(stage.draw(2000), context, log_density)
    assert stage.unseen_error(1.0) == pytest.approx(np.log1p(share), abs=0.02)


@pytest.mark.filterwarnings("ignore::defer.ReliabilityWarning")
def test_the_error_bar_allows_for_flows_that_were_cut_short():
    problem, misses = make_problem("banana6"), []
    for seed in range(4):
        options = {"max_evals": 20_000, "vectorized": True, "rng": seed}
        posterior = defer.infer(problem.log_likelihood, problem.prior, **options)
        misses.append(abs(posterior.log_z - problem.log_z) / posterior.log_z_err)
    assert max(misses) < 4


def test_the_slope_of_a_vast_penalty_is_followed():
    """The penalty is the same in any order of the axes, and the likelihood is not."""

    def penalised(x):
        total = x.sum(axis=1)
        peak = stats.norm.logpdf(x, np.linspace(0.03, 0.1, 8), 0.004).sum(axis=1)
        return np.where(total < 0.7, peak, -1e300 * (1 + total))

    posterior = defer.infer(penalised, [(0, 1)] * 8, max_evals=10_000, vectorized=True, rng=0)
    assert posterior.reliable
    assert posterior.log_z == pytest.approx(0, abs=0.05)
