"""Predictive bands, nested models in one corner plot, and how that is shown."""

import io
import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import defer
from partitions import steps
from posteriors import evenly, from_draws

pytest.importorskip("matplotlib").use("agg")
plt = pytest.importorskip("matplotlib.pyplot")

Z, OTHER_Z = evenly(stats.norm), evenly(stats.norm, seed=1)
X = np.array([2.0, 0.0, 1.0])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def line(parameters, x):
    return parameters[0] * x + parameters[1]


@pytest.mark.parametrize(
    ("model", "by_name"), [(line, False), (lambda p, x: p["slope"] * x + p["offset"], True)]
)
def test_the_bands_of_a_line(model, by_name):
    # Wide draws, whose weights make the slope a unit normal about 1.
    slope, offset = np.random.default_rng(0).normal(0, [[2], [1]], (2, 40_000))
    log_weights = stats.norm.logpdf(slope, 1) - stats.norm.logpdf(slope, 0, 2)
    post = from_draws({"slope": slope, "offset": offset}, log_weights)
    ax = defer.plot.band(post, X, model, by_name=by_name, n=10_000)
    x, median = ax.lines[0].get_data()
    assert x.tolist() == [0, 1, 2]
    # Four standard errors of the outermost quantile, in sds.
    noise = 4 * np.sqrt(0.025 * 0.975 * (1 / post.n_eff + 1e-4)) / stats.norm.pdf(1.96)
    assert_allclose((median - x) / np.hypot(x, 1), 0, atol=noise)
    for fill, level in zip(ax.collections, (0.95, 0.68), strict=True):
        at, ends = fill.get_paths()[0].vertices.T
        assert_allclose(
            abs(ends - at) / np.hypot(at, 1), stats.norm.isf(0.5 - level / 2), atol=noise
        )
    assert ax.get_legend() is None


def test_bands_share_axes_own_up_to_a_flag_and_keep_labels_as_text():
    post = from_draws({"a": Z, "b": OTHER_Z}, reliable=False)
    ax = defer.plot.band(post, X, line, n=50, label=r"_bad $x_$ at $5")
    defer.plot.band(post, X, line, n=50, levels=0.5, ax=ax, label=r"$\Lambda$CDM")
    ax.figure.savefig(io.BytesIO(), format="raw")
    assert [text.get_text().strip() for text in ax.get_legend().texts] == [
        r"_bad \$x_\$ at \$5 (unreliable)",
        r"$\Lambda$CDM (unreliable)",
    ]
    assert (len(ax.collections), len({each.get_color() for each in ax.lines})) == (3, 2)


def test_a_band_has_a_gap_where_the_model_is_undefined():
    with pytest.warns(UserWarning, match="not always finite at 1 of x"):
        ax = defer.plot.band(from_draws({"a": Z}), X, lambda p, x: np.where(x, p, np.inf), n=50)
    assert np.isnan(ax.lines[0].get_ydata()).tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"post": steps(0)}, TypeError, "expected a Posterior"),
        ({"x": [[1, 2]]}, ValueError, "x must be two or more finite numbers"),
        ({"model": X}, TypeError, "model must be a function"),
        ({"model": lambda p, x: p}, ValueError, "a value for each x"),
        ({"model": lambda p, x: p["a"]}, IndexError, "by_name=True"),
        ({"model": lambda p, x: x * np.nan}, ValueError, "nothing to draw"),
        ({"levels": [68]}, ValueError, "a level must lie above 0 and below 1"),
    ],
)
def test_a_refused_band_opens_no_figure(given, error, message):
    post = from_draws({"a": Z, "b": OTHER_Z})
    with pytest.raises(error, match=message):
        defer.plot.band(**{"post": post, "x": X, "model": line, "n": 20} | given)
    assert not plt.get_fignums()


def test_nested_models_are_overlaid_by_name():
    models = {
        "small": from_draws({"a": Z, "b": OTHER_Z + 10}),
        "fixed": from_draws({"w": 0 * Z - 9, "a": Z + 1, "b": OTHER_Z + 11}),
        "large": from_draws({"b": Z + 12, "w": np.roll(Z, 1) - 1, "a": OTHER_Z + 2}),
    }
    a, pair, b, a_and_w, _, w = defer.plot.corner(models).axes
    for panel, means in (a, [0, 1, 2]), (b, [10, 11, 12]), (w, [-1]):
        for curve, mean in zip(panel.lines, means, strict=False):
            assert_allclose(curve.get_ydata(), stats.norm.pdf(curve.get_xdata(), mean), atol=0.03)
    assert (len(pair.collections), len(a_and_w.collections)) == (12, 4)
    assert [each.get_color() for each in w.lines] == ["C2", "C1"]
    assert w.lines[1].get_xdata()[0] == a_and_w.lines[0].get_ydata()[0] == -9 > w.get_xlim()[0]

    cells = steps(0, 0, 0, names=("w",))
    first, pair, _ = defer.plot.corner(models | {"cells": cells}, dims=["w", "b"]).axes
    assert (pair.get_xlabel(), pair.get_ylabel()) == ("w", "b")
    assert_allclose(first.lines[1].get_ydata(), 1)


def test_the_outer_contour_of_a_normal_is_round():
    """A kernel that is chosen for the peak leaves twice this wobble."""
    wobbles = []
    for seed in range(4):
        x, y = np.random.default_rng(seed).normal(size=(2, 12_000))
        pair = defer.plot.corner(from_draws({"x": x, "y": y})).axes[1]
        outer = next(each for each in pair.collections if not each.filled)
        radii = np.linalg.norm(outer.get_paths()[0].vertices, axis=1)
        assert radii.mean() == pytest.approx(stats.chi(2).ppf(0.95), abs=0.07)
        wobbles.append(radii.std())
    assert np.mean(wobbles) < 0.028


def test_the_spike_of_an_average_leaves_the_rest_smooth():
    x = np.random.default_rng(0).normal(size=4000)
    models = {"free": from_draws({"w": x}), "fixed": from_draws({"w": 0 * x[:500] - 3.2})}
    at, density = defer.plot.corner(defer.average(models)).axes[0].lines[0].get_data()
    assert np.trapezoid(density[at < -2.7], at[at < -2.7]) == pytest.approx(0.5, abs=0.02)
    # Four standard errors of the peak's height, under a kernel of a fifth of an sd.
    assert_allclose(2 * density[at > -2.7], stats.norm.pdf(at[at > -2.7]), atol=0.048)
    assert (np.diff(density[(at > 0.5) & (at < 2)]) < 0).all()


def test_only_an_inline_backend_lets_go_of_a_figure_that_was_shown(monkeypatch):
    figure = defer.plot.corner(from_draws({"a": Z}))
    assert (figure._repr_mimebundle_(include=None), plt.get_fignums()) == ({}, [figure.number])
    monkeypatch.setattr(plt, "get_backend", lambda: "module://matplotlib_inline.backend_inline")
    figure._repr_mimebundle_()
    assert not plt.get_fignums()


IN_IPYTHON = """
from IPython.core.interactiveshell import InteractiveShell
shell, shown = InteractiveShell.instance(), []
shell.enable_gui = lambda gui: None
shell.display_formatter.active_types = ["text/plain", "image/png"]
shell.displayhook.write_format_data = lambda data, metadata: shown.append(data)
shell.display_pub.publish = lambda data, **_: shown.append(data)
shell.run_cell("%matplotlib inline")
shell.run_cell("import defer; cells = defer.approximate(lambda x: -x[0], [(0, 1)], max_evals=99)")
for cell in "defer.plot.corner(cells)", "figure = defer.plot.corner(cells)":
    shown.clear()
    shell.run_cell(cell).raise_error()
    assert sum("image/png" in data for data in shown) == 1, cell
"""


def test_a_notebook_shows_a_corner_plot_once(tmp_path):
    pytest.importorskip("IPython")
    environment = os.environ | {"IPYTHONDIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", IN_IPYTHON], check=True, env=environment, timeout=300)
