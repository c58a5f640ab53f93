"""Images of a mode under a hidden symmetry, as where a stick is broken for a mixture's weights.

Two such modes are equally high, and most of their coordinates are the same numbers in another
order. That order, applied to a third, gives most of a fourth. The other axes are redrawn.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...._basics.typing import Floats
from ...._files.stored import Stored
from ...fit.folding import images
from ...run.requests import Asking
from ..seeds import Seeds, View
from ..symmetry import equally_high, matchings

DRAWS_PER_LOOSE_AXIS = 25
MAX_FAILURES = 4  # since numbers may also agree by chance
MAX_IMAGES = 24  # more are left to a learner that needs no list


@dataclass(frozen=True, eq=False)
class Images(Stored):
    tried: tuple[tuple[int, ...], ...] = ()
    n_exhausted: int = 1  # equally high modes, when there was last nothing to try

    def share(self, view: View) -> float:
        n_modes = len(equally_high(view.known))
        n_failures = len(self.tried) - n_modes + 2
        return 2.0 * (self.n_exhausted < n_modes < MAX_IMAGES and n_failures < MAX_FAILURES)

    def propose(self, view: View) -> Asking[tuple[Self, Seeds]]:
        known, evaluator, modes = view.known, view.evaluator, equally_high(view.known)
        centres = known.laplace.centres[modes]
        spreads = np.linalg.norm(known.laplace.scales[modes], axis=2)
        for symmetry, is_matched in matchings(known, modes):
            moved: Floats = images(centres.T, symmetry[None]).T
            for mode, image in zip(modes.tolist(), moved, strict=True):
                is_known = (abs(image - centres) < spreads)[:, is_matched].all(axis=1).any()
                if (
                    is_matched.all()
                    or is_known
                    or (key := (mode, *symmetry.tolist())) in self.tried
                ):
                    continue
                n = min(DRAWS_PER_LOOSE_AXIS * int(np.sum(~is_matched)), evaluator.n_left)
                z = evaluator.rng.standard_normal((n, evaluator.n_dim))
                z = np.where(is_matched, images(known.z[mode, :, None], symmetry[None]).T, z)
                seeds = Seeds.best_of(z, (yield from evaluator.values(z))).take(slice(1))
                return replace(self, tried=(*self.tried, key)), seeds
        return replace(self, n_exhausted=len(modes)), Seeds.none()
