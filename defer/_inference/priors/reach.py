"""How far into the prior's tails the likelihood is evaluated.

The proposal's heavy tails would otherwise ask for parameters such as 1e300, where few likelihoods
survive. So draws beyond a reach count as zero, and the reach keeps ahead of the posterior.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._files.stored import Stored

FIRST_REACH = 6.0  # in normal scores; 1e-9 of the prior lies beyond
LEAD = 2.5
EDGE_WIDTH = 0.5
SIDES = np.array([-1.0, 1.0])[:, None, None]


@dataclass(frozen=True, eq=False)
class Reach(Stored):
    """Arrays are `(2, D)`: distances below and above the prior's median, in normal scores."""

    current: Floats
    furthest: Floats  # that the prior can be computed
    best: float  # the highest log posterior density seen, in scores

    @classmethod
    def start(cls, n_dim: int, furthest: Floats) -> Self:
        return cls(np.minimum(np.full((2, n_dim), FIRST_REACH), furthest), furthest, -math.inf)

    def holds(self, scores: Floats, margin: float = 0) -> NDArray[np.bool_]:
        below, above = self.current[:, :, None] - margin
        return np.asarray(((scores >= -below) & (scores <= above)).all(axis=0))

    def is_at_edge(self, scores: Floats) -> NDArray[np.bool_]:
        return ~self.holds(scores, EDGE_WIDTH)

    def extended(self, scores: Floats, log_likelihoods: Floats) -> Self:
        values = log_likelihoods - 0.5 * np.einsum("in,in->n", scores, scores)
        best = max(self.best, float(values.max(where=values > -math.inf, initial=-math.inf)))
        matters = values > best - 12 - len(scores)
        kept = scores.compress(matters, axis=1)
        wanted = np.array([-kept.min(axis=1, initial=0), kept.max(axis=1, initial=0)]) + LEAD
        return type(self)(np.clip(wanted, self.current, self.furthest), self.furthest, best)

    def short_of(self, scores: Floats) -> Self:
        """Drawn in before points where the prior gave out, each on its furthest axis."""
        distances = (SIDES * scores).reshape(-1, scores.shape[1])
        furthest = self.furthest.flatten()
        np.minimum.at(furthest, distances.argmax(axis=0), distances.max(axis=0))
        limits = furthest.reshape(self.furthest.shape)
        return type(self)(np.minimum(self.current, limits), limits, self.best)
