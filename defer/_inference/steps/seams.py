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
from ..._files.stored import Stored
from ..proposals.fitted import Fitted
from ..proposals.mixture import Mixture, triangular
from ..proposals.space import SEAM_SCORE, Points, Warp, turned
from ..weights import evenly_picked
from .fit import Strays, recent_pool
from .protocol import Context, Request, Turn

STAGE = "adapt"
N_DRAWS, N_SCOUTS = 10_000, 6
# Draws are mirrored in a face from within this many of their standard deviations.
REACH = 1.0
# An image is bare if the fit is this many e-folds lower there, and holds mass if log L is not.
LOG_BARE_RATIO, LOG_DROP = 3, 3
# Each find costs a new fit.
LEAST_SHARE, MAX_FINDS = 0.001, 3


@dataclass(frozen=True, eq=False)
class Seams(Stored):
    fingerprint: int  # of the fit that was last looked at
    is_wall: NDArray[np.bool_]  # by axis: the likelihood does not go on at the opposite face
    n_finds: int = 0


def has_work(context: Context) -> bool:
    fitted, note = context.recall(Fitted), _note(context)
    is_new = fitted is not None and note.fingerprint != fitted.fingerprint
    return is_new and note.n_finds < MAX_FINDS and not note.is_wall.all()


def _note(context: Context) -> Seams:
    return context.recall(Seams) or Seams(-1, context.is_unbounded)


def turn(context: Context, n_allowed: int) -> Turn:
    fitted, note = context.recall(Fitted), _note(context)
    assert fitted is not None
    context.keep(replace(note, fingerprint=fitted.fingerprint))
    is_wall = note.is_wall.copy()
    pool = recent_pool(context, since="seams")  # the images of older draws may be in the ledger
    if not pool.has_mass:
        return
    rows, counts = np.unique(evenly_picked(pool.log_weights(), N_DRAWS), return_counts=True)
    warp, n_rows, normals = replace(fitted.parts[0].warp, bend=None), context.ledger.n_rows, []
    for axis, side in product(np.flatnonzero(~is_wall).tolist(), (-1, 1)):
        near, images = bare_images(fitted, pool.scores[:, rows], axis, side)
        n_left = n_allowed - (context.ledger.n_rows - n_rows)
        if is_wall[axis] or counts[near].sum() <= LEAST_SHARE * N_DRAWS or n_left < N_SCOUTS:
            continue
        n_near, n_tried = len(near), min(10 * context.n_dim + 20, n_left)
        tried = np.r_[: min(N_SCOUTS, n_near), N_SCOUTS : n_near : n_near // n_tried + 1][:n_tried]
        near, images = near[tried], images[:, tried]
        drops = yield from dropped(images, pool.log_likelihoods[rows[near]])
        if (holds := np.flatnonzero(drops < LOG_DROP)).size:
            mass = counts[near[holds]] @ np.exp(-drops[holds].clip(0)) / N_DRAWS
            scores = images[:, holds], pool.scores[:, rows]
            normals.append(normal_over(*scores, warp, mass * n_near / len(drops)))
        else:
            is_wall[axis] = not context.is_periodic[axis]
    is_find = sum(each.weights.sum() for each in normals) > LEAST_SHARE
    context.keep(Seams(fitted.fingerprint, is_wall, note.n_finds + int(is_find)))
    if is_find:
        context.keep(Strays(reduce(Mixture.joined, normals)))


def bare_images(
    fitted: Fitted, scores: Floats, axis: int, side: int
) -> tuple[NDArray[np.intp], Floats]:
    """The draws near a face whose mirror images the fit lacks, nearest first, and those images."""
    turns = fitted.parts[0].warp.turns
    turns = np.where(np.arange(len(scores)) == axis, 0.0 if turns is None else turns, 0.0)
    along = turned(scores[axis, None], turns[axis, None])[0]
    gaps = ndtr(-side * along)
    near = np.flatnonzero((gaps < min(REACH * gaps.std(), 0.25)) & (abs(along) < SEAM_SCORE))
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
