"""Shares draws out among the parts of a fit, so that each has a density of its own to learn."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from ..._basics.typing import Floats
from ..._basics.weights import capped, clipped, log_sum, normalised
from ..._families.base import triangular
from ..._families.flow import Flow
from ..._learning.flow_training import Lesson
from ..ledger import Rows
from .copies import nearest_copies
from .fitted import Fitted
from .mixture import Mixture
from .space import Points, Warp
from .symmetry import own_images

# Weights are capped so that they are spread over this share of the draws at least.
SPREAD_SHARE = 0.3
# Below 1, the values in the tails count for more than their mass.
TAIL_POWER = 0.4
# Student's t says which part is nearest where all normals vanish.
LOG_TAIL_SHARE = math.log(1e-3)
# A lighter background is only a safeguard, and must not be left to explain what the parts miss.
LEAST_BACKGROUND = 0.02
HELD_OUT_PERIOD = 8
# The parts and copies that may share a draw, and the log density that stands for none.
N_RIVALS, LEAST_TERM = 3, -1e4


def is_held_out(scores: Floats) -> NDArray[np.bool_]:
    """By some low bits of a point, so that it is held out in every round."""
    bits = np.ascontiguousarray(scores[0]).view(np.int64)
    return np.asarray((bits >> 8) % HELD_OUT_PERIOD == 0)


def log_affinity(log_weights: Floats, log_ratios: Floats) -> float:
    """Twice the log of the integral of sqrt(p q), from each draw's weight and its log q / p.

    It is log Z for a perfect q, and less for any other. No single draw rules it.
    """
    has_mass = log_weights > -math.inf
    terms = log_weights[has_mass] + 0.5 * log_ratios[has_mass]
    return 2 * log_sum(np.nan_to_num(terms, nan=-math.inf, posinf=-math.inf, neginf=-math.inf))


def start_of(part: Mixture) -> Mixture:
    """The normal that its flow was built on; or itself, if it has none."""
    if not isinstance(flow := part.warp.bend, Flow):
        return part
    scales = triangular(np.asarray(np.linalg.inv(flow.whitening), float)[None])
    return Mixture(replace(part.warp, bend=None), part.weights, flow.origin[None], scales)


def log_term(part: Mixture, points: Points) -> Floats:
    normals, tails = part.log_densities(points)
    return np.asarray(np.fmax(np.logaddexp(normals, tails + LOG_TAIL_SHARE), LEAST_TERM))


class Sharing:
    """Each part is responsible for the posterior in proportion to its density, as in EM."""

    def __init__(self, fit: Fitted, rows: Rows) -> None:
        self.rows = rows
        self.group = np.arange(len(rows.scores))[None] if fit.group is None else fit.group
        has_background, n_parts = fit.prior_weight > LEAST_BACKGROUND, len(fit.parts)
        self.copies = nearest_copies(rows.scores, self.group, fit.anchors)
        self.terms = np.zeros((n_parts, *self.copies.shape), np.float32)
        if has_background or self.terms.size > len(rows.values):
            self._weigh(fit.parts, Points(rows.scores))
        self.log_shares = np.array([logsumexp(terms, axis=0) for terms in self.terms], float)
        background = fit.prior_weight * len(self.group)
        self.log_background = math.log(background) if has_background else -math.inf
        self.log_total = np.logaddexp(np.logaddexp.reduce(self.log_shares), self.log_background)
        self.log_shares -= self.log_total

    def _weigh(self, parts: tuple[Mixture, ...], points: Points) -> None:
        """Flows are dear, so a draw meets only the few whose starting normals lie nearest."""
        starts = [start_of(part) for part in parts]
        for copy, members in enumerate(self.copies):
            mirrored = points.copied(self.group[members])
            for terms, start in zip(self.terms, starts, strict=True):
                terms[copy] = log_term(start, mirrored)
        every = self.terms.reshape(-1, len(points))
        n_passed = max(len(every) - N_RIVALS, 0)
        least = np.partition(every, n_passed, axis=0)[n_passed]
        for terms, part in zip(self.terms, parts, strict=True):
            if part.warp.bend is not None:
                copies, rows = np.nonzero(terms >= least)
                terms[:] = LEAST_TERM
                terms[copies, rows] = log_term(part, Points(self._copied(rows, copies)))

    def _copied(self, rows: NDArray[np.intp], copies: NDArray[np.intp]) -> Floats:
        if len(self.group) == 1:
            return self.rows.scores.take(rows, axis=1)
        return own_images(self.rows.scores[:, rows], self.group[self.copies[copies, rows]])

    def masses(self) -> Floats:
        """The shares of the posterior: each part's, and last the background's."""
        log_weights = self.rows.values - self.rows.log_proposals
        n_clipped = math.isqrt(len(log_weights))
        log_shares = *self.log_shares, self.log_background - self.log_total
        log_masses = [log_sum(clipped(log_weights + own, n_clipped)) for own in log_shares]
        return normalised(np.array(log_masses))

    def portion(self, part: int, rng: np.random.Generator) -> "Portion":
        """Under a group, each draw is replaced by a copy that the part is responsible for."""
        rows = np.flatnonzero(self.log_shares[part] > -8)
        terms = self.terms[part][:, rows]
        copies = (terms + rng.gumbel(size=terms.shape)).argmax(axis=0)
        scores = self._copied(rows, copies)
        log_own = terms[copies, np.arange(len(rows))] - self.log_total[rows]
        log_shares = self.log_shares[part, rows]
        return Portion(
            Rows(
                scores,
                self.rows.values[rows] + log_own,
                self.rows.log_proposals[rows] + log_own - log_shares,
            ),
            float(np.exp(log_shares).sum()),
            is_held_out(self.rows.scores[:, rows]),
        )


class Portion:
    """Draws, with the values of one part's share of the posterior. `size` of them are its own."""

    def __init__(self, rows: Rows, size: float, is_held: NDArray[np.bool_]) -> None:
        self._kept, self._held = (
            Rows(*(each[..., chosen] for each in rows)) for chosen in (~is_held, is_held)
        )
        self.points, self._held_points = Points(self._kept.scores), Points(self._held.scores)
        self.log_weights = log_weights = self._kept.values - self._kept.log_proposals
        n_least = 3 * len(rows.scores) + 10  # for a covariance
        self.can_teach = size > 2 * n_least and np.isfinite(log_weights).sum() > n_least
        n_near = int(np.sum(log_weights > log_weights.max(initial=-math.inf) - n_least))
        self._size = max(min(SPREAD_SHARE * size, n_near), n_least)
        # They fall between the proposal and the posterior, and are not ruled by a few draws.
        self.masses = capped(log_weights, self._size)

    def lesson(self, warp: Warp) -> Lesson:
        """For the warp's flow. Values matter wherever either it or the posterior has mass."""
        _, values, log_proposals = self._kept
        log_densities = log_normal(self.points, warp)
        order = np.argsort(residuals := values - log_densities)
        log_z = residuals[order[np.searchsorted(np.cumsum(self.masses[order]), 0.5)]]
        log_weights = np.logaddexp(log_densities, values - log_z) - log_proposals
        coordinates, log_prior = self.points.warped(replace(warp, bend=None))
        weights = capped(TAIL_POWER * log_weights, self._size)
        return Lesson(coordinates, values + log_prior, weights, self.masses)

    def score(self, warp: Warp) -> float:
        """The affinity of the warp's flow, on the held-out draws."""
        _, values, log_proposals = self._held
        return log_affinity(values - log_proposals, log_normal(self._held_points, warp) - values)


def log_normal(points: Points, warp: Warp) -> Floats:
    """The standard normal of the warp, relative to the prior and less a constant."""
    latent, log_prior = points.warped(warp)
    return np.asarray(np.fmax(-0.5 * np.einsum("in,in->n", latent, latent) - log_prior, -1e12))
