"""What a learner is, and what it is given to learn from."""

import math
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from ..._basics.typing import Flags, Floats
from ..._basics.weights import capped, clipped, log_sum, log_sums, normalised
from ..run.ledger import Rows
from .parts import LOG_NOTHING, Fit, Part

HELD_OUT_PERIOD = 8
# Weights are capped so that they spread over this share of the draws. Values count by this power
# of the weights, so that the tails count for more than their mass.
SPREAD_SHARE, TAIL_POWER = 0.3, 0.4
N_NEAREST = 3  # parts that may share a draw


class Progress(NamedTuple):
    """How a fit has lately done on fresh draws."""

    efficiency: float  # 0 while it is tempered
    misfit: float  # in nats; inf while it is tempered
    rise: float  # of its level in a batch; inf while it is tempered, or too young to tell
    n_new: int  # draws since the last update


class Appetite(NamedTuple):
    n_draws: int  # the fewest new ones for an update
    n_batches: int  # to train on
    wide_share: float = 0.48  # of the draws, so that the fit's tails get values


class Learner(Protocol):
    """A module in `learners`. It is pure: it evaluates no likelihood, and keeps no state."""

    @property
    def STRIDE(self) -> float:
        """By how much one step of tempering may spread the log weights."""

    def start(self, fit: Fit, rng: np.random.Generator) -> Fit:
        """Much the same fit, in the parts that it trains. It is given its own, and mixtures."""

    def appetite(self, fit: Fit, progress: Progress) -> Appetite: ...

    def update(self, part: Part, draws: Rows, progress: Progress, rng: np.random.Generator) -> Part:
        """The values are those of the part's own share of the tempered, folded posterior."""


def updated(
    fit: Fit, learner: Learner, draws: Rows, progress: Progress, rng: np.random.Generator
) -> Fit:
    """Each part is responsible for the posterior in proportion to its density, as in EM."""
    if len(fit) == 1:
        return (tried(learner, fit[0], draws, progress, rng),)
    log_terms = log_claims(fit, draws.z)
    log_shares, log_weights = log_terms - log_sums(log_terms), draws.log_weights
    n_clipped = (np.exp(log_shares).sum(axis=1) ** 0.3).astype(int)
    each = zip(log_shares, n_clipped, strict=True)
    masses = normalised(np.array([log_sum(clipped(log_weights + own, n)) for own, n in each]))
    # Each part has a whole shape to learn, however light it is.
    efforts = masses**0.3 / (masses**0.3).sum() ** 0.6
    parts = []
    for part, own, mass, effort in zip(fit, log_shares, masses, efforts, strict=True):
        share = draws._replace(values=draws.values + own).take(own > -8)
        effort = progress._replace(n_new=int(effort * progress.n_new))
        part = replace(part, weight=max(mass, 1e-6))
        parts.append(tried(learner, part, share, effort, rng))
    return tuple(parts)


def log_claims(fit: Fit, z: Floats) -> Floats:
    """`(parts, points)`. The wide forms say which part is nearest where all of them vanish."""
    claims = np.full((len(fit), z.shape[1]), LOG_NOTHING)
    is_near = np.ones(claims.shape, bool)
    if len(fit) > N_NEAREST:  # flows are dear
        distances = np.array([part.square_distances(z) for part in fit])
        is_near = distances <= np.partition(distances, N_NEAREST - 1, axis=0)[N_NEAREST - 1]
    for part, claim, is_own in zip(fit, claims, is_near, strict=True):
        own, wide = part.log_densities(z.compress(is_own, axis=1))
        claim[is_own] = np.logaddexp(own, wide - 7)
    return claims


def tried(
    learner: Learner, part: Part, draws: Rows, progress: Progress, rng: np.random.Generator
) -> Part:
    """Any fit gives a valid estimate, so an update that fails costs only precision."""
    if np.count_nonzero(draws.values > -math.inf) < least_draws(len(draws.z)):
        return part
    try:
        return learner.update(part, draws, progress, rng)
    except np.linalg.LinAlgError:
        return part


def regression_weights(part: Part, draws: Rows, masses: Floats, size: float) -> Floats:
    """Values matter wherever either the part or the posterior has mass."""
    log_densities = part.log_density(draws.z)
    order = np.argsort(residuals := draws.values - log_densities)
    log_z = residuals[order[np.searchsorted(np.cumsum(masses[order]), 0.5)]]
    log_weights = np.logaddexp(log_densities, draws.values - log_z) - draws.log_proposals
    return capped(TAIL_POWER * log_weights, size)


def least_draws(n_dim: int) -> int:
    """For a covariance."""
    return 3 * n_dim + 10


def fewer(rows: Rows, n: int) -> Rows:
    """About `n` with the same mean weight. The heavy ones all stay, and any has a chance."""
    log_weights = rows.log_weights
    if len(log_weights) <= n or log_weights.max() == -math.inf:
        return rows.take(slice(-n, None))
    chances = np.minimum(n * (0.3 * normalised(log_weights) + 0.7 / len(log_weights)), 1)
    # The order of quasi-random draws has a rhythm, which even steps could lock on to.
    kept = np.flatnonzero(np.random.default_rng(0).random(len(chances)) < chances)
    log_chances = np.log(chances[kept] * (len(chances) / len(kept)))
    return Rows(
        rows.z.take(kept, axis=1), rows.values[kept], rows.log_proposals[kept] + log_chances
    )


def is_held_out(z: Floats) -> Flags:
    """By some low bits of a point, so that it is held out in every update, and at every image."""
    bits = np.ascontiguousarray(abs(z).max(axis=0)).view(np.int64)
    return np.asarray((bits >> 8) % HELD_OUT_PERIOD == 0)


def level_of(log_densities: Floats, draws: Rows) -> float:
    """Twice the log of the integral of sqrt(p q): of Bhattacharyya's coefficient, times Z.

    It is log Z for a perfect q, and less for any other. No single draw rules it.
    """
    terms = (draws.values + log_densities) / 2 - draws.log_proposals
    terms = terms[np.isfinite(terms)]
    return 2 * (log_sum(terms) - math.log(max(len(log_densities), 1)))
