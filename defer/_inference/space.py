"""Coordinates for the prior's unit cube.

A point u of the cube is stored as its normal scores z = Φ⁻¹(u), which keep their digits in both
tails. Normals are fitted in one of two unbounded coordinates an axis:

- flat: u itself, continued linearly in z near the faces. Straight ridges stay straight.
- open: z, scaled. Mass that fills the axis or leans on a face becomes bell-shaped.

A warp says for each axis whether it is open, and may add a bend.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from .._typing import Floats
from .bending import Bend
from .stored import Stored

OPEN_SLOPE = 1 / math.sqrt(2 * math.pi)
# A thin ridge that runs into a face bends beyond the knee, where its mass is easily lost: so only
# 2e-4 of the prior lies there. Saved mixtures are in these coordinates.
KNEE_SCORE = 3.5
KNEE = 0.5 * math.erf(KNEE_SCORE / math.sqrt(2))
KNEE_SLOPE = OPEN_SLOPE * math.exp(-0.5 * KNEE_SCORE**2)
# The standard deviation of the prior on an open axis; on a flat one it is a little less.
PRIOR_SCALE = OPEN_SLOPE


@dataclass(frozen=True, eq=False)
class Warp(Stored):
    is_open: NDArray[np.bool_]
    bend: Bend | None = None

    def __len__(self) -> int:
        return len(self.is_open)

    def equals(self, other: "Warp") -> bool:
        return self.bend is other.bend and np.array_equal(self.is_open, other.is_open)


class Points:
    """Points as columns of normal scores, `(D, n)`."""

    def __init__(self, scores: Floats) -> None:
        self.scores = np.ascontiguousarray(scores)

    @classmethod
    def from_unit(cls, unit: Floats) -> "Points":
        return cls(ndtri(unit))

    @classmethod
    def from_warped(cls, coordinates: Floats, warp: Warp) -> "Points":
        if warp.bend is not None:
            coordinates = warp.bend.restore(coordinates)
        scores = coordinates / OPEN_SLOPE
        flat = coordinates[~warp.is_open]
        inner = np.clip(flat, -KNEE, KNEE)
        scores[~warp.is_open] = ndtri(inner + 0.5) + (flat - inner) / KNEE_SLOPE
        return cls(scores)

    def __len__(self) -> int:
        return int(self.scores.shape[1])

    def take(self, columns: NDArray[np.intp]) -> "Points":
        taken = Points(self.scores.take(columns, axis=1))
        taken.flat = self.flat.take(columns, axis=1)
        return taken

    def joined(self, other: "Points") -> "Points":
        joined = Points(np.concatenate([self.scores, other.scores], axis=1))
        joined.flat = np.concatenate([self.flat, other.flat], axis=1)
        return joined

    @cached_property
    def unit(self) -> Floats:
        return np.asarray(ndtr(self.scores))

    @cached_property
    def flat(self) -> Floats:
        beyond = self.scores - np.clip(self.scores, -KNEE_SCORE, KNEE_SCORE)
        return np.clip(self.unit - 0.5, -KNEE, KNEE) + beyond * KNEE_SLOPE

    @cached_property
    def open(self) -> Floats:
        return self.scores * OPEN_SLOPE

    @cached_property
    def log_prior_open(self) -> Floats:
        """By axis, the log density of the prior in open coordinates."""
        return -0.5 * self.scores**2

    @cached_property
    def log_prior_flat(self) -> Floats:
        return np.minimum(self.log_prior_open + 0.5 * KNEE_SCORE**2, 0)

    def warped(self, warp: Warp) -> tuple[Floats, Floats]:
        """The coordinates, and the log density of the prior in them."""
        coordinates = np.empty(self.scores.shape)
        log_prior = np.zeros(len(self))
        for axis, is_open in enumerate(warp.is_open):
            coordinates[axis] = (self.open if is_open else self.flat)[axis]
            log_prior += (self.log_prior_open if is_open else self.log_prior_flat)[axis]
        if warp.bend is None:
            return coordinates, log_prior
        straight, log_volumes = warp.bend.straighten(coordinates)
        return straight, log_prior + log_volumes
