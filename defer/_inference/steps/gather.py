"""Gathers the places to climb from: the hints, the partition's peaks, and inherited draws."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ..._basics.typing import Floats
from ..._basics.weights import evenly_picked
from ..._core.grid import DIMENSION_LIMIT
from ..._files.stored import Stored
from ..lasting import Partition
from ..ledger import Kind
from ..proposals.modes import Sites, peak_sites
from ..proposals.space import Points, Warp
from .climb import Starts
from .protocol import Context, Request, Turn

STAGE = "explore"
# Of the prior's range. Too small a guess costs a climb a few turns; too large a one loses a needle.
START_SCALE = 1e-3
# Of a run whose cache is gone, enough draws to meet every mode that holds a percent of the mass.
N_INHERITED = 128
OWN_STEPS = "explore", "gather"


@dataclass(frozen=True, eq=False)
class Gathered(Stored):
    n_explored: int


def has_work(context: Context) -> bool:
    note = context.recall(Gathered)
    return note is None or context.ledger.spent_by("explore") > 2 * note.n_explored


def turn(context: Context, n_allowed: int) -> Turn:
    ledger, warp = context.ledger, Warp(context.is_unbounded)
    if not ledger.spent_by("gather"):
        points = context.hints
        if context.n_dim > DIMENSION_LIMIT:  # the partition would have begun at the centre
            points = np.column_stack([points, np.zeros(context.n_dim)])
        if points.size:
            yield Request(points[:, :n_allowed])

    hinted = ledger.latest(ledger.n_rows, lambda batch: batch.step == "gather")
    sites = sites_at(hinted.scores, hinted.values, warp)
    partition = context.recall(Partition)
    if partition is not None and partition.snapshot[0].log_z > -np.inf:
        peaks = peak_sites(partition.snapshot[0], ndtr(context.hints.T), warp)
        # The peak nearest to a hint knows its own scale, so it comes before the hint itself.
        n_near = len(sites)
        sites = peaks.take(slice(n_near)).joined(sites).joined(peaks.take(slice(n_near, None)))
    if context.recall(Gathered) is None:
        sites = inherited_sites(context, warp).joined(sites)
    add_starts(context, sites)
    context.keep(Gathered(ledger.spent_by("explore")))


def add_starts(context: Context, sites: Sites) -> None:
    """Ahead of those that are waiting."""
    waiting = context.recall(Starts)
    context.keep(Starts(sites if waiting is None else sites.joined(waiting.sites)))


def sites_at(scores: Floats, values: Floats, warp: Warp) -> Sites:
    """Evaluated points whose surroundings are unknown. Those with no mass are left out."""
    coordinates, log_prior = Points(scores).warped(warp)
    scales = np.tile(START_SCALE * np.eye(len(warp)), (len(values), 1, 1))
    return Sites(coordinates.T, values + log_prior, scales).take(values > -np.inf)


def inherited_sites(context: Context, warp: Warp) -> Sites:
    """Where an earlier method had found mass, highest first. A new run has no such rows."""
    ledger = context.ledger
    climbed = ledger.highest(
        N_INHERITED, lambda batch: batch.kind == Kind.CHOSEN and batch.step not in OWN_STEPS
    )
    sites = sites_at(climbed.scores, climbed.values, warp)
    draws = ledger.latest(100 * N_INHERITED, lambda batch: batch.log_proposals is not None)
    if np.isfinite(draws.values).any():
        rows = np.unique(evenly_picked(draws.values - draws.log_proposals, N_INHERITED))
        sites = sites.joined(sites_at(draws.scores[:, rows], draws.values[rows], warp))
    return sites.take(np.argsort(-sites.values, kind="stable"))
