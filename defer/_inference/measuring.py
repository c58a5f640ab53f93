"""The estimate: importance sampling from a frozen proposal, by independent Sobol sequences."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._typing import Floats
from .proposal import Proposal
from .stored import Stored
from .weights import log_sum

N_SEQUENCES = 16
# Student's t for their 15 degrees of freedom, over the normal, where twice the error bar ends.
FEW_SEQUENCES_FACTOR = 1.09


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
    """Draw i belongs to sequence i mod 16. Each sequence alone gives an unbiased estimate."""

    proposal: Proposal
    seed: int
    steps: tuple[Draws, ...]
    log_sums: Floats  # of the weights, by sequence
    length: int  # of each sequence

    @classmethod
    def start(cls, proposal: Proposal, seed: int) -> Self:
        return cls(proposal, seed, (), np.full(N_SEQUENCES, -math.inf), 0)

    def added(self, draws: Draws) -> Self:
        by_sequence = draws.log_weights.reshape(-1, N_SEQUENCES).T
        return replace(
            self,
            steps=(*self.steps, draws),
            log_sums=np.logaddexp(self.log_sums, [log_sum(row) for row in by_sequence]),
            length=self.length + by_sequence.shape[1],
        )

    def draws(self) -> Draws:
        return Draws(
            np.concatenate([step.scores for step in self.steps], axis=1),
            np.concatenate([step.points for step in self.steps]),
            np.concatenate([step.log_likelihoods for step in self.steps]),
            np.concatenate([step.log_proposals for step in self.steps]),
        )

    @property
    def log_z(self) -> float:
        return log_sum(self.log_sums) - math.log(max(N_SEQUENCES * self.length, 1))

    @property
    def scatter(self) -> float:
        """The standard error of log Z, from the differences between the sequences."""
        if self.log_z == -math.inf:
            return math.inf
        estimates = np.exp(self.log_sums - self.log_sums.max())
        spread = estimates.std(ddof=1) / estimates.mean()
        return float(FEW_SEQUENCES_FACTOR * spread / math.sqrt(N_SEQUENCES))
