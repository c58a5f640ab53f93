"""The evidence, from the measuring draws of the ledger.

Each series of draws estimates the mass of each region. A series has a say there by how well it
did, and none where a later one shows that it missed mass: so after a new mode is found, old draws
still measure what they covered. A sequence's says come from the other sequences, which keeps the
estimate unbiased.
"""

import math
from functools import cached_property
from itertools import dropwhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._basics.weights import effective_size, evenly_picked
from ..lasting import Controls, Regions
from ..ledger import N_SEQUENCES, Batch, Kind, Ledger, scores_at
from .regions import regions_at

# Student's t for their 15 degrees of freedom, over the normal, where twice the error bar ends.
FEW_SEQUENCES_FACTOR = 1.09
# A shortfall within this many standard errors may be chance.
SHORTFALL_ERRORS = 2
# However uneven the weights, a few draws may have this effective size by chance.
CHANCE_SIZE = 2
LEAST_SAY = 0.003  # of a draw
SPOILT = 0.1  # an efficiency
TINY = 1e-300


class Estimate:
    def __init__(self, ledger: Ledger, regions: Regions | None, controls: Controls | None) -> None:
        self.batches = counted_batches(ledger)
        # Its draws are too few to part.
        self._is_annealed = bool(self.batches) and self.batches[-1].step == "anneal"
        self.regions = regions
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
            numbers, series = np.unique([b.series for b in self.batches], return_inverse=True)
            series = series.repeat(sizes)
            self.log_weights = log_weights - top + self._log_says(np.exp(log_weights - top), series)
            self.weights = np.exp(self.log_weights)
            total = float(self.weights.sum())
            self.log_weights -= math.log(total)
            self.weights /= total
            sums = self._controlled_sums(controls, numbers, series)
            self.log_z = offset + (top + math.log(total * sums.sum()))
            # The standard error of log Z, from the differences between the sequences.
            self.scatter = float(relative_errors(sums))

    @cached_property
    def draw_regions(self) -> NDArray[np.int16]:
        if self.regions is None:
            return np.zeros(self.n_draws, np.int16)
        return np.concatenate([regions_at(self.regions, batch) for batch in self.batches])

    @cached_property
    def n_eff(self) -> float:
        return float(1 / (self.weights @ self.weights))

    def sample(self, n: int) -> Floats:
        """Equal-weight draws, as normal scores."""
        return scores_at(self.batches, evenly_picked(self.log_weights, n))

    def scatters(self, labels: NDArray[np.int32]) -> Floats:
        """The standard error of the log mass of each label."""
        bins = labels * N_SEQUENCES + np.arange(self.n_draws) % N_SEQUENCES
        sums = np.bincount(bins, self.weights, (int(labels.max()) + 1) * N_SEQUENCES)
        return relative_errors(sums.reshape(-1, N_SEQUENCES))

    def _controlled_sums(
        self, controls: Controls | None, numbers: NDArray[np.intp], series: NDArray[np.intp]
    ) -> Floats:
        """By sequence. The controls may not suit a series that counts in some regions only."""
        sums = np.asarray(self.weights.reshape(-1, N_SEQUENCES).sum(axis=0))
        if controls is None:
            return sums
        mean_weights = np.bincount(series, self.weights) / np.bincount(series)
        controlled = sums - mean_weights @ (numbers[:, None] == controls.series) @ controls.excesses
        return controlled if controlled.std() < sums.std() and controlled.sum() > 0.5 else sums

    def _log_says(self, weights: Floats, series: NDArray[np.intp]) -> Floats:
        """By draw, the log of its series' say over that series' length."""
        lengths = np.bincount(series)
        if len(lengths) == 1:
            return np.full(1, -math.log(self.n_draws))
        regions = self.draw_regions * (not self._is_annealed)
        shape = len(lengths), int(regions.max()) + 1, N_SEQUENCES
        sequences = np.arange(self.n_draws) % N_SEQUENCES
        bins = np.ravel_multi_index((series, regions, sequences), shape)
        others = 1 - np.eye(N_SEQUENCES)
        counts, sums, squares = (
            np.bincount(bins, terms, math.prod(shape)).reshape(shape) @ others
            for terms in (weights > 0, weights, weights**2)
        )
        says = says_of(sums / lengths[:, None, None], sums**2 / np.maximum(squares, TINY), counts)
        return np.asarray(np.log(says / lengths[:, None, None]).ravel()[bins])


def counted_batches(ledger: Ledger) -> list[Batch]:
    """Annealing and a network follow on draws that have failed, where no region may tell."""
    batches = [batch for batch in ledger.batches if batch.kind == Kind.MEASURE]
    batches = [batch for batch in batches if not is_spoilt_round(batch)] or batches
    if batches and batches[-1].step == "anneal":
        return [batch for batch in batches if batch.step == "anneal"]
    since = dropwhile(lambda batch: batch.step != "shrink", ledger.batches)
    later = {batch.series for batch in since if batch.kind == Kind.MEASURE}
    return [batch for batch in batches if batch.series in later or not later]


def is_spoilt_round(batch: Batch) -> bool:
    """By a heavy draw in a gap of a flow in training. Later flows cover the gap, and measure it."""
    return batch.step == "bend" and effective_size(batch.log_weights) < SPOILT * len(batch)


def relative_errors(sums: NDArray[Any]) -> Floats:
    spreads = sums.std(axis=-1, ddof=1) / sums.mean(axis=-1)
    return np.asarray(FEW_SEQUENCES_FACTOR * spreads / math.sqrt(N_SEQUENCES))


def says_of(masses: Floats, sizes: Floats, counts: Floats) -> Floats:
    """From each series' estimate, effective size and count of draws. The oldest comes first."""
    says = np.zeros(masses.shape)
    later_size, later_sum = np.zeros((2, *masses.shape[1:]))
    for series in reversed(range(len(masses))):
        size = np.maximum(sizes[series], 1e-6)
        shortfall = 1 - np.minimum(masses[series] * later_size / np.maximum(later_sum, TINY), 1)
        chance = SHORTFALL_ERRORS**2 * (1 / size + 1 / np.maximum(later_size, TINY))
        worth = 1 / (1 / size + np.maximum(shortfall**2 - chance, 0))
        # Uneven weights overstate their own effective size, so their efficiency counts twice.
        says[series] = worth * np.maximum(size - CHANCE_SIZE, 0) / np.maximum(counts[series], 1)
        # Where no series has done well, they count by their draws, and one heavy draw fades.
        says[series] += LEAST_SAY * (counts[series] + 1e-6) / (1 + later_size) ** 2
        later_size += worth
        later_sum += worth * masses[series]
    return np.asarray(says / says.sum(axis=0))
