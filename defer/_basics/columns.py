"""The statistics of one parameter's weighted draws, whatever the other parameters hold."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .typing import Floats

N_ARCS = 24  # the places at which a circle may be cut open


@dataclass(frozen=True, eq=False)
class Column:
    """Moments are over the finite values, and quantiles over all but NaN. With none, they are NaN.

    A periodic column is read on the turn of the circle that has its circular mean in the middle.
    """

    values: Floats
    weights: Floats  # they sum to 1
    period: tuple[float, float] | None = None
    is_discrete: bool = False

    @property
    def mean(self) -> float:
        return self._moments[0]

    @property
    def std(self) -> float:
        return self._moments[1]

    @property
    def share_not_finite(self) -> float:
        return float(self.weights[~np.isfinite(self.values)].sum())

    @np.errstate(all="ignore")
    def quantile(self, levels: Floats | Sequence[float]) -> Floats:
        values = self.unwrapped(self.values)
        rows = np.flatnonzero(~np.isnan(values) & (self.weights > 0))
        if not len(rows):
            return np.full(np.shape(levels), math.nan)
        rows = rows[np.argsort(values[rows])]
        weights = self.weights[rows] / self.weights[rows].sum()
        through = np.cumsum(weights)
        if self.is_discrete:
            return values[rows[np.searchsorted(through[:-1], levels)]]
        return np.asarray(np.interp(levels, through - weights / 2, values[rows]))

    @np.errstate(all="ignore")
    def scores(self) -> Floats:
        """Each draw's distance from the mean in standard deviations; NaN if it is not finite."""
        values = self.unwrapped(self.values)
        scores = (values / 2 - self.mean / 2) / (self.std / 2 or math.inf)
        return np.where(np.isfinite(values) & (self.weights > 0), scores, math.nan)

    def unwrapped(self, values: Floats) -> Floats:
        if self.period is None:
            return values
        turn = self.period[1] - self.period[0]
        return wrapped(values, self._circular_mean - turn / 2, turn)

    @cached_property
    @np.errstate(all="ignore")
    def _circular_mean(self) -> float:
        assert self.period is not None
        low, turn = self.period[0], self.period[1] - self.period[0]
        values, weights = self.finite(self.values)
        resultant = weights @ np.exp(2j * math.pi * ((values - low) / turn))
        # Draws that are spread evenly have no direction but that of their noise.
        if abs(resultant) < min(3 * math.sqrt(weights @ weights), 0.5) or not len(values):
            return low + turn / 2
        if (values == values[0]).all():
            return float(values[0])
        return low + turn * (float(np.angle(resultant)) / (2 * math.pi) % 1)

    @cached_property
    @np.errstate(all="ignore")
    def _moments(self) -> tuple[float, float]:
        values, weights = self.finite(self.unwrapped(self.values))
        if not len(values):
            return math.nan, math.nan
        # Halves, and offsets in units of the largest, so that nothing overflows or cancels.
        if self.period is None:
            origin = values[weights.argmax()] / 2
            mean = 2 * (origin + weights @ (values / 2 - origin))
        else:
            mean = self._circular_mean
        offsets = (values / 2 - mean / 2) * np.sqrt(weights)
        largest = np.abs(offsets).max() or 1.0
        return float(mean), float(2 * (largest * np.linalg.norm(offsets / largest)))

    def finite(self, values: Floats) -> tuple[Floats, Floats]:
        """Those of the values that are finite and have weight, and weights that sum to 1."""
        rows = np.isfinite(values) & (self.weights > 0)
        with np.errstate(under="ignore"):
            return values[rows], self.weights[rows] / self.weights[rows].sum()


def wrapped(values: Floats, start: float, turn: float) -> Floats:
    """Moved by whole turns to lie from `start` on. Those that do already keep every digit."""
    with np.errstate(all="ignore"):
        return np.where(values == start + turn, values, values - turn * ((values - start) // turn))


def start_of_turn(column: Column) -> float:
    """Where to cut a circle open: at its own seam, unless that would cut through the mass."""
    assert column.period is not None
    low, turn = column.period[0], column.period[1] - column.period[0]
    values, weights = column.finite(column.values)
    opposite = column.mean - turn / 2
    cuts = np.append(low, opposite + turn * np.arange(N_ARCS) / N_ARCS)
    near = np.array(
        [weights[((values - c) / turn + 0.5 / N_ARCS) % 1 < 1 / N_ARCS].sum() for c in cuts]
    )
    cut = float(cuts[np.argmax(near <= 1.5 * near.min() + 1e-3)])
    return cut - turn * (cut > column.mean)


@np.errstate(all="ignore")
def covariance(columns: Sequence[Column]) -> Floats:
    """Each entry is about the columns' own means, over the draws at which both are finite."""
    weights = columns[0].weights
    has_weight = weights > 0
    roots = np.sqrt(weights[has_weight])
    scores = np.array([column.scores()[has_weight] * roots for column in columns])
    shared: Floats | float = 1.0
    if (is_missing := np.isnan(scores)).any():
        scores[is_missing], present = 0, ~is_missing * roots
        shared = present @ present.T
    std = np.array([column.std for column in columns])
    cov: Floats = scores @ scores.T / shared * std[:, None] * std
    return np.where(np.tri(len(cov), dtype=bool), cov, cov.T)
