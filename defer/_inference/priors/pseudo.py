"""Flat priors. A proper pseudo-prior gives the map, and is divided out of the integrand again.

On the whole line a value is `centre + scale * sinh(u)`, and on a half-line its distance from the
end is `scale * exp(u)`. Here u is itself a sinh of z, so the map is gentle around the centre, and
yet some tens of decades lie within reach.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ..._basics.typing import Floats
from .base import Entry
from .laws import normal_log_density
from .uniform import Uniforms

GAIN, KNEE = 1.2, 1.1  # u = GAIN * sinh(z / KNEE)
# 65 decades, over which a value's fourth power stays finite. It is z = 6, which all runs try.
FURTHEST_U = 150.0
# A mode that is much wider than the scale, and holds the centre, is split in two by the map.
DEFAULT_SCALE, SCALE_IN_SPREADS = 10.0, 5.0
LEAST_FLOATS = 64  # between a value and the end of its half-line


class FlatInterval(Entry):
    def __init__(self, support: ArrayLike) -> None:
        self._uniform = Uniforms(support)
        super().__init__(support, self._uniform.furthest)

    def from_z(self, z: Floats) -> Floats:
        return self._uniform.from_z(z)

    def to_unit(self, values: Floats) -> Floats:
        return self._uniform.to_unit(values)

    def log_density(self, values: Floats) -> Floats:
        return np.zeros(values.shape[1])

    def log_correction(self, z: Floats, values: Floats) -> Floats:
        return -self._uniform.log_density(values)


class FlatLines(Entry):
    """Independent lines and half-lines."""

    def __init__(self, support: ArrayLike, places: ArrayLike | None = None) -> None:
        """`places` has a centre and a scale for each. A half-line's centre is its end."""
        low, high = np.reshape(support, (-1, 2)).T
        ends = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0))
        # Which way each half-line runs; zero for a whole line.
        self._sides = sides = (1.0 * np.isfinite(low) - np.isfinite(high))[:, None]
        default = np.where(sides[:, 0], np.maximum(1, 1e-6 * abs(ends)), DEFAULT_SCALE)
        self.places = np.reshape(np.c_[ends, default] if places is None else places, (-1, 2))
        self._centres, self._scales = self.places.T[:, :, None]
        with np.errstate(all="ignore"):
            nearest = np.log(self._scales / (LEAST_FLOATS * np.spacing(abs(self._centres))))
        reach = np.where([sides > 0, sides < 0], nearest, math.inf).clip(max=FURTHEST_U)
        super().__init__(support, z_of(reach))

    def from_z(self, z: Floats) -> Floats:
        u, (below, above) = u_of(z), self.furthest[:, :, None]
        offsets = np.where(self._sides, self._sides * np.exp(self._sides * u), np.sinh(u))
        values = self._centres + self._scales * offsets
        return np.where((z >= -below) & (z <= above), values, math.nan)

    def to_z(self, values: Floats) -> Floats:
        offsets, (below, above) = (values - self._centres) / self._scales, self.furthest[:, :, None]
        u = np.where(self._sides, self._sides * np.log(abs(offsets)), np.arcsinh(offsets))
        return z_of(u).clip(-below, above)

    def to_unit(self, values: Floats) -> Floats:
        return ndtr(self.to_z(values))

    def log_density(self, values: Floats) -> Floats:
        return np.zeros(values.shape[1])

    def log_correction(self, z: Floats, values: Floats) -> Floats:
        u = u_of(z)
        log_slopes = np.where(self._sides, self._sides * u, np.log(np.cosh(u)))
        log_slopes += np.log(self._scales) + np.log(GAIN / KNEE * np.cosh(z / KNEE))
        return np.asarray((log_slopes - normal_log_density(z)).sum(axis=0))

    def around(self, values: Floats, is_sample: bool) -> "FlatLines":
        """One line, centred on these values. Unless they are a sample, their spread says little."""
        (end, scale), side = self.places[0].tolist(), self._sides.item()
        values = values[np.isfinite(values) & ((side * (values - end) > 0) | (side == 0))]
        if not len(values):
            return self
        low, centre, high = np.quantile(values, [0.16, 0.5, 0.84]).tolist()
        if side:
            distance = max(abs(centre - end), 1e3 * LEAST_FLOATS * math.ulp(end))
            return FlatLines(self.support, (end, distance))
        spread = SCALE_IN_SPREADS * (high - low) / 2
        if not (is_sample and spread > 0):
            spread = max(spread, abs(centre), scale)
        return FlatLines(self.support, (centre, spread))


def u_of(z: Floats) -> Floats:
    return np.asarray(GAIN * np.sinh(z / KNEE))


def z_of(u: Floats) -> Floats:
    return np.asarray(KNEE * np.arcsinh(u / GAIN))
