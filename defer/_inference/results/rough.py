"""The best that can be said of a run that has measured nothing."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from ..._basics.typing import Floats
from ..._basics.weights import effective_size, evenly_picked, log_sum
from ..._core.calling import ZERO_DENSITY_LIMIT
from ..._partition.approximation import Approximation
from ..._partition.cellwise import centres_of
from ..run.data import RunData
from ..run.ledger import Batch
from ..run.persistent import PARTITION_STEP, Partition

LEAST_EFFECTIVE_SIZE = 10
N_LATEST_ROUNDS = 3
MAX_CELLS = 5000


class Rough(NamedTuple):
    batches: list[Batch]
    rows: NDArray[np.intp]  # counted through those, and sorted
    log_weights: Floats
    log_z: float


def rough_draws(data: RunData) -> Rough:
    """From the latest draws if they are worth anything, else the cells, else the best point."""
    drawn = [batch for batch in data.ledger.batches if batch.log_proposals is not None]
    sized = [(batch, effective_size(batch.log_weights)) for batch in drawn[-N_LATEST_ROUNDS:]]
    if useful := [(batch, size) for batch, size in sized if size >= LEAST_EFFECTIVE_SIZE]:
        total = sum(size for _, size in useful)
        log_masses = np.concatenate(
            [b.log_weights + math.log(n / total / len(b)) for b, n in useful]
        )
        rows = np.flatnonzero(log_masses > -math.inf)
        batches = [batch for batch, _ in useful]
        return counted(Rough(batches, rows, log_masses[rows], log_sum(log_masses)))
    partition = data.recall(Partition)
    if partition is not None and partition.snapshot[0].log_z > -math.inf:
        return counted(cells_of(partition, data))
    values = np.concatenate([np.empty(0), *(batch.values for batch in data.batches)])
    rows = np.flatnonzero(values == np.nanmax(values, initial=-math.inf))[:1]
    return counted(
        Rough(data.batches, rows, np.zeros(len(rows)), max(values[rows], default=-math.inf))
    )


def counted(rough: Rough) -> Rough:
    """A slope that never rises above the stand-ins for zero has led to no mass."""
    if rough.log_z > ZERO_DENSITY_LIMIT:
        return rough._replace(log_z=float(rough.log_z))
    return Rough([], np.empty(0, np.intp), np.empty(0), -math.inf)


def cells_of(partition: Partition, data: RunData) -> Rough:
    """The cells' centres, with their masses."""
    from scipy.spatial import KDTree

    tree, _ = partition.snapshot
    cells = Approximation._of(tree, None, partition.n_evals).cells()
    picked = np.flatnonzero(cells.log_mass > -math.inf)
    log_masses = cells.log_mass[picked]
    if len(picked) > MAX_CELLS:
        picked, counts = np.unique(evenly_picked(cells.log_mass, MAX_CELLS), return_counts=True)
        log_masses = np.log(counts)
    batches = [batch for batch in data.ledger.batches if batch.step == PARTITION_STEP]
    evaluated = ndtr(np.concatenate([batch.z for batch in batches], axis=1)).T
    rows = KDTree(evaluated).query(centres_of(cells.lower[picked], cells.upper[picked]))[1]
    order = np.argsort(rows, kind="stable")
    return Rough(batches, np.asarray(rows, np.intp)[order], log_masses[order], tree.log_z)
