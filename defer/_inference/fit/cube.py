"""Coordinates for the prior's unit cube.

A point u of the cube is stored as z = Φ⁻¹(u), which keeps its digits in both tails. Densities are
fitted in one of two unbounded coordinates an axis:

- flat: u itself, continued linearly in z near the faces. Straight ridges stay straight.
- open: z, scaled. Mass that fills the axis or leans on a face becomes bell-shaped.

Before that, a periodic axis may be given a phase offset, so that its boundary lies where there is
no mass, and be unwrapped if a ridge winds round it.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ..._basics.typing import Flags, Floats, Indices
from ..._core.cube import KNEE_SLOPE, KNEE_Z, PRIOR_SCALE, coordinates_of
from ..._files.stored import Stored

KNEE = 0.5 * math.erf(KNEE_Z / math.sqrt(2))
# A point that cannot be mapped is put here, beyond the reach of any prior.
LOST_Z = 1e3


def rolled(z: Floats, offsets: Floats) -> Floats:
    turns = ndtr(z) + offsets
    moved = ndtri((turns - np.floor(turns)).clip(1e-17, 1 - 2**-53))
    return np.where(abs(z) < 7, moved, LOST_Z)  # further out, points would be rounded together


def shifted(z: Floats, offsets: Floats) -> Floats:
    """With so much added to each axis of the cube, modulo 1. It keeps volumes."""
    if len(axes := (abs(offsets) > 0).nonzero()[0]):
        z = z.copy()
        z[axes] = rolled(z[axes], offsets[axes, None])
    return z


@dataclass(frozen=True, eq=False)
class Unwrapping(Stored):
    """A phase offset of one axis, by a quadratic of the others. It too keeps volumes."""

    axis: int
    origin: Floats  # in the cube
    whitening: Floats  # (k, D), blind to the axis
    form: Floats  # (k + 1, k + 1)

    def inputs(self, z: Floats) -> Floats:
        """A row of ones, then the other axes. Far from its points, the quadratic levels off."""
        others = self.whitening @ (ndtr(z) - self.origin[:, None])
        return np.vstack([np.ones(z.shape[1]), others.clip(-30, 30)])

    def applied(self, z: Floats, sign: int) -> Floats:
        inputs, z = self.inputs(z), z.copy()
        z[self.axis] = rolled(z[self.axis], sign * (inputs * (self.form @ inputs)).sum(axis=0))
        return z


@dataclass(frozen=True, eq=False)
class CubeTransform(Stored):
    """Points are columns."""

    is_open: Flags
    offsets: Floats | None = None  # NaN for an axis that is not periodic
    unwrappings: tuple[Unwrapping, ...] = ()

    @property
    def periodic_axes(self) -> Indices:
        return np.flatnonzero([] if self.offsets is None else ~np.isnan(self.offsets))

    def moved(self, z: Floats) -> Floats:
        """With the periodic axes offset and unwrapped."""
        z = z if self.offsets is None else shifted(z, self.offsets)
        for unwrapping in self.unwrappings:
            z = unwrapping.applied(z, 1)
        return z

    def forward(self, z: Floats) -> tuple[Floats, Floats]:
        """The coordinates, and the log density of the prior in them."""
        return coordinates_of(np.ascontiguousarray(self.moved(z), float), self.is_open)

    def inverse(self, coordinates: Floats) -> Floats:
        z, flat = coordinates / PRIOR_SCALE, coordinates[~self.is_open]
        inner = flat.clip(-KNEE, KNEE)
        z[~self.is_open] = ndtri(inner + 0.5) + (flat - inner) / KNEE_SLOPE
        for unwrapping in reversed(self.unwrappings):
            z = unwrapping.applied(z, -1)
        return z if self.offsets is None else shifted(z, -self.offsets)
