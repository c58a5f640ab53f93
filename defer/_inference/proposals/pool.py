"""The draws of all rounds, combined into one weighted sample of the prior.

Each round alone is such a sample. They are blended by likelihood: a round has the say where its own
target, likelihood ** beta, put its draws, in proportion to how well it matched that target.
Weighting by the sum of all proposals would cost far more, and would play down the very draws that
later proposals were fitted to, and with them the tails.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._basics.weights import clipped, effective_size, log_sum, log_sums
from ..ledger import Batch
from .space import Points


@dataclass(frozen=True, eq=False)
class Pool:
    scores: Floats
    log_likelihoods: Floats
    log_proposals: Floats  # each draw's own
    sizes: NDArray[np.int64]  # by round
    betas: Floats  # by round

    @classmethod
    def empty(cls, n_dim: int) -> Self:
        none = np.empty(0)
        return cls(np.empty((n_dim, 0)), none, none, np.empty(0, np.int64), none)

    @classmethod
    def of(cls, n_dim: int, rounds: Sequence[tuple[Batch, float]]) -> Self:
        """From batches of draws, each with its beta."""
        pool = cls.empty(n_dim)
        if not rounds:
            return pool
        batches, betas = zip(*rounds, strict=True)
        return cls(
            np.concatenate([batch.scores for batch in batches], axis=1),
            np.concatenate([batch.values for batch in batches]),
            np.concatenate([batch.log_proposals for batch in batches]),
            np.array([len(batch) for batch in batches]),
            np.array(betas, float),
        )

    def added(self, points: Points, values: Floats, log_proposals: Floats, beta: float) -> Self:
        joined = self.points.joined(points)
        pool = type(self)(
            joined.scores,
            np.concatenate([self.log_likelihoods, values]),
            np.concatenate([self.log_proposals, log_proposals]),
            np.append(self.sizes, len(points)),
            np.append(self.betas, beta),
        )
        vars(pool)["points"] = joined  # with the coordinates that it has already worked out
        return pool

    @cached_property
    def points(self) -> Points:
        return Points(self.scores)

    @cached_property
    def peak(self) -> float:
        """The highest log likelihood."""
        return float(self.log_likelihoods.max(initial=-math.inf))

    @property
    def has_mass(self) -> bool:
        return self.peak > -math.inf

    @property
    def log_z(self) -> float:
        """A rough estimate. The pool must have mass."""
        return log_sum(self.log_weights()) + self.peak

    @cached_property
    def log_ratios(self) -> Floats:
        """Log likelihoods less the highest. The pool must have mass."""
        return self.log_likelihoods - self.peak

    @cached_property
    def log_shares(self) -> Floats:
        """Of the prior, that each draw stands for."""
        starts = np.cumsum(self.sizes)[:-1]
        rounds = zip(
            self.betas,
            np.split(self.log_ratios, starts),
            np.split(self.log_proposals, starts),
            strict=True,
        )
        log_says = np.array([log_say(*each) for each in rounds])
        # Where the latest rounds overshoot, into low or zero likelihood, they must still count.
        latest = self.log_ratios[self.log_ratios > -math.inf][-self.sizes[-1] // 2 :]
        values = np.maximum(self.log_ratios, np.quantile(latest, 0.05))

        betas, log_totals = np.unique(self.betas), log_says + np.log(self.sizes)
        terms = betas[:, None] * values
        terms += [[log_sum(log_totals[self.betas == beta])] for beta in betas]
        log_own = np.repeat(self.betas, self.sizes) * values + np.repeat(log_says, self.sizes)
        return np.asarray(log_own - log_sums(terms) - self.log_proposals)

    def log_weights(self, beta: float = 1) -> Floats:
        """Their sum estimates the prior's mean of (likelihood / its peak) ** beta."""
        return beta * self.log_ratios + self.log_shares


def log_say(beta: float, log_ratios: Floats, log_proposals: Floats) -> float:
    """A round's efficiency for its own target, over that target's integral."""
    if beta == 0 or log_ratios.max() == -math.inf:
        return 0.0
    log_weights = clipped(beta * log_ratios - log_proposals, 4)
    return math.log(effective_size(log_weights)) - log_sum(log_weights)
