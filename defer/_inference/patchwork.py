"""Polynomial patches, of known integral, that follow a likelihood of one or two parameters.

Measuring then has to sample only what they miss, which for a smooth likelihood is next to nothing.
Each patch interpolates at Gauss-Legendre nodes, and those that follow worst are halved.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product
from typing import Self

import numpy as np
from numpy.polynomial import legendre

from .._basics.typing import Floats
from .._files.stored import Stored
from .proposals.mixture import Mixture
from .proposals.space import Points

MAX_PATCH_DIM = 2
ORDER = 12
NODES, _ = legendre.leggauss(ORDER)
TO_COEFFICIENTS = np.linalg.inv(legendre.legvander(NODES, ORDER - 1))
MEAN_SQUARES = 1 / (2 * np.arange(ORDER) + 1)  # of the Legendre polynomials
# Fewer patches than this gain nothing over the mixture. Every draw is compared with every patch.
LEAST_PATCHES, MAX_PATCHES = 200, 600
MODE_RADIUS = 7  # in standard deviations
LEAST_WIDTH = 1e-9
FINE_MISFIT = 1e-9  # as a share of the mass
# Halving is given up if log Z is this far off, with this share of its evaluations spent.
HOPELESS_GAP, TRIAL_SHARE = 0.3, 0.2


def can_patch(n_dim: int, n_evals: float) -> bool:
    return n_dim <= MAX_PATCH_DIM and n_evals >= LEAST_PATCHES * ORDER**n_dim


@dataclass(frozen=True, eq=False)
class Patchwork(Stored):
    """Boxes are `(m, 2, D)`: the lower and the upper corner, in the unit cube."""

    boxes: Floats
    log_likelihoods: Floats  # (m, nodes)
    waiting: Floats  # boxes without values; only once there are none do the others tile the cube
    n_left: int  # of the boxes that may be evaluated
    n_allowed: int
    rough_log_z: float

    @classmethod
    def start(cls, modes: Mixture, n_evals: int, rough_log_z: float) -> Self:
        """With a box around each mode, heaviest first, so that none falls between the nodes."""
        n_dim = modes.n_dim
        n_allowed = min(n_evals // ORDER**n_dim, MAX_PATCHES)
        radii = MODE_RADIUS * np.linalg.norm(modes.scales, axis=2)
        lows, highs = (
            Points.from_warped((modes.means + side * radii).T, modes.warp).unit.T
            for side in (-1, 1)
        )
        boxes = [np.array([np.zeros(n_dim), np.ones(n_dim)])]
        for low, high in zip(lows, highs, strict=True):
            if len(cut := [piece for box in boxes for piece in carved(box, low, high)]) > n_allowed:
                break
            boxes = cut
        nothing = np.empty((0, 2, n_dim)), np.empty((0, ORDER**n_dim))
        return cls(*nothing, np.array(boxes), n_allowed, n_allowed, rough_log_z)

    def points(self) -> Points:
        n_dim = self.waiting.shape[2]
        fractions = np.array(list(product((NODES + 1) / 2, repeat=n_dim)))
        lower, upper = self.waiting[:, :1], self.waiting[:, 1:]
        return Points.from_unit((lower + fractions * (upper - lower)).reshape(-1, n_dim).T)

    def absorb(self, log_likelihoods: Floats, batch_size: int) -> Self:
        """Take the values at `points()`, and choose the boxes to halve next."""
        values = log_likelihoods.reshape(len(self.waiting), -1)
        whole = replace(
            self,
            boxes=np.concatenate([self.boxes, self.waiting]),
            log_likelihoods=np.concatenate([self.log_likelihoods, values]),
            waiting=self.waiting[:0],
            n_left=self.n_left - len(values),
        )
        if whole._is_hopeless():
            return whole
        return whole._with_worst_halved(batch_size // (2 * values.shape[1]))

    @cached_property
    def log_unit(self) -> float:
        """The log of the likelihood that the polynomials call 1."""
        return float(self.log_likelihoods.max())

    @cached_property
    def integral(self) -> float:
        return float((self._volumes * self._coefficients.reshape(len(self.boxes), -1)[:, 0]).sum())

    def over(self, points: Points, log_proposals: Floats) -> Floats:
        return self.at(points) * np.exp(-log_proposals)

    def at(self, points: Points) -> Floats:
        """The polynomials' values."""
        is_inside = np.ones((len(points), len(self.boxes)), bool)
        for positions, (lower, upper) in zip(points.unit, self.boxes.T, strict=True):
            is_inside &= positions[:, None] >= lower
            is_inside &= positions[:, None] <= upper
        patches = is_inside.argmax(axis=1)
        values = self._coefficients[patches]
        for positions, (lower, upper) in zip(points.unit, self.boxes[patches].T, strict=True):
            terms = legendre.legvander(2 * (positions - lower) / (upper - lower) - 1, ORDER - 1)
            values = np.einsum("ni...,ni->n...", values, terms)
        return np.asarray(values)

    @cached_property
    def _volumes(self) -> Floats:
        return np.asarray(np.prod(self.boxes[:, 1] - self.boxes[:, 0], axis=1))

    @cached_property
    def _coefficients(self) -> Floats:
        """Of Legendre polynomials: by box, and by degree on each axis."""
        n_dim = self.boxes.shape[2]
        values = np.exp(self.log_likelihoods - self.log_unit).reshape(-1, *[ORDER] * n_dim)
        for _ in range(n_dim):
            values = np.einsum("mi...,ji->m...j", values, TO_COEFFICIENTS)
        return values

    def _is_hopeless(self) -> bool:
        """As on a ridge so thin that it passes between the nodes."""
        if not self.integral > 0:
            return True
        gap = abs(math.log(self.integral) + self.log_unit - self.rough_log_z)
        return gap > HOPELESS_GAP and self.n_left < (1 - TRIAL_SHARE) * self.n_allowed

    def _with_worst_halved(self, least_halved: int) -> Self:
        boxes, n_dim = self.boxes, self.boxes.shape[2]
        squares = self._coefficients**2 * reduce(np.multiply.outer, [MEAN_SQUARES] * n_dim)
        highest = [squares.take([-2, -1], axis + 1) for axis in range(n_dim)]
        misfits = np.sqrt([terms.reshape(len(boxes), -1).sum(axis=1) for terms in highest])
        misfits *= self._volumes / self.integral * (boxes[:, 1] - boxes[:, 0] > LEAST_WIDTH).T
        if misfits.sum() < FINE_MISFIT:
            return self
        by_box = misfits.max(axis=0)
        n_halved = max(int((by_box > by_box.max() / 4).sum()), least_halved)
        n_halved = min(n_halved, self.n_left // 2, int((by_box > 0).sum()))
        worst = np.argsort(-by_box, kind="stable")[:n_halved]
        axes, rows = misfits[:, worst].argmax(axis=0), np.arange(len(worst))
        first, second = boxes[worst], boxes[worst]
        first[rows, 1, axes] = second[rows, 0, axes] = boxes[worst, :, axes].mean(axis=1)
        return replace(
            self,
            boxes=np.delete(boxes, worst, axis=0),
            log_likelihoods=np.delete(self.log_likelihoods, worst, axis=0),
            waiting=np.concatenate([first, second]),
        )


def carved(box: Floats, low: Floats, high: Floats) -> list[Floats]:
    """The box in pieces, cut along those faces of another, much smaller one that lie inside it."""
    if (np.minimum(box[1], high) <= np.maximum(box[0], low)).any():
        return [box]
    pieces, rest = [], box.copy()
    for axis in np.flatnonzero(box[1] - box[0] > 2 * (high - low)):
        margin = max(0.1 * (high[axis] - low[axis]), LEAST_WIDTH)
        for side, cut in enumerate((low[axis], high[axis])):
            if rest[0, axis] + margin < cut < rest[1, axis] - margin:
                pieces.append(piece := rest.copy())
                piece[1 - side, axis] = rest[side, axis] = cut
    return [*pieces, rest]
