"""Every query on the results and the checkpoints of each released format version."""

import math
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import defer

FILES = Path(__file__).parents[1] / "files"
RESULTS = [
    f"{path.parent.name}/{path.name}"
    for pattern in ("posterior*", "inference*", "journal*")
    for path in sorted(FILES.glob(f"version_*/{pattern}"))
]


@pytest.mark.parametrize("name", RESULTS)
def test_each_query_answers_and_survives_a_file(name, tmp_path):
    post = defer.load(FILES / name)
    post = post if isinstance(post, defer.Posterior) else post.posterior()
    first, weights = (post.names or ["x0"])[0], np.exp(post.log_weights)
    assert post.best_fit[1] >= post.log_likelihood.max()
    assert post.information == pytest.approx(weights @ post.log_likelihood - post.log_z, abs=1e-6)
    assert post.dimensionality >= 0
    assert math.isfinite(post.information_err) == math.isfinite(post.log_z_err)
    if post.reliable and not post._found.flags("periodic")[0]:
        mass = sum(post.probability({0: ends}) for ends in post.hdi(0, 0.9))
        assert mass == pytest.approx(0.9, abs=0.02)

    with warnings.catch_warnings(action="error" if post.reliable else "ignore"):
        derived = post.derive(lambda p: {"twice": 2 * p[first]})
        doubled = derived.reweight(lambda x: np.full(len(x), math.log(2)))
        models = {"as it was": derived, "doubled": doubled}
        results = [doubled, defer.average(models), defer.merge([derived])]
        table = defer.compare(models)
    assert table["probability"]["doubled"] == pytest.approx(2 / 3)
    for result, factor in zip(results, (2, 1.5, 1), strict=True):
        result.save(tmp_path / "new.defer")
        loaded = defer.load(tmp_path / "new.defer")
        assert loaded.log_z == pytest.approx(post.log_z + math.log(factor))
        assert loaded.reliable == post.reliable
        assert_allclose(loaded["twice"], 2 * loaded[first])
        assert loaded.best_fit[0][-1] == 2 * loaded.best_fit[0][0]
        assert loaded.summary().to_latex() == result.summary().to_latex()


@pytest.mark.parametrize("name", ["1/posterior", "1/inference_measure", "3/journal_box"])
def test_another_prior_and_a_tension_for_the_banana(name):
    """Its integral is 1, x is a unit normal, and y a normal about its square."""
    post = defer.load(FILES / f"version_{name}.defer")
    with warnings.catch_warnings(action="error" if post.reliable else "ignore"):
        new = post.reweight(prior={"x": stats.truncnorm(-6, 7), "y": (-4, 40)})
        tension = defer.tension(post, post, post.reweight(post.log_likelihood))
    assert abs(new.log_z + math.log(44 * 2 * math.sqrt(math.pi))) < 4 * new.log_z_err
    assert abs(post.information - math.log(13 * 44 / math.pi) + 1) < 4 * post.information_err
    assert abs(tension.suspiciousness - 1) < 4 * tension.suspiciousness_err


def test_blobs_and_an_angle_of_version_3():
    post = defer.load(FILES / "version_3" / "posterior.defer")
    assert_allclose(post["blob"], post["angle"] + post["count"])
    ((low, high),) = post.hdi("angle", 0.9)
    mass = np.diff(stats.vonmises.cdf([low, high], 8))[0]
    assert mass == pytest.approx(0.9, abs=4 * math.sqrt(0.09 / post.n_eff))
    new = post.reweight(prior={"angle": (0, 2 * np.pi), "count": stats.poisson(2)})
    assert new.log_z - post.log_z == pytest.approx(0.5, abs=4 * new.log_z_err)
