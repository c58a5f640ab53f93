"""Rounds of drawing from a proposal and refitting it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._basics.typing import Floats
from ..._basics.weights import effective_size
from .annealing import WARM_BETA, last_warm_round, next_beta
from .fitted import FAIR_EFFICIENCY, caution_at, widening
from .fitting import Fit, Match
from .growing import regrown
from .pool import Pool
from .proposal import Proposal, proposal_of
from .seeds import Seeds
from .space import Points
from .target import log_seen_mass, thinned_target
from .warping import likeliest_axes

# Misfits that are good enough: while the target moves, and once it stands.
ROUGH_MISFIT, FINE_MISFIT = 0.03, 0.012
# Normals that fit the warm target this badly do no better later, so flows get their other rounds.
HOPELESS_EFFICIENCY = 0.1
# The points that a fit is made to, while the target moves and once it stands.
ROUGH_FIT_POINTS, FINE_FIT_POINTS = 4000, 7000
# A rival with k times fewer components may have k to this power times the misfit, at the start.
SIMPLICITY = 0.5


@dataclass(frozen=True, eq=False)
class Adaptation:
    seeds: Seeds
    pool: Pool
    fit: Fit
    round_size: int
    n_rounds: int
    n_rounds_done: int = 0
    beta: float = 0.0
    warm_fit: Fit | None = None
    efficiency: float = 1.0  # of the latest rounds, for their own targets
    fine_misfit: float = FINE_MISFIT

    @property
    def is_finished(self) -> bool:
        return self.n_rounds_done >= self.n_rounds

    @property
    def caution(self) -> float:
        return caution_at(self.efficiency)

    @cached_property
    def proposal(self) -> Proposal:
        """For the next round: wider than the fit, and generous to its light components."""
        mixture, background, caution = self.fit.mixture, self.fit.prior_weight, self.caution
        if self.beta == 0:
            seeds = self.seeds.to_draw_from(1)
            return proposal_of(0.3, (mixture.flattened(1), 0.55, 0.1), (seeds, 0.15, 0.3))
        wide = mixture.flattened(0.6).widened(widening(0.15 + 0.3 * caution, mixture.n_dim))
        return proposal_of(
            0.02 + background,
            (wide, max(1 - background, 0.3), 0.1 + 0.4 * caution),
            (self.seeds.to_draw_from(self.beta), 0.1 if self.beta < 1 else 0.04, 0.3),
        )

    def absorb(
        self,
        points: Points,
        log_likelihoods: Floats,
        log_proposals: Floats,
        rng: np.random.Generator,
    ) -> Self:
        """Take the values at a round's draws, and refit."""
        pool = self.pool.added(points, log_likelihoods, log_proposals, self.beta)
        done = replace(self, pool=pool, n_rounds_done=self.n_rounds_done + 1)
        if not pool.has_mass:
            return done
        if self.beta > 0:
            n_effective = effective_size(self.beta * (log_likelihoods - pool.peak) - log_proposals)
            done = replace(done, efficiency=(self.efficiency + n_effective / len(points)) / 2)
        if self.beta == WARM_BETA and done.efficiency > FAIR_EFFICIENCY:
            done = replace(
                done, n_rounds_done=max(done.n_rounds_done, last_warm_round(self.n_rounds) + 1)
            )
        beta = next_beta(pool, done.n_rounds_done, self.n_rounds)
        if self.beta == WARM_BETA < beta and done.efficiency < HOPELESS_EFFICIENCY:
            done, beta = replace(done, n_rounds_done=self.n_rounds), 1.0
        try:
            done = done._refitted(beta, rng)
        except np.linalg.LinAlgError:
            # Any proposal gives a valid estimate, so a failed fit only costs efficiency.
            done = replace(done, beta=beta)
        return replace(done, warm_fit=done.fit) if beta <= WARM_BETA else done

    def _refitted(self, beta: float, rng: np.random.Generator) -> Self:
        fit, stands = self.fit, self.beta == 1
        if beta > self.beta:
            fit = self.seeds.added_to(fit, beta, log_seen_mass(self.pool, beta))
        size = max(FINE_FIT_POINTS if stands else ROUGH_FIT_POINTS, 2 * self.round_size)
        target = thinned_target(self.pool, beta, fit.log_density(self.pool.points), size, rng)
        match = self._or_simpler(Match(fit, target).stepped(2), beta)
        if not math.isfinite(match.misfit * target.effective_size):
            return replace(self, beta=beta)  # the likelihood's range is beyond the fit's

        fine_misfit = self.fine_misfit
        if stands and match.misfit < fine_misfit and self.efficiency > FAIR_EFFICIENCY:
            # Measuring makes better use of the rounds that are left.
            fit = match.stepped(2).fit.normalised()
            return replace(self, fit=fit, n_rounds=self.n_rounds_done)
        if not self.is_finished:
            fit = regrown(match, fine_misfit if beta == 1 else ROUGH_MISFIT, rng)
            fit = Fit(fit.mixture.rewarped(likeliest_axes(match)), fit.prior_weight)
            match = Match(fit, target)
        return replace(self, fit=match.stepped(2).fit.normalised(), beta=beta)

    def _or_simpler(self, match: Match, beta: float) -> Match:
        """Now and then try a fresh start, from the modes alone."""
        fit, target = match.fit.normalised(), match.target
        if self.beta < beta and (beta in (WARM_BETA, 1) or self.n_rounds_done % 3 == 0):
            seeds = self.seeds.to_start_from(beta)
            if seeds is not None and len(seeds) < len(fit.mixture):
                rival = Match(fit.with_mixture(seeds), target).stepped(5)
                # A simple fit can still be split, while there are rounds left to do it in.
                simplicity = SIMPLICITY * (1 - self.n_rounds_done / self.n_rounds)
                handicap = (len(seeds) / len(fit.mixture)) ** simplicity
                if rival.misfit * handicap < match.misfit + 1e-4:
                    return rival
        return match
