"""Every evaluation of a run, once. Rows are only ever appended."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._basics.typing import Floats
from .._running.blobs import Blobs

# Draw i of a measuring batch belongs to sequence i mod this. Each sequence gives its own estimate.
N_SEQUENCES = 16


class Kind(IntEnum):
    """Why a batch was evaluated. The numbers are part of the file format."""

    CHOSEN = 0
    LEARN = 1  # random draws, to fit or search with
    MEASURE = 2  # random draws from a proposal that was fixed beforehand: only these give log Z


@dataclass(eq=False)
class Batch:
    """Points that were asked for together."""

    step: str
    kind: Kind
    series: int  # measuring batches from one proposal share a number
    scores: Floats  # (D, n): the points of the unit cube, as normal scores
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
    def values(self) -> Floats:
        """The log of the integrand over the cube."""
        if self.log_corrections is None:
            return self.log_likelihoods
        return self.log_likelihoods + self.log_corrections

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
        return replace(
            self, scores=np.ascontiguousarray(self.scores[:, rows]), blobs=blobs, **taken
        )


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
    scores = np.concatenate([batch.scores for batch in batches], axis=1)
    blobs = Blobs.joined([batch.blobs for batch in batches], [len(batch) for batch in batches])
    return replace(batches[0], scores=scores, blobs=blobs, **whole)  # type: ignore[arg-type]


def pieces_of(batches: Sequence[Batch], rows: NDArray[np.intp]) -> Iterator[Batch]:
    """The rows, which are sorted and count through all the batches, a batch at a time."""
    starts = np.cumsum([0, *map(len, batches)])
    cuts = np.searchsorted(rows, starts)
    for number in np.flatnonzero(np.diff(cuts)).tolist():
        yield batches[number].take(rows[cuts[number] : cuts[number + 1]] - starts[number])


def scores_at(batches: Sequence[Batch], rows: NDArray[np.intp]) -> Floats:
    return np.concatenate([piece.scores for piece in pieces_of(batches, rows)], axis=1)


class Rows(NamedTuple):
    """Some rows, as the steps read them."""

    scores: Floats  # (D, n)
    values: Floats
    log_proposals: Floats  # NaN for a chosen point


class Ledger:
    """The batches that have all their values, in order."""

    def __init__(self, n_dim: int, batches: Iterable[Batch] = (), n_unrecorded: int = 0) -> None:
        """Checkpoints before format version 3 counted some evaluations that they did not keep."""
        self.n_dim, self.n_unrecorded = n_dim, n_unrecorded
        self.batches: list[Batch] = []
        self.n_evals, self.n_rows, self.n_measured = n_unrecorded, 0, 0
        self._spent: Counter[str] = Counter()
        self.peak = -math.inf  # the highest value
        for batch in batches:
            self.append(batch)

    def append(self, batch: Batch) -> None:
        self.batches.append(batch)
        self.n_evals += batch.n_evals
        self.n_rows += len(batch)
        self.n_measured += len(batch) * (batch.kind == Kind.MEASURE)
        self._spent[batch.step] += len(batch)
        self.peak = max(self.peak, float(batch.values.max(initial=-math.inf)))

    def spent_by(self, *steps: str) -> int:
        return sum(self._spent[step] for step in steps)

    def latest(self, n: int, wanted: Callable[[Batch], bool] = lambda _: True) -> Rows:
        """The wanted batches, from the last one back until there are `n` rows; oldest first."""
        batches: list[Batch] = []
        for batch in reversed(self.batches):
            if n <= 0:
                break
            if wanted(batch):
                batches.append(batch)
                n -= len(batch)
        return self._joined([(batch, slice(None)) for batch in reversed(batches)])

    def highest(self, n: int, wanted: Callable[[Batch], bool] = lambda _: True) -> Rows:
        """The `n` highest rows with mass of the wanted batches, highest first."""
        batches = [batch for batch in self.batches if wanted(batch)]
        values = np.concatenate([np.empty(0), *(batch.values for batch in batches)])
        least = np.partition(values, -n)[-n] if len(values) > n else -math.inf
        least = max(least, -np.finfo(float).max)
        rows = self._joined(
            [(batch, np.flatnonzero(batch.values >= least)[:n]) for batch in batches]
        )
        order = np.argsort(-rows.values, kind="stable")[:n]
        return Rows(rows.scores[:, order], rows.values[order], rows.log_proposals[order])

    def copies_of(self, rows: NDArray[np.intp]) -> Batch:
        """These rows of the whole ledger, which do not count as evaluations again."""
        order = np.argsort(rows, kind="stable")
        copies = joined(list(pieces_of(self.batches, rows[order]))).take(np.argsort(order))
        return replace(copies, is_evaluation=np.zeros(len(rows), bool))

    def _joined(self, parts: list[tuple[Batch, slice | NDArray[np.intp]]]) -> Rows:
        scores, values, log_proposals = [np.empty((self.n_dim, 0))], [np.empty(0)], [np.empty(0)]
        for batch, rows in parts:
            scores.append(batch.scores[:, rows])
            values.append(batch.values[rows])
            own = batch.log_proposals
            log_proposals.append(np.full(len(values[-1]), np.nan) if own is None else own[rows])
        return Rows(
            np.ascontiguousarray(np.concatenate(scores, axis=1)),
            np.concatenate(values),
            np.concatenate(log_proposals),
        )
