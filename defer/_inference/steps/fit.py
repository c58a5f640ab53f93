"""Fits a mixture of normals to the posterior, and again whenever it proves to have missed mass.

The modes' own normals are tried first. If they fit badly, rounds of draws follow
likelihood ** beta inwards from the prior, which keeps the tails and whatever lies between modes.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._basics.weights import clipped, log_sum
from ..._files.stored import Stored
from ..goal import Standing
from ..lasting import Partition, Report
from ..ledger import Kind
from ..proposals.adapting import Adaptation
from ..proposals.fitted import FAINT_BACKGROUND, Fitted
from ..proposals.fitting import Fit
from ..proposals.mixture import Mixture
from ..proposals.modes import Sites, outline_of
from ..proposals.pool import Pool
from ..proposals.seeds import Seeds
from ..proposals.sobol import shifted_sobol
from ..proposals.space import Points, Warp
from ..proposals.target import log_seen_mass
from ..search.modes import Modes
from .climb import Starts
from .gather import sites_at
from .protocol import Context, Request, Turn

STAGE = "adapt"
LEAST_ROUNDS, MOST_ROUNDS = 6, 20
# From this efficiency on, the modes' normals need only be polished, in this many rounds at most.
GOOD_START, POLISHING_ROUNDS = 0.75, 5
# Below this efficiency, a fit may be far from the mass.
LOST = 0.15
# In more dimensions a round has too few draws to follow beta, or to pay for a second component.
MAX_ANNEALED_DIM = 16
# Modes that the fit misses reopen it once they hold this much of its evidence, or begin it afresh.
LEAST_MISSED_SHARE, OUTWEIGHING = 3e-4, 0.9
# A poor fit that raises log Z by this much is still finding mass.
LEAST_GAIN = 0.02
POOL_SIZE, LOG_FAR_BEHIND, MAX_UNEXPECTED = 40_000, 3, 8
# A draw this far above the highest mode lies on another.
LOG_SURPRISE, MAX_RESTARTS = 5, 3

Rounds = Generator[Request, Floats, Adaptation]


@dataclass(frozen=True, eq=False)
class Fitting(Stored):
    mode_values: Floats  # as they were at the latest fit
    log_z: float
    efficiency: float  # that it promised
    batches: NDArray[np.int64]  # the ledger's numbers for the rounds at beta < 1
    betas: Floats
    n_fits: int
    is_unfinished: bool = False


@dataclass(frozen=True, eq=False)
class Strays(Stored):
    """Mass beside the fit that is no mode of its own. Weights are shares of the evidence."""

    normals: Mixture | None = None


def recent_pool(context: Context, since: str | None = None) -> Pool:
    """The latest draws from fitted proposals, but none before a batch of the step `since`."""
    note, batches, rounds, n_rows = context.recall(Fitting), context.ledger.batches, [], 0
    betas = {} if note is None else dict(zip(note.batches.tolist(), note.betas, strict=True))
    for number in reversed(range(len(batches))):
        if (batch := batches[number]).step == since:
            break
        if batch.log_proposals is not None and batch.log_proposals.any() and n_rows < POOL_SIZE:
            rounds.append((batch, betas.get(number, 1.0)))
            n_rows += len(batch)
    if rounds and (fitted := context.recall(Fitted)) is not None and fitted.is_bent:
        # A round's say is relative to its own evidence, so one still on its way would rule.
        levels = np.array([log_mean(batch.log_weights) for batch, _ in rounds])
        rounds = list(compress(rounds, levels >= levels.max() - LOG_FAR_BEHIND))
    return Pool.of(context.n_dim, rounds[::-1])


def log_mean(log_weights: Floats) -> float:
    return log_sum(clipped(log_weights, 10)) - math.log(len(log_weights))


def missed_modes(context: Context) -> Mixture | None:
    """Normals for the modes found since the latest fit, if it misses enough of them to matter."""
    fitted, note, modes = context.recall(Fitted), context.recall(Fitting), context.recall(Modes)
    if fitted is None or note is None or modes is None:
        return None
    earlier = np.append(note.mode_values, np.full(len(modes.sites), -np.inf))[: len(modes.sites)]
    if not (is_new := ~(abs(modes.sites.values - earlier) < 0.5)).any():
        return None
    seeds = Seeds(modes.sites.take(is_new), Warp(context.is_unbounded))
    seeds = seeds.turned(fitted.parts[0].warp.turns)
    # A fit that wastes most of its draws is lower than the posterior all along a ridge.
    slack = -math.log(max(note.efficiency, 0.1))
    missed = seeds.missed_by(lambda points: fitted.log_density(points) + slack, 1, note.log_z)
    return missed if missed.weights.sum() > LEAST_MISSED_SHARE else None


def missed_mass(context: Context) -> Mixture | None:
    modes, strays = missed_modes(context), (context.recall(Strays) or Strays()).normals
    return modes.joined(strays) if modes and strays else modes or strays


def has_work(context: Context) -> bool:
    note = context.recall(Fitting)
    if note is None or context.recall(Fitted) is None or note.is_unfinished:
        return True
    return missed_mass(context) is not None


def is_lost(context: Context, n_fitting: float) -> bool:
    """Normals that are far out after a full fit will do no better after another."""
    fitted, is_fully_fitted = context.recall(Fitted), context.ledger.spent_by("fit") > n_fitting / 2
    return fitted is not None and fitted.efficiency < LOST and is_fully_fitted


def has_disappointed(context: Context) -> bool:
    """Whether measuring has met mass that the fit did not expect."""
    fitted, note = context.recall(Fitted), context.recall(Fitting)
    if fitted is None or note is None or fitted.is_bent:
        return False
    return fitted.efficiency < 0.4 * note.efficiency


def turn(context: Context, n_allowed: int) -> Turn:
    fitted, modes, missed = context.recall(Fitted), context.recall(Modes), missed_mass(context)
    assert modes is not None
    context.keep(Strays())
    # Flows are dear, and are not given up on the word of Laplace's approximation.
    is_bent = fitted is not None and fitted.is_bent
    is_outweighed = missed is not None and missed.weights.sum() > OUTWEIGHING and not is_bent
    is_outweighed |= (context.recall(Fitting) or first_note()).is_unfinished
    standing, is_unprompted = (
        context.recall(Standing),
        missed is None and not has_disappointed(context),
    )
    is_polishing = is_unprompted and standing is not None and standing.is_sound
    is_afresh = fitted is None or is_outweighed or (is_unprompted and not is_polishing)
    seeds, pool = Seeds(modes.sites, Warp(context.is_unbounded)), recent_pool(context)
    if fitted is None or is_afresh:
        seeds = seeds.turned(seeds.quiet_turns(context.is_periodic))
    else:
        seeds = seeds.turned(fitted.parts[0].warp.turns)
    n_rounds = n_allowed // max(8 * context.n_dim + 40, context.batch_size)
    n_rounds = min(max(n_rounds, LEAST_ROUNDS), MOST_ROUNDS)
    normals = seeds.to_start_from(1)
    assert normals is not None
    fresh = Fit(normals, FAINT_BACKGROUND).normalised()
    start = Adaptation(seeds, pool, fresh, max(n_allowed // n_rounds, 1), n_rounds, beta=1.0)

    if fitted is None or is_afresh:
        done = yield from fitted_afresh(context, start)
    elif fitted.is_bent or (missed and is_lost(context, n_allowed)):
        if missed is not None:
            yield from extended(context, fitted, missed, start)
        return
    else:
        fit = Fit(fitted.parts[0], fitted.prior_weight)
        if missed is not None:
            fit = Fit(fit.mixture.joined(missed), fit.prior_weight).normalised()
        start = replace(start, fit=fit, efficiency=fitted.efficiency, n_rounds=n_rounds // 2)
        start = replace(start, fine_misfit=0.0) if is_polishing else start
        done = yield from rounds(context, start)

    safeguards = [seeds.to_draw_from(1), done.warm_fit and done.warm_fit.mixture]
    if done.warm_fit is None and fitted is not None and not is_outweighed:
        safeguards[1:] = fitted.safeguards[1:]
    group = None if fitted is None else fitted.group
    parts, kept = (done.fit.mixture,), tuple(each for each in safeguards if each)
    settle(context, Fitted(parts, done.fit.prior_weight, group, done.efficiency, kept), done.pool)
    if not done.is_finished:
        call_for_fresh_fit(context)


def fitted_afresh(context: Context, start: Adaptation) -> Rounds:
    trial = yield from one_round(context, start)
    # The efficiency is a running mean, which began at 1.
    trial = replace(trial, efficiency=2 * trial.efficiency - 1)
    if trial.efficiency > GOOD_START or context.n_dim > MAX_ANNEALED_DIM:
        n_rounds = POLISHING_ROUNDS if context.n_dim > MAX_ANNEALED_DIM else trial.n_rounds
        return (yield from rounds(context, replace(trial, n_rounds=n_rounds)))
    partition = context.recall(Partition)
    outline, turns = start.fit.mixture.flattened(1), start.seeds.warp.turns
    if partition is not None and partition.snapshot[0].log_z > -math.inf and turns is None:
        outline = outline_of(partition.snapshot[0])
    first = Fit.first(outline, turns)
    annealing = replace(start, fit=first, beta=0.0, n_rounds=start.n_rounds - 1)
    return (yield from rounds(context, annealing))


def extended(context: Context, fitted: Fitted, missed: Mixture, start: Adaptation) -> Turn:
    """A fit that is bent or lost is left to flows. New modes only join it, with weighed shares."""
    fit = Fit(missed, FAINT_BACKGROUND).normalised()
    uniforms = shifted_sobol(start.round_size, context.n_dim + 1, context.rng)
    proposal = replace(start, fit=fit).proposal
    points = proposal.draw(uniforms, context.rng)
    values = yield Request(points.scores, Kind.LEARN, log_proposals := proposal.log_density(points))
    note, shares = context.recall(Fitting), missed.weights
    assert note is not None
    ratios = np.exp(np.minimum(values - log_proposals - note.log_z, 50))
    is_missed = values - note.log_z > fitted.log_density(points) + 1
    if (found := (ratios * is_missed).mean()) > 0:
        shares = shares * (found / shares.sum())
    total = 1 + shares.sum()
    parts = [replace(part, weights=part.weights / total) for part in fitted.parts]
    parts.append(replace(missed, weights=shares / total))
    joined = replace(fitted, parts=tuple(parts), prior_weight=fitted.prior_weight / total)
    # The round says little of the other modes, so the pool's evidence will not do.
    settle(context, joined, Pool.empty(context.n_dim), note.log_z + math.log(total))
    if found > 10 * OUTWEIGHING:  # poor flows understate their own evidence
        call_for_fresh_fit(context)


def call_for_fresh_fit(context: Context) -> None:
    context.keep(replace(context.recall(Fitting) or first_note(), is_unfinished=True))


def rounds(context: Context, adaptation: Adaptation) -> Rounds:
    while not adaptation.is_finished:
        adaptation = yield from one_round(context, adaptation)
        if is_above_all_modes(context):
            break
    return adaptation


def is_above_all_modes(context: Context) -> bool:
    """If the last round was, the others are better spent once that place has been climbed."""
    modes, note, latest = context.recall(Modes), context.recall(Fitting), context.ledger.batches[-1]
    if modes is None or modes.is_provisional or (note is not None and note.n_fits >= MAX_RESTARTS):
        return False
    _, log_prior = Points(latest.scores).warped(Warp(context.is_unbounded))
    return bool((latest.values + log_prior).max() > modes.sites.values.max() + LOG_SURPRISE)


def one_round(context: Context, adaptation: Adaptation) -> Rounds:
    proposal, rng, ledger = adaptation.proposal, context.rng, context.ledger
    points = proposal.draw(shifted_sobol(adaptation.round_size, context.n_dim + 1, rng), rng)
    if adaptation.beta < 1:
        note = context.recall(Fitting) or first_note()
        batches = np.append(note.batches, len(ledger.batches))
        context.keep(replace(note, batches=batches, betas=np.append(note.betas, adaptation.beta)))
    values = yield Request(points.scores, Kind.LEARN, log_proposals := proposal.log_density(points))
    done = adaptation.absorb(points, values, log_proposals, rng)
    if done.pool.has_mass:
        report = context.recall(Report) or Report()
        context.keep(replace(report, history=report.history_with(ledger.n_evals, done.pool.log_z)))
    return done


def unexpected_sites(context: Context, fitted: Fitted, pool: Pool, is_finding: bool) -> Sites:
    """Each component's best draw, if it is above all modes or, while mass is found, its top may be.

    They replace whatever else was waiting to be climbed: the draws now know better.
    """
    warp, modes = Warp(context.is_unbounded), context.recall(Modes)
    assert modes is not None
    values = pool.log_likelihoods + pool.points.warped(warp)[1]
    # A draw lies about D / 2 below its mode.
    depth = context.n_dim / 2 if is_finding else -1
    rows = np.flatnonzero(values > modes.sites.values.max() - depth)
    rows = rows[np.argsort(-values[rows], kind="stable")]
    _, firsts = np.unique(fitted.parts[0].nearest(pool.points.take(rows)), return_index=True)
    rows = rows[np.sort(firsts)[:MAX_UNEXPECTED]]
    return sites_at(pool.scores[:, rows], pool.log_likelihoods[rows], warp)


def first_note() -> Fitting:
    return Fitting(np.empty(0), -math.inf, 0.0, np.empty(0, np.int64), np.empty(0), 0)


def settle(context: Context, fitted: Fitted, pool: Pool, log_z: float = -math.inf) -> None:
    note, modes = context.recall(Fitting) or first_note(), context.recall(Modes)
    assert modes is not None
    log_z = log_seen_mass(pool, 1) if pool.has_mass else log_z
    context.keep(fitted)
    is_finding = fitted.efficiency < GOOD_START and log_z > note.log_z + LEAST_GAIN
    context.keep(Starts(unexpected_sites(context, fitted, pool, is_finding)))
    context.keep(
        Fitting(
            modes.sites.values, log_z, fitted.efficiency, note.batches, note.betas, note.n_fits + 1
        )
    )
