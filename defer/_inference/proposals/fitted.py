"""The run's best model of the posterior, and the proposal that is built around it."""

import math
import zlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._basics.typing import Floats
from ..._families.autoregressive import Autoregressive
from ..._files.stored import Stored
from .copies import N_NEAREST, anchors_of
from .mixture import Mixture, part_of
from .pool import Pool
from .proposal import Proposal, least_variance, proposal_of
from .space import Points
from .symmetry import Symmetries

# Below this efficiency a fit counts as poor.
FAIR_EFFICIENCY = 0.7
# The proposal stretches this many merged components, this far, along each axis in turn.
MAX_HUBS, SPOKE_STRETCH = 4, 6
CORE_SHARE = 0.95  # of the weight, that those are merged from
# There are D stretched copies of a component, and each costs D² at every draw.
MAX_SPOKE_DIM = 24
FAINT_BACKGROUND = 1e-3  # the prior's weight, where it is only a safeguard


def caution_at(efficiency: float) -> float:
    """From 0 to 1. A poor fit is drawn from more widely, so that its gaps come to light."""
    return max(1 - efficiency / FAIR_EFFICIENCY, 0)


def widening(excess: float, n_dim: int) -> float:
    """A factor on covariances. Beyond ten dimensions it shrinks, or the copy would not overlap."""
    return 1 + excess * math.sqrt(min(10 / n_dim, 1))


@dataclass(frozen=True, eq=False)
class Fitted(Stored):
    """Mixtures in coordinates of their own. All their weights and the prior's sum to 1."""

    parts: tuple[Mixture, ...]
    prior_weight: float
    group: Symmetries | None  # that proposals are averaged over
    efficiency: float  # effective draws an evaluation
    safeguards: tuple[Mixture, ...] = ()  # for what the parts may miss, as a fit at beta < 1

    @property
    def is_bent(self) -> bool:
        return any(part.warp.bend is not None for part in self.parts)

    @property
    def is_network(self) -> bool:
        """One part then holds a crowd of modes, and the safeguard has normals for the known."""
        return isinstance(self.parts[0].warp.bend, Autoregressive)

    @cached_property
    def anchors(self) -> Mixture | None:
        """Only where a flow would otherwise meet many copies of every draw."""
        is_dear = self.is_bent and self.group is not None and len(self.group) > N_NEAREST
        return anchors_of(self.parts) if is_dear else None

    @property
    def usable_safeguards(self) -> tuple[Mixture, ...]:
        """They lie in any of the copies, so anchors would cut off most of their draws."""
        return self.safeguards if self.anchors is None else ()

    def averaged(self, proposal: Proposal) -> Proposal:
        return replace(proposal, group=self.group, anchors=self.anchors)

    @cached_property
    def fingerprint(self) -> int:
        """It changes with the density."""
        arrays = [each for part in self.parts for each in (part.weights, part.means, part.scales)]
        arrays += [self.log_density(Points(np.zeros((self.parts[0].n_dim, 1))))]
        arrays += [part.log_densities(Points(part.means[:1].T))[1] for part in self.parts]
        return zlib.crc32(b"".join(array.tobytes() for array in arrays))

    def log_density(self, points: Points) -> Floats:
        """Relative to the prior, and averaged over the group."""
        return self._blend(0.0).log_density(points)

    def log_tails(self, points: Points) -> Floats:
        """With Student's t in place of every normal."""
        return self._blend(1.0).log_density(points)

    def proposal(self, pool: Pool) -> Proposal:
        """To measure with: the fit and its safeguards, in shares that suit the pool's draws."""
        caution, terms = caution_at(self.efficiency), []
        for part in self.parts:
            share = float(part.weights.sum() / sum(each.weights.sum() for each in self.parts))
            if isinstance(network := part.warp.bend, Autoregressive):
                terms += [
                    (each, share / 2, 0.05) for each in map(part_of, (network, network.blurred()))
                ]
                continue
            wide = part.flattened(0.7).widened(widening(0.3 + 0.3 * caution, part.n_dim))
            terms.append((part.flattened(1), share * (0.85 - 0.8 * caution), 0.1))
            terms.append((wide, share * (0.04 + 0.8 * caution), 0.1 + 0.4 * caution))
            if part.n_dim <= MAX_SPOKE_DIM and part.warp.bend is None:
                spokes = part.core(CORE_SHARE).hubs(MAX_HUBS).spokes(SPOKE_STRETCH)
                terms.append((spokes.flattened(1), 0.06 * share, 0.5))
        terms += [(each.flattened(1), 0.08, 0.3) for each in self.usable_safeguards]
        return least_variance(self.averaged(proposal_of(0.04, *terms)), 0.25 + 0.6 * caution, pool)

    def _blend(self, tails: float) -> Proposal:
        terms = [(part.flattened(1), float(part.weights.sum()), tails) for part in self.parts]
        background = max(self.prior_weight, 1e-12 if tails else 1e-300)
        return self.averaged(proposal_of(background, *terms))
