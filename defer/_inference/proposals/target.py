"""What a mixture is fitted to: likelihood ** beta, at a thinned set of the pool's draws."""

import math

import numpy as np

from ..._basics.typing import Floats
from ..._basics.weights import clipped, log_sum
from .pool import Pool
from .space import Points

# Thinning keeps a point in proportion to this power of its say, which favours the tails.
THINNING_POWER = 0.6
# Where the target is this many e-folds above the fit, the later rounds cannot have been.
LOG_STRAY_RATIO = 7


class Target:
    """Points that each stand for a share of the prior, and the target's mass there."""

    def __init__(self, points: Points, log_shares: Floats, masses: Floats) -> None:
        self.points, self.log_shares, self.masses = points, log_shares, masses
        self.shares = np.exp(log_shares)

    @property
    def effective_size(self) -> float:
        return float(self.masses.sum() ** 2 / np.square(self.masses).sum())

    def thinned(self, size: int, rng: np.random.Generator) -> "Target":
        """About `size` of the points, picked evenly."""
        chance = min(size / len(self.points), 1)
        kept = np.flatnonzero(rng.random(len(self.points)) < chance)
        log_shares = self.log_shares[kept] - math.log(chance)
        return Target(self.points.take(kept), log_shares, self.masses[kept] / chance)


def tamed(log_masses: Floats, pool: Pool) -> Floats:
    """So many of the heaviest points count nearly alike that they span every direction."""
    return clipped(log_masses, len(pool.scores) + 3)


def log_seen_mass(pool: Pool, beta: float) -> float:
    """The prior's mean of likelihood ** beta, with no say for a lone heavy draw."""
    return log_sum(tamed(pool.log_weights(beta), pool)) + beta * pool.peak


def thinned_target(
    pool: Pool, beta: float, log_fit: Floats, size: int, rng: np.random.Generator
) -> Target:
    """About `size` draws that matter to the target or the fit, whose density at each is given."""
    log_target = beta * pool.log_ratios - log_sum(tamed(pool.log_weights(beta), pool))
    # The pool's blend takes it that a high likelihood is the later rounds' to cover. A lucky early
    # draw in a mode that they missed has only its own round to speak for it.
    is_stray = log_target > log_fit + LOG_STRAY_RATIO
    log_lone_shares = -pool.log_proposals - math.log(len(log_fit))
    log_shares = np.where(is_stray, np.maximum(log_lone_shares, pool.log_shares), pool.log_shares)

    log_target -= log_sum(tamed(log_target + log_shares, pool))
    log_says = np.maximum(log_target, log_fit) + log_shares
    log_tamed = tamed(log_says, pool)
    chances = np.exp(THINNING_POWER * (log_tamed - log_tamed.max()))
    chances = np.minimum(chances * (size / chances.sum()), 1)
    kept = np.flatnonzero(rng.random(len(chances)) < chances)
    log_shares = log_shares[kept] + (log_tamed[kept] - log_says[kept]) - np.log(chances[kept])
    return Target(pool.points.take(kept), log_shares, np.exp(log_target[kept] + log_shares))
