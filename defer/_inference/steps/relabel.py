"""Finds the copies of a mode under a hidden symmetry, as where a stick is broken for the weights.

Two such copies are equally high, and most of their coordinates are the same numbers in another
order. That order, applied to a third copy, gives most of a fourth. The other axes are redrawn.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._files.stored import Stored
from ..proposals.space import Points, Warp
from ..search.modes import LEAST_DIP, Modes, log_masses
from ..search.probe import Asking
from ..search.search import Search
from .protocol import Context, Turn

STAGE = "explore"
# Orders are taken from the first few copies. Many are left to a network, which needs no list.
N_TEACHERS, MAX_COPIES = 4, 24
SAME_PLACE = 0.15  # standard deviations
DRAWS_PER_LOOSE_AXIS = 25
MAX_FAILURES = 4  # since numbers may also agree by chance

Order = tuple[NDArray[np.intp], NDArray[np.bool_]]


@dataclass(frozen=True, eq=False)
class Relabelled(Stored):
    n_copies: int = 1
    n_failures: int = 0


def has_work(context: Context) -> bool:
    modes, note = context.recall(Modes), context.recall(Relabelled) or Relabelled()
    if modes is None or not len(modes.sites) or note.n_failures >= MAX_FAILURES:
        return False
    return note.n_copies < len(copies_of_heaviest(context, modes)) < MAX_COPIES


def turn(context: Context, n_allowed: int) -> Turn:
    search = Search(context, n_allowed, is_thorough=False)
    n_failures = (context.recall(Relabelled) or Relabelled()).n_failures
    tried, n_sites = set[tuple[int, ...]](), len(search.modes.sites)
    copies = copies_of_heaviest(context, search.modes)
    while n_failures < MAX_FAILURES and len(copies) < MAX_COPIES:
        if not (yield from started(search, copies, tried)) or not (yield from search.finish()):
            break
        n_before, copies = len(copies), copies_of_heaviest(context, search.modes)
        n_failures += len(copies) <= n_before
    # They count as old, being no sign that more draws of the prior would find more.
    is_new = np.arange(len(search.modes.sites)) >= n_sites
    search.modes = replace(search.modes, found_at=np.where(is_new, 0, search.modes.found_at))
    context.keep(Relabelled(len(copies), n_failures))
    search.close()


def copies_of_heaviest(context: Context, modes: Modes) -> NDArray[np.intp]:
    """Or rather, the modes with the same likelihood."""
    warp = Warp(context.is_unbounded)
    heights = modes.sites.values - Points.from_warped(modes.sites.centres.T, warp).warped(warp)[1]
    return np.flatnonzero(abs(heights - heights[log_masses(modes.sites).argmax()]) < LEAST_DIP)


def orders_of(centres: Floats, reaches: Floats) -> Iterator[Order]:
    """By axis, the one that it is taken from, and whether they match.

    Where all match, the symmetry is plain, and the fit covers the copies without a search.
    """
    from scipy.optimize import linear_sum_assignment

    for first, second in permutations(range(min(len(centres), N_TEACHERS)), 2):
        gaps = abs(centres[second][:, None] - centres[first])
        gaps /= np.minimum.outer(reaches[second], reaches[first])
        axes, order = linear_sum_assignment(np.fmin(gaps, 1) ** 2)
        is_matched = gaps[axes, order] < 1
        if 0.5 < is_matched.mean() < 1 and (order != axes)[is_matched].any():
            yield order, is_matched


def started(search: Search, copies: NDArray[np.intp], tried: set[tuple[int, ...]]) -> Asking[bool]:
    """A climb towards a copy that is missing, if there is one to try."""
    atlas, probe = search.atlas, search.probe
    centres = atlas.sites.centres[copies]
    spreads = np.linalg.norm(atlas.sites.scales[copies], axis=2)
    for order, is_matched in orders_of(centres, SAME_PLACE * spreads):
        for copy, image in zip(copies.tolist(), centres[:, order], strict=True):
            is_known = (abs(image - centres) < spreads)[:, is_matched].all(axis=1).any()
            if is_known or (attempt := (copy, *order.tolist())) in tried:
                continue
            tried.add(attempt)
            n = min(DRAWS_PER_LOOSE_AXIS * int(np.sum(~is_matched)), probe.n_left)
            draws = probe.rng.standard_normal((n, probe.n_dim))
            scores = np.where(is_matched, atlas.scores[copy, order], draws)
            values = yield from probe.values(scores)
            best = np.argsort(-values, kind="stable")[: int(np.isfinite(values).any())]
            search.start(scores[best], values[best])
            return True
    return False
