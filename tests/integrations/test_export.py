"""`to_arviz` and `to_getdist`, against the real packages."""

import sys

import numpy as np
import pytest
from scipy import stats

import defer
from defer._running.blobs import Blobs
from posteriors import TURN, evenly, from_draws

pytestmark = pytest.mark.filterwarnings("ignore:::arviz", "ignore:::getdist")


def log_likelihood(x):
    return -0.5 * (x[:, 0] - 2) ** 2 - 5 * x[:, 1]


def fit(names):
    """Its posterior is Normal(1, 1/2) by Exponential(1/5) by a constant."""
    prior = [stats.norm(), (0, 4), 7.0]
    prior = prior if names is None else dict(zip(names, prior, strict=True))
    return defer.infer(log_likelihood, prior, max_evals=6000, vectorized=True, rng=0)


@pytest.fixture(scope="module")
def posterior():
    return fit(["mu", "rate", "fixed"])


def test_arviz(posterior, tmp_path):
    arviz = pytest.importorskip("arviz")
    data = posterior.to_arviz(1000, rng=0)
    group = data["posterior"]
    assert list(group.data_vars) == ["mu", "rate", "fixed"]
    assert dict(group.sizes) == {"chain": 1, "draw": 1000}
    assert group.attrs["log_z"] == posterior.log_z
    table = arviz.summary(data, kind="stats", var_names=["mu", "rate"], round_to="none")
    assert table["mean"].tolist() == pytest.approx([1, 0.2], rel=0.1)
    # Four standard errors of an exponential's, from 1,000 draws.
    assert table["sd"].tolist() == pytest.approx([0.5**0.5, 0.2], rel=4 * (2 / 1000) ** 0.5)
    # In the order of a resampler, the draws would look like a stuck chain.
    assert arviz.ess(data, var_names=["mu"])["mu"] > 500
    data.to_netcdf(str(tmp_path / "data.nc"))
    assert arviz.from_netcdf(tmp_path / "data.nc")["posterior"].attrs["reliable"] == 1


def test_getdist(posterior):
    pytest.importorskip("getdist")
    samples = posterior.to_getdist()
    assert samples.getParamNames().list() == ["mu", "rate"]
    assert samples.ranges.fixedValue("fixed") == 7
    assert samples.getMeans() == pytest.approx(posterior.mean()[:2])
    assert samples.getCov() == pytest.approx(posterior.cov()[:2, :2], rel=0.01)
    assert (samples.getLower("rate"), samples.getLower("mu")) == (0, None)
    # Without the range, smoothing would halve the density at the edge.
    assert samples.get1DDensity("rate").Prob(0.0) == pytest.approx(1, abs=0.05)
    mu, rate = samples.samples.T
    assert np.ptp(samples.loglikes - ((mu - 1) ** 2 + 5 * rate)) < 1e-9


def test_a_transform_has_no_names_and_no_prior_density():
    pytest.importorskip("arviz"), pytest.importorskip("getdist")
    result = defer.infer(
        log_likelihood, lambda u: 4 * u, n_dim=2, vectorized=True, max_evals=4000, rng=0
    )
    assert list(result.to_arviz()["posterior"].data_vars) == ["x0", "x1"]
    assert result.to_getdist().getParamNames().list() == ["x0", "x1"]
    assert result.to_getdist().loglikes is None


def test_names_that_the_packages_cannot_take():
    pytest.importorskip("arviz"), pytest.importorskip("getdist")
    result = fit(["a b", "a*b", "draw"])
    assert result.to_getdist().getParamNames().list() == ["a_b", "a_b_"]
    with pytest.raises(ValueError, match="'draw'"):
        result.to_arviz()


@pytest.fixture(scope="module")
def rich():
    z = evenly(stats.norm, 2000)
    columns = {"slope[0]": z, "phase": 0.3 * z[::-1] % TURN, "slope[1]": 2 * z, "lone[3]": z + 1}
    columns["undefined"] = np.where(z > 0, z, np.nan)
    parts = {"phase": z + 5, "fit": z[:, None] * [3, 4], "ok": z > 0, "tag": (z > 0).astype(str)}
    in_vector = np.array([name.startswith("slope") for name in columns])
    return from_draws(
        columns, periodic=["phase"], in_vector=in_vector, blobs=Blobs(parts, np.ones(len(z), bool))
    )


def test_only_entries_given_as_vectors_are_joined_for_arviz():
    pytest.importorskip("arviz")
    prior = {"a[0]": (0, 1), "a[1]": (0, 1), "b": stats.norm(np.zeros(2), 1)}
    posterior = defer.infer(lambda x: 0.0, prior, max_evals=3000, rng=0)
    assert list(posterior.to_arviz(10)["posterior"].data_vars) == ["a[0]", "a[1]", "b"]


def test_arviz_gets_vectors_and_blobs_draw_by_draw(rich, tmp_path):
    arviz = pytest.importorskip("arviz")
    data = rich.to_arviz(300, rng=0)
    group = data["posterior"]
    assert list(group.data_vars) == [
        "slope",
        "phase",
        "lone[3]",
        "undefined",
        "phase_",
        "fit",
        "ok",
    ]
    z = rich.sample(300, rng=0)[:, 0]
    np.testing.assert_array_equal(group["slope"][0], z[:, None] * [1, 2])
    np.testing.assert_array_equal(group["fit"][0], z[:, None] * [3, 4])
    np.testing.assert_array_equal(data["sample_stats"]["tag"][0], (z > 0).astype(str))
    means = arviz.summary(data, kind="stats", round_to="none")["mean"]
    assert means[["slope[1]", "ok"]].tolist() == pytest.approx([2 * z.mean(), (z > 0).mean()])
    data.to_netcdf(str(tmp_path / "data.nc"))


def test_getdist_gets_blobs_and_periods_but_no_nan(rich):
    pytest.importorskip("getdist")
    with pytest.warns(UserWarning, match=r"does not get \['undefined'\]"):
        samples = rich.to_getdist()
    names = samples.getParamNames()
    assert names.getRunningNames() == ["slope[0]", "phase", "slope[1]", "lone[3]"]
    assert names.getDerivedNames() == ["phase_", "fit[0]", "fit[1]", "ok"]
    assert [samples.std(name) for name in ("slope[1]", "fit[1]")] == pytest.approx([2, 4], rel=0.01)
    assert (samples.getLower("phase"), samples.getUpper("phase")) == (0, TURN)
    assert getattr(samples.ranges, "periodic", {"phase"}) == {"phase"}


def test_a_name_with_a_slash_reaches_arviz():
    arviz = pytest.importorskip("arviz")
    posterior = from_draws({"a/R": [1, 1], "a_R": [2, 2]})
    if arviz.__version__.startswith("0."):
        assert posterior.to_arviz()["posterior"]["a/R"].mean() == 1
    else:
        with pytest.warns(UserWarning, match="'a/R' is 'a_R_'"):
            assert posterior.to_arviz()["posterior"]["a_R_"].mean() == 1


@pytest.mark.parametrize("extra", ["arviz", "getdist"])
def test_a_missing_extra_gives_the_command(posterior, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, extra, None)
    with pytest.raises(ImportError, match=rf"pip install.*\[{extra}\]"):
        getattr(posterior, f"to_{extra}")()
