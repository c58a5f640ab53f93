"""The one-axis and two-axis marginals of either kind of result, in the form that is drawn."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self, TypeAlias

import numpy as np

from .._basics.columns import Column
from .._basics.typing import Flags, Floats
from .._inference.results.by_mode import Mode
from .._partition.approximation import Approximation
from ._scales import LEVELS, N_BINS, Bins, least_gap
from ._smoothing import smoothed

CHUNK_CELLS = 4096
MANY_CELLS = 100_000
INVISIBLE = 1e-6  # a share of the mass that may be spread evenly where there are many cells
MOST_REPEATS = 20  # of a draw; a value that recurs more often is a spike of the density
MOST_BARS = 40
SLOTS_FOR_BARS = 100  # across the range; values that lie closer would get bars too thin to see


class ExactMarginals:
    def __init__(self, approximation: Approximation, axes: Mapping[int, int]) -> None:
        """`axes` gives its own, for each axis of the plot that it has."""
        self.approximation, self.axes = approximation, axes

    def quantiles(self, axis: int) -> Floats:
        return self.approximation._distributions[self.axes[axis]].quantile(LEVELS)

    def extent(self, axis: int) -> Floats:
        return np.asarray(self.approximation.bounds[self.axes[axis]])

    def bins(self, axis: int, view: Floats, is_log: bool) -> Bins:
        return Bins(view, is_log)

    def outline(self, axis: int, bins: Bins) -> tuple[Floats, Floats]:
        """The density along an axis, as the corners of a line. On a log axis it is per decade."""
        marginal, view = self.approximation.marginal(self.axes[axis]), bins.view
        cells = marginal.cells()
        faces = np.append(cells.lower, cells.upper[-1]).clip(*view)
        faces = np.unique(np.append(faces, bins.edges) if bins.is_log else faces)
        x = faces.repeat(2)[1:-1]
        density = np.exp(marginal.log_density(faces[:-1]) - marginal.log_z).repeat(2)
        return x, density * x * math.log(10) if bins.is_log else density

    def binned(self, axes: Sequence[int], bins: Sequence[Bins]) -> tuple[Floats, Floats]:
        """For each bin of a grid, the height to draw and the probability. Here they are one."""
        marginal = self.approximation.marginal([self.axes[axis] for axis in axes])
        if marginal.n_cells > MANY_CELLS:
            marginal = marginal.prune(INVISIBLE)
        cells = marginal.cells()
        has_mass = cells.log_mass > -math.inf
        lower, upper = cells.lower[has_mass], cells.upper[has_mass]
        probability = np.exp(cells.log_mass[has_mass] - marginal.log_z)
        masses = np.zeros((N_BINS, N_BINS))
        for start in range(0, len(lower), CHUNK_CELLS):
            rows = slice(start, start + CHUNK_CELLS)
            across, up = (
                shares_by_bin(lower[rows, side], upper[rows, side], bins[side].edges)
                for side in range(2)
            )
            masses += (across * probability[rows, None]).T @ up
        return masses, masses


def shares_by_bin(lower: Floats, upper: Floats, edges: Floats) -> Floats:
    """Of each interval, the share that lies in each bin."""
    return np.diff(np.clip(edges, lower[:, None], upper[:, None])) / (upper - lower)[:, None]


class SmoothedDraws:
    """Each panel shows the draws that are finite on its axes."""

    def __init__(self, columns: Mapping[int, Column], atoms: Mapping[int, Floats | None]) -> None:
        self.columns, self.atoms, self.axes = columns, atoms, columns.keys()
        self.spikes, self.repeats = dict[int, Flags](), dict[int, float]()
        for axis, column in columns.items():
            self.spikes[axis], self.repeats[axis] = repeats_in(column)

    @classmethod
    def of(cls, columns: Mapping[int, Column]) -> Self:
        """Discrete values get bars if they are few. Otherwise each is spread over its step."""
        spread, atoms = dict(columns), dict[int, Floats | None].fromkeys(columns)
        for axis, column in columns.items():
            values = column.finite(column.values)[0]
            distinct = np.unique(values)
            # A transform cannot declare that it rounds, but then its values repeat.
            is_repeating = 20 * len(distinct) < len(values) and len(distinct) <= MOST_BARS
            if column.is_discrete or is_repeating:
                gap = least_gap(distinct)
                if len(distinct) <= MOST_BARS and np.ptp(distinct) <= SLOTS_FOR_BARS * gap:
                    atoms[axis] = distinct
                else:
                    shifts = np.random.default_rng(axis).uniform(-0.5, 0.5, len(column.values))
                    spread[axis] = Column(column.values + gap * shifts, column.weights)
        return cls(spread, atoms)

    def within(self, modes: Sequence[Mode]) -> Self:
        rows = np.concatenate([mode.rows for mode in modes])
        weights = next(iter(self.columns.values())).weights[rows]
        weights = weights / weights.sum()
        columns = {
            axis: replace(column, values=column.values[rows], weights=weights)
            for axis, column in self.columns.items()
        }
        return type(self)(columns, self.atoms)

    def quantiles(self, axis: int) -> Floats:
        column = self.columns[axis]
        return Column(*column.finite(column.values)).quantile(LEVELS)

    def extent(self, axis: int) -> Floats:
        column = self.columns[axis]
        values = column.finite(column.values)[0]
        return np.array([values.min(initial=math.inf), values.max(initial=-math.inf)])

    def bins(self, axis: int, view: Floats, is_log: bool) -> Bins:
        return Bins(view, is_log, None if is_log else self.atoms[axis])

    def outline(self, axis: int, bins: Bins) -> tuple[Floats, Floats]:
        return bins.drawn(self.binned([axis], [bins])[0] / bins.width)

    def binned(self, axes: Sequence[int], bins: Sequence[Bins]) -> tuple[Floats, Floats]:
        values, sizes = [self.columns[axis].values for axis in axes], [len(each) for each in bins]
        weights = self.columns[axes[0]].weights * np.isfinite(values).all(axis=0)
        positions = np.array([each.positions(v) for each, v in zip(bins, values, strict=True)])
        is_seen = (weights > 0) & ((positions >= 0) & (sizes >= positions.T).T).all(axis=0)
        positions, weights = positions[:, is_seen], weights[is_seen] / weights.sum()
        indices = np.ravel_multi_index(tuple(positions.astype(np.intp)), sizes, mode="clip")

        def masses_of(rows: Flags | slice) -> Floats:
            sums = np.bincount(indices[rows], weights[rows], math.prod(sizes))
            return sums.reshape(sizes).astype(np.float64)

        masses = masses_of(slice(None))
        smooth_sides = [side for side, each in enumerate(bins) if each.atoms is None]
        if not (is_seen.any() and smooth_sides):
            return masses, masses
        repeats = min(self.repeats[axes[side]] for side in smooth_sides)
        # A spike would ask for the finest kernel, and leave the rest ragged.
        is_spike = np.any([self.spikes[axes[side]][is_seen] for side in smooth_sides], axis=0)
        parts = (
            smoothed(masses_of(rows), smooth_sides, positions[:, rows], weights[rows], repeats)
            for rows in (is_spike, ~is_spike)
            if weights[rows].any()
        )
        return np.asarray(sum(parts)), masses


Marginals: TypeAlias = ExactMarginals | SmoothedDraws


def repeats_in(column: Column) -> tuple[Flags, float]:
    """The draws that form a spike, and how often a typical other one occurs, as after resampling.

    Twins would pass for fine structure.
    """
    values, weights = column.finite(column.values)
    if not len(values):
        return np.zeros(len(column.values), bool), 1.0
    distinct, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    is_spike = counts > MOST_REPEATS * np.median(counts)
    merged, rest = np.bincount(which, weights)[~is_spike], weights[~is_spike[which]]
    repeats = float(merged @ merged / (rest @ rest or 1))
    return np.isin(column.values, distinct[is_spike]), min(max(repeats, 1), MOST_REPEATS)


def level_enclosing(heights: Floats, masses: Floats, probability: float) -> float:
    """The height above which this much mass lies; the least with any mass, if there is less."""
    order = np.argsort(heights, axis=None)[::-1]
    enclosed = np.cumsum(masses.ravel()[order])
    return float(heights.ravel()[order[np.searchsorted(enclosed, min(probability, enclosed[-1]))]])
