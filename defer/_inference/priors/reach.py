"""How far into the prior's tails the likelihood is evaluated.

The proposal's heavy tails would otherwise ask for parameters such as 1e300, where few likelihoods
survive. So draws beyond a reach count as zero, and the reach keeps ahead of the posterior
and of the highest likelihood.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats

FIRST_REACH = 6.0  # in z; 1e-9 of the prior lies beyond
LEAD = 2.5


@dataclass(frozen=True, eq=False)
class Reach:
    """Arrays are `(2, D)`: distances below and above the prior's median, in z."""

    current: Floats
    furthest: Floats  # that the prior can be computed
    best: float  # the highest log posterior density seen, in z
    peak: float = -math.inf  # the highest log likelihood

    @classmethod
    def start(cls, furthest: Floats) -> Self:
        return cls(np.minimum(FIRST_REACH, furthest), furthest, -math.inf)

    def holds(self, z: Floats) -> NDArray[np.bool_]:
        if abs(z).max(initial=0) <= self.current.min():
            return np.ones(z.shape[1], bool)
        below, above = self.current[:, :, None]
        return np.asarray(((z >= -below) & (z <= above)).all(axis=0))

    def extended(self, z: Floats, log_likelihoods: Floats) -> Self:
        values = log_likelihoods - 0.5 * np.einsum("in,in->n", z, z)
        best = float(np.fmax.reduce(values, initial=self.best))
        peak = float(log_likelihoods.max(initial=self.peak))
        matters = values > best - 12 - len(z)
        if peak > self.peak:
            matters |= log_likelihoods == peak
        return type(self)(self.current, self.furthest, best, peak).beyond(z.compress(matters, 1))

    def beyond(self, z: Floats) -> Self:
        if abs(z).max(initial=0) < FIRST_REACH - LEAD:
            return self
        wanted = np.array([-z.min(axis=1), z.max(axis=1)]).clip(0) + LEAD
        return replace(self, current=np.minimum(np.maximum(wanted, self.current), self.furthest))
