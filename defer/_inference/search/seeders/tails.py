"""Follows each axis from the best mode far into the prior's tails, for as long as log L rises.

Under a heavy tail the data can lie so far out that the likelihood is level wherever draws fall.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...._basics.typing import Floats, Indices
from ...._files.stored import Stored
from ...priors.base import FURTHEST_Z
from ...run.requests import Asking
from ..seeds import Seeds, View

# In z. Draws cover what lies within the first rung.
FIRST_RUNGS, FURTHER_RUNGS = np.arange(2.4, 6, 0.5), np.arange(1, 5) / 2
FINE_RUNGS = np.linspace(-0.45, 0.45, 10)


@dataclass(frozen=True, eq=False)
class Tails(Stored):
    is_done: bool = False

    def share(self, view: View) -> float:
        is_box, evaluator = view.context.settings.prior.is_box, view.evaluator
        has_room = evaluator.n_left >= 4 * evaluator.n_dim * len(FIRST_RUNGS)
        return float(has_room and len(view.known) > 0 and not (is_box or self.is_done))

    def propose(self, view: View) -> Asking[tuple[Self, Seeds]]:
        evaluator, n_dim = view.evaluator, view.evaluator.n_dim
        best = view.known.top(int(view.known.laplace.values.argmax()))
        axes, sides = np.tile(np.arange(n_dim), 2), np.repeat([-1.0, 1.0], n_dim)

        def along(rays: Indices, distances: Floats) -> Floats:
            z = np.tile(best.z, (*distances.shape, 1))
            z[np.arange(len(rays)), :, axes[rays]] = sides[rays, None] * distances
            return z

        # Each ray's highest point so far.
        places, heights = np.zeros(2 * n_dim), np.full(2 * n_dim, best.value)
        rays, rungs, is_fine = np.arange(2 * n_dim), FIRST_RUNGS, False
        while 0 < len(rays) * len(rungs) <= evaluator.n_left:
            distances = places[rays, None] + rungs * evaluator.about_one(1)
            distances = np.minimum(distances, FURTHEST_Z)
            values = yield from evaluator.values(along(rays, distances), goes_far=True)
            tops, has_risen = values.argmax(axis=1), values.max(axis=1) > heights[rays] + 1e-6
            places[rays[has_risen]] = distances[has_risen, tops[has_risen]]
            heights[rays] = np.maximum(heights[rays], values.max(axis=1))
            rays, rungs = rays[has_risen & (tops == len(rungs) - 1) & (not is_fine)], FURTHER_RUNGS
            if not len(rays) and not is_fine:
                rays, rungs, is_fine = np.flatnonzero(places), FINE_RUNGS, True
        rays = np.flatnonzero((places > 0) & (heights > best.value + 1))
        seeds = Seeds.best_of(along(rays, places[rays, None])[:, 0], heights[rays])
        return replace(self, is_done=True), seeds
