"""A Posterior's modes, its awkward columns, its summary and its file, on given draws."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import logsumexp

import defer
from defer._running.blobs import Blobs
from partitions import steps
from posteriors import TURN, evenly, from_draws, with_modes

SHARES = [0.4, 0.3, 0.2, 0.1]


def rows_of(posterior):
    with np.errstate(all="raise"):
        return {name: cells for name, *cells in posterior.summary().rows}


def test_each_mode_is_a_posterior_and_the_evidences_add_up():
    blobs = Blobs({None: np.arange(2000)}, np.ones(2000, bool))
    whole = with_modes(SHARES[::-1], blobs=blobs, smallest_basin=1e-4)
    modes = whole.by_mode()
    assert_allclose([mode.log_z for mode in modes], -5 + np.log(SHARES))
    assert_allclose([mode.log_z_err for mode in modes], 0.002 / np.sqrt(SHARES))
    assert logsumexp([mode.log_z for mode in modes]) == pytest.approx(whole.log_z)
    assert_allclose([m.mean()[:2] for m in modes], [(20, 20), (0, 20), (20, 0), (0, 0)], atol=1e-9)
    for mode in modes:
        twin = pickle.loads(pickle.dumps(mode))
        assert (twin.reliable, twin.smallest_basin, twin.by_mode()) == (True, 1e-4, [twin])
        assert twin.n_eff == pytest.approx(500)
        assert twin.marginal("x").log_z == pytest.approx(mode.log_z)
        assert_array_equal(twin.points, whole.points[twin.blobs])
        assert_array_equal(twin.log_likelihood, whole.log_likelihood[twin.blobs])


def test_a_mode_with_few_draws_says_so_and_one_without_mass_is_left_out():
    labels = np.repeat(np.int32([0, 2, 3]), [990, 10, 5])
    log_weights = np.where(labels == 3, -math.inf, 0)
    heavy, light = from_draws({"x": np.arange(1005)}, log_weights, mode_labels=labels).by_mode()
    assert heavy.reliable
    assert not light.reliable
    assert "only 10" in light.message
    assert light.log_z_err == pytest.approx(math.sqrt(0.99 / 10), rel=1e-3)


def test_without_labels_there_is_one_mode():
    whole = from_draws({"x": [1, 2]})
    assert (whole.by_mode(), whole.smallest_basin, whole.blobs) == ([whole], 1.0, None)
    assert "mode" not in repr(whole)


def test_the_summary_shows_the_modes_and_where_they_are():
    (table,) = with_modes(SHARES).summary().below
    assert table.header == ["mode", "share", "log_z", "+/-", "x", "y"]
    assert table.rows[1][:4] == ["1", "30.0%", "-6.2040", "0.0037"]
    assert [float(cell) for cell in table.rows[1][4:]] == [20, 0]
    many = with_modes(np.full(120, 1 / 120), 20)
    assert "120 separate modes" in repr(many)
    assert "and 112 more, with 93.3% of the mass" in many._repr_html_()
    assert len(repr(many).splitlines()) < 20


def test_the_partition_is_made_once_and_only_when_needed():
    calls = []
    whole = with_modes(SHARES, approximation=lambda: calls.append(1) or steps(0, 1))
    repr(whole), whole.sample(), (modes := whole.by_mode())
    assert not calls
    assert pickle.loads(pickle.dumps(whole)).approximation.n_cells == 2
    assert modes[1].approximation is whole.approximation
    assert len(calls) == 1


def test_a_file_keeps_every_entry(tmp_path):
    whole = with_modes(
        SHARES,
        extra={"undefined": np.tile([math.nan, math.inf], 1000)},
        periodic=["z"],
        discrete=["y"],
        blobs=Blobs({"tag": np.array(["a", "bc"] * 1000)}, np.ones(2000, bool)),
        cube_draws=np.random.default_rng(0).random((7, 3)),
        smallest_basin=3e-5,
    )
    whole.save(tmp_path / "whole.defer")
    twin = defer.load(tmp_path / "whole.defer")
    for name, value in vars(whole._found).items():
        if name not in ("approximation", "blobs"):
            assert_array_equal(getattr(twin._found, name), value, strict=True)
    assert_array_equal(twin.blobs["tag"], whole.blobs["tag"])
    assert repr(twin) == repr(whole)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ({"mode_errors": np.ones(3)}, "modes that it does not list"),
        ({"mode_labels": np.full(2000, -1)}, "modes that it does not list"),
        ({"smallest_basin": 2}, "smallest basin"),
        ({"cube_draws": np.full((1, 3), math.nan)}, "unit cube"),
        ({"blobs": Blobs({None: np.ones(3)}, np.ones(3, bool))}, "one for each draw"),
    ],
)
def test_entries_that_contradict_each_other_are_refused(damage, cause):
    with pytest.raises(ValueError, match=cause):
        pickle.loads(pickle.dumps(with_modes(SHARES, **damage)))


@given(
    arrays(float, (9, 3), elements=st.floats(-9, 9) | st.sampled_from([math.nan, math.inf])),
    arrays(float, 9, elements=st.floats(-3, 3)),
)
def test_each_column_has_the_moments_of_its_finite_values(points, log_weights):
    posterior = from_draws(dict(zip("abc", points.T, strict=True)), log_weights)
    with np.errstate(all="raise"):
        mean, var, cov = posterior.mean(), posterior.var(), posterior.cov()
        repr(posterior)
    weights, is_finite = np.exp(log_weights), np.isfinite(points)
    for i, j in np.ndindex(3, 3):
        if not (both := is_finite[:, i] & is_finite[:, j]).any():
            assert math.isnan(cov[i, j])
            continue
        products = (points[both, i] - mean[i]) * (points[both, j] - mean[j])
        assert cov[i, j] == pytest.approx(np.average(products, weights=weights[both]), abs=1e-9)
        if i == j:
            assert mean[i] == pytest.approx(np.average(points[both, i], weights=weights[both]))
    assert_allclose(var, cov.diagonal(), atol=1e-9)


def test_an_undefined_column_spoils_nothing_else():
    x = evenly(stats.norm)
    with np.errstate(all="ignore"):
        columns = {"x": x, "root": np.sqrt(x), "never": x * math.nan, "blows": 1 / (x < 1)}
    posterior = from_draws(columns)
    assert_allclose(posterior.quantile(0.5), [0, 0.6745**0.5, math.nan, 1], atol=1e-3)
    assert posterior.quantile(0.9)[3] == math.inf
    assert posterior.probability({"x": (-math.inf, 0)}) == pytest.approx(0.5)
    assert posterior.probability({"root": (0, math.inf)}) == pytest.approx(0.5)
    assert posterior.marginal("root").mean() == pytest.approx(posterior.mean()[1], abs=0.003)
    with pytest.raises(ValueError, match="no draw is finite"):
        posterior.marginal(["x", "never"])
    notes = [row[-1] for row in rows_of(posterior).values()]
    assert notes == ["", "50.0% not finite", "100.0% not finite", "15.9% not finite"]


def test_extreme_scales_neither_overflow_nor_vanish():
    z = evenly(stats.norm)
    posterior = from_draws({"huge": 4e307 * z, "tiny": 1e-300 * z, "far": 1e9 + 1e-4 * z})
    with np.errstate(all="raise"):
        assert_allclose(posterior.std(), [4e307, 1e-300, 1e-4], rtol=1e-3)


def test_hundreds_of_columns_are_cut_short_in_repr_alone():
    posterior = from_draws({f"d{k}": np.array([k, k + 1]) for k in range(300)})
    assert repr(posterior).endswith("and 250 more, which summary() lists")
    assert float(rows_of(posterior)["d299"][0]) == 299.5


@pytest.mark.parametrize("centre", [0.05, 3.0, TURN - 0.05])
def test_a_periodic_parameter_is_read_around_its_circular_mean(centre):
    z = evenly(stats.norm)
    columns = {"phase": (centre + 0.3 * z) % TURN, "z": z}
    posterior = from_draws(columns, periodic=["phase"])
    assert_allclose(posterior.mean(), [centre, 0], atol=1e-9)
    assert_allclose(posterior.cov(), [[0.09, 0.3], [0.3, 1]], rtol=1e-3)
    *figures, note = rows_of(posterior)["phase"]
    expected = [centre, 0.3, centre - 0.588, centre, centre + 0.588]
    assert_allclose([float(figure) for figure in figures], expected, atol=1e-3)
    assert note == "periodic"


def test_a_flat_periodic_parameter_keeps_its_range():
    phase = np.random.default_rng(0).uniform(0, TURN, 4000)
    posterior = from_draws({"phase": phase}, periodic=["phase"])
    assert_array_equal(posterior.quantile([0, 1])[:, 0], [phase.min(), phase.max()])


def test_a_discrete_parameter_has_quantiles_that_it_takes():
    posterior = from_draws({"n": [3, 10**7, 1]}, np.log([0.5, 0.2, 0.3]), discrete=["n"])
    assert posterior.quantile([0, 0.29, 0.31, 0.79, 1])[:, 0].tolist() == [1, 1, 3, 3, 10**7]
    assert rows_of(posterior)["n"][2:] == ["1", "3", "10000000"]


@pytest.mark.parametrize(
    "law",
    [
        stats.cauchy(3, 1e-3),
        stats.lognorm(8),
        stats.loguniform(1e-30, 1e30),
        stats.invgamma(0.2),
        stats.norm(1e-22, 1e-24),
    ],
)
def test_the_summary_keeps_the_digits_of_each_quantile(law):
    posterior = from_draws({"x": evenly(law)})
    mean, _, *quantiles = map(float, rows_of(posterior)["x"])
    assert_allclose(law.cdf(quantiles), [0.025, 0.5, 0.975], atol=0.003)
    assert mean == pytest.approx(posterior.mean()[0], rel=0.01)


def test_names_cannot_break_the_table():
    names = ["a\nb", "\x1b[31mred", "質量", "e\u0301", "<b>$x$", "\u202eback"]
    summary = from_draws({name: [1, 2] for name in names}).summary()
    _, header, *lines = str(summary).splitlines()
    shown = [r"a\nb", r"\x1b[31mred", "質量", "e\u0301", "<b>$x$", r"\u202eback"]
    assert [line.split()[0] for line in lines] == shown
    assert [len(line) - len(header) for line in lines] == [0, 0, -2, 1, 0, 0]
    assert "&lt;b&gt;$x$" in summary.html()
    assert "\x1b" not in summary.html()


@pytest.mark.parametrize("result", [from_draws({"x": [1, 2]}), steps(0)])
def test_more_draws_than_memory_holds_are_refused(result, monkeypatch):
    monkeypatch.setattr("defer._basics.memory.installed_bytes", lambda: 10**9)
    with pytest.raises(ValueError, match=r"1,000,000,000,000 draws need .* has 1 GB"):
        result.sample(10**12)
