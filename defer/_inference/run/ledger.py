"""Every evaluation of a run, once. Rows are only ever appended."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Flags, Floats, Indices
from ..._running.blobs import Blobs

# Draw i of a measuring batch belongs to replicate i mod this. The replicates are independent.
N_REPLICATES = 16
# The method sees lower values on a log scale, so that it can follow their slope without overflow.
DEEP = -1e100


class Kind(IntEnum):
    """Why a batch was evaluated. The numbers are part of the file format."""

    CHOSEN = 0
    LEARN = 1  # random draws, to fit or search with
    MEASURE = 2  # random draws from a proposal that was fixed beforehand: only these give log Z
    RESTART = 3  # the same, from a proposal with mass where those before had next to none


@dataclass(eq=False)
class Batch:
    """Points that were asked for together."""

    step: str  # who asked, for progress reports and profiles
    kind: Kind
    stage: int  # measuring batches from one proposal share a number
    z: Floats  # (D, n): the points of the unit cube, as standard normal quantiles
    log_proposals: Floats | None  # for draws, relative to the prior
    log_likelihoods: Floats  # NaN until told
    # False where the prior gave out, which counts as zero, and for a copy of an earlier row.
    is_evaluation: NDArray[np.bool_]
    parameters: Floats | None = None  # (n, P); a box needs none kept
    log_corrections: Floats | None = None  # the prior's density over that of its transform
    log_priors: Floats | None = None  # only where the prior itself is not at hand
    blobs: Blobs | None = None

    def __len__(self) -> int:
        return len(self.log_likelihoods)

    @property
    def is_measured(self) -> bool:
        return self.kind in (Kind.MEASURE, Kind.RESTART)

    def tell(self, rows: Indices, log_likelihoods: Floats) -> None:
        self.log_likelihoods[rows] = log_likelihoods
        vars(self).pop("values", None)

    @cached_property
    def values(self) -> Floats:
        """The log of the integrand over the cube."""
        values = self.log_likelihoods
        if (values[values < DEEP] > -math.inf).any():
            values = np.where(
                values < DEEP, DEEP * (1 + np.log(values.clip(max=DEEP) / DEEP)), values
            )
        return values if self.log_corrections is None else values + self.log_corrections

    @property
    def log_weights(self) -> Floats:
        return self.log_weights_less(0.0)

    def log_weights_less(self, offset: float) -> Floats:
        assert self.log_proposals is not None
        values = self.values
        return np.where(values > -math.inf, values - offset - self.log_proposals, -math.inf)

    @property
    def n_evals(self) -> int:
        return int(np.count_nonzero(self.is_evaluation & ~np.isnan(self.log_likelihoods)))

    def take(self, rows: slice | NDArray[np.intp]) -> "Batch":
        columns = {name: getattr(self, name) for name in COLUMNS}
        taken: dict[str, Any] = {
            name: None if each is None else each[rows] for name, each in columns.items()
        }
        blobs = None if self.blobs is None else self.blobs.take(rows)
        return replace(self, z=np.ascontiguousarray(self.z[:, rows]), blobs=blobs, **taken)


# The arrays of a batch that have a row for each point.
COLUMNS = (
    "log_proposals",
    "log_likelihoods",
    "is_evaluation",
    "parameters",
    "log_corrections",
    "log_priors",
)


def joined(batches: Sequence[Batch]) -> Batch:
    """One batch with the labels of the first, and the columns that all have."""
    columns = {name: [getattr(batch, name) for batch in batches] for name in COLUMNS}
    whole = {
        name: None if any(part is None for part in parts) else np.concatenate(parts)
        for name, parts in columns.items()
    }
    z = np.concatenate([batch.z for batch in batches], axis=1)
    blobs = Blobs.joined([batch.blobs for batch in batches], [len(batch) for batch in batches])
    return replace(batches[0], z=z, blobs=blobs, **whole)  # type: ignore[arg-type]


def pieces_of(batches: Sequence[Batch], rows: NDArray[np.intp]) -> Iterator[Batch]:
    """The rows, which are sorted and count through all the batches, a batch at a time."""
    starts = np.cumsum([0, *map(len, batches)])
    cuts = np.searchsorted(rows, starts)
    for number in np.flatnonzero(np.diff(cuts)).tolist():
        yield batches[number].take(rows[cuts[number] : cuts[number + 1]] - starts[number])


def z_at(batches: Sequence[Batch], rows: NDArray[np.intp]) -> Floats:
    return np.concatenate([piece.z for piece in pieces_of(batches, rows)], axis=1)


class Rows(NamedTuple):
    """Some rows, as the method reads them."""

    z: Floats  # (D, n)
    values: Floats
    log_proposals: Floats  # NaN for a chosen point

    @property
    def log_weights(self) -> Floats:
        return np.where(self.values > -math.inf, self.values - self.log_proposals, -math.inf)

    def take(self, rows: slice | Flags | Indices) -> "Rows":
        # Indexing would lay the points out by column, and each later step would copy them back.
        z = self.z.take(rows := np.arange(len(self.values))[rows], axis=1)
        return Rows(z, self.values[rows], self.log_proposals[rows])


class Ledger:
    """The batches that have all their values, in order."""

    def __init__(self, n_dim: int, batches: Iterable[Batch] = (), n_unrecorded: int = 0) -> None:
        """Checkpoints before format version 3 counted some evaluations that they did not keep."""
        self.n_dim, self.n_unrecorded = n_dim, n_unrecorded
        self.batches: list[Batch] = []
        self.n_evals, self.n_rows, self.n_measured = n_unrecorded, 0, 0
        self._spent: Counter[str] = Counter()
        self.peak = -math.inf  # the highest value
        self._peak_batches: list[int] = []  # those that raised it
        for batch in batches:
            self.append(batch)

    def append(self, batch: Batch) -> None:
        self.batches.append(batch)
        self.n_evals += batch.n_evals
        self.n_rows += (n := len(batch))
        self.n_measured += n * batch.is_measured
        self._spent[batch.step] += n
        if (top := float(batch.values.max(initial=-math.inf))) > self.peak:
            self.peak = top
            self._peak_batches.append(len(self.batches) - 1)

    def spent_by(self, step: str) -> int:
        return self._spent[step]

    def rows_of(self, numbers: Iterable[int]) -> Rows:
        z, values, log_proposals = [np.empty((self.n_dim, 0))], [np.empty(0)], [np.empty(0)]
        for batch in (self.batches[number] for number in numbers):
            z.append(batch.z)
            values.append(batch.values)
            own = batch.log_proposals
            log_proposals.append(np.full(len(batch), np.nan) if own is None else own)
        return Rows(
            np.ascontiguousarray(np.concatenate(z, axis=1)),
            np.concatenate(values),
            np.concatenate(log_proposals),
        )

    def highest(self) -> Rows:
        """The first row with the highest value, if any has mass."""
        rows = self.rows_of(self._peak_batches[-1:])
        return rows.take(np.flatnonzero(rows.values == self.peak)[:1])
