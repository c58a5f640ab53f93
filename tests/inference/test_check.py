"""The check from the other side: ridges that a fit leaves, and repeated evaluations."""

import re
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import defer
from defer._inference.evidence.check import along_ridges
from defer._inference.evidence.regions import joined_over_saddles
from defer._inference.evidence.ridges import followed
from defer._inference.evidence.sampling import Stage
from defer._inference.fit.contest import Contest, learnt, with_modes
from defer._inference.fit.entrants import Aim
from defer._inference.run.persistent import Regions
from defer._inference.search.evaluator import Evaluator
from defer._inference.search.searching import Search
from defer._inference.search.transform import SearchTransform
from defer._inference.search.widths import Optimum
from problems.ridges import RIDGES
from rounds import modes_at, new_context, play


def bell(x):
    return stats.norm.logpdf(x, 0.4, 0.05).sum(axis=1)


def from_the_ridge(follow, log_likelihood, step):
    """From a point on y = x² / 2, under a normal prior."""

    class Context:
        rng, n_dim, settings = np.random.default_rng(0), 2, type("Settings", (), {"batch_size": 1})

    transform = SearchTransform(np.ones(2, bool), np.zeros(2, bool))
    start = Optimum(np.array([0.5, 0.125]), 0.0, 0.01 * np.array([[1, 0], [0.5, 0.01]]))
    step, evaluator = step * np.array([1, 0.5]), Evaluator(Context, transform, 5000)
    task, values = follow(start, step, evaluator), None
    with pytest.raises(StopIteration) as end:
        while True:
            values = log_likelihood(*task.send(values).z)
    return end.value.value


def stretches_of(log_likelihood, step):
    def follow(start, step, evaluator):
        return followed(start, step, np.eye(2), -1, lambda top: False, evaluator)

    return from_the_ridge(follow, log_likelihood, step)


@pytest.mark.parametrize("first_step", [0.02, 0.002])
def test_a_followed_ridge_has_its_mass(first_step):
    """It has 1e-4 of the prior's width. Its mass by x is the prior's at both."""
    stretches = stretches_of(lambda x, y: stats.norm.logpdf(y, x**2 / 2, 1e-4), first_step)
    x = np.linspace(0.5, 5, 1001)
    right = np.trapezoid(stats.norm.pdf(x) * stats.norm.pdf(x**2 / 2), x)
    xs, ys = np.transpose([each.top.z for each in stretches])
    assert xs.max() > 1.7 and abs(ys - xs**2 / 2).max() < 1e-4
    # Each stretch has the density of its far end, where that is the lower.
    assert 0.5 < sum(np.exp(each.log_mass) for each in stretches) / right < 1.1


def test_a_ridge_is_followed_back_from_a_piece_of_the_fit_that_lies_apart():
    def follow(start, step, evaluator):
        answers = {"covers": lambda top: False, "misses": lambda top: True}
        subject = SimpleNamespace(log_z=-1, folding=[None], **answers)
        guides = SimpleNamespace(ridge_ends=lambda: [(start, step)], whitening=np.eye(2))
        return along_ridges(subject, guides, evaluator, (2000, 3000))

    outposts = from_the_ridge(follow, lambda x, y: stats.norm.logpdf(y, x**2 / 2, 1e-4), 0.02)
    assert min(each.z[0] for each in outposts) < -1


def test_walkers_find_a_mirror_image_that_the_fit_lacks():
    def log_density(u):
        return np.logaddexp(*(stats.norm.logpdf(each, 0.3, 0.02).sum(1) for each in (u, 1 - u)))

    context, modes = new_context(6), modes_at([[0.3] * 6], 0.02, log_density)
    contest, _ = with_modes(Contest(), modes, context)
    aim = Aim(0.5, 0.1, True, False, 1000, lambda _: 0)
    contest = play(learnt(contest, modes, context, 1000, aim), context, log_density)
    stage = Stage(contest, modes, None, context)
    evaluator = Evaluator(context, Search.start(context).transform, 1000)
    play(stage.check(evaluator, ()), context, log_density)
    play(stage.draw(4000), context, log_density)
    assert stage.gap_share() > 0.3


def test_a_mode_that_a_step_comes_to_is_no_stretch_of_a_ridge():
    def peak(x, y):
        return stats.norm.logpdf(x, 0.55, 1e-3) + stats.norm.logpdf(y, 0.15, 1e-3)

    assert stretches_of(peak, 0.02) == []


def test_normals_that_meet_at_an_angle_are_one_mode():
    """Two arms of an L. The straight line between their centres is in empty space."""
    means, scales = np.eye(2), np.array([np.diag([0.6, 0.01]), np.diag([0.01, 0.6])])
    regions = Regions(np.full(2, 0.5), means, scales, np.zeros(2))
    assert len(set(joined_over_saddles(regions, np.ones((2, 2), bool)))) == 1
    apart = replace(regions, means=3 * means)
    assert len(set(joined_over_saddles(apart, np.ones((2, 2), bool)))) == 2


def test_a_curved_ridge_is_measured_as_one_mode_in_a_short_run():
    shape = RIDGES["inclined_orbit"]()
    options = {"vectorized": True, "max_evals": 20_000}
    found = [defer.infer(shape.log_likelihood, shape.prior, rng=k, **options) for k in (1, 2, 3)]
    assert [each.log_z for each in found] == pytest.approx([shape.log_z] * 3, abs=0.05)
    assert sum(len(each.by_mode()) == 1 for each in found) >= 2


@pytest.mark.parametrize(("seed", "name"), list(enumerate(RIDGES)))
def test_the_end_of_a_ridge_is_not_lost_in_silence(seed, name):
    shape, options = RIDGES[name](), {"tol": 0.1, "smallest_basin": 1, "max_evals": 6000}
    with warnings.catch_warnings(action="ignore", category=defer.ReliabilityWarning):
        found = defer.infer(shape.log_likelihood, shape.prior, vectorized=True, rng=seed, **options)
    assert not found.reliable or abs(found.log_z - shape.log_z) < max(0.1, 5 * found.log_z_err)


def test_a_function_that_fails_at_random_is_flagged():
    rng = np.random.default_rng(0)

    def failing(x):
        return np.where(rng.random(len(x)) < 0.2, -np.inf, bell(x))

    with pytest.warns(defer.ReliabilityWarning, match="fails at random") as caught:
        defer.infer(failing, [(0, 1)] * 2, max_evals=4000, vectorized=True, rng=0)
    assert 10 <= int(re.search(r"(\d+)%", str(caught[0].message))[1]) <= 25


def test_a_function_that_fails_in_fixed_places_is_not():
    def holed(x):
        return np.where(x[:, 0] * 200 % 1 < 0.2, -np.inf, bell(x))

    posterior = defer.infer(holed, [(0, 1)] * 2, max_evals=8000, vectorized=True, rng=0)
    assert posterior.reliable
    assert posterior.log_z == pytest.approx(np.log(0.8), abs=0.05)


def test_noise_is_named_as_the_one_cause_with_one_budget():
    rng = np.random.default_rng(0)

    def noisy(x):
        return bell(x) + rng.normal(-2, 2, len(x))

    with pytest.warns(defer.ReliabilityWarning, match="is noisy") as caught:
        defer.infer(noisy, [(0, 1)] * 2, max_evals=4000, tol=0.001, vectorized=True, rng=0)
    assert str(caught[0].message).count("Raise max_evals") == 1


@pytest.mark.filterwarnings("ignore::defer.ReliabilityWarning")
def test_a_piece_of_a_ridge_does_not_pass_for_a_whole_mode_in_the_first_rounds():
    """A short walk misses the rest on about one seed in sixty."""
    problem, options = RIDGES["unsaturated_enzyme"](), {"tol": 0.1, "smallest_basin": 1}
    for seed in range(150):
        run = defer.Inference(problem.prior, rng=seed, **options)
        while not run.done and run.n_evals < 1600:
            run.tell(problem.log_likelihood(run.ask()))
        assert not run.done or run.posterior().log_z == pytest.approx(problem.log_z, abs=0.3)
