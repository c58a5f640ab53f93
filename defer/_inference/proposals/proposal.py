"""What a round draws from: the prior, and the normals and tails of some mixtures."""

import math
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ..._basics.typing import Floats
from ..._basics.weights import log_sums, normalised
from ..._families.base import pick
from ..._files.stored import Stored
from .copies import is_among_nearest, nearest_copies
from .mixture import Mixture
from .pool import Pool
from .space import LOST_SCORE, Points
from .symmetry import Symmetries, random_images

MAX_TRIAL_POINTS = 10_000


@dataclass(frozen=True, eq=False)
class Proposal(Stored):
    mixtures: tuple[Mixture, ...]
    shares: Floats  # of the prior, then of each mixture's normals and its tails
    group: Symmetries | None = None  # that every part is averaged over
    anchors: Mixture | None = None  # if given, all parts but the prior are cut off: see `copies`

    def log_parts(self, points: Points) -> Floats:
        """The log density of each part, relative to the prior."""
        if self.group is None:
            return self._log_plain_parts(points)
        rows = nearest_copies(points.scores, self.group, self.anchors)
        copies = (points.copied(self.group[each]) for each in rows)
        log_parts: Floats = reduce(np.logaddexp, map(self._log_plain_parts, copies))
        log_parts -= math.log(len(self.group))
        log_parts[0] = 0
        return log_parts

    def _log_plain_parts(self, points: Points) -> Floats:
        parts = [np.zeros(len(points))]
        for mixture in self.mixtures:
            parts += mixture.log_densities(points)
        return np.array(parts)

    def log_density(self, points: Points) -> Floats:
        return self.blended(self.log_parts(points))

    def blended(self, log_parts: Floats) -> Floats:
        log_density = log_sums(log_parts + np.log(self.shares)[:, None])
        # Far beyond the prior's reach a bend may overflow. No such draw is evaluated.
        return np.where(log_density < np.inf, log_density, 1e9)

    def draw(self, uniforms: Floats, rng: np.random.Generator) -> Points:
        """Turn `(n, D + 1)` numbers of (0, 1) into draws. A row's first picks its component."""
        parts, choices = pick(self.shares, uniforms[:, 0])
        scores = np.empty((uniforms.shape[1] - 1, len(uniforms)))
        for part in np.unique(parts):
            rows = parts == part
            if part == 0:
                drawn = Points.from_unit(uniforms[rows, 1:].T)
            else:
                mixture = self.mixtures[(part - 1) // 2]
                drawn = mixture.draw(choices[rows], uniforms[rows, 1:], from_tails=part % 2 == 0)
            scores[:, rows] = drawn.scores
        if self.group is None:
            return Points(scores)
        if self.anchors is not None:
            scores[:, (parts > 0) & ~is_among_nearest(scores, self.group, self.anchors)] = (
                LOST_SCORE
            )
        return Points(random_images(scores, self.group, rng))


def proposal_of(prior_share: float, *parts: tuple[Mixture | None, float, float]) -> Proposal:
    """From (mixture, share, the fraction of that for its tails). The shares are normalised."""
    mixtures, shares = [], [prior_share]
    for mixture, share, tails in parts:
        if mixture is not None:
            mixtures.append(mixture)
            shares += [share * (1 - tails), share * tails]
    if not math.isfinite(sum(shares)):
        raise np.linalg.LinAlgError("a fit's weights have overflowed")
    return Proposal(tuple(mixtures), np.array(shares) / sum(shares))


def least_variance(safe: Proposal, safe_share: float, pool: Pool) -> Proposal:
    """Keep a part of the safe shares, and spend the rest where the weights would vary least."""
    if not pool.has_mass:
        return safe
    log_weights = pool.log_weights()
    rows = np.flatnonzero(log_weights >= log_weights.max() - 25)
    rows = rows[:: len(rows) // MAX_TRIAL_POINTS + 1]
    log_parts = safe.log_parts(pool.points.take(rows))
    log_scale = log_parts.max(axis=0)
    parts = np.exp(log_parts - log_scale)
    # The weights' mean square is the sum of these over the proposal's density.
    terms = normalised(log_weights[rows] + pool.log_ratios[rows] - log_scale)
    floors, free = safe_share * safe.shares, np.ones(len(parts))
    for _ in range(40):
        free *= (1 - safe_share) / free.sum()
        density = np.einsum("k,kn->n", floors + free, parts)
        free *= np.einsum("kn,n->k", parts, terms / density**2)
    shares = floors + free * ((1 - safe_share) / free.sum())
    return replace(safe, shares=shares) if np.isfinite(shares).all() else safe
