"""The modes found so far."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._families.base import triangular
from ..._files.stored import Stored
from ..proposals.modes import Sites
from ..proposals.space import KNEE, KNEE_SCORE, PRIOR_SCALE
from .chart import Chart
from .climbers import Climbers
from .widths import Top

# Laplace's approximation can be far out, so a mode must be very light never to matter.
LOG_MASS_OF_MINOR = -25
MAX_MAJOR, MAX_MINOR = 2000, 200
# Lesser differences of height may be jitter, and do not part modes.
LEAST_DIP = 0.5


@dataclass(frozen=True, eq=False)
class Modes(Stored):
    """A site keeps its index for good, though a later climb may refine it."""

    sites: Sites  # in the coordinates of `Warp(is_unbounded)`
    found_at: NDArray[np.int64]  # by site, `n_spent` when it was found
    minor: Sites  # too light to matter, but their slopes need not be climbed again
    climbers: Climbers  # under way when the last turn ended
    n_spent: int = 0  # by all of the search
    is_provisional: bool = False  # no climb has ended, and the one site is the best point so far
    floor: float = math.nan  # a log likelihood that much of the prior shares
    jitter: float = 0.0  # the standard deviation of the values' noise, at a mode that matters

    @classmethod
    def none(cls, chart: Chart) -> Self:
        n_dim = len(chart.is_open)
        sites = Sites(np.empty((0, n_dim)), np.empty(0), np.empty((0, n_dim, n_dim)))
        return cls(
            sites, np.empty(0, np.int64), sites, Climbers.at(chart, sites.centres, sites.values)
        )

    @property
    def is_late(self) -> NDArray[np.bool_]:
        """By site, whether the later half of the search found it."""
        return 2 * self.found_at > self.n_spent

    def with_new(self, site: Sites) -> Self:
        masses = log_masses(self.sites)
        least = masses.max(initial=-np.inf) + (LOG_MASS_OF_MINOR if len(masses) < MAX_MAJOR else 0)
        if log_masses(site)[0] > least:
            found_at = np.append(self.found_at, self.n_spent)
            return replace(self, sites=self.sites.joined(site), found_at=found_at)
        return replace(self, minor=self.minor.joined(site).take(slice(-MAX_MINOR, None)))

    def with_refined(self, index: int, site: Sites) -> Self:
        """`index` counts the sites, then the minor ones."""
        if index >= len(self.sites):
            is_other = np.arange(len(self.minor)) != index - len(self.sites)
            return replace(self, minor=self.minor.take(is_other)).with_new(site)
        rows = np.arange(len(self.sites))
        rows[index] = len(rows)
        return replace(self, sites=self.sites.joined(site).take(rows))


def log_masses(sites: Sites) -> Floats:
    """By Laplace's approximation, for sites with triangular scales, as modes have."""
    widths = math.sqrt(2 * math.pi) * np.diagonal(sites.scales, axis1=1, axis2=2)
    return np.asarray(sites.values + np.log(widths).sum(axis=1))


def off_seams(top: Top, chart: Chart) -> Top:
    """A little along its ridge, if it is on an angle's seam, where a site would be stretched."""
    for axis in np.flatnonzero(chart.is_periodic & (abs(top.scores) > KNEE_SCORE)):
        spread = np.linalg.norm(top.scales[axis])
        way = min(1 - 2 * KNEE, 0.3 * spread) * -np.sign(top.scores[axis])
        step = way * top.scales @ top.scales[axis] / spread**2
        top = top._replace(scores=chart.moved(top.scores[None], step[None, None])[0][0, 0])
    return top


def site_of(top: Top, chart: Chart) -> Sites:
    top = off_seams(top, chart)
    centres, log_prior = chart.to_warp(top.scores[None])
    scales = chart.stretches(top.scores)[:, None] * top.scales
    return Sites(centres, top.value + log_prior, triangular(scales[None]))


@dataclass(frozen=True, eq=False)
class Atlas:
    """Sites, with what it takes to compare points with them."""

    sites: Sites
    chart: Chart

    def __len__(self) -> int:
        return len(self.sites)

    @cached_property
    def scores(self) -> Floats:
        return self.chart.from_warp(self.sites.centres)

    @cached_property
    def log_likelihoods(self) -> Floats:
        return self.sites.values - self.chart.log_warped_prior(self.scores)

    @cached_property
    def heights(self) -> Floats:
        return self.log_likelihoods + self.chart.log_prior(self.scores)

    @cached_property
    def scales(self) -> Floats:
        """In the chart's lengths."""
        return self.sites.scales / self.chart.stretches(self.scores)[:, :, None]

    @cached_property
    def _whitening(self) -> Floats:
        return np.asarray(np.linalg.inv(self.sites.scales))

    def top(self, index: int) -> Top:
        return Top(self.scores[index], self.log_likelihoods[index], self.scales[index])

    def square_distances(self, scores: Floats) -> Floats:
        """`(sites, points)`, each in the standard deviations of its site."""
        coordinates, _ = self.chart.to_warp(scores)
        distances = np.empty((len(self), len(scores)))
        n_at_once = max(50_000 // max(scores.size, 1), 1)  # to stay in the cache
        for first in range(0, len(self), n_at_once):
            rows = slice(first, first + n_at_once)
            offsets = self.chart.wrapped(coordinates - self.sites.centres[rows, None])
            whitened = offsets @ self._whitening[rows].mT
            distances[rows] = np.einsum("kni,kni->kn", whitened, whitened)
        return distances

    def twin_of(self, site: Sites) -> int | None:
        """The index of the site that is the same mode as this one."""
        other, n_dim = Atlas(site, self.chart), site.centres.shape[1]
        squares = self.square_distances(other.scores)[:, 0]
        squares = np.maximum(squares, other.square_distances(self.scores)[0])
        rises = site.values - self.sites.values
        log_volume = log_masses(site) - site.values
        growths = log_volume - log_masses(self.sites) + self.sites.values
        # A spike and a broad mode may share their centre.
        is_spike = (rises * growths < 0) & (
            np.minimum(np.abs(rises), np.abs(growths)) > 1 + n_dim / 4
        )
        # A plateau with holes in it is one mode, wherever its climbs end.
        is_vast = log_volume > n_dim * math.log(1.5 * PRIOR_SCALE)
        is_plateau = is_vast & (np.abs(rises) < LEAST_DIP) & (squares < 4 * n_dim)
        twins = np.flatnonzero(is_plateau | (squares < 2) & ~is_spike)
        return int(twins[squares[twins].argmin()]) if len(twins) else None
