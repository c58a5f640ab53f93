"""Files of each released format version must open, whole, for ever. Never write them again."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import defer

FILES, SECOND_FILES = (Path(__file__).parent / f"version_{number}" for number in (1, 2))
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


@pytest.mark.parametrize("folder", [FILES, SECOND_FILES], ids=["1", "2"])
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


@pytest.mark.parametrize("stage", ["explore", "adapt", "measure"])
def test_a_checkpoint_of_infer(stage, tmp_path):
    path = shutil.copy(FILES / f"inference_{stage}.defer", tmp_path)
    so_far, calls = defer.load(path), []
    assert so_far.stopped_early

    def counted(points):
        calls.append(len(points))
        return banana(points)

    posterior = defer.infer(counted, BOUNDS, max_evals=2000, checkpoint=path, **OPTIONS)
    assert posterior.log_z == pytest.approx(-np.log(13 * 44), abs=4 * posterior.log_z_err)
    assert sum(calls[1:]) == posterior.n_evals - so_far.n_evals  # the first checks the function


# By the state that the file holds: the likelihood, the bounds, the budget and the integral.
SECOND_CHECKPOINTS = {
    "patches": (bell, [(-6, 7)], 7000, np.sqrt(2 * np.pi)),
    "symmetries": (mirrored, [(-2, 2)] * 4, 1500, (np.pi / 50) ** 2),
    "surrogate": (ring, [(-2, 3), (-2, 4)], 3000, 0.02 * (2 * np.pi) ** 1.5),
}


@pytest.mark.parametrize("name", SECOND_CHECKPOINTS)
def test_a_checkpoint_of_the_second_version(name, tmp_path):
    log_likelihood, bounds, max_evals, integral = SECOND_CHECKPOINTS[name]
    path = shutil.copy(SECOND_FILES / f"inference_{name}.defer", tmp_path)
    so_far = defer.load(path)
    with warnings.catch_warnings(action="ignore", category=defer.ReliabilityWarning):
        posterior = defer.infer(
            log_likelihood, bounds, max_evals=max_evals, checkpoint=path, **OPTIONS
        )
    assert_allclose(posterior.points[: len(so_far.points)], so_far.points)
    log_z = np.log(integral / np.ptp(bounds, axis=1).prod())
    assert posterior.log_z == pytest.approx(log_z, abs=4 * posterior.log_z_err)
