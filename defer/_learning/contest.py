"""Families compete to fit the same draws, and the best on held-out draws wins."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._basics.typing import Floats
from .._families.base import Family
from .draws import Draws

# In nats: a fit that is this close needs no rival, and a later one must win by this much.
CLOSE_ENOUGH, MARGIN = 1e-3, 5e-4


class View(NamedTuple):
    """The draws in one choice of coordinates."""

    training: Draws
    held_out: Draws
    offsets: Floats | float  # by held-out draw: they make its losses comparable with other views'


class Entry(NamedTuple):
    loss: float
    view: int
    family: Family


class Contest:
    best: Entry

    def __init__(self, views: Sequence[View]) -> None:
        self.views = views
        self.misfit = math.inf  # of the best entry
        self._best_misses: Floats | None = None

    @property
    def is_settled(self) -> bool:
        return self.misfit < CLOSE_ENOUGH

    def enter(self, view: int, family: Family) -> float:
        """Its loss. Simpler families should enter first: a later one must win beyond chance."""
        _, held_out, offsets = self.views[view]
        log_densities, weights = family.log_density(held_out.points), held_out.weights
        misses = held_out.misses(log_densities) + offsets
        loss = float(np.nan_to_num(weights @ misses, nan=math.inf, posinf=math.inf))
        if self._best_misses is not None and self.best.loss < math.inf:
            gains, gain = self._best_misses - misses, self.best.loss - loss
            if not gain > max(MARGIN, math.sqrt(weights**2 @ np.square(gains - gain))):
                return loss
        self.best, self._best_misses = Entry(loss, view, family), misses
        self.misfit = held_out.misfit(log_densities)
        return loss

    def is_worth_going_on(self, losses: Sequence[float]) -> bool:
        """For a learner with these losses so far: is it gaining, and fast enough to win?"""
        if self.is_settled or len(losses) < 3:
            return not self.is_settled
        if (lag := min(losses) - self.best.loss) > MARGIN:
            return losses[-2] - losses[-1] > lag
        # The leader may rest for a step.
        return min(losses[:-2]) - min(losses[-2:]) > MARGIN
