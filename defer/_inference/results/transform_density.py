"""The density of a prior that is a transform, which gives a fit its values and its error."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._families.base import log_normal

if TYPE_CHECKING:
    from ..priors.prior import Prior
    from .contents import Findings

N_NODES = 400  # on an axis, between which a transform's slope is taken
# Of differences, in z. The second is for a transform that is good to only a few digits.
STEPS, N_TRIALS, TOLERANCE = (1e-6, 1e-3), 16, 0.03
CHUNK_NUMBERS = 2**20


@dataclass(frozen=True, eq=False)
class LiveTransform:
    """A run's transform, with the z of its draws. It is code, so no file holds it."""

    prior: "Prior"
    z: Floats  # (D, n)

    def take(self, rows: NDArray[np.intp]) -> Self:
        return replace(self, z=self.z[:, rows])

    def log_prior(self, points: Floats) -> Floats | None:
        """By differences. None if it rounds or raises, or no longer gives these parameters."""
        trial = self.z[:, :: self.z.shape[1] // N_TRIALS + 1]
        try:
            again = self.prior.parameters(trial)
            points = points[:, : again.shape[1]]  # later columns were added by `derive`
            if not np.allclose(again, points[:: len(points) // N_TRIALS + 1], 1e-6, 0, True):
                return None
            for step in STEPS:
                gaps = self._log_volumes(trial, step) - self._log_volumes(trial, -2 * step)
                if np.median(abs(gaps)) < TOLERANCE:
                    n_chunks = math.ceil(points.size * len(trial) / CHUNK_NUMBERS)
                    chunks = np.array_split(self.z, n_chunks, axis=1)
                    log_volumes = np.concatenate([self._log_volumes(each, step) for each in chunks])
                    return np.asarray(log_normal(self.z) - log_volumes)
        except Exception:
            pass
        return None

    def _log_volumes(self, z: Floats, step: float) -> Floats:
        n_dim, n = z.shape
        # Near 1, the cube's coordinate has few digits left.
        steps = step * np.exp(np.square(z.clip(4, 6)) / 2 - 8)
        moved = z[:, :, None] + steps[:, :, None] * np.eye(n_dim, n_dim + 1)[:, None]
        values = self.prior.parameters(moved.reshape(n_dim, -1)).reshape(n, n_dim + 1, -1)
        values = values[:, :, ~np.asarray(self.prior.derived_columns)]
        return np.asarray(
            np.linalg.slogdet((values[:, :-1] - values[:, -1:]) / steps.T[:, :, None])[1]
        )


def separable_log_prior(found: "Findings") -> Floats | None:
    """From the draws alone, if they show each parameter to follow one axis of the cube."""
    if found.cube_images is None or found.cube_scores is None or found.derived is None:
        return None
    columns, total = list(found.cube_scores.T), np.zeros(len(found.points))
    for images, column in zip(found.cube_images.T, np.flatnonzero(~found.derived), strict=False):
        order = np.argsort(images)
        for k, own in enumerate(columns):
            # Every few, since rounding may swap close neighbours.
            rises = np.diff(own[order[:: len(order) // N_NODES + 1]])
            if (rises > 0).all() or (rises < 0).all():
                z = columns.pop(k)[order] * np.sign(rises[0])
                break
        else:
            return None
        if (term := log_slopes(images[order], z, found.points[:, column])) is None:
            return None
        total += term
    return total


def log_slopes(x: Floats, z: Floats, at: Floats) -> Floats | None:
    """Of the cube's coordinate against a parameter, from rising pairs of that and its z."""
    from scipy.special import log_ndtr

    evenly_in_rank = np.linspace(0, len(x) - 1, N_NODES).astype(np.intp)
    evenly_in_z = np.searchsorted(z, np.linspace(z[0], z[-1], N_NODES)).clip(max=len(z) - 1)
    nodes = np.union1d(evenly_in_rank, evenly_in_z)
    # Chords over several nodes, whose ends cannot then be too close for floats.
    starts, ends = nodes[:-3], nodes[3:]
    nearer, further = np.where(z[starts] > 0, [-z[starts], -z[ends]], [z[ends], z[starts]])
    log_rises = log_ndtr(nearer) + np.log(-np.expm1(log_ndtr(further) - log_ndtr(nearer)))
    logs = log_rises - np.log(x[ends] - x[starts])
    if not len(logs) or not np.isfinite(logs).all():  # as where the transform rounds
        return None
    return np.asarray(np.interp(at, x[starts] / 2 + x[ends] / 2, logs))
