"""The estimate: importance sampling from a frozen proposal, by independent Sobol sequences.

Each part of the proposal integrates to exactly 1, so its share of the proposal's density at the
draws is a control variate (Owen and Zhou 2000). That takes out the noise which the safeguards among
the parts would add.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._typing import Floats
from .patchwork import Patchwork
from .proposal import Proposal
from .space import Points
from .stored import Stored

N_SEQUENCES = 16
# Student's t for their 15 degrees of freedom, over the normal, where twice the error bar ends.
FEW_SEQUENCES_FACTOR = 1.09
# A correction beyond this share of the estimate means that a few draws rule the regression.
LARGEST_CORRECTION = 0.2


@dataclass(frozen=True, eq=False)
class Draws(Stored):
    scores: Floats  # (D, n)
    points: Floats  # (n, parameters)
    log_likelihoods: Floats
    log_proposals: Floats

    @property
    def log_weights(self) -> Floats:
        return self.log_likelihoods - self.log_proposals


@dataclass(frozen=True, eq=False)
class Measurement(Stored):
    """Draw i belongs to sequence i mod 16. Each sequence alone gives an estimate.

    The sums are of vectors that hold a draw's control variates, and last its weight.
    """

    proposal: Proposal
    seed: int
    steps: tuple[Draws, ...]
    length: int  # of each sequence
    log_unit: float  # of the weights in the sums
    sums: Floats  # by sequence
    products: Floats  # summed outer products
    patchwork: Patchwork | None = None
    residuals: Floats | None = None  # by sequence, the summed weights of likelihood less patchwork

    @classmethod
    def start(cls, proposal: Proposal, seed: int, patchwork: Patchwork | None) -> Self:
        size = len(proposal.shares) + 1
        sums = np.zeros((N_SEQUENCES, size)), np.zeros((size, size))
        return cls(proposal, seed, (), 0, -math.inf, *sums, patchwork, np.zeros(N_SEQUENCES))

    def added(self, scores: Floats, points: Floats, log_likelihoods: Floats) -> Self:
        log_parts = self.proposal.log_parts(places := Points(scores))
        draws = Draws(scores, points, log_likelihoods, self.proposal.blended(log_parts))
        log_unit = max(self.log_unit, float(draws.log_weights.max()))
        weights, rescale = np.zeros(len(points)), np.ones(len(self.products))
        if log_unit > -math.inf:
            weights = np.exp(draws.log_weights - log_unit)
            rescale[-1] = math.exp(self.log_unit - log_unit)
        vectors = np.vstack([np.exp(log_parts - draws.log_proposals) - 1, weights])
        by_sequence = vectors.reshape(len(vectors), -1, N_SEQUENCES)
        return replace(
            self,
            steps=(*self.steps, draws),
            length=self.length + by_sequence.shape[1],
            log_unit=log_unit,
            sums=self.sums * rescale + by_sequence.sum(axis=1).T,
            products=self.products * np.outer(rescale, rescale)
            + np.einsum("in,jn->ij", vectors, vectors),
            residuals=self._residuals_with(draws, places),
        )

    def _residuals_with(self, draws: Draws, places: Points) -> Floats | None:
        if self.patchwork is None or self.residuals is None:
            return None
        missed = np.exp(draws.log_likelihoods - self.patchwork.log_unit) - self.patchwork.at(places)
        weights = missed * np.exp(-draws.log_proposals)
        residuals = self.residuals + weights.reshape(-1, N_SEQUENCES).sum(axis=0)
        # Patches that missed the peak by so much are of no use, and would overflow.
        return residuals if np.abs(residuals).max() < 1e100 else None

    @cached_property
    def draws(self) -> Draws:
        return Draws(
            np.concatenate([step.scores for step in self.steps], axis=1),
            np.concatenate([step.points for step in self.steps]),
            np.concatenate([step.log_likelihoods for step in self.steps]),
            np.concatenate([step.log_proposals for step in self.steps]),
        )

    @property
    def n_draws(self) -> int:
        return N_SEQUENCES * self.length

    @property
    def has_mass(self) -> bool:
        return self.log_unit > -math.inf

    @property
    def log_z(self) -> float:
        return self.log_unit + math.log(self._estimates.mean()) if self.has_mass else -math.inf

    @property
    def scatter(self) -> float:
        """The standard error of log Z, from the differences between the sequences."""
        if not self.has_mass:
            return math.inf
        spread = self._estimates.std(ddof=1) / self._estimates.mean()
        return float(FEW_SEQUENCES_FACTOR * spread / math.sqrt(N_SEQUENCES))

    @cached_property
    def _estimates(self) -> Floats:
        """By sequence."""
        controlled, patched = self._controlled_estimates(), self._patched_estimates()
        if patched is not None and patched.mean() > 0 and patched.std() < controlled.std() / 2:
            return patched
        return controlled

    def _patched_estimates(self) -> Floats | None:
        if self.patchwork is None or self.residuals is None:
            return None
        integral, missed = self.patchwork.integral, self.residuals / self.length
        # Gauss's rule integrates far better than it interpolates. So once the correction is within
        # its own noise, and that is lost in the error bar's floor of one draw, it only adds noise.
        noise = missed.std() / math.sqrt(N_SEQUENCES)
        if abs(missed.mean()) < 4 * noise < integral / self.n_draws:
            missed = missed - missed.mean()
        return (integral + missed) * math.exp(min(self.patchwork.log_unit - self.log_unit, 100))

    def _controlled_estimates(self) -> Floats:
        means = self.sums / self.length
        cov = self.products / self.n_draws - np.outer(means.mean(axis=0), means.mean(axis=0))
        # The parts' shares sum to 1, so the variates are never independent; the ridge sees to that,
        # and to a part that too few draws have met.
        ridge = (1e-4 + len(cov) / self.n_draws / 10) * np.eye(len(cov) - 1)
        corrections = means[:, :-1] @ np.linalg.solve(cov[:-1, :-1] + ridge, cov[:-1, -1])
        is_sound = abs(corrections.mean()) < LARGEST_CORRECTION * means[:, -1].mean()
        return np.asarray(means[:, -1] - corrections * is_sound)
