"""Weighted draws to learn from, with the density's values at them where those are known."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from .._basics.typing import Floats
from .._basics.weights import effective_size, log_sum
from .._families.base import Family

# In nats. A draw that a family misses by more costs no more, so that one draw decides no contest.
WORST_MISS = 30.0


@dataclass(frozen=True, eq=False)
class Draws:
    points: Floats  # (D, n)
    log_weights: Floats  # less any constant
    values: Floats | None  # the log density, less any constant
    # Values less log weights. Given these, draws with no weight show where the density is zero.
    log_proposals: Floats | None = None

    def __len__(self) -> int:
        return len(self.log_weights)

    @property
    def n_dim(self) -> int:
        return len(self.points)

    @cached_property
    def weights(self) -> Floats:
        return np.exp(self.log_weights - log_sum(self.log_weights))

    @cached_property
    def n_eff(self) -> float:
        return effective_size(self.log_weights)

    @cached_property
    def _typical_rows(self) -> NDArray[np.intp]:
        rows = np.flatnonzero(self.weights > 0.1 / len(self))
        return rows[:: len(rows) // 500 + 1]

    def take(self, rows: NDArray[np.intp]) -> Self:
        known = (None if each is None else each[rows] for each in (self.values, self.log_proposals))
        return type(self)(self.points.take(rows, axis=1), self.log_weights[rows], *known)

    def times(self, log_factors: Floats) -> Self:
        """As draws of this density times another function, less those that then hardly count."""
        values = None if self.values is None else self.values + log_factors
        changed = replace(self, log_weights=self.log_weights + log_factors, values=values)
        return changed.take(np.flatnonzero(log_factors > -4))

    def misses(self, log_densities: Floats) -> Floats:
        """By draw, the density's value less a fit's; or, with no values, minus the fit's."""
        own = np.fmax(log_densities, -math.inf)
        misses = -own if self.values is None else self.values - own
        usual = float(np.median(misses[self._typical_rows]))
        if not math.isfinite(usual):
            return np.full(len(self), math.inf)
        return misses.clip(usual - WORST_MISS, usual + WORST_MISS)

    def loss(self, family: Family) -> float:
        """The divergence of the family from the density, plus a constant."""
        return float(
            np.nan_to_num(self.weights @ self.misses(family.log_density(self.points)), nan=math.inf)
        )

    def misfit(self, log_densities: Floats) -> float:
        """Half the variance of the misses, which is about the divergence. Inf with no values."""
        if self.values is None:
            return math.inf
        misses = self.misses(log_densities)
        variance = self.weights @ np.square(misses - self.weights @ misses)
        return float(variance / 2) if variance < math.inf else math.inf
