"""Which copies of a point under a large group lie near a fit, so that flows need meet only those.

A proposal is then cut off where a point is not among its own nearest copies. Draws that fall there
are lost, and cost no evaluation, so its density stays exact.
"""

from functools import reduce

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._core.mixture import mixture_sums
from .mixture import Mixture
from .space import OPEN_SLOPE, Warp
from .symmetry import Symmetries

N_NEAREST = 6


def anchors_of(parts: tuple[Mixture, ...]) -> Mixture:
    """Normals that are much like the parts, in coordinates that every symmetry only permutes."""
    warp = Warp(np.ones(parts[0].n_dim, bool))
    return reduce(Mixture.joined, parts[1:], parts[0].rewarped(warp))


def nearest_copies(scores: Floats, group: Symmetries, anchors: Mixture | None) -> NDArray[np.intp]:
    """`(m, n)` rows of the group. Without anchors, all of them."""
    if anchors is None:
        return np.broadcast_to(np.arange(len(group))[:, None], (len(group), scores.shape[1]))
    signed = OPEN_SLOPE * np.concatenate([scores, -scores])
    normals = anchors.means, anchors.whitening, anchors.heights()[0], anchors.tail_dof
    closeness = np.empty((scores.shape[1], len(group)))
    for copy, symmetry in enumerate(group):
        _, closeness[:, copy] = mixture_sums(signed[symmetry], *normals)
    return np.argpartition(closeness, -N_NEAREST)[:, -N_NEAREST:].T


def is_among_nearest(scores: Floats, group: Symmetries, anchors: Mixture) -> NDArray[np.bool_]:
    is_identity = (group == np.arange(len(scores))).all(axis=1)
    return np.asarray(is_identity[nearest_copies(scores, group, anchors)].any(axis=0))
