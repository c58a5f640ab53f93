"""What a run publishes. With the ledger, it gives the result.

These fields are part of the file format: numbers, flags and arrays that mean the same whatever
the method. The rest of a run's state is a cache.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._core.loop import Loop
from ..._core.tree import Tree
from ..._files.stored import Stored
from ..._partition.criteria import DEFAULT_CRITERIA, Criteria

# The label of the partition's batches, in files of every version.
PARTITION_STEP = "explore"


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
    """Normals in z. Each one's region is where it is the densest."""

    weights: Floats  # (K,)
    means: Floats  # (K, D)
    scales: Floats  # (K, D, D), Cholesky factors
    turns: Floats  # (D,), added to the cube's axes beforehand, modulo 1


@dataclass(frozen=True, eq=False)
class Report(Stored):
    """What the method knows of the result's worth, and the measuring draws do not show."""

    history: Floats = field(default_factory=lambda: np.empty((0, 3)))  # evaluations, log Z, error
    smallest_basin: float = 1.0
    progress: float = 0.0  # towards the goal, for the progress bar
    unseen_error: float = 0.0  # of mass that the measuring draws were too few to meet
    gap_share: float = 0.0  # of the mass, that only the walkers led the latest draws to
    rough_log_z: float = -math.inf  # by the draws that the latest proposal was fitted to
    rough_error: float = math.inf
    noise: float = 0.0  # the standard deviation of repeated values of log L
    failed_share: float = 0.0  # of the calls: zero, but not when repeated
    is_still_finding: bool = False
    has_unfitted_mode: bool = False  # one was found after the latest measuring draws
    has_too_many_copies: bool = False

    @property
    def log_z(self) -> float:
        return float(self.history[-1, 1]) if len(self.history) else -math.inf

    @property
    def is_measured(self) -> bool:
        return bool(np.isfinite(self.history[:, 2]).any())

    def history_with(self, n_evals: int, log_z: float, error: float = math.nan) -> Floats:
        """The last row is always the latest; the others are kept 2% apart."""
        rows = self.history[self.history[:, 0] < n_evals]
        if len(rows) > 1 and rows[-1, 0] < 1.02 * rows[-2, 0]:
            rows = rows[:-1]
        return np.vstack([rows, [n_evals, log_z, error]])


PERSISTENT = Partition, Regions, Report
