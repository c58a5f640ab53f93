"""A picture of the partition itself."""

from typing import TYPE_CHECKING

import numpy as np

from .._basics.axes import display_names
from .._basics.typing import Floats
from .._partition.approximation import Approximation
from ._canvas import axes_or_new, matplotlib, set_label, set_ticks
from ._marginals import ExactMarginals, level_enclosing
from ._scales import Bins

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_CELLS_DRAWN = 100_000
MAX_VECTOR_CELLS = 5_000  # more would bloat a PDF, so they become one image in it
UNCOLOURED_MASS = 1e-4  # in the thinnest cells, which all get the lightest colour
MAX_LINE_WIDTH = 0.4
RUG_DEPTH = 0.04  # as a share of the highest density


def cells(approx: Approximation, *, ax: "Axes | None" = None, colorbar: bool = True) -> "Axes":
    """Draw the partition of a 1-D or 2-D approximation, and its normalised density.

    Beyond 100,000 cells, the lightest are merged first.

    Args:
        approx: For more dimensions, pass a `marginal` or a `conditional`.
        ax: Where to draw. By default, in a new figure.
        colorbar: Whether a 2-D picture gets a scale of its log density.
    """
    if not isinstance(approx, Approximation):
        raise TypeError(
            f"expected an Approximation, but got {type(approx).__name__}; "
            "a Posterior's partition is its `approximation`"
        )
    if approx.n_dim > 2:
        raise ValueError(
            f"cells draws 1 or 2 dimensions, but got {approx.n_dim}; "
            "take a marginal or a conditional first"
        )
    min_probability = 1 / MAX_CELLS_DRAWN
    while approx.n_cells > MAX_CELLS_DRAWN and approx.log_z > -np.inf and min_probability < 1:
        approx, min_probability = approx.prune(min_probability), 2 * min_probability

    ax = axes_or_new(ax, (5.0, 3.2 if approx.n_dim == 1 else 4.0))
    with np.errstate(all="ignore"):
        if approx.n_dim == 1:
            draw_intervals(ax, approx)
        else:
            draw_rectangles(ax, approx, colorbar)
    names = display_names(approx.names, approx.n_dim)
    for index, (low, high) in enumerate(approx.bounds.tolist()):
        axis, name = (ax.xaxis, ax.yaxis)[index], names[index]
        ax.set(**{("xlim", "ylim")[index]: (low, high)})
        set_ticks(axis, low, high, 6)
        set_label(axis, name, low, high)
    return ax


def draw_intervals(ax: "Axes", approx: Approximation) -> None:
    x, density = ExactMarginals(approx, {0: 0}).outline(0, Bins(approx.bounds[0]))
    density = np.nan_to_num(density)  # with no mass there is nothing to normalise
    ax.fill_between(x, density, color="C0", alpha=0.2, linewidth=0)
    ax.plot(x, density, color="C0", linewidth=1.2, snap=False)
    # The faces also show as a rug, where the density is too low for them.
    faces, shares = x[1:-1:2], np.diff(x)[::2] / (x[-1] - x[0])
    height = density.max() or 1
    ax.vlines(
        faces,
        -RUG_DEPTH * height,
        np.minimum(density[1:-1:2], density[2::2]),
        color="C0",
        linewidths=line_widths(np.minimum(shares[:-1], shares[1:])),
        rasterized=approx.n_cells > MAX_VECTOR_CELLS,
    )
    ax.set_ylim(-RUG_DEPTH * height, 1.05 * height)
    ax.set_ylabel("density")


def draw_rectangles(ax: "Axes", approx: Approximation, colorbar: bool) -> None:
    lower, upper, log_density, log_mass = approx.cells()
    is_upper = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], dtype=bool)
    log_pdf = np.ma.masked_invalid(log_density - approx.log_z)
    # Short of the darkest, on which the faces would not show.
    blues = matplotlib("pyplot").get_cmap("Blues")(np.linspace(0, 0.75, 256))
    rectangles = matplotlib("collections").PolyCollection(
        np.where(is_upper, upper[:, None], lower[:, None]),
        array=log_pdf,
        cmap=matplotlib("colors").ListedColormap(blues).with_extremes(bad="0.88"),
        edgecolors="0.1",
        linewidths=line_widths(((upper - lower) / np.diff(approx.bounds).T).min(axis=1)),
        rasterized=approx.n_cells > MAX_VECTOR_CELLS,
        snap=False,
    )
    ax.add_collection(rectangles, autolim=False)
    if approx.log_z == -np.inf:
        return
    probability = np.exp(log_mass - approx.log_z)
    lightest = level_enclosing(log_density - approx.log_z, probability, 1 - UNCOLOURED_MASS)
    rectangles.set_clim(min(lightest, log_pdf.max() - 1), log_pdf.max())
    if colorbar:
        ax.figure.colorbar(rectangles, ax=ax, label="log density", extend="min")


def line_widths(shares: Floats) -> Floats:
    """Thinner lines around smaller cells, which would otherwise drown in ink."""
    return np.minimum(MAX_LINE_WIDTH, 25 * shares)
