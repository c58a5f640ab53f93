"""The points that the user gave."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import ndtri

from ...._files.stored import Stored
from ...run.requests import Asking
from ..seeds import Seeds, View

# Of the prior's range. Too small a guess costs a climb a few steps; too large a one loses a needle.
START_SCALE = 1e-3
MOST_HINTS = 1000  # more are a chain, of which a sample will do


@dataclass(frozen=True, eq=False)
class Hints(Stored):
    n_tried: int = 0

    def share(self, view: View) -> float:
        settings = view.context.settings
        is_left = self.n_tried < min(len(settings.hints), MOST_HINTS)
        return is_left * (8 if settings.warm is None else 1)

    def propose(self, view: View) -> Asking[tuple[Self, Seeds]]:
        hints, evaluator = np.unique(view.context.settings.hints, axis=0), view.evaluator
        hints = hints[np.random.default_rng(0).permutation(len(hints))[:MOST_HINTS]]
        z = ndtri(hints[self.n_tried :][: view.portion].clip(1e-15, 1 - 1e-15))
        z += 1e-12 * evaluator.about_one(*z.shape)
        values = yield from evaluator.values(z)
        seeds = Seeds.best_of(z, values, START_SCALE * np.eye(evaluator.n_dim))
        is_last = self.n_tried + len(z) == len(hints)
        return replace(self, n_tried=MOST_HINTS if is_last else self.n_tried + len(z)), seeds
