"""Files of each released format version must open, whole, for ever. Never write them again."""

import json
import pickle
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import defer
from recording import Recorded, assert_no_repeats, evaluated_in

FILES, SECOND_FILES, THIRD_FILES, FOURTH_FILES = (
    Path(__file__).parent / f"version_{n}" for n in (1, 2, 3, 4)
)
BOUNDS = {"x": (-6, 7), "y": (-4, 40)}
OPTIONS = {"vectorized": True, "rng": 0}


def banana(points):
    """Its integral is 1, its mean (0, 1), and its variances are 1 and 2.25."""
    x, y = points.T
    return -0.5 * x**2 - 2 * (y - x**2) ** 2 - np.log(np.pi)


def bell(points):
    return -0.5 * (points**2).sum(axis=1)


def mirrored(points):
    return bell(20 * (abs(points) - [0.6, 0.9, 1.2, 1.5]))


def ring(points):
    return -0.5 * ((np.hypot(*points.T) - 1) / 0.02) ** 2


@pytest.mark.parametrize("folder", [FILES, SECOND_FILES, THIRD_FILES], ids=["1", "2", "3"])
def test_an_approximation(folder):
    approx = defer.load(folder / "approximation.defer")
    assert (approx.names, approx.n_evals, approx.n_cells) == (("x", "y"), 301, 301)
    cells = approx.cells()
    assert_allclose(cells.log_density, banana((cells.lower + cells.upper) / 2), atol=1e-9)
    assert np.prod(cells.upper - cells.lower, axis=1).sum() == pytest.approx(13 * 44)


def test_a_sampler_between_ask_and_tell():
    sampler = defer.load(FILES / "sampler.defer")
    assert sampler.n_evals == 301
    sampler.tell(banana(sampler.ask(2)))
    approx = sampler.run(banana, max_evals=10_000, vectorized=True)
    assert approx.log_z == pytest.approx(0, abs=0.02)
    assert approx.log_density([1.5, 2.25]) == pytest.approx(banana(np.array([1.5, 2.25])))


def test_a_posterior():
    posterior = defer.load(FILES / "posterior.defer")
    assert (posterior.names, posterior.reliable) == (("x", "y"), True)
    assert posterior.log_z == pytest.approx(-np.log(13 * 44), abs=3 * posterior.log_z_err)
    assert_allclose(posterior.log_likelihood, banana(posterior.points))
    assert_allclose(posterior.mean(), [0, 1], atol=0.1)
    assert posterior.approximation.n_cells > 100


def test_pickles_that_name_former_modules():
    sampler, approx, criteria = pickle.loads((SECOND_FILES / "objects.pickle").read_bytes())
    assert (sampler.n_evals, approx.log_z, criteria.alpha) == (9, pytest.approx(sampler.log_z), 10)


def pair(points):
    centres = np.array([[[-1, 1]], [[1.2, 2]]])
    return np.logaddexp(*stats.norm.logpdf(points[:, :2], centres, 0.1).sum(axis=2))


PAIR = (
    pair,
    {"a": stats.norm(0, 2), "b": (0, 3), "c": 7.0},
    stats.norm.pdf([-1, 1.2], 0, np.hypot(2, 0.1)).sum() / 3,
)
# By file: the likelihood, the prior and the evidence. Each is named for the stage that it holds.
CHECKPOINTS = {
    **{
        f"version_1/inference_{stage}": (banana, BOUNDS, 1 / (13 * 44))
        for stage in ("explore", "adapt", "measure")
    },
    **{
        f"version_2/inference_{stage}": PAIR
        for stage in ("explore", "climb", "adapt", "measure", "again")
    },
    **{f"version_3/journal_{stage}": PAIR for stage in ("explore", "measure")},
    "version_3/journal_box": (banana, BOUNDS, 1 / (13 * 44)),
    "version_2/inference_patches": (bell, [(-6, 7)], np.sqrt(2 * np.pi) / 13),
    "version_2/inference_symmetries": (mirrored, [(-2, 2)] * 4, (np.pi / 50) ** 2 / 4**4),
    "version_2/inference_surrogate": (ring, [(-2, 3), (-2, 4)], 0.02 * (2 * np.pi) ** 1.5 / 30),
}


@pytest.mark.parametrize("n_more", [100, 12_000])
@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_goes_on_with_all_that_it_holds(name, n_more, tmp_path):
    log_likelihood, prior, z = CHECKPOINTS[name]
    if log_likelihood is ring and n_more > 100:
        n_more = 40_000  # at 12,000, nearly half of its runs are right but still flagged
    path = shutil.copy(FILES.parent / f"{name}.defer", tmp_path)
    so_far, held = defer.load(path), evaluated_in(defer.load(path, prior=prior))
    # Before version 3, the evaluations of climbs and of halved patches were not kept.
    assert 0.4 * so_far.n_evals < len(held) <= so_far.n_evals

    function, budget = Recorded(log_likelihood), so_far.n_evals + n_more
    with warnings.catch_warnings(action="ignore", category=defer.ReliabilityWarning):
        posterior = defer.infer(function, prior, max_evals=budget, checkpoint=path, **OPTIONS)
    new = np.concatenate(function.calls[1:])  # the first checks the function
    assert len(new) == posterior.n_evals - so_far.n_evals > n_more - 16
    assert_no_repeats(held, new)
    assert_allclose(held[:, -1], log_likelihood(held[:, :-1]), rtol=1e-6, atol=1e-6)
    assert posterior.reliable or n_more == 100
    assert abs(posterior.log_z - np.log(z)) < 4 * posterior.log_z_err
    if so_far.log_z_err < 0.02:  # its measuring draws still count
        assert np.isin(so_far.log_likelihood, posterior.log_likelihood).all()
    assert defer.load(path).log_z == posterior.log_z


def counted_turn(points):
    """Of an angle and a count, with a blob."""
    angle, count = points.T
    return 8 * np.cos(angle) + count * np.log(0.5), angle + count


TURN_PRIOR = {"angle": (0, 2 * np.pi), "count": stats.poisson(3)}
TURN_LOG_Z = np.log(special.i0(8)) - 1.5


def test_a_posterior_with_every_optional_part():
    posterior = defer.load(THIRD_FILES / "posterior.defer")
    assert (posterior.names, posterior.reliable) == (("angle", "count"), True)
    assert posterior.log_z == pytest.approx(TURN_LOG_Z, abs=4 * posterior.log_z_err)
    values, blobs = counted_turn(posterior.points)
    assert_allclose(posterior.log_likelihood, values)
    assert_allclose(posterior.blobs, blobs)
    assert np.cos(posterior.mean()[0]) > 0.99  # the mean on the circle
    assert posterior.mean()[1] == pytest.approx(1.5, abs=0.1)
    assert 0 < posterior.smallest_basin <= 1
    mode_log_zs = [mode.log_z for mode in posterior.by_mode()]
    assert special.logsumexp(mode_log_zs) == pytest.approx(posterior.log_z)


def test_a_run_with_blobs_between_ask_and_tell():
    run = defer.load(THIRD_FILES / "asked.defer", prior=TURN_PRIOR)
    assert run.n_evals == 500
    values, blobs = counted_turn(run.ask())
    run.tell(values, blobs=blobs)
    posterior = run.run(counted_turn, max_evals=5000, vectorized=True)
    assert posterior.log_z == pytest.approx(TURN_LOG_Z, abs=4 * posterior.log_z_err)
    assert_allclose(posterior.blobs, posterior.points.sum(axis=1))


RESULTS = ["version_1/posterior", "version_3/posterior", "version_4/posterior", *CHECKPOINTS]


@pytest.mark.parametrize("name", RESULTS)
def test_every_result_has_a_density_or_says_why_not(name):
    posterior = defer.load(FILES.parent / f"{name}.defer")
    cells = posterior.approximation
    assert "unit cube" in repr(cells)
    assert not cells.reliable or cells.log_z == pytest.approx(posterior.log_z, abs=0.02)
    if posterior.n_eff < 20 + 3 * cells.n_dim:
        with pytest.raises(ValueError, match="effective draws"):
            posterior.density  # noqa: B018
        return
    with warnings.catch_warnings(action="error" if posterior.reliable else "ignore"):
        density = posterior.density
    assert (density.names, density.log_z) == (posterior.names, posterior.log_z)
    assert density.reliable == posterior.reliable
    if posterior.reliable:
        assert density.error < 0.1
        gaps = (density.mean() - posterior.mean()) / np.maximum(posterior.std(), 1e-300)
        assert (abs(gaps) < 4 / np.sqrt(posterior.n_eff)).all()


def test_densities_of_each_family():
    """With a draw of each, and its log density, as first saved."""
    for kind, (point, value) in json.loads((FOURTH_FILES / "densities.json").read_text()).items():
        density = defer.load(FOURTH_FILES / f"density_{kind}.defer")
        assert_allclose(density.transform(np.full(density.n_dim, 0.4)), point, 1e-7)
        assert density.logpdf(point) == pytest.approx(value, abs=1e-6)


def test_a_run_whose_prior_is_a_density(tmp_path):
    prior = defer.load(FOURTH_FILES / "posterior.defer")
    path = shutil.copy(FOURTH_FILES / "journal_update.defer", tmp_path)
    assert defer.load(path).n_evals == 1000
    posterior = defer.infer(bell, prior, max_evals=4000, checkpoint=path, **OPTIONS)
    assert posterior.log_z == pytest.approx(
        np.log(prior.expect(lambda x: np.exp(bell(x)))), abs=0.1
    )


def test_the_cells_of_a_marginal_know_their_draws():
    cells = defer.load(FOURTH_FILES / "approximation.defer")
    assert cells.logpdf(0) == pytest.approx(stats.norm.logpdf(0), abs=0.15)
    with pytest.warns(defer.ReliabilityWarning, match="beyond what the draws show"):
        cells.logpdf(5)
