"""Redrawing a rough axis from the prior, with the axes that go with it, to find its best peaks."""

from dataclasses import dataclass, replace
from itertools import chain
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from ..._basics.typing import Floats
from ..._files.stored import Stored
from ..run.requests import Asking
from .evaluator import Evaluator

N_DRAWS, N_PAIRS, N_TRIALS = 2500, 48, 3
# An axis is in the block if redrawing it shifts the distribution of the values by less than this
# share of what it changes them by, one at a time.
MAX_SHIFT = 0.6
N_BINS, DRAWS_PER_STRETCH = 256, 200
N_SIBLING_DRAWS, N_SIBLINGS = 256, 6
LOWEST = -1e100


@dataclass(frozen=True, eq=False)
class RoughAxis(Stored):
    axis: int
    n_peaks: int  # on a sweep
    shifts: Floats  # (trials, D)
    records: Floats  # by bin of the axis, the greatest contrast that a climb has started from
    varied: NDArray[np.int64]  # the modes at whose place on the axis the block has been redrawn

    @classmethod
    def fresh(cls, axis: int, n_peaks: int, n_dim: int) -> Self:
        return cls(
            axis, n_peaks, np.empty((0, n_dim)), np.full(N_BINS, -np.inf), np.empty(0, np.int64)
        )

    @property
    def block(self) -> NDArray[np.bool_]:
        """The axes that cost nothing to redraw with this one, as a phase with its period."""
        shifts = self.shifts.mean(axis=0) if len(self.shifts) else np.ones(self.shifts.shape[1])
        return np.asarray((shifts < MAX_SHIFT) | (np.arange(len(shifts)) == self.axis))

    def tried(self, centre: Floats, evaluator: Evaluator) -> Asking[Self]:
        """With one more trial of which axes are in the block, if one is due."""
        n_dim = len(centre)
        if len(self.shifts) >= N_TRIALS or N_PAIRS * n_dim > evaluator.n_left:
            return self
        strata = (np.arange(N_PAIRS) + evaluator.rng.uniform(0.1, 0.9, (n_dim, N_PAIRS))) / N_PAIRS
        redrawn, axes = ndtri(evaluator.rng.permuted(strata, axis=1)), np.arange(n_dim)
        points = np.tile(centre, (n_dim, N_PAIRS, 1))
        points[:, :, self.axis] = redrawn[self.axis]
        points[axes, :, axes] = redrawn
        values = np.maximum((yield from evaluator.values(points)), LOWEST)
        ordered = np.sort(values, axis=1)
        shifts = np.abs(ordered - ordered[self.axis]).mean(axis=1)
        changes = np.abs(values - values[self.axis]).mean(axis=1)
        return replace(self, shifts=np.vstack([self.shifts, shifts / (changes + 0.5)]))

    def siblings(self, centre: Floats, evaluator: Evaluator) -> Asking[tuple[Floats, Floats]]:
        """The best points with the axis held and the rest of its block redrawn, and their values.

        One period can have several modes, as where the faces cut a ridge between two angles.
        """
        is_redrawn = self.block & (np.arange(len(centre)) != self.axis)
        n = min(N_SIBLING_DRAWS, evaluator.n_left // 2) if is_redrawn.any() else 0
        z = np.where(is_redrawn, evaluator.rng.standard_normal((n, len(centre))), centre)
        values = yield from evaluator.values(z)
        best = np.argsort(-values)[: min(N_SIBLINGS, np.count_nonzero(values > -np.inf))]
        return z[best], values[best]

    def redrawn(
        self, centre: Floats, n_starts: int, evaluator: Evaluator
    ) -> Asking[tuple[Self, Floats, Floats]]:
        """Also gives points to climb from, and their values: each beats the record of its bin."""
        n = min(max(N_DRAWS, evaluator.batch_size), (2 * evaluator.n_left + 2) // 3)
        z = np.where(self.block, evaluator.rng.standard_normal((n, len(centre))), centre)
        z = z[np.argsort(z[:, self.axis])]
        values = yield from evaluator.values(z)
        stretches = np.array_split(np.maximum(values, LOWEST), max(n // DRAWS_PER_STRETCH, 1))
        contrasts = np.concatenate([_contrasts(stretch) for stretch in stretches])
        bins = np.minimum((ndtr(z[:, self.axis]) * N_BINS).astype(int), N_BINS - 1)
        rows: list[int] = []
        records, is_open = self.records.copy(), np.ones(N_BINS, bool)
        for row in chain(*zip(np.argsort(-contrasts), np.argsort(-values), strict=True)):
            if len(rows) == n_starts:
                break
            if (
                is_open[own := bins[row]]
                and contrasts[row] > records[own]
                and values[row] > -np.inf
            ):
                rows.append(row)
                is_open[max(own - 1, 0) : own + 2] = False
                records[own] = contrasts[row]
        return replace(self, records=records), z[rows], values[rows]


def _contrasts(values: Floats) -> Floats:
    """Against neighbours on the axis, as in a periodogram: a wrong amplitude does not change it."""
    middle, high = np.quantile(values, [0.5, 0.9])
    return np.asarray((values - middle) / (high - middle + 1e-9))
