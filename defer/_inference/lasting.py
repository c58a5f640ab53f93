"""The few notes that last. With the ledger, they give the result of a run.

Their fields are part of the file format: numbers, flags and arrays that mean the same whatever
the method. Every other note is a cache.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._basics.typing import Floats
from .._core.loop import Loop
from .._core.tree import Tree
from .._files.stored import Stored
from .._partition.criteria import DEFAULT_CRITERIA, Criteria
from .ledger import N_SEQUENCES


@dataclass(frozen=True, eq=False)
class Partition(Stored):
    """The decisions of the partition's loop over the unit cube, as a saved Sampler has them."""

    values: Floats
    divided: NDArray[np.int32]
    chosen: NDArray[np.int32]
    hints: Floats
    counters: NDArray[np.int64]

    @property
    def n_evals(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.values)))

    def loop(self, criteria: Criteria, stream: np.random.PCG64) -> Loop:
        loop = unit_loop(self.hints.shape[1], criteria, stream)
        loop.restore(self.values, self.divided, self.chosen, self.hints, self.counters)
        return loop

    @cached_property
    def snapshot(self) -> tuple[Tree, Floats]:
        """The tree, and the history of its log Z."""
        return self.loop(DEFAULT_CRITERIA, np.random.PCG64(0)).snapshot()


def unit_loop(n_dim: int, criteria: Criteria, stream: np.random.PCG64) -> Loop:
    return Loop(np.zeros(n_dim), np.ones(n_dim), criteria, 0, stream, True)


@dataclass(frozen=True, eq=False)
class Regions(Stored):
    """Normals in normal scores. Each one's region is where it is the densest."""

    weights: Floats  # (K,)
    means: Floats  # (K, D)
    scales: Floats  # (K, D, D), Cholesky factors
    turns: Floats  # (D,), added to the cube's axes beforehand, modulo 1


@dataclass(frozen=True, eq=False)
class Controls(Stored):
    """Terms of mean zero, to take off the sums of weights, in units of the mean weight."""

    series: NDArray[np.int64]  # (m,)
    excesses: Floats  # (m, sequences)

    def with_series(self, number: int, excesses: Floats) -> "Controls":
        others = self.series != number
        return Controls(
            np.append(self.series[others], number), np.vstack([self.excesses[others], excesses])
        )


NO_CONTROLS = Controls(np.empty(0, np.int64), np.empty((0, N_SEQUENCES)))


@dataclass(frozen=True, eq=False)
class Report(Stored):
    """What the steps know of the result's worth, and the measuring draws do not show."""

    history: Floats = field(default_factory=lambda: np.empty((0, 3)))  # evaluations, log Z, error
    smallest_basin: float = 1.0
    unseen_error: float = 0.0  # from heavy weights of earlier draws, or an unfinished fit
    rough_log_z: float = -math.inf  # by the draws before the latest series
    rough_error: float = math.inf
    is_still_finding: bool = False
    has_unfitted_mode: bool = False
    has_too_many_copies: bool = False

    @property
    def log_z(self) -> float:
        return float(self.history[-1, 1]) if len(self.history) else -math.inf

    def history_with(self, n_evals: int, log_z: float, error: float = math.nan) -> Floats:
        """The last row is always the latest; the others are kept 2% apart."""
        rows = self.history[self.history[:, 0] < n_evals]
        if len(rows) > 1 and rows[-1, 0] < 1.02 * rows[-2, 0]:
            rows = rows[:-1]
        return np.vstack([rows, [n_evals, log_z, error]])


LASTING = Partition, Regions, Controls, Report
