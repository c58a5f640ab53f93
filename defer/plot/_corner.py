"""The corner plot: every one-axis and two-axis marginal."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._basics.axes import as_axes, as_axis, as_sub_box, display_names
from .._basics.box import Names, axis_label
from .._basics.checks import as_flag, as_floats
from .._basics.typing import Axes, BoundsLike, Floats
from .._basics.warnings import warn
from .._inference.results.posterior import Posterior
from .._partition.approximation import Approximation
from ._canvas import matplotlib
from ._grid import Grid
from ._layers import (
    Aligned,
    Result,
    Scale,
    Turn,
    layers_of_modes,
    layers_of_results,
    scale_of,
    turn_of,
)
from ._panels import draw_densities, draw_regions, mark_truths
from ._text import interval_title

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INTERVAL = (0.16, 0.5, 0.84)
# With more axes than the first, and no `dims`, only as many as the second are drawn.
TOO_MANY_AXES, AXES_IF_TOO_MANY = 32, 12


def corner(
    result: Result | Mapping[str, Result],
    truths: ArrayLike | Sequence[float | None] | Mapping[Any, float] | None = None,
    *,
    dims: Axes | None = None,
    labels: Sequence[str] | None = None,
    bounds: "BoundsLike | Mapping[Any, ArrayLike] | None" = None,
    log: Axes | None = None,
    modes: bool = True,
) -> "Figure":
    """Draw each axis's marginal, and each pair's regions of 68% and 95% of the mass.

    An `Approximation` is drawn from its exact marginals, and a `Posterior` or a `Density` from a
    smoothed histogram of its draws. Titles give the median and the central 68% interval.

    Args:
        result: One result, or a mapping from legend text to results. Their axes are matched by
            name. One that fixes a parameter gets a dashed line at its value.
        truths: Values to mark: one for each axis of the result (None or NaN for no mark), or a
            mapping from some axes to values.
        dims: The axes to draw, in order. By default all that vary, or of over 32 the first 12.
        labels: One for each axis drawn, in place of its name. These may hold `$math$`.
        bounds: The limits of the view, for every axis of the result or as a mapping for some.
        log: The axes to give a log scale, or `[]` for none. By default those that span decades.
        modes: Whether each separate mode of a single `Posterior` gets its own colour and regions.
    """
    pyplot = matplotlib("pyplot")
    from ._figure import CornerFigure

    given = dict(result) if isinstance(result, Mapping) else {"": result}
    with np.errstate(all="ignore"):
        names, n_dim = all_axes(list(given.values()))
        results = {key: aligned(each, names) for key, each in given.items()}
        marks = as_truths(truths, names, n_dim)
        asked = as_sub_box({} if bounds is None else bounds, names, n_dim)
        logs = as_log_axes(log, names, n_dim)
        axes = axes_to_draw(list(results.values()), dims, names, n_dim)
        if labels is not None and (isinstance(labels, str) or len(labels) != len(axes)):
            raise ValueError(f"labels must be a list of {len(axes)} strings, but got {labels!r}")
        turns = {axis: turn_of(list(results.values()), axis, asked[axis]) for axis in axes}

        remarks: list[tuple[str | None, str]] = []
        if as_flag("modes", modes) and isinstance(result, Posterior) and len(result._modes) > 1:
            layers = layers_of_modes(result, turns)
            remarks += [(None, "(unreliable)")] * (not result.reliable)
        else:
            layers = layers_of_results(results, turns)
        scales = []
        for axis, turn in turns.items():
            if turn is not None:
                marks[axis] = turn.holding(marks[axis])
            is_log = (False if turn else None) if logs is None else axis in logs
            try:
                scales.append(scale_of(layers, axis, marks[axis], asked[axis], is_log))
            except ValueError as error:
                raise ValueError(f"cannot draw {axis_label(names, axis)}: {error}") from None

        # The grid makes its own room, whatever engine the user's style asks for.
        grid = Grid(pyplot.figure(layout="none", FigureClass=CornerFigure), scales)
        for (row, column), panel in grid.panels.items():
            if row == column:
                draw_densities(panel, layers, axes[row], scales[row])
            else:
                draw_regions(
                    panel, layers, [axes[column], axes[row]], [scales[column], scales[row]]
                )
            mark_truths(panel, marks[axes[column]], marks[axes[row]] if row > column else math.nan)
        texts = [display_names(names, n_dim)[axis] for axis in axes] if labels is None else labels
        grid.label([str(text) for text in texts], may_be_maths=labels is not None)
        if not isinstance(result, Mapping):
            for index, axis in enumerate(axes):
                grid.add_title(index, title_of(result, axis, turns[axis], scales[index]))
        if entries := [*((each.color, each.text) for each in layers if each.text), *remarks]:
            grid.add_legend(entries)
        grid.make_room()
    return grid.figure


def all_axes(results: list[Result]) -> tuple[Names, int]:
    """Those that any result has. Without names, they can only be matched by their order."""
    for each in results:
        if not isinstance(each, Result):
            raise TypeError(
                f"expected an Approximation, Density or Posterior, but got {type(each).__name__}"
            )
    names = tuple(dict.fromkeys(name for each in results for name in each.names or ()))
    n_dim = len(names) or max((each.n_dim for each in results), default=0)
    if not results or any(each.names is None and each.n_dim != n_dim for each in results):
        found = [each.names or each.n_dim for each in results]
        raise ValueError(
            f"expected one or more results, with names or with the same axes, but got {found}"
        )
    return names or None, n_dim


def aligned(result: Result, names: Names) -> Aligned:
    if names is None or result.names is None:
        return Aligned(result, {axis: axis for axis in range(result.n_dim)})
    places = {name: axis for axis, name in enumerate(names)}
    return Aligned(result, {places[name]: own for own, name in enumerate(result.names)})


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


def as_log_axes(log: Axes | None, names: Names, n_dim: int) -> list[int] | None:
    if log is None:
        return None
    return [] if isinstance(log, list | tuple) and not log else as_axes(log, names, n_dim)


def axes_to_draw(results: list[Aligned], dims: Axes | None, names: Names, n_dim: int) -> list[int]:
    candidates = list(range(n_dim)) if dims is None else as_axes(dims, names, n_dim)
    axes = [axis for axis in candidates if any(each.varies(axis) for each in results)]
    if dims is not None and (fixed := [axis for axis in candidates if axis not in axes]):
        raise ValueError(
            f"{axis_label(names, fixed[0])} is fixed or never finite, so it cannot be drawn"
        )
    if not axes:
        raise ValueError("there is nothing to draw: no parameter varies")
    if dims is None and len(axes) > TOO_MANY_AXES:
        warn(
            f"the plot shows the first {AXES_IF_TOO_MANY} of {len(axes)} axes; choose with dims",
            UserWarning,
        )
        return axes[:AXES_IF_TOO_MANY]
    return axes


def title_of(result: Result, axis: int, turn: Turn | None, scale: Scale) -> str:
    if isinstance(result, Approximation):
        interval = result._distributions[axis].quantile(np.array(INTERVAL))
        return interval_title(*interval.tolist(), is_exact=False)
    column = result._columns[axis]
    column = replace(column, is_discrete=column.is_discrete or scale.is_whole)
    interval = column.quantile(INTERVAL)
    if turn is not None:
        interval += turn.holding(interval[1]) - interval[1]
    return interval_title(*interval.tolist(), is_exact=column.is_discrete)
