"""A cheap stand-in for a likelihood that the mixture fits badly, as a curved one.

Its logarithm is a quartic in each of a few regions. It is integrated with many more draws than the
likelihood could have, and measuring then has to sample only the difference. So a poor surrogate
adds no bias.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from .._basics.typing import Floats
from .._files.stored import Stored
from .proposals.mixture import Mixture
from .proposals.pool import Pool
from .proposals.proposal import Proposal
from .proposals.sobol import shifted_sobol
from .proposals.space import Points, Warp
from .quartics import Halves, Plane, Quartic, n_terms
from .weights import normalised

MAX_TERMS, POINTS_PER_TERM, MAX_POINTS = 500, 4, 16_000
# One is tried if the weights' variance is above this, and kept if it leaves under this share.
LEAST_VARIANCE, MOST_LEFT = 0.5, 0.2
# A region is halved while it leaves more than this share of the variance.
FINE_SHARE = 0.02
# Polynomials run wild beyond their data. So it is held below this many times the mixture, and is
# zero where its logarithm is this far above the highest one seen.
LOG_CAP, OVERSHOOT = math.log(20), 1
# For each evaluation it gets this many draws, or as many as cost this many normal densities.
FREE_DRAWS, FREE_NORMALS = 16, 900


@dataclass(frozen=True, eq=False)
class Surrogate(Stored):
    """Its values are in units of the rough evidence, so it integrates to about 1."""

    polynomial: Quartic | Halves
    warp: Warp
    mixture: Mixture  # that it is integrated with
    log_unit: float
    log_limit: float

    @classmethod
    def fitted(cls, pool: Pool, warp: Warp, mixture: Mixture, proposal: Proposal) -> Self | None:
        """None unless it takes most of the proposal's variance out, at draws held back from it."""
        n_least = POINTS_PER_TERM * n_terms(len(warp))
        if not pool.has_mass or n_terms(len(warp)) > MAX_TERMS or len(pool.points) < 2 * n_least:
            return None
        trial = Trial(pool, warp, mixture, proposal)
        rows = np.arange(len(trial.values))
        if not trial.variance > LEAST_VARIANCE or not trial.can_fit(rows):
            return None
        try:
            polynomial, variance = trial.best_fit(rows)
        except np.linalg.LinAlgError:
            return None
        is_useful = variance < MOST_LEFT * trial.variance
        return cls(polynomial, warp, mixture, pool.log_z, trial.log_limit) if is_useful else None

    def over(self, points: Points, log_proposals: Floats) -> Floats:
        """Its values over a proposal's. Apart, both overflow far out in the prior's tails."""
        log_ratios, log_mixture = self._over_mixture(points)
        return np.exp(log_ratios + log_mixture - log_proposals)

    def integrals(self, n_estimates: int, n_evals: int, rng: np.random.Generator) -> Floats:
        """Independent estimates, each precise enough to go with so many evaluations."""
        n_draws = n_evals * min(FREE_DRAWS, math.ceil(FREE_NORMALS / len(self.mixture)))
        n_columns = len(self.warp) + 1
        estimates = np.empty(n_estimates)
        for index in range(n_estimates):
            uniforms = shifted_sobol(n_draws, n_columns, rng)
            points = self.mixture.draw(uniforms[:, 0], uniforms[:, 1:], from_tails=False)
            estimates[index] = np.exp(self._over_mixture(points)[0]).mean()
        return estimates

    def _over_mixture(self, points: Points) -> tuple[Floats, Floats]:
        """The logs of its ratio to the mixture, and of the mixture."""
        log_mixture, _ = self.mixture.log_densities(points)
        log_values = self.polynomial.at(points.warped(self.warp)[0])
        return np.fmin(zeroed_above(log_values, self.log_limit) - log_mixture, LOG_CAP), log_mixture


def zeroed_above(log_values: Floats, log_limit: float) -> Floats:
    return np.where(log_values < log_limit, log_values, -np.inf)


class Trial:
    """The latest draws of the pool: three in four to fit to, and the others to judge by."""

    def __init__(self, pool: Pool, warp: Warp, mixture: Mixture, proposal: Proposal) -> None:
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
        self.log_caps[judges] = mixture.log_densities(points)[0] + LOG_CAP
        # The mean square weight of a function is the sum of its squares times these.
        self.log_costs[judges] = log_shares - log_mass - proposal.log_density(points)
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
        log_values = zeroed_above(whole.at(self.coordinates[:, judges]), self.log_limit)
        variance = self.mean_square(judges, np.fmin(log_values, self.log_caps[judges]))
        if not variance > FINE_SHARE * self.variance:
            return whole, variance
        plane = Plane.halving(coordinates, weights)
        is_above = plane.is_above(self.coordinates[:, rows])
        sides = rows[~is_above], rows[is_above]
        if not all(map(self.can_fit, sides)):
            return whole, variance
        (below, left_below), (above, left_above) = map(self.best_fit, sides)
        if left_below + left_above < variance:
            return Halves(plane, below, above), left_below + left_above
        return whole, variance
