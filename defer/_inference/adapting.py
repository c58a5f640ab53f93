"""Rounds of drawing and refitting, along likelihood ** beta from the prior to the posterior."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._typing import Floats
from .fitting import Fit, Match, n_clipped, n_parameters, thinned_target
from .growing import max_components, regrown
from .mixture import Mixture
from .modes import Sites, laplace_mixture
from .pool import Pool
from .proposal import Proposal, least_variance, proposal_of
from .space import Points, Warp
from .stored import Stored
from .warping import bent_normal, likeliest_axes
from .weights import clipped, effective_size, log_sum, normalised

# The fit at this beta is kept to the end: it follows curved tails further out than the last fit.
WARM_BETA = 0.5
# Shares of the rounds: up to WARM_BETA, at it, and on to beta = 1. The rest are at beta = 1.
ANNEALING_SHARE, WARM_SHARE, COOLING_SHARE = 0.45, 0.15, 0.15
# Beta rises until the new target overlaps the old by this much, and by at most this factor.
OVERLAP, MAX_RISE = 0.55, 6
FOLLOW = 3
CW, CT = 0.3, 0.4
# Misfits that are good enough, while the target still moves and once it stands.
ROUGH_MISFIT, FINE_MISFIT = 0.03, 0.004
BENDING_MISFIT = 0.02
FIT_POINTS = 7000
# A rival with k times fewer components may have k to this power times the misfit, at the start.
SIMPLICITY = 0.5


@dataclass(frozen=True, eq=False)
class Adaptation(Stored):
    modes: Sites
    warp: Warp  # of the modes
    pool: Pool
    fit: Fit
    warm_fit: Fit | None
    beta: float
    efficiency: float  # of the latest rounds, for their own targets
    round_size: int
    n_rounds: int
    n_rounds_done: int

    @classmethod
    def start(cls, modes: Sites, warp: Warp, outline: Mixture, pool: Pool, round_size: int, n_rounds: int) -> Self:
        return cls(
            modes, warp, pool, Fit.first(outline), None, 0.0, 1.0, round_size, n_rounds, 0
        )

    @property
    def is_finished(self) -> bool:
        return self.n_rounds_done == self.n_rounds

    @property
    def caution(self) -> float:
        """From 0 to 1. A poor fit is drawn from more widely, so that its gaps come to light."""
        return max(1 - self.efficiency / 0.7, 0)

    @cached_property
    def proposal(self) -> Proposal:
        """For the next round: wider than the fit, and generous to its light components."""
        if self.beta == 0:
            return proposal_of(0.3, (self.fit.mixture.flattened(1), 0.55, 0.1), (self._seeds(1), 0.15, 0.3))
        mixture = self.fit.mixture
        return proposal_of(
            0.02 + self.fit.prior_weight,
            (
                mixture.flattened(0.6).widened(1.15 + CW * self.caution),
                max(1 - self.fit.prior_weight, 0.3),
                0.1 + CT * self.caution,
            ),
            (self._seeds(self.beta), 0.1 if self.beta < 1 else 0.04, 0.3),
        )

    def final_proposal(self) -> Proposal:
        """The fit with its safeguards. The shares here are the least that each part gets."""
        mixture = self.fit.mixture.flattened(0.9)
        warm = None if self.warm_fit is None else self.warm_fit.mixture.flattened(1)
        safe = proposal_of(
            0.04,
            (mixture, 0.8 * (1 - self.caution) + 0.05, 0.1),
            (
                mixture.widened(1.3 + CW * self.caution),
                0.04 + 0.8 * self.caution,
                0.1 + CT * self.caution,
            ),
            (warm, 0.12, 0.3),
            (self._seeds(1), 0.04, 0.3),
        )
        return least_variance(safe, 0.25 + 0.6 * self.caution, self.pool)

    def absorb(self, points: Points, log_likelihoods: Floats, rng: np.random.Generator) -> Self:
        """Take the values at a round's draws, and refit."""
        log_proposals = self.proposal.log_density(points)
        pool = self.pool.added(points, log_likelihoods, log_proposals, self.beta)
        done = replace(self, pool=pool, n_rounds_done=self.n_rounds_done + 1)
        if self.beta > 0:
            n_effective = effective_size(self.beta * (log_likelihoods - pool.peak) - log_proposals)
            done = replace(done, efficiency=(self.efficiency + n_effective / len(points)) / 2)
        if not pool.has_mass:
            return done
        beta = done._next_beta()
        try:
            fit = done._refitted(beta, rng)
        except np.linalg.LinAlgError:
            # Any proposal gives a valid estimate, so a failed fit only costs efficiency.
            fit = self.fit
        return replace(
            done, fit=fit, beta=beta, warm_fit=fit if beta <= WARM_BETA else self.warm_fit
        )

    def _next_beta(self) -> float:
        """As fast as the overlap allows, and fast enough to be on time."""
        warm_round = math.ceil(ANNEALING_SHARE * self.n_rounds)
        cooling_round = warm_round + int(WARM_SHARE * self.n_rounds)
        if self.n_rounds_done <= cooling_round:
            goal, last_round = WARM_BETA, warm_round
        else:
            goal, last_round = 1.0, cooling_round + math.ceil(COOLING_SHARE * self.n_rounds)
        n_left = last_round - self.n_rounds_done
        if self.beta >= goal or n_left <= 0:
            return goal
        beta = highest_beta(self.pool, self.beta)
        if self.beta > 0:
            on_time = self.beta * (goal / self.beta) ** (1 / (n_left + 1))
            return min(max(min(beta, MAX_RISE * self.beta), on_time), goal)
        # Rounds that are too few or too small to follow the whole path join it part of the way
        # along, from the modes.
        return min(max(beta, goal / steepest_rise(len(self.warp), self.round_size) ** n_left), goal)

    def _refitted(self, beta: float, rng: np.random.Generator) -> Fit:
        pool, has_moved = self.pool, beta > self.beta
        fit = self._with_missing_modes(beta) if has_moved else self.fit
        size = max(FIT_POINTS, 3 * self.round_size)
        target = thinned_target(
            fit, pool.points, pool.log_shares, pool.log_weights(beta), size, rng
        )
        match = Match(fit, target).stepped(2)
        if not target.masses.sum() > 0:
            return fit

        rounds_left = 1 - self.n_rounds_done / self.n_rounds
        for rival in self._rivals(match, beta, rng):
            size_ratio = len(rival.fit.mixture) / len(match.fit.mixture)
            handicap = size_ratio ** (SIMPLICITY * rounds_left) if size_ratio < 1 else 1.3
            if rival.misfit * handicap < match.misfit + 1e-4:
                match = rival

        if not self.is_finished:
            fit = regrown(match, ROUGH_MISFIT if has_moved or beta < 1 else FINE_MISFIT, rng)
            if fit.mixture.warp.bend is None:
                fit = Fit(fit.mixture.rewarped(likeliest_axes(match)), fit.prior_weight)
            match = Match(fit, target)
        return match.stepped(2).fit.normalised()

    def _rivals(self, match: Match, beta: float, rng: np.random.Generator) -> list[Match]:
        """Fresh starts that may do better than the fit: in bent coordinates, or from the modes."""
        fit, target = match.fit.normalised(), match.target
        rivals = []
        enough = BENDING_MISFIT if fit.mixture.warp.bend is None else FINE_MISFIT
        is_due = self.n_rounds_done % 2 == 1 and match.misfit > enough
        if is_due and (bent := bent_normal(fit, target, rng)):
            rivals.append(Match(bent, target).stepped(2))
            rewarped = fit.mixture.rewarped(bent.mixture.warp)
            rivals.append(Match(fit.with_mixture(rewarped), target).stepped(2))
        is_due = (
            beta > self.beta
            if beta in (WARM_BETA, 1)
            else self.n_rounds_done <= 1 or self.n_rounds_done % 3 == 0
        )
        if is_due and len(self.modes):
            seeds, log_masses = laplace_mixture(self.modes, self.warp, beta)
            seeds = seeds.reweighted(normalised(log_masses))
            seeds = seeds.take(log_masses > log_masses.max() - 10)
            if len(seeds) < len(fit.mixture):
                rivals.append(Match(fit.with_mixture(seeds), target).stepped(5))
        return rivals

    def _seeds(self, beta: float) -> Mixture | None:
        """Normals at the modes that could matter; the light ones get more than their share."""
        if not len(self.modes):
            return None
        mixture, log_masses = laplace_mixture(self.modes, self.warp, beta)
        heaviest = np.argsort(-log_masses, kind="stable")[: max_components(len(self.warp))]
        heaviest = heaviest[log_masses[heaviest] >= log_masses.max() - 30]
        return mixture.take(heaviest).reweighted(normalised(0.25 * log_masses[heaviest]))

    def _with_missing_modes(self, beta: float) -> Fit:
        """The fit, and a normal for each mode at which it falls far short of the target."""
        if not len(self.modes):
            return self.fit
        seeds, log_masses = laplace_mixture(self.modes, self.warp, beta)
        log_weights = clipped(self.pool.log_weights(beta), n_clipped(len(self.warp)))
        log_masses -= max(log_sum(log_weights) + beta * self.pool.peak, log_masses.max())
        centres = Points.from_warped(seeds.means.T, self.warp)
        log_heights = log_masses - seeds.log_volumes - centres.warped(self.warp)[1]
        is_missing = (log_heights > self.fit.log_density(centres) + 3) & (log_masses > -12)
        if not is_missing.any():
            return self.fit
        missing, mixture = (
            replace(seeds, weights=np.exp(log_masses)).take(is_missing),
            self.fit.mixture,
        )
        if missing.weights.sum() > 0.5 and mixture.warp.bend is None:
            mixture = mixture.rewarped(self.warp)
        return Fit(mixture.joined(missing), self.fit.prior_weight)


def steepest_rise(n_dim: int, round_size: int) -> float:
    """The factor on beta, for a normal target, that leaves a round enough draws to refit from."""
    overlap = min(max(FOLLOW * n_parameters(n_dim) / round_size, 0.1), 0.8) ** (2 / n_dim)
    return float((1 + math.sqrt(1 - overlap)) / overlap)


def highest_beta(pool: Pool, beta: float) -> float:
    """How far beta can rise before the new target overlaps the old too little."""
    has_mass = np.isfinite(pool.log_likelihoods)
    values = pool.log_ratios[has_mass]
    log_weights = beta * values + pool.log_shares[has_mass]
    log_total = log_sum(log_weights)
    low, high = math.log(max(beta, 1e-20)), 0.0
    for _ in range(10):
        middle = (low + high) / 2
        rise = (math.exp(middle) - beta) * values
        log_overlap = 2 * log_sum(log_weights + rise) - log_sum(log_weights + 2 * rise) - log_total
        low, high = (middle, high) if log_overlap > math.log(OVERLAP) else (low, middle)
    return math.exp(low)
