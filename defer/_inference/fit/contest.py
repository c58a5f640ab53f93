"""Learners compete for draws. Each is judged on its own fresh draws before it trains on them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..._basics.typing import Flags, Floats
from ..._basics.weights import log_sums
from ..._files.stored import Stored
from ..run.ledger import Kind, Rows
from ..run.requests import Asking, Context, Request
from .candidate import Candidate, next_beta
from .copying import copies
from .entrants import (
    ENTRANTS,
    FAIR,
    USELESS,
    Aim,
    Start,
    finds_more,
    is_arriving,
    is_settled,
    leader_of,
    next_entrant,
    promise,
)
from .laplace import KnownModes
from .parts import Fit, Part, normalised_fit, prior_part
from .proposal import defended
from .training import Appetite, updated

# Light parts get draws by this power of their weights, as each has a whole shape to learn.
ATTENTION = 0.4
# Batches grow by this factor when they gain nothing, and with the run, up to a limit.
GROWTH, LEAST_SHARE_OF_RUN, MAX_BATCH = 1.15, 1 / 60, 12_000
NEAR, RISING = 3, 0.1  # in level, and its gain in a batch
# A new mode outweighs a fit by this log ratio of their masses, and matters to it by this.
OUTWEIGHING, LEAST_LOG_RATIO = 2, -7


@dataclass(frozen=True, eq=False)
class Contest(Stored):
    candidates: tuple[Candidate, ...] = ()
    n_spent: int = 0
    n_symmetries: int = 1
    known: Floats = field(default_factory=lambda: np.empty((0, 2)))  # `marks`, as last seen

    @property
    def leader(self) -> Candidate:
        return leader_of(self.candidates)

    @property
    def is_open_ended(self) -> bool:
        """A global fit leads or may yet, and needs no list of modes."""
        leader = self.leader
        arrivals = [each for each in self.candidates if is_arriving(each, leader)]
        if leader.usual_efficiency >= FAIR:
            return any(finds_more(each, leader) for each in arrivals)
        return bool(arrivals) or ENTRANTS[leader.entrant].is_global

    def with_candidate(self, new: Candidate) -> "Contest":
        by_entrant = {each.entrant: each for each in (*self.candidates, new)}
        return replace(self, candidates=tuple(by_entrant.values()))

    def with_draws(self, drawn: Candidate) -> "Contest":
        """Those that started from the modes also train on any draws that come near the mass."""
        is_near = drawn.level > max(self.leader.level, drawn.log_z) - NEAR
        if drawn.beta < 1 or not is_near:
            return self.with_candidate(drawn)
        shared = (
            each
            if ENTRANTS[each.entrant].is_global
            else replace(each, batches=np.union1d(each.batches, drawn.batches))
            for each in self.candidates
        )
        return replace(self, candidates=tuple(shared)).with_candidate(drawn)


def with_modes(contest: Contest, modes: KnownModes, context: Context) -> tuple[Contest, bool]:
    """With new modes added to the fits that miss them; and whether the leader did."""
    leader, marks = contest.leader if contest.candidates else None, modes.marks
    if len(modes.folding) != contest.n_symmetries:
        contest = Contest(n_symmetries=len(modes.folding))
    seen = np.vstack([contest.known, np.full(marks.shape, -math.inf)])[: len(marks)]
    is_new = (abs(marks - seen) > 1).any(axis=1)[modes.numbers]
    told = (told_of(is_new, each, modes, context) for each in contest.candidates)
    kept = tuple(each for each in told if each is not None)
    contest = replace(contest, candidates=kept, known=marks, n_spent=contest.n_spent * bool(kept))
    if all(each.entrant for each in kept):
        contest = contest.with_candidate(entered(0, contest, modes, context))
    return contest, leader not in kept


def told_of(
    is_new: Flags, candidate: Candidate, modes: KnownModes, context: Context
) -> Candidate | None:
    """Itself if it misses none of the new modes, and None if they outweigh its own."""
    if candidate.beta < 1 or not is_new.any():
        return candidate
    log_z = max(candidate.log_z, candidate.level)
    if not (is_missed := is_new & modes.missed_by(candidate.fit, log_z)).any():
        return candidate
    part, is_global = modes.heaviest(is_missed), ENTRANTS[candidate.entrant].is_global
    log_ratio = math.log(part.weight) + (modes.log_mass - log_z if log_z > -math.inf else 0)
    if log_ratio > OUTWEIGHING and not is_global:
        return None
    if log_ratio < LEAST_LOG_RATIO:
        return candidate
    if is_global:  # the modes that it misses tell how many it has lost, so it is never given one
        return replace(candidate)
    ratio = math.exp(log_ratio)
    fit = started(candidate.entrant, [*candidate.fit, replace(part, weight=ratio)], context)
    # Or the rise of log Z would look like a fit's creeping along a ridge.
    levels, log_zs = (each + math.log1p(ratio) for each in (candidate.levels, candidate.log_zs))
    candidate = replace(candidate, fit=fit, levels=levels, log_zs=log_zs, n_new=0)
    efficiencies = candidate.efficiencies / (1 + ratio) ** 4
    return replace(candidate, efficiencies=efficiencies, is_untried=True)


def with_part(contest: Contest, part: Part, context: Context) -> Contest:
    """With normals over some mass that the fits lack, for those that are slow to reach out."""
    for each in contest.candidates:
        if not each.entrant and each.beta == 1:
            fit = started(each.entrant, [*each.fit, part], context)
            contest = contest.with_candidate(replace(each, fit=fit))
    return contest


def learnt(
    contest: Contest, modes: KnownModes, context: Context, n_allowed: int, aim: Aim
) -> Asking[Contest]:
    """The next batch goes to the candidate that has had the fewest draws for its promise."""
    if contest.leader.n_new and contest.leader.efficiency < aim.efficiency:
        contest = contest.with_candidate(trained(contest.leader, modes, context))
    spent, n_first = dict.fromkeys(range(len(ENTRANTS)), 0), context.ledger.n_rows
    contest = yield from with_copies(contest, modes, context, n_allowed)
    while (n_left := n_allowed - (n_spent := context.ledger.n_rows - n_first)) > 0:
        now = aim._replace(n_left=aim.n_left - n_spent)
        # Nothing is decided on the record of a leader that has since changed.
        is_known = not contest.leader.is_untried
        if is_known and (number := next_entrant(contest.candidates, contest.n_spent, now)):
            contest = contest.with_candidate(entered(number, contest, modes, context))
        if is_settled(contest.candidates, aim):
            return (yield from with_copies(contest, modes, context, n_left))
        sizes = {each: batch_size(each, context) for each in contest.candidates}
        promises = {each: promise(each, contest.candidates, aim) for each in sizes}
        chosen = min(sizes, key=lambda each: (spent[each.entrant] + sizes[each]) / promises[each])
        chosen = chosen if is_known else contest.leader
        if 2 * n_left < sizes[chosen] and (n_spent or n_left < 4 * context.n_dim + 20):
            break
        size = n_left if n_left < 1.3 * sizes[chosen] else sizes[chosen]
        if now.would_crowd_out(size, contest.leader):
            break
        spent[chosen.entrant] += size
        chosen = yield from drawn(chosen, size, modes, context)
        contest = replace(contest, n_spent=contest.n_spent + size)
        contest = contest.with_draws(trained(chosen, modes, context))
        if contest.leader.log_z > -math.inf and not context.ledger.n_measured:
            context.report(log_z=contest.leader.log_z)
    return contest


def with_copies(
    contest: Contest, modes: KnownModes, context: Context, n_allowed: int
) -> Asking[Contest]:
    """Of the leader's heaviest part, at modes like its own. One batch sets their weights."""
    leader = contest.leader
    if leader.beta < 1 or not (more := copies(leader.fit, leader.log_z, modes)):
        return contest
    # Its earlier draws never came near them.
    leader = replace(leader, fit=normalised_fit([*leader.fit, *more]), batches=leader.batches[:0])
    if (size := batch_size(leader, context)) > 2 * n_allowed:
        return contest
    leader = yield from drawn(leader, min(size, n_allowed), modes, context)
    return contest.with_draws(trained(leader, modes, context))


def entered(number: int, contest: Contest, modes: KnownModes, context: Context) -> Candidate:
    prior, start = [prior_part(context.n_dim)], ENTRANTS[number].start
    leader = contest.leader if contest.candidates and number else None
    if leader and start != Start.PRIOR and leader.log_z > -math.inf:
        # Training on the leader's draws costs no evaluations.
        n_new = sum(len(context.ledger.batches[each]) for each in leader.batches)
        if start == Start.DRAWS:
            fresh = Candidate(number, started(number, prior, context), 1.0, leader.batches, n_new)
            return trained(fresh, modes, context)
        if not leader.entrant and leader.usual_efficiency > USELESS:
            fit = started(number, leader.fit, context)
            heir = trained(replace(leader, entrant=number, fit=fit, n_new=n_new), modes, context)
            return Candidate(number, heir.fit, batches=leader.batches)
    if start == Start.MODES and len(modes):
        return Candidate(number, started(number, [modes.heaviest()], context), is_untried=True)
    return Candidate(number, started(number, prior, context), 0.0)


def started(number: int, parts: Sequence[Part], context: Context) -> Fit:
    return ENTRANTS[number].learner.start(normalised_fit(parts), context.rng)


def appetite_of(candidate: Candidate) -> Appetite:
    return ENTRANTS[candidate.entrant].learner.appetite(candidate.fit, candidate.progress)


def batch_size(candidate: Candidate, context: Context) -> int:
    least = appetite_of(candidate).n_draws
    size = least * GROWTH ** min(candidate.n_setbacks, 40)
    if candidate.beta == 1 and candidate.rise < RISING:
        size = max(size, LEAST_SHARE_OF_RUN * context.ledger.n_evals)
    size = min(size, max(MAX_BATCH, least))
    return max(int(size), context.settings.batch_size)


def drawn(candidate: Candidate, n: int, modes: KnownModes, context: Context) -> Asking[Candidate]:
    """With a fresh batch, from a proposal so wide that the fit's tails get values."""
    proposal = defended(candidate.fit, appetite_of(candidate).wide_share, ATTENTION)
    log_terms = proposal.log_terms(z := proposal.draw(n, context.rng))
    log_proposals, log_factors = proposal.blended(log_terms), modes.folding.log_factors(z)
    unfolded = modes.folding.unfolded(z, context.rng)
    values = yield Request("learn", unfolded, Kind.LEARN, log_proposals - log_factors)
    log_own = log_sums(log_terms[1::2] + np.log([[part.weight] for part in candidate.fit]))
    candidate = candidate.judged(Rows(z, values + log_factors, log_proposals), log_own)
    return candidate.with_batches(context.ledger, len(context.ledger.batches) - 1)


def trained(candidate: Candidate, modes: KnownModes, context: Context) -> Candidate:
    learner, ledger = ENTRANTS[candidate.entrant].learner, context.ledger
    progress = candidate.progress._replace(n_new=min(candidate.n_new, MAX_BATCH))
    if candidate.beta < 1:
        latest = ledger.rows_of(candidate.batches[-1:])
        candidate = replace(candidate, beta=next_beta(candidate.beta, latest, learner.STRIDE))
    n = max(appetite_of(candidate).n_batches * batch_size(candidate, context), progress.n_new)
    draws = candidate.draws(ledger, min(n, 8 * MAX_BATCH), modes.folding, context.rng)
    if (top := draws.values.max(initial=-math.inf)) == -math.inf:
        return replace(candidate, n_new=0)
    draws = draws._replace(values=draws.values - top)
    fit = normalised_fit(updated(candidate.fit, learner, draws, progress, context.rng))
    return replace(candidate, fit=fit, n_new=0)
