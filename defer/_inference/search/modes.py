"""The modes found so far."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._core.cube import KNEE_Z, PRIOR_SCALE
from ..._families.base import triangular
from ..._files.stored import Stored
from ..fit.cube import KNEE
from ..fit.laplace import Laplace
from .climbers import Climbers
from .transform import SearchTransform
from .widths import Optimum

# Laplace's approximation can be far out, so a mode must be very light never to matter.
LOG_MASS_OF_MINOR = -25
MAX_MAJOR, MAX_MINOR = 2000, 200
# Lesser differences of height may be jitter, and do not part modes.
LEAST_DIP = 0.5
LOG_MASS_THAT_MATTERS = -9  # relative to the heaviest mode


@dataclass(frozen=True, eq=False)
class Modes(Stored):
    """A mode keeps its index for good, though a later climb may refine it."""

    laplace: Laplace
    found_at: NDArray[np.int64]  # by mode, `n_spent` when it was found
    minor: Laplace  # too light to matter, but their slopes need not be climbed again
    climbers: Climbers  # under way when the last round ended
    n_spent: int = 0  # by all of the search
    floor: float = math.nan  # a log likelihood that much of the prior shares
    jitter: float = 0.0  # the standard deviation of the values' noise, at a mode that matters

    @classmethod
    def none(cls, transform: SearchTransform) -> Self:
        n_dim = len(transform.is_open)
        laplace = Laplace(np.empty((0, n_dim)), np.empty(0), np.empty((0, n_dim, n_dim)))
        climbers = Climbers.at(transform, laplace.centres, laplace.values)
        return cls(laplace, np.empty(0, np.int64), laplace, climbers)

    @property
    def is_late(self) -> NDArray[np.bool_]:
        """By mode, whether the later half of the search found it."""
        return 2 * self.found_at > self.n_spent

    @property
    def is_alike(self) -> NDArray[np.bool_]:
        """By mode, whether it is about as heavy as the heaviest, or as high as the highest."""
        masses, values = self.laplace.log_masses, self.laplace.values
        is_heavy = masses > masses.max(initial=-np.inf) + LOG_MASS_THAT_MATTERS / 2
        return np.asarray(is_heavy | (values > values.max(initial=-np.inf) - LEAST_DIP))

    @property
    def has_late_record(self) -> bool:
        """Whether a late find has left none of the earlier ones alike."""
        is_early = ~self.is_late | (np.arange(len(self.found_at)) == 0)
        return bool(is_early.any() and not self.is_alike[is_early].any())

    def with_new(self, mode: Laplace) -> Self:
        masses = self.laplace.log_masses
        least = masses.max(initial=-np.inf) + (LOG_MASS_OF_MINOR if len(masses) < MAX_MAJOR else 0)
        if mode.log_masses[0] > least:
            found_at = np.append(self.found_at, self.n_spent)
            return replace(self, laplace=self.laplace.joined(mode), found_at=found_at)
        return replace(self, minor=self.minor.joined(mode).take(slice(-MAX_MINOR, None)))

    def with_refined(self, index: int, mode: Laplace) -> Self:
        """`index` counts the modes, then the minor ones."""
        if index >= len(self.laplace):
            is_other = np.arange(len(self.minor)) != index - len(self.laplace)
            return replace(self, minor=self.minor.take(is_other)).with_new(mode)
        rows = np.arange(len(self.laplace))
        rows[index] = len(rows)
        return replace(self, laplace=self.laplace.joined(mode).take(rows))


def off_boundaries(top: Optimum, transform: SearchTransform) -> Optimum:
    """A little along its ridge, if it is on a periodic boundary, where coordinates stretch."""
    for axis in np.flatnonzero(transform.is_periodic & (abs(top.z) > KNEE_Z)):
        spread = np.linalg.norm(top.scales[axis])
        way = min(1 - 2 * KNEE, 0.3 * spread) * -np.sign(top.z[axis])
        step = way * top.scales @ top.scales[axis] / spread**2
        top = top._replace(z=transform.moved(top.z[None], step[None, None])[0][0, 0])
    return top


def laplace_at(top: Optimum, transform: SearchTransform) -> Laplace:
    top = off_boundaries(top, transform)
    centres, log_prior = transform.to_coordinates(top.z[None])
    scales = transform.stretches(top.z)[:, None] * top.scales
    return Laplace(centres, top.value + log_prior, triangular(scales[None]))


@dataclass(frozen=True, eq=False)
class ModeIndex:
    """Modes, with what it takes to compare points with them."""

    laplace: Laplace
    transform: SearchTransform

    def __len__(self) -> int:
        return len(self.laplace)

    @cached_property
    def z(self) -> Floats:
        return self.transform.from_coordinates(self.laplace.centres)

    @cached_property
    def log_likelihoods(self) -> Floats:
        return self.laplace.values - self.transform.log_prior_density(self.z)

    @cached_property
    def heights(self) -> Floats:
        return self.log_likelihoods + self.transform.log_prior(self.z)

    @cached_property
    def scales(self) -> Floats:
        """In the search's lengths."""
        return self.laplace.scales / self.transform.stretches(self.z)[:, :, None]

    @cached_property
    def _whitening(self) -> Floats:
        return np.asarray(np.linalg.inv(self.laplace.scales))

    def top(self, index: int) -> Optimum:
        return Optimum(self.z[index], self.log_likelihoods[index], self.scales[index])

    def square_distances(self, z: Floats) -> Floats:
        """`(modes, points)`, each in the standard deviations of its mode."""
        coordinates, _ = self.transform.to_coordinates(z)
        distances = np.empty((len(self), len(z)))
        n_at_once = max(50_000 // max(z.size, 1), 1)  # to stay in the cache
        for first in range(0, len(self), n_at_once):
            rows = slice(first, first + n_at_once)
            offsets = self.transform.wrapped(coordinates - self.laplace.centres[rows, None])
            whitened = offsets @ self._whitening[rows].mT
            distances[rows] = np.einsum("kni,kni->kn", whitened, whitened)
        return distances

    def twin_of(self, mode: Laplace) -> int | None:
        """The index of the mode that is the same as this one."""
        other, n_dim = ModeIndex(mode, self.transform), mode.centres.shape[1]
        squares = self.square_distances(other.z)[:, 0]
        squares = np.maximum(squares, other.square_distances(self.z)[0])
        rises = mode.values - self.laplace.values
        log_volume = mode.log_masses - mode.values
        growths = log_volume - self.laplace.log_masses + self.laplace.values
        # A spike and a broad mode may share their centre.
        is_spike = (rises * growths < 0) & (
            np.minimum(np.abs(rises), np.abs(growths)) > 1 + n_dim / 4
        )
        # A plateau with holes in it is one mode, wherever its climbs end.
        is_vast = log_volume > n_dim * math.log(1.5 * PRIOR_SCALE)
        is_plateau = is_vast & (np.abs(rises) < LEAST_DIP) & (squares < 4 * n_dim)
        twins = np.flatnonzero(is_plateau | (squares < 2) & ~is_spike)
        return int(twins[squares[twins].argmin()]) if len(twins) else None
