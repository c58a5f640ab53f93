"""What goes inside the panels of a corner plot."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from .._basics.typing import Floats
from ._layers import Layer, Scale
from ._marginals import level_enclosing
from ._scales import Bins, hull, widened
from ._smoothing import REGIONS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TRUTH_STYLE: dict[str, Any] = {"color": "0.15", "linewidth": 0.8}
FIXED_STYLE: dict[str, Any] = {"linestyle": "--", "linewidth": 1.2}
SPECK = 0.02  # regions below this share of a panel's side get a ring


def draw_densities(panel: "Axes", layers: list[Layer], axis: int, scale: Scale) -> None:
    if layers[0].is_mode:
        draw_stack(panel, layers, axis, scale)
    else:
        for layer in scale.views:
            if (bins := bins_of(layer, axis, scale)) is not None:
                x, density = layer.marginals.outline(axis, bins)
                panel.fill_between(x, density, color=layer.color, alpha=0.2, linewidth=0)
                panel.plot(x, density, color=layer.color, linewidth=1.2, snap=False)
        for layer in layers:
            if axis in layer.fixed:
                panel.axvline(layer.fixed[axis], color=layer.color, **FIXED_STYLE)
    panel.set_ylim(0, 1.08 * max(panel.dataLim.y1, 0) or 1)


def draw_stack(panel: "Axes", modes: list[Layer], axis: int, scale: Scale) -> None:
    """One on another, so that the top line is the density of the whole."""
    view = hull(mode.marginals.extent(axis) for mode in modes).clip(*scale.limits)
    bins = modes[0].marginals.bins(axis, view, scale.is_log)
    if bins.atoms is None and not view[0] < view[1]:
        return
    nodes, densities = zip(*(mode.marginals.outline(axis, bins) for mode in modes), strict=True)
    heights = [mode.share * density for mode, density in zip(modes, densities, strict=True)]
    colors = [mode.color for mode in modes]
    panel.stackplot(nodes[0], heights, colors=colors, alpha=0.6, linewidth=0)
    panel.plot(nodes[0], np.sum(heights, axis=0), color="0.2", linewidth=0.7, snap=False)


def draw_regions(panel: "Axes", layers: list[Layer], pair: list[int], scales: list[Scale]) -> None:
    # The heaviest mode goes on top.
    for layer in reversed(layers) if layers[0].is_mode else layers:
        for axis, line in zip(pair, (panel.axvline, panel.axhline), strict=True):
            if axis in layer.fixed:
                line(layer.fixed[axis], color=layer.color, **FIXED_STYLE)
        if not all(layer in scale.views for scale in scales):
            continue
        if all(is_speck(scale.views[layer], scale) for scale in scales):
            x, y = (scale.views[layer].mean() for scale in scales)
            panel.plot(x, y, "o", color=layer.color, fillstyle="none")
        across, up = (bins_of(layer, axis, s) for axis, s in zip(pair, scales, strict=True))
        if across is not None and up is not None:
            heights, masses = layer.marginals.binned(pair, [across, up])
            draw_contours(panel, across, up, heights, masses, layer.color)


def is_speck(view: Floats, scale: Scale) -> bool:
    whole = Bins(scale.limits, scale.is_log)
    return bool(np.ptp(whole.positions(view)) < SPECK * len(whole))


def bins_of(layer: Layer, axis: int, scale: Scale) -> Bins | None:
    """Over the part of the panel where the layer has values. None if there is none."""
    # One of several may be much narrower than the panel.
    view = widened(scale.views[layer], 0.25, scale.is_log) if len(scale.views) > 1 else scale.limits
    view = view.clip(*layer.marginals.extent(axis)).clip(*scale.limits)
    if view[0] == view[1] and scale.limits[0] < view[0] < scale.limits[1]:
        whole = Bins(scale.limits, scale.is_log)
        view = whole.at(whole.positions(view) + np.array([-0.5, 0.5]))
    bins = layer.marginals.bins(axis, view, scale.is_log)
    return bins if view[0] < view[1] or bins.atoms is not None else None


def draw_contours(
    panel: "Axes", across: Bins, up: Bins, heights: Floats, masses: Floats, color: str
) -> None:
    if not masses.any():
        return
    x, z = across.drawn(heights, 0)
    y, z = up.drawn(z, 1)
    for region, alpha in zip(REGIONS, (0.2, 0.4), strict=True):
        # Just under the level, so that rounding draws no pattern on a plateau.
        level = level_enclosing(heights, masses, region) * (1 - 1e-3)
        panel.contourf(x, y, z.T, [level, 2 * z.max()], colors=[color], alpha=alpha)
        if level > z.min():
            panel.contour(x, y, z.T, [level], colors=[color], linewidths=0.9)


def mark_truths(panel: "Axes", x: float, y: float) -> None:
    if not math.isnan(x):
        panel.axvline(x, **TRUTH_STYLE)
    if not math.isnan(y):
        panel.axhline(y, **TRUTH_STYLE)
