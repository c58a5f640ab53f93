"""The figures, checked through what they draw."""

import io
import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import defer
from partitions import LEAF, from_nodes, steps
from posteriors import from_draws

pytest.importorskip("matplotlib").use("agg")
plt = pytest.importorskip("matplotlib.pyplot")

NORMAL = stats.multivariate_normal([0.4, -0.7], [[1, 0.9], [0.9, 1.5]])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def approx():
    bounds = {"a": (-6, 6), "b": (-8, 7)}
    return defer.approximate(NORMAL.logpdf, bounds, max_evals=20_000, vectorized=True, rng=0)


@pytest.fixture(scope="module")
def posterior():
    prior = {"a": (-6, 6), "fixed": 2.0, "b": (-8, 7)}
    return defer.infer(
        lambda x: NORMAL.logpdf(x[:, ::2]), prior, max_evals=20_000, vectorized=True, rng=0
    )


def rendered(figure):
    figure.savefig(io.BytesIO(), format="raw", dpi=30)
    return figure


def assert_draws_the_normal(figure, tolerance):
    first, pair, _ = figure.axes
    x, density = first.lines[0].get_data()
    np.testing.assert_allclose(density, stats.norm(0.4).pdf(x), atol=tolerance)
    contours = [each for each in pair.collections if not each.filled]
    for contour, mass in zip(contours, (0.95, 0.68), strict=True):
        log_height = NORMAL.logpdf(contour.get_paths()[0].vertices) - NORMAL.logpdf(NORMAL.mean)
        assert np.median(-np.expm1(log_height)) == pytest.approx(mass, abs=tolerance)


def test_import_does_not_load_matplotlib():
    code = "import sys, defer; defer.plot.corner; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_corner_draws_the_marginals(approx):
    with np.errstate(all="raise"):
        figure = defer.plot.corner(approx)
    assert_draws_the_normal(figure, 0.02)
    assert figure.axes[2].get_title() == "$-0.7^{+1.2}_{-1.2}$"
    assert [figure.axes[1].get_xlabel(), figure.axes[1].get_ylabel()] == ["a", "b"]
    assert len(pickle.loads(pickle.dumps(rendered(figure))).axes) == 3


def test_corner_draws_a_posterior_without_its_fixed_parameter(posterior):
    with np.errstate(all="raise"):
        figure = defer.plot.corner(posterior)
    assert_draws_the_normal(figure, 0.02)
    assert [figure.axes[1].get_xlabel(), figure.axes[1].get_ylabel()] == ["a", "b"]
    assert not figure.legends
    with pytest.raises(ValueError, match="'fixed' is fixed"):
        defer.plot.corner(posterior, dims=["a", "fixed"])


def test_smoothing_keeps_narrow_peaks_and_the_edge_of_a_prior():
    def log_likelihood(x):
        return np.logaddexp(-0.5 * ((x[:, 0] - 3) / 0.2) ** 2, -0.5 * ((x[:, 0] + 3) / 0.4) ** 2)

    result = defer.infer(log_likelihood, [(-3, 6)], max_evals=20_000, vectorized=True, rng=0)
    x, density = defer.plot.corner(result).axes[0].lines[0].get_data()
    height = 1 / (0.4 * math.sqrt(2 * math.pi))
    assert [density[0], density[x > 0].max()] == pytest.approx([height, height], rel=0.06)


def test_plots_own_up_to_an_unreliable_posterior():
    with pytest.warns(defer.ReliabilityWarning):
        poor = defer.infer(NORMAL.logpdf, [(-60, 70)] * 2, max_evals=60, vectorized=True, rng=0)
        empty = defer.infer(lambda x: -math.inf, [(0, 1)], max_evals=60)
    assert "unreliable" in rendered(defer.plot.corner(poor)).legends[0].texts[0].get_text()
    assert "unreliable" in defer.plot.convergence(poor).get_legend().texts[0].get_text()
    for draw in (defer.plot.corner, defer.plot.convergence):
        with pytest.raises(ValueError, match=r"[Nn]o mass"):
            draw(empty)


def test_convergence_shows_the_error_of_a_posterior():
    history = np.array([[20, -7, np.nan], [100, -5.1, 0.05], [200, -5, 0.002]])
    posterior = from_draws({"x": np.linspace(0, 1, 100)}, history=history)
    ax = rendered(defer.plot.convergence(posterior).figure).axes[0]
    for panel, middle in ((ax, posterior.log_z), (ax.child_axes[0], 0)):
        band = panel.collections[0].get_paths()[-1].vertices
        at_end = band[band[:, 0] == posterior.n_evals, 1] - middle
        assert [-at_end.min(), at_end.max()] == pytest.approx([posterior.log_z_err] * 2)


def test_corner_prunes_a_large_marginal_unseen(approx, monkeypatch):
    monkeypatch.setattr("defer.plot._marginals.MANY_CELLS", 100)
    assert_draws_the_normal(defer.plot.corner(approx), 0.02)


@pytest.mark.parametrize("truths", [[None, 20], [math.nan, 20], {"b": 20}])
def test_truths_are_marked_and_in_view(approx, truths):
    first, pair, second = defer.plot.corner(approx, truths).axes
    assert len(first.lines) == 1
    assert [line.get_ydata()[0] for line in pair.lines] == [20]
    assert second.lines[1].get_xdata()[0] == 20 < second.get_xlim()[1]


def test_corner_options(approx):
    figure = defer.plot.corner(
        {"whole": approx, "part": approx.restrict({"a": (2, 3)})},
        dims=["b", "a"],
        labels=[r"$\beta$", "A"],
        bounds={"a": (-1, 1)},
    )
    pair = rendered(figure).axes[1]
    assert (pair.get_xlabel(), pair.get_ylim()) == (r"$\beta$", (-1, 1))
    assert [text.get_text() for text in figure.legends[0].texts] == ["whole", "part"]


def test_a_plateau_fills_its_panel_without_contours():
    pair = rendered(defer.plot.corner(from_nodes([(0, 1), (2, 5)], [(LEAF, 0)]))).axes[1]
    assert [each.filled for each in pair.collections] == [True, True]
    assert (pair.get_xlim(), pair.get_ylim()) == ((0, 1), (2, 5))


def test_one_dimension_and_names_that_are_not_math():
    line = steps(0, 1, -math.inf, names=(r"$\nonsense{$",))
    (panel,) = rendered(defer.plot.corner(line, 0.5)).axes
    assert panel.get_xlabel() == r"$\nonsense{$"
    ax = defer.plot.cells(line)
    heights = 3 * np.array([1, math.e, 0]) / (1 + math.e)
    np.testing.assert_allclose(rendered(ax.figure).axes[0].lines[0].get_ydata()[::2], heights)


def test_awkward_scales_get_short_ticks():
    bounds = [(1126259642.3, 1126259642.5), (0, 4e-22)]
    ax = defer.plot.cells(from_nodes(bounds, [(1, 1e-22), (LEAF, 1e9), (LEAF, 1e9 + 1)]))
    rendered(ax.figure)
    assert ax.get_xlabel() == "x0 \N{MINUS SIGN} 1126259642.4"
    assert ax.get_ylabel() == "x1 / 1e-22"
    assert {"0.00", "0.05"} <= {text.get_text() for text in ax.get_xticklabels()}
    assert {"0", "4"} <= {text.get_text() for text in ax.get_yticklabels()}


def test_cells_draws_each_cell(approx, monkeypatch):
    small, ax = approx.prune(0.01), plt.subplots()[1]
    assert defer.plot.cells(small, ax=ax, colorbar=False) is ax
    (rectangles,) = ax.collections
    corners = np.array([path.vertices for path in rectangles.get_paths()])
    np.testing.assert_array_equal(corners.min(axis=1), small.cells().lower)
    np.testing.assert_array_equal(corners.max(axis=1), small.cells().upper)
    np.testing.assert_allclose(rectangles.get_array(), small.cells().log_density - small.log_z)
    monkeypatch.setattr("defer.plot._cells.MAX_CELLS_DRAWN", 500)
    assert 100 < len(defer.plot.cells(approx).collections[0].get_paths()) <= 500


@pytest.mark.parametrize("n_dim", [1, 2])
def test_cells_shows_where_a_run_without_mass_has_looked(n_dim):
    empty = from_nodes([(0, 1)] * n_dim, [(0, 0.5), (LEAF, -math.inf), (LEAF, -math.inf)])
    ax = rendered(defer.plot.cells(empty).figure).axes[0]
    assert len(ax.collections[-1].get_paths()) == n_dim


def test_convergence(approx):
    ax = defer.plot.convergence(approx)
    evals, log_z = rendered(ax.figure).axes[0].lines[0].get_data()
    assert (evals[0], evals[-1], log_z[-1]) == (1, 20_000, approx.log_z)
    assert -0.3 < ax.get_ylim()[0] < approx.log_z < ax.get_ylim()[1] < 0.3
    defer.plot.convergence(defer.approximate(lambda x: 5.0, (0, 1), max_evals=1), ax=ax)
    assert ax.get_ylim()[0] < approx.log_z < 5 < ax.get_ylim()[1]


@pytest.mark.parametrize(
    ("draw", "error", "message"),
    [
        (lambda a: defer.plot.corner(a.sample(5)), TypeError, "but got ndarray"),
        (lambda a: defer.plot.corner({}), ValueError, "one or more results"),
        (lambda a: defer.plot.corner({"p": a, "q": steps(0)}), ValueError, "the same axes"),
        (lambda a: defer.plot.corner(a, [1, 2, 3]), ValueError, "each of the 2 axes"),
        (lambda a: defer.plot.corner(a, {"c": 1}), ValueError, "unknown axis 'c'"),
        (lambda a: defer.plot.corner(a, labels="xy"), ValueError, "list of 2 strings"),
        (lambda a: defer.plot.corner(a, bounds={0: (1, 1)}), ValueError, "nothing to draw"),
        (lambda a: defer.plot.corner(steps(-math.inf)), ValueError, "no mass was found"),
        (lambda a: defer.plot.cells(from_nodes([(0, 1)] * 3, [(LEAF, 0)])), ValueError, "marginal"),
        (lambda a: defer.plot.cells(a, ax=1), TypeError, "ax must be"),
        (lambda a: defer.plot.convergence(a.marginal(0)), ValueError, "no history"),
    ],
)
def test_a_refused_plot_opens_no_figure(approx, draw, error, message):
    with pytest.raises(error, match=message):
        draw(approx)
    assert not plt.get_fignums()
