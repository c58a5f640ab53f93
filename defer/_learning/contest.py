"""Families compete to fit the same draws, and the best on held-out draws wins."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._basics.typing import Floats
from .._families.base import Family
from .._families.mixture import NormalMixture
from .draws import Draws

# In nats: a fit that is this close, for each 20 axes, needs no rival. A later one must win by this.
CLOSE_ENOUGH, MARGIN = 1e-3, 5e-4
# Normals have exact marginals and tame tails, which is worth this much to others' loss.
HANDICAP = 0.004
N_RUNS, CONTROL = 16, 0.7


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

    def __init__(self, views: Sequence[View], least_loss: float) -> None:
        """`least_loss` is at most a little above that of a perfect fit, or -inf if unknown."""
        self.views, self._least_loss = views, least_loss
        self.misfit = math.inf  # of the best entry
        self._best_misses: Floats | None = None

    @property
    def is_settled(self) -> bool:
        return self.misfit < CLOSE_ENOUGH * max(self.views[0].training.n_dim / 20, 1)

    def enter(self, view: int, family: Family) -> float:
        """Its loss. Simpler families should enter first: a later one must win beyond chance."""
        _, held_out, offsets = self.views[view]
        log_densities, weights = family.log_density(held_out.points), held_out.weights
        misses = held_out.misses(log_densities) + offsets
        if held_out.values is not None and self._least_loss == -math.inf:
            misses = steadied(misses, weights)
        handicap = 0.0 if isinstance(family, NormalMixture) else HANDICAP
        misses += handicap
        loss = float(np.nan_to_num(weights @ misses, nan=math.inf, posinf=math.inf))
        if self._best_misses is not None and self.best.loss < math.inf:
            gains, gain = self._best_misses - misses, self.best.loss - loss
            if not gain > max(MARGIN, standard_error(gains - gain, weights)):
                return loss
        self.best, self._best_misses = Entry(loss, view, family), misses
        # A fit can match every value but for a constant, by leaking mass through a wall.
        noise = standard_error(misses - loss, weights)
        self.misfit = max(
            held_out.misfit(log_densities), loss - handicap - self._least_loss - 2 * noise
        )
        return loss

    def is_worth_going_on(self, losses: Sequence[float]) -> bool:
        """For a learner with these losses so far: is it gaining, and fast enough to win?"""
        if self.is_settled or len(losses) < 3:
            return not self.is_settled
        if (lag := min(losses) - self.best.loss) > MARGIN:
            return losses[-2] - losses[-1] > lag / 2
        # The leader may rest for a step.
        return min(losses[:-2]) - min(losses[-2:]) > MARGIN


def steadied(misses: Floats, weights: Floats) -> Floats:
    """With the fit's mass at the draws as a control variate.

    A short chain strays from its density as a whole, held-out draws and all, and a fit that follows
    it must not win by that. The control is partial, so that a leak still counts.
    """
    ratios = np.exp(np.minimum((mean := weights @ misses) - misses, 3))
    mass = weights @ ratios
    return np.asarray(misses + CONTROL * (ratios / mass - 1 + np.log(mass) - mean))


def standard_error(offsets: Floats, weights: Floats) -> float:
    """Of a weighted mean, from whole runs of draws, since a chain's neighbours are alike."""
    runs = ((np.cumsum(weights) - weights / 2) * N_RUNS).astype(np.intp)
    return float(np.linalg.norm(np.bincount(runs, weights * offsets)))
