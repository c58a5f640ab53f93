"""Spares the likelihood the draws that would get little weight.

Normals cover a thin, curved sheet only with much to spare. There a piecewise quartic, fitted to the
log likelihood's values, predicts each draw's weight. Several candidates are drawn for every
evaluation, and each is kept with a chance that follows its prediction. Weights are divided by that
chance, so a poor prediction adds no bias.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._basics.weights import normalised
from ..._files.stored import Stored
from ..ledger import N_SEQUENCES
from .pool import Pool
from .proposal import Proposal
from .quartics import Halves, Plane, Quartic, n_terms
from .space import Points, Warp

MAX_TERMS, POINTS_PER_TERM, MAX_POINTS = 500, 4, 16_000
# One is tried if the weights' variance is above this, and kept if it leaves under this share.
LEAST_VARIANCE, MOST_LEFT = 0.7, 0.3
# A region is halved while it leaves more than this share of the variance.
FINE_SHARE = 0.02
# Polynomials run wild beyond their data. So a predicted weight is held below this many times the
# mean, and is zero where the log likelihood would be this far above the highest one seen.
LOG_CAP, OVERSHOOT = math.log(50), 1
# A draw that is predicted to be worthless keeps about this much of an average chance.
LEAST_CHANCE = 0.1
# Candidates an evaluation: for each unit of the weights' variance, and as own time allows.
CANDIDATES_PER_VARIANCE, MAX_CANDIDATES = 3, 10


def can_sift(n_dim: int) -> bool:
    return n_terms(n_dim) <= MAX_TERMS


@dataclass(frozen=True, eq=False)
class Sieve(Stored):
    """Its values are in units of the rough evidence."""

    polynomial: Quartic | Halves
    warp: Warp
    log_limit: float
    n_candidates: int

    @classmethod
    def fitted(cls, pool: Pool, warp: Warp, proposal: Proposal) -> Self | None:
        """None unless it predicts most of the weights' variance, at draws held back from it."""
        n_least = POINTS_PER_TERM * n_terms(len(warp))
        if not pool.has_mass or not can_sift(len(warp)) or len(pool.points) < 2 * n_least:
            return None
        if proposal.group is not None:  # the pool need not show every copy
            return None
        trial = Trial(pool, warp, proposal)
        rows = np.arange(len(trial.values))
        if not LEAST_VARIANCE < trial.variance < math.inf or not trial.can_fit(rows):
            return None
        try:
            polynomial, variance = trial.best_fit(rows)
        except np.linalg.LinAlgError:
            return None
        n = min(math.ceil(CANDIDATES_PER_VARIANCE * trial.variance), MAX_CANDIDATES)
        is_useful = variance < MOST_LEFT * trial.variance
        return cls(polynomial, warp, trial.log_limit, n) if is_useful else None

    def sift(
        self, candidates: Points, log_proposals: Floats, rng: np.random.Generator
    ) -> tuple[NDArray[np.intp], Floats]:
        """The rows to keep, interleaved by sequence, and the log of each one's relative chance."""
        merits = self._merits(candidates, log_proposals)
        n_kept = len(candidates) // N_SEQUENCES // self.n_candidates
        chances = chances_of(merits.reshape(-1, N_SEQUENCES), n_kept)
        # Systematic picks keep exactly so many of each sequence.
        marks = np.arange(n_kept)[:, None] + rng.random(N_SEQUENCES)
        places = [
            np.searchsorted(*pair) for pair in zip(chances.cumsum(axis=0).T, marks.T, strict=True)
        ]
        rows = np.minimum(np.transpose(places), len(chances) - 1) * N_SEQUENCES
        rows = (rows + np.arange(N_SEQUENCES)).ravel()
        return rows, np.log(chances.ravel()[rows] * self.n_candidates)

    def usual_log_chances(self, points: Points, log_proposals: Floats) -> Floats:
        """About what `sift` would give these points."""
        return np.log(np.minimum(self._merits(points, log_proposals), self.n_candidates))

    def _merits(self, points: Points, log_proposals: Floats) -> Floats:
        log_values = below(self.polynomial.at(points.warped(self.warp)[0]), self.log_limit)
        return np.exp(np.fmin(log_values - log_proposals, LOG_CAP)) + LEAST_CHANCE


def chances_of(merits: Floats, total: int) -> Floats:
    """In proportion to the merits but at most 1, with this sum in each column."""
    descending = -np.sort(-merits, axis=0)
    # If the k highest are certain, the others share what is left. The best k gives the most.
    rests = descending[::-1].cumsum(axis=0)[::-1][:total]
    factors = ((total - np.arange(total))[:, None] / rests).max(axis=0)
    return np.asarray(np.minimum(merits * factors, 1))


def below(log_values: Floats, log_limit: float) -> Floats:
    return np.where(log_values < log_limit, log_values, -np.inf)


class Trial:
    """The latest draws of the pool: three in four to fit to, and the others to judge by."""

    def __init__(self, pool: Pool, warp: Warp, proposal: Proposal) -> None:
        rows = np.arange(len(pool.points))[-MAX_POINTS:]
        points, self.values = pool.points.take(rows), pool.log_likelihoods[rows] - pool.log_z
        self.coordinates, _ = points.warped(warp)
        self.log_limit = pool.peak - pool.log_z + OVERSHOOT
        self.n_least = POINTS_PER_TERM * n_terms(len(warp))
        # Consecutive Sobol points differ systematically, so the choice must look random.
        self.is_held_back = np.random.default_rng(0).random(len(rows)) < 0.25
        depth = np.quantile(self.values, 0.9, method="lower") - self.values
        self.is_fitted = ~self.is_held_back & (depth < 6 + len(warp))

        judges = np.flatnonzero(self.is_held_back)
        points, log_shares = points.take(judges), pool.log_shares[rows[judges]]
        log_mass = np.logaddexp.reduce(log_shares + self.values[judges])
        self.log_caps, self.log_costs = np.zeros((2, len(rows)))
        self.log_caps[judges] = (log_proposals := proposal.log_density(points)) + LOG_CAP
        # The mean square weight of a function is the sum of its squares times these.
        self.log_costs[judges] = log_shares - log_mass - log_proposals
        self.variance = self.mean_square(judges, -math.inf) - 1

    def mean_square(self, judges: NDArray[np.intp], log_values: Floats | float) -> float:
        """Of the weights of the likelihood less a function with these values."""
        log_roots = self.log_costs[judges] / 2
        missed = np.exp(self.values[judges] + log_roots) - np.exp(log_values + log_roots)
        return float(missed @ missed)

    def can_fit(self, rows: NDArray[np.intp]) -> bool:
        return bool(self.is_fitted[rows].sum() >= self.n_least)

    def best_fit(self, rows: NDArray[np.intp]) -> tuple[Quartic | Halves, float]:
        """For the region that holds these draws, with the variance that it leaves there."""
        fitted, judges = rows[self.is_fitted[rows]], rows[self.is_held_back[rows]]
        coordinates, values = self.coordinates[:, fitted], self.values[fitted]
        # The flanks count too, or the fit would be free to rise there.
        weights = normalised(0.5 * values)
        whole = Quartic.fitted(coordinates, values, weights)
        log_values = below(whole.at(self.coordinates[:, judges]), self.log_limit)
        variance = self.mean_square(judges, np.fmin(log_values, self.log_caps[judges]))
        if not variance > FINE_SHARE * self.variance:
            return whole, variance
        plane = Plane.halving(coordinates, weights)
        is_above = plane.is_above(self.coordinates[:, rows])
        sides = rows[~is_above], rows[is_above]
        if not all(map(self.can_fit, sides)):
            return whole, variance
        (lower, left_below), (above, left_above) = map(self.best_fit, sides)
        if left_below + left_above < variance:
            return Halves(plane, lower, above), left_below + left_above
        return whole, variance
