"""`to_arviz` and `to_getdist`, against the real packages."""

import sys

import numpy as np
import pytest
from scipy import stats

import defer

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
    assert table["sd"].tolist() == pytest.approx([0.5**0.5, 0.2], rel=0.1)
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


@pytest.mark.parametrize("extra", ["arviz", "getdist"])
def test_a_missing_extra_gives_the_command(posterior, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, extra, None)
    with pytest.raises(ImportError, match=rf"pip install.*\[{extra}\]"):
        getattr(posterior, f"to_{extra}")()
