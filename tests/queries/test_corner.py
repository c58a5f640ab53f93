"""Corner plots of awkward posteriors: true values, and text that does not collide."""

import io
import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import defer
from defer.plot._text import interval_title
from partitions import LEAF, from_nodes
from posteriors import TURN, evenly, from_draws, with_modes

pytest.importorskip("matplotlib").use("agg")
plt = pytest.importorskip("matplotlib.pyplot")

Z = evenly(stats.norm)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def corner(*args, **options):
    with np.errstate(all="raise"):
        figure = defer.plot.corner(*args, **options)
    figure.savefig(io.BytesIO(), format="raw")
    return figure


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].texts]


def shown_ticks(axis):
    low, high = axis.get_view_interval()
    ticks = [tick for tick in axis.get_major_ticks() if low <= tick.get_loc() <= high]
    return [t.label1 for t in ticks if t.label1.get_visible() and t.label1.get_text()]


def assert_nothing_collides(figure):
    artists = [*figure.legends]
    for panel in figure.axes:
        texts = [panel.title, panel.xaxis.label, panel.yaxis.label]
        texts += shown_ticks(panel.xaxis) + shown_ticks(panel.yaxis)
        artists += [panel.patch, *(text for text in texts if text.get_text())]
    for artist in artists:
        assert figure.bbox.count_contains(artist.get_window_extent().corners()) == 4, artist
    for a, b in itertools.combinations(artists, 2):
        # The upright boxes around slanted texts may overlap where the texts do not.
        if not all(getattr(each, "get_rotation", int)() == 45 for each in (a, b)):
            assert not a.get_window_extent().overlaps(b.get_window_extent()), (a, b)


def test_long_names_and_awkward_scales_stay_apart_and_titles_stay_true():
    columns = {
        "geocent_time": 1126259642.41 + 0.002 * Z,
        "a_very_long_parameter_name.with_more_of_it[12]": -12345 + 900 * Z[::-1],
        "x" * 70: 2e-22 + 3e-23 * np.roll(Z, 1),
    }
    figure = corner(from_draws(columns, reliable=False))
    assert_nothing_collides(figure)
    assert [panel.get_title() for panel in figure.axes if panel.get_title()] == [
        "$1126259642.4100^{+0.0020}_{-0.0020}$",
        "$-12345^{+895}_{-895}$",
        r"$(2.00^{+0.30}_{-0.30}){\times}10^{-22}$",
    ]
    assert all(len(shown_ticks(panel.xaxis)) > 2 for panel in figure.axes[-3:])


@pytest.mark.parametrize(
    ("interval", "title"),
    [
        ((5.5e-7, 0.003, 17.2), "$0.003$\n$[5.5{\\times}10^{-7},\\ 17]$"),
        ((3.1998, 3.2002, 42), "$3.2002$\n$[3.1998,\\ 42]$"),
        ((-2e30, 0, 1e30), r"$(0.0^{+1.0}_{-2.0}){\times}10^{30}$"),
        ((0, 0, 0.5), "$0.00^{+0.50}_{-0.00}$"),
        ((1, 2, math.inf), "2\n[1, inf]"),
    ],
)
def test_titles(interval, title):
    assert interval_title(*interval, is_exact=False) == title


def test_a_heavy_tail_leaves_room_for_the_peak_but_a_far_lump_stays_in_view():
    (panel,) = corner(from_draws({"x": evenly(stats.cauchy)})).axes
    x, density = panel.lines[0].get_data()
    assert 12.7 < panel.get_xlim()[1] < 40
    assert_allclose(density, stats.cauchy.pdf(x), atol=0.03)
    (panel,) = corner(from_draws({"x": Z + 50 * (np.arange(len(Z)) < 40)})).axes
    assert panel.get_xlim()[1] > 50


@pytest.mark.parametrize(
    ("law", "scale"),
    [
        (stats.loguniform(1e-3, 1), "log"),
        (stats.lognorm(3), "log"),
        (stats.uniform(), "linear"),
        (stats.expon(), "linear"),
        (stats.cauchy(), "linear"),
        (stats.beta(0.5, 0.4), "linear"),
        (stats.norm(1e9, 1e-5), "linear"),
    ],
)
def test_a_parameter_that_spans_decades_gets_a_log_axis(law, scale):
    assert defer.plot.corner(from_draws({"x": evenly(law)})).axes[0].get_xscale() == scale


def test_a_log_axis_shows_the_density_by_decade_and_can_be_chosen():
    posterior = from_draws({"x": 10**Z, "z": Z[::-1]})
    first, pair, _ = corner(posterior).axes
    x, density = first.lines[0].get_data()
    assert_allclose(density, stats.norm.pdf(np.log10(x)), atol=0.02)
    assert (pair.get_xscale(), pair.get_yscale()) == ("log", "linear")
    for options in ({"log": []}, {"truths": {"x": 0}}, {"bounds": {"x": (0, 5)}}):
        assert defer.plot.corner(posterior, dims="x", **options).axes[0].get_xscale() == "linear"
    with pytest.raises(ValueError, match="'z': a log axis needs positive"):
        defer.plot.corner(posterior, log="z", truths={"z": -1})

    (panel,) = corner(from_nodes([(2, 6)], [(LEAF, 0)]), log=0).axes
    x, density = panel.lines[0].get_data()
    assert_allclose(density, x * math.log(10) / 4)
    assert len(shown_ticks(panel.xaxis)) > 1


@pytest.mark.parametrize("discrete", [["n"], []])
def test_a_discrete_parameter_gets_bars(discrete):
    law = stats.binom(4, 0.3)
    first, pair, _ = corner(from_draws({"n": evenly(law), "z": Z[::-1]}, discrete=discrete)).axes
    assert_allclose(first.lines[0].get_ydata()[1::4], law.pmf(range(5)), atol=1e-3)
    assert first.get_title() == "$1^{+1}_{-1}$"
    assert all(text.get_text().isdigit() for text in shown_ticks(pair.xaxis))
    x = pair.collections[0].get_paths()[0].vertices[:, 0]
    assert_allclose(x, x.round(), atol=0.41)


def test_many_discrete_values_draw_no_comb():
    law = stats.poisson(200)
    (panel,) = corner(from_draws({"n": evenly(law, 20_000)}, discrete=["n"])).axes
    x, density = panel.lines[0].get_data()
    assert_allclose(density, law.pmf(x.round()), atol=0.002)


def test_repeated_draws_are_not_taken_for_structure():
    (panel,) = corner(from_draws({"x": evenly(stats.norm, 300).repeat(15)})).axes
    x, density = panel.lines[0].get_data()
    assert_allclose(density, stats.norm.pdf(x), atol=0.03)


def test_a_periodic_parameter_is_drawn_whole_across_its_seam():
    posterior = from_draws({"phase": (0.05 + 0.3 * Z) % TURN}, periodic=["phase"])
    (panel,) = corner(posterior, truths=[TURN - 0.1]).axes
    x, density = panel.lines[0].get_data()
    assert_allclose(density, stats.norm(0.05, 0.3).pdf(x), atol=0.05)
    assert panel.get_title() == "$0.05^{+0.30}_{-0.30}$"
    assert panel.lines[1].get_xdata()[0] == pytest.approx(-0.1)
    (panel,) = corner(posterior, bounds=[(5, 8)]).axes
    assert panel.get_title() == "$6.33^{+0.30}_{-0.30}$"
    flat = from_draws({"phase": evenly(stats.uniform(0, TURN))}, periodic=["phase"])
    assert defer.plot.corner(flat).axes[0].get_xlim() == pytest.approx((0, TURN), abs=0.01)


def test_each_mode_gets_its_share_and_its_own_regions():
    posterior = with_modes([0.6, 0.3, 0.09, 0.01])
    figure = corner(posterior, dims=["x", "y"])
    assert_nothing_collides(figure)
    assert legend_of(figure) == ["mode 0: 60.0%", "mode 1: 30.0%", "mode 2: 9.0%", "mode 3: 1.0%"]
    first, pair, _ = figure.axes
    x, density = first.lines[0].get_data()
    assert np.trapezoid(density[x > 10], x[x > 10]) == pytest.approx(0.31, abs=0.01)
    lightest = next(each for each in pair.collections if not each.filled)
    radii = np.linalg.norm(lightest.get_paths()[0].vertices - 20, axis=1)
    assert np.median(radii) == pytest.approx(stats.chi(2).ppf(0.95), rel=0.1)
    assert legend_of(defer.plot.corner(posterior, dims="x", modes=False)) == ["(4 modes)"]


def test_of_many_modes_the_heaviest_are_named():
    figure = corner(with_modes(np.full(120, 1 / 120), 20), dims="x")
    assert_nothing_collides(figure)
    assert legend_of(figure)[-2:] == ["mode 7: 0.8%", "112 more: 93.3%"]


def test_undefined_values_are_left_out_panel_by_panel():
    columns = {"z": Z, "half": np.where(Z > 0, Z, math.nan), "never": Z * math.nan}
    first, _, second = corner(from_draws(columns)).axes
    for panel, law in ((first, stats.norm), (second, stats.halfnorm)):
        x, density = panel.lines[0].get_data()
        assert_allclose(density, law.pdf(x), atol=0.02)


def test_of_too_many_axes_the_first_are_drawn(monkeypatch):
    monkeypatch.setattr("defer.plot._corner.AXES_IF_TOO_MANY", 2)
    with pytest.warns(UserWarning, match="first 2 of 300 axes"):
        figure = defer.plot.corner(from_draws({f"d{k}": Z + k for k in range(300)}))
    assert len(figure.axes) == 3


def test_text_stays_text_unless_it_is_meant_as_maths():
    posterior = from_draws({"a": Z, "b": Z[::-1]})
    keys = ["$5 to $10", r"$\Lambda$CDM", "_bad $x_$\x1b"]
    figure = corner(dict.fromkeys(keys, posterior), labels=[r"$\alpha$", r"$\oops{$"])
    assert legend_of(figure) == [*keys[:2], r"_bad $x_$\x1b"]
    assert [text.get_parse_math() for text in figure.legends[0].texts] == [False, True, False]
    pair = figure.axes[1]
    assert (pair.xaxis.label.get_parse_math(), pair.yaxis.label.get_parse_math()) == (True, False)
