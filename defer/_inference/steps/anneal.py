"""Annealed importance sampling from the fit, for when no proposal gives even weights.

Each chain starts at a draw of the fit q and follows q^(1 - beta) p^beta to the posterior, by moves
in q's own coordinates. Its end is a properly weighted draw (Neal 2001).
Chains never meet, so their weights' effective size and scatter mean what they do for plain draws.
Longer chains give evener weights whatever the fit, so passes lengthen until they are even enough.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from ..._basics.typing import Floats
from ..._files.stored import Stored
from ..lasting import Report
from ..ledger import N_SEQUENCES
from ..proposals.fitted import Fitted
from ..proposals.latent_moves import LatentMoves
from ..weights import effective_size, log_sum
from . import measure
from .protocol import Context, Request, Reweighing, Turn

STAGE = "measure"
# The shortest chains make about this many effective draws an evaluation, at best.
POOR_EFFICIENCY = 0.01
# Poor weights overstate their efficiency, so chains go on unless they seem this many times worse.
DISTRUST = 10
LEAST_CHAINS, MOST_CHAINS = 16 * N_SEQUENCES, 256 * N_SEQUENCES
LEAST_MOVES, LENGTHENING = 32, 3
# Effective draws a chain. For log-normal weights, 1 / e gives the most for an evaluation.
EVEN_ENOUGH = 0.4
BEST_ACCEPTANCE = 0.3
# Of the moves, those to a fresh draw, which may lie in another mode.
HOP_SHARE = 0.1
TURN_EVALS = 30_000


@dataclass(frozen=True, eq=False)
class Chains(Stored):
    fit: Fitted
    betas: Floats  # from 0 to 1
    n_moved: int
    stride: float
    scores: Floats  # (D, n)
    rows: NDArray[np.int64]  # of the ledger
    log_ratios: Floats  # log p / q
    log_weights: Floats


@dataclass(frozen=True, eq=False)
class Annealing(Stored):
    fingerprint: int  # of the fit
    series: int
    n_moves: int  # of the pass under way, or of the next
    is_even: bool = False
    efficiency: float = 1.0  # of the last pass, in effective draws an evaluation
    log_z: float = -math.inf  # of the last pass
    chains: Chains | None = None


def is_under_way(context: Context) -> bool:
    note = context.recall(Annealing)
    return note is not None and note.chains is not None


def has_work(context: Context, n_left: int) -> bool:
    fitted, note = context.recall(Fitted), context.recall(Annealing)
    if fitted is None or n_left < LEAST_CHAINS * (LEAST_MOVES + 1):
        return False
    if not measure.n_drawn(context) or fitted.efficiency >= POOR_EFFICIENCY:
        return False
    if note is None or note.fingerprint != fitted.fingerprint:
        return True
    is_affordable = n_left > LEAST_CHAINS * note.n_moves / LENGTHENING
    return is_affordable and (not note.is_even or DISTRUST * note.efficiency > fitted.efficiency)


def turn(context: Context, n_allowed: int) -> Turn:
    """A pass may take several turns, and all that the first of them is allowed."""
    fitted, note = context.recall(Fitted), context.recall(Annealing)
    n_before = context.ledger.n_rows
    assert fitted is not None
    if note is None or (note.chains is None and note.fingerprint != fitted.fingerprint):
        note = Annealing(fitted.fingerprint, n_before, LEAST_MOVES)
    if (chains := note.chains) is None:
        n_chains, n_moves = planned(note, n_allowed, context.batch_size)
        if n_moves < note.n_moves / LENGTHENING:
            return
        if n_moves != note.n_moves:
            note = replace(note, series=n_before, n_moves=n_moves)
        chains = yield from started(context, fitted, n_chains, n_moves)
    while chains.n_moved < note.n_moves:
        n_spent = context.ledger.n_rows - n_before
        if n_spent + len(chains.rows) > n_allowed:
            break  # the budget has shrunk, and one last leap keeps the weights proper
        if n_spent >= TURN_EVALS:
            context.keep(replace(note, chains=chains))
            return
        chains = yield from moved(context, chains)

    log_weights = chains.log_weights + chains.log_ratios
    log_weights -= chains.betas[chains.n_moved] * np.nan_to_num(chains.log_ratios, neginf=0)
    yield Reweighing(chains.rows.astype(np.intp), log_weights, note.series)
    review_pass(context, note, log_weights)


def review_pass(context: Context, note: Annealing, log_weights: Floats) -> None:
    """Chains that are too short miss mass with even weights, so longer ones must find no more."""
    n_eff, log_z = effective_size(log_weights), log_sum(log_weights) - math.log(len(log_weights))
    evenness, rise = n_eff / len(log_weights), log_z - note.log_z
    if note.is_even:
        is_even = evenness > EVEN_ENOUGH / 2
    else:
        is_even = evenness > EVEN_ENOUGH and rise < n_eff**-0.5
        if math.isfinite(rise):
            report = context.recall(Report) or Report()
            context.keep(replace(report, unseen_error=min(max(rise, 0), 1)))
    efficiency = evenness / (note.n_moves + 1)
    note = replace(note, is_even=is_even, efficiency=efficiency, log_z=log_z, chains=None)
    if not is_even:
        note = replace(note, series=context.ledger.n_rows, n_moves=LENGTHENING * note.n_moves)
    context.keep(note)


def planned(note: Annealing, n_allowed: int, batch_size: int) -> tuple[int, int]:
    """The numbers of chains and of moves. A trial with no room for another takes all there is."""
    n_chains, n_moves = LEAST_CHAINS, note.n_moves
    n_affordable = n_allowed // (n_moves + 1)
    if note.is_even:
        n_chains = min(n_affordable, MOST_CHAINS)
    elif n_affordable < (1 + LENGTHENING) * n_chains:
        n_moves = n_allowed // n_chains - 1
    else:
        n_chains = max(n_chains, min(batch_size, n_affordable // (1 + LENGTHENING)))
    n_chains = max(n_chains - n_chains % N_SEQUENCES, LEAST_CHAINS)
    return n_chains, min(n_moves, n_allowed // n_chains - 1)


def started(
    context: Context, fitted: Fitted, n_chains: int, n_moves: int
) -> Generator[Request, Floats, Chains]:
    moves = LatentMoves(fitted)
    rows, log_ratios = yield from tried(context, moves, scores := moves.draw(n_chains, context.rng))
    betas = schedule(log_ratios, n_moves)
    return Chains(fitted, betas, 0, 0.5, scores, rows, log_ratios, np.zeros(n_chains))


def schedule(log_ratios: Floats, n_moves: int) -> Floats:
    """Slow at first, where q's worst draws are shed, and at last, where p's tails open."""
    finite = log_ratios[np.isfinite(log_ratios)]
    spread = float(np.ptp(np.quantile(finite, [0.1, 0.9]))) if len(finite) else 0.0
    betas = expit(np.linspace(-1 - math.log1p(spread), 4, n_moves + 2))
    return np.asarray((betas - betas[0]) / (betas[-1] - betas[0]))


def tried(
    context: Context, moves: LatentMoves, scores: Floats
) -> Generator[Request, Floats, tuple[NDArray[np.int64], Floats]]:
    """The points' rows in the ledger, and log p / q there."""
    rows = context.ledger.n_rows + np.arange(scores.shape[1], dtype=np.int64)
    log_ratios = (yield Request(scores)) - moves.log_density(scores)
    return rows, np.where(np.isfinite(log_ratios), log_ratios, -np.inf)


def moved(context: Context, chains: Chains) -> Generator[Request, Floats, Chains]:
    """Raises beta, and tries a move for each chain that has weight."""
    rng, (before, beta) = context.rng, chains.betas[chains.n_moved : chains.n_moved + 2]
    log_weights = chains.log_weights + (beta - before) * chains.log_ratios
    chains = replace(chains, n_moved=chains.n_moved + 1, log_weights=log_weights)
    if not len(alive := np.flatnonzero(log_weights > -math.inf)):
        return chains
    # Strides vary, since no one length suits both the neck of a funnel and its mouth.
    strides = np.minimum(chains.stride * np.exp(0.7 * rng.standard_normal(len(alive))), 1)
    moves, hops = LatentMoves(chains.fit), rng.random(len(alive)) < HOP_SHARE
    trials = moves.moved(chains.scores[:, alive], strides, rng)
    trials[:, hops] = moves.draw(int(hops.sum()), rng)
    rows, log_ratios = yield from tried(context, moves, trials)

    accepts = beta * (log_ratios - chains.log_ratios[alive]) > -rng.exponential(size=len(alive))
    state = chains.scores.copy(), chains.rows.copy(), chains.log_ratios.copy()
    for old, new in zip(state, (trials, rows, log_ratios), strict=True):
        old[..., alive[accepts]] = new[..., accepts]
    # So many chains share the stride that none has a say in its own.
    excess = (accepts[~hops] - BEST_ACCEPTANCE).sum() / len(log_weights)
    stride = min(chains.stride * math.exp(excess), 2)
    return replace(chains, stride=stride, scores=state[0], rows=state[1], log_ratios=state[2])
