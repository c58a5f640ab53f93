"""The coordinates that climbs move in.

A climb maximises the posterior density of z: its *height*. That falls smoothly
towards every face, so a mode against a face, or flat along an axis, still has a top and a width
that give its mass. But steps are straight in the unit cube along bounded axes, as ridges tend to
be. Points are rows of z. Within the knee, lengths are those of `CubeTransform(is_unbounded)`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from ..._basics.typing import Floats
from ..._core.cube import KNEE_Z, MAX_Z, PRIOR_SCALE, Cube
from ..._files.stored import Stored
from ..fit.cube import CubeTransform


@dataclass(frozen=True, eq=False)
class SearchTransform(Stored):
    is_open: NDArray[np.bool_]
    is_periodic: NDArray[np.bool_]

    @cached_property
    def cube(self) -> CubeTransform:
        return CubeTransform(self.is_open)

    @cached_property
    def has_faces(self) -> NDArray[np.bool_]:
        return ~self.is_open & ~self.is_periodic

    def log_prior(self, z: Floats) -> Floats:
        """What a height adds to the log likelihood."""
        return np.asarray(np.square(z) @ self._prior_factors)

    def slopes(self, z: Floats) -> Floats:
        """Length by unit of z."""
        return PRIOR_SCALE * np.exp(-0.5 * np.square(np.where(self.is_open, 0, z)))

    def prior_gradients(self, z: Floats) -> Floats:
        return np.where(self.is_periodic, 0, -z / self.slopes(z))

    def prior_widths(self, z: Floats) -> Floats:
        """From the curvature of `log_prior`. Near a face, about the distance to it."""
        return self._compiled.prior_widths(z.reshape(-1, z.shape[-1])).reshape(z.shape)

    def moved(self, z: Floats, steps: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """The ends of `steps`, `(m, n, D)`, from each of m points; and which of them were bent.

        One bends if it would come much nearer to a face, and so never reaches it.
        """
        return self._compiled.moved(z, steps)

    def room(self, z: Floats, steps: Floats) -> Floats:
        """The largest multiple of each step that `moved` leaves straight and the prior spans."""
        return self._compiled.room(z, steps)

    def wrapped(self, offsets: Floats) -> Floats:
        """The shorter way round each periodic axis."""
        return offsets - self.is_periodic * np.rint(offsets) if self.is_periodic.any() else offsets

    def offsets(self, starts: Floats, ends: Floats) -> Floats:
        """The straight steps between points."""
        sides = np.where(starts < 0, 1.0, -1.0)
        flat = sides * (ndtr(sides * ends) - ndtr(sides * starts))
        return self.wrapped(np.where(self.is_open, PRIOR_SCALE * (ends - starts), flat))

    def log_prior_density(self, z: Floats) -> Floats:
        """What the value of a Laplace approximation adds to the log likelihood."""
        beyond = np.square(z) - np.where(self.is_open, 0, KNEE_Z**2)
        return np.asarray(np.maximum(beyond, 0) @ np.full(len(self.is_open), -0.5))

    def to_coordinates(self, z: Floats) -> tuple[Floats, Floats]:
        """Those of Laplace approximations, and `log_prior_density`."""
        coordinates, log_prior = self.cube.forward(z.T)
        return coordinates.T, log_prior

    def from_coordinates(self, coordinates: Floats) -> Floats:
        z = self.cube.inverse(coordinates.T).T
        return np.where(self.is_open, z, np.clip(z, -MAX_Z, MAX_Z))

    def stretches(self, z: Floats) -> Floats:
        """A length in those coordinates over that here: 1 within the knee."""
        return self.slopes(np.clip(z, -KNEE_Z, KNEE_Z)) / self.slopes(z)

    @cached_property
    def _compiled(self) -> Cube:
        return Cube(self.is_open, self.is_periodic)

    @cached_property
    def _prior_factors(self) -> Floats:
        return np.where(self.is_periodic, 0, -0.5)
