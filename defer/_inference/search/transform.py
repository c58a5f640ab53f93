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
from scipy.special import ndtr, ndtri

from ..._basics.typing import Floats
from ..._files.stored import Stored
from ..fit.cube import KNEE_Z, PRIOR_SCALE, CubeTransform

# Any closer to a face, and the square of the distance underflows.
MAX_Z = 24.0
# A step that would leave less than this share of the way to a face bends, and never reaches it.
MARGIN = 0.1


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
        return np.asarray(np.square(z) @ np.where(self.is_periodic, 0, -0.5))

    def slopes(self, z: Floats) -> Floats:
        """Length by unit of z."""
        return PRIOR_SCALE * np.exp(-0.5 * np.square(np.where(self.is_open, 0, z)))

    def prior_gradients(self, z: Floats) -> Floats:
        return np.where(self.is_periodic, 0, -z / self.slopes(z))

    def prior_widths(self, z: Floats) -> Floats:
        """From the curvature of `log_prior`. Near a face, about the distance to it."""
        bounded = np.where(self.has_faces, z, 0)
        return np.asarray(PRIOR_SCALE * np.exp(-0.5 * bounded**2) / np.sqrt(1 + bounded**2))

    def moved(self, z: Floats, steps: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """The ends of `steps`, `(m, n, D)`, from each of m points; and which of them were bent."""
        z = z[:, None]
        sides, gaps = np.where(z < 0, -1.0, 1.0), ndtr(-np.abs(z))
        near = gaps - sides * steps
        if self.is_periodic.any():
            near = np.where(self.is_periodic, near % 1, near)
        is_near = near < 0.5
        left = np.where(is_near, near, 1 - near)
        margins = MARGIN * self.has_faces * np.where(is_near, gaps, 1 - gaps)
        is_bent = (left < margins) & self.has_faces
        left[is_bent] = margins[is_bent] ** 2 / (2 * margins[is_bent] - left[is_bent])
        ends = np.where(is_near, -sides, sides) * np.maximum(ndtri(np.abs(left)), -MAX_Z)
        if self.is_open.any():
            ends = np.where(self.is_open, z + steps / PRIOR_SCALE, ends)
        return ends, np.asarray(is_bent.any(axis=2))

    def room(self, z: Floats, steps: Floats) -> Floats:
        """The largest multiple of each step that `moved` leaves straight and the prior spans."""
        below = np.where(self.has_faces, (1 - MARGIN) * ndtr(z), 1)[:, None]
        above = np.where(self.has_faces, (1 - MARGIN) * ndtr(-z), 1)[:, None]
        shares = np.maximum(steps / above, -steps / below).max(axis=2)
        return np.asarray(1 / np.maximum(shares, 1e-200))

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


def narrowed(frames: Floats, widths: Floats) -> Floats:
    """Scales `(m, D, D)`, conditioned so that no axis is wider than in `widths`, `(m, D)`.

    Scaling a row instead would turn a thin ridge. Any further rows follow the columns.
    """
    rows, n_dim = np.arange(len(frames)), widths.shape[1]
    for _ in range(n_dim):
        excess = np.linalg.norm(frames[:, :n_dim] / widths[:, :, None], axis=2)
        axes = excess.argmax(axis=1)
        worst = excess[rows, axes]
        if (worst < 1.05).all():
            break
        across = frames[rows, axes] / (worst * widths[rows, axes])[:, None]
        cuts = np.where(worst < 1.05, 0, 1 - np.maximum(1 / worst, 1e-8))
        frames = frames - (frames @ across[:, :, None]) * (cuts[:, None] * across)[:, None]
    return frames
