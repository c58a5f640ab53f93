"""Importance sampling. Each stage draws from a proposal that is fixed before it begins."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._basics.typing import Floats
from ..._basics.weights import clipped, effective_size, log_sum, log_sums, normalised
from ..._files.stored import Stored
from ..fit.candidate import Candidate, folded
from ..fit.contest import Contest
from ..fit.cube import CubeTransform
from ..fit.entrants import ENTRANTS
from ..fit.folding import Folding
from ..fit.laplace import LOG_SHORTFALL, KnownModes
from ..fit.parts import Part, log_fit, normalised_fit
from ..fit.proposal import Proposal, defended
from ..fit.training import fewer
from ..run.ledger import N_REPLICATES, Kind, Rows
from ..run.requests import Asking, Context, Request
from ..search.evaluator import Evaluator
from .check import CREEP, ESCAPED, Outposts, Subject, trail_of
from .regions import regions_of
from .repeats import N_REPEATS, Repeats, repeated

# Wider batches gain no speed, and their temporaries would set the run's peak of memory.
BATCH_SIZE = 4096
# Candidates this near to the leader's level join the proposal, with this share between them.
RIVAL_GAP, RIVAL_SHARE = 2, 0.1
# Of the usual shares, this part is kept whatever the earlier draws suggest.
WIDE_SHARE, KEPT = 0.25, 0.4
N_TRIAL_DRAWS = 3000
TRAIL_SHARES = 0.12, 0.05  # of its own form and its wide one
WALKERS_FIND = 0.2  # about this much of a gap, of which a followed ridge shows all
GAP_DRAW = 0.003  # a share of the estimate
LEAST_SHOWN = 0.01  # of the mass, which should get a draw
# Earlier stages are given up if this share of the mass lies where theirs was so many times thinner.
THIN_SHARE, THIN_RATIO = 0.002, 50


@dataclass(frozen=True, eq=False)
class Baseline(Stored):
    """The proposal of the first stage that counts."""

    proposal: Proposal
    folding: Folding

    def log_density(self, z: Floats) -> Floats:
        """Near enough: each point's images share it in full."""
        return self.proposal.log_density(self.folding.folded(z)) - math.log(len(self.folding))


class Warnings(NamedTuple):
    """Earlier draws: the weights that this stage would give them, and the mass of each."""

    log_weights: Floats
    masses: Floats


class Stage:
    def __init__(
        self, contest: Contest, modes: KnownModes, baseline: Baseline | None, context: Context
    ) -> None:
        self._context, ledger = context, context.ledger
        self._first_batch, self._number = len(ledger.batches), ledger.n_rows
        self._leader = leader = contest.leader
        # With copies, a global fit has a part for each known mode, as any other fit has.
        self.is_global = ENTRANTS[leader.entrant].is_global and len(leader.fit) == 1
        self.modes = modes
        self.rough_log_z, self.rough_error = -math.inf, math.inf
        rivals = [
            each
            for each in contest.candidates
            if each is not leader and each.beta == 1 and each.level > leader.level - RIVAL_GAP
        ]
        parts = [*leader.fit]
        for each in rivals:
            parts += [replace(p, weight=p.weight * RIVAL_SHARE / len(rivals)) for p in each.fit]
        n_fitted = len(parts)
        self.unfitted_share = 0.0  # of the known modes' mass
        log_z = leader.log_z if leader.log_z > -math.inf else modes.log_mass
        self._log_shortfalls = (
            modes.log_shortfalls(leader.fit, log_z) if len(modes) else np.empty(0)
        )
        if (is_missed := self._log_shortfalls > LOG_SHORTFALL).any():
            missed, ratio = modes.heaviest(is_missed), math.exp(min(modes.log_mass - log_z, 20))
            parts.append(replace(missed, weight=min(max(missed.weight * ratio, 0.01), 0.5)))
            missed_share = float(modes.part.normals.weights[is_missed].sum())
            self.unfitted_share = (missed_share - missed.weight) * min(ratio, 1)
        self.fit = normalised_fit(parts)
        self._proposal = defended(self.fit, WIDE_SHARE, 1)
        self.trail: Part | None = None
        self.ridge_share, self.repeats = 0.0, Repeats()
        self.may_end_short = False  # the fit had to reach for its mass, and may still lack some
        self.creep = 0.0  # of log Z, since the first half of the fit's record
        self._trial: Rows | None = None
        self._gains: list[Floats] = []  # by draw, the proposal over what it is without the trail
        self._warnings = self._stack([leader, *rivals])
        self.baseline = baseline
        self.regions = regions_of((*leader.fit, *parts[n_fitted:]), modes, context.rng)

    def check(
        self, evaluator: Evaluator, for_ridges: Sequence[int], outposts: Outposts = ()
    ) -> Asking[Outposts]:
        """Before any draw. What is found beyond the proposal's reach is added to it."""
        if self._trial is None:
            return outposts
        evaluator.step, proposal, folding = "check", self._proposal, self.modes.folding
        if evaluator.n_left >= 2 * N_REPEATS:
            log_fits = log_fit(self.fit, self._trial.z)
            self.repeats = yield from repeated(self._trial, log_fits, folding, evaluator)
        self.creep = creep = max(self.rough_log_z - self._leader.early_log_z, 0)
        axes = CubeTransform(self.fit[0].transform.is_open)
        subject = Subject(
            proposal.log_density, folding, self._trial, self.rough_log_z, creep, outposts, axes
        )
        found = yield from trail_of(subject, evaluator, for_ridges)
        self.may_end_short = found is not None or creep > CREEP
        if found is not None:
            self.trail, self.ridge_share = replace(found.normals, weight=1.0), found.ridge_share
            shares = np.append((1 - sum(TRAIL_SHARES)) * proposal.shares, TRAIL_SHARES)
            self._proposal = Proposal((*proposal.parts, self.trail), shares)
        self._first_batch, self._number = (
            len(self._context.ledger.batches),
            self._context.ledger.n_rows,
        )
        return outposts if found is None else found.outposts

    def missed_share(self) -> float:
        """Of the known modes' mass, where the fit is too thin for its draws to show any like it."""
        least = max(LOG_SHORTFALL, math.log(self.n_drawn * LEAST_SHOWN))
        is_missed = self._log_shortfalls > least
        return float(self.modes.part.normals.weights[is_missed].sum()) if is_missed.any() else 0.0

    def gap_share(self) -> float:
        """Of the mass, where one draw without the trail would have been much of the estimate."""
        if self.trail is None:
            return 0.0
        log_weights = self._log_weights()
        shares, gains = normalised(log_weights), np.concatenate(self._gains)
        is_gap = shares * gains > max(GAP_DRAW, ESCAPED / len(shares))
        drawn = float(shares[is_gap] @ (1 - 1 / gains[is_gap]).clip(0))
        followed = self.ridge_share / (1 + self.ridge_share)
        return max(drawn - followed, 0) + WALKERS_FIND * followed

    def _log_weights(self) -> Floats:
        batches = self._context.ledger.batches[self._first_batch :]
        return np.concatenate([batch.log_weights for batch in batches])

    def draw(self, n: int) -> Asking[None]:
        """So many more evaluations, less what would not give each replicate one."""
        ledger, longest = self._context.ledger, max(BATCH_SIZE, self._context.settings.batch_size)
        n_end, n_most = ledger.n_evals + n, ledger.n_rows + 3 * n
        # Draws beyond the prior's reach cost nothing.
        while (n_left := n_end - ledger.n_evals) >= N_REPLICATES and ledger.n_rows < n_most:
            yield from self._batch(n_left // max(n_left // longest, 1) // N_REPLICATES)

    def _batch(self, n_each: int) -> Asking[None]:
        rng, folding = self._context.rng, self.modes.folding
        log_terms = self._proposal.log_terms(
            z := self._proposal.draw(n_each * N_REPLICATES, rng, N_REPLICATES)
        )
        log_proposals, kind = self._proposal.blended(log_terms), Kind.MEASURE
        if self.trail is not None:
            log_without = log_sums(log_terms[:-2] + np.log(self._proposal.shares[:-2, None]))
            self._gains.append(np.exp(np.minimum(log_proposals - log_without, 100)))
        log_factors, unfolded = folding.log_factors(z), folding.unfolded(z, rng)
        if not self.n_drawn and self._outgrows_baseline(z, unfolded, log_proposals):
            kind = Kind.MEASURE if self.baseline is None else Kind.RESTART
            self.baseline = Baseline(self._proposal, folding)
        yield Request("measure", unfolded, kind, log_proposals - log_factors, self._number)

    @property
    def n_drawn(self) -> int:
        return self._context.ledger.n_rows - self._number

    def unseen_error(self, share: float) -> float:
        """What earlier draws know of weights beyond any in the stage, which has this share of all.

        Mass m at which one draw would be a share s of the estimate adds a variance m s, or is
        missed whole if it is too rare to be drawn at all.
        """
        log_weights = self._log_weights()
        is_unseen = self._warnings.log_weights > log_weights.max()
        heavier = self._warnings.log_weights[is_unseen]
        shares = share * np.exp(np.minimum(heavier - log_sum(log_weights), 30))
        excess = -np.expm1(log_weights.max() - heavier)
        unseen = self._warnings.masses[is_unseen] * excess
        variance = (unseen * np.minimum(shares * excess, unseen.sum())).sum()
        return math.sqrt(variance + math.log1p(self.ridge_share) ** 2)

    def leader(self) -> Candidate:
        """Judged on the stage's draws, which it may then train on."""
        context, leader = self._context, self._leader
        rows = context.ledger.rows_of(range(self._first_batch, len(context.ledger.batches)))
        rows = fewer(rows, N_TRIAL_DRAWS)
        rows = folded(rows, self.modes.folding, context.rng)
        leader = leader.judged(rows, log_fit(leader.fit, rows.z))
        return leader.with_batches(context.ledger, self._first_batch)

    def _stack(self, candidates: list[Candidate]) -> Warnings:
        """Set the proposal's shares by the candidates' latest draws."""
        context, n = self._context, N_TRIAL_DRAWS // len(candidates)
        each = [
            replace(c, beta=1.0).draws(context.ledger, n, self.modes.folding, context.rng, 8)
            for c in candidates
        ]
        rows = Rows(*(np.concatenate(columns, axis=-1) for columns in zip(*each, strict=True)))
        if (top := (log_weights := rows.log_weights).max(initial=-math.inf)) == -math.inf:
            return Warnings(np.empty(0), np.empty(0))
        capped = clipped(log_weights, 3)
        self.rough_log_z = log_sum(capped) - math.log(len(capped))
        self.rough_error = effective_size(capped) ** -0.5
        self._trial, rows = rows, rows.take(log_weights >= top - 15)
        log_terms = self._proposal.log_terms(rows.z)
        self._proposal = self._proposal.of_least_variance(rows, log_terms, KEPT)
        return Warnings(
            rows.values - self._proposal.blended(log_terms), normalised(rows.log_weights)
        )

    def _outgrows_baseline(self, z: Floats, unfolded: Floats, log_proposals: Floats) -> bool:
        """It is known before any value of the stage is, so the choice cannot favour high ones."""
        if self.baseline is None:
            return True
        z, unfolded, log_proposals = (
            each[..., :N_TRIAL_DRAWS] for each in (z, unfolded, log_proposals)
        )
        masses = normalised(log_fit(self.fit, z) - log_proposals)
        log_ratios = log_proposals - self.baseline.log_density(unfolded)
        return bool(
            masses @ (log_ratios > math.log(THIN_RATIO * len(self.modes.folding))) > THIN_SHARE
        )
