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

from .._basics.typing import Floats
from .._files.stored import Stored
from .patchwork import Patchwork
from .proposals.proposal import Proposal
from .proposals.space import Points
from .surrogate import Surrogate

N_SEQUENCES = 16
# Student's t for their 15 degrees of freedom, over the normal, where twice the error bar ends.
FEW_SEQUENCES_FACTOR = 1.09
# A correction beyond this share of the estimate means that a few draws rule the regression.
LARGEST_CORRECTION = 0.2
# A variate this many standard errors from its known mean of zero has been spoilt by rounding.
LARGEST_DRIFT = 6
UNSEEN_DRAWS = 0.1  # for each part, in the regression's ridge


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
    stand_in: Patchwork | Surrogate | None = None
    # By sequence: the summed weights of the likelihood less the stand-in, and of the stand-in.
    residuals: Floats | None = None
    integrals: Floats | None = None

    @classmethod
    def start(cls, proposal: Proposal, seed: int, stand_in: Patchwork | Surrogate | None) -> Self:
        size, zeros = len(proposal.shares) + 1, np.zeros(N_SEQUENCES)
        sums = np.zeros((N_SEQUENCES, size)), np.zeros((size, size))
        return cls(proposal, seed, (), 0, -math.inf, *sums, stand_in, zeros, zeros)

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
            integrals=self._integrals_with(by_sequence.shape[1]),
        )

    def _residuals_with(self, draws: Draws, places: Points) -> Floats | None:
        if self.stand_in is None or self.residuals is None:
            return None
        weights = np.exp(draws.log_weights - self.stand_in.log_unit)
        weights -= self.stand_in.over(places, draws.log_proposals)
        residuals = self.residuals + weights.reshape(-1, N_SEQUENCES).sum(axis=0)
        # A stand-in that missed the peak by so much is of no use, and would overflow.
        return residuals if np.abs(residuals).max() < 1e100 else None

    def _integrals_with(self, length: int) -> Floats | None:
        if not isinstance(self.stand_in, Surrogate) or self.integrals is None:
            return None
        rng = np.random.default_rng([self.seed, N_SEQUENCES, self.length])
        return self.integrals + length * self.stand_in.integrals(N_SEQUENCES, length, rng)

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
        controlled = self._controlled_estimates()
        if self.stand_in is None or self.residuals is None:
            return controlled
        if isinstance(self.stand_in, Patchwork):
            aided, margin = self._patched_estimates(self.stand_in.integral, self.residuals), 2
        else:
            assert self.integrals is not None
            # It has passed a trial already.
            aided, margin = (self.integrals + self.residuals) / self.length, 1
        aided = aided * math.exp(min(self.stand_in.log_unit - self.log_unit, 100))
        return aided if aided.mean() > 0 and margin * aided.std() < controlled.std() else controlled

    def _patched_estimates(self, integral: float, residuals: Floats) -> Floats:
        missed = residuals / self.length
        # Gauss's rule integrates far better than it interpolates. So once the correction is within
        # its own noise, and that is lost in the error bar's floor of one draw, it only adds noise.
        noise = missed.std() / math.sqrt(N_SEQUENCES)
        if abs(missed.mean()) < 4 * noise < integral / self.n_draws:
            missed = missed - missed.mean()
        return integral + missed

    def _controlled_estimates(self) -> Floats:
        means = self.sums / self.length
        cov = self.products / self.n_draws - np.outer(means.mean(axis=0), means.mean(axis=0))
        # The parts' shares sum to 1, so the variates are never independent; the ridge sees to that.
        # It also holds a fraction of a draw for each part where that alone has mass: until a rare
        # part's far tail is met, it looks like a blend of the others, and would mislead.
        ridge = np.diag(1e-4 + UNSEEN_DRAWS / self.n_draws / self.proposal.shares**2)
        variates, gram = means[:, :-1], cov[:-1, :-1] + ridge
        corrections = variates @ np.linalg.solve(gram, cov[:-1, -1])
        is_sound = abs(corrections.mean()) < LARGEST_CORRECTION * means[:, -1].mean()
        standard_errors = np.sqrt(gram.diagonal() / self.n_draws)
        is_sound &= (np.abs(variates.mean(axis=0)) < LARGEST_DRIFT * standard_errors).all()
        return np.asarray(means[:, -1] - corrections * is_sound)
