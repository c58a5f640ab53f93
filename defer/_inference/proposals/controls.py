"""Control variates, which take out the noise that a proposal's safeguards add.

Each part of a proposal integrates to exactly 1, so its density over the whole proposal's has a
known mean at the draws (Owen and Zhou 2000). Fitting the coefficients to the same draws is the
estimate's only source of bias, of the order of one over their number.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._basics.typing import Floats
from ..._files.stored import Stored
from ..ledger import N_SEQUENCES

# A correction beyond this share of the estimate means that a few draws rule the regression.
LARGEST_CORRECTION = 0.2
# A variate this many standard errors from its known mean of zero has been spoilt by rounding.
LARGEST_DRIFT = 6
UNSEEN_DRAWS = 0.1  # for each part, in the regression's ridge


@dataclass(frozen=True, eq=False)
class Regression(Stored):
    """Sums of vectors that hold a draw's variates, and last its weight."""

    n_draws: int
    log_unit: float  # of the weights
    sums: Floats  # by sequence
    products: Floats

    @classmethod
    def empty(cls, n_parts: int) -> Self:
        size = n_parts + 1
        return cls(0, -math.inf, np.zeros((N_SEQUENCES, size)), np.zeros((size, size)))

    def added(self, log_ratios: Floats, log_weights: Floats) -> Self:
        """Take each part's log density less the proposal's, `(parts, n)`."""
        log_unit = max(self.log_unit, float(log_weights.max()))
        weights, rescale = np.zeros(len(log_weights)), np.ones(len(self.products))
        if log_unit > -math.inf:
            weights, rescale[-1] = (
                np.exp(log_weights - log_unit),
                math.exp(self.log_unit - log_unit),
            )
        vectors = np.vstack([np.nan_to_num(np.exp(log_ratios), posinf=0) - 1, weights])
        sums = self.sums * rescale + vectors.reshape(len(vectors), -1, N_SEQUENCES).sum(axis=1).T
        products = self.products * np.outer(rescale, rescale) + vectors @ vectors.T
        return type(self)(self.n_draws + len(weights), log_unit, sums, products)

    def excesses(self, shares: Floats) -> Floats:
        """By sequence, how many mean weights its sum owes to the luck of its variates."""
        means = self.sums.sum(axis=0) / self.n_draws
        cov = self.products / self.n_draws - np.outer(means, means)
        # The parts' shares sum to 1, so the variates are never independent; the ridge sees to that.
        # It also holds a fraction of a draw for each part where that alone has mass: until a rare
        # part's far tail is met, it looks like a blend of the others, and would mislead.
        gram = cov[:-1, :-1] + np.diag(1e-4 + UNSEEN_DRAWS / self.n_draws / shares**2)
        excesses = self.sums[:, :-1] @ np.linalg.solve(gram, cov[:-1, -1]) / means[-1]
        is_sound = abs(excesses.sum()) < LARGEST_CORRECTION * self.n_draws
        is_sound &= (
            abs(means[:-1]) < LARGEST_DRIFT * np.sqrt(gram.diagonal() / self.n_draws)
        ).all()
        return np.asarray(excesses if is_sound else np.zeros(N_SEQUENCES))
