"""Draws from a frozen proposal. A new fit begins a new series, and the old ones still count."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._basics.typing import Floats
from ..._basics.weights import effective_size, kth_largest, log_sum, normalised
from ..._files.stored import Stored
from ..lasting import NO_CONTROLS, Controls, Report
from ..ledger import N_SEQUENCES, Batch, Kind
from ..proposals.controls import Regression
from ..proposals.fitted import Fitted
from ..proposals.proposal import Proposal
from ..proposals.sieve import Sieve, can_sift
from ..proposals.sobol import SobolSequences
from ..proposals.space import Warp
from .fit import recent_pool
from .gather import add_starts, sites_at
from .protocol import Context, Request, Turn

STAGE = "measure"
# Wider batches gain no speed, and their temporaries would set the run's peak of memory.
BATCH_SIZE = 4096
N_WARNINGS, N_LONE = 256, 3
LEAST_SIFTED_EFFICIENCY = 0.08  # below it, no affordable number of candidates is enough
# A draw is a surprise, and is climbed from, if it holds this share and is this many times typical.
SURPRISING_SHARE, SURPRISING_RATIO, MAX_SURPRISES = 0.005, 50, 3


@dataclass(frozen=True, eq=False)
class Series(Stored):
    number: int
    fingerprint: int  # of the fit
    proposal: Proposal
    sieve: Sieve | None
    seed: int
    # The earlier draws that this proposal would weigh most, with the mass that each stands for.
    warning_log_weights: Floats
    warning_masses: Floats


def current_batches(context: Context) -> list[Batch]:
    """From the proposal that the next turn would use."""
    series, fitted = context.recall(Series), context.recall(Fitted)
    if series is None or fitted is None or series.fingerprint != fitted.fingerprint:
        return []
    batches = context.ledger.batches
    return [
        batch for batch in batches if batch.kind == Kind.MEASURE and batch.series == series.number
    ]


def n_drawn(context: Context) -> int:
    return sum(map(len, current_batches(context)))


def is_below(context: Context, efficiency: float) -> bool:
    """Whether the current draws are. A few heavy ones only show flows a gap to train on."""
    fitted, batches = context.recall(Fitted), current_batches(context)
    if fitted is None or not batches or fitted.efficiency >= efficiency:
        return False
    log_weights = np.concatenate([batch.log_weights for batch in batches])
    usual = np.minimum(log_weights, kth_largest(log_weights, 1 + N_LONE * fitted.is_bent))
    return effective_size(usual) < efficiency * len(usual)


def may_gain_by_sifting(context: Context) -> bool:
    """Whether a new fit of normals might do far better here than its rounds did."""
    fitted = context.recall(Fitted)
    if fitted is None or fitted.is_bent or n_drawn(context):
        return False
    return can_sift(context.n_dim) and fitted.efficiency > LEAST_SIFTED_EFFICIENCY


def turn(context: Context, n_allowed: int) -> Turn:
    if (n_left := n_allowed // N_SEQUENCES) == 0:
        return
    if (n_before := n_drawn(context)) == 0:
        begin_series(context)
    series = context.recall(Series)
    assert series is not None
    n_each = 1 if series.sieve is None else series.sieve.n_candidates
    start = n_each * n_before // N_SEQUENCES
    sobol = SobolSequences(N_SEQUENCES, context.n_dim + 1, series.seed, start)
    n_new, longest = n_left * N_SEQUENCES, -(-max(BATCH_SIZE, context.batch_size) // N_SEQUENCES)
    proposal, regression = series.proposal, context.recall(Regression)
    assert regression is not None
    has_controls = proposal.anchors is None  # parts that are cut off have no known integral
    for n_batches in range(max(n_left // longest, 1), 0, -1):
        points = proposal.draw(sobol.read(n_each * (n_left // n_batches)), context.rng)
        n_left -= n_left // n_batches
        log_proposals = proposal.blended(log_parts := proposal.log_parts(points))
        if series.sieve is not None:
            rows, log_chances = series.sieve.sift(points, log_proposals, context.rng)
            points, log_parts = points.take(rows), log_parts[:, rows]
            log_proposals = log_proposals[rows] + log_chances
        values = yield Request(points.scores, Kind.MEASURE, log_proposals, series.number)
        if has_controls:
            regression = regression.added(log_parts - log_proposals, values - log_proposals)
    if has_controls:
        context.keep(regression)
        controls = context.recall(Controls) or NO_CONTROLS
        context.keep(controls.with_series(series.number, regression.excesses(proposal.shares)))
    learn_from_series(context, series, n_new)


def begin_series(context: Context) -> None:
    fitted, pool = context.recall(Fitted), recent_pool(context)
    assert fitted is not None
    proposal, log_weights, masses = fitted.proposal(pool), np.empty(0), np.empty(0)
    turns = fitted.parts[0].warp.turns
    sieve = Sieve.fitted(pool, Warp(context.is_unbounded, turns=turns), proposal)
    if pool.has_mass:
        masses = normalised(pool.log_weights())
        rows = np.flatnonzero(masses > 0.1 / len(masses))
        log_proposals = proposal.log_density(points := pool.points.take(rows))
        if sieve is not None:
            log_proposals += sieve.usual_log_chances(points, log_proposals)
        log_weights = pool.log_likelihoods[rows] - log_proposals
        heaviest = np.argsort(-log_weights, kind="stable")[:N_WARNINGS]
        log_weights, masses = log_weights[heaviest], masses[rows[heaviest]]
        error = effective_size(pool.log_weights()) ** -0.5
        report = context.recall(Report) or Report()
        # Whichever of the rough estimates is surer of more mass stands.
        if not report.rough_log_z - 4 * report.rough_error > pool.log_z - 4 * error:
            context.keep(replace(report, rough_log_z=pool.log_z, rough_error=error))
    context.keep(Regression.empty(len(proposal.shares)))
    seed = int(context.rng.integers(2**62))
    context.keep(
        Series(
            context.ledger.n_rows, fitted.fingerprint, proposal, sieve, seed, log_weights, masses
        )
    )


def learn_from_series(context: Context, series: Series, n_new: int) -> None:
    """Tell the other steps how the proposal really fares."""
    log_weights = np.concatenate([batch.log_weights for batch in current_batches(context)])
    fitted, report = context.recall(Fitted), context.recall(Report) or Report()
    assert fitted is not None
    context.keep(replace(fitted, efficiency=effective_size(log_weights) / len(log_weights)))
    if (log_total := log_sum(log_weights)) == -math.inf:
        return
    shares = np.exp(log_weights - log_total)
    context.keep(replace(report, unseen_error=unseen_error(series, log_total, shares.max())))

    least = max(SURPRISING_SHARE, SURPRISING_RATIO / len(shares))
    heaviest = np.argsort(-shares[-n_new:], kind="stable")[:MAX_SURPRISES]
    if len(rows := heaviest[shares[-n_new:][heaviest] > least]):
        new = context.ledger.latest(n_new)
        add_starts(
            context, sites_at(new.scores[:, rows], new.values[rows], Warp(context.is_unbounded))
        )


def unseen_error(series: Series, log_total: float, largest_share: float) -> float:
    """What the earlier draws know of weights larger than any that the series has met.

    Mass m at which one draw would be a share s of the estimate adds a variance m s, or is missed
    whole if it is too rare to be drawn at all.
    """
    shares = np.exp(np.minimum(series.warning_log_weights - log_total, 30))
    is_unseen = shares > largest_share
    excess = 1 - largest_share / shares[is_unseen]
    unseen = series.warning_masses[is_unseen] * excess
    return math.sqrt((unseen * np.minimum(shares[is_unseen] * excess, unseen.sum())).sum())
