"""Follows each axis from the best mode far into the prior's tails, for as long as log L rises.

Under a heavy tail the data can lie so far out that the likelihood is level wherever draws fall.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._files.stored import Stored
from ..priors.base import FURTHEST_SCORE
from ..proposals.space import Points, Warp
from ..search.modes import Modes
from .gather import add_starts, sites_at
from .protocol import Context, Request, Turn

STAGE = "explore"
# In normal scores. Draws cover what lies within the first rung.
FIRST_RUNGS, FURTHER_RUNGS = np.arange(2.4, 6, 0.5), np.arange(1, 5) / 2
FINE_RUNGS = np.linspace(-0.45, 0.45, 10)
LEAST_RISE = 1e-6


@dataclass(frozen=True, eq=False)
class Followed(Stored):
    pass


def has_work(context: Context) -> bool:
    modes = context.recall(Modes)
    has_top = modes is not None and len(modes.sites) > 0 and not modes.is_provisional
    return context.has_tails and has_top and context.recall(Followed) is None


def turn(context: Context, n_allowed: int) -> Turn:
    context.keep(Followed())
    modes, warp, n_dim = context.recall(Modes), Warp(context.is_unbounded), context.n_dim
    assert modes is not None
    best = modes.sites.take(np.argsort(modes.sites.values)[-1:])
    centre = Points.from_warped(best.centres.T, warp)
    level = best.values[0] - centre.warped(warp)[1][0]
    axes, sides = np.tile(np.arange(n_dim), 2), np.repeat([-1.0, 1.0], n_dim)

    def along(rays: NDArray[np.intp], distances: Floats) -> Floats:
        scores = np.tile(centre.scores[:, :, None], (1, *distances.shape))
        scores[axes[rays], np.arange(len(rays))] = sides[rays, None] * distances
        return scores.reshape(n_dim, -1)

    # Each ray's highest point so far.
    places, heights = np.zeros(2 * n_dim), np.full(2 * n_dim, level + LEAST_RISE)
    rays, rungs, is_fine = np.arange(2 * n_dim), FIRST_RUNGS, False
    while 0 < len(rays) * len(rungs) <= n_allowed:
        distances = places[rays, None] + rungs + context.rng.uniform(-0.02, 0.02)
        distances = np.minimum(distances, FURTHEST_SCORE)
        values = (yield Request(along(rays, distances), goes_far=True)).reshape(distances.shape)
        n_allowed -= values.size
        tops, has_risen = values.argmax(axis=1), values.max(axis=1) > heights[rays] + LEAST_RISE
        places[rays[has_risen]] = distances[has_risen, tops[has_risen]]
        heights[rays] = np.maximum(heights[rays], values.max(axis=1))
        rays, rungs = rays[has_risen & (tops == len(rungs) - 1) & (not is_fine)], FURTHER_RUNGS
        if not len(rays) and not is_fine:
            rays, rungs, is_fine = np.flatnonzero(places), FINE_RUNGS, True
    if len(rays := np.flatnonzero((places > 0) & (heights > level + 1))):
        add_starts(context, sites_at(along(rays, places[rays, None]), heights[rays], warp))
