"""The corner plot: every one-axis and two-axis marginal."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._basics.axes import as_axes, as_axis, as_sub_box, display_names
from .._basics.box import Names, axis_label
from .._basics.checks import as_floats
from .._basics.tables import format_to_scale
from .._basics.typing import Axes, BoundsLike, Floats
from .._inference.results.posterior import Posterior
from .._partition.approximation import Approximation
from ._canvas import Units, matplotlib, set_label, set_ticks
from ._marginals import (
    N_BINS,
    ExactMarginals,
    SmoothedDraws,
    level_enclosing,
    marginals_of,
    nodes_of,
)

if TYPE_CHECKING:
    import matplotlib.axes as mpl_axes
    from matplotlib.figure import Figure

Panels = dict[tuple[int, int], "mpl_axes.Axes"]  # by row and column

REGIONS = (0.95, 0.68)  # the mass inside each contour
INTERVAL = (0.16, 0.5, 0.84)
VIEW_LEVELS = (0.001, 0.999)
VIEW_MARGIN = 0.08
PANEL_INCHES = 1.7
TICK_INSET = 0.05  # keeps the tick labels of neighbouring panels apart
TRUTH_STYLE: dict[str, Any] = {"color": "0.15", "linewidth": 0.8}


def corner(
    result: Approximation | Posterior | Mapping[str, Approximation | Posterior],
    truths: ArrayLike | Sequence[float | None] | Mapping[Any, float] | None = None,
    *,
    dims: Axes | None = None,
    labels: Sequence[str] | None = None,
    bounds: "BoundsLike | Mapping[Any, ArrayLike] | None" = None,
) -> "Figure":
    """Draw each axis's marginal, and each pair's regions of 68% and 95% of the mass.

    An `Approximation` is drawn from its exact marginals, and a `Posterior` from a smoothed
    histogram of its weighted draws. Titles give the median and the central 68% interval.

    Args:
        result: One result, or a mapping from legend text to results with the same axes.
        truths: Values to mark: one for each axis of the result (None or NaN for no mark), or a
            mapping from some axes to values.
        dims: The axes to draw, in order. By default all but the fixed parameters.
        labels: One for each axis drawn, in place of its name. These may hold `$math$`.
        bounds: The limits of the view, for every axis of the result or as a mapping for some.
    """
    pyplot = matplotlib("pyplot")
    results = dict(result) if isinstance(result, Mapping) else {"": result}
    with np.errstate(all="ignore"):
        sources = [marginals_of(each) for each in results.values()]
        names, n_dim = common_axes(list(results.values()))
        marks = as_truths(truths, names, n_dim)
        views = np.array(
            [view_of(*pair) for pair in zip(results.values(), sources, strict=True)]
        )  # by result, axis and end
        axes = axes_to_draw(dims, names, (views[..., 0] < views[..., 1]).all(axis=0))
        limits = limits_of(views, marks, bounds, names, axes)
        if labels is not None and (isinstance(labels, str) or len(labels) != len(axes)):
            raise ValueError(f"labels must be a list of {len(axes)} strings, but got {labels!r}")

        side = max(PANEL_INCHES * len(axes) + 0.7, 3.4)
        figure: Figure = pyplot.figure(figsize=(side, side))
        panels = lay_out(figure, limits[axes])
        for index, (source, view) in enumerate(zip(sources, views, strict=True)):
            seen = np.clip(source.support, limits[:, :1], limits[:, 1:])
            if len(sources) > 1:
                seen = np.clip(widened(view, 0.25), seen[:, :1], seen[:, 1:])
            draw_result(panels, source, axes, seen, f"C{index}")
        for (row, column), panel in panels.items():
            mark_truths(panel, marks[axes[column]], marks[axes[row]] if row > column else math.nan)
        texts = [display_names(names, n_dim)[axis] for axis in axes] if labels is None else labels
        label_panels(panels, texts, limits[axes], is_plain=labels is None)
        if not isinstance(result, Mapping):
            add_titles(panels, result.quantile(INTERVAL).T[axes], limits[axes])
        add_legend(figure, results)
    return figure


def common_axes(results: list[Approximation | Posterior]) -> tuple[Names, int]:
    sizes, names = {each.n_dim for each in results}, {each.names for each in results} - {None}
    if len(sizes) != 1 or len(names) > 1:
        found = [each.names or each.n_dim for each in results]
        raise ValueError(f"expected one or more results with the same axes, but got {found}")
    return names.pop() if names else None, sizes.pop()


def as_truths(truths: object, names: Names, n_dim: int) -> Floats:
    """One value an axis, NaN where there is none."""
    values: list[object] = [None] * n_dim
    if isinstance(truths, Mapping):
        for dim, value in truths.items():
            values[as_axis(dim, names, n_dim)] = value
    elif truths is not None:
        values = np.atleast_1d(np.asarray(truths, dtype=object)).tolist()
    marks = as_floats("truths", [math.nan if value is None else value for value in values])
    if marks.shape != (n_dim,) or np.isinf(marks).any():
        raise ValueError(
            f"truths must hold a finite number or None for each of the {n_dim} axes, "
            f"but got {truths!r:.200}"
        )
    return marks


def widened(view: Floats, margin: float) -> Floats:
    return np.asarray(view + np.diff(view) * [-margin, margin])


def view_of(result: Approximation | Posterior, source: ExactMarginals | SmoothedDraws) -> Floats:
    view = widened(result.quantile(VIEW_LEVELS).T, VIEW_MARGIN)
    view = np.clip(view, source.support[:, :1], source.support[:, 1:])
    return np.where(np.diff(view) > 0, view, source.support)


def axes_to_draw(dims: Axes | None, names: Names, is_free: Any) -> list[int]:
    if dims is None:
        if not is_free.any():
            raise ValueError("there is nothing to draw: no parameter varies")
        return [axis for axis, free in enumerate(is_free) if free]
    axes = as_axes(dims, names, len(is_free))
    for axis in axes:
        if not is_free[axis]:
            raise ValueError(f"{axis_label(names, axis)} is fixed, so it cannot be drawn")
    return axes


def limits_of(
    views: Floats, marks: Floats, bounds: object, names: Names, axes: list[int]
) -> Floats:
    """Each axis's limits `(D, 2)`: the user's, or else around all the results and the truth."""
    limits = np.column_stack([views[..., 0].min(axis=0), views[..., 1].max(axis=0)])
    room = np.diff(limits)[:, 0] * VIEW_MARGIN
    limits[:, 0] = np.where(marks < limits[:, 0], marks - room, limits[:, 0])
    limits[:, 1] = np.where(marks > limits[:, 1], marks + room, limits[:, 1])
    if bounds is not None:
        asked = as_sub_box(bounds, names, len(limits))
        limits = np.where(np.isfinite(asked), asked, limits)
    for axis in axes:
        if not limits[axis, 0] < limits[axis, 1]:
            raise ValueError(f"bounds leave nothing to draw on {axis_label(names, axis)}")
    return limits


def lay_out(figure: "Figure", limits: Floats) -> Panels:
    n, side = len(limits), figure.get_figwidth()
    near, far = 0.7 / side, 1 - 0.35 / side
    grid = figure.add_gridspec(
        n, n, left=near, bottom=near, right=far, top=far, wspace=0.06, hspace=0.06
    )
    panels = {}
    for row in range(n):
        for column in range(row + 1):
            panels[row, column] = panel = figure.add_subplot(grid[row, column])
            panel.set_xlim(*limits[column])
            set_ticks(panel.xaxis, limits[column, 0], limits[column, 1], 4, inset=TICK_INSET)
            if row > column:
                panel.set_ylim(*limits[row])
                set_ticks(panel.yaxis, limits[row, 0], limits[row, 1], 5, inset=TICK_INSET)
            else:
                panel.set_yticks([])
            panel.tick_params(
                direction="in", labelsize="small", labelbottom=row == n - 1, labelleft=column == 0
            )
    return panels


def draw_result(
    panels: Panels,
    source: ExactMarginals | SmoothedDraws,
    axes: list[int],
    seen: Floats,
    color: str,
) -> None:
    for (row, column), panel in panels.items():
        pair = [axes[column], axes[row]]
        if (np.diff(seen[pair]) <= 0).any():
            continue
        if row == column:
            x, density = source.outline(axes[row], seen[axes[row]])
            panel.fill_between(x, density, color=color, alpha=0.2, linewidth=0)
            panel.plot(x, density, color=color, linewidth=1.2, snap=False)
            panel.set_ylim(0, 1.08 * panel.dataLim.y1 or 1)
        else:
            edges = [np.linspace(low, high, N_BINS + 1) for low, high in seen[pair]]
            draw_regions(panel, edges, *source.binned(pair, edges), color)


def draw_regions(
    panel: "mpl_axes.Axes", edges: list[Floats], heights: Floats, masses: Floats, color: str
) -> None:
    if not masses.any():
        return
    x, y, z = nodes_of(edges[0]), nodes_of(edges[1]), np.pad(heights, 1, mode="edge").T
    for region, alpha in zip(REGIONS, (0.2, 0.4), strict=True):
        # Just under the level, so that rounding draws no pattern on a plateau.
        level = level_enclosing(heights, masses, region) * (1 - 1e-3)
        panel.contourf(x, y, z, [level, 2 * heights.max()], colors=[color], alpha=alpha)
        if level > heights.min():
            panel.contour(x, y, z, [level], colors=[color], linewidths=0.9)


def mark_truths(panel: "mpl_axes.Axes", x: float, y: float) -> None:
    if not math.isnan(x):
        panel.axvline(x, **TRUTH_STYLE)
    if not math.isnan(y):
        panel.axhline(y, **TRUTH_STYLE)


def label_panels(panels: Panels, texts: Sequence[str], limits: Floats, *, is_plain: bool) -> None:
    for index, (text, (low, high)) in enumerate(zip(texts, limits.tolist(), strict=True)):
        set_label(panels[len(texts) - 1, index].xaxis, text, low, high, is_plain=is_plain)
        if index > 0:
            set_label(panels[index, 0].yaxis, text, low, high, is_plain=is_plain)
            panels[index, 0].yaxis.set_label_coords(-0.3, 0.5)


def add_titles(panels: Panels, intervals: Floats, limits: Floats) -> None:
    for index, (low, high) in enumerate(limits.tolist()):
        start, median, end = map(Units.for_view(low, high).shown, intervals[index].tolist())
        middle, above, below = (
            format_to_scale(value, (end - start) / 2, digits=2)
            for value in (median, end - median, median - start)
        )
        panels[index, index].set_title(f"${middle}^{{+{above}}}_{{-{below}}}$", fontsize="medium")


def add_legend(figure: "Figure", results: dict[str, Approximation | Posterior]) -> None:
    """It names the results, and owns up to any that is unreliable."""
    handles, texts = [], []
    for index, (name, result) in enumerate(results.items()):
        is_reliable = isinstance(result, Approximation) or result.reliable
        if text := (str(name) if is_reliable else f"{name} (unreliable)".lstrip()):
            handles.append(matplotlib("patches").Patch(color=f"C{index}", alpha=0.6))
            texts.append(text)
    if texts:
        margin = 1 - 0.35 / figure.get_figwidth()
        figure.legend(handles, texts, frameon=False, bbox_to_anchor=(margin, margin))
