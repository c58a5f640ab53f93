"""The evidence, as a function of the ledger alone.

Each stage of measuring draws since the last restart gives an estimate. The stages are combined by
how well each did, and one counts for little if a later one shows that it missed mass. A replicate's
combination weights come from the other replicates, which keeps the estimate unbiased.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats, Indices
from ..._basics.weights import evenly_picked
from ..run.ledger import N_REPLICATES, Batch, Kind, Ledger, z_at

# Student's t for their 15 degrees of freedom, over the normal, where twice the error bar ends.
FEW_REPLICATES_FACTOR = 1.09
# A shortfall within this many standard errors may be chance.
SHORTFALL_ERRORS = 2
TINY = 1e-300


class Estimate:
    def __init__(self, ledger: Ledger) -> None:
        self.batches = counted_batches(ledger)
        sizes = [len(batch) for batch in self.batches]
        self.n_draws = sum(sizes)
        # The peak comes off first, or a large offset would round the proposal's density away.
        offset = ledger.peak if ledger.peak > -math.inf else 0.0
        log_weights = np.concatenate(
            [np.empty(0), *(b.log_weights_less(offset) for b in self.batches)]
        )
        top = float(log_weights.max(initial=-math.inf))
        self.has_mass = top > -math.inf
        self.log_z = -math.inf
        if self.has_mass:
            stages = np.unique([b.stage for b in self.batches], return_inverse=True)[1]
            log_weights -= top
            self.log_weights = log_weights + log_factors(np.exp(log_weights), stages.repeat(sizes))
            self.weights = np.exp(self.log_weights)
            total = float(self.weights.sum())
            self.log_weights -= math.log(total)
            self.weights /= total
            self.log_z = offset + (top + math.log(total))
            # The standard error of log Z, from the differences between the replicates.
            self.scatter = float(
                relative_errors(self.weights.reshape(-1, N_REPLICATES).sum(axis=0))
            )

    @cached_property
    def n_eff(self) -> float:
        return float(1 / (self.weights @ self.weights))

    def sample(self, n: int) -> Floats:
        """Equal-weight draws of z."""
        return z_at(self.batches, evenly_picked(self.log_weights, n))

    def scatters(self, labels: NDArray[np.int32]) -> Floats:
        """The standard error of the log mass of each label."""
        bins = labels * N_REPLICATES + np.arange(self.n_draws) % N_REPLICATES
        sums = np.bincount(bins, self.weights, (int(labels.max()) + 1) * N_REPLICATES)
        return relative_errors(sums.reshape(-1, N_REPLICATES))


def counted_batches(ledger: Ledger) -> list[Batch]:
    batches = [batch for batch in ledger.batches if batch.is_measured]
    first = max((k for k, batch in enumerate(batches) if batch.kind == Kind.RESTART), default=0)
    return batches[first:]


def log_factors(weights: Floats, stages: Indices) -> Floats:
    """By draw, the log of its stage's combination weight over that stage's length."""
    lengths = np.bincount(stages)[:, None]
    if len(lengths) == 1:
        return np.full(1, -math.log(len(weights)))
    bins = stages * N_REPLICATES + np.arange(len(weights)) % N_REPLICATES
    counts, sums, squares = (
        np.bincount(bins, terms).reshape(-1, N_REPLICATES) @ (1 - np.eye(N_REPLICATES))
        for terms in (weights > 0, weights, weights**2)
    )
    shares = combination_weights(sums / lengths, sums**2 / np.maximum(squares, TINY), counts)
    return np.asarray(np.log(shares / lengths).ravel()[bins])


def relative_errors(sums: NDArray[Any]) -> Floats:
    spreads = sums.std(axis=-1, ddof=1) / sums.mean(axis=-1)
    return np.asarray(FEW_REPLICATES_FACTOR * spreads / math.sqrt(N_REPLICATES))


def combination_weights(masses: Floats, sizes: Floats, counts: Floats) -> Floats:
    """From each stage's estimate, effective size and count of draws. The oldest comes first."""
    shares = np.zeros(masses.shape)
    later_size, later_sum = np.zeros((2, *masses.shape[1:]))
    ceiling = np.full(masses.shape[1:], np.inf)  # on the weight of one draw
    for stage in reversed(range(len(masses))):
        size = np.maximum(sizes[stage], 1e-6)
        shortfall = 1 - np.minimum(masses[stage] * later_size / np.maximum(later_sum, TINY), 1)
        chance = SHORTFALL_ERRORS**2 * (1 / size + 1 / np.maximum(later_size, TINY))
        worth = 1 / (1 / size + np.maximum(shortfall**2 - chance, 0))
        # Uneven weights overstate their own effective size, so their efficiency counts twice.
        # However uneven they are, chance may give them a size of two.
        shares[stage] = worth * np.maximum(size - 2, 0) / np.maximum(counts[stage], 1)
        # Where no stage has done well, they count by their draws, and one heavy draw fades.
        shares[stage] += 0.003 * (counts[stage] + 1e-6) / (1 + later_size) ** 2
        # A heavy draw of a later stage shows a gap that the earlier ones had too.
        shares[stage] = np.minimum(shares[stage], ceiling * (counts[stage] + 1e-6))
        ceiling = np.where(counts[stage] > 0, shares[stage] / (counts[stage] + 1e-6), ceiling)
        later_size += worth
        later_sum += worth * masses[stage]
    return np.asarray(shares / shares.sum(axis=0))
