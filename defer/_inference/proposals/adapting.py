"""Rounds of drawing from a proposal and refitting it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._basics.typing import Floats
from ..._files.stored import Stored
from ..weights import effective_size
from .annealing import WARM_BETA, next_beta
from .fitting import Fit, Match
from .growing import regrown
from .mixture import Mixture
from .modes import Sites
from .pool import Pool
from .proposal import Proposal, least_variance, proposal_of
from .seeds import Seeds
from .space import Points
from .target import log_seen_mass, thinned_target
from .warping import bent_normal, likeliest_axes

# Misfits that are good enough: while the target moves, and once it stands, times D ** 1.5.
ROUGH_MISFIT, FINE_MISFIT = 0.03, 0.0004
# The points that a fit is made to, while the target moves and once it stands.
ROUGH_FIT_POINTS, FINE_FIT_POINTS = 4000, 7000
# A rival with k times fewer components may have k to this power times the misfit, at the start.
SIMPLICITY = 0.5
# Any other rival must be better by this factor, since a change of coordinates is unsettling.
RIVAL_MARGIN = 1.3
# Below this efficiency a fit counts as poor.
FAIR_EFFICIENCY = 0.7
# The final proposal stretches this many merged components, this far, along each axis in turn.
MAX_HUBS, SPOKE_STRETCH = 4, 6
CORE_SHARE = 0.95  # of the weight, that those are merged from


@dataclass(frozen=True, eq=False)
class Adaptation(Stored):
    seeds: Seeds
    pool: Pool
    fit: Fit
    round_size: int
    n_rounds: int
    n_rounds_done: int = 0
    beta: float = 0.0
    warm_fit: Fit | None = None
    efficiency: float = 1.0  # of the latest rounds, for their own targets

    @property
    def is_finished(self) -> bool:
        return self.n_rounds_done >= self.n_rounds

    @property
    def caution(self) -> float:
        """From 0 to 1. A poor fit is drawn from more widely, so that its gaps come to light."""
        return max(1 - self.efficiency / FAIR_EFFICIENCY, 0)

    @cached_property
    def proposal(self) -> Proposal:
        """For the next round: wider than the fit, and generous to its light components."""
        mixture, background, caution = self.fit.mixture, self.fit.prior_weight, self.caution
        if self.beta == 0:
            seeds = self.seeds.to_draw_from(1)
            return proposal_of(0.3, (mixture.flattened(1), 0.55, 0.1), (seeds, 0.15, 0.3))
        wide = mixture.flattened(0.6).widened(1.15 + 0.3 * caution)
        return proposal_of(
            0.02 + background,
            (wide, max(1 - background, 0.3), 0.1 + 0.4 * caution),
            (self.seeds.to_draw_from(self.beta), 0.1 if self.beta < 1 else 0.04, 0.3),
        )

    @cached_property
    def wide_fit(self) -> Mixture:
        return self.fit.mixture.flattened(0.7).widened(1.3 + 0.3 * self.caution)

    def final_proposal(self) -> Proposal:
        """The fit, with safeguards for what it may have missed."""
        mixture, caution = self.fit.mixture.flattened(1), self.caution
        warm = None if self.warm_fit is None else self.warm_fit.mixture.flattened(1)
        spokes = mixture.core(CORE_SHARE).hubs(MAX_HUBS).spokes(SPOKE_STRETCH)
        safe = proposal_of(
            0.04,
            (mixture, 0.85 - 0.8 * caution, 0.1),
            (self.wide_fit, 0.04 + 0.8 * caution, 0.1 + 0.4 * caution),
            (warm, 0.12, 0.3),
            (spokes.flattened(1), 0.06, 0.5),
            (self.seeds.to_draw_from(1), 0.04, 0.3),
        )
        return least_variance(safe, 0.25 + 0.6 * caution, self.pool)

    def absorb(self, points: Points, log_likelihoods: Floats, rng: np.random.Generator) -> Self:
        """Take the values at a round's draws, and refit."""
        log_proposals = self.proposal.log_density(points)
        pool = self.pool.added(points, log_likelihoods, log_proposals, self.beta)
        done = replace(self, pool=pool, n_rounds_done=self.n_rounds_done + 1)
        if not pool.has_mass:
            return done
        if self.beta > 0:
            n_effective = effective_size(self.beta * (log_likelihoods - pool.peak) - log_proposals)
            done = replace(done, efficiency=(self.efficiency + n_effective / len(points)) / 2)
        beta = next_beta(pool, done.n_rounds_done, self.n_rounds)
        try:
            done = done._refitted(beta, rng)
        except np.linalg.LinAlgError:
            # Any proposal gives a valid estimate, so a failed fit only costs efficiency.
            done = replace(done, beta=beta)
        return replace(done, warm_fit=done.fit) if beta <= WARM_BETA else done

    def promising_sites(self) -> Sites:
        """Each component's best draw, if its mode could be higher than any that is known."""
        pool, warp, mixture = self.pool, self.seeds.warp, self.fit.mixture
        coordinates, log_prior = pool.points.warped(warp)
        values = pool.log_likelihoods + log_prior
        # A draw lies about D / 2 below its mode, and twice that while the target is warm.
        least = self.seeds.modes.values.max(initial=-math.inf) - len(warp)
        rows = np.argsort(-values, kind="stable")[: min((values > least).sum(), ROUGH_FIT_POINTS)]
        components, firsts = np.unique(mixture.nearest(pool.points.take(rows)), return_index=True)
        scales = 0.3 * mixture.take(components).rewarped(warp).scales
        return Sites(coordinates[:, rows[firsts]].T, values[rows[firsts]], scales)

    def with_seeds(self, seeds: Seeds) -> Self:
        fit = seeds.added_to(self.fit, self.beta, log_seen_mass(self.pool, self.beta))
        return replace(self, seeds=seeds, fit=fit.normalised())

    def _refitted(self, beta: float, rng: np.random.Generator) -> Self:
        fit, stands = self.fit, self.beta == 1
        if beta > self.beta:
            fit = self.seeds.added_to(fit, beta, log_seen_mass(self.pool, beta))
        size = max(FINE_FIT_POINTS if stands else ROUGH_FIT_POINTS, 2 * self.round_size)
        target = thinned_target(self.pool, beta, fit.log_density(self.pool.points), size, rng)
        match = self._best_of_rivals(Match(fit, target).stepped(2), beta, rng)
        if not math.isfinite(match.misfit * target.effective_size):
            return replace(self, beta=beta)  # the likelihood's range is beyond the fit's

        fine_misfit = FINE_MISFIT * math.pow(fit.mixture.n_dim, 1.5)
        if stands and match.misfit < fine_misfit and self.efficiency > FAIR_EFFICIENCY:
            # Measuring makes better use of the rounds that are left.
            fit = match.stepped(2).fit.normalised()
            return replace(self, fit=fit, n_rounds=self.n_rounds_done)
        if not self.is_finished:
            fit = regrown(match, fine_misfit if beta == 1 else ROUGH_MISFIT, rng)
            if fit.mixture.warp.bend is None:
                fit = Fit(fit.mixture.rewarped(likeliest_axes(match)), fit.prior_weight)
            match = Match(fit, target)
        return replace(self, fit=match.stepped(2).fit.normalised(), beta=beta)

    def _best_of_rivals(self, match: Match, beta: float, rng: np.random.Generator) -> Match:
        """Now and then try fresh starts: in bent coordinates, and from the modes alone."""
        fit, target, rivals = match.fit.normalised(), match.target, []
        is_bent = fit.mixture.warp.bend is not None
        period = 2 if is_bent or self.caution > 0.2 else 4
        may_gain = match.misfit > (0.1 if is_bent else 0.7) * ROUGH_MISFIT
        is_due = self.n_rounds_done % period == 1 and may_gain
        if is_due and (bent := bent_normal(fit, target, rng)):
            rewarped = fit.with_mixture(fit.mixture.rewarped(bent.mixture.warp))
            rivals += [Match(bent, target).stepped(2), Match(rewarped, target).stepped(2)]
        if self.beta < beta and (beta in (WARM_BETA, 1) or self.n_rounds_done % 3 == 0):
            seeds = self.seeds.to_start_from(beta)
            if seeds is not None and len(seeds) < len(fit.mixture):
                rivals.append(Match(fit.with_mixture(seeds), target).stepped(5))

        # A simple fit can still be split, while there are rounds left to do it in.
        simplicity = SIMPLICITY * (1 - self.n_rounds_done / self.n_rounds)
        for rival in rivals:
            size_ratio = len(rival.fit.mixture) / len(match.fit.mixture)
            handicap = size_ratio**simplicity if size_ratio < 1 else RIVAL_MARGIN
            if rival.misfit * handicap < match.misfit + 1e-4:
                match = rival
        return match
