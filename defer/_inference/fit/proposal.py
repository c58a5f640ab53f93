"""What a batch is drawn from: the parts of a fit, their wide forms, and the prior."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from ..._basics.typing import Floats
from ..._basics.weights import log_sums, normalised
from ..._families.base import pick
from ..._files.stored import Stored
from ..run.ledger import Rows
from .cube import LOST_Z
from .parts import Fit

SOBOL_BITS = 30
PRIOR_SHARE = 0.03


@dataclass(frozen=True, eq=False)
class Proposal(Stored):
    parts: Fit
    shares: Floats  # of the prior, then of each part's own form and its wide one

    def log_terms(self, z: Floats) -> Floats:
        """The log density of each of those."""
        return np.vstack([np.zeros(z.shape[1]), *(part.log_densities(z) for part in self.parts)])

    def log_density(self, z: Floats) -> Floats:
        return self.blended(self.log_terms(z))

    def blended(self, log_terms: Floats) -> Floats:
        return log_sums(log_terms + np.log(self.shares)[:, None])

    def draw(self, n: int, rng: np.random.Generator, n_replicates: int = 1) -> Floats:
        """Quasi-random draws, of independent replicates in turn."""
        n_dim = self.parts[0].family.n_dim
        uniforms = shifted_sobol(n // n_replicates, n_replicates, n_dim + 1, rng)
        terms, choices = pick(self.shares, uniforms[0])
        z = ndtri(uniforms[1:])
        for number, part in enumerate(self.parts):
            if len(rows := np.flatnonzero((terms - 1) // 2 == number)):
                own, is_wide = z.take(rows, axis=1), terms[rows] % 2 == 0
                drawn = part.family.draw_both(own, choices[rows], is_wide, rng)
                z[:, rows] = part.transform.inverse(drawn)
        return np.where(abs(z) < LOST_Z, z, LOST_Z)

    def of_least_variance(self, rows: Rows, log_terms: Floats, kept: float) -> "Proposal":
        """Keep a part of the shares, and spend the rest where the draws' weights would vary least.

        This is stacking, with the variance for its score.
        """
        tops = log_terms.max(axis=0)
        terms = np.exp(np.maximum(log_terms - tops, -200))
        # The weights' mean square is the sum of these over the proposal's density.
        squares = normalised(rows.log_weights + (rows.values - rows.values.max()) - tops)
        floors, free = kept * self.shares, np.ones(len(terms))
        for _ in range(25):
            free *= (1 - kept) / free.sum()
            free *= terms @ (squares / np.square((floors + free) @ terms))
        shares = floors + free * ((1 - kept) / free.sum())
        return replace(self, shares=shares) if np.isfinite(shares).all() else self


def defended(fit: Fit, wide_share: float, power: float) -> Proposal:
    """The fit, with the defensive components that bound the weights where it is too thin.

    The parts' shares go by this power of their weights.
    """
    weights = np.array([part.weight for part in fit])
    # A light part's weight is the likeliest to be far too low.
    own, wide = (normalised(each * np.log(weights)) for each in (power, power / 2))
    shares = np.column_stack([(1 - wide_share - PRIOR_SHARE) * own, wide_share * wide])
    return Proposal(fit, np.append(PRIOR_SHARE, shares))


def shifted_sobol(n: int, n_replicates: int, n_dim: int, rng: np.random.Generator) -> Floats:
    """`(n_dim, n * n_replicates)`. A random digital shift makes each replicate's points uniform."""
    digits = sobol_digits(max(n - 1, 255).bit_length(), n_dim)[:, :n, None]
    shifts = rng.integers(2**SOBOL_BITS, size=(n_dim, 1, n_replicates), dtype=np.int32)
    return np.asarray(((digits ^ shifts).reshape(n_dim, -1) + 0.5) / 2**SOBOL_BITS)


@lru_cache(8)
def sobol_digits(log_n: int, n_dim: int) -> NDArray[np.int32]:
    from scipy.stats import qmc  # takes longer to import than the rest of defer

    points = qmc.Sobol(n_dim, bits=SOBOL_BITS, rng=0).random_base2(log_n)
    return np.ascontiguousarray(points.T * 2**SOBOL_BITS, np.int32)
