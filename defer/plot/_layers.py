"""What a corner plot draws, and over what range: each result, or each mode of one."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from .._basics.columns import Column, start_of_turn, wrapped
from .._basics.tables import format_share
from .._basics.typing import Floats
from .._density.density import Density
from .._inference.results.posterior import Posterior
from .._partition.approximation import Approximation
from ._marginals import ExactMarginals, Marginals, SmoothedDraws
from ._scales import (
    LEVELS,
    VIEW_MARGIN,
    around_bars,
    clear_of_peaks,
    hull,
    spans_decades,
    view_of,
    widened,
)

Result: TypeAlias = Approximation | Density | Posterior

MODE_COLORS = "C0", "C1", "C2", "C3", "C4", "C5", "C6", "C9"  # none is grey, as the others are
OTHERS_COLOR = "0.45"
SMALLEST_DRAWN = 1e-285
LEAST_SHARE = 1e-3  # lighter modes do not get a colour, or a place in the view


@dataclass(frozen=True, eq=False)
class Aligned:
    """A result among others, which may have other parameters."""

    result: Result
    own_axes: dict[int, int]  # by axis of the plot

    def column(self, axis: int) -> Column:
        assert not isinstance(self.result, Approximation)
        return self.result._columns[self.own_axes[axis]]

    def extent(self, axis: int) -> Floats:
        """NaN if it lacks this axis, or is never finite there."""
        if axis not in self.own_axes:
            return np.full(2, math.nan)
        if isinstance(self.result, Approximation):
            return np.asarray(self.result.bounds[self.own_axes[axis]])
        values = (column := self.column(axis)).finite(column.values)[0]
        return np.array([values.min(), values.max()] if len(values) else [math.nan] * 2)

    def varies(self, axis: int) -> bool:
        return bool(np.ptp(self.extent(axis)) > 0)


@dataclass(frozen=True, eq=False)
class Layer:
    marginals: Marginals
    color: str
    text: str  # for the legend; may be empty
    share: float = 1.0
    is_mode: bool = False
    fixed: Mapping[int, float] = field(default_factory=dict)  # where other layers vary


@dataclass(frozen=True, eq=False)
class Turn:
    """The one turn of a periodic axis that is drawn."""

    start: float
    length: float

    def holding(self, values: Floats) -> Floats:
        return wrapped(values, self.start, self.length)


@dataclass(frozen=True, eq=False)
class Scale:
    limits: Floats
    is_log: bool
    is_whole: bool  # its values are whole numbers, drawn as bars
    views: dict[Layer, Floats]  # of the layers that have values here, and mass enough


def turn_of(results: Sequence[Aligned], axis: int, asked: Floats) -> Turn | None:
    """The user's limits, if there are any, say which turn is meant."""
    results = [each for each in results if each.varies(axis)]
    columns = [each.column(axis) for each in results if not isinstance(each.result, Approximation)]
    if len(columns) < len(results) or (period := columns[0].period) is None:
        return None
    length, (low, high) = period[1] - period[0], asked.tolist()
    if math.isfinite(low) or math.isfinite(high):
        return Turn(low if math.isfinite(low) else high - length, length)
    values = np.concatenate([column.values for column in columns])
    weights = np.concatenate([column.weights for column in columns]) / len(columns)
    return Turn(start_of_turn(Column(values, weights, period)), length)


def marginals_of(aligned: Aligned, turns: Mapping[int, Turn | None]) -> Marginals:
    """On those axes of `turns` along which it varies."""
    axes = [axis for axis in turns if aligned.varies(axis)]
    if isinstance(aligned.result, Approximation):
        aligned.result._require_mass()
        return ExactMarginals(aligned.result, {axis: aligned.own_axes[axis] for axis in axes})
    columns = {axis: aligned.column(axis) for axis in axes}
    for axis, column in columns.items():
        if (turn := turns[axis]) is not None:
            columns[axis] = replace(column, values=turn.holding(column.values), period=None)
    return SmoothedDraws.of(columns)


def layers_of_results(
    results: Mapping[str, Aligned], turns: Mapping[int, Turn | None]
) -> list[Layer]:
    """The legend names them, and owns up to any that is unreliable."""
    layers = []
    for index, (name, aligned) in enumerate(results.items()):
        remarks, result = [], aligned.result
        if isinstance(result, Posterior):
            remarks += [f"{len(result._modes)} modes"] * (len(result._modes) > 1)
        remarks += ["unreliable"] * (not result.reliable)
        text = f"{name} ({', '.join(remarks)})".lstrip() if remarks else str(name)
        fixed = {}
        for axis, turn in turns.items():
            if (ends := aligned.extent(axis))[0] == ends[1]:
                fixed[axis] = float((ends if turn is None else turn.holding(ends))[0])
        layers.append(Layer(marginals_of(aligned, turns), f"C{index}", text, fixed=fixed))
    return layers


def layers_of_modes(posterior: Posterior, turns: Mapping[int, Turn | None]) -> list[Layer]:
    """The heaviest modes one by one, and then all others together."""
    whole = marginals_of(Aligned(posterior, {axis: axis for axis in turns}), turns)
    modes = posterior._modes
    assert isinstance(whole, SmoothedDraws)
    shares = [math.exp(mode.log_share) for mode in modes]
    n_colored = min(sum(share >= LEAST_SHARE for share in shares), len(MODE_COLORS))
    groups = [(slice(k, k + 1), MODE_COLORS[k], f"mode {k}") for k in range(n_colored)]
    if n_others := len(modes) - n_colored:
        name = f"{n_others:,} more" if n_others > 1 else f"mode {n_colored}"
        groups.append((slice(n_colored, None), OTHERS_COLOR, name))
    layers = []
    for span, color, name in groups:
        share = sum(shares[span])
        text = f"{name}: {format_share(share)}"
        layers.append(Layer(whole.within(modes[span]), color, text, share, is_mode=True))
    return layers


def scale_of(
    layers: Sequence[Layer], axis: int, mark: float, asked: Floats, is_log: bool | None
) -> Scale:
    """Limits that are the user's, or else around all that is drawn and the truth."""
    fixed = [each.fixed[axis] for each in layers if axis in each.fixed]
    marks = [each for each in (mark, *fixed) if not math.isnan(each)]
    layers = [each for each in layers if axis in each.marginals.axes]
    quantiles = {each: q for each in layers if (q := each.marginals.quantiles(axis))[0] < math.inf}
    quantiles = {each: q for each, q in quantiles.items() if each.share >= LEAST_SHARE} or quantiles
    all_atoms = [each.marginals.bins(axis, asked, False).atoms for each in quantiles]
    atoms = [each for each in all_atoms if each is not None]
    pooled = np.quantile(list(quantiles.values()), LEVELS)
    least = min(q[0] for q in quantiles.values())
    is_positive = not any(-math.inf < x <= 0 for x in (least, *marks, *asked))
    if is_log is None:
        is_log = is_positive and not atoms and spans_decades(pooled)
    if is_log and not is_positive:
        raise ValueError("a log axis needs positive values, truths and bounds")

    views = {each: view_of(q, each.marginals.extent(axis), is_log) for each, q in quantiles.items()}
    limits = hull(views.values())
    if limits[0] == limits[1] and is_log:
        limits = limits * [0.5, 2]
    elif limits[0] == limits[1]:
        limits = hull(each.marginals.extent(axis) for each in layers)
    if atoms and not is_log:
        limits = around_bars(limits, atoms)
    else:
        limits = clear_of_peaks(limits, quantiles.values(), is_log)
    if marks:
        low, high = min(marks), max(marks)
        roomy = widened(hull([limits, np.array([low, high])]), VIEW_MARGIN, is_log)
        limits = np.where([low < limits[0], high > limits[1]], roomy, limits)
    limits = np.where(np.isfinite(asked), asked, limits)
    if not limits[0] < limits[1]:
        raise ValueError("the bounds leave nothing to draw")
    if np.abs(limits).max() < SMALLEST_DRAWN:
        raise ValueError(
            f"Matplotlib cannot show values below {SMALLEST_DRAWN}; leave it out of dims"
        )
    is_whole = bool(atoms) and not any((each % 1).any() for each in atoms)
    return Scale(limits, is_log, is_whole, views)
