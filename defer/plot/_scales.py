"""How one axis of a corner plot is drawn: its view, its scale, and its bins."""

import math
import sys
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._basics.typing import Floats

N_BINS = 96
VIEW_MARGIN = 0.08
FRAME = 0.015  # the share of a view, at each end, in which a peak is hard to see
LEVELS = np.linspace(0.001, 0.999, 500)  # a view lies between two of these quantiles
ALWAYS_SEEN = 7  # of LEVELS, counted from either end: the view holds the central 97%
FAINT = 0.02  # a tail ends below this share of the density that three quarters of the mass exceed
LOG_GAIN = 2.5  # an exponential gains 1.3 from a log axis, and three even decades gain 4
BAR_WIDTH = 0.8  # as a share of the least gap between discrete values


def spans_decades(quantiles: Floats) -> bool:
    """Whether a log axis would spread a typical stretch of these positive values much wider."""
    central = quantiles[ALWAYS_SEEN:-ALWAYS_SEEN]
    logs = np.log(central)
    return bool(np.ptp(central) > LOG_GAIN * np.exp(logs.mean()) * np.ptp(logs) > 0)


def view_of(quantiles: Floats, extent: Floats, is_log: bool) -> Floats:
    """Out to where a tail grows too faint to see, or to the end of any lump beyond that."""
    gaps = np.diff(np.log(quantiles) if is_log else quantiles)
    is_seen = gaps * FAINT <= np.quantile(gaps, 0.75)
    is_seen[ALWAYS_SEEN:-ALWAYS_SEEN] = True
    seen = np.flatnonzero(is_seen)
    view = widened(quantiles[[seen[0], seen[-1] + 1]], VIEW_MARGIN, is_log).clip(*extent)
    if view[0] < view[1]:
        return view
    return np.maximum(extent, quantiles[0] / 10) if is_log else extent


def widened(view: Floats, margin: float, is_log: bool) -> Floats:
    if is_log:
        return np.exp(widened(np.log(view), margin, False)).clip(
            sys.float_info.min, sys.float_info.max
        )
    return np.asarray(view + (view[1] - view[0]) * np.array([-margin, margin]))


def hull(views: Iterable[Floats]) -> Floats:
    low, high = np.array(list(views)).T
    return np.array([low.min(), high.max()])


def clear_of_peaks(limits: Floats, quantiles: Iterable[Floats], is_log: bool) -> Floats:
    """With a margin at an end where the frame would hide a twentieth of some distribution."""
    start, end = widened(limits, -FRAME, is_log)
    low, high = hull(np.interp([0.05, 0.95], LEVELS, each) for each in quantiles)
    return np.where([low < start, high > end], widened(limits, VIEW_MARGIN, is_log), limits)


def around_bars(limits: Floats, atoms: list[Floats]) -> Floats:
    gap, values = min(map(least_gap, atoms)), np.concatenate(atoms)
    held = values[(values > limits[0] - gap / 2) & (values < limits[1] + gap / 2)]
    return np.array(
        [held.min(initial=limits[0]) - 0.7 * gap, held.max(initial=limits[1]) + 0.7 * gap]
    )


@dataclass(frozen=True, eq=False)
class Bins:
    """Even bins across a view, or one bin for each of a few discrete values."""

    view: Floats
    is_log: bool = False
    atoms: Floats | None = None

    def __len__(self) -> int:
        return N_BINS if self.atoms is None else len(self.atoms)

    @property
    def edges(self) -> Floats:
        return self.at(np.arange(N_BINS + 1.0))

    @property
    def width(self) -> float:
        """What a bin's mass is divided by to be drawn. On a log axis it is in decades."""
        if self.atoms is not None:
            return least_gap(self.atoms)
        return float(np.diff(np.log10(self.view) if self.is_log else self.view)[0] / N_BINS)

    def at(self, positions: Floats) -> Floats:
        low, high = np.log(self.view) if self.is_log else self.view
        values = low + (high - low) * (positions / N_BINS)
        return np.asarray(np.exp(values) if self.is_log else values).clip(*self.view)

    def positions(self, values: Floats) -> Floats:
        """In bins from the start of the first. Those out of view are outside 0 to `len(self)`."""
        if self.atoms is not None:
            return np.where(np.isin(values, self.atoms), self.atoms.searchsorted(values) + 0.5, -1)
        low, high = np.log(self.view) if self.is_log else self.view
        return np.asarray(
            ((np.log(values) if self.is_log else values) - low) / (high - low) * N_BINS
        )

    def drawn(self, heights: Floats, axis: int = 0) -> tuple[Floats, Floats]:
        """Nodes, and the heights at them: a line to both ends of the view, or separate bars."""
        if self.atoms is None:
            nodes = self.at(np.clip(np.arange(N_BINS + 2) - 0.5, 0, N_BINS))
            return nodes, heights.take(np.arange(-1, N_BINS + 1), axis, mode="clip")
        sides = BAR_WIDTH / 2 * self.width * np.array([-1.001, -1, 1, 1.001])
        bars = np.moveaxis(heights, axis, -1)[..., None] * [0, 1, 1, 0]
        bars = np.moveaxis(bars.reshape(*bars.shape[:-2], -1), -1, axis)
        return (self.atoms[:, None] + sides).ravel(), bars


def least_gap(atoms: Floats) -> float:
    return float(np.diff(atoms).min(initial=math.inf)) if len(atoms) > 1 else 1.0
