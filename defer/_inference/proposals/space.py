"""Coordinates for the prior's unit cube.

A point u of the cube is stored as its normal scores z = Φ⁻¹(u), which keep their digits in both
tails. Normals are fitted in one of two unbounded coordinates an axis:

- flat: u itself, continued linearly in z near the faces. Straight ridges stay straight.
- open: z, scaled. Mass that fills the axis or leans on a face becomes bell-shaped.

A warp says for each axis whether it is open, and may add a bend. It may first turn the periodic
axes, so that their seams lie where there is no mass, and twist those that a ridge winds round.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from ..._basics.typing import Floats
from ..._files.stored import Stored
from .symmetry import Symmetries, own_images

OPEN_SLOPE = 1 / math.sqrt(2 * math.pi)
# A thin ridge that runs into a face bends beyond the knee, where its mass is easily lost: so only
# 2e-4 of the prior lies there.
KNEE_SCORE = 3.5
KNEE = 0.5 * math.erf(KNEE_SCORE / math.sqrt(2))
KNEE_SLOPE = OPEN_SLOPE * math.exp(-0.5 * KNEE_SCORE**2)
# The standard deviation of the prior on an open axis; on a flat one it is a little less.
PRIOR_SCALE = OPEN_SLOPE
# Nearer to a seam than this, a turn would round points together. They go beyond any reach.
SEAM_SCORE, LOST_SCORE = 7.0, 1e3
TWIST_REACH = 8.0  # standard deviations


class Bend(Protocol):
    """An invertible map. Points are columns."""

    def forward(self, coordinates: Floats, /) -> tuple[Floats, Floats]:
        """The new coordinates, and the log of the old volume in a unit of the new."""

    def inverse(self, straight: Floats, /) -> Floats: ...


def turned(scores: Floats, turns: Floats) -> Floats:
    """With so much added to each axis of the cube, modulo 1. It keeps volumes."""
    axes, scores = np.flatnonzero(turns), scores.copy()
    scores[axes] = rolled(scores[axes], turns[axes, None])
    return scores


def rolled(scores: Floats, turns: Floats) -> Floats:
    moved = ndtri(((ndtr(scores) + turns) % 1).clip(1e-17, 1 - 2**-53))
    return np.where(abs(scores) < SEAM_SCORE, moved, LOST_SCORE)


@dataclass(frozen=True, eq=False)
class Twist(Stored):
    """A turn of one axis, by a quadratic of the others. It too keeps volumes."""

    axis: int
    origin: Floats  # in the cube
    whitening: Floats  # (D - 1, D), blind to the axis
    form: Floats  # (D, D)

    def inputs(self, scores: Floats) -> Floats:
        """A row of ones, then the other axes. Far from its points, the quadratic levels off."""
        others = self.whitening @ (ndtr(scores) - self.origin[:, None])
        return np.vstack([np.ones(scores.shape[1]), others.clip(-TWIST_REACH, TWIST_REACH)])

    def applied(self, scores: Floats, sign: int) -> Floats:
        inputs, scores = self.inputs(scores), scores.copy()
        turns = sign * (inputs * (self.form @ inputs)).sum(axis=0)
        scores[self.axis] = rolled(scores[self.axis], turns)
        return scores


@dataclass(frozen=True, eq=False)
class Warp(Stored):
    is_open: NDArray[np.bool_]
    bend: Bend | None = None
    turns: Floats | None = None
    twists: tuple[Twist, ...] = ()

    def __len__(self) -> int:
        return len(self.is_open)

    @property
    def does_move(self) -> bool:
        return self.turns is not None or len(self.twists) > 0

    def moved(self, scores: Floats) -> Floats:
        """Turned and twisted."""
        scores = scores if self.turns is None else turned(scores, self.turns)
        for twist in self.twists:
            scores = twist.applied(scores, 1)
        return scores

    def moved_back(self, scores: Floats) -> Floats:
        for twist in reversed(self.twists):
            scores = twist.applied(scores, -1)
        return scores if self.turns is None else turned(scores, -self.turns)

    def equals(self, other: "Warp") -> bool:
        if self.bend is not other.bend or not np.array_equal(self.is_open, other.is_open):
            return False
        ours, theirs = (0 if each.turns is None else each.turns for each in (self, other))
        return np.array_equal(ours, theirs) and self.twists == other.twists


class Points:
    """Points as columns of normal scores, `(D, n)`."""

    def __init__(self, scores: Floats) -> None:
        self.scores = np.ascontiguousarray(scores)
        self._warped: dict[Warp, tuple[Floats, Floats]] = {}

    @classmethod
    def from_unit(cls, unit: Floats) -> "Points":
        return cls(ndtri(unit))

    @classmethod
    def from_warped(cls, coordinates: Floats, warp: Warp) -> "Points":
        if warp.bend is not None:
            coordinates = warp.bend.inverse(coordinates)
        scores = coordinates / OPEN_SLOPE
        flat = coordinates[~warp.is_open]
        inner = np.clip(flat, -KNEE, KNEE)
        scores[~warp.is_open] = ndtri(inner + 0.5) + (flat - inner) / KNEE_SLOPE
        return cls(warp.moved_back(scores))

    def __len__(self) -> int:
        return int(self.scores.shape[1])

    def take(self, columns: NDArray[np.intp]) -> "Points":
        taken = Points(self.scores.take(columns, axis=1))
        taken.flat = self.flat.take(columns, axis=1)
        return taken

    def copied(self, symmetries: Symmetries) -> "Points":
        """Each under a symmetry of its own."""
        copied = Points(own_images(self.scores, symmetries))
        copied.flat = own_images(self.flat, symmetries)
        return copied

    def joined(self, other: "Points") -> "Points":
        joined = Points(np.concatenate([self.scores, other.scores], axis=1))
        joined.flat = np.concatenate([self.flat, other.flat], axis=1)
        return joined

    @cached_property
    def unit(self) -> Floats:
        return np.asarray(ndtr(self.scores))

    @cached_property
    def flat(self) -> Floats:
        flat, is_beyond = self.unit - 0.5, np.abs(self.scores) > KNEE_SCORE
        far = self.scores[is_beyond]
        flat[is_beyond] = np.copysign(KNEE + (np.abs(far) - KNEE_SCORE) * KNEE_SLOPE, far)
        return flat

    def warped(self, warp: Warp) -> tuple[Floats, Floats]:
        """The coordinates, and the log density of the prior in them. Both are kept: only read."""
        if warp not in self._warped:
            self._warped[warp] = self._newly_warped(warp)
        return self._warped[warp]

    def _newly_warped(self, warp: Warp) -> tuple[Floats, Floats]:
        if warp.does_move:
            return Points(warp.moved(self.scores)).warped(Warp(warp.is_open, warp.bend))
        # An axis at a time, which stays in the cache.
        coordinates, squares = np.empty(self.scores.shape), np.zeros(len(self))
        for axis, (scores, is_open) in enumerate(zip(self.scores, warp.is_open, strict=True)):
            if is_open:
                np.multiply(scores, OPEN_SLOPE, out=coordinates[axis])
                squares += scores * scores
            else:
                coordinates[axis] = self.flat[axis]
                squares += np.maximum(scores * scores - KNEE_SCORE**2, 0)
        log_prior = -0.5 * squares
        if warp.bend is None:
            return coordinates, log_prior
        straight, log_volumes = warp.bend.forward(coordinates)
        return straight, log_prior + log_volumes
