"""From the places that other steps point out, to the modes above them."""

from dataclasses import dataclass

import numpy as np

from ..._basics.typing import Floats
from ..._files.stored import Stored
from ..proposals.modes import Sites
from ..search.modes import Modes
from ..search.probe import Asking
from ..search.screening import FRACTIONS, N_TARGETS
from ..search.search import Search
from .protocol import Context, Turn

STAGE = "explore"


@dataclass(frozen=True, eq=False)
class Starts(Stored):
    """Places to climb from, the most promising first. A value that is not yet known is NaN."""

    sites: Sites  # in the coordinates of `Warp(is_unbounded)`


def has_work(context: Context) -> bool:
    starts, modes = context.recall(Starts), context.recall(Modes)
    if starts is not None and len(starts.sites):
        return True
    if modes is None or not len(modes.sites):
        return context.ledger.peak > -np.inf
    return len(modes.climbers) > 0


def turn(context: Context, n_allowed: int) -> Turn:
    search, starts = Search(context, n_allowed), context.recall(Starts)
    waiting = search.modes.sites.take(slice(0)) if starts is None else starts.sites
    probe, n_started = search.probe, len(search.climbers)
    while True:
        # The first modes spare most of the other climbs, so the waves start small.
        wave = search.n_at_first + 2 * (
            max(n_started - len(search.climbers), 0) + len(search.atlas)
        )
        n_free = min(wave, search.n_at_once) - len(search.climbers)
        n = min(n_free * (4 if len(search.atlas) else 1), len(waiting))
        n = min(n, probe.n_left // (1 + N_TARGETS * len(FRACTIONS)))
        if n > 0 and 2 * n_free > len(search.climbers):
            sites, values = yield from _strange(waiting.take(slice(n)), search)
            waiting = sites.take(slice(n_free, None)).joined(waiting.take(slice(n, None)))
            scores = search.chart.from_warp(sites.centres[:n_free])
            scales = sites.scales[:n_free] / search.chart.stretches(scores)[:, :, None]
            search.start(scores, values[:n_free], scales)
            n_started += n
        elif not len(search.climbers) + len(search.atlas) and context.ledger.peak > -np.inf:
            best = context.ledger.highest(1)
            search.start(best.scores.T, best.values)
        elif not (yield from search.advance()):
            break
    context.keep(Starts(waiting))
    search.close()


def _strange(sites: Sites, search: Search) -> Asking[tuple[Sites, Floats]]:
    """Those with mass that no known mode accounts for, and their log likelihoods."""
    scores = search.chart.from_warp(sites.centres)
    is_unknown = np.isnan(sites.values)
    scores[is_unknown] += 1e-9 * search.probe.about_one(is_unknown.sum(), 1)
    centres, log_prior = search.chart.to_warp(scores)
    values = sites.values - log_prior
    values[is_unknown] = yield from search.probe.values(scores[is_unknown])
    rows = np.flatnonzero(values > -np.inf)
    rows = rows[(yield from search.screen(scores[rows], values[rows]))]
    return Sites(centres, values + log_prior, sites.scales).take(rows), values[rows]
