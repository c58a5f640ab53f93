"""Looks beyond the faces that the fit's mass touches, since an axis may be an angle.

A ridge that winds round an angle leaves by one face and returns by the other, often far from any
top. The piece that returns is no mode, so no climb ends there.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from ..._basics.typing import Floats
from ..._basics.weights import evenly_picked
from ..._families.base import triangular
from ..._files.stored import Stored
from ..proposals.fitted import Fitted
from ..proposals.mixture import Mixture
from ..proposals.space import SEAM_SCORE, Points, Warp, turned
from .fit import Strays, recent_pool
from .protocol import Context, Request, Turn

STAGE = "adapt"
N_DRAWS, N_SCOUTS = 10_000, 6
# Draws are mirrored in a face from within this many of their standard deviations, if the axis is
# a declared angle or a draw comes within this share of that.
REACH, TOUCH = 1.0, 0.04
# An image is bare if the fit is this many e-folds lower there, and holds mass if log L is not.
LOG_BARE_RATIO, LOG_DROP = 3, 3
# Each find costs a new fit.
LEAST_SHARE, MAX_FINDS = 0.001, 3
# The score of a face, and the share of log L's fall there by which an angle's two may differ.
AT_FACE, FACE_TOLERANCE = 4.75, 0.05

Flags = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Seams(Stored):
    fingerprint: int  # of the fit that was last looked at
    is_wall: Flags  # by axis: the likelihood does not go on at the opposite face
    n_finds: int = 0


def has_work(context: Context) -> bool:
    fitted, note = context.recall(Fitted), _note(context)
    is_new = fitted is not None and note.fingerprint != fitted.fingerprint
    return is_new and note.n_finds < MAX_FINDS and not note.is_wall.all()


def may_wrap(context: Context) -> Flags:
    """By axis, whether it may be an angle."""
    return ~_note(context).is_wall


def _note(context: Context) -> Seams:
    return context.recall(Seams) or Seams(-1, context.is_unbounded)


def turn(context: Context, n_allowed: int) -> Turn:
    fitted, note, n_rows = context.recall(Fitted), _note(context), context.ledger.n_rows
    assert fitted is not None
    is_wall = note.is_wall.copy()
    pool = recent_pool(context, since="seams")  # the images of older draws may be in the ledger
    if context.recall(Seams) is None:
        best = context.ledger.highest(1)
        axes = np.flatnonzero(~is_wall & ~context.is_periodic)[: n_allowed // 2]
        is_wall[axes] = yield from has_unlike_faces(best.scores, best.values[0], axes)
    context.keep(Seams(fitted.fingerprint, is_wall.copy(), note.n_finds))
    if not pool.has_mass or is_wall.all():
        return
    rows, counts = np.unique(evenly_picked(pool.log_weights(), N_DRAWS), return_counts=True)
    warp, draws, normals = replace(fitted.parts[0].warp, bend=None), pool.scores[:, rows], []
    for axis, side in product(np.flatnonzero(~is_wall).tolist(), (-1, 1)):
        n_left = n_allowed - (context.ledger.n_rows - n_rows) - 2  # for the two faces
        if is_wall[axis] or n_left < N_SCOUTS:
            continue
        near, images = bare_images(fitted, draws, axis, side, bool(context.is_periodic[axis]))
        if counts[near].sum() <= LEAST_SHARE * N_DRAWS:
            continue
        n_near, n_tried = len(near), min(10 * context.n_dim + 20, n_left)
        tried = np.r_[: min(N_SCOUTS, n_near), N_SCOUTS : n_near : n_near // n_tried + 1][:n_tried]
        near, images = near[tried], images[:, tried]
        drops = yield from dropped(images, pool.log_likelihoods[rows[near]])
        if (holds := np.flatnonzero(drops < LOG_DROP)).size:
            mass = counts[near[holds]] @ np.exp(-drops[holds].clip(0)) / N_DRAWS
            normals.append(normal_over(images[:, holds], draws, warp, mass * n_near / len(drops)))
        elif not context.is_periodic[axis]:  # an image also misses a thin ridge that does go on
            nearest, value = draws[:, near[:1]], pool.log_likelihoods[rows[near[0]]]
            (is_wall[axis],) = yield from has_unlike_faces(nearest, value, np.array([axis]))
    is_find = sum(each.weights.sum() for each in normals) > LEAST_SHARE
    context.keep(Seams(fitted.fingerprint, is_wall, note.n_finds + int(is_find)))
    if is_find:
        context.keep(Strays(reduce(Mixture.joined, normals)))


def has_unlike_faces(
    point: Floats, value: float, axes: NDArray[np.intp]
) -> Generator[Request, Floats, Flags]:
    """For each axis, whether log L differs between its two faces, in line with the point."""
    if not len(axes):
        return np.zeros(0, bool)
    scores = np.tile(point, 2 * len(axes))
    scores[np.tile(axes, 2), np.arange(2 * len(axes))] = np.repeat([-1, 1], len(axes)) * AT_FACE
    lower, higher = np.sort((yield Request(scores)).reshape(2, -1), axis=0)
    return np.asarray(higher - lower > LOG_DROP + FACE_TOLERANCE * (value - higher))


def bare_images(
    fitted: Fitted, scores: Floats, axis: int, side: int, is_angle: bool
) -> tuple[NDArray[np.intp], Floats]:
    """The draws near a face whose mirror images the fit lacks, nearest first, and those images."""
    turns = fitted.parts[0].warp.turns
    turns = np.where(np.arange(len(scores)) == axis, 0.0 if turns is None else turns, 0.0)
    along = turned(scores[axis, None], turns[axis, None])[0]
    gaps = ndtr(-side * along)
    reach = min(REACH * gaps.std(), 0.25)
    is_touched = is_angle or gaps.min() < TOUCH * reach
    near = np.flatnonzero((gaps < reach) & (abs(along) < SEAM_SCORE) & is_touched)
    near = near[np.argsort(gaps[near], kind="stable")]
    images = scores[:, near]
    if not len(near):
        return near, images
    images[axis] = -along[near]
    images = turned(images, -turns)
    log_ratios = fitted.log_density(Points(images)) - fitted.log_density(Points(scores[:, near]))
    is_bare = log_ratios < -LOG_BARE_RATIO
    return near[is_bare], images[:, is_bare]


def dropped(images: Floats, values: Floats) -> Generator[Request, Floats, Floats]:
    """How far log L is below its draw's at each image, or at the first few if it is far at all."""
    found = yield Request(images[:, :N_SCOUTS])
    if images.shape[1] > N_SCOUTS and (values[: len(found)] - found).min() < LOG_DROP:
        found = np.append(found, (yield Request(images[:, N_SCOUTS:])))
    return values[: len(found)] - found


def normal_over(images: Floats, draws: Floats, warp: Warp, mass: float) -> Mixture:
    """Few images cannot span every direction, so all the draws lend a little of their spread."""
    own, lent = (Points(scores).warped(warp)[0] for scores in (images, draws))
    mean, share = own.mean(axis=1), len(own) / (own.shape[1] + len(own))
    factors = [
        (own - mean[:, None]) * math.sqrt(2 / own.shape[1]),
        (lent - lent.mean(axis=1)[:, None]) * (share / math.sqrt(lent.shape[1])),
        np.zeros((len(own), len(own))),
    ]
    return Mixture(warp, np.array([mass]), mean[None], triangular(np.hstack(factors)[None]))
